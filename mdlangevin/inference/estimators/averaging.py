"""Model averaging, the default fit of a real liquid: the mean profile of several models, and their spread as an error.

No model of one CV is exact for a liquid. Which of its faults reach the profile depends on tau and on its structure, and
the likelihood cannot rank models by that. So the profile is the mean over a Prony series at three lag times and, where
the CV drives a vibration, a model of that. The friction and the memory are then fitted again under the mean profile.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...dynamics import Alternative, Dynamics, Posterior
from ...runtime import progress
from ..frames import Frames
from ..lag_time import Observations
from ..masses import MassPlan
from ..options import Options
from ..record import FreeFit
from ..scoring import FitError
from ..solution import PILOT_FRAMES, Problem, Solution, expansion_of, solve, solve_with_pilot, with_likeliest_friction
from .prony import at_lag_time, slower_modes, slowest_time, with_prony_series, with_resonance

MODELS, MASS = "models and tau", "mass"
"""Parts of the error."""

_TOLERANCE = 6.0  # a last step that gains this much is small among some ninety parameters, and goes unseen
_STEPS = 6  # of each further model: its profile settles in three or four, and later steps only mimic fast detail
_WELL_WIDTHS, _MOST_CELLS = 3.0, 60  # a cell of the energy spans this many thermal widths of the narrowest well


def average_models(data: Observations, plan: MassPlan, options: Options) -> FreeFit:
    """Fit the models at a fixed mass, and average them. With a fixed tau, other lag times only add to the error."""
    stride = options.stride or data.coarse_strides[0]
    frames, slowest = data.frames(stride), slowest_time(data.frames(data.coarse_strides[0]))

    progress.stage(f"fitting the memory at tau = {frames.tau:g} ps")
    markovian = _markovian_start(data, frames, plan, options)
    series = with_prony_series(markovian, slowest, options.variable_friction is not False)
    main = solve_with_pilot(series, _TOLERANCE, 30)

    tried: dict[str, Solution | None] = {_label(frames): main}
    for other in map(data.frames, sorted(set(data.coarse_strides) - {stride})):
        progress.stage(f"fitting the memory at tau = {other.tau:g} ps")
        tried[_label(other)] = _attempt(at_lag_time(main.problem, other, slowest))
    if main.has("friction") and (resonant := with_resonance(markovian, main)):
        progress.stage("fitting a vibration")
        tried[f"a vibration at tau = {frames.tau:g} ps"] = _attempt(resonant)
    sound = {label: one for label, one in tried.items() if one and one.sees_inertia and _settled(one)}
    averaged = {label: one for label, one in sound.items() if not options.stride or one.frames is frames}
    dynamics = _under_mean_profile(main, list(averaged.values()))

    # The models share their data and most of their structure, so averaging halves the variance at best. One that
    # failed is left out of the mean, but not of the error; if it gave nothing, the Markovian model stands in for it.
    weight = 1 / (len(tried) * min(max(len(averaged) - 1, 1), 2))
    spread = [
        Alternative(MODELS, label, weight, one.dynamics if one else markovian.start) for label, one in tried.items()
    ]
    alternatives = (*spread, *slower_modes(main, slowest, dynamics), *_other_masses(main, plan, dynamics))
    return FreeFit(
        Posterior(dynamics, main.posterior.covariances, alternatives),
        frames,
        plan.source,
        main.optimum.converged or bool(averaged),
        main.optimum.costs,
        _reasons(list(averaged), [label for label in tried if label not in sound], plan, options),
        problem=replace(main.problem, start=dynamics),
    )


def _markovian_start(data: Observations, frames: Frames, plan: MassPlan, options: Options) -> Problem:
    """Return a rough Markovian fit. It begins on fine frames, where no other well can mimic the true one's steps."""
    fine = data.fine_frames().limited(PILOT_FRAMES)
    problem = with_likeliest_friction(Problem(fine, plan.guess, plan.guess, plan.fixed))
    problem = solve(problem.with_term("noise") if options.noisy else problem, _TOLERANCE).problem
    return _with_enough_knots(solve(problem.on(frames.limited(PILOT_FRAMES)), _TOLERANCE)).on(frames)


