"""The smallest model that leaves nothing in the frames unexplained, if there is one.

Data made by a Langevin equation have one, and it gives the narrowest errors. Real MD seldom does. The search also
builds the structure that a user asks for with `memory=N`, and that of two CVs.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...dynamics.mass_weighting import NOTABLE_CHANGE
from ...runtime import progress
from ..innovations import SUSPICIOUS
from ..mass.plan import mass_contrast
from ..options import Options
from ..problem import Problem
from ..scoring import FitError
from ..solution import Solution, refine_knots, solve, solve_from_afar
from .extensions import FRICTION, MASS, MEMORY, NOISE, has, with_more_memory, with_part, without_part

MARGIN = 4.0  # of the log evidence, which a part must bring: odds of 55 to 1
_MOST_HIDDEN = {1: 2, 2: 4}  # by the number of CVs: one CV that needs more gets the ladder
_CLOSELY, ROUGHLY = (0.15, 14), (2.0, 8)  # tolerance and steps of a trial; the second for two CVs with F measured
_CORRELATED = 0.1  # of the innovations: more hides what the knots and the profiles could gain


@dataclass(frozen=True, eq=False)
class SmallModel:
    """The solution, the reason for each part that was left to the data, and whether it explains the frames."""

    solution: Solution
    reasons: dict[str, str]
    exact: bool


def _correlated(solution: Solution) -> bool:
    seen = solution.innovations
    return bool((np.abs(seen.autocorrelation).max(axis=1) - 3 * seen.autocorrelation_error).max() > _CORRELATED)


def smallest_model(problem: Problem, options: Options, variable_mass: bool | None) -> SmallModel:
    """Add to a Markovian model the part that raises the evidence most, for as long as the innovations ask for one."""
    requested = {FRICTION: options.variable_friction, MASS: variable_mass, NOISE: options.noisy}
    best = solve_from_afar(problem)
    added: list[tuple[str, float]] = []
    for part, wanted in requested.items():
        if wanted and not has(best, part):
            best = solve(with_part(best.problem, part))
    most = _MOST_HIDDEN[best.layout.cvs] if options.memory is None else options.memory
    best = refine_knots(best) if best.sees_inertia and not _correlated(best) else best
    open_ended = options.memory is None and best.layout.cvs == 1
    effort = ROUGHLY if options.dynamics_only and best.layout.cvs > 1 else _CLOSELY
    # With memory whose strength depends on position, the slowest mode trades against F, white innovations or not.
    while not (open_ended and has(best, MEMORY) and has(best, FRICTION)):
        owed = best.layout.hidden < (options.memory or 0)
        hinted = [part for part in _hints(best) if requested.get(part) is None]
        if open_ended and _correlated(best):  # a profile would only stand in
            hinted = [part for part in hinted if part in (NOISE, MEMORY)]
        trials = [(part, with_part(best.problem, part)) for part in hinted if part != MEMORY and not has(best, part)]
        found = _best_of(best, trials + _memory_trials(best, most if MEMORY in hinted else 0), effort=effort)
        if owed and (found is None or found[0] != MEMORY):
            found = _best_of(best, _memory_trials(best, most), -np.inf)
            if found is None:
                raise FitError(f"no model with {most} hidden variables can be evaluated")
        if found is None and open_ended and best.sees_inertia and _correlated(best):
            break
        if found is None:
            return _finished(best, added, options)
        added.append((found[0], found[1].evidence - best.evidence))
        best = found[1]
    return SmallModel(best, {}, False)


def _hints(solution: Solution) -> list[str]:
    """Return the parts that are worth a trial. Frames without inertia show only noise and a diffusion profile."""
    seen, inertial = solution.innovations, solution.sees_inertia
    coloured, uneven = seen.whiteness() < SUSPICIOUS, seen.uniformity() < SUSPICIOUS
    alternating = bool((seen.autocorrelation[:2] < -2 * seen.autocorrelation_error[0]).any())
    hints = {
        FRICTION: (uneven or has(solution, MEMORY)) and (inertial or solution.layout.cvs == 1),
        MASS: uneven and inertial,
        NOISE: coloured and alternating,
        MEMORY: coloured and inertial,
    }
    return [part for part, hinted in hints.items() if hinted]


def _memory_trials(solution: Solution, most: int) -> list[tuple[str, Problem]]:
    room = most - solution.layout.hidden
    return [(MEMORY, problem) for problem in with_more_memory(solution, room)] if room > 0 else []


def _best_of(
    old: Solution, trials: list[tuple[str, Problem]], margin: float = MARGIN, effort: tuple[float, int] = _CLOSELY
) -> tuple[str, Solution] | None:
    """Return the trial that raises the evidence most, if by the margin. A variable mass must also matter."""
    found = []
    for part, problem in trials:
        progress.stage(f"trying a variable {part}" if part in (MASS, FRICTION) else "trying a model of another size")
        with suppress(FitError):
            new = solve_from_afar(problem, *effort)
            needed = margin * (2 if part == FRICTION and has(old, MEMORY) else 1)  # a profile for each mode
            if new.evidence > old.evidence + needed and (part != MASS or _mass_matters(new)):
                found.append((part, new))
    return max(found, key=lambda pair: pair[1].evidence, default=None)


def _mass_matters(solution: Solution) -> bool:
    return mass_contrast(solution.dynamics) > 2 * NOTABLE_CHANGE


def _finished(best: Solution, added: list[tuple[str, float]], options: Options) -> SmallModel:
    """Drop each part that only stood in for a later one, and give the reasons for what is left."""
    reasons = {FRICTION: "letting it vary would not raise the evidence"} if options.variable_friction is None else {}
    if options.memory is None:
        reasons[MEMORY] = "the data ask for none" if best.sees_inertia else "frames that show no inertia cannot show it"
    for index, (part, gain) in enumerate(added):
        if part == MEMORY and options.memory is not None:
            continue
        if not options.dynamics_only and any(later != part for later, _ in added[index:]):
            fewer = _best_of(
                best,
                [("", without_part(best.problem, part))],
                -np.inf if part == MASS and not _mass_matters(best) else -MARGIN,
            )
            if fewer is not None:
                best = fewer[1]
                continue
        reasons[part] = f"it raises the log evidence by {gain:.0f}"
    if added:
        best = solve(best.problem, ROUGHLY[0]) if options.dynamics_only else solve(best.problem)
        best = refine_knots(best) if best.sees_inertia and not options.dynamics_only else best
    return SmallModel(best, reasons, not (best.sees_inertia and best.innovations.faults()))
