"""`diagnose`: every check on a model and its data, and one word for the whole."""

import warnings
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..ensemble import Ensemble
from ..errors import InputError, MdlangevinWarning
from ..inference import fit
from ..inference.choice.consensus import MODELS
from ..inference.innovations import SUSPICIOUS, Innovations
from ..inference.observations.preparation import Prepared
from ..inference.options import PAPER_METHODS
from ..inference.reweighting import Reweighted, reweighted
from ..inference.solution import innovations_of
from ..memory import MemoryKernel
from ..model import Model
from ..model.summary import html_table
from ..runtime import progress
from ..runtime.threads import serial_blas
from ..sampling.checks import check_length, check_motion
from .equilibrium.comparison import Comparison, compare, counted_finding
from .equilibrium.kernels import kernel_finding
from .estimates import agreement_finding, default_fit_finding, mass_finding, reweighting_finding
from .findings import BAD, DOUBTFUL, GOOD, NOT_CHECKED, Finding, Verdict, worst
from .outcomes import outcome_findings
from .premises import basins_of, lag_findings, premise_findings
from .replay import Replay
from .residuals import RecoveredNoise, as_fast_detail, innovation_findings, velocity_finding
from .window import Window

_MOST_FRAMES = 300_000
_MOST_LOST = 0.02  # share of the frames that the filter may fail to predict at all
_MORE_MEMORY = 'use the marginal likelihood with memory="auto"'
_ORDER = BAD, DOUBTFUL, GOOD, NOT_CHECKED
_MEANINGS = {
    "good": "the barrier and the rate should hold within their errors, as far as these runs can show",
    "doubtful": "something is off; the numbers may be wrong by more than their error bars",
    "bad": "do not use these numbers",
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
    reweighted : Reweighted or None
        The profile with no model, if shots also start on the slopes: `.positions` and `.energy`.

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
    reweighted: Reweighted | None = None

    @property
    def verdict(self) -> Verdict:
        """The worst finding: "good", "doubtful" or "bad"."""
        return cast(Verdict, worst([finding.level for finding in self.findings]).replace(NOT_CHECKED, DOUBTFUL))

    @property
    def meaning(self) -> str:
        """What the verdict means for the numbers."""
        return _MEANINGS[self.verdict]

    @property
    def problems(self) -> list[Finding]:
        """The findings that are doubtful or bad."""
        return [finding for finding in self.findings if finding.level in (DOUBTFUL, BAD)]

    @property
    def unchecked(self) -> list[Finding]:
        """What was not checked, and could be with other runs or files."""
        return [finding for finding in self.findings if finding.level == NOT_CHECKED and finding.remedy]

    @property
    def reasons(self) -> list[str]:
        """Why the verdict is what it is: the problems with their remedies, or else every check."""
        return [str(finding) for finding in self.problems or self.findings]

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
        lines = [f"  - {finding}" for finding in self.problems] or [f"  All {passed} checks that could run passed."]
        lines += [f"  - Not checked. {finding}" for finding in self.unchecked]
        return "\n".join([f"Verdict: {self.verdict} ({self.meaning})", *lines])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return html_table(f"Verdict: {self.verdict} ({self.meaning})", [(f.level, str(f)) for f in self.findings])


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
        Its `verdict` is "good", "doubtful" or "bad".

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> ml.diagnose(study.model, study.ensemble).verdict
    'good'
    """
    check_motion(ensemble)
    record, periods = model.record, [[period or 0.0 for period in each.periods] for each in (model, ensemble)]
    if model.n_cvs != ensemble.n_cvs or not np.allclose(periods[0], periods[1], rtol=1e-4, atol=0):
        raise InputError(f"{ensemble.source}: its CVs or their periods differ from those of the model")
    ensemble = model.completed(ensemble)
    data = Prepared(ensemble, record.noise if record else 0.0, model.dynamics.domain)
    stride = max(1, round(record.tau / ensemble.dt)) if record else data.fine_stride
    check_length(ensemble, stride)
    premises = premise_findings(model, ensemble)
    with serial_blas(), progress.Progress():
        progress.stage("checking the model")
        found = _overdamped(model, data, stride) if model.overdamped else _inertial(model, data, stride, kernel, best)
        own = record is not None and record.method == "volterra" and record.digest == ensemble.digest()
        comparison = comparison or (compare(model, ensemble) if own else None)
        counted = counted_finding(comparison, own and model.states is not None) if comparison else None
        beside = filter(None, [kernel_finding(model, found.window.kernel), counted])
    findings = sorted([*premises, *found.findings, *beside], key=lambda finding: _ORDER.index(finding.level))
    return replace(found, findings=tuple(findings))


def _overdamped(model: Model, data: Prepared, stride: int) -> Diagnosis:
    replay = _replay(model, data, stride, stride)
    findings = *lag_findings(model), *outcome_findings(model.dynamics, replay, False)
    return Diagnosis(findings, None, None, replay, Window(0.0, 0.0, None), basins_of(model, data.ensemble))


def _inertial(model: Model, data: Prepared, stride: int, kernel: MemoryKernel | None, best: Model | None) -> Diagnosis:
    record, dynamics, ensemble = model.record, model.dynamics, data.ensemble
    frames, paper = data.frames(stride).limited(_MOST_FRAMES), record is not None and record.method in PAPER_METHODS
    remedy = _MORE_MEMORY if paper or not model.memory else "try a larger tau, or a second CV"
    seen, window, basins = innovations_of(dynamics, frames), Window.of(ensemble, kernel), basins_of(model, ensemble)
    if seen.lost > _MOST_LOST:
        lost = Finding("Likelihood", BAD, f"the model cannot follow {seen.lost:.0%} of the frames", remedy)
        return Diagnosis((lost,), None, None, None, window, basins)
    if not model.resolves_inertia:
        return Diagnosis((), seen, None, None, window, basins)

    # Errors that are only statistical rest on the model being exact. Those of a consensus do not.
    consensus = any(other.part == MODELS for other in model.posterior.alternatives)
    exact = not consensus and not (record and record.method == "volterra")  # which uses no likelihood
    replay = _replay(model, data, max(1, min(data.fine_stride // 6, stride)), stride)
    detail = [*innovation_findings(seen, remedy), velocity_finding(replay, remedy)]
    findings = detail if exact else [*map(as_fast_detail, detail), *[agreement_finding(model)] * consensus]
    findings += [*outcome_findings(dynamics, replay, bool(data.chained.any())), window.finding(frames.tau, paper)]
    noise, profile = None, None
    if model.n_cvs == 1:
        noise, profile = RecoveredNoise.of(dynamics, frames), reweighted(data)
        findings.append(noise.finding(paper))
    trusted = exact and not paper  # to say what the mass is
    findings.append(reweighting_finding(model, profile))
    findings.append(mass_finding(model, frames if trusted else data.frames(1), trusted))
    same_data = record is not None and record.digest == ensemble.digest()
    suspect = min(seen.whiteness(), seen.uniformity()) < SUSPICIOUS
    if record is None or paper or not same_data or (suspect and not record.automatic):
        findings.append(default_fit_finding(model, best or _automatic_fit(model, ensemble), same_data))
    return Diagnosis(tuple(findings), seen, noise, replay, window, basins, profile)


def _replay(model: Model, data: Prepared, close: int, stride: int) -> Replay | None:
    """Run the model beside every `close`-th frame of the data; it was fitted to every `stride`-th."""
    progress.stage("running the model from the data's starts")
    return Replay.of(model.dynamics, data.frames(close).limited(_MOST_FRAMES), round(stride / close))


def _automatic_fit(model: Model, ensemble: Ensemble) -> Model:
    given = model.record is not None and model.record.mass_source == "given"
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):
        return fit(ensemble, mass=model.mass if given else None, progress=False)
