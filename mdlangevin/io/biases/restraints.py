"""PLUMED's restraints and walls, from the columns that they write beside the CVs.

A moving restraint prints its centre. Of a static one only the energy (or the squared force) is printed, so its centre
and spring are fitted to that column, and are used only if they reproduce it.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from ...ensemble.bias import nearest
from ...ensemble.bias_columns import BiasColumn, Kind
from ...errors import InputError
from ..cv_files import acting_biases
from ..paths import listed
from ..text.columns import CVFile, read_text
from .forces import FEWEST_FRAMES, Forces, axis_named, no_forces, on_other_variable, rms

Columns = Mapping[BiasColumn, np.ndarray]
_RARELY = 0.05  # of the frames
_TOLERANCE = 0.02  # of the spread of a column; it and the CV are both rounded
_WALL_POWERS = 2, 3, 4, 6
_FEWEST_NEIGHBOURS = 20

Periods = Sequence[float | None]


def actions_of(columns: Columns) -> dict[str, Columns]:
    """Return the columns of each of PLUMED's biases that acted, by its label."""
    actions: dict[str, dict[BiasColumn, np.ndarray]] = {}
    for column, values in columns.items():
        if column.action and column.name.startswith(f"{column.action}."):
            actions.setdefault(column.action, {})[column] = values
    return {label: own for label, own in actions.items() if acting_biases(own)}


def energy_of(action: Columns, component: str = "bias") -> np.ndarray | None:
    """Return the energy of one of PLUMED's biases, if it is printed as a component with this pattern."""
    found = (values for column, values in action.items() if re.fullmatch(component, column.name.partition(".")[2]))
    return next(found, None)


def check_variables(file: CVFile) -> None:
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


def restraint_forces(file: CVFile, action: Columns) -> Forces | None:
    """Return the forces of one of PLUMED's biases, or None unless its columns show it to be a restraint or a wall."""
    rows = _moving(file, action) if _of_kind(action, "centre") else _static(file, action)
    if rows is None:
        return None
    return Forces(rows, listed(column.name for column in action if column.kind != "work"), list(action))


def is_wall(label: str, forces: Forces) -> bool:
    """Tell whether a static bias is no umbrella: it is labelled a wall, or leaves some frames alone."""
    is_static = all(column.kind != "centre" for column in forces.columns)
    return is_static and (_named_wall(label) or not forces.rows[:, 1].any(axis=1).all())


def check_static(file: CVFile, label: str, action: Columns) -> None:
    """Refuse a bias of unknown force that is a restraint on another column, or a wall that the CVs do not explain."""
    recorded = _static_record(action)
    if recorded is None:
        return
    name, others = next(iter(action)).name, []
    with suppress(InputError):  # columns that are no CVs need not be sound
        every = read_text(file.series.name, [], False, [])
        others = list(zip(every.series.values.T, every.columns, strict=True))
    for values, column in others:
        is_other = len(values) == len(recorded) and axis_named(file, column.name) is None
        if is_other and _fitted_restraint(recorded, values[:, None], [column.period], energy_of(action) is None):
            raise on_other_variable(file, f"{name} is that of a restraint or wall on {column.name}")
    if _named_wall(label) and _is_scattered(recorded, file.series.values):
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


def _static(file: CVFile, action: Columns) -> np.ndarray | None:
    recorded, rows = _static_record(action), no_forces(file)
    if recorded is None:
        return None
    values, periods = file.series.values, [column.period for column in file.columns]
    squared = energy_of(action) is None
    if squared and len(set(file.factors)) > 1:
        return None
    terms = _fitted_restraint(recorded / file.factors[0] ** 2 if squared else recorded, values, periods, squared)
    for term in terms:
        energy, force, stiffness = term.at(values, periods)
        rows[:, :, term.axis] = np.column_stack([force, stiffness, energy])
    touches = abs(recorded) > 0
    if not terms and touches.sum() < min(FEWEST_FRAMES, _RARELY * len(rows)):
        rows[touches] = np.nan  # too few to tell the wall from, and few enough to do without
    elif not terms:
        return None
    return rows


def _moving(file: CVFile, action: Columns) -> np.ndarray | None:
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
        if not min(errors) <= _TOLERANCE * rms(recorded):
            return None
        kappas = sides[int(np.argmin(errors))]
    rows = no_forces(file)
    rows[:, 0, axes], rows[:, 1, axes] = -kappas * offsets / factors, kappas / factors**2
    rows[:, 2, axes] = kappas * offsets**2 / 2
    return rows


