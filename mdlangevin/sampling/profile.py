"""The free energy that several histograms imply: WHAM, which is MBAR on bins, with a spline for F.

Histogram k holds counts n_kb with the probabilities ``p_kb = exp(-F_b - V_kb) / Z_k``. F maximises the sum of
``n_kb log p_kb``, less a penalty on its roughness whose strength the data choose. Errors come from how F responds to
each block of the runs, so they allow for correlation in time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from ..dynamics import Basis, Domain
from ..dynamics.splines import centres, flat_index, lattice
from .histograms import Bins, Histogram, Method, cell_variances

_OVERLAP = 3  # visits that two histograms must share for one's level to be known from the other's
_FEWEST_VISITS = 2  # to a cell that counts as measured
_ENOUGH_VISITS = 15  # the same where other runs went too, and a model can carry F: an error of a quarter of a kT
_TAILS = 2.0  # degrees of freedom of Student's prior on the third differences of F
_STEPS = 60


@dataclass(frozen=True, eq=False)
class MeasuredProfile:
    """The free energy where the runs give it with no model of their dynamics.

    Attributes
    ----------
    positions : ndarray
        The measured points in the units of the CVs: (points,), or (points, 2) for two CVs.
    energy, error : ndarray, (points,)
        In kT. The level of each of the `regions` is arbitrary, and the error is relative to that region's mean.
    regions : ndarray of int, (points,)
        Points with one number are joined by the runs.
    covariance : ndarray, (points, points)
        Of `energy`, in kT^2.
    methods : tuple of str
        Some of "histogram", "umbrella sampling", "reweighted bias" and "reweighted shots".

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> run = examples.double_well().simulate([-1.0], 200_000, 0.1)
    >>> ml.fit(run, method="profile", progress=False).measured.profile.methods
    ('histogram',)
    """

    domain: Domain
    methods: tuple[Method, ...]
    islands: np.ndarray  # one axis for each CV: the region of each cell, or 0 where nothing is measured
    coefficients: np.ndarray  # of the spline
    scatter: np.ndarray  # (rows, size): independent changes of the coefficients by one standard error
    transient: np.ndarray  # their change if more of each run's beginning were left out
    residuals: np.ndarray  # (points,): how far the counts in each measured cell lie above the spline, in kT
    visits: np.ndarray  # (points,): about how many separate times the runs came to each

    @cached_property
    def basis(self) -> Basis:
        """The basis of the spline, on the unit box."""
        return Basis(self.islands.shape, self.domain.periodic, 4)

    @cached_property
    def _points(self) -> np.ndarray:
        return lattice(*map(centres, self.islands.shape))[self.islands.ravel() > 0]

    @property
    def positions(self) -> np.ndarray:
        """The measured points."""
        positions = self.domain.from_unit(self._points)
        return positions[:, 0] if self.domain.cvs == 1 else positions

    @property
    def regions(self) -> np.ndarray:
        """The region of each point."""
        return self.islands[self.islands > 0]

    @property
    def energy(self) -> np.ndarray:
        """The free energy at each point, unsmoothed."""
        return self.basis.design(self._points) @ self.coefficients + self.residuals

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the energies, each relative to the mean over its region's frames."""
        changes = self.basis.design(self._points) @ np.vstack([self.scatter, self.transient]).T
        shares = (self.regions[:, None] == self.regions) * self.domain.visits(self._points).clip(1)
        changes -= shares @ changes / shares.sum(axis=1, keepdims=True)
        return changes @ changes.T

    @property
    def error(self) -> np.ndarray:
        """The standard error at each point."""
        return np.sqrt(self.covariance.diagonal())

    def covers(self, domain: Domain) -> bool:
        """Return whether one measured region holds nearly all the frames of a domain.

        Returns
        -------
        bool

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> model = ml.fit(examples.long_run(), method="profile", progress=False)
        >>> model.measured.profile.covers(model.dynamics.domain)
        True
        """
        return bool(np.bincount(self.region_at(domain.typical(200)), minlength=2)[1:].max() >= 196)

    def gap(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the two nearest points of regions that biased runs measure but do not join, if there are any.

        Returns
        -------
        (ndarray, ndarray) or None
            Positions, in the units of the CVs.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> print(ml.fit(examples.long_run(), method="profile", progress=False).measured.profile.gap())
        None
        """
        if self.islands.max() < 2 or not {"umbrella sampling", "reweighted bias"} & set(self.methods):
            return None
        largest = self.regions == np.bincount(self.regions).argmax()
        return self.domain.closest_pair(self._points[largest], self._points[~largest])

    def region_at(self, positions: ArrayLike) -> np.ndarray:
        """Return the number of the region at each position, or 0 where nothing is measured.

        Returns
        -------
        ndarray of int

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> runs = examples.double_well().simulate([-1.0, 1.0], 500, 0.1)
        >>> ml.fit(runs, method="profile", progress=False).measured.profile.region_at([-1.0, 0.0, 1.0]).tolist()
        [1, 0, 2]
        """
        points = self.domain.to_unit(np.reshape(np.asarray(positions, dtype=float), (-1, self.domain.cvs)))
        return self.islands.ravel()[flat_index(points, self.islands.shape, self.domain.periodic)]


def combined(found: Sequence[Histogram], bins: Bins, domain: Domain, others: np.ndarray) -> MeasuredProfile | None:
    """Return the profile of the histograms, or None if they visit no cell often enough.

    `others` marks the cells where runs went that are not histogrammed.
    """
    islands = _islands(found, others)
    if np.count_nonzero(islands) < 3:
        return None
    scales = _independent_shares(found, bins)
    counts = sum(scale * one.counts for scale, one in zip(scales, found, strict=True))
    totals, biases = scales * [one.counts.sum() for one in found], np.array([one.bias for one in found])
    used, basis = np.isfinite(biases).any(axis=0), Basis(bins.cells, bins.periodic, 4)
    design = basis.design(bins.points[used])
    coefficients, chances, inverse = _likeliest(np.asarray(counts)[used], totals, biases[:, used], design, basis)
    means, changes, transient = chances @ design, [], np.zeros(basis.size)
    for one, scale, mean in zip(found, scales, means, strict=True):
        rows = one.scatter[:, used]
        changes.append(scale * ((rows @ design).toarray() - np.outer(rows.sum(axis=1), mean)))
        transient += scale * (one.transient[used] @ design - one.transient[used].sum() * mean)
    scatter = np.asarray(np.linalg.qr(np.vstack(changes) @ inverse, mode="r"))
    seen, expected = (
        (values @ bins.pooling[used])[islands > 0] for values in (np.asarray(counts)[used], totals @ chances)
    )
    methods = tuple(dict.fromkeys(one.method for one in found))
    residuals, visits = np.log(expected / seen), np.sum([one.visits for one in found], axis=0)[islands > 0]
    return MeasuredProfile(
        domain, methods, islands.reshape(bins.cells), coefficients, scatter, -inverse @ transient, residuals, visits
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


def _independent_shares(found: Sequence[Histogram], bins: Bins) -> np.ndarray:
    """Return the share of each histogram's counts that are independent. Windows, of few blocks each, share one."""
    ratios: dict[str | int, list[np.ndarray]] = {}
    keys = [index if one.method == "histogram" else one.method for index, one in enumerate(found)]
    for key, one in zip(keys, found, strict=True):
        counts, variance = one.counts @ bins.pooling, cell_variances(one.counts, one.scatter, bins)
        ratios.setdefault(key, []).append(variance[counts > 0] / counts[counts > 0])
    return np.array([1 / max(1.0, float(np.median(np.concatenate(ratios[key])))) for key in keys])


def _likeliest(
    counts: np.ndarray, totals: np.ndarray, biases: np.ndarray, design: sparse.csr_array, basis: Basis
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the coefficients of F, the probabilities p_kb, and the inverse of the curvature of the cost.

    The cost is convex, and Newton's method finds its minimum. Each step also moves the strength of the penalty to where
    the evidence peaks (the update of Fellner and Schall), and eases it where F bends sharply, as a prior with heavy
    tails would: a wide plain must not smooth away a narrow well.
    """
    differences, roughness = basis.differences(3), basis.roughness(3)
    steady = 1e-5 * basis.roughness(1) + 1e-8 * np.eye(basis.size)  # for the levels that no histogram fixes
    rank = basis.size - math.prod(1 if closed else 3 for closed in basis.periodic)
    coefficients, strength = np.zeros(basis.size), 1.0

    def cost(trial: np.ndarray) -> tuple[float, np.ndarray]:
        exponents = -(design @ trial) - biases
        levels = logsumexp(exponents, axis=1)
        value = counts @ (design @ trial) + totals @ levels + trial @ (strength * roughness + steady) @ trial / 2
        return float(value), np.exp(exponents - levels[:, None])

    for _ in range(_STEPS):
        value, chances = cost(coefficients)
        expected, means, penalty = totals @ chances, chances @ design, strength * roughness + steady
        curvature = (design.T @ (design * expected[:, None])).toarray() - means.T @ (means * totals[:, None])
        inverse = np.linalg.inv(curvature + penalty)
        gradient = (counts - expected) @ design + penalty @ coefficients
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
            weights = (_TAILS + 1) / (_TAILS + strength * squares)
            strength, roughness = wanted, (differences.T @ (differences * weights[:, None])).toarray()
    return coefficients, cost(coefficients)[1], inverse
