"""What the lines above a block of rows say: the names and units of its columns, and which of them is the time.

PLUMED, xmgrace and plain tables each write these in their own way. A `Dialect` adds what a program leaves unsaid.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Literal, NamedTuple

import numpy as np

from ...errors import InputError
from .labels import (
    Column,
    column_of,
    is_length_or_angle,
    is_md_time,
    is_only_a_unit,
    is_unit,
    names_torsion,
    picoseconds,
)
from .table import Block, is_comment

HILLS = "holds the hills of metadynamics, not a run: its rows are where a bias was added (see height, sigma and biasf)"
_OTHER_HILLS = "read the CVs of the run, and give it its bias as a function V(q, t)"
PullKind = Literal["pullx", "pullf", ""]
_MULTIPLE_OF_PI = re.compile(r"([+-]?)(?:(\d+\.?\d*|\.\d+)\*?)?pi(?:/([1-9]\d*\.?\d*))?", re.I)
_XVG_LABEL = re.compile(r'[#%!/\s]*@\s*(title|[xy]axis\s+label|s\d+\s+legend|legend\s+string\s+\d+)\s+"(.*)"', re.I)
_COLUMN_LINE = re.compile(
    r"\W*(?:col(?:umn)?s?\.?\s*)?(\d{1,4})(?:\s*-+\s*(\d{1,4}))?\s*(?:-+>|[:=)]|\.\s)\s*(.+)", re.I
)
_PREAMBLE = re.compile(r"[#%!/ ]*(?:\$LABELS|(?:columns?|fields?|format|labels?)\s*[:=])?\s*", re.I)
_SETTING = re.compile(r":\s+[\d.]|=\s*[\d.]")
# Ways to divide a line of names that does not use the separator of the rows.
_NAME_PATTERNS = [
    re.compile(r"[^\s,;|(\[]+(?:\s*[(\[][^)\]]{0,40}[)\]])?"),  # a word, with the unit that follows it
    re.compile(r"\S+(?: \S+)*"),  # between wide spaces
    re.compile(r"[^\s,;|][^,;|]*"),  # between commas
    re.compile(r"[^\s,;|(\[][^(\[]*(?:[(\[][^)\]]{0,40}[)\]])?"),  # up to each unit
]
_TIME_UNIT = re.compile(
    r"(?:\btimes?\b(?:\W+(?:is|are|given|units?|in)\b)*|\bt\b(?=\s*[(\[/])|\bt in)\W*?([\w\u00b5]+)\b(?!\W*\d)", re.I
)
# Why a time is taken to be in ps: the file gives its unit; it is PLUMED's; it has none; it has none and is printed as
# integers; or it has none and is either not called a time or from a program that has several.
TimeSource = Literal["stated", "plumed", "bare", "integers", "doubtful"]
_LONG_SPACING = 5  # ps
_SHORTEST_STEP = 5e-4  # ps; MD takes no shorter steps


class Dialect(NamedTuple):
    """The habits of one program.

    Attributes
    ----------
    header, file : str
        Patterns for a header line and for the file's name. Either one marks the file.
    time_unit : str
        The unit of a time that states none: ``frames`` if it only counts, and ``?`` if it depends on the run.
    names : tuple of str
        The columns of a file without a header, if it has that many.
    note, refusal : str
        What the user is told of such a file, or why it cannot be used.
    bias : str
        The method that drives the runs of such a file, and records no force.
    """

    header: str = ""
    file: str = ""
    time_unit: str = ""
    names: tuple[str, ...] = ()
    note: str = ""
    refusal: str = ""
    bias: str = ""


_DIALECTS = {
    "PyRETIS and infretis": Dialect(header=r"^#\s*(Cycle:\s*\d|Trajectory label:)|\bOrderp\b", time_unit="frames"),
    "i-PI": Dialect(header=r"^#\s*col\S*\s+\d[\d\s-]*-->", time_unit="atomic_unit"),
    "RAMD": Dialect(header=r'@\s*title\s+".*(?i:\b(tau)?RAMD\b|random acceleration)', bias="RAMD"),
    "mdlangevin 1.1": Dialect(
        header=r'@\s*title "Runs"$',
        note="holds only the values of its runs: not their bias, temperature, period or pairing; project them again",
    ),
    "LAMMPS": Dialect(
        header=r"(data|output) for fix|\b(Tot|Pot|Kin)Eng\b|^\W*(Time)?Step\s.*\b([cfv]_\w|Temp\b|Press\b)",
        time_unit="?",
    ),
    "hills of CP2K and Colvars": Dialect(file=r"HILLS.*\.metadynLog|\.hills\.traj", refusal=f"{HILLS}; {_OTHER_HILLS}"),
    "CP2K": Dialect(
        file=r"\.metadynLog",
        time_unit="fs",
        names=("time", "colvar", "force", "bias force", "wall force", "bias energy", "wall energy"),
        note="by its name it is CP2K's log of metadynamics, so its times were taken to be in fs; CP2K writes "
        "distances in bohr (give unit), and the profile includes any hills and walls",
    ),
}


def dialect_of(path: str, header: Sequence[str]) -> Dialect:
    """Return the dialect of a file, given the lines above its first row. Most files need none, and get an empty one."""
    for dialect in _DIALECTS.values():
        if dialect.file and re.search(dialect.file, PurePath(path).name, re.I):
            return dialect
        if dialect.header and any(re.search(dialect.header, line[:1000]) for line in header):
            return dialect
    return Dialect()


@dataclass(frozen=True)
class Header:
    """The columns, and the format that described them."""

    columns: tuple[Column, ...]
    plumed: bool = False
    xvg: bool = False
    pull: PullKind = ""


def header_of(path: str, block: Block, notes: list[str]) -> Header | None:
    """Return what the lines above a block say of its columns, or None if they do not name them."""
    return _colvar(path, block) or _xvg(path, block) or _line_for_each_column(block) or _named(path, block, notes)


def _first_label(block: Block) -> Column:
    """Return the first column of a header that does not fit the rows, such as ``#Frame vector``."""
    text = block.header[-1][1] if block.header else ""
    match = _NAME_PATTERNS[0].search(_PREAMBLE.sub("", text, count=1))
    is_setting = _SETTING.search(text) or re.search(r"\s[\d.]+(\s|$)", text)
    return column_of(match[0].strip('"')) if match and not is_setting else Column()


