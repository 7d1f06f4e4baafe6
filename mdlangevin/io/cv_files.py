"""Text and npy files as runs, and what several of them must agree on to form one ensemble."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..ensemble import Ensemble
from ..ensemble.bias_columns import BiasColumn
from ..ensemble.fields import Period, default_names, per_cv
from ..errors import InputError, positive
from ..runtime.npz import read_npy
from ..units import thermal_energy
from .paths import first_bytes, listed
from .records.folders import pull_role
from .records.record import Record
from .runs import assemble
from .text.columns import Choice, CVFile, find_column, in_units, joined, read_text
from .text.headers import TimeSource, doubted_time
from .text.labels import DEGREE, Column, kilojoules, picoseconds
from .timeseries import Series, Timeline, timed, without_doubles

_GROMACS_MAGIC = tuple(number.to_bytes(4, "big") for number in (1993, 1995, 2023))
_TRAJECTORY_MAGIC = (*_GROMACS_MAGIC, b"CDF\x01", b"CDF\x02", b"T\0\0\0CORD", b"\x89HDF")
_FEWEST_NPY_FRAMES = 5

_T = TypeVar("_T")
Unit = str | Sequence[str] | None


@dataclass(frozen=True)
class ReadOptions:
    """What the user said of the files, which overrules their records. See `read` for the meaning of each."""

    choices: list[Choice] | None
    dt: float | None
    period: Period
    begin: float
    unit: Unit
    temperature: float | None
    time_unit: str | float | None
    energy_unit: str | float | None

    def __post_init__(self) -> None:
        if self.temperature is not None:
            object.__setattr__(self, "temperature", positive(self.temperature, "the temperature"))
        if self.time_unit is not None and not self.time:
            raise InputError(
                f"the unit of time must be fs, ps, ns or the like, or a number of ps, not {self.time_unit!r}"
            )
        if self.energy_unit is not None and not self.energy:
            raise InputError(
                "the unit of energy must be kJ/mol, kcal/mol, eV, hartree, kT or a number of kJ/mol, not "
                f"{self.energy_unit!r}"
            )

    @property
    def time(self) -> float | None:
        """The ps in one unit of the time column."""
        return picoseconds(str(self.time_unit), or_number=True)

    @property
    def energy(self) -> float | None:
        """The kJ/mol in one unit of energy."""
        unit = str(self.energy_unit)
        return thermal_energy(self.temperature) if unit.lower() in ("kt", "kbt") else kilojoules(unit)


class TimedFile(NamedTuple):
    """The frames of one file, or of the pieces of one run, and how they follow each other."""

    file: CVFile
    timeline: Timeline

    def used_rows(self, skipped: int = 0) -> np.ndarray:
        """Return the rows that are frames with values, without the first `skipped` frames of each run."""
        stretches = (stretch for run in self.timeline.runs for stretch in run)
        rows = np.concatenate([stretch.frames[max(0, skipped - stretch.first) :] for stretch in stretches])
        return rows[np.isfinite(self.file.series.values[rows]).all(axis=1)]


def load_series(
    parts: Sequence[str], options: ReadOptions, record_of: Callable[[CVFile], Record | None], notes: list[str]
) -> TimedFile:
    """Read the text or npy files of one run, in nm and rad, and find its timeline."""
    files, choices, unit, has_dt = [], options.choices, options.unit, options.dt is not None
    for path in parts:
        start = first_bytes(path, 8)
        if start.startswith(_TRAJECTORY_MAGIC):
            raise InputError(
                f"{path}: is a trajectory, not a table of CVs; project it first, with ShootingAnalysis or "
                "`mdlangevin project`"
            )
        file = _read_array(path, choices) if start.startswith(b"\x93NUMPY") else read_text(path, choices, has_dt, notes)
        if file.pull == "pullf":
            raise InputError(
                f"{path}: holds forces, not a CV; read the pullx file, which finds this one beside it, or read "
                "umbrella windows from tpr-files.dat"
            )
        if pull_role(path) == "pullf" and ".xvg" in path and not file.columns[0].unit:
            notes.append(f"{path}: its name says that it holds the forces of a pull, not a CV; read the pullx file")
        file = _described(file, record := record_of(file), options.time)
        if record and not record.certain and _converts(record, options):
            notes.append(
                f"took the UNITS of {record.source}, which fits the files but does not name them; if it is not their "
                "input, give unit, time_unit and energy_unit"
            )
        if unit is None and ".colvars.traj" in path and not all(column.unit for column in file.columns):
            notes.append(
                f"{path}: Colvars prints angles in degrees and lengths in the engine's unit, and no configuration "
                "beside it tells which these are; give unit (--unit)"
            )
        files.append(in_units(file, [unit] * len(file.columns) if isinstance(unit, str) else unit, notes))
    columns = common_columns(files, notes)
    file, timeline = with_timeline(replace(joined(files), columns=columns), has_dt, notes)
    return TimedFile(file, without_doubles(file.series, timeline, notes))


def _described(file: CVFile, record: Record | None, time: float | None) -> CVFile:
    """Return a file with the units of its record. The user's unit of `time` comes first."""
    known = record.variables if record else {}
    columns = [
        replace(one, unit=one.unit or own.unit, torsion=one.torsion or own.torsion)
        if (own := known.get(one.name))
        else one
        for one in file.columns
    ]
    file = replace(file, columns=columns, record=record)
    recorded = record.time if record and (file.time_source == "plumed" or file.series.scale is None) else None
    if file.series.times is None or not (scale := time or recorded):
        return file
    # PLUMED's ps are also what `plumed driver` calls its count of frames.
    source: TimeSource = "plumed" if time is None and scale == 1 else "stated"
    return replace(file, series=replace(file.series, scale=scale), time_source=source)


