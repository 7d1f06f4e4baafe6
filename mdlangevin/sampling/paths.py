"""The equilibrium histogram from two-way shots that start at many places along one CV.

The halves of a shot join into one equilibrium path through its start. Every window of one half's length that is cut
from it is then an equilibrium path too, drawn with a bias: the time N_k that it spends in the thin slice k where the
shot began. With n_k shots from each slice, the equilibrium weight of a window is ``1 / sum_k (n_k N_k / p_k)``, where
``p_k`` is the weighted sum of N_k; this is solved by iteration, as in MBAR. The weighted histogram of the windows is
the profile. It holds whatever slow variables there are, provided that the starts are at equilibrium and the slices
exchange paths.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..ensemble.bias import nearest
from .histograms import BLOCKS, Bins, Histogram

_SLICE = 0.015  # of the range of the CV: starts further apart than this are at different places
_FEWEST_SLICES, _FEWEST_SHOTS = 5, 3  # the top and the wells alone do not overlap
_WINDOWS = 24  # cut from each shot
_MOST_FRAMES = 1000  # in a half; longer ones are cut short
_MOST_IN_ALL = 500_000  # frames in one half of all shots; of more shots a part is taken


def reweighted_shots(halves: Sequence[tuple[np.ndarray, np.ndarray]], bins: Bins) -> list[Histogram]:
    """Return the histogram of shots in the unit box; none unless they start at enough places that exchange paths."""
    length = min(int(np.quantile([min(map(len, pair)) for pair in halves] or [0], 0.1)), _MOST_FRAMES)
    if length < 10:
        return []
    whole = [(ahead, back) for ahead, back in halves if min(len(ahead), len(back)) >= length]
    whole = whole[:: -(-len(whole) * length // _MOST_IN_ALL)]
    paths = np.array([np.r_[back[length - 1 : 0 : -1, 0], ahead[:length, 0]] for ahead, back in whole])
    period = 1.0 if bins.periodic[0] else None
    centres, widths, slices = _slices(paths[:, length - 1] % 1.0 if period else paths[:, length - 1])
    places = np.cumsum(np.diff(centres, prepend=-1.0) > 2 * _SLICE) - 1  # starts under one umbrella fill several slices
    if np.count_nonzero(np.bincount(places[slices]) >= _FEWEST_SHOTS) < _FEWEST_SLICES and np.sum(widths) < 0.3:
        return []
    inside = _time_in_slices(paths, centres, widths, period)
    exchanged = np.array([inside[slices == k].any(axis=(0, 1)) for k in range(len(centres))])
    if connected_components(exchanged, connection="strong")[0] > 1:
        return []
    # A jackknife that halves each group in turn: leaving it out could cut the only link between two slices.
    groups, frames = np.argsort(np.argsort(slices, kind="stable")) % BLOCKS, bins.of(paths.reshape(-1, 1))
    worths = 1 - (groups == np.arange(-1, BLOCKS)[:, None]) / 2
    densities = _densities(inside, frames, slices, length, worths, len(bins.points))
    shorter = _densities(inside, frames, slices, length // 2, worths[:1], len(bins.points))[0]

    reach = 1.2 * np.median(np.diff(np.bincount(places, centres) / np.bincount(places)).tolist() or [0.0]) + _SLICE
    near = (abs(nearest(bins.points - centres, period)).min(axis=1) < reach) @ bins.pooling > 0
    near &= (densities @ bins.pooling > 0).all(axis=0)
    known, raw = near[bins.cell_of], np.bincount(frames, None, len(bins.points))
    factor = known * bins.blurred(raw, 8.0) / (bins.blurred(densities[0], 8.0) + 1e-300)  # from density to counts
    scatter = (densities[1:] - densities[1:].mean(axis=0)) * factor * 2
    passed = np.unique(bins.cell_of[frames] * len(paths) + np.repeat(np.arange(len(paths)), paths.shape[1]))
    visits = np.bincount(passed // len(paths), None, len(near)) * near
    bias = np.where(known, -np.log(factor + 1e-300), np.inf)
    transient = (shorter - densities[0]) * factor  # shots that outlast every slow variable would give the same
    return [Histogram("reweighted shots", densities[0] * factor, bias, sparse.csr_array(scatter), transient, visits)]


def _densities(
    inside: np.ndarray, frames: np.ndarray, slices: np.ndarray, length: int, worths: np.ndarray, size: int
) -> np.ndarray:
    """Return the histogram of the windows of `length` frames that hold a start, for each row of the shots' `worths`."""
    numbers, start = np.arange(inside.shape[1] + 1), inside.shape[1] // 2
    firsts = np.linspace(start - length + 1, start, _WINDOWS).round().astype(np.int64)
    times = _window_sums(inside, firsts, length - 1)
    own = np.arange(len(times)), slice(None), slices  # a window that only grazes its slice would outweigh all others
    times[own] = np.maximum(times[own], np.quantile(times[own], 0.05) / 2 + 1e-9)
    covers = (numbers >= firsts[:, None]) & (numbers < firsts[:, None] + length)
    shares = _weights(times, slices, worths[0], np.ones(times.shape[2]))[1]
    weights = (_weights(times, slices, worth, shares)[0] @ covers for worth in worths)
    return np.array([np.bincount(frames, own.ravel(), size) for own in weights]) / length


