"""The one place where text is opened: compression, encodings, line ends and the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress

from ...errors import InputError
from ...runtime.files import PathLike
from ..paths import first_bytes, regular_file, unreadable
from ..progress import count

MAX_CHARACTERS = 4 * 2**30
MAX_LINE = 2**20
_SMALL = 2**24  # beyond this size, a file may not shrink more than columns of numbers do
_MAX_RATIO = 200
_CHUNK = 2**18

Chunk = tuple[int, list[str], bool]

_COMPRESSED: dict[bytes, Callable[[PathLike], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.GzipFile,
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that are not UTF-8 can only be in names and comments; read them as Western Windows does.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0xFEFF: "", 0x200B: ""}
_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")  # what a terminal leaves in copied text
_FULL_WIDTH = {0xFF01 + offset: chr(0x21 + offset) for offset in range(94)}


def read_chunks(path: PathLike, notes: list[str]) -> Iterator[Chunk]:
    """Yield the number of a line, the lines from there on, and whether the last of them ended with a newline."""
    number, rest = 1, ""
    for text in _decoded(path, notes):
        text = rest + text
        text = _COLOUR.sub("", text) if "\x1b" in text else text
        if "\0" in text.rstrip("\0"):
            line = number + text.count("\n", 0, text.index("\0"))
            raise InputError(f"{path}, line {line}: binary data where text was expected")
        *lines, rest = text.split("\n")
        if max(len(rest), len(lines[0]) if lines else 0) > MAX_LINE:
            raise InputError(f"{path}, line {number}: longer than the limit of {MAX_LINE} characters")
        if lines:
            yield number, lines, True
        number += len(lines)
        count(len(lines))
    if rest := rest.rstrip("\0\x1a"):  # what a crash or an old editor leaves at the end
        yield number, [rest], False


def read_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, for files that are of no use unless they are whole."""
    damage: list[str] = []
    for first, lines, _ in read_chunks(path, damage):
        yield from enumerate(lines, first)
    if damage:
        raise InputError(f"{path}: the compressed file is cut short")


def _decoded(path: PathLike, notes: list[str]) -> Iterator[str]:
    magic = first_bytes(path, 6)
    opener = next((opener for mark, opener in _COMPRESSED.items() if magic.startswith(mark)), None)
    if regular_file(path).stat().st_size > MAX_CHARACTERS:
        raise InputError(f"{path}: larger than the limit of {MAX_CHARACTERS / 2**30:g} GiB for text; split it")
    try:
        with opener(path) if opener else regular_file(path).open("rb") as stream:
            data, unchecked = stream.read(4), opener
            decoder = io.IncrementalNewlineDecoder(_decoder(data), translate=True)
            while data:
                yield _plain(decoder.decode(data))
                data = stream.read1(_CHUNK)
                if unchecked and stream.tell() > _SMALL // 4:
                    _check_size(path, unchecked)
                    unchecked = None
            yield _plain(decoder.decode(b"", final=True))
    except EOFError:
        notes.append(f"{path}: the compressed file is cut short; kept what could be unpacked")
    except (OSError, zlib.error, lzma.LZMAError, UnicodeError) as error:
        raise unreadable(path, error) from None


def _check_size(path: PathLike, opener: Callable[[PathLike], io.BufferedIOBase]) -> None:
    """Refuse a file that unpacks beyond the limit. Counting its bytes is a hundred times faster than parsing them."""
    limit = min(MAX_CHARACTERS, max(_SMALL, _MAX_RATIO * regular_file(path).stat().st_size))
    with opener(path) as stream, suppress(EOFError):
        while stream.read(_SMALL // 16):
            if stream.tell() > limit:
                raise InputError(
                    f"{path}: unpacks to more than {limit / 2**20:.0f} MiB, the limit for a file of its size"
                )


def _decoder(start: bytes) -> codecs.IncrementalDecoder:
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    unmarked = {b"\1\0\1\0": "utf-16-le", b"\0\1\0\1": "utf-16-be"}  # by where the zero bytes are
    encoding = encoding or unmarked.get(bytes(map(bool, start)))
    return codecs.getincrementaldecoder(encoding or "utf-8")("replace" if encoding else "surrogateescape")


def _plain(text: str) -> str:
    return text if text.isascii() else text.translate(_LEGACY).translate(_TYPOGRAPHY | _FULL_WIDTH)
