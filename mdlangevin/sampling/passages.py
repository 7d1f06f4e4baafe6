"""Passage times with no model, and their count in runs at equilibrium."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.jit import compiled

FEWEST_PASSAGES, ENOUGH_PASSAGES = 4, 10  # they give a time to a factor 2, and to 45 %
_SHORTEST_RUN = 5  # in transition paths; shorter runs would miss a fifth of the passages

# The sums that `_tally` keeps for each start and end. One passage ends the waits of all visits to the start since the
# last one, and those are its arrivals. Its transit begins with the last of these visits, and its stay with the first.
_COUNT, _TRANSIT, _ARRIVALS, _WAIT, _WAIT_SQUARED, _PRODUCT, _ARRIVALS_SQUARED = range(7)
_LONGEST, _STAY, _STAY_SQUARED = range(7, 10)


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
    intervals, interval_errors : ndarray, (rows,)
        The mean time from coming to the start to next coming to the end, in ps, and its relative error. It is one over
        the rate constant, and shorter than `times` where passages fly straight back.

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
    intervals: np.ndarray
    interval_errors: np.ndarray


@dataclass(frozen=True, eq=False)
class MeasuredPaths:
    """The mean duration of the transition paths between two regions, as the runs give it with no model.

    Attributes
    ----------
    centres, radii : ndarray, (2, cvs)
        Of the regions, in the units of the CVs.
    time, error : float
        In ps, and relative.
    """

    centres: np.ndarray
    radii: np.ndarray
    time: float
    error: float


Visits = tuple[np.ndarray, np.ndarray, float]
"""The places that a run comes to, the times at which it does, and its duration."""


def crossings(run: np.ndarray, places: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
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
    """Return the first three of `counted_times`, for places along the first CV of unwrapped runs."""
    return counted_times(visits_along(runs, spacings, places, period), len(places))[:3]


def visits_along(
    runs: Sequence[np.ndarray], spacings: Sequence[float], places: np.ndarray, period: float | None
) -> list[Visits]:
    """Return the visits of unwrapped runs, each (frames, cvs), to places along the first CV."""
    visits = []
    for run, spacing in zip(runs, spacings, strict=True):
        which, frames = crossings(run[:, 0], places, period)
        visits.append((which, frames * spacing, (len(run) - 1) * spacing))
    return visits


def counted_times(
    visits: Sequence[Visits], places: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the times, errors, counts, intervals and their errors of `MeasuredRates`, each (places, places).

    Every visit to the start is followed to the next one to the end, and those that arrive together are one passage. A
    visit that the end of its run cuts short adds its time and no arrival. One such wait can outweigh all that were seen
    to end, so it counts for no more than the longest other one, and the rest of it as error. The count is zero where
    the runs are too short to hold whole passages.
    """
    sums, unfinished = np.zeros((10, places, places)), np.zeros((len(visits) + 1, places, places))
    for (which, when, duration), own in zip(visits, unfinished, strict=False):
        _tally(which.astype(np.int64), when.astype(float), float(duration), sums, own)
    counts, transits, arrivals, waits, waits_squared, products, arrivals_squared, longest, stays, squares = sums
    second, first = np.sort(unfinished, axis=0)[-2:]
    mean, durations = waits / arrivals.clip(1), [duration for _, _, duration in visits]
    scatter = (waits_squared - 2 * mean * products + mean**2 * arrivals_squared) / (waits**2 + 1e-300)
    whole = _SHORTEST_RUN * transits / counts.clip(1) < np.average(durations, weights=durations)
    errors = np.sqrt(np.maximum(scatter, 2 / counts.clip(1)))  # at least that of exponential waits
    excess = (first - np.maximum(second, longest)).clip(0.0)
    spread = np.sqrt(np.maximum(squares / (stays**2 + 1e-300) - 1 / counts.clip(1), 1 / counts.clip(1)))
    times = (waits - excess) / arrivals.clip(1)
    return times, errors, (counts * whole).astype(np.int64), stays / counts.clip(1), spread


@compiled
def _tally(which: np.ndarray, when: np.ndarray, duration: float, sums: np.ndarray, unfinished: np.ndarray) -> None:
    """Add the visits of one run to the `sums`. Its end counts as a last visit to every place, with no arrivals."""
    places = sums.shape[1]
    visits, clock, latest = np.zeros(places), np.zeros(places), np.zeros(places)  # their number, summed and last time
    ended, ended_clock = np.zeros((places, places)), np.zeros((places, places))  # of those that have arrived
    opened = np.zeros((places, places))  # the time of the first visit that has not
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
                    sums[_LONGEST, start, here] = max(sums[_LONGEST, start, here], waited)
                    sums[_COUNT, start, here] += 1.0
                    sums[_TRANSIT, start, here] += time - latest[start]
                sums[_ARRIVALS, start, here] += arrived
                sums[_WAIT, start, here] += waited
                sums[_WAIT_SQUARED, start, here] += waited * waited
                sums[_PRODUCT, start, here] += waited * arrived
                sums[_ARRIVALS_SQUARED, start, here] += arrived * arrived
                sums[_STAY, start, here] += time - opened[start, here]
                sums[_STAY_SQUARED, start, here] += (time - opened[start, here]) ** 2
        if not over:
            for end in range(places):
                if visits[here] == ended[here, end]:
                    opened[here, end] = time
            visits[here], clock[here], latest[here] = visits[here] + 1.0, clock[here] + time, time
