"""From the runs to their measured profile: which may be histogrammed, and how.

Umbrella windows are histogrammed under their springs, and runs under a recorded bias and two-way shots are reweighted.
An unbiased run is histogrammed if it is declared to be at equilibrium, or proves stationary. WHAM then joins them all.

Stationary runs look the same backward as forward. Shots do not: they start in rarer places than they end, and their
first quarter is spread otherwise than their last. Runs of like length are tested together, which gives the test its
power and keeps a few long runs apart from many short ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ..dynamics import Domain
from ..dynamics.splines import centres, flat_index
from ..ensemble import HarmonicBias, RecordedBias
from ..ensemble.fields import SHOTS
from ..ensemble.symmetry import Symmetry
from ..units import thermal_energy
from .histograms import BLOCKS, TRANSIENT, Bins, Histogram, count_passages, histograms
from .passages import MeasuredPaths, MeasuredRates
from .profile import MeasuredProfile
from .reweighting import reweighted_bias, reweighted_shots
from .runs import Runs
from .wham import wham

_FEWEST_BLOCKS = 5  # in each of many windows

_FALSE_ALARMS = 1e-3  # chance that stationary runs fail each of the two tests
_NEGLIGIBLE = 0.2  # a change of the histogram by less than this share passes, however significant
_SIDE = {1: 16, 2: 6}  # of the grid on which the quarters are compared
_FEWEST_RUNS = 8  # whose scatter gives an error
_LIKE = 1.5  # factor between the lengths of neighbouring runs in a group

_POINTS = 8  # in each cell of the spline, at which it is averaged with its images
_ERRORS, _SMALLEST = 4.0, 0.5  # standard errors and kT, by which a place must differ from its image to contradict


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
    paths : MeasuredPaths or None
        The transition-path time between the main states.
    symmetry : Symmetry or None
        The declared symmetry by which the runs were pooled.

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
    paths: MeasuredPaths | None = None
    symmetry: Symmetry | None = None


def measure_profile(runs: Runs, domain: Domain) -> tuple[Measurement, list[int]]:
    """Return the profile of whichever runs give one, and the indices of the unbiased runs at equilibrium."""
    bins, points = Bins(domain.periodic), _points(runs, domain)
    frames = [bins.of(run) for run in points]
    steady, drifting = _at_equilibrium(runs, frames, bins)
    found, biased, unsettled = _biased_histograms(runs, points, frames, bins, domain)
    found += _shot_histograms(runs, list(steady), bins, domain)
    rest = np.setdiff1d(np.arange(len(runs)), [*steady, *biased])
    for spacing in np.unique(runs.spacings[list(steady)]):
        alike = [frames[row][first:] for row, first in steady.items() if runs.spacings[row] == spacing]
        found += histograms(alike, bins, "histogram", np.zeros(len(bins.points)), alone=not len(rest))
    others = np.zeros(math.prod(bins.cells), dtype=bool)
    for row in rest:
        others[bins.cell_of[frames[row]]] = True
    profile = wham(found, bins, domain, others) if found else None
    return Measurement(profile, None, len(steady), drifting, unsettled), sorted(steady)


def runs_at_equilibrium(runs: Runs, domain: Domain) -> list[int]:
    """Return the indices of the unbiased runs at equilibrium, as `measure_profile` does."""
    bins = Bins(domain.periodic)
    return sorted(_at_equilibrium(runs, [bins.of(run) for run in _points(runs, domain)], bins)[0])


def _points(runs: Runs, domain: Domain) -> list[np.ndarray]:
    """Return the runs in the unit box, with rounded values spread evenly over their step: else most bins are empty."""
    series, steps = runs.series, runs.rounding
    if steps.any():
        series = [run + steps * np.random.default_rng(len(run)).uniform(-0.5, 0.5, run.shape) for run in series]
    return [domain.to_unit(run) for run in series]


def _biased_histograms(
    runs: Runs, points: list[np.ndarray], frames: list[np.ndarray], bins: Bins, domain: Domain
) -> tuple[list[Histogram], list[int], int]:
    """Return the histograms under umbrellas and recorded biases, the runs in them, and how many have not settled."""
    windows: dict[HarmonicBias, list[int]] = {}
    recorded: dict[int, RecordedBias] = {}
    for row in np.flatnonzero(~np.isin(runs.kinds, SHOTS)).tolist():
        if isinstance(bias := runs.biases[row], HarmonicBias):
            windows.setdefault(bias, []).append(row)
        elif isinstance(bias, RecordedBias):
            recorded[row] = bias
    blocks = max(_FEWEST_BLOCKS, math.ceil(BLOCKS / max(len(windows) + len(recorded), 1)))

    found, used = list[Histogram](), list[int]()
    for (centre, spring), rows in zip(domain.umbrellas(list(windows), runs.temperature), windows.values(), strict=True):
        energy, sides = domain.shortest(bins.points - centre) ** 2 @ spring / 2, runs.directions[rows]
        found += histograms([frames[row] for row in rows], bins, "umbrella sampling", energy, blocks, sides=sides)
        used += rows
    thermal = thermal_energy(runs.temperature)
    for row, bias in recorded.items():
        if bias.energy is not None and len(bias.energy) >= 10 * _FEWEST_BLOCKS:
            force = bias.force.reshape(points[row].shape) * domain.width / thermal
            if own := reweighted_bias(points[row], bias.energy / thermal, force, bins, blocks):
                found += own
                used.append(row)
    return found, used, len(recorded.keys() - used)


def _shot_histograms(runs: Runs, stationary: list[int], bins: Bins, domain: Domain) -> list[Histogram]:
    """Return the histogram of the two-way shots along one CV that ran their full length, at their usual spacing."""
    rows = runs.independent_shots(stationary)
    if domain.cvs > 1 or not (shots := runs.two_way_shots(rows[runs.kinds[rows] != "stopped"])):
        return []
    usual = np.quantile([shot.spacing for shot in shots], 0.5, method="lower")
    halves = [(domain.to_unit(shot.ahead), domain.to_unit(shot.back)) for shot in shots if shot.spacing == usual]
    return reweighted_shots(halves, bins)


def _at_equilibrium(runs: Runs, frames: list[np.ndarray], bins: Bins) -> tuple[dict[int, int], int]:
    """Return the first frame to use of each run that counts as at equilibrium, and how many declared ones drift."""
    rows = np.flatnonzero(~np.isin(runs.kinds, SHOTS) & runs.unbiased)
    _, sample = np.unique(runs.shots, return_inverse=True)
    durations = np.zeros(sample.max() + 1)  # that of a broken run is that of its longest piece
    np.maximum.at(durations, sample, [len(run) for run in frames] * runs.spacings)
    declared, drifting = runs.kinds != "", 0
    steady: dict[int, int] = {}
    for chosen in (rows[declared[rows]], rows[~declared[rows]]):
        for group in (chosen[indices] for indices in _of_like_duration(durations[sample[chosen]])):
            whole = [frames[row] for row in group]
            later = [run[int(TRANSIENT * len(run)) :] for run in whole]
            if (stationary := _is_stationary(whole, sample[group], bins)) or declared[group[0]]:
                steady |= dict.fromkeys(group.tolist(), 0)
                drifting += 0 if stationary else len(group)
            elif count_passages(later, bins) >= 2 * len(group) and _is_stationary(later, sample[group], bins):
                # They are long enough to forget their starts.
                steady |= {int(row): len(frames[row]) - len(run) for row, run in zip(group, later, strict=True)}
    return steady, drifting


def _of_like_duration(durations: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each group of runs of like duration."""
    order = np.argsort(durations, kind="stable")
    breaks = np.flatnonzero(durations[order][1:] > _LIKE * durations[order][:-1]) + 1
    return [np.sort(group) for group in np.split(order, breaks) if len(group)]


