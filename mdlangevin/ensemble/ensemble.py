"""Runs of one or more collective variables: the one type that every stage shares."""

import re
import zlib
from collections.abc import Iterable, Sequence
from typing import Self, Unpack, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, positive, whole
from ..runtime.files import PathLike
from ..units import to_degrees
from .bias import (
    GivenBias,
    HarmonicBias,
    RecordedBias,
    checked_bias,
    cut_bias,
    drops_force,
    lacks_force,
    scaled_bias,
    scaled_umbrella,
)
from .bias_columns import BiasMark, beyond_umbrellas
from .fields import Fields, Kind, Period, biases_of, compact, default_names, one_per_run, per_cv, per_run
from .joining import SAME_SPACING, copies_among, joined_fields
from .rotamers import Rotamers
from .storage import stored_fields, write_ensemble
from .topology_mass import TopologyMass


class Ensemble:
    """Evenly spaced runs of the CVs, with what is known of their origin. The arrays are read-only copies.

    Parameters
    ----------
    runs : sequence of arrays, each (frames,) or (frames, cvs)
        Of any lengths. Each goes forward in its own time, the backward half of a shot too.
    dt : float, or one for each run
        Frame spacing in ps.
    period : float, or one (or None) for each CV
        Length of the period, such as 2 pi.
    names, units : str, or one for each CV
    temperature : float, optional
        In K.
    shots : one int for each run, optional
        Runs with one number are one statistical sample: the halves of a shot, or the pieces of a broken run.
    directions : one int for each run, optional
        1 for a forward half, -1 for a backward half, 0 for any other run. For the runs of one umbrella, 1 says that it
        was reached from below, and -1 from above.
    origins : one str for each run, optional
        The file it came from.
    basins : (float, float), optional
        Basin A lies below the first value and basin B above the second.
    bias : one HarmonicBias, RecordedBias, function or None for each run, optional
        A function ``V(q, t)`` returns the energy of the bias (in kJ/mol with a temperature, else in kT) for the CVs
        and the ps since the run's first frame, and is kept as a `RecordedBias`. It is called with a whole run if it
        can take one, and else frame by frame. One function may stand for all runs.
    bias_columns : sequence of str
        What shows a bias to have acted beyond `bias`: columns of the source files, and biases in the runs' inputs.
    topology_mass : TopologyMass, optional
    notes : sequence of str
        What was repaired, assumed or left out while reading.
    kinds : str, or one for each run
        What the runs are: "shot" (from an independent start), "stopped" (the same, ended once it had committed; it
        gives the flux alone), "chain" (a shot of aimless shooting, in the order in which they were made), "window" or
        "equilibrium". A run of which nothing is declared ("") is histogrammed if it proves stationary, and else counts
        as a shot.
    start_bias : HarmonicBias, or one (or None) for each run
        The umbrella under which the start of a shot was drawn.
    profile_only : bool, or one for each run
        The run gives the profile and nothing else, as one does with other masses, another thermostat or replica swaps.
        It is always so under a bias of which only the energy is known.
    bias_marks : sequence of BiasMark
        The remedy for entries of `bias_columns`, and whether they are to be ignored.
    assumed : sequence of str
        The defaults that stood in for what neither the user nor the files said, each with the flag that changes it.
    rotamers : sequence of Rotamers
        What the torsions next to the CV did, as `shoot` records it.

    Attributes
    ----------
    spacings : ndarray
        The frame spacing of each run in ps.
    dt : float
        The finest of them.

    Examples
    --------
    >>> ensemble = Ensemble([[1.0, 1.1, 1.3], [1.0, 0.9]], dt=0.1, names="distance", units="nm")
    >>> ensemble
    <Ensemble of distance: 2 runs, 5 frames, dt 0.1 ps>
    """

    def __init__(
        self,
        runs: Iterable[ArrayLike],
        dt: float | Sequence[float],
        period: Period = None,
        *,
        names: str | Sequence[str] | None = None,
        units: str | Sequence[str] | None = None,
        temperature: float | None = None,
        shots: Iterable[int] | None = None,
        directions: Iterable[int] | None = None,
        origins: Sequence[str] | None = None,
        basins: Sequence[float] | None = None,
        bias: GivenBias = None,
        bias_columns: Sequence[str] = (),
        topology_mass: TopologyMass | None = None,
        notes: Sequence[str] = (),
        kinds: Kind | Sequence[Kind] = "",
        start_bias: HarmonicBias | Sequence[HarmonicBias | None] | None = None,
        profile_only: bool | Sequence[bool] = False,
        bias_marks: Sequence[BiasMark] = (),
        assumed: Sequence[str] = (),
        rotamers: Sequence[Rotamers] = (),
    ) -> None:
        self.runs = _checked_runs(runs)
        count, cvs = len(self.runs), self.n_cvs
        spacings: tuple[float, ...] = per_run(dt, count, "the frame spacing dt")
        self.spacings = np.array([positive(spacing, "the frame spacing dt") for spacing in spacings])
        self.dt = float(self.spacings.min())
        self.periods = tuple(None if p is None else positive(p, "a period") for p in per_cv(period, cvs, "period"))
        self.names = _texts(default_names(cvs) if names is None else names, cvs, "name")
        self.units = _texts("" if units is None else units, cvs, "unit")
        self.temperature = None if temperature is None else positive(temperature, "the temperature")
        self.shots = np.array(one_per_run(range(count) if shots is None else shots, count, "shots"), dtype=np.int64)
        self.directions = np.array(
            one_per_run([0] * count if directions is None else directions, count, "directions"), dtype=np.int64
        )
        self.shots.flags.writeable = self.directions.flags.writeable = self.spacings.flags.writeable = False
        self.origins = tuple(map(str, one_per_run([""] * count if origins is None else origins, count, "origins")))
        self.basins = None if basins is None else checked_basins(basins)
        self.bias = checked_bias(bias, self.runs, self.spacings)
        self.bias_columns = tuple(bias_columns)
        self.topology_mass = topology_mass
        self.notes = tuple(notes)
        self.kinds: tuple[Kind, ...] = per_run(kinds, count, "kinds")
        if unknown := [kind for kind in self.kinds if kind not in get_args(Kind)]:
            raise InputError(f"a run's kind must be one of {', '.join(get_args(Kind)[1:])}, not {unknown[0]!r}")
        self.start_bias: tuple[HarmonicBias | None, ...] = per_run(start_bias, count, "start_bias")
        if not all(
            one is None or (isinstance(one, HarmonicBias) and np.size(one.centre) == cvs) for one in self.start_bias
        ):
            raise InputError(f"start_bias must be None or a HarmonicBias on {cvs} CV(s), for all runs or for each")
        declared = zip(per_run(profile_only, count, "profile_only"), biases_of(self), strict=True)
        self.profile_only = tuple(bool(only) or lacks_force(own) for only, own in declared)
        self.bias_marks, self.assumed = tuple(BiasMark(*mark) for mark in bias_marks), tuple(assumed)
        self.rotamers = tuple(Rotamers.of(*record) for record in rotamers)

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

    def replace(self, **changes: Unpack[Fields]) -> "Ensemble":
        """Return a copy with some arguments of the constructor changed.

        Giving a `bias` to runs that had none accounts for those `bias_columns` that a static umbrella can have written,
        and recorded forces account for them all. Runs with recorded forces can be replaced only along with their
        `bias`; `cut` shortens both.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> Ensemble([[1.0, 1.1]], dt=0.1).replace(temperature=300).temperature
        300.0
        """
        fields = dict(vars(self))
        fields["period"], fields["dt"] = fields.pop("periods"), compact(fields.pop("spacings").tolist())
        if "bias" in changes:  # the new one may have the force that the old one lacked
            declared = zip(self.profile_only, biases_of(self), strict=True)
            fields["profile_only"] = [only and not lacks_force(bias) for only, bias in declared]
        fields |= {name: compact(fields[name]) for name in ("kinds", "start_bias", "profile_only")}
        fields.update(changes)
        if "runs" in changes and "bias" not in changes and self._has_forces():
            fields["runs"] = runs = _checked_runs(changes["runs"])
            if len(runs) != len(self) or not all(map(np.array_equal, runs, self.runs)):
                raise InputError(
                    f"{self.source}: the recorded forces of its bias belong to its frames; give the new runs their "
                    "bias too, or shorten both with cut"
                )
        copy = Ensemble(**fields)
        if copy.bias and "bias_columns" not in changes:
            copy.bias_columns = self._unaccounted(copy, same_runs="runs" not in changes)
        return copy

    def _has_forces(self) -> bool:
        return any(isinstance(bias, RecordedBias) for bias in self.bias or ())

    def _unaccounted(self, copy: "Ensemble", same_runs: bool) -> tuple[str, ...]:
        """Return the `bias_columns` that remain under the bias of a copy."""
        if same_runs and copy._has_forces() and copy.bias != self.bias:
            return ()
        if not self.bias:
            return tuple(beyond_umbrellas(self.bias_columns, self.bias_marks, self.n_cvs))
        changes = zip(self.bias, copy.bias or (), self.runs, strict=True) if same_runs else ()
        if any(drops_force(old, new, run, self.periods) for old, new, run in changes):
            return (*self.bias_columns, "the recorded force")
        return self.bias_columns

    def cut(self, start: int | None = None, stop: int | None = None, step: int = 1) -> "Ensemble":
        """Keep the frames ``start:stop:step`` of every run, and of its recorded bias.

        Returns
        -------
        Ensemble
            Its `dt`, in ps, is `step` times as long.

        Examples
        --------
        >>> Ensemble([[1.0, 1.1, 1.3, 1.2]], dt=0.1).cut(start=1, step=2)
        <Ensemble of q: 1 runs, 2 frames, dt 0.2 ps>
        """
        frames = slice(start, stop, whole(step, "step", 1))
        bias = self.bias and [cut_bias(bias, frames) for bias in self.bias]
        return self.replace(runs=[run[frames] for run in self.runs], bias=bias, dt=list(self.spacings * step))

    def in_degrees(self) -> "Ensemble":
        """Convert the CVs that are angles from rad to degrees, with their periods, basins, biases and mass.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> Ensemble([[0.0, np.pi]], dt=0.1, units="rad").in_degrees().runs
        [array([  0., 180.])]
        """
        factors, units = to_degrees(self.units, self.periods)
        scale, mass = np.array(factors), self.topology_mass
        return self.replace(
            runs=[run * scale.squeeze() for run in self.runs],
            period=[period and period * factor for period, factor in zip(self.periods, factors, strict=True)],
            units=units,
            basins=self.basins and [border * factors[0] for border in self.basins],
            bias=self.bias and [scaled_bias(bias, scale.squeeze()) for bias in self.bias],
            bias_columns=self.bias_columns,
            start_bias=[bias and scaled_umbrella(bias, scale.squeeze()) for bias in self.start_bias],
            topology_mass=mass
            and TopologyMass(mass.positions * scale, mass.inverse * np.outer(scale, scale), mass.exact),
        )

    def select(self, indices: Iterable[int]) -> "Ensemble":
        """Keep the runs with these indices, or those that are True in a mask with an entry for each run.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> Ensemble([[1.0, 1.1], [2.0, 2.1]], dt=0.1).select([1]).runs
        [array([2. , 2.1])]
        """
        chosen = np.array(list(indices))
        if chosen.dtype == bool:
            chosen = np.flatnonzero(one_per_run(chosen, len(self), "a mask"))
        return self.replace(**self._of_runs(chosen.tolist()))

    def within(self, low: float, high: float) -> "Ensemble":
        """Keep the stretches in which the first CV stays between two values, each with the frame on which it leaves.

        Stopping a run at a fixed border does not bias a fit, as choosing runs by their outcome would.

        Parameters
        ----------
        low, high : float
            In the unit of the CV.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> Ensemble([[1.0, 1.2, 1.6, 1.9]], dt=0.1).within(0, 1.5).runs
        [array([1. , 1.2, 1.6])]
        """
        if not low < high:
            raise InputError(f"the range to keep must rise, not go from {low:g} to {high:g}")
        pieces = []
        for index, run in enumerate(self.runs):
            values = run.reshape(len(run), -1)[:, 0]
            edges = np.flatnonzero(np.diff((values >= low) & (values <= high), prepend=False, append=False))
            pieces += [(index, slice(first, end + 1)) for first, end in edges.reshape(-1, 2) if end - first > 1]
        if not pieces:
            raise InputError(f"{self.source}: no run stays between {low:g} and {high:g}")
        fields = self._of_runs([index for index, _ in pieces])
        fields["runs"] = [self.runs[index][frames] for index, frames in pieces]
        fields["bias"] = self.bias and [cut_bias(self.bias[index], frames) for index, frames in pieces]
        fields["directions"] = [self.directions[index] * (frames.start == 0) for index, frames in pieces]
        notes = [note for note in self.notes if not followed(note, high)]
        fields["notes"] = [*notes, f"only the stretches between {low:g} and {high:g} are kept"]
        return self.replace(**fields)

    def _of_runs(self, indices: list[int]) -> Fields:
        return Fields(
            runs=[self.runs[index] for index in indices],
            shots=self.shots[indices],
            directions=self.directions[indices],
            origins=[self.origins[index] for index in indices],
            bias=self.bias and [self.bias[index] for index in indices],
            dt=list(self.spacings[indices]) or self.dt,
            kinds=[self.kinds[index] for index in indices],
            start_bias=[self.start_bias[index] for index in indices],
            profile_only=[self.profile_only[index] for index in indices],
        )

    def at_spacing(self, spacing: float) -> "Ensemble":
        """Keep the runs that can be thinned to one frame spacing, and thin them.

        Parameters
        ----------
        spacing : float
            In ps.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> Ensemble([[1.0, 1.1, 1.2], [2.0, 2.2], [3.0, 3.3]], dt=[0.1, 0.2, 0.3]).at_spacing(0.2)
        <Ensemble of q: 2 runs, 4 frames, dt 0.2 ps>
        """
        if (self.spacings == positive(spacing, "the frame spacing")).all():
            return self
        strides = np.round(spacing / self.spacings)
        if not (kept := np.flatnonzero(abs(spacing / self.spacings - strides) <= SAME_SPACING * strides).tolist()):
            raise InputError(f"{self.source}: no run can be thinned to {spacing:g} ps")
        cuts = {index: slice(None, None, int(strides[index])) for index in kept}
        runs = [self.runs[index][frames] for index, frames in cuts.items()]
        bias = self.bias and [cut_bias(self.bias[index], frames) for index, frames in cuts.items()]
        return self.replace(**self._of_runs(kept) | Fields(runs=runs, bias=bias, dt=spacing))

    def digest(self) -> str:
        """Tell these values from others.

        Returns
        -------
        str
            The numbers of runs and of frames, and a checksum of the values.

        Examples
        --------
        >>> Ensemble([[1.0, 1.1]], dt=0.1).digest() == Ensemble([[1.0, 1.2]], dt=0.1).digest()
        False
        """
        checksum = 0
        for run in self.runs:
            checksum = zlib.crc32(np.ascontiguousarray(run).data, checksum)
        return f"{len(self)}-{self.n_frames}-{checksum:08x}"

    def stride_of(self, tau: float) -> int:
        """Convert a time to frames.

        Parameters
        ----------
        tau : float
            In ps: a multiple of the frame spacing.

        Returns
        -------
        int
            The number of frames in `tau`.

        Examples
        --------
        >>> Ensemble([[1.0, 1.1]], dt=0.1).stride_of(0.3)
        3
        """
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
    def concatenate(cls, ensembles: Iterable["Ensemble"], *, thin: bool = False) -> Self:
        """Join ensembles of the same CVs, such as shots and umbrella windows.

        Parameters
        ----------
        ensembles : sequence of Ensemble
            With one period, unit and temperature. Each run keeps its frame spacing, and shots stay separate samples.
        thin : bool
            Drop frames to bring all runs to the coarsest spacing, which the others must divide.

        Returns
        -------
        Ensemble
            Its mass from the topology is exact only if every part has the same exact one.

        Examples
        --------
        >>> fine, coarse = Ensemble([[1.0, 1.1, 1.2]], dt=0.1), Ensemble([[2.0, 2.2]], dt=0.2)
        >>> Ensemble.concatenate([fine, coarse])
        <Ensemble of q: 2 runs, 5 frames, dt 0.1 to 0.2 ps>
        >>> Ensemble.concatenate([fine, coarse], thin=True)
        <Ensemble of q: 2 runs, 4 frames, dt 0.2 ps>
        """
        parts = list(ensembles)
        if not parts or not all(isinstance(part, Ensemble) for part in parts):
            raise InputError("concatenate needs a sequence of one or more ensembles")
        if thin:
            coarsest = max(parts, key=lambda part: part.spacings.max())
            parts = [part._thinned_to(coarsest) for part in parts]
        return cls(**joined_fields(parts))

    def _thinned_to(self, coarsest: "Ensemble") -> "Ensemble":
        spacing = float(coarsest.spacings.max())
        ratios = spacing / self.spacings
        if (abs(ratios - ratios.round()) > SAME_SPACING * ratios.round()).any():
            raise InputError(
                f"mixed frame spacings: {self.dt:g} ps in {self.source}, {spacing:g} ps in {coarsest.source}"
            )
        notes = [f"{self.source}: thinned from {self.dt:g} to {spacing:g} ps"] * bool(ratios.max() > 1.5)
        return self.at_spacing(spacing).replace(notes=[*self.notes, *notes])

    def save(self, path: PathLike) -> None:
        """Write a versioned npz file, which `load` and `mdlangevin.read` open.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Ensemble([[1.0, 1.1]], dt=0.1).save(f"{folder}/runs.npz")
        """
        write_ensemble(path, self)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a file written by `save`, in this or an earlier release.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> from mdlangevin import data
        >>> Ensemble.load(data.path("real_shots")).units
        ('nm',)
        """
        with stored_fields(path) as fields:
            return cls(**fields)

    def __len__(self) -> int:
        return len(self.runs)

    def __repr__(self) -> str:
        size = f"{len(self)} runs, {self.n_frames} frames, dt {spacing_text(self)} ps"
        return f"<Ensemble of {', '.join(self.names)}: {size}>"


def spacing_text(ensemble: Ensemble) -> str:
    """Return the frame spacing, or the range of the spacings, without the unit."""
    return " to ".join(dict.fromkeys(f"{spacing:g}" for spacing in (ensemble.dt, ensemble.spacings.max())))


def without_copies(ensemble: Ensemble) -> tuple[Ensemble, list[str]]:
    """Return the ensemble with each run once, and what the user is told. A copy under another bias stays."""
    biases, names = biases_of(ensemble), [origin or f"run {index}" for index, origin in enumerate(ensemble.origins)]
    kept, notes = {index: index for index in range(len(ensemble))}, dict[str, str]()
    for copy, first in copies_among(ensemble).items():
        same, first_bias = f"{names[copy]} has the same frames as {names[first]}", biases[kept[first]]
        if biases[copy] and first_bias and biases[copy] != first_bias:
            notes.setdefault("bias", f"{same}, but another bias; is one of them misnamed?")
            continue
        notes.setdefault("copy", f"{same}; each run that is repeated so is counted once")
        del kept[copy]
        kept[first] = kept[first] if first_bias or not biases[copy] else copy  # it lay beside the files of its bias
    return ensemble.select(kept.values()) if len(kept) < len(ensemble) else ensemble, list(notes.values())


def followed(note: str, high: float) -> bool:
    """Return whether a note advises to cut the runs, and cutting them at `high` has done that."""
    advised = re.search(r"ensemble\.within\(-?[\d.]+, ([\d.]+)\)", note)
    return advised is not None and high <= float(advised[1]) + 0.01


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


def _texts(value: str | Sequence[str], cvs: int, what: str) -> tuple[str, ...]:
    texts: list[str] = per_cv(value, cvs, what)
    return tuple(map(str, texts))
