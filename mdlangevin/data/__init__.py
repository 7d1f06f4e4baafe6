"""Real MD of two C60 molecules in water at 300 K, for the demo and the tutorials.

``heavy`` has carbon of 120 u and oxygen of 1 u, ``real`` the true masses. The CV is the distance between the centres
of mass, and the shots start at the barrier top, 1.20 nm. ``data/README.md`` in the repository describes the runs.

=========================================  =====================================================================
``heavy_shots.npz``, ``real_shots.npz``    60 shots of 30 ps and 80 of 16 ps, both halves, every 0.1 ps
``heavy_bound.npz``, ``real_bound.npz``    590 ps of the bound dimer at equilibrium, every 0.02 ps
``reference_profile.dat``                  distance (nm), free energy (kT) and its error, from umbrella sampling
=========================================  =====================================================================
"""

from pathlib import Path

from ..errors import InputError

HALF_BOX = 1.7  # nm: beyond it the distance has kinks where the nearest image changes

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """Return the names of the files that come with the package."""
    return sorted(file.name for file in _FOLDER.iterdir() if file.suffix in (".npz", ".dat"))


def path(name: str) -> Path:
    """Return the path of a file that comes with the package, such as ``"heavy_shots.npz"`` or ``"heavy_shots"``."""
    for file in names():
        if name in (file, Path(file).stem):
            return _FOLDER / file
    raise InputError(f"the package has no data file {name!r}; it has {', '.join(names())}")
