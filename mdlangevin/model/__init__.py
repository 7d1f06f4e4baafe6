"""The immutable fitted model, and its file format."""

from ..dynamics import Estimate
from .model import Model, load_model
from .record import FitRecord

__all__ = ["Estimate", "FitRecord", "Model", "load_model"]
