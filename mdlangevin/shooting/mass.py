"""The inverse mass of the CVs from the topology, ``sum_i grad_i q_a . grad_i q_b / m_i``, on a sample of frames."""

from collections.abc import Sequence

import numpy as np

from ..cvs import Featurizer

MOST_SAMPLES = 3000
_FRAMES_PER_SAMPLE = 32
_FEWEST_PER_BLOCK = 8

Samples = tuple[np.ndarray, np.ndarray]
"""The CVs (samples, cvs) and the inverse mass there (samples, cvs, cvs)."""


def no_samples(cvs: int) -> Samples:
    """Return an empty sample."""
    return np.empty((0, cvs)), np.empty((0, cvs, cvs))


def sample_block(
    cvs: Sequence[Featurizer],
    columns: Sequence[np.ndarray],
    positions: np.ndarray,
    boxes: np.ndarray,
    values: np.ndarray,
) -> Samples:
    """Return the inverse mass in a few frames of a block; in none if the masses or a gradient are not known.

    `columns` holds for each CV the places of its atoms in `positions`.
    """
    if any(cv.masses is None for cv in cvs):
        return no_samples(len(cvs))
    affordable = int(2 * len(values) / max(cv.gradient_cost() for cv in cvs))
    chosen = spread_over_range(
        values, max(1, min(affordable, max(_FEWEST_PER_BLOCK, len(values) // _FRAMES_PER_SAMPLE)))
    )
    if not len(chosen):
        return no_samples(len(cvs))
    scaled = np.zeros((len(chosen), len(cvs), positions.shape[1], 3))
    for axis, (cv, atoms) in enumerate(zip(cvs, columns, strict=True)):
        gradient = cv.gradient(positions[chosen][:, atoms], boxes[chosen])
        masses = np.asarray(cv.masses)
        if gradient is None or gradient[:, masses == 0].any():  # a virtual site moves with atoms that are not known
            return no_samples(len(cvs))
        scaled[:, axis, atoms] = gradient * np.where(masses > 0, masses, 1.0)[:, None] ** -0.5
    inverse = np.einsum("faik,fbik->fab", scaled, scaled)
    defined = np.isfinite(inverse).all(axis=(1, 2))
    return values[chosen][defined], inverse[defined]


def pooled(samples: Sequence[Samples], most: int = MOST_SAMPLES) -> Samples:
    """Join samples, and thin them to at most this many."""
    values, inverse = map(np.concatenate, zip(*samples, strict=True))
    chosen = spread_over_range(values, most)
    return values[chosen], inverse[chosen]


def spread_over_range(values: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` rows that cover the range of the CVs evenly: one from each bin, then a second, and so on.

    The choice looks only at the CVs, so it does not bias the mean of anything else at given CVs.
    """
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(rows) <= count:
        return rows
    known = values[rows]
    bins = max(1, int(min(count, 64) ** (1 / values.shape[1])))
    low, span = known.min(axis=0), np.ptp(known, axis=0)
    cell = np.minimum((known - low) / np.where(span > 0, span, 1) * bins, bins - 1).astype(int)
    cell = cell @ bins ** np.arange(values.shape[1])
    # Within a bin, take the rows in the order of the golden ratio's multiples, which spreads them over time.
    order = np.argsort(cell + (np.arange(len(rows)) * 0.6180339887498949) % 1)
    turn = np.arange(len(rows)) - np.searchsorted(cell[order], cell[order])
    return rows[np.sort(order[np.argsort(turn, kind="stable")[:count]])]
