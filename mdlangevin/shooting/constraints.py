"""What constraints and virtual sites do to the mass of the CVs.

With g the CVs' gradients, M the masses and C the gradients of the constrained distances, the inverse mass is
``g M^-1 g - b A^-1 b``. Here ``b = C M^-1 g`` is how fast a force along a CV would stretch each of those distances, and
``A = C M^-1 C^T`` is the coupling matrix of SHAKE and LINCS.

The module has four parts, in the order in which they are used:

1. `nearby_bonds` takes from the topology the bonds that are close enough to the CVs to matter.
2. `constrained_inverse_mass` evaluates the formula in some frames, and says how uncertain it is.
3. Which bonds are constraints is read from a tpr, and checked against the frames; without a tpr the frames decide.
4. Constrained atoms that the files do not store, such as hydrogens, are rebuilt from their internal coordinates.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, triu
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..cvs import Featurizer
from ..cvs.groups import adjacency, bond_graph
from ..cvs.periodic import cells_of, nearest_images
from ..io.tpr import Mechanics, Terms, mechanics_of

_REACH = 3  # bonds beyond those that are stretched; along a constrained chain the effect falls tenfold with each
_DEEPEST_SITE = 8  # virtual sites built on virtual sites

_RIDGE = 1e-9  # relative, on the diagonal of A, which redundant constraints make singular
_BOUNDARY_FRAMES = 16  # in which the effect of the bonds beyond the reach is bounded
_HELD = 1e-6  # of its inverse mass, left to an atom that is held still

_FEWEST_FRAMES = 20  # that can show a distance to be constant
_GRIDS = 1e-2, 1e-3, 1e-4  # nm, to which files round their positions
_SOLVER = 1e-4  # nm, within which SHAKE and LINCS hold a distance
_THERMAL = 5e-4  # nm; the stiffest bonds vary by three times as much at room temperature

_ANGLES = 3  # that fix the direction of a bond
_LEAST_SINE = 0.3  # by which a reference bond must stand out of the line or plane of those before it


@dataclass(frozen=True, eq=False)
class NearbyBonds:
    """The bonds near the CVs, which may be constraints. Pairs and terms number the atoms by their place in `atoms`.

    Attributes
    ----------
    atoms : ndarray
        In rising order.
    masses : ndarray
    frozen : ndarray of bool, (atoms, 3)
    stretched : ndarray of bool
        The ends of the bonds that a force along a CV would stretch.
    boundary : ndarray of bool
        The atoms with bonds that lead further out.
    pairs : ndarray, (pairs, 2)
        The distances that may be fixed.
    lengths : ndarray or None
        Of the pairs that the topology constrains, and NaN for the others. None if it does not say.
    angles : Terms
        The cosines of the angles at rest.
    """

    atoms: np.ndarray
    masses: np.ndarray
    frozen: np.ndarray
    stretched: np.ndarray
    boundary: np.ndarray
    pairs: np.ndarray
    lengths: np.ndarray | None
    angles: Terms


class Snapshots(NamedTuple):
    """Samples with the gradients (samples, cvs, atoms, 3), positions and boxes of the atoms that may be constrained."""

    values: np.ndarray
    inverse: np.ndarray
    gradients: np.ndarray
    positions: np.ndarray
    boxes: np.ndarray


# 1. The topology


def nearby_bonds(cvs: Sequence[Featurizer], masses: np.ndarray, frozen: np.ndarray) -> tuple[Terms, NearbyBonds | None]:
    """Return the real atoms behind the CVs' virtual sites, and the bonds near them if a constraint can act on a CV.

    `masses` and `frozen` are those of all atoms. The CVs have no copies.
    """
    if any(cv.masses is None for cv in cvs):
        return _no_terms(2), None
    universe = cvs[0].universe
    moved = [(atoms, one and (frozen[atoms] == frozen[atoms[0]]).all()) for cv in cvs for atoms, one in cv._moved()]
    atoms = np.unique(np.concatenate([atoms for atoms, _ in moved]))
    massless = atoms[masses[atoms] == 0]
    if all(cv.exact_mass for cv in cvs) and not len(massless) and not frozen[atoms].any():
        return _no_terms(2), None
    mechanics, bonds = mechanics_of(universe), bond_graph(universe)
    sites = _no_terms(2) if mechanics is None else _site_weights(mechanics.sites, massless, masses)
    if mechanics is not None:
        fixed = adjacency(mechanics.constraints.atoms, len(masses))
        bonds = fixed if bonds is None else fixed + bonds
    if bonds is None:
        return sites, None
    pairs = np.column_stack(bonds.nonzero())
    pairs = pairs[(masses[pairs] > 0).all(axis=1) & ~frozen[pairs].all(axis=(1, 2))]
    stretched = np.zeros(len(masses), bool)
    for atoms, as_one in [*moved, (sites.atoms[:, 1], False)]:
        ends = np.isin(pairs, atoms)
        stretched[pairs[ends[:, 0] != ends[:, 1] if as_one else ends.any(axis=1)]] = True
    if not stretched.any():
        return sites, None
    return sites, _within_reach(stretched, adjacency(pairs, len(masses)), masses, frozen, mechanics)


def _within_reach(
    stretched: np.ndarray, bonds: csr_array, masses: np.ndarray, frozen: np.ndarray, mechanics: Mechanics | None
) -> NearbyBonds:
    """Return the bonds within `_REACH` of the stretched ones."""
    near = stretched
    for _ in range(_REACH):
        near = near | (bonds @ near > 0)
    atoms = np.flatnonzero(near)
    inside = bonds[atoms][:, atoms]
    # Without a list of constraints, the far side of an angle is a candidate too: that is how water is kept rigid.
    pairs = np.column_stack(triu(inside if mechanics else inside + inside @ inside, 1).nonzero())
    lengths = None
    if mechanics:
        ends, values = mechanics.constraints.among(atoms)
        listed = dict(zip(map(tuple, np.sort(ends).tolist()), values.tolist(), strict=True))
        lengths = np.array([listed.get(tuple(pair), np.nan) for pair in pairs.tolist()])
    angles = mechanics.angles.among(atoms) if mechanics else _no_terms(3)
    boundary = (bonds @ ~near > 0)[atoms]
    return NearbyBonds(atoms, masses[atoms], frozen[atoms], stretched[atoms], boundary, pairs, lengths, angles)


def _site_weights(sites: Terms, wanted: np.ndarray, masses: np.ndarray) -> Terms:
    """Return the wanted virtual sites as weighted means of real atoms, through any sites that they are built on."""
    rows = np.isin(sites.atoms[:, 0], wanted)
    if not rows.any():
        return _no_terms(2)
    shape = len(masses), len(masses)
    others = np.setdiff1d(np.arange(len(masses)), sites.atoms[:, 0])
    step = coo_array((sites.values, tuple(sites.atoms.T)), shape=shape).tocsr()
    step += coo_array((np.ones(len(others)), (others, others)), shape=shape).tocsr()
    weights = coo_array((sites.values[rows], tuple(sites.atoms[rows].T)), shape=shape).tocsr()
    for _ in range(_DEEPEST_SITE):
        weights = weights @ step
    found = weights.tocoo()
    return Terms(np.column_stack([found.row, found.col]).astype(np.int64), found.data)


def _no_terms(width: int) -> Terms:
    """Return no rows of this many atoms."""
    return Terms(np.empty((0, width), np.int64), np.empty(0))


# 2. The formula


def constrained_inverse_mass(snapshots: Snapshots, near: NearbyBonds, notes: list[str]) -> tuple[np.ndarray, float]:
    """Return the inverse mass (samples, cvs, cvs) in the snapshots, and its relative standard deviation.

    That is infinite if it is not known which distances are constrained.
    """
    cells = cells_of(np.array(snapshots.boxes, np.float64, order="C"))
    fixed, free = _fixed_and_free(snapshots.positions, cells, near.pairs)
    if near.lengths is None:
        inverse, error = _projected(snapshots, cells, near, Terms(near.pairs[fixed], np.zeros(fixed.sum())))
        return inverse, error if (fixed | free).all() else np.inf
    listed = np.isfinite(near.lengths)
    inverse, error = _projected(snapshots, cells, near, Terms(near.pairs[listed], near.lengths[listed]))
    if not len(disputed := np.flatnonzero(np.where(listed, free, fixed))):
        return inverse, error
    first, second = near.atoms[near.pairs[disputed[0]]]
    what = "a constraint in the tpr, but varies" if listed[disputed[0]] else "no constraint in the tpr, but is constant"
    notes.append(
        f"the distance of the atoms at index {first} and {second} is {what} in the frames; is the tpr that of these "
        "runs? The mass of the CV will be checked against the data"
    )
    return inverse, np.inf


def _projected(
    snapshots: Snapshots, cells: np.ndarray, near: NearbyBonds, constraints: Terms
) -> tuple[np.ndarray, float]:
    """Return the inverse mass under these constraints, and how much the atoms that were not seen could change it."""
    cluster = connected_components(adjacency(constraints.atoms, len(near.atoms)), directed=False)[1]
    touched = np.isin(cluster[constraints.atoms[:, 0]], cluster[near.stretched])
    if not touched.any():
        return snapshots.inverse, 0.0
    pairs, lengths = constraints.atoms[touched], constraints.values[touched]
    stored = np.isfinite(snapshots.positions).all(axis=(0, 2))
    steps = [] if stored[pairs].all() else _building_steps(stored, Terms(pairs, lengths), near.angles)
    random, mobility = np.random.default_rng(0), np.where(near.frozen.all(axis=1), _HELD, 1.0) / near.masses
    accelerations = snapshots.gradients * mobility[:, None]
    relative = accelerations[:, :, pairs[:, 1]] - accelerations[:, :, pairs[:, 0]]
    draws = []
    for _ in range(2 if steps else 1):
        directions = _unit(_separations(_rebuilt(snapshots.positions, cells, steps, random), cells, pairs))
        stretch = np.einsum("fapi,fpi->fpa", relative, directions)
        draws.append(_constraint_terms(stretch, directions, pairs, mobility))
    inverse = snapshots.inverse - np.mean(draws, axis=0).sum(axis=1)
    scale = np.maximum(np.einsum("faa->a", inverse) / len(inverse), 1e-300)

    # Two draws differ on average by 2 / sqrt(pi) standard deviations. Those of the clusters add up in full, since all
    # may be off in the same direction, as the waters around an ion are.
    change = np.einsum("fpaa->pfa", draws[0] - draws[-1])
    by_cluster = np.zeros((cluster.max() + 1, *change.shape[1:]))
    np.add.at(by_cluster, cluster[pairs[:, 0]], change)
    error = np.sqrt(np.pi) / 2 * abs(by_cluster).sum(axis=0).mean(axis=0)
    if near.boundary[pairs].any():  # whatever lies beyond the boundary can at most hold it still
        some = slice(None, None, max(1, len(inverse) // _BOUNDARY_FRAMES))
        held = _constraint_terms(stretch[some], directions[some], pairs, mobility * np.where(near.boundary, _HELD, 1.0))
        error += np.einsum("fpaa->a", held - draws[-1][some]) / len(held)
    if (near.frozen.any(axis=1) != near.frozen.all(axis=1))[pairs].any():
        error += np.inf  # mdrun constrains such an atom as if it were free, and then puts it back
    return (inverse + inverse.transpose(0, 2, 1)) / 2, float((error / scale).max())


def _constraint_terms(
    stretch: np.ndarray, directions: np.ndarray, pairs: np.ndarray, mobility: np.ndarray
) -> np.ndarray:
    """Return the terms (frames, pairs, cvs, cvs) of ``b A^-1 b``, from one sparse system for all frames."""
    frames, count, cvs = stretch.shape
    signs = coo_array((np.tile([-1.0, 1.0], count), (np.arange(count).repeat(2), pairs.ravel())))
    shared = (signs.multiply(mobility[: signs.shape[1]]) @ signs.T).tocsc()
    rows, columns = shared.indices, np.arange(count).repeat(np.diff(shared.indptr))
    cosines = np.einsum("fpi,fpi->fp", directions[:, rows], directions[:, columns])
    entries = shared.data * np.where(rows == columns, 1 + _RIDGE, cosines)
    frame = np.arange(frames)[:, None]
    starts = np.append(shared.indptr[:-1] + shared.nnz * frame, entries.size)
    matrix = csc_array((entries.ravel(), (rows + count * frame).ravel().astype(np.intc), starts.astype(np.intc)))
    # Bonded atoms stand close in a topology, so its order fills in little; A is positive, so it needs no pivots.
    factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
    forces = factors.solve(stretch.reshape(-1, cvs)).reshape(stretch.shape)
    return stretch[..., :, None] * forces[..., None, :]


# 3. Constraints as the frames show them


def _fixed_and_free(positions: np.ndarray, cells: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs whose distance is constant within its rounding, and those where it clearly varies.

    A pair is neither if an atom is not stored, or if the frames are too few or too coarsely rounded to tell.
    """
    if len(positions) < _FEWEST_FRAMES:
        return np.zeros(len(pairs), bool), np.zeros(len(pairs), bool)
    scatter = np.linalg.norm(_separations(positions, cells, pairs), axis=2).std(axis=0)
    rounding = _grid(positions) / np.sqrt(6)  # the scatter of a difference of two rounded numbers
    return (scatter < 1.5 * rounding + _SOLVER) & (rounding < _THERMAL), scatter > 2 * rounding + _THERMAL


