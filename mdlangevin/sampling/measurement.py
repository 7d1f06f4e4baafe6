"""From an ensemble to its measured profile: which runs may be histogrammed, and what keeps the others from it."""

import math
from dataclasses import dataclass

import numpy as np

from ..dynamics import Domain
from ..ensemble import Ensemble, HarmonicBias, RecordedBias
from ..ensemble.fields import biases_of
from ..units import thermal_energy
from .biases import reweighted
from .checks import rounding_steps
from .histograms import BLOCKS, TRANSIENT, Bins, Histogram, count_passages, histograms
from .passages import MeasuredRates
from .paths import reweighted_shots
from .profile import MeasuredProfile, combined
from .runs import two_way_shots, unwrapped_runs
from .stationarity import classes, is_stationary

_FEWEST_BLOCKS = 5  # in each of many windows


@dataclass(frozen=True, eq=False)
class Measurement:
    """What the runs of a fit tell with no model of their dynamics.

    Attributes
    ----------
    profile : MeasuredProfile or None
    rates : MeasuredRates or None
    stationary : int
        The number of unbiased runs that count as at equilibrium, because they are declared to be or prove stationary.
    drifting : int
        The number of runs that are declared to be at equilibrium, and fail that test.
    unsettled : int
        The number of runs whose recorded bias cannot be reweighted, as it is still changing or lacks its energy.
    swaps : float or None
        The time in ps between swaps of replicas, if the runs show any.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> print(examples.study().model.measured.profile)  # shots from the top measure no profile
    None
    """

    profile: MeasuredProfile | None = None
    rates: MeasuredRates | None = None
    stationary: int = 0
    drifting: int = 0
    unsettled: int = 0
    swaps: float | None = None


def measure(ensemble: Ensemble, domain: Domain) -> tuple[Measurement, list[int]]:
    """Return the profile of whichever runs give one, and the indices of the unbiased runs at equilibrium."""
    bins, biases = Bins(domain.periodic), biases_of(ensemble)
    points = [domain.to_unit(run) for run in _spread(ensemble)]
    frames = [bins.of(run) for run in points]
    shots = np.isin(ensemble.kinds, ["shot", "chain"])
    free = np.flatnonzero(~shots & [bias is None for bias in biases])
    steady, drifting = _at_equilibrium(ensemble, frames, free, bins)
    windows: dict[HarmonicBias, list[int]] = {}
    for row in np.flatnonzero(~shots).tolist():
        if isinstance(bias := biases[row], HarmonicBias):
            windows.setdefault(bias, []).append(row)
    recorded = {row: bias for row, bias in enumerate(biases) if isinstance(bias, RecordedBias) and not shots[row]}
    blocks = max(_FEWEST_BLOCKS, math.ceil(BLOCKS / max(len(windows) + len(recorded), 1)))

    found: list[Histogram] = []
    used, umbrellas, unsettled = [*steady], domain.umbrellas(biases, ensemble.temperature), 0
    for rows in windows.values():
        centre, spring = umbrellas[rows[0]]
        energy = domain.shortest(bins.points - centre) ** 2 @ spring / 2
        found += histograms([frames[row] for row in rows], bins, "umbrella sampling", energy, blocks)
        used += rows
    for row, bias in recorded.items():
        own, thermal = [], thermal_energy(ensemble.temperature)
        if bias.energy is not None and len(bias.energy) >= 10 * _FEWEST_BLOCKS:
            force = bias.force.reshape(points[row].shape) * domain.width / thermal
            own = reweighted(points[row], bias.energy / thermal, force, bins, blocks)
        found, used, unsettled = found + own, used + [row] * bool(own), unsettled + (not own)
    if domain.cvs == 1:
        pairs = two_way_shots(ensemble, independent_shots(ensemble, list(steady)))
        usual = np.quantile([shot.spacing for shot in pairs] or [0.0], 0.5, method="lower")
        halves = [(domain.to_unit(one.ahead), domain.to_unit(one.back)) for one in pairs if one.spacing == usual]
        found += reweighted_shots(halves, bins)
    rest, others = np.setdiff1d(np.arange(len(ensemble)), used), np.zeros(math.prod(bins.cells), dtype=bool)
    for row in rest:
        others[bins.cell_of[frames[row]]] = True
    for spacing in np.unique(ensemble.spacings[list(steady)]):
        runs = [frames[row][first:] for row, first in steady.items() if ensemble.spacings[row] == spacing]
        found += histograms(runs, bins, "histogram", np.zeros(len(bins.points)), alone=not len(rest))
    profile = combined(found, bins, domain, others) if found else None
    return Measurement(profile, None, len(steady), drifting, unsettled), sorted(steady)


def independent_shots(ensemble: Ensemble, stationary: list[int]) -> np.ndarray:
    """Return the unbiased runs that are neither at equilibrium nor of a chain. They count as independent shots."""
    unbiased = [bias is None for bias in biases_of(ensemble)]
    return np.setdiff1d(np.flatnonzero(np.isin(ensemble.kinds, ["", "shot"]) & unbiased), stationary).astype(np.int64)


def _at_equilibrium(
    ensemble: Ensemble, frames: list[np.ndarray], rows: np.ndarray, bins: Bins
) -> tuple[dict[int, int], int]:
    """Return the first frame to use of each run that counts as at equilibrium, and how many declared ones drift."""
    _, sample = np.unique(ensemble.shots, return_inverse=True)
    durations = np.zeros(sample.max() + 1)  # that of a broken run is that of its longest piece
    np.maximum.at(durations, sample, [len(run) for run in frames] * ensemble.spacings)
    declared, drifting = np.array(ensemble.kinds) != "", 0
    steady: dict[int, int] = {}
    for chosen in (rows[declared[rows]], rows[~declared[rows]]):
        for members in (chosen[indices] for indices in classes(durations[sample[chosen]])):
            runs = [frames[row] for row in members]
            later = [run[int(TRANSIENT * len(run)) :] for run in runs]
            if is_stationary(runs, sample[members], bins):
                steady |= dict.fromkeys(members.tolist(), 0)
            elif declared[members[0]]:
                steady, drifting = steady | dict.fromkeys(members.tolist(), 0), drifting + len(members)
            elif count_passages(later, bins) >= 2 * len(runs) and is_stationary(later, sample[members], bins):
                # They are long enough to forget their starts.
                steady |= {int(row): len(frames[row]) - len(run) for row, run in zip(members, later, strict=True)}
    return steady, drifting


def _spread(ensemble: Ensemble) -> list[np.ndarray]:
    """Return the unwrapped runs, with rounded values spread evenly over their step: else most bins would be empty."""
    runs, steps = unwrapped_runs(ensemble), rounding_steps(ensemble)
    if not steps.any():
        return runs
    return [run + steps * np.random.default_rng(len(run)).uniform(-0.5, 0.5, run.shape) for run in runs]
