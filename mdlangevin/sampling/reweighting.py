"""Equilibrium histograms from runs that are not at equilibrium as they stand.

**Runs under a recorded bias**: static biases, metadynamics and its kin. A bias that changes slowly has the form
``V(q, t) = v(q) + c(t) + r``, with a small remainder r. The level c(t) does not move the CVs, so the frames weighted by
``exp(r)`` are those of a run under the static bias v. These are the weights of Tiwary and Parrinello, with c(t) fitted
to the printed energies in place of being integrated from the hills.

**Two-way shots that start at many places along one CV.** The halves of a shot join into one equilibrium path through
its start. Every window of one half's length that is cut from it is then an equilibrium path too, drawn with a bias: the
time N_k that it spends in the thin slice k where the shot began. With n_k shots from each slice, the equilibrium weight
of a window is ``1 / sum_k (n_k N_k / p_k)``, where ``p_k`` is the weighted sum of N_k; this is solved by iteration, as
in MBAR. The weighted histogram of the windows is the profile. It holds whatever slow variables there are, provided that
the starts are at equilibrium and the slices exchange paths.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..dynamics import Basis
from ..ensemble.bias import nearest
from .histograms import BLOCKS, Bins, Histogram, histograms

_STATIC = 0.02  # kT: a remainder below this is the spline's own error
_DROPPED = 0.3  # of a run under a changing bias, as its transient
_EPOCHS = 3  # intervals of the spline of c(t)
_FEWEST_CROSSINGS = 4  # of the range of the CV after the transient: two round trips
_MOST_BLOCKS = 16  # each holds a crossing

_SLICE = 0.015  # of the range of the CV: starts further apart than this are at different places
_FEWEST_SLICES, _FEWEST_SHOTS = 5, 3  # the top and the wells alone do not overlap
_WINDOWS = 24  # cut from each shot
_MOST_FRAMES = 1000  # in a half; longer ones are cut short
_MOST_IN_ALL = 500_000  # frames in one half of all shots; of more shots a part is taken


def reweighted_bias(
    points: np.ndarray, energy: np.ndarray, force: np.ndarray, bins: Bins, blocks: int
) -> list[Histogram]:
    """Return the histograms of one run in the unit box and in kT; none unless its bias has settled.

    A bias has settled if it is nearly a function of position, and the run has been back and forth under it.
    """
    bias, remainder, _ = _separated(points, energy, force, bins)
    if np.sqrt(np.mean(remainder**2)) < _STATIC * max(1.0, energy.std()):
        return histograms([bins.of(points)], bins, "reweighted bias", bias, blocks, weights=np.exp(remainder))
    points, energy, force = (values[int(_DROPPED * len(values)) :] for values in (points, energy, force))
    bias, remainder, explained = _separated(points, energy, force, bins)
    if (crossings := _crossings(points, bins)) < _FEWEST_CROSSINGS or explained < 0.5:
        return []
    weights, frames = np.exp(remainder - remainder.max()), bins.of(points)
    found = histograms(
        [frames], bins, "reweighted bias", bias, min(crossings, _MOST_BLOCKS), True, weights / weights.mean()
    )
    # How long the transient lasts is unknown, so the error takes in what the last half of these frames would give.
    first_half = np.bincount(frames[: len(frames) // 2], weights[: len(frames) // 2] / weights.mean(), len(bins.points))
    return [replace(one, transient=-2 * first_half * np.isfinite(one.bias)) for one in found]


def _separated(
    points: np.ndarray, energy: np.ndarray, force: np.ndarray, bins: Bins
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return v in each bin, r in each frame, and the share of the mean force at each position that v accounts for.

    That share is near zero for a spring that is dragged along, whose energy says nothing of the profile. Where the
    force is unknown, it is the share of the energy's variance about c(t) that v accounts for.
    """
    space, clock = Basis(bins.cells, bins.periodic, 3), Basis((_EPOCHS,), (False,), 3)
    design = space.design(points)
    both = sparse.hstack([design, clock.design(np.linspace(0.0, 1.0, len(points))[:, None])]).tocsr()
    normal, stiffness = (both.T @ both).toarray(), 1e-3 * space.roughness(3) + 1e-8 * np.eye(space.size)
    normal[: space.size, : space.size] += stiffness
    normal[space.size :, space.size :] += 1e-6 * np.eye(clock.size)
    coefficients = np.linalg.solve(normal, both.T @ energy)
    static, remainder = coefficients[: space.size], energy - both @ coefficients
    if np.isnan(force).all():
        return space.design(bins.points) @ static, remainder, float(1 / (1 + remainder.var() / (design @ static).var()))
    mean = design @ np.linalg.solve(normal[: space.size, : space.size] + space.roughness(1), design.T @ force)
    slopes = np.column_stack([space.design(points, tuple(axis)) @ static for axis in np.eye(force.shape[1], dtype=int)])
    explained = -np.sum(slopes * mean) / max(np.sum(mean**2), 1e-300)
    return space.design(bins.points) @ static, remainder, float(explained)


