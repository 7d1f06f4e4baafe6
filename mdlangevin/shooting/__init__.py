"""From the trajectories of many shots to one Ensemble, and what became of the shots.

`analysis` leads through the steps. `sources` finds the files, `backend` has each projected by `projection` or loaded
from the `cache`, and `runs` joins them. `mass` and `constraints` give the mass of the CVs from the topology, and
`outcomes` assigns the shots to basins.

The names load on first use, so that `outcomes` can be imported without MDAnalysis.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .analysis import ShootingAnalysis
    from .backend import DistributedBackend

__all__ = ["DistributedBackend", "ShootingAnalysis"]

_HOME = {"ShootingAnalysis": ".analysis", "DistributedBackend": ".backend"}


def __getattr__(name: str) -> type:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOME[name], __name__), name)