def _with_enough_knots(markovian: Solution) -> Problem:
    """Return the problem with knots in the energy that resolve the narrowest well that holds many of the frames."""
    dynamics, layout = markovian.dynamics, markovian.layout
    points = dynamics.to_points(dynamics.domain.typical(200))
    curvature = max(float(np.quantile(dynamics.spline("energy", points, (2,)), 0.8)), 0.0)
    cells = int(np.clip(math.sqrt(curvature) / _WELL_WIDTHS, layout.energy_cells[0], _MOST_CELLS))
    return markovian.problem.with_layout(replace(layout, energy_cells=(cells,)))


def _label(frames: Frames) -> str:
    return f"the Prony series at tau = {frames.tau:g} ps"


def _attempt(problem: Problem) -> Solution | None:
    with suppress(FitError, np.linalg.LinAlgError):
        return solve_with_pilot(problem, _TOLERANCE, _STEPS)
    return None


def _settled(model: Solution) -> bool:
    """Return whether a model's F has converged: its next step would move it by less than its statistical error."""
    dynamics, ahead = model.dynamics, model.dynamics.parameters.copy()
    ahead[model.problem.free] += model.optimum.remaining
    design = dynamics.layout.bases["energy"].design(dynamics.to_points(dynamics.domain.typical())).toarray()
    design, block = design - design.mean(axis=0), dynamics.layout.blocks["energy"]
    variances = (design @ model.posterior.covariances[0][block, block] * design).sum(axis=1)
    return bool(np.max((design @ (ahead[block] - dynamics.block("energy"))) ** 2) <= variances.max())


def _under_mean_profile(main: Solution, models: list[Solution]) -> Dynamics:
    """Return the main model with the mean F of the `models`, and with its friction and memory fitted under that."""
    progress.stage("fitting the memory under the mean profile")
    energy = np.mean([one.dynamics.block("energy") for one in models or [main]], axis=0)
    held = replace(main.problem, start=main.dynamics.with_blocks(energy=energy), fixed=main.problem.fixed | {"energy"})
    if len(models) > 1:
        with suppress(FitError, np.linalg.LinAlgError):
            return solve(held, 5 * _TOLERANCE, 3).dynamics
    return held.start


def _other_masses(solution: Solution, plan: MassPlan, chosen: Dynamics) -> list[Alternative]:
    """Return what each independent error of the mass would make of `chosen`, by how the fit responds to it."""
    if not plan.shifts:
        return []
    problem, layout = solution.problem, solution.layout
    loose = replace(problem, fixed=problem.fixed - plan.fixed)
    information, moves = np.zeros((layout.size, layout.size)), np.zeros((len(plan.shifts), layout.size))
    information[np.ix_(loose.free, loose.free)] = expansion_of(loose).information
    for name in plan.fixed:
        moves[:, layout.blocks[name]] = [shift.block(name) - plan.guess.block(name) for shift in plan.shifts]
    curvature = information[np.ix_(problem.free, problem.free)] + solution.optimum.precision
    moves[:, problem.free] = -np.linalg.solve(curvature, information[problem.free] @ moves.T).T
    # A tenth of each move keeps the response linear.
    moved = (chosen.with_parameters(chosen.parameters + move / 10) for move in moves)
    return [Alternative(MASS, "the mass moved within its error", 100.0, dynamics) for dynamics in moved]


def _reasons(averaged: list[str], failed: list[str], plan: MassPlan, options: Options) -> dict[str, str]:
    lost = f"; {', '.join(failed)} failed, and counts only as error" if failed else ""
    reasons = {
        "memory": "no small model is exact, so the times are fixed, from under tau to half a run",
        "topology": plan.note,
        "profile": f"the mean of {'; '.join(averaged)}{lost}",
    }
    if options.stride is None:
        reasons["tau"] = "about the coarsest that still shows the inertia"
    if options.variable_friction is None:
        reasons["friction"] = "in a liquid it does"
    return reasons
