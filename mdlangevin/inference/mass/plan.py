"""Where the mass comes from: the user, the topology, frames at equilibrium, or the fit."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...dynamics import Dynamics, Estimate, Posterior
from ...dynamics.mass_weighting import NOTABLE_CHANGE, weighting_parameters
from ...ensemble import Ensemble, TopologyMass
from ...errors import InputError, positive
from ...model import Model
from ...model.record import MassSource
from ...units import thermal_energy
from ..observations.frames import Frames
from ..observations.preparation import Prepared
from .equipartition import equipartition

Mass = ArrayLike | Literal["variable", "constant", "fit"] | Model | None

_MASS_CELLS = 12
_AGREEMENT = 0.05  # of the log of the mass
_HEAVIER = 2.5  # standard errors


@dataclass(frozen=True, eq=False)
class MassPlan:
    """What is known of the mass before the fit.

    Attributes
    ----------
    guess : Dynamics
        The first guess, with that mass put in.
    source : str
        "given", "topology", "equipartition" or "fitted".
    variable : bool or None
        None leaves it to the data.
    unconfirmed : bool
        The guess holds the topology's mass, which the data must confirm.
    note : str
    error : float
        Standard error of the logarithm of a mass that is held fixed.
    shifts : tuple of Dynamics
        For a mass from equipartition, the guess with the mass moved by one standard error in each independent way.
    """

    guess: Dynamics
    source: MassSource
    variable: bool | None
    unconfirmed: bool = False
    note: str = ""
    error: float = 0.0
    shifts: tuple[Dynamics, ...] = ()

    @property
    def fixed(self) -> frozenset[str]:
        """The blocks that the fit must leave alone."""
        return (
            frozenset()
            if self.source == "fitted" and not self.error
            else frozenset({"thermal_velocity", "mass_weighting"} & set(self.guess.layout.blocks))
        )


def plan_mass(mass: Mass, ensemble: Ensemble, guess: Dynamics) -> MassPlan:
    """Follow the order of preference: given, from the topology, fitted."""
    thermal, cvs, known = thermal_energy(ensemble.temperature), ensemble.n_cvs, ensemble.topology_mass
    if isinstance(mass, Model):
        return borrowed_mass(mass.posterior, mass.record.mass_source if mass.record else "given", guess)
    if mass is not None and not (isinstance(mass, str) and mass in ("variable", "constant", "fit")):
        return MassPlan(_with_variance(guess, thermal * np.linalg.inv(_mass_matrix(mass, cvs))), "given", False)
    if mass == "variable" and cvs > 1:
        raise InputError('mass="variable" is supported for one CV only')
    variable = mass == "variable" if mass in ("variable", "constant") or cvs > 1 else None
    if known is None or mass == "fit":
        return MassPlan(guess, "fitted", variable)
    if ensemble.temperature is None:
        return MassPlan(guess, "fitted", variable, note="with a temperature the topology's mass would be used")
    varies = _spread(known, guess) > NOTABLE_CHANGE
    if variable or (varies and variable is None):
        guess, variable = _with_topology_weighting(guess, known, thermal), True
    else:
        guess = _with_variance(guess, thermal * known.inverse.mean(axis=0))
    if known.exact and (variable or not varies):
        return MassPlan(guess, "topology", bool(variable))
    return MassPlan(guess, "fitted", bool(variable), unconfirmed=True)


def from_equilibrium(plan: MassPlan, finest: Frames) -> MassPlan:
    """Replace a mass that is left to the likelihood by that of equipartition, or by the topology's if the two agree.

    The likelihood gives the mass only if the model is exact. Otherwise it bends the mass to mend other faults.
    """
    found, domain = equipartition(finest, plan.variable), finest.domain
    unit, flat = (
        np.linspace(0.0, 1.0, 200)[:, None],
        plan.guess.with_layout(replace(plan.guess.layout, warp_cells=None)),
    )

    def with_coefficients(coefficients: np.ndarray) -> Dynamics:
        variance = np.exp(found.design(unit) @ coefficients) * domain.width**2
        return (
            _with_weighting(flat, _MASS_CELLS, unit, variance)
            if found.basis
            else _with_variance(flat, variance[:1, None])
        )

    guess, (variances, axes) = with_coefficients(found.coefficients), np.linalg.eigh(found.covariance)
    mean = found.design(domain.to_unit(domain.typical(50))).mean(axis=0)
    error, note = float(np.sqrt(mean @ found.covariance @ mean)), found.note
    if plan.unconfirmed:
        agrees, note = compared(Estimate(log_mass(guess) - log_mass(plan.guess), error))
        if agrees:
            return MassPlan(plan.guess, "topology", plan.variable, note=note)
    shifts = tuple(with_coefficients(found.coefficients + shift) for shift in (axes * np.sqrt(variances.clip(0))).T)
    note = "; ".join(filter(None, [note, plan.note]))
    return MassPlan(guess, "equipartition", bool(found.basis), note=note, error=error, shifts=shifts)


def effective_mass(plan: MassPlan, data: Prepared, slow: Prepared) -> tuple[MassPlan, MassPlan | None]:
    """Return the mass of the slow motion of one CV, and the bare mass if that is lighter.

    Vibrations show as a cut in the spectrum, which has made `slow` of the data. In frames too far apart for that, they
    show as a motion that is slower, beyond chance, than a known bare mass would have it.
    """
    bare = plan if plan.fixed else from_equilibrium(plan, data.frames(1))
    if slow is data and bare.source == "equipartition":
        return bare, None
    variable = True if slow is not data else plan.variable or None  # each vibration shakes the CV more in some places
    heavy = from_equilibrium(MassPlan(bare.guess, "fitted", variable), slow.frames(1))
    if slow is data and log_mass(heavy.guess) - log_mass(bare.guess) < max(_HEAVIER * heavy.error, NOTABLE_CHANGE):
        return bare, None
    return heavy, bare


def compared(log_ratio: Estimate) -> tuple[bool, str]:
    """Return whether the data confirm a topology's mass that is not exact, and a note on it."""
    ratio = np.exp(log_ratio.value)
    note = f"the data give {Estimate(ratio, ratio * log_ratio.error)} times the topology's"
    return abs(log_ratio.value) < min(2 * log_ratio.error, _AGREEMENT), note