def _slices(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the starts into thin slices; return their centres and widths, and the slice of each start."""
    order = np.argsort(starts)
    slices, widths = np.empty(len(starts), dtype=np.int64), []
    centres: list[float] = []
    for place in np.split(order, np.flatnonzero(np.diff(starts[order]) > _SLICE) + 1):
        parts = int(np.ptp(starts[place]) / (2 * _SLICE)) + 1
        edges = np.linspace(starts[place[0]], starts[place[-1]], parts + 1)
        for members in filter(len, np.split(place, np.searchsorted(starts[place], edges[1:-1]))):
            slices[members] = len(centres)
            centres.append((starts[members[0]] + starts[members[-1]]) / 2)
            widths.append(np.ptp(starts[members]))
    return np.array(centres), np.array(widths), slices


def _time_in_slices(paths: np.ndarray, centres: np.ndarray, widths: np.ndarray, period: float | None) -> np.ndarray:
    """Return the share of each step that a path spends in each slice, (paths, steps, slices), if it moves evenly."""
    steps = np.diff(paths)
    reach = (np.maximum(widths, min(_SLICE, np.abs(steps).mean())) / 2).astype(np.float32)
    before = nearest(paths[:, :-1, None] - centres, period).astype(np.float32)
    steps = np.where(steps == 0, 1e-6, steps)[..., None].astype(np.float32)
    return np.abs(((before + steps).clip(-reach, reach) - before.clip(-reach, reach)) / steps)


def _window_sums(values: np.ndarray, firsts: np.ndarray, length: int) -> np.ndarray:
    sums = np.zeros((len(values), values.shape[1] + 1, values.shape[2]), dtype=values.dtype)
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return (sums[:, firsts + length] - sums[:, firsts]).astype(float)


def _weights(
    times: np.ndarray, slices: np.ndarray, worth: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight of each window, (paths, windows), and the p_k, by Newton's method from a guess of those.

    Each shot counts for its `worth`.
    """
    counts, worth = np.bincount(slices, worth) * times.shape[1], np.repeat(worth, times.shape[1])
    flat = times.reshape(-1, len(shares)) * counts
    for _ in range(100):
        belonging = flat / shares
        belonging /= belonging.sum(axis=1, keepdims=True)
        totals = worth @ belonging
        curvature = np.diag(totals + 1e-6) - belonging.T @ (belonging * worth[:, None])
        step = np.linalg.solve(curvature, totals - counts)
        shares = shares * np.exp(step / max(1.0, np.abs(step).max()))
        if np.ptp(step) < 1e-4:
            break
    weights = (worth / (flat / shares).sum(axis=1)).reshape(times.shape[:2])
    return weights / weights.sum(), shares
