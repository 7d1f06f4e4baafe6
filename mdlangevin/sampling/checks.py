"""Refusal of data from which no model can come."""

import numpy as np

from ..dynamics.layout import MAX_CVS
from ..ensemble import Ensemble, RecordedBias
from ..errors import InputError
from ..units import thermal_energy
from .runs import Runs

MIN_FRAMES = 50
_RELAXED = 1.8  # kT: a step times the change of the force; it is 2 where the CV has fully relaxed under a spring


def check_motion(ensemble: Ensemble) -> None:
    """Refuse too many CVs, CVs that stand still or repeat each other, and jumps."""
    if not isinstance(ensemble, Ensemble):
        raise InputError(f"expected an Ensemble, such as ml.Ensemble(runs, dt), not a {type(ensemble).__name__}")
    if ensemble.n_cvs > MAX_CVS:
        raise InputError(
            f"{ensemble.source}: {ensemble.n_cvs} CVs were given, and one or two are supported; choose the slowest "
            "and let memory stand in for the others. If the columns are runs of one CV, give runs_in_columns=True "
            "(--runs-in-columns)"
        )
    check_length(ensemble, 1)
    values = np.concatenate(ensemble.runs).reshape(-1, ensemble.n_cvs)
    ends = np.cumsum([len(run) for run in ensemble.runs])
    steps = np.diff(values, axis=0, append=values[-1:])
    steps[ends - 1] = 0.0
    sample = steps[:: len(steps) // 100_000 | 1]
    for axis, name in enumerate(ensemble.names):
        sizes = np.abs(steps[:, axis])
        if sizes.max() <= 1e-11 * np.abs(values[:, axis]).max() or np.count_nonzero(sizes) < 10:
            raise InputError(f"{ensemble.source}: the CV {name} is constant in time, so there is no motion to fit")
        if not 1e-100 < sizes.max() < 1e100:
            raise InputError(f"{ensemble.source}: the CV {name} moves by {sizes.max():g} a frame; change its unit")
        moving = np.abs(sample[sample[:, axis] != 0, axis])
        if ensemble.periods[axis] is not None or not len(moving):
            continue
        usual, large = np.quantile(moving, [0.75, 0.99])
        frame = int(np.argmax(sizes))
        if sizes[frame] > min(max(0.75 * np.ptp(values[:, axis]), 7 * usual), 30 * large):
            run = int(np.searchsorted(ends, frame, side="right"))
            raise InputError(
                f"{ensemble.origins[run] or 'the ensemble'}: in run {run} the CV {name} jumps from "
                f"{values[frame, axis]:.5g} to {values[frame + 1, axis]:.5g} after frame "
                f"{frame - ends[run] + len(ensemble.runs[run])}; if it is periodic give its period, "
                "and otherwise split the run there"
            )
    if ensemble.n_cvs == 2 and not abs(np.corrcoef(sample.T)[0, 1]) < 0.9999:
        raise InputError(f"{ensemble.source}: the CVs {' and '.join(ensemble.names)} move as one; keep one of them")


def check_length(ensemble: Ensemble, stride: int) -> None:
    """Refuse an ensemble with too few frames at this stride. The first three of a run only start the model off."""
    usable = sum(max(0, (len(run) - 1) // stride - 2) for run in ensemble.runs)
    if usable < MIN_FRAMES:
        raise InputError(
            f"{ensemble.source}: too few frames: at a spacing of {stride * ensemble.dt:g} ps there are {usable} "
            f"beyond the first three of each run, and at least {MIN_FRAMES} are needed"
        )


def check_bias_followed(runs: Runs, source: str) -> None:
    """Refuse runs for a model of diffusion if the CV relaxes under their recorded bias from one frame to the next."""
    works = [
        np.abs((np.diff(run, axis=0) * np.diff(bias.force.reshape(run.shape), axis=0)).sum(axis=1)).mean()
        for run, bias in zip(runs.series, runs.biases, strict=True)
        if isinstance(bias, RecordedBias) and len(run) > 1
    ]
    if 2 * len(works) > len(runs) and np.median(works) > _RELAXED * thermal_energy(runs.temperature):
        raise InputError(
            f"{source}: the bias cannot be reweighted, and frames {runs.dt:g} ps apart do not follow the motion under "
            "it; run on until the CV has made two round trips under a settled bias, and print its energy, or save "
            "frames more often"
        )
