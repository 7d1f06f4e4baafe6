"""A file's frames and their time stamps, divided into evenly spaced runs.

Time stamps are rounded, and files hold gaps, overlaps from restarts, and runs written one after another. First the
frame spacing is found, and with it the frames that follow one another. The series is cut everywhere else, and each
stretch is then put in its place by its first stamp: after a gap, over the end of the run so far, or at the start of a
new run.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

import numpy as np

from ..ensemble import RecordedBias
from ..errors import InputError
from .paths import listed

_SLACK = 0.01  # of the spacing: intervals that differ by less are equal
_MOST_IRREGULAR = 0.3  # share of the intervals; beyond it there is no grid to repair
_SAME_STATE = 0.05  # of the median move between frames: two frames that differ by less hold one state
_FEWEST_DOUBLES = 4


@dataclass
class Series:
    """Frames as a file holds them.

    Attributes
    ----------
    name : str
        The file, for messages.
    values : ndarray, (frames, cvs)
    times, rounding : ndarray, (frames,), or None
        The time stamps, and the step to which each is rounded.
    scale : float or None
        Picoseconds in one unit of the time stamps; None if they only count.
    steps : ndarray, (frames,), optional
        MD step numbers, signed 32-bit.
    lines : ndarray, (frames,), optional
        Line numbers, for messages.
    restarts : sequence of int
        Frames at which the file shows that its program was started again.
    breaks : sequence of int
        Frames at which the file says that a new run begins.
    forces : ndarray, (frames, 3, cvs), optional
        The force of a bias, its stiffness and the terms of its energy, NaN where they are unknown. If no frame has a
        force, the energy alone is known.
    """

    name: str
    values: np.ndarray
    times: np.ndarray | None = None
    rounding: np.ndarray | None = None
    scale: float | None = 1.0
    steps: np.ndarray | None = None
    lines: np.ndarray | None = None
    restarts: list[int] = field(default_factory=list)
    breaks: list[int] = field(default_factory=list)
    forces: np.ndarray | None = None

    def whole_frames(self) -> np.ndarray:
        """Mark the frames that have all their values, and the force (or else the energy) of any bias."""
        known = self.values
        if self.forces is not None:
            known = np.column_stack([known, self.forces[:, required_part(self.forces)]])
        return np.asarray(np.isfinite(known).all(axis=1))

    def bias_of(self, frames: slice | np.ndarray) -> RecordedBias | None:
        """Return the bias in some whole frames."""
        if self.forces is None:
            return None
        force, stiffness, terms = self.forces[frames].swapaxes(0, 1)
        return RecordedBias(
            force, *(known if np.isfinite(known).all() else None for known in (stiffness, terms.sum(axis=1)))
        )

    def place(self, frame: int) -> str:
        """Name a frame for a message."""
        return f"{self.name}, " + (f"frame {frame}" if self.lines is None else f"line {self.lines[frame]}")


def required_part(forces: np.ndarray) -> int:
    """Return which part of `Series.forces` a frame cannot do without: the force, or the energy if that is all."""
    return 2 if np.isnan(forces[:, 0]).all() else 0


@dataclass
class Stretch:
    """Evenly spaced frames. `first` numbers the first of them from the start of its run, counting missing frames."""

    frames: np.ndarray
    first: int

    @property
    def end(self) -> int:
        """The number that the next frame would have."""
        return self.first + len(self.frames)


@dataclass
class Timeline:
    """The independent runs of a series, each as its stretches.

    Attributes
    ----------
    dt, dt_error : float
        The frame spacing in ps (None if it is unknown), and how far rounding may have put it off.
    stride : float, optional
        The spacing of stamps that only count steps or frames.
    """

    runs: list[list[Stretch]]
    dt: float | None
    dt_error: float = 0.0
    stride: float | None = None


@dataclass(frozen=True)
class _TimeAxis:
    """The stamps that order the frames.

    Attributes
    ----------
    stamps, rounding : ndarray, (frames,)
        Times or step numbers, and the step to which each is rounded.
    scale : float or None
        Picoseconds in one unit of the stamps; None if they only count.
    scale_error : float
        How far rounding may have put `scale` off.
    """

    stamps: np.ndarray
    rounding: np.ndarray
    scale: float | None
    scale_error: float = 0.0

    @cached_property
    def intervals(self) -> np.ndarray:
        """From each stamp to the next."""
        return np.diff(self.stamps)

    @cached_property
    def typical(self) -> float:
        """The median of the intervals that go forward, of which there must be one."""
        forward = np.sort(self.intervals[self.intervals > 0])
        return float(forward[(len(forward) - 1) // 2])

    def is_many(self, marked: np.ndarray) -> bool:
        """Tell whether more intervals are marked than accidents would explain."""
        return bool(marked.sum() > max(2, _MOST_IRREGULAR * len(self.intervals)))


class _Repair(Enum):
    GAP = "gap(s) in time; split the run there"
    REPEAT = "overlap(s) or repeat(s) in time; kept the later frames, which continue the run"
    BRANCH = "overlap(s) in time with other values; kept the later frames and split the run there"
    RESET = "reset(s) of the time; each starts a new run"


def timed(series: Series, notes: list[str]) -> tuple[Series, Timeline]:
    """Return a series with its timeline."""
    with np.errstate(all="ignore"):
        if series.times is not None and (abs(series.times) > 1e30).any():
            raise InputError(f"{series.place(int((abs(series.times) > 1e30).argmax()))}: the time is out of range")
        return series, _timeline_of(series, notes)


def _timeline_of(series: Series, notes: list[str]) -> Timeline:
    """Find the spacing of a series and divide it wherever a difference between frames would be wrong."""
    count = len(series.values)
    if series.times is None or series.rounding is None or count < 2:
        return _untimed(series)
    if not np.isfinite(series.times).all():
        raise InputError(f"{series.place(np.isfinite(series.times).argmin().item())}: the time is not a number")
    by_steps = _step_axis(series.times, series.rounding, series.steps)
    axis = by_steps or _TimeAxis(series.times, series.rounding, series.scale)
    if by_steps and axis.intervals.min() == axis.intervals.max() > 0:  # a sound trajectory needs no repair
        return _with_spacing([[Stretch(np.arange(count), 0)]], axis, float(axis.intervals[0]), 0.0)
    if (axis.intervals < 0).sum() > max((axis.intervals > 0).sum(), 1):
        raise InputError(f"{series.name}: time runs backwards; each run must go forward in its own time")

    states = _States(series.values, axis)
    regular = _consecutive(series, axis, states)
    if regular is None:
        return _untimed(series, axis.intervals < 0)
    if not regular.any():
        return _untimed(series, ~regular)
    spacing, error = _mean_spacing(axis, regular)
    return _with_spacing(_runs(series, axis, regular, spacing, states, notes), axis, spacing, error)


def join_series(parts: Sequence[Series]) -> Series:
    """Chain the files of a continued run. Their overlaps and gaps are found later, as inside one file."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0] + [len(part.values) for part in parts[:-1]]).tolist()
    if len({part.scale for part in parts}) > 1:
        raise InputError(f"{listed(part.name for part in parts)}: these pieces of one run differ in their unit of time")

    def chained(arrays: list[np.ndarray | None]) -> np.ndarray | None:
        known = [array for array in arrays if array is not None]
        return np.concatenate(known) if len(known) == len(parts) else None

    placed = list(zip(starts, parts, strict=True))
    return replace(
        parts[0],
        values=np.concatenate([part.values for part in parts]),
        times=chained([part.times for part in parts]),
        rounding=chained([part.rounding for part in parts]),
        steps=chained([part.steps for part in parts]),
        lines=chained([part.lines for part in parts]),
        restarts=[start + frame for start, part in placed for frame in part.restarts] + starts[1:],
        breaks=[start + frame for start, part in placed for frame in part.breaks],
    )


