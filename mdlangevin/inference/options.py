"""The arguments of `fit`, checked: what is fixed before the fit, and what is left to the data."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics.layout import MAX_HIDDEN
from ..ensemble import Ensemble, RecordedBias, TopologyMass
from ..errors import InputError, positive, whole
from ..model import Model
from ..model.record import Estimator
from ..sampling.checks import check_length

Method = Literal["auto", Estimator]
Friction = Literal["auto", "constant", "variable"]
Memory = int | Literal["auto"]
Noise = float | Literal["auto", "fit"]
Mass = ArrayLike | Literal["variable", "constant", "fit"] | Model | None

METHODS = get_args(Method)
PAPER_METHODS = "corrected", "uncorrected"
_FRICTIONS = {"auto": None, "constant": False, "variable": True}
_MASSES = {"fit": None, "constant": False, "variable": True}


@dataclass(frozen=True)
class Options:
    """What the user and the ensemble fix. None leaves a part to the data.

    Attributes
    ----------
    method : str
    stride : int or None
        The lag time, in frames.
    memory : int or None
        The number of hidden variables.
    variable_friction, variable_mass : bool or None
        Whether each depends on position.
    noise : float or None
        The standard deviation of an observation, if it is given.
    noisy : bool or None
        Whether more noise is fitted.
    mass : ndarray, Model or None
        A given mass, (cvs, cvs), or the model to take it from.
    topology_mass : TopologyMass or None
        The ensemble's, unless it is to be ignored.
    temperature, basins
        The ensemble's.
    effective_mass : bool
        Whether the slow motion may have a mass of its own.
    profile_measured : bool
        All of F is measured, so that the fit is needed for the dynamics alone.
    """

    method: Method
    stride: int | None
    memory: int | None
    variable_friction: bool | None
    variable_mass: bool | None
    noise: float | None
    noisy: bool | None
    mass: np.ndarray | Model | None
    topology_mass: TopologyMass | None
    temperature: float | None
    basins: tuple[float, float] | None
    effective_mass: bool
    profile_measured: bool = False

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        tau: float | None,
        method: Method,
        friction: Friction,
        memory: Memory,
        mass: Mass,
        noise: Noise,
        effective_mass: bool,
    ) -> "Options":
        """Check the arguments of `fit` against the runs that are to be fitted, and return what they fix."""
        if method not in METHODS:
            raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        if not isinstance(friction, str) or friction not in _FRICTIONS:
            raise InputError(f"friction must be one of {', '.join(_FRICTIONS)}, not {friction!r}")
        hidden = None if memory == "auto" else whole(memory, 'memory, unless it is "auto",', 0, MAX_HIDDEN)
        if np.ndim(noise) or noise not in ("auto", "fit", 0):
            spread = np.ptp(np.concatenate(ensemble.runs), axis=0).max()
            if positive(noise, 'noise, unless it is "auto", "fit" or 0,') > spread:
                raise InputError(f"noise = {noise} exceeds the whole range of the CV, {spread:.3g}; check its unit")
        if isinstance(mass, Model) and method not in PAPER_METHODS:
            raise InputError("only the paper's estimators take the mass from a model; pass model.mass")
        if method in PAPER_METHODS and (hidden or ensemble.n_cvs > 1):
            raise InputError(f'the {method} estimator handles one CV without memory; use method="marginal"')
        if method in PAPER_METHODS and any(isinstance(bias, RecordedBias) for bias in ensemble.bias or ()):
            raise InputError(f'the {method} estimator takes no bias but static umbrellas; use method="marginal"')
        if method == "volterra" and (ensemble.n_cvs > 1 or friction == "variable" or noise not in ("auto", 0)):
            raise InputError(
                'method="volterra" fits one CV, with one kernel for all positions and no observation noise'
            )
        if method == "overdamped" and hidden:
            raise InputError("the overdamped model has no memory; it takes a lag at which none is left")
        stride = None if tau is None else ensemble.stride_of(tau)
        if method != "profile" and not all(ensemble.profile_only):
            check_length(ensemble, stride or 1)
        word = mass if isinstance(mass, str) else ""
        return cls(
            method=method,
            stride=stride,
            memory=hidden,
            variable_friction=_FRICTIONS[friction],
            variable_mass=_MASSES.get(word),
            noise=None if isinstance(noise, str) else noise,
            noisy=None if noise == "auto" else noise == "fit",
            mass=_given_mass(mass, ensemble.n_cvs),
            topology_mass=None if word == "fit" else ensemble.topology_mass,
            temperature=ensemble.temperature,
            basins=ensemble.basins,
            effective_mass=effective_mass,
        )

    @property
    def measures(self) -> bool:
        """Whether the method takes from the runs what they give with no model."""
        return self.method in ("auto", "profile")


def _given_mass(mass: Mass, cvs: int) -> np.ndarray | Model | None:
    """Return a mass that the user gave as numbers as a matrix, or refuse it."""
    if mass is None or isinstance(mass, Model):
        return mass
    if isinstance(mass, str):
        if mass in _MASSES:
            return None
        raise InputError(
            f'the mass, unless it is "variable", "constant", "fit" or None, must be a number, not {mass!r}'
        )
    try:
        matrix = np.asarray(mass, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape in ((), (cvs,)):
        return np.diag([positive(value, "the mass") for value in np.broadcast_to(mass, cvs).tolist()])
    valid = matrix.shape == (cvs, cvs) and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
    if not valid or np.linalg.eigvalsh(matrix).min() <= 0:
        raise InputError(f"the mass must be a number, one for each CV, or a positive definite {cvs} by {cvs} matrix")
    return matrix
