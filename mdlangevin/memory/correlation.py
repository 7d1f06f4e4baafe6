"""Time correlation functions by FFT, run by run."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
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
        left, right = (_spaced([runs[i] for i in chosen], lags) for runs in (later, earlier))
        sums += lagged_sums(left, right, lags)
    return sums, np.maximum(lengths - np.arange(lags)[:, None], 0).sum(axis=1)


def lagged_sums(later: np.ndarray, earlier: np.ndarray, lags: int) -> np.ndarray:
    """Return the sums over t of ``later[t + lag, a] * earlier[t, b]``, (lags, a, b), by transforms of short blocks."""
    size = fft.next_fast_len(min(max(6 * lags, 512), len(earlier) + lags), real=True)
    step = size - lags + 1
    blocks = -(-len(earlier) // step)
    left, right = np.zeros((later.shape[1], blocks * step + lags - 1)), np.zeros((earlier.shape[1], blocks * step))
    left[:, : len(later)], right[:, : len(earlier)] = later[: left.shape[1]].T, earlier.T
    ahead = fft.rfft(sliding_window_view(left, size, axis=1)[:, ::step])
    behind = fft.rfft(right.reshape(len(right), blocks, step), size).conj()
    return fft.irfft(np.einsum("anf,bnf->fab", ahead, behind), size, axis=0)[:lags]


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


def _spaced(runs: list[np.ndarray], gap: int) -> np.ndarray:
    """Join runs with enough zeros between them that no lag reaches from one to the next."""
    zeros = np.zeros((gap, runs[0].shape[1]))
    return np.concatenate([part for run in runs for part in (run, zeros)])
