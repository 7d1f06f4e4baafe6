"""The ensemble file, written in the oldest version that holds the runs, so that older releases read what they can.

Version 2 adds recorded biases, and version 3 their energy and each run's own spacing and declarations. An xvg
file holds the same, but for the values, as JSON in its comments.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np

from ..errors import InputError
from ..runtime.files import PathLike
from ..runtime.npz import read_archive, write_archive
from .bias import Bias, HarmonicBias, RecordedBias
from .bias_columns import BiasMark
from .fields import EnsembleLike, Fields
from .topology_mass import TopologyMass, check_mass

_KIND, _VERSION = "mdlangevin ensemble", 3
_HEADER_FIELDS = "dt", "period", "names", "units", "temperature", "origins", "basins", "bias_columns", "notes"
_FORCE, _BOTH = "force", "force and stiffness"
COMMENT, _WIDTH = "#mdlangevin|", 50_000  # of the lines that describe the runs of an xvg file
Stored = tuple[dict[str, Any], dict[str, np.ndarray]]
_Entry = list[float | Sequence[float]] | str | None  # the bias of one run in the header


def write_ensemble(path: PathLike, ensemble: EnsembleLike) -> None:
    """Write an ensemble in the oldest version of the format that holds it."""
    write_archive(path, _KIND, *_stored(ensemble))


def as_comments(ensemble: EnsembleLike) -> str:
    """Return all of an ensemble but its values, as comment lines of ASCII."""
    version, header, arrays = _stored(ensemble)
    lists = {name: array.tolist() for name, array in arrays.items() if name != "values"}
    text = json.dumps({"version": version, "header": header, "arrays": lists})
    return "".join(f"{COMMENT}{text[start : start + _WIDTH]}|\n" for start in range(0, len(text), _WIDTH))


def from_comments(path: PathLike, lines: Iterable[str], values: np.ndarray) -> Stored:
    """Return what `as_comments` wrote, with these values."""
    try:
        parts = json.loads("".join(line[len(COMMENT) : line.rindex("|")] for line in lines if line.startswith(COMMENT)))
        version, arrays = int(parts["version"]), {name: np.array(one, float) for name, one in parts["arrays"].items()}
        header, arrays["lengths"] = dict(parts["header"]), arrays["lengths"].astype(np.int64)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        raise InputError(f"{path}: the lines that start with {COMMENT} are damaged; write the file again") from None
    if version > _VERSION:
        raise InputError(f"{path}: has version {version} of the format; install a newer mdlangevin")
    if arrays["lengths"].sum() != len(values):
        raise InputError(
            f"{path}: has {len(values)} rows, but was written with {arrays['lengths'].sum()}; without the lines that "
            f"start with {COMMENT} it is read as it is, with no bias, temperature, period or pairing"
        )
    return header, arrays | {"values": values}


def _stored(ensemble: EnsembleLike) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    header = {name: getattr(ensemble, name) for name in (*_HEADER_FIELDS, "bias_marks", "assumed", "rotamers")}
    header["bias"] = ensemble.bias and [_entry(bias) for bias in ensemble.bias]
    arrays = {
        "values": _packed(ensemble.runs),
        "lengths": np.array([len(run) for run in ensemble.runs], np.int64),
        "shots": ensemble.shots,
        "directions": ensemble.directions,
    }
    if mass := ensemble.topology_mass:
        header["mass_exact"] = bool(mass.exact)
        arrays |= {"mass_positions": mass.positions, "mass_inverse": mass.inverse}
    if recorded := [bias for bias in ensemble.bias or () if isinstance(bias, RecordedBias)]:
        arrays["bias_forces"] = _packed([bias.force for bias in recorded])
    if known := [bias.stiffness for bias in recorded if bias.stiffness is not None]:
        arrays["bias_stiffness"] = _packed(known)
    version = 2 if recorded else 1
    if energies := [bias.energy for bias in recorded if bias.energy is not None]:
        arrays["bias_energy"] = _packed(energies)
    declared = *ensemble.kinds, *ensemble.start_bias, *ensemble.profile_only
    if energies or any(declared) or np.ptp(ensemble.spacings):
        version = 3
        header |= {"dt": ensemble.spacings.tolist(), "kinds": ensemble.kinds, "profile_only": ensemble.profile_only}
        header["start_bias"] = [_entry(bias) for bias in ensemble.start_bias]
        header["has_energy"] = [isinstance(one, RecordedBias) and one.energy is not None for one in ensemble.bias or ()]
    return version, header, arrays


@contextmanager
def stored_fields(path: PathLike, stored: Stored | None = None) -> Iterator[Fields]:
    """Yield the arguments of the ensemble in a file. If they are refused, the file is called damaged."""
    header, arrays = stored or read_archive(path, _KIND, _VERSION)
    try:
        values, lengths = arrays["values"], arrays["lengths"]
        if lengths.sum() != len(values) or (lengths < 1).any():
            raise ValueError("the lengths of the runs do not match the values")
        mass = None
        if "mass_exact" in header:
            mass = TopologyMass(arrays["mass_positions"], arrays["mass_inverse"], bool(header["mass_exact"]))
            check_mass(mass, values[0].size)
        marks, assumed = [BiasMark(*mark) for mark in header.get("bias_marks", [])], header.get("assumed", [])
        texts = header["notes"] + header["bias_columns"] + assumed + [text for mark in marks for text in mark[:2]]
        if not all(isinstance(text, str) for text in texts):
            raise ValueError("the notes are not text")
        fields = Fields(
            runs=np.split(values, np.cumsum(lengths)[:-1]),
            shots=arrays["shots"],
            directions=arrays["directions"],
            bias=header["bias"] and _biases(header["bias"], header.get("has_energy"), lengths, arrays),
            topology_mass=mass,
            bias_marks=marks,
            assumed=assumed,
            rotamers=header.get("rotamers", []),
        )
        if "kinds" in header:
            starts = [entry and HarmonicBias(*entry) for entry in header["start_bias"]]
            fields |= Fields(kinds=header["kinds"], start_bias=starts, profile_only=header["profile_only"])
        yield fields | cast(Fields, {name: header[name] for name in _HEADER_FIELDS})
    except KeyError as missing:
        raise InputError(f"{path}: the file is damaged: it lacks {missing}") from None
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        raise InputError(f"{path}: the file is damaged: {error}") from None


def _packed(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Return arrays end to end, in single precision where that loses nothing."""
    values = np.concatenate(runs)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values, equal_nan=True) else values


