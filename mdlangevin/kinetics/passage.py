"""Mean first-passage times with their whole error, and committors."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, get_args

import numpy as np

from ..dynamics import Dynamics, Estimate, Posterior
from ..dynamics.integrators import System
from ..dynamics.simulation import MAX_STEPS, tabulate, time_step
from ..dynamics.wells import flood
from ..errors import ConvergenceWarning, InputError, positive, warn
from ..runtime import progress
from ..runtime.threads import serial_blas
from .commitment import NOWHERE, StoppingRule, commit, thermal_states
from .diffusion import LineDiffusion, passage_weights
from .reactive_flux import BUDGET, DividingSurface, WellNetwork, step_for_flux
from .regions import Place, Region, as_region, format_position, gap_between, grid_between, grid_of_passage
from .sensitivity import (
    SIMULATION,
    Sensitivity,
    errors_of_the_fit,
    friction_exponent,
    open_state,
    with_errors,
)

RateMethod = Literal["auto", "flux", "brute"]

METHODS = get_args(RateMethod)
_ROUGH = 0.09  # precision of a time that is wanted only for the error
_PASSAGES = 128  # in the first round of brute force
_CHEAP = BUDGET / 40  # steps that are spent on a few more rounds even if the precision is reached
_FEWEST_ARRIVALS = 8
_SHALLOWEST_FOR_FLUX = 2.0  # kT


@dataclass(frozen=True, kw_only=True)
class Passage(Estimate):
    """A mean first-passage time in ps. Its error joins the whole error of the fit and that of the simulation.

    Attributes
    ----------
    start, end : Region
        Runs begin at the centre of `start` with thermal velocities, and end on first touching `end`.
    method : str
        "flux" or "brute" for runs of the model, "quadrature" for its diffusion along one CV, "count" for passages
        counted in the data, and "shots" for the reactive flux of the data's shots.
    source : str
        "measured", "modelled", or "both" for a measured time that the model has scaled to other ends.
    transmission : Estimate
        The rate over that of transition-state theory with the bare mass, on the barrier between the two.
        An overdamped model has none.
    simulation_error : float
        The part of the error that more runs would remove.
    caution : str
        Empty, unless the time depends on where the data end, or the simulation fell short of its precision.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> passage = model.mfpt(precision=0.05)
    >>> passage.unit, passage.rate.unit
    ('ps', '1/ps')
    """

    start: Region
    end: Region
    method: Literal["flux", "brute", "quadrature", "count", "shots"]
    transmission: Estimate
    simulation_error: float
    caution: str

    @property
    def rate(self) -> Estimate:
        """The inverse of the time, in 1/ps."""
        return Estimate(1.0 / self.value, self.error / self.value**2, "1/ps")

    @property
    def interval(self) -> tuple[float, float]:
        """The 95 % interval in ps, which is symmetric in the logarithm."""
        factor = math.exp(min(1.96 * self.error / self.value, 700.0))
        return self.value / factor, self.value * factor


def first_passage(
    posterior: Posterior, start: Place, end: Place, method: RateMethod, precision: float, seed: int
) -> Passage:
    """Return the mean time from `start` to first reaching `end`; see `Model.mfpt`."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r} for a passage time; choose from {', '.join(METHODS)}")
    dynamics, precision = posterior.dynamics, positive(precision, "the precision")
    origin, goal = as_region(start, dynamics.domain, "start"), as_region(end, dynamics.domain, "end")
    passage, cautions = FirstPassage(dynamics, origin, goal, method), []
    in_closed_form = method == "auto" and dynamics.layout.overdamped and dynamics.layout.cvs == 1
    line = LineDiffusion(dynamics, origin, goal) if in_closed_form else None
    with serial_blas(), progress.Progress():
        progress.stage("simulating the passage")
        if line:
            time, noise = math.exp(line.log_time(dynamics)), 0.0
        else:
            time, noise = passage.time(precision, seed, brute=method == "brute")
        if noise > 1.5 * max(precision, 0.01) * time:
            text = f"within its budget the simulation reached a precision of {noise / time:.1%}, not {precision:.1%}"
            cautions.append(warn(text, ConvergenceWarning) if noise > _ROUGH * time else text)
        parts = {}
        if posterior.covariances:
            if line:
                parts = {part: float(size) for part, size in posterior.parts(line.log_time).items()}
            else:
                parts = passage.errors(posterior, time, seed)
            cautions += passage.open_start()
    return with_errors(
        Passage,
        time,
        "ps",
        parts | {SIMULATION: noise / time},
        source="modelled",
        start=origin,
        end=goal,
        method="quadrature" if line else "flux" if passage.network.size and method != "brute" else "brute",
        transmission=passage.transmission(time, noise),
        simulation_error=noise,
        caution="; ".join(cautions),
    )


