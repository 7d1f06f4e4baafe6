"""A model's rates by reactive flux: short runs from the dividing surfaces between its wells (Bennett and Chandler).

A crossing of a surface counts if, run backward, it settles in the well it came from without touching the surface
again, so that each escape is counted once. Run forward it names the well, or the goal, that the escape leads to. A run
has settled when its whole energy, with that of the hidden variables, is far under the barrier; this is what keeps the
method right at low friction and with slow memory.

`WellNetwork` joins the rates between deep wells into a jump process, whose first-passage time is solved exactly.
`simulate_passages` gives the fluxes between core sets, and the equilibrium ensemble of their transition paths.
"""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.special import logsumexp

from ..dynamics import Dynamics
from ..dynamics.integrators import System
from ..dynamics.simulation import tabulate, time_step
from ..dynamics.wells import find_wells, flood
from ..errors import InputError
from ..sampling.transition_counts import jackknife, leaving_out
from .commitment import NOWHERE, StoppingRule, commit, thermal_states
from .core_sets import CoreSets
from .regions import Grid

BUDGET = 2e8
"""The steps for one time or one set of rate constants: some seconds."""

_DEEP = 5.0  # kT: a shallower well is crossed by the runs themselves
_SAFE_DROP = 7.0  # kT under the lowest barrier, from where a return is negligible
_STARTS = 512  # runs from the start of a passage to its first well
_UNFINISHED = 1e-3  # share of the runs that may fail to end
_GROUPS = 128  # of the jackknife of a time; with few, the rounds stop when the error happens to come out low
_FLUX_GROUPS = 64  # of that of the fluxes between core sets
_NEGLIGIBLE = 1e-30  # of the largest flux through a surface
_FEWEST = 8  # passages through a surface
_ROUND = 4096  # crossings that are drawn at a time
_EASY_SHARE = 0.3  # of the budget, after which a precision of 10 % is enough