def _converts(record: Record, options: ReadOptions) -> bool:
    """Tell whether a record has another unit than the default for something that the user has not said."""
    lengths = any(column.unit not in ("nm", "rad") for column in record.variables.values())
    return (
        (lengths and not options.unit)
        or (record.time != 1 and not options.time)
        or (record.energy != 1 and not options.energy)
    )


def _doubt(file: CVFile, dt: float) -> str:
    """Return why the times of a file may not be in ps, if there is a reason."""
    return doubted_time(file.time_source, dt, file.record.stride if file.record else None)


def with_timeline(file: CVFile, has_dt: bool, notes: list[str]) -> TimedFile:
    """Find the timeline of a file. Given a dt, times that may be mere counts are taken for counts."""
    _, timeline = timed(file.series, notes)
    if has_dt and timeline.dt and file.time_source != "bare" and _doubt(file, timeline.dt):
        timeline = Timeline(timeline.runs, None, stride=timeline.dt)
    return TimedFile(file, timeline)


def build_ensemble(loaded: Sequence[TimedFile], options: ReadOptions, notes: list[str], pair: bool = True) -> Ensemble:
    """Return the ensemble of files that `load_series` read."""
    files = [file for file, _ in loaded]
    columns = common_columns(files, notes)
    ensemble = assemble(
        [(file.series, timeline) for file, timeline in loaded],
        notes,
        dt=options.dt,
        begin=options.begin,
        pair=pair,
        period=periods_of(files, options.period),
        names=[column.name or name for column, name in zip(columns, default_names(len(columns)), strict=True)],
        units=[column.unit for column in columns],
    )
    doubts: dict[str, list[str]] = {}
    bare = listed(name for name, unit in zip(ensemble.names, ensemble.units, strict=True) if not unit)
    assumed = [f"the values of {bare}, which state no unit, need no conversion (--unit)"] if bare else []
    for file, timeline in loaded:
        if options.dt is not None or not timeline.dt or file.time_source == "stated":
            continue
        if doubt := _doubt(file, ensemble.dt):
            doubts.setdefault(doubt, []).append(file.series.name)
        if doubt or not (file.record and file.record.certain):
            assumed.append(f"the time is in ps, so that frames are {ensemble.dt:g} ps apart (--time-unit, --dt)")
    notes += [f"{listed(names, 3)}: {doubt}" for doubt, names in doubts.items()]
    ensemble.assumed = tuple(dict.fromkeys(assumed))
    return ensemble


def as_runs(loaded: TimedFile) -> list[TimedFile]:
    """Return each CV of a file as a run of one CV."""
    file, series = loaded.file, loaded.file.series
    if series.forces is not None:
        raise InputError(f"{series.name}: its bias acts on these columns together, so they are not separate runs")
    return [
        loaded._replace(
            file=replace(
                file,
                series=replace(series, name=f"{series.name}, run {axis + 1}", values=series.values[:, [axis]]),
                columns=[replace(column, name="")],
                factors=file.factors[axis : axis + 1],
            )
        )
        for axis, column in enumerate(file.columns)
    ]


