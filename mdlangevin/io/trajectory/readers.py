"""Frames from an MDAnalysis reader or an mdtraj.Trajectory, with the unit of their times.

A file is opened as the user's Universe opens its own, or else by its content and its ending. Some formats store no
time, or one in the unit of the program that wrote them; `time_unit_of` says what the reader's times are worth.
"""

import math
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from MDAnalysis.coordinates.base import ProtoReader
from MDAnalysis.coordinates.core import get_reader_for
from MDAnalysis.coordinates.DCD import DCDReader
from MDAnalysis.coordinates.timestep import Timestep
from MDAnalysis.lib.formats.libdcd import DCDFile
from MDAnalysis.lib.util import openany

from ...cvs.groups import dump_header
from ...cvs.timesteps import box_of, frames_at_once, mdtraj_boxes, nm_per_unit
from ...errors import InputError
from ..paths import unreadable
from ..text.labels import AKMA
from . import internals
from .frames import Frame, Frames, Request, Title, gather, parse_title, stacked
from .truncation import whole_frames

if TYPE_CHECKING:
    import mdtraj

# The formats that go by many endings: where a file's first bytes show them, and how.
_SIGNATURES = {"LAMMPSDUMP": (0, b"ITEM: "), "NCDF": (0, b"CDF\x02"), "DCD": (4, b"CORD")}
# Options that do not carry over. Lengths are always converted, since CVs are in nm.
_NOT_INHERITED = "n_atoms", "format", "convert_units", "refresh_offsets"
_WARNINGS_LOCK = threading.RLock()  # catching warnings is not thread-safe, and a dask worker has threads
LONGEST_MD_STEP = 0.05  # ps; coarse-grained models stay below it
_LONGEST_ATOMISTIC_STEP = 0.005  # ps
_PICOSECONDS = {"AKMA": AKMA, "fs": 1e-3, "ps": 1.0}
# The programs that store the time step of a dcd file in other units than AKMA, by the word that their title holds.
_DCD_UNITS = {"CP2K": ("fs",), "LAMMPS": ("ps", "fs")}
_MD_PROGRAMS = b"pmemd", b"sander", b"lammps"  # as NetCDF files name them; unlike converters, they know the time
_FRAME_NUMBERS = (
    "the times are exactly 1 ps apart and may be frame numbers, which mdtraj and MDAnalysis write where they know no "
    "time step; took 1 ps, give dt if that is wrong"
)


class Opener(NamedTuple):
    """A class of MDAnalysis reader with its options. Without a class, the file chooses it."""

    reader: type[ProtoReader] | None = None
    options: Mapping[str, object] = {}

    @classmethod
    def like(cls, reader: ProtoReader) -> "Opener":
        """Return what opens other files as this reader opened its own."""
        options = internals.options_of(reader) | {"dt": internals.stated_dt(reader)}
        kept = {key: value for key, value in options.items() if value is not None and key not in _NOT_INHERITED}
        return cls(type(reader), kept)

    @property
    def spacing(self) -> float | None:
        """The frame spacing in ps that the options state. For a LAMMPS dump, a short `dt` is the MD step instead."""
        dt = self.options.get("dt")
        if not isinstance(dt, float) or (getattr(self.reader, "format", "") == "LAMMPSDUMP" and dt < LONGEST_MD_STEP):
            return None
        return dt

    def reader_for(self, path: str, name: str) -> type[ProtoReader]:
        """Return the class that reads a file."""
        if self.reader is not None:
            return self.reader
        start = b""
        with suppress(OSError, EOFError), openany(path, "rb") as stream:
            start = stream.read(16)
        shown = next((kind for kind, (at, word) in _SIGNATURES.items() if start.startswith(word, at)), None)
        try:
            return get_reader_for(path, format=shown)
        except (TypeError, ValueError):
            raise InputError(
                f"{name}: MDAnalysis knows no trajectory format with the ending {Path(path).suffix!r}; open one such "
                "file in the Universe, with format="
            ) from None

    def open(self, path: str, name: str, n_atoms: int) -> ProtoReader:
        """Return a reader of the file, which writes nothing beside it. `n_atoms` is for formats that do not say."""
        kind = self.reader_for(path, name)
        options = self.options if "NCDF" in kind.format else {**self.options, "n_atoms": n_atoms}
        try:
            with silence():
                return internals.open_reader(kind, path, options)
        except Exception as error:  # the readers raise whatever a bad file happens to cause
            raise unreadable(name, error) from None


