"""Inversion of ``<r(t) e(0)> = - integral_0^t K(s) <e(t - s) e(0)> ds`` by the midpoint rule."""

import numpy as np


def invert(driving: np.ndarray, correlation: np.ndarray, dt: float) -> np.ndarray:
    """Return K at dt/2, 3 dt/2, ..., (..., times, a, b).

    Parameters
    ----------
    driving : ndarray, (..., times + 1, a, b)
        The left side at 0, dt, 2 dt, ...
    correlation : ndarray, (..., times, b, b)
        That of e at dt/2, 3 dt/2, ...
    """
    *lead, times, size, _ = correlation.shape
    kernel = np.zeros((*lead, driving.shape[-2], times * size))
    backward = np.ascontiguousarray(correlation[..., ::-1, :, :]).reshape(*lead, times * size, size)
    inverse = np.linalg.pinv(correlation[..., 0, :, :], 1e-10)
    for step in range(times):
        known = kernel[..., : step * size] @ backward[..., (times - 1 - step) * size : (times - 1) * size, :]
        kernel[..., step * size : (step + 1) * size] = -(driving[..., step + 1, :, :] / dt + known) @ inverse
    return kernel.reshape(*lead, -1, times, size).swapaxes(-2, -3)


def at_frames(midpoints: np.ndarray) -> np.ndarray:
    """Return K at 0, dt, ... from K at the midpoints, (samples, times, ...).

    Finite differences round off the cusp of a kernel at zero: they raise its first midpoint by 29/120 of its change
    in one frame, and its second by 1/120. That is taken out.
    """
    change = (midpoints[:, 1:2] - midpoints[:, :1]) * 120 / 92
    sharp = np.concatenate(
        [midpoints[:, :1] - change * 29 / 120, midpoints[:, 1:2] - change / 120, midpoints[:, 2:]], 1
    )
    return np.concatenate([sharp[:, :1] - change / 2, (sharp[:, 1:] + sharp[:, :-1]) / 2], axis=1)
