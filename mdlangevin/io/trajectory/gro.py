"""gro files of many frames, as ``gmx trjconv`` writes them. MDAnalysis reads only the first."""

from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

import numpy as np

from ...cvs.timesteps import frames_at_once
from ...errors import InputError
from .frames import Frame, Frames, Request, parse_title, stacked

_FIRST_COLUMN = 20  # of the positions
_BOX_ORDER = [0, 4, 8, 1, 2, 3, 5, 6, 7]  # the place of each number of the last line among the box vectors
_LINES_AT_ONCE = 2**18


def read_gro(stream: BinaryIO, request: Request) -> Iterator[Frames]:
    """Yield the wanted frames of a gro file, with the times and steps of their titles."""
    choice = request.choice
    if choice.counts_from_end:
        choice = choice.resolved(sum(1 for _ in _texts(stream, request._replace(notes=[]))))
        stream.seek(0)
    places = None
    frames: list[Frame] = []
    for number, lines in enumerate(islice(_texts(stream, request), choice.end)):
        places = request.locate(len(lines) - 3) if places is None else places
        if choice.takes(np.array(number)):
            frames.append(_frame(lines, number, places, request.name))
        if len(frames) >= min(frames_at_once(len(places)), 1 + _LINES_AT_ONCE // len(lines)):
            yield stacked(frames)
            frames = []
    if frames:
        yield stacked(frames)


def _texts(stream: BinaryIO, request: Request) -> Iterator[list[bytes]]:
    """Yield the lines of each whole frame: the title, the number of atoms, the atoms and the box."""
    count, previous = 0, [b""]
    while b"".join(lines := list(islice(stream, 2))).strip():
        if len(lines) == 2 and lines[1].endswith(b"\n"):
            atoms = lines[1].strip()
            if not (atoms.isdigit() and len(atoms) < 12 and int(atoms)):
                raise InputError(f"{request.name}, frame {count}: the second line is not a number of atoms")
            if count and int(atoms) != len(previous) - 3:
                raise InputError(f"{request.name}, frame {count}: the number of atoms changes from {len(previous) - 3}")
            lines += islice(stream, int(atoms) + 1)
        # A last line without its line break is whole if it is as long as that of the frame before.
        ended = lines[-1].endswith(b"\n") or len(lines[-1].rstrip(b"\0")) >= len(previous[-1].rstrip())
        if len(lines) < 3 or len(lines) < int(lines[1]) + 3 or not ended:
            request.note_cut(count)
            return
        yield lines
        count, previous = count + 1, lines


def _frame(lines: list[bytes], number: int, places: np.ndarray, name: str) -> Frame:
    positions, box = np.full((len(places), 3), np.nan), np.zeros(9)
    try:
        point = lines[2].index(b".", _FIRST_COLUMN)
        width = lines[2].index(b".", point + 1) - point
        columns = [slice(_FIRST_COLUMN + axis * width, _FIRST_COLUMN + (axis + 1) * width) for axis in range(3)]
        stored = places >= 0
        positions[stored] = [[float(lines[2 + place][column]) for column in columns] for place in places[stored]]
        entries = lines[-1].rstrip(b"\0").split()
        if len(entries) not in (3, 9):  # wide numbers touch
            entries = [lines[-1][at : at + 10] for at in range(0, len(lines[-1].rstrip()), 10)]
        box[_BOX_ORDER[: 3 if len(entries) == 3 else 9]] = [float(entry) for entry in entries]
    except ValueError:
        raise InputError(f"{name}, frame {number}: its positions or its box are not numbers in gro format") from None
    title = parse_title(lines[0].decode(errors="replace"))
    return Frame(positions, box.reshape(3, 3), number, title.time, title.step)
