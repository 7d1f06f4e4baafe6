"""The results to compare: from studies, models or files, with a label each, and of one CV."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from glob import glob
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..io.paths import natural_key
from ..model import Model, load_model
from ..report import Study
from ..runtime.files import PathLike
from ..units import to_degrees

Given: TypeAlias = Study | Model | PathLike

_BESIDE = "model.json", "kernel.xvg", "summary.txt"


@dataclass(frozen=True, eq=False)
class Result:
    """One analysis.

    Attributes
    ----------
    verdict : str
        Its line of the summary, to be quoted; empty for a model alone.
    kernel : ndarray or None
        For one CV the Volterra kernel as in kernel.xvg: rows of time, value, error, integral and error.
    """

    label: str
    model: Model
    verdict: str = ""
    kernel: np.ndarray | None = None


def results_of(given: Iterable[Given] | Mapping[str, Given] | PathLike) -> list[Result]:
    """Return the results, labelled by their keys, else by their temperatures if these differ, else by their paths."""
    if isinstance(given, str | os.PathLike):
        matches = [] if Path(given).exists() else sorted(glob(os.fspath(given)), key=natural_key)  # noqa: PTH207
        given = matches or [given]
    entries = list(given.values() if isinstance(given, Mapping) else given if isinstance(given, Iterable) else [given])
    results = [_result(entry, number) for number, entry in enumerate(entries, 1)]
    labels = [one.label for one in results]
    heats = [f"{one.model.temperature:g} K" for one in results if one.model.temperature]
    if isinstance(given, Mapping):
        labels = [str(key) for key in given]
    elif len(set(heats)) == len(results):
        labels = heats
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"{repeated[0]}: stands for two of the results; give each once, under a label of its own")
    return [replace(one, label=label) for one, label in zip(results, labels, strict=True)]


def files_of(path: PathLike) -> list[Path]:
    """Return the model's file, and for that of a whole analysis also where its kernel and its summary would be."""
    model = Path(path) / _BESIDE[0] if Path(path).is_dir() else Path(path)
    return [model.with_name(name) for name in _BESIDE] if model.name == _BESIDE[0] else [model]


def of_one_cv(results: list[Result], names: str | Iterable[str] | None, degrees: bool) -> list[Result]:
    """Return the results in degrees if that is asked, once it is sure that they describe the same CVs."""
    models = [one.model.in_degrees() if degrees else one.model for one in results]
    if names is not None:
        names = (names,) if isinstance(names, str) else tuple(map(str, names))
        if len(names) != models[0].n_cvs:
            raise InputError(f"{results[0].label}: has {models[0].n_cvs} CV(s), but {len(names)} name(s) are given")
    for result, model in zip(results[1:], models[1:], strict=True):
        if cause := _difference(models[0], model, named=names is not None):
            raise InputError(f"{results[0].label} and {result.label} are results for different CVs: {cause}")
    return [
        replace(one, model=model if names is None else replace(model, names=names))
        for one, model in zip(results, models, strict=True)
    ]


def _difference(first: Model, second: Model, named: bool) -> str:
    """Return what shows that two models are not of the same CVs."""
    described = " against ".join(
        " and ".join(f"{name!r}{f' in {unit}' * bool(unit)}" for name, unit in zip(one.names, one.units, strict=True))
        for one in (first, second)
    )
    if first.units != second.units:
        angles = to_degrees(first.units, first.periods)[1] == to_degrees(second.units, second.periods)[1]
        return described + "; degrees=True (--degrees) puts both in degrees" * angles
    for one, other in zip(first.periods, second.periods, strict=True):
        if not math.isclose(one or 0.0, other or 0.0, rel_tol=1e-4):
            return f"{described}, with {' and '.join(f'the period {p:g}' if p else 'no period' for p in (one, other))}"
    if first.names != second.names and not named:
        return f"{described}; if they are the same, give them one name with names= (--names)"
    return ""


def _result(entry: Given, number: int) -> Result:
    if isinstance(entry, Model):
        return Result(f"result {number}", entry)
    if isinstance(entry, Study):
        kernel, rows = entry.kernel, None
        if kernel and kernel.values.ndim == 1:
            rows = np.column_stack([kernel.time, kernel.values, kernel.error, kernel.integral, kernel.integral_error])
        return Result(f"result {number}", entry.model, entry.diagnosis.headline, rows)
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"result {number} must be a Study, a Model, or its folder or file, not {type(entry).__name__}")
    file, *others = files_of(entry)
    model = load_model(file)
    if not others:
        return Result(os.fspath(entry), model)
    verdicts = [line for line in _lines(others[1]) if line.startswith("Verdict:")]
    return Result(os.fspath(entry), model, "".join(verdicts[-1:]), _kernel_in(others[0]))


def _kernel_in(path: Path) -> np.ndarray | None:
    """Return the rows of a kernel.xvg, unless there is none or it holds several curves."""
    try:
        with warnings.catch_warnings(action="ignore"):  # that there are no rows
            rows = np.loadtxt(_lines(path), comments=["#", "@"], ndmin=2)
    except ValueError:
        raise InputError(f"{path}: is no table of a kernel; write the result again, or move this file") from None
    return rows if rows.shape[1] == 5 else None


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8", errors="replace").splitlines() if path.is_file() else []
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
