"""Topologies, GROMACS index files, and the atoms chosen from them."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..errors import InputError, warn
from ..runtime.files import PathLike
from .paths import listed, regular_file, unreadable
from .text.lines import read_lines

if TYPE_CHECKING:
    import mdtraj
    from MDAnalysis import AtomGroup, Universe

Index: TypeAlias = PathLike | Mapping[str, np.ndarray] | None
"""An ndx file, or the groups that `read_index` returned."""


def load_universe(topology: "PathLike | mdtraj.Trajectory | mdtraj.Topology", **options: object) -> "Universe":
    """Return the MDAnalysis Universe of a topology, from which to select the atoms of a CV.

    Parameters
    ----------
    topology : path, mdtraj.Trajectory or mdtraj.Topology
        Any topology that MDAnalysis reads. Prefer a tpr: it holds the bonds and the masses that the run used.
    **options
        Passed to `MDAnalysis.Universe`.

    Returns
    -------
    MDAnalysis.Universe
        In MDAnalysis's units, with lengths in Å and masses in u. The CVs made from it are in nm.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> ml.load_universe("data/butane/butane.tpr").atoms.masses.round(3)
    array([15.035, 14.027, 14.027, 15.035])
    """
    import MDAnalysis

    if type(topology).__module__.startswith("mdtraj."):
        return _from_mdtraj(getattr(topology, "topology", topology))
    if regular_file(topology).suffix.lower() in (".xtc", ".trr", ".dcd", ".nc"):
        raise InputError(f"{topology}: is a trajectory; the topology is a file such as a tpr, gro, pdb or psf")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on guessed attributes; the CVs say which guesses matter
            return MDAnalysis.Universe(str(topology), **options)
    except MemoryError:
        raise
    except Exception as error:  # the parsers raise whatever a bad file happens to cause
        raise _topology_error(topology, error, MDAnalysis.__version__) from None


def select(universe: "Universe", text: str, index: Index = None) -> "AtomGroup":
    """Return the atoms of an index group or of an MDAnalysis selection.

    Parameters
    ----------
    universe : Universe
    text : str
        The name of a group in `index`, or else a selection such as ``"resid 1"``. A plain list such as
        ``"bynum 9 5 7"`` or ``"index 8 4 6"`` keeps its order; other selections have that of the topology.
    index : path or mapping, optional
        An ndx file, or what `read_index` returned. A group keeps its order of atoms.
    """
    groups = index_groups(index)
    names = [name for name in groups if name == text] or [name for name in groups if name.lower() == text.lower()]
    if names:
        indices = np.asarray(groups[names[0]], dtype=np.int64)
        if len(indices) and indices.max() >= len(universe.atoms):
            raise InputError(
                f"the index group {names[0]!r} names atom {indices.max() + 1}, but {_name(universe)} has only "
                f"{len(universe.atoms)} atoms"
            )
        atoms = universe.atoms[indices]
    else:
        listing = re.fullmatch(r"\s*(index|bynum)((?:\s+[0-9]+)+)\s*", text)
        ordered = [f"{listing[1]} {number}" for number in dict.fromkeys(listing[2].split())] if listing else [text]
        try:
            atoms = universe.select_atoms(*ordered) if text.strip() else universe.atoms[:0]
        except Exception as error:  # SelectionError, or whatever a missing attribute or position causes
            known = f" nor one of the index groups ({listed(groups, 20)})" if groups else ""
            raise InputError(f"{text!r} is not a selection that {_name(universe)} allows{known}: {error}") from None
    if not len(atoms):
        raise InputError(f"the selection {text!r} is empty: it matches no atom of {_name(universe)}")
    return atoms


def index_groups(index: Index) -> Mapping[str, np.ndarray]:
    """Return the groups of an ndx file; those of None are none, and groups already read are returned as they are."""
    return {} if index is None else index if isinstance(index, Mapping) else read_index(index)


def _name(universe: "Universe") -> str:
    return str(universe.filename) if isinstance(universe.filename, str | Path) else "the topology"


def _topology_error(path: PathLike, error: Exception, version: str) -> InputError:
    cause: BaseException | None = error
    while cause is not None:
        if "tpx version" in str(cause):
            return InputError(
                f"{path}: this tpr version is not one that MDAnalysis {version} reads; upgrade MDAnalysis, or give "
                "a tpr from an older grompp as the topology. The gro file also serves, but holds no masses, bonds or "
                "constraints: centres are then weighted by guesses, and the CV's mass is found from the data"
            )
        cause = cause.__cause__ or cause.__context__
    if "isn't a valid topology format" in str(error):
        return InputError(f"{path}: MDAnalysis knows no topology format with the ending {Path(path).suffix!r}")
    return unreadable(path, ValueError(" ".join(str(error).split())[:300] or "the file is damaged or cut short"))


def _from_mdtraj(topology: "mdtraj.Topology") -> "Universe":
    from MDAnalysis import Universe
    from MDAnalysis.core.topologyattrs import Masses

    atoms, residues = list(topology.atoms), list(topology.residues)
    universe = Universe.empty(
        len(atoms),
        len(residues),
        atom_resindex=[atom.residue.index for atom in atoms],
        residue_segindex=[0] * len(residues),
    )
    universe.add_TopologyAttr("names", [atom.name for atom in atoms])
    universe.add_TopologyAttr("resnames", [residue.name for residue in residues])
    universe.add_TopologyAttr("resids", [residue.resSeq for residue in residues])
    masses = Masses(np.array([atom.element.mass if atom.element else 0.0 for atom in atoms]), guessed=True)
    masses.as_guessed = masses.values.copy()  # by which to tell the masses that the user sets later
    universe.add_TopologyAttr(masses)
    universe.add_TopologyAttr("bonds", [(bond[0].index, bond[1].index) for bond in topology.bonds])
    return universe


def read_index(path: PathLike) -> dict[str, np.ndarray]:
    """Read the groups of a GROMACS ndx file.

    Parameters
    ----------
    path : path

    Returns
    -------
    dict of ndarray
        For each name, the atom indices in the file's order, counted from 0 as MDAnalysis counts them. Of groups with
        one name the first is kept, with a warning if they differ.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> groups = ml.read_index("data/c60/solvated/index.ndx")
    >>> len(groups["B"]), int(groups["B"][0])
    (60, 60)
    """
    groups: list[tuple[int, str, list[str]]] = []
    for number, line in read_lines(path):
        line = line.partition(";")[0].strip()
        if header := re.match(r"\[([^\]]*)\]", line):
            groups.append((number, header[1].strip(), []))
            line = line[header.end() :]
        if line.startswith("#"):
            continue
        atoms = line.replace(",", " ").split()
        if atoms and not groups:
            raise InputError(f"{path}, line {number}: expected a group's name, such as [ Protein ], not {line[:40]!r}")
        for atom in atoms:
            if not (atom.isascii() and atom.isdecimal() and len(atom) < 12 and int(atom)):
                raise InputError(f"{path}, line {number}: {atom[:40]!r} is not an atom number; they count from 1")
            groups[-1][2].append(atom)
    if not groups:
        raise InputError(f"{path}: holds no index groups")
    index: dict[str, np.ndarray] = {}
    for number, name, atoms in groups:
        indices = np.array(atoms, dtype=np.int64) - 1
        if not np.array_equal(index.setdefault(name, indices), indices):
            warn(f"{path}, line {number}: a second, different group is named {name!r}; the first is used")
    return index
