"""trr files, in single or double precision. No offsets are needed, so none are read or written."""

import os
import struct
from collections import deque
from collections.abc import Iterator
from io import BufferedReader
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...cvs.timesteps import frames_at_once
from ...errors import InputError
from .frames import Frame, Frames, Request, gather, stacked
from .truncation import COMPARED, damaged, is_zero_filled, zeros_before

MAGIC = 1993
_BLOCK = 2**25  # bytes that are read for one block at most, so that an interruption is soon seen
# Magic number and version string; ten sizes in bytes; atoms, step and the number of energies.
_HEADER = struct.Struct(">i20x10i3i")


class _Entry(NamedTuple):
    """A frame with positions: its number among those, the bytes of one number, and where its parts begin."""

    number: int
    atoms: int
    step: int
    width: int
    time: int
    box: int | None
    positions: int


def read_trr(stream: BufferedReader, request: Request) -> Iterator[Frames]:
    """Yield the wanted frames of a trr file. Frames without positions are passed over, and are not counted."""
    choice = request.choice
    if choice.counts_from_end:
        choice = choice.resolved(sum(1 for _ in _entries(stream, request._replace(notes=[]))))
    entries = islice(_entries(stream, request), choice.end)
    places = None
    while batch := list(islice(entries, frames_at_once(1))):
        places = request.locate(batch[0].atoms) if places is None else places
        atoms = int(places.max()) + 1
        size = min(frames_at_once(len(places)), 1 + _BLOCK // (3 * batch[0].width * atoms))
        wanted = [batch[at] for at in np.flatnonzero(choice.takes(batch[0].number + np.arange(len(batch))))]
        for start in range(0, len(wanted), size):
            yield stacked([_frame(stream, entry, atoms, places) for entry in wanted[start : start + size]])


def _frame(stream: BufferedReader, entry: _Entry, atoms: int, places: np.ndarray) -> Frame:
    def numbers(at: int, count: int) -> np.ndarray:
        stream.seek(at)
        return np.frombuffer(stream.read(count * entry.width), f">f{entry.width}")

    time, box = numbers(entry.time, 1)[0], np.zeros(9) if entry.box is None else numbers(entry.box, 9)
    positions = numbers(entry.positions, 3 * atoms).reshape(-1, 3)
    return Frame(gather(positions, places), box.reshape(3, 3), entry.number, time, entry.step)


def _entries(stream: BufferedReader, request: Request) -> Iterator[_Entry]:
    """Walk the headers, and yield the whole frames that hold positions."""
    file_size = os.fstat(stream.fileno()).st_size
    zeros_from = file_size - zeros_before(stream, file_size)
    ends: deque[int] = deque(maxlen=COMPARED + 1)
    at = count = others = first_atoms = 0
    while at + _HEADER.size < zeros_from:
        magic, *sizes, atoms, step, _ = _HEADER.unpack(_header_at(stream, at))
        box_size, x_size = sizes[2], sizes[7]
        width = box_size // 9 or max(sizes[7:]) // max(1, 3 * atoms)
        if magic != MAGIC or width not in (4, 8) or min(sizes) < 0 or x_size not in (0, 3 * atoms * width):
            raise damaged(request.name, count + others)
        time = at + _HEADER.size
        body = time + 2 * width
        positions, end = body + sum(sizes[:7]), body + sum(sizes)
        if end > file_size:
            break
        if x_size:
            ends.append(positions + x_size)
            if ends[-1] > zeros_from:
                # Velocities and forces may be zero, but then those of the frame before are too.
                crashed = end < file_size or zeros_before(stream, at) < end - ends[-1]
                if is_zero_filled(stream, ends, width, crashed):
                    break
            if atoms != (first_atoms := first_atoms or atoms):
                raise InputError(
                    f"{request.name}, frame {count + others}: the number of atoms changes from {first_atoms}"
                )
            yield _Entry(count, atoms, step, width, time, body + sum(sizes[:2]) if box_size else None, positions)
        at, count, others = end, count + bool(x_size), others + (not x_size)
    if others and not count:
        raise InputError(f"{request.name}: holds only velocities or forces, no positions; set nstxout or use the xtc")
    if at < file_size:
        request.note_cut(count)


def _header_at(stream: BufferedReader, at: int) -> bytes:
    stream.seek(at)
    return stream.read(_HEADER.size)
