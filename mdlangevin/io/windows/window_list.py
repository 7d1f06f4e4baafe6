"""Umbrella windows from a WHAM-style list of file, centre and spring."""

import math
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...ensemble.bias import nearest
from ...errors import InputError, positive
from ..biases import BiasReader
from ..cv_files import ReadOptions, TimedFile, common_columns, load_series
from ..paths import listed
from ..progress import FileProgress
from ..text.columns import Choice, possible_cvs, read_text
from ..text.labels import ANGSTROM, DEGREE
from ..text.lines import read_lines
from ..text.table import Notation, detect_notation
from .umbrellas import Umbrellas
from .units import CENTRE_WORDS, FILE_WORDS, SPRING_WORDS, convert_units, spring_unit_line

MAX_WINDOWS = 100_000
_TEMPERATURE = r"temp|(?-i:T)\b"

_COLDEST = 10.0  # K; a last number below it is a spring, not a temperature


class Window(NamedTuple):
    """A row of the list. The numbers are in WHAM's order: centres, springs, a correlation time and a temperature."""

    line: int
    file: str
    numbers: list[float]


class WindowList(NamedTuple):
    """The windows, the lines of text above them, and the number of CVs if those lines tell it."""

    path: str
    windows: list[Window]
    header: list[str]
    cvs: int | None


def read_list(path: str, spring_unit: str | None) -> WindowList:
    """Read a list with a row of file, centres and springs for each window. A `spring_unit` overrules its header."""
    lines = []
    for number, line in read_lines(path):
        if line.strip(',;" \t') and not line.startswith("```"):
            lines.append((number, line.strip(), re.sub(r"(^|[\s,;\"])#.*", "", line).strip()))
        if len(lines) > MAX_WINDOWS:
            raise InputError(f"{path}: lists more than the limit of {MAX_WINDOWS} windows")
    notation = detect_notation([text[:2000] for *_, text in lines if text][:40])
    windows: dict[str, Window] = {}
    header = [] if spring_unit is None else [spring_unit_line(spring_unit)]
    names: _Names | None = None
    for number, line, text in lines:
        is_comment = not text.strip(',;"')
        if not windows and (is_comment or _is_title(path, notation, text)):
            header.append(line[:2000])
            names = _names(line, notation, is_comment) or names
        elif not is_comment:
            cells = notation.split(text)
            name, numbers = _name_and_numbers(notation, names.ordered(cells) if names else cells)
            width = len(next(iter(windows.values())).numbers) if windows else len(numbers)
            if len(numbers) != width or width < 2 or not all(map(math.isfinite, numbers)):
                raise InputError(
                    f"{path}, line {number}: expected a file, its centre and its spring, not {text[:80]!r}"
                )
            if (file := beside(path, name)) in windows:
                raise InputError(f"{path}, line {number}: {file} is already listed on line {windows[file].line}")
            windows[file] = Window(number, file, numbers)
    if not windows:
        raise InputError(f"{path}: holds no line of file, centre and spring")
    return WindowList(path, list(windows.values()), header, names.cvs if names else None)


def beside(list_path: str, name: str) -> str:
    """Return the file that a list names: relative to the list, or else to the working folder."""
    places = [
        str(Path(folder, spelled))
        for folder in (Path(list_path).parent, "")
        for spelled in (name, name.replace("\\", "/"))
    ]
    return next(filter(os.path.isfile, places), places[1])


class _Names(NamedTuple):
    """The columns of file, centres and springs, that of the temperature, and how many columns a row must have."""

    order: list[int]
    temperature: list[int]
    width: int | None

    @property
    def cvs(self) -> int:
        return len(self.order) // 2

    def ordered(self, cells: list[str]) -> list[str]:
        """Return a row in WHAM's order, in which a correlation time precedes the temperature."""
        if self.width not in (None, len(cells)):
            return cells
        temperature = [cell for index in self.temperature for cell in ("0", *cells[index : index + 1])]
        return [cells[index] for index in self.order if index < len(cells)] + temperature


def _names(line: str, notation: Notation, is_comment: bool) -> _Names | None:
    """Read a line that names the columns. A comment counts only for rows that have as many cells as it has names."""
    cells = notation.split(re.sub(r"\s*[(\[](?:[^()\[\]]|\([^()]*\))*[)\]]", "", line[:2000].lstrip("# ")))
    file, centres, springs, temperature = (
        [index for index, cell in enumerate(cells) if re.match(role, cell, re.I)]
        for role in (FILE_WORDS, CENTRE_WORDS, SPRING_WORDS, _TEMPERATURE)
    )
    if len(file) != 1 or not len(centres) == len(springs) > 0:
        return None
    return _Names(file + centres + springs, temperature[:1], len(cells) if is_comment else None)


