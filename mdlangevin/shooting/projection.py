"""The projection of one trajectory on the CVs: the unit of work that goes to a thread, a worker or the cache.

A `Projector` reads the file in blocks of frames. Each block gets a box where it has none, passes through the Universe's
transformations, and gives the values of the CVs and a few samples of their mass. No positions are kept beyond those.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from MDAnalysis import AtomGroup, Universe
from MDAnalysis.coordinates.timestep import Timestep

from ..cvs import Featurizer
from ..cvs.periodic import cells_of, nearest_images
from ..cvs.timesteps import box_of, nm_per_unit
from ..errors import InputError
from ..io.progress import Tally
from ..io.timeseries import Series, timed
from ..io.topology import Index
from ..io.tpr import system_of, tpr_box
from ..io.trajectory import EVERY_FRAME, FrameChoice, Frames, read_frames
from .constraints import Snapshots
from .mass import Sampler, Samples
from .sources import Source, StoredAtoms

_COMPARED_COPIES = 4  # by which a frame is known again after a restart
_SURE_SPACING = 1e-3  # the relative error within which the times of the chosen frames must give their spacing
_FAR = 1e3  # times a box vector: no image at that distance is the nearest


@dataclass
class Projection:
    """The CVs in the frames of a trajectory.

    Attributes
    ----------
    values : ndarray, (copies, frames, cvs)
    numbers, times, steps : ndarray, (frames,)
        As in `Frames`.
    samples, snapshots
        For the mass.
    notes : list of str
        The repairs.
    doubt : str
        What had to be assumed to get the times.
    lacks_box : bool
        Whether frames have no box of their own.
    stride : int or None
        The spacing of the frames, if only the chosen ones were read.
    still : bool
        Whether an atom of the CVs stands still, though it is not known to be frozen.
    """

    values: np.ndarray
    numbers: np.ndarray
    times: np.ndarray | None
    steps: np.ndarray | None
    samples: Samples | None
    snapshots: Snapshots | None
    notes: list[str]
    doubt: str = ""
    lacks_box: bool = False
    stride: int | None = None
    still: bool = False

    def series(self, name: str) -> Series:
        """Return the first copies with their time stamps, which are scaled so as to give the file's own spacing.

        Times count as rounded to single precision unless they show more digits. Without times, the steps are stamps.
        """
        values = self.values[:_COMPARED_COPIES].transpose(1, 0, 2).reshape(len(self.numbers), -1)
        stride = self.stride or 1
        if self.times is None and self.steps is None:
            return Series(name, values)
        if self.times is None:
            return Series(name, values, np.asarray(self.steps) / stride, np.zeros(len(values)), scale=None)
        with np.errstate(all="ignore"):
            single = self.times.astype(np.float32)
            rounding = np.spacing(abs(single)) if np.array_equal(single, self.times) else 1e-12 * abs(self.times)
        return Series(name, values, self.times / stride, rounding.astype(float) / stride, steps=self.steps)

    def is_even(self) -> bool:
        """Tell whether the frames are one evenly spaced run, which shows its spacing if it has times."""
        try:
            timeline = timed(self.series(""), [])[1]
        except InputError:
            return False
        sure = self.times is None or timeline.dt_error < _SURE_SPACING * (timeline.dt or 0)
        return sure and 1 < len(self.numbers) == len(timeline.runs[0][0].frames)


class Projector:
    """Projects trajectories on some CVs. It holds only arrays, unless the Universe has transformations.

    Parameters
    ----------
    cvs : sequence of Featurizer
    sampler : Sampler
        Says which atoms to read.
    stored, index
        See `StoredAtoms`.

    Attributes
    ----------
    transforming : Universe or None
        The Universe, if it has transformations.
    box : ndarray or None
        The Universe's box, for frames without one.
    box_is_current : bool
        Whether it is that of the Universe's current frame, and not that in the file of its topology.
    periodic : tuple of bool
        For each box vector, whether the tpr says that the run was periodic along it.
    """

    def __init__(
        self, cvs: Sequence[Featurizer], sampler: Sampler, stored: AtomGroup | str | None, index: Index
    ) -> None:
        universe = cvs[0].universe
        self.cvs, self.sampler, self.wanted = list(cvs), sampler, sampler.atoms
        self.columns = [np.searchsorted(self.wanted, cv.indices) for cv in cvs]
        self.transforming = universe if transformations_of(universe) else None
        required = np.unique(np.concatenate([cv.required for cv in cvs]))
        read = self.wanted if self.transforming is None else np.arange(len(universe.atoms))
        self.stored = StoredAtoms(universe, read, required, stored, index)
        reader, system = getattr(universe, "trajectory", None), system_of(universe)
        box = None if reader is None or reader.ts.dimensions is None else box_of(reader.ts, nm_per_unit(reader))
        self.periodic = system.periodic if system else (True, True, True)
        self.box_is_current = box is not None
        needs_box = any(cv.pbc for cv in cvs) and any(self.periodic)
        self.box = None if not needs_box else _topology_box(universe) if box is None else box

    def __call__(self, source: Source, tally: Tally | None = None) -> Projection | InputError:
        """Return the projection, or the error that says why there is none, for the caller to raise or skip.

        Only the chosen frames are decoded, unless they show that the run needs repair. A transformation may remember
        earlier frames, so it gets all up to the last. A `tally` counts the frames, and stops the work once closed.
        """
        tally = tally or Tally()
        try:
            if source.choice != EVERY_FRAME and (self.transforming is None or source.choice.start >= 0):
                some = self._read(source, source.choice, tally)
                if some and some.is_even():
                    return some
            nothing = InputError(f"{source.name}: holds no whole frame with positions")
            return self._read(source, EVERY_FRAME, tally) or nothing
        except InputError as error:
            return error.with_traceback(None)

    def load_kernels(self) -> None:
        """Compile the kernels of built-in CVs, or load them from disk, in this thread."""
        nearest_images(np.empty((0, 1, 3)), cells_of(np.empty((0, 3, 3))))
        for cv in self.sampler.cvs:
            nothing = np.empty((0, len(cv.indices), 3)), np.empty((0, 3, 3))
            cv.compute(*nothing)
            if cv.masses is not None:
                cv.gradient(*nothing)

    def _read(self, source: Source, choice: FrameChoice, tally: Tally) -> Projection | None:
        notes: list[str] = []
        boxless: list[bool] = []
        locate = partial(self.stored.locate, source.name, notes)
        read = choice if self.transforming is None else FrameChoice(stop=choice.stop)
        blocks = read_frames(source.content, source.name, self.stored.n_atoms, locate, notes, read, source.opener)
        with closing(blocks):
            ready = self._transformed(self._boxed(blocks, boxless), source)
            projection = self._project(ready if read == choice else _thinned(ready, choice), notes, tally)
        if projection:
            projection.stride = None if choice == EVERY_FRAME else choice.step
            projection.lacks_box = any(boxless)
        return projection

    def _boxed(self, blocks: Iterator[Frames], boxless: list[bool]) -> Iterator[Frames]:
        """Yield the blocks with the Universe's box where they have none, and without images where the run had none."""
        for block in blocks:
            if not block.boxes[:, 0, 0].all():
                missing = ~block.boxes.any(axis=(1, 2), keepdims=True)
                boxless.append(bool(missing.any()))
                if self.box is not None:
                    block = block._replace(boxes=np.where(missing, self.box, block.boxes))
            periodic = self.periodic if all(block.periodic) else block.periodic
            if not all(periodic) and all(cv.is_compiled for cv in self.cvs):  # the user's own may need the true box
                block = block._replace(boxes=block.boxes * np.where(periodic, 1.0, _FAR * any(periodic))[:, None])
            yield block

    def _transformed(self, blocks: Iterator[Frames], source: Source) -> Iterator[Frames]:
        if self.transforming is None:
            return blocks
        if source.content is self.transforming.trajectory:  # its own reader has applied them
            return (block._replace(positions=block.positions[:, self.wanted]) for block in blocks)
        return _apply_transformations(blocks, self.transforming, self.wanted)

    def _project(self, blocks: Iterator[Frames], notes: list[str], tally: Tally) -> Projection | None:
        values, numbers, times, steps, doubts = [], [], [], [], []
        (samples, snapshots), still = self.sampler.pools(), False
        for block in blocks:
            values.append(self._values(block, tally, notes))
            still = still or self.sampler.holds_still(block)
            numbers.append(block.numbers)
            times.append(None if block.times is None else block.times.copy())
            steps.append(None if block.steps is None else block.steps.copy())
            doubts.append(block.doubt)
            sampled = self.sampler(block, values[-1], tally.check)
            samples.add(sampled[0])
            snapshots.add(sampled[1])
        if not values:
            return None
        stamps = np.concatenate(numbers), _chained(times), _chained(steps)
        doubt = doubts[0] if all(doubts) and len(stamps[0]) > 1 else ""
        joined = values[0] if len(values) == 1 else np.concatenate(values, axis=1)
        return Projection(joined, *stamps, samples.result(), snapshots.result(), notes, doubt, still=still)

    def _values(self, block: Frames, tally: Tally, notes: list[str]) -> np.ndarray:
        frames = len(block.boxes)
        values = np.empty((self.cvs[0].n_copies, frames, len(self.cvs)))
        for axis, (cv, atoms) in enumerate(zip(self.cvs, self.columns, strict=True)):
            positions = block.positions if len(atoms) == len(self.wanted) else np.take(block.positions, atoms, axis=1)
            for some in cv.slices(frames):
                tally.check()
                values[:, some, axis] = np.transpose(cv.compute(positions[some], block.boxes[some]))
                if axis == 0:
                    tally.add(len(positions[some]))
            found = cv._notes_on(cv._shaped(values[:, :, axis].T), positions, block.boxes)
            notes += [note for note in found if note not in notes]
        return values


