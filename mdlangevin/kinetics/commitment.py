"""Compiled runs of a model that stop once they have committed: at a goal, or settled in a well.

Each cell of a grid carries the label of its basin and a ceiling on the energy. A run has settled in a basin when its
potential and kinetic energy, with that of the hidden variables, lie under the ceiling of the cell that it is in. A goal
has no ceiling, so touching it ends the run.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dynamics.integrators import System, Walker, advance, update_force
from ..dynamics.simulation import in_batches
from ..runtime.jit import compiled, inlined
from .regions import Grid

NOWHERE = -1  # the label of a cell in no basin, and the outcome of a run that ran out of steps
STRAYED = -2  # the outcome of a run that left the basin in which it had to stay
_LONG_RUNS = 8  # a batch gives up after the steps of this many runs at the limit


class StoppingRule(NamedTuple):
    """A grid with a label in each cell. A run ends where its total energy is under the cell's ceiling."""

    origin: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    labels: np.ndarray
    headroom: np.ndarray  # the ceiling minus the potential, in kT; infinite in a goal

    @classmethod
    def on(cls, grid: Grid, labels: np.ndarray, headroom: np.ndarray) -> "StoppingRule":
        """Put labels and headroom on a grid."""
        return cls(grid.origin, grid.spacing, grid.shape, grid.periodic, labels.astype(np.int64), headroom)


@inlined
def _cell(rule: StoppingRule, state: np.ndarray) -> int:
    cell = 0
    for a in range(len(rule.shape)):
        index, count = math.floor((state[a] - rule.origin[a]) / rule.spacing[a]), rule.shape[a]
        cell = cell * count + (index % count if rule.periodic[a] else min(max(index, 0), count - 1))
    return cell


@compiled
def _commit(
    system: System,
    rule: StoppingRule,
    walker: Walker,
    states: np.ndarray,
    homes: np.ndarray,
    limit: int,
    random: np.random.Generator,
    out: np.ndarray,
) -> None:
    cvs, state, left = len(rule.shape), walker.state, _LONG_RUNS * limit
    for run in range(len(states)):
        for i in range(len(state)):
            state[i] = states[run, i]
        update_force(system, walker)
        outcome, steps = NOWHERE, 0
        while steps < min(limit, left) and not walker.stop[0]:
            advance(system, walker, random)
            steps += 1
            cell = _cell(rule, state)
            if homes[run] != NOWHERE and rule.labels[cell] != homes[run]:
                outcome = STRAYED
                break
            if rule.headroom[cell] > 0.0:
                motion = 0.0
                for i in range(cvs, len(state)):
                    motion += 0.5 * state[i] * state[i]
                if motion < rule.headroom[cell]:
                    outcome = rule.labels[cell]
                    break
        out[run, 0], out[run, 1], left = outcome, steps, left - steps


def commit(
    grid: Grid,
    system: System,
    rule: StoppingRule,
    states: np.ndarray,
    limit: int,
    seed: Sequence[int],
    homes: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Run from each state for at most `limit` steps, and return the label at which it ended and its steps.

    A run with a label in `homes` ends as STRAYED when it leaves that basin.
    """
    out = np.empty((len(states), 2), dtype=np.int64)
    stay = np.full(len(states), NOWHERE) if homes is None else homes

    def work(rows: slice, walker: Walker, random: np.random.Generator) -> None:
        _commit(system, rule, walker, states[rows], stay[rows], limit, random, out[rows])

    if len(states):
        list(in_batches(grid.dynamics, len(states), seed, work))
    return out[:, 0], out[:, 1]


def thermal_states(grid: Grid, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return states at the points, with w and s drawn from equilibrium."""
    layout = grid.dynamics.layout
    return np.hstack([points, random.standard_normal((len(points), layout.cvs + layout.hidden))])
