"""PLUMED's restraints and walls, from the columns that they write beside the CVs."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ...ensemble.bias import nearest
from ...ensemble.bias_columns import BiasColumn, Kind
from ...errors import InputError
from ..loading import acting_biases
from ..paths import listed
from ..text.columns import TextFile, read_every_cv
from .forces import Forces, axis_named, no_forces, on_other_variable, rms
from .laws import FEWEST_FRAMES, TOLERANCE, is_scattered, law_of

Columns = Mapping[BiasColumn, np.ndarray]
_RARELY = 0.05  # of the frames


def actions_of(columns: Columns) -> dict[str, Columns]:
    """Return the columns of each of PLUMED's biases that acted, by its label."""
    actions: dict[str, dict[BiasColumn, np.ndarray]] = {}
    for column, values in columns.items():
        if column.action and column.name.startswith(f"{column.action}."):
            actions.setdefault(column.action, {})[column] = values
    return {label: own for label, own in actions.items() if acting_biases(own)}


def energy_of(action: Columns) -> np.ndarray | None:
    """Return the energy of one of PLUMED's biases, if it is printed."""
    return next((values for column, values in action.items() if column.name == f"{column.action}.bias"), None)


def check_variables(file: TextFile) -> None:
    """Refuse a bias whose columns name a variable that is not among the CVs."""
    actions = actions_of(file.biases)
    for column, values in file.biases.items():
        # BIASVALUE's argument is an energy, and a pull coordinate may be watched without a spring.
        names_variable = column.cv and not column.cv.isdigit() and not (column.kind == "energy" and column.action)
        if not names_variable or axis_named(file, column.cv) is not None:
            continue
        springs = _of_kind(actions.get(column.action, {}), "spring")
        if (not column.action or column.action in actions) and (abs(springs.get(column.cv, values)) > 0).any():
            raise on_other_variable(file, f"{column.name} shows a bias on {column.cv}")


def restraint_forces(file: TextFile, action: Columns) -> Forces | None:
    """Return the forces of one of PLUMED's biases, or None unless its columns show it to be a restraint or a wall."""
    rows = _moving(file, action) if _of_kind(action, "centre") else _static(file, action)
    if rows is None:
        return None
    return Forces(rows, listed(column.name for column in action if column.kind != "work"), list(action))


def wall_forces(file: TextFile, label: str, action: Columns) -> Forces | None:
    """Return the forces of a static bias that is no umbrella: it is labelled a wall, or leaves some frames alone."""
    if _static_record(action) is None:
        return None
    if not (forces := restraint_forces(file, action)):
        check_static(file, label, action)
    return forces if forces and (_named_wall(label) or not forces.rows[:, 1].any(axis=1).all()) else None


def check_static(file: TextFile, label: str, action: Columns) -> None:
    """Refuse a bias of unknown force that is a restraint on another column, or a wall that the CVs do not explain."""
    recorded = _static_record(action)
    if recorded is None:
        return
    name, others = next(iter(action)).name, []
    with suppress(InputError):  # columns that are no CVs need not be sound
        every = read_every_cv(file.series.name, [])
        others = list(zip(every.series.values.T, every.columns, strict=True))
    for values, column in others:
        is_other = len(values) == len(recorded) and axis_named(file, column.name) is None
        if is_other and law_of(recorded, values[:, None], [column.period], energy_of(action) is None):
            raise on_other_variable(file, f"{name} is that of a restraint or wall on {column.name}")
    if _named_wall(label) and is_scattered(recorded, file.series.values):
        raise on_other_variable(file, f"{name} is not a function of the CVs")


def _named_wall(label: str) -> bool:
    return bool(re.search(r"wall|^[lu]w\d*$", label, re.I))


def _of_kind(action: Columns, kind: Kind) -> dict[str, np.ndarray]:
    return {column.cv: values for column, values in action.items() if column.kind == kind}


def _static_record(action: Columns) -> np.ndarray | None:
    """Return the energy, or else the squared force, of a bias whose columns do not show it to change in time."""
    if any(column.kind not in ("energy", "squared force") or column.name.endswith("rbias") for column in action):
        return None
    energy = energy_of(action)
    return _of_kind(action, "squared force").get("") if energy is None else energy


def _static(file: TextFile, action: Columns) -> np.ndarray | None:
    recorded, rows = _static_record(action), no_forces(file)
    if recorded is None:
        return None
    values, periods = file.series.values, [column.period for column in file.columns]
    squared = energy_of(action) is None
    if squared and len(set(file.factors)) > 1:
        return None
    terms = law_of(recorded / file.factors[0] ** 2 if squared else recorded, values, periods, squared)
    for term in terms:
        energy, force, stiffness = term.at(values, periods)
        rows[:, :, term.axis] = np.column_stack([force, stiffness, energy])
    touches = abs(recorded) > 0
    if not terms and touches.sum() < min(FEWEST_FRAMES, _RARELY * len(rows)):
        rows[touches] = np.nan  # too few to tell the wall from, and few enough to do without
    elif not terms:
        return None
    return rows


def _moving(file: TextFile, action: Columns) -> np.ndarray | None:
    """Return the forces of a restraint with printed centres. Springs that are not printed must be constant."""
    springs = _of_kind(action, "spring")
    centres = {cv: values for cv, values in _of_kind(action, "centre").items() if axis_named(file, cv) is not None}
    axes = [axis for cv in centres if (axis := axis_named(file, cv)) is not None]
    if not axes:
        return None
    factors = np.array(file.factors)[axes]
    offsets = np.column_stack(
        [
            nearest(file.series.values[:, axis] - centre * factor, file.columns[axis].period) / factor
            for axis, centre, factor in zip(axes, centres.values(), factors, strict=True)
        ]
    )
    energy, squares = energy_of(action), _of_kind(action, "squared force").get("")
    recorded = squares if energy is None else 2 * energy
    power = 2 if energy is None else 1  # of the springs in that record
    if springs.keys() >= centres.keys():
        kappas = np.column_stack([springs[cv] for cv in centres])
    elif recorded is None or (used := (recorded > 0) & np.isfinite(offsets).all(axis=1)).sum() < FEWEST_FRAMES:
        return None
    else:
        found = np.linalg.lstsq(offsets[used] ** 2, recorded[used], rcond=None)[0]
        kappas = np.broadcast_to(np.maximum(found, 0) ** (1 / power), offsets.shape)
    if recorded is not None:
        # With VERSE, a restraint acts on one side only.
        sides = [kappas * (side * offsets >= 0) for side in (0, 1, -1)]
        errors = [rms(recorded - (one**power * offsets**2).sum(axis=1)) for one in sides]
        if not min(errors) <= TOLERANCE * rms(recorded):
            return None
        kappas = sides[int(np.argmin(errors))]
    rows = no_forces(file)
    rows[:, 0, axes], rows[:, 1, axes] = -kappas * offsets / factors, kappas / factors**2
    rows[:, 2, axes] = kappas * offsets**2 / 2
    return rows
