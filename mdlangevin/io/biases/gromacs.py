"""The biases of a run of mdrun: for its trajectory, its pull files, and what a gmx tool made of them.

The force of the pull code comes from the pullf file, or else from the springs in the tpr or mdp file. A pull coordinate
is matched to a CV by its values in the pullx file. mdrun writes no force for any other bias, which becomes a mark.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...ensemble import BiasMark
from ...ensemble.bias import nearest
from ...errors import InputError
from ..cv_files import TimedFile, with_timeline
from ..paths import PART
from ..records import colvars, plumed
from ..records.folders import Files, existing, pull_role, run_name
from ..records.gromacs import PullCoordinate, RunParameters, log_of
from ..text.columns import LONGEST_PULL, CVFile, joined, read_text
from ..text.labels import DEGREE
from ..text.lines import read_lines
from .colvars import PRINT_FORCE, is_static
from .forces import (
    ANYWAY,
    FEWEST_FRAMES,
    Forces,
    Found,
    Search,
    UnusableBiasError,
    matching_rows,
    no_forces,
    on_other_variable,
    rms,
    times_of,
)

_UNLESS = "if this run was made without it, give forces=False (--no-forces)"
_PULL_FILES = "name the run's pullf file with forces (--forces); mdrun writes one if pull-nstfout is above 0"
_NO_RECORD = (
    "the pull code wrote it, but no tpr or pullf file tells of a force, so it is read as unbiased; give windows with "
    "--windows, or name that file with --forces"
)
_EXACT, _ROUNDED = 0.01, 0.1  # of the scatter about a line in time: in the pull code's output, and in a trajectory
_XTC_ERROR = {"nm": 1e-3, "rad": 0.02}  # more than three decimals in the positions leave in a CV
_SIDES = {"umbrella": 0, "flatbottom": 1, "flatbottomhigh": -1}  # of the reference, on which the spring acts


class _PullColumns(NamedTuple):
    """By the number of each coordinate, its values and its printed references: one for each row, or NaN."""

    name: str
    values: dict[int, np.ndarray]
    references: dict[int, np.ndarray]


class _Spring(NamedTuple):
    """A spring, and its centre in every row."""

    constant: float
    centres: np.ndarray


def gromacs_biases(
    loaded: TimedFile, parts: Sequence[str], topology: str, search: Search
) -> tuple[list[Found], RunParameters | None]:
    """Return each bias of a run, and its input.

    The run's own input is named, has the run's name, or stands in mdrun's command line. Any other, such as the
    topology, may be another run's and is only borrowed: it marks the run, and gives a force only through pull files
    that have the CV's values.
    """
    file = loaded.file
    files, borrowed = _files(file, parts, topology, search)
    run = None
    for path in files.get("input") or borrowed:
        try:
            run = search.inputs(path)
        except InputError as error:
            if "input" in search.named:
                raise
            search.notes.append(f"whether the run was biased is unknown: {error}")
    marks = _other_marks(file, run, search) if run or files or file.program == "trajectory" else []
    if search.umbrella is not None:
        return [*(mark for mark in marks if not mark.umbrella), *_beyond_list(file, run)], None
    pulling = run if run and (run.unread or any(one.acts for one in run.coordinates)) else None
    if pulling and borrowed and "pullf" not in files:
        pieces = [str(Path(pulling.source).with_name(Path(part).name)) for part in parts]
        with suppress(InputError):
            if "pullx" not in files:
                theirs = search.folders.of_mdrun(pieces, run_name(pulling.source))
                return [*marks, *_pulled(loaded, theirs, pulling, search)], pulling
        return [*marks, _mark(pulling, f"{_PULL_FILES}; {_UNLESS}")], None
    if file.pull == "pullx" and not (run or "pullf" in files or file.biases):
        search.remark(file, _NO_RECORD)
    run = None if borrowed else run
    if not (pulling or "pullf" in files or files.get("pullx", list(parts)) != list(parts)):
        return [*marks], None
    try:
        return [*marks, *_pulled(loaded, files, run, search)], run
    except UnusableBiasError:
        raise
    except InputError as error:
        if search.named.keys() & {"input", "pullf", "pullx"}:
            raise InputError(f"{file.series.name}: the force of its bias cannot be had: {error}") from None
        if pulling and "pullf" not in files:
            return [*marks, _mark(pulling, f"{error}; {_PULL_FILES}")], None
        return [*marks, BiasMark(Path((files.get("pullf") or files["pullx"])[0]).name, str(error))], None


def _files(file: CVFile, parts: Sequence[str], topology: str, search: Search) -> tuple[Files, list[str]]:
    """Return the run's own pull files and input; and, if it has no input, the tpr to borrow."""
    named, folder = search.named, Path(parts[0]).parent
    is_pullx = file.pull == "pullx" or (pull_role(parts[0]) == "pullx" and ".xvg" in parts[0])
    files = search.folders.of_mdrun(parts) if is_pullx or file.program == "trajectory" else Files()
    by_mdrun, flags = file.command[:1] == ["mdrun"], dict(pairwise(file.command))
    stated = flags.get("-s") or flags.get("-deffnm") or ("topol" if by_mdrun else "")
    commanded = existing(folder / f"{stated.removesuffix('.tpr')}.tpr") if stated else []
    if by_mdrun and commanded:
        files["input"] = commanded
    if "input" in named:
        files.pop("pullf", None)
    if is_pullx:
        files["pullx"] = list(parts)
    elif "pullf" in named and (pullx := search.folders.of_mdrun(named["pullf"]).get("pullx")):
        files["pullx"] = pullx
    if "input" in (files := files | named):
        return files, []
    if given := commanded or (existing(topology) if topology.endswith(".tpr") else []):
        return files, given
    beside = search.folders.files_in(folder) if is_pullx or file.program else []
    return files, existing(*tprs) if len(tprs := [path for path in beside if path.endswith(".tpr")]) == 1 else []


