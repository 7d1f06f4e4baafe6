"""Reading files: CVs from text and arrays, frames from trajectories, topologies and index groups.

Only `load_universe` and the trajectory readers load MDAnalysis or numba, and only when they are called.
"""

from .reader import read
from .topology import load_universe, read_index, select
from .windows import read_windows

__all__ = ["load_universe", "read", "read_index", "read_windows", "select"]
