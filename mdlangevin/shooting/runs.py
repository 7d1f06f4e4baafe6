"""From the projections of files to the runs of one Ensemble.

The pieces of a continued run are joined into a `ProjectedRun`, which may get the forces of its pull file. `gather_runs`
then cuts all of them into evenly spaced runs of the chosen frames, one for every copy of the CVs.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..cvs import Featurizer
from ..ensemble import Ensemble, RecordedBias
from ..errors import InputError
from ..io.biases import BiasReader
from ..io.biases.forces import ANYWAY
from ..io.cv_files import TimedFile
from ..io.paths import listed
from ..io.runs import assemble, frames_in, skip_or_raise
from ..io.text.columns import CVFile
from ..io.text.labels import Column
from ..io.timeseries import Series, Stretch, Timeline, join_series, timed
from ..io.trajectory import EVERY_FRAME, FrameChoice
from .projection import Projection, Projector
from .sources import Source


@dataclass
class ProjectedRun:
    """The projection of a file, or of the pieces of a continued run, with its timeline.

    Attributes
    ----------
    values : ndarray, (copies, frames, cvs)
    numbers, times : ndarray, (frames,)
        The place of each frame in the file, counted on through its pieces, and its time in ps if the file has times.
    is_chosen : bool
        Whether it holds the chosen frames only; of a list of frames, all up to the last.
    """

    series: Series
    timeline: Timeline
    values: np.ndarray
    numbers: np.ndarray
    times: np.ndarray | None
    is_chosen: bool

    @classmethod
    def of(cls, parts: Sequence[tuple[Source, Projection]], dt: float | None, notes: list[str]) -> "ProjectedRun":
        """Join the pieces of a run, and find its gaps and repeats."""
        pieces = [projection for _, projection in parts]
        series = join_series([projection.series(source.name) for source, projection in parts])
        if dt is not None and any(piece.doubt for piece in pieces):  # so that dt is not said to contradict the file
            series = replace(series, scale=None, steps=None)
        timeline = timed(series, notes)[1]
        if len(timeline.runs) > 1 and len(parts) == 1:
            frame = timeline.runs[1][0].frames[0]
            notes.append(
                f"{series.place(frame)}: the time starts again, so the file is taken as {len(timeline.runs)} runs; if "
                "it is one, as after mdconvert, write it again with rising times"
            )
        if len(pieces) == 1:
            return cls(series, timeline, pieces[0].values, pieces[0].numbers, pieces[0].times, bool(pieces[0].stride))
        values = np.concatenate([piece.values for piece in pieces], axis=1)
        times = series.times if series.scale else None
        return cls(series, timeline, values, np.arange(len(series.values)), times, False)

    def with_forces(self, cvs: Sequence[Featurizer], biases: BiasReader) -> "ProjectedRun":
        """Return this run with the forces of its pull file, if it has one. `biases` notes any other bias."""
        rounding = None if self.times is None else np.spacing(abs(self.times).astype(np.float32)).astype(float)
        series = replace(self.series, values=self.values[0], times=self.times, rounding=rounding)
        file = CVFile(
            series, [Column(cv.name, cv.unit, cv.period) for cv in cvs], [1.0] * len(cvs), program="trajectory"
        )
        topology = str(cvs[0].universe.filename or "")
        forces = biases.with_forces(TimedFile(file, self.timeline), topology=topology).file.series.forces
        if forces is None:
            return self
        if len(self.values) > 1:
            raise InputError(f"{series.name}: a pull acts on one copy of the CVs only; select that one alone. {ANYWAY}")
        return replace(self, series=replace(self.series, forces=forces))

    def chosen(self, choice: FrameChoice, skipped: int) -> Timeline:
        """Return the timeline of the chosen frames, without the first `skipped` of each run."""
        if choice == EVERY_FRAME and not skipped:
            return self.timeline
        if self.is_chosen and not choice.listed:
            return replace(self.timeline, runs=[[Stretch(np.flatnonzero(self.numbers >= skipped), 0)]])
        return replace(self.timeline, runs=[_chosen(run, choice, skipped) for run in self.timeline.runs])

    def with_rows(self) -> Series:
        """Return the series with a last column that numbers its rows, and is NaN in frames that are not whole."""
        rows = np.arange(len(self.numbers), dtype=float)
        if not np.isfinite(self.values.sum()):
            rows[~np.isfinite(self.values).all(axis=(0, 2))] = np.nan
        rows[~self.series.whole_frames()] = np.nan
        return replace(self.series, values=np.column_stack([self.series.values, rows]), forces=None)

    def times_of(self, rows: slice | np.ndarray, dt: float) -> np.ndarray:
        """Return the times of some frames: the file's own, unless it has none or `dt` overrides them."""
        own = self.timeline.dt is not None and abs(self.timeline.dt - dt) <= 0.01 * dt + self.timeline.dt_error
        return self.times[rows] if own and self.times is not None else self.numbers[rows] * dt


class Runs(NamedTuple):
    """The runs of an ensemble, with the arguments of `Ensemble` that go with them.

    Attributes
    ----------
    copies : ndarray, (runs,)
        The copy of the CVs that each run follows.
    frames, times : ndarray
        Of the frames in the runs of any one copy.
    """

    values: list[np.ndarray]
    dt: float
    shots: np.ndarray
    directions: np.ndarray
    origins: list[str]
    bias: list[RecordedBias | None]
    copies: np.ndarray
    frames: np.ndarray
    times: np.ndarray