def _remarked_time_unit(block: Block) -> str:
    """Return the unit in a remark such as ``time in ns``, but not in one such as ``total time (ns): 10``."""
    found = (match[1] for _, line in block.header for match in _TIME_UNIT.finditer(line[:1000]))
    units = {unit for unit in found if is_md_time(unit)}
    return units.pop() if len(units) == 1 else ""


def multiple_of_pi(text: str) -> float | None:
    """Return the value of ``-pi``, ``2*pi`` or the like."""
    match = _MULTIPLE_OF_PI.fullmatch(text)
    return float(match[1] + (match[2] or "1")) * math.pi / float(match[3] or 1) if match else None


def _colvar(path: str, block: Block) -> Header | None:
    names: list[str] = []
    settings: dict[str, tuple[int, str]] = {}
    for number, line in block.header:
        words = re.split(r'[\s;"]+' if block.notation.separator != "," else r'[\s,"]+', line.strip('",; \t'))
        if words[:2] == ["#!", "FIELDS"]:
            names, settings = words[2:], {}
        elif words[:2] == ["#!", "SET"] and len(words) == 4:
            settings[words[2]] = number, words[3]
    if not names:
        return None
    columns = []
    for name in names:
        ends = [_bound(path, *settings[key], block) for key in (f"min_{name}", f"max_{name}") if key in settings]
        period = ends[1] - ends[0] if len(ends) == 2 else None
        if period is not None and not 0 < period < math.inf:
            raise InputError(f"{path}, line {settings[f'max_{name}'][0]}: max_{name} must lie above min_{name}")
        if period and math.isclose(period, math.tau, rel_tol=1e-4):
            columns.append(Column(name, "rad", math.tau))
        elif (labelled := column_of(name)).is_time:
            columns.append(labelled)
        else:  # the label of an action, which holds no unit
            columns.append(Column(name, "", period, torsion=labelled.torsion))
    return Header(tuple(columns), plumed=True)


def _bound(path: str, number: int, text: str, block: Block) -> float:
    value = multiple_of_pi(text) or block.notation.number(text)
    if value is None:
        raise InputError(f"{path}, line {number}: the bound {text[:40]!r} is neither a number nor a multiple of pi")
    return value


