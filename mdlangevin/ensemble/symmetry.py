"""A declared symmetry of one CV, and the images of runs under it."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ..errors import InputError, whole
from .bias import HarmonicBias, RecordedBias, scaled_bias
from .ensemble import Ensemble

_HIGHEST_ORDER = 12


@dataclass(frozen=True, kw_only=True)
class Symmetry:
    """Changes of one CV that leave the system as it is, so that every run stands for its images too.

    Parameters
    ----------
    mirror : float, optional
        The CV may be reflected about this value, as a torsion of an achiral molecule may about 0.
    rotation : int
        A periodic CV may be shifted by its period over this number, as a methyl group may by a third of a turn.

    Examples
    --------
    >>> print(Symmetry(mirror=0, rotation=3))
    a mirror at 0 and a 3-fold rotation
    """

    mirror: float | None = None
    rotation: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "rotation", whole(self.rotation, "the order of a rotation", 1, _HIGHEST_ORDER))
        if self.mirror is not None:
            if isinstance(self.mirror, bool) or not isinstance(self.mirror, Real) or not math.isfinite(self.mirror):
                raise InputError(f"the mirror must be the value of the CV at which it lies, not {self.mirror!r}")
            object.__setattr__(self, "mirror", float(self.mirror))
        if self.order == 1:
            raise InputError("a symmetry needs a mirror, or a rotation of order 2 or more")

    def __str__(self) -> str:
        mirror = [] if self.mirror is None else [f"a mirror at {self.mirror:g}"]
        return " and ".join(mirror + [f"a {self.rotation}-fold rotation"] * (self.rotation > 1))

    @property
    def order(self) -> int:
        """The number of images of a position, itself included."""
        return self.rotation * (1 if self.mirror is None else 2)

    def images(self, positions: np.ndarray, period: float | None) -> np.ndarray:
        """Return the images of positions along a new first axis, beginning with themselves. They are not wrapped.

        Returns
        -------
        ndarray
            In the unit of the CV.

        Examples
        --------
        >>> Symmetry(mirror=1).images(np.array([0.0, 3.0]), None).tolist()
        [[0.0, 3.0], [2.0, -1.0]]
        """
        return np.array([sign * positions + shift for sign, shift in _moves(self, period)])


def _moves(symmetry: Symmetry, period: float | None) -> list[tuple[float, float]]:
    """Return the sign and the shift that make each image."""
    flips = [(1.0, 0.0), *([] if symmetry.mirror is None else [(-1.0, 2 * symmetry.mirror)])]
    turns = [turn * (period or 0.0) / symmetry.rotation for turn in range(symmetry.rotation)]
    return [(sign, shift + turn) for sign, shift in flips for turn in turns]


def with_images(ensemble: Ensemble, symmetry: Symmetry | None) -> Ensemble:
    """Return the runs, followed by each of their images in turn. An image is no independent sample."""
    if symmetry is None:
        return ensemble
    if not isinstance(symmetry, Symmetry):
        raise InputError(f"the symmetry must be a Symmetry, such as Symmetry(mirror=0), not {symmetry!r}")
    if ensemble.n_cvs > 1:
        raise InputError(f"{ensemble.source}: a symmetry can be declared for one CV, and these runs have two")
    if symmetry.rotation > 1 and not ensemble.periods[0]:
        raise InputError(f"{ensemble.source}: a rotation needs a periodic CV; give its period")
    period, mass = ensemble.periods[0], ensemble.topology_mass
    if mass:
        positions = np.concatenate(symmetry.images(mass.positions, period))
        mass = replace(mass, positions=positions, inverse=np.concatenate([mass.inverse] * symmetry.order))
    images = [_image(ensemble, *move) for move in _moves(symmetry, period)]
    return Ensemble.concatenate(images).replace(topology_mass=mass)


def _image(ensemble: Ensemble, sign: float, shift: float) -> Ensemble:
    period, runs = ensemble.periods[0], [sign * run + shift for run in ensemble.runs]
    if period and (sign, shift) != (1.0, 0.0):  # into the range in which the runs themselves are given
        lowest = 0.0 if min(run[0] for run in ensemble.runs) >= 0 else -period / 2
        runs = [(run - lowest) % period + lowest for run in runs]

    def moved(umbrella: HarmonicBias | None) -> HarmonicBias | None:
        return umbrella and HarmonicBias(sign * np.ravel(umbrella.centre).item() + shift, umbrella.spring)

    bias = ensemble.bias and [
        scaled_bias(one, np.array(sign)) if isinstance(one, RecordedBias) else moved(one) for one in ensemble.bias
    ]
    windows = [isinstance(one, HarmonicBias) for one in bias or [None] * len(runs)]
    return ensemble.replace(
        runs=runs,
        bias=bias,
        bias_columns=ensemble.bias_columns,
        start_bias=[moved(one) for one in ensemble.start_bias],
        directions=np.where(windows, sign, 1) * ensemble.directions,
        topology_mass=None,
    )