class FirstPassage:
    """The simulation of one model's passage from a start to a goal, by reactive flux or by brute force."""

    def __init__(self, dynamics: Dynamics, origin: Region, goal: Region, method: RateMethod = "auto") -> None:
        self.grid, self.inside, self._point = grid_of_passage(dynamics, origin, goal)
        self.start, self._origin, self._goal = self.grid.cell(self._point), origin, goal
        self.network = WellNetwork(self.grid, self.inside)
        if self.network.labels[self.start] == NOWHERE:
            raise gap_between(origin.centre, goal)
        if method == "flux" and not self.network.size:
            self.network = WellNetwork(self.grid, self.inside, _SHALLOWEST_FOR_FLUX)
            if not self.network.size:
                raise InputError(
                    f"reactive flux needs a barrier of {_SHALLOWEST_FOR_FLUX:g} kT or more; use brute force"
                )
            warn("reactive flux over a barrier this low is only approximate; brute force is exact", ConvergenceWarning)

    @cached_property
    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        return passage_weights(self.grid, self.inside, self.network.labels != NOWHERE, self.start)

    def open_start(self) -> list[str]:
        """Warn, and return a caution, if the state that is left reaches to the end of the data."""
        return open_state(self.grid, self._weights[0], self._origin)

    def errors(self, posterior: Posterior, time: float, seed: int) -> dict[str, float]:
        """Return the parts of the relative error of the simulated `time` that come from the fit."""
        progress.stage("simulating other models, for the error of the time")

        def log_ratio(passage: FirstPassage, friction: float = 1.0) -> float:
            return math.log(passage.time(_ROUGH, seed, BUDGET / 5, friction)[0] / time)

        slope = 1.0 if posterior.dynamics.layout.overdamped else float(friction_exponent(partial(log_ratio, self)))
        log_time = partial(Sensitivity(self.grid, *self._weights).log_time, slope=slope)
        return errors_of_the_fit(
            posterior, log_time, lambda other: log_ratio(FirstPassage(other, self._origin, self._goal))
        )

    def time(
        self, precision: float, seed: int, budget: float = BUDGET, friction: float = 1.0, brute: bool = False
    ) -> tuple[float, float]:
        """Return the mean time and its Monte Carlo error, with the whole kernel scaled by `friction`.

        `brute` follows every run to the goal even over deep wells, and raises the budget as far as that takes.
        """
        dynamics = self.grid.dynamics.with_friction_scaled(friction)
        by_flux = self.network.size and not brute
        system = tabulate(dynamics, step_for_flux(dynamics, precision) if by_flux else time_step(dynamics))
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
        """Return the rate over that of transition-state theory, with the bare mass, on the barrier before the goal."""
        seeds, grid = np.where(self.inside, 1, NOWHERE), self.grid
        seeds[self.start] = 0
        surface = DividingSurface.around(grid, flood(grid.edges, grid.energy, seeds, NOWHERE) == 0)
        if surface is None or grid.dynamics.layout.overdamped:
            return Estimate(math.nan, math.nan)
        top = grid.positions[surface.edges[[surface.shares.argmax()], 0]]
        faster = np.linalg.det(grid.dynamics.dressing(top)[0]) ** (0.5 / len(grid.shape))
        coefficient = math.exp(-surface.log_rate - math.log(time)) / faster
        return Estimate(coefficient, coefficient * error / time)

    def _brute_force(self, system: System, precision: float, seed: int, budget: float) -> tuple[float, float]:
        """Follow runs to the goal. One that is cut short adds its time and no arrival, as a steady escape rate asks."""
        rule = StoppingRule.on(self.grid, np.where(self.inside, 0, NOWHERE), np.where(self.inside, np.inf, 0.0))
        random, count = np.random.default_rng([seed, 3]), _PASSAGES
        steps, arrived = np.empty(0), np.empty(0, dtype=bool)
        while True:
            states = thermal_states(self.grid, np.tile(self._point, (count, 1)), random)
            ends, taken = commit(self.grid, system, rule, states, int(budget / _PASSAGES), [seed, 4, len(steps)])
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


def committor(dynamics: Dynamics, positions: np.ndarray, a: Place, b: Place, runs: int, seed: int) -> np.ndarray:
    """Return the share of runs from each position, with thermal velocities, that reach `b` before `a`."""
    goals = [as_region(a, dynamics.domain, "state A"), as_region(b, dynamics.domain, "state B")]
    with serial_blas():
        system = tabulate(dynamics, time_step(dynamics))
    shares = np.empty(len(positions))
    for index, position in enumerate(positions):
        grid, marks, point = grid_between(dynamics, position, goals)
        reached = marks[[grid.cell(point)]]
        if reached[0] < 0 and len(set(marks.tolist())) == 2:  # only one of the two lies on this stretch of the CV
            reached = marks.max(keepdims=True)
        if reached[0] < 0:
            states = thermal_states(grid, np.tile(point, (runs, 1)), np.random.default_rng([seed, index]))
            rule = StoppingRule.on(grid, marks, np.where(marks >= 0, np.inf, 0.0))
            reached = commit(grid, system, rule, states, int(BUDGET / runs) + 1000, [seed, index])[0]
        if np.mean(reached < 0) > 0.01:
            warn(f"runs from {format_position(position)} were trapped between the two states", ConvergenceWarning)
        shares[index] = reached.mean() if (reached >= 0).all() else np.append(reached[reached >= 0], 0.5).mean()
    return shares
