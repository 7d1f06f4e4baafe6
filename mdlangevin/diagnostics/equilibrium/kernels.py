"""The Volterra kernel beside a model's, like with like: at the same times, places and frame spacing."""

import math
from collections.abc import Callable

import numpy as np

from ...dynamics import Dynamics, Estimate
from ...memory import MemoryKernel
from ...memory.blur import Well
from ...memory.kernel import curve, late_times
from ...memory.volterra import at_frames
from ...model import Model
from ..findings import BY_CHANCE, GOOD, NOT_CHECKED, Finding, grade, worst

CHECK = "Memory kernel"
_PLACES = 8
_NEGLIGIBLE, _DOUBTFUL = 0.05, 0.2  # differences, over the larger of the two integrals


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
        spring = Well.of(dampings.mean(axis=0), kernel.stiffness * dt**2).spring
        integrals = np.array([Well(one, spring).integral(len(kernel.time)) for one in dampings])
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
        return Finding(CHECK, NOT_CHECKED, f"{text}; but the model was fitted only every {model.tau:g} ps")
    if kernel.caution or not kernel.at_equilibrium:
        remedy = "take the kernel from runs at equilibrium, with close frames"
        return Finding(CHECK, NOT_CHECKED, text, "" if agree else remedy)
    found = worst([level(*pair[1:], _DOUBTFUL) for pair in pairs]).replace(BY_CHANCE, GOOD)
    return Finding(
        CHECK, found, text, "do not rely on the friction or the rates; fit long runs too, or allow memory", "dynamics"
    )
