"""Results as pandas tables. pandas is an extra, and is imported only here."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
from MDAnalysis.analysis.results import Results

from .comparing import Activation, ComparedResults
from .comparing.compared import Record, side_by_side
from .comparing.quantities import Request, numbers_of, shows_friction
from .comparing.results import results_of
from .diagnostics import Diagnosis, Ranking, Scan
from .dynamics import Estimate
from .ensemble import Ensemble
from .errors import InputError
from .kinetics import RateConstants, RateTheory
from .memory import MemoryKernel
from .memory.kernel import curve
from .model import Model
from .model.summary import diffusion_unit, mass_unit
from .report import Study
from .sampling import MeasuredProfile
from .shooting import ShootingAnalysis
from .units import EnergyUnit, thermal_energy_in

if TYPE_CHECKING:
    import pandas

_Columns = list[tuple[str, str, object]]  # name, unit, values


def to_dataframe(source: object, *, energy_unit: EnergyUnit | None = None) -> "pandas.DataFrame":
    """Return a result as a pandas table. It needs the extra ``mdlangevin[pandas]``.

    ======================================== ==================================================================
    `source`                                 a row for each
    ======================================== ==================================================================
    Ensemble, ShootingAnalysis, its results  frame: run, shot, direction, time and the CVs
    Model                                    sampled point of a grid: free energy, friction, diffusion and mass
    MeasuredProfile                          measured point
    MemoryKernel                             time: the kernel and its integral
    Study, ComparedResults                   number: result, temperature, quantity, value, error, unit, source
    RateConstants, Activation, Estimate      number: quantity, value, error, unit, source
    Scan, Ranking, Diagnosis, RateTheory     fit, CV or check; a theory is one row
    a mapping or a list of any one of these  row of each entry, with its key or index as ``label``
    ======================================== ==================================================================

    Parameters
    ----------
    source
    energy_unit : {"kT", "kJ/mol", "kcal/mol"}, optional
        For a model or a study; by default kT, or the study's own. All else keeps its units.

    Returns
    -------
    pandas.DataFrame
        A column ``x_error`` holds the standard error of ``x``, and ``attrs["units"]`` the unit of each column.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> profiles = ml.to_dataframe(examples.double_well())
    >>> list(profiles.columns[:4]), profiles.attrs["units"]["friction"]
    (['q', 'free_energy', 'free_energy_error', 'friction'], '1/ps')
    """
    try:
        import pandas
    except ImportError:
        raise InputError("to_dataframe needs pandas: pip install 'mdlangevin[pandas]'") from None
    if isinstance(source, Mapping | list | tuple) and not isinstance(source, Results) and source:
        entries = dict(source.items() if isinstance(source, Mapping) else enumerate(source))
        parts = [to_dataframe(entry, energy_unit=energy_unit) for entry in entries.values()]
        units: dict[str, str] = {}
        for name, unit in (pair for part in parts for pair in part.attrs["units"].items()):
            if units.setdefault(name, unit) != unit:
                raise InputError(f"one column cannot hold {name} both in {units[name] or 'no unit'} and in {unit}")
        table = pandas.concat(parts, ignore_index=True)
        labels = [label for label, part in zip(entries, parts, strict=True) for _ in range(len(part))]
        table.insert(0, _unused("label", list(table.columns)), labels)
    else:
        values: dict[str, object] = {}
        units = {}
        for name, unit, column in _columns(source, energy_unit):
            name = _unused(name, list(values))
            values[name], units[name] = column, unit
        table = pandas.DataFrame(values)
    table.attrs = {"units": units}
    return table


def _columns(source: object, unit: EnergyUnit | None) -> _Columns:
    if unit is not None and not isinstance(source, Model | Study):
        raise InputError(f"energy_unit applies to a Model or a Study; a {type(source).__name__} keeps its own units")
    if isinstance(source, ShootingAnalysis):
        source = source.results
    match source:
        case Results() if "ensemble" not in source:
            raise InputError("the analysis has no results yet; call its run()")
        case Results():
            lengths = [len(run) for run in source["ensemble"].runs]
            own = {"copy": source["copies"], "outcome": source["outcomes"]}
            return _frames(source["ensemble"]) + [
                (name, "", np.repeat(values, lengths)) for name, values in own.items() if values is not None
            ]
        case Ensemble():
            return _frames(source)
        case Model():
            return _profiles(source, unit or "kT")
        case MeasuredProfile():
            places = source.positions.reshape(len(source.regions), -1).T
            names = ["q"] if len(places) == 1 else ["q1", "q2"]
            columns: _Columns = [(name, "", values) for name, values in zip(names, places, strict=True)]
            return [*columns, *_pair("free_energy", "kT", source.energy, source.error), ("region", "", source.regions)]
        case MemoryKernel():
            return _kernel(source)
        case Study():
            return _columns(side_by_side(results_of([source]), Request(), unit or source.energy_unit, 0), None)
        case ComparedResults():
            rows = source._records()
            return [
                (name, "K" * (name == "temperature"), [getattr(row, name) for row in rows]) for name in Record._fields
            ]
        case Activation() | RateConstants():
            named = source.estimates() if isinstance(source, Activation) else numbers_of(source)
            return [("quantity", "", list(named)), *_estimates(list(named.values()))]
        case RateTheory():
            return _rows([source])
        case Estimate():
            return _estimates([source])
        case Scan() | Ranking():
            return _rows(source.rows)
        case Diagnosis():
            return _rows(source.findings)
    empty = "an empty " * isinstance(source, Mapping | list | tuple)
    raise InputError(
        f"to_dataframe takes a result, a model, an ensemble or the like, not {empty}{type(source).__name__}"
    )


def _frames(ensemble: Ensemble) -> _Columns:
    lengths = [len(run) for run in ensemble.runs]
    per_run = {"run": np.arange(len(lengths)), "shot": ensemble.shots, "direction": ensemble.directions}
    times = np.concatenate([np.arange(length) * dt for length, dt in zip(lengths, ensemble.spacings, strict=True)])
    values = np.concatenate(ensemble.runs).reshape(len(times), -1).T
    columns: _Columns = [(name, "", np.repeat(own, lengths)) for name, own in per_run.items()]
    return [*columns, ("time", "ps", times), *zip(ensemble.names, ensemble.units, values, strict=True)]


def _profiles(model: Model, unit: EnergyUnit) -> _Columns:
    grid = model.grid(201 if model.n_cvs == 1 else 60)
    grid = grid[model.sampled(grid)]
    scale = thermal_energy_in(unit, model.temperature)
    columns: _Columns = list(zip(model.names, model.units, grid.reshape(len(grid), -1).T, strict=True))
    columns += _pair("free_energy", unit, scale * model.free_energy(grid), scale * model.free_energy_error(grid))
    if inertial := shows_friction(model):
        columns += _pair("friction", "1/ps", model.friction(grid), model.friction_error(grid))
    if model.has_dynamics:
        columns += _pair("diffusion", diffusion_unit(model), model.diffusion(grid), model.diffusion_error(grid))
    return columns + (_pair("mass", mass_unit(model), model.mass_at(grid), model.mass_error(grid)) if inertial else [])


def _kernel(kernel: MemoryKernel) -> _Columns:
    columns: _Columns = [("time", "ps", kernel.time)]
    arrays = (
        ("kernel", "1/ps²", kernel.values, kernel.error),
        ("integral", "1/ps", kernel.integral, kernel.integral_error),
    )
    for label, index in kernel.curves():
        for name, unit, values, errors in arrays:
            columns += _pair(f"{name} {label}".rstrip(), unit, curve(values, index), curve(errors, index))
    return columns


def _pair(name: str, unit: str, values: np.ndarray, errors: np.ndarray) -> _Columns:
    """Return the columns of values and of their errors; for matrices, those of each entry."""
    return [
        (name + "".join(str(axis + 1) for axis in index) + ending, unit, curve(array, index))
        for index in np.ndindex(values.shape[1:])
        for ending, array in (("", values), ("_error", errors))
    ]


def _estimates(estimates: Sequence[Estimate]) -> _Columns:
    return [(name, "", [getattr(one, name) for one in estimates]) for name in ("value", "error", "unit", "source")]


def _rows(rows: Sequence[Any]) -> _Columns:
    """Return the numbers, estimates and words among the fields of dataclasses."""
    columns: _Columns = []
    for field in fields(rows[0]) if rows else ():
        values = [getattr(row, field.name) for row in rows]
        if all(isinstance(one, Estimate) for one in values):
            unit = max(one.unit for one in values)
            columns += _pair(field.name, unit, *np.transpose([(one.value, one.error) for one in values]))
        elif all(isinstance(one, str | float | int) for one in values):
            columns.append((field.name, "ps" * (field.name == "tau"), values))
        elif field.name == "notes":
            columns.append((field.name, "", ["; ".join(one) for one in values]))
    return columns


def _unused(name: str, taken: list[str]) -> str:
    """Return a name for a column, which a CV of the same name must not replace."""
    return _unused(f"{name}_", taken) if name in taken else name