def _is_stationary(runs: Sequence[np.ndarray], samples: np.ndarray, bins: Bins) -> bool:
    """Return whether runs, given as bins, pass both tests. Those with one number in `samples` are not independent."""
    samples = np.unique(samples, return_inverse=True)[1]
    return not (_start_high(runs, samples, bins) or _drift(runs, samples, bins))


def _start_high(runs: Sequence[np.ndarray], samples: np.ndarray, bins: Bins) -> bool:
    """Return whether the runs start higher in their own histogram's free energy than they end."""
    counts = np.bincount(np.concatenate(runs), None, len(bins.points)) @ bins.pooling
    energy = -np.log(bins.blurred(counts) + 0.3)[bins.cell_of]
    drops = np.bincount(samples, [energy[run[0]] - energy[run[-1]] for run in runs]) / np.bincount(samples)
    if len(drops) < 3:
        return False
    error = drops.std(ddof=1) / np.sqrt(len(drops))
    return bool(drops.mean() > max(-stdtrit(len(drops) - 1, _FALSE_ALARMS) * error, _NEGLIGIBLE))


def _drift(runs: Sequence[np.ndarray], samples: np.ndarray, bins: Bins) -> bool:
    """Return whether the first and the last quarter of the runs have different histograms.

    A few runs that dwell in their wells differ so by chance. They drift only if they never return to where they began.
    """
    shape = (_SIDE[len(bins.periodic)],) * len(bins.periodic)
    box, size = flat_index(bins.points, shape, bins.periodic), int(np.prod(shape))
    first, last, later = np.zeros((3, samples.max() + 1, size))
    for run, sample in zip(runs, samples, strict=True):
        quarter = len(run) // 4
        for counts, frames in ((first, run[:quarter]), (last, run[len(run) - quarter :]), (later, run[quarter:])):
            counts[sample] += np.bincount(box[frames], None, size)
    if len(first) < _FEWEST_RUNS:
        early = first.sum(axis=0)
        return bool(early[later.sum(axis=0) < _NEGLIGIBLE * early].sum() > early.sum() / 2)
    gaps, level = first - last, (first + last).mean(axis=0)
    error = np.sqrt(np.maximum(gaps.var(axis=0, ddof=1), level) / len(gaps))
    limit = -stdtrit(len(gaps) - 1, _FALSE_ALARMS / (2 * size)) * error
    return bool((abs(gaps.mean(axis=0)) > np.maximum(limit, _NEGLIGIBLE * level / 2)).any())


