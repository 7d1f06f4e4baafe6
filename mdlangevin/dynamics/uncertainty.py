"""The error of anything that can be computed from the equations of motion."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .equations import Dynamics

Source = Literal["measured", "modelled", "both"]

STATISTICS, HYSTERESIS = "statistics", "hysteresis"
_BY_CHANCE = 2.0  # statistical errors, by which half of the runs may differ from all with no hysteresis
_NUDGE = 1e-6
_SYMMETRIC, _ASYMMETRIC = 0.2, 0.5  # relative errors: from the first an interval is added, from the second ± is dropped
_WIDEST = 1000  # the factor on either side of a value beyond which an interval tells nothing
_FACTOR = re.compile(r"(.+?)(?:([²³])|\^(-?\d+(?:\.\d+)?))?")  # of a unit, with its power


@dataclass(frozen=True)
class Estimate:
    """A value with one standard error. A value that the data do not determine is NaN, with an infinite error.

    Estimates and numbers can be added, subtracted, multiplied, divided and raised to a power, and go into `log`,
    `log10`, `exp` and `sqrt`. Errors are carried to first order. An estimate that enters a formula twice counts as one
    quantity; different estimates count as independent, which two numbers of one model seldom are.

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
    >>> forward, back = ml.Estimate(0.03, 0.003, "1/ps"), ml.Estimate(0.01, 0.001, "1/ps")
    >>> print(1 / (forward + back), "and", forward / (forward + back))
    25.0 ± 2.0 ps and 0.750 ± 0.027
    """

    value: float
    error: float
    unit: str = ""
    parts: Mapping[str, float] = field(default_factory=dict, kw_only=True, compare=False, repr=False)
    source: Source | Literal[""] = field(default="", kw_only=True, compare=False, repr=False)

    # For the result of a formula: the estimates that went into it, each with the derivative by it.
    _slopes: ClassVar[tuple[tuple["Estimate", float], ...]] = ()

    def log(self) -> "Estimate":
        """Return the natural logarithm of the value in its unit. ``numpy.log`` calls this.

        Returns
        -------
        Estimate
            Without a unit; unknown unless the value is positive.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> print(ml.Estimate(100, 12, "ps").log())
        4.61 ± 0.12
        """
        return _derived(math.log(self.value), "", (self, 1 / self.value)) if self.value > 0 else _derived(math.nan, "")

    def log10(self) -> "Estimate":
        """Return the logarithm to base ten of the value in its unit. ``numpy.log10`` calls this.

        Returns
        -------
        Estimate
            Without a unit; unknown unless the value is positive.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> print(ml.Estimate(100, 12, "ps").log10())
        2.000 ± 0.052
        """
        return self.log() / math.log(10)

    def exp(self) -> "Estimate":
        """Return the exponential of a pure number, or of an energy in kT. ``numpy.exp`` calls this.

        Returns
        -------
        Estimate
            Without a unit.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> print((-ml.Estimate(2, 0.1, "kT")).exp())
        0.135 ± 0.014
        """
        if self.unit not in ("", "kT"):
            raise InputError(f"an exponent must be a pure number or in kT, not in {self.unit}")
        with np.errstate(over="ignore"):
            value = float(np.exp(self.value))
        return _derived(value, "", (self, value))

    def sqrt(self) -> "Estimate":
        """Return the square root. ``numpy.sqrt`` calls this.

        Returns
        -------
        Estimate
            In the root of the unit.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> print(ml.Estimate(16, 2, "1/ps²").sqrt())
        4.00 ± 0.25 1/ps
        """
        return self**0.5

    def __add__(self, other: "Estimate | float") -> "Estimate":
        if not isinstance(other, Estimate):
            return _derived(self.value + other, self.unit, (self, 1)) if isinstance(other, Real) else NotImplemented
        if self.unit and other.unit and _powers((self.unit, 1), (other.unit, -1)):
            raise InputError(f"estimates in {self.unit} and in {other.unit} cannot be added or subtracted")
        return _derived(self.value + other.value, self.unit or other.unit, (self, 1), (other, 1))

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        if not isinstance(other, Estimate):
            return _derived(self.value * other, self.unit, (self, other)) if isinstance(other, Real) else NotImplemented
        unit = _unit_of((self.unit, 1), (other.unit, 1))
        return _derived(self.value * other.value, unit, (self, other.value), (other, self.value))

    def __pow__(self, power: float) -> "Estimate":
        if not isinstance(power, Real):
            return NotImplemented
        with np.errstate(all="ignore"):
            value, slope = np.float64(self.value) ** power, power and power * np.float64(self.value) ** (power - 1)
        return _derived(value, _unit_of((self.unit, power)), (self, float(slope)))

    def __neg__(self) -> "Estimate":
        return self * -1

    def __abs__(self) -> "Estimate":
        return self * math.copysign(1, self.value)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self + -other if isinstance(other, Estimate | Real) else NotImplemented

    def __rsub__(self, other: float) -> "Estimate":
        return (-self).__add__(other)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        if isinstance(other, Estimate):
            return self * other**-1
        return self * (1 / other) if isinstance(other, Real) else NotImplemented

    def __rtruediv__(self, other: float) -> "Estimate":
        return (self**-1).__mul__(other)

    __radd__, __rmul__ = __add__, __mul__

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


UNKNOWN = Estimate(math.nan, math.inf)
"""A number that the data do not determine."""


def log_interval(value: ArrayLike, log_error: ArrayLike) -> np.ndarray:
    """Return the two ends of the 95 % interval of a positive quantity, from the standard error of its logarithm."""
    factor = np.exp(np.minimum(1.96 * np.asarray(log_error), 100.0))
    return np.array([value / factor, value * factor])


def positive_text(found: Estimate, log_error: float | None = None) -> str:
    """Return a quantity that cannot be negative as text: with ± if its error is small, with its interval if large.

    `log_error` is the error of its logarithm, by default the relative error.

    Examples
    --------
    >>> for error in (3, 12, 30):
    ...     print(positive_text(Estimate(30, error, "1/ps")))
    30.0 ± 3.0 1/ps
    30 ± 12 1/ps (95 %: 14 to 66)
    30 1/ps (95 %: 4.2 to 210)
    """
    if not 0 < found.value < math.inf:
        return str(found)
    relative = found.error / found.value
    log_error = relative if log_error is None else log_error
    if max(relative, log_error) < _SYMMETRIC:
        return str(found)
    if max(relative, log_error) < _ASYMMETRIC:
        return f"{found} ({_interval_text(found.value, log_error)})"
    return with_interval(found.value, log_error, found.unit)


def with_interval(value: float, log_error: float, unit: str) -> str:
    """Return a positive value and its 95 % interval as text, from the standard error of its logarithm."""
    return f"{_two_digits(value)} {unit}".rstrip() + f" ({_interval_text(value, log_error)})"


def _interval_text(value: float, log_error: float) -> str:
    low, high = log_interval(value, log_error)
    if not high < _WIDEST * value:
        return f"not known to a factor of {_WIDEST}"
    return f"95 %: {_two_digits(low)} to {_two_digits(high)}"


def _two_digits(number: float) -> str:
    mantissa, power = f"{number:.1e}".split("e")
    return f"{float(f'{number:.1e}'):g}" if -3 <= int(power) < 4 else f"{mantissa}e{int(power)}"


def _derived(value: float, unit: str, *operands: tuple[Estimate, float]) -> Estimate:
    """Return the result of a formula, from its value and its derivative by each operand."""
    found: dict[int, tuple[Estimate, float]] = {}
    for operand, outer in operands:
        for origin, inner in operand._slopes or [(operand, 1.0)]:
            found[id(origin)] = origin, found.get(id(origin), (origin, 0.0))[1] + outer * inner
    uncertain = [(origin, slope) for origin, slope in found.values() if slope and origin.error]
    error = math.hypot(*(slope * origin.error for origin, slope in uncertain))
    if not math.isfinite(value):
        return Estimate(math.nan, math.inf, unit)
    named = all(origin.parts for origin, _ in uncertain)
    parts = {
        part: math.hypot(*(slope * origin.parts.get(part, 0.0) for origin, slope in uncertain))
        for part in dict.fromkeys(part for origin, _ in uncertain if named for part in origin.parts)
    }
    sources: set[Source] = {origin.source for origin, _ in found.values() if origin.source}
    source: Source | Literal[""] = "both" if len(sources) > 1 else sources.pop() if sources else ""
    result = Estimate(float(value), error, unit, parts=parts, source=source)
    vars(result)["_slopes"] = tuple(found.values())  # no field, so that a copy with another error starts afresh
    return result


def _powers(*factors: tuple[str, float]) -> dict[str, float]:
    """Return the power of each simple unit in a product of units such as "nm²/ps", each raised to a power."""
    powers: dict[str, float] = {}
    for unit, outer in factors:
        for place, words in enumerate(unit.split("/")):
            for name, raised, written in (
                found.groups() for word in words.split() if (found := _FACTOR.fullmatch(word))
            ):
                own = {"²": 2, "³": 3}.get(raised) or float(written or 1)
                powers[name] = powers.get(name, 0.0) + (-own if place else own) * outer
    return {name: power for name, power in powers.items() if abs(power) > 1e-9 and name != "1"}


def _unit_of(*factors: tuple[str, float]) -> str:
    """Return a product of units, each raised to a power."""
    above: list[str] = []
    below: list[str] = []
    for name, power in _powers(*factors).items():
        (above if power > 0 else below).append(name + {1.0: "", 2.0: "²", 3.0: "³"}.get(abs(power), f"^{abs(power):g}"))
    return "/".join([" ".join(above) or "1" * bool(below), *below])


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

    def spreads(self, statistical: ArrayLike, deviations: Sequence[ArrayLike]) -> dict[str, np.ndarray]:
        """Return all parts of an error, from the statistical one and from how far each alternative lies off."""
        squares: dict[str, np.ndarray] = {STATISTICS: np.square(statistical)}
        for other, deviation in zip(self.alternatives, deviations, strict=True):
            squares[other.part] = squares.get(other.part, 0.0) + other.weight * np.square(deviation)
        if HYSTERESIS in squares:
            squares[HYSTERESIS] = np.maximum(squares[HYSTERESIS] - _BY_CHANCE**2 * squares[STATISTICS], 0.0)
        return {part: np.sqrt(square) for part, square in squares.items()}

    def parts(self, quantity: Callable[[Dynamics], ArrayLike]) -> dict[str, np.ndarray]:
        """Return each part of the error of ``quantity(dynamics)``."""
        here = np.asarray(quantity(self.dynamics))
        deviations = [quantity(other.dynamics) - here for other in self.alternatives]
        return self.spreads(self.statistical_error(quantity), deviations)

    def error(self, quantity: Callable[[Dynamics], ArrayLike]) -> np.ndarray:
        """Return the whole error of each entry of ``quantity(dynamics)``."""
        return np.linalg.norm(list(self.parts(quantity).values()), axis=0)

    def estimate(self, quantity: Callable[[Dynamics], ArrayLike], unit: str = "") -> Estimate:
        """Return a single number with its whole error."""
        parts = {part: size.item() for part, size in self.parts(quantity).items()}
        return Estimate(np.asarray(quantity(self.dynamics)).item(), math.hypot(*parts.values()), unit, parts=parts)