def _pulled(loaded: TimedFile, files: Files, run: RunParameters | None, search: Search) -> list[Found]:
    pullf = files.get("pullf", [])
    if run and run.unread and not pullf:
        raise InputError(run.unread)
    forces = _pull_forces(loaded, files.get("pullx", []), pullf, run if run and run.coordinates else None, search.notes)
    if forces and np.isnan(forces.rows[loaded.used_rows(), 0]).mean() > 0.5:
        raise InputError(f"{pullf[0]} lacks most of its frames; write it as often as they are (pull-nstfout)")
    if forces and np.isnan(forces.rows[:, 1]).all(axis=0).any():
        search.remark(loaded.file, "the pull force is not that of a spring, so nothing shows that it is this run's")
    return [forces] if forces else []


def _is_umbrella(run: RunParameters) -> bool:
    return all(one.kind == "umbrella" and not one.rate for one in run.coordinates if one.acts)


def _mark(run: RunParameters, remedy: str) -> BiasMark:
    return BiasMark(f"the pull code in {Path(run.source).name}", remedy, _is_umbrella(run))


def _beyond_list(file: CVFile, run: RunParameters | None) -> list[BiasMark]:
    """Mark a window whose input pulls otherwise than by a static umbrella on each CV."""
    if run is None or (_is_umbrella(run) and sum(one.acts for one in run.coordinates) <= len(file.columns)):
        return []
    return [_mark(run, "read the pullx files themselves, in place of the list")._replace(umbrella=False)]


def _other_marks(file: CVFile, run: RunParameters | None, search: Search) -> list[BiasMark]:
    """Mark the biases whose forces mdrun does not write. PLUMED is in no tpr, but in mdrun's command line."""
    path, whole, run = file.series.name, PART.sub("", file.series.name), run or RunParameters("", [])
    marks = [BiasMark(f"{name} in {Path(run.source).name}", f"give its force; {_UNLESS}", False) for name in run.others]
    sources = existing(run.colvars, Path(whole).with_suffix(".colvars.state"))
    if sources and file.program != "Colvars":
        remedy = f"{PRINT_FORCE}, and read the colvars.traj file; {_UNLESS}"
        biases = colvars.biases_among(colvars.blocks_in(sources[0]))
        marks += [BiasMark(f"Colvars' {one.name_in(sources[0])}", remedy, is_static(one)) for one in biases]
    command = file.command if file.command[:1] == ["mdrun"] else _logged_command(log_of(whole))
    if file.program == "PLUMED" or (command and "-plumed" not in command) or not existing(path):
        return marks
    remedy = f"read the COLVAR that it prints, in which the CVs have PLUMED's names; {_UNLESS}"
    stated = existing(Path(path).parent / dict(pairwise(command)).get("-plumed", ""))
    for source in (sources := stated or search.folders.beside(path, "plumed")):
        biases = plumed.biases_among(search.folders.actions(source))
        marks += [BiasMark(one.name_in(source), remedy, one.kind == "RESTRAINT") for one in biases]
    return [*marks, BiasMark("mdrun -plumed", remedy)] if command and not sources else marks


