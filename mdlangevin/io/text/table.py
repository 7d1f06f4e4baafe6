"""Rows of numbers from a text file, in blocks that each keep the header lines above them.

The separator and the decimal mark are told from the first rows. A "stump" is the start of a row
whose program was killed before it had written the rest.
"""

import csv
import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby, islice, pairwise
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .labels import column_of
from .lines import Chunk, read_chunks

_DECIMAL = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdD]([+-]?\d{1,4}))?", re.ASCII)
_FORTRAN = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)  # the E makes way for a third digit
_SPREADSHEET_ERROR = r"(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)"  # after a hash sign, which then opens no comment
_MISSING = re.compile(rf"|[+-]?(nan(\(\w*\))?|inf(inity)?)|n/?a|#{_SPREADSHEET_ERROR}|null|none|\*+|-+", re.I)
_GROUPED = {
    ".": re.compile(r"[+-]?\d{1,3}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}((\.\d{3})+,\d*|([ ']\d{3})+(,\d*)?)"),
}
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*\d,\d+([eEdD][+-]?\d+)?")
_VECTOR = re.compile(r"(?:^|\s)\(\s*[-+.\d][-+.\deE]*(?:\s*,\s*[-+.\d][-+.\deE]*)+\s*\)(?!\S)")
_VECTOR_MARKS = str.maketrans("(,)", "   ")
MAX_COLUMNS = 20_000
MAX_HEADER_LINES = 100_000
_SAMPLE = 40  # lines from which the notation and the printed precision are judged
_LONGEST_QUOTE = 100  # lines
_STARTS_ROW = re.compile(r'[ \t"]*[-+.\d]').match
_COMMENT = re.compile(rf'[\s"]*(#(?!{_SPREADSHEET_ERROR})|[@&%!]|//|;\s*[^\W\d])').match
_BEFORE_COMMENT = re.compile(rf'(?:"[^"]*"|#{_SPREADSHEET_ERROR}|@(?!\s|TYPE)|[^#@])*+').match
_EMPTY = re.compile(r'[\s,;|"]*$').match
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"(?:[^"]|"")*+$').search


