"""The units of a window list: as the user or its header states them, or else the defaults.

The frames are compared with the result: a window lies near its centre, with a variance near kT / spring.
"""

import math
import re
from dataclasses import replace
from typing import NamedTuple

from ...ensemble import BiasMark
from ...ensemble.fields import Period
from ...errors import InputError
from ...units import thermal_energy
from ..cv_files import TimedFile, common_columns, periods_of
from ..text.columns import in_units
from ..text.labels import ANGSTROM, DEGREE, Column, converted, kilojoules
from .umbrellas import Umbrellas, WindowedCV

_STATE_UNITS = (
    "give unit (--unit) and spring_unit (--spring-unit), or start the list with a line such as "
    "`# file centre (A) spring (kcal/mol/A^2)`"
)
_OTHER_UNIT = {"nm": "A", "rad": "deg"}
_NAMES = {DEGREE: "degrees", ANGSTROM: "angstrom"}
_TOO_NARROW, _TOO_WIDE = 0.04, 20.0  # bounds on `WindowedCV.width_ratio`, beyond which no spring is believed
_NARROW_AS_KCAL, _WELL_SAMPLED = 0.36, (4, 500)  # windows, and frames in each
FILE_WORDS = r"file|path|time_?series"
CENTRE_WORDS = r"cent(?:re|er)|position|loc|target|at\b|[xrq]_?0\b"
SPRING_WORDS = r"spring|force|kappa|k(?:\d|_.*)?\b"
_UNIT = r"(?<![a-z])(nm|[a\u00e5]ngstr[o\u00f6]ms?|ang|[a\u00e5]|bohr|deg(?:rees?)?|\u00b0|rad(?:ians?)?)"
_ENERGY = re.compile(r"(?<![a-z])(kcal|kj|kilojoule|kilocal|k_?b?t\b|ev\b|hartree)", re.I)
_PER = re.compile(
    rf"{_UNIT}\)?(?:\s*(?:\^|\*\*)\s*[{{(]?)?-?2(?!\.?\d)|{_UNIT}[ _]squared|squared?[ _]{_UNIT}\b|mol/{_UNIT}\b", re.I
)
_CENTRE_UNIT = re.compile(
    rf"(?<![a-z])(?:{CENTRE_WORDS}|[xrq]0)[a-z]*\d?(?:\s*[(\[/]\s*|_|\s+(?:are\s+)?in\s+(?!(?-i:a) )){_UNIT}(?![a-z])",
    re.I,
)
# The last is a squared angstrom in Windows's code page, whose two bytes happen to be valid UTF-8.
_SUPERSCRIPTS = str.maketrans({"\u00b9": "1", "\u00b2": "2", "\u207b": "-", "\u0172": "A2"})


class ListUnits(NamedTuple):
    """The units that a list states for one CV: of its centre, and of its spring as `energy` per squared `per`."""

    centre: str = ""
    energy: str = ""
    per: str = ""


def spring_unit_line(unit: str) -> str:
    """Return the line of a header that states this unit for the springs."""
    if not (isinstance(unit, str) and _ENERGY.match(unit)):
        raise InputError(f"the unit of the springs must be one such as kcal/mol/A^2, not {unit!r}")
    return f"file centre spring ({unit})"


