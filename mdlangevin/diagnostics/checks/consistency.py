"""The model against independent estimates: the default fit, a measured profile, the mass, the Volterra kernel."""

import math
from collections.abc import Callable

import numpy as np

from ...dynamics import Dynamics, Estimate
from ...dynamics.uncertainty import STATISTICS, UNKNOWN, positive_text
from ...inference.frames import Frames
from ...inference.masses import equipartition, log_mass_ratio
from ...inference.scoring import FitError
from ...inference.solution import Problem, solve
from ...kinetics import States
from ...memory import MemoryKernel
from ...memory.kernel import curve, late_times
from ...memory.mode_fit import HarmonicWell
from ...memory.volterra import at_frames
from ...model import Model
from ...sampling.profile import MeasuredProfile
from ..findings import BAD, BY_CHANCE, GOOD, NOT_CHECKED, PASSED, Finding, Subject, grade, worst

_MEASURED = "Estimate with no model"
_VAGUEST_MASS = 0.2  # error of its logarithm, beyond which not even a factor of two would stand out
MEMORY_KERNEL = "Memory kernel"
_PLACES = 8  # over which the model's kernel is averaged
_NEGLIGIBLE, _DOUBTFUL = 0.05, 0.2  # differences, over the larger of the two integrals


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
        f"{positive_text(Estimate(friction, friction * their_log.error, '1/ps'))} against {math.exp(our_log.value):.3g}"
    )
    return Finding(
        "Best supported model", worst(levels), text, "fit again with the default method, memory and friction"
    )


def profile_finding(model: Model, states: States | None, profile: MeasuredProfile | None, held: bool) -> Finding:
    """Compare a model's barriers with measured ones. With `held`, it is the free fit, made before F was fixed."""
    if not (profile and states and joins_the_wells(profile, states)):
        return Finding(_MEASURED, NOT_CHECKED, "these runs do not measure the barrier")
    subject: Subject = "model" if held else "profile"
    places = np.reshape([states.top, states.a, states.b], (3, -1))
    design = profile.basis.design(profile.domain.to_unit(places)).toarray()
    rises = design[0] - design[1:]

    def heights(dynamics: Dynamics) -> np.ndarray:
        energy = dynamics.free_energy(places)
        return energy[0] - energy[1:]

    theirs, ours = rises @ profile.coefficients, heights(model.dynamics)
    own = np.linalg.norm(np.vstack([profile.scatter, profile.transient]) @ rises.T, axis=0)
    errors = np.hypot(own, model.posterior.error(heights))
    side = int(np.argmax(np.abs(theirs - ours) / errors))
    level = grade(theirs[side] - ours[side], 3 * errors[side], 0.5, 2.0)
    text = f"the barrier from {'AB'[side]} is measured as {Estimate(theirs[side], own[side], 'kT')}, and is "
    text += f"{ours[side]:.2f} kT in the model{' as fitted freely' * held}"
    text += "" if level in PASSED else ", so the model misses a slow variable"
    remedy = "rely only on what is measured, or try another CV" if held else "fit these runs with the default method"
    return Finding(_MEASURED, level, text, remedy, subject)


