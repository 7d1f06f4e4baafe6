"""Dividing the groups of a CV into copies: one for each atom, residue, molecule or pair of molecules.

The copies of a CV are samples of one quantity, so they must be alike. Each is then the first one with its atoms'
numbers shifted, and only the first needs to be looked at in detail.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
from MDAnalysis import AtomGroup

from ..errors import InputError
from .groups import molecules_of

Each = Literal["atom", "residue", "molecule", "pair"]


class Copies(NamedTuple):
    """The atoms of each group in the first copy, and what each copy adds to their numbers, (copies, groups)."""

    first: list[np.ndarray]
    shifts: np.ndarray

    def anchors(self, each: Each | None) -> tuple[np.ndarray, np.ndarray]:
        """Return an atom of each molecule that makes a copy (two for a pair), and its shift in every copy."""
        count = 2 if each == "pair" else 1
        return np.array([atoms[0] for atoms in self.first[:count]]), self.shifts[:, :count]


def parts_of(group: AtomGroup, each: Each, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the atoms, residues or molecules that a group touches, and its atoms in them, (parts, atoms)."""
    if each not in get_args(Each):
        raise InputError(f"{name}: each must be one of {', '.join(get_args(Each))}, not {each!r}")
    if each in ("molecule", "pair"):
        labels = molecules_of(group.universe)[group.ix]
    else:
        labels = group.resindices if each == "residue" else group.ix
    parts, counts = np.unique(labels, return_counts=True)
    atoms = np.array(group.ix[np.argsort(labels, kind="stable")], np.int64)
    if (odd := counts != counts[0]).any():
        raise _unlike(name, atoms[0], atoms[counts[: odd.argmax()].sum()], "the number of atoms")
    return parts, atoms.reshape(len(parts), -1)


def copies_of(groups: Sequence[AtomGroup], each: Each | None, divided: int, masses: np.ndarray, name: str) -> Copies:
    """Return the copies of a CV. The groups after the first `divided` belong to every copy whole."""
    whole = [np.array(group.ix, np.int64) for group in groups]
    if each is None:
        return Copies(whole, np.zeros((1, len(groups)), np.int64))
    if each == "pair" and divided != 2:
        raise InputError(f"{name}: only a distance can be taken for each pair; take it for each molecule")
    labels, parts = zip(*(parts_of(group, each, name) for group in groups[:divided]), strict=True)
    if each == "pair":
        chosen = _pairs(labels, parts, name)
    elif all(np.array_equal(other, labels[0]) for other in labels):
        chosen = np.tile(np.arange(len(labels[0])), (divided, 1))
        _check_alike(np.concatenate(parts, axis=1), masses, name)
    else:
        hint = '; each="pair" takes each of one group with each of the other' * (divided == 2)
        raise InputError(f"{name}: for each {each}, every group needs atoms in the same {each}s{hint}")
    shifts = np.zeros((chosen.shape[1], len(groups)), np.int64)
    for group, (atoms, numbers) in enumerate(zip(parts, chosen, strict=True)):
        _check_alike(atoms, masses, name)
        whole[group], shifts[:, group] = atoms[numbers[0]], atoms[numbers, 0] - atoms[numbers[0], 0]
    return Copies(whole, shifts)


def _pairs(labels: Sequence[np.ndarray], parts: Sequence[np.ndarray], name: str) -> np.ndarray:
    """Return the parts (2, pairs) in different molecules. Where the groups overlap, a pair counts in one order only."""
    first, second = labels[0][:, None], labels[1][None, :]
    taken = first != second
    shared, ours, theirs = np.intersect1d(labels[0], labels[1], return_indices=True)
    if np.array_equal(np.sort(parts[0][ours]), np.sort(parts[1][theirs])):
        taken &= ~(np.isin(first, shared) & np.isin(second, shared) & (first > second))
    if not taken.any():
        raise InputError(f"{name}: the two groups lie in one molecule, so there is no pair of molecules")
    return np.array(np.nonzero(taken))


def _check_alike(parts: np.ndarray, masses: np.ndarray, name: str) -> None:
    layout = parts - parts[:, :1]
    for what, same in [
        ("masses", masses[parts] == masses[parts[0]]),
        ("the order of their atoms", layout == layout[0]),
    ]:
        if not same.all():
            raise _unlike(name, parts[0, 0], parts[same.all(axis=1).argmin(), 0], what)


def _unlike(name: str, first: int, other: int, what: str) -> InputError:
    return InputError(
        f"{name}: the copies must be alike, but those with the atoms at index {first} and {other} differ in {what}; "
        "select one kind of molecule"
    )
