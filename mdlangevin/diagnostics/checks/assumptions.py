"""Checks of what the estimators assume: of the runs, of the fit, and of the time tau between the fitted frames.

The paper's estimators need a tau that is longer than the memory and shorter than the velocity's decorrelation time.
An overdamped model needs one at which the motion is Markovian, and the CV has not yet relaxed.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from ...dynamics import Domain, Position
from ...dynamics.inertia import relaxation_rate, relaxes_between_frames
from ...dynamics.splines import centres, lattice
from ...ensemble import Ensemble
from ...errors import InputError, InputWarning
from ...inference.fitting import unstated_bias
from ...inference.lag_time import NO_INERTIA, Observations, carry_over
from ...kinetics.regions import format_position
from ...memory import MemoryKernel, memory_kernel
from ...memory.correlation import velocity_autocorrelation, velocity_frames
from ...model import Model
from ...model.summary import barrier_errors, diffusion_text
from ...sampling.runs import paired_halves, unwrapped_runs
from ...shooting.outcomes import outcomes
from ..findings import BAD, DOUBTFUL, GOOD, NOT_CHECKED, Finding, grade

_FEWEST_PATHS = 8
_LOOSE_BARRIER = 2.0  # kT: with a larger error the rate is not known to within a factor of fifty
_SPIKE_FRAMES = 3.5  # finite differences spread an instantaneous friction over this many
_MOST_FRAMES = 2_000_000


def check_same_cvs(model: Model, ensemble: Ensemble) -> None:
    """Refuse runs that have other CVs than the model."""
    ours, theirs = ([period or 0.0 for period in each.periods] for each in (model, ensemble))
    if model.n_cvs != ensemble.n_cvs or not np.allclose(ours, theirs, rtol=1e-4, atol=0):
        raise InputError(f"{ensemble.source}: its CVs or their periods differ from those of the model")


def basins_of(model: Model, ensemble: Ensemble) -> tuple[float, float] | None:
    """Return the borders of the basins along one open CV: those given, or halfway from the top to each well."""
    given = ensemble.basins or model.basins
    return given or (halfway_borders(model) if model.periods == (None,) else None)


def halfway_borders(model: Model) -> tuple[float, float] | None:
    """Return the places halfway from the top of a model's barrier to each well, or None if it has no barrier."""
    if model.states is None:
        return None
    top = float(model.states.top)
    to_a, to_b = model.states.a - top, model.states.b - top
    if period := model.periods[0]:  # the wells next to the top, one on each side
        to_b, to_a = sorted((to_a % period, to_b % period))
        to_a -= period
    return top + float(to_a) / 2, top + float(to_b) / 2


