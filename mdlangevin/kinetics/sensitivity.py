"""How the uncertainty of a fit carries into a time or a rate.

A simulation is too slow and too noisy to be repeated for each parameter. So the logarithm of a time is taken to follow
the barrier, and the friction to a power that one more simulation finds. That is differentiated instead.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..dynamics import Dynamics, Estimate, Posterior
from ..dynamics.domain import resample
from ..errors import InputError, UnsampledWarning, warn
from .regions import Grid, Region, format_position

SIMULATION, SCALING, PROFILE, FRAMES = "simulation", "scaling to these ends", "profile", "frame spacing"
"""Parts of the error."""

SCALING_ERROR = 0.3
"""The share of the logarithm of a scaling by diffusion that counts as its error."""

MISSED_TOUCHES = 1 / (math.sqrt(2) - 1)
"""The brief touches of a state that frames miss, over those that every second frame misses besides.

That is the most, and holds for diffusion, where they go as the root of the spacing.
"""

_FRICTION_PROBE = 0.7  # change of the logarithm of the friction, to see how the time follows it
_POINTS = 200
_OPEN = 0.1  # of the densest waiting

Result = TypeVar("Result", bound=Estimate)


class Sensitivity:
    """Where a passage waits and where its bottleneck is, as weights on the cells of a grid."""

    def __init__(self, grid: Grid, waiting: np.ndarray, bottleneck: np.ndarray) -> None:
        self._grid, self._waiting, self._bottleneck = grid, waiting, bottleneck

    def log_time(self, dynamics: Dynamics, slope: float) -> float:
        """Return the logarithm of the time, up to a constant, for dynamics near those of the grid.

        The time goes as the weight of the places where the system waits over the flux through the bottlenecks,
        times the friction to the power `slope`. That is the friction felt on leaving the top: a mode too slow to
        relax on the way is no part of it.
        """
        wells, tops, rate = self._places
        felt = dynamics.response(dynamics.to_points(tops if slope > 0 else wells), rate)
        friction = np.linalg.slogdet(felt)[1].mean() / dynamics.layout.cvs
        velocity = np.linalg.slogdet(dynamics.thermal_variance(tops))[1].mean() / (2 * dynamics.layout.cvs)
        return float(self.barrier(dynamics) + slope * friction - (1 + slope) * velocity)

    def barrier(self, dynamics: Dynamics) -> float:
        """Return the mean free energy of the bottlenecks above that of the places where the system waits."""
        wells, tops, _ = self._places
        return float(dynamics.free_energy(tops).mean() - dynamics.free_energy(wells).mean())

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


def friction_exponent(log_ratio: Callable[[float], np.ndarray | float], lowest: float = -1.0) -> np.ndarray:
    """Return the power of the friction that times go as, from the change of their logarithms under a factor on it."""
    try:
        return np.clip(np.divide(log_ratio(math.exp(_FRICTION_PROBE)), _FRICTION_PROBE), lowest, 1.0)
    except InputError:  # where more friction exhausts the budget, the motion is diffusive
        return np.array(1.0)


def errors_of_the_fit(
    posterior: Posterior, log_time: Callable[[Dynamics], float], simulated: Callable[[Dynamics], float]
) -> dict[str, float]:
    """Return the parts of the relative error of a model's time that come from its fit.

    `log_time` serves for models of the same structure, up to a constant. For one of another structure, `simulated`
    returns the logarithm of its time over this model's.
    """

    def deviation(other: Dynamics) -> float:
        if other.layout != posterior.dynamics.layout:
            with suppress(InputError):  # if its runs do not end, its profiles still tell
                return simulated(other)
        return log_time(other) - log_time(posterior.dynamics)

    deviations = [deviation(other.dynamics) for other in posterior.alternatives]
    parts = posterior.spreads(posterior.statistical_error(log_time), deviations)
    return {part: float(size) for part, size in parts.items()}


def with_errors(
    kind: type[Result],
    value: float,
    unit: str,
    relative: Mapping[str, float],
    **fields: Any,  # noqa: ANN401 (those of `kind`)
) -> Result:
    """Return an estimate from the parts of its relative error, which add in squares."""
    parts = {part: float(size * value) for part, size in relative.items()}
    return kind(value, math.hypot(*parts.values()), unit, parts=parts, **fields)


def open_state(grid: Grid, waiting: np.ndarray, origin: Region) -> list[str]:
    """Warn, and return a caution, if a state in whose cells the system is `waiting` reaches to the end of the data."""
    rim = np.bincount(grid.edges[:, :2].ravel(), minlength=len(grid.points)) < 2 * len(grid.shape)
    cell = np.argmax(waiting * rim)
    if not rim[cell] or waiting[cell] < _OPEN * waiting.max():
        return []
    text = f"the state around {format_position(origin.centre)} is still open where the data end, at "
    return [
        warn(f"{text}{format_position(grid.positions[cell])}: the time holds only for a wall there", UnsampledWarning)
    ]
