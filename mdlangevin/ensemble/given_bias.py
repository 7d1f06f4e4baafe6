"""The `bias` argument of an ensemble: its checks, and the forces of a bias that is given as a function."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .bias import Bias, HarmonicBias, RecordedBias, umbrella_force

Potential = Callable[[Any, Any], ArrayLike]
"""The energy V(q, t) of a bias. It may take arrays of frames or one frame, so its arguments have no one type."""

GivenBias = Sequence[Bias | Potential | None] | Potential | None

_STEP = 1e-3  # of the finite differences, in standard deviations of the CV
_PROBES = 5  # frames in which a function's answer for a whole run is checked


def checked_bias(bias: GivenBias, runs: Sequence[np.ndarray], spacings: np.ndarray) -> tuple[Bias | None, ...] | None:
    """Return the bias of each run, or None if no run has one."""
    if bias is None:
        return None
    entries = [bias] * len(runs) if callable(bias) else list(bias) if isinstance(bias, Iterable) else []
    if len(entries) != len(runs):
        raise InputError(f"bias needs one entry for each of the {len(runs)} runs")
    cvs, steps = runs[0][0].size, _steps(runs) if any(map(callable, entries)) else np.empty(0)
    checked = []
    for index, (entry, run) in enumerate(zip(entries, runs, strict=True)):
        what = f"the bias of run {index}"
        entry = _differentiated(entry, run, spacings[index], steps, what) if callable(entry) else entry
        if isinstance(entry, RecordedBias):
            if entry.force.shape != run.shape:
                raise InputError(
                    f"{what} has forces of shape {entry.force.shape}, and the run has shape {run.shape}: "
                    "give one force for each frame and CV"
                )
        elif entry is not None and (not isinstance(entry, HarmonicBias) or np.size(entry.centre) != cvs):
            raise InputError(
                f"{what} must be None or a HarmonicBias on {cvs} CV(s), a RecordedBias or a function V(q, t), "
                f"not {entry!r:.200}"
            )
        checked.append(entry)
    return tuple(checked) if any(checked) else None


def drops_force(old: Bias | None, new: Bias | None, run: np.ndarray, periods: Sequence[float | None]) -> bool:
    """Tell whether an umbrella takes the place of recorded forces that are not its own."""
    if not (isinstance(old, RecordedBias) and isinstance(new, HarmonicBias)):
        return False
    return bool(np.linalg.norm(old.force - umbrella_force(new, run, periods)) > 0.05 * np.linalg.norm(old.force))


def _steps(runs: Sequence[np.ndarray]) -> np.ndarray:
    values = np.concatenate(runs).reshape(-1, runs[0][0].size)
    return _STEP * np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def _differentiated(potential: Potential, run: np.ndarray, dt: float, steps: np.ndarray, what: str) -> RecordedBias:
    times = dt * np.arange(len(run))
    middle = _energies(potential, run, times, what)
    forces, stiffnesses = [], []
    for step, shift in zip(steps, np.diag(steps), strict=True):
        below, above = (_energies(potential, run + sign * shift, times, what) for sign in (-1, 1))
        forces.append((below - above) / (2 * step))
        stiffnesses.append((below + above - 2 * middle) / step**2)
    return RecordedBias(np.column_stack(forces), np.column_stack(stiffnesses), middle)


def _energies(potential: Potential, run: np.ndarray, times: np.ndarray, what: str) -> np.ndarray:
    energies = _at_once(potential, run, times)
    if energies is None:
        try:
            energies = _frame_by_frame(potential, run, times)
        except Exception as error:  # whatever the user's function raises
            raise InputError(
                f"{what} must return one energy for the CV and the time of a frame, but that failed with "
                f"{type(error).__name__}: {error}"
            ) from error
    if not np.isfinite(energies).all():
        raise InputError(f"{what} is NaN or infinite at or next to frame {np.isfinite(energies).argmin()}")
    return energies


def _frame_by_frame(potential: Potential, run: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.array([np.asarray(potential(q, t), float).item() for q, t in zip(run.copy(), times, strict=True)])


def _at_once(potential: Potential, run: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """Return the energies from one call, or None unless the function treats the frames of an array one by one."""
    try:
        energies = np.asarray(potential(run.copy(), times.copy()), float)
    except Exception:  # it is written for one frame
        return None
    if energies.shape != times.shape:
        return None
    probes = np.linspace(0, len(run) - 1, _PROBES).astype(int)
    try:
        single = _frame_by_frame(potential, run[probes], times[probes])
    except Exception:  # it is written for arrays only
        return energies
    return energies if np.allclose(energies[probes], single, rtol=1e-9, atol=1e-9 * abs(single).max()) else None
