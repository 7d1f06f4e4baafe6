"""The marginal-likelihood estimator for one structure of model: the velocity is integrated out, never estimated."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..dynamics import Dynamics, Layout
from ..dynamics.inertia import resolves_inertia
from ..dynamics.layout import MAX_CELLS
from .frames import Frames
from .innovations import Innovations
from .likelihood import MarginalLikelihood, required_stages
from .prior import Prior
from .scoring import MAX_STEPS, TOLERANCE, FitError, Optimum, minimise

_PILOT_FRAMES = 6000
_KNOT_GAIN = 2.0
_RIDGE_TOLERANCE = 0.15  # without inertia the fit would creep along the ridge of equal diffusion for ever
_CROWDED = 0.6  # share of the spline's coefficients that the data may set before it gets more knots


def first_guess(frames: Frames) -> Dynamics:
    """Return a flat, Markovian model with the speed and the friction that the finite differences suggest."""
    domain, later = frames.domain, frames.limited(50_000).later
    after = (frames.values[later] - frames.values[later - 1]) / frames.tau
    before = (frames.values[later - 1] - frames.values[later - 2]) / frames.tau
    square = (after**2).mean(axis=0) + 1e-12 / frames.tau**2
    loss = np.clip(0.75 * ((after - before) ** 2).mean(axis=0) / square, 1e-5, 2.0)  # gamma tau, for small values
    layout = Layout(domain.periodic, (22,) if domain.cvs == 1 else (8, 8))
    cross = [0.0] * (domain.cvs - 1)
    flat = Dynamics(domain, layout, np.zeros(layout.size))
    return flat.with_blocks(speed=np.r_[0.5 * np.log(square), cross], friction=np.r_[np.log(loss / frames.tau), cross])


def innovations_of(dynamics: Dynamics, frames: Frames) -> Innovations:
    """Return what the dynamics leave unexplained in the frames."""
    nothing = np.zeros(dynamics.layout.size, dtype=bool)
    likelihood = MarginalLikelihood(frames, dynamics, nothing, required_stages(dynamics, frames))
    return Innovations(likelihood.innovations(dynamics.parameters), frames)


@dataclass(frozen=True, eq=False)
class Problem:
    """One structure to fit.

    Attributes
    ----------
    frames : Frames
    start : Dynamics
        The starting values, and the values of the fixed blocks.
    guess : Dynamics
        The centre of the wide prior on the scalars.
    fixed : frozenset of str
        Blocks that are not fitted.
    strengths : dict
        Smoothing to start from.
    """

    frames: Frames
    start: Dynamics
    guess: Dynamics
    fixed: frozenset[str]
    strengths: dict[str, float]

    @cached_property
    def free(self) -> np.ndarray:
        """Which parameters are fitted."""
        free = np.ones(self.start.layout.size, dtype=bool)
        for name in self.fixed:
            free[self.start.layout.blocks[name]] = False
        return free

    @property
    def bounded(self) -> int:
        """Number of free parameters before the energy's."""
        return int(self.free[: self.start.layout.blocks["energy"].start].sum())

    def prior(self) -> Prior:
        """Return a new prior."""
        return Prior(self.guess, self.free, self.strengths)

    def with_layout(self, layout: Layout, **blocks: np.ndarray) -> "Problem":
        """Return the problem for another structure; new scalars need `blocks` to start from and to be centred on."""
        start, guess = self.start.with_layout(layout).with_blocks(**blocks), self.guess.with_layout(layout)
        strengths = dict(self.strengths)
        if "energy" in strengths:  # the sum of squared third differences goes as cells^(cvs - 6)
            ratio = layout.energy_cells[0] / self.start.layout.energy_cells[0]
            strengths["energy"] *= ratio ** (6 - layout.cvs)
        return replace(self, start=start, guess=guess.with_blocks(**blocks), strengths=strengths)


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

    @cached_property
    def evidence(self) -> float:
        """The log of the evidence for this structure."""
        return self.optimum.evidence

    @cached_property
    def innovations(self) -> Innovations:
        """What the model leaves unexplained."""
        return innovations_of(self.dynamics, self.problem.frames)


