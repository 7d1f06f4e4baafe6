"""Standard errors of anything that can be computed from the parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .equations import Dynamics

_NUDGE = 1e-6


@dataclass(frozen=True)
class Estimate:
    """A value with one standard error. A value that the data do not determine is NaN, with an infinite error."""

    value: float
    error: float
    unit: str = ""

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if not math.isfinite(self.value):
            return "unknown"
        if not 0 < self.error < math.inf:
            return f"{self.value:.4g} {self.unit}".rstrip()
        size = max(abs(self.value), self.error)
        power = 0 if 1e-3 <= size < 1e6 else math.floor(math.log10(size))
        value, error = self.value / 10.0**power, self.error / 10.0**power
        digits = min(6, 1 - math.floor(math.log10(error)))
        text = " ± ".join(f"{round(number, digits):.{max(digits, 0)}f}" for number in (value, error))
        return f"{f'({text})e{power}' if power else text} {self.unit}".rstrip()


@dataclass(frozen=True, eq=False)
class Posterior:
    """Fitted dynamics with estimates of the covariance of their parameters.

    A fit gives two: one that trusts the model, and one from the scatter between independent samples, which grows
    where the model misfits. Every error is the larger of the two. Dynamics that were not fitted have none.
    """

    dynamics: Dynamics
    covariances: tuple[np.ndarray, ...] = ()

    def error(self, quantity: Callable[[Dynamics], ArrayLike]) -> np.ndarray:
        """Return the standard error of each entry of ``quantity(dynamics)``, by linear propagation."""
        parameters, here = self.dynamics.parameters, np.asarray(quantity(self.dynamics), dtype=float)
        if not self.covariances:
            return np.zeros_like(here)
        fitted = np.flatnonzero(self.covariances[0].diagonal())
        slopes = np.empty((len(fitted), here.size))
        for row, index in enumerate(fitted):
            nudged = parameters.copy()
            nudged[index] += _NUDGE
            slopes[row] = np.ravel(quantity(self.dynamics.with_parameters(nudged)) - here) / _NUDGE
        variances = [(matrix[np.ix_(fitted, fitted)] @ slopes * slopes).sum(axis=0) for matrix in self.covariances]
        return np.sqrt(np.max(variances, axis=0).clip(0.0)).reshape(here.shape)

    def estimate(self, quantity: Callable[[Dynamics], ArrayLike], unit: str = "") -> Estimate:
        """Return a single number with its error."""
        return Estimate(np.asarray(quantity(self.dynamics)).item(), self.error(quantity).item(), unit)
