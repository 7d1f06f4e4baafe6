"""Signs that the nearest image is not the one that is meant. They lead to notes, and never change a value."""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .groups import adjacency, bonds_among
from .periodic import cells_of, nearest_images
from .whole import Groups, Tree, for_kernel, whole_group

NO_PBC = "give the CV pbc=False (--no-pbc)"
_PROBES = 8  # atoms that are watched for jumps
_LONGEST_STEP, _USUAL_STEP = 1.0, 0.3  # nm, from an atom of a molecule to the next in the file


class BoxChecks:
    """Looks in the frames of a built-in CV for a group that spans the box, and for frames rotated against their box.

    Parameters
    ----------
    name : str
        Of the CV.
    groups : Groups
    atoms : list of ndarray
        The atoms of each group in the first copy.
    bonds : csr_array or None
    counted : ndarray of bool, (3,)
        The axes along which the positions count.
    of_centres : bool
        Whether the CV depends on the groups' centres alone, and so could be taken along fewer axes.
    """

    def __init__(
        self,
        name: str,
        groups: Groups,
        atoms: list[np.ndarray],
        bonds: csr_array | None,
        counted: np.ndarray,
        of_centres: bool,
    ) -> None:
        self._name, self._trees, self._counted, self._of_centres = name, groups.trees, counted, of_centres
        self._bonds = [bonds_among(group, bonds) for group in atoms] if groups.trees else []
        every = np.concatenate(atoms)
        molecules = every if bonds is None else connected_components(bonds, directed=False)[1][every]
        self._takes_images = not groups.trees or bool(np.ptp(molecules))  # one molecule is made whole by its bonds
        spread = np.searchsorted(groups.indices, groups.required[:: 1 + len(groups.required) // _PROBES])
        self._probes = np.unique([*spread, *(columns[0, 0] for columns in groups.columns)])

    def notes(self, positions: np.ndarray, boxes: np.ndarray) -> list[str]:
        """Return why the box misleads in a block of frames, if it does."""
        notes = [
            self._no_centre(number, spans)
            for number, (tree, bonds) in enumerate(zip(self._trees, self._bonds, strict=True), 1)
            if (spans := _spanned_axes(positions[0], boxes[0], tree, bonds, self._counted)).any()
        ]
        if not notes and self._takes_images and _are_rotated(positions.take(self._probes, axis=1), boxes):
            return [
                f"{self._name}: atoms jump by the length of a box vector, but not along it. Frames that were rotated "
                "(gmx trjconv -fit) no longer match their box, and the nearest image is then wrong. Use the frames as "
                f"they were before; or, if the atoms were brought together before the fit, {NO_PBC}"
            ]
        return notes

    def _no_centre(self, number: int, spans: np.ndarray) -> str:
        along, free = ("".join(np.array([*"xyz"])[axes]) for axes in (spans, ~spans))
        remedy = f"take the distance in {free} alone (AxisDistance, --axis-distance {free}), or "
        return (
            f"{self._name}: group {number} spans the box, and has no centre in {' and '.join(along)}, so the values "
            f"have no meaning; {remedy if free and self._of_centres else ''}select atoms that lie together"
        )


def edges_of(boxes: np.ndarray) -> np.ndarray:
    """Return the lengths (3, frames) of the box vectors."""
    return np.sqrt(np.einsum("fvi,fvi->vf", boxes, boxes, order="C"))


def past_half(name: str, reach: np.ndarray, half: np.ndarray, signed: bool = False) -> list[str]:
    """Return a note if the `reach` of a distance in some frame is beyond `half` the box there."""
    if not (beyond := (reach > half) & (half > 0)).any():
        return []
    high = math.floor(100 * half[beyond].min()) / 100
    low, flaw = (-high, "jumps") if signed else (0, "kinks")
    return [
        f"{name} passes half the box. Beyond that it has {flaw} where the nearest image changes, and a model has no "
        f"meaning; leave that part out with --within {low:g} {high:g}, or ensemble.within({low:g}, {high:g}). But if "
        f"the frames were rotated (gmx trjconv -fit), or the run was not periodic, {NO_PBC}"
    ]


def _spanned_axes(
    positions: np.ndarray, box: np.ndarray, tree: Tree, bonds: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Tell for each box vector whether a group spans the box along it in one frame, and so has no centre there.

    `bonds` are the pairs within the group. Only the vectors with a part along the `counted` axes are looked at.
    """
    shortest, count = box.diagonal().min(), len(tree.members)
    if count < 3 or shortest <= 0:
        return np.zeros(3, bool)
    atoms, cells = positions.take(tree.atoms[0], axis=0), cells_of(for_kernel(box[None]))
    if abs(nearest_images(for_kernel(atoms[None] - atoms[0]), cells)).max() < shortest / 4:  # as most groups are
        return np.zeros(3, bool)
    inverse = np.linalg.inv(box)
    spans = _leaves_no_gap(atoms, inverse) & box[:, counted].any(axis=1)
    if spans.any() and connected_components(adjacency(bonds, count), directed=False)[0] == 1:
        # One molecule may be longer than the box. It is endless only if a bond leads to its own image.
        whole = whole_group(for_kernel(positions[None]), cells, tree, np.zeros(count), True)[1][0, 0]
        spans &= np.rint(np.diff(whole[bonds], axis=1)[:, 0] @ inverse).any(axis=0)
    return spans


def _leaves_no_gap(atoms: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Tell for each box vector whether the atoms leave no clear gap along it, at which to cut them from their images.

    A gap is clear if it is half the box, or twice as wide as any other. `inverse` is that of the box.
    """
    shares = np.sort(atoms[np.isfinite(atoms[:, 0])] @ inverse % 1, axis=0)
    if len(shares) < 3:
        return np.zeros(3, bool)
    gaps = np.sort(np.concatenate([shares[1:] - shares[:-1], shares[:1] + 1 - shares[-1:]]), axis=0)
    return np.asarray((gaps[-1] < 0.5) & (gaps[-1] < 2 * gaps[-2]))


def _are_rotated(probes: np.ndarray, boxes: np.ndarray) -> bool:
    """Tell whether some atoms (frames, atoms, 3) jump by the length of a box vector, but in another direction.

    That is what crossing the boundary looks like in frames that were rotated after the run, while their box was not.
    """
    steps, shortest = probes[1:] - probes[:-1], min(boxes[0, 0, 0], boxes[0, 1, 1], boxes[0, 2, 2])
    if len(probes[0]) < 2 or not abs(steps).max(initial=0) > shortest / 4 > 0:
        return False
    steps, edges = for_kernel(steps[:, 1:] - steps[:, :1]), edges_of(boxes)
    lengths = np.linalg.norm(steps, axis=2)
    left = np.linalg.norm(nearest_images(steps, cells_of(for_kernel(boxes[1:]))), axis=2)
    room = np.maximum(3 * np.median(left, axis=0), 0.03 * shortest)
    jumps = (left > 3 * room) & (room < 0.1 * shortest)
    by_an_edge = (abs(lengths - edges[:, 1:, None]) < room).any(axis=0)
    return bool(2 * (jumps & by_an_edge).sum() > jumps.sum())


def is_long_molecule(chain: np.ndarray, box: np.ndarray) -> bool:
    """Tell whether atoms (atoms, 3) form a chain that leads to an image of its last atom other than the nearest."""
    links = np.vstack([np.diff(chain, axis=0), chain[-1] - chain[0]]).astype(np.float64)
    links = nearest_images(links[None], cells_of(for_kernel(box[None])))[0]
    lengths = np.linalg.norm(links[:-1], axis=1)
    is_chain = lengths.max() < _LONGEST_STEP and np.median(lengths) < _USUAL_STEP
    return bool(is_chain and np.linalg.norm(links[:-1].sum(axis=0) - links[-1]) > _USUAL_STEP)