@contextmanager
def silence() -> Iterator[None]:
    """Hide the warnings of MDAnalysis's readers. What matters of them is said in the notes."""
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore"):
        yield


def read_reader(reader: ProtoReader, request: Request, n_atoms: int) -> Iterator[Frames]:
    """Yield the wanted frames of an MDAnalysis reader, for a topology of `n_atoms`."""
    dump = dump_header(reader.filename) if reader.format == "LAMMPSDUMP" else []
    periodic = tuple(not set(word) <= set("fsm") for word in dump[4][-3:]) if dump else (True,) * 3  # as in "pp pp ff"
    by_id = bool(dump) and "id" in dump[8] and reader.n_atoms != n_atoms  # a dump of a group, which may change
    if by_id and not internals.reads_atom_ids(reader):
        raise InputError(f"{request.name}: holds only some of the atoms; open it with additional_columns=['id']")
    places = request.locate(reader.n_atoms, reader[0].data["id"]) if by_id else request.locate(reader.n_atoms)
    try:
        with silence():
            count, time_unit = whole_frames(reader), time_unit_of(reader)
            titles = _titles(reader)
    except Exception as error:  # the readers raise whatever a bad file happens to cause
        raise unreadable(request.name, error) from None
    if count < len(reader):
        request.note_cut(count)
    if (stated := getattr(reader, "stated_frames", count)) < count:
        request.notes.append(f"{request.name}: its header counts {stated} frames, as after a crash; read all {count}")
    unit = nm_per_unit(reader)
    has_steps = not isinstance(reader, DCDReader)  # whose "steps" only count its frames

    def frame_of(number: int, ts: Timestep) -> Frame:
        title = titles[number] if titles else Title()
        box = box_of(ts, unit) if title.box is None or ts.dimensions is not None else title.box
        time = title.time if time_unit.scale is None else float(ts.time) * time_unit.scale
        step = ts.data.get("step", title.step) if has_steps else None
        found = request.locate(reader.n_atoms, ts.data["id"]) if by_id else places
        return Frame(gather(ts.positions, found) * np.float32(unit), box, number, time, step)

    timesteps = _timesteps(reader, request.choice.among(count).tolist(), request)
    while True:
        with silence():
            frames = [frame_of(number, ts) for number, ts in islice(timesteps, frames_at_once(len(places)))]
        if not frames:
            return
        block = stacked(frames)._replace(doubt=time_unit.doubt, periodic=periodic)
        yield block if time_unit.trusted else with_time_doubt(block)


def read_mdtraj(trajectory: "mdtraj.Trajectory", request: Request) -> Iterator[Frames]:
    """Yield the wanted frames of an mdtraj.Trajectory."""
    places = request.locate(trajectory.n_atoms)
    boxes, chosen = mdtraj_boxes(trajectory), request.choice.among(trajectory.n_frames)
    # mdtraj numbers the frames, as whole numbers, where it has no times.
    timed = trajectory.time.dtype.kind == "f" and not getattr(trajectory, "_time_default_to_arange", False)
    size = frames_at_once(len(places))
    for start in range(0, len(chosen), size):
        numbers = chosen[start : start + size]
        positions = trajectory.xyz[numbers[:, None], places]
        positions[:, places < 0] = np.nan
        yield with_time_doubt(
            Frames(positions, boxes[numbers], numbers, trajectory.time[numbers].astype(float) if timed else None, None)
        )


def _timesteps(reader: ProtoReader, numbers: list[int], request: Request) -> Iterator[tuple[int, Timestep]]:
    """Yield those of the frames that hold positions. Only the last frame of the file may be unreadable."""
    previous = -2
    for number in numbers:
        try:
            ts = reader.next() if number == previous + 1 else reader[number]
        except Exception as error:
            if not 0 < number == len(reader) - 1:
                raise unreadable(f"{request.name}, frame {number}", error) from None
            request.note_cut(number)
            return
        previous = number
        if ts.has_positions:
            yield number, ts


