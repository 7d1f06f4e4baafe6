"""The private parts of MDAnalysis that the CVs and their projection use, each with a way to do without it.

MDAnalysis has no upper bound in pyproject.toml, so any of these may go. tests/shooting/test_mdanalysis_private.py
checks that they are there in the installed version, and what happens if they are not.
"""

from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from MDAnalysis import Universe
    from MDAnalysis.coordinates.base import ProtoReader

_FORMATS_WITH_MASSES = {".tpr", ".itp", ".top", ".psf", ".prmtop", ".parm7", ".data", ".dms", ".gsd", ".xml"}


def _private(owner: object, *path: str) -> Any:  # noqa: ANN401 (whatever MDAnalysis keeps there)
    """Return the attribute at the end of a path of names, or None."""
    for name in path:
        owner = getattr(owner, name, None)
    return owner


def bonded_pairs(universe: "Universe") -> np.ndarray | None:
    """Return the two atoms of each bond, (bonds, 2), or None if the topology does not list bonds.

    The public way gives the same, but far more slowly.
    """
    pairs = _private(universe, "_topology", "bonds", "values")
    if pairs is None and (bonds := getattr(universe, "bonds", None)) is not None:
        pairs = bonds.indices
    return None if pairs is None else np.fromiter(chain.from_iterable(pairs), np.int32).reshape(-1, 2)


def masses_were_guessed(universe: "Universe") -> bool:
    """Tell whether the masses began as guesses. If MDAnalysis does not say, they did unless the file holds masses."""
    marked = _private(universe, "_topology", "masses", "is_guessed")
    if marked is None:
        return not _FORMATS_WITH_MASSES.intersection(Path(str(universe.filename).lower()).suffixes)
    return bool(np.any(marked))


def masses_as_guessed(universe: "Universe") -> np.ndarray | None:
    """Return the guesses that `load_universe` noted for an mdtraj topology. Without them, the caller guesses again."""
    return _private(universe, "_topology", "masses", "as_guessed")


def topology_contents(universe: "Universe") -> tuple[object, ...] | None:
    """Return all that a topology holds, for the cache to notice a change. Without it, the cache is not used."""
    table, attributes = (_private(universe, "_topology", name) for name in ("tt", "attrs"))
    if table is None or attributes is None:
        return None
    return table, [getattr(attribute, "values", None) for attribute in attributes]


def is_continuous(chain_reader: "ProtoReader") -> bool:
    """Tell whether a chain of files was opened with ``continuous=True``. If that is not known, each file is a run."""
    return bool((_private(chain_reader, "_kwargs") or {}).get("continuous"))
