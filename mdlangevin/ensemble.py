"""Runs of one or more collective variables: the one type that every stage shares."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .bias import HarmonicBias
from .errors import InputError, positive
from .npz import read_archive, write_archive
from .runtime.files import PathLike

BOLTZMANN = 0.008314462618  # kJ/mol/K, so that kT/m is in nm^2/ps^2 for a mass in u
SAME_SPACING = 1e-4  # relative difference below which two frame spacings are one

_FORMAT = "mdlangevin ensemble", 1
_HEADER_FIELDS = "dt", "period", "names", "units", "temperature", "origins", "basins", "bias_columns", "notes"


@dataclass(frozen=True, eq=False)
class TopologyMass:
    """The inverse mass of the CVs, ``sum_i grad_i q_a . grad_i q_b / m_i``, on a sample of frames.

    Attributes
    ----------
    positions : ndarray, (samples, cvs)
        The CVs in those frames.
    inverse : ndarray, (samples, cvs, cvs)
        In GROMACS units: 1/u for a distance in nm.
    exact : bool
        False where bond constraints can change the mass, so that a fit must check it against the data.
    """

    positions: np.ndarray
    inverse: np.ndarray
    exact: bool


class Ensemble:
    """Evenly spaced runs of the CVs, with what is known of their origin. The arrays are read-only copies.

    Parameters
    ----------
    runs : sequence of arrays, each (frames,) or (frames, cvs)
        Of any lengths. Each goes forward in its own time, the backward half of a shot too.
    dt : float
        Frame spacing in ps.
    period : float, or one (or None) for each CV
        Length of the period, such as 2 pi.
    names, units : str, or one for each CV
    temperature : float, optional
        In K.
    shots : one int for each run, optional
        Runs with one number are one statistical sample: the halves of a shot, or the pieces of a broken run.
    directions : one int for each run, optional
        1 for a forward half, -1 for a backward half, 0 for any other run.
    origins : one str for each run, optional
        The file it came from.
    basins : (float, float), optional
        Basin A lies below the first value and basin B above the second.
    bias : one HarmonicBias or None for each run, optional
    bias_columns : sequence of str
        Columns of the source files that show a bias to have acted.
    topology_mass : TopologyMass, optional
    notes : sequence of str
        What was repaired or left out while reading.
    """

    def __init__(
        self,
        runs: Iterable[ArrayLike],
        dt: float,
        period: float | Sequence[float | None] | None = None,
        *,
        names: str | Sequence[str] | None = None,
        units: str | Sequence[str] | None = None,
        temperature: float | None = None,
        shots: ArrayLike | None = None,
        directions: ArrayLike | None = None,
        origins: Sequence[str] | None = None,
        basins: Sequence[float] | None = None,
        bias: Sequence[HarmonicBias | None] | None = None,
        bias_columns: Sequence[str] = (),
        topology_mass: TopologyMass | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.runs = _checked_runs(runs)
        self.dt = positive(dt, "the frame spacing dt")
        count, cvs = len(self.runs), self.n_cvs
        self.periods = tuple(None if p is None else positive(p, "a period") for p in _per_cv(period, cvs, "period"))
        default_names = ["q"] if cvs == 1 else [f"q{axis + 1}" for axis in range(cvs)]
        self.names = tuple(map(str, _per_cv(default_names if names is None else names, cvs, "name")))
        self.units = tuple(map(str, _per_cv("" if units is None else units, cvs, "unit")))
        self.temperature = None if temperature is None else positive(temperature, "the temperature")
        self.shots = np.array(_per_run(range(count) if shots is None else shots, count, "shots"), dtype=np.int64)
        self.directions = np.array(
            _per_run([0] * count if directions is None else directions, count, "directions"), dtype=np.int64
        )
        self.shots.flags.writeable = self.directions.flags.writeable = False
        self.origins = tuple(map(str, _per_run([""] * count if origins is None else origins, count, "origins")))
        self.basins = None if basins is None else checked_basins(basins)
        self.bias = _checked_bias(bias, count, cvs)
        self.bias_columns = tuple(bias_columns)
        self.topology_mass = topology_mass
        self.notes = tuple(notes)

    @property
    def n_cvs(self) -> int:
        """Number of CVs."""
        return 1 if self.runs[0].ndim == 1 else self.runs[0].shape[1]

    @property
    def n_frames(self) -> int:
        """Frames in all runs together."""
        return sum(map(len, self.runs))

    @property
    def period(self) -> float | tuple[float | None, ...] | None:
        """The period of a single CV, a tuple for several, or None if none is periodic."""
        return self.periods[0] if self.n_cvs == 1 or not any(self.periods) else self.periods

    @property
    def source(self) -> str:
        """Where the runs came from, for messages."""
        files = list(dict.fromkeys(filter(None, self.origins)))
        if not files:
            return "the ensemble"
        return files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"

    def replace(self, **changes: Any) -> "Ensemble":
        """Return a copy with some arguments of the constructor changed."""
        fields = dict(vars(self))
        fields["period"] = fields.pop("periods")
        return Ensemble(**(fields | changes))

    def select(self, indices: Iterable[int]) -> "Ensemble":
        """Return the ensemble of the runs with these indices."""
        chosen = list(indices)
        per_run = {name: getattr(self, name) for name in ("runs", "shots", "directions", "origins", "bias")}
        return self.replace(**{name: [old[i] for i in chosen] for name, old in per_run.items() if old is not None})

    def digest(self) -> str:
        """Return a short text that tells these values from others."""
        checksum = 0
        for run in self.runs:
            checksum = zlib.crc32(np.ascontiguousarray(run).data, checksum)
        return f"{len(self)}-{self.n_frames}-{checksum:08x}"

    def stride_of(self, tau: float) -> int:
        """Return the number of frames in `tau` ps, which must be a multiple of the spacing."""
        ratio = positive(tau, "tau") / self.dt
        stride = round(min(ratio, 1e18))
        if stride < 1 or abs(ratio - stride) > 1e-3:
            below = max(1, int(ratio))
            raise InputError(
                f"{self.source}: tau = {tau:g} ps is not a multiple of the frame spacing, {self.dt:g} ps; "
                f"try {below * self.dt:g} or {(below + 1) * self.dt:g}"
            )
        return stride

    @classmethod
    def concatenate(cls, ensembles: Iterable["Ensemble"], *, thin: bool = False) -> "Ensemble":
        """Join ensembles of the same CVs, such as shots and umbrella windows.

        Parameters
        ----------
        ensembles : sequence of Ensemble
            With one spacing, period, unit and temperature. Their shots stay separate samples.
        thin : bool
            Accept spacings that divide the coarsest one, and drop frames to reach it.

        Returns
        -------
        Ensemble
            Its mass from the topology is exact only if every part has the same exact one.
        """
        parts = list(ensembles)
        if not parts or not all(isinstance(part, Ensemble) for part in parts):
            raise InputError("concatenate needs a sequence of one or more ensembles")
        _agreed(parts, "number of CVs", [part.n_cvs for part in parts])
        axes = range(parts[0].n_cvs)
        for axis in axes:
            _agreed(parts, "period", [part.periods[axis] or "none" for part in parts])
        units = [_agreed(parts, "unit", [part.units[axis] or None for part in parts]) or "" for axis in axes]
        coarsest = max(parts, key=lambda part: part.dt)
        parts = [_thinned(part, coarsest, thin) for part in parts]
        shots: list[int] = []
        for part in parts:
            shots.extend(np.unique(part.shots, return_inverse=True)[1] + max(shots, default=-1) + 1)
        basins = {part.basins for part in parts} - {None}
        return cls(
            [run for part in parts for run in part.runs],
            coarsest.dt,
            parts[0].periods,
            names=parts[0].names,
            units=units,
            temperature=_agreed(parts, "temperature", [part.temperature for part in parts]),
            shots=shots,
            directions=np.concatenate([part.directions for part in parts]),
            origins=[origin for part in parts for origin in part.origins],
            basins=basins.pop() if len(basins) == 1 else None,
            bias=[bias for part in parts for bias in part.bias or [None] * len(part)],
            bias_columns=list(dict.fromkeys(name for part in parts for name in part.bias_columns)),
            topology_mass=_joined_mass([part.topology_mass for part in parts]),
            notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        )

    def save(self, path: PathLike) -> None:
        """Write a versioned npz file, which `mdlangevin.read` opens."""
        header = {name: getattr(self, name) for name in _HEADER_FIELDS}
        header["bias"] = self.bias and [bias and [bias.centre, bias.spring] for bias in self.bias]
        values = np.concatenate(self.runs)
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        arrays = {
            "values": single if np.array_equal(single, values) else values,
            "lengths": np.array([len(run) for run in self.runs], np.int64),
            "shots": self.shots,
            "directions": self.directions,
        }
        if mass := self.topology_mass:
            header["mass_exact"] = bool(mass.exact)
            arrays |= {"mass_positions": mass.positions, "mass_inverse": mass.inverse}
        write_archive(path, *_FORMAT, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Ensemble":
        """Open a file written by `save`."""
        header, arrays = read_archive(path, *_FORMAT)
        try:
            values, lengths = arrays["values"], arrays["lengths"]
            if lengths.sum() != len(values) or (lengths < 1).any():
                raise ValueError("the lengths of the runs do not match the values")
            mass = None
            if "mass_exact" in header:
                mass = TopologyMass(arrays["mass_positions"], arrays["mass_inverse"], bool(header["mass_exact"]))
                _check_mass(mass, values[0].size)
            if not all(isinstance(text, str) for text in header["notes"] + header["bias_columns"]):
                raise ValueError("the notes are not text")
            return cls(
                np.split(values, np.cumsum(lengths)[:-1]),
                shots=arrays["shots"],
                directions=arrays["directions"],
                bias=header["bias"] and [bias and HarmonicBias(*bias) for bias in header["bias"]],
                topology_mass=mass,
                **{name: header[name] for name in _HEADER_FIELDS},
            )
        except KeyError as missing:
            raise InputError(f"{path}: the file is damaged: it lacks {missing}") from None
        except (TypeError, ValueError, IndexError, OverflowError) as error:
            raise InputError(f"{path}: the file is damaged: {error}") from None

    def __len__(self) -> int:
        return len(self.runs)

    def __repr__(self) -> str:
        return f"<Ensemble of {', '.join(self.names)}: {len(self)} runs, {self.n_frames} frames, dt {self.dt:g} ps>"


def checked_basins(basins: Sequence[float]) -> tuple[float, float]:
    """Return the borders of basins A and B as two rising floats."""
    try:
        low, high = map(float, basins)
    except (TypeError, ValueError):
        raise InputError(f"basins must be two numbers, the borders of A and B, not {basins!r}") from None
    if not -np.inf < low < high < np.inf:
        raise InputError(f"the border of basin A ({low:g}) must lie below that of basin B ({high:g})")
    return low, high


def _checked_runs(runs: Iterable[ArrayLike]) -> list[np.ndarray]:
    try:
        arrays = [np.array(run, dtype=np.float64, order="C") for run in runs]
    except (TypeError, ValueError) as error:
        raise InputError(f"the runs must be a sequence of arrays of numbers: {error}") from None
    if not arrays:
        raise InputError("an ensemble needs at least one run")
    arrays = [run[:, 0] if run.ndim == 2 and run.shape[1] == 1 else run for run in arrays]
    for index, run in enumerate(arrays):
        if run.ndim not in (1, 2) or run.size == 0:
            hint = "; pass a single run as [run]" if run.ndim == 0 else ""
            raise InputError(f"run {index} has shape {run.shape}, not (frames,) or (frames, cvs){hint}")
        if run.shape[1:] != arrays[0].shape[1:]:
            raise InputError(f"run {index} has shape {run.shape} and run 0 {arrays[0].shape}: their CVs differ")
        if not np.isfinite(run).all():
            frame = np.argwhere(~np.isfinite(run))[0, 0]
            raise InputError(f"run {index}, frame {frame}: the value is NaN or infinite; split the run there")
        run.flags.writeable = False
    return arrays


def _per_cv(value: Any, cvs: int, what: str) -> list[Any]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * cvs
    if len(values) != cvs:
        raise InputError(f"give one {what} for each of the {cvs} CVs, not {len(values)}")
    return values


def _per_run(values: Any, count: int, what: str) -> list[Any]:
    if not np.iterable(values) or len(entries := list(values)) != count:
        raise InputError(f"{what} needs one entry for each of the {count} runs")
    return entries


def _checked_bias(bias: Any, count: int, cvs: int) -> tuple[HarmonicBias | None, ...] | None:
    if bias is None:
        return None
    entries = _per_run(bias, count, "bias")
    for index, entry in enumerate(entries):
        if entry is not None and (not isinstance(entry, HarmonicBias) or np.size(entry.centre) != cvs):
            raise InputError(f"the bias of run {index} must be None or a HarmonicBias on {cvs} CV(s), not {entry!r}")
    return tuple(entries) if any(entries) else None


def _check_mass(mass: TopologyMass, cvs: int) -> None:
    count = len(mass.positions)
    if not count or mass.positions.shape != (count, cvs) or mass.inverse.shape != (count, cvs, cvs):
        raise ValueError("the samples of the mass have the wrong shape")
    if not (np.isfinite(mass.positions).all() and np.isfinite(mass.inverse).all()):
        raise ValueError("the samples of the mass are not finite")


def _agreed(parts: list[Ensemble], what: str, values: list[Any]) -> Any:
    """Return the value that all parts share, passing over those that give None."""
    known = [(part, value) for part, value in zip(parts, values, strict=True) if value is not None]
    for part, value in known:
        first_part, first = known[0]
        numbers = isinstance(value, float) and isinstance(first, float)
        if abs(value - first) > 1e-5 * first if numbers else value != first:
            raise InputError(f"the {what} differs: {first} in {first_part.source}, {value} in {part.source}")
    return known[0][1] if known else None


def _thinned(part: Ensemble, coarsest: Ensemble, thin: bool) -> Ensemble:
    ratio = coarsest.dt / part.dt
    stride = round(min(ratio, 1e18))
    divides = abs(ratio - stride) <= SAME_SPACING * stride
    if divides and stride == 1:
        return part
    if not (divides and thin):
        raise InputError(
            f"mixed frame spacings: {part.dt:g} ps in {part.source}, {coarsest.dt:g} ps in {coarsest.source}"
            + ("; Ensemble.concatenate(..., thin=True) thins the finer to the coarser" if divides else "")
        )
    note = f"{part.source}: thinned from {part.dt:g} to {coarsest.dt:g} ps"
    return part.replace(runs=[run[::stride] for run in part.runs], dt=coarsest.dt, notes=[*part.notes, note])


def _joined_mass(masses: list[TopologyMass | None]) -> TopologyMass | None:
    known = [mass for mass in masses if mass]
    if not known:
        return None
    means = np.array([mass.inverse.mean(axis=0).diagonal() for mass in known])
    exact = all(mass and mass.exact for mass in masses) and np.allclose(means, means[0], rtol=0.01, atol=0)
    positions = np.concatenate([mass.positions for mass in known])
    return TopologyMass(positions, np.concatenate([mass.inverse for mass in known]), bool(exact))
