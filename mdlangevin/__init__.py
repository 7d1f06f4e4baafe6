"""Free energy, friction, memory and rates from short molecular dynamics runs.

The public names load on first use, so that importing the package (and ``mdlangevin --help``) does not wait for
MDAnalysis, numba or matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from .bias import HarmonicBias as HarmonicBias
    from .ensemble import Ensemble as Ensemble
    from .errors import InputError as InputError

_PUBLIC = {
    "errors": ("InputError", "InputWarning", "ConvergenceWarning", "UnsampledWarning", "MdlangevinWarning"),
    "bias": ("HarmonicBias",),
    "ensemble": ("Ensemble", "TopologyMass"),
    "cvs": (
        "Featurizer",
        "ComDistance",
        "Distance",
        "Angle",
        "Dihedral",
        "Coordination",
        "RadiusOfGyration",
        "CustomCV",
    ),
    "io": ("read", "read_windows", "read_index", "load_universe"),
    "shooting": ("ShootingAnalysis",),
    "model": ("Model", "Estimate", "load_model"),
    "inference": ("fit",),
    "memory": ("memory_kernel", "MemoryKernel"),
    "kinetics": ("Region", "Passage"),
    "diagnostics": ("diagnose", "Diagnosis", "scan", "Scan"),
    "report": ("write_report", "Study"),
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = ["__version__", *_HOME]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'mdlangevin' has no attribute {name!r}")
    return getattr(import_module(f".{_HOME[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
