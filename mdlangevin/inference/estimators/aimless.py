"""The correction of a fit for the starting points of aimless shooting.

The likelihood takes the hidden variables to be at equilibrium where a run starts. A chain weights its points by their
chance to give a reactive shot. That favours points where the slow modes oppose the mean force, so the top looks flatter
than it is. The fitted model is therefore shot from points that are weighted in that way and from points that are not.
The difference of the mean scores is, to first order, the bias of the fit. That is subtracted, and counts as an error.
"""

from dataclasses import replace

import numpy as np

from ...dynamics import Alternative, Dynamics, Posterior
from ...dynamics.domain import resample
from ...dynamics.simulation import simulate
from ...kinetics import States, find_states
from ...runtime import progress
from ..frames import Frames
from ..lag_time import Observations
from ..marginal.likelihood import required_stages
from ..solution import likelihood_of

CHAIN_STARTS = "starts of the chains"
"""A part of the error."""

_POINTS, _TRIES = 500, 16
_COPIES, _MOST_FRAMES = 20, 400_000  # of the chains' runs that are simulated


def allow_for_chains(
    posterior: Posterior, data: Observations, frames: Frames, basins: tuple[float, float] | None
) -> Posterior:
    """Return the posterior with its profile corrected, if some shots come from chains and the model has memory."""
    dynamics = posterior.dynamics
    chained = [data.runs[row] for row in np.flatnonzero(data.chained)]
    if not (chained and dynamics.layout.hidden and (states := find_states(dynamics, basins))):
        return posterior
    progress.stage("measuring the effect of the chains' starts")
    length = max(3, round(np.median([len(run) - 1 for run in chained]) * data.dt / frames.tau)) + 1
    starts = np.array([run[0] for run in chained])[resample(np.ones(len(chained)), _POINTS)]
    positions, hidden, weights = _reactive_points(dynamics, states, starts, length // 2 + 1, frames.tau)
    if not len(weights):
        return posterior
    rows = resample(weights, min(_COPIES * len(chained), _MOST_FRAMES // length))
    free, given = posterior.free, hidden[rows]
    given[:, : dynamics.layout.cvs] = np.nan

    def score(initial: np.ndarray | None) -> np.ndarray:
        runs = Frames.of_arrays(
            simulate(dynamics, positions[rows], length, frames.tau, 1, initial=initial), dynamics.domain, frames.tau
        )
        likelihood = likelihood_of(runs, dynamics, free, required_stages(dynamics, frames))
        return likelihood.expand(dynamics.parameters).gradient * len(chained) / len(rows)

    back = (posterior.covariances[0][:, free] @ (score(given) - score(None)))[dynamics.layout.blocks["energy"]]
    if not np.isfinite(back).all():
        return posterior

    def corrected(each: Dynamics) -> Dynamics:
        return each.with_blocks(energy=each.block("energy") + back)

    moved = posterior.mapped(corrected)
    before = Alternative(CHAIN_STARTS, "the chains' starts taken to be at equilibrium", 1.0, dynamics)
    return replace(moved, alternatives=(*moved.alternatives, before))


def _reactive_points(
    dynamics: Dynamics, states: States, starts: np.ndarray, length: int, tau: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions and the (w, s) of reactive shots from the starts, weighted to give each start its share."""
    domain, layout = dynamics.domain, dynamics.layout
    positions, owner = np.repeat(starts, _TRIES, axis=0), np.repeat(np.arange(len(starts)), _TRIES)
    initial = np.random.default_rng(0).normal(size=(len(positions), layout.cvs + layout.hidden))
    top, ends = np.ravel(states.top), []
    towards = [domain.displacement(top, np.ravel(well)) / domain.width for well in (states.a, states.b)]
    for seed, state in enumerate((initial, initial * layout.parity)):
        runs = simulate(dynamics, positions, length, tau, 2 + seed, initial=state)
        away = (runs - runs[:, :1] + domain.displacement(top, runs[:, :1])) / domain.width
        in_a, in_b = (away @ way > 0.5 * way @ way for way in towards)  # past half the way to a well
        first = (in_a | in_b).argmax(axis=1)
        ends.append((in_b.astype(int) - in_a)[np.arange(len(runs)), first])
    reactive = ends[0] * ends[1] < 0
    return positions[reactive], initial[reactive], 1 / np.bincount(owner[reactive])[owner[reactive]]
