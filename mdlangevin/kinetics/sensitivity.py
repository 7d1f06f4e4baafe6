"""How the uncertainty of a fit carries into a first-passage time."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..dynamics import Dynamics, Posterior
from ..dynamics.domain import resample
from ..sampling.wells import find_wells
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

    def log_time(self, dynamics: Dynamics, slope: float) -> float:
        """Return the logarithm of the time, up to a constant, for dynamics near those of the grid.

        The time goes as the weight of the places where the system waits over the flux through the bottlenecks,
        times the friction to the power `slope`. That is the friction which a fall feels: a mode too slow to relax
        on the way is no part of it.
        """
        wells, tops, rate = self._places
        felt = dynamics.response(dynamics.to_points(tops if slope > 0 else wells), rate)
        friction = np.linalg.slogdet(felt)[1].mean() / dynamics.layout.cvs
        velocity = np.linalg.slogdet(dynamics.thermal_variance(tops))[1].mean() / (2 * dynamics.layout.cvs)
        barrier = dynamics.free_energy(tops).mean() - dynamics.free_energy(wells).mean()
        return float(barrier + slope * friction - (1 + slope) * velocity)

    def log_error(self, posterior: Posterior, slope: float) -> float:
        """Return the statistical error of `log_time`."""
        return float(posterior.statistical_error(lambda dynamics: self.log_time(dynamics, slope)))

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Where it waits and where it is held up, and the rate at which diffusion leaves the bottleneck."""
        dynamics = self._grid.dynamics
        wells, tops = (self._grid.points[resample(w, _POINTS)] for w in (self._waiting, self._bottleneck))
        squared, friction = (
            np.median(dynamics.squared_frequency(tops)),
            np.abs(dynamics.response(tops)).max(axis=(1, 2)),
        )
        rate = np.sqrt(squared + np.median(friction) ** 2 / 4) - np.median(friction) / 2
        return dynamics.to_positions(wells), dynamics.to_positions(tops), float(rate)


def _weights(grid: Grid, goal: np.ndarray, reachable: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how much the passage time of diffusion depends on each cell's population and on its conductance."""
    depth = max((well.depth for well in find_wells(grid.edges, grid.energy, goal) if well.saddle >= 0), default=0.0)
    energy = np.minimum((grid.energy - grid.energy[reachable].min()) * _STEEPEST / max(depth, _STEEPEST), 200.0)
    one, other, axis = grid.edges[reachable[grid.edges[:, 0]]].T
    mobility = (grid.dynamics.thermal_velocity**2).sum(axis=1) / grid.spacing**2
    conductance = mobility[axis] * np.exp(-0.5 * (energy[one] + energy[other]))
    size, free = len(energy), reachable & ~goal
    links = sparse.coo_array((conductance, (one, other)), shape=(size, size))
    links = (links + links.T).tocsr()
    solver = splu((sparse.diags_array(links.sum(axis=1)) - links).tocsr()[free][:, free].tocsc())
    time, visits, population = np.zeros(size), np.zeros(size), np.exp(-np.where(free, energy, np.inf))
    time[free], visits[free] = solver.solve(population[free]), solver.solve((np.arange(size) == start)[free] * 1.0)
    work = np.maximum(conductance * (time[one] - time[other]) * (visits[one] - visits[other]), 0.0)
    return np.maximum(visits * population, 0.0), np.bincount(one, work, size) + np.bincount(other, work, size)
