"""Umbrella windows from the inputs of `gmx wham`: a list of tpr files, and a list of pullx or of pullf files."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np

from ...ensemble import BiasMark
from ...ensemble.bias import nearest
from ...errors import InputError
from ..cv_files import ReadOptions, with_timeline
from ..paths import listed, regular_file
from ..progress import FileProgress
from ..records.colvars import biases_among, blocks_in
from ..records.folders import existing, pull_role
from ..records.gromacs import PullCoordinate, RunParameters, common_temperature, read_parameters
from ..text.columns import Choice, CVFile, in_units, read_text
from ..text.labels import DEGREE, Column, converted
from ..text.lines import read_lines
from .umbrellas import Umbrellas
from .window_list import MAX_WINDOWS, beside

ListKind = Literal["tpr", "pull"]
_ENDINGS: dict[ListKind, str] = {"tpr": r".*\.(tpr|mdp)", "pull": r".*\.xvg(\.gz|\.bz2|\.xz)?"}
_USUAL_NAMES: dict[ListKind, tuple[str, ...]] = {"tpr": ("tpr", "mdp"), "pull": ("pullx", "pullf")}


def kind_of_list(path: str) -> ListKind | None:
    """Tell whether a file is a list of tpr (or mdp) files, a list of pull files, or neither."""
    try:
        names = [name for _, line in islice(read_lines(path), 200) if (name := _entry(line))]
    except InputError:
        return None
    if any(len(re.findall(r"(?<![^\s,;])[-+]?[\d.]+(?![^\s,;e])", name)) > 1 for name in names[1:] or names):
        return None  # a centre and a spring
    kinds = (kind for kind, ending in _ENDINGS.items() for name in names[:3] if re.fullmatch(ending, name, re.I))
    return next(kinds, None)


def load_gmx_wham(lists: Sequence[str], options: ReadOptions, notes: list[str]) -> Umbrellas:
    """Read the windows of one or both lists. The columns that the user chose are numbers of pull coordinates."""
    pairs, has_dt = _paired_files(lists), options.dt is not None
    loaded, runs, centres, springs, others = [], [], [], [], []
    with FileProgress("reading", len(pairs), "lines") as progress:
        for tpr, pull in pairs:
            runs.append(run := read_parameters(tpr))
            numbers = _chosen(run, options.choices)
            file, window_centres = _window(run, numbers, pull, has_dt, notes)
            loaded.append(with_timeline(file, has_dt, notes))
            centres.append(window_centres)
            springs.append([run.coordinates[number - 1].spring for number in numbers])
            acting = (number for number, coordinate in enumerate(run.coordinates, 1) if coordinate.acts)
            others += [*(f"pull coordinate {number}" for number in acting if number not in numbers), *run.others]
            if existing(run.colvars) and biases_among(blocks_in(run.colvars)):
                others.append("Colvars")
            progress.files += 1
    temperature = common_temperature(runs, options.temperature, notes)
    remedy = "choose every coordinate that pulls with column (--column), or use runs without another bias"
    if others := list(dict.fromkeys(others)):
        notes.append(f"{pairs[0][0]}: {listed(others)} shows a bias other than these umbrellas; {remedy}")
    marks = [BiasMark(name, remedy, False) for name in others]
    return Umbrellas(loaded, np.array(centres), np.array(springs), temperature, marks)


def _paired_files(lists: Sequence[str]) -> list[tuple[str, str]]:
    """Return the tpr and the pull file of each window. A list that is not given is looked for beside the other."""
    given = {kind_of_list(str(regular_file(path))): path for path in lists}
    if None in given or len(given) < len(lists):
        raise InputError(f"{listed(lists)}: give one window list, or one list of tpr files and one of pull files")
    tprs, pulls = (given.get(kind) or _list_beside(lists[0], kind) for kind in _ENDINGS)
    inputs, outputs = _files_in(tprs, "tpr"), _files_in(pulls, "pull")
    if len(inputs) != len(outputs):
        raise InputError(f"{tprs} lists {len(inputs)} file(s) and {pulls} {len(outputs)}; they must match line by line")
    if len(set(outputs)) < len(outputs):
        raise InputError(f"{pulls}: {next(name for name in outputs if outputs.count(name) > 1)} is listed twice")
    return list(zip(inputs, outputs, strict=True))


def _entry(line: str) -> str:
    return re.sub(r"(^|\s)#.*|^```.*", "", line).strip(' \t",;')


def _files_in(path: str, kind: ListKind) -> list[str]:
    files = []
    for number, line in read_lines(path):
        name = _entry(line)
        if re.fullmatch(_ENDINGS[kind], name, re.I):
            files.append(beside(path, name))
        elif name and (files or os.path.isfile(beside(path, name))):  # noqa: PTH113  (else a title)
            raise InputError(f"{path}, line {number}: {name[:80]!r} is not the name of a {kind} file")
        if len(files) > MAX_WINDOWS:
            raise InputError(f"{path}: lists more than the limit of {MAX_WINDOWS} windows")
    return files


def _list_beside(path: str, kind: ListKind) -> str:
    """Return the list whose name differs from this one as ``pullx-files.dat`` does from ``tpr-files.dat``."""
    file = Path(path)
    renamed = [re.sub(r"tpr|mdp|pull[xf]", word, file.name, count=1) for word in _USUAL_NAMES[kind]]
    usual = [f"{word}-files.dat" for word in _USUAL_NAMES[kind]]
    for name in usual if renamed[0] == file.name else renamed:
        if kind_of_list(other := str(file.with_name(name))) == kind:
            return other
    wanted = usual if renamed[0] == file.name else renamed
    raise InputError(f"{path}: holds only file names, and neither {' nor '.join(wanted)} is beside it; give both lists")


def _chosen(run: RunParameters, choices: list[Choice] | None) -> list[int]:
    """Return the numbers of the coordinates that are the CVs, once they are known to be static umbrellas."""
    if not run.coordinates:
        raise InputError(run.unread or f"{run.source}: does not say pull = yes, so it is not the input of a pulled run")
    every = range(1, len(run.coordinates) + 1)
    if choices is None:
        acting = [number for number in every if run.coordinates[number - 1].acts] or list(every)
        numbers = [number for number in acting if run.coordinates[number - 1].kind == "umbrella"] or acting[:1]
        if len(numbers) > 1:
            raise InputError(f"{run.source}: has umbrellas on pull coordinates {listed(numbers)}; choose with column")
    elif {str(choice) for choice in choices} <= set(map(str, every)):
        numbers = [int(choice) for choice in choices]
    else:
        raise InputError(f"{run.source}: column must be the number of a pull coordinate, from 1 to {len(every)}")
    for number in numbers:
        if fault := _fault(run.coordinates[number - 1]):
            raise InputError(
                f"{run.source}: pull coordinate {number} {fault}, so it is not an umbrella window; for any other pull "
                "than a constraint, give the pullx files themselves, in place of the lists"
            )
    return numbers


def _fault(coordinate: PullCoordinate) -> str:
    if not coordinate.acts:
        return ""
    if coordinate.kind != "umbrella":
        return f"is of type {coordinate.kind}"
    if coordinate.rate:
        return f"has a moving reference (rate = {coordinate.rate:g})"
    if coordinate.spring < 0:
        return "has a negative spring"
    return "has a spring that depends on lambda" if coordinate.spring_b != coordinate.spring else ""


def _window(
    run: RunParameters, numbers: list[int], path: str, has_dt: bool, notes: list[str]
) -> tuple[CVFile, list[float]]:
    """Return the chosen coordinates of a pull file in nm and rad, and their centres."""
    file = read_text(path, [str(number) for number in numbers], has_dt, notes)
    has_header = any(column.unit for column in file.columns)
    forces = file.pull == "pullf" if has_header else _holds_forces(path)
    references = {column.cv: values for column, values in file.biases.items() if column.kind == "centre"}
    values, columns, centres = file.series.values.copy(), [], []
    for axis, number in enumerate(numbers):
        coordinate, name = run.coordinates[number - 1], file.columns[axis].name
        if name != str(number) and (number > 1 or name[:1].isdigit()):
            raise InputError(f"{path}: no legend says which column is pull coordinate {number}")
        centre = _centre(run, coordinate, file, axis, forces, references.get(str(number)), notes)
        if forces:
            if not coordinate.spring:
                raise InputError(f"{path}: pull coordinate {number} has no spring, so its force tells no position")
            values[:, axis] = centre - values[:, axis] / coordinate.spring / converted(coordinate.unit)[1]
        if coordinate.geometry == "dihedral":
            values[:, axis] = np.where(abs(values[:, axis]) > 180, nearest(values[:, axis], 360.0), values[:, axis])
        label = coordinate.geometry if len(numbers) == 1 else f"{coordinate.geometry} {number}"
        columns.append(Column(label, coordinate.unit, torsion=coordinate.geometry == "dihedral"))
        centres.append(centre * DEGREE if coordinate.unit == "deg" else centre)
    pulled = CVFile(replace(file.series, values=values), columns, file.factors)
    return in_units(pulled, None, notes), centres


def _holds_forces(path: str) -> bool:
    """Tell by its name what a file written with ``-xvg none`` holds."""
    if role := pull_role(path) or pull_role(path.replace(os.sep, "_")):
        return role == "pullf"
    raise InputError(f"{path}: has no header, and its name says neither pullx nor pullf")


def _centre(
    run: RunParameters,
    coordinate: PullCoordinate,
    file: CVFile,
    axis: int,
    forces: bool,
    reference: np.ndarray | None,
    notes: list[str],
) -> float:
    """Return the centre in nm or degrees, checked against the reference if the pull file prints that."""
    series = file.series
    if reference is not None and coordinate.acts:
        expected = reference[0] if coordinate.from_start else coordinate.init
        if (abs(nearest(reference - expected, 360.0)) > 1e-4 * max(1, abs(expected))).any():
            raise InputError(
                f"{series.name}: its reference is not the {expected:g} of {run.source}; are the lists in one order?"
            )
        return float(expected)
    if not (coordinate.from_start and coordinate.acts):
        return coordinate.init
    if forces or series.times is None or not math.isclose(series.times[0], run.start, abs_tol=1e-3):
        raise InputError(
            f"{run.source}: with start = yes the centre depends on the first frame, which {series.name} does not "
            "show; use the tpr files with gmx on the PATH, or pullx files from the start of each run"
        )
    notes.append("start = yes: each centre was taken from the first frame of its window, as grompp takes it")
    return coordinate.init + float(series.values[0, axis])
