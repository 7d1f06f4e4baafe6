"""The free energy that several histograms imply: WHAM, which is MBAR on bins, with a spline for F.

Histogram k holds counts n_kb with the probabilities ``p_kb = exp(-F_b - V_kb) / Z_k``. F maximises the sum of
``n_kb log p_kb``, less a penalty on its roughness whose strength the data choose. Errors come from how F responds to
each block of the runs, so they allow for correlation in time.

Each histogram is weighted by one over its statistical inefficiency, which the scatter between its blocks gives. An
umbrella window has two inefficiencies. Where the motion is diffusive they are alike. Where the CV oscillates under the
spring, each period gives the mean position anew, while the width changes only as fast as the oscillation's energy. So
the histogram counts as much as its width allows, and what the mean knows beyond that is a measurement of its own, of
the mean force. In the one limit this is WHAM, and in the other umbrella integration.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from ..dynamics import Basis, Domain
from .histograms import Bins, Histogram, cell_variances
from .profile import MeasuredProfile

_OVERLAP = 3  # visits that two histograms must share for one's level to be known from the other's
_FEWEST_VISITS = 2  # to a cell that counts as measured
_ENOUGH_VISITS = 15  # the same where other runs went too, and a model can carry F: an error of a quarter of a kT
_TAILS = 2.0  # degrees of freedom of Student's prior on the third differences of F
_STEPS = 60
_BY_CHANCE = 2.0  # factor by which a few blocks may misjudge a variance
_MOST_GAIN = 300.0  # of a mean over its histogram; beyond that the spline's own smoothing would show


@dataclass(frozen=True, eq=False)
class Weights:
    """The `shares` of the histograms' counts that are independent, and the means that are known better than that.

    Attributes
    ----------
    shares : ndarray, (histograms,)
    rows : ndarray of int, (means,)
        The histogram of each mean.
    places : ndarray, (means, bins)
        Where each bin lies, along one CV, from the mean of the counts.
    precisions : ndarray, (means,)
        The inverse variance of that mean, less what its histogram holds already.
    """

    shares: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    precisions: np.ndarray

    def offsets(self, chances: np.ndarray) -> np.ndarray:
        """Return how far each mean would lie from that of the counts, if the bins had these probabilities."""
        return np.asarray((chances[self.rows] * self.places).sum(axis=1))

    def slopes(self, chances: np.ndarray, design: sparse.csr_array) -> np.ndarray:
        """Return how each offset falls with the coefficients of F."""
        return np.asarray(chances[self.rows] * (self.places - self.offsets(chances)[:, None]) @ design)


def wham(found: Sequence[Histogram], bins: Bins, domain: Domain, others: np.ndarray) -> MeasuredProfile | None:
    """Return the profile of the histograms, or None if they visit no cell often enough.

    `others` marks the cells where runs went that are not histogrammed.
    """
    islands = _islands(found, others)
    if np.count_nonzero(islands) < 3:
        return None
    biases, basis = np.array([one.bias for one in found]), Basis(bins.cells, bins.periodic, 4)
    used = np.isfinite(biases).any(axis=0)
    weights, design = _weigh(found, bins, used), basis.design(bins.points[used])
    counts = weights.shares @ np.array([one.counts[used] for one in found])
    totals = weights.shares * [one.counts.sum() for one in found]
    coefficients, chances, inverse = _maximum_likelihood(counts, totals, biases[:, used], weights, design, basis)

    # A change in one histogram's counts moves the cost's gradient, and by the inverse curvature the coefficients.
    means, changes, (transient, hysteresis) = chances @ design, [], np.zeros((2, basis.size))
    offsets, slopes = weights.offsets(chances), weights.slopes(chances, design)
    for row, one in enumerate(found):
        own = weights.rows == row

        def score(change: sparse.csr_array, row: int = row, own: np.ndarray = own, one: Histogram = one) -> np.ndarray:
            """Return what rows of changes in the counts do to the gradient of the cost."""
            of_shape = (change @ design).toarray() - np.outer(change.sum(axis=1), means[row])
            moves = change @ (weights.places[own] - offsets[own, None]).T / one.counts.sum()
            return np.asarray(weights.shares[row] * of_shape + moves * weights.precisions[own] @ slopes[own])

        changes.append(score(one.scatter[:, used]))
        for total, change in ((transient, one.transient), (hysteresis, one.hysteresis)):
            if change is not None:
                total += score(sparse.csr_array(change[None, used]))[0]
    scatter = np.asarray(np.linalg.qr(np.vstack(changes) @ inverse, mode="r"))

    seen, expected = ((values @ bins.pooling[used])[islands > 0] for values in (counts, totals @ chances))
    methods = tuple(dict.fromkeys(one.method for one in found))
    residuals, visits = np.log(expected / seen), np.sum([one.visits for one in found], axis=0)[islands > 0]
    return MeasuredProfile(
        domain,
        methods,
        islands.reshape(bins.cells),
        coefficients,
        scatter,
        -inverse @ transient,
        residuals,
        visits,
        -inverse @ hysteresis if hysteresis.any() else None,
    )


def _islands(found: Sequence[Histogram], others: np.ndarray) -> np.ndarray:
    """Return for each cell the number of the set of overlapping histograms that measures it, or 0."""
    visits = np.array([one.visits for one in found])
    shared = np.array([np.minimum(own, visits).max(axis=1) for own in visits])
    count, groups = connected_components(shared >= _OVERLAP, directed=False)
    pooled = np.array([visits[groups == group].sum(axis=0) for group in range(count)])
    enough = pooled.max(axis=0) >= np.where(others, _ENOUGH_VISITS, _FEWEST_VISITS)
    islands = np.where(enough, pooled.argmax(axis=0) + 1, 0)
    sizes = np.bincount(islands)
    kept = list(dict.fromkeys(islands[(islands > 0) & (sizes[islands] > 1)].tolist()))  # in the order of their cells
    numbers = np.zeros(len(sizes), dtype=np.int64)
    numbers[kept] = range(1, len(kept) + 1)
    return numbers[islands]


def _maximum_likelihood(
    counts: np.ndarray, totals: np.ndarray, biases: np.ndarray, weights: Weights, design: sparse.csr_array, basis: Basis
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the coefficients of F, the probabilities p_kb, and the inverse of the curvature of the cost.

    The cost is nearly convex, and Newton's method finds its minimum. Each step also moves the strength of the penalty
    to where the evidence peaks (the update of Fellner and Schall), and eases it where F bends sharply, as a prior with
    heavy tails would: a wide flat stretch must not smooth away a narrow well.
    """
    differences, roughness = basis.differences(3), basis.roughness(3)
    steady = 1e-5 * basis.roughness(1) + 1e-8 * np.eye(basis.size)  # for the levels that no histogram fixes
    rank = basis.size - math.prod(1 if closed else 3 for closed in basis.periodic)
    coefficients, strength = np.zeros(basis.size), 1.0

    def cost(trial: np.ndarray) -> tuple[float, np.ndarray]:
        exponents = -(design @ trial) - biases
        levels = logsumexp(exponents, axis=1)
        value = counts @ (design @ trial) + totals @ levels + trial @ (strength * roughness + steady) @ trial / 2
        chances = np.exp(exponents - levels[:, None])
        return float(value + weights.precisions @ weights.offsets(chances) ** 2 / 2), chances

    for _ in range(_STEPS):
        value, chances = cost(coefficients)
        expected, means, penalty = totals @ chances, chances @ design, strength * roughness + steady
        curvature = (design.T @ (design * expected[:, None])).toarray() - means.T @ (means * totals[:, None])
        slopes = weights.slopes(chances, design)
        inverse = np.linalg.inv(curvature + slopes.T @ (slopes * weights.precisions[:, None]) + penalty)
        gradient = (counts - expected) @ design + penalty @ coefficients
        gradient -= weights.precisions * weights.offsets(chances) @ slopes
        step = -inverse @ gradient
        gain = -gradient @ step / 2
        while not cost(coefficients + step)[0] <= value + 1e-9 * abs(value) and np.abs(step).max() > 1e-6:
            step /= 2
        coefficients = coefficients + step
        freedom = max(rank - strength * np.sum(inverse * roughness), 0.5)
        wanted = float(np.clip(freedom / (coefficients @ roughness @ coefficients + 1e-12), 1e-3, 1e5))
        if gain < 0.01 and abs(math.log(wanted / strength)) < 0.1:
            break
        if gain < 10:
            squares = (differences @ coefficients) ** 2 + (differences * (differences @ inverse)).sum(axis=1)
            easing = (_TAILS + 1) / (_TAILS + strength * squares)
            strength, roughness = wanted, (differences.T @ (differences * easing[:, None])).toarray()
    return coefficients, cost(coefficients)[1], inverse


