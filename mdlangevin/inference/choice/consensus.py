"""The default fit of a real liquid: several reasonable models, their mean profile, and their spread as an error.

No model of one CV is exact for a liquid. Which faults of it reach the profile depends on tau and on its structure, and
the likelihood cannot rank models by that. So the profile is the mean over the ladder at three spacings and, where the
CV drives a vibration, a model of that. The friction and the memory are then fitted again under the mean profile.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...dynamics import Alternative, Dynamics, Posterior
from ...runtime import progress
from ..mass.plan import MassPlan
from ..observations.frames import Frames
from ..observations.preparation import Prepared
from ..options import Options
from ..problem import Problem
from ..scoring import FitError
from ..solution import PILOT_FRAMES, Solution, expansion_of, solve, solve_from_afar, with_likeliest_friction
from . import ladder
from .extensions import NOISE, with_part
from .resonance import find_resonance

MODELS, SLOW_MODES, MASS = "models and tau", "slower modes", "mass"
"""Parts of the error."""

_TOLERANCE = 6.0  # a last step that gains this much is small among some ninety parameters, and goes unseen
_STEPS = 6  # of a member: its profile settles in three or four, and later steps only mimic fast detail
_SLOW_TOLERANCE, _SLOW_STEPS = 1.0, 5


@dataclass(frozen=True, eq=False)
class Consensus:
    """The model with its whole error, the fit that gives its statistical part, and the members that held and failed."""

    posterior: Posterior
    main: Solution
    members: tuple[str, ...]
    failed: tuple[str, ...]


def fit_consensus(data: Prepared, plan: MassPlan, options: Options) -> Consensus:
    """Fit the members, and combine them. If the user fixed tau, the other spacings only add to the error."""
    strides = data.coarse_strides
    frames = data.frames(options.stride or strides[0])
    slowest = ladder.slowest_time(data.frames(strides[0]))

    progress.stage(f"fitting the memory at tau = {frames.tau:g} ps")
    markovian = _markovian_start(data, frames, plan, options)
    main = solve_from_afar(
        ladder.with_ladder(markovian, slowest, options.variable_friction is not False), _TOLERANCE, 30
    )

    tried: dict[str, Solution | None] = {_label(frames): main}
    for stride in sorted(set(strides) - {round(frames.tau / data.ensemble.dt)}):
        progress.stage(f"fitting the memory at tau = {stride * data.ensemble.dt:g} ps")
        tried[_label(data.frames(stride))] = _attempt(ladder.at_spacing(main.problem, data.frames(stride), slowest))
    if main.layout.shape_cells and (resonance := find_resonance(main, ladder.SHAPE_CELLS)):
        progress.stage("fitting a vibration")
        tried[f"a vibration at tau = {frames.tau:g} ps"] = _attempt(resonance.added_to(markovian))
    sound = {label: one for label, one in tried.items() if one and one.sees_inertia and _settled(one)}
    members = {label: one for label, one in sound.items() if not options.stride or one.frames is frames}

    progress.stage("fitting the memory under the mean profile")
    energy = np.mean([one.dynamics.block("energy") for one in members.values() or [main]], axis=0)
    held = replace(main.problem, start=main.dynamics.with_blocks(energy=energy), fixed=main.problem.fixed | {"energy"})
    dynamics = held.start
    with suppress(FitError, np.linalg.LinAlgError):
        dynamics = solve(held, 5 * _TOLERANCE, 3).dynamics if len(members) > 1 else dynamics

    # The members share their data and most of their structure, so averaging halves the variance at best. One that
    # failed is left out of the mean, but not of the error; if it gave nothing, the Markovian model stands in for it.
    weight = 1 / (len(tried) * min(max(len(members) - 1, 1), 2))
    spread = [
        Alternative(MODELS, label, weight, one.dynamics if one else markovian.start) for label, one in tried.items()
    ]
    alternatives = (*spread, *slower_modes(main, slowest, dynamics), *_other_masses(main, plan, dynamics))
    failed = tuple(label for label in tried if label not in sound)
    return Consensus(Posterior(dynamics, main.posterior.covariances, alternatives), main, tuple(members), failed)


def slower_modes(solution: Solution, slowest: float, chosen: Dynamics) -> list[Alternative]:
    """Return what a mode slower than the runs would make of `chosen`, if one can be fitted.

    The runs are too short to tell whether it is there, so the whole difference counts as one standard error.
    """
    progress.stage("trying a mode slower than the runs")
    with suppress(FitError, np.linalg.LinAlgError):
        slower = solve(ladder.with_slower_rung(solution.problem, slowest), _SLOW_TOLERANCE, _SLOW_STEPS).dynamics
        energy = slower.block("energy") + chosen.block("energy") - solution.dynamics.block("energy")
        return [Alternative(SLOW_MODES, "a mode slower than the runs", 1.0, slower.with_blocks(energy=energy))]
    return []


def _settled(member: Solution) -> bool:
    """Return whether a member's F has converged: its next step would move it by less than its statistical error."""
    dynamics, ahead = member.dynamics, member.dynamics.parameters.copy()
    ahead[member.problem.free] += member.optimum.remaining
    design = dynamics.layout.bases["energy"].design(dynamics.to_points(dynamics.domain.typical())).toarray()
    design, block = design - design.mean(axis=0), dynamics.layout.blocks["energy"]
    variances = (design @ member.posterior.covariances[0][block, block] * design).sum(axis=1)
    return bool(np.max((design @ (ahead[block] - dynamics.block("energy"))) ** 2) <= variances.max())


def _markovian_start(data: Prepared, frames: Frames, plan: MassPlan, options: Options) -> Problem:
    """Return a rough Markovian fit. It begins on fine frames, where no other well can mimic the true one's steps."""
    fine = data.fine_frames().limited(PILOT_FRAMES)
    problem = with_likeliest_friction(Problem(fine, plan.guess, plan.guess, plan.fixed))
    problem = solve(with_part(problem, NOISE) if options.noisy else problem, _TOLERANCE).problem
    return ladder.with_enough_knots(solve(problem.on(frames.limited(PILOT_FRAMES)), _TOLERANCE)).on(frames)


def _label(frames: Frames) -> str:
    return f"the ladder at tau = {frames.tau:g} ps"


def _attempt(problem: Problem) -> Solution | None:
    with suppress(FitError, np.linalg.LinAlgError):
        return solve_from_afar(problem, _TOLERANCE, _STEPS)
    return None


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