def without_doubles(series: Series, timeline: Timeline, notes: list[str]) -> Timeline:
    """Drop the frames that repeat the last one at a fixed interval, as where pieces were joined and numbered anew.

    Such repeats at other intervals are only noted, where rounding does not explain them.
    """
    runs, dropped, stray = [], 0, 0
    for run in timeline.runs:
        runs.append(stretches := list(run))
        for index, stretch in enumerate(run):
            moves = abs(np.diff(series.values[stretch.frames], axis=0)).max(axis=1)
            if not _FEWEST_DOUBLES <= len(still := np.flatnonzero(moves == 0)) <= 0.6 * len(moves):
                continue
            if len(joints := _joints(still, moves)):
                stretches[index] = Stretch(np.delete(stretch.frames, joints + 1), stretch.first)
                dropped += len(joints)
                continue
            lone = int(np.sum((np.diff(still, prepend=-2) > 1) & (np.diff(still, append=len(moves) + 1) > 1)))
            smallest = np.sum((moves > 0) & (moves < 1.5 * moves[moves > 0].min(initial=np.inf)))
            stray += lone if lone > 3 * smallest + 2 else 0  # rounding gives half as many as it does smallest moves
    cause = "repeat the one before, as where pieces were joined"
    if dropped:
        notes.append(f"{series.name}: {dropped} frames at a fixed interval {cause}; dropped these doubled frames")
    if stray:
        notes.append(f"{series.name}: {stray} frames {cause}; delete the doubled frames, which slow the motion")
    return replace(timeline, runs=runs)


