"""`diagnose`, which runs every check, and the verdicts on the profile and on the kinetics.

Each verdict is the worst level among the findings that bear on it. A fault of the model does not bear on a number that
is measured.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..dynamics import Dynamics
from ..ensemble import Ensemble
from ..errors import MdlangevinWarning
from ..inference import fit
from ..inference.estimators.averaging import MODELS
from ..inference.frames import Frames
from ..inference.innovations import SUSPICIOUS, Innovations
from ..inference.lag_time import Observations, shows_a_trace
from ..inference.options import PAPER_METHODS
from ..inference.scoring import FitError
from ..inference.solution import Problem, innovations_of, solve
from ..memory import MemoryKernel
from ..model import Model
from ..model.summary import html_table
from ..runtime import progress
from ..runtime.threads import serial_blas
from ..sampling.checks import check_length, check_motion
from ..sampling.measurement import measure_profile
from ..sampling.profile import MeasuredProfile
from ..sampling.runs import Runs, in_fixed_order, showing_dynamics, without_swaps
from .advice import fitted_remedies
from .checks.assumptions import (
    TauWindow,
    assumption_findings,
    basins_of,
    check_same_cvs,
    friction_findings,
    lag_findings,
)
from .checks.consistency import (
    default_fit_finding,
    effective_mass_finding,
    kernel_finding,
    mass_finding,
    profile_finding,
)
from .checks.measurement import measurement_findings, unsettled_findings
from .checks.outcomes import SLOW_VARIABLES, outcome_findings
from .checks.residuals import RecoveredNoise, innovation_findings, velocity_finding
from .checks.resimulation import Resimulation
from .comparison import Comparison, compare, counted_finding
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
_MOST_FRAMES = 300_000
_FEWEST_INNOVATIONS = 2000  # that can show a model to be exact: a correlation of 0.1 stands out from so many
_MOST_LOST = 0.02  # share of the frames that the filter may fail to predict at all
_MORE_MEMORY = 'fit again with the default method and memory (memory="auto")'
_ORDER = BAD, DOUBTFUL, UNCONFIRMED, GOOD, NOT_CHECKED


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The checks of a model against data, with the series behind them for plotting.

    Attributes
    ----------
    findings : tuple of Finding
        Every check, worst first; those that were "not checked" come last.
    innovations : Innovations or None
        The standardised errors of the model's prediction of each frame.
    noise : RecoveredNoise or None
        The noise that the paper's integrator needs to reproduce the data.
    replay : Resimulation or None
        Runs of the model from the starts of the data.
    window : TauWindow
        The values of tau at which a Markovian model can hold.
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
    replay: Resimulation | None
    window: TauWindow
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
    def decisive(self) -> list[Finding]:
        """The problems that bear on the verdicts. A fault of the model does not where a measurement takes its place."""
        return [finding for finding in self.problems if finding.subject not in self._settled]

    @property
    def _settled(self) -> list[str]:
        timed = "time" in self.measured
        return ["model"] * (timed and "profile" in self.measured) + ["dynamics"] * timed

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
        lines = [
            f"  - {'' if finding in self.decisive else 'Of the model alone. '}{finding}" for finding in self.problems
        ] or [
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


def diagnose(
    model: Model,
    ensemble: Ensemble,
    *,
    kernel: MemoryKernel | None = None,
    best: Model | None = None,
    comparison: Comparison | None = None,
) -> Diagnosis:
    """Check a model against an ensemble: the one it was fitted to, or new runs of the same system.

    Parameters
    ----------
    model : Model
    ensemble : Ensemble
        The fit's own ensemble takes the bias that was given to the fit.
    kernel : MemoryKernel, optional
        For the window for tau and to check the model's, such as that of an equilibrium run. By default the ensemble's.
    best : Model, optional
        The automatic fit of the ensemble, if it is at hand. It is otherwise made where the verdict needs it.
    comparison : Comparison, optional
        Of the model with equilibrium runs, to check its passage time. A "volterra" fit gets that with its own runs.

    Returns
    -------
    Diagnosis
        Its `profile_verdict` and `kinetics_verdict` are "good", "unconfirmed", "doubtful" or "bad".

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> ml.diagnose(study.model, study.ensemble).verdict
    'good'
    """
    check_motion(ensemble)
    check_same_cvs(model, ensemble)
    record, ensemble = model.record, model.completed(ensemble)
    own, runs = record is not None and record.digest == ensemble.digest(), in_fixed_order(ensemble)
    volterra = own and record is not None and record.method == "volterra"
    with serial_blas(), progress.Progress():
        progress.stage("checking the model")
        # The dynamics are checked as they were fitted freely, before F was fixed to a measured profile.
        held = own and model.measured.profile is not None
        measurement = model.measured if held else measure_profile(Runs.of(runs), model.dynamics.domain)[0]
        profile = measurement.profile
        free = replace(model, posterior=model.free_fit) if own and model.free_fit else model
        found, faults = _check_dynamics(free, runs, own, kernel, best)

        comparison = comparison or (compare(model, ensemble) if volterra else None)
        counted = counted_finding(comparison, volterra and model.states is not None) if comparison else None
        confirmed = counted is not None and counted.level == GOOD
        sources, measured = measurement_findings(model, ensemble, profile if volterra else None, faults, confirmed)
        sources += unsettled_findings(model, measurement.unsettled, "profile" in measured)
        # Basin runs against the free fit only hint at what a measured profile and time have settled.
        superseded = [SLOW_VARIABLES] if measured >= {"profile", "time"} else []
        findings = [
            *assumption_findings(model, ensemble),
            *sources,
            *(finding for finding in found.findings if finding.check not in superseded),
            profile_finding(free, model.states, profile, held) if model.has_dynamics and not volterra else None,
            kernel_finding(model, found.window.kernel),
            counted,
        ]
    ordered = sorted(filter(None, findings), key=lambda finding: _ORDER.index(finding.level))
    ordered, basins = fitted_remedies(ordered, model, ensemble, measured), basins_of(model, ensemble)
    return replace(found, findings=tuple(ordered), basins=basins, reweighted=profile, measured=measured)


def _check_dynamics(
    model: Model, runs: Ensemble, own: bool, kernel: MemoryKernel | None, best: Model | None
) -> tuple[Diagnosis, list[str]]:
    """Return the checks of a model as it was fitted freely, and in what its innovations show it not to be exact."""
    record, nothing = model.record, Diagnosis((), None, None, None, TauWindow(0.0, 0.0, None), None)
    if not model.has_dynamics:
        return nothing, []
    moving = without_swaps(showing_dynamics(runs))[0]
    data = Observations(Runs.of(moving), record.noise if record else 0.0, model.dynamics.domain, _MOST_FRAMES)
    stride = max(1, round(record.tau / moving.dt)) if record else data.fine_stride
    check_length(moving, stride)
    if model.overdamped:
        replay, frames = _resimulate(model, data, stride, stride), data.frames(stride)
        findings = (
            *lag_findings(model),
            *friction_findings(model, data),
            *outcome_findings(model.posterior, replay, False),
        )
        return replace(nothing, findings=findings, replay=replay), _faults(
            _with_residual_inertia(model, frames), frames
        )
    found = _check_underdamped(model, moving, data, stride, own, TauWindow.of(moving, kernel), best)
    if found.innovations is None or model.vibrations:
        return found, ["it leaves out the fast vibrations" if model.vibrations else "it cannot follow the frames"]
    faults = _faults(model.dynamics, data.frames(min(stride, data.fine_stride)))
    return found, faults or ["no small model explains the frames"] * (not _claims_to_be_exact(model))


def _with_residual_inertia(model: Model, frames: Frames) -> Dynamics:
    """Return an overdamped model with the residual inertia put back that its fit allowed for, if there is any."""
    dynamics = model.dynamics
    if shows_a_trace(frames):
        inertial = replace(dynamics, layout=replace(dynamics.layout, overdamped=False))
        with suppress(FitError, np.linalg.LinAlgError):
            return solve(Problem(frames.limited(60_000), inertial, inertial, frozenset({"energy"})), 0.5, 15).dynamics
    return dynamics


def _faults(dynamics: Dynamics, frames: Frames) -> list[str]:
    seen = innovations_of(dynamics, frames)
    faults = seen.faults() or ["are too few to tell"] * (len(seen.values) < _FEWEST_INNOVATIONS)
    return [f"its innovations {' and '.join(faults)}"] if faults else []


def _claims_to_be_exact(model: Model) -> bool:
    """Return False for an average of several models, and for a model that uses no likelihood."""
    averaged = any(other.part == MODELS for other in model.posterior.alternatives)
    return not (averaged or (model.record and model.record.method == "volterra"))


def _inexact(finding: Finding) -> Finding:
    return replace(finding, level=UNCONFIRMED, remedy="")


def _check_underdamped(
    model: Model, ensemble: Ensemble, data: Observations, stride: int, own: bool, window: TauWindow, best: Model | None
) -> Diagnosis:
    """Check the slow motion, which is what the model describes."""
    record, dynamics = model.record, model.dynamics
    slow = data.slow(model.vibrations.cut) if model.vibrations and model.vibrations.cut else data
    frames, paper = slow.frames(stride), record is not None and record.method in PAPER_METHODS
    remedy = _MORE_MEMORY if paper or not model.memory else "try a larger tau, or a second CV"
    seen = innovations_of(dynamics, frames)
    if seen.lost > _MOST_LOST:
        lost = Finding("Likelihood", BAD, f"the model cannot follow {seen.lost:.0%} of the frames", remedy)
        return Diagnosis((lost,), None, None, None, window, None)
    if not model.resolves_inertia:
        return Diagnosis((), seen, None, None, window, None)

    replay = _resimulate(model, slow, max(1, min(slow.fine_stride // 6, stride)), stride)
    findings = [*innovation_findings(seen, remedy), velocity_finding(replay, remedy)]
    # Errors that are only statistical hold only for an exact model, so these four checks can condemn it. Any other
    # model allows for its faults in its errors. What they show of it is that only a measurement can confirm it.
    exact = _claims_to_be_exact(model)
    findings = [one if exact or one.level not in (DOUBTFUL, BAD) else _inexact(one) for one in findings]
    findings += [
        *outcome_findings(model.posterior, replay, "chain" in ensemble.kinds),
        window.finding(frames.tau, paper),
    ]
    noise = RecoveredNoise.of(dynamics, frames) if model.n_cvs == 1 else None
    findings += [noise.finding(paper)] if noise else []
    trusted = exact and not paper  # to say what the mass is
    findings.append(mass_finding(model, frames if trusted else data.frames(1), trusted))
    if model.n_cvs == 1 and not model.vibrations and (cut := data.vibrations.cut):
        findings.append(effective_mass_finding(model, data.slow(cut).frames(1)))
    suspect = min(seen.whiteness(), seen.uniformity()) < SUSPICIOUS
    if record is None or paper or not own or (suspect and not record.automatic):
        findings.append(default_fit_finding(model, best or _automatic_fit(model, ensemble), own))
    return Diagnosis(tuple(findings), seen, noise, replay, window, None)


def _resimulate(model: Model, data: Observations, close: int, stride: int) -> Resimulation | None:
    """Run the model beside every `close`-th frame of the data; it was fitted to every `stride`-th."""
    progress.stage("running the model from the data's starts")
    return Resimulation.of(model.dynamics, data.frames(close), round(stride / close))


def _automatic_fit(model: Model, ensemble: Ensemble) -> Model:
    given = model.record is not None and model.record.mass_source == "given"
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):
        return fit(ensemble, mass=model.mass if given else None, progress=False)
