"""The choice of a reader for a trajectory.

MDAnalysis reads every format. The readers of xtc and trr files here are a fast path beside it, which serves only the
versions that it knows; that of gro files reads on where MDAnalysis stops.
"""

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from MDAnalysis.coordinates.base import ProtoReader
from MDAnalysis.coordinates.GRO import GROReader
from MDAnalysis.coordinates.TRR import TRRReader
from MDAnalysis.coordinates.XTC import XTCReader
from MDAnalysis.lib.util import openany

from ...errors import InputError
from ..paths import first_bytes, unreadable
from . import trr
from .frames import EVERY_FRAME, FrameChoice, Frames, Locate, Request
from .gro import read_gro
from .readers import Opener, read_mdtraj, read_reader, silence, with_time_doubt
from .xtc import MAGIC, MAGIC_LARGE, read_xtc

if TYPE_CHECKING:
    import mdtraj

Trajectory: TypeAlias = "str | ProtoReader | mdtraj.Trajectory"

_FAST_PATHS = {MAGIC: read_xtc, MAGIC_LARGE: read_xtc, trr.MAGIC: trr.read_trr}


def is_gromacs(trajectory: Trajectory) -> bool:
    """Tell whether a trajectory is named as an xtc or trr file. Threads can read those."""
    return isinstance(trajectory, str) and trajectory.lower().endswith((".xtc", ".trr"))


def read_frames(
    trajectory: Trajectory,
    name: str,
    n_atoms: int,
    locate: Locate,
    notes: list[str],
    choice: FrameChoice = EVERY_FRAME,
    opener: Opener | None = None,
) -> Generator[Frames, None, None]:
    """Yield the wanted atoms of the wanted frames in blocks.

    Parameters
    ----------
    trajectory : path, MDAnalysis reader or mdtraj.Trajectory
        A reader is left on the frame where it stood.
    name : str
        For messages.
    n_atoms : int
        Of the topology, for formats that do not state it.
    locate : callable
        See `Locate`.
    notes : list of str
        Receives the repairs.
    choice : FrameChoice
    opener : Opener, optional
        For a path, the format and the options of the user's Universe.
    """
    request = Request(name, locate, choice, notes)
    if isinstance(trajectory, str):
        try:
            yield from _read_file(trajectory, n_atoms, opener or Opener(), request)
        except (OSError, EOFError) as error:
            raise unreadable(name, error) from None
    elif hasattr(trajectory, "xyz"):
        yield from read_mdtraj(trajectory, request)
    else:
        current = trajectory.ts.frame
        try:
            yield from read_reader(trajectory, request, n_atoms)
        finally:
            with silence():
                trajectory[current]


def _read_file(path: str, n_atoms: int, opener: Opener, request: Request) -> Iterator[Frames]:
    fast = _FAST_PATHS.get(int.from_bytes(first_bytes(path, 4), "big"))
    if fast and opener.reader in (None, XTCReader, TRRReader):
        with open(path, "rb") as stream:  # noqa: PTH123  (with thousands of small files, Path is felt)
            yield from _with_times(fast(stream, _of_subset(request, opener)), opener)
    elif opener.reader_for(path, request.name) is GROReader:
        with openany(path, "rb") as stream:
            yield from _with_times(read_gro(stream, request), opener)
    else:
        try:
            reader = opener.open(path, request.name, n_atoms)
        except InputError as error:
            if fast or not is_gromacs(path):
                raise
            raise InputError(f"{error}. It is damaged, or of another format or version than xtc and trr") from None
        with reader:
            yield from read_reader(reader, request, n_atoms)


def _of_subset(request: Request, opener: Opener) -> Request:
    """Follow MDAnalysis's option ``sub``: the places in the file of the topology's atoms."""
    if (subset := opener.options.get("sub")) is None:
        return request

    def locate(count: int) -> np.ndarray:
        try:
            atoms = np.arange(count)[np.asarray(subset)]
        except IndexError:
            raise InputError(f"{request.name}: holds {count} atoms, too few for the Universe's option sub") from None
        places = request.locate(len(atoms))
        return np.where(places < 0, -1, atoms[places])

    return request._replace(locate=locate)


def _with_times(blocks: Iterator[Frames], opener: Opener) -> Iterator[Frames]:
    """Follow MDAnalysis's option ``time_offset``, and look for times that are frame numbers."""
    offset = np.asarray(opener.options.get("time_offset", 0), float)
    for block in map(with_time_doubt, blocks):
        if offset and block.times is not None:  # they stay as coarse as the file rounds them
            block = block._replace(times=(block.times + offset).astype(np.float32).astype(float))
        yield block
