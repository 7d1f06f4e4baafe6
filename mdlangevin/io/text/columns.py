"""The chosen columns of a text file as a series, in nm, ps and rad."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Literal

import numpy as np

from ...ensemble.bias_columns import BiasColumn, find_bias_columns
from ...errors import InputError
from ..paths import listed
from ..records.record import Record
from ..timeseries import Series, join_series
from .headers import HILLS, Dialect, PullKind, TableLayout, TimeSource, are_whole, dialect_of, layout_of
from .labels import DEGREE, Column, column_of, converted
from .table import Block, is_ambiguous, read_blocks, rounding_steps

Choice = str | int
Program = Literal["PLUMED", "Colvars", "trajectory", ""]
SIDE_BY_SIDE = "give runs_in_columns=True (--runs-in-columns) if each column is a run of one CV"
LONGEST_PULL = 30.0  # nm; a pull coordinate that goes beyond is an angle
_LEGEND = re.compile(r'@\s*s(\d{1,4})\s+legend\s+"(.*)"', re.I)
_GRAPH = re.compile(r"@\s*with\s+g(\d{1,4})", re.I)
_TARGET = re.compile(r"@\s*target\s+(?:g(\d{1,4})\.)?s(\d{1,4})", re.I)

_Set = tuple[str, list[Block]]


@dataclass
class CVFile:
    """The CVs of one file as a time series, with what the file says of them.

    Attributes
    ----------
    series : Series
    columns : list of Column
        One for each CV.
    factors : list of float
        Those that turned each CV from the file's unit into that of `columns`.
    biases : dict
        The values, as written, of the columns that record a bias: one for each frame, NaN where there is none.
    time_source : TimeSource
    pull : PullKind
        Which output of GROMACS's pull code the file says it is, if any.
    program : Program
        What wrote it, where that has an input to look for.
    fields : list of str
        The names of all its columns.
    command : list of str
        The words of the gmx command that wrote it.
    driven : str
        A bias that its header names.
    record : Record or None
        What the program's input says.
    """

    series: Series
    columns: list[Column]
    factors: list[float]
    biases: dict[BiasColumn, np.ndarray] = field(default_factory=dict)
    time_source: TimeSource = "stated"
    pull: PullKind = ""
    program: Program = ""
    fields: list[str] = field(default_factory=list)
    command: list[str] = field(default_factory=list)
    driven: str = ""
    record: Record | None = None


def choices_of(column: Choice | Iterable[Choice] | None) -> list[Choice] | None:
    """Return the `column` argument as a list of names and numbers."""
    if column is None:
        return None
    choices = list(column) if isinstance(column, Iterable) and not isinstance(column, str) else [column]
    if not choices or not all(isinstance(one, str | Integral) and not isinstance(one, bool) for one in choices):
        raise InputError(f"column must be a name, a whole number or a list of them, not {column!r}")
    return choices


def find_column(path: str, names: Sequence[str], choice: Choice) -> int:
    """Return the index of a column given by name, or by its number from 0."""
    if isinstance(choice, str):
        for fold in (str, str.casefold):
            found = [index for index, name in enumerate(names) if name and fold(name) == fold(choice.strip())]
            if len(found) > 1:
                raise InputError(f"{path}: columns {listed(found)} are all named {choice!r}; choose by number")
            if found:
                return found[0]
    if re.fullmatch(r"-?[0-9]{1,9}", str(choice)) and -len(names) <= int(choice) < len(names):
        return int(choice) % len(names)
    raise InputError(f"{path}: has no column {choice!r}; {_menu(names)}")


def read_text(path: str, choices: list[Choice] | None, has_dt: bool, notes: list[str]) -> CVFile:
    """Read the chosen columns of a COLVAR, xvg or table file in its own units; with an empty list, all possible CVs.

    Later blocks are matched to the first by name.
    """
    blocks, dialect = _open(path, notes)
    if choices == []:
        choices = [*_candidates(blocks[0], layout_of(path, blocks[0], None, dialect, has_dt, []))]
    else:
        blocks, choices = _chosen_sets(path, blocks, choices, notes)
    parts: list[CVFile] = []
    layout = None
    for block in blocks:
        previous, layout = layout, layout_of(path, block, layout, dialect, has_dt, notes)
        names, where = layout.names, f"{path}, line {block.lines[0][0]}" if parts else path
        choices = choices or [_default_column(path, block, layout, notes)]
        indices = [_cv_column(where, layout, choice) for choice in choices]
        choices = [names[i] if names[i] and names.count(names[i]) == 1 else i for i in indices]
        part = _read_block(path, block, layout, indices, notes)
        if parts and [one.unit for one in part.columns] != [one.unit for one in parts[0].columns]:
            raise InputError(f"{where}: the unit of the CV differs from that in the rows above")
        # Without times, nothing shows that the rows after a new header go on.
        untimed_again = layout is not previous and layout.time_column is None
        if parts and (untimed_again or any(line.startswith("&") for _, line in block.header)):
            part.series.breaks.append(0)
        parts.append(part)
    commands = (re.match(r"#\s+\S*gmx\S* (\S+ -.*|mdrun)$", line) for _, line in blocks[0].header)
    return replace(
        joined(parts), command=next((found[1].split() for found in commands if found), []), driven=dialect.bias
    )


def joined(parts: Sequence[CVFile]) -> CVFile:
    """Chain the blocks of a file, or the files of a continued run."""
    biases = {
        column: np.concatenate([part.biases.get(column, np.full(len(part.series.values), np.nan)) for part in parts])
        for column in dict.fromkeys(column for part in parts for column in part.biases)
    }
    return replace(parts[0], series=join_series([part.series for part in parts]), biases=biases)


def possible_cvs(path: str) -> dict[int, Column]:
    """Return, by their number, the columns of a file that are not its time, a count or the record of a bias."""
    blocks, dialect = _open(path, [])
    layout = layout_of(path, blocks[0], None, dialect, True, [])
    return {index: layout.columns[index] for index in _candidates(blocks[0], layout)}


def in_units(file: CVFile, units: Sequence[str] | None, notes: list[str]) -> CVFile:
    """Return a file in nm and rad. `units` are those of its values, in place of the ones that it states."""
    path, count = file.series.name, len(file.columns)
    if units is not None and len(units) != count:
        raise InputError(f"{path}: give one unit for each of the {count} CVs, not {len(units)}")
    columns, factors = [], []
    for axis, column in enumerate(file.columns):
        values = file.series.values[:, axis]
        finite = values[np.isfinite(values)]
        spelled = column.unit if units is None else units[axis]
        if spelled == "nm, deg":
            if not (abs(finite) > LONGEST_PULL).any():
                raise InputError(
                    f"{path}: mixes distances and angles without saying which column {column.name!r} is; "
                    "give unit as nm or deg"
                )
            spelled = "deg"
            notes.append(f"pull coordinate {column.name!r} is too large for a distance and was taken to be in degrees")
        unit, factor = converted(spelled)
        period = column.period and column.period * factor
        circles = factor == DEGREE and (period or ((finite < 0) | (finite > 180)).any())  # a bond angle cannot
        if circles or (unit == "rad" and column.torsion and not period):
            period = math.tau
        columns.append(replace(column, unit=unit, period=period))
        factors.append(factor)
    series = replace(file.series, values=file.series.values * factors) if set(factors) != {1.0} else file.series
    return replace(file, series=series, columns=columns, factors=np.multiply(file.factors, factors).tolist())


def _open(path: str, notes: list[str]) -> tuple[list[Block], Dialect]:
    blocks = read_blocks(path, notes)
    dialect = dialect_of(path, [line for _, line in blocks[0].header])
    if dialect.refusal:
        raise InputError(f"{path}: {dialect.refusal}")
    if dialect.note:
        notes.append(f"{path}: {dialect.note}")
    return blocks, dialect


def _chosen_sets(
    path: str, blocks: list[Block], choices: list[Choice] | None, notes: list[str]
) -> tuple[list[Block], list[Choice] | None]:
    """Where the quantities of a file come one after another, put the chosen ones side by side."""
    if not (sets := _named_sets(blocks)):
        return blocks, choices
    legends = [legend for legend, _ in sets]
    if choices is None:
        notes.append(
            f"{path}: its sets have legends of their own, but were all taken as runs of one CV; "
            f"if they are not, choose one with column, from {listed(legends)}"
        )
        return blocks, None
    names = ["time", *(legend if legend in choices else column_of(legend).name for legend in legends)]
    indices = [find_column(path, names, choice) for choice in choices]
    if 0 in indices:
        raise InputError(f"{path}: column 0 is the time, not a CV; {_menu(names)}")
    return [_side_by_side(path, blocks[0], [sets[index - 1] for index in indices])], [*range(1, len(indices) + 1)]


def _menu(names: Sequence[str]) -> str:
    if not any(names):
        return f"its columns have no names and count from 0 to {len(names) - 1}"
    return "its columns are " + listed((f"{index} {name}".strip() for index, name in enumerate(names)), 20)


def _candidates(block: Block, layout: TableLayout) -> list[int]:
    biases = find_bias_columns(layout.names)
    components = tuple(f"{column.action}." for column in biases.values() if column.action)
    others = [
        index
        for index, column in enumerate(layout.columns)
        if index not in (layout.time_column, *layout.counters)
        and index not in biases
        and not column.name.startswith(components)
        and not (column.is_time and len(column.name) > 1)
    ]
    return [index for index in others if np.isfinite(block.column(index)).any()] or others


def _default_column(path: str, block: Block, layout: TableLayout, notes: list[str]) -> int:
    names, others = layout.names, _candidates(block, layout)
    if not others:
        raise InputError(f"{path}: has no column that could be a CV; {_menu(names)}")
    if len(others) > 1:
        if not names[others[0]]:
            raise InputError(f"{path}: choose the CV with column, or {SIDE_BY_SIDE}; {_menu(names)}")
        notes.append(f"no column was chosen, so {names[others[0]]!r} was taken from {listed(names[i] for i in others)}")
    return others[0]


def _cv_column(where: str, layout: TableLayout, choice: Choice) -> int:
    names = layout.names
    if isinstance(choice, str) and choice not in names:  # the label may be given with its unit
        spellings = [(column.label, f"{column.name} ({column.unit})") for column in layout.columns]
        choice = next((index for index, labels in enumerate(spellings) if choice and choice in labels), choice)
    index = find_column(where, names, choice)
    if index == layout.time_column:
        raise InputError(f"{where}: column {choice!r} is the time, not a CV; {_menu(names)}")
    return index


def _read_block(path: str, block: Block, layout: TableLayout, indices: list[int], notes: list[str]) -> CVFile:
    bias_columns = find_bias_columns(layout.names)
    if any(column.kind == "hill height" for column in bias_columns.values()):
        raise InputError(f"{path}: {HILLS}; read the run's COLVAR, and put this file beside it or name it with forces")
    for index in (layout.time_column, *indices):
        if index in block.text:
            line, cell = block.text[index]
            fault = "is not a number"
            if is_ambiguous(cell):
                fault = "may hold decimals or thousands, among decimal commas; save it without marks for thousands"
            raise InputError(f"{path}, line {line}: {cell[:40]!r} in column {index} {fault}")
    lines = np.concatenate(block.lines)
    rows: slice | np.ndarray = slice(None)
    times = rounding = None
    if layout.time_column is not None:
        times = block.column(layout.time_column)
        if not (timed := np.isfinite(times)).all():
            if not timed.any():
                raise InputError(f"{path}, line {lines[0]}: the time is not a number")
            notes.append(f"{path}, line {lines[timed.argmin()]}: dropped {(~timed).sum()} row(s) without a time")
            rows, times = timed, times[timed]
        rounding = rounding_steps(times, [block.notation.spelled(row[layout.time_column]) for row in block.printed])
        rounding *= layout.scale is not None or not are_whole(times)  # a count is exact
    values = np.column_stack([block.column(index)[rows] for index in indices])
    return CVFile(
        Series(path, values, times, rounding, layout.scale, lines=lines[rows]),
        [layout.columns[index] for index in indices],
        [1.0] * len(indices),
        {column: block.column(index)[rows] for index, column in bias_columns.items()},
        layout.source,
        layout.header.pull,
        "PLUMED" if layout.header.plumed else "Colvars" if layout.names[0] == "step" else "",
        layout.names,
    )


def _named_sets(blocks: Sequence[Block]) -> list[_Set]:
    """Return the legend and the blocks of each set, or nothing unless several have their own, as from cpptraj."""
    if len(blocks) < 2 or any(block.width != 2 for block in blocks):
        return []
    legends: dict[tuple[int, int], str] = {}
    sets: dict[tuple[int, int], list[Block]] = {}
    graph, key = 0, (0, 0)
    for block in blocks:
        for _, line in block.header:
            if match := _GRAPH.match(line):
                graph = int(match[1])
            elif match := _LEGEND.match(line):
                legends[graph, int(match[1])] = match[2]
            elif match := _TARGET.match(line):
                key = int(match[1] or graph), int(match[2])
            elif line.startswith("&"):
                key = key[0], key[1] + 1
        sets.setdefault(key, []).append(block)
    named = [(legends.get(key, ""), blocks_of_set) for key, blocks_of_set in sets.items()]
    return named if len({legend for legend, _ in named if legend}) > 1 else []


def _side_by_side(path: str, first: Block, sets: Sequence[_Set]) -> Block:
    """Return one block with these sets as its columns, under the axis labels of the file's first block."""
    tables = [np.concatenate([rows for block in blocks for rows in block.rows]) for _, blocks in sets]
    blocks_of_set = sets[0][1]
    for (legend, blocks), table in zip(sets, tables, strict=True):
        if not np.array_equal(table[:, 0], tables[0][:, 0], equal_nan=True):
            raise InputError(f"{path}: the sets {sets[0][0]!r} and {legend!r} do not have the same times")
        for number, cell in (place for block in blocks for place in block.text.values()):
            raise InputError(f"{path}, line {number}: {cell[:40]!r} is not a number")
    header = [(number, line) for number, line in first.header if not _LEGEND.match(line)]
    return replace(
        blocks_of_set[0],
        header=header + [(0, f'@ s{index} legend "{legend}"') for index, (legend, _) in enumerate(sets)],
        width=1 + len(sets),
        rows=[np.column_stack([tables[0][:, 0], *(table[:, 1] for table in tables)])],
        lines=[lines for block in blocks_of_set for lines in block.lines],
    )
