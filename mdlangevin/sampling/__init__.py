"""What the runs are, and what they tell with no model: histograms, reweighting, counted passages and the flux."""

from .measurement import Measurement
from .passages import MeasuredRates
from .profile import MeasuredProfile
from .vibrations import Vibrations

__all__ = ["MeasuredProfile", "MeasuredRates", "Measurement", "Vibrations"]
