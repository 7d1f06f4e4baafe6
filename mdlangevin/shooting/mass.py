"""The mass of the CVs from the topology.

Without constraints, the inverse mass in a frame is the matrix ``sum_i grad_i q_a . grad_i q_b / m_i``, over the atoms
that can move. A `Sampler` goes to the workers and evaluates it in a few frames of each block, chosen to cover the range
of the CVs. `Pool` keeps a bounded number of those samples. `MassEstimator` stays in the calling process, takes away
what the constraints forbid (see `constraints`), and judges whether the result is exact.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from MDAnalysis import AtomGroup, Universe
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..cvs import Featurizer
from ..cvs.featurizer import check_same_copies
from ..cvs.groups import as_group, bond_graph, masses_of, molecules_of
from ..ensemble import TopologyMass
from ..errors import InputError
from ..io.topology import Index, select
from ..io.tpr import Terms, system_of
from ..io.trajectory import Frames
from .constraints import NearbyBonds, Snapshots, constrained_inverse_mass, nearby_bonds

Frozen: TypeAlias = AtomGroup | str | np.ndarray | Sequence[Sequence[bool]] | Literal[False] | None

_MOST_SAMPLES = 3000
_FRAMES_PER_SAMPLE = 32
_FEWEST_PER_BLOCK = 8, 64  # samples, for a CV of many atoms and for one of few
_ATOMS_PER_BLOCK = 1024  # in all samples of a block, between those two
_FEWEST_SNAPSHOTS, _FEWEST_SNAPSHOTS_PER_BLOCK = 32, 4
_CANDIDATES, _CANDIDATES_PER_SAMPLE = 2**12, 12  # frames of copies in a block, among which the samples are chosen
_FEWEST_STILL = 16  # frames in which an atom must not move to count as standing still
_GOLDEN = 0.6180339887498949  # its multiples, modulo 1, fall evenly and follow no period
_SNAPSHOT_ATOMS = 150_000  # in all snapshots together; this bounds the cost of the constraints
_ATOMS_AT_ONCE = 2**20  # in all copies that are compared together

_EXACT_WITHIN = 0.022  # the relative standard deviation of a mass that counts as exact
_LEAST_LEFT = 1e-6  # of the inverse mass without constraints; less means that a CV is itself constrained
_NEIGHBOURS = 4  # snapshots from which a sample takes the effect of the constraints
_STRETCHES = 8  # of the range of the CVs, in each of which the mean must be known


class Samples(NamedTuple):
    """The CVs (samples, cvs) and the inverse mass there without constraints (samples, cvs, cvs)."""

    values: np.ndarray
    inverse: np.ndarray


Rows = TypeVar("Rows", Samples, Snapshots)


class Pool(Generic[Rows]):
    """Collects samples in bounded memory, and keeps at most `most` of them across the range of the CVs."""

    def __init__(self, most: int) -> None:
        self.most, self._count = most, 0
        self._parts: list[Rows] = []

    def add(self, rows: Rows | None) -> None:
        """Add samples, if there are any."""
        if rows is not None:
            self._parts.append(rows)
            self._count += len(rows.values)
        if self._count > 8 * self.most:
            self._thin()

    def result(self) -> Rows | None:
        """Return the samples that are kept, or None."""
        if not self._count:
            return None
        self._thin()
        return self._parts[0]

    def _thin(self) -> None:
        columns = [np.concatenate(column) for column in zip(*self._parts, strict=True)]
        chosen = spread_over_range(columns[0], self.most)
        self._parts, self._count = [type(self._parts[0])(*(column[chosen] for column in columns))], len(chosen)


class MassEstimator:
    """Prepares the `sampler` for some CVs, collects what it finds in each file, and gives the mass.

    Parameters
    ----------
    cvs : sequence of Featurizer
    frozen, index
        As in `ShootingAnalysis`.

    Attributes
    ----------
    sampler : Sampler
    """

    def __init__(self, cvs: Sequence[Featurizer], frozen: Frozen = None, index: Index = None) -> None:
        check_same_copies(cvs)
        self._cvs, universe = cvs, cvs[0].universe
        self._has_masses = all(cv.masses is not None for cv in cvs)
        masses = masses_of(universe)
        for cv in cvs:
            if cv.masses is not None:  # as they were when the CV was made
                masses[cv.indices] = cv.masses
        known = _frozen_coordinates(frozen, universe, index)
        held = np.zeros((len(masses), 3), bool) if known is None else known
        sites, self._near = nearby_bonds([cv._first_copy() for cv in cvs], masses, held)
        near = self._near.atoms if self._near else np.empty(0, np.int64)
        watches = known is None and universe.filename is not None and self._has_masses
        self.sampler = Sampler(cvs, masses, sites, near, held, watches)
        (self._samples, self._snapshots), self._still = self.sampler.pools(), False
        self._unread = []
        if str(universe.filename).lower().endswith(".tpr"):
            lost = {"freeze groups": known is None, "constraints": self._near and self._near.lengths is None}
            self._unread = [name for name, is_lost in lost.items() if is_lost]

    def add(self, samples: Samples | None, snapshots: Snapshots | None, still: bool) -> None:
        """Add what the sampler found in one file, and whether an atom stood still there."""
        self._samples.add(samples)
        self._snapshots.add(snapshots)
        self._still |= still

    def result(self, transformed: bool, notes: list[str]) -> TopologyMass | None:
        """Return the mass, or None if the samples give none.

        It is not exact where the gradients may not tell all. If the frames were `transformed`, as by a fit, a CV may
        depend on other atoms; and an atom that stands still may be frozen.
        """
        if self._unread:
            notes.append(
                f"{self._cvs[0].universe.filename}: its {' and '.join(self._unread)} cannot be read (the version is "
                "not known, or the file or the atoms' names have changed); the mass of the CV has only what the "
                "frames show of them"
            )
        found = _inverse_mass(self._samples.result(), self._snapshots.result(), self._near, notes)
        if found is not None:
            samples, error = found
            known = all(cv._has_bonds_and_masses for cv in self._cvs) and self.sampler.covers_all
            exact = known and not (transformed or self._still) and error <= _EXACT_WITHIN
            return TopologyMass(*samples, bool(exact))
        if self._has_masses:
            notes.append(
                "the topology does not give the mass of the CV (an atom has no mass, the gradient is unknown or "
                "zero, or frozen atoms or constraints fix the CV); it will be found from the data"
            )
        return None


def _inverse_mass(
    samples: Samples | None, snapshots: Snapshots | None, near: NearbyBonds | None, notes: list[str]
) -> tuple[Samples, float] | None:
    """Return the samples under the constraints, and their relative standard deviation. None if a CV cannot move."""
    if samples is None or not (np.linalg.eigvalsh(samples.inverse.mean(axis=0)) > 0).all():
        return None
    if near is None or snapshots is None:
        return samples, 0.0
    inverse, error = constrained_inverse_mass(snapshots, near, notes)
    if np.linalg.eigvalsh(_share(inverse.mean(axis=0), snapshots.inverse.mean(axis=0))).min() < _LEAST_LEFT:
        return None
    if len(snapshots.values) >= len(samples.values):
        return Samples(snapshots.values, inverse), error
    # Many atoms allow few snapshots. Every sample keeps the share of its inverse mass that the nearest of them keep.
    span = np.where(np.ptp(samples.values, axis=0) > 0, np.ptp(samples.values, axis=0), 1.0)
    ranks = np.arange(1, min(_NEIGHBOURS, len(inverse)) + 1)
    nearest = KDTree(snapshots.values / span).query(samples.values / span, ranks)[1]
    root = _power(samples.inverse, 0.5)
    share = _share(inverse[nearest].mean(axis=1), snapshots.inverse[nearest].mean(axis=1))
    kept, free = (np.einsum("faa->fa", matrices) for matrices in (inverse, snapshots.inverse))
    scatter = (kept / kept.mean(axis=0) - free / free.mean(axis=0)).std(axis=0).max()
    return Samples(samples.values, root @ share @ root), np.hypot(error, scatter * np.sqrt(_STRETCHES / len(inverse)))


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return the symmetric quotient of two matrices."""
    root = _power(whole, -0.5)
    return root @ part @ root


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    powers = np.where(values > 0, values, 1.0) ** exponent * (values > 0)
    return (vectors * powers[..., None, :]) @ vectors.swapaxes(-1, -2)


