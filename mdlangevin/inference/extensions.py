"""The ways in which a fitted structure can grow or shrink, each with values to start from."""

from dataclasses import replace

import numpy as np

from ..dynamics import EXPONENTIAL, OSCILLATING
from .marginal import Problem, Solution, profile_cells


def with_shapes(solution: Solution) -> Problem:
    """Let the friction and the strength of each mode depend on position."""
    return solution.problem.with_layout(replace(solution.layout, shape_cells=profile_cells(solution.layout)))


def without_shapes(solution: Solution) -> Problem:
    """Make the friction constant again."""
    return solution.problem.with_layout(replace(solution.layout, shape_cells=None))


def with_warp(solution: Solution) -> Problem:
    """Let the mass depend on position."""
    return solution.problem.with_layout(replace(solution.layout, warp_cells=profile_cells(solution.layout)[0]))


def without_warp(solution: Solution) -> Problem:
    """Make the mass constant again."""
    return solution.problem.with_layout(replace(solution.layout, warp_cells=None))


def with_noise(solution: Solution) -> Problem:
    """Add observation noise, at first a twentieth of the variance of a second difference."""
    frames, later = solution.problem.frames, solution.problem.frames.later
    bend = frames.values[later] - 2 * frames.values[later - 1] + frames.values[later - 2]
    return solution.problem.with_layout(replace(solution.layout, noisy=True), noise=np.log((bend**2).mean(axis=0) / 20))


def without_noise(solution: Solution) -> Problem:
    """Take the fitted observation noise away again."""
    return solution.problem.with_layout(replace(solution.layout, noisy=False))


def with_one_more_hidden(solution: Solution) -> list[Problem]:
    """Return the structures with one more hidden variable: a new exponential mode, or an old one that oscillates."""
    dynamics, layout, tau = solution.dynamics, solution.layout, solution.problem.frames.tau
    rates = [np.exp(dynamics.block(name)[1]) for name in layout.mode_blocks]
    if not rates:
        return [_with_mode(solution, 0.7 / tau), _with_mode(solution, 0.08 / tau)]
    problems = [_with_mode(solution, min(rates) / 8)]
    if max(rates) * tau < 0.7:
        problems.append(_with_mode(solution, 1.5 / tau))
    plain = [index for index, kind in enumerate(layout.modes) if kind == EXPONENTIAL]
    if plain:
        index = max(plain, key=lambda index: dynamics.block(f"mode{index}")[0])
        amplitude, rate, *angle = dynamics.block(f"mode{index}")
        modes = tuple(OSCILLATING if other == index else kind for other, kind in enumerate(layout.modes))
        values = np.array([amplitude, rate - 0.7, rate + 0.3, rate - 0.2, *angle])
        problems.append(solution.problem.with_layout(replace(layout, modes=modes), **{f"mode{index}": values}))
    return problems


def with_oscillation(solution: Solution) -> Problem:
    """Add a pair of hidden variables at the frequency that stands out in the innovations."""
    frequency = solution.innovations.strongest_frequency()
    return _with_mode(solution, 0.25 * frequency, frequency)


def _with_mode(solution: Solution, rate: float, frequency: float | None = None) -> Problem:
    """Add a mode with a part of the friction that the frames see; a fast one takes it from the instantaneous part."""
    dynamics, layout, frames = solution.dynamics, solution.layout, solution.problem.frames
    seen = np.trace(dynamics.response(frames.typical[::20], 0.3 / frames.tau).mean(axis=0)) / layout.cvs
    values = [np.log(0.5 * seen * rate), np.log(rate)]
    if frequency:
        values += [np.log(rate), np.log(frequency)]
    if layout.cvs == 2:
        excess = (solution.innovations.autocorrelation[:4] ** 2).sum(axis=0) ** 0.25
        values.append(np.arctan2(excess[1], excess[0]))
    grown = replace(layout, modes=(*layout.modes, OSCILLATING if frequency else EXPONENTIAL))
    problem = solution.problem.with_layout(grown, **{grown.mode_blocks[-1]: np.array(values)})
    if rate * frames.tau > 0.5 and not frequency:
        friction = dynamics.block("friction") - 0.7 * (np.arange(2 * layout.cvs - 1) < layout.cvs)
        problem = replace(problem, start=problem.start.with_blocks(friction=friction))
    return problem