def join_pieces(
    pieces: list[tuple[Source, Projection | InputError]], dt: float | None, skip_unreadable: bool, notes: list[str]
) -> tuple[ProjectedRun | None, list[tuple[Source, Projection]]]:
    """Return the run that these pieces make, and those of them that it holds.

    An error among them is raised, or noted if such files are to be skipped.
    """
    readable = []
    for source, projection in pieces:
        if isinstance(projection, InputError):
            skip_or_raise(projection, skip_unreadable, notes)
        else:
            readable.append((source, projection))
            notes += projection.notes
    if not readable:
        return None, []
    try:
        run = ProjectedRun.of(readable, dt, notes)
        if len(readable) < len(pieces) and run.series.times is None:
            raise InputError(f"{run.series.name}: a piece of this run is missing, and no times show where")
    except InputError as error:
        skip_or_raise(error, skip_unreadable, notes)
        return None, []
    return run, readable


def assumptions_about(source: Source, projection: Projection, projector: Projector, dt: float | None) -> Iterator[str]:
    """Yield what had to be assumed about a file. It usually holds for many, so the caller says it once for all."""
    if projection.doubt and dt is None:
        yield projection.doubt
    if projection.still:
        yield (
            "an atom of the CV never moves. If the run held it, name it with frozen= (--frozen), or the topology's "
            "mass of the CV is too small; until then, or until frozen=False, that mass is checked against the data"
        )
    # A box on the current frame of this very trajectory is one that the user has set.
    if projection.lacks_box and projector.box is not None and not (source.in_universe and projector.box_is_current):
        edges = " x ".join(f"{edge:.4g}" for edge in np.linalg.norm(projector.box, axis=1))
        yield (
            f"the frames have no box, though the topology or its Universe has one; took that box, {edges} nm, for "
            "every frame. Give the CV pbc=False if the run was not periodic"
        )


def gather_runs(
    projected: Sequence[ProjectedRun], choice: FrameChoice, dt: float | None, begin: float, notes: list[str]
) -> Runs:
    """Return the evenly spaced runs of the chosen frames, by file, then by copy, then by time.

    The files are paired, cut and checked once for all copies, as series of row numbers.
    """
    series = [run.with_rows() for run in projected]
    skipped = 0
    if begin:
        whole = assemble([(one, run.timeline) for one, run in zip(series, projected, strict=True)], [], dt=dt)
        skipped = frames_in(begin, whole.dt)
    timelines = [run.chosen(choice, skipped) for run in projected]
    stretches = (stretch for timeline in timelines for run in timeline.runs for stretch in run)
    if (skipped or choice != EVERY_FRAME) and all(len(stretch.frames) < 2 for stretch in stretches):
        names = listed([one.name for one in series], 3)
        raise InputError(f"{names}: too few frames: no run has two usable frames in a row among those chosen")
    layout = assemble(list(zip(series, timelines, strict=True)), notes, dt=dt)
    return _of_every_copy(layout, {run.series.name: run for run in projected}, choice.step)


def _of_every_copy(layout: Ensemble, projected: dict[str, ProjectedRun], stride: int) -> Runs:
    pieces: dict[str, list[tuple[int, slice | np.ndarray]]] = defaultdict(list)
    for index, (origin, run) in enumerate(zip(layout.origins, layout.runs, strict=True)):
        first, last = int(run[0, -1]), int(run[-1, -1])
        pieces[origin].append(
            (index, slice(first, last + 1) if last - first == len(run) - 1 else run[:, -1].astype(int))
        )
    values, bias, order, frames, times = [], [], [], [], []
    for origin, found in pieces.items():
        source = projected[origin]
        values += [copy[rows] for copy in source.values for _, rows in found]
        bias += [source.series.bias_of(rows) for _, rows in found] * len(source.values)
        order += [(index, copy) for copy in range(len(source.values)) for index, _ in found]
        frames += [source.numbers[rows] for _, rows in found]
        times += [source.times_of(rows, layout.dt) for _, rows in found]
    indices, copies = np.transpose(order)
    shots = layout.shots[indices] * (copies.max() + 1) + copies
    origins = [layout.origins[index] for index, _ in order]
    dt = float(f"{layout.dt * stride:.15g}")
    stamps = np.concatenate(frames), np.concatenate(times)
    return Runs(values, dt, shots, layout.directions[indices], origins, bias, copies, *stamps)


def _chosen(run: list[Stretch], choice: FrameChoice, skipped: int) -> list[Stretch]:
    """Return the stretches of the chosen frames of a repaired run, whose frames are numbered by their time."""
    choice = choice.resolved(max(stretch.first + len(stretch.frames) for stretch in run))
    stretches = []
    for stretch in run:
        numbers = stretch.first + np.arange(len(stretch.frames))
        keep = choice.takes(numbers) & (numbers >= skipped)
        pieces = np.split(stretch.frames[keep], np.flatnonzero(np.diff(numbers[keep]) != choice.step) + 1)
        stretches += [Stretch(piece, 0) for piece in pieces]
    return stretches