def _crossings(points: np.ndarray, bins: Bins) -> int:
    """Return how often the run goes between the outer sixths of its frames, along the CV where that is rarest."""
    counts = []
    for values, closed in zip(points.T, bins.periodic, strict=True):
        turned = np.cos(2 * np.pi * values), np.sin(2 * np.pi * values)
        for series in turned if closed else (values,):
            low, high = np.quantile(series, [1 / 6, 5 / 6])
            counts.append(np.count_nonzero(np.diff(series[(series <= low) | (series >= high)] >= high)))
    return int(min(counts))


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
    multiplicities = 1 - (groups == np.arange(-1, BLOCKS)[:, None]) / 2
    densities = _densities(inside, frames, slices, length, multiplicities, len(bins.points))
    shorter = _densities(inside, frames, slices, length // 2, multiplicities[:1], len(bins.points))[0]

    # The density is used only near the starts. WHAM takes it as counts, under the bias that turns one into the other.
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
    inside: np.ndarray, frames: np.ndarray, slices: np.ndarray, length: int, multiplicities: np.ndarray, size: int
) -> np.ndarray:
    """Return the histogram of the windows of `length` frames that hold a start, for each row of `multiplicities`."""
    numbers, start = np.arange(inside.shape[1] + 1), inside.shape[1] // 2
    firsts = np.linspace(start - length + 1, start, _WINDOWS).round().astype(np.int64)
    times = _window_sums(inside, firsts, length - 1)
    own = np.arange(len(times)), slice(None), slices  # a window that only grazes its slice would outweigh all others
    times[own] = np.maximum(times[own], np.quantile(times[own], 0.05) / 2 + 1e-9)
    covers = (numbers >= firsts[:, None]) & (numbers < firsts[:, None] + length)
    shares = _weights(times, slices, multiplicities[0], np.ones(times.shape[2]))[1]
    weights = (_weights(times, slices, multiplicity, shares)[0] @ covers for multiplicity in multiplicities)
    return np.array([np.bincount(frames, own.ravel(), size) for own in weights]) / length


def _slices(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the starts into thin slices; return their centres and widths, and the slice of each start."""
    order = np.argsort(starts)
    slices, widths = np.empty(len(starts), dtype=np.int64), []
    centres: list[float] = []
    for place in np.split(order, np.flatnonzero(np.diff(starts[order]) > _SLICE) + 1):
        parts = int(np.ptp(starts[place]) / (2 * _SLICE)) + 1
        edges = np.linspace(starts[place[0]], starts[place[-1]], parts + 1)
        for group in filter(len, np.split(place, np.searchsorted(starts[place], edges[1:-1]))):
            slices[group] = len(centres)
            centres.append((starts[group[0]] + starts[group[-1]]) / 2)
            widths.append(np.ptp(starts[group]))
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
    times: np.ndarray, slices: np.ndarray, multiplicity: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight of each window, (paths, windows), and the p_k, by Newton's method from a guess of those.

    Each shot counts `multiplicity` times.
    """
    counts, multiplicity = np.bincount(slices, multiplicity) * times.shape[1], np.repeat(multiplicity, times.shape[1])
    flat = times.reshape(-1, len(shares)) * counts
    for _ in range(100):
        belonging = flat / shares
        belonging /= belonging.sum(axis=1, keepdims=True)
        totals = multiplicity @ belonging
        curvature = np.diag(totals + 1e-6) - belonging.T @ (belonging * multiplicity[:, None])
        step = np.linalg.solve(curvature, totals - counts)
        shares = shares * np.exp(step / max(1.0, np.abs(step).max()))
        if np.ptp(step) < 1e-4:
            break
    weights = (multiplicity / (flat / shares).sum(axis=1)).reshape(times.shape[:2])
    return weights / weights.sum(), shares
