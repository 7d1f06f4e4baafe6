"""The force of the bias that acted on a run, from its own columns and from the files written beside it."""

from .reader import BiasReader, ForceFiles

__all__ = ["BiasReader", "ForceFiles"]
