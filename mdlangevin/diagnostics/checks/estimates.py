"""The model beside other estimates from the same data: of the profile, and of the mass."""

import math

import numpy as np

from ...dynamics import Dynamics, Estimate
from ...dynamics.uncertainty import STATISTICS
from ...inference.mass.equipartition import equipartition
from ...inference.mass.plan import log_mass_ratio
from ...inference.observations.frames import Frames
from ...inference.problem import Problem
from ...inference.scoring import FitError
from ...inference.solution import solve
from ...model import Model
from ..findings import BAD, NOT_CHECKED, Finding, grade, worst

_VAGUEST_MASS = 0.2  # error of its logarithm, beyond which not even a factor of two would stand out


def default_fit_finding(model: Model, default: Model, same_data: bool) -> Finding:
    """Compare the barrier and the friction with those of the default fit."""
    places = default.dynamics.domain.typical(200)
    places = places[model.sampled(places).ravel()]
    if not default.has_dynamics:
        return Finding("Best supported model", BAD, "the default fit finds no dynamics in these runs", "use that fit")
    if not len(places):
        return Finding("Best supported model", BAD, "the data lie outside the model's range", "fit these data")
    ends = places[np.argsort(default.dynamics.free_energy(places))[[0, -1]]]
    if default.states and model.sampled(np.array([default.states.a, default.states.top, default.states.b])).all():
        wells = np.reshape([default.states.a, default.states.b], (2, -1))
        ends = np.vstack([wells[default.dynamics.free_energy(wells).argmin()], np.ravel(default.states.top)])

    def rise(dynamics: Dynamics) -> np.ndarray:
        return np.diff(dynamics.free_energy(ends))

    def log_friction(dynamics: Dynamics) -> float:
        return np.linalg.slogdet(dynamics.friction(places[::10]))[1].mean() / model.n_cvs

    levels, found = [], []
    for quantity, doubtful, bad in ((rise, 0.5, 1.5), (log_friction, 0.15, 0.6)):
        ours, theirs = model.posterior.estimate(quantity), default.posterior.estimate(quantity)
        noise = 3.3 * math.hypot(theirs.error, ours.error)
        if same_data:  # the two share their statistical error
            noise = 2 * math.sqrt(max(theirs.parts[STATISTICS] ** 2 - ours.error**2, 0.0))
        levels.append(grade(theirs.value - ours.value, noise, doubtful, bad))
        found.append((ours, theirs))
    (our_rise, their_rise), (our_log, their_log) = found
    friction = math.exp(their_log.value)
    text = (
        f"the automatic marginal fit, with {default.memory} hidden variable(s), has a "
        f"{'barrier' if default.states else 'range of F'} of "
        f"{their_rise} kT against {our_rise.value:.2f}, and a mean friction of "
        f"{Estimate(friction, friction * their_log.error, '1/ps')} against {math.exp(our_log.value):.3g}"
    )
    return Finding(
        "Best supported model", worst(levels), text, "fit again with the default method, memory and friction"
    )


def mass_finding(model: Model, frames: Frames, exact: bool) -> Finding:
    """Check a mass that was given or taken from the topology.

    For a model that is `exact`, leave it free and see where the likelihood moves it. For any other, compare it with
    equipartition in `frames`, which should be the finest.
    """
    if model.record is None or model.record.mass_source not in ("given", "topology"):
        return Finding("Mass", NOT_CHECKED, "it comes from the data", "give the topology and the temperature")
    if model.vibrations:
        return Finding("Mass", NOT_CHECKED, "the profile rests on the effective mass, which comes from the data")
    try:
        ratio = _freed_mass(model.dynamics, frames) if exact else _equipartition_mass(model.dynamics, frames)
    except (FitError, np.linalg.LinAlgError):
        ratio = Estimate(math.nan, math.inf)
    if not ratio.error < _VAGUEST_MASS:
        return Finding("Mass", NOT_CHECKED, "the data do not determine it", "add runs at equilibrium in the basins")
    factor, how = math.exp(ratio.value), "left free" if exact else "by equipartition"
    return Finding(
        "Mass",
        grade(ratio.value, 3.3 * ratio.error, 0.15, 0.5),
        f"{how}, it is {Estimate(factor, factor * ratio.error)} times the one used",
        'check the temperature, units and topology; free energies scale with the mass, and mass="fit" frees it',
    )


def effective_mass_finding(model: Model, slow: Frames) -> Finding:
    """Check a model that was fitted with the bare mass, though its CV vibrates, against the `slow` motion."""
    ratio = _equipartition_mass(model.dynamics, slow)
    factor = math.exp(ratio.value)
    return Finding(
        "Effective mass",
        grade(max(ratio.value, 0.0), 3.3 * ratio.error, 0.1, 0.4),
        f"without its fast vibrations the CV moves with {Estimate(factor, factor * ratio.error)} times the model's "
        "mass, and the profile is too shallow by up to that factor",
        "use the default fit, which parts the vibrations from the slow motion",
    )


def _freed_mass(dynamics: Dynamics, frames: Frames) -> Estimate:
    problem = Problem(frames.limited(60_000), dynamics, dynamics, frozenset({"mass_weighting"}))
    return log_mass_ratio(solve(problem, 0.1, 15).posterior, dynamics)


def _equipartition_mass(dynamics: Dynamics, frames: Frames) -> Estimate:
    found, domain = equipartition(frames, bool(dynamics.mass_weighting)), dynamics.domain
    places = domain.typical(50)
    mean = found.design(domain.to_unit(places)).mean(axis=0)
    used = np.log(dynamics.thermal_variance(places) / domain.width**2).mean()
    return Estimate(float(used - mean @ found.coefficients), math.sqrt(mean @ found.covariance @ mean))
