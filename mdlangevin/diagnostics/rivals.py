"""What a misfit costs: the model against a freer fit of the same frames."""

import math
from dataclasses import replace

import numpy as np

from ..dynamics import Dynamics, Estimate
from ..inference.automatic import mass_ratio
from ..inference.frames import Frames
from ..inference.marginal import Problem, solve
from ..inference.scoring import FitError
from ..model import Model
from .findings import GOOD, Finding, grade, worst


def rival_finding(model: Model, rival: Model, same_data: bool) -> Finding:
    """Compare the barrier and the friction with those of the best supported model."""
    places = rival.dynamics.domain.typical(200)
    places = places[model.sampled(places).ravel()]
    if not len(places):
        return Finding("Best supported model", "bad", "the data lie outside the model's range", "fit these data")
    ends = places[np.argsort(rival.dynamics.free_energy(places))[[0, -1]]]
    if rival.states and model.sampled([rival.states.a, rival.states.top, rival.states.b]).all():
        wells = np.reshape([rival.states.a, rival.states.b], (2, -1))
        ends = np.vstack([wells[rival.dynamics.free_energy(wells).argmin()], np.ravel(rival.states.top)])

    def rise(dynamics: Dynamics) -> np.ndarray:
        return np.diff(dynamics.free_energy(ends))

    def log_friction(dynamics: Dynamics) -> float:
        return np.linalg.slogdet(dynamics.friction(places[::10]))[1].mean() / model.n_cvs

    levels, found = [], []
    for quantity, doubtful, bad in ((rise, 0.5, 1.5), (log_friction, 0.15, 0.6)):
        ours, theirs = model.posterior.estimate(quantity), rival.posterior.estimate(quantity)
        noise = (
            2 * math.sqrt(max(theirs.error**2 - ours.error**2, 0.0))
            if same_data
            else 3.3 * math.hypot(theirs.error, ours.error)
        )
        levels.append(grade(theirs.value - ours.value, noise, doubtful, bad))
        found.append((ours, theirs))
    (our_rise, their_rise), (our_log, their_log) = found
    friction = math.exp(their_log.value)
    text = (
        f"the automatic marginal fit, with {rival.memory} hidden variable(s), has a "
        f"{'barrier' if rival.states else 'range of F'} of "
        f"{their_rise} kT against {our_rise.value:.2f}, and a mean friction of "
        f"{Estimate(friction, friction * their_log.error, '1/ps')} against {math.exp(our_log.value):.3g}"
    )
    return Finding(
        "Best supported model", worst(levels), text, "fit again with the default method, memory and friction"
    )


def mass_finding(model: Model, frames: Frames) -> Finding:
    """Free a mass that was given or taken from the topology, and see where the data move it."""
    dynamics = model.dynamics
    problem = Problem(frames, dynamics, dynamics, frozenset({"warp"} & set(dynamics.layout.blocks)), {})
    try:
        ratio = mass_ratio(solve(problem, lambda: None, 0.1, 15), dynamics)
    except (FitError, np.linalg.LinAlgError):
        return Finding("Mass", GOOD, "the data cannot check it")
    factor = math.exp(ratio.value)
    return Finding(
        "Mass",
        grade(ratio.value, 3.3 * ratio.error, 0.15, 0.5),
        f"left free, it becomes {replace(ratio, value=factor, error=factor * ratio.error)} times the one used",
        'check the temperature, the units and the topology; free energies scale with the mass, and mass="fit" frees it',
    )
