"""Diffusion on a profile, by Smoluchowski's equation on a grid and with no simulation.

It gives the passage times and rate constants of an overdamped model. For any other it shows where the system waits and
where it is held up, and scales a measured time to other ends.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh, splu

from ..dynamics import Dynamics
from ..dynamics.wells import find_wells, flood
from .commitment import NOWHERE
from .regions import Grid, Region, gap_between, grid_of_passage, whole_grid

_SIDE = {1: 200, 2: 40}
_HIGHEST = 25.0  # kT: above this, rates are lost in the rounding of the fast ones
_SLOWEST = 3  # relaxation times that are found
_WALL = 250.0  # kT: where the data never went
_STEEPEST = 18.0  # kT: for the weights of a passage, higher barriers are scaled down to this


class LineDiffusion:
    """The cells of one CV from the goal on one side of a start, or the end of the data, to that on the other side."""

    def __init__(self, dynamics: Dynamics, origin: Region, goal: Region) -> None:
        grid, inside, point = grid_of_passage(dynamics, origin, goal)
        self.positions, self._sampled = dynamics.to_positions(grid.points[~inside]), np.isfinite(grid.energy[~inside])
        self._widths, self._ends = np.gradient(self.positions[:, 0]), inside[[0, -1]]
        borders = self.positions[[0, -1], 0] + self._widths[[0, -1]] * [-0.5, 0.5]
        self.goals = np.where(self._ends, borders, [-np.inf, np.inf])
        self.start = int(np.clip(grid.cell(point) - self._ends[0], 0, len(self.positions) - 1))
        if self.resistances(dynamics).min() > np.exp(_WALL / 2):
            raise gap_between(origin.centre, goal)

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

    def cells(self, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        """Return the integrals of ``exp(F(start) - F)`` over each cell, and those of its inverse."""
        energy = dynamics.free_energy(self.positions)
        energy = np.where(self._sampled, (energy - energy[self.start]).clip(-_WALL, _WALL), _WALL)
        return np.exp(-energy) * self._widths, np.exp(energy) * self._widths

    def _integrals(self, dynamics: Dynamics, uniform: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        population, steps = self.cells(dynamics)
        steps = steps / (1.0 if uniform else dynamics.diffusion(self.positions)[:, 0, 0])
        walls = np.where(self._ends, 0.0, np.exp(_WALL))
        below, above = np.cumsum(steps) - steps / 2, np.cumsum(steps[::-1])[::-1] - steps / 2
        return population, below + walls[0], above + walls[1]


class GridDiffusion:
    """Transition-path theory for diffusion on a grid between the regions that `cores` marks.

    The diffusion coefficient is that of an overdamped model, and else uniform in the mass-weighted coordinate.

    Attributes
    ----------
    waiting : ndarray, (regions, cells)
        The chance to be in a cell, and to have been last in a region.
    populations : ndarray, (regions,)
    fluxes : ndarray, (regions, regions)
        Passages from one to the other in a ps. They are true only for an overdamped model.
    """

    def __init__(self, grid: Grid, cores: np.ndarray) -> None:
        dynamics, size, count = grid.dynamics, len(cores), cores.max() + 1
        reached = flood(grid.edges, grid.energy, cores, NOWHERE) != NOWHERE
        self._one, self._other, axis = grid.edges[reached[grid.edges[:, 0]]].T
        density = np.exp(-np.minimum(grid.energy, _WALL)) * reached
        density /= density.sum()
        mobility = np.tile((dynamics.thermal_velocity**2).sum(axis=1), (size, 1))
        if dynamics.layout.overdamped:
            mobility = np.einsum("nii->ni", dynamics.diffusion(grid.positions)) / dynamics.domain.width**2
        self._conductance = (mobility / grid.spacing**2)[[self._one, self._other], axis].mean(axis=0)
        self._conductance *= np.sqrt(density[self._one] * density[self._other])
        links, free = _links(self._conductance, self._one, self._other, size), reached & (cores < 0)
        committors = (cores[:, None] == np.arange(count)) * 1.0
        if free.any():
            committors[free] = splu(_generator(links, links.sum(axis=1), free)).solve((links @ committors)[free])
        self.waiting, self._steps = committors.T.clip(0.0) * density, committors[self._other] - committors[self._one]
        self.populations = self.waiting.sum(axis=1)
        self.fluxes = (-self._steps.T * self._conductance @ self._steps).clip(0.0) * (1 - np.eye(count))

    def path_time(self, one: int, other: int) -> float:
        """Return the mean ps of a transition path between two regions: the chance to be on one, over their flux."""
        on_a_path = self.waiting[one] @ (self.waiting[other] / self.waiting.sum(axis=0).clip(1e-300))
        return float(on_a_path / self.fluxes[one, other])

    def bottleneck(self, one: int, other: int) -> np.ndarray:
        """Return how much the flux between two regions depends on each cell."""
        work, size = (-self._conductance * self._steps[:, one] * self._steps[:, other]).clip(0.0), self.waiting.shape[1]
        return np.bincount(self._one, work, size) + np.bincount(self._other, work, size)


def passage_weights(grid: Grid, goal: np.ndarray, reachable: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how much the passage time of diffusion depends on each cell's population and on its conductance."""
    depth = max((well.depth for well in find_wells(grid.edges, grid.energy, goal) if well.saddle >= 0), default=0.0)
    energy = np.minimum((grid.energy - grid.energy[reachable].min()) * _STEEPEST / max(depth, _STEEPEST), 200.0)
    one, other, axis = grid.edges[reachable[grid.edges[:, 0]]].T
    mobility = (grid.dynamics.thermal_velocity**2).sum(axis=1) / grid.spacing**2
    conductance = mobility[axis] * np.exp(-0.5 * (energy[one] + energy[other]))
    size, free = len(energy), reachable & ~goal
    links = _links(conductance, one, other, size)
    solver = splu(_generator(links, links.sum(axis=1), free))
    time, visits, population = np.zeros(size), np.zeros(size), np.exp(-np.where(free, energy, np.inf))
    time[free], visits[free] = solver.solve(population[free]), solver.solve((np.arange(size) == start)[free] * 1.0)
    work = np.maximum(conductance * (time[one] - time[other]) * (visits[one] - visits[other]), 0.0)
    return np.maximum(visits * population, 0.0), np.bincount(one, work, size) + np.bincount(other, work, size)


