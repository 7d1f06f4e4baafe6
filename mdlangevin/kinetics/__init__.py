"""First-passage times, transmission coefficients and committors of a model."""

from .passage import Passage, committor, first_passage
from .regions import Region
from .states import States, find_states, transitions

__all__ = ["Passage", "Region", "States", "committor", "find_states", "first_passage", "transitions"]