def _logged_command(log: Path) -> list[str]:
    with suppress(InputError):
        lines = (line for _, line in islice(read_lines(log), 500))
        return next((line.split() for above, line in pairwise(lines) if above.startswith("Command line:")), [])
    return []


def _pull_columns(loaded: TimedFile, parts: Sequence[str], notes: list[str], count: int | None = None) -> _PullColumns:
    """Read the pieces of a pull file, as they are written. Without legends, a pullx file needs `count` columns."""
    own = [] if parts[0] == loaded.file.series.name else notes  # its repairs have been noted
    pull = with_timeline(joined([read_text(path, [], False, own) for path in parts]), False, own)
    rows, names = matching_rows(loaded, pull), [column.name for column in pull.file.columns]
    numbers = {int(name): index for index, name in enumerate(names) if name.isdecimal()}
    if not any(name[:1].isdecimal() for name in names) and count in (None, len(names)):
        numbers = {index + 1: index for index in range(len(names))}

    def taken(values: np.ndarray) -> np.ndarray:
        return np.where(rows >= 0, values[rows], np.nan)

    return _PullColumns(
        parts[0],
        {number: taken(pull.file.series.values[:, index]) for number, index in numbers.items()},
        {int(column.cv): taken(values) for column, values in pull.file.biases.items() if column.cv.isdecimal()},
    )


def _pull_forces(
    loaded: TimedFile, pullx: Sequence[str], pullf: Sequence[str], run: RunParameters | None, notes: list[str]
) -> Forces | None:
    """Return the sum of the pull forces on each CV, or None if no coordinate pulls."""
    file = loaded.file
    forces = _pull_columns(loaded, pullf, notes) if pullf else None
    inputs = dict(enumerate(run.coordinates, 1)) if run else {}
    acting = pulled = [number for number, coordinate in inputs.items() if coordinate.acts]
    if forces:
        acting = [number for number, values in forces.values.items() if (abs(values) > 0).any()]
    if not (forces or run) and _pull_columns(loaded, pullx, notes).references:
        raise InputError(f"{pullx[0]} shows a reference, but neither its pullf file nor its tpr or mdp file is there")
    if not acting:
        return None
    positions = _pull_columns(loaded, pullx, notes, len(forces.values if forces else inputs)) if pullx else None
    # The force on a transformation coordinate is printed again on the coordinates that it is computed from.
    inner = [number for number in acting if number not in inputs or inputs[number].geometry != "transformation"]
    try:
        rows = _pull_rows(file, inner if forces and inner else acting, forces, positions, run)
    except UnusableBiasError:
        if inner == acting or set(inner) & set(pulled):
            raise
        rows = _pull_rows(file, pulled, forces, positions, run)
    references = [column for column in file.biases if column.kind == "centre" and column.cv.isdigit()]
    return Forces(rows, "the pullf file" if forces else "the springs and references in the tpr or mdp file", references)


def _pull_rows(
    file: CVFile,
    acting: list[int],
    forces: _PullColumns | None,
    positions: _PullColumns | None,
    run: RunParameters | None,
) -> np.ndarray:
    rows, inputs = no_forces(file), dict(enumerate(run.coordinates, 1)) if run else {}
    for number in acting:
        if number in inputs and inputs[number].kind == "constraint":
            raise _constrained(file, number)
        known = positions if positions and number in positions.values else None
        if forces:
            axis, pair = _recorded(file, number, forces, known)
        elif run and known:
            axis, pair = _computed(file, number, run, known)
        else:
            raise InputError(f"pull coordinate {number} exerts a force, but no pullf or pullx file was found")
        _check_unit(file, axis, inputs.get(number))
        force, stiffness = pair.T
        energy = np.where(force == 0, 0.0, force**2 / np.where(stiffness > 0, 2 * stiffness, np.nan))  # of a spring
        if not run and force.any() and np.array_equal(rows[:, 0, axis], force):
            raise InputError(
                "two coordinates have one force, as a transformation has; only the tpr tells if it acts twice"
            )
        rows[:, :, axis] += np.column_stack([pair, energy])
    return rows


