"""The fit of one structure of model to one set of frames: `solve` turns a `Problem` into a `Solution`.

The likelihood is the Kalman filter's, or for diffusion along one CV that of the Smoluchowski equation.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..dynamics import EXPONENTIAL, Dynamics, Layout, Posterior
from ..dynamics.inertia import resolves_inertia
from ..dynamics.layout import MAX_CELLS
from .frames import Frames
from .innovations import Innovations
from .marginal.likelihood import MarginalLikelihood, required_stages
from .scoring import MAX_STEPS, TOLERANCE, Expansion, FitError, Optimum, Prior, embedded, minimise, sandwich
from .smoluchowski import SmoluchowskiLikelihood

TIMES = "times"
"""Among the fixed blocks, this stands for the times of the exponential modes."""

Term = Literal["friction", "mass", "noise", "memory"]
"""What a model can gain or lose: a friction or a mass that depends on position, observation noise, and memory modes."""

PILOT_FRAMES = 6000
_KNOT_GAIN = 2.0
_CROWDED = 0.6  # share of the spline's coefficients that the data may set before it gets more knots
_RIDGE_TOLERANCE = 0.15  # without inertia the fit would creep along the ridge of equal diffusion for ever


def first_guess(frames: Frames) -> Dynamics:
    """Return a flat, Markovian model with the thermal velocity and the friction that finite differences suggest."""
    domain, later = frames.domain, frames.limited(50_000).later
    after = (frames.values[later] - frames.values[later - 1]) / frames.tau
    before = (frames.values[later - 1] - frames.values[later - 2]) / frames.tau
    square = (after**2).mean(axis=0) + 1e-12 / frames.tau**2
    loss = np.clip(0.75 * ((after - before) ** 2).mean(axis=0) / square, 1e-5, 2.0)  # gamma tau, for small values
    layout = Layout(domain.periodic, (22,) if domain.cvs == 1 else (8, 8))
    cross = [0.0] * (domain.cvs - 1)
    flat = Dynamics(domain, layout, np.zeros(layout.size))
    return flat.with_blocks(
        thermal_velocity=np.r_[0.5 * np.log(square), cross], friction=np.r_[np.log(loss / frames.tau), cross]
    )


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
        Blocks that are not fitted, and perhaps `TIMES`.
    strengths : dict
        Smoothing to start from.
    slow : frozenset of str
        The shapes of slow modes, whose prior is tighter.
    """

    frames: Frames
    start: Dynamics
    guess: Dynamics
    fixed: frozenset[str]
    strengths: dict[str, float] = field(default_factory=dict)
    slow: frozenset[str] = frozenset()

    @cached_property
    def free(self) -> np.ndarray:
        """Which parameters are fitted."""
        layout = self.start.layout
        free = np.ones(layout.size, dtype=bool)
        for index, (name, kind) in enumerate(zip(layout.mode_blocks, layout.modes, strict=True)):
            free[layout.blocks[name].start] = index not in layout.signed  # a signed shape sets the amplitude itself
            free[layout.blocks[name].start + 1] = not (TIMES in self.fixed and kind == EXPONENTIAL)
        for name in self.fixed & layout.blocks.keys():
            free[layout.blocks[name]] = False
        return free

    @property
    def bounded(self) -> int:
        """Number of free parameters before the energy's."""
        return int(self.free[: self.start.layout.blocks["energy"].start].sum())

    def prior(self) -> Prior:
        """Return a new prior."""
        return Prior(self.guess, self.free, self.strengths, self.slow)

    def on(self, frames: Frames) -> "Problem":
        """Return the same problem on other frames."""
        return replace(self, frames=frames)

    def with_layout(self, layout: Layout, **blocks: np.ndarray) -> "Problem":
        """Return the problem for another structure; new scalars need `blocks` to start from and to be centred on."""
        start, guess = self.start.with_layout(layout).with_blocks(**blocks), self.guess.with_layout(layout)
        strengths = dict(self.strengths)
        if "energy" in strengths:  # the sum of squared third differences goes as cells^(cvs - 6)
            ratio = layout.energy_cells[0] / self.start.layout.energy_cells[0]
            strengths["energy"] *= ratio ** (6 - layout.cvs)
        return replace(self, start=start, guess=guess.with_blocks(**blocks), strengths=strengths)

    def with_term(self, term: Term) -> "Problem":
        """Let the friction or the mass depend on position, or else add observation noise."""
        layout, values, later = self.start.layout, self.frames.values, self.frames.later
        if term == "friction":
            return self.with_layout(replace(layout, shape_cells=_profile_cells(layout)))
        if term == "mass":
            return self.with_layout(replace(layout, warp_cells=_profile_cells(layout)[0]))
        bend = values[later] - 2 * values[later - 1] + values[later - 2]
        return self.with_layout(replace(layout, noisy=True), noise=np.log((bend**2).mean(axis=0) / 20))

    def without_term(self, term: Term) -> "Problem":
        """Take a term away again; of the memory, its last mode."""
        layout = self.start.layout
        smaller = {
            "friction": replace(layout, shape_cells=None),
            "mass": replace(layout, warp_cells=None),
            "noise": replace(layout, noisy=False),
            "memory": replace(layout, modes=layout.modes[:-1]),
        }
        return self.with_layout(smaller[term])


def finer_layout(problem: Problem, optimum: Optimum) -> Layout | None:
    """Return the layout with more knots in the energy, if the data use most of those that it has."""
    layout = problem.start.layout
    informed = np.count_nonzero(layout.bases["energy"].design(problem.frames.typical).sum(axis=0) > 0.5)
    cells = min(round(layout.energy_cells[0] * 1.5), MAX_CELLS[layout.cvs] // 2)
    if optimum.freedom[problem.bounded :].sum() < _CROWDED * informed or cells <= layout.energy_cells[0]:
        return None
    return replace(layout, energy_cells=(cells,) * layout.cvs)


def _profile_cells(layout: Layout) -> tuple[int, ...]:
    """Return the cells for a friction or a mass that depends on position: about half those of the energy."""
    return (int(np.clip(layout.energy_cells[0] // 2, 10, 24)),) if layout.cvs == 1 else (5, 5)


def likelihood_of(
    frames: Frames, dynamics: Dynamics, free: np.ndarray, stages: int | None = None
) -> MarginalLikelihood | SmoluchowskiLikelihood:
    """Return the filter's likelihood, or the exact one where an overdamped model has that."""
    if dynamics.layout.overdamped and dynamics.layout.cvs == 1 and not frames.driven:
        return SmoluchowskiLikelihood(frames, dynamics, free)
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

    def has(self, term: Term) -> bool:
        """Return whether the model has a term."""
        layout = self.layout
        sizes = {
            "friction": layout.shape_cells,
            "mass": layout.warp_cells,
            "noise": layout.noisy,
            "memory": layout.modes,
        }
        return bool(sizes[term])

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
        if isinstance(likelihood, SmoluchowskiLikelihood):
            break
    assert optimum is not None
    return Solution(problem, optimum)


def solve_with_pilot(problem: Problem, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS) -> Solution:
    """Fit from a rough start, which a pilot fit to a small part of the data brings close first."""
    if problem.frames.count > 2 * PILOT_FRAMES:
        with suppress(FitError):  # what suits the part may be unstable on the rest
            pilot = solve(problem.on(problem.frames.limited(PILOT_FRAMES)), max(2.0, tolerance), 15)
            return solve(pilot.problem.on(problem.frames), tolerance, max_steps)
    return solve(problem, tolerance, max_steps)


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
