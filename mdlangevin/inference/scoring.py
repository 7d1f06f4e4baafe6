"""Penalised Fisher scoring, with the smoothing chosen along the way.

Each step is Newton's, with the Fisher information in place of the second derivatives: it is never negative, and the
filter gives it for free. Where the model misfits it is not the true curvature, and a BFGS term learns the difference. A
step that does not lower the cost is shortened. All costs are minus a log-likelihood, so a cost of 1/2 is one standard
error in the direction in which the step goes.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor

from ..runtime import progress
from .prior import Prior

COMPLEX_STEP = 1e-30  # the imaginary part of f(x + ih) is h f'(x), with no rounding error from a difference
MAX_STEPS = 60  # a model that holds needs 3 to 12; one that needs more than this is reported as not converged
TOLERANCE = 0.02  # the gain that the next step promises: what is left to go is a fifth of a standard error
_LONGEST_STEP = 1.0  # in a logarithm: the information at one friction says little about one that is e times larger
_UNSEEN_STEP = 0.2  # the same for the last step, which is taken without evaluating it
_SHORTENING, _MOST_SHORTENINGS = 0.35, 8  # of a step that went uphill: down to 1/4000 of it
_STALLED = 25  # tolerances, or one standard error by default: a fit that finds no way down this near has converged
_FAR = 30.0  # a step that gains more has crossed ground so uneven that what BFGS learnt on it would mislead
_SAFE_SHARE = (
    0.97  # the BFGS term is used only if it leaves the rest of the information as curvature in every direction
)
_LEAST_CURVATURE = 0.05  # of that expected along a step; if less is seen, the BFGS term starts afresh
_LARGEST_INFORMATION = 1e18  # more comes only from a filter that has become unstable


class Expansion(NamedTuple):
    """Minus a log-likelihood to second order in the free parameters."""

    value: float
    scores: np.ndarray  # (samples, free): the gradient of each independent sample
    information: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of the whole."""
        return self.scores.sum(axis=0)

    @property
    def finite(self) -> bool:
        """Whether the parameters gave a valid model."""
        return bool(np.isfinite(self.value) and (np.abs(self.information) < _LARGEST_INFORMATION).all())


class Objective(Protocol):
    """Minus a log-likelihood of the whole parameter vector."""

    def value(self, parameters: np.ndarray) -> float: ...

    def expand(self, parameters: np.ndarray) -> Expansion: ...


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the scoring ended."""

    parameters: np.ndarray
    expansion: Expansion  # within one short step of the parameters
    precision: np.ndarray  # of the prior
    cost: float  # of likelihood and prior together
    converged: bool
    tolerance: float
    costs: tuple[float, ...]  # minus the log-likelihood at each step
    remaining: np.ndarray  # the step that would come next, in the free parameters

    @property
    def evidence(self) -> float:
        """The log of the likelihood integrated over the prior, by Laplace's approximation."""
        posterior = self.expansion.information + self.precision
        return -self.cost + 0.5 * float(np.linalg.slogdet(self.precision)[1] - np.linalg.slogdet(posterior)[1])

    @property
    def freedom(self) -> np.ndarray:
        """How far the data and not the prior set each free parameter, from 0 to 1."""
        information = self.expansion.information
        return np.linalg.solve(information + self.precision, information).diagonal()


class FitError(ArithmeticError):
    """The likelihood cannot be evaluated at the starting values."""


def minimise(
    objective: Objective,
    prior: Prior,
    start: np.ndarray,
    free: np.ndarray,
    bounded: int,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Optimum:
    """Minimise the objective plus the prior's cost over the `free` parameters, and adapt the prior's smoothing.

    The first `bounded` free parameters are logarithms, which move by a limited amount in one step.
    """

    def moved(step: np.ndarray) -> np.ndarray:
        trial = parameters.copy()
        trial[free] += step
        return trial

    parameters, here = start, objective.expand(start)
    if not here.finite:
        raise FitError("the likelihood is not finite at the starting values")
    costs, converged, secant = [here.value], False, np.zeros_like(here.information)
    for count in range(max_steps + 1):
        progress.step()
        prior.adapt(parameters[free], here.gradient, here.information)
        precision, cost = prior.precision, here.value + prior.cost(parameters[free])
        gradient = here.gradient + precision @ (parameters[free] - prior.centre)
        step = _step(here.information + precision, secant, gradient, bounded, _LONGEST_STEP)
        gain = -0.5 * float(gradient @ step)
        if gain < tolerance:
            step = _step(here.information + precision, secant, gradient, bounded, _UNSEEN_STEP)
            converged, parameters, cost = True, moved(step), cost + 0.5 * float(gradient @ step)
            break
        if count == max_steps:
            break
        there = objective.expand(moved(step))
        if not (there.finite and there.value + prior.cost(moved(step)[free]) < cost):
            for _ in range(_MOST_SHORTENINGS):
                step = step * _SHORTENING
                if objective.value(moved(step)) + prior.cost(moved(step)[free]) < cost:
                    break
            else:
                converged = gain < _STALLED * tolerance
                break
            there = objective.expand(moved(step))
            if not there.finite:
                break
        secant = _updated(
            secant, there.information + precision, step, there.gradient - here.gradient + precision @ step
        )
        if gain > _FAR:
            secant *= 0.0
        parameters, here = moved(step), there
        costs.append(here.value)
    return Optimum(parameters, here, precision, cost, converged, tolerance, tuple(costs), step * (not converged))


def _step(fisher: np.ndarray, secant: np.ndarray, gradient: np.ndarray, bounded: int, longest: float) -> np.ndarray:
    """Return the Newton step, damped until the logarithms move little enough."""
    try:
        cho_factor(_SAFE_SHARE * fisher + secant)
        curvature = fisher + secant
    except np.linalg.LinAlgError:
        curvature = fisher
    damping = np.zeros(len(gradient))
    while True:
        step = -np.linalg.solve(curvature + np.diag(damping), gradient)
        far = np.abs(step[:bounded]) > longest
        if not far.any():
            return step
        damping[:bounded][far] = 3.0 * damping[:bounded][far] + 0.2


def _updated(secant: np.ndarray, fisher: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Learn, by a BFGS update, the curvature that the Fisher information lacks where the model misfits."""
    image = (fisher + secant) @ step
    seen, expected = float(change @ step), float(image @ step)
    if not _LEAST_CURVATURE * expected < seen or expected <= 0.0:
        return np.zeros_like(secant)
    return secant + np.outer(change, change) / seen - np.outer(image, image) / expected
