"""The biases under which a run was made: a static umbrella, or any other as it was in each frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError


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
    force : array, (frames,) or (frames, cvs)
        In kJ/mol per unit of the CV when the fit has a temperature, else in kT per unit.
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

    def __init__(self, force: ArrayLike, stiffness: ArrayLike | None = None, energy: ArrayLike | None = None) -> None:
        forces, slopes = _frames_of(force, "force"), None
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

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RecordedBias):
            return NotImplemented
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(np.array_equal(ours, theirs) for ours, theirs in pairs)

    def __hash__(self) -> int:
        return hash((self.force.shape, *self.force.ravel()[-16:].tolist()))

    def __repr__(self) -> str:
        return f"<RecordedBias of {len(self.force)} frames>"


Bias = HarmonicBias | RecordedBias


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


def _frames_of(values: ArrayLike, what: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"the {what} of a bias must be an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        frame = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise InputError(f"the {what} of a bias is NaN or infinite in frame {frame}; split the run there")
    array.flags.writeable = False
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
