"""Units: nm, ps, rad, and energies in kT."""

BOLTZMANN = 0.008314462618  # kJ/mol/K, so that kT/m is in nm^2/ps^2 for a mass in u


def thermal_energy(temperature: float | None) -> float:
    """Return kT in kJ/mol, or 1 without a temperature."""
    return 1.0 if temperature is None else BOLTZMANN * temperature
