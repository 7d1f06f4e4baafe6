"""The result of all checks, and the rule that makes of them a word each on the profile and on the kinetics."""

from dataclasses import dataclass
from typing import cast

from ..inference.innovations import Innovations
from ..model.summary import html_table
from ..sampling.profile import MeasuredProfile
from .checks.replay import Replay
from .checks.residuals import RecoveredNoise
from .checks.window import Window
from .findings import BAD, DOUBTFUL, GOOD, NOT_CHECKED, UNCONFIRMED, Finding, Verdict, Word, worst

_MEANINGS = {
    "good": "the barrier and the rate should hold within their errors, as far as these runs can show",
    "unconfirmed": "no check found a problem, but a number rests on a model that no measurement confirms",
    "doubtful": "something is off; the numbers may be wrong by more than their error bars",
    "bad": "do not use these numbers",
}
_OF_THE_KINETICS = {
    "unconfirmed": "the rate rests on a model that no measurement confirms",
    "doubtful": "the rate may be wrong by more than its error bar",
    "bad": "these runs give no rate to rely on",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The checks of a model against data, with the series behind them for plotting.

    Attributes
    ----------
    findings : tuple of Finding
        Every check, worst first; those that were "not checked" come last.
    innovations : Innovations or None
    noise : RecoveredNoise or None
    replay : Replay or None
    window : Window
    basins : (float, float) or None
        The borders by which outcomes were counted.
    reweighted : MeasuredProfile or None
        The profile with no model, if the runs give one: `.positions` and `.energy`.
    measured : frozenset of str
        Which of "profile" and "time" are measured, and "count" if that time needs no profile. The model's faults do
        not count against what is measured.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> study.diagnosis.verdict, study.diagnosis.problems
    ('good', [])
    """

    findings: tuple[Finding, ...]
    innovations: Innovations | None
    noise: RecoveredNoise | None
    replay: Replay | None
    window: Window
    basins: tuple[float, float] | None
    reweighted: MeasuredProfile | None = None
    measured: frozenset[str] = frozenset()

    @property
    def profile_verdict(self) -> Word:
        """The word on the free energy: "good", "unconfirmed", "doubtful" or "bad"."""
        return self._worst("runs", "profile", *["model"] * ("profile" not in self.measured))

    @property
    def kinetics_verdict(self) -> Word:
        """The word on the passage times and the rates: "good", "unconfirmed", "doubtful" or "bad"."""
        own = self._worst("runs", "time", *["model", "dynamics"] * ("time" not in self.measured))
        return own if "count" in self.measured else cast(Word, worst([own, self.profile_verdict]))

    def _worst(self, *subjects: str) -> Word:
        levels = [finding.level for finding in self.findings if finding.subject in subjects]
        return cast(Word, worst(levels).replace(NOT_CHECKED, DOUBTFUL))

    @property
    def overall(self) -> Word:
        """The worse of the words on the profile and on the kinetics."""
        return cast(Word, worst([self.profile_verdict, self.kinetics_verdict]))

    @property
    def verdict(self) -> Verdict:
        """The same in three words, "good", "doubtful" or "bad": "unconfirmed" counts as "doubtful"."""
        return cast(Verdict, self.overall.replace(UNCONFIRMED, DOUBTFUL))

    @property
    def meaning(self) -> str:
        """What the verdict means for the numbers."""
        if self.profile_verdict == GOOD and self.overall != GOOD:
            return f"the profile should hold within its errors; {_OF_THE_KINETICS[self.overall]}"
        if self.measured >= {"profile", "time"} and self.overall == GOOD and self.problems:
            return "the barrier and the time are measured, and should hold within their errors; the model has faults"
        return _MEANINGS[self.overall]

    @property
    def headline(self) -> str:
        """The verdicts in one line."""
        if self.profile_verdict != self.kinetics_verdict:
            return f"Verdict: profile {self.profile_verdict}, kinetics {self.kinetics_verdict} ({self.meaning})."
        return f"Verdict: {self.overall} ({self.meaning})."

    @property
    def unconfirmed(self) -> list[Finding]:
        """The findings that say what no measurement confirms, and which runs would."""
        return [
            finding
            for finding in self.findings
            if finding.level == UNCONFIRMED and finding.subject in ("profile", "time")
        ]

    @property
    def problems(self) -> list[Finding]:
        """The findings that are doubtful or bad."""
        return [finding for finding in self.findings if finding.level in (DOUBTFUL, BAD)]

    @property
    def unchecked(self) -> list[Finding]:
        """What was not checked, and could be with other runs or files, unless a measurement has settled it."""
        settled = ["model"] * ("profile" in self.measured) + ["dynamics"] * ("time" in self.measured)
        return [one for one in self.findings if one.level == NOT_CHECKED and one.remedy and one.subject not in settled]

    @property
    def reasons(self) -> list[str]:
        """Why the verdict is what it is: the problems with their remedies, or else every check."""
        return [str(finding) for finding in self.problems + self.unconfirmed or self.findings]

    def summary(self) -> str:
        """Return the verdict, the problems, and what was not checked.

        Returns
        -------
        str

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> study.diagnosis.summary()[:13]
        'Verdict: good'
        """
        passed = sum(finding.level == GOOD for finding in self.findings)
        lines = [f"  - {finding}" for finding in self.problems] or [
            f"  No check found a problem; {passed} passed outright."
            if self.unconfirmed
            else f"  All {passed} checks that could run passed."
        ]
        lines += [f"  - {finding}" for finding in self.unconfirmed]
        lines += [f"  - Not checked. {finding}" for finding in self.unchecked]
        return "\n".join([self.headline, *lines])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return html_table(self.headline, [(f.level, str(f)) for f in self.findings])