@dataclass(frozen=True)
class Notation:
    """The separator of cells (None for any white space), the decimal mark, and whether rows hold ``( x , y , z )``."""

    separator: str | None = None
    decimal: str = "."
    vectors: bool = False

    def spans(self, line: str) -> list[int]:
        """Return how many cells each number or vector of a row fills; nothing in a file without vectors."""
        return [item.count(",") + 1 for item in re.findall(r"\([^)]*\)|\S+", line)] if self.vectors else []

    def split(self, line: str) -> list[str]:
        """Return the cells of a line, without quotes or padding."""
        if self.vectors:
            return line.translate(_VECTOR_MARKS).split()
        if self.separator is None:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
        return [cell.strip() for cell in cells]

    def spelled(self, cell: str) -> str:
        """Return a cell with a decimal point and without marks between thousands."""
        if _GROUPED[self.decimal].fullmatch(cell) and not cell.lstrip("+-").startswith("0"):
            cell = re.sub(rf"[^\d{self.decimal}+-]", "", cell)
        elif self.decimal == "," and "." in cell:
            return f"{cell}?"  # 1.234 among decimal commas may be either of two numbers
        return cell.replace(self.decimal, ".")

    def number(self, cell: str) -> float | None:
        """Return the value of a cell, NaN for a mark of a missing value, or None for other text."""
        if parts := _number_parts(self.spelled(cell)):
            return float(f"{parts[0]}e{parts[1] or 0}")
        return math.nan if _MISSING.fullmatch(cell) else None

    def numbers(self, lines: list[str]) -> np.ndarray | None:
        """Convert many lines at once, or return None if any of them needs a closer look."""
        text = "\n".join(lines)
        if self.vectors:
            lines = (text := text.translate(_VECTOR_MARKS)).split("\n")
        if self.decimal == ",":
            if "." in text or self.separator == ",":
                return None
            lines = (text := text.replace(",", ".")).split("\n")
        if "D" in text or "d" in text:
            lines = text.replace("D", "e").replace("d", "e").split("\n")
        try:
            return np.loadtxt(lines, delimiter=self.separator, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            return None


def detect_notation(lines: Sequence[str]) -> Notation:
    """Return the notation in which most of these lines are rows of numbers."""
    if sum(bool(_VECTOR.search(line)) for line in lines) > len(lines) / 2:
        return Notation(vectors=True)
    wholes = [int(match[1]) for line in lines if (match := re.fullmatch(r"\s*([+-]?\d{1,18}),\d+\s*", line))]
    rises = sum(later > earlier for earlier, later in pairwise(wholes))
    if len(wholes) > len(lines) / 2 and 2 * rises < len(wholes) - 1:  # before the comma is no time, but an integer part
        return Notation(";", ",")
    separators: list[str | None] = [mark for mark in ";|\t," if any(mark in line for line in lines)]
    candidates = []
    for separator in [*separators, None]:
        cells = (cell for line in lines for cell in Notation(separator).split(line))
        commas = [cell for cell in cells if _DECIMAL_COMMA.fullmatch(cell)] if "," in separators else []
        candidates += [Notation(separator, mark) for mark in (",." if commas else ".")]
    if len(candidates) == 1:
        return candidates[0]

    def merit(notation: Notation) -> tuple[float, bool, float]:
        """Go by the usual row, so that one cell of text with a space in it does not outvote a tab on every line."""
        cells = ([cell for cell in notation.split(line) if cell] for line in lines)
        shares = [
            np.mean([notation.number(one) is not None or is_ambiguous(one) for one in row]) for row in cells if row
        ]
        everywhere = notation.separator is not None and all(notation.separator in line for line in lines)
        return float(np.median(shares) if shares else 0), everywhere, float(sum(shares))

    return max(candidates, key=merit)


def is_ambiguous(cell: str) -> bool:
    """Tell whether the point in a cell, such as 1.234, may mark either decimals or thousands."""
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}\.\d{3}", cell))


def _number_parts(cell: str) -> tuple[str, str] | None:
    """Return the mantissa and the exponent (empty if none) of a number with a decimal point."""
    match = _DECIMAL.fullmatch(cell) or _FORTRAN.fullmatch(cell)
    return (match[1], match[2] or "") if match else None


def rounding_steps(values: np.ndarray, printed: Sequence[str]) -> np.ndarray:
    """Return the step to which each value was rounded, given how some of them were printed."""
    finest, digits = math.inf, 1
    for mantissa, exponent in filter(None, map(_number_parts, printed)):
        finest = min(finest, int(exponent or 0) - len(mantissa.partition(".")[2]))
        digits = max(digits, len(mantissa.replace(".", "").lstrip("+-0")))
    with np.errstate(all="ignore"):
        steps = 10.0 ** np.clip(np.maximum(np.floor(np.log10(abs(values))) + 1 - digits, finest), -300, 0)
        single = values.astype(np.float32)
        if not (abs(single - values) > 0.51 * steps).any():  # GROMACS held them in single precision
            steps = steps + np.spacing(abs(single))
    return steps


def _is_stump(cell: str, earlier: Sequence[str]) -> bool:
    """Tell whether the last cell of a file stops short of the way that all the earlier ones were printed."""
    known = [parts for parts in map(_number_parts, earlier) if parts]
    parts = _number_parts(cell)
    if parts is None:
        return bool(known) and cell.lower().lstrip("+-") not in ("nan", "inf")
    if len(known) < 2:
        return False
    decimals = [len(mantissa.partition(".")[2]) for mantissa, _ in [parts, *known]]
    exponents = [len(exponent) for _, exponent in [parts, *known]]
    if exponents[0] < min(exponents[1:]):
        return True
    # A format that drops trailing zeros varies in length, and may by chance lose one more.
    fixed = len(set(decimals[1:])) == 1
    return not exponents[0] and decimals[0] < min(min(decimals[1:]) - (not fixed), 10)


