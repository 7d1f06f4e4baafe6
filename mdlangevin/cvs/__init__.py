"""Featurizers: positions and box in, CV values out. Lengths are in nm and angles in rad."""

from .centres import Angle, ComDistance, Dihedral, Distance
from .coordination import Coordination
from .custom import CustomCV
from .featurizer import Featurizer
from .gyration import RadiusOfGyration

__all__ = [
    "Angle",
    "ComDistance",
    "Coordination",
    "CustomCV",
    "Dihedral",
    "Distance",
    "Featurizer",
    "RadiusOfGyration",
]
