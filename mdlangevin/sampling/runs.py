"""The runs of an ensemble as arrays, and which of them belong together."""

import numpy as np

from ..ensemble import Ensemble


def unwrapped_runs(ensemble: Ensemble) -> list[np.ndarray]:
    """Return each run as (frames, cvs), with the jumps of periodic CVs taken out."""
    runs = [run.reshape(len(run), -1) for run in ensemble.runs]
    if any(ensemble.periods):
        runs = [run.copy() for run in runs]
        for run in runs:
            for axis, period in enumerate(ensemble.periods):
                if period:
                    run[1:, axis] -= period * np.cumsum(np.round(np.diff(run[:, axis]) / period))
    return runs


def sample_labels(ensemble: Ensemble, runs: list[np.ndarray]) -> np.ndarray:
    """Return one label for each run; the halves of a shot share theirs.

    Where the ensemble knows of no pairs, neighbouring runs still count as halves if they set off from the same
    place with opposite velocities.
    """
    if len(set(ensemble.shots.tolist())) == len(runs) >= 8 and len(runs) % 2 == 0 and min(map(len, runs)) > 1:
        starts, steps = np.array([run[0] for run in runs]), np.array([run[1] - run[0] for run in runs])
        spread = np.abs(steps).mean()
        if (
            np.abs(starts[::2] - starts[1::2]).mean() < 0.1 * spread
            and np.abs(steps[::2] + steps[1::2]).mean() < spread
        ):
            return np.arange(len(runs)) // 2
    return ensemble.shots
