"""Mean first-passage times with their whole error, and committors."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from ..dynamics import Dynamics, Estimate, Posterior
from ..dynamics.simulation import tabulate, time_step
from ..dynamics.uncertainty import STATISTICS
from ..errors import ConvergenceWarning, InputError, UnsampledWarning, positive, warn
from ..runtime import progress
from ..runtime.threads import serial_blas
from .commitment import NOWHERE, Landscape, commit, thermal_states
from .diffusion import Line
from .regions import Place, Region, as_region, format_position, grid_between
from .sensitivity import Sensitivity
from .timing import BUDGET, FirstPassage, RateMethod

SIMULATION = "simulation"
"""A part of the error."""

METHODS = get_args(RateMethod)
_ROUGH, _ROUGH_BUDGET = 0.09, BUDGET / 5  # precision and steps for a time that is wanted only for the error
_FRICTION_PROBE = 0.7  # change of the logarithm of the friction, to see how the time follows it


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
        The rate over that of transition-state theory with the bare mass, on the ridge between the two.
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
    line = (
        Line(dynamics, origin, goal)
        if method == "auto" and dynamics.layout.overdamped and dynamics.layout.cvs == 1
        else None
    )
    with serial_blas(), progress.Progress():
        progress.stage("simulating the passage")
        time, noise = (
            (math.exp(line.log_time(dynamics)), 0.0) if line else passage.time(precision, seed, brute=method == "brute")
        )
        if noise > 1.5 * max(precision, 0.01) * time:
            text = f"within its budget the simulation reached a precision of {noise / time:.1%}, not {precision:.1%}"
            cautions.append(warn(text, ConvergenceWarning) if noise > _ROUGH * time else text)
        parts = {}
        if posterior.covariances:
            sensitivity = Sensitivity(passage.grid, passage.inside, passage.network.labels != NOWHERE, passage.start)
            if line:
                parts = {part: float(size) for part, size in posterior.parts(line.log_time).items()}
            else:
                parts = _log_errors(posterior, passage, sensitivity, (origin, goal), time, seed)
            if (edge := sensitivity.open_edge()) is not None:
                text = f"the state around {format_position(origin.centre)} is still open where the data end, at "
                cautions.append(
                    warn(f"{text}{format_position(edge)}: the time holds only for a wall there", UnsampledWarning)
                )
    parts = {part: size * time for part, size in parts.items()} | {SIMULATION: noise}
    return Passage(
        time,
        math.hypot(*parts.values()),
        "ps",
        parts=parts,
        source="modelled",
        start=origin,
        end=goal,
        method="quadrature" if line else "flux" if passage.network.size and method != "brute" else "brute",
        transmission=passage.transmission(time, noise),
        simulation_error=noise,
        caution="; ".join(cautions),
    )


def _log_errors(
    posterior: Posterior,
    passage: FirstPassage,
    sensitivity: Sensitivity,
    ends: tuple[Region, Region],
    time: float,
    seed: int,
) -> dict[str, float]:
    """Return the parts of the error of the logarithm of a time that come from the fit."""
    progress.stage("simulating other models, for the error of the time")
    dynamics, slope = posterior.dynamics, 1.0  # where more friction exhausts the budget, the motion is diffusive
    if not dynamics.layout.overdamped:
        with suppress(InputError):
            slower = passage.time(_ROUGH, seed, _ROUGH_BUDGET, math.exp(_FRICTION_PROBE))[0]
            slope = float(np.clip(math.log(slower / time) / _FRICTION_PROBE, -1.0, 1.0))

    def deviation(other: Dynamics) -> float:
        """Return the logarithm of another model's time over this one's. One of another structure has to be run."""
        if other.layout != dynamics.layout:
            with suppress(InputError):  # if its runs do not end, its profiles still tell
                return math.log(FirstPassage(other, *ends).time(_ROUGH, seed, _ROUGH_BUDGET)[0] / time)
        return sensitivity.log_time(other, slope) - sensitivity.log_time(dynamics, slope)

    spreads = posterior.spreads([deviation(other.dynamics) for other in posterior.alternatives])
    return {STATISTICS: sensitivity.log_error(posterior, slope)} | {part: float(size) for part, size in spreads.items()}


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
            land = Landscape.on(grid, marks, np.where(marks >= 0, np.inf, 0.0))
            reached = commit(grid, system, land, states, int(BUDGET / runs) + 1000, [seed, index])[0]
        if np.mean(reached < 0) > 0.01:
            warn(f"runs from {format_position(position)} were trapped between the two states", ConvergenceWarning)
        shares[index] = reached.mean() if (reached >= 0).all() else np.append(reached[reached >= 0], 0.5).mean()
    return shares
