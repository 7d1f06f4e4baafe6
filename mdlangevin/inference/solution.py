"""The fit of one structure of model, by the filter's likelihood or by the exact one of diffusion."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dynamics import Dynamics, Layout, Posterior
from ..dynamics.inertia import overdamped_limit, resolves_inertia
from .covariance import embedded, sandwich
from .innovations import Innovations
from .marginal.likelihood import MarginalLikelihood, required_stages
from .observations.frames import Frames
from .overdamped.propagator import PropagatorLikelihood
from .problem import Problem, finer_layout
from .scoring import MAX_STEPS, TOLERANCE, Expansion, FitError, Optimum, minimise

PILOT_FRAMES = 6000
_KNOT_GAIN = 2.0
_HELD = frozenset({"energy", "mass_weighting"})
_RIDGE_TOLERANCE = 0.15  # without inertia the fit would creep along the ridge of equal diffusion for ever


def likelihood_of(
    frames: Frames, dynamics: Dynamics, free: np.ndarray, stages: int | None = None
) -> MarginalLikelihood | PropagatorLikelihood:
    """Return the filter's likelihood, or the exact one where an overdamped model has that."""
    if dynamics.layout.overdamped and dynamics.layout.cvs == 1 and not frames.driven:
        return PropagatorLikelihood(frames, dynamics, free)
    return MarginalLikelihood(frames, dynamics, free, stages or required_stages(dynamics, frames))


def innovations_of(dynamics: Dynamics, frames: Frames) -> Innovations:
    """Return what the dynamics leave unexplained in the frames."""
    likelihood = likelihood_of(frames, dynamics, np.zeros(dynamics.layout.size, dtype=bool))
    return Innovations(likelihood.innovations(dynamics.parameters), frames)


def expansion_of(problem: Problem) -> Expansion:
    """Return minus the log-likelihood to second order, at the start of a problem."""
    return likelihood_of(problem.frames, problem.start, problem.free).expand(problem.start.parameters)


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted structure. Its `problem` starts from the fitted values, so changing it gives a warm start."""

    problem: Problem
    optimum: Optimum

    @property
    def dynamics(self) -> Dynamics:
        """The fitted equations."""
        return self.problem.start

    @property
    def layout(self) -> Layout:
        """Their structure."""
        return self.dynamics.layout

    @property
    def frames(self) -> Frames:
        """What they were fitted to."""
        return self.problem.frames

    @cached_property
    def evidence(self) -> float:
        """The log of the evidence for this structure."""
        return self.optimum.evidence

    @cached_property
    def innovations(self) -> Innovations:
        """What the model leaves unexplained."""
        return innovations_of(self.dynamics, self.frames)

    @cached_property
    def sees_inertia(self) -> bool:
        """Whether the frames are close enough to tell mass from friction."""
        return resolves_inertia(self.dynamics, self.frames.tau)

    @cached_property
    def posterior(self) -> Posterior:
        """The fitted dynamics with both covariances."""
        expansion, precision = self.optimum.expansion, self.optimum.precision
        trusting = np.linalg.inv(expansion.information + precision)
        robust = sandwich(expansion.information, expansion.scores, precision)
        return Posterior(self.dynamics, tuple(embedded(matrix, self.problem.free) for matrix in (trusting, robust)))


def solve(problem: Problem, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS) -> Solution:
    """Fit the problem, again with more stages between frames if the result turns out to need them.

    On frames far too coarse, the result can be one that only the fewer stages could follow. It is then returned as
    not converged.
    """
    stages = 0
    optimum: Optimum | None = None
    while (needed := required_stages(problem.start, problem.frames)) > stages:
        if stages and not resolves_inertia(problem.start, problem.frames.tau):
            tolerance = max(tolerance, _RIDGE_TOLERANCE)
        stages, prior, start = needed, problem.prior(), problem.start.parameters
        likelihood = likelihood_of(problem.frames, problem.start, problem.free, stages)
        try:
            found = minimise(likelihood, prior, start, problem.free, problem.bounded, tolerance, max_steps)
        except FitError:
            if optimum is None:
                raise
            return Solution(problem, replace(optimum, converged=False))
        optimum = replace(found, costs=(optimum.costs if optimum else ()) + found.costs)
        problem = replace(problem, start=problem.start.with_parameters(found.parameters), strengths=prior.strengths)
        if isinstance(likelihood, PropagatorLikelihood):
            break
    assert optimum is not None
    return Solution(problem, optimum)


def solve_from_afar(problem: Problem, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS) -> Solution:
    """Fit from a rough start, which a small part of the data brings close first."""
    if problem.frames.count > 2 * PILOT_FRAMES:
        with suppress(FitError):  # what suits the part may be unstable on the rest
            pilot = solve(problem.on(problem.frames.limited(PILOT_FRAMES)), max(2.0, tolerance), 15)
            return solve(pilot.problem.on(problem.frames), tolerance, max_steps)
    return solve(problem, tolerance, max_steps)


def refitted(problem: Problem | None, held: Dynamics) -> Dynamics:
    """Return dynamics with all but their F and their mass weighting fitted again, if the problem that gave them can."""
    if problem is not None:
        start = replace(held, domain=problem.frames.domain, bare=None)
        start = replace(start, layout=replace(held.layout, overdamped=problem.start.layout.overdamped))
        start = start.with_blocks(**{name: problem.start.block(name) for name in start.layout.blocks.keys() - _HELD})
        problem = replace(
            problem, start=start, guess=problem.guess.with_layout(start.layout), fixed=problem.fixed | _HELD
        )
        with suppress(FitError, np.linalg.LinAlgError):
            found = replace(solve(problem, 1.0, 8).dynamics, domain=held.domain, bare=held.bare)
            return overdamped_limit(found) if held.layout.overdamped else found
    return held


def with_likeliest_friction(problem: Problem) -> Problem:
    """Start from the best of many frictions. At a fixed mass, a low and a high one give steps of the same size."""
    flat = MarginalLikelihood(problem.frames.limited(PILOT_FRAMES // 4), problem.start, problem.free, 1)
    trials = [problem.start.with_friction_scaled(factor) for factor in np.logspace(0, 7, 15)]
    start = min(trials, key=lambda trial: np.nan_to_num(flat.value(trial.parameters), nan=np.inf))
    return replace(problem, start=start, guess=start)


def refine_knots(solution: Solution) -> Solution:
    """Add knots to the energy for as long as they are used and the evidence grows clearly."""
    correlation = min(abs(solution.innovations.autocorrelation[0]).max(), 0.9)
    needed = _KNOT_GAIN * (1 + correlation) / (1 - correlation)  # correlated innovations overstate every gain
    while solution.optimum.converged and (layout := finer_layout(solution.problem, solution.optimum)):
        finer = solve(solution.problem.with_layout(layout), solution.optimum.tolerance, 15)
        if not finer.optimum.converged or finer.evidence < solution.evidence + needed:
            break
        solution = finer
    return solution
