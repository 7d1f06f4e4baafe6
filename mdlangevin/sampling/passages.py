"""Passage times with no model: counted in runs at equilibrium, or from the reactive flux of shots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..runtime.jit import compiled

FEWEST_PASSAGES, ENOUGH_PASSAGES = 4, 10  # they give a time to a factor 2, and to 45 %
_SHORTEST_RUN = 5  # in transition paths; shorter runs would miss a fifth of the passages
_COMMITTED = 0.9  # share of the shots whose halves must both reach an end
_KERNEL = 0.4  # width of the kernel for the density of the starts, over their spread


@dataclass(frozen=True, eq=False)
class MeasuredRates:
    """Mean first-passage times that the runs give with no model, one for each row.

    Attributes
    ----------
    starts, ends : ndarray, (rows, cvs)
        In the units of the CVs.
    times, errors : ndarray, (rows,)
        In ps, and relative.
    counts : ndarray of int, (rows,)
        The passages, or the reactive shots, that each rests on.
    by_flux : ndarray of bool, (rows,)
        Whether it is the reactive flux of shots, and not a count.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> run = examples.double_well().simulate([-1.0], 200_000, 0.1)
    >>> bool(ml.fit(run, method="profile", progress=False).measured.rates.by_flux.any())
    False
    """

    starts: np.ndarray
    ends: np.ndarray
    times: np.ndarray
    errors: np.ndarray
    counts: np.ndarray
    by_flux: np.ndarray


def _crossings(run: np.ndarray, places: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return in order the `places` that an unwrapped run of one CV passes, and the frame after each passing."""
    order = np.argsort(places % period if period else places)
    if period:
        turns, rest = np.divmod(run, period)
        level = np.searchsorted((places % period)[order], rest) + len(places) * turns.astype(np.int64)
    else:
        level = np.searchsorted(places[order], run)
    moves = np.diff(level).astype(np.int64)
    frames = np.repeat(np.arange(len(moves)), abs(moves))
    nth = np.arange(len(frames)) - np.searchsorted(frames, frames)
    passed = np.where(moves[frames] > 0, level[frames] + nth, level[frames] - 1 - nth)
    return order[passed % len(places)], frames + 1


