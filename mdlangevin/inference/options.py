"""What the user fixed about the structure of the model."""

from dataclasses import dataclass
from typing import Literal, get_args

from ..dynamics.layout import MAX_HIDDEN
from ..ensemble import Ensemble, RecordedBias
from ..errors import InputError, positive, whole
from ..model.record import Estimator

Method = Literal["auto", Estimator]
Friction = Literal["auto", "constant", "variable"]
Memory = int | Literal["auto"]
Noise = float | Literal["auto", "fit"]

METHODS = get_args(Method)
PAPER_METHODS = "corrected", "uncorrected"
_FRICTIONS = {"auto": None, "constant": False, "variable": True}


@dataclass(frozen=True)
class Options:
    """The parts that the user fixed; None leaves a part to the data."""

    stride: int | None = None
    memory: int | None = None
    variable_friction: bool | None = None
    noisy: bool | None = None
    effective_mass: bool = True
    dynamics_only: bool = False  # all of F is measured

    @classmethod
    def of(
        cls, ensemble: Ensemble, tau: float | None, method: Method, friction: Friction, memory: Memory, noise: Noise
    ) -> "Options":
        """Check the arguments of `fit`, and return what they fix."""
        if method not in METHODS:
            raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        if not isinstance(friction, str) or friction not in _FRICTIONS:
            raise InputError(f"friction must be one of {', '.join(_FRICTIONS)}, not {friction!r}")
        hidden = None if memory == "auto" else whole(memory, 'memory, unless it is "auto",', 0, MAX_HIDDEN)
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
        if noise not in ("auto", "fit", 0):
            positive(noise, 'noise, unless it is "auto", "fit" or 0,')
        stride = None if tau is None else ensemble.stride_of(tau)
        return cls(stride, hidden, _FRICTIONS[friction], None if noise == "auto" else noise == "fit")