def acting_biases(biases: dict[BiasColumn, np.ndarray]) -> list[str]:
    """Return the names of the columns that show a bias to have acted. Its energy speaks for its force and its work."""
    acted = {column: (abs(values) > 0).any() for column, values in biases.items()}
    with_energy = {column.action for column in biases if column.kind == "energy" and column.action}
    idle = with_energy - {column.action for column in biases if column.kind == "energy" and acted[column]}
    return [
        column.name
        for column in biases
        if acted[column]
        and column.action not in idle
        and (column.kind in ("energy", "centre") or column.action not in with_energy)
    ]


def common_columns(files: Sequence[CVFile], notes: list[str]) -> list[Column]:
    """Return what the files say of each CV. One that says nothing agrees with any."""
    paths, count = [file.series.name for file in files], len(files[0].columns)
    for file in files:
        if len(file.columns) != count:
            raise InputError(f"{file.series.name} holds {len(file.columns)} CV(s) and {paths[0]} {count}")
    common = []
    for axis in range(count):
        columns = [file.columns[axis] for file in files]
        name = _agreed("name", [column.name for column in columns], paths, notes)
        unit = _agreed("unit", [column.unit for column in columns], paths)
        period = _agreed("period", [column.period for column in columns], paths)
        silent = [path for path, column in zip(paths, columns, strict=True) if not column.unit]
        if silent and any(file.factors[axis] != 1 for file in files):
            notes.append(
                f"{listed(silent, 3)}: no unit is stated, so {unit} was assumed; other files had to be converted"
            )
        common.append(Column(name, unit, period, torsion=any(column.torsion for column in columns)))
    return common


def periods_of(files: Sequence[CVFile], given: Period) -> list[float | None]:
    """Return the period of each CV of some files, as they or the user state it."""
    declared = [column.period for column in common_columns(files, [])]
    return checked_periods(given, declared, files[0].factors, files[0].series.name)


def checked_periods(
    given: Period, declared: Sequence[float | None], factors: Sequence[float], path: str
) -> list[float | None]:
    """Return the period of each CV, from the file or the user. They must agree."""
    periods = []
    for period, known, factor in zip(per_cv(given, len(declared), "period"), declared, factors, strict=True):
        if period is not None:
            period = positive(period, "a period")
            if factor == DEGREE and period > 1.01 * math.tau:
                period *= DEGREE
            if known and not math.isclose(period, known, rel_tol=1e-2):
                raise InputError(f"{path}: declares a period of {known:g}, not the {period:g} that was given")
        periods.append(known or period)
    return periods


def with_periods(file: CVFile, periods: Sequence[float | None]) -> CVFile:
    """Return a file whose CVs have these periods."""
    columns = [replace(column, period=period) for column, period in zip(file.columns, periods, strict=True)]
    return replace(file, columns=columns)


def _agreed(what: str, values: list[_T], paths: list[str], notes: list[str] | None = None) -> _T:
    """Return the first value that is given. Another one is an error, or a note where `notes` are kept."""
    given = [(value, path) for value, path in zip(values, paths, strict=True) if value]
    for value, path in given:
        if value != given[0][0]:
            difference = f"the {what} of the CV differs: {given[0][0]!r} in {given[0][1]}, {value!r} in {path}"
            if notes is None:
                raise InputError(difference)
            notes.append(difference)
    return given[0][0] if given else values[0]


def _read_array(path: str, choices: list[Choice] | None) -> CVFile:
    """Read an npy file of shape (frames,), (runs, frames) or (runs, frames, cvs)."""
    array = read_npy(path)
    if not array.size or not 1 <= array.ndim <= 3:
        raise InputError(f"{path}: has shape {array.shape}, not (frames,), (runs, frames) or (runs, frames, cvs)")
    runs = np.atleast_3d(array).astype(float)
    count, frames, cvs = runs.shape
    if frames < _FEWEST_NPY_FRAMES and count > frames:
        raise InputError(f"{path}: has shape {array.shape}, but each row must be a run; are these columns?")
    axes = [find_column(path, [""] * cvs, choice) for choice in choices or range(cvs)]
    series = Series(path, runs.reshape(-1, cvs)[:, axes], breaks=list(range(frames, count * frames, frames)))
    return CVFile(series, [Column()] * len(axes), [1.0] * len(axes))
