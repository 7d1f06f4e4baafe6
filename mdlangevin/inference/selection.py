"""The choice of the model's structure: each addition must raise the evidence by a clear margin.

A test on the innovations comes before each costly trial, so that data with nothing more in them are done quickly.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..dynamics.inertia import resolves_inertia
from ..runtime.progress import Progress
from . import extensions
from .marginal import Problem, Solution, refine_knots, solve, solve_from_afar
from .mass import NOTABLE_CHANGE, mass_contrast
from .scoring import FitError

MARGIN = 4.0  # of the log evidence: odds of 55 to 1
SUSPICIOUS = 0.01  # chance, under the present model, of what the innovations show
_MOST_HIDDEN = 4
_TRIAL_TOLERANCE, _TRIAL_STEPS = 0.15, 14
_FINAL_STEPS = 30


@dataclass(frozen=True)
class Wishes:
    """What the user fixed; None leaves a part to the data."""

    memory: int | None
    variable_friction: bool | None
    variable_mass: bool | None
    noisy: bool | None


class Selection:
    """Grows a model from a Markovian one with constant friction, and notes the reason for each decision."""

    def __init__(self, wishes: Wishes, progress: Progress) -> None:
        self._wishes, self._progress = wishes, progress
        self.reasons: dict[str, str] = {}
        self._before_last_mode: Solution | None = None

    def run(self, problem: Problem) -> Solution:
        """Return the best supported solution."""
        wishes, step = self._wishes, self._progress.step
        self._progress.stage("fitting a Markovian model")
        best = solve_from_afar(problem, step)
        if wishes.variable_mass and not best.layout.warp_cells:
            best = solve(extensions.with_warp(best), step)
        if wishes.noisy:
            best = solve(extensions.with_noise(best), step)
        if not _sees_inertia(best):
            best = self._add_noise(best)  # noise can hide it
            if not _sees_inertia(best) and not wishes.memory:
                return self._overdamped(best)
        best, shaped = refine_knots(best, step), None
        if best.innovations.uniformity() < SUSPICIOUS:
            best, shaped = self._weigh_position(best)
        if self._wants_memory(shaped or best) or (shaped or best).innovations.whiteness() < SUSPICIOUS:
            plain, best = best, self._add_noise(best)
            if self._wants_memory(best):
                markovian, best = best, self._add_memory(best)
                best = best if best is markovian else self._confirm_mass(self._add_noise(best))
            if best is not plain:
                best, shaped = refine_knots(best, step), None
        best = self._add_shapes(best, shaped)
        self._progress.stage("refining")
        return solve(best.problem, step, max_steps=_FINAL_STEPS) if best.optimum.tolerance >= _TRIAL_TOLERANCE else best

    def _overdamped(self, best: Solution) -> Solution:
        """Finish a fit to frames that show no inertia. Such fits are slow, and only the diffusion has meaning."""
        if self._wishes.memory is None:
            self.reasons["memory"] = "frames that show no inertia cannot show memory"
        if best.layout.cvs > 1 and self._wishes.variable_friction is None:
            self.reasons["friction"] = "the frames show no inertia"
            return best
        return self._add_shapes(best, None)

    def _best_of(self, problems: Iterable[Problem], stage: str) -> Solution | None:
        self._progress.stage(stage)
        solutions = []
        for problem in problems:
            try:
                solutions.append(solve(problem, self._progress.step, _TRIAL_TOLERANCE, _TRIAL_STEPS))
            except FitError:
                continue
        return max(solutions, key=lambda solution: solution.evidence, default=None)

    def _add_noise(self, best: Solution) -> Solution:
        seen = best.innovations
        if self._wishes.noisy is not None or best.layout.noisy or seen.whiteness() > SUSPICIOUS:
            return best
        if (seen.autocorrelation[:2] > -2 * seen.autocorrelation_error[0]).all():  # noise makes values alternate
            return best
        noisy = self._best_of([extensions.with_noise(best)], "trying observation noise")
        if noisy is None or _gain(noisy, best) < MARGIN:
            return best
        self.reasons["noise"] = f"it raises the log evidence by {_gain(noisy, best):.0f}"
        return noisy

    def _weigh_position(self, best: Solution) -> tuple[Solution, Solution | None]:
        """Return the solution with a variable mass if that, and not the friction, is what varies.

        The second result is that solution with variable friction, if it was fitted on the way.
        """
        shaped = None
        if self._wishes.variable_friction is not False:
            shaped = self._best_of([extensions.with_shapes(best)], "trying a variable friction")
        if self._wishes.variable_mass is not None:
            return best, shaped
        rival = shaped if shaped is not None and _gain(shaped, best) > 0 else best
        warped = self._best_of([extensions.with_warp(rival)], "trying a variable mass")
        if warped is None or _gain(warped, rival) < 2 * MARGIN or mass_contrast(warped.dynamics) < 2 * NOTABLE_CHANGE:
            return best, shaped
        self.reasons["mass"] = f"it raises the log evidence by {_gain(warped, rival):.0f}"
        return refine_knots(solve(extensions.without_shapes(warped), self._progress.step), self._progress.step), None

    def _confirm_mass(self, best: Solution) -> Solution:
        """Drop a variable mass that only stood in for memory."""
        if "mass" in self.reasons and mass_contrast(best.dynamics) < 2 * NOTABLE_CHANGE:
            del self.reasons["mass"]
            return solve(extensions.without_warp(best), self._progress.step)
        return best

    def _wants_memory(self, best: Solution) -> bool:
        if self._wishes.memory is not None:
            return self._wishes.memory > 0
        self.reasons["memory"] = "the innovations are white without it"
        return best.innovations.whiteness() < SUSPICIOUS

    def _add_memory(self, best: Solution) -> Solution:
        forced, markovian, gain = self._wishes.memory, best, math.nan
        limit = forced or _MOST_HIDDEN
        unsettled = 0  # models on the way that did not converge; after two, more of the same will not help
        while (hidden := best.layout.hidden) < limit and (forced or unsettled < 2):
            unsettled += not best.optimum.converged
            stage = f"trying {hidden + 1} hidden variable(s)"
            grown = self._best_of(extensions.with_one_more_hidden(best), stage)
            if hidden + 2 <= limit and not unsettled and (grown is None or _rings(grown)):
                pair = self._best_of([extensions.with_oscillation(best)], "trying an oscillating mode")
                if pair is not None and _gain(pair, best) > MARGIN and (grown is None or _gain(pair, grown) > MARGIN):
                    grown = pair
            gain = 0.0 if grown is None else _gain(grown, best)
            if grown is None or (not forced and gain < _worthwhile(best)):
                break
            self._before_last_mode, best, gain = best, grown, math.nan
        if forced and best.layout.hidden < forced:
            raise FitError(f"no model with {forced} hidden variables can be evaluated")
        further = "" if math.isnan(gain) else f"; one more would change it by only {gain:+z.0f}"
        self.reasons["memory"] = f"it raises the log evidence by {_gain(best, markovian):.0f}{further}"
        if best is markovian:
            self.reasons["memory"] = f"a hidden variable changes the log evidence by only {gain:+z.0f}"
        return best

    def _add_shapes(self, best: Solution, shaped: Solution | None) -> Solution:
        wish = self._wishes.variable_friction
        if wish is False:
            return best
        if wish:
            self._progress.stage("fitting a variable friction")
            return solve(shaped.problem if shaped else extensions.with_shapes(best), self._progress.step)
        if shaped is None and (best.layout.hidden or best.innovations.uniformity() < SUSPICIOUS):
            shaped = self._best_of([extensions.with_shapes(best)], "trying a variable friction")
        if shaped is None:
            self.reasons["friction"] = "the innovations are alike everywhere"
            return best
        self.reasons["friction"] = f"letting it vary changes the log evidence by {_gain(shaped, best):+z.0f}"
        return self._prune(shaped, best) if _gain(shaped, best) > MARGIN else best

    def _prune(self, shaped: Solution, constant: Solution) -> Solution:
        """Drop noise, or a weak last mode, that only stood in for a friction that varies."""
        simpler = self._before_last_mode
        if simpler and self._wishes.memory is None and _gain(constant, simpler) < 0.1 * _gain(shaped, constant):
            fewer = self._best_of([extensions.with_shapes(simpler)], "checking the memory")
            if fewer is not None and _gain(shaped, fewer) < MARGIN:
                self.reasons["memory"] = (
                    f"one more hidden variable changes the log evidence by only {_gain(shaped, fewer):+z.0f}"
                )
                shaped = fewer
        if shaped.layout.noisy and self._wishes.noisy is None:
            clean = self._best_of([extensions.without_noise(shaped)], "checking the noise")
            if clean is not None and _gain(shaped, clean) < MARGIN:
                return clean
        return shaped


def _sees_inertia(solution: Solution) -> bool:
    return resolves_inertia(solution.dynamics, solution.problem.frames.tau)


def _gain(new: Solution, old: Solution) -> float:
    return new.evidence - old.evidence


def _worthwhile(best: Solution) -> float:
    """Return the gain that another hidden variable must bring: beyond two, also more than a trifle a frame."""
    return MARGIN if best.layout.hidden < 2 else max(MARGIN, 1e-3 * best.problem.frames.count)


def _rings(solution: Solution) -> bool:
    """Whether correlation is left that is both real and large enough to be an oscillation."""
    seen = solution.innovations
    return seen.whiteness() < SUSPICIOUS and abs(seen.autocorrelation).max() > 0.04
