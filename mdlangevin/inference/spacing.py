"""The choice of tau, from how well one displacement predicts the next."""

from collections.abc import Callable

import numpy as np

from .frames import Frames
from .marginal import Problem, first_guess, solve

PERSISTENCE = 0.8
_SMOOTH = 0.7  # correlation of a Markovian model's successive innovations
_PILOT_FRAMES = 4000
_FRAMES_LOOKED_AT = 100_000


def persistence(runs: list[np.ndarray], stride: int) -> float:
    """Return the correlation of successive displacements over `stride` frames, for the CV where it is lowest.

    It is near 1 in free flight and near 0, or below, in diffusion.
    """
    pieces = [np.diff(run[: _FRAMES_LOOKED_AT * stride : stride], axis=0) for run in runs if len(run) > 2 * stride]
    before, after = np.concatenate([p[:-1] for p in pieces]), np.concatenate([p[1:] for p in pieces])
    return float(np.min((before * after).sum(axis=0) / (0.5 * (before**2 + after**2).sum(axis=0) + 1e-300)))


def choose_stride(runs: list[np.ndarray]) -> int:
    """Return the coarsest stride at which the motion is still plainly inertial.

    Finer frames would spend the model on details much faster than the velocity, which the profile and the rate do
    not feel. Where noise hides the inertia at fine strides, the stride that shows it best is taken.
    """
    lengths = np.array([len(run) for run in runs])
    longest = _longest_stride(runs)
    runs = [runs[index] for index in np.argsort(-lengths, kind="stable")[:300]]
    best, highest, stride = 1, -np.inf, 1
    while stride <= longest:
        found = persistence(runs, stride)
        if found >= PERSISTENCE or stride == 1 or found > max(highest + 0.02, 0.2):
            best, highest = stride, max(highest, found)
        elif highest > 0.2 and found < highest - 0.02:
            break
        stride = max(stride + 1, round(stride * 1.25))
    return best


def beyond_smooth_forces(runs: list[np.ndarray], stride: int, frames_at: Callable[[int], Frames]) -> int:
    """Return the first stride from `stride` on at which the random force is not itself a smooth curve.

    Frames that follow the collisions with single solvent molecules would need many hidden variables to describe
    them, and the slow friction that sets the barrier would be lost among those.
    """
    while (coarser := max(stride + 1, round(1.4 * stride))) <= _longest_stride(runs):
        frames = frames_at(stride).limited(_PILOT_FRAMES)
        guess = first_guess(frames)
        rough = solve(Problem(frames, guess, guess, frozenset(), {}), lambda: None, 2.0, 8)
        if not rough.innovations.autocorrelation[0].max() > _SMOOTH:
            break
        stride = coarser
    return stride


def _longest_stride(runs: list[np.ndarray]) -> int:
    lengths = np.array([len(run) for run in runs])
    return max(1, int(min(np.average(lengths, weights=lengths) / 15, lengths.sum() / 1500)))
