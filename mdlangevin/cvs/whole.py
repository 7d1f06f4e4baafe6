"""Making the groups of a CV whole across the periodic boundaries, frame by frame.

Each atom is put at the image nearest to its parent in a tree. The tree follows the bonds where there are any, and
the order of the atoms elsewhere. A link that is no bond counts only while it is short; the pieces that this leaves
are joined where they come closest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..runtime.jit import compiled, inlined
from .copies import Copies
from .periodic import nearest_image

_LONGEST_LINK = 3  # bonds between an atom and its parent: surely less than half a box
_CONTACT = 0.6  # nm: two atoms this close belong together, and not to neighbouring images
_JOINTS = 128  # of a larger group, about this many atoms are searched for the closest approach


class Tree(NamedTuple):
    """Atoms in an order in which every parent comes before its children.

    Attributes
    ----------
    atoms : ndarray, (parts, nodes)
        The column of each in the array of positions, for every part (such as a molecule) that has this tree.
    parents : ndarray
        The place of its parent in this order.
    bonded : ndarray of bool
        Whether bonds hold it to its parent.
    members : ndarray
        The place in this order of each atom of the group. The others only show the way between them.
    """

    atoms: np.ndarray
    parents: np.ndarray
    bonded: np.ndarray
    members: np.ndarray


class Groups:
    """The groups of a CV in all its copies: where their atoms stand in the array of positions, and their trees.

    A group has one *part* for each different set of atoms that it has in the copies. Copies may share a part, as the
    pairs of one ion do.

    Parameters
    ----------
    copies : Copies
    trees : list of Tree
        Of each group in the first copy, with atoms numbered as in the topology. Empty if they are not made whole.
    paths : dict of int to Tree
        Likewise, the bonds that lead from a group to the next, by the number of the former.

    Attributes
    ----------
    indices, required : ndarray
        As in `Featurizer`.
    columns : list of ndarray, each (parts, atoms)
        The places of each group's atoms in `indices`.
    parts : ndarray, (copies, groups)
        The part of each group in each copy.
    trees, paths
        For all parts, with atoms numbered by their place in `indices`.
    """

    def __init__(self, copies: Copies, trees: list[Tree], paths: dict[int, Tree]) -> None:
        self._of_first = trees, paths
        shifts, parts = zip(*(np.unique(column, return_inverse=True) for column in copies.shifts.T), strict=True)
        own = [atoms + shift[:, None] for atoms, shift in zip(copies.first, shifts, strict=True)]
        in_trees = [tree.atoms + shifts[group][:, None] for group, tree in enumerate(trees)]
        in_paths = {group: path.atoms + shifts[group][:, None] for group, path in paths.items()}
        self.required = np.unique(np.concatenate(own, axis=None))
        self.indices = np.unique(np.concatenate([*own, *in_trees, *in_paths.values()], axis=None))
        self.parts = np.column_stack(parts)
        place = self.indices.searchsorted
        self.columns = [place(atoms) for atoms in own]
        self.trees = [tree._replace(atoms=place(atoms)) for tree, atoms in zip(trees, in_trees, strict=True)]
        self.paths = {group: path._replace(atoms=place(in_paths[group])) for group, path in paths.items()}

    def of_copies(self, copies: Copies) -> "Groups":
        """Return the same groups in another choice of copies, which has the same first."""
        return Groups(copies, *self._of_first)

    def summed(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        """Sum gradients (frames, atoms, 3) by the atoms of each group into one by `indices`. There is one copy."""
        gradient = np.zeros((len(by_group[0]), len(self.indices), 3))
        for columns, part in zip(self.columns, by_group, strict=True):
            _add_at(gradient, columns[0], for_kernel(part))
        return gradient


def spanning_tree(
    atoms: np.ndarray, bonds: csr_array | None, guides: Sequence[int] = (), longest: int = _LONGEST_LINK
) -> Tree:
    """Return the tree along which to make a group whole, with atoms numbered as in the topology.

    It also holds the `guides`, and a link spans at most `longest` bonds. It starts at an atom of the group.
    """
    members = {*atoms.tolist(), *guides}
    place: dict[int, int] = {}
    parents, bonded = [], []
    unreached = set(members)
    previous = 0
    for root in [int(atoms.min()), *sorted(members)]:
        if root in unreached:
            for atom, parent in _links(root, members, unreached, bonds, longest):
                parents.append(previous if parent is None else place[parent])
                bonded.append(parent is not None)
                place[atom] = len(place)
        previous = place[root]
    places = [place[atom] for atom in atoms.tolist()]
    return Tree(
        np.array([list(place)], np.int64), np.array(parents, np.int64), np.array(bonded), np.array(places, np.int64)
    )


def _links(
    root: int, members: set[int], unreached: set[int], bonds: csr_array | None, longest: int
) -> list[tuple[int, int | None]]:
    """Return atom and parent for the members in the molecule of `root`, and for guides where they lie far apart."""
    unreached.remove(root)
    order, above = [root], {root: root}
    for atom in order:  # breadth first, until every member is found
        if bonds is None or not unreached:
            break
        for neighbour in bonds.indices[bonds.indptr[atom] : bonds.indptr[atom + 1]].tolist():
            if neighbour not in above:
                above[neighbour] = atom
                order.append(neighbour)
                unreached.discard(neighbour)
    on_the_way = set()
    for atom in reversed(order):
        if atom in members or atom in on_the_way:
            on_the_way |= {atom, above[atom]}
    links: list[tuple[int, int | None]] = [(root, None)]
    anchor = {root: (root, 0)}  # the nearest atom above that is in the tree, and the bonds to it
    for atom in (atom for atom in order[1:] if atom in on_the_way):
        parent, hops = anchor[above[atom]]
        anchor[atom] = parent, hops + 1
        if atom in members or hops + 1 == longest:
            links.append((atom, parent))
            anchor[atom] = atom, 0
    return links


def for_kernel(array: np.ndarray) -> np.ndarray:
    """Return an array of the one type that kernels take, so that each compiles once."""
    array = np.asarray(array, np.float64, order="C")
    return array if array.flags.carray else array.copy()


@compiled
def _add_at(total: np.ndarray, columns: np.ndarray, part: np.ndarray) -> None:
    for frame in range(len(total)):
        for atom in range(len(columns)):
            for axis in range(3):
                total[frame, columns[atom], axis] += part[frame, atom, axis]


@inlined
def _walk(
    positions: np.ndarray,
    cell: np.ndarray,
    tree: Tree,
    part: int,
    guide: np.ndarray,
    whole: np.ndarray,
    piece: np.ndarray,
) -> int:
    """Place each atom beside its parent, and return the number of pieces."""
    pieces = 1
    piece[0] = 0
    for axis in range(3):
        whole[0, axis] = positions[tree.atoms[part, 0], axis]
    for node in range(1, len(tree.parents)):
        atom, parent = tree.atoms[part, node], tree.parents[node]
        x, y, z = nearest_image(
            positions[atom, 0] - whole[parent, 0],
            positions[atom, 1] - whole[parent, 1],
            positions[atom, 2] - whole[parent, 2],
            cell,
        )
        if guide[node] and np.isnan(x):  # the trajectory does not store this atom
            x = y = z = 0.0
        whole[node, 0], whole[node, 1], whole[node, 2] = (
            whole[parent, 0] + x,
            whole[parent, 1] + y,
            whole[parent, 2] + z,
        )
        piece[node] = piece[parent]
        if not tree.bonded[node] and x * x + y * y + z * z > min(_CONTACT**2, cell[6, 0] / 4):
            piece[node] = pieces
            pieces += 1
    return pieces


@inlined
def _is_compact(whole: np.ndarray, cell: np.ndarray) -> bool:
    """Tell whether every pair of atoms is already at its nearest image."""
    diagonal = 0.0
    for axis in range(3):
        low = high = whole[0, axis]
        for node in range(len(whole)):
            low, high = min(low, whole[node, axis]), max(high, whole[node, axis])
        diagonal += (high - low) ** 2
    return not diagonal > cell[6, 0]


@compiled
def _join(whole: np.ndarray, piece: np.ndarray, pieces: int, cell: np.ndarray) -> None:
    """Shift the pieces together, always the one next that is closest to those already placed."""
    count = len(whole)
    joints = np.empty(count, np.int64)
    used = 0
    for node in range(count):
        at_end = node in (0, count - 1) or piece[node] != piece[node - 1] or piece[node] != piece[node + 1]
        if at_end or node % (1 + count // _JOINTS) == 0:
            joints[used] = node
            used += 1
    shifts, gaps = np.zeros((pieces, 3)), np.zeros(pieces) + np.inf
    placed = np.zeros(pieces, np.bool_)
    latest = 0
    for _ in range(pieces - 1):
        placed[latest] = True
        for anchor in joints[:used]:
            for node in joints[: used if piece[anchor] == latest else 0]:
                other = piece[node]
                if not placed[other]:
                    u = whole[node, 0] - whole[anchor, 0] - shifts[latest, 0]
                    v = whole[node, 1] - whole[anchor, 1] - shifts[latest, 1]
                    w = whole[node, 2] - whole[anchor, 2] - shifts[latest, 2]
                    x, y, z = nearest_image(u, v, w, cell)
                    if x * x + y * y + z * z < gaps[other]:
                        gaps[other] = x * x + y * y + z * z
                        shifts[other, 0], shifts[other, 1], shifts[other, 2] = x - u, y - v, z - w
        for other in range(pieces):
            if not placed[other] and (placed[latest] or gaps[other] < gaps[latest]):
                latest = other
    for node in range(count):
        for axis in range(3):
            whole[node, axis] += shifts[piece[node], axis]


@compiled
def whole_group(
    positions: np.ndarray, cells: np.ndarray, tree: Tree, weights: np.ndarray, keep_atoms: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted centres (frames, parts, 3) of whole parts, and if asked their atoms (..., members, 3)."""
    frames, (parts, nodes) = len(positions), tree.atoms.shape
    centres = np.zeros((frames, parts, 3))
    atoms = np.zeros((frames, parts, len(tree.members) if keep_atoms else 0, 3))
    whole, piece, guide = np.zeros((nodes, 3)), np.empty(nodes, np.int64), np.zeros(nodes, np.bool_)
    for node in range(nodes):
        guide[node] = True
    for node in tree.members:
        guide[node] = False
    for frame in range(frames):
        stored, cell = positions[frame], cells[frame]
        if nodes == 1 and not keep_atoms:
            for part in range(parts):
                for axis in range(3):
                    centres[frame, part, axis] = stored[tree.atoms[part, 0], axis]
            continue
        for part in range(parts):
            pieces = _walk(stored, cell, tree, part, guide, whole, piece)
            if pieces > 1 and not _is_compact(whole, cell):
                _join(whole, piece, pieces, cell)
            x = y = z = 0.0
            for member in range(len(tree.members)):
                node, weight = tree.members[member], weights[member]
                x, y, z = x + weight * whole[node, 0], y + weight * whole[node, 1], z + weight * whole[node, 2]
                for axis in range(3 if keep_atoms else 0):
                    atoms[frame, part, member, axis] = whole[node, axis]
            centres[frame, part, 0], centres[frame, part, 1], centres[frame, part, 2] = x, y, z
    return centres, atoms