def borrowed_mass(posterior: Posterior, source: MassSource, guess: Dynamics) -> MassPlan:
    """Take the mass of dynamics that were fitted before."""
    other, domain = posterior.dynamics.bare or posterior.dynamics, guess.domain
    if other.layout.cvs != domain.cvs:
        raise InputError("the model that gives the mass has another number of CVs")
    unit = np.linspace(0.0, 1.0, 200)[:, None].repeat(domain.cvs, axis=1)
    positions = other.domain.from_unit(other.domain.wrap(other.domain.to_unit(domain.from_unit(unit))).clip(0.0, 1.0))
    variance = other.thermal_variance(positions)
    if other.layout.warp_cells:
        guess = _with_weighting(guess, other.layout.warp_cells, unit, variance[:, 0, 0])
    else:
        guess = _with_variance(guess, variance[0])
    error = posterior.estimate(lambda dynamics: log_mass(dynamics.bare or dynamics)).error
    return MassPlan(guess, source, bool(other.layout.warp_cells), error=error)


def log_mass(dynamics: Dynamics) -> float:
    """Return the logarithm of the mass over kT, averaged over the data and the CVs."""
    return (
        -float(np.linalg.slogdet(dynamics.thermal_variance(dynamics.domain.typical(50)))[1].mean())
        / dynamics.layout.cvs
    )


def log_mass_ratio(posterior: Posterior, other: Dynamics) -> Estimate:
    """Return the logarithm of a fitted mass over that of `other`."""
    found = posterior.estimate(log_mass)
    return replace(found, value=found.value - log_mass(other))


def mass_contrast(dynamics: Dynamics) -> float:
    """Return by how much the log of the mass changes over the bulk of the data."""
    return float(np.ptp(np.quantile(2 * np.log(dynamics.jacobian(dynamics.domain.typical())), [0.02, 0.98])))


def _mass_matrix(mass: ArrayLike, cvs: int) -> np.ndarray:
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
    return heavier.with_friction_scaled(
        float(np.exp(2 * np.mean(np.log(guess.thermal_velocity.diagonal() / heavier.thermal_velocity.diagonal()))))
    )


def _spread(known: TopologyMass, guess: Dynamics) -> float:
    """Return how much the log of the topology's mean mass differs between stretches of the CVs, beyond its noise."""
    logs, spread = np.log(np.linalg.det(known.inverse).clip(1e-300)) / guess.layout.cvs, 0.0
    for axis in range(guess.layout.cvs):
        parts = np.array_split(logs[np.argsort(known.positions[:, axis])], min(12, max(1, len(logs) // 10)))
        noise = max(part.std() / np.sqrt(len(part)) for part in parts)
        spread = max(spread, float(np.ptp([part.mean() for part in parts]) - 4 * noise))
    return spread


def _with_topology_weighting(guess: Dynamics, known: TopologyMass, thermal: float) -> Dynamics:
    order = np.argsort(known.positions[:, 0])
    parts = np.array_split(order, min(100, max(1, len(order) // 10)))
    places = guess.domain.to_unit(np.array([known.positions[part].mean(axis=0) for part in parts]))[:, 0]
    inverse = np.array([known.inverse[part].mean() for part in parts]).clip(1e-6 * known.inverse.mean())
    unit = np.linspace(0.0, 1.0, 200)
    logs = np.interp(unit, places, np.log(inverse), period=1.0 if guess.layout.periodic[0] else None)
    return _with_weighting(guess, _MASS_CELLS, unit[:, None], thermal * np.exp(logs))


def _with_weighting(guess: Dynamics, cells: int, unit: np.ndarray, variance: np.ndarray) -> Dynamics:
    """Set a mass that depends on position, from kT over it at points of the unit interval."""
    weighted = guess.with_layout(replace(guess.layout, warp_cells=cells))
    weighted = weighted.with_blocks(
        mass_weighting=weighting_parameters(weighted.layout.bases["mass_weighting"], unit, 1.0 / variance)
    )
    even = np.median(variance * weighted.jacobian(guess.domain.from_unit(unit)) ** 2)
    return _with_variance(weighted, np.array([[even]]))
