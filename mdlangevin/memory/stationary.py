"""The stretches of an ensemble that are close enough to equilibrium for the Volterra equation."""

import numpy as np

_WINDOWS = 40


def stationary_stretches(
    runs: list[np.ndarray], periods: tuple[float | None, ...], dt: float, source: str
) -> tuple[list[tuple[int, int]], str]:
    """Return (run, first frame) for each stretch to use, and in words what they are.

    `source` is "equilibrium" (everything), "settled" (the ends of shots) or "auto", which looks at the data.
    """
    everything = [(index, 0) for index in range(len(runs))]
    if source == "equilibrium" or (source == "auto" and len(runs) < 8):
        return everything, "whole runs, taken to be in equilibrium"
    length = int(np.median([len(run) for run in runs]))
    settled = _settling_frames(runs, length)
    if source == "auto" and settled == 0 and not _share_a_start(runs):
        return everything, "whole runs, which look stationary"
    first = min(max(settled, length // _WINDOWS), length // 2)
    stretches = [(index, first) for index, run in enumerate(runs) if len(run) > first + 3]
    words = f"the runs after their first {first * dt:.3g} ps"
    words += ", when they have settled" if settled <= first else " (they have not quite settled even then)"
    if periods != (None,) or not _share_a_start(runs):
        return stretches, words
    confined = _in_a_basin(runs, stretches)
    if confined and len(confined) < len(stretches):
        middle = np.median(np.concatenate([runs[index][start::10, 0] for index, start in confined]))
        return confined, f"{words}: the {len(confined)} that stay in a basin, around {middle:.3g}"
    return stretches, words


def _share_a_start(runs: list[np.ndarray]) -> bool:
    starts, ends = np.array([run[0] for run in runs]), np.array([run[-1] for run in runs])
    return bool((starts.std(axis=0) < 0.4 * ends.std(axis=0)).any())


def _settling_frames(runs: list[np.ndarray], length: int) -> int:
    """Return the frames until the mean kinetic energy is within a tenth of its final value, or within its noise."""
    windows = min(_WINDOWS, length - 1)
    if windows < 4 or len(runs) < 2:
        return 0
    edges = np.linspace(0, length - 1, windows + 1).astype(np.int64)
    heat = np.array([np.add.reduceat(np.diff(run[:length], axis=0) ** 2, edges[:-1]) for run in runs if len(run) >= length])
    heat /= np.diff(edges)[:, None]
    excess = heat / (heat[:, -(windows // 4) :].mean(axis=(0, 1)) + 1e-300) - 1.0
    off = np.abs(excess.mean(axis=0)) > np.maximum(0.1, 3.5 * excess.std(axis=0) / np.sqrt(len(excess)))
    late = np.flatnonzero(off[: 3 * windows // 4].any(axis=1))
    return int(edges[late[-1] + 1]) if len(late) else 0


def _in_a_basin(runs: list[np.ndarray], stretches: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Return the stretches on those sides of the shooting point where the runs have stopped spreading."""
    top, confined = np.median([run[0, 0] for run in runs]), []
    for side in (-1, 1):
        ours = [(index, start) for index, start in stretches if (side * (runs[index][start:, 0] - top) > 0).all()]
        if len(ours) >= 4:
            halves = zip(*(np.array_split(runs[index][start:, 0] - top, 2) for index, start in ours), strict=True)
            early, late = (np.concatenate(half) for half in halves)
            if abs(late.mean() - early.mean()) < 0.25 * early.std() and late.std() < 1.15 * early.std():
                confined += ours
    return sorted(confined)