def convert_units(
    path: str, header: list[str], umbrellas: Umbrellas, period: Period, energy: float | None, notes: list[str]
) -> None:
    """Convert the values, centres and springs to nm, rad and kJ/mol. `energy` is the files' own unit, if known."""
    stated, temperature = _stated_units(path, header, umbrellas.centres.shape[1]), umbrellas.temperature
    files = [file for file, _ in umbrellas.loaded]
    units = [
        column.unit or _unit_of_values(path, WindowedCV.of(umbrellas, axis, length), stated[axis], notes)
        for axis, (column, length) in enumerate(zip(common_columns(files, []), periods_of(files, period), strict=True))
    ]
    umbrellas.loaded = [TimedFile(in_units(file, units, notes), timeline) for file, timeline in umbrellas.loaded]
    files = [file for file, _ in umbrellas.loaded]
    for axis, (column, length) in enumerate(zip(common_columns(files, []), periods_of(files, period), strict=True)):
        as_listed = WindowedCV.of(umbrellas, axis, length)
        of_centres = _centre_factor(path, as_listed, column, files[0].factors[axis], stated[axis], notes)
        of_springs, assumed = _spring_factor(path, column, of_centres, stated[axis], energy, temperature, notes)
        umbrellas.assumed += [assumed] if assumed else []
        for numbers, factor in ((umbrellas.centres, of_centres), (umbrellas.springs, of_springs)):
            if factor != 1:  # 6 angstrom is 0.6 nm, not 0.6000000000000001
                numbers[:, axis] = [float(f"{number * factor:.15g}") for number in numbers[:, axis]]
        may_be_kcal = of_centres == ANGSTROM and not (stated[axis].energy or energy)
        in_our_units = WindowedCV.of(umbrellas, axis, length)
        if _widths_contradict(path, in_our_units, stated[axis], may_be_kcal, temperature, notes):
            umbrellas.marks.append(BiasMark("the width of the windows", _STATE_UNITS, False))


def _stated_units(path: str, header: list[str], cvs: int) -> list[ListUnits]:
    """Return the units that the header states for each CV. A line that names the columns overrules remarks."""

    def for_each_cv(what: str, found: list[list[str]]) -> list[str]:
        units = [unit.lower() for unit in next(filter(None, found), [""])]
        if len(set(units)) == 1:
            return units[:1] * cvs
        if len(units) != cvs:
            raise InputError(f"{path}: its header gives the {what} in {' and '.join(units)}; keep one for each CV")
        return units

    lines = sorted((line.translate(_SUPERSCRIPTS) for line in header), key=lambda line: not _names_columns(line))
    on_springs = [line for line in lines if _speaks_of_springs(line)]
    centres = for_each_cv("centres", [_CENTRE_UNIT.findall(line) for line in lines])
    energies = for_each_cv("springs", [_ENERGY.findall(line) for line in on_springs])
    pers = for_each_cv("springs", [list(map("".join, _PER.findall(line))) for line in on_springs])
    return list(map(ListUnits, centres, energies, pers))


def _names_columns(line: str) -> bool:
    return all(re.search(rf"(?<![a-z])(?:{role})", line, re.I) for role in (FILE_WORDS, CENTRE_WORDS, SPRING_WORDS))


def _speaks_of_springs(line: str) -> bool:
    """Tell ``k = 10 kcal/mol/A^2`` and ``energies in kcal/mol`` from ``a barrier of 10 kcal/mol``."""
    energy, per = _ENERGY.search(line), _PER.search(line)
    about = re.search(rf"(?<![a-z])(?:{SPRING_WORDS}|units?\b|energ)", line, re.I)
    return bool((energy and per) or (about and (per or (energy and not re.search(r"\d\s*$", line[: energy.start()])))))


def _unit_of_values(path: str, axis: WindowedCV, stated: ListUnits, notes: list[str]) -> str:
    """Return the unit of files that state none: that of the centres if they lie there, or else that of the springs."""
    if not stated.centre:
        if converted(stated.per)[1] != 1:
            notes.append(f"{path}: neither the files nor the centres state a unit; took them to be in {stated.per}")
        return stated.per
    base, factor = converted(stated.centre)
    unit = min((stated.centre, base, _OTHER_UNIT[base]), key=lambda unit: _distance_in(unit, axis, factor))
    if converted(unit)[1] != factor:
        notes.append(f"{path}: the files state no unit, and lie at the centres if they are in {unit}; took that")
    return unit


