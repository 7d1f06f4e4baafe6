"""The radius of gyration and the RMSD: how far a group's atoms lie from its centre, or from a reference."""

import numpy as np
from MDAnalysis import AtomGroup

from ..errors import InputError
from .copies import Each
from .featurizer import Featurizer
from .groups import Atoms, as_group, bond_graph, bonds_among
from .timesteps import box_of, nm_per_unit, reader_with_positions

_LONGEST_BOND = 1.2  # nm; those of an elastic network stay below it


class _OfShape(Featurizer):
    """The root mean square of a vector for each atom of a group."""

    is_compiled = True

    def __init__(self, group: Atoms, name: str, pbc: bool, weighted: bool, each: Each | None) -> None:
        self._weighs = bool(weighted)
        super().__init__([group], name, "nm", None, pbc, each=each)
        if len(set(self._copies.first[0])) < 2:
            raise InputError(f"{self.name}: needs at least two atoms")

    def compute(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        return self._shaped(self._size(self._residuals(positions, boxes)))

    def _gradient(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        # The centre and the rotation minimise the size, so their own change adds nothing.
        residuals = self._residuals(positions, boxes)
        size = self._size(residuals)[:, :, None]
        slopes = residuals[:, 0] * self._weights[0][:, None] / np.where(size > 1e-9, size, np.nan)
        return self._groups.summed([slopes])

    def _residuals(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """Return the vectors (frames, copies, atoms, 3); here those from the centre."""
        centres, atoms = self._whole(0, self._checked(positions), self._cells(positions, boxes), keep_atoms=True)
        atoms -= centres[:, :, None]
        return atoms

    def _size(self, residuals: np.ndarray) -> np.ndarray:
        flat = residuals.reshape(*residuals.shape[:2], 3 * residuals.shape[2])
        return np.sqrt(np.einsum("fca,fca,a->fc", flat, flat, self._weights[0].repeat(3)))


class RadiusOfGyration(_OfShape):
    """The radius of gyration of a group, made whole.

    Parameters
    ----------
    group : AtomGroup
    name : str
    pbc : bool
        False ignores the box.
    weighted : bool
        Whether atoms count by their mass, as in ``gmx gyrate``. False counts them alike, as mdtraj does by default.
    each : {"molecule", "residue"}, optional
        Gives a copy within each of these.

    Returns
    -------
    float or ndarray
        When called, the radius in nm; see `Featurizer`.

    Examples
    --------
    >>> import numpy as np, mdlangevin as ml
    >>> cv = ml.RadiusOfGyration(ml.load_universe("data/butane/butane.tpr").atoms[:2], weighted=False)
    >>> cv.compute(np.array([[[0, 0, 0], [0.15, 0, 0]]]), np.zeros((1, 3, 3)))
    array([0.075])
    """

    def __init__(
        self,
        group: Atoms,
        *,
        name: str = "radius of gyration",
        pbc: bool = True,
        weighted: bool = True,
        each: Each | None = None,
    ) -> None:
        super().__init__(group, name, pbc, weighted, each)


class RMSD(_OfShape):
    """The root-mean-square deviation of a group, made whole, from a reference, after the best rotation and shift.

    Parameters
    ----------
    group : AtomGroup
    reference : Universe, AtomGroup or ndarray
        The current frame of a Universe with the topology's atoms or with just the group's, or of a group of as many
        atoms in the same order; it is made whole in its own box. An array (atoms, 3) is in nm, and taken as it is.
    name : str
    pbc : bool
        False ignores the box.
    weighted : bool
        Whether atoms count by their mass, as in ``gmx rms``. False counts them alike, as mdtraj does.
    each : {"molecule", "residue"}, optional
        Gives a copy within each of these. The reference is that of one copy, or holds the first.

    Returns
    -------
    float or ndarray
        When called, the deviation in nm; see `Featurizer`.

    Examples
    --------
    >>> import numpy as np, mdlangevin as ml
    >>> cv = ml.RMSD(ml.load_universe("data/butane/butane.tpr").atoms[1:3], np.array([[0, 0, 0], [0.15, 0, 0]]))
    >>> cv.compute(np.array([[[1, 1, 1], [1, 1.17, 1]]]), np.zeros((1, 3, 3)))
    array([0.01])
    """

    def __init__(
        self,
        group: Atoms,
        reference: "Atoms | np.ndarray",
        *,
        name: str = "RMSD",
        pbc: bool = True,
        weighted: bool = True,
        each: Each | None = None,
    ) -> None:
        super().__init__(group, name, pbc, weighted, each)
        count = len(self._copies.first[0])
        positions = self._positions_of(reference) if hasattr(reference, "universe") else np.asarray(reference)
        if positions.shape != (count, 3) or positions.dtype.kind not in "fiu" or not np.isfinite(positions).all():
            raise InputError(
                f"{self.name}: the reference must be a Universe, a group, or finite positions of shape ({count}, 3), "
                f"not {type(reference).__name__} of shape {positions.shape}"
            )
        bonded = bonds_among(self._copies.first[0], bond_graph(self.universe))
        if np.linalg.norm(np.diff(positions[bonded], axis=1), axis=2).max(initial=0) > _LONGEST_BOND:
            raise InputError(
                f"{self.name}: bonded atoms are over {_LONGEST_BOND} nm apart in the reference; it must be whole or "
                "have its box, hold the atoms in the same order, and as an array be in nm"
            )
        self._reference = positions - self._weights[0] @ positions

    def _residuals(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        offsets = super()._residuals(positions, boxes)
        left, _, right = np.linalg.svd(np.nan_to_num((self._reference.T * self._weights[0]) @ offsets))
        left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]  # a mirror image is another structure
        offsets -= self._reference @ (left @ right)
        return offsets

    def _positions_of(self, reference: Atoms) -> np.ndarray:
        """Return the atoms of the reference that stand for the group's, made whole."""
        given, own = as_group(reference, "the reference"), self.groups_of()[0]
        source = getattr(given.universe, "filename", None) or "the reference"
        if (reader := reader_with_positions(given.universe)) is None:
            raise InputError(f"{source}: holds no positions, so it cannot be the reference of {self.name}")
        if len(given) not in (len(own), self.n_atoms):
            raise InputError(
                f"{source}: the reference has {len(given)} atoms, the group of {self.name} {len(own)}, and the "
                f"topology {self.n_atoms}; select the same atoms in both"
            )
        unit, positions = nm_per_unit(reader), np.full((self.n_atoms, 3), np.nan)
        is_complete = len(given) == self.n_atoms and (len(own) < self.n_atoms or not isinstance(reference, AtomGroup))
        positions[slice(None) if is_complete else own.ix] = given.positions * unit
        theirs = given[own.ix] if is_complete else given
        for key in ("names", "resnames"):
            if hasattr(own, key) and hasattr(theirs, key) and (odd := getattr(own, key) != getattr(theirs, key)).any():
                self.notes.append(
                    f"{self.name}: atoms are paired by their order, but {odd.sum()} differ in their {key}, the first "
                    f"being {getattr(own, key)[odd][0]} in the topology and {getattr(theirs, key)[odd][0]} in {source}"
                )
        first, frame = self._first_copy(), box_of(reader.ts, unit)[None]
        stored = first._checked(positions[None, first.indices])
        whole = first._whole(0, stored, first._cells(stored, frame), keep_atoms=True)[1][0, 0]
        if np.ptp(whole - positions[own.ix], axis=0).max() > 1e-3:
            self.notes.append(f"{self.name}: the reference lies across the faces of its box, and was made whole")
        return np.asarray(whole)
