"""From the time stamps of frames to evenly spaced stretches: the spacing, gaps, repeats, overlaps and resets."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError

_SLACK = 0.01  # of the spacing: steps that differ by less are equal
_MOST_IRREGULAR = 0.3  # share of the steps; beyond it there is no grid to repair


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

    def place(self, frame: int) -> str:
        """Name a frame for a message."""
        return f"{self.name}, " + (f"frame {frame}" if self.lines is None else f"line {self.lines[frame]}")


@dataclass
class Stretch:
    """Evenly spaced frames. `first` numbers the first of them from the start of its run, counting missing frames."""

    frames: np.ndarray
    first: int


@dataclass
class Timeline:
    """The independent runs of a series, each as its stretches, and their spacing in ps (None if it is unknown)."""

    runs: list[list[Stretch]]
    dt: float | None
    dt_error: float = 0.0


def timeline_of(series: Series, notes: list[str]) -> Timeline:
    """Find the spacing of a series and divide it wherever a difference between frames would be wrong."""
    count = len(series.values)
    if series.times is None or series.rounding is None or count < 2:
        return _untimed(series, [])
    if not np.isfinite(series.times).all():
        raise InputError(f"{series.place(np.isfinite(series.times).argmin().item())}: the time is not a number")
    clock, rounding, scale, scale_error = series.times, series.rounding, series.scale, 0.0
    if by_steps := _step_clock(series.times, series.rounding, series.steps):
        clock, scale, scale_error = by_steps
        rounding = np.zeros(count)
    advance = np.diff(clock)
    if by_steps and advance.min() == advance.max() > 0:  # a sound trajectory needs none of the repairs
        return _in_picoseconds([[Stretch(np.arange(count), 0)]], float(advance[0]), 0.0, scale, scale_error)
    if (advance < 0).sum() > max((advance > 0).sum(), 1):
        raise InputError(f"{series.name}: time runs backwards; each run must go forward in its own time")
    regular = _regular_steps(series, clock, rounding)
    if regular is None:
        return _untimed(series, (np.flatnonzero(advance < 0) + 1).tolist())
    regular[np.array(series.breaks, int) - 1] = False
    if not regular.any():
        return _untimed(series, list(range(1, count)))
    spacing, error = _spacing(advance, regular, rounding)
    return _in_picoseconds(_runs(series, clock, regular, spacing, notes), spacing, error, scale, scale_error)


def roundest(value: float, error: float) -> float:
    """Return the number with the fewest digits within `error` of `value`: people choose round time steps."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(number for number in candidates if abs(number - value) <= max(error, 1e-6 * value))


def _in_picoseconds(
    runs: list[list[Stretch]], spacing: float, error: float, scale: float | None, scale_error: float
) -> Timeline:
    if not scale or scale_error > 0.2 * scale:
        return Timeline(runs, None)
    return Timeline(runs, spacing * scale, error * scale + spacing * scale_error)


def _untimed(series: Series, resets: list[int]) -> Timeline:
    pieces = np.split(np.arange(len(series.values)), sorted({*series.breaks, *resets}))
    return Timeline([[Stretch(frames, 0)] for frames in pieces], None)


def _step_clock(
    times: np.ndarray, rounding: np.ndarray, steps: np.ndarray | None
) -> tuple[np.ndarray, float, float] | None:
    """Return the step numbers unwrapped, the ps in a step and its error, if the times follow the steps."""
    if steps is None:
        return None
    clock = np.zeros(len(steps))
    np.cumsum(np.diff(steps).astype(np.int32), out=clock[1:])  # the cast undoes the wrap
    low, high = clock.argmin(), clock.argmax()
    if low == high:
        return None
    span = clock[high] - clock[low]
    scale = (times[high] - times[low]) / span
    if scale < 0 or abs(times - times[low] - scale * (clock - clock[low])).max() > 1.5 * rounding.max():
        return None
    return clock, scale, rounding.max() / span