@dataclass
class Block:
    """Rows of one width.

    Attributes
    ----------
    header : list of (line number, text)
        The comments and other text between the previous block and this one.
    rows, lines
        Pieces of the array of values, and of the line number of each row.
    printed : list of list of str
        The cells of a sample of rows.
    text : dict
        For each column that holds something other than numbers, the first such line and cell.
    spans : list of int
        In a file with vectors, the number of columns under each name.
    """

    header: list[tuple[int, str]]
    notation: Notation
    width: int
    rows: list[np.ndarray] = field(default_factory=list)
    lines: list[np.ndarray] = field(default_factory=list)
    printed: list[list[str]] = field(default_factory=list)
    text: dict[int, tuple[int, str]] = field(default_factory=dict)
    spans: list[int] = field(default_factory=list)

    def column(self, index: int) -> np.ndarray:
        """Return the values of one column."""
        return np.concatenate([rows[:, index] for rows in self.rows])


def is_comment(line: str) -> bool:
    """Tell whether a line is marked as something other than data."""
    return bool(_COMMENT(line))


def read_blocks(path: str, notes: list[str]) -> list[Block]:
    """Return the blocks of a file. A row that a killed program cut short is dropped, with a note."""
    parser = _Parser(path, notes)
    chunks = _with_quotes_closed(read_chunks(path, notes))
    start: list[Chunk] = []
    sample: list[str] = []
    for chunk in chunks:
        start.append(chunk)
        sample += islice((line for line in chunk[1] if re.search(r"\d", line) and not _COMMENT(line)), _SAMPLE)
        if len(sample) >= _SAMPLE or chunk[0] > MAX_HEADER_LINES:
            break
    parser.notation = detect_notation([line.partition("#")[0][:2000] for line in sample])
    for number, lines, ended in chain(start, chunks):
        if ended:
            parser.add_lines(number, lines)
        else:
            parser.add_line(number, lines[0], ended=False)
    parser.close_block(at_end=True)
    if not parser.blocks:
        raise InputError(f"{path}: holds no rows of numbers")
    return parser.blocks


