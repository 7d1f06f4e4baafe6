"""Model selection: the smallest model that leaves nothing in the frames unexplained, if there is one.

The selection is stepwise. It starts from a Markovian model with a constant friction, and adds the term that raises the
evidence most, for as long as the innovations ask for one. It then drops each term that only stood in for a later one.

Data made by a Langevin equation have such an exact model, and it gives the narrowest errors. Real MD seldom does. The
same steps build the structure that a user asks for with `memory=N`, and that of two CVs; those are kept, exact or not.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dynamics import EXPONENTIAL, OSCILLATING, Dynamics
from ...dynamics.mass_weighting import NOTABLE_CHANGE
from ...runtime import progress
from ..frames import Frames
from ..innovations import SUSPICIOUS
from ..lag_time import Observations
from ..masses import MassPlan, confirms_topology, log_mass_ratio, mass_contrast
from ..options import Options
from ..record import FreeFit
from ..scoring import FitError
from ..solution import (
    PILOT_FRAMES,
    Problem,
    Solution,
    Term,
    innovations_of,
    refine_knots,
    solve,
    solve_with_pilot,
    with_likeliest_friction,
)
from .prony import slower_modes, slowest_time

MARGIN = 4.0  # of the log evidence, which a term must bring: odds of 55 to 1
_MOST_HIDDEN = {1: 2, 2: 4}  # by the number of CVs: one CV that needs more goes to model averaging
_CLOSELY, ROUGHLY = (0.15, 14), (2.0, 8)  # tolerance and steps of a trial; the second for two CVs with F measured
_CORRELATED = 0.1  # of the innovations: more hides what the knots and the profiles could gain
_SEARCH_FRAMES = 80_000


class _Selected(NamedTuple):
    """A solution, and the reason for each of its terms that was left to the data."""

    solution: Solution
    reasons: dict[str, str]


def select_model(data: Observations, frames: Frames, plan: MassPlan, options: Options) -> FreeFit | None:
    """Return the selected model. For one CV whose memory is left to the data, that is None unless it is exact."""
    progress.stage("fitting a Markovian model")
    only_exact = options.memory is None and data.domain.cvs == 1
    problem = Problem(frames.limited(PILOT_FRAMES), plan.guess, plan.guess, plan.fixed)
    pilot = solve(with_likeliest_friction(problem) if plan.fixed else problem, 2.0, 15).problem
    if only_exact and not _stepwise(pilot, options, plan.variable, only_exact):  # a few frames rule out most liquids
        return None
    selected = _stepwise(pilot.on(frames.limited(_SEARCH_FRAMES)), options, plan.variable, only_exact)
    return _on_all_frames(selected, data, frames, plan, options) if selected else None


def _stepwise(problem: Problem, options: Options, variable_mass: bool | None, only_exact: bool) -> _Selected | None:
    """Add terms to a Markovian model, and prune them. With `only_exact`, give up on a model that cannot be exact."""
    asked: dict[Term, bool | None] = {
        "friction": options.variable_friction,
        "mass": variable_mass,
        "noise": options.noisy,
    }
    best = solve_with_pilot(problem)
    for term, wanted in asked.items():
        if wanted and not best.has(term):
            best = solve(best.problem.with_term(term))
    best = refine_knots(best) if best.sees_inertia and not _correlated(best) else best
    most = _MOST_HIDDEN[best.layout.cvs] if options.memory is None else options.memory
    effort = ROUGHLY if options.profile_measured and best.layout.cvs > 1 else _CLOSELY
    added: list[tuple[Term, float]] = []
    while True:
        # With memory whose strength depends on position, the slowest mode trades against F, white innovations or not.
        if only_exact and best.has("memory") and best.has("friction"):
            return None
        hinted = [term for term in _hints(best) if asked.get(term) is None]
        if only_exact and _correlated(best):  # a profile would only stand in
            hinted = [term for term in hinted if term in ("noise", "memory")]
        trials: list[tuple[Term, Problem]] = [
            (term, best.problem.with_term(term)) for term in hinted if term != "memory" and not best.has(term)
        ]
        found = _best_of(best, trials + _memory_trials(best, most if "memory" in hinted else 0), effort=effort)
        if best.layout.hidden < (options.memory or 0) and (found is None or found[0] != "memory"):
            found = _best_of(best, _memory_trials(best, most), -np.inf)
            if found is None:
                raise FitError(f"no model with {most} hidden variables can be evaluated")
        if found is None:
            break
        added.append((found[0], found[1].evidence - best.evidence))
        best = found[1]
    if only_exact and best.sees_inertia and _correlated(best):
        return None
    best, reasons = _pruned(best, added, options)
    return None if only_exact and best.sees_inertia and best.innovations.faults() else _Selected(best, reasons)


def _correlated(solution: Solution) -> bool:
    seen = solution.innovations
    return bool((np.abs(seen.autocorrelation).max(axis=1) - 3 * seen.autocorrelation_error).max() > _CORRELATED)


def _hints(solution: Solution) -> list[Term]:
    """Return the terms that are worth a trial. Frames without inertia show only noise and a diffusion profile."""
    seen, inertial = solution.innovations, solution.sees_inertia
    coloured, uneven = seen.whiteness() < SUSPICIOUS, seen.uniformity() < SUSPICIOUS
    alternating = bool((seen.autocorrelation[:2] < -2 * seen.autocorrelation_error[0]).any())
    hints: dict[Term, bool] = {
        "friction": (uneven or solution.has("memory")) and (inertial or solution.layout.cvs == 1),
        "mass": uneven and inertial,
        "noise": coloured and alternating,
        "memory": coloured and inertial,
    }
    return [term for term, hinted in hints.items() if hinted]


def _memory_trials(solution: Solution, most: int) -> list[tuple[Term, Problem]]:
    """Return the structures with one more mode that the innovations hint at, up to `most` hidden variables in all."""
    if (room := most - solution.layout.hidden) <= 0:
        return []
    tau, seen = solution.frames.tau, solution.innovations
    rates = [np.exp(solution.dynamics.block(name)[1]) for name in solution.layout.mode_blocks]
    first = (0.7 if seen.autocorrelation[0].max() > 0.2 else 0.1) / tau
    problems = [_with_mode(solution, min(rates) / 8 if rates else first)]
    if rates and max(rates) * tau < 0.7:
        problems.append(_with_mode(solution, 1.5 / tau))
    if room > 1 and (seen.autocorrelation[1:].min() < -0.04):  # it rings
        frequency = seen.strongest_frequency()
        problems.append(_with_mode(solution, 0.25 * frequency, frequency))
    return [("memory", problem) for problem in problems]


def _with_mode(solution: Solution, rate: float, frequency: float | None = None) -> Problem:
    """Add a mode with a part of the friction that the frames see; a fast one takes it from the instantaneous part."""
    dynamics, layout, frames = solution.dynamics, solution.layout, solution.frames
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


def _best_of(
    old: Solution, trials: list[tuple[Term, Problem]], margin: float = MARGIN, effort: tuple[float, int] = _CLOSELY
) -> tuple[Term, Solution] | None:
    """Return the trial that raises the evidence most, if by the margin. A variable mass must also matter."""
    found = []
    for term, problem in trials:
        progress.stage(f"trying a variable {term}" if term in ("mass", "friction") else "trying a larger model")
        with suppress(FitError):
            new = solve_with_pilot(problem, *effort)
            needed = margin * (2 if term == "friction" and old.has("memory") else 1)  # a profile for each mode
            if new.evidence > old.evidence + needed and (term != "mass" or _mass_matters(new)):
                found.append((term, new))
    return max(found, key=lambda pair: pair[1].evidence, default=None)


def _mass_matters(solution: Solution) -> bool:
    return mass_contrast(solution.dynamics) > 2 * NOTABLE_CHANGE


def _pruned(best: Solution, added: list[tuple[Term, float]], options: Options) -> _Selected:
    """Drop each term that only stood in for a later one, and give the reasons for what is left."""
    reasons = {"friction": "letting it vary would not raise the evidence"} if options.variable_friction is None else {}
    if options.memory is None:
        reasons["memory"] = (
            "the data ask for none" if best.sees_inertia else "frames that show no inertia cannot show it"
        )
    for index, (term, gain) in enumerate(added):
        if term == "memory" and options.memory is not None:
            continue
        followed = not options.profile_measured and any(later != term for later, _ in added[index:])
        if followed and (smaller := _without(best, term)):
            best = smaller
        else:
            reasons[term] = f"it raises the log evidence by {gain:.0f}"
    if added and options.profile_measured:
        best = solve(best.problem, ROUGHLY[0])
    elif added:
        best = solve(best.problem)
        best = refine_knots(best) if best.sees_inertia else best
    return _Selected(best, reasons)


def _without(solution: Solution, term: Term) -> Solution | None:
    """Return the fit without a term, unless the evidence needs it."""
    progress.stage("trying a smaller model")
    margin = np.inf if term == "mass" and not _mass_matters(solution) else MARGIN
    with suppress(FitError):
        smaller = solve_with_pilot(solution.problem.without_term(term), *_CLOSELY)
        return smaller if smaller.evidence > solution.evidence - margin else None
    return None


def _on_all_frames(
    selected: _Selected, data: Observations, frames: Frames, plan: MassPlan, options: Options
) -> FreeFit:
    """Finish a model: on every frame if it holds there, and with the topology's mass if the data confirm that."""
    best, reasons, source = selected.solution, selected.reasons | {"topology": plan.note}, plan.source
    if options.stride is None and frames is not data.fine_frames():
        reasons["tau"] = "about the coarsest that still shows the inertia"
    elif options.stride is None:
        finest = data.frames(1)
        reasons["tau"] = "finer frames would add only fast detail, and coarser ones blur the inertia"
        if frames is finest:
            reasons["tau"] = "the frame spacing"
        elif not best.layout.hidden and not best.layout.noisy and (finer := _on_finer_frames(best, finest)):
            best, frames = finer, finest
            reasons["tau"] = "a Markovian model holds down to the frame spacing, so every frame is used"
    if best.frames is not frames:
        progress.stage("fitting all frames")
        best = refine_knots(solve(best.problem.on(frames)))
    if plan.unconfirmed:
        agrees, reasons["topology"] = confirms_topology(log_mass_ratio(best.posterior, plan.guess))
        if agrees and not best.layout.warp_cells:
            start = best.dynamics.with_blocks(thermal_velocity=plan.guess.block("thermal_velocity"))
            best, source = solve(replace(best.problem, start=start, fixed=frozenset({"thermal_velocity"}))), "topology"
    posterior = best.posterior
    if best.layout.hidden and options.memory is None and not options.profile_measured:
        # The kernel has died away within the runs, so a slower mode is taken as a doubt about the profile alone.
        slower = slower_modes(best, slowest_time(frames), best.dynamics)
        moved = (
            replace(each, dynamics=best.dynamics.with_blocks(energy=each.dynamics.block("energy"))) for each in slower
        )
        posterior = replace(posterior, alternatives=tuple(moved))
    return FreeFit(posterior, frames, source, best.optimum.converged, best.optimum.costs, reasons, problem=best.problem)


def _on_finer_frames(coarse: Solution, finest: Frames) -> Solution | None:
    """Return the same structure on finer frames, unless they contradict it."""
    progress.stage("trying every frame")
    problem = coarse.problem.on(finest.limited(_SEARCH_FRAMES))
    seen = innovations_of(problem.start, problem.frames)
    if seen.whiteness() < 1e-3 and abs(seen.autocorrelation).max() > 0.01:
        return None
    fine, points = solve(problem), coarse.dynamics.domain.typical(20)

    def logs(dynamics: Dynamics) -> np.ndarray:
        """Of the diffusion coefficient and of the noise."""
        friction, variance = (
            np.linalg.slogdet(f(points))[1].mean() for f in (dynamics.friction, dynamics.thermal_variance)
        )
        return np.array([variance - friction, variance + friction])

    change = abs(logs(fine.dynamics) - logs(coarse.dynamics))
    return fine if (change <= 3 * coarse.posterior.error(logs)).all() else None