def _grid(positions: np.ndarray) -> float:
    """Return the coarsest spacing to which the positions of any frame are rounded, or zero."""
    known = positions[:, np.isfinite(positions).all(axis=(0, 2))][:, :100].astype(float)
    for grid in _GRIDS:
        if (abs(known / grid - np.rint(known / grid)) < 0.02).all(axis=(1, 2)).any():
            return grid
    return 0.0


# 4. Atoms that are not stored


class _Step(NamedTuple):
    """Atoms that can be built at once, as rows of a Z-matrix.

    Each stands at its length from its anchor, and at given angles to the anchor's bonds to up to three reference
    atoms. A reference that is the anchor itself stands for none.
    """

    atoms: np.ndarray
    anchors: np.ndarray
    lengths: np.ndarray
    references: np.ndarray
    cosines: np.ndarray


def _building_steps(stored: np.ndarray, constraints: Terms, angles: Terms) -> list[_Step]:
    """Return the steps that build every atom of the constraints which is not stored."""
    lengths: dict[int, dict[int, float]] = defaultdict(dict)
    for (first, second), length in zip(constraints.atoms.tolist(), constraints.values.tolist(), strict=True):
        lengths[first][second] = lengths[second][first] = length
    cosines: dict[tuple[int, int], dict[int, float]] = defaultdict(dict)
    for (first, centre, last), cosine in zip(angles.atoms.tolist(), angles.values.tolist(), strict=True):
        cosines[centre, first][last] = cosines[centre, last][first] = cosine
    placed = set(np.flatnonzero(stored).tolist())
    steps = []
    while waiting := sorted(set(lengths) - placed):
        anchors: dict[int, int] = {}  # one atom for each, so that the next can keep its angle to it
        for atom in waiting:
            if (anchor := min(placed.intersection(lengths[atom]), default=None)) is not None:
                anchors.setdefault(anchor, atom)
        rows = []
        for anchor, atom in anchors.items():
            known = cosines[anchor, atom] | dict(_triangles(lengths, anchor, atom))
            references = [(reference, cosine) for reference, cosine in known.items() if reference in placed]
            references = [*references, *[(anchor, 0.0)] * _ANGLES][:_ANGLES]
            rows.append((atom, anchor, lengths[anchor][atom], *zip(*references, strict=True)))
        if rows:
            steps.append(_Step(*map(np.array, zip(*rows, strict=True))))
        placed.update(anchors.values() or waiting[:1])  # a cluster without a stored atom starts anywhere
    return steps


