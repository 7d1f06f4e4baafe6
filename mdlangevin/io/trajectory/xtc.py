"""xtc files, read front to back in blocks by a compiled decoder. No offsets are needed, so none are written.

The C decoder that MDAnalysis ships holds the GIL, unpacks every atom, and trusts the file, so that damage can crash
the interpreter. This one runs in threads, passes over the atoms that are not wanted, and checks every index.

A frame is a header of big-endian words and a stream of bits. Positions are whole multiples of 1/precision. An atom is
packed as one number in mixed radix, whose digits are its coordinates within the frame's bounds; up to eight
neighbours can follow as small offsets, in a radix from a fixed table (``magicints`` in GROMACS's source).
"""

import os
import sys
from collections.abc import Callable, Iterator
from io import BufferedReader
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from ...cvs.timesteps import frames_at_once
from ...errors import InputError
from ...runtime.jit import compiled, inlined
from .frames import FrameChoice, Frames, Request
from .truncation import COMPARED, damaged, is_zero_filled, zeros_before

_BUFFER = 2**22
_SHORTEST_FRAME = 56  # bytes
MAGIC, MAGIC_LARGE = 1995, 2023  # the second counts the bytes of a frame in 64 bits
FULL, NEEDS_MORE, DAMAGED, OTHER_ATOMS = range(4)
PADDING = 16  # bytes that a buffer must have beyond its data
LONGEST_HEADER = 96  # bytes of a frame before its positions

# Close to 2**(i/3), so that three digits in the radix at index i fill i bits. The format fixes the exceptions.
_MAGIC_INTS = np.array([int(2 ** (index / 3) + 1e-6) if index >= 9 else 0 for index in range(73)], np.int64)
_MAGIC_INTS[[37, 57, 69]] = 5060, 524287, 8388607
_FEWEST_PACKED = 10  # atoms; smaller systems are stored as plain floats
_HEAD = 14  # words up to the second atom count
_SHORT_SHARE = 8  # unpacking one in so many atoms takes about as long as passing over them all


def read_xtc(stream: BufferedReader, request: Request) -> Iterator[Frames]:
    """Yield the wanted frames of an xtc file. Of the others only the headers are looked at."""
    file_size = os.fstat(stream.fileno()).st_size
    signature = stream.read(8)
    atoms = int.from_bytes(signature[4:], "big", signed=True)
    if not 0 < atoms < 8 * file_size or file_size < _SHORTEST_FRAME:
        raise InputError(f"{request.name}: holds no whole frame")
    length = _sound_length(stream, file_size, signature, atoms)
    places, choice = request.locate(atoms), request.choice
    if choice.counts_from_end:
        counter = _Decoder(request.name, stream, length, atoms, places)
        for _ in counter.blocks(FrameChoice(start=length)):  # beyond the last frame, so that all are passed over
            pass
        choice = choice.resolved(counter.frames)
    decoder = _Decoder(request.name, stream, length, atoms, places)
    yield from decoder.blocks(choice)
    if decoder.frames < choice.end and decoder.bytes < file_size:
        request.note_cut(decoder.frames)


def load_decoder() -> None:
    """Compile the decoder of xtc frames, or load it from disk, in this thread."""
    data, slots = np.zeros(PADDING, np.uint8), np.zeros(1, np.int32)
    decode_frames(data, 0, slots, 0, np.empty(0, bool), *_arrays(0, 1))


