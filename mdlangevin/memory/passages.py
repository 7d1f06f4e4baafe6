"""First passages, counted in a run."""

import numpy as np

ENOUGH_PASSAGES = 10


def first_passages(run: np.ndarray, start: float, end: float, period: float | None = None) -> np.ndarray:
    """Return a row for each passage in an unwrapped run of one CV: its frames and its arrivals.

    Every crossing of `start` is followed to the next one of `end`, and the frames of all that arrive together are
    summed. A last passage that the run cuts short has no arrivals.
    """
    begun, ended = (
        np.flatnonzero(np.diff(np.floor((run - place) / period) if period else run >= place)) for place in (start, end)
    )
    following = np.searchsorted(ended, begun, side="right")
    frames = np.append(ended, len(run) - 1)[following] - begun
    rows = np.unique(following, return_inverse=True)[1]
    return np.column_stack([np.bincount(rows, column) for column in (frames, following < len(ended))])
