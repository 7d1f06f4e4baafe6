"""The model file: versioned JSON that holds plain numbers and text."""

import json
from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._version import __version__
from ..dynamics import Alternative, Basis, Domain, Dynamics, Layout, Posterior
from ..dynamics.layout import HIDDEN_PER_MODE, MAX_CELLS, MAX_CVS, MAX_HIDDEN
from ..ensemble import Bias, HarmonicBias, RecordedBias, checked_basins
from ..ensemble.symmetry import Symmetry
from ..errors import InputError, positive
from ..runtime.files import PathLike, write_text
from ..sampling.histograms import Method
from ..sampling.measurement import Measurement
from ..sampling.passages import MeasuredPaths, MeasuredRates
from ..sampling.profile import MeasuredProfile
from ..sampling.vibrations import Vibrations
from .profiles import Profiles
from .record import Estimator, FitRecord, LagScan, MassSource

FORMAT, VERSION = "mdlangevin model", 3
_RECORDED = "recorded"
_RATE_COLUMNS = "times", "errors", "counts", "by_flux"
_UNKNOWN_RETURNS = 0.5  # relative error of a first-passage time that stands in for the interval between passages
MAX_BYTES = 100_000_000
_KEYS = {"thermal_velocity": "speed", "mass_weighting": "warp"}  # the blocks that have another name in the file

Document = dict[str, Any]


def write_model(path: PathLike, model: Profiles) -> None:
    """Write a model."""
    record, vibrations, bare = model.record, model.vibrations, model.dynamics.bare
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **{name: getattr(model, name) for name in ("names", "units", "temperature", "basins")},
        "record": record and asdict(replace(record, bias=None)) | {"bias": record.bias and [*map(_bias, record.bias)]},
        **_stored_posterior(model.posterior),
        "bare_mass": bare and _stored(bare),
        "vibrations": vibrations and _plain(vibrations),
        "measured": _plain(model.measured),
        "free_fit": model.free_fit and _stored_posterior(model.free_fit),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _stored_posterior(posterior: Posterior) -> Document:
    domain = posterior.dynamics.domain
    return {
        **_stored(posterior.dynamics),
        "domain": {"lower": domain.lower.tolist(), "width": domain.width.tolist(), "counts": domain.counts.tolist()},
        "covariances": [matrix[np.tril_indices(len(matrix))].tolist() for matrix in posterior.covariances],
        "alternatives": [
            {"part": other.part, "label": other.label, "weight": float(other.weight), **_stored(other.dynamics)}
            for other in posterior.alternatives
        ],
    }


def _plain(value: object) -> object:
    """Return what was measured as lists and numbers. Its domain is the model's."""
    if is_dataclass(value):
        return {one.name: _plain(getattr(value, one.name)) for one in fields(value) if one.name != "domain"}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _bias(bias: Bias | None) -> object:
    return _RECORDED if isinstance(bias, RecordedBias) else bias and asdict(bias)


def _stored(dynamics: Dynamics) -> Document:
    parameters = {_KEYS.get(name, name): dynamics.block(name).tolist() for name in dynamics.layout.blocks}
    return {"layout": asdict(dynamics.layout), "parameters": parameters}


def read_model(path: PathLike) -> Profiles:
    """Return the model in a file, or refuse a file that is damaged, foreign or newer than this program."""
    try:
        with Path(path).open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB for a model file")
        document = json.loads(content)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a model file, or a damaged one: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path}: not a model file of mdlangevin")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path}: its format version {version} is newer than this program's ({VERSION}); upgrade mdlangevin"
        )
    try:
        if version == 1:
            document |= {"alternatives": [], "layout": {**document["layout"], "signed": []}}
        elif version not in (2, VERSION):
            raise ValueError(f"unknown format version {version!r}")
        return _model(document)
    except KeyError as error:
        raise InputError(f"{path}: damaged model file: the entry {error} is missing") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: damaged model file: {error}") from None


def _model(document: Document) -> Profiles:
    posterior = _posterior(document, document.get("bare_mass"))
    cvs, domain = posterior.dynamics.layout.cvs, posterior.dynamics.domain
    temperature, basins, record = document["temperature"], document["basins"], document["record"]
    vibrations, measured, free_fit = (document.get(name) for name in ("vibrations", "measured", "free_fit"))
    return Profiles(
        posterior=posterior,
        names=_texts(document["names"], cvs),
        units=_texts(document["units"], cvs),
        temperature=None if temperature is None else positive(temperature, "the temperature"),
        basins=None if basins is None else checked_basins(basins),
        record=None if record is None else _record(record, cvs),
        measured=Measurement() if measured is None else _measurement(measured, domain),
        vibrations=None if vibrations is None else _vibrations(vibrations, cvs),
        free_fit=None if free_fit is None else _posterior(free_fit, document.get("bare_mass")),
    )