def _frozen_coordinates(frozen: Frozen, universe: Universe, index: Index) -> np.ndarray | None:
    """Return (atoms, 3) truth values: as declared, or else as the tpr has them. None if neither tells."""
    if frozen is None:
        system = system_of(universe)
        return None if system is None else system.frozen
    mask = np.zeros((len(universe.atoms), 3), bool)
    if isinstance(frozen, str):
        mask[select(universe, frozen, index).ix] = True
    elif hasattr(frozen, "universe"):
        mask[as_group(frozen, "frozen").ix] = True
    elif frozen is not False:
        given = np.asarray(frozen, object if isinstance(frozen, Sequence) else None)
        if given.shape not in (mask.shape, mask.shape[:1]) or not np.isin(given, (0, 1)).all():
            raise InputError(
                f"frozen must be atoms, a selection, False, or truth values of shape {mask.shape}, one for each atom "
                f"and axis; not {type(frozen).__name__} of shape {given.shape}"
            )
        mask[:] = given.reshape(len(mask), -1)
    return mask


class Sampler:
    """Takes the samples from blocks of frames. A frame of any copy of the CVs counts as a frame of the first.

    Parameters
    ----------
    cvs : sequence of Featurizer
    masses : ndarray
        Of all atoms.
    sites : Terms
        The real atoms that carry the virtual sites of the first copy.
    near : ndarray
        The atoms in and around it that may be constrained.
    frozen : ndarray of bool, (atoms of the topology, 3)
    watches : bool
        Whether to look for atoms that stand still, since nothing says which are frozen.

    Attributes
    ----------
    atoms : ndarray
        The atoms that a block must hold, in rising order.
    cvs : list of Featurizer
        The first copy of each CV.
    covers_all : bool
        Whether all copies are sampled. Those that are bonded otherwise than the first are not.
    """

    def __init__(
        self,
        cvs: Sequence[Featurizer],
        masses: np.ndarray,
        sites: Terms,
        near: np.ndarray,
        frozen: np.ndarray,
        watches: bool,
    ) -> None:
        self.cvs = [cv._first_copy() for cv in cvs]
        first = np.unique(np.concatenate([*(cv.indices for cv in self.cvs), sites.atoms[:, 1], near]))
        self._equivalents = _EquivalentAtoms(cvs[0], first, np.column_stack([masses, frozen]))
        self.atoms = np.unique(np.concatenate([self._equivalents.all_atoms(), *(cv.indices for cv in cvs)]))
        self.covers_all = len(self._equivalents.alike) == cvs[0].n_copies
        self.most_snapshots = int(np.clip(_SNAPSHOT_ATOMS // max(1, len(near)), _FEWEST_SNAPSHOTS, _MOST_SAMPLES))
        self._columns = [np.searchsorted(first, cv.indices) for cv in self.cvs]
        self._sites, self._near, self._masses = sites.among(first), np.searchsorted(first, near), masses[first]
        self._frozen = frozen[first]
        weighed = np.concatenate([cv.required[masses[cv.required] > 0] for cv in self.cvs])
        self._watched = np.searchsorted(self.atoms, weighed if watches else weighed[:0])
        self._fewest = int(np.clip(_ATOMS_PER_BLOCK // sum(len(cv.indices) for cv in self.cvs), *_FEWEST_PER_BLOCK))

    def pools(self) -> tuple[Pool[Samples], Pool[Snapshots]]:
        """Return empty pools for what a call returns."""
        return Pool(_MOST_SAMPLES), Pool(self.most_snapshots)

    def holds_still(self, block: Frames) -> bool:
        """Tell whether a watched atom has the very same position in all frames of a block, while another moves."""
        if len(self._watched) < 2 or len(block.boxes) < _FEWEST_STILL:
            return False
        some = block.positions[:: len(block.boxes) // _FEWEST_STILL, self._watched]
        still = (some == some[0]).all(axis=(0, 2))
        return bool(still.any() and not still.all())

    def __call__(
        self, block: Frames, values: np.ndarray, check: Callable[[], None]
    ) -> tuple[Samples | None, Snapshots | None]:
        """Sample a few frames of a block, whose CVs are `values` (copies, frames, cvs).

        There are no samples if the masses or a gradient are not known. `check` is called often.
        """
        if any(cv.masses is None for cv in self.cvs):
            return None, None
        if len(values) == 1:
            chosen = self._choose(values[0], _FRAMES_PER_SAMPLE)
            values, positions, boxes = values[0, chosen], block.positions[chosen], block.boxes[chosen]
        else:
            values, positions, boxes = self._of_copies(block, values)
        if not len(values) or (gradients := self._gradients(positions, boxes, check)) is None:
            return None, None
        scaled = gradients * np.where(self._masses > 0, self._masses, 1.0)[:, None] ** -0.5
        inverse = np.einsum("faik,fbik->fab", scaled, scaled)
        rows = np.flatnonzero(np.isfinite(inverse).all(axis=(1, 2)))
        samples = Samples(values[rows], inverse[rows])
        if not len(self._near):
            return samples, None
        count = max(_FEWEST_SNAPSHOTS_PER_BLOCK, math.ceil(len(rows) * self.most_snapshots / _MOST_SAMPLES))
        rows = rows[spread_over_range(samples.values, count)]
        details = gradients[rows][:, :, self._near], positions[rows][:, self._near], boxes[rows]
        return samples, Snapshots(values[rows], inverse[rows], *details)

    def _choose(self, values: np.ndarray, one_in: int) -> np.ndarray:
        affordable = int(2 * len(values) / max(cv.gradient_cost() for cv in self.cvs))
        wished = max(self._fewest, len(values) // one_in)
        return spread_over_range(values, max(1, min(affordable, wished)))

    def _of_copies(self, block: Frames, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, positions and boxes of some copies in some frames, each laid out as the first copy."""
        alike, length = self._equivalents.alike, values.shape[1]
        total = len(alike) * length
        candidates = np.arange(min(total, _CANDIDATES))
        if total > _CANDIDATES:
            candidates = (candidates * _GOLDEN % 1 * total).astype(np.int64)
        copies, frames = alike[candidates // length], candidates % length
        chosen = self._choose(values[copies, frames], _CANDIDATES_PER_SAMPLE)
        copies, frames = copies[chosen], frames[chosen]
        positions = block.positions[frames[:, None], np.searchsorted(self.atoms, self._equivalents.of(copies))]
        values, boxes = values[copies, frames], block.boxes[frames]
        # Laid out so, a copy must give its own value again. A coordination number within one molecule may not.
        again = [cv.compute(positions[:, atoms], boxes) for cv, atoms in zip(self.cvs, self._columns, strict=True)]
        same = slice(None if np.allclose(np.transpose(again), values, atol=1e-9) else 0)
        return values[same], positions[same], boxes[same]

    def _gradients(self, positions: np.ndarray, boxes: np.ndarray, check: Callable[[], None]) -> np.ndarray | None:
        """Return the gradients (frames, cvs, atoms, 3) by the coordinates that have a mass and can move."""
        gradients = np.zeros((len(positions), len(self.cvs), len(self._masses), 3))
        for axis, (cv, atoms) in enumerate(zip(self.cvs, self._columns, strict=True)):
            for some in cv.slices(len(positions)):
                check()
                if (gradient := cv.gradient(positions[some, atoms], boxes[some])) is None:
                    return None
                gradients[some, axis, atoms] = gradient
        if len(self._sites.values):
            by_atom, (sites, carriers) = gradients.transpose(2, 0, 1, 3), self._sites.atoms.T
            np.add.at(by_atom, carriers, by_atom[sites] * self._sites.values[:, None, None, None])
            by_atom[sites] = 0
        gradients[:, :, self._frozen] = 0
        # Any other virtual site moves with its atoms in a way that is not known.
        moves_site = not self._masses.all() and np.nan_to_num(gradients[:, :, self._masses == 0]).any()
        return None if moves_site else gradients


class _EquivalentAtoms:
    """For the `atoms` in and around the first copy of a CV, the atoms that play their part in each other copy.

    An atom in a molecule of the first copy corresponds to the same atom in the other copy's molecule. Any other atom
    corresponds to itself, as the partners in a coordination number do. If it lies in the other copy's molecule,
    the two molecules swap roles.

    Attributes
    ----------
    alike : ndarray
        The copies whose atoms have the bonds and the `traits` (a row for each atom, with its mass) of the first's. The
        end of a chain is unlike its middle.
    """

    def __init__(self, cv: Featurizer, atoms: np.ndarray, traits: np.ndarray) -> None:
        self._atoms = atoms
        self.alike = np.zeros(1, np.int64)
        anchors, self._shifts = cv._copies.anchors(cv.each)
        self._anchor, self._home = np.zeros(len(atoms), np.int64), atoms[:0]
        if cv.each:
            molecules = molecules_of(cv.universe)
            inside = molecules[atoms, None] == molecules[anchors]
            self._anchor = np.where(inside.any(axis=1), inside.argmax(axis=1), -1)
            self._home = np.flatnonzero(molecules == molecules[anchors[0]])
            bonds, batches = bond_graph(cv.universe), self._batches(np.arange(cv.n_copies))
            self.alike = np.concatenate([self._alike_among(copies, bonds, traits) for copies in batches])

    def of(self, copies: np.ndarray) -> np.ndarray:
        """Return the equivalent atoms (copies, atoms)."""
        shifts = self._shifts[copies]
        moved = self._atoms + shifts[:, self._anchor]
        if (self._anchor >= 0).all():
            return moved
        back = self._atoms - shifts[:, :1]
        return np.where(self._anchor >= 0, moved, np.where(np.isin(back, self._home), back, self._atoms))

    def all_atoms(self) -> np.ndarray:
        """Return the atoms of all copies that are alike, in rising order."""
        return np.unique(np.concatenate([np.unique(self.of(copies)) for copies in self._batches(self.alike)]))

    def _batches(self, copies: np.ndarray) -> list[np.ndarray]:
        return np.array_split(copies, min(len(copies), 1 + len(copies) * len(self._atoms) // _ATOMS_AT_ONCE))

    def _alike_among(self, copies: np.ndarray, bonds: csr_array | None, traits: np.ndarray) -> np.ndarray:
        moving = self._anchor >= 0
        first, atoms = self._atoms[moving], self.of(copies)[:, moving]
        inside = ((atoms >= 0) & (atoms < len(traits))).all(axis=1)
        copies, atoms = copies[inside], atoms[inside]
        same = (traits[atoms] == traits[first]).all(axis=(1, 2))
        if bonds is not None and len(copies):
            neighbours = np.diff(bonds.indptr)
            same &= (neighbours[atoms] == neighbours[first]).all(axis=1)
            starts, ends = bonds[first][:, first].nonzero()
            if len(starts):
                linked = bonds[atoms[:, starts].ravel(), atoms[:, ends].ravel()]
                same &= np.reshape(linked, (len(copies), -1)).all(axis=1)
        return copies[same]


def spread_over_range(values: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` rows that cover the range of the CVs evenly: one from each bin, then a second, and so on.

    The choice looks only at the CVs, so it does not bias the mean of anything else at given CVs.
    """
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(rows) <= count:
        return rows
    known = values[rows]
    bins = max(1, int(min(count, 64) ** (1 / values.shape[1])))
    low, span = known.min(axis=0), np.ptp(known, axis=0)
    cell = np.minimum((known - low) / np.where(span > 0, span, 1) * bins, bins - 1).astype(int)
    cell = cell @ bins ** np.arange(values.shape[1])
    # Within a bin, take the rows in the order of the golden ratio's multiples, which spreads them over time.
    order = np.argsort(cell + (np.arange(len(rows)) * _GOLDEN) % 1)
    turn = np.arange(len(rows)) - np.searchsorted(cell[order], cell[order])
    return rows[np.sort(order[np.argsort(turn, kind="stable")[:count]])]
