"""The bias under which a run was made: a static umbrella, forces recorded in each frame, or a function V(q, t)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

Potential = Callable[[Any, Any], ArrayLike]
"""The energy V(q, t) of a bias. It may take arrays of frames or one frame, so its arguments have no one type."""


_STEP = 1e-3  # of the finite differences, in standard deviations of the CV
_PROBES = 5  # frames in which a function's answer for a whole run is checked


@dataclass(frozen=True)
class HarmonicBias:
    """An umbrella, ``spring / 2 * (q - centre)**2``.

    Parameters
    ----------
    centre : float, or one for each CV
        In the unit of the CV. A periodic CV feels the nearest image.
    spring : float, or one for each CV
        In kJ/mol per squared unit of the CV when the fit has a temperature, else in kT per squared unit.
        Zero leaves a CV free.

    Examples
    --------
    >>> HarmonicBias(1.2, 2500)
    HarmonicBias(centre=1.2, spring=2500.0)
    >>> HarmonicBias((1.2, 0.5), (2500, 0))  # the second CV is free
    HarmonicBias(centre=(1.2, 0.5), spring=(2500.0, 0.0))

    References
    ----------
    G. M. Torrie and J. P. Valleau, J. Comput. Phys. 23, 187 (1977).
    """

    centre: float | Sequence[float]
    spring: float | Sequence[float]

    def __post_init__(self) -> None:
        try:
            centre, spring = np.broadcast_arrays(np.asarray(self.centre, float), np.asarray(self.spring, float))
        except (TypeError, ValueError):
            raise InputError(f"a bias needs one centre and one spring for each CV, not {self!r}") from None
        if centre.ndim > 1 or not np.isfinite([centre, spring]).all() or (spring < 0).any():
            raise InputError(f"a bias needs a finite centre and a spring of zero or more, not {self!r}")
        for name, values in (("centre", centre), ("spring", spring)):
            object.__setattr__(self, name, values.item() if values.size == 1 else tuple(values.tolist()))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class RecordedBias:
    """Any bias, known by its force on the CVs, and its energy, in each frame of one run.

    The arrays are read-only copies.

    Parameters
    ----------
    force : array, (frames,) or (frames, cvs), or None
        In kJ/mol per unit of the CV when the fit has a temperature, else in kT per unit. None if only the `energy` is
        known: the attribute is then NaN, and the run gives the profile and no dynamics.
    stiffness : float or array like `force`, optional
        Minus the derivative of the force by its own CV at a fixed time, such as the spring of a moving restraint.
        Without it, the fit estimates it from the forces.
    energy : array, (frames,), optional
        The energy of the bias, in kJ/mol or kT as the force is. With it, the frames can be reweighted into a profile.

    Examples
    --------
    >>> q, centre = np.array([1.0, 1.25, 1.25]), np.array([1.0, 1.5, 2.0])
    >>> pull = RecordedBias(-100 * (q - centre), stiffness=100)
    >>> pull
    <RecordedBias of 3 frames>
    >>> pull.stiffness
    array([100., 100., 100.])
    """

    force: np.ndarray
    stiffness: np.ndarray | None
    energy: np.ndarray | None

    def __init__(
        self, force: ArrayLike | None, stiffness: ArrayLike | None = None, energy: ArrayLike | None = None
    ) -> None:
        if force is None and (energy is None or stiffness is not None):
            raise InputError("a bias without a force needs its energy, and has no stiffness")
        force = np.full(_frames_of(cast(ArrayLike, energy), "energy").shape, np.nan) if force is None else force
        forces, slopes = _frames_of(force, "force", may_be_unknown=energy is not None), None
        if forces.ndim not in (1, 2):
            raise InputError(f"the force of a bias has shape {forces.shape}, not (frames,) or (frames, cvs)")
        if stiffness is not None:
            slopes = _frames_of(stiffness, "stiffness")
            if slopes.shape not in ((), forces.shape):
                raise InputError(
                    f"the stiffness of a bias has shape {slopes.shape}; give one number, or the shape of the force, "
                    f"{forces.shape}"
                )
            slopes = _frames_of(np.broadcast_to(slopes, forces.shape), "stiffness")
        object.__setattr__(self, "force", forces)
        object.__setattr__(self, "stiffness", slopes)
        object.__setattr__(self, "energy", None if energy is None else _frames_of(energy, "energy"))
        if self.energy is not None and self.energy.shape != forces.shape[:1]:
            raise InputError(f"the energy of a bias has shape {self.energy.shape}; give one for each frame")

    @property
    def has_force(self) -> bool:
        """Whether the force is known, and not the energy alone."""
        return not np.isnan(self.force[:1]).any()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RecordedBias):
            return NotImplemented
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(np.array_equal(ours, theirs, ours is not None and theirs is not None) for ours, theirs in pairs)

    def __hash__(self) -> int:
        return hash((self.force.shape, *np.nan_to_num(self.force.ravel()[-16:]).tolist()))

    def __repr__(self) -> str:
        return f"<RecordedBias of {len(self.force)} frames>"


Bias = HarmonicBias | RecordedBias
GivenBias = Sequence[Bias | Potential | None] | Potential | None


def lacks_force(bias: Bias | None) -> bool:
    """Tell whether a bias is known by its energy alone."""
    return isinstance(bias, RecordedBias) and not bias.has_force


def cut_bias(bias: Bias | None, frames: slice | np.ndarray) -> Bias | None:
    """Return the bias of some frames of its run."""
    if not isinstance(bias, RecordedBias):
        return bias
    stiffness, energy = (None if values is None else values[frames] for values in (bias.stiffness, bias.energy))
    return RecordedBias(bias.force[frames], stiffness, energy)


def scaled_bias(bias: Bias | None, scale: np.ndarray) -> Bias | None:
    """Return the same bias on CVs that are multiplied by `scale`."""
    if isinstance(bias, RecordedBias):
        if not len(bias.force):
            return bias
        stiffness = None if bias.stiffness is None else bias.stiffness / scale**2
        return RecordedBias(bias.force / scale, stiffness, bias.energy)
    return bias and scaled_umbrella(bias, scale)


def scaled_umbrella(umbrella: HarmonicBias, scale: np.ndarray) -> HarmonicBias:
    """Return the same umbrella on CVs that are multiplied by `scale`."""
    return HarmonicBias((umbrella.centre * scale).tolist(), (umbrella.spring / scale**2).tolist())


def nearest(offsets: np.ndarray, period: float | None) -> np.ndarray:
    """Return differences as those to the nearest image."""
    return (offsets + period / 2) % period - period / 2 if period else offsets


def umbrella_force(umbrella: HarmonicBias, run: np.ndarray, periods: Sequence[float | None]) -> np.ndarray:
    """Return the force of an umbrella in each frame of a run, in the shape of the run."""
    offsets = run.reshape(len(run), -1) - np.asarray(umbrella.centre)
    offsets = np.column_stack([nearest(offset, period) for offset, period in zip(offsets.T, periods, strict=True)])
    return np.reshape(-np.asarray(umbrella.spring) * offsets, run.shape)


def _frames_of(values: ArrayLike, what: str, may_be_unknown: bool = False) -> np.ndarray:
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"the {what} of a bias must be an array of numbers: {error}") from None
    if not (np.isfinite(array).all() or (may_be_unknown and np.isnan(array).all())):
        frame = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise InputError(f"the {what} of a bias is NaN or infinite in frame {frame}; split the run there")
    array.flags.writeable = False
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def checked_bias(bias: GivenBias, runs: Sequence[np.ndarray], spacings: np.ndarray) -> tuple[Bias | None, ...] | None:
    """Return the bias of each run, or None if no run has one."""
    if bias is None:
        return None
    entries = [bias] * len(runs) if callable(bias) else list(bias) if isinstance(bias, Iterable) else []
    if len(entries) != len(runs):
        raise InputError(f"bias needs one entry for each of the {len(runs)} runs")
    cvs, steps = runs[0][0].size, _steps(runs) if any(map(callable, entries)) else np.empty(0)
    checked = []
    for index, (entry, run) in enumerate(zip(entries, runs, strict=True)):
        what = f"the bias of run {index}"
        entry = _differentiated(entry, run, spacings[index], steps, what) if callable(entry) else entry
        if isinstance(entry, RecordedBias):
            if not entry.has_force and len(entry.force) == len(run):
                entry = RecordedBias(np.full(run.shape, np.nan), energy=entry.energy)
            if entry.force.shape != run.shape:
                raise InputError(
                    f"{what} has forces of shape {entry.force.shape}, and the run has shape {run.shape}: "
                    "give one force for each frame and CV"
                )
        elif entry is not None and (not isinstance(entry, HarmonicBias) or np.size(entry.centre) != cvs):
            raise InputError(
                f"{what} must be None or a HarmonicBias on {cvs} CV(s), a RecordedBias or a function V(q, t), "
                f"not {entry!r:.200}"
            )
        checked.append(entry)
    return tuple(checked) if any(checked) else None


def drops_force(old: Bias | None, new: Bias | None, run: np.ndarray, periods: Sequence[float | None]) -> bool:
    """Tell whether an umbrella takes the place of recorded forces that are not its own."""
    if not (isinstance(old, RecordedBias) and isinstance(new, HarmonicBias)):
        return False
    return not np.linalg.norm(old.force - umbrella_force(new, run, periods)) <= 0.05 * np.linalg.norm(old.force)


def _steps(runs: Sequence[np.ndarray]) -> np.ndarray:
    values = np.concatenate(runs).reshape(-1, runs[0][0].size)
    return _STEP * np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def _differentiated(potential: Potential, run: np.ndarray, dt: float, steps: np.ndarray, what: str) -> RecordedBias:
    times = dt * np.arange(len(run))
    middle = _energies(potential, run, times, what)
    forces, stiffnesses = [], []
    for step, shift in zip(steps, np.diag(steps), strict=True):
        below, above = (_energies(potential, run + sign * shift, times, what) for sign in (-1, 1))
        forces.append((below - above) / (2 * step))
        stiffnesses.append((below + above - 2 * middle) / step**2)
    return RecordedBias(np.column_stack(forces), np.column_stack(stiffnesses), middle)


def _energies(potential: Potential, run: np.ndarray, times: np.ndarray, what: str) -> np.ndarray:
    energies = _at_once(potential, run, times)
    if energies is None:
        try:
            energies = _frame_by_frame(potential, run, times)
        except Exception as error:  # whatever the user's function raises
            raise InputError(
                f"{what} must return one energy for the CV and the time of a frame, but that failed with "
                f"{type(error).__name__}: {error}"
            ) from error
    if not np.isfinite(energies).all():
        raise InputError(f"{what} is NaN or infinite at or next to frame {np.isfinite(energies).argmin()}")
    return energies


def _frame_by_frame(potential: Potential, run: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.array([np.asarray(potential(q, t), float).item() for q, t in zip(run.copy(), times, strict=True)])


def _at_once(potential: Potential, run: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """Return the energies from one call, or None unless the function treats the frames of an array one by one."""
    try:
        energies = np.asarray(potential(run.copy(), times.copy()), float)
    except Exception:  # it is written for one frame
        return None
    if energies.shape != times.shape:
        return None
    probes = np.linspace(0, len(run) - 1, _PROBES).astype(int)
    try:
        single = _frame_by_frame(potential, run[probes], times[probes])
    except Exception:  # it is written for arrays only
        return energies
    return energies if np.allclose(energies[probes], single, rtol=1e-9, atol=1e-9 * abs(single).max()) else None
