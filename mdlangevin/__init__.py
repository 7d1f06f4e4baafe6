"""Free energy, friction, memory and rates from short molecular dynamics runs.

The public names load on first use, so that importing the package (and ``mdlangevin --help``) does not wait for
MDAnalysis, numba or matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from .campaign import shoot as shoot
    from .comparing import (
        Activation as Activation,
        ComparedResults as ComparedResults,
        compare_results as compare_results,
        fit_activation as fit_activation,
    )
    from .cvs import (
        RMSD as RMSD,
        Angle as Angle,
        AxisDistance as AxisDistance,
        ComDistance as ComDistance,
        Coordination as Coordination,
        CustomCV as CustomCV,
        Dihedral as Dihedral,
        Distance as Distance,
        Featurizer as Featurizer,
        LinearCombination as LinearCombination,
        RadiusOfGyration as RadiusOfGyration,
    )
    from .dataframes import to_dataframe as to_dataframe
    from .diagnostics import (
        Comparison as Comparison,
        Diagnosis as Diagnosis,
        Ranking as Ranking,
        Scan as Scan,
        compare as compare,
        diagnose as diagnose,
        rank as rank,
        scan as scan,
    )
    from .ensemble import (
        Bias as Bias,
        Ensemble as Ensemble,
        HarmonicBias as HarmonicBias,
        RecordedBias as RecordedBias,
        Symmetry as Symmetry,
        TopologyMass as TopologyMass,
    )
    from .errors import (
        ConvergenceWarning as ConvergenceWarning,
        InputError as InputError,
        InputWarning as InputWarning,
        MdlangevinWarning as MdlangevinWarning,
        UnsampledWarning as UnsampledWarning,
    )
    from .inference import fit as fit
    from .io import load_universe as load_universe, read as read, read_index as read_index, read_windows as read_windows
    from .kinetics import (
        Passage as Passage,
        PathTime as PathTime,
        RateConstants as RateConstants,
        RateTheory as RateTheory,
        Region as Region,
    )
    from .memory import (
        MemoryKernel as MemoryKernel,
        MemoryMode as MemoryMode,
        MemoryModes as MemoryModes,
        memory_kernel as memory_kernel,
    )
    from .model import Estimate as Estimate, Model as Model, load_model as load_model
    from .report import Study as Study, write_report as write_report
    from .sampling import (
        MeasuredProfile as MeasuredProfile,
        MeasuredRates as MeasuredRates,
        Measurement as Measurement,
        Vibrations as Vibrations,
    )
    from .shooting import ShootingAnalysis as ShootingAnalysis

_PUBLIC = {
    "errors": ("InputError", "InputWarning", "ConvergenceWarning", "UnsampledWarning", "MdlangevinWarning"),
    "ensemble": ("Ensemble", "HarmonicBias", "RecordedBias", "Bias", "Symmetry", "TopologyMass"),
    "cvs": (
        "Featurizer",
        "ComDistance",
        "Distance",
        "AxisDistance",
        "Angle",
        "Dihedral",
        "Coordination",
        "RadiusOfGyration",
        "RMSD",
        "CustomCV",
        "LinearCombination",
    ),
    "io": ("read", "read_windows", "read_index", "load_universe"),
    "shooting": ("ShootingAnalysis",),
    "model": ("Model", "Estimate", "load_model"),
    "inference": ("fit",),
    "memory": ("memory_kernel", "MemoryKernel", "MemoryMode", "MemoryModes"),
    "sampling": ("Measurement", "MeasuredProfile", "MeasuredRates", "Vibrations"),
    "kinetics": ("Region", "Passage", "PathTime", "RateConstants", "RateTheory"),
    "diagnostics": ("diagnose", "Diagnosis", "scan", "Scan", "rank", "Ranking", "compare", "Comparison"),
    "report": ("write_report", "Study"),
    "comparing": ("compare_results", "ComparedResults", "fit_activation", "Activation"),
    "dataframes": ("to_dataframe",),
    "campaign": ("shoot",),
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = ["__version__", *_HOME]


def __getattr__(name: str) -> object:
    if name not in _HOME:
        raise AttributeError(f"module 'mdlangevin' has no attribute {name!r}")
    return getattr(import_module(f".{_HOME[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