def _regular_steps(series: Series, clock: np.ndarray, rounding: np.ndarray) -> np.ndarray | None:
    """Mark the steps that are one frame spacing long. Return None if the stamps are too coarse to tell."""
    advance = np.diff(clock)
    forward = np.sort(advance[advance > 0])
    if not len(forward):
        return None
    typical = forward[(len(forward) - 1) // 2]
    blur = np.maximum(rounding[1:], rounding[:-1])
    exact = abs(advance - typical) <= _SLACK * typical
    near = (abs(advance - typical) <= _SLACK * typical + blur) & (advance >= 0)
    still = advance == 0
    copies = (series.values[1:][still] == series.values[:-1][still]).all()
    if copies:
        near &= ~still
    # Where rounding could pass for a gap or a repeat, believe it only if it recurs and gives a round spacing.
    doubtful = (near & (abs(advance - typical) > 0.6 * typical)).sum()
    plausible = not doubtful or (
        doubtful >= max(4, 0.02 * len(advance)) and _is_round(*_spacing(advance, near, rounding))
    )
    regular = near if plausible and _on_lines(clock, near, rounding, typical) else exact
    if not copies and (still & ~regular).sum() > max(2, _MOST_IRREGULAR * len(advance)):
        return None
    _check_even(series, advance, regular, typical)
    return regular


def _is_round(spacing: float, error: float) -> bool:
    """Tell whether a spacing may be a number such as 0.002, 0.015 or 0.0125."""
    return re.match(r"\d\.\d[05]0+e", f"{roundest(spacing, error):.6e}") is not None


def _on_lines(clock: np.ndarray, regular: np.ndarray, rounding: np.ndarray, typical: float) -> bool:
    """Tell whether the stamps of every stretch are one even grid, rounded."""
    if not regular.any():
        return False
    stretch = np.concatenate([[0], np.cumsum(~regular)])
    starts = np.flatnonzero(np.concatenate([[True], ~regular]))
    offset = clock - np.diff(clock)[regular].mean() * np.arange(len(clock))
    spread = np.maximum.reduceat(offset, starts) - np.minimum.reduceat(offset, starts)
    allowed = 2 * np.maximum.reduceat(rounding, starts) + _SLACK * typical
    return bool((spread <= allowed)[stretch].all())


def _check_even(series: Series, advance: np.ndarray, regular: np.ndarray, typical: float) -> None:
    odd = ~regular & (advance > 0)
    in_a_row = np.convolve(odd, np.ones(5))[4:] == 5
    if in_a_row.any() or odd.sum() > max(2, _MOST_IRREGULAR * len(advance)):
        frame = int((in_a_row if in_a_row.any() else odd).argmax()) + 1
        stamps = np.asarray(series.times) * (series.scale or 1)
        usual = np.diff(stamps)[regular].mean() if regular.any() else typical
        raise InputError(
            f"{series.place(frame)}: mixed frame spacings: time advances by {stamps[frame] - stamps[frame - 1]:.6g} "
            f"here and by {usual:.6g} elsewhere; the frames must be evenly spaced"
        )


def _spacing(advance: np.ndarray, regular: np.ndarray, rounding: np.ndarray) -> tuple[float, float]:
    """Return the mean step over all stretches, and how far the rounding of their ends can put it off."""
    steps = advance[regular]
    spacing = float(steps.mean())
    if np.ptp(steps) <= 1e-6 * spacing and math.isclose(float(f"{spacing:.3g}"), spacing, rel_tol=1e-6):
        return spacing, 0.0
    stretches = regular[0] + (regular[1:] & ~regular[:-1]).sum()
    return spacing, float(rounding.max() * stretches / len(steps))


def _runs(
    series: Series, clock: np.ndarray, regular: np.ndarray, spacing: float, notes: list[str]
) -> list[list[Stretch]]:
    runs: list[list[Stretch]] = []
    events: dict[str, list[int]] = {}
    continues = _continuity_test(series.values, regular)
    restarts, breaks = set(series.restarts), set(series.breaks)
    for frames in np.split(np.arange(len(clock)), np.flatnonzero(~regular) + 1):
        start = int(frames[0])
        run = runs[-1] if runs and start not in breaks else []
        position = round((clock[start] - clock[run[0].frames[0]]) / spacing) if run else 0
        if run and clock[start] > clock[run[-1].frames[-1]]:
            run.append(Stretch(frames, position))
            event = "gap(s) in time; split the run there"
        elif position > 0 and (event := _overlap(run, Stretch(frames, position), start in restarts, continues)):
            pass
        else:
            runs.append([Stretch(frames, 0)])
            event = "reset(s) of the time; each starts a new run" if run and restarts else ""
        if event:
            events.setdefault(event, []).append(start)
    for event, starts in events.items():
        notes.append(f"{series.place(starts[0])}{' and later' * (len(starts) > 1)}: {len(starts)} {event}")
    return runs


def _overlap(run: list[Stretch], later: Stretch, restarted: bool, continues: Callable[[int, int], bool]) -> str:
    """Let `later` replace the end of `run`, and say how. Return nothing if it is better taken for a new run."""
    keep = bisect_right(run, later.first, key=lambda stretch: stretch.first) - 1
    earlier = run[keep]
    cut = later.first - earlier.first
    joined = cut < len(earlier.frames) and continues(earlier.frames[cut], later.frames[0])
    length = run[-1].first + len(run[-1].frames)
    if not (joined or restarted) and 2 * later.first < length:
        return ""
    del run[keep:]
    if joined or not cut:
        run.append(Stretch(np.concatenate([earlier.frames[:cut], later.frames]), earlier.first))
        return "overlap(s) or repeat(s) in time; kept the later frames, which continue the run"
    run += [Stretch(earlier.frames[:cut], earlier.first), later]
    return "overlap(s) in time with other values; kept the later frames and split the run there"


def _continuity_test(values: np.ndarray, regular: np.ndarray) -> Callable[[int, int], bool]:
    """Return a test of whether two frames hold one state: they differ by far less than neighbours do."""
    if regular.all():
        return lambda first, second: False
    moves = np.nan_to_num(abs(np.diff(values, axis=0))[regular], posinf=0.0)
    tolerance = 0.05 * np.median(moves, axis=0)
    return lambda first, second: bool((abs(values[first] - values[second]) <= tolerance).all())