@dataclass(frozen=True, eq=False)
class DividingSurface:
    """The directed edges by which one basin is left, and the transition-state rate through them all."""

    edges: np.ndarray  # rows of (cell inside, axis, direction)
    shares: np.ndarray
    log_rate: float

    @classmethod
    def around(cls, grid: Grid, inside: np.ndarray, beyond: np.ndarray | None = None) -> "DividingSurface | None":
        """Return the surface around the cells marked `inside`, or its part towards those `beyond`, if there is one."""
        pairs, beyond = grid.edges[:, :2], ~inside if beyond is None else beyond
        one, other, axis = grid.edges[inside[pairs].any(axis=1) & beyond[pairs].any(axis=1)].T
        if not len(one):
            return None
        velocity = np.linalg.norm(grid.dynamics.thermal_velocity, axis=1) / grid.spacing / math.sqrt(2 * math.pi)
        logs = np.log(velocity[axis]) - 0.5 * (grid.energy[one] + grid.energy[other])
        edges = np.column_stack([np.where(inside[one], one, other), axis, np.where(inside[one], 1, -1)])
        return cls(edges, np.exp(logs - logsumexp(logs)), float(logsumexp(logs) - logsumexp(-grid.energy[inside])))

    def crossings(self, grid: Grid, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw states on the surface, as the equilibrium flux through it weights them."""
        cell, axis, direction = self.edges[random.choice(len(self.edges), count, p=self.shares)].T
        cvs, rows = len(grid.shape), np.arange(count)
        shift = random.uniform(-0.5, 0.5, (count, cvs))
        shift[rows, axis] = 0.5 * direction
        states = thermal_states(grid, grid.points[cell] + shift * grid.spacing, random)
        normal = grid.dynamics.thermal_velocity[axis]
        normal = normal / np.linalg.norm(normal, axis=1, keepdims=True)
        velocity = states[:, cvs : 2 * cvs]
        velocity += normal * (direction * random.rayleigh(size=count) - (velocity * normal).sum(axis=1))[:, None]
        return states

    def escapes(
        self,
        grid: Grid,
        system: System,
        rule: StoppingRule,
        random: np.random.Generator,
        seed: list[int],
        longest: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where each of a round of crossings leads (negative if it is no first escape), and its steps."""
        layout, home = grid.dynamics.layout, rule.labels[self.edges[0, 0]]
        states = self.crossings(grid, _ROUND, random)
        reverse = states * np.r_[np.ones(layout.cvs), layout.parity]
        ends, steps = commit(grid, system, rule, reverse, longest, [*seed, 0], np.full(_ROUND, home))
        fresh = ends == home
        ends[fresh], ahead = commit(grid, system, rule, states[fresh], longest, [*seed, 1])
        steps[fresh] += ahead
        return ends, steps

    def headroom(self, grid: Grid, bottom: int) -> np.ndarray:
        """Return for each cell the kinetic energy under which a run has settled in the well of the cell `bottom`."""
        thermal = grid.energy[bottom] + grid.dynamics.layout.cvs + grid.dynamics.layout.hidden / 2
        return np.asarray(max(thermal, grid.energy[self.edges[:, 0]].min() - _SAFE_DROP) - grid.energy)


class WellNetwork:
    """The deep wells on a grid, numbered from zero, and the goal, which takes the next number."""

    def __init__(self, grid: Grid, goal: np.ndarray, shallowest: float = _DEEP) -> None:
        wells = [well for well in find_wells(grid.edges, grid.energy, goal) if shallowest <= well.depth < math.inf]
        self.grid, self.size = grid, len(wells)
        seeds = np.where(goal, self.size, NOWHERE)
        seeds[[well.cell for well in wells]] = range(self.size)
        self.labels = flood(grid.edges, grid.energy, seeds, NOWHERE)
        self.surfaces = []
        headroom = np.where(goal, np.inf, 0.0)
        for index, well in enumerate(wells):
            inside = self.labels == index
            surface = DividingSurface.around(grid, inside)
            assert surface is not None
            self.surfaces.append(surface)
            headroom[inside] = surface.headroom(grid, well.cell)[inside]
        self.rule = StoppingRule.on(grid, self.labels, headroom)

    def passage(
        self, system: System, point: np.ndarray, precision: float, seed: int, budget: float
    ) -> tuple[float, float]:
        """Return the mean time from `point` to the goal and its Monte Carlo error; infinite if runs do not end."""
        random, longest = np.random.default_rng([seed, 1]), int(budget / 256)  # a call of `commit` can spend no more
        states = thermal_states(self.grid, np.tile(point, (_STARTS, 1)), random)
        first, steps = commit(self.grid, system, self.rule, states, longest, [seed, 2])
        counts = np.zeros((_GROUPS, self.size + 1, self.size + 1))  # the last row is the start
        np.add.at(counts[:, -1], (np.arange(len(first))[first >= 0] % _GROUPS, first[first >= 0]), 1.0 / len(first))
        delay, unfinished, spent, rounds = steps.mean() * system.step, np.mean(first == NOWHERE), 0, 0
        while True:
            rounds += 1
            for index, surface in enumerate(self.surfaces):
                if unfinished > _UNFINISHED or spent > 3 * budget:
                    return math.inf, math.inf
                ends, steps = surface.escapes(self.grid, system, self.rule, random, [seed, rounds, index], longest)
                np.add.at(counts[:, index], (np.arange(_ROUND)[ends >= 0] % _GROUPS, ends[ends >= 0]), 1.0)
                unfinished, spent = max(unfinished, np.mean(ends == NOWHERE)), spent + steps.sum() + 20 * _ROUND
            scale = np.append(np.exp([surface.log_rate for surface in self.surfaces]) / (rounds * _ROUND), 1.0)[:, None]
            total = counts.sum(axis=0)
            time = delay + _waiting_time(total * scale)
            leave_outs = [_waiting_time((total - part) * scale * _GROUPS / (_GROUPS - 1)) for part in counts]
            error = math.sqrt(_GROUPS - 1) * float(np.std(leave_outs)) if np.isfinite(leave_outs).all() else math.inf
            done = error < precision * time or spent > budget * (_EASY_SHARE if error < 0.1 * time else 1)
            if done and unfinished <= _UNFINISHED:
                return time, error


def _waiting_time(rates: np.ndarray) -> float:
    """Return the mean time to the goal (last column) from the distribution in the last row.

    The wells are eliminated one by one without a subtraction, so rates may differ by any number of decades.
    """
    rates, waits = rates.copy(), np.append(np.ones(len(rates) - 1), 0.0)
    for well in range(len(rates) - 1):
        rates[well, well] = 0.0
        entering, leaving = rates[well + 1 :, well].copy(), rates[well].sum()
        if not leaving and entering.any():
            return math.inf
        waits[well + 1 :] += entering * waits[well] / (leaving or 1.0)
        rates[well + 1 :] += np.outer(entering, rates[well]) / (leaving or 1.0)
        rates[:, well] = 0.0
    return float(waits[-1])


@dataclass(frozen=True, eq=False)
class Passages:
    """What runs of a model tell of the passages between regions.

    Attributes
    ----------
    fluxes, noise : ndarray, (regions, regions)
        Passages each way in a ps of equilibrium, and their relative error.
    durations, weights : ndarray, (paths,)
        The ps of each direct path between the first two regions, and the flux that it stands for.
    """

    fluxes: np.ndarray
    noise: np.ndarray
    durations: np.ndarray
    weights: np.ndarray


def simulate_passages(
    regions: CoreSets,
    kept: int,
    precision: float,
    seed: int,
    *,
    lasting: bool = False,
    friction: float = 1.0,
    budget: float = BUDGET,
    only: tuple[int, int] | None = None,
) -> Passages:
    """Return the passages between the first `kept` regions, with the whole kernel scaled by `friction`.

    A run comes to one of those when it touches it. In the others it has to settle, and then leaves them as from
    equilibrium. With `lasting` it has to settle in all. Of the surfaces between kept regions, `only` picks one.
    """
    grid, basins, count = regions.grid, regions.basins, len(regions.owners)
    dynamics, headroom = grid.dynamics.with_friction_scaled(friction), np.zeros(len(basins))
    for index, bottom in enumerate(regions.bottoms):
        if index < kept and not lasting:
            headroom[regions.cores == index] = np.inf
        elif rim := DividingSurface.around(grid, basins == index):
            headroom[basins == index] = rim.headroom(grid, bottom)[basins == index]
    # A step must not leap over a region.
    narrowest = (regions.radii / dynamics.domain.width).min() / np.linalg.norm(dynamics.thermal_velocity, 2)
    step = min(step_for_flux(dynamics, precision), narrowest / 3)
    system, rule, random = (
        tabulate(dynamics, step),
        StoppingRule.on(grid, basins, headroom),
        np.random.default_rng(seed),
    )
    shares = np.bincount(basins[basins >= 0], np.exp(-grid.energy[basins >= 0]))
    surfaces = {
        (one, other): (surface, math.exp(surface.log_rate) * shares[one] / shares.sum())
        for one, other in permutations(range(count), 2)
        if not only or {one, other} == set(only) or max(one, other) >= kept
        if (surface := DividingSurface.around(grid, basins == one, basins == other))
    }
    floor = _NEGLIGIBLE * max(crossing for _, crossing in surfaces.values())
    fluxes, durations, weights = np.zeros((_FLUX_GROUPS, count, count)), [], []
    for (one, other), (surface, crossing) in surfaces.items():
        ends, steps = np.empty((2, 0), dtype=np.int64)
        while crossing > floor and not _enough(ends, steps, one, precision, budget / len(surfaces)):
            more = surface.escapes(grid, system, rule, random, [seed, one, other, len(ends)], int(budget / 256))
            ends, steps = np.append(ends, more[0]), np.append(steps, more[1])
        passed = np.flatnonzero((ends >= 0) & (ends != one))
        if np.sum(ends == NOWHERE) > _UNFINISHED * len(ends) or (len(ends) and len(passed) < _FEWEST):
            raise InputError(
                f"the friction is too high or too low for runs of the model to pass from {regions.regions[one]} to "
                f"{regions.regions[other]} within a budget of {budget:.0e} steps"
            )
        np.add.at(fluxes[:, one], (passed % _FLUX_GROUPS, ends[passed]), crossing / max(len(ends), 1))
        direct = passed[ends[passed] + one == 1]
        durations.append((steps[direct] - 1) * step)
        weights.append(np.full(len(direct), crossing / max(len(ends), 1)))
    sums = leaving_out(fluxes + fluxes.swapaxes(1, 2)) / 2
    sums[1:] *= _FLUX_GROUPS / (_FLUX_GROUPS - 1)
    for well in range(count - 1, kept - 1, -1):  # what enters another well is shared out as what leaves it
        onward = sums[:, well, :well] / sums[:, well, :well].sum(axis=1, keepdims=True).clip(1e-300)
        sums = sums[:, :well, :well] + sums[:, :well, well, None] * onward[:, None]
    sums *= 1 - np.eye(kept)
    return Passages(sums[0], jackknife(sums) / sums[0].clip(1e-300), np.concatenate(durations), np.concatenate(weights))


def _enough(ends: np.ndarray, steps: np.ndarray, home: int, precision: float, budget: float) -> bool:
    """Return whether the crossings of a surface, with those the other way, give the precision or are of no use."""
    passed, spent = np.count_nonzero((ends >= 0) & (ends != home)), steps.sum() + 20 * len(ends)
    precise = 2 * passed * precision**2 > 1 - passed / max(len(ends), 1)
    return bool(precise or spent > budget or np.sum(ends == NOWHERE) > _UNFINISHED * len(ends))


def step_for_flux(dynamics: Dynamics, precision: float) -> float:
    """Return the time step. Recrossings within one are missed: 2 % of the rate at the longest, under 1 % at half."""
    return time_step(dynamics, damping_step=float(np.clip(5 * precision, 0.125, 0.25)))