def _entry(bias: Bias | None) -> _Entry:
    if isinstance(bias, RecordedBias):
        return _FORCE if bias.stiffness is None else _BOTH
    return None if bias is None else [bias.centre, bias.spring]


def _biases(
    entries: list[_Entry], has_energy: list[bool] | None, lengths: np.ndarray, arrays: dict[str, np.ndarray]
) -> list[Bias | None]:
    def pieces(member: str, held: list[bool]) -> Iterator[np.ndarray]:
        counts = [length for holds, length in zip(held, lengths, strict=True) if holds]
        if len(arrays[member]) != sum(counts):
            raise ValueError(f"the lengths of the runs do not match {member}")
        yield from np.split(arrays[member], np.cumsum(counts)[:-1])

    has_energy = has_energy or [False] * len(entries)
    forces = pieces("bias_forces", [entry in (_FORCE, _BOTH) for entry in entries])
    stiffnesses = pieces("bias_stiffness", [entry == _BOTH for entry in entries])
    energies = pieces("bias_energy", has_energy)
    biases: list[Bias | None] = []
    for entry, with_energy in zip(entries, has_energy, strict=True):
        if entry in (_FORCE, _BOTH):
            stiffness = next(stiffnesses) if entry == _BOTH else None
            biases.append(RecordedBias(next(forces), stiffness, next(energies) if with_energy else None))
        elif isinstance(entry, str):
            raise ValueError(f"{entry[:40]!r} is no kind of bias")
        else:
            biases.append(HarmonicBias(*entry) if entry else None)
    return biases
