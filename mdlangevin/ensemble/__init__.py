"""Runs of the CVs with their spacing, bias, mass and origin: the one type that every stage shares."""

from .bias import Bias, GivenBias, HarmonicBias, RecordedBias
from .bias_columns import BiasMark
from .ensemble import Ensemble, checked_basins
from .rotamers import Rotamers
from .symmetry import Symmetry
from .topology_mass import TopologyMass

__all__ = [
    "Bias",
    "BiasMark",
    "Ensemble",
    "GivenBias",
    "HarmonicBias",
    "RecordedBias",
    "Rotamers",
    "Symmetry",
    "TopologyMass",
    "checked_basins",
]
