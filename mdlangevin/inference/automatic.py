"""The whole marginal fit: the spacing, the structure, the check of the mass, and a last fit on all frames."""

from dataclasses import dataclass, replace

import numpy as np

from ..dynamics import Dynamics, Estimate, Posterior
from ..runtime.progress import Progress
from .covariance import embedded, sandwich
from .frames import Frames
from .marginal import Problem, Solution, innovations_of, refine_knots, solve
from .mass import MassPlan, log_mass
from .selection import Selection, Wishes

_SELECTION_FRAMES = 80_000
_MASS_AGREEMENT = 0.05


@dataclass(frozen=True, eq=False)
class MarginalFit:
    """The chosen solution, the source of its mass, and the reason for each choice."""

    solution: Solution
    mass_source: str
    reasons: dict[str, str]


def posterior_of(solution: Solution) -> Posterior:
    """Return the fitted dynamics with both covariances."""
    expansion, precision = solution.optimum.expansion, solution.optimum.precision
    trusting = np.linalg.inv(expansion.information + precision)
    robust = sandwich(expansion.information, expansion.scores, precision)
    return Posterior(solution.dynamics, tuple(embedded(matrix, solution.problem.free) for matrix in (trusting, robust)))


def mass_ratio(solution: Solution, other: Dynamics) -> Estimate:
    """Return the logarithm of the fitted mass over that of `other`, averaged over the data."""
    found = posterior_of(solution).estimate(log_mass)
    return replace(found, value=found.value - log_mass(other))


def fit_marginal(
    frames: Frames, finest: Frames | None, plan: MassPlan, wishes: Wishes, progress: Progress
) -> MarginalFit:
    """Choose a structure on `frames`. A Markovian one moves to the `finest` frames if it holds there too."""
    selection = Selection(wishes, progress)
    best = selection.run(Problem(frames.limited(_SELECTION_FRAMES), plan.guess, plan.guess, plan.fixed, {}))
    reasons, source = selection.reasons, plan.source
    if finest is not None and not best.layout.hidden and not best.layout.noisy:
        progress.stage("trying every frame")
        finer = _on_finer_frames(best, finest, progress)
        if finer is not None:
            best, frames = finer, finest
            reasons["tau"] = "a Markovian model holds down to the frame spacing, so every frame is used"
    if best.problem.frames is not frames:
        progress.stage("fitting all frames")
        best = refine_knots(solve(replace(best.problem, frames=frames), progress.step), progress.step)
    if plan.unconfirmed:
        ratio = mass_ratio(best, plan.guess)
        reasons["topology"] = (
            f"the data give {Estimate(np.exp(ratio.value), np.exp(ratio.value) * ratio.error)} times the topology's"
        )
        if abs(ratio.value) < min(2 * ratio.error, _MASS_AGREEMENT) and not best.layout.warp_cells:
            start = best.dynamics.with_blocks(speed=plan.guess.block("speed"))
            best, source = (
                solve(replace(best.problem, start=start, fixed=frozenset({"speed"})), progress.step),
                "topology",
            )
    return MarginalFit(best, source, reasons)


def _on_finer_frames(coarse: Solution, finest: Frames, progress: Progress) -> Solution | None:
    """Return the same structure on finer frames, unless they contradict it."""
    problem = replace(coarse.problem, frames=finest.limited(_SELECTION_FRAMES))
    if not _is_white(problem):
        return None
    fine = solve(problem, progress.step)
    points = coarse.dynamics.domain.typical(20)

    def log_diffusion(dynamics: Dynamics) -> float:
        return float(np.linalg.slogdet(dynamics.diffusion(points))[1].mean())

    def log_noise(dynamics: Dynamics) -> float:
        return float(np.linalg.slogdet(dynamics.friction(points) @ dynamics.thermal_variance(points))[1].mean())

    posterior = posterior_of(coarse)
    for quantity in (log_diffusion, log_noise):
        before = posterior.estimate(quantity)
        if abs(quantity(fine.dynamics) - before.value) > 3 * before.error:
            return None
    return fine


def _is_white(problem: Problem) -> bool:
    seen = innovations_of(problem.start, problem.frames)
    return seen.whiteness() > 1e-3 or abs(seen.autocorrelation).max() < 0.01
