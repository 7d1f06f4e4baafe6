"""From the series of many files to one Ensemble: one spacing, no gaps, and the halves of shots paired."""

from collections.abc import Sequence
from typing import TypedDict, Unpack

import numpy as np

from ..ensemble import Ensemble, TopologyMass
from ..ensemble.joining import SAME_SPACING
from ..errors import InputError, positive, warn
from .paths import listed, pair_halves
from .timeseries import Series, Stretch, Timeline, roundest

_MOST_WARNINGS = 10
_UNCERTAIN_SPACING = 2e-3


class Description(TypedDict, total=False):
    """The arguments of `Ensemble` that do not come from the frames."""

    period: Sequence[float | None]
    names: Sequence[str]
    units: Sequence[str]
    temperature: float | None
    basins: Sequence[float] | None
    bias_columns: Sequence[str]
    topology_mass: TopologyMass | None


def assemble(
    series: Sequence[tuple[Series, Timeline]],
    notes: list[str],
    *,
    dt: float | None = None,
    begin: float = 0.0,
    pair: bool = True,
    **fields: Unpack[Description],
) -> Ensemble:
    """Return the ensemble of these series.

    Parameters
    ----------
    series : sequence of (Series, Timeline)
    notes : list of str
        The repairs so far; those made here are added.
    dt : float, optional
        Overrides the spacing that the time stamps give.
    begin : float
        The ps to drop from the start of each run.
    pair : bool
        Whether file names tell the halves of shots.
    **fields
        Further arguments of `Ensemble`.
    """
    dt = _common_spacing(series, dt, notes)
    skipped = frames_in(begin, dt)
    names = [one.name for one, _ in series]

    def same_start(first: int, second: int) -> bool:
        return np.allclose(series[first][0].values[:1], series[second][0].values[:1], rtol=1e-5, atol=1e-6)

    halves = pair_halves(names, notes, same_start) if pair else [(str(index), 0) for index in range(len(names))]
    shot_numbers: dict[tuple[str, int], int] = {}
    runs, bias, shots, directions, origins, single = [], [], [], [], [], []
    for (one, timeline), (shot, direction) in zip(series, halves, strict=True):
        finite = one.whole_frames()
        if not finite.all():
            place = one.place(int(finite.argmin()))
            notes.append(f"{place}: {(~finite).sum()} missing, NaN or infinite value(s); split the run there")
        for index, run in enumerate(timeline.runs):
            pieces = _pieces(run, finite, skipped)
            single += [one.name for piece in pieces if len(piece) == 1] if pieces else [one.name]
            for order, piece in enumerate(piece for piece in pieces if len(piece) > 1):
                runs.append(one.values[piece])
                bias.append(one.bias_of(piece))
                shots.append(shot_numbers.setdefault((shot, index), len(shot_numbers)))
                directions.append(0 if order else direction)
                origins.append(one.name)
    if not runs:
        chosen = " among those chosen" if skipped else ""
        raise InputError(f"{listed(names, 3)}: too few frames: no run has two usable frames in a row{chosen}")
    if single:
        notes.append(f"left out {len(single)} run(s) of fewer than two frames, in {listed(dict.fromkeys(single))}")
    spacing = float(f"{dt:.15g}")
    return Ensemble(
        runs, spacing, shots=shots, directions=directions, origins=origins, bias=bias, notes=notes, **fields
    )


def frames_in(begin: float, dt: float) -> int:
    """Return the number of frames before `begin` ps."""
    return 0 if begin in (0, None) else int(np.ceil(min(positive(begin, "begin") / dt, 1e18) - 1e-6))


def skip_or_raise(error: InputError, skip_unreadable: bool, notes: list[str]) -> None:
    """Raise the error of a file, or note that the file is left out."""
    if not skip_unreadable:
        raise error
    notes.append(f"skipped {error}")


def nothing_readable(notes: Sequence[str]) -> InputError:
    """Return the error for when every file was skipped."""
    first = next(note for note in notes if note.startswith("skipped "))
    return InputError(f"none of the files could be read; {first.removeprefix('skipped ')}")


def announce(notes: Sequence[str]) -> None:
    """Warn of the first few notes, and of how many more there are."""
    for note in notes[:_MOST_WARNINGS]:
        warn(note)
    if len(notes) > _MOST_WARNINGS:
        warn(f"{len(notes) - _MOST_WARNINGS} more notes on the input are in the ensemble's notes")


def _pieces(run: list[Stretch], finite: np.ndarray, skipped: int) -> list[np.ndarray]:
    """Return a run without its first `skipped` frames, divided at its gaps and at values that are missing."""
    pieces = []
    for stretch in run:
        if not skipped and finite[stretch.frames].all():
            pieces.append(stretch.frames)
            continue
        numbers = stretch.first + np.arange(len(stretch.frames))
        keep = finite[stretch.frames] & (numbers >= skipped)
        pieces += np.split(stretch.frames[keep], np.flatnonzero(np.diff(numbers[keep]) != 1) + 1)
    return [piece for piece in pieces if len(piece)]


def _common_spacing(series: Sequence[tuple[Series, Timeline]], override: float | None, notes: list[str]) -> float:
    known = [(timeline.dt_error, timeline.dt, one.name) for one, timeline in series if timeline.dt]
    error, best, best_name = min(known, key=lambda entry: entry[0] / entry[1], default=(0.0, 0.0, ""))
    for other_error, other, name in known:
        if abs(other - best) > error + other_error + SAME_SPACING * best:
            raise InputError(
                f"mixed frame spacings: {roundest(best, error):g} ps in {best_name}, "
                f"{roundest(other, other_error):g} ps in {name}"
            )
    strides = [(timeline.stride, one.name) for one, timeline in series if timeline.stride]
    for stride, name in strides:
        if abs(stride - strides[0][0]) > 0.01 * stride:
            raise InputError(
                f"mixed frame spacings: rows are {strides[0][0]:g} steps apart in {strides[0][1]} and {stride:g} in "
                f"{name}; read them separately, each with its dt"
            )
    if override is not None:
        dt = positive(override, "the frame spacing dt")
        if known and abs(dt - best) > error + SAME_SPACING * best:
            notes.append(f"{best_name}: its times are {roundest(best, error):g} ps apart; used dt = {dt:g} ps as told")
        return dt
    for one, timeline in series:
        if not timeline.dt and any(len(stretch.frames) > 1 for run in timeline.runs for stretch in run):
            cause = "holds no times" if one.times is None else "its times are too coarse or equal"
            cause = "holds no times, only a count of steps or frames" if one.scale is None else cause
            raise InputError(f"{one.name}: {cause}, so the frame spacing is unknown; give dt in ps")
    if not known:
        raise InputError(f"{listed([one.name for one, _ in series], 3)}: too few frames: no run has more than one")
    dt = roundest(best, error)
    if error > _UNCERTAIN_SPACING * best:
        notes.append(
            f"{best_name}: rounded times give the frame spacing only to {100 * error / best:.1f} %; "
            f"took {dt:g} ps, give dt if that is wrong"
        )
    return dt
