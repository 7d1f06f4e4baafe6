"""The free energy and the passage time of a long run at equilibrium, by its histogram and by counting.

It uses none of the package's estimators, so that it can check them. `values` are always (copies of the CV, frames),
and errors are by the jackknife over ten blocks of time.
"""

import numpy as np

BLOCKS = 10


def jackknife(estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first estimate, which is from all the data, and its error from the others, which lack a block each."""
    return estimates[0], np.sqrt(BLOCKS - 1) * estimates[1:].std(axis=0)


def all_and_without_each(blocks: np.ndarray) -> np.ndarray:
    """Return the sum over all blocks, and then the sum without each one in turn."""
    return np.vstack([blocks.sum(axis=0), blocks.sum(axis=0) - blocks])


def free_energies(values: np.ndarray, edges: np.ndarray, zero: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of the visited bins, and rows of F in kT above that at `zero`, as `jackknife` takes them."""
    blocks = np.array_split(values, BLOCKS, axis=1)
    counts = all_and_without_each(np.array([np.histogram(block, edges)[0] for block in blocks]))
    visited = (counts > 0).all(axis=0)
    centres, energies = ((edges[1:] + edges[:-1]) / 2)[visited], -np.log(counts[:, visited])
    return centres, energies - energies[:, [np.abs(centres - zero).argmin()]]


def profile(values: np.ndarray, edges: np.ndarray, well: float) -> np.ndarray:
    """Return rows of position, free energy above the well, and its error."""
    centres, energies = free_energies(values, edges, well)
    return np.column_stack([centres, *jackknife(energies)])


def passage_time(values: np.ndarray, well: float, end: float, width: float) -> tuple[float, float, int]:
    """Return the mean number of frames from the well to first crossing the end, its error, and the passages counted.

    Every frame within `width` of the well is a start. A wait that the run cuts short adds time, but no arrival.
    """
    sums, passages = np.zeros((BLOCKS, 2)), 0
    for run in values:
        crossings = np.flatnonzero(np.diff(run > end) & (np.abs(np.diff(run)) < 2)) + 0.5  # not an angle's jump
        starts = np.flatnonzero(np.abs(run - well) < width)
        following = np.searchsorted(crossings, starts)
        waits, arrived = np.append(crossings, len(run))[following] - starts, following < len(crossings)
        np.add.at(sums, starts * BLOCKS // len(run), np.column_stack([waits, arrived]))
        passages += len(np.unique(following[arrived]))
    waited, arrivals = all_and_without_each(sums).T
    mean, error = jackknife(waited / arrivals)
    return float(mean), float(error), passages
