"""The error of anything that can be computed from the equations of motion."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .equations import Dynamics

Source = Literal["measured", "modelled", "both"]

STATISTICS = "statistics"
_NUDGE = 1e-6


@dataclass(frozen=True)
class Estimate:
    """A value with one standard error. A value that the data do not determine is NaN, with an infinite error.

    Attributes
    ----------
    value, error : float
        The error is the whole that can be seen, not only its statistical part.
    unit : str
    parts : dict
        Where they are known, the parts of the error by name, such as "statistics". They add in squares.
    source : str
        For a free energy or a time of a model: "measured" in the runs, "modelled", or "both".

    Examples
    --------
    >>> import mdlangevin as ml
    >>> print(ml.Estimate(6.234, 0.31, "kT"))
    6.23 ± 0.31 kT
    """

    value: float
    error: float
    unit: str = ""
    parts: Mapping[str, float] = field(default_factory=dict, kw_only=True, compare=False, repr=False)
    source: Source | Literal[""] = field(default="", kw_only=True, compare=False, repr=False)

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
class Alternative:
    """Another model of the same data. How far it lies from the chosen one is part of every error.

    Attributes
    ----------
    part : str
        The part of the error that it counts towards.
    label : str
        What it is.
    weight : float
        The factor on its squared deviation.
    """

    part: str
    label: str
    weight: float
    dynamics: Dynamics


@dataclass(frozen=True, eq=False)
class Posterior:
    """Fitted dynamics with all that is known of their error.

    The statistical part comes from the covariance of the parameters. A fit gives two: one that trusts the model, and
    one from the scatter between independent samples, which grows where the model misfits. The larger error counts. The
    other parts come from the alternatives, and all parts add in squares. Dynamics that were not fitted have no error.
    """

    dynamics: Dynamics
    covariances: tuple[np.ndarray, ...] = ()
    alternatives: tuple[Alternative, ...] = ()

    @property
    def free(self) -> np.ndarray:
        """Which parameters were fitted."""
        return self.covariances[0].diagonal() > 0

    def mapped(self, change: Callable[[Dynamics], Dynamics]) -> "Posterior":
        """Return the posterior with the same change to every model in it, which must keep their layouts."""
        others = tuple(replace(other, dynamics=change(other.dynamics)) for other in self.alternatives)
        return Posterior(change(self.dynamics), self.covariances, others)

    def statistical_error(self, quantity: Callable[[Dynamics], ArrayLike]) -> np.ndarray:
        """Return the standard error of each entry of ``quantity(dynamics)``, by linear propagation."""
        parameters, here = self.dynamics.parameters, np.asarray(quantity(self.dynamics), dtype=float)
        if not self.covariances:
            return np.zeros_like(here)

        def slope(indices: np.ndarray) -> np.ndarray:
            nudged = parameters.copy()
            nudged[indices] += _NUDGE * np.sqrt(np.arange(1, len(indices) + 1))
            return np.ravel(quantity(self.dynamics.with_parameters(nudged)) - here) / _NUDGE

        free = np.flatnonzero(self.free)
        blocks = [free[(free >= block.start) & (free < block.stop)] for block in self.dynamics.layout.blocks.values()]
        fitted = np.concatenate([free[:0], *(block for block in blocks if len(block) and slope(block).any())])
        slopes = np.reshape([slope(fitted[[row]]) for row in range(len(fitted))], (len(fitted), here.size))
        variances = [(matrix[np.ix_(fitted, fitted)] @ slopes * slopes).sum(axis=0) for matrix in self.covariances]
        return np.sqrt(np.max(variances, axis=0).clip(0.0)).reshape(here.shape)

    def spreads(self, deviations: Sequence[ArrayLike]) -> dict[str, np.ndarray]:
        """Return the parts of an error beyond the statistical one, from how far each alternative lies off."""
        squares: dict[str, np.ndarray] = {}
        for other, deviation in zip(self.alternatives, deviations, strict=True):
            squares[other.part] = squares.get(other.part, 0.0) + other.weight * np.square(deviation)
        return {part: np.sqrt(square) for part, square in squares.items()}

    def parts(self, quantity: Callable[[Dynamics], ArrayLike]) -> dict[str, np.ndarray]:
        """Return each part of the error of ``quantity(dynamics)``."""
        here = np.asarray(quantity(self.dynamics))
        deviations = [quantity(other.dynamics) - here for other in self.alternatives]
        return {STATISTICS: self.statistical_error(quantity)} | self.spreads(deviations)

    def error(self, quantity: Callable[[Dynamics], ArrayLike]) -> np.ndarray:
        """Return the whole error of each entry of ``quantity(dynamics)``."""
        return np.linalg.norm(list(self.parts(quantity).values()), axis=0)

    def estimate(self, quantity: Callable[[Dynamics], ArrayLike], unit: str = "") -> Estimate:
        """Return a single number with its whole error."""
        parts = {part: size.item() for part, size in self.parts(quantity).items()}
        return Estimate(np.asarray(quantity(self.dynamics)).item(), math.hypot(*parts.values()), unit, parts=parts)
