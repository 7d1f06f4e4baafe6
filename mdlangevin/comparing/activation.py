"""Arrhenius's and Eyring's laws, fitted to rates with errors.

Both are straight lines in 1/T: ``ln k = ln A - E / RT``, and ``ln(k h / kB T) = S / R - H / RT``. A rate's error is
symmetric in its logarithm, so each point weighs as its inverse squared relative error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import chi2

from ..dynamics import Estimate
from ..errors import InputError, positive
from ..runtime.text import section
from ..units import EnergyUnit, thermal_energy_in

RATES, SCATTER = "rates", "scatter"
"""Parts of the error."""

_FREQUENCY = 0.020836619123  # kB / h, in 1/ps/K
_EXACT = 1e-9  # the relative error of a rate that has none
_RARE = 0.01  # chance of the scatter about the line, below which the law is in doubt


class Line(NamedTuple):
    """A line through points, by its level at the weighted mean of x, where level and slope are independent."""

    x: np.ndarray
    points: Sequence[Estimate]
    centre: float
    level: Estimate
    slope: Estimate
    chi_squared: float

    def at(self, x: float) -> Estimate:
        """Return the height of the line at an x in 1/K."""
        return self.level + self.slope * Estimate(x - self.centre, 0.0, "1/K")


@dataclass(frozen=True, eq=False, repr=False)
class Activation:
    """How a rate changes with temperature. `fit_activation` makes it.

    Where the rates scatter about the line by more than their errors, all errors grow by that factor; their `parts` are
    "rates" and "scatter". The estimates keep their correlations in formulas.

    Attributes
    ----------
    temperatures : tuple of float
        In K.
    rates : tuple of Estimate
        In 1/ps.
    unit : {"kJ/mol", "kcal/mol"}

    Examples
    --------
    >>> import mdlangevin as ml
    >>> fit = ml.fit_activation([250, 350], [ml.Estimate(0.004, 0.0004), ml.Estimate(0.022, 0.0022)])
    >>> print(fit.enthalpy, fit.entropy, sep=", ")
    10.0 ± 1.0 kJ/mol, -19.8 ± 3.6 J/mol/K
    """

    temperatures: tuple[float, ...]
    rates: tuple[Estimate, ...]
    unit: EnergyUnit
    _arrhenius: Line
    _eyring: Line

    @property
    def energy(self) -> Estimate:
        """Arrhenius's activation energy."""
        return -self._arrhenius.slope * self._gas_constant

    @property
    def log_prefactor(self) -> Estimate:
        """The natural logarithm of Arrhenius's prefactor in 1/ps. The error is symmetric in this."""
        return self._arrhenius.at(0.0)

    @property
    def enthalpy(self) -> Estimate:
        """Eyring's activation enthalpy. From runs at one volume it is an energy, without the work pV."""
        return -self._eyring.slope * self._gas_constant

    @property
    def entropy(self) -> Estimate:
        """Eyring's activation entropy, in J/mol/K or cal/mol/K. It takes in the transmission coefficient."""
        return self._eyring.at(0.0) * Estimate(1000 * thermal_energy_in(self.unit, 1.0), 0.0, f"{self.unit[1:]}/K")

    @property
    def chi_squared(self) -> float:
        """Of the rates about Arrhenius's line. It has two degrees of freedom less than there are rates."""
        return self._arrhenius.chi_squared

    @property
    def caution(self) -> str:
        """Empty, unless the rates contradict the law, or are too few to test it."""
        if len(self.rates) == 2 or chi2.sf(self.chi_squared, len(self.rates) - 2) >= _RARE:
            return "two temperatures cannot show whether the line is straight" * (len(set(self.temperatures)) == 2)
        return (
            f"the rates lie on no line (χ² = {self.chi_squared:.3g} for {len(self.rates) - 2} degree(s) of freedom), "
            "so the activation energy changes with temperature, or the results differ in more than that"
        )

    @property
    def _gas_constant(self) -> Estimate:
        return Estimate(thermal_energy_in(self.unit, 1.0), 0.0, f"{self.unit}/K")

    def rate_at(self, temperature: float) -> Estimate:
        """Return the rate at a temperature in K by Arrhenius's line. The error holds only as far as the line does.

        Returns
        -------
        Estimate
            In 1/ps.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> fit = ml.fit_activation([250, 350], [ml.Estimate(0.004, 0.0004), ml.Estimate(0.022, 0.0022)])
        >>> print(fit.rate_at(350))
        0.0220 ± 0.0022 1/ps
        """
        return self._arrhenius.at(1 / positive(temperature, "the temperature")).exp() * Estimate(1.0, 0.0, "1/ps")

    def estimates(self) -> dict[str, Estimate]:
        """Return the parameters of both laws by their labels.

        Returns
        -------
        dict of str to Estimate

        Examples
        --------
        >>> import mdlangevin as ml
        >>> fit = ml.fit_activation([250, 350], [ml.Estimate(0.004, 0.0004), ml.Estimate(0.022, 0.0022)])
        >>> print(fit.estimates()["Activation energy"])
        12.4 ± 1.0 kJ/mol
        """
        return {
            "Activation energy": self.energy,
            "ln of the prefactor in 1/ps": self.log_prefactor,
            "Activation enthalpy": self.enthalpy,
            "Activation entropy": self.entropy,
        }

    def __str__(self) -> str:
        rows = [(label, str(found)) for label, found in self.estimates().items()]
        return section(repr(self)[1:-1], rows + [("Caution", self.caution)] * bool(self.caution))

    def __repr__(self) -> str:
        span = f"{min(self.temperatures):g} to {max(self.temperatures):g} K"
        return f"<Arrhenius and Eyring fits of {len(self.rates)} rates, {span}>"