def _thinned(blocks: Iterator[Frames], choice: FrameChoice) -> Iterator[Frames]:
    """Yield the chosen frames of blocks that already end where the choice does."""
    for block in blocks:
        if (kept := FrameChoice(choice.start, None, choice.step).takes(block.numbers)).any():
            yield block.only(kept)


def _chained(arrays: list[np.ndarray | None]) -> np.ndarray | None:
    known = [array for array in arrays if array is not None]
    return np.concatenate(known) if len(known) == len(arrays) else None


def _topology_box(universe: Universe) -> np.ndarray | None:
    """Return the box vectors in nm that the file of a Universe's topology holds, if any."""
    if not isinstance(universe.filename, str | os.PathLike) or not Path(path := str(universe.filename)).is_file():
        return None
    box = tpr_box(path)
    if box is None and path != str(getattr(getattr(universe, "trajectory", None), "filename", path)):
        first = read_frames(path, path, len(universe.atoms), lambda *_: np.zeros(1, int), [], FrameChoice(stop=1))
        with suppress(InputError), closing(first):  # most topologies hold no frame
            box = next((block.boxes[0] for block in first), None)
    return box if box is not None and box.any() else None


def transformations_of(universe: Universe | None) -> tuple[Callable[[Timestep], Timestep], ...]:
    """Return the transformations of a Universe; none if it has no coordinates."""
    return tuple(getattr(getattr(universe, "trajectory", None), "transformations", ()))


def _apply_transformations(blocks: Iterator[Frames], universe: Universe, wanted: np.ndarray) -> Iterator[Frames]:
    """Yield the wanted atoms of blocks that hold every atom, after the Universe's transformations.

    Transformations find their atoms through the Universe, so each frame takes the place of its current one for a
    moment. The Universe is left as it was.
    """
    reader = universe.trajectory
    ts = reader.ts.copy()
    ts.has_positions = True
    ts.has_velocities = ts.has_forces = False
    unit = nm_per_unit(reader)
    for block in blocks:
        positions = np.empty((len(block.boxes), len(wanted), 3), np.float32)
        boxes = np.empty_like(block.boxes)
        original, reader.ts = reader.ts, ts
        try:
            for frame, box in enumerate(block.boxes):
                ts.frame = int(block.numbers[frame])
                ts.time = float(ts.frame if block.times is None else block.times[frame])
                ts.positions = block.positions[frame] / unit
                ts.triclinic_dimensions = box / unit if box.any() else None
                result = ts
                for transformation in reader.transformations:
                    result = transformation(result)
                positions[frame], boxes[frame] = result.positions[wanted] * unit, box_of(result, unit)
        finally:
            reader.ts = original
        yield block._replace(positions=positions, boxes=boxes)