def _centre_factor(
    path: str, axis: WindowedCV, column: Column, file_factor: float, stated: ListUnits, notes: list[str]
) -> float:
    """Return the factor that puts the centres in the unit of the values, which they must lie among."""
    if stated.centre:
        return _factor(path, "centres", stated.centre, column)
    is_angle = column.unit == "rad" or bool(axis.period and math.isclose(axis.period, math.tau, rel_tol=1e-2))
    others = [DEGREE] if is_angle else [ANGSTROM] if column.unit == "nm" else []
    if (best := min([file_factor, 1.0, *others], key=axis.distance)) != file_factor:
        notes.append(f"{path}: took the centres to be in {_NAMES.get(best, column.unit)}, where the windows are")
    return best


def _spring_factor(
    path: str,
    column: Column,
    of_centres: float,
    stated: ListUnits,
    energy: float | None,
    temperature: float | None,
    notes: list[str],
) -> tuple[float, str]:
    """Return the factor that puts the springs in kJ/mol per squared unit of the values, and what was assumed.

    Unless the list says otherwise they are in the files' `energy`, per rad^2 or the centres' squared length.
    """
    if stated.energy and not kilojoules(stated.energy) and temperature is None:
        notes.append(f"{path}: its springs are in kT and stay so; to fit at a temperature, give it when reading them")
    factor = (kilojoules(stated.energy) or thermal_energy(temperature)) if stated.energy else energy or 1.0
    per = _factor(path, "springs", stated.per, column) if stated.per else of_centres if column.unit == "nm" else 1.0
    if stated.energy and stated.per:
        return factor / per**2, ""
    squared = "rad^2" if of_centres == DEGREE and per == 1 else f"squared {_NAMES.get(per, 'unit of the centres')}"
    taken = f"the springs are in {'kJ/mol' if factor == 1 else f'units of {factor:.4g} kJ/mol'} per {squared}"
    if (per != 1 or of_centres != 1) and not (energy or stated.energy):
        notes.append(
            f"{path}: took it that {taken}, but WHAM's own unit is kcal/mol per squared unit of the files; "
            f"{_STATE_UNITS}"
        )
    return factor / per**2, f"{taken} (--spring-unit)"


def _widths_contradict(
    path: str, axis: WindowedCV, stated: ListUnits, may_be_kcal: bool, temperature: float | None, notes: list[str]
) -> bool:
    """Note windows much wider or narrower than their springs make them. Tell if that rules out the default units.

    `may_be_kcal` says that the list is in angstrom and states no energy.
    """
    if (ratio := axis.width_ratio(temperature)) is None:
        return False
    well_sampled = len(axis.runs) >= _WELL_SAMPLED[0] and min(map(len, axis.runs)) >= _WELL_SAMPLED[1]
    narrow = _NARROW_AS_KCAL if may_be_kcal or (well_sampled and temperature and not stated.energy) else _TOO_NARROW
    if ratio > _TOO_WIDE:
        notes.append(
            f"{path}: the windows are {math.sqrt(ratio):.2g} times wider than their springs allow; if the values are "
            f"in angstrom or degrees, {_STATE_UNITS}"
        )
    elif ratio < narrow and not (stated.energy and stated.per):
        notes.append(
            f"{path}: the windows are {ratio**-0.5:.2g} times narrower than their springs would make them. WHAM's own "
            f"convention is kcal/mol per squared unit of the files, and AMBER's has no 1/2; {_STATE_UNITS}"
        )
    return not ((narrow if may_be_kcal else _TOO_NARROW) <= ratio <= _TOO_WIDE or (stated.energy and stated.per))


def _distance_in(unit: str, axis: WindowedCV, centre_factor: float) -> float:
    """Return how far frames in `unit` lie from the centres, in nm or rad."""
    base, factor = converted(unit)
    period = math.tau / factor if base == "rad" else None
    return factor * replace(axis, period=period).distance(centre_factor / factor)


def _factor(path: str, what: str, unit: str, column: Column) -> float:
    base, factor = converted(unit)
    if column.unit != base:
        raise InputError(f"{path}: its {what} are stated for a CV in {unit}, but the files hold one in {column.unit}")
    return factor
