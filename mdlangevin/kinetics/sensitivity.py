"""How the uncertainty of a fit carries into a first-passage time."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..dynamics import Dynamics, Posterior
from ..dynamics.domain import resample
from .basins import find_wells
from .regions import Grid

_STEEPEST = 18.0  # kT: higher barriers are scaled down to this, to keep the linear system well conditioned
_POINTS = 200
_OPEN = 0.1  # of the densest waiting


class Sensitivity:
    """Where a passage from the cell `start` waits, and where it is held up, as diffusion on the grid tells."""

    def __init__(self, grid: Grid, goal: np.ndarray, reachable: np.ndarray, start: int) -> None:
        self._grid = grid
        self._waiting, self._bottleneck = _weights(grid, goal, reachable, start)

    def open_edge(self) -> np.ndarray | None:
        """Return a position at the edge of the data where the passage spends much time, if there is one."""
        grid = self._grid
        rim = np.bincount(grid.edges[:, :2].ravel(), minlength=len(grid.points)) < 2 * len(grid.shape)
        cell = np.argmax(self._waiting * rim)
        if not rim[cell] or self._waiting[cell] < _OPEN * self._waiting.max():
            return None
        return grid.dynamics.to_positions(grid.points[[cell]])[0]

    def log_error(self, posterior: Posterior, slope: float) -> float:
        """Return the standard error of the logarithm of the time.

        The time goes as the weight of the places where the system waits over the flux through the bottlenecks,
        times the friction to the power `slope`.
        """
        grid, waiting, bottleneck = self._grid, self._waiting, self._bottleneck
        wells, tops = (grid.dynamics.to_positions(grid.points[resample(w, _POINTS)]) for w in (waiting, bottleneck))
        cvs = len(grid.shape)

        def log_time(dynamics: Dynamics) -> float:
            friction = np.linalg.slogdet(dynamics.friction(tops if slope > 0 else wells))[1].mean() / cvs
            speed = np.linalg.slogdet(dynamics.thermal_variance(tops))[1].mean() / (2 * cvs)
            barrier = dynamics.free_energy(tops).mean() - dynamics.free_energy(wells).mean()
            return float(barrier + slope * friction - (1 + slope) * speed)

        return float(posterior.error(log_time))


def _weights(grid: Grid, goal: np.ndarray, reachable: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how much the passage time of diffusion depends on each cell's population and on its conductance."""
    depth = max((well.depth for well in find_wells(grid, grid.energy, goal) if well.saddle >= 0), default=0.0)
    energy = np.minimum((grid.energy - grid.energy[reachable].min()) * _STEEPEST / max(depth, _STEEPEST), 200.0)
    one, other, axis = grid.edges[reachable[grid.edges[:, 0]]].T
    mobility = (grid.dynamics.speed**2).sum(axis=1) / grid.spacing**2
    conductance = mobility[axis] * np.exp(-0.5 * (energy[one] + energy[other]))
    size, free = len(energy), reachable & ~goal
    links = sparse.coo_array((conductance, (one, other)), shape=(size, size))
    links = (links + links.T).tocsr()
    solver = splu((sparse.diags_array(links.sum(axis=1)) - links).tocsr()[free][:, free].tocsc())
    time, visits, population = np.zeros(size), np.zeros(size), np.exp(-np.where(free, energy, np.inf))
    time[free], visits[free] = solver.solve(population[free]), solver.solve((np.arange(size) == start)[free] * 1.0)
    work = np.maximum(conductance * (time[one] - time[other]) * (visits[one] - visits[other]), 0.0)
    return np.maximum(visits * population, 0.0), np.bincount(one, work, size) + np.bincount(other, work, size)