def _constrained(file: CVFile, number: int) -> UnusableBiasError:
    return UnusableBiasError(
        f"{file.series.name}: pull coordinate {number} is a constraint: it moves as it was told, so it shows no "
        f"dynamics to fit, and its force is a reaction, not a bias; use pull-coord{number}-type = umbrella. {ANYWAY}"
    )


def _check_unit(file: CVFile, axis: int, coordinate: PullCoordinate | None) -> None:
    in_degrees = coordinate.unit == "deg" if coordinate else np.nanmax(abs(file.series.values[:, axis])) > LONGEST_PULL
    if coordinate and not coordinate.unit and file.factors[axis] != 1:
        raise InputError("a transformation coordinate has no unit to convert; give unit as nm or rad")
    if in_degrees and not file.columns[axis].unit:
        raise InputError("the force on an angle is per radian, and the CV states no unit; give unit as deg or nm")


def _axis_of(file: CVFile, number: int, positions: _PullColumns) -> tuple[int, float]:
    """Return the CV that has the values of a pull coordinate, and the factor from their unit to its own."""
    misfits = {}
    for axis, column in enumerate(file.columns):
        factor = DEGREE if column.unit == "rad" else 1.0
        values = factor * positions.values[number]
        scatter = _scatter(values, times_of(file), column.period)
        room = max(_ROUNDED * scatter if scatter < np.inf else 0.0, _XTC_ERROR.get(column.unit, 1e-3))
        misfits[axis, factor] = rms(nearest(file.series.values[:, axis] - values, column.period)) / room
    best = min(misfits, key=lambda key: misfits[key])
    if not misfits[best] <= 1:
        hint = "along an axis or in a plane it is --axis-distance, whose sign follows the order of the groups"
        raise on_other_variable(file, f"no CV has the values of pull coordinate {number} in {positions.name}; {hint}")
    axis, factor = best
    values = factor * positions.values[number]
    if _scatter(values, times_of(file), file.columns[axis].period) <= 1e-5 * np.nanmax(abs(values)):
        raise _constrained(file, number)
    return best


def _unwrapped(values: np.ndarray, period: float | None) -> np.ndarray:
    return np.unwrap(values, period=period) if period else values


def _scatter(values: np.ndarray, times: np.ndarray, period: float | None) -> float:
    """Return how far values lie from a line in time, or infinity if they are too few to tell."""
    known = np.isfinite(values)
    if known.sum() < FEWEST_FRAMES:
        return np.inf
    values, design = _unwrapped(values[known], period), np.vander(times[known] - times[known].mean(), 2)
    return rms(values - design @ np.linalg.lstsq(design, values, rcond=None)[0])


def _spring_of(
    force: np.ndarray, values: np.ndarray, times: np.ndarray, period: float | None, tolerance: float
) -> _Spring | None:
    """Return the spring with a steadily moving centre that gives the forces other than zero, if there is one."""
    used = (abs(force) > 0) & np.isfinite(values)
    if used.sum() < FEWEST_FRAMES or not np.ptp(force[used]):
        return None
    design = np.column_stack([force, times - times[used].mean(), np.ones(len(times))])
    positions = _unwrapped(values[used], period)
    found = np.linalg.lstsq(design[used], positions, rcond=None)[0]
    scatter = _scatter(np.where(used, values, np.nan), times, period)
    if found[0] >= 0 or rms(positions - design[used] @ found) > tolerance * scatter:
        return None
    return _Spring(-1 / found[0], design[:, 1:] @ found[1:])