def symmetrised(measured: Measurement, symmetry: Symmetry) -> Measurement:
    """Return the measurement of runs and their images, with a profile that is symmetric in all its errors too.

    WHAM takes an image for a run of its own. But the errors of a run and of its images add in step, so the variance of
    a symmetric quantity is larger than it seems by the number of images.
    """
    order, profile = symmetry.order, measured.profile
    if profile:
        domain, points = profile.domain, centres(_POINTS * profile.islands.size)[:, None]
        images = domain.to_unit(symmetry.images(domain.from_unit(points), domain.width[0]))
        design, *others = (profile.basis.design(domain.wrap(each)).toarray() for each in images)
        mean = np.linalg.lstsq(design, (design + sum(others)) / order, rcond=None)[0]
        profile = replace(
            profile,
            coefficients=mean @ profile.coefficients,
            scatter=math.sqrt(order) * profile.scatter @ mean.T,
            transient=mean @ profile.transient,
            hysteresis=None if profile.hysteresis is None else mean @ profile.hysteresis,
        )
    counts = {name: getattr(measured, name) // order for name in ("stationary", "drifting", "unsettled")}
    return replace(measured, profile=profile, symmetry=symmetry, **counts)


def asymmetry(runs: Runs, symmetry: Symmetry) -> str:
    """Return where the profile that the runs measure without their images contradicts the symmetry, if it does."""
    domain = Domain.around(runs.series, runs.periods)
    if (profile := measure_profile(runs, domain)[0].profile) is None:
        return ""
    images = symmetry.images(profile.positions, runs.periods[0])[1:].ravel()
    places, inside = np.tile(profile.positions, symmetry.order - 1), domain.visits(domain.to_unit(images[:, None])) > 0
    pairs = np.array([places, images])[:, inside & (profile.region_at(images) == profile.region_at(places))]
    here, there = (profile.basis.design(domain.wrap(domain.to_unit(each[:, None]))) for each in pairs)
    differences = (there - here) @ profile.coefficients
    errors = np.linalg.norm((there - here) @ np.vstack([profile.scatter, profile.transient]).T, axis=1)
    if not (excess := np.abs(differences) / (_ERRORS * errors + _SMALLEST)).size or excess.max() < 1:
        return ""
    worst = excess.argmax()
    return (
        f"the runs contradict it: F at {pairs[0, worst]:.4g} and at its image differ by "
        f"{abs(differences[worst]):.2f} ± {errors[worst]:.2f} kT"
    )
