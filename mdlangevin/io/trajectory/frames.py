"""What every reader of trajectories is asked for, and the blocks of frames that it hands over."""

import re
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np

from ...cvs.timesteps import NM_PER_ANGSTROM
from ...errors import InputError

Locate = Callable[..., np.ndarray]
"""Given the number of atoms in a file, and their ids if it lists them, returns the place there of each wanted atom
(-1 if it is not stored)."""
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# Each pattern, with the ps in one unit of its time.
_STAMPS = [
    (re.compile(rf"(?<![A-Za-z_])t= *(?P<time>{_NUMBER})(?: *step= *(?P<step>-?\d{{1,18}}))?"), 1.0),  # GROMACS
    (re.compile(rf"\bi = *(?P<step>\d{{1,18}}), time = *(?P<time>{_NUMBER})"), 1e-3),  # CP2K
    (re.compile(r"\b(?:Timestep|Step): *(?P<step>\d{1,18})"), 1.0),  # LAMMPS, i-PI
]
_LATTICE = re.compile(rf'\bLattice="\s*((?:{_NUMBER}\s+){{8}}{_NUMBER})\s*"', re.I)  # extended xyz


@dataclass(frozen=True)
class FrameChoice:
    """A slice that goes forward, or the `listed` frames, which are stretches of frames `step` apart.

    Negative numbers count from the end. `takes` and `end` need a choice without them, which `resolved` gives.
    """

    start: int = 0
    stop: int | None = None
    step: int = 1
    listed: tuple[int, ...] = ()

    @classmethod
    def of(cls, start: int | None, stop: int | None, step: int | None, frames: Iterable[int] | None) -> "FrameChoice":
        """Return the choice that the arguments of ``AnalysisBase.run`` make."""
        if frames is not None:
            if (start, stop, step) != (None, None, None):
                raise InputError("start, stop and step cannot be combined with frames")
            if not isinstance(frames, slice):
                return cls._of_list(np.array(list(frames) if np.iterable(frames) else []))
            start, stop, step = frames.start, frames.stop, frames.step
        if not all(value is None or isinstance(value, Integral) for value in (start, stop, step)):
            raise InputError(f"start, stop and step must be whole numbers, not {start!r}, {stop!r} and {step!r}")
        if step is not None and step < 1:
            raise InputError(f"step must be 1 or more, not {step}: each run must go forward in its own time")
        return cls(int(start or 0), None if stop is None else int(stop), int(step or 1))

    @classmethod
    def _of_list(cls, frames: np.ndarray) -> "FrameChoice":
        frames = np.flatnonzero(frames) if frames.dtype == bool else frames
        numbers = frames.dtype.kind in "iu" and frames.ndim == 1 and len(frames) > 1
        if not numbers or (frames[1:] <= frames[:-1]).any() or frames[0] < 0 <= frames[-1]:
            raise InputError("frames must be two or more frame numbers that rise, or a mask that chooses such")
        step = int(np.diff(frames).min())
        follows = np.diff(frames) == step
        if (alone := ~np.r_[follows, False] & ~np.r_[False, follows]).any():
            raise InputError(
                f"frames must be evenly spaced, in one stretch or several: frame {frames[alone][0]} has no neighbour "
                f"at the spacing of the others, {step}"
            )
        is_slice = follows.all() and frames[0] >= 0
        return cls(int(frames[0]), int(frames[-1]) + 1 or None, step, () if is_slice else tuple(frames.tolist()))

    @property
    def counts_from_end(self) -> bool:
        """Whether the number of frames must be known first."""
        return self.start < 0 or (self.stop or 0) < 0

    @property
    def end(self) -> int:
        """The number from which on no frame is wanted."""
        return sys.maxsize if self.stop is None else self.stop

    def resolved(self, count: int) -> "FrameChoice":
        """Return the same choice among `count` frames, without negative numbers."""
        start, stop, step = slice(self.start, self.stop, self.step).indices(count)
        return FrameChoice(start, stop, step, tuple(frame + count * (frame < 0) for frame in self.listed))

    def takes(self, numbers: np.ndarray) -> np.ndarray:
        """Tell for each of these frames whether it is wanted."""
        if self.listed:
            return np.isin(numbers, self.listed)
        inside = (numbers >= self.start) & (numbers < self.end)
        return inside if self.step == 1 else inside & ((numbers - self.start) % self.step == 0)

    def among(self, count: int) -> np.ndarray:
        """Return the numbers of the wanted frames of `count`."""
        return np.flatnonzero(self.resolved(count).takes(np.arange(count)))