def _xvg(path: str, block: Block) -> Header | None:
    matches = (_XVG_LABEL.match(line) for _, line in block.header)
    labels = {" ".join(match[1].lower().split()): match[2] for match in matches if match}
    if "xaxis label" not in labels and "yaxis label" not in labels and "s0 legend" not in labels:
        return None
    title = labels.get("title", "")
    if re.search(r"pull average", title, re.I):
        raise InputError(
            f'{path}: "{title}" is averaged over time, which hides the velocities that friction is found from; '
            "run with pull-xout-average = no and pull-fout-average = no"
        )
    axis = column_of(labels.get("xaxis label") or "Time")
    if not (axis.is_time or axis.may_be_time or axis.is_counter or axis.may_be_counter):
        raise InputError(f'{path}: the x axis is "{axis.label}", not time')
    quantity = column_of(labels.get("yaxis label", ""))
    columns = [axis]
    for index in range(block.width - 1):
        legend = labels.get(f"s{index} legend") or labels.get(f"legend string {index}", "")
        column = column_of(legend) if legend or block.width > 2 else quantity
        if legend and quantity.unit and not is_length_or_angle(column.unit):
            column = Column(legend)
        unit = column.unit or quantity.unit
        if block.width == 2 and unit == "nm, deg":  # the pull code's label when any coordinate is an angle
            unit = "deg"
        columns.append(replace(column, unit=unit, torsion=names_torsion(f"{title} {quantity.name} {column.name}")))
    if re.search(r"pull.*force", title, re.I):
        return Header(tuple(columns), xvg=True, pull="pullf")
    return Header(tuple(columns), xvg=True, pull="pullx" if title.lower() == "pull com" else "")


def _line_for_each_column(block: Block) -> Header | None:
    """Read lines such as ``# column 2 --> time{picosecond} : ...`` or ``# column 0: iteration``."""
    labels: dict[int, Column] = {}
    for match in filter(None, (_COLUMN_LINE.fullmatch(line[:1000]) for _, line in block.header)):
        column = column_of(re.split(r"\s+:(?:\s|$)", match[3])[0])
        column = Column(column.name) if len(column.unit.split()) > 2 else column  # a remark in brackets
        numbers = range(int(match[1]), int(match[2] or match[1]) + 1)
        labels |= dict(zip(numbers, _components(column, len(numbers)), strict=True))
    first = min(labels, default=2)
    if first > 1 or len(labels) < min(2, block.width) or max(labels) - first >= block.width:
        return None
    return Header(tuple(labels.get(first + index, Column()) for index in range(block.width)))


def _components(column: Column, count: int) -> list[Column]:
    if count == 1:
        return [column]
    return [replace(column, name=f"{column.name}[{index + 1}]", label="") for index in range(count)]


def _named(path: str, block: Block, notes: list[str]) -> Header | None:
    """Read the last line of names above the rows, and a line of units below it."""
    units: list[str] = []
    for number, line in reversed(block.header):
        comment = is_comment(line)
        if comment and (_SETTING.search(line) or re.match(r"\W*@", line)):
            continue
        for cells in _divisions(_PREAMBLE.sub("", line, count=1) if comment else line, block):
            columns = [column_of(cell) for cell in cells]
            bare = [cell.strip("()[]") for cell in cells]
            if not units and any(map(is_only_a_unit, bare)) and not any(column.is_time for column in columns):
                units = [unit.strip("-") for unit in bare]
                break
            if not comment and len(cells) > 1 and cells[0] and block.notation.number(cells[0]) is not None:
                notes.append(f"{path}, line {number}: {line[:60]!r} is not a row of numbers and was dropped")
                break
            if len(units) == len(columns):
                columns = [replace(one, unit=one.unit or unit) for one, unit in zip(columns, units, strict=True)]
            if not comment or _are_names(columns):
                spans = block.spans if len(block.spans) == len(columns) else [1] * len(columns)
                return Header(tuple(part for pair in zip(columns, spans, strict=True) for part in _components(*pair)))
    if len(units) > 1 and is_md_time(units[0]):
        others = (Column("", cell) if is_only_a_unit(cell) or cell == "A" else column_of(cell) for cell in units[1:])
        return Header((Column("time", units[0]), *others))
    return None