def relaxation_times(dynamics: Dynamics) -> np.ndarray:
    """Return the slowest relaxation times in ps, between walls where the data end and with the diagonal of D alone."""
    grid = whole_grid(dynamics, _SIDE[dynamics.layout.cvs])
    one, other, axis = grid.edges.T
    energy, cells = np.minimum(grid.energy, _HIGHEST), len(grid.points)
    diffusion = np.einsum("nii->ni", dynamics.diffusion(grid.positions))
    rate = (diffusion / (dynamics.domain.width * grid.spacing) ** 2)[[one, other], axis].mean(axis=0)
    half_rise = (energy[other] - energy[one]) / 2
    leaving = np.bincount(one, rate * np.exp(-half_rise), cells) + np.bincount(other, rate * np.exp(half_rise), cells)
    islands = dynamics.domain.islands[dynamics.domain.cell(grid.points)]
    kept = (leaving > 0) & (islands == np.bincount(islands[leaving > 0]).argmax())
    generator = _generator(_links(rate, one, other, cells), leaving, kept)
    floor = 1e-13 * leaving.max()
    rates = eigsh(
        generator, _SLOWEST + 1, sigma=-1e4 * floor, v0=np.linspace(1, 2, kept.sum()), return_eigenvectors=False
    )
    return 1 / np.maximum(np.sort(rates)[1:], floor)


def _links(weights: np.ndarray, one: np.ndarray, other: np.ndarray, cells: int) -> sparse.csr_array:
    """Return the symmetric matrix with a weight for each pair of neighbouring cells."""
    links = sparse.coo_array((weights, (one, other)), shape=(cells, cells))
    return (links + links.T).tocsr()


def _generator(links: sparse.csr_array, leaving: np.ndarray, kept: np.ndarray) -> sparse.csc_array:
    """Return minus the generator of jumps along the links, among the cells that are `kept`. The others absorb."""
    return (sparse.diags_array(leaving) - links).tocsr()[kept][:, kept].tocsc()
