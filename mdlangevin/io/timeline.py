"""From the time stamps of frames to runs of evenly spaced stretches.

`spacing.py` says which frames follow one another. The series is cut everywhere else, and each stretch is then put in
its place by its first stamp: after a gap, over the end of the run so far, or at the start of a new run.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ..ensemble import RecordedBias
from ..errors import InputError
from .spacing import Clock, first_uneven, mean_spacing, regular_intervals, step_clock

_SAME_STATE = 0.05  # of the median move between frames: two frames that differ by less hold one state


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
        The force of a bias, its stiffness and the terms of its energy, NaN where they are unknown.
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
        """Mark the frames that have all their values, and the force of the bias if there is one."""
        known = self.values if self.forces is None else np.column_stack([self.values, self.forces[:, 0]])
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


class _Repair(Enum):
    GAP = "gap(s) in time; split the run there"
    REPEAT = "overlap(s) or repeat(s) in time; kept the later frames, which continue the run"
    BRANCH = "overlap(s) in time with other values; kept the later frames and split the run there"
    RESET = "reset(s) of the time; each starts a new run"


def timeline_of(series: Series, notes: list[str]) -> Timeline:
    """Find the spacing of a series and divide it wherever a difference between frames would be wrong."""
    count = len(series.values)
    if series.times is None or series.rounding is None or count < 2:
        return _untimed(series)
    if not np.isfinite(series.times).all():
        raise InputError(f"{series.place(np.isfinite(series.times).argmin().item())}: the time is not a number")
    by_steps = step_clock(series.times, series.rounding, series.steps)
    clock = by_steps or Clock(series.times, series.rounding, series.scale)
    if by_steps and clock.intervals.min() == clock.intervals.max() > 0:  # a sound trajectory needs no repair
        return _with_spacing([[Stretch(np.arange(count), 0)]], clock, float(clock.intervals[0]), 0.0)
    if (clock.intervals < 0).sum() > max((clock.intervals > 0).sum(), 1):
        raise InputError(f"{series.name}: time runs backwards; each run must go forward in its own time")

    states = _States(series.values, clock)
    regular = _consecutive(series, clock, states)
    if regular is None:
        return _untimed(series, clock.intervals < 0)
    if not regular.any():
        return _untimed(series, ~regular)
    spacing, error = mean_spacing(clock, regular)
    return _with_spacing(_runs(series, clock, regular, spacing, states, notes), clock, spacing, error)


def _untimed(series: Series, cuts: np.ndarray | None = None) -> Timeline:
    """Return runs of unknown spacing, which end at the file's own breaks and at the intervals marked in `cuts`."""
    starts = {*series.breaks, *([] if cuts is None else np.flatnonzero(cuts) + 1)}
    return Timeline([[Stretch(frames, 0)] for frames in np.split(np.arange(len(series.values)), sorted(starts))], None)


def _with_spacing(runs: list[list[Stretch]], clock: Clock, spacing: float, error: float) -> Timeline:
    if clock.scale is None:
        return Timeline(runs, None, stride=spacing)
    if not clock.scale or clock.scale_error > 0.2 * clock.scale:
        return Timeline(runs, None)
    return Timeline(runs, spacing * clock.scale, error * clock.scale + spacing * clock.scale_error)


class _States:
    """Tells whether frames hold one state: they differ by far less than neighbours do."""

    def __init__(self, values: np.ndarray, clock: Clock) -> None:
        self.values, self.tolerance = values, np.zeros(values.shape[1])
        forward = clock.intervals > 0
        if forward.any() and not forward.all():  # else no two frames are ever compared
            moves = np.nan_to_num(abs(np.diff(values, axis=0))[forward], posinf=0.0)
            self.tolerance = _SAME_STATE * np.median(moves, axis=0)

    def same(self, first: int | np.ndarray, second: int | np.ndarray) -> bool:
        return bool((abs(self.values[first] - self.values[second]) <= self.tolerance).all())


def _consecutive(series: Series, clock: Clock, states: _States) -> np.ndarray | None:
    """Mark the intervals between frames that follow one another. Return None if the stamps are too coarse to tell."""
    if not (clock.intervals > 0).any():
        return None
    equal = clock.intervals == 0
    repeats = states.same(np.flatnonzero(equal), np.flatnonzero(equal) + 1)
    regular = regular_intervals(clock, repeats)
    if not repeats and clock.is_many(equal & ~regular):
        printed_finely = series.lines is not None and clock.typical > 3 * clock.rounding.max()
        if printed_finely or clock.scale is None:
            raise InputError(
                f"{series.place(int(equal.argmax()) + 1)}: many rows share their time or step but not their values; "
                "if they are of several molecules or walkers, give each a file or a column"
            )
        return None
    if (uneven := first_uneven(clock, regular)) is not None:
        usual = clock.intervals[regular].mean() if regular.any() else clock.typical
        scale = clock.scale or 1
        raise InputError(
            f"{series.place(uneven + 1)}: mixed frame spacings: time advances by {clock.intervals[uneven] * scale:.6g} "
            f"here and by {usual * scale:.6g} elsewhere; the frames must be evenly spaced"
        )
    regular[np.array(series.breaks, int) - 1] = False
    return regular


def _runs(
    series: Series, clock: Clock, regular: np.ndarray, spacing: float, states: _States, notes: list[str]
) -> list[list[Stretch]]:
    """Put each stretch of consecutive frames into a run, and note the repairs."""
    first, *others = np.split(np.arange(len(clock.stamps)), np.flatnonzero(~regular) + 1)
    runs = [[Stretch(first, 0)]]
    repairs: dict[_Repair, list[int]] = {}
    restarts, breaks = set(series.restarts), set(series.breaks)
    for frames in others:
        start, run = int(frames[0]), runs[-1]
        if start in breaks:
            runs.append([Stretch(frames, 0)])
            continue
        later = Stretch(frames, round((clock.stamps[start] - clock.stamps[run[0].frames[0]]) / spacing))
        if clock.stamps[start] > clock.stamps[run[-1].frames[-1]]:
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