def _rebuilt(positions: np.ndarray, cells: np.ndarray, steps: list[_Step], random: np.random.Generator) -> np.ndarray:
    """Return the positions with one draw of the atoms that are not stored.

    What the angles leave open is drawn at random: nothing for a CH2 group, the turn of a hydroxyl, the orientation of
    a water.
    """
    positions = np.nan_to_num(positions.astype(float))
    for step in steps:
        direction = np.zeros((len(positions), len(step.atoms), 3))
        axes: list[np.ndarray] = []
        for references, cosines in zip(step.references.T, step.cosines.T, strict=True):
            if (references == step.anchors).all():
                break
            bond = _unit(_separations(positions, cells, np.column_stack([step.anchors, references])))
            new = _perpendicular(bond, axes)
            size = np.sqrt(_dot(new, new))
            axes.append(_unit(new) * (size > _LEAST_SINE))
            direction += axes[-1] * (cosines[:, None] - _dot(direction, bond)) / np.maximum(size, _LEAST_SINE)
        left_open = _unit(_perpendicular(random.normal(size=direction.shape), axes))
        direction += left_open * np.sqrt(np.maximum(0, 1 - _dot(direction, direction)))
        positions[:, step.atoms] = positions[:, step.anchors] + step.lengths[:, None] * _unit(direction)
    return positions