class Term(NamedTuple):
    """The energy ``height * |q - centre|**power`` of one CV: above the centre (`side` 1), below it (-1) or on both."""

    axis: int
    centre: float
    height: float
    power: float = 2
    side: Literal[-1, 0, 1] = 0

    def offsets(self, values: np.ndarray, periods: Periods) -> np.ndarray:
        """Return how far each frame lies from the centre."""
        return nearest(values[:, self.axis] - self.centre, periods[self.axis])

    def at(self, values: np.ndarray, periods: Periods) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the energy, the force and the stiffness in each frame."""
        offsets = self.offsets(values, periods)
        secant = self.height * (self.side * offsets >= 0) * abs(offsets) ** (self.power - 2)
        return secant * offsets**2, -self.power * secant * offsets, self.power * (self.power - 1) * secant


def _fitted_restraint(
    recorded: np.ndarray, values: np.ndarray, periods: Periods, squared_force: bool = False
) -> list[Term]:
    """Return the terms of the static restraint or wall that wrote these energies or squared forces, if any did."""
    known = np.isfinite(recorded) & np.isfinite(values).all(axis=1)
    recorded, values = recorded[known], values[known]
    if len(np.unique(recorded[recorded != 0])) < FEWEST_FRAMES:
        return []

    def misfit(terms: list[Term]) -> float:
        residual = recorded - sum(term.at(values, periods)[0] for term in terms)
        # A restraint's slope moves its centre and adds a constant.
        return rms(residual if terms[0].side or squared_force else residual - residual.mean()) / recorded.std()

    powers = [2 * power - 2 if squared_force else power for power in _WALL_POWERS]
    fits = [(misfit(terms), terms) for terms in _candidates(recorded, values, periods, powers) if terms]
    least = min((error for error, _ in fits), default=np.inf)
    best = next((terms for error, terms in fits if error <= min(2 * least + 1e-9, _TOLERANCE)), [])
    if not squared_force:
        return best
    return [term._replace(height=term.height**0.5 / (term.power / 2 + 1), power=term.power / 2 + 1) for term in best]


def _is_scattered(recorded: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether a column is plainly no function of the CVs: it differs much between frames that lie side by side."""
    from scipy.spatial import KDTree

    known = np.isfinite(recorded) & np.isfinite(values).all(axis=1)
    recorded, values = recorded[known], values[known]
    if np.count_nonzero(recorded) < _FEWEST_NEIGHBOURS * values.shape[1] ** 2:
        return False
    places = values / np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)
    neighbours = KDTree(places).query(places, 2)[1]
    jumps = abs(recorded[neighbours[:, 0]] - recorded[neighbours[:, 1]])
    return bool(jumps.mean() > 0.5 * abs(recorded - np.median(recorded)).mean())


def _candidates(
    recorded: np.ndarray, values: np.ndarray, periods: Periods, powers: Sequence[int]
) -> Iterator[list[Term]]:
    """Yield the best fit of each form, the simplest first."""
    axes = list(range(values.shape[1]))
    for axis in axes:
        yield _restraint(recorded, values, periods, [axis])
        if (recorded >= 0).all():
            yield from (_wall(recorded, values, periods, axis, power) for power in powers)
    if len(axes) > 1:
        yield _restraint(recorded, values, periods, axes)


def _restraint(recorded: np.ndarray, values: np.ndarray, periods: Periods, axes: list[int]) -> list[Term]:
    centres = values[recorded.argmin(), axes]
    for _ in range(3 if any(periods) else 1):  # the nearest images depend on the centre
        offsets = [nearest(values[:, axis] - centre, periods[axis]) for axis, centre in zip(axes, centres, strict=True)]
        design = np.column_stack([*np.square(offsets), *offsets, np.ones(len(values))])
        heights, slopes = np.linalg.lstsq(design, recorded, rcond=None)[0][:-1].reshape(2, -1)
        if not (heights > 0).all():
            return []
        centres = centres - slopes / (2 * heights)
    return [Term(*term) for term in zip(axes, centres.tolist(), heights.tolist(), strict=True)]


def _wall(recorded: np.ndarray, values: np.ndarray, periods: Periods, axis: int, power: int) -> list[Term]:
    """Fit a line to the roots of the energies, weighted so that the errors of the energies count alike."""
    inside = recorded > 0
    roots, positions = recorded[inside] ** (1 / power), values[inside, axis]
    foot, weights = positions[roots.argmin()], roots ** (power - 1)
    design = np.column_stack([nearest(positions - foot, periods[axis]), np.ones(len(roots))])
    slope, level = np.linalg.lstsq(design * weights[:, None], roots * weights, rcond=None)[0]
    return [Term(axis, foot - level / slope, abs(slope) ** power, power, 1 if slope > 0 else -1)] if slope else []