def _is_title(path: str, notation: Notation, text: str) -> bool:
    cells = [cell for cell in notation.split(text) if cell]
    numbers = [value for value in map(notation.number, cells) if value is not None and math.isfinite(value)]
    if any(os.path.isfile(beside(path, cell)) for cell in cells[:20]):  # noqa: PTH113  (false for a name too long)
        return False
    return len(numbers) < 2 or (notation.number(cells[-1]) is None and notation.number(cells[0]) is None)


def _name_and_numbers(notation: Notation, cells: list[str]) -> tuple[str, list[float]]:
    cells = [cell for cell in cells if cell]
    numbers: list[float] = []
    while len(cells) > 1 and (value := notation.number(cells[-1])) is not None:
        numbers.insert(0, value)
        cells.pop()
    return " ".join(cells), numbers


def load_window_list(
    window_list: WindowList, options: ReadOptions, bias_reader: BiasReader, notes: list[str]
) -> Umbrellas:
    """Read the files of a list, and convert them, the centres and the springs to nm, rad and kJ/mol."""
    loaded: list[TimedFile] = []
    with FileProgress("reading", len(window_list.windows), "lines") as progress:
        for window in window_list.windows:
            try:
                if not (options.choices or loaded):
                    options = replace(options, choices=_default_columns(window_list))
                loaded.append(load_series([window.file], options, bias_reader.record_of, notes))
            except InputError as error:
                raise InputError(f"{window_list.path}, line {window.line}: {error}") from None
            progress.files += 1
    umbrellas = _as_listed(window_list, loaded, options.temperature)
    if any(re.search(r"\brk[23]\b", line) for line in window_list.header):
        notes.append(
            f"{window_list.path}: AMBER's restraint has no factor 1/2, so the springs listed must be twice rk2"
        )
    energy = bias_reader.energy_of(loaded[0].file)
    convert_units(window_list.path, window_list.header, umbrellas, options.period, energy, notes)
    return umbrellas


def _default_columns(window_list: WindowList) -> list[Choice] | None:
    """Tell the form for two CVs from that for one with a correlation time and a temperature.

    With a temperature in the list, WHAM expects the potential energy in a further column of each file.
    """
    first = window_list.windows[0]
    if len(first.numbers) < 4:
        return None
    columns = possible_cvs(first.file)
    indices = [
        index for index, column in columns.items() if not re.search(r"ener|^(e_?)?pot|^[eu]$", column.name, re.I)
    ]
    cvs = window_list.cvs or (2 if len(first.numbers) > 4 or _has_second_cv(window_list, indices) else 1)
    with_energy = len(first.numbers) == 2 * cvs + 2 and len(indices) == cvs + 1
    if len(indices) > cvs and not with_energy:
        names = listed(columns[index].name or index for index in indices)
        raise InputError(f"{first.file}: choose the one or two CVs with column, from {names}")
    return [*indices[:cvs]] or None


def _has_second_cv(window_list: WindowList, indices: list[int]) -> bool:
    """Tell whether four numbers are two centres and two springs: the second column then stays near the second."""
    first = window_list.windows[0]
    _, centre, _, last = first.numbers
    if len(indices) != 2 or last < _COLDEST:
        return len(indices) > 1
    values = read_text(first.file, [indices[1]], True, []).series.values
    if not len(values := values[np.isfinite(values)]):
        return False
    # Each is a factor on the centre, and a period.
    readings: list[tuple[float, float | None]] = [(1.0, None), (ANGSTROM, None), (1 / ANGSTROM, None)]
    for full_turn, factor in ((math.tau, DEGREE), (360.0, 1 / DEGREE)):  # it may be an angle in rad, or in degrees
        if abs(centre) <= 360 and abs(values).max() <= full_turn:
            readings += [(1.0, full_turn), (factor, full_turn)]
    offsets = (nearest(values - factor * centre, period) for factor, period in readings)
    return any(abs(offset.mean()) <= 6 * offset.std() for offset in offsets)


def _as_listed(window_list: WindowList, loaded: list[TimedFile], temperature: float | None) -> Umbrellas:
    path, cvs = window_list.path, len(common_columns([file for file, _ in loaded], []))
    numbers = np.array([window.numbers for window in window_list.windows])
    if not 2 * cvs <= numbers.shape[1] <= 2 * cvs + 2 or window_list.cvs not in (None, cvs):
        raise InputError(
            f"{path}, line {window_list.windows[0].line}: {numbers.shape[1]} number(s) follow the file name, where "
            f"{cvs} centre(s) and {cvs} spring(s) were expected"
        )
    centres, springs = numbers[:, :cvs], numbers[:, cvs : 2 * cvs]
    if (springs < 0).any():
        raise InputError(
            f"{path}, line {window_list.windows[(springs < 0).any(axis=1).argmax()].line}: the spring is negative"
        )
    if temperature is None and numbers.shape[1] == 2 * cvs + 2:
        if np.ptp(numbers[:, -1]):
            raise InputError(f"{path}: the windows were run at different temperatures, which one model cannot describe")
        temperature = positive(numbers[0, -1], f"{path}: the temperature") if numbers[0, -1] else None
    return Umbrellas(loaded, centres, springs, temperature)
