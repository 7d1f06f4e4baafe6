"""Checks on what a fit takes for granted about the data, and on what the model can claim."""

import numpy as np

from ...dynamics import Domain, Position
from ...dynamics.inertia import relaxes_between_frames
from ...dynamics.splines import centres, lattice
from ...ensemble import Ensemble
from ...inference.fitting import unstated_bias
from ...kinetics.regions import format_position
from ...model import Model
from ...model.summary import barriers, diffusion_text
from ...sampling.runs import sample_labels, unwrapped_runs
from ...shooting.outcomes import outcomes
from ..findings import BAD, DOUBTFUL, GOOD, NOT_CHECKED, Finding

_FEWEST_PATHS = 8
_LOOSE_BARRIER = 2.0  # kT: with a larger error the rate is not known to within a factor of fifty


def basins_of(model: Model, ensemble: Ensemble) -> tuple[float, float] | None:
    """Return the borders of the basins along one open CV: those given, or halfway from the top to each well."""
    if ensemble.basins or model.basins or model.states is None or model.periods != (None,):
        return ensemble.basins or model.basins
    return float(model.states.a + model.states.top) / 2, float(model.states.b + model.states.top) / 2


def premise_findings(model: Model, ensemble: Ensemble) -> list[Finding]:
    """Return the premises that fail, and how precise the model is."""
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
    if ensemble.bias_columns:
        remedy = "use runs without another bias" if ensemble.bias else "give each run's bias, or use unbiased runs"
        found.append(Finding("Bias", BAD, unstated_bias(ensemble), remedy, "runs"))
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


def _only_reactive(ensemble: Ensemble, basins: tuple[float, float]) -> bool:
    """Whether the halves of every shot part ways, or every run is a joined path from one basin to the other."""
    runs = unwrapped_runs(ensemble)
    labels = sample_labels(ensemble, runs)
    if labels is not ensemble.shots:  # halves that only their velocities give away
        ensemble = ensemble.replace(shots=labels, directions=np.resize([1, -1], len(runs)))
    ends = np.sort([run[[0, -1], 0] for run in runs], axis=1)
    joined = len(runs) >= _FEWEST_PATHS and (ends[:, 0] <= basins[0]).all() and (ends[:, 1] >= basins[1]).all()
    return bool(joined) or outcomes(ensemble, basins).all_reactive


def _gap(domain: Domain, frames_in: np.ndarray) -> np.ndarray:
    """Return the nearest two places in the two islands that hold the most frames."""
    points = lattice(*map(centres, domain.counts.shape))
    one, other = (points[(domain.islands == each) & (domain.counts.ravel() > 0)] for each in np.argsort(frames_in)[-2:])
    return np.array(sorted(domain.closest_pair(one, other), key=tuple))


def _precision(model: Model) -> Finding:
    errors = [found.error for found in list(barriers(model).values())[:2]]
    if not errors:
        return Finding("Precision", NOT_CHECKED, "the profile has no barrier", subject="profile")
    text = f"the barrier is known to {errors[0]:.2g} kT from A and {errors[1]:.2g} kT from B"
    loose = min(errors) > _LOOSE_BARRIER  # one side is often open, and then no more than a guess
    remedy = "add runs or make them longer, and give the topology"
    return Finding("Precision", DOUBTFUL if loose else GOOD, text, remedy, "profile")
