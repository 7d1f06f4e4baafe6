"""The simulation of one passage of one model, by reactive flux or by brute force, within a budget of steps."""

import math
from typing import Literal

import numpy as np

from ..dynamics import Dynamics, Estimate
from ..dynamics.integrators import System
from ..dynamics.simulation import MAX_STEPS, tabulate, time_step
from ..errors import ConvergenceWarning, InputError, warn
from ..sampling.wells import flood
from .commitment import NOWHERE, Landscape, commit, thermal_states
from .flux import Network, Ridge
from .regions import Region, format_position, grid_between

RateMethod = Literal["auto", "flux", "brute"]

BUDGET = 2e8  # steps for one passage time: some seconds
_PASSAGES = 128  # in the first round of brute force
_CHEAP = BUDGET / 40  # steps that are spent on a few more rounds even if the precision is reached
_FEWEST_ARRIVALS = 8
_SHALLOWEST_FOR_FLUX = 2.0  # kT


class FirstPassage:
    """The way from a start to a goal: its grid, and the deep wells on it."""

    def __init__(self, dynamics: Dynamics, origin: Region, goal: Region, method: RateMethod = "auto") -> None:
        self.grid, marks, self._point = grid_between(dynamics, np.atleast_1d(origin.centre), [goal])
        self.inside, self.start, self._goal = marks == 0, self.grid.cell(self._point), goal
        if self.inside[self.start]:
            raise InputError(f"the start, {format_position(origin.centre)}, already lies in the end, {goal}")
        self.network = Network(self.grid, self.inside)
        if self.network.labels[self.start] == NOWHERE:
            raise InputError(
                f"the data hold no path from {format_position(origin.centre)} to {goal}: a gap lies between"
            )
        if method == "flux" and not self.network.size:
            self.network = Network(self.grid, self.inside, _SHALLOWEST_FOR_FLUX)
            if not self.network.size:
                raise InputError(
                    f"reactive flux needs a barrier of {_SHALLOWEST_FOR_FLUX:g} kT or more; use brute force"
                )
            warn("reactive flux over a barrier this low is only approximate; brute force is exact", ConvergenceWarning)

    def time(
        self, precision: float, seed: int, budget: float = BUDGET, friction: float = 1.0, brute: bool = False
    ) -> tuple[float, float]:
        """Return the mean time and its Monte Carlo error, with the whole kernel scaled by `friction`.

        `brute` follows every run to the goal even over deep wells, and raises the budget as far as that takes.
        """
        dynamics = self.grid.dynamics.with_friction_scaled(friction)
        # Reactive flux misses recrossings that last under a step: 2 % of the rate at 0.25, and under 1 % at half that.
        damping_step = float(np.clip(5 * precision, 0.125, 0.25)) if self.network.size and not brute else 0.25
        system = tabulate(dynamics, time_step(dynamics, damping_step=damping_step))
        if self.network.size:
            time, error = self.network.passage(system, self._point, 0.1 if brute else precision, seed, budget)
            if not math.isfinite(error):
                raise InputError(
                    f"the friction is too high or too low for runs of the model to settle or reach {self._goal} "
                    f"within a budget of {budget:.0e} steps"
                )
            if not brute:
                return time, error
            if (needed := time / system.step * _PASSAGES) > MAX_STEPS:
                raise InputError(
                    f"brute force would take {needed:.0e} steps for a passage time near {time:.1e} ps, above the "
                    f"limit of {MAX_STEPS:.0e}; use reactive flux"
                )
            budget = max(budget, 2 * needed)
        return self._brute_force(system, precision, seed, budget)

    def transmission(self, time: float, error: float) -> Estimate:
        """Return the rate over that of transition-state theory, with the bare mass, on the ridge before the goal."""
        seeds, grid = np.where(self.inside, 1, NOWHERE), self.grid
        seeds[self.start] = 0
        ridge = Ridge.around(grid, flood(grid.edges, grid.energy, seeds, NOWHERE) == 0)
        if ridge is None or grid.dynamics.layout.overdamped:
            return Estimate(math.nan, math.nan)
        top = grid.dynamics.to_positions(grid.points[ridge.edges[[ridge.shares.argmax()], 0]])
        faster = np.linalg.det(grid.dynamics.dressing(top)[0]) ** (0.5 / len(grid.shape))
        coefficient = math.exp(-ridge.log_rate - math.log(time)) / faster
        return Estimate(coefficient, coefficient * error / time)

    def _brute_force(self, system: System, precision: float, seed: int, budget: float) -> tuple[float, float]:
        """Follow runs to the goal. One that is cut short adds its time and no arrival, as a steady escape rate asks."""
        land = Landscape.on(self.grid, np.where(self.inside, 0, NOWHERE), np.where(self.inside, np.inf, 0.0))
        random, count = np.random.default_rng([seed, 3]), _PASSAGES
        steps, arrived = np.empty(0), np.empty(0, dtype=bool)
        while True:
            states = thermal_states(self.grid, np.tile(self._point, (count, 1)), random)
            ends, taken = commit(self.grid, system, land, states, int(budget / _PASSAGES), [seed, 4, len(steps)])
            steps, arrived = np.append(steps, taken - 0.5 * (ends == 0)), np.append(arrived, ends == 0)
            if arrived.sum() < _FEWEST_ARRIVALS:
                least = steps.sum() * system.step / (arrived.sum() + _FEWEST_ARRIVALS)
                raise InputError(
                    f"the friction is too high for runs of the model to reach {self._goal} within a budget of "
                    f"{budget:.0e} steps; the time is probably over {least:.1e} ps"
                )
            mean = steps.sum() / arrived.sum()
            error = np.linalg.norm(steps - mean * arrived) / arrived.sum()
            wanted = len(steps) * ((error / (precision * mean)) ** 2 - 1.0)
            wanted = max(wanted, min(_CHEAP / (steps.mean() + 20), 4 * _PASSAGES) - len(steps))
            count = int(min(1.1 * wanted, (budget - steps.sum()) / (steps.mean() + 20), 1e6))
            if count < 16:
                return float(mean * system.step), float(error * system.step)