def times_between(
    runs: Sequence[np.ndarray], spacings: Sequence[float], places: np.ndarray, period: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `counted_times` for places along the first CV of unwrapped runs, each (frames, cvs)."""
    visits = []
    for run, spacing in zip(runs, spacings, strict=True):
        which, frames = _crossings(run[:, 0], places, period)
        visits.append((which, frames * spacing, (len(run) - 1) * spacing))
    return counted_times(visits, len(places))


def counted_times(
    visits: Sequence[tuple[np.ndarray, np.ndarray, float]], places: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean time from each place to each other, its relative error and the passages, each (places, places).

    Each run is the places that it comes to, the times at which it does, and its duration. Every visit to the start is
    followed to the next one to the end, and those that arrive together are one passage. A visit that the end of its run
    cuts short adds its time and no arrival. One such wait can outweigh all that were seen to end, so it counts for no
    more than the longest other one, and the rest of it as error. The count is zero where the runs are too short to hold
    whole passages.
    """
    sums, unfinished = np.zeros((8, places, places)), np.zeros((len(visits) + 1, places, places))
    for (which, when, duration), own in zip(visits, unfinished, strict=False):
        _tally(which.astype(np.int64), when.astype(float), float(duration), sums, own)
    counts, transits, arrivals, waits, waits_squared, products, arrivals_squared, longest = sums
    second, first = np.sort(unfinished, axis=0)[-2:]
    mean, durations = waits / arrivals.clip(1), [duration for _, _, duration in visits]
    scatter = (waits_squared - 2 * mean * products + mean**2 * arrivals_squared) / (waits**2 + 1e-300)
    whole = _SHORTEST_RUN * transits / counts.clip(1) < np.average(durations, weights=durations)
    errors = np.sqrt(np.maximum(scatter, 2 / counts.clip(1)))  # at least that of exponential waits
    excess = (first - np.maximum(second, longest)).clip(0.0)
    return (waits - excess) / arrivals.clip(1), errors, (counts * whole).astype(np.int64)


@compiled
def _tally(which: np.ndarray, when: np.ndarray, duration: float, sums: np.ndarray, unfinished: np.ndarray) -> None:
    places = sums.shape[1]
    visits, clock, latest = np.zeros(places), np.zeros(places), np.zeros(places)  # their number, summed and last time
    ended, ended_clock = np.zeros((places, places)), np.zeros((places, places))  # of those that have arrived
    for event in range(len(which) + places):
        over = event >= len(which)
        here, time = (event - len(which), duration) if over else (which[event], when[event])
        for start in range(places if over or event == 0 or here != which[event - 1] else 0):
            waiting = visits[start] - ended[start, here]
            if waiting and start != here:
                waited, arrived = waiting * time - clock[start] + ended_clock[start, here], 0.0 if over else waiting
                ended[start, here], ended_clock[start, here] = visits[start], clock[start]
                if over:
                    unfinished[start, here] = waited
                else:
                    sums[7, start, here] = max(sums[7, start, here], waited)
                    sums[0, start, here] += 1.0
                    sums[1, start, here] += time - latest[start]
                sums[2, start, here] += arrived
                sums[3, start, here] += waited
                sums[4, start, here] += waited * waited
                sums[5, start, here] += waited * arrived
                sums[6, start, here] += arrived * arrived
        if not over:
            visits[here], clock[here], latest[here] = visits[here] + 1.0, clock[here] + time, time


def reactive_flux(
    shots: Sequence[tuple[np.ndarray, np.ndarray, float]],
    low: float,
    high: float,
    energy: Callable[[np.ndarray], np.ndarray],
    umbrella: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray | None:
    """Return a term for each shot that starts between two places, whose mean is the flux from one to the other.

    A shot is its two halves along one CV and their frame spacing. The flux is in passages per ps if ``exp(-energy)``
    integrates to one. With w the density of the starts over that of equilibrium, a shot that joins the two places
    gives half the inverse of the time integral of w along its transition path, and any other gives zero. The starts
    were drawn under the energy `umbrella`, or else their density is taken from themselves. There is no result if too
    many shots reach neither place.
    """
    starts = np.array([ahead[0] for ahead, _, _ in shots])
    nodes, cumulative = _start_weight(starts, low, high, energy, umbrella)
    terms, committed = np.zeros(len(shots)), 0
    for index, (ahead, back, spacing) in enumerate(shots):
        stops = [int(np.argmax((half <= low) | (half >= high))) for half in (ahead, back)]
        committed += all(stops)
        if all(stops) and (ahead[stops[0]] >= high) != (back[stops[1]] >= high):
            path = np.r_[back[stops[1] : 0 : -1], ahead[: stops[0] + 1]]
            steps = np.where(abs(np.diff(path)) > 1e-6 * (high - low), np.diff(path), 1e-6 * (high - low))
            gained = np.interp(path[:-1] + steps, nodes, cumulative) - np.interp(path[:-1], nodes, cumulative)
            terms[index] = 0.5 / (spacing * np.sum(gained / steps))
    return terms if committed >= _COMMITTED * len(shots) else None


def _start_weight(
    starts: np.ndarray,
    low: float,
    high: float,
    energy: Callable[[np.ndarray], np.ndarray],
    umbrella: Callable[[np.ndarray], np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return places, and the integral of w up to each. Starts may lie in a slice far thinner than a step."""
    nodes, parts = np.linspace(low, high, 2001), []
    if umbrella is None:
        ordered = np.sort(starts)
        for cluster in np.split(ordered, np.flatnonzero(np.diff(ordered) > 0.05 * (high - low)) + 1):
            width = max(_KERNEL * cluster.std(), 2 * (nodes[1] - nodes[0]))
            places = cluster.mean() + (cluster - cluster.mean()) * np.sqrt(1 - _KERNEL**2)  # which keeps the variance
            parts.append(np.diff(ndtr((nodes[:, None] - places) / width).sum(axis=1)))
    middles = (nodes[1:] + nodes[:-1]) / 2
    logs = energy(middles)
    density = np.sum(parts, axis=0) if umbrella is None else np.exp(logs.min() - logs - umbrella(middles))
    return nodes, np.r_[0.0, np.cumsum(density / density.sum() * np.exp(logs))]
