"""Units: nm, ps, rad, and energies in kT."""

import math
from collections.abc import Sequence
from typing import Literal

from .errors import InputError

BOLTZMANN = 0.008314462618  # kJ/mol/K, so that kT/m is in nm^2/ps^2 for a mass in u
KCAL = 4.184  # kJ
EnergyUnit = Literal["kT", "kJ/mol", "kcal/mol"]
_KILOJOULES = {"kJ/mol": 1.0, "kcal/mol": KCAL}


def thermal_energy(temperature: float | None) -> float:
    """Return kT in kJ/mol, or 1 without a temperature."""
    return 1.0 if temperature is None else BOLTZMANN * temperature


def thermal_energy_in(unit: EnergyUnit, temperature: float | None) -> float:
    """Return kT in a unit of energy."""
    if unit == "kT":
        return 1.0
    if unit not in _KILOJOULES:
        raise InputError(f"the unit of energy must be kT, {' or '.join(_KILOJOULES)}, not {unit!r}")
    if temperature is None:
        raise InputError(f"energies in {unit} need the temperature")
    return thermal_energy(temperature) / _KILOJOULES[unit]


def to_degrees(units: Sequence[str], periods: Sequence[float | None]) -> tuple[list[float], tuple[str, ...]]:
    """Return the factor on each CV and its new unit. An angle is in rad, or has no unit and a period of 2 pi."""
    angles = [
        unit == "rad" or (not unit and math.isclose(period or 0.0, math.tau, rel_tol=1e-4))
        for unit, period in zip(units, periods, strict=True)
    ]
    names = tuple("deg" if angle else unit for angle, unit in zip(angles, units, strict=True))
    return [math.degrees(1) if angle else 1.0 for angle in angles], names