def _weigh(found: Sequence[Histogram], bins: Bins, used: np.ndarray) -> Weights:
    """Return the weights of histograms on the `used` bins.

    Windows have few blocks each, so they share their weights, unless one's mean is far less certain than the others'.
    Around a circle, what the mean force lacks of summing to zero then goes to those that a slow variable disturbs.
    """
    ratios: dict[str | int, list[np.ndarray]] = {}
    keys = [index if one.method == "histogram" else one.method for index, one in enumerate(found)]
    for key, one in zip(keys, found, strict=True):
        counts, variance = one.counts @ bins.pooling, cell_variances(one.counts, one.scatter, bins)
        ratios.setdefault(key, []).append(variance[counts > 0] / counts[counts > 0])
    shared = {key: max(1.0, float(np.median(np.concatenate(own)))) for key, own in ratios.items()}
    of_shape = np.array([shared[key] for key in keys])
    if not (windows := [row for row, one in enumerate(found) if one.method == "umbrella sampling"]):
        return Weights(1 / of_shape, np.zeros(0, dtype=np.int64), np.zeros((0, np.count_nonzero(used))), np.zeros(0))

    places = [_from_the_mean(found[row], bins) for row in windows]
    means, widths = (
        np.array([_inefficiency(found[row], own**power) for row, own in zip(windows, places, strict=True)])
        for power in (1, 2)
    )
    means = np.maximum(means / _BY_CHANCE, np.median(means, axis=0))
    of_shape[windows] = np.maximum(np.maximum(of_shape[windows], np.median(widths, axis=0).max()), means.max(axis=1))
    gains = np.minimum(of_shape[windows, None] / means.clip(1e-12), _MOST_GAIN) - 1
    better = np.argwhere(gains > _BY_CHANCE - 1)
    rows = np.array(windows)[better[:, 0]]
    offsets = np.reshape([places[window][:, axis] for window, axis in better], (-1, len(used)))
    counts = np.reshape([found[row].counts for row in rows], offsets.shape)
    held = counts.sum(axis=1) ** 2 / ((counts * offsets**2).sum(axis=1) * of_shape[rows] + 1e-300)
    return Weights(1 / of_shape, rows, offsets[:, used], held * gains[tuple(better.T)])


def _from_the_mean(one: Histogram, bins: Bins) -> np.ndarray:
    """Return the displacement of each bin from the mean of a histogram, (bins, cvs)."""
    away = bins.points - bins.points[one.counts.argmax()]
    away = np.where(bins.periodic, (away + 0.5) % 1.0 - 0.5, away)
    return np.asarray(away - one.counts @ away / one.counts.sum())


def _inefficiency(one: Histogram, values: np.ndarray) -> np.ndarray:
    """Return the variance of the mean of values in the bins, (bins, cvs), over that from as many independent frames."""
    values = values - one.counts @ values / one.counts.sum()
    return np.asarray(((one.scatter @ values) ** 2).sum(axis=0) / (one.counts @ values**2 + 1e-300))