def _measurement(stored: Document, domain: Domain) -> Measurement:
    profile, rates, swaps = stored["profile"], stored["rates"], stored["swaps"]
    if profile is not None:
        islands = np.array(profile["islands"], dtype=np.int64)
        if islands.ndim != domain.cvs or islands.min() < 0 or not 0 < islands.max() <= islands.size:
            raise ValueError("the measured regions are not those of these CVs")
        size, points = Basis(islands.shape, domain.periodic, 4).size, int(np.count_nonzero(islands))
        profile = MeasuredProfile(
            domain,
            tuple(cast(Method, str(method)) for method in profile["methods"]),
            islands,
            _numbers(profile["coefficients"], size, "coefficients"),
            _table(profile["scatter"], size, "scatter"),
            _numbers(profile["transient"], size, "transient"),
            _numbers(profile["residuals"], points, "residuals"),
            _numbers(profile["visits"], points, "visits"),
            _numbers(profile["hysteresis"], size, "hysteresis") if profile.get("hysteresis") else None,
        )
    if rates is not None:
        starts, ends = (_table(rates[name], domain.cvs, name) for name in ("starts", "ends"))
        times, errors, counts, by_flux = (_numbers(rates[name], len(starts), name) for name in _RATE_COLUMNS)
        optional = {"intervals": times, "interval_errors": np.hypot(errors, _UNKNOWN_RETURNS)}
        intervals, spreads = (_numbers(rates.get(name, other), len(starts), name) for name, other in optional.items())
        if len(ends) != len(starts) or np.min([times, intervals]) <= 0 or np.min([errors, spreads]) < 0:
            raise ValueError("the measured times must be positive, and each have two ends")
        rates = MeasuredRates(
            starts, ends, times, errors, counts.astype(np.int64), by_flux.astype(bool), intervals, spreads
        )
    if (paths := stored.get("paths")) is not None:
        centres, radii = (_table(paths[name], domain.cvs, name).reshape(2, domain.cvs) for name in ("centres", "radii"))
        paths = MeasuredPaths(
            centres, radii, *(positive(paths[name], f"a path's {name}") for name in ("time", "error"))
        )
    if (symmetry := stored.get("symmetry")) is not None:
        symmetry = Symmetry(**symmetry)
    stationary, drifting, unsettled = (int(stored[name]) for name in ("stationary", "drifting", "unsettled"))
    swaps = swaps and positive(swaps, "the time between swaps")
    return Measurement(profile, rates, stationary, drifting, unsettled, swaps, paths, symmetry)


def _vibrations(stored: Document, cvs: int) -> Vibrations:
    spectrum, cut = _table(stored["spectrum"], cvs, "spectrum"), stored["cut"]
    frequencies = _numbers(stored["frequencies"], len(spectrum), "frequencies")
    return Vibrations(frequencies, spectrum, cut and positive(cut, "the cut"), float(stored["mass_error"]))