def _joints(still: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return those of the moves of zero that come at a fixed interval throughout, if that is beyond chance."""
    for interval in [gap for gap in np.unique(np.diff(still)).tolist()[-50:] if gap > 1]:
        joints = np.arange(np.bincount(still % interval).argmax(), len(moves), interval)
        chance = (len(still) - len(joints) + 1) / (len(moves) - len(joints))
        if not moves[joints].any() and len(joints) >= _FEWEST_DOUBLES and chance ** len(joints) < 1e-12:
            return joints
    return still[:0]


def _untimed(series: Series, cuts: np.ndarray | None = None) -> Timeline:
    """Return runs of unknown spacing, which end at the file's own breaks and at the intervals marked in `cuts`."""
    starts = {*series.breaks, *([] if cuts is None else np.flatnonzero(cuts) + 1)}
    return Timeline([[Stretch(frames, 0)] for frames in np.split(np.arange(len(series.values)), sorted(starts))], None)


def _with_spacing(runs: list[list[Stretch]], axis: _TimeAxis, spacing: float, error: float) -> Timeline:
    if axis.scale is None:
        return Timeline(runs, None, stride=spacing)
    if not axis.scale or axis.scale_error > 0.2 * axis.scale:
        return Timeline(runs, None)
    return Timeline(runs, spacing * axis.scale, error * axis.scale + spacing * axis.scale_error)


class _States:
    """Tells whether frames hold one state: they differ by far less than neighbours do."""

    def __init__(self, values: np.ndarray, axis: _TimeAxis) -> None:
        self.values, self.tolerance = values, np.zeros(values.shape[1])
        forward = axis.intervals > 0
        if forward.any() and not forward.all():  # else no two frames are ever compared
            moves = np.nan_to_num(abs(np.diff(values, axis=0))[forward], posinf=0.0)
            self.tolerance = _SAME_STATE * np.median(moves, axis=0)

    def same(self, first: int | np.ndarray, second: int | np.ndarray) -> bool:
        return bool((abs(self.values[first] - self.values[second]) <= self.tolerance).all())


def _consecutive(series: Series, axis: _TimeAxis, states: _States) -> np.ndarray | None:
    """Mark the intervals between frames that follow one another. Return None if the stamps are too coarse to tell."""
    if not (axis.intervals > 0).any():
        return None
    equal = axis.intervals == 0
    repeats = states.same(np.flatnonzero(equal), np.flatnonzero(equal) + 1)
    regular = _regular_intervals(axis, repeats)
    if not repeats and axis.is_many(equal & ~regular):
        printed_finely = series.lines is not None and axis.typical > 3 * axis.rounding.max()
        if printed_finely or axis.scale is None:
            raise InputError(
                f"{series.place(int(equal.argmax()) + 1)}: many rows share their time or step but not their values; "
                "if they are of several molecules or walkers, give each a file or a column"
            )
        return None
    if (uneven := _first_uneven(axis, regular)) is not None:
        usual = axis.intervals[regular].mean() if regular.any() else axis.typical
        scale = axis.scale or 1
        raise InputError(
            f"{series.place(uneven + 1)}: mixed frame spacings: time advances by {axis.intervals[uneven] * scale:.6g} "
            f"here and by {usual * scale:.6g} elsewhere; the frames must be evenly spaced"
        )
    regular[np.array(series.breaks, int) - 1] = False
    return regular


def _runs(
    series: Series, axis: _TimeAxis, regular: np.ndarray, spacing: float, states: _States, notes: list[str]
) -> list[list[Stretch]]:
    """Put each stretch of consecutive frames into a run, and note the repairs."""
    first, *others = np.split(np.arange(len(axis.stamps)), np.flatnonzero(~regular) + 1)
    runs = [[Stretch(first, 0)]]
    repairs: dict[_Repair, list[int]] = {}
    restarts, breaks = set(series.restarts), set(series.breaks)
    for frames in others:
        start, run = int(frames[0]), runs[-1]
        if start in breaks:
            runs.append([Stretch(frames, 0)])
            continue
        later = Stretch(frames, round((axis.stamps[start] - axis.stamps[run[0].frames[0]]) / spacing))
        if axis.stamps[start] > axis.stamps[run[-1].frames[-1]]:
            repair = _Repair.GAP
            run.append(later)
        elif (repair := _going_back(run, later, start in restarts, states)) is _Repair.RESET:
            runs.append([Stretch(frames, 0)])
        else:
            _overwrite(run, later, join=repair is _Repair.REPEAT)
        if repair is not _Repair.RESET or restarts:  # runs simply written one after another are a format, not a fault
            repairs.setdefault(repair, []).append(start)
    for repair, starts in repairs.items():
        notes.append(f"{series.place(starts[0])}{' and later' * (len(starts) > 1)}: {len(starts)} {repair.value}")
    return runs


def _going_back(run: list[Stretch], later: Stretch, restarted: bool, states: _States) -> _Repair:
    """Tell what it means that a stretch starts at a time which the run has already reached."""
    # Shots from one point share their first frame, so at the start only an immediate copy is a repeat.
    if later.first < 0 or (later.first == 0 and run[-1].end > 1):
        return _Repair.RESET
    earlier = run[_index_at(run, later.first)]
    if later.first < earlier.end and states.same(earlier.frames[later.first - earlier.first], later.frames[0]):
        return _Repair.REPEAT
    if later.first == 0 or (not restarted and 2 * later.first < run[-1].end):
        return _Repair.RESET
    return _Repair.REPEAT if later.first == earlier.first else _Repair.BRANCH


def _overwrite(run: list[Stretch], later: Stretch, join: bool) -> None:
    """Replace the end of a run by a stretch, which is joined to what stays or kept apart from it."""
    index = _index_at(run, later.first)
    kept = Stretch(run[index].frames[: later.first - run[index].first], run[index].first)
    run[index:] = [Stretch(np.concatenate([kept.frames, later.frames]), kept.first)] if join else [kept, later]


def _index_at(run: list[Stretch], number: int) -> int:
    """Return the index of the last stretch that starts at or before a frame."""
    return bisect_right(run, number, key=lambda stretch: stretch.first) - 1


def _step_axis(times: np.ndarray, rounding: np.ndarray, steps: np.ndarray | None) -> _TimeAxis | None:
    """Return the MD step numbers as a time axis, if the times follow them. Unlike the times, they are exact."""
    if steps is None:
        return None
    stamps = np.zeros(len(steps))
    np.cumsum(np.diff(steps).astype(np.int32), out=stamps[1:])  # the cast undoes the wrap
    low, high = stamps.argmin(), stamps.argmax()
    if low == high:
        return None
    span = stamps[high] - stamps[low]
    scale = (times[high] - times[low]) / span
    if scale < 0 or abs(times - times[low] - scale * (stamps - stamps[low])).max() > 1.5 * rounding.max():
        return None
    return _TimeAxis(stamps, np.zeros(len(steps)), scale, rounding.max() / span)


def _regular_intervals(axis: _TimeAxis, repeats: bool) -> np.ndarray:
    """Mark the intervals that are one frame spacing long, but for rounding.

    Equal stamps are a frame written twice if `repeats`; otherwise they may be two frames that rounding has merged.
    """
    deviation = abs(axis.intervals - axis.typical)
    exact = deviation <= _SLACK * axis.typical
    rounded = deviation <= _SLACK * axis.typical + np.maximum(axis.rounding[1:], axis.rounding[:-1])
    rounded &= axis.intervals > 0 if repeats else axis.intervals >= 0

    # Where rounding could pass for a gap or a repeat, believe it only if it recurs and gives a round spacing.
    if doubtful := (rounded & (deviation > 0.6 * axis.typical)).sum():
        recurs = doubtful >= max(4, 0.02 * len(deviation))
        if not (recurs and _is_round(*_mean_spacing(axis, rounded))):
            return exact
    return rounded if _stays_on_grid(axis, rounded) else exact


def _first_uneven(axis: _TimeAxis, regular: np.ndarray) -> int | None:
    """Return the interval at which a second spacing shows, or None if the long ones are few enough to be gaps."""
    odd = ~regular & (axis.intervals > 0)
    five_in_a_row = np.convolve(odd, np.ones(5))[4:] == 5
    if five_in_a_row.any():
        return int(five_in_a_row.argmax())
    return int(odd.argmax()) if axis.is_many(odd) else None


def _mean_spacing(axis: _TimeAxis, regular: np.ndarray) -> tuple[float, float]:
    """Return the mean regular interval, and how far the rounding of the ends of the stretches can put it off."""
    intervals = axis.intervals[regular]
    spacing = float(intervals.mean())
    if np.ptp(intervals) <= 1e-6 * spacing and math.isclose(float(f"{spacing:.3g}"), spacing, rel_tol=1e-6):
        return spacing, 0.0
    stretches = regular[0] + (regular[1:] & ~regular[:-1]).sum()
    return spacing, float(axis.rounding.max() * stretches / len(intervals))


def roundest(value: float, error: float) -> float:
    """Return the number with the fewest digits within `error` of `value`: people choose round time steps."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(number for number in candidates if abs(number - value) <= max(error, 1e-6 * value))


def _is_round(spacing: float, error: float) -> bool:
    """Tell whether a spacing may be a number such as 0.002, 0.015 or 0.0125."""
    return re.match(r"\d\.\d[05]0+e", f"{roundest(spacing, error):.6e}") is not None


def _stays_on_grid(axis: _TimeAxis, regular: np.ndarray) -> bool:
    """Tell whether in every stretch the stamps stray from one even grid by no more than their rounding."""
    if not regular.any():
        return False
    starts = np.flatnonzero(np.concatenate([[True], ~regular]))
    offset = axis.stamps - axis.intervals[regular].mean() * np.arange(len(axis.stamps))
    spread = np.maximum.reduceat(offset, starts) - np.minimum.reduceat(offset, starts)
    return bool((spread <= 2 * np.maximum.reduceat(axis.rounding, starts) + _SLACK * axis.typical).all())