def _divisions(text: str, block: Block) -> Iterator[list[str]]:
    """Yield the ways to divide a line into one label for each column, or for each vector."""
    if not re.search(r"[^\W_]", text):
        return
    filled = max((index + 1 for row in block.printed for index, cell in enumerate(row) if cell), default=1)
    own = replace(block.notation, vectors=False).split(text)
    for cells in (own, *([cell.strip('" ') for cell in pattern.findall(text)] for pattern in _NAME_PATTERNS)):
        while len(cells) > filled and not cells[-1]:
            cells.pop()
        bracketed = [cell.startswith(("(", "[")) for cell in cells if cell.strip("-")]
        if any(bracketed) and not all(bracketed):  # a unit torn from its name
            continue
        if filled <= len(cells) <= block.width or len(cells) == len(block.spans):
            yield cells


def _are_names(columns: list[Column]) -> bool:
    """Tell the names of columns from a comment that happens to have as many words."""
    if any(column.is_time for column in columns):
        return True
    if any(re.fullmatch(r"[\d.]+", column.name) for column in columns):
        return False
    counts = columns[0].is_counter or columns[0].may_be_counter
    return counts or any(is_md_time(column.unit) or is_length_or_angle(column.unit) for column in columns)


@dataclass(frozen=True)
class TableLayout:
    """The columns of a block.

    Attributes
    ----------
    header : Header
    time_column : int or None
        The column that orders the rows.
    scale : float or None
        Picoseconds in one unit of that column; None if it counts steps or frames.
    source : TimeSource
    counters : tuple of int
        Columns that number the rows and so are no CV.
    """

    header: Header
    time_column: int | None = None
    scale: float | None = 1.0
    source: TimeSource = "stated"
    counters: tuple[int, ...] = ()

    @property
    def columns(self) -> tuple[Column, ...]:
        """All of them, the time too."""
        return self.header.columns

    @property
    def names(self) -> list[str]:
        """Of all columns."""
        return [column.name for column in self.columns]


def layout_of(
    path: str, block: Block, previous: TableLayout | None, dialect: Dialect, has_dt: bool, notes: list[str]
) -> TableLayout:
    """Return the layout that a block's header gives, or the previous one if it gives none."""
    header = header_of(path, block, notes)
    if header is None and previous is not None:
        _check_width(path, block, previous.header, "rows above have")
        return previous
    header = header or _unnamed(block, dialect)
    _check_width(path, block, header, "header names")
    if previous is not None and header == previous.header:
        return replace(previous)  # a copy, by which the caller sees that the header was repeated
    if len(header.columns) == 1:
        return TableLayout(header)
    counters = tuple(index for index, column in enumerate(header.columns) if _counts(block, index, column))
    time_column = _named_time(block, header.columns, counters)
    if time_column is None and counters and (counters[0] == 0 or not _advances(block.column(0))):
        advancing = [index for index in counters if _advances(block.column(index))]
        if advancing or counters[0] == 0:
            return TableLayout(header, (advancing or counters)[0], None, counters=counters)
    if time_column is None and not (header.xvg or _first_is_time(path, block, header.columns[0], has_dt)):
        return TableLayout(header, counters=counters)
    return TableLayout(header, time_column or 0, *_time_unit(path, block, header, time_column or 0, dialect), counters)


def doubted_time(source: TimeSource, dt: float, stride: int | None = None) -> str:
    """Return why a frame spacing in ps that was read from the times may be wrong. `stride` is PLUMED's, in steps."""
    whole = abs(dt - round(dt)) < 1e-6 * dt
    assumed = f"ps was assumed, so the frames are {dt:.6g} ps apart; give dt (--dt), or time_unit (--time-unit)"
    if source == "plumed" and whole and (dt >= stride if stride else dt == 1 or dt >= _LONG_SPACING):
        cause = "as they do from `plumed driver` without --timestep, or under UNITS TIME=fs"
        return f"the times have no unit and may count steps or frames, {cause}; {assumed}"
    if source in ("stated", "plumed") or (source == "bare" and _SHORTEST_STEP <= dt * (1 + 1e-6) < 1):
        return ""
    if whole:
        return f"the time column holds whole numbers with no unit of time, and may count steps or frames; {assumed}"
    return f"the column taken for the time states no unit of time; {assumed}"


