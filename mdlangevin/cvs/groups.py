"""What a CV needs to know of its atoms from the topology: which they are, their bonds and their masses."""

import warnings
from collections.abc import Sequence
from itertools import islice
from os import PathLike
from typing import Protocol, TypeAlias, cast

import numpy as np
from MDAnalysis import AtomGroup, Universe
from MDAnalysis.core.groups import Atom, GroupBase, Residue, Segment, UpdatingAtomGroup
from MDAnalysis.guesser.default_guesser import DefaultGuesser
from MDAnalysis.lib.util import openany
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from ..runtime.mdanalysis_private import bonded_pairs, masses_as_guessed, masses_were_guessed

Atoms: TypeAlias = "GroupBase | Atom | Residue | Segment | Universe | Sequence[Atoms]"


class _InUniverse(Protocol):
    universe: Universe


def as_group(atoms: Atoms, role: str) -> AtomGroup:
    """Return an atom, a residue, a segment, a group or a list of these as an AtomGroup that is not empty."""
    if isinstance(atoms, UpdatingAtomGroup):
        raise InputError(f"{role} is an updating selection; a CV needs the same atoms in every frame")
    if isinstance(atoms, Atom):
        return atoms.universe.atoms[[atoms.ix]]
    if isinstance(atoms, list | tuple) and atoms:
        parts = [as_group(part, role) for part in atoms]
        return universe_of(parts).atoms[np.concatenate([part.ix for part in parts])]
    if not (isinstance(atoms, GroupBase | Residue | Segment) or hasattr(atoms, "select_atoms")):
        raise InputError(f"{role} must be an AtomGroup, such as universe.select_atoms(...), not {type(atoms).__name__}")
    if not len(group := cast(GroupBase, atoms).atoms):
        raise InputError(f"{role} is empty: the selection matches no atom")
    return group


def universe_of(owners: Sequence[_InUniverse]) -> Universe:
    """Return the one Universe that these groups or CVs belong to."""
    if any(owner.universe is not owners[0].universe for owner in owners):
        raise InputError("the atoms come from different Universes; select them all from one")
    return owners[0].universe


def bond_graph(universe: Universe) -> csr_array | None:
    """Return the symmetric matrix of the bonds, or None if the topology does not list bonds."""
    pairs = bonded_pairs(universe)
    return None if pairs is None else adjacency(pairs, len(universe.atoms))


def adjacency(pairs: np.ndarray, n_atoms: int) -> csr_array:
    """Return the symmetric matrix (atoms, atoms) that is positive for these pairs of atoms."""
    ends = np.concatenate([pairs, pairs[:, ::-1]]).T.astype(np.intc)  # the only type that older csgraph takes
    return coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n_atoms, n_atoms)).tocsr()


def bonds_among(atoms: np.ndarray, bonds: csr_array | None) -> np.ndarray:
    """Return the bonds (bonds, 2) within a group, by the places in it and in both orders."""
    if bonds is None or len(atoms) == 1:
        return np.empty((0, 2), int)
    return np.column_stack(bonds[atoms][:, atoms].nonzero())


def molecules_of(universe: Universe) -> np.ndarray:
    """Return the molecule of every atom: as the topology says, else by its bonds, else the residue."""
    if (numbers := getattr(universe.atoms, "molnums", None)) is not None:
        return np.asarray(numbers)
    bonds = bond_graph(universe)
    return universe.atoms.resindices if bonds is None else connected_components(bonds, directed=False)[1]


def masses_of(universe: Universe) -> np.ndarray:
    """Return the mass of every atom in u, and zero where it is unknown."""
    masses = np.array(getattr(universe.atoms, "masses", np.zeros(len(universe.atoms))), float)
    return np.where(np.isfinite(masses) & (masses > 0), masses, 0.0)


def mass_weights(group: AtomGroup, masses: np.ndarray, guessed: bool, name: str, notes: list[str]) -> np.ndarray:
    """Return the share of each atom in a group's centre, from the `masses` of all atoms.

    A true mass of zero is that of a virtual site. A guessed one is unknown, and then all atoms weigh the same.
    """
    masses = masses[group.ix]
    if masses.all() or (masses.any() and not guessed):
        return masses / masses.sum()
    if len(masses) > 1:
        names = sorted(set(getattr(group[masses == 0], "names", ["unnamed"])))
        notes.append(
            f"{name}: no mass is known for the atoms {', '.join(names[:5])}, so all atoms of their group weigh the "
            "same; give a topology with masses"
        )
    return np.full(len(masses), 1 / len(masses))