def assumption_findings(model: Model, ensemble: Ensemble) -> list[Finding]:
    """Return the assumptions that fail, and how precise the barrier is."""
    found, record, basins = [], model.record, basins_of(model, ensemble)
    if model.has_dynamics and not model.has_rates:
        text = (
            f"frames {model.tau:g} ps apart show no inertia, so mass and friction cannot be separated. They give only "
            f"their combination, the diffusion coefficient: {diffusion_text(model)}"
        )
        found.append(Finding("Inertia", BAD, text, 'use method="overdamped", or frames that are closer'))
    if record and record.method == "uncorrected":
        text = "the uncorrected likelihood loses about 40 % of the friction at any tau, and bends the profile to match"
        found.append(Finding("Estimator", BAD, text, 'use the default method, or "corrected"'))
    if record and not record.converged:
        found.append(
            Finding("Convergence", BAD, "the fit did not converge", "try another tau, less memory, or more data")
        )
    if unstated := unstated_bias(ensemble):
        found.append(Finding("Bias", BAD, *unstated, "runs"))
    if basins is not None and not ensemble.bias and _only_reactive(ensemble, basins):
        text = "every shot is reactive; if the rejected ones were deleted, the fit is biased"
        found.append(Finding("Only reactive shots", DOUBTFUL, text, "keep and fit every shot, accepted or not", "runs"))
    domain, profile = model.dynamics.domain, model.measured.profile
    frames_in = np.bincount(domain.islands, domain.counts.ravel())
    if frames_in.max() < 0.98 * frames_in.sum() and not (profile and profile.covers(domain)):
        text = "the runs cover separate regions, and the free energy of one relative to another is unknown"
        remedy = "add runs that cross the gap between {} and {}".format(*map(format_position, _gap(domain, frames_in)))
        found.append(Finding("Coverage", DOUBTFUL, text, remedy, "profile"))
    frames = np.concatenate([run[:: ensemble.n_frames // 100_000 + 1] for run in ensemble.runs])
    if (outside := 1 - model.sampled(frames).mean()) > 0.02:
        text = f"{outside:.0%} of the frames lie where the model knows nothing"
        found.append(Finding("Range", DOUBTFUL if outside < 0.2 else BAD, text, "fit these data", "runs"))
    return found + ([_precision(model)] if record and (model.has_rates or model.measured.profile) else [])


def lag_findings(model: Model) -> list[Finding]:
    """Return whether an overdamped model's lag is long enough to be Markovian, and short enough to show the motion."""
    if not (model.record and (scan := model.record.lags)):
        return []
    tau, remedy = (
        model.record.tau,
        "save frames close enough to show the inertia, run longer, or try another CV",
    )
    if scan.markovian is None:
        text = f"the runs are too short or too few to test whether the motion is Markovian at {tau:g} ps"
    else:
        row = scan.lags.index(tau)
        ratios = (
            f"{values[row + 1] / values[row]:.2f}" for values in (scan.diffusion, [t[0] for t in scan.timescales])
        )
        text = "from {:g} to {:g} ps the diffusion coefficient changes by a factor {} and the slowest time scale by {}"
        text = text.format(tau, scan.lags[row + 1], *ratios)
        text += (
            ", which is small or within chance"
            if scan.markovian
            else "; that or the barrier has not settled at any lag"
        )
    found = [Finding("Markovian lag", {True: GOOD, None: DOUBTFUL, False: BAD}[scan.markovian], text, remedy)]
    places: dict[str, Position | None] = {"where most frames are": None}
    if states := model.states:
        places |= {"in well A": states.a, "at the top": states.top, "in well B": states.b}
    if fast := [name for name, place in places.items() if relaxes_between_frames(model.dynamics, tau, place)]:
        text = f"{fast[0]} the CV forgets within {tau:g} ps where it was, so the frames do not show how it moves there"
        found.append(Finding("Relaxation", BAD, text, "save frames more often"))
    return found


def friction_findings(model: Model, data: Observations) -> list[Finding]:
    """Return by how much an overdamped model's rate exceeds that of Kramers, if the frames show the inertia.

    Diffusion can fit frames that are far enough apart however low the friction is, but its rate holds only if the
    friction is well above the frequency of the barrier.
    """
    if model.states is None or carry_over(data.frames(1)) <= NO_INERTIA:
        return []
    squared_velocity = np.mean(np.concatenate([np.diff(run, axis=0) for run in data.runs]) ** 2, axis=0) / data.dt**2
    diffusion = model.dynamics.diffusion(np.reshape(model.states.top, (1, -1)))[0].diagonal()
    friction = np.min(squared_velocity / diffusion)
    factor = 0.5 + math.sqrt(0.25 + relaxation_rate(model.dynamics, model.states.top) / friction)
    text = f"the frames show a friction of about {friction:.2g}/ps, at which diffusion overstates the rate of Kramers's"
    text += f" theory by a factor {factor:.2f}"
    remedy = "use the default method, which fits the inertia"
    return [Finding("High friction", grade(math.log(factor), 0.0, 0.2, 0.7), text, remedy, "dynamics")]


def _only_reactive(ensemble: Ensemble, basins: tuple[float, float]) -> bool:
    """Whether the halves of every shot part ways, or every run is a joined path from one basin to the other."""
    runs = unwrapped_runs(ensemble)
    labels = paired_halves(runs, ensemble.shots)
    if labels is not ensemble.shots:  # halves that only their velocities give away
        ensemble = ensemble.replace(shots=labels, directions=np.resize([1, -1], len(runs)))
    ends = np.sort([run[[0, -1], 0] for run in runs], axis=1)
    joined = len(runs) >= _FEWEST_PATHS and (ends[:, 0] <= basins[0]).all() and (ends[:, 1] >= basins[1]).all()
    return bool(joined) or outcomes(ensemble, basins).all_reactive


def _gap(domain: Domain, frames_in: np.ndarray) -> np.ndarray:
    """Return the nearest two places in the two sampled regions that hold the most frames."""
    points = lattice(*map(centres, domain.counts.shape))
    one, other = (points[(domain.islands == each) & (domain.counts.ravel() > 0)] for each in np.argsort(frames_in)[-2:])
    return np.array(sorted(domain.closest_pair(one, other), key=tuple))


def _precision(model: Model) -> Finding:
    errors = barrier_errors(model)
    if not errors:
        return Finding("Precision", NOT_CHECKED, "the profile has no barrier", subject="profile")
    text = f"the barrier is known to {errors[0]:.2g} kT from A and {errors[1]:.2g} kT from B"
    loose = min(errors) > _LOOSE_BARRIER  # one side is often open, and then no more than a guess
    remedy = "add runs or make them longer, and give the topology"
    return Finding("Precision", DOUBTFUL if loose else GOOD, text, remedy, "profile")


@dataclass(frozen=True, eq=False)
class TauWindow:
    """The spacings, in ps, at which a Markovian underdamped model can hold, and the kernel that sets the lower end."""

    lower: float
    upper: float
    kernel: MemoryKernel | None

    @classmethod
    def of(cls, ensemble: Ensemble, kernel: MemoryKernel | None = None) -> "TauWindow":
        """Find the window from the kernel's decay and from where the velocity autocorrelation falls to 1/e."""
        if ensemble.n_frames > _MOST_FRAMES:
            some = ensemble.select(range(0, len(ensemble), -(-ensemble.n_frames // _MOST_FRAMES)))
            ensemble = some.cut(stop=_MOST_FRAMES)
        if kernel is None:
            try:
                with warnings.catch_warnings(action="ignore", category=InputWarning):
                    kernel = memory_kernel(ensemble)
            except InputError:  # the runs are too short or too coarse for one, which leaves the lower end open
                kernel = None
        runs = unwrapped_runs(ensemble)
        lags = min(int(10 * velocity_frames(runs)) + 3, max(map(len, runs)) - 1, 5000)
        correlation = velocity_autocorrelation(runs, lags).min(axis=1)
        crossing = np.interp(-np.exp(-1.0), -np.minimum.accumulate(correlation), np.arange(lags))
        decay = kernel.decay_time if kernel else 0.0
        return cls(
            decay if kernel and decay > _SPIKE_FRAMES * kernel.time[1] else 0.0, float(crossing * ensemble.dt), kernel
        )

    def __str__(self) -> str:
        memory = (
            f"the kernel decays in {self.lower:.2g} ps" if self.lower else "the kernel decays within about three frames"
        )
        memory = memory if self.kernel else "the runs are too short or too coarse for a kernel"
        return f"{memory} and the velocity decorrelates in {self.upper:.2g} ps"

    def finding(self, tau: float, binding: bool) -> Finding:
        """Say whether tau lies inside. That is `binding` only for the paper's estimators."""
        inside = self.lower <= 1.5 * tau and tau <= self.upper
        text = f"{self}; tau = {tau:g} ps is {'between the two' if inside else 'not between the two'}"
        if not binding:
            return Finding("Window for tau", NOT_CHECKED, f"{text}; only the paper's estimators rest on that")
        remedy = "choose a tau between the two, or use the marginal likelihood with memory"
        return Finding("Window for tau", DOUBTFUL if not inside else GOOD if self.kernel else NOT_CHECKED, text, remedy)
