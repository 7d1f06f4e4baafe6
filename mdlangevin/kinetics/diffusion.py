"""Diffusion on a profile, solved with no simulation: passage times along one CV, and the implied time scales."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from ..dynamics import Dynamics
from ..errors import InputError
from .regions import Region, format_position, grid_between, whole_grid

_SIDE = {1: 200, 2: 40}
_HIGHEST = 25.0  # kT: above this, rates are lost in the rounding of the fast ones
_WALL = 250.0  # kT: where the data never went


class Line:
    """The cells of one CV from the goal on one side of a start, or the end of the data, to that on the other side."""

    def __init__(self, dynamics: Dynamics, origin: Region, goal: Region) -> None:
        grid, marks, point = grid_between(dynamics, np.atleast_1d(origin.centre), [goal])
        if marks[grid.cell(point)] == 0:
            raise InputError(f"the start, {format_position(origin.centre)}, already lies in the end, {goal}")
        self.positions, self._sampled = (
            dynamics.to_positions(grid.points[marks < 0]),
            np.isfinite(grid.energy[marks < 0]),
        )
        self._widths, self._ends = np.gradient(self.positions[:, 0]), marks[[0, -1]] == 0
        borders = self.positions[[0, -1], 0] + self._widths[[0, -1]] * [-0.5, 0.5]
        self.goals = np.where(self._ends, borders, [-np.inf, np.inf])
        self.start = int(np.clip(grid.cell(point) - self._ends[0], 0, len(self.positions) - 1))
        if self.resistances(dynamics).min() > np.exp(_WALL / 2):
            raise InputError(
                f"the data hold no path from {format_position(origin.centre)} to {goal}: a gap lies between"
            )

    def resistances(self, dynamics: Dynamics, uniform: bool = False) -> np.ndarray:
        """Return the integrals of ``exp(F - F(start)) / D`` from the start to the goal below it and to that above."""
        below, above = self._integrals(dynamics, uniform)[1:]
        return np.array([below[self.start], above[self.start]])

    def log_time(self, dynamics: Dynamics, uniform: bool = False) -> float:
        """Return the logarithm of the mean first-passage time by Smoluchowski's equation; with D = 1 if `uniform`."""
        population, below, above = self._integrals(dynamics, uniform)
        cells = np.arange(len(population))
        shares = below[np.minimum(cells, self.start)] / (below[self.start] + above[self.start])
        return float(np.log(population @ (shares * above[np.maximum(cells, self.start)])))

    def _integrals(self, dynamics: Dynamics, uniform: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        energy = dynamics.free_energy(self.positions)
        energy = np.where(self._sampled, (energy - energy[self.start]).clip(-_WALL, _WALL), _WALL)
        steps = np.exp(energy) * self._widths / (1.0 if uniform else dynamics.diffusion(self.positions)[:, 0, 0])
        walls = np.where(self._ends, 0.0, np.exp(_WALL))
        below, above = np.cumsum(steps) - steps / 2, np.cumsum(steps[::-1])[::-1] - steps / 2
        return np.exp(-energy) * self._widths, below + walls[0], above + walls[1]


def relaxation_times(dynamics: Dynamics, count: int = 3) -> np.ndarray:
    """Return the slowest relaxation times in ps, between walls where the data end and with the diagonal of D alone."""
    grid = whole_grid(dynamics, _SIDE[dynamics.layout.cvs])
    one, other, axis = grid.edges.T
    energy, cells = np.minimum(grid.energy, _HIGHEST), len(grid.points)
    diffusion = np.einsum("nii->ni", dynamics.diffusion(dynamics.to_positions(grid.points)))
    rate = (diffusion / (dynamics.domain.width * grid.spacing) ** 2)[[one, other], axis].mean(axis=0)
    half_rise = (energy[other] - energy[one]) / 2
    leaving = np.bincount(one, rate * np.exp(-half_rise), cells) + np.bincount(other, rate * np.exp(half_rise), cells)
    links = sparse.coo_array((rate, (one, other)), shape=(cells, cells))
    islands = dynamics.domain.islands[dynamics.domain.cell(grid.points)]
    kept = (leaving > 0) & (islands == np.bincount(islands[leaving > 0]).argmax())
    generator = (sparse.diags_array(leaving) - links - links.T).tocsr()[kept][:, kept].tocsc()
    floor = 1e-13 * leaving.max()
    rates = eigsh(generator, count + 1, sigma=-1e4 * floor, v0=np.linspace(1, 2, kept.sum()), return_eigenvectors=False)
    return 1 / np.maximum(np.sort(rates)[1:], floor)