def guessed_among(universe: Universe, atoms: np.ndarray) -> np.ndarray:
    """Tell for each of these atoms whether its mass is a guess.

    MDAnalysis goes on calling masses guessed after the user has set them. So a mass counts as set where it is none of
    the guesses that the atom's element, type or name would give.
    """
    if not hasattr(universe.atoms[:1], "masses"):
        return np.ones(len(atoms), bool)
    if not ((is_dump := _is_dump_without_masses(universe)) or masses_were_guessed(universe)):
        return np.zeros(len(atoms), bool)
    group, masses = universe.atoms[atoms], masses_of(universe)[atoms]
    if is_dump:
        guesses = [np.ones(len(atoms)), *([_guess(group.elements, "elements")] if hasattr(group, "elements") else [])]
    elif (noted := masses_as_guessed(universe)) is not None:
        guesses = [noted[atoms]]
    elif hasattr(group, "types") or hasattr(group, "elements"):
        guesses = [_guess(getattr(group, key), key) for key in ("elements", "types", "names") if hasattr(group, key)]
    else:  # whatever guessed them, it was not MDAnalysis
        guesses = [masses]
    return np.any([masses == guess for guess in guesses], axis=0)


def _guess(labels: np.ndarray, kind: str) -> np.ndarray:
    """Return the masses that MDAnalysis gives to these elements, types or names."""
    guesser = DefaultGuesser(None)
    mass_of = guesser.guess_atom_mass if kind == "names" else guesser.get_atom_mass
    distinct, which = np.unique(labels.astype(str), return_inverse=True)
    with warnings.catch_warnings(action="ignore"):  # of the labels that it does not know
        return np.nan_to_num([mass_of(str(label)) for label in distinct])[which]


def note_on_guessed_masses(universe: Universe) -> str:
    """Return what the user should know of a CV whose atoms have no true masses."""
    if _is_dump_without_masses(universe):
        return (
            f"{universe.filename}: this dump gives no masses, so all atoms weigh the same in a centre of mass, or as "
            "their elements if it names them; the mass of the CV will be found from the data. Give the data file as "
            "the topology, or set universe.atoms.masses"
        )
    return (
        "the topology holds no masses, so they were guessed from the atom names; the mass of the CV will be found "
        "from the data instead (a tpr holds the true masses)"
    )


def dump_header(path: object) -> list[list[str]]:
    """Return the words in the lines of a LAMMPS dump up to that of its first atom; none for anything else."""
    if not isinstance(path, str | PathLike):
        return []
    try:
        with openany(str(path), "rb") as stream:
            is_dump = stream.read(6) == b"ITEM: "
            lines = [line.decode(errors="replace").split() for line in islice(stream, 10 * is_dump)]
    except (OSError, EOFError):
        return []
    return lines if len(lines) == 10 else []


def _is_dump_without_masses(universe: Universe) -> bool:
    """Tell whether the topology is a dump whose masses MDAnalysis made up, which it does not mark as a guess."""
    if not (header := dump_header(universe.filename)):
        return False
    first = dict(zip(header[8][2:], header[9], strict=False))
    # Before version 2.10 it does not read the column.
    return "mass" not in first or (float(first["mass"]) != 1 and bool((masses_of(universe) == 1).all()))


def described(group: AtomGroup, resids: np.ndarray | None = None) -> str:
    """Return which atoms a group holds, in a few words. `resids` numbers the topology's residues otherwise."""

    def ends(words: list[str], most: int = 4) -> str:
        return ", ".join(words if len(words) <= most else [*words[: most - 1], "...", words[-1]])

    numbers = group.ix + 1
    is_range = len(group) > 4 and (np.diff(numbers) == 1).all()
    text = f"{numbers[0]} to {numbers[-1]}" if is_range else ends([str(number) for number in numbers])
    text = f"atom {text}" if len(group) == 1 else f"{len(group)} atoms, {text}"
    if len(group) <= 4 and hasattr(group, "names"):
        text += f" ({ends(list(group.names))})"
    if not (hasattr(group, "resnames") and hasattr(group, "resids")):
        return text
    residues = group.residues
    labels = zip(residues.resnames, residues.resids if resids is None else resids[residues.ix], strict=True)
    count = f"{len(residues)} residues, " * (len(residues) > 4)
    return f"{text} of {count}{ends([f'{name} {number}' for name, number in labels])}"
