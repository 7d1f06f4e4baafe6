"""GROMACS's pull code: the force on each coordinate, from pullf or from the run's input, and the CV that it is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...ensemble.bias import nearest
from ...errors import InputError
from ..gromacs.pull import PullCoordinate, PullRun
from ..loading import Loaded
from ..text.columns import LONGEST_PULL, TextFile
from ..text.units import DEGREE
from .forces import ANYWAY, Forces, UnusableBiasError, no_forces, on_other_variable, rms
from .laws import FEWEST_FRAMES
from .pull_files import PullColumns, pull_columns

_EXACT, _ROUNDED = 0.01, 0.1  # of the scatter about a line in time: in the pull code's output, and in a trajectory
_XTC_ERROR = {"nm": 1e-3, "rad": 0.02}  # more than three decimals in the positions leave in a CV
_SIDES = {"umbrella": 0, "flatbottom": 1, "flatbottomhigh": -1}  # of the reference, on which the spring acts


class _Spring(NamedTuple):
    """A spring, and its centre in every row."""

    constant: float
    centres: np.ndarray


def pull_forces(
    loaded: Loaded, pullx: Sequence[str], pullf: Sequence[str], run: PullRun | None, notes: list[str]
) -> Forces | None:
    """Return the sum of the pull forces on each CV, or None if no coordinate pulls."""
    file, rows = loaded.file, no_forces(loaded.file)
    forces = pull_columns(loaded, pullf, notes) if pullf else None
    inputs = dict(enumerate(run.coordinates, 1)) if run else {}
    if forces:
        acting = [number for number, values in forces.values.items() if (abs(values) > 0).any()]
    else:
        acting = [number for number, coordinate in inputs.items() if coordinate.acts]
    if not (forces or run) and pull_columns(loaded, pullx, notes).references:
        raise InputError(f"{pullx[0]} shows a reference, but neither its pullf file nor its tpr or mdp file is there")
    if not acting:
        return None
    positions = pull_columns(loaded, pullx, notes, len(forces.values if forces else inputs)) if pullx else None
    for number in acting:
        if number in inputs and inputs[number].kind == "constraint":
            raise _constrained(file, number)
        known = positions if positions and number in positions.values else None
        if forces:
            axis, pair = _recorded(file, number, forces, known)
        elif run and known:
            axis, pair = _computed(file, number, run, known)
        else:
            raise InputError(f"neither a pullx nor a pullf file shows whether pull coordinate {number} is a CV")
        _check_unit(file, axis, inputs.get(number))
        force, stiffness = pair.T
        energy = np.where(force == 0, 0.0, force**2 / np.where(stiffness > 0, 2 * stiffness, np.nan))  # of a spring
        rows[:, :, axis] += np.column_stack([pair, energy])
    references = [column for column in file.biases if column.kind == "centre" and column.cv.isdigit()]
    return Forces(rows, "the pullf file" if forces else "the springs and references in the tpr or mdp file", references)


def _constrained(file: TextFile, number: int) -> UnusableBiasError:
    return UnusableBiasError(
        f"{file.series.name}: pull coordinate {number} is a constraint: it moves as it was told, so it shows no "
        f"dynamics to fit, and its force is a reaction, not a bias; use pull-coord{number}-type = umbrella. {ANYWAY}"
    )


def _check_unit(file: TextFile, axis: int, coordinate: PullCoordinate | None) -> None:
    in_degrees = coordinate.unit == "deg" if coordinate else np.nanmax(abs(file.series.values[:, axis])) > LONGEST_PULL
    if in_degrees and not file.columns[axis].unit:
        raise InputError("the force on an angle is per radian, and the CV states no unit; give unit as deg or nm")


def _times(file: TextFile) -> np.ndarray:
    assert file.series.times is not None  # or no pull file could have been matched
    return file.series.times * (file.series.scale or 1.0)


def _axis_of(file: TextFile, number: int, positions: PullColumns) -> tuple[int, float]:
    """Return the CV that has the values of a pull coordinate, and the factor from their unit to its own."""
    misfits = {}
    for axis, column in enumerate(file.columns):
        factor = DEGREE if column.unit == "rad" else 1.0
        values = factor * positions.values[number]
        scatter = _scatter(values, _times(file), column.period)
        room = max(_ROUNDED * scatter if scatter < np.inf else 0.0, _XTC_ERROR.get(column.unit, 1e-3))
        misfits[axis, factor] = rms(nearest(file.series.values[:, axis] - values, column.period)) / room
    best = min(misfits, key=lambda key: misfits[key])
    if not misfits[best] <= 1:
        raise on_other_variable(file, f"no CV has the values of pull coordinate {number} in {positions.name}")
    axis, factor = best
    values = factor * positions.values[number]
    if _scatter(values, _times(file), file.columns[axis].period) <= 1e-5 * np.nanmax(abs(values)):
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
    file: TextFile, number: int, forces: PullColumns, positions: PullColumns | None
) -> tuple[int, np.ndarray]:
    """Return the CV that a column of a pullf file acts on, and its force and stiffness, (rows, 2)."""
    force, times, values = forces.values[number], _times(file), file.series.values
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


def _computed(file: TextFile, number: int, run: PullRun, positions: PullColumns) -> tuple[int, np.ndarray]:
    """Return the CV that a coordinate of the run's input acts on, and its force and stiffness, (rows, 2)."""
    coordinate, times = run.coordinates[number - 1], _times(file)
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
