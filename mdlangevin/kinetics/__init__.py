"""First-passage times, rate constants, transition paths, transmission coefficients and committors of a model."""

from .constants import PathTime, RateConstants, RateTheory
from .passage import Passage, committor, first_passage
from .regions import Region
from .states import States, find_states, transitions

__all__ = [
    "Passage",
    "PathTime",
    "RateConstants",
    "RateTheory",
    "Region",
    "States",
    "committor",
    "find_states",
    "first_passage",
    "transitions",
]
