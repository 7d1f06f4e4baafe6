"""Time correlation functions by FFT, run by run."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

_BATCH = 1 << 18  # frames transformed at once


def correlation_sums(
    later: Sequence[np.ndarray], earlier: Sequence[np.ndarray], lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums over runs and times of ``later[t + lag, a] * earlier[t, b]``, (lags, a, b), and their counts.

    The runs are arrays (frames, a) and (frames, b), pairwise of one length.
    """
    sums = np.zeros((lags, later[0].shape[1], earlier[0].shape[1]))
    lengths = np.array([len(run) for run in later])
    batches = np.cumsum(lengths + lags) // _BATCH
    for batch in np.unique(batches):
        chosen = np.flatnonzero(batches == batch).tolist()
        size = fft.next_fast_len(int((lengths[chosen] + lags).sum()), real=True)
        left, right = (fft.rfft(_spaced([runs[i] for i in chosen], lags).T, size) for runs in (later, earlier))
        for row, spectrum in enumerate(left):
            sums[:, row] += fft.irfft(spectrum * right.conj(), size)[:, :lags].T
    return sums, np.maximum(lengths - np.arange(lags)[:, None], 0).sum(axis=1)


def velocity_autocorrelation(runs: Sequence[np.ndarray] | np.ndarray, lags: int) -> np.ndarray:
    """Return the normalised autocorrelation of the finite-difference velocity of each CV, (lags, cvs)."""
    steps = [np.diff(run, axis=0) for run in runs]
    sums, counts = correlation_sums(steps, steps, lags)
    means = np.einsum("taa->ta", sums) / np.maximum(counts, 1)[:, None]
    return means / means[0]


def velocity_frames(runs: Sequence[np.ndarray] | np.ndarray) -> float:
    """Return roughly over how many frames the slowest velocity changes: its size over that of its change in a frame."""
    steps = [np.diff(run[:100_000], axis=0) for run in runs[:300]]
    bends = np.sum([(np.diff(step, axis=0) ** 2).sum(axis=0) for step in steps], axis=0)
    return float(np.sqrt(np.sum([(step**2).sum(axis=0) for step in steps], axis=0) / (bends + 1e-300)).max())


def central_share(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Return the covariance of the central-difference velocity over that of the forward one, (cvs, cvs).

    It is the identity for frames that resolve the motion fully.
    """
    central, forward = np.zeros((2, runs[0].shape[1], runs[0].shape[1]))
    for run in runs:
        steps = np.diff(run, axis=0)
        mean = (steps[1:] + steps[:-1]) / 2
        central += mean.T @ mean
        forward += (steps[1:].T @ steps[1:] + steps[:-1].T @ steps[:-1]) / 2
    return central @ np.linalg.pinv(forward)


def _spaced(runs: list[np.ndarray], gap: int) -> np.ndarray:
    """Join runs with enough zeros between them that no lag reaches from one to the next."""
    zeros = np.zeros((gap, runs[0].shape[1]))
    return np.concatenate([part for run in runs for part in (run, zeros)])