def _posterior(document: Document, bare: Document | None) -> Posterior:
    layout = _layout(document["layout"])
    cvs, stored = layout.cvs, document["domain"]
    counts = np.array(stored["counts"], dtype=np.int64)
    width = _numbers(stored["width"], cvs, "width")
    if counts.ndim != cvs or counts.size == 0 or counts.min() < 0 or not counts.any() or width.min() <= 0:
        raise ValueError("the domain is empty")
    domain = Domain(_numbers(stored["lower"], cvs, "lower"), width, layout.periodic, counts)
    dynamics, covariances = _dynamics(document, domain), []
    for triangle in document["covariances"]:
        matrix = np.zeros((layout.size, layout.size))
        matrix[np.tril_indices(layout.size)] = _numbers(triangle, layout.size * (layout.size + 1) // 2, "covariances")
        if matrix.diagonal().min() < 0:
            raise ValueError("a variance is negative")
        covariances.append(matrix + np.tril(matrix, -1).T)
    alternatives = tuple(
        Alternative(str(one["part"]), str(one["label"]), positive(one["weight"], "a weight"), _dynamics(one, domain))
        for one in document["alternatives"]
    )
    mass = None if bare is None else _dynamics(bare, domain)
    return Posterior(dynamics, tuple(covariances), alternatives).mapped(lambda each: replace(each, bare=mass))


def _dynamics(stored: Document, domain: Domain) -> Dynamics:
    layout = _layout(stored["layout"])
    if layout.periodic != domain.periodic:
        raise ValueError("an alternative has other CVs than the model")
    sizes = {_KEYS.get(name, name): at.stop - at.start for name, at in layout.blocks.items()}
    parameters = np.concatenate([_numbers(stored["parameters"][key], size, key) for key, size in sizes.items()])
    if np.abs(parameters[: layout.blocks["energy"].start]).max() > 300:
        raise ValueError("a logarithmic parameter is out of range")
    return Dynamics(domain, layout, parameters)


def _layout(stored: Document) -> Layout:
    periodic, modes = tuple(map(bool, stored["periodic"])), tuple(stored["modes"])
    if not 1 <= len(periodic) <= MAX_CVS:
        raise ValueError(f"{len(periodic)} CVs are not supported")
    if not set(modes) <= set(HIDDEN_PER_MODE) or sum(HIDDEN_PER_MODE[mode] for mode in modes) > MAX_HIDDEN:
        raise ValueError("the memory modes are unknown or too many")

    def cells(counts: list[int]) -> tuple[int, ...]:
        limit = MAX_CELLS[len(periodic)]
        if len(counts) != len(periodic) or not all(type(count) is int and 1 <= count <= limit for count in counts):
            raise ValueError(f"a spline must have 1 to {limit} cells on each axis, not {counts}")
        return tuple(counts)

    shape = None if stored["shape_cells"] is None else cells(stored["shape_cells"])
    mass = None if stored["warp_cells"] is None else cells([stored["warp_cells"]])[0]
    signed = tuple(stored["signed"])
    if not set(signed) <= set(range(len(modes) if shape else 0)):
        raise ValueError("a coupling that changes sign needs a mode and a shape")
    noisy, overdamped = bool(stored["noisy"]), bool(stored.get("overdamped"))
    return Layout(periodic, cells(stored["energy_cells"]), modes, shape, mass, noisy, signed, overdamped)


def _record(stored: Document, cvs: int) -> FitRecord:
    bias, lags = stored["bias"], stored.get("lags")
    if bias is not None:
        bias = tuple(RecordedBias([]) if entry == _RECORDED else entry and HarmonicBias(**entry) for entry in bias)
    if lags is not None:
        times, diffusion, errors = (tuple(map(float, lags[name])) for name in ("lags", "diffusion", "errors"))
        timescales = tuple(tuple(map(float, row)) for row in lags["timescales"])
        lags = LagScan(times, timescales, diffusion, errors, lags["markovian"] and True)
    return FitRecord(
        method=cast(Estimator, str(stored["method"])),
        tau=positive(stored["tau"], "tau"),
        dt=positive(stored["dt"], "dt"),
        source=str(stored["source"]),
        digest=str(stored["digest"]),
        runs=int(stored["runs"]),
        frames=int(stored["frames"]),
        samples=int(stored["samples"]),
        mass_source=cast(MassSource, str(stored["mass_source"])),
        automatic=bool(stored["automatic"]),
        converged=bool(stored["converged"]),
        history=tuple(map(float, stored["history"])),
        choices=tuple(map(str, stored["choices"])),
        noise=tuple(_numbers(stored["noise"], cvs, "noise").tolist()),
        bias=bias,
        lags=lags,
    )


def _numbers(stored: object, count: int, name: str) -> np.ndarray:
    numbers = np.array(stored, dtype=float)
    if numbers.shape != (count,) or not np.isfinite(numbers).all():
        raise ValueError(f"{name!r} must hold {count} finite numbers")
    return numbers


def _table(stored: object, columns: int, name: str) -> np.ndarray:
    numbers = np.array(stored, dtype=float)
    if numbers.ndim != 2 or numbers.shape[1] != columns or not np.isfinite(numbers).all():
        raise ValueError(f"{name!r} must hold rows of {columns} finite numbers")
    return numbers


def _texts(stored: object, count: int) -> tuple[str, ...]:
    if not isinstance(stored, list) or len(stored) != count:
        raise ValueError("there must be one name and one unit for each CV")
    return tuple(map(str, stored))