def _titles(reader: ProtoReader) -> list[Title]:
    """Return what the title of each frame states, which MDAnalysis does not read; none unless each has a title."""
    texts = reader.title if "PDB" in reader.format and hasattr(reader, "title") else []
    if reader.format == "XYZ" and isinstance(reader.filename, str):
        with openany(reader.filename) as stream:
            texts = list(islice(stream, 1, len(reader) * (reader.n_atoms + 2), reader.n_atoms + 2))
    return [parse_title(text) for text in texts] if len(texts) == len(reader) else []


class TimeUnit(NamedTuple):
    """How to take the times of an MDAnalysis reader.

    Attributes
    ----------
    scale : float or None
        The ps in one of the reader's; None if it makes its times up.
    doubt : str
        What was assumed to get that.
    trusted : bool
        Whether an MD program wrote the times, so that 1 ps means 1 ps.
    """

    scale: float | None
    doubt: str = ""
    trusted: bool = False


def time_unit_of(reader: ProtoReader) -> TimeUnit:
    """Return how to take the times of a reader, which must stand on a frame."""
    dt = internals.stated_dt(reader)
    if reader.format == "LAMMPSDUMP":
        return _dump_time_unit(dt)
    if dt is not None:
        return TimeUnit(1.0, trusted=True)
    if isinstance(reader, DCDReader):
        return _dcd_time_unit(reader)
    if not reader.ts.data.keys() & {"time", "dt"}:
        return TimeUnit(None)
    program = getattr(getattr(reader, "trjfile", None), "program", b"")
    return TimeUnit(1.0, trusted=program.lower().startswith(_MD_PROGRAMS))


def with_time_doubt(block: Frames) -> Frames:
    """Return the block with a doubt if its times count its frames, and no MD steps show that they are 1 ps apart."""
    if block.times is None or block.doubt or not _is_whole(block.times[0]) or not _is_whole(block.times[-1]):
        return block
    frames, advance = np.diff(block.numbers), np.diff(block.times)
    counting = (abs(advance - frames) < 1e-5 * frames) | (advance < 0)  # mdconvert starts again with each chunk
    stepping = block.steps is not None and (np.diff(block.steps) > frames).any()
    return block._replace(doubt=_FRAME_NUMBERS) if counting.all() and not stepping else block


def _dump_time_unit(dt: float | None) -> TimeUnit:
    """A dump holds only step numbers, and MDAnalysis multiplies these by `dt`."""
    if dt is None or dt >= LONGEST_MD_STEP:
        return TimeUnit(None)
    doubt = f"the Universe's dt = {dt:g} ps is taken as the MD step, as MDAnalysis does; give dt for the frame spacing"
    return TimeUnit(1.0, doubt * (dt > _LONGEST_ATOMISTIC_STEP), trusted=True)


def _dcd_time_unit(reader: DCDReader) -> TimeUnit:
    with DCDFile(reader.filename) as file:
        header = file.header
    step, interval = header["delta"], reader.skip_timestep
    if not (0 < step < math.inf and interval > 0):
        return TimeUnit(None)
    if reader.units["time"] != "AKMA":  # the user chose the format, and with it the unit
        return TimeUnit(1.0, trusted=True)
    program = next((name for name in _DCD_UNITS if name in header["remarks"].upper()), None)
    if program is None:
        # People choose steps that are round in fs. One that is round as stored is in another unit, or a placeholder.
        made_up = _is_round(step) and not _is_round(step * _PICOSECONDS["AKMA"])
        return TimeUnit(None if made_up else 1.0, trusted=interval > 1)
    units = _DCD_UNITS[program]
    unit = next((unit for unit in units if step * _PICOSECONDS[unit] < LONGEST_MD_STEP), units[-1])
    doubt = (
        f"{program} stores the time step in the unit of the run, which the file does not state; took it as {step:g} "
        f"{unit}, so that frames are {interval * step * _PICOSECONDS[unit]:g} ps apart; give dt if that is wrong"
    )
    return TimeUnit(_PICOSECONDS[unit] / _PICOSECONDS["AKMA"], doubt * (len(units) > 1), trusted=True)


def _is_whole(value: float) -> bool:
    return math.isclose(value, np.rint(value), rel_tol=1e-6)


def _is_round(value: float) -> bool:
    return math.isclose(value, float(f"{value:.3g}"), rel_tol=1e-6)
