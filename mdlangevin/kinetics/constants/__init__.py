"""The kinetics between states: rate constants, the transition paths, and what rate theories say."""

from ..core_sets import CoreSets, GivenStates
from ..measured import RateData
from .paths import PathTime, path_time
from .rates import RateConstants, rate_constants
from .theory import RateTheory, rate_theory

__all__ = [
    "CoreSets",
    "GivenStates",
    "PathTime",
    "RateConstants",
    "RateData",
    "RateTheory",
    "path_time",
    "rate_constants",
    "rate_theory",
]