def _check_width(path: str, block: Block, header: Header, whose: str) -> None:
    count = len(header.columns)
    spare = range(count, block.width)  # a spreadsheet pads rows with empty cells
    if count > block.width or any(row[index] for row in block.printed for index in spare):
        raise InputError(f"{path}, line {block.lines[0][0]}: {block.width} columns, where the {whose} {count}")


def _unnamed(block: Block, dialect: Dialect) -> Header:
    """Return the columns of a block whose header names at most the first."""
    if len(dialect.names) == block.width:
        return Header(tuple(map(Column, dialect.names)))
    first = _first_label(block)
    is_clock = is_md_time(first.unit) or (first.is_counter and are_whole(block.column(0)))
    return Header((first if is_clock and block.width > 1 else Column(),) + (Column(),) * (block.width - 1))


def _counts(block: Block, index: int, column: Column) -> bool:
    if column.is_counter:
        return True
    if column.may_be_counter or (index == 0 and not column.name and block.notation.separator and _has_names(block)):
        values = block.column(index)
        return are_whole(values) and _advances(values) and (np.diff(values) <= 0).sum() <= len(values) / 5
    return False


def _has_names(block: Block) -> bool:
    """Tell whether a line of names starts with an empty cell, as pandas and R write above their index."""
    return any(line.lstrip('"').startswith(block.notation.separator or " ") for _, line in block.header)


def _named_time(block: Block, columns: tuple[Column, ...], counters: tuple[int, ...]) -> int | None:
    """Return the column that the header marks as the time: by a plain name, else by its unit or a part of its name."""
    plain = [
        index
        for index, column in enumerate(columns)
        if column.is_time and (column.name != "T" or column.unit or index == 0)  # else a temperature
    ]
    if plain:
        return min(plain, key=lambda index: (not columns[index].unit, len(columns[index].name) == 1))
    likely = (index for index, column in enumerate(columns) if column.may_be_time and index not in counters)
    return next((index for index in likely if _advances(block.column(index))), None)


def _first_is_time(path: str, block: Block, first: Column, has_dt: bool) -> bool:
    """Tell whether the first column, for want of a better one, can be the time."""
    if is_unit(first.unit) and picoseconds(first.unit) is None:
        cause = f"is in {first.unit}"
    elif not _advances(block.column(0)):
        cause = "does not rise evenly"
    else:
        return True
    if not has_dt:
        raise InputError(f"{path}: the first column {cause}, so it is not the time; give dt in ps")
    return False


def _time_unit(
    path: str, block: Block, header: Header, time_column: int, dialect: Dialect
) -> tuple[float | None, TimeSource]:
    column = header.columns[time_column]
    unit = column.unit or dialect.time_unit.strip("?") or _remarked_time_unit(block)
    if unit == "frames":
        return None, "stated"
    if unit:
        if (scale := picoseconds(unit)) is None:
            raise InputError(f"{path}: the unit of time, {unit!r}, is none of fs, ps, ns, us, ms, s, a.u. and AKMA")
        return scale, "stated"
    if header.plumed and column.is_time:
        return 1.0, "plumed"
    if all(row[time_column].lstrip("+-").isdecimal() for row in block.printed):
        return 1.0, "integers"
    misnamed = column.name and not (column.is_time or column.may_be_time)
    return 1.0, "doubtful" if misnamed or dialect.time_unit == "?" else "bare"


def are_whole(values: np.ndarray) -> bool:
    """Tell whether a column holds only whole numbers, where it holds any."""
    finite = values[np.isfinite(values)]
    return bool((finite == np.round(finite)).all())


def _advances(values: np.ndarray) -> bool:
    """Tell whether a column moves as time does: mostly by one amount, and back only to start again."""
    with np.errstate(all="ignore"):
        moves = np.diff(values[np.isfinite(values)])
        rises, falls = (moves > 0).sum(), (moves < 0).sum()
        usual = np.median(moves[moves > 0]) if rises else 0.0
        even = (abs(moves - usual) <= 0.01 * usual).sum() > rises / 2
    return bool((rises >= falls and even) or rises > 10 * falls or (len(values) < 2))