class _Decoder:
    """One pass over the first `length` bytes of a file, which counts the `frames` and `bytes` that it has passed."""

    def __init__(self, name: str, stream: BufferedReader, length: int, atoms: int, places: np.ndarray) -> None:
        self.frames = self.bytes = 0
        self._name, self._stream, self._length, self._atoms = name, stream, length, atoms
        self._plan = plan(places, atoms)
        self._arrays = _arrays(min(frames_at_once(len(places)), 1 + length // (_SHORTEST_FRAME + atoms)), len(places))
        self._arrays[0][:, places < 0] = np.nan

    def blocks(self, choice: FrameChoice) -> Iterator[Frames]:
        buffer = np.zeros(min(self._length, _BUFFER + 16 * self._atoms) + PADDING, np.uint8)
        ahead = min(len(self._arrays[0]) * choice.step, _BUFFER // _SHORTEST_FRAME)
        self._stream.seek(0)
        start = size = 0
        status = NEEDS_MORE
        while self.frames < choice.end:
            if status == NEEDS_MORE:
                buffer[: size - start] = buffer[start:size]
                start, size = 0, size - start
                room = buffer[size : min(len(buffer) - PADDING, self._length - self.bytes)]
                if not (added := self._stream.readinto(room.data)):
                    return
                size += added
            numbers = np.arange(self.frames, min(self.frames + ahead, choice.end))
            wanted = choice.takes(numbers)
            count, passed, used, status = decode_frames(
                buffer[start:], size - start, *self._plan, wanted, *self._arrays
            )
            start, self.bytes, self.frames = start + used, self.bytes + used, self.frames + passed
            if count:
                positions, boxes, times, steps = (array[:count] for array in self._arrays)
                yield Frames(positions, boxes, numbers[wanted][:count], times, steps)
            if status == OTHER_ATOMS:
                raise InputError(f"{self._name}, frame {self.frames}: the number of atoms changes from {self._atoms}")
            if status == DAMAGED:
                raise damaged(self._name, self.frames)


def _arrays(frames: int, atoms: int) -> tuple[np.ndarray, ...]:
    """Return room for positions, boxes, times and steps."""
    positions = np.empty((frames, atoms, 3), np.float32)
    return positions, np.empty((frames, 3, 3)), np.empty(frames), np.empty(frames, np.int64)


def _sound_length(stream: BufferedReader, file_size: int, signature: bytes, atoms: int) -> int:
    """Return the length of the file without the zeros at its end that are no part of a whole frame."""
    zeros_from = file_size - zeros_before(stream, file_size)
    if file_size - zeros_from < 4 and file_size % 4 == 0:  # the padding of the last frame, or its last bits
        return file_size
    first = max(0, zeros_from - (COMPARED + 1) * (LONGEST_HEADER + 16 * atoms))
    stream.seek(first)
    tail = stream.read(zeros_from - first)
    spans: list[tuple[int, int]] = []
    at = len(tail)
    while len(spans) <= COMPARED and (at := tail.rfind(signature, 0, at)) >= 0:
        if tail[at + 4 * _HEAD - 4 : at + 4 * _HEAD] != signature[4:]:  # a frame states its number of atoms twice
            continue  # the bounds in a header can spell the signature too, as 1.995 nm does before an index of 22
        start, length = positions_in(tail[at : at + LONGEST_HEADER], atoms)
        spans.insert(0, (first + at + start, first + at + start + length))
    if not spans:
        return zeros_from
    start, end = spans[-1]
    padded = end + -end % 4
    if not start < zeros_from <= padded <= file_size:
        return zeros_from
    lost = is_zero_filled(stream, [min(end, file_size) for _, end in spans], 4, crashed=padded < file_size)
    return zeros_from if lost else padded


def plan(places: np.ndarray, atoms: int) -> tuple[np.ndarray, int]:
    """Return the `slots` and `last` with which `decode_frames` reads the atoms at these places (-1 for none).

    Damage among atoms that are passed over shifts the bits of all later ones, and shows only in that the frame does
    not end where it should. So a frame is either followed to its end, or unpacked in full up to an early last atom.
    """
    columns = np.flatnonzero(places >= 0)
    slots = np.full(atoms, -1, np.int32)
    last = int(places.max())
    if _SHORT_SHARE * last >= atoms:
        upcoming = np.full(atoms, atoms)
        upcoming[places[columns]] = places[columns]
        slots -= np.minimum.accumulate(upcoming[::-1])[::-1] - np.arange(atoms)
        last = atoms - 1
    slots[places[columns]] = columns
    return slots, last


def positions_in(header: bytes, atoms: int) -> tuple[int, int]:
    """Return where the positions begin in a frame with this header, and their length in bytes."""
    if atoms < _FEWEST_PACKED:
        return 4 * _HEAD, 12 * atoms
    start = LONGEST_HEADER if int.from_bytes(header[:4], "big") == MAGIC_LARGE else LONGEST_HEADER - 4
    return start, int.from_bytes(header[LONGEST_HEADER - 8 : start], "big")


def _eight_bytes(typing: Context, data: types.Array, at: types.Integer) -> tuple[Signature, Callable[..., ir.Value]]:
    """Load a signed big-endian number from any place in an array of bytes, in one instruction."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        first = context.make_array(data)(context, builder, arguments[0]).data
        pointer = context.get_value_type(types.CPointer(types.int64))
        value = builder.load(builder.bitcast(builder.gep(first, [arguments[1]]), pointer), align=1)
        return builder.bswap(value) if sys.byteorder == "little" else value

    return types.int64(data, types.int64), generate


_window: Any = intrinsic(_eight_bytes)


@inlined
def _word(data: np.ndarray, at: int) -> int:
    return _window(data, at) >> 32


@inlined
def _real(data: np.ndarray, at: int) -> np.float32:
    return np.int32(_word(data, at)).view(np.float32)


@inlined
def _bits(data: np.ndarray, bit: int, count: int) -> int:
    """Return up to 32 bits of the stream."""
    return _window(data, bit >> 3) >> (64 - (bit & 7) - count) & ((1 << count) - 1)


@inlined
def _bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@inlined
def _product_bits(first: int, second: int, third: int) -> int:
    """Return the bit length of a product of three numbers below 2**24."""
    low = (first * second & 0xFFFFFF) * third
    high = (first * second >> 24) * third + (low >> 24)
    return 24 + _bit_length(high) if high else _bit_length(low)


@inlined
def _bytes_reversed(data: np.ndarray, bit: int, count: int) -> int:
    """Return up to 32 bits that are stored low byte first; the last byte may be short."""
    whole = (count - 1) >> 3 << 3
    raw = _bits(data, bit, count)
    head = raw >> (count - whole) << (24 - whole)
    return head >> 16 | head & 0xFF00 | (head & 0xFF) << 16 | (raw & ((1 << (count - whole)) - 1)) << whole


@inlined
def _digits(data: np.ndarray, bit: int, count: int, middle: int, last: int) -> tuple[int, int, int]:
    """Return the three digits of a number of up to 73 bits, given the radices of the last two."""
    low = _bytes_reversed(data, bit, min(count, 32))
    if count <= 32:
        small: Any = np.int64(np.uint32(low) // np.uint32(last))
        first: Any = np.int64(np.uint32(small) // np.uint32(middle))
        return first, small - first * middle, low - small * last
    high = _bytes_reversed(data, bit + 32, min(count - 32, 32))
    if count > 64:
        high |= _bytes_reversed(data, bit + 64, count - 64) << 32
    upper, carry = divmod(high, last) if count > 62 else (0, high)
    lower, z = divmod(carry << 32 | low, last)
    x, y = divmod((upper << 32) + lower, middle)
    return x, y, z


@inlined
def _put(out: np.ndarray, slot: int, x: int, y: int, z: int, unit: np.float32) -> None:
    if slot >= 0:
        out[slot, 0], out[slot, 1], out[slot, 2] = np.float32(x) * unit, np.float32(y) * unit, np.float32(z) * unit


@inlined
def _unpack(data: np.ndarray, at: int, start: int, end: int, slots: np.ndarray, last: int, out: np.ndarray) -> bool:
    """Unpack the atoms up to `last` from the bytes `start` to `end`; `at` is the precision. False means damage."""
    precision, small_bits = _real(data, at), _word(data, at + 28)
    x0, y0, z0 = _word(data, at + 4), _word(data, at + 8), _word(data, at + 12)
    nx, ny, nz = _word(data, at + 16) - x0 + 1, _word(data, at + 20) - y0 + 1, _word(data, at + 24) - z0 + 1
    if not (0 < precision < np.inf and min(nx, ny, nz) > 0 and max(nx, ny, nz) < 2**32):
        return False
    unit = np.float32(1.0 / np.float64(precision))
    separate = max(nx, ny, nz) > 0xFFFFFF
    bx, by, bz = _bit_length(nx), _bit_length(ny), _bit_length(nz)
    width = bx + by + bz if separate else _product_bits(nx, ny, nz)
    bit, stop = 8 * start, 8 * end
    atom = followers = 0
    while atom <= last:
        if bit + width + 1 > stop:
            return False
        leader, change = bit, 0
        code = _window(data, (bit + width) >> 3) >> (58 - ((bit + width) & 7))
        bit += width + 1
        if code & 32:
            bit, followers, change = bit + 5, (code & 31) // 3, (code & 31) % 3 - 1
        if atom + followers >= len(slots) or (
            followers and not (9 <= small_bits < 73 and bit + followers * small_bits <= stop)
        ):
            return False
        if -1 - slots[np.uint64(atom)] > followers:
            atom, bit, small_bits = atom + 1 + followers, bit + followers * small_bits, small_bits + change
            continue
        if separate:
            x, y, z = _bits(data, leader, bx), _bits(data, leader + bx, by), _bits(data, leader + bx + by, bz)
        else:
            x, y, z = _digits(data, leader, width, ny, nz)
        if not (0 <= x < nx and y < ny and z < nz):
            return False
        x, y, z = x + x0, y + y0, z + z0
        _put(out, slots[atom + (followers > 0)], x, y, z, unit)  # a leader swaps places with its first follower
        for follower in range(followers):
            radix = _MAGIC_INTS[small_bits]
            dx, dy, dz = _digits(data, bit, small_bits, radix, radix)
            bit += small_bits
            x, y, z = x + dx - radix // 2, y + dy - radix // 2, z + dz - radix // 2
            if not (0 <= x - x0 < nx and 0 <= y - y0 < ny and 0 <= z - z0 < nz):
                return False
            _put(out, slots[atom + follower + (follower > 0)], x, y, z, unit)
        atom += 1 + followers
        small_bits += change
    return atom < len(slots) or stop - bit < 8


@compiled
def decode_frames(
    data: np.ndarray,
    size: int,
    slots: np.ndarray,
    last: int,
    wanted: np.ndarray,
    positions: np.ndarray,
    boxes: np.ndarray,
    times: np.ndarray,
    steps: np.ndarray,
) -> tuple[int, int, int, int]:
    """Decode whole frames from the first `size` bytes, until the arrays are full or `wanted` ends.

    `wanted` says for each of the next frames whether to decode it or to pass over it.

    `slots` holds for each atom of the file its column in `positions`, or -1 - n if the n atoms from there on may be
    passed over. A frame is read up to the atom `last`; `plan` makes both.
    Returns the number of frames decoded, that of all frames passed, the bytes that these took, and why it stopped.
    """
    atoms, at, frame = len(slots), 0, 0
    for passed in range(len(wanted)):
        if frame == len(times):
            return frame, passed, at, FULL
        if size - at < 4 * _HEAD:
            return frame, passed, at, NEEDS_MORE
        magic, body = _word(data, at), at + 4 * _HEAD
        if magic not in (MAGIC, MAGIC_LARGE) or _word(data, at + 4) != _word(data, body - 4):
            return frame, passed, at, DAMAGED
        if _word(data, at + 4) != atoms:
            return frame, passed, at, OTHER_ATOMS
        start, length = body, 12 * atoms
        if atoms >= _FEWEST_PACKED:
            start = body + (40 if magic == MAGIC_LARGE else 36)
            if start > size:
                return frame, passed, at, NEEDS_MORE
            length = _word(data, start - 4) & 0xFFFFFFFF
            length += _word(data, start - 8) << 32 if magic == MAGIC_LARGE else 0
            if not 0 < length <= 16 * atoms:
                return frame, passed, at, DAMAGED
        end = start + (length + 3) // 4 * 4
        if end > size:
            return frame, passed, at, NEEDS_MORE
        if not wanted[passed]:
            at = end
            continue
        if atoms < _FEWEST_PACKED:
            for atom in range(atoms):
                for axis in range(3 if slots[atom] >= 0 else 0):
                    positions[frame, slots[atom], axis] = _real(data, body + 12 * atom + 4 * axis)
        elif not _unpack(data, body, start, start + length, slots, last, positions[frame]):
            return frame, passed, at, DAMAGED
        steps[frame], times[frame] = _word(data, at + 8), _real(data, at + 12)
        for entry in range(9):
            boxes[frame, entry // 3, entry % 3] = _real(data, at + 16 + 4 * entry)
        at, frame = end, frame + 1
    return frame, len(wanted), at, FULL
