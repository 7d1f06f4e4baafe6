"""The end of a file after a crash: cut short, or filled with zeros if its length reached the disk and its data did not.

The zeros can begin anywhere in a frame, which then still decodes, to wrong positions. But a sound frame may end in
zeros too, so the frames before it say how many are usual.
"""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from MDAnalysis.coordinates.base import ProtoReader
from MDAnalysis.coordinates.DCD import DCDReader
from MDAnalysis.coordinates.LAMMPS import DumpReader
from MDAnalysis.coordinates.TRJ import NCDFReader
from MDAnalysis.coordinates.XYZ import XYZReader

from ...errors import InputError
from .internals import frame_bytes, last_frame_offset

COMPARED = 4  # earlier frames
_UNWRITTEN = 1e36  # NetCDF fills a new record with numbers above this
_FIRST_LOOK, _LONGEST_LOOK = 64, 2**22  # bytes


def zeros_before(stream: BinaryIO, end: int) -> int:
    """Return the length of the run of zero bytes that ends at `end`."""
    at, size = end, _FIRST_LOOK
    while at:
        start = max(0, at - size)
        stream.seek(start)
        if data := stream.read(at - start).rstrip(b"\0"):
            return end - start - len(data)
        at, size = start, min(16 * size, _LONGEST_LOOK)
    return end


def is_zero_filled(stream: BinaryIO, ends: Sequence[int], width: int, crashed: bool) -> bool:
    """Tell whether zeros have replaced the end of a frame's positions.

    Parameters
    ----------
    stream : binary file
    ends : sequence of int
        Where the positions end in a few earlier frames, and last in the frame in question.
    width : int
        The bytes of one number.
    crashed : bool
        Whether the zeros go on where no sound file has any. Then one unusual zero byte is enough; else it takes a
        whole number.
    """
    *usual, zeros = (zeros_before(stream, end) for end in ends)
    if crashed:
        return zeros > min(usual, default=0)
    return zeros // width > max(usual, default=3 * width) // width  # in a lone frame the last atom may be at the origin


def whole_frames(reader: ProtoReader) -> int:
    """Return the number of a reader's frames, less those at its end that are spoilt but would still be read."""
    name, count = getattr(reader, "filename", None), len(reader)
    if not (isinstance(name, str) and Path(name).is_file()) or name.endswith((".gz", ".bz2")) or count < 2:
        return count
    if isinstance(reader, NCDFReader) and abs(reader.trjfile.variables["coordinates"][-1]).max() > _UNWRITTEN:
        return count - 1
    with Path(name).open("rb") as stream:
        if isinstance(reader, NCDFReader | DCDReader) and (layout := frame_bytes(reader)):
            return _whole_records(stream, count, *layout)
        if isinstance(reader, XYZReader | DumpReader) and (offset := last_frame_offset(reader)) is not None:
            stream.seek(offset)
            lines = list(islice(stream, reader.n_atoms + (2 if isinstance(reader, XYZReader) else 9)))
            return count - _ends_inside_a_number(lines)
    return count


def _whole_records(stream: BinaryIO, count: int, size: int, end: int) -> int:
    """Return how many of the `count` frames of `size` bytes, which stop at `end`, come before the zeros."""
    blank = zeros_before(stream, end) // size
    count, end = count - blank, end - blank * size
    ends = [end - size * back for back in reversed(range(min(count, COMPARED + 1)))]
    return count - (count > 1 and is_zero_filled(stream, ends, 4, crashed=bool(blank)))


def _ends_inside_a_number(lines: list[bytes]) -> bool:
    """Tell whether the last line has no line break, and fewer decimals at its end than the line before."""
    before, last = (line.strip().rpartition(b" ")[2].partition(b".")[2] for line in lines[-2:])
    return not lines[-1].endswith(b"\n") and len(last) < len(before)


def damaged(name: str, frame: int) -> InputError:
    """Return the error for damage that is more than a lost end."""
    return InputError(f"{name}, frame {frame}: the file is damaged here; `gmx trjconv -e` can save what precedes")
