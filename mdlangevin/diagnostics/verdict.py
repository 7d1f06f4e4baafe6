"""`diagnose`: every check on a model and its data, and one word for the whole."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..ensemble import Ensemble
from ..errors import InputError, MdlangevinWarning
from ..inference import fit
from ..inference.checks import check_length, check_motion
from ..inference.frames import Frames, unwrapped_runs
from ..inference.innovations import Innovations
from ..inference.marginal import innovations_of
from ..inference.selection import SUSPICIOUS
from ..inference.spacing import choose_stride
from ..memory import MemoryKernel
from ..model import Model
from ..model.summary import html_table
from ..runtime.threads import serial_blas
from .findings import BAD, GOOD, LEVELS, Finding, worst
from .premises import basins_of, premise_findings
from .replay import Replay
from .residuals import RecoveredNoise, innovation_findings
from .rivals import mass_finding, rival_finding
from .window import Window

_MOST_FRAMES = 300_000
_MEANINGS = {
    "good": "the model describes these data; its error bars hold unless something slower than the runs is at work",
    "doubtful": "something is off; the numbers may be wrong by more than their error bars",
    "bad": "do not use these numbers",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The checks of a model against data, with the series behind them for plotting.

    Attributes
    ----------
    findings : tuple of Finding
        Every check, worst first.
    innovations : Innovations or None
    noise : RecoveredNoise or None
    replay : Replay or None
    window : Window
    basins : (float, float) or None
        The borders by which outcomes were counted.
    """

    findings: tuple[Finding, ...]
    innovations: Innovations | None
    noise: RecoveredNoise | None
    replay: Replay | None
    window: Window
    basins: tuple[float, float] | None

    @property
    def verdict(self) -> str:
        """The worst finding: "good", "doubtful" or "bad"."""
        return worst([finding.level for finding in self.findings])

    @property
    def meaning(self) -> str:
        """What the verdict means for the numbers."""
        return _MEANINGS[self.verdict]

    @property
    def problems(self) -> list[Finding]:
        """The findings that are not good."""
        return [finding for finding in self.findings if finding.level != GOOD]

    @property
    def reasons(self) -> list[str]:
        """Why the verdict is what it is: the problems with their remedies, or else the checks that passed."""
        return [str(finding) for finding in self.problems or self.findings]

    def summary(self) -> str:
        """Return the verdict and the problems."""
        lines = [f"  - {finding}" for finding in self.problems] or [f"  All {len(self.findings)} checks passed."]
        return "\n".join([f"Verdict: {self.verdict} ({self.meaning})", *lines])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return html_table(f"Verdict: {self.verdict} ({self.meaning})", [(f.level, str(f)) for f in self.findings])


def diagnose(
    model: Model, ensemble: Ensemble, *, kernel: MemoryKernel | None = None, best: Model | None = None
) -> Diagnosis:
    """Check a model against an ensemble: the one it was fitted to, or new runs of the same system.

    Parameters
    ----------
    model : Model
    ensemble : Ensemble
        The fit's own ensemble takes the bias that was given to the fit.
    kernel : MemoryKernel, optional
        For the window for tau, such as that of an equilibrium run. By default the ensemble's.
    best : Model, optional
        The automatic fit of the ensemble, if it is at hand. It is otherwise made where the verdict needs it.
    """
    check_motion(ensemble)
    record, periods = model.record, [[period or 0.0 for period in each.periods] for each in (model, ensemble)]
    if model.n_cvs != ensemble.n_cvs or not np.allclose(periods[0], periods[1], rtol=1e-4, atol=0):
        raise InputError(f"{ensemble.source}: its CVs or their periods differ from those of the model")
    runs = unwrapped_runs(ensemble)
    stride = max(1, round(record.tau / ensemble.dt)) if record else choose_stride(runs)
    check_length(ensemble, stride)
    same_data = record is not None and record.digest == ensemble.digest()
    ensemble = model.completed(ensemble)
    paper, dynamics, basins = (
        record is not None and record.method != "marginal",
        model.dynamics,
        basins_of(model, ensemble),
    )
    remedy = (
        'use the marginal likelihood with memory="auto"'
        if paper or not model.memory
        else "try a larger tau, or a second CV"
    )
    findings, noise, replay = premise_findings(model, ensemble), None, None
    with serial_blas():
        known = np.array(record.noise if record else [0.0] * model.n_cvs)
        frames = Frames.of(ensemble, runs, dynamics.domain, stride, known).limited(_MOST_FRAMES)
        seen = innovations_of(dynamics, frames)
        followed = bool(np.isfinite(seen.values).all())
        window = Window.of(ensemble, kernel)
        if not followed:
            findings.append(Finding("Likelihood", BAD, "the model cannot follow these frames at all", remedy))
        elif model.resolves_inertia:
            findings += [*innovation_findings(seen, remedy), window.finding(frames.tau, paper)]
            if model.n_cvs == 1:
                noise = RecoveredNoise.of(dynamics, frames)
                findings.append(noise.finding(paper))
            if replay := Replay.of(dynamics, frames):
                findings += replay.findings(basins, remedy)
            suspect = min(seen.whiteness(), seen.uniformity()) < SUSPICIOUS
            if record is None or paper or not same_data or (suspect and not record.automatic):
                findings.append(rival_finding(model, best or _automatic_fit(model, ensemble), same_data))
            if record is not None and not paper and record.mass_source != "fitted":
                findings.append(mass_finding(model, frames.limited(60_000)))
    findings.sort(key=lambda finding: -LEVELS.index(finding.level))
    return Diagnosis(tuple(findings), seen if followed else None, noise, replay, window, basins)


def _automatic_fit(model: Model, ensemble: Ensemble) -> Model:
    given = model.record is not None and model.record.mass_source == "given"
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):
        return fit(ensemble, mass=model.mass if given else None, progress=False)