def _recorded(
    file: CVFile, number: int, forces: _PullColumns, positions: _PullColumns | None
) -> tuple[int, np.ndarray]:
    """Return the CV that a column of a pullf file acts on, and its force and stiffness, (rows, 2)."""
    force, times, values = forces.values[number], times_of(file), file.series.values
    periods = [column.period for column in file.columns]
    if positions:
        axis, factor = _axis_of(file, number, positions)
        spring = _spring_of(force, factor * positions.values[number], times, periods[axis], _EXACT)
        if spring is None and number in positions.references:
            offsets = nearest(factor * (positions.values[number] - positions.references[number]), periods[axis])
            spring = _spring_to(force, offsets, factor * positions.references[number])
    else:
        springs = (_spring_of(force, values[:, axis], times, period, _ROUNDED) for axis, period in enumerate(periods))
        axis, spring = next(((axis, one) for axis, one in enumerate(springs) if one), (0, None))
        if spring is None:
            raise on_other_variable(
                file,
                f"the force on pull coordinate {number} in {forces.name} is not that of a spring on a CV (if it is a "
                "force of another kind on one, a pullx file beside it would show that)",
            )
    known = np.isfinite(force)
    if spring is None:
        is_constant = not np.ptp(force[known])
        pulled = np.isfinite(positions.values[number]) & known if positions else known
        if not is_constant and positions and (force[pulled] != 0).mean() > 0.5 and number in positions.references:
            raise InputError(f"{forces.name} is not the force towards the reference in {positions.name}")
        return axis, np.column_stack([force, np.full(len(force), 0.0 if is_constant else np.nan)])
    offsets = nearest(values[:, axis] - spring.centres, periods[axis])
    # A flat bottom leaves one side of the centre alone.
    signs = set(np.sign(-force[abs(force) > 0]).tolist())
    side = signs.pop() if len(signs) == 1 and (force == 0).sum() > 1 else 0
    stiffness = spring.constant * np.where(known & (side != 0), force != 0, side * offsets >= 0)
    return axis, np.column_stack([np.where(known, force, -stiffness * offsets), stiffness])


def _spring_to(force: np.ndarray, offsets: np.ndarray, centres: np.ndarray) -> _Spring | None:
    """Return the spring that gives the forces other than zero at these offsets from a printed reference."""
    used = (abs(force) > 0) & (abs(offsets) > 0)
    constant = -float(force[used] @ offsets[used] / (offsets[used] @ offsets[used]))
    fits = rms(force[used] + constant * offsets[used]) <= _EXACT * rms(force[used])
    return _Spring(constant, centres) if used.any() and fits else None


def _computed(file: CVFile, number: int, run: RunParameters, positions: _PullColumns) -> tuple[int, np.ndarray]:
    """Return the CV that a coordinate of the run's input acts on, and its force and stiffness, (rows, 2)."""
    coordinate, times = run.coordinates[number - 1], times_of(file)
    axis, factor = _axis_of(file, number, positions)
    if coordinate.spring_b != coordinate.spring or coordinate.kind not in (*_SIDES, "constantforce"):
        raise InputError(f"{run.source} does not tell the force on pull coordinate {number}; its pullf file does")
    if coordinate.kind == "constantforce":
        return axis, np.tile([-coordinate.spring, 0.0], (len(times), 1))
    period, printed = file.columns[axis].period, positions.references.get(number)
    centres = coordinate.init + coordinate.rate * times
    if coordinate.from_start and printed is not None:
        first = np.isfinite(printed).argmax()
        centres += printed[first] - centres[first]
    elif coordinate.from_start:
        if run.start or times[0] or not np.isfinite(positions.values[number][0]):
            raise InputError(
                f"with start = yes in {run.source} the reference depends on a frame at time 0, which is missing; the "
                "pullf file, or the tpr with gmx on the PATH, would tell it"
            )
        centres += positions.values[number][0]
    if printed is not None and rms(nearest(factor * (printed - centres), period)) > 1e-4 * max(
        1, factor * rms(printed)
    ):
        raise InputError(f"the reference in {positions.name} is not that of {run.source}")
    offsets = nearest(file.series.values[:, axis] - factor * centres, period)
    stiffness = coordinate.spring * (_SIDES[coordinate.kind] * offsets >= 0)
    return axis, np.column_stack([-stiffness * offsets, stiffness])