def joins_the_wells(profile: MeasuredProfile, states: States) -> bool:
    """Return whether one measured region holds both wells and the top."""
    regions = profile.region_at(np.array([states.a, states.top, states.b]))
    return bool(regions[0] and not np.ptp(regions))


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
        ratio = UNKNOWN
    if not ratio.error < _VAGUEST_MASS:
        return Finding(
            "Mass",
            NOT_CHECKED,
            "the data do not determine it",
            "add runs at equilibrium in the basins",
            asks="basin runs",
        )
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
    level = grade(max(ratio.value, 0.0), 3.3 * ratio.error, 0.1, 0.4)
    times = Estimate(factor, factor * ratio.error)
    text = f"without its fast vibrations the CV moves with {times} times the model's mass"
    text += "" if level in PASSED else ", and the profile is too shallow by up to that factor"
    return Finding(
        "Effective mass", level, text, "use the default fit, which parts the vibrations from the slow motion"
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


def as_measured(model: Model, kernel: MemoryKernel, index: tuple[int, ...]) -> Callable[[Dynamics], np.ndarray] | None:
    """Return what gives one curve of a model's kernel and of its integral, (2, times), as `kernel` would show them.

    That is the mean over the places of the kernel's frames, and for one CV it has the blur of finite differences. It
    is None if the model has no kernel there.
    """
    places = np.reshape(model.reference, (1, -1)) if kernel.places is None else kernel.places
    places = places if kernel.positions is None else kernel.positions[index].reshape(1, 1)
    if model.overdamped or places.shape[1] != model.n_cvs or (known := model.sampled(places).ravel()).mean() < 0.5:
        return None
    places, dt = places[known], float(kernel.time[1])
    places = places[((np.arange(_PLACES) + 0.5) * len(places) / _PLACES).astype(np.int64)]

    def curves(dynamics: Dynamics) -> np.ndarray:
        where = places if dynamics.layout.shape_cells or dynamics.bare else places[:1]
        if model.n_cvs > 1:
            few = kernel.time[np.unique(np.geomspace(1, len(kernel.time), 30).round().astype(np.int64)) - 1]
            both = np.mean(
                [[curve(dynamics.kernel(few, at, whole), index) for whole in (False, True)] for at in where], 0
            )
            return np.array([np.interp(kernel.time, few, each) for each in both])
        dampings = dynamics.damping(dynamics.to_points(where)) * dt
        spring = HarmonicWell.of(dampings.mean(axis=0), kernel.stiffness * dt**2).spring
        integrals = np.array([HarmonicWell(one, spring).integral(len(kernel.time)) for one in dampings])
        integral = np.r_[0.0, (integrals * dynamics.dressing(where)[:, 0]).mean(axis=0)] / dt
        return np.array([at_frames(np.diff(integral)[None] / dt)[0], integral[:-1]])

    return curves


def kernel_finding(model: Model, kernel: MemoryKernel | None) -> Finding | None:
    """Compare the late integrals. Only a kernel of runs at equilibrium, with no caution, can count against a model."""
    if kernel is None:
        return None
    late, pairs = late_times(len(kernel.time)), []
    for label, index in kernel.curves():
        if curves := as_measured(model, kernel, index):
            ours = model.posterior.estimate(lambda dynamics: curves(dynamics)[1, late].mean(), "1/ps")
            pairs.append((label, kernel.friction(index), ours))
    if not pairs:
        return None
    scale = max(abs(found.value) for pair in pairs for found in pair[1:])

    def level(theirs: Estimate, ours: Estimate, limit: float) -> str:
        return grade((theirs.value - ours.value) / scale, 3 * math.hypot(theirs.error, ours.error) / scale, limit)

    label, theirs, ours = max(pairs, key=lambda p: abs(p[1].value - p[2].value) / math.hypot(p[1].error, p[2].error))
    agree = level(theirs, ours, _NEGLIGIBLE) in (GOOD, BY_CHANCE)
    text = (
        f"{f'the Volterra integral {label}'.rstrip()} is {theirs}, and the model's at the same times and places {ours}"
        f", so they {'agree within' if agree else 'disagree beyond'} their errors"
    )
    if kernel.time[-1] < 2 * (model.tau or 0.0):
        return Finding(MEMORY_KERNEL, NOT_CHECKED, f"{text}; but the model was fitted only every {model.tau:g} ps")
    if kernel.caution or not kernel.at_equilibrium:
        remedy = "take the kernel from runs at equilibrium, with close frames"
        if agree:
            return Finding(MEMORY_KERNEL, NOT_CHECKED, text)
        return Finding(
            MEMORY_KERNEL, NOT_CHECKED, f"{text}; but the kernel of these runs is only a rough guide", remedy
        )
    found = worst([level(*pair[1:], _DOUBTFUL) for pair in pairs]).replace(BY_CHANCE, GOOD)
    return Finding(
        MEMORY_KERNEL,
        found,
        text,
        "do not rely on the friction or the rates; fit long runs too, or allow memory",
        "dynamics",
    )
