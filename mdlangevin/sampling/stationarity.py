"""The test of whether runs are stationary, and so may be histogrammed.

Stationary runs look the same backward as forward. Shots do not: they start in rarer places than they end, and their
first quarter is spread otherwise than their last. Runs of like length are tested together, which gives the test its
power and keeps a few long runs apart from many short ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ..dynamics.splines import flat_index
from .histograms import Bins

_FALSE_ALARMS = 1e-3  # chance that stationary runs fail each of the two tests
_TRIFLE = 0.2  # a change of the histogram by less than this share passes, however significant
_SIDE = {1: 16, 2: 6}  # of the grid on which the quarters are compared
_FEWEST_RUNS = 8  # whose scatter gives an error
_LIKE = 1.5  # factor between the lengths of neighbouring runs in a class


def classes(durations: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each class of runs of like duration."""
    order = np.argsort(durations, kind="stable")
    breaks = np.flatnonzero(durations[order][1:] > _LIKE * durations[order][:-1]) + 1
    return [np.sort(members) for members in np.split(order, breaks) if len(members)]


def is_stationary(runs: Sequence[np.ndarray], samples: np.ndarray, bins: Bins) -> bool:
    """Return whether runs, given as bins, pass both tests. Those with one number in `samples` are not independent."""
    samples = np.unique(samples, return_inverse=True)[1]
    return not (_start_high(runs, samples, bins) or _drift(runs, samples, bins))


def _start_high(runs: Sequence[np.ndarray], samples: np.ndarray, bins: Bins) -> bool:
    """Return whether the runs start higher in their own histogram's free energy than they end."""
    counts = np.bincount(np.concatenate(runs), None, len(bins.points)) @ bins.pooling
    energy = -np.log(bins.blurred(counts) + 0.3)[bins.cell_of]
    falls = np.bincount(samples, [energy[run[0]] - energy[run[-1]] for run in runs]) / np.bincount(samples)
    if len(falls) < 3:
        return False
    error = falls.std(ddof=1) / np.sqrt(len(falls))
    return bool(falls.mean() > max(-stdtrit(len(falls) - 1, _FALSE_ALARMS) * error, _TRIFLE))


def _drift(runs: Sequence[np.ndarray], samples: np.ndarray, bins: Bins) -> bool:
    """Return whether the first and the last quarter of the runs have different histograms.

    A few runs that dwell in their wells differ so by chance. They drift only if they never return to where they began.
    """
    shape = (_SIDE[len(bins.periodic)],) * len(bins.periodic)
    box, size = flat_index(bins.points, shape, bins.periodic), int(np.prod(shape))
    first, last, later = np.zeros((3, samples.max() + 1, size))
    for run, sample in zip(runs, samples, strict=True):
        quarter = len(run) // 4
        for counts, frames in ((first, run[:quarter]), (last, run[len(run) - quarter :]), (later, run[quarter:])):
            counts[sample] += np.bincount(box[frames], None, size)
    if len(first) < _FEWEST_RUNS:
        early = first.sum(axis=0)
        return bool(early[later.sum(axis=0) < _TRIFLE * early].sum() > early.sum() / 2)
    gaps, level = first - last, (first + last).mean(axis=0)
    error = np.sqrt(np.maximum(gaps.var(axis=0, ddof=1), level) / len(gaps))
    limit = -stdtrit(len(gaps) - 1, _FALSE_ALARMS / (2 * size)) * error
    return bool((abs(gaps.mean(axis=0)) > np.maximum(limit, _TRIFLE * level / 2)).any())