def _with_quotes_closed(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Bring a quoted CSV cell that holds line breaks onto its first line. Empty lines keep the numbering."""
    waiting: list[str] = []  # from a quote that the last chunk left open
    end = 1
    for number, lines, ended in chunks:
        end = number + len(lines)
        if waiting or '"' in "".join(lines):
            lines, waiting = _close_quotes(waiting + lines)
        first = end - len(waiting) - len(lines)
        whole = lines if ended or waiting or not lines[-1] else lines[:-1]
        yield first, whole, True
        if len(whole) < len(lines):
            yield end - 1, lines[-1:], False
    yield end - len(waiting), waiting, True


def _close_quotes(lines: list[str]) -> tuple[list[str], list[str]]:
    """Return the lines up to a quote that may yet be closed, and those from there on."""
    for index, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE(line) and not _COMMENT(line):
            stop = index + _LONGEST_QUOTE
            last = next((i for i in range(index + 1, min(stop, len(lines))) if lines[i].count('"') % 2), None)
            if last is not None:
                lines[index : last + 1] = [" ".join(lines[index : last + 1]), *[""] * (last - index)]
            elif stop > len(lines):
                return lines[:index], lines[index:]
    return lines, []


class _Row(NamedTuple):
    number: int
    line: str
    cells: list[str]
    values: list[float | None]


class _Parser:
    """Sorts lines into headers and rows.

    A killed program leaves the stump of a row, and its restart writes on from there. So a row that is too short, is too
    long or runs into a comment is held until the next line shows what it is.
    """

    def __init__(self, path: str, notes: list[str]) -> None:
        self.path, self.notes = path, notes
        self.notation = Notation()
        self.blocks: list[Block] = []
        self.block: Block | None = None
        self.header: list[tuple[int, str]] = []
        self.known_text: set[str] = set()
        self.names = ""  # the last line of text that named a time or a step
        self.recent: deque[str] = deque(maxlen=100)
        self.held: _Row | None = None

    def add_lines(self, number: int, lines: list[str]) -> None:
        """Take the lines from `number` on: rows of numbers in bulk, and the others one by one."""
        for numeric, group in groupby(lines, lambda line: _STARTS_ROW(line) is not None):
            run = list(group)
            slow = 0
            while slow < len(run) and not (numeric and self.block):
                self.add_line(number + slow, run[slow])
                slow += 1
            if slow < len(run):
                self.add_rows(number + slow, run[slow:])
            number += len(run)

    def add_rows(self, number: int, lines: list[str]) -> None:
        """Convert lines in bulk, halving around those that need a closer look."""
        block = self.block
        rows = self.notation.numbers(lines) if block and not self.held else None
        if block and rows is not None and rows.shape == (len(lines), block.width):
            block.rows.append(rows)
            block.lines.append(np.arange(number, number + len(lines)))
            sample = [*lines[:: 1 + len(lines) // _SAMPLE], lines[-1]]
            block.printed += [self.notation.split(line) for line in sample]
            self.recent.extend(lines[-100:])
        elif len(lines) > 64:
            half = len(lines) // 2
            self.add_rows(number, lines[:half])
            self.add_rows(number + half, lines[half:])
        else:
            for offset, line in enumerate(lines):
                self.add_line(number + offset, line)

    def add_line(self, number: int, line: str, ended: bool = True) -> None:
        """Take one line. It is not `ended` if the file stops without a line break."""
        if _EMPTY(line) or line.startswith("```"):
            return
        if _COMMENT(line):
            self.add_header(number, line)
            return
        if start := self.start_of_header(line):  # a restart wrote its header straight after a stump
            self.drop_cut_row(number)
            self.add_header(number, line[start:])
            return
        match = _BEFORE_COMMENT(line) if self.block or _STARTS_ROW(line) else None
        text = match[0] if match else line
        cells = self.notation.split(text)
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"{self.path}, line {number}: {len(cells)} columns, above the limit of {MAX_COLUMNS}")
        row = _Row(number, text, cells, [self.notation.number(cell) for cell in cells])
        if not ended and self.block and self.is_cut(cells, self.block.width):
            self.drop_cut_row(number)
        elif self.is_row(row):
            self.add_row(row, runs_into_comment=text != line and not text[-1:].isspace())
        elif self.blocks and text.strip() not in self.known_text and not set(cells) <= self.known_text:
            raise InputError(f"{self.path}, line {number}: {text.strip()[:60]!r} is not a row of numbers")
        else:
            self.known_text.update([text.strip(), *cells])
            self.add_header(number, text)
            columns = [column_of(cell) for cell in cells]
            if any(one.is_time or one.is_counter for one in columns) and not self.count_numbers(row):
                self.names = text.strip()

    def start_of_header(self, line: str) -> int:
        """Return where a repeated header begins inside a line, or 0."""
        if "#! FIELDS" in line:
            return line.index("#! FIELDS")
        is_glued = self.block and self.names and _STARTS_ROW(line) and line.rstrip().endswith(self.names)
        return line.rindex(self.names) if is_glued else 0

    def count_numbers(self, row: _Row) -> int:
        return sum(value is not None and bool(cell) for cell, value in zip(row.cells, row.values, strict=True))

    def is_row(self, row: _Row) -> bool:
        """Tell a row, which may hold some text, from a line of names."""
        words, numbers = row.values.count(None), self.count_numbers(row)
        if not words:
            return self.block is not None or not re.fullmatch(r"[\s|,;*-]*", row.line)  # else a ruler, or no units
        if numbers > words:
            return True
        if self.block:
            return bool(numbers) and row.line.strip() not in self.known_text
        below_names = self.header and self.header[-1][1] == self.names
        fits = below_names and len(self.notation.split(self.names)) == len(row.cells)
        return bool(fits) and any(value is not None and math.isfinite(value) for value in row.values)

    def is_cut(self, cells: list[str], width: int) -> bool:
        """Tell whether a row stops short: it lacks cells, or digits of its last one."""
        if len(cells) != width:
            return len(cells) < width and (self.notation.number(cells[0]) is not None or cells[0] in "+-.")
        earlier = [self.notation.spelled(self.notation.split(line)[-1]) for line in self.recent]
        return _is_stump(self.notation.spelled(cells[-1]), earlier)

    def add_header(self, number: int, line: str) -> None:
        self.close_block()
        self.header.append((number, line.strip()))
        if len(self.header) > MAX_HEADER_LINES:
            raise InputError(f"{self.path}, line {number}: more than {MAX_HEADER_LINES} lines without a row of numbers")

    def add_row(self, row: _Row, runs_into_comment: bool = False) -> None:
        if self.block and self.held:
            self.settle(self.block, self.held, row)
        if self.block is None:
            self.block = Block(self.header, self.notation, len(row.cells), spans=self.notation.spans(row.line))
            self.blocks.append(self.block)
            self.header = []
            self.recent.clear()
        if not self.fits(self.block, row) or (runs_into_comment and self.block.rows):
            self.held = row
        else:
            self.keep(self.block, row)

    def fits(self, block: Block, row: _Row) -> bool:
        return len(row.cells) >= block.width and not any(row.cells[block.width :])

    def keep(self, block: Block, row: _Row) -> None:
        for column, value in enumerate(row.values):
            if value is None:
                block.text.setdefault(column, (row.number, row.cells[column]))
        block.rows.append(np.array([row.values[: block.width]], float))
        block.lines.append(np.array([row.number]))
        if len(block.printed) < _SAMPLE or row.number % _SAMPLE == 0:
            block.printed.append(row.cells)
        self.recent.append(row.line)

    def settle(self, block: Block, held: _Row, following: _Row) -> None:
        """Deal with the held row, now that another row follows it."""
        self.held = None
        if self.fits(block, held):
            if self.is_cut(held.cells, block.width):
                self.drop_cut_row(held.number)
            else:
                self.keep(block, held)
            return
        if not block.width < len(held.cells) <= 2 * block.width or len(times := block.column(0)[-2:]) < 2:
            raise self.width_error(block, held)
        # A stump and then a whole row: the time after it goes on from that row, or goes back to a checkpoint.
        tail = _Row(held.number, held.line, held.cells[-block.width :], held.values[-block.width :])
        interval, next_time = times[1] - times[0], following.values[0]
        if next_time is None or not interval > 0:
            raise self.width_error(block, held)
        tail_leads = tail.values[0] is not None and math.isclose(next_time - tail.values[0], interval, rel_tol=0.01)
        if not tail_leads and next_time > times[1] + 1.5 * interval:
            raise self.width_error(block, held)
        self.notes.append(f"{self.path}, line {held.number}: a cut line was continued; dropped the stump of its row")
        self.block = None
        if tail_leads:
            self.add_row(tail)

    def close_block(self, at_end: bool = False) -> None:
        """End the block, and keep or drop a row that is still held."""
        block, held, self.block, self.held = self.block, self.held, None, None
        if block is None or held is None:
            return
        if any(held.cells[block.width :]):
            raise self.width_error(block, held)
        if at_end and self.fits(block, held) and not self.is_cut(held.cells, block.width):
            self.keep(block, held)
        else:
            self.drop_cut_row(held.number)

    def width_error(self, block: Block, row: _Row) -> InputError:
        continued = "; if a cut line was continued here, delete it" * (block.width < len(row.cells) <= 2 * block.width)
        return InputError(
            f"{self.path}, line {row.number}: {len(row.cells)} columns, where the rows above have {block.width}"
            + continued
        )

    def drop_cut_row(self, number: int) -> None:
        self.notes.append(f"{self.path}, line {number}: the row is cut short and was dropped")
