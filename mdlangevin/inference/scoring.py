"""Penalised Fisher scoring, with the smoothing chosen along the way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor

from .prior import Prior

MAX_STEPS = 60
TOLERANCE = 0.02  # of the log-likelihood: the step that is left is a fifth of a standard error
_LONGEST_STEP = 1.0  # in any parameter but the energy's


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
        return bool(np.isfinite(self.value) and np.isfinite(self.information).all())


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
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    on_step: Callable[[], None] = lambda: None,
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
        on_step()
        prior.adapt(parameters[free], here.gradient, here.information)
        precision, cost = prior.precision, here.value + prior.cost(parameters[free])
        gradient = here.gradient + precision @ (parameters[free] - prior.centre)
        step = _step(here.information + precision, secant, gradient, bounded)
        gain = -0.5 * float(gradient @ step)
        if gain < tolerance:
            converged = True
            if np.abs(step[:bounded]).max(initial=0.0) < 0.1:  # short enough to be taken unseen
                parameters, cost = moved(step), cost - gain
            break
        if count == max_steps:
            break
        there = objective.expand(moved(step))
        if not (there.finite and there.value + prior.cost(moved(step)[free]) < cost):
            for _ in range(8):
                step = step * 0.35
                if objective.value(moved(step)) + prior.cost(moved(step)[free]) < cost:
                    break
            else:
                converged = gain < 25 * tolerance  # no way down is left, within a standard error of the goal
                break
            there = objective.expand(moved(step))
        secant = _updated(
            secant, there.information + precision, step, there.gradient - here.gradient + precision @ step
        )
        if gain > 30.0:
            secant *= 0.0
        parameters, here = moved(step), there
        costs.append(here.value)
    return Optimum(parameters, here, precision, cost, converged, tolerance, tuple(costs))


def _step(fisher: np.ndarray, secant: np.ndarray, gradient: np.ndarray, bounded: int) -> np.ndarray:
    """Return the Newton step, damped until the logarithms move little enough."""
    try:
        cho_factor(0.97 * fisher + secant)
        curvature = fisher + secant
    except np.linalg.LinAlgError:
        curvature = fisher
    damping = np.zeros(len(gradient))
    while True:
        step = -np.linalg.solve(curvature + np.diag(damping), gradient)
        far = np.abs(step[:bounded]) > _LONGEST_STEP
        if not far.any():
            return step
        damping[:bounded][far] = 2.0 * damping[:bounded][far] + 0.05


def _updated(secant: np.ndarray, fisher: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Learn, by a BFGS update, the curvature that the Fisher information lacks where the model misfits."""
    image = (fisher + secant) @ step
    seen, expected = float(change @ step), float(image @ step)
    if not 0.05 * expected < seen or expected <= 0.0:
        return np.zeros_like(secant)
    return secant + np.outer(change, change) / seen - np.outer(image, image) / expected
