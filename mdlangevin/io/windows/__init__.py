"""Umbrella windows, from a list of file, centre and spring or from the inputs of `gmx wham`."""

from .gmx_wham import kind_of_list
from .reader import read_windows

__all__ = ["kind_of_list", "read_windows"]
