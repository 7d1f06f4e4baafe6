"""The free energy as it is measured, with no model of the dynamics: a spline, its errors, and where it holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import Basis, Domain
from ..dynamics.splines import centres, flat_index, lattice
from .histograms import Method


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
    hysteresis: np.ndarray | None = None  # the change of the coefficients with only the runs that came from below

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