def _triangles(lengths: dict[int, dict[int, float]], anchor: int, atom: int) -> Iterator[tuple[int, float]]:
    """Yield the third corners of the rigid triangles on a constraint, with the cosine of the angle at `anchor`."""
    for corner in sorted(lengths[anchor].keys() & lengths[atom].keys()):
        near, far, across = lengths[anchor][atom], lengths[anchor][corner], lengths[atom][corner]
        yield corner, (near**2 + far**2 - across**2) / max(2 * near * far, 1e-12)


def _separations(positions: np.ndarray, cells: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return the vectors (frames, pairs, 3) from the first to the second atom of each pair, at the nearest image."""
    vectors = np.take(positions, pairs[:, 1], axis=1).astype(float) - np.take(positions, pairs[:, 0], axis=1)
    return nearest_images(np.ascontiguousarray(vectors), cells)


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Return the vectors at length one, and zero for those that are no more than rounding errors."""
    length = np.sqrt(_dot(vectors, vectors))
    return vectors / np.where(length > 1e-9, length, np.inf)


def _perpendicular(vectors: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """Return the vectors without their parts along some orthonormal axes."""
    for axis in axes:
        vectors = vectors - axis * _dot(vectors, axis)
    return vectors


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("fai,fai->fa", first, second)[..., None]
