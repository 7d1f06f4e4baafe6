"""Where a passage starts and ends, and the grid on which arrivals are detected."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import Domain, Dynamics
from ..dynamics.splines import centres, lattice
from ..dynamics.wells import neighbours
from ..errors import InputError

_LINE_CELLS, _PLANE_SIDE = 1000, 144
_DEFAULT_RADIUS = 0.08  # of the sampled range, around a point in two CVs


@dataclass(frozen=True)
class Region:
    """An interval or an ellipse: all places within `radius` of `centre`. Either is a number, or one for each CV.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> print(ml.Region((1.0, 0.5), 0.2))
    (1, 0.5) ± 0.2
    """

    centre: float | Sequence[float]
    radius: float | Sequence[float]

    def __str__(self) -> str:
        return format_position(self.centre) + (f" ± {format_position(self.radius)}" if np.any(self.radius) else "")


Place = Region | ArrayLike
"""Where a passage starts or ends."""


def centre_of(place: Place) -> ArrayLike:
    """Return the centre of a region, or a position as it is."""
    return place.centre if isinstance(place, Region) else place


def format_position(position: ArrayLike) -> str:
    """Return a position as ``1.2`` or ``(1.2, 0.5)``."""
    text = ", ".join(f"{value:.{4 if np.size(position) == 1 else 3}g}" for value in np.ravel(position))
    return text if np.size(position) == 1 else f"({text})"


def as_region(place: Place, domain: Domain, role: str) -> Region:
    """Return a place as a region whose centre the data visited. A point in two CVs gets a default radius."""
    default = _DEFAULT_RADIUS * domain.width * (domain.cvs - 1)
    try:
        given = (place.centre, place.radius) if isinstance(place, Region) else (place, default)
        centre = np.asarray(given[0], dtype=float).reshape(domain.cvs)
        radius = np.broadcast_to(np.asarray(given[1], dtype=float), domain.cvs)
    except (TypeError, ValueError):
        raise InputError(f"the {role} must be a Region or {domain.cvs} number(s), not {place!r}") from None
    if not (np.isfinite(radius) & (radius > 0 if domain.cvs > 1 else radius >= 0)).all():
        raise InputError(f"the radius of the {role} must be positive, not {format_position(radius)}")
    if not domain.visits(domain.to_unit(centre[None]))[0]:
        place, low, high = map(format_position, (centre, *domain.sampled_range))
        raise InputError(f"the {role}, {place}, lies where the data never went (they span {low} to {high})")
    return Region(*(values.item() if domain.cvs == 1 else tuple(values.tolist()) for values in (centre, radius)))


@dataclass(frozen=True, eq=False)
class Grid:
    """Equal cells in the mass-weighted unit coordinate, flattened. Beyond an open end, the last cell counts."""

    dynamics: Dynamics
    origin: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]

    @cached_property
    def points(self) -> np.ndarray:
        """The centres of the cells."""
        return self.origin + self.spacing * lattice(*(centres(cells) * cells for cells in self.shape))

    @cached_property
    def positions(self) -> np.ndarray:
        """The same in the units of the CVs."""
        return self.dynamics.to_positions(self.points)

    @cached_property
    def energy(self) -> np.ndarray:
        """The potential of that coordinate in kT above the lowest cell, or infinity where the data never went."""
        domain, points = self.dynamics.domain, self.points
        inside = np.where(domain.periodic, points, points.clip(0.0, 1.0))
        sampled = domain.visits(self.dynamics.to_unit(inside)) > 0
        energy = np.where(sampled, self.dynamics.spline("energy", inside), np.inf)
        return energy - energy.min()

    @cached_property
    def edges(self) -> np.ndarray:
        """Rows of (cell, next cell, axis) for all neighbours that the data visited."""
        edges = neighbours(self.shape, self.periodic)
        return edges[np.isfinite(self.energy[edges[:, :2]]).all(axis=1)]

    def cell(self, point: np.ndarray) -> int:
        """Return the cell that holds a point."""
        index = np.floor((point - self.origin) / self.spacing).astype(np.int64)
        modes: list[Literal["wrap", "clip"]] = ["wrap" if closed else "clip" for closed in self.periodic]
        return int(np.ravel_multi_index(tuple(index), self.shape, tuple(modes)))

    def cells_at(self, positions: np.ndarray) -> list[int]:
        """Return the cells that hold positions, (n, cvs), in the units of the CVs."""
        return [self.cell(point) for point in self.dynamics.to_points(positions)]

    def inside(self, region: Region) -> np.ndarray:
        """Return which cells lie in a region of two CVs. The cell of its centre always does."""
        domain, centre = self.dynamics.domain, np.array([region.centre])
        away = domain.shortest(self.points - domain.to_unit(centre))
        inside = ((away * domain.width / region.radius) ** 2).sum(axis=1) <= 1.0
        inside[self.cell(domain.to_unit(centre)[0])] = True
        return inside & np.isfinite(self.energy)


def whole_grid(dynamics: Dynamics, side: int = _PLANE_SIDE) -> Grid:
    """Return a grid over the whole unit box."""
    cvs = dynamics.layout.cvs
    return Grid(dynamics, np.zeros(cvs), np.full(cvs, 1.0 / side), (side,) * cvs, dynamics.layout.periodic)


def grid_between(dynamics: Dynamics, position: np.ndarray, goals: list[Region]) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Return a grid, the goal that each cell belongs to (or -1), and `position` as a point of that grid.

    For one CV the grid runs from the nearest goal on the left to the nearest on the right, or to the end of the
    data, with a cell border exactly at each goal. A periodic CV is thereby unrolled.
    """
    point = dynamics.to_points(position[None])[0]
    if dynamics.layout.cvs > 1:
        grid = whole_grid(dynamics)
        marks = np.full(len(grid.points), -1)
        for index, goal in enumerate(goals):
            marks[grid.inside(goal)] = index
        return grid, marks, point
    closed = dynamics.layout.periodic[0]
    left, right = [(np.inf if closed else point[0], -1)], [(np.inf if closed else 1.0 - point[0], -1)]
    for index, goal in enumerate(goals):
        low, high = dynamics.to_points(np.add(goal.centre, np.outer([-1, 1], goal.radius)))[:, 0] - point[0]
        turns = np.floor(high) if closed else 0.0
        if low - turns <= 0.0 <= high - turns:
            return Grid(dynamics, point - 0.5, np.ones(1), (1,), (False,)), np.array([index]), point
        if closed or high < 0.0:
            left.append((-high % 1.0 if closed else -high, index))
        if closed or low > 0.0:
            right.append((low % 1.0 if closed else low, index))
    (behind, first), (ahead, last) = min(left, key=_nearest_goal), min(right, key=_nearest_goal)
    spacing = np.array([(behind + ahead) / _LINE_CELLS])
    marks = np.array([first] * (first >= 0) + [-1] * _LINE_CELLS + [last] * (last >= 0))
    return Grid(dynamics, point - behind - spacing * (first >= 0), spacing, (len(marks),), (False,)), marks, point


def grid_of_passage(dynamics: Dynamics, origin: Region, goal: Region) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Return `grid_between` for one goal, with a mask of its cells. A start within the goal is refused."""
    grid, marks, point = grid_between(dynamics, np.atleast_1d(origin.centre), [goal])
    if marks[grid.cell(point)] == 0:
        raise InputError(f"the start, {format_position(origin.centre)}, already lies in the end, {goal}")
    return grid, marks == 0, point


def gap_between(start: ArrayLike, end: object) -> InputError:
    """Return the error for two places that no sampled cells join."""
    return InputError(f"the data hold no path from {format_position(start)} to {end}: a gap lies between")


def _nearest_goal(entry: tuple[float, int]) -> tuple[bool, float]:
    return entry[1] < 0, entry[0]
