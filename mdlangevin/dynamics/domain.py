"""The box that holds the data, and which parts of it the data visited."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..ensemble import Bias, HarmonicBias
from ..units import thermal_energy
from .splines import centres, flat_index, lattice

Position = float | np.ndarray
"""In the units of the CVs: a float for one CV, and an array for two."""

_MARGIN = 0.002  # of the range, so that the outermost frames lie inside
_LINE_CELLS = 250


def resample(weights: np.ndarray, count: int) -> np.ndarray:
    """Return `count` indices, each about as often as its weight asks for."""
    return np.searchsorted(np.cumsum(weights), centres(count) * weights.sum())


@dataclass(frozen=True, eq=False)
class Domain:
    """A box in the units of the CVs, cut into cells.

    Attributes
    ----------
    lower, width : ndarray, (cvs,)
        The corner and the sides. A periodic side is one period long.
    periodic : tuple of bool
    counts : ndarray of int, one axis for each CV
        Frames in each cell. A cell that the runs crossed between two frames counts as one.
    """

    lower: np.ndarray
    width: np.ndarray
    periodic: tuple[bool, ...]
    counts: np.ndarray

    @classmethod
    def around(
        cls, runs: Sequence[np.ndarray], periods: Sequence[float | None], box: "Domain | None" = None
    ) -> "Domain":
        """Return the domain of unwrapped runs, each (frames, cvs), in a given `box` or in their own."""
        lows, highs = np.array([run.min(axis=0) for run in runs]), np.array([run.max(axis=0) for run in runs])
        span = highs.max(axis=0) - lows.min(axis=0)
        lower, width = lows.min(axis=0) - _MARGIN * span, (1 + 2 * _MARGIN) * span
        for axis, period in enumerate(periods):
            if period:
                from_zero = min(run[0, axis] for run in runs) >= 0 and max(run[0, axis] for run in runs) > period / 2
                lower[axis], width[axis] = 0.0 if from_zero else -period / 2, period
        lower, width = (box.lower, box.width) if box else (lower, width)
        frames = np.concatenate(runs)
        side = _LINE_CELLS if len(periods) == 1 else int(np.clip(np.sqrt(len(frames) / 12), 12, 48))
        domain = cls(lower, width, tuple(map(bool, periods)), np.zeros((side,) * len(periods), dtype=np.int64))
        counts = domain.counts.ravel()
        for start in range(0, len(frames), 1 << 18):
            counts += np.bincount(domain.cell(domain.to_unit(frames[start : start + (1 << 18)])), None, len(counts))
        crossed = np.zeros(len(counts), dtype=bool)
        if len(periods) == 1:
            ends = np.floor(domain.to_unit(np.stack([lows, highs]))[..., 0] * side).astype(np.int64)
            for first, last in np.unique(ends.T, axis=0):
                crossed[np.arange(first, min(last + 1, first + side)) % side] = True
        else:
            modes = ["wrap" if closed else "constant" for closed in domain.periodic]
            crossed = ndimage.maximum_filter(domain.counts > 0, size=3, mode=modes).ravel()
        counts[crossed & (counts == 0)] = 1
        return domain

    @property
    def cvs(self) -> int:
        """Number of CVs."""
        return len(self.periodic)

    @property
    def periods(self) -> tuple[float | None, ...]:
        """The period of each CV, or None."""
        return tuple(float(side) if closed else None for side, closed in zip(self.width, self.periodic, strict=True))

    @property
    def sampled_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the box, or for one periodic CV the ends of the arc outside the data's widest gap."""
        if self.periodic != (True,) or self.counts.all():
            return self.lower, self.lower + self.width
        cells, count = np.flatnonzero(self.counts), len(self.counts)
        after = int(np.diff(cells, prepend=cells[-1] - count).argmax())
        ends = np.array([[cells[after]], [cells[after - 1] + 1 + count * bool(after)]]) / count
        low, high = self.from_unit(ends - np.floor(ends.mean()))
        return low, high

    def scaled(self, factors: np.ndarray) -> "Domain":
        """Return the same box for CVs that are multiplied by these factors."""
        return replace(self, lower=self.lower * factors, width=self.width * factors)

    def to_unit(self, positions: np.ndarray) -> np.ndarray:
        """Map positions, (..., cvs), onto the unit box."""
        return (positions - self.lower) / self.width

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Map points of the unit box, (..., cvs), to the units of the CVs."""
        return self.lower + points * self.width

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Fold the periodic axes of points into the unit box."""
        return np.where(self.periodic, points % 1.0, points)

    def shortest(self, differences: np.ndarray) -> np.ndarray:
        """Return differences between points of the unit box at their nearest periodic image."""
        return self.wrap(differences + 0.5) - 0.5

    def displacement(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the shortest way between two positions."""
        return self.shortest((end - start) / self.width) * self.width

    def cell(self, points: np.ndarray) -> np.ndarray:
        """Return the flat index of the cell nearest to each point of the unit box."""
        return flat_index(points, self.counts.shape, self.periodic)

    def closest_pair(self, ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions at which two sets of points of the unit box come closest."""
        apart = np.linalg.norm(self.shortest(ours[:, None] - theirs), axis=2)
        one, other = np.unravel_index(apart.argmin(), apart.shape)
        return self.from_unit(ours[one]), self.from_unit(theirs[other])

    def umbrellas(self, biases: Sequence[Bias | None], temperature: float | None) -> np.ndarray:
        """Return the centre and the spring of each bias that is an umbrella, in the unit box and in kT, (n, 2, cvs)."""
        table, scale = np.zeros((len(biases), 2, self.cvs)), self.width**2 / thermal_energy(temperature)
        for index, bias in enumerate(biases):
            if isinstance(bias, HarmonicBias):
                table[index] = self.to_unit(np.asarray(bias.centre)), np.asarray(bias.spring) * scale
        return table

    def typical(self, count: int = 400) -> np.ndarray:
        """Return positions, (count, cvs), that are spread as the frames were."""
        return self.from_unit(lattice(*map(centres, self.counts.shape))[resample(self.counts.ravel(), count)])

    @cached_property
    def islands(self) -> np.ndarray:
        """For each cell, flattened, the number of the connected sampled region that it lies in; 0 if unsampled."""
        labels = ndimage.label(self.counts > 0)[0]
        for axis in np.flatnonzero(self.periodic):
            for row in range(labels.size // labels.shape[axis]):
                first, last = (np.ravel(np.take(labels, end, axis))[row] for end in (0, -1))
                if first and last:
                    labels[labels == last] = first
        return labels.ravel()

    def visits(self, points: np.ndarray) -> np.ndarray:
        """Return the count of the cell of each point of the unit box, or zero for a point outside."""
        inside = np.isfinite(points).all(axis=1)
        points = np.where(inside[:, None], points, 0.0)
        inside &= (np.abs(self.wrap(points) - 0.5) <= 0.5 + 1e-9).all(axis=1)
        return np.where(inside, self.counts.ravel()[self.cell(points)], 0)