EVERY_FRAME = FrameChoice()


class Request(NamedTuple):
    """The trajectory's name for messages, the wanted atoms and frames, and a list that receives the repairs."""

    name: str
    locate: Locate
    choice: FrameChoice
    notes: list[str]

    def note_cut(self, frames: int) -> None:
        """Say that the file ends inside a frame, or in the zeros that a crash leaves."""
        self.notes.append(
            f"{self.name}: the last frame is cut short or filled with zeros; kept the {frames} whole frame(s) before it"
        )


class Frames(NamedTuple):
    """A block of frames. A reader may use the arrays again for its next block.

    Attributes
    ----------
    positions : ndarray, (frames, wanted atoms, 3)
        In nm; NaN for an atom that is not stored.
    boxes : ndarray, (frames, 3, 3)
        The box vectors as rows, in nm; zero where there is no box.
    numbers : ndarray
        The place of each frame in the trajectory, from 0.
    times : ndarray or None
        In ps; None if the file has none.
    steps : ndarray or None
        MD step numbers.
    doubt : str
        What had to be assumed to get the times, if anything.
    periodic : tuple of bool
        False for a box vector along which the file says that the run was not periodic.
    """

    positions: np.ndarray
    boxes: np.ndarray
    numbers: np.ndarray
    times: np.ndarray | None
    steps: np.ndarray | None
    doubt: str = ""
    periodic: tuple[bool, ...] = (True, True, True)

    def only(self, kept: np.ndarray) -> "Frames":
        """Return the frames that a mask keeps."""
        times, steps = (None if stamps is None else stamps[kept] for stamps in (self.times, self.steps))
        return Frames(
            self.positions[kept], self.boxes[kept], self.numbers[kept], times, steps, self.doubt, self.periodic
        )


class Frame(NamedTuple):
    """One row of `Frames`."""

    positions: np.ndarray
    box: np.ndarray
    number: int
    time: float | None
    step: int | None


def stacked(frames: list[Frame]) -> Frames:
    """Return frames as a block. It has times, or steps, only if every frame has."""
    positions, boxes, numbers, times, steps = zip(*frames, strict=True)
    return Frames(
        np.array(positions, positions[0].dtype.newbyteorder("=")),
        np.array(boxes, float),
        np.array(numbers, np.int64),
        None if None in times else np.array(times, float),
        None if None in steps else np.array(steps, np.int64),
    )


def gather(positions: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the wanted atoms of positions (..., atoms, 3), NaN where one is not stored."""
    wanted = np.take(positions, places, axis=-2)
    wanted[..., places < 0, :] = np.nan
    return wanted


class Title(NamedTuple):
    """What a title states: the time in ps, the MD step, and the box vectors in nm."""

    time: float | None = None
    step: int | None = None
    box: np.ndarray | None = None


def parse_title(text: str) -> Title:
    """Return what a title states. The time is given in single precision, since it may have been printed from that."""
    lattice = _LATTICE.search(text)
    box = np.array(lattice[1].split(), float).reshape(3, 3) * NM_PER_ANGSTROM if lattice else None
    for pattern, scale in _STAMPS:
        if found := pattern.search(text):
            time, step = found.groupdict().get("time"), found["step"]
            with np.errstate(over="ignore"):
                return Title(float(np.float32(float(time) * scale)) if time else None, int(step) if step else None, box)
    return Title(box=box)
