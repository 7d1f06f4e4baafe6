"""Where the mass comes from: the user, the topology, or the fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..dynamics import Dynamics
from ..dynamics.warp import warp_parameters
from ..ensemble import Ensemble, TopologyMass
from ..errors import InputError, positive
from ..units import thermal_energy

NOTABLE_CHANGE = 0.1  # of the log of the mass over the bulk of the data; less counts as constant
_WARP_CELLS = 12


@dataclass(frozen=True, eq=False)
class MassPlan:
    """What is known of the mass before the fit.

    Attributes
    ----------
    guess : Dynamics
        The first guess, with that mass put in.
    source : str
        "given", "topology", or "fitted".
    variable : bool or None
        None leaves it to the data.
    unconfirmed : bool
        The guess holds the topology's mass, which the data must confirm.
    note : str
    """

    guess: Dynamics
    source: str
    variable: bool | None
    unconfirmed: bool = False
    note: str = ""

    @property
    def fixed(self) -> frozenset[str]:
        """The blocks that the fit must leave alone."""
        return frozenset() if self.source == "fitted" else frozenset({"speed", "warp"} & set(self.guess.layout.blocks))


def plan_mass(mass: Any, ensemble: Ensemble, guess: Dynamics) -> MassPlan:
    """Follow the order of preference: given, from the topology, fitted."""
    thermal, cvs, known = thermal_energy(ensemble.temperature), ensemble.n_cvs, ensemble.topology_mass
    if mass is not None and not (isinstance(mass, str) and mass in ("variable", "constant", "fit")):
        return MassPlan(_with_variance(guess, thermal * np.linalg.inv(_mass_matrix(mass, cvs))), "given", False)
    if mass == "variable" and cvs > 1:
        raise InputError('mass="variable" is supported for one CV only')
    variable = {"variable": True, "constant": False}.get(mass, None if cvs == 1 else False)
    if known is None or mass == "fit":
        return MassPlan(guess, "fitted", variable)
    if ensemble.temperature is None:
        return MassPlan(guess, "fitted", variable, note="with a temperature the topology's mass would be used")
    varies = _spread(known, guess) > NOTABLE_CHANGE
    if variable or (varies and variable is None):
        guess, variable = _with_topology_warp(guess, known, thermal), True
    else:
        guess = _with_variance(guess, thermal * known.inverse.mean(axis=0))
    if known.exact and (variable or not varies):
        return MassPlan(guess, "topology", bool(variable))
    return MassPlan(guess, "fitted", bool(variable), unconfirmed=True)


def mass_contrast(dynamics: Dynamics) -> float:
    """Return by how much the log of the mass changes over the bulk of the data."""
    return float(np.ptp(np.quantile(2 * np.log(dynamics.stretch(dynamics.domain.typical())), [0.02, 0.98])))


def _mass_matrix(mass: Any, cvs: int) -> np.ndarray:
    if isinstance(mass, str):
        raise InputError(f'the mass must be a number, "variable", "constant", "fit" or None, not {mass!r}')
    if np.ndim(mass) == 0 or np.shape(mass) == (cvs,):
        return np.diag([positive(value, "the mass") for value in np.broadcast_to(mass, cvs).tolist()])
    matrix = np.asarray(mass, dtype=float)
    valid = matrix.shape == (cvs, cvs) and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
    if not valid or np.linalg.eigvalsh(matrix).min() <= 0:
        raise InputError(f"the mass must be a number, one for each CV, or a positive definite {cvs} by {cvs} matrix")
    return matrix


def _with_variance(guess: Dynamics, variance: np.ndarray) -> Dynamics:
    """Set the mass, and scale the friction so that the noise that the data show is kept."""
    heavier = guess.with_thermal_variance(variance)
    return heavier.with_friction_scaled(float(np.exp(2 * np.mean(np.log(guess.speed.diagonal() / heavier.speed.diagonal())))))


def _spread(known: TopologyMass, guess: Dynamics) -> float:
    """Return how much the log of the topology's mean mass differs between stretches of the CVs, beyond its noise."""
    logs, spread = np.log(np.linalg.det(known.inverse).clip(1e-300)) / guess.layout.cvs, 0.0
    for axis in range(guess.layout.cvs):
        parts = np.array_split(logs[np.argsort(known.positions[:, axis])], min(12, max(1, len(logs) // 10)))
        noise = max(part.std() / np.sqrt(len(part)) for part in parts)
        spread = max(spread, float(np.ptp([part.mean() for part in parts]) - 4 * noise))
    return spread


def _with_topology_warp(guess: Dynamics, known: TopologyMass, thermal: float) -> Dynamics:
    warped = guess.with_layout(replace(guess.layout, warp_cells=_WARP_CELLS))
    order = np.argsort(known.positions[:, 0])
    parts = np.array_split(order, min(100, max(1, len(order) // 10)))
    positions = np.array([known.positions[part].mean(axis=0) for part in parts])
    inverse = np.array([known.inverse[part].mean() for part in parts]).clip(1e-6 * known.inverse.mean())
    unit = np.linspace(0.0, 1.0, 200)
    period = 1.0 if guess.layout.periodic[0] else None
    logs = np.interp(unit, guess.domain.to_unit(positions)[:, 0], -np.log(inverse), period=period)
    warped = warped.with_blocks(warp=warp_parameters(warped.layout.bases["warp"], unit[:, None], np.exp(logs)))
    return _with_variance(warped, np.array([[thermal * np.mean(inverse * warped.stretch(positions) ** 2)]]))
