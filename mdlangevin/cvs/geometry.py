"""Distances, angles and dihedrals between atoms or centres of mass.

All are functions of the *arms*, the vectors from each point to the next. An arm within one molecule follows the
bonds, however long it is; any other is taken at its nearest image.
"""

import copy
import math
from abc import abstractmethod
from itertools import accumulate, pairwise
from typing import Self

import numpy as np
from MDAnalysis import Universe
from scipy.sparse import csr_array

from ..errors import InputError
from ..runtime.jit import compiled, inlined
from .box_checks import NO_PBC, edges_of, is_long_molecule, past_half
from .copies import Each, parts_of
from .featurizer import Featurizer
from .groups import Atoms, as_group, molecules_of
from .periodic import PLACEHOLDER, cells_of, is_rectangular, nearest_image, nearest_images
from .timesteps import current_frame, reader_with_positions
from .whole import Tree, spanning_tree, whole_group

_FEW_BONDS = 3  # atoms this close along the bonds are at their nearest image


class _OfCentres(Featurizer):
    """A function of the arms between some atoms or centres of mass."""

    _of_centres = True
    is_compiled = True

    def __init__(
        self,
        points: tuple[Atoms, ...],
        count: int,
        name: str,
        unit: str,
        period: float | None,
        pbc: bool,
        each: Each | None,
    ) -> None:
        if len(points) == 1 and isinstance(points[0], list | tuple):
            points = tuple(points[0])
        elif len(points) == 1:
            group = as_group(points[0], f"the group of the CV {name!r}")
            rows = group.ix[None] if each in (None, "pair") else parts_of(group, each, name)[1]
            points = (group, group) if each == "pair" else tuple(group.universe.atoms[column] for column in rows.T)
        if len(points) != count:
            raise InputError(
                f"{type(self).__name__} needs {count} atoms or groups, or one group of {count} atoms"
                f"{f' in each {each}' if each else ''}, not {len(points)}"
            )
        super().__init__(points, name, unit, period, pbc, each=each)
        self._points = [as_group(point, name).ix for point in points]
        if any(set(first) == set(second) for first, second in pairwise(self._copies.first)):
            raise InputError(f"{type(self).__name__} was given the same atoms twice in a row")

    def on(self, universe: Universe) -> Self:
        """Return the same CV on the atoms with the same indices in another Universe, with its masses and bonds.

        Returns
        -------
        Featurizer
            Of this class, with the same options.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> cv = ml.ComDistance(*ml.load_universe("data/c60/solvated/run.gro").residues[:2])
        >>> cv.masses is None, cv.on(ml.load_universe("data/c60/solvated/run.tpr")).masses is None
        (True, False)
        """
        if (last := max(atoms.max() for atoms in self._points)) >= len(universe.atoms):
            raise InputError(f"{self.name}: needs the atom at index {last}, but there are {len(universe.atoms)} atoms")
        other, points = copy.copy(self), tuple(universe.atoms[atoms] for atoms in self._points)
        _OfCentres.__init__(other, points, len(points), self.name, self.unit, self.period, self.pbc, self.each)
        return other

    @abstractmethod
    def _slopes(self, *arms: np.ndarray) -> list[np.ndarray]:
        """Return the derivative of the CV by each arm, from the arms, each (frames, 3)."""

    def compute(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        if not self._groups.paths:
            return self._shaped(_measure(*self._centres(positions, boxes), self._corners()))
        arms = self._arms(positions, boxes)
        count, frames, copies = len(arms) + 1, *arms.shape[1:3]
        points = np.zeros((frames, copies, count, 3))
        points[:, :, 1:] = arms.cumsum(axis=0).transpose(1, 2, 0, 3)
        corners, no_box = np.arange(copies * count).reshape(copies, count), cells_of(np.zeros((frames, 3, 3)))
        return self._shaped(_measure(points.reshape(frames, copies * count, 3), no_box, corners))

    def _paths_between(self, trees: list[Tree], bonds: csr_array | None) -> dict[int, Tree]:
        paths = {}
        for group, ends in enumerate(pairwise(trees if self.pbc and self.each != "pair" else ())):
            roots = np.array([tree.atoms[0, 0] for tree in ends])
            if bonds is None or not np.diff(bonds.indptr)[roots].all():
                self._note_long_molecule(roots.min(), roots.max())
            elif all(tree.bonded[1:].all() for tree in ends):
                path = spanning_tree(roots, bonds, longest=1)
                is_short = len(path.parents) <= _FEW_BONDS + 1 and all(len(tree.parents) == 1 for tree in ends)
                if path.bonded[1:].all() and not is_short:
                    paths[group] = path
        return paths

    def _note_long_molecule(self, first: int, last: int) -> None:
        """Note it if the current frame shows a long molecule between two atoms for which no bonds are listed."""
        reader = reader_with_positions(self.universe)
        if last - first < 2 or reader is None or reader.ts.dimensions is None:
            return
        (chain,), (box,) = current_frame(reader, np.arange(first, last + 1))
        if is_long_molecule(chain, box):
            self.notes.append(
                f"{self.name}: its atoms seem to lie in one molecule that is longer than half the box, but the "
                "topology has no bonds to follow, so the nearest image is taken. Give a topology with bonds, such as "
                f"a tpr; or, if the molecule is whole in all frames, {NO_PBC}"
            )

    def _corners(self) -> np.ndarray:
        """Return the places (copies, points) of each copy's points among the centres."""
        return self._groups.parts + list(accumulate(map(len, self._groups.columns[:-1]), initial=0))

    def _arms(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """Return the arms (points - 1, frames, copies, 3)."""
        centres, cells = self._centres(positions, boxes)
        arms = []
        for group, (start, end) in enumerate(pairwise(self._corners().T)):
            arm = np.take(centres, end, axis=1) - np.take(centres, start, axis=1)
            if (path := self._groups.paths.get(group)) is None:
                arms.append(nearest_images(arm, cells))
                continue
            # Each centre lies beside the first atom of its tree as that is stored; the path joins these two atoms.
            positions, (first, second) = self._checked(positions), path.atoms[:, path.members].T
            followed = whole_group(positions, cells, path, np.array([-1.0, 1.0]), False)[0]
            arms.append(arm + (followed - positions[:, second] + positions[:, first])[:, self._groups.parts[:, group]])
        return np.array(arms)

    def _gradient(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        arms = self._arms(positions, boxes)[:, :, 0]
        with np.errstate(all="ignore"):  # undefined where the points coincide or line up
            slopes = self._slopes(*arms)
        none = np.zeros_like(slopes[0])
        by_point = [arriving - leaving for arriving, leaving in pairwise([none, *slopes, none])]
        by_group = [slope[:, None] * weights[:, None] for slope, weights in zip(by_point, self._weights, strict=True)]
        return self._groups.summed(by_group)

    def _centres(self, positions: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres (frames, parts, 3) of the parts of all groups in turn, and the cells."""
        positions, cells = self._checked(positions), self._cells(positions, boxes)
        centres = [self._whole(group, positions, cells)[0] for group in range(len(self._weights))]
        return np.concatenate(centres, axis=1), cells


class _Separation(_OfCentres):
    """The length of one arm. At its nearest image, that has a meaning only up to half the box."""

    def cautions(self, values: np.ndarray, boxes: np.ndarray) -> list[str]:
        return [] if self._groups.paths else self._past_half(values, boxes)

    def _notes_on(self, values: np.ndarray, positions: np.ndarray, boxes: np.ndarray) -> list[str]:
        notes = super()._notes_on(values, positions, boxes)
        if not notes and self._groups.paths and np.isnan(positions[0]).any():
            return self._past_half(values, boxes)  # the files lack atoms on the way, so the nearest image stands in
        return notes

    def _past_half(self, values: np.ndarray, boxes: np.ndarray) -> list[str]:
        """Return a note if a distance is longer than half of a box vector that counts."""
        half = 0.5 * self.pbc * edges_of(boxes)[self._counted()].min(axis=0)
        return past_half(self.name, np.fmax.reduce(values.reshape(len(values), -1), axis=1), half)

    def _slopes(self, *arms: np.ndarray) -> list[np.ndarray]:
        return [arms[0] / _length(arms[0])]


class Distance(_Separation):
    """The distance between two atoms: along the bonds if they lie in one molecule, and else at their nearest image.

    Parameters
    ----------
    *points
        Two atoms or groups, or one group of two atoms. A group stands for its centre of mass.
    name : str
    pbc : bool
        False ignores the box.
    each : {"pair", "molecule", "residue"}, optional
        "pair" gives a copy for each molecule of the first group with each other molecule of the second (or of the
        only group). The others give one within each molecule or residue.

    Returns
    -------
    float or ndarray
        When called, the distance in nm; see `Featurizer`.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> universe = ml.load_universe("data/liquids/inputs/ions/equilibrated.gro")
    >>> sodium, oxygens = universe.select_atoms("name NA"), universe.select_atoms("name OW")
    >>> ml.Distance(sodium, oxygens, each="pair").n_copies == 6 * 279
    True
    """

    def __init__(self, *points: Atoms, name: str = "distance", pbc: bool = True, each: Each | None = None) -> None:
        super().__init__(points, 2, name, "nm", None, pbc, each)


class ComDistance(Distance):
    """The distance between the centres of mass of two groups, each made whole, taken as in `Distance`.

    Parameters
    ----------
    group_a, group_b : AtomGroup
    name : str
    pbc : bool
        False ignores the box.
    each : {"pair", "molecule", "residue"}, optional
        As in `Distance`.

    Returns
    -------
    float or ndarray
        When called, the distance in nm; see `Featurizer`.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> universe = ml.load_universe("data/c60/heavy_c60_only.tpr")
    >>> ml.ComDistance(universe.select_atoms("resid 1"), universe.select_atoms("resid 2"))
    <ComDistance 'distance' of groups of 60, 60 atoms>
    """

    def __init__(
        self, group_a: Atoms, group_b: Atoms, *, name: str = "distance", pbc: bool = True, each: Each | None = None
    ) -> None:
        super().__init__(group_a, group_b, name=name, pbc=pbc, each=each)


class AxisDistance(_Separation):
    """The distance between two centres of mass along one axis, with its sign, or within a plane.

    Along an axis it is the second centre's coordinate less the first's, as in the geometry ``direction`` of GROMACS's
    pull code. In a plane it is as in the geometry ``distance`` with ``pull-coord-dim``. The first group may span the
    box along the other axes, as a membrane or a surface does.

    Parameters
    ----------
    group_a, group_b : AtomGroup
    axes : {"x", "y", "z", "xy", "xz", "yz"}
    name : str, optional
    pbc : bool
        False ignores the box.
    each : {"pair", "molecule", "residue"}, optional
        As in `Distance`.

    Returns
    -------
    float or ndarray
        When called, the distance in nm; see `Featurizer`.

    Examples
    --------
    >>> import numpy as np, mdlangevin as ml
    >>> atoms = ml.load_universe("data/butane/butane.tpr").atoms
    >>> positions, boxes = np.array([[[0, 0, 0.1], [0.03, 0.04, 2.95]]]), 3 * np.eye(3)[None]
    >>> [ml.AxisDistance(atoms[0], atoms[1], axes).compute(positions, boxes) for axes in ("z", "xy")]
    [array([-0.15]), array([0.05])]
    """

    def __init__(
        self,
        group_a: Atoms,
        group_b: Atoms,
        axes: str = "z",
        *,
        name: str | None = None,
        pbc: bool = True,
        each: Each | None = None,
    ) -> None:
        self.axes: str = "".join(sorted(str(axes).lower()))
        if self.axes not in ("x", "y", "z", "xy", "xz", "yz"):
            raise InputError(f"the axes of a distance must be one or two of x, y and z, such as z or xy, not {axes!r}")
        own_name = f"distance {'along' if len(self.axes) == 1 else 'in'} {self.axes}"
        super().__init__((group_a, group_b), 2, name or own_name, "nm", None, pbc, each)

    def compute(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        arms = self._arms(positions, boxes)[0]
        return self._shaped(arms.sum(axis=2) if len(self.axes) == 1 else np.linalg.norm(arms, axis=2))

    def _past_half(self, values: np.ndarray, boxes: np.ndarray) -> list[str]:
        if len(self.axes) == 2:
            return super()._past_half(values, boxes)
        # It cannot pass half the box, but jumps there to the other side. GROMACS stops at the same share.
        axis, values = "xyz".index(self.axes), values.reshape(len(values), -1)
        reach = np.fmax(abs(values), abs(np.diff(values, axis=0, prepend=values[:1])))
        return past_half(self.name, np.fmax.reduce(reach, axis=1), 0.49 * self.pbc * boxes[:, axis, axis], True)

    def _guides(self, group: np.ndarray) -> list[int]:
        """Return the rest of its molecules: the head groups of a bilayer belong together across their tails."""
        molecules = molecules_of(self.universe)
        touched = np.unique(molecules[group])
        return np.flatnonzero(np.isin(molecules, touched)).tolist() if len(touched) > 1 else []

    def _arms(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        arms = super()._arms(positions, boxes) * self._counted()
        if self.axes == "z" and self.pbc and not self._groups.paths:
            # In a tilted box the nearest image may lie a level up or down, depending on x and y, which do not count.
            heights = np.asarray(boxes, float)[:, :, 2:]
            level = ~heights[:, :2].any(axis=1) & (heights[:, 2] > PLACEHOLDER)
            arms[..., 2] -= heights[:, 2] * np.rint(arms[..., 2] / np.where(level, heights[:, 2], np.inf))
        return arms

    def _counted(self) -> np.ndarray:
        return np.array([axis in self.axes for axis in "xyz"])

    def _slopes(self, *arms: np.ndarray) -> list[np.ndarray]:
        return [np.ones_like(arms[0]) * self._counted()] if len(self.axes) == 1 else super()._slopes(*arms)


class Angle(_OfCentres):
    """The angle at the second of three points.

    Parameters
    ----------
    *points
        Three atoms or groups, or one group of three atoms in order. A group stands for its centre of mass.
    name : str
    pbc : bool
        False ignores the box.
    each : {"molecule", "residue"}, optional
        Gives a copy within each of these.

    Returns
    -------
    float or ndarray
        When called, the angle in rad, from 0 to pi; see `Featurizer`.

    Examples
    --------
    >>> import numpy as np, mdlangevin as ml
    >>> cv = ml.Angle(ml.load_universe("data/butane/butane.tpr").atoms[:3])
    >>> corner = np.array([[[0.15, 0, 0], [0, 0, 0], [0, 0.15, 0]]])
    >>> np.degrees(cv.compute(corner, np.zeros((1, 3, 3))))
    array([90.])
    """

    def __init__(self, *points: Atoms, name: str = "angle", pbc: bool = True, each: Each | None = None) -> None:
        super().__init__(points, 3, name, "rad", None, pbc, each)

    def _slopes(self, *arms: np.ndarray) -> list[np.ndarray]:
        first, second = arms
        normal = np.cross(first, second)
        normal /= _length(normal)
        return [np.cross(normal, first) / _dot(first, first), np.cross(second, normal) / _dot(second, second)]


class Dihedral(_OfCentres):
    """The torsion of four points, with the IUPAC sign. Its period is 2 pi.

    Parameters
    ----------
    *points
        Four atoms or groups, or one group of four atoms in order. A group stands for its centre of mass.
    name : str
    pbc : bool
        False ignores the box.
    each : {"molecule", "residue"}, optional
        Gives a copy within each of these.

    Returns
    -------
    float or ndarray
        When called, the torsion in rad, from -pi to pi; see `Featurizer`.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> liquid = ml.load_universe("data/butane/inputs/equilibrated.gro")
    >>> ml.Dihedral(liquid.atoms, each="molecule")
    <Dihedral 'dihedral' of groups of 1, 1, 1, 1 atoms, in 100 copies>
    """

    def __init__(self, *points: Atoms, name: str = "dihedral", pbc: bool = True, each: Each | None = None) -> None:
        super().__init__(points, 4, name, "rad", math.tau, pbc, each)

    def _slopes(self, *arms: np.ndarray) -> list[np.ndarray]:
        first, axis, last = arms
        near, far = np.cross(first, axis), np.cross(axis, last)
        by_first, by_last = _length(axis) * near / _dot(near, near), _length(axis) * far / _dot(far, far)
        return [by_first, -(_dot(first, axis) * by_first + _dot(last, axis) * by_last) / _dot(axis, axis), by_last]


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("fi,fi->f", first, second)[:, None]


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vectors, vectors))


_Vector = tuple[float, float, float]


@inlined
def _inner(u: _Vector, v: _Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def _cross(u: _Vector, v: _Vector) -> _Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inlined
def _arm(points: np.ndarray, start: int, end: int, cell: np.ndarray) -> _Vector:
    return nearest_image(
        points[end, 0] - points[start, 0], points[end, 1] - points[start, 1], points[end, 2] - points[start, 2], cell
    )


@inlined
def _rectangular_distances(points: np.ndarray, cell: np.ndarray, ends: np.ndarray, distances: np.ndarray) -> None:
    """Do without branches what `_arm` does: among all pairs of a liquid, no processor can predict them."""
    edges, inverse = (cell[0, 0], cell[1, 1], cell[2, 2]), (cell[3, 0], cell[4, 1], cell[5, 2])
    for pair in range(len(ends)):
        start, end, square = np.uint64(ends[pair, 0]), np.uint64(ends[pair, 1]), 0.0
        for axis in range(3):
            along = points[end, axis] - points[start, axis]
            square += (along - edges[axis] * np.rint(along * inverse[axis])) ** 2
        distances[pair] = math.sqrt(square)


@compiled
def _measure(centres: np.ndarray, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the distances, angles or torsions (frames, copies) of the 2, 3 or 4 centres in each row of `corners`."""
    copies, count = corners.shape
    values = np.empty((len(centres), copies))
    for frame in range(len(centres)):
        points, cell = centres[frame], cells[frame]
        if count == 2 and is_rectangular(cell):
            _rectangular_distances(points, cell, corners, values[frame])
            continue
        for row in range(copies):
            first = middle = last = (0.0, 0.0, 0.0)
            for corner in range(1, count):
                first, middle, last = middle, last, _arm(points, corners[row, corner - 1], corners[row, corner], cell)
            if count == 2:
                values[frame, row] = math.sqrt(_inner(last, last))
                continue
            far = _cross(middle, last)
            if count == 3:
                sine, cosine = math.sqrt(_inner(far, far)), -_inner(middle, last)
            else:
                sine, cosine = (
                    math.sqrt(_inner(middle, middle)) * _inner(first, far),
                    _inner(_cross(first, middle), far),
                )
            values[frame, row] = math.atan2(sine, cosine)
    return values
