"""Featurizers: positions and box in, CV values out. Lengths are in nm and angles in rad."""

from .coordination import Coordination
from .custom import CustomCV
from .featurizer import Featurizer, LinearCombination
from .geometry import Angle, AxisDistance, ComDistance, Dihedral, Distance
from .shapes import RMSD, RadiusOfGyration

__all__ = [
    "RMSD",
    "Angle",
    "AxisDistance",
    "ComDistance",
    "Coordination",
    "CustomCV",
    "Dihedral",
    "Distance",
    "Featurizer",
    "LinearCombination",
    "RadiusOfGyration",
]
