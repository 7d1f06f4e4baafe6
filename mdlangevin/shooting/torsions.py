"""The torsions about the single bonds next to a CV.

They are the commonest slow variables of a flexible molecule. Where all runs descend from one structure, a rotamer that
outlasts them is shared by all, and leaves no trace in the CV.
"""

from collections.abc import Mapping

import numpy as np
from MDAnalysis import AtomGroup, Universe
from MDAnalysis.lib.distances import calc_angles, calc_bonds
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..cvs import Dihedral, Featurizer
from ..cvs.groups import adjacency, bond_graph

Torsions = Mapping[str, list[int]]
"""The four atoms of each torsion, by its description."""

_MOST_ATOMS = 100  # of one molecule in a CV, beyond which no single bond counts as next to it
_SHORTEST_SINGLE = 0.138  # nm: double, aromatic and amide bonds are shorter
_PLANAR = np.radians(347)  # sum of the angles at an atom with three bonds; 328 degrees if it is tetrahedral
_SHELLS = 8  # of neighbours, by which atoms are told apart


def neighbouring_torsions(
    universe: Universe, cvs: list[Featurizer], x: np.ndarray, cell: np.ndarray | None
) -> Torsions:
    """Return the torsions with three staggered rotamers, about bonds that touch the CVs' atoms or lie between them.

    Left out are rings, bonds to a planar atom, rotors such as methyl groups whose rotamers are alike, and the bond of
    the first CV if that is a dihedral. The positions `x` and the `cell`, as lengths and angles, are in nm and degrees.
    """
    if (bonds := bond_graph(universe)) is None:
        return {}
    molecule = connected_components(bonds, directed=False)[1]
    of_cvs = np.unique(np.concatenate([cv.indices for cv in cvs]))
    steered = set(cvs[0].groups_of()[1].ix) | set(cvs[0].groups_of()[2].ix) if isinstance(cvs[0], Dihedral) else None
    found = {}
    numbers, counts = np.unique(molecule[of_cvs], return_counts=True)
    for number in numbers[counts <= _MOST_ATOMS]:
        atoms = np.flatnonzero(molecule == number)
        own = _Molecule(bonds[atoms][:, atoms], universe.atoms[atoms].masses, x[atoms], cell)
        for torsion in own.torsions_near(np.flatnonzero(np.isin(atoms, of_cvs))):
            if set(atoms[torsion[1:3]]) != steered:
                found[_name(universe.atoms[atoms[torsion]])] = atoms[torsion].tolist()
    return found


class _Molecule:
    """The bonds, masses and positions of one molecule, whose atoms are counted from zero."""

    def __init__(self, bonds: csr_array, masses: np.ndarray, positions: np.ndarray, cell: np.ndarray | None) -> None:
        self.positions, self.cell, self.masses = positions, cell, masses
        self.neighbours = np.split(bonds.indices, bonds.indptr[1:-1])
        self.pairs = np.array([pair for pair in zip(*bonds.nonzero(), strict=True) if pair[0] < pair[1]])
        self.kinds = np.unique(masses, return_inverse=True)[1]
        for _ in range(_SHELLS):
            around = [
                (own, *sorted(self.kinds[others])) for own, others in zip(self.kinds, self.neighbours, strict=True)
            ]
            numbers = {kind: number for number, kind in enumerate(dict.fromkeys(around))}
            self.kinds = np.array([numbers[kind] for kind in around])

    def torsions_near(self, atoms: np.ndarray) -> list[list[int]]:
        """Return a torsion about each bond that has rotamers, if it touches these atoms or parts them."""
        found = []
        for row, (one, other) in enumerate(self.pairs):
            ends = self._end(one, other), self._end(other, one)
            if ends[0] is None or ends[1] is None:
                continue
            side = connected_components(adjacency(np.delete(self.pairs, row, 0), len(self.masses)), directed=False)[1]
            single = calc_bonds(*self.positions[[one, other]], box=self.cell) > _SHORTEST_SINGLE
            if single and side[one] != side[other] and (one in atoms or other in atoms or np.ptp(side[atoms])):
                found.append([ends[0], one, other, ends[1]])
        return found

    def _end(self, atom: int, partner: int) -> int | None:
        """Return the heaviest other neighbour of an atom; None if it has none or three alike, or is planar."""
        bonded = self.neighbours[atom]
        others = bonded[bonded != partner]
        if not len(others) or (len(others) == 3 and not np.ptp(self.kinds[others])):
            return None
        if len(bonded) == 3:
            corners = self.positions[np.array([bonded, [atom] * 3, np.roll(bonded, 1)])]
            if calc_angles(*corners, box=self.cell).sum() > _PLANAR:
                return None
        return int(max(sorted(others), key=lambda other: round(self.masses[other])))


def _name(atoms: AtomGroup) -> str:
    numbers = ", ".join(map(str, atoms.ix + 1))
    return f"{'-'.join(atoms.names)} of {atoms[1].resname} {atoms[1].resid} (atoms {numbers})"
