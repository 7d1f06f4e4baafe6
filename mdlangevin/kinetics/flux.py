"""First-passage times by reactive flux: rates between deep wells, from short runs off the ridges between them.

A crossing of a ridge counts if, run backward, it settles in the well it came from without touching the ridge again,
so that each escape is counted once. Run forward it names the well, or the goal, that the escape leads to. A run has
settled when its whole energy, with that of the hidden variables, is far under the ridge; this is what keeps the
method right at low friction and with slow memory. The rates make a jump process whose passage time is solved exactly.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..dynamics.integrators import System
from ..sampling.wells import find_wells, flood
from .commitment import NOWHERE, Landscape, commit, thermal_states
from .regions import Grid

DEEP = 5.0  # kT: a shallower well is crossed by the runs themselves
_SAFE_DROP = 7.0  # kT under the lowest ridge, from where a return is negligible
_STARTS = 512
_UNFINISHED = 1e-3  # share of the runs that may fail to end
_GROUPS = 128  # of the jackknife; with few, the rounds stop when the error happens to come out low
_ROUND = 4096
_EASY_SHARE = 0.3  # of the budget, after which a precision of 10 % is enough


@dataclass(frozen=True, eq=False)
class Ridge:
    """The directed edges by which one basin is left, and the transition-state rate through them all."""

    edges: np.ndarray  # rows of (cell inside, axis, direction)
    shares: np.ndarray
    log_rate: float

    @classmethod
    def around(cls, grid: Grid, inside: np.ndarray) -> "Ridge | None":
        """Return the ridge around the cells marked `inside`, if they can be left."""
        one, other, axis = grid.edges[inside[grid.edges[:, 0]] != inside[grid.edges[:, 1]]].T
        if not len(one):
            return None
        velocity = np.linalg.norm(grid.dynamics.thermal_velocity, axis=1) / grid.spacing / math.sqrt(2 * math.pi)
        logs = np.log(velocity[axis]) - 0.5 * (grid.energy[one] + grid.energy[other])
        edges = np.column_stack([np.where(inside[one], one, other), axis, np.where(inside[one], 1, -1)])
        return cls(edges, np.exp(logs - logsumexp(logs)), float(logsumexp(logs) - logsumexp(-grid.energy[inside])))

    def crossings(self, grid: Grid, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw states on the ridge, as the equilibrium flux through it weights them."""
        cell, axis, direction = self.edges[random.choice(len(self.edges), count, p=self.shares)].T
        cvs, rows = len(grid.shape), np.arange(count)
        shift = random.uniform(-0.5, 0.5, (count, cvs))
        shift[rows, axis] = 0.5 * direction
        states = thermal_states(grid, grid.points[cell] + shift * grid.spacing, random)
        normal = grid.dynamics.thermal_velocity[axis] / np.linalg.norm(
            grid.dynamics.thermal_velocity[axis], axis=1, keepdims=True
        )
        velocity = states[:, cvs : 2 * cvs]
        velocity += normal * (direction * random.rayleigh(size=count) - (velocity * normal).sum(axis=1))[:, None]
        return states


class Network:
    """The deep wells on a grid, numbered from zero, and the goal, which takes the next number."""

    def __init__(self, grid: Grid, goal: np.ndarray, shallowest: float = DEEP) -> None:
        wells = [well for well in find_wells(grid.edges, grid.energy, goal) if shallowest <= well.depth < math.inf]
        self.grid, self.size = grid, len(wells)
        seeds = np.where(goal, self.size, NOWHERE)
        seeds[[well.cell for well in wells]] = range(self.size)
        self.labels = flood(grid.edges, grid.energy, seeds, NOWHERE)
        self.ridges, layout = [], grid.dynamics.layout
        headroom = np.where(goal, np.inf, 0.0)
        for index, well in enumerate(wells):
            inside = self.labels == index
            ridge = Ridge.around(grid, inside)
            assert ridge is not None
            self.ridges.append(ridge)
            thermal = grid.energy[well.cell] + layout.cvs + layout.hidden / 2
            headroom[inside] = max(thermal, grid.energy[ridge.edges[:, 0]].min() - _SAFE_DROP) - grid.energy[inside]
        self.land = Landscape.on(grid, self.labels, headroom)

    def passage(
        self, system: System, point: np.ndarray, precision: float, seed: int, budget: float
    ) -> tuple[float, float]:
        """Return the mean time from `point` to the goal and its Monte Carlo error; infinite if runs do not end."""
        random, longest = np.random.default_rng([seed, 1]), int(budget / 256)  # a call of `commit` can spend no more
        states = thermal_states(self.grid, np.tile(point, (_STARTS, 1)), random)
        first, steps = commit(self.grid, system, self.land, states, longest, [seed, 2])
        counts = np.zeros((_GROUPS, self.size + 1, self.size + 1))  # the last row is the start
        np.add.at(counts[:, -1], (np.arange(len(first))[first >= 0] % _GROUPS, first[first >= 0]), 1.0 / len(first))
        delay, unfinished, spent, rounds = steps.mean() * system.step, np.mean(first == NOWHERE), 0, 0
        while True:
            rounds += 1
            for index in range(self.size):
                if unfinished > _UNFINISHED or spent > 3 * budget:
                    return math.inf, math.inf
                ends, work = self._escapes(system, index, random, [seed, rounds, index], longest)
                np.add.at(counts[:, index], (np.arange(_ROUND)[ends >= 0] % _GROUPS, ends[ends >= 0]), 1.0)
                unfinished, spent = max(unfinished, np.mean(ends == NOWHERE)), spent + work
            scale = np.append(np.exp([ridge.log_rate for ridge in self.ridges]) / (rounds * _ROUND), 1.0)[:, None]
            total = counts.sum(axis=0)
            time = delay + _waiting_time(total * scale)
            leave_outs = [_waiting_time((total - part) * scale * _GROUPS / (_GROUPS - 1)) for part in counts]
            error = math.sqrt(_GROUPS - 1) * float(np.std(leave_outs)) if np.isfinite(leave_outs).all() else math.inf
            done = error < precision * time or spent > budget * (_EASY_SHARE if error < 0.1 * time else 1)
            if done and unfinished <= _UNFINISHED:
                return time, error

    def _escapes(
        self, system: System, well: int, random: np.random.Generator, seed: list[int], longest: int
    ) -> tuple[np.ndarray, int]:
        """Return where each of a round of crossings leads (negative if it is no first escape), and the steps taken."""
        grid, layout = self.grid, self.grid.dynamics.layout
        states = self.ridges[well].crossings(grid, _ROUND, random)
        reverse = states * np.r_[np.ones(layout.cvs), layout.parity]
        ends, back = commit(grid, system, self.land, reverse, longest, [*seed, 0], np.full(_ROUND, well))
        fresh = ends == well
        ends[fresh], ahead = commit(grid, system, self.land, states[fresh], longest, [*seed, 1])
        return ends, int(back.sum() + ahead.sum()) + 20 * _ROUND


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