def fit_activation(temperatures: ArrayLike, rates: Sequence[Estimate], *, unit: EnergyUnit = "kJ/mol") -> Activation:
    """Fit Arrhenius's and Eyring's laws to independent rates of one process.

    Parameters
    ----------
    temperatures : array_like
        In K; at least two must differ.
    rates : sequence of Estimate
        In 1/ps, one for each temperature.
    unit : {"kJ/mol", "kcal/mol"}

    Returns
    -------
    Activation
        With the activation `energy` and `enthalpy` in `unit`, the `entropy`, and `rate_at` any temperature.

    References
    ----------
    H. Eyring, J. Chem. Phys. 3, 107 (1935), https://doi.org/10.1063/1.1749604

    Examples
    --------
    >>> import mdlangevin as ml
    >>> times = [ml.Estimate(250, 25, "ps"), ml.Estimate(95, 9.5, "ps"), ml.Estimate(45, 4.5, "ps")]
    >>> print(ml.fit_activation([250, 300, 350], [1 / time for time in times]).energy)
    12.4 ± 1.0 kJ/mol
    """
    kelvins, rates = np.array([positive(one, "a temperature") for one in np.ravel(temperatures).tolist()]), tuple(rates)
    if unit == "kT":
        raise InputError("kT changes with the temperature, so an activation energy must be in kJ/mol or kcal/mol")
    thermal_energy_in(unit, 1.0)
    if len(rates) != len(kelvins) or not rates:
        raise InputError(f"each temperature needs one rate, but there are {len(kelvins)} and {len(rates)}")
    if not np.ptp(kelvins):
        raise InputError(f"there is a single temperature, {kelvins[0]:g} K, and an activation energy needs two or more")
    for kelvin, rate in zip(kelvins, rates, strict=True):
        if not isinstance(rate, Estimate) or rate.unit not in ("1/ps", ""):
            raise InputError(f"the rate at {kelvin:g} K must be an Estimate in 1/ps, such as 1 / time, not {rate}")
        if not (0 < rate.value < math.inf and 0 <= rate.error < math.inf):
            raise InputError(f"the rate at {kelvin:g} K is {rate}, and a fit needs a positive one with an error")
    logarithms = [rate.log() for rate in rates]
    relative = [value - math.log(_FREQUENCY * kelvin) for value, kelvin in zip(logarithms, kelvins, strict=True)]
    lines = _line(1 / kelvins, logarithms), _line(1 / kelvins, relative)
    return Activation(tuple(kelvins.tolist()), rates, unit, *lines)


def _line(x: np.ndarray, points: Sequence[Estimate]) -> Line:
    """Return the line of weighted least squares through pure numbers against x in 1/K."""
    y, weights = np.array([one.value for one in points]), np.array([max(one.error, _EXACT) for one in points]) ** -2
    centre, level = np.average(x, weights=weights), np.average(y, weights=weights)
    spread = weights @ (x - centre) ** 2
    slope = weights @ ((x - centre) * (y - level)) / spread
    misfit = float(weights @ (y - level - slope * (x - centre)) ** 2)
    excess, source = max(misfit / (len(x) - 2) - 1, 0.0) if len(x) > 2 else 0.0, sum(points[1:], points[0]).source

    def estimate(value: float, variance: float, unit: str) -> Estimate:
        parts = {RATES: math.sqrt(variance), SCATTER: math.sqrt(variance * excess)}
        return Estimate(float(value), math.hypot(*parts.values()), unit, parts=parts, source=source)

    return Line(
        x, points, float(centre), estimate(level, 1 / weights.sum(), ""), estimate(slope, 1 / spread, "K"), misfit
    )