def solve(
    problem: Problem, on_step: Callable[[], None], tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> Solution:
    """Fit the problem, again with more drifts between frames if the result turns out to need them.

    On frames far too coarse, the result can be one that only the fewer drifts could follow. It is then returned as
    not converged.
    """
    stages = 0
    optimum: Optimum | None = None
    while (needed := required_stages(problem.start, problem.frames)) > stages:
        if stages and not resolves_inertia(problem.start, problem.frames.tau):
            tolerance = max(tolerance, _RIDGE_TOLERANCE)
        stages, prior, start = needed, problem.prior(), problem.start.parameters
        likelihood = MarginalLikelihood(problem.frames, problem.start, problem.free, stages)
        limits: dict[str, Any] = {"tolerance": tolerance, "max_steps": max_steps, "on_step": on_step}
        try:
            found = minimise(likelihood, prior, start, problem.free, problem.bounded, **limits)
        except FitError:
            if optimum is None:
                raise
            return Solution(problem, replace(optimum, converged=False))
        optimum = replace(found, costs=(optimum.costs if optimum else ()) + found.costs)
        problem = replace(problem, start=problem.start.with_parameters(found.parameters), strengths=prior.strengths)
    assert optimum is not None
    return Solution(problem, optimum)


def solve_from_afar(problem: Problem, on_step: Callable[[], None]) -> Solution:
    """Fit from a rough start, which a small part of the data brings close first."""
    some = problem.frames.limited(_PILOT_FRAMES)
    if "speed" in problem.fixed:  # the size of a step then fits a low friction and a high one; only one is right
        flat = MarginalLikelihood(some, problem.start, problem.free, 1)
        trials = [problem.start.with_friction_scaled(factor) for factor in np.logspace(0, 7, 15)]
        start = min(trials, key=lambda trial: np.nan_to_num(flat.value(trial.parameters), nan=np.inf))
        problem = replace(problem, start=start, guess=start)
    if problem.frames.count > 2 * _PILOT_FRAMES:
        pilot = solve(replace(problem, frames=some), on_step, 2.0, 15)
        with suppress(FitError):  # what suits the part may be unstable on the rest
            return solve(replace(pilot.problem, frames=problem.frames), on_step)
    return solve(problem, on_step)


def finer_layout(problem: Problem, optimum: Optimum) -> Layout | None:
    """Return the layout with more knots in the energy, if the data use most of those that it has."""
    layout = problem.start.layout
    informed = np.count_nonzero(layout.bases["energy"].design(problem.frames.typical).sum(axis=0) > 0.5)
    cells = min(round(layout.energy_cells[0] * 1.5), MAX_CELLS[layout.cvs] // 2)
    if optimum.freedom[problem.bounded :].sum() < _CROWDED * informed or cells <= layout.energy_cells[0]:
        return None
    return replace(layout, energy_cells=(cells,) * layout.cvs)


def profile_cells(layout: Layout) -> tuple[int, ...]:
    """Return the cells for a friction or a mass that depends on position: about half those of the energy."""
    return (int(np.clip(layout.energy_cells[0] // 2, 10, 24)),) if layout.cvs == 1 else (5, 5)


def refine_knots(solution: Solution, on_step: Callable[[], None]) -> Solution:
    """Add knots to the energy for as long as they are used and the evidence grows clearly."""
    correlation = min(abs(solution.innovations.autocorrelation[0]).max(), 0.9)
    needed = _KNOT_GAIN * (1 + correlation) / (1 - correlation)  # correlated innovations overstate every gain
    while solution.optimum.converged and (layout := finer_layout(solution.problem, solution.optimum)):
        finer = solve(solution.problem.with_layout(layout), on_step, max_steps=15)
        if not finer.optimum.converged or finer.evidence < solution.evidence + needed:
            break
        solution = finer
    return solution
