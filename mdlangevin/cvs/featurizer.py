"""What every CV is: the `Featurizer`, and the `LinearCombination` that its operators make.

The two share a module because each needs the other. A new CV needs only `compute`, and `gradient` to have a mass.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from fractions import Fraction
from numbers import Real
from typing import TYPE_CHECKING, Self

import numpy as np
from MDAnalysis import AtomGroup, Universe
from scipy.sparse import csr_array

from ..errors import InputError, positive, warn
from .box_checks import BoxChecks
from .copies import Copies, Each, copies_of
from .groups import (
    Atoms,
    as_group,
    bond_graph,
    guessed_among,
    mass_weights,
    masses_of,
    molecules_of,
    note_on_guessed_masses,
    universe_of,
)
from .periodic import PLACEHOLDER, cells_of
from .timesteps import Block, blocks_of_mdtraj, blocks_of_reader, current_frame, frames_at_once
from .whole import Groups, Tree, for_kernel, spanning_tree, whole_group

if TYPE_CHECKING:
    import mdtraj

_TERMS_AT_ONCE = 2**16  # atoms or pairs; their positions in double precision stay in the processor's cache
_MOST_PARTS = 6  # into which the period of a term may be divided, to give that of a sum


class Featurizer(ABC):
    """A collective variable: a function of the positions of some atoms and of the box.

    Call it on an `mdtraj.Trajectory` or a Universe for its value in every frame, or without an argument for its
    value in the current frame of its own Universe. `ShootingAnalysis` applies it to files. Sums, differences and
    multiples of CVs are CVs too: see `LinearCombination`.

    Parameters
    ----------
    groups : sequence of AtomGroup
    name, unit : str
    period : float, optional
    pbc : bool
        False ignores the box, for coordinates that are already whole and where they belong.
    each : {"atom", "residue", "molecule", "pair"}, optional
        Divides the groups of a built-in CV into copies, which must be alike. Each copy gives runs of its own.

    Returns
    -------
    float or ndarray
        When called, the CV in its `unit`: a number for the current frame, or (frames,). With `each` there is a last
        axis for the copies.

    Attributes
    ----------
    indices : ndarray
        The atoms that `compute` takes, in rising order: those of the groups, and some on the bonds between them.
    required : ndarray
        The atoms of the groups. The positions of the others may be NaN.
    masses : ndarray or None
        Of `indices`, in u. None if they were guessed.
    exact_mass : bool
        Whether the mass of the CV is the same whichever bonds are constrained.
    notes : list of str
        What the user should know of the topology, such as that its masses are guesses.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> class Height(ml.Featurizer):
    ...     def compute(self, positions, boxes):
    ...         return positions[:, 0, 2]
    >>> atom = ml.load_universe("data/butane/butane.tpr").atoms[0]
    >>> ml.ShootingAnalysis(Height([atom], "height", "nm"), "data/butane/shots/*.xtc").cvs
    [<Height 'height' of groups of 1 atoms>]
    """

    _of_centres = False  # whether it depends only on the groups' centres of mass
    _makes_whole = True  # whether its groups are made whole across the box
    _weighs = True  # whether atoms count by their mass
    _divided: int | None = None  # how many of the groups `each` divides, if not all
    is_compiled = False  # whether it runs none of the user's code, so that threads can share it

    def __init__(
        self,
        groups: Sequence[Atoms],
        name: str,
        unit: str = "",
        period: float | None = None,
        pbc: bool = True,
        *,
        each: Each | None = None,
    ) -> None:
        self.name, self.unit, self.pbc, self.each = str(name), str(unit), bool(pbc), each
        self.period = None if period is None else positive(period, "the period")
        given = [as_group(group, f"group {index + 1} of the CV {name!r}") for index, group in enumerate(groups)]
        self.universe = universe_of(given)
        self.n_atoms = len(self.universe.atoms)
        masses, bonds = masses_of(self.universe), bond_graph(self.universe)
        self._copies = copies_of(given, each, self._divided or len(given), masses, self.name)
        atoms = self._copies.first
        self.notes: list[str] = []
        trees = [spanning_tree(group, bonds, self._guides(group)) for group in atoms] if self._makes_whole else []
        self._groups = Groups(self._copies, trees, self._paths_between(trees, bonds))
        self.indices, self.required = self._groups.indices, self._groups.required
        if self.indices[0] < 0 or self.indices[-1] >= self.n_atoms:
            raise InputError(f"{self.name}: the copies must be alike, but they are bonded in different ways")
        self._box_checks = BoxChecks(self.name, self._groups, atoms, bonds, self._counted(), self._of_centres)

        self.exact_mass = bonds is not None and all(
            np.isin(bonds[group].indices, group if self._of_centres else []).all() for group in atoms
        )

        guessed = guessed_among(self.universe, self.required)
        # Where the user has set some of the masses, the others are taken to be right as they were guessed.
        unknown = bool(guessed.all() or (guessed & (masses[self.required] == 0)).any())
        self.masses = None if unknown else masses[self.indices]
        self._has_bonds_and_masses = bonds is not None and not guessed.any()
        if unknown:
            self.notes.append(note_on_guessed_masses(self.universe))
        self._weights = [np.full(len(group), 1 / len(group)) for group in atoms]
        if self._weighs:
            self._weights = [mass_weights(group, masses, unknown, self.name, self.notes) for group in self.groups_of()]

    @property
    def n_copies(self) -> int:
        """The number of copies that `each` has made, or 1."""
        return len(self._copies.shifts)

    def groups_of(self, number: int = 0) -> list[AtomGroup]:
        """Return the groups of one copy.

        Returns
        -------
        list of AtomGroup

        Examples
        --------
        >>> import mdlangevin as ml
        >>> cv = ml.Distance(*ml.load_universe("data/butane/butane.tpr").atoms[:2])
        >>> [group.ix.tolist() for group in cv.groups_of()]
        [[0], [1]]
        """
        shifts = self._copies.shifts[number]
        return [self.universe.atoms[atoms + shift] for atoms, shift in zip(self._copies.first, shifts, strict=True)]

    @abstractmethod
    def compute(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """Return the CV in a block of frames.

        Parameters
        ----------
        positions : ndarray, (frames, len(indices), 3)
            In nm.
        boxes : ndarray, (frames, 3, 3)
            The box vectors as rows, in nm; zero where there is no box.

        Returns
        -------
        ndarray, (frames,), or (frames, copies) with `each`
            In the CV's `unit`.

        Examples
        --------
        >>> import numpy as np
        >>> import mdlangevin as ml
        >>> cv = ml.Distance(*ml.load_universe("data/butane/butane.tpr").atoms[:2])
        >>> positions, boxes = np.array([[[0.0, 0, 0], [0.15, 0, 0]]]), np.zeros((1, 3, 3))
        >>> cv.compute(positions, boxes).round(3)
        array([0.15])
        """

    def gradient(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray | None:
        """Return the derivative of `compute` by the positions, in their shape.

        It is None where it is not known, and for a CV with copies.

        Returns
        -------
        ndarray or None
            In the CV's `unit` per nm.

        Examples
        --------
        >>> import numpy as np
        >>> import mdlangevin as ml
        >>> cv = ml.Distance(*ml.load_universe("data/butane/butane.tpr").atoms[:2])
        >>> positions, boxes = np.array([[[0.0, 0, 0], [0.15, 0, 0]]]), np.zeros((1, 3, 3))
        >>> cv.gradient(positions, boxes)[0, :, 0].round(3).tolist()
        [-1.0, 1.0]
        """
        return None if self.each else self._gradient(positions, boxes)

    def cautions(self, values: np.ndarray, boxes: np.ndarray) -> list[str]:
        """Return what the user should know of these values of the CV.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import numpy as np
        >>> import mdlangevin as ml
        >>> cv = ml.Distance(*ml.load_universe("data/butane/butane.tpr").atoms[:2])
        >>> cv.cautions(np.array([0.15]), 3 * np.eye(3)[None])
        []
        """
        return []

    def gradient_cost(self) -> float:
        """Return the cost of one frame's gradient, in evaluations of the CV.

        Returns
        -------
        float

        Examples
        --------
        >>> import mdlangevin as ml
        >>> cv = ml.Distance(*ml.load_universe("data/butane/butane.tpr").atoms[:2])
        >>> cv.gradient_cost()
        2.0
        """
        return 2.0

    def slices(self, frames: int) -> list[slice]:
        """Divide a block into calls of `compute` that are short, since nothing interrupts compiled code.

        Returns
        -------
        list of slice
            Of the frames, in order.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> cv = ml.Distance(*ml.load_universe("data/butane/butane.tpr").atoms[:2])
        >>> len(cv.slices(100))
        1
        """
        size = max(1, _TERMS_AT_ONCE // self._terms() if self.is_compiled else frames)
        return [slice(start, start + size) for start in range(0, frames, size)]

    def __call__(self, source: "Universe | AtomGroup | mdtraj.Trajectory | None" = None) -> float | np.ndarray:
        for note in self.notes:
            warn(note)
        if source is not None and hasattr(source, "xyz"):
            self._check_count(source.n_atoms)
            return self._of_blocks(blocks_of_mdtraj(source, self.indices))
        given = self.universe if source is None else source
        if (reader := getattr(getattr(given, "universe", given), "trajectory", None)) is None:
            raise InputError(f"{self.name}: needs an mdtraj.Trajectory or a Universe with coordinates, not {given!r}")
        self._check_count(reader.ts.n_atoms)
        if source is None:
            value = self._of_blocks([current_frame(reader, self.indices)])[0]
            return value if self.each else float(value)
        # The user's own function may look at the Universe, which must then stand on the same frame.
        current, size = reader.ts.frame, frames_at_once(len(self.indices)) if self.is_compiled else 1
        try:
            return self._of_blocks(blocks_of_reader(reader, self.indices, size))
        finally:
            reader[current]

    def __add__(self, other: "Featurizer | float") -> "LinearCombination":
        if isinstance(other, Featurizer):
            return LinearCombination([self, other], [1, 1])
        return LinearCombination([self], [1], other) if isinstance(other, Real) else NotImplemented

    def __sub__(self, other: "Featurizer | float") -> "LinearCombination":
        return self + -other if isinstance(other, Featurizer | Real) else NotImplemented

    def __rsub__(self, other: float) -> "LinearCombination":
        return (-self).__add__(other)

    def __mul__(self, factor: float) -> "LinearCombination":
        return LinearCombination([self], [factor]) if isinstance(factor, Real) else NotImplemented

    def __truediv__(self, divisor: float) -> "LinearCombination":
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> "LinearCombination":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"universe": None}  # workers get the arrays, and never parse the topology

    def __repr__(self) -> str:
        sizes = ", ".join(str(len(atoms)) for atoms in self._copies.first)
        copies = f", in {self.n_copies} copies" if self.each else ""
        return f"<{type(self).__name__} {self.name!r} of groups of {sizes} atoms{copies}>"

    # What a kind of CV may define

    def _gradient(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray | None:
        """Return the gradient of a CV without copies."""
        return None

    def _guides(self, group: np.ndarray) -> list[int]:
        """Return other atoms that show how the parts of a group belong together."""
        return []

    def _paths_between(self, trees: list[Tree], bonds: csr_array | None) -> dict[int, Tree]:
        """Return the bonds that lead from a group to the next, by the number of the former."""
        return {}

    def _reads_universe(self) -> bool:
        """Tell whether it looks at its Universe's current frame, which exists in this process only."""
        return False

    def _counted(self) -> np.ndarray:
        """Return the axes along which the positions count."""
        return np.ones(3, bool)

    def _terms(self) -> int:
        """Return the number of atoms or pairs that one frame's value takes."""
        return max(len(self.indices), self.n_copies)

    # For the projection and the mass

    def _notes_on(self, values: np.ndarray, positions: np.ndarray, boxes: np.ndarray) -> list[str]:
        """Return what the user should know of a block of frames: why its box misleads, or else the `cautions`."""
        if not (self.pbc and (size := max(map(abs, boxes[0].ravel().tolist())))):
            return self.cautions(values, boxes)
        if size < PLACEHOLDER:
            note = "the box of 1 Å is the placeholder of a PDB file without a cell, so the run is taken as not periodic"
            return [note, *self.cautions(values, 0 * boxes)]
        return (self._box_checks.notes(positions, boxes) if self.is_compiled else []) or self.cautions(values, boxes)

    def _first_copy(self) -> Self:
        """Return the first copy as a CV of its own."""
        if not self.each:
            return self
        first = copy.copy(self)
        first.universe, first.each = self.universe, None
        first._copies = Copies(self._copies.first, self._copies.shifts[:1])
        first._groups = self._groups.of_copies(first._copies)
        first.indices, first.required = first._groups.indices, first._groups.required
        first.masses = None if self.masses is None else self.masses[np.searchsorted(self.indices, first.indices)]
        return first

    def _moved(self) -> list[tuple[np.ndarray, bool]]:
        """Return the sets of atoms that a force along the CV acts on, and whether each accelerates as one body."""
        if not self._of_centres:
            return [(self.required, False)]
        groups = zip(self._copies.first, self._weights, strict=True)
        return [(atoms[weights > 0], True) for atoms, weights in groups]

    # For the kinds of CV to use

    def _checked(self, positions: np.ndarray) -> np.ndarray:
        """Return the argument of `compute` as the kernels take it, or refuse its shape."""
        if np.ndim(positions) != 3 or np.shape(positions)[1:] != (len(self.indices), 3):
            raise InputError(
                f"{self.name}: positions must be (frames, {len(self.indices)}, 3), not {np.shape(positions)}"
            )
        return for_kernel(positions)

    def _cells(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """Return the boxes as the kernels take them (see `periodic`), or refuse their shape."""
        if np.shape(boxes) != (len(positions), 3, 3):
            raise InputError(f"{self.name}: boxes must be ({len(positions)}, 3, 3), not {np.shape(boxes)}")
        return cells_of(np.array(boxes, np.float64, order="C") * self.pbc)

    def _whole(
        self, group: int, positions: np.ndarray, cells: np.ndarray, keep_atoms: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre of mass of each part of a group and, if asked, its atoms made whole.

        The positions must be `_checked`.
        """
        return whole_group(positions, cells, self._groups.trees[group], self._weights[group], keep_atoms)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """Return values (frames, copies) as `compute` does."""
        return values if self.each else values[:, 0]

    def _check_count(self, count: int) -> None:
        if count != self.n_atoms:
            raise InputError(f"{self.name}: the frames have {count} atoms and the topology {self.n_atoms}")

    def _of_blocks(self, blocks: Iterable[Block]) -> np.ndarray:
        values, notes = [], []
        for positions, boxes in blocks:
            values.append(self.compute(positions, boxes))
            notes += self._notes_on(values[-1], positions, boxes) if len(boxes) else []
        for note in dict.fromkeys(notes):
            warn(note)
        return np.concatenate(values) if values else np.empty(0)


class LinearCombination(Featurizer):
    """A sum of CVs, each times a number, as ``first - second`` or ``0.5 * (first + second)`` make it.

    Each CV takes its own images across the box. The mass follows from the gradient of the sum, so it allows for atoms
    that the CVs share.

    Parameters
    ----------
    cvs : sequence of Featurizer
        Of one Universe. With `each`, all must have their copies in the same molecules or pairs. Either none is
        periodic, or all are; the period is then the greatest common divisor of the terms' periods.
    coefficients : sequence of float
    constant : float
        Is added to the sum.
    name : str, optional
        By default the formula.
    unit : str, optional
        By default that of the CVs, or none if theirs differ.

    Returns
    -------
    float or ndarray
        When called, the sum in `unit`; see `Featurizer`.

    Examples
    --------
    >>> import numpy as np, mdlangevin as ml
    >>> atoms = ml.load_universe("data/butane/butane.tpr").atoms
    >>> transfer = ml.Distance(atoms[:2], name="r1") - ml.Distance(atoms[1:3], name="r2")
    >>> line = np.array([[[2.95, 0, 0], [0.05, 0, 0], [0.2, 0, 0]]])
    >>> transfer.name, transfer.compute(line, 3 * np.eye(3)[None])
    ('r1 - r2', array([-0.05]))
    """

    def __init__(
        self,
        cvs: Sequence[Featurizer],
        coefficients: Sequence[float],
        constant: float = 0.0,
        *,
        name: str | None = None,
        unit: str | None = None,
    ) -> None:
        self.cvs, self.coefficients, self.constant = _expanded(cvs, coefficients, constant)
        units = {cv.unit for cv in cvs}
        self.name = _formula(self.cvs, self.coefficients, self.constant) if name is None else str(name)
        self.unit = str(unit) if unit is not None else units.pop() if len(units) == 1 else ""
        cvs = self.cvs
        self.universe, self.n_atoms, self.each = universe_of(cvs), cvs[0].n_atoms, cvs[0].each
        check_same_copies(cvs)
        self.period = _common_period(cvs, self.coefficients, self.name)
        self.pbc, self.is_compiled = any(cv.pbc for cv in cvs), all(cv.is_compiled for cv in cvs)
        self.notes = list(dict.fromkeys(note for cv in cvs for note in cv.notes))
        groups = [atoms for cv in cvs for atoms in cv._copies.first]
        self._copies = Copies(groups, np.hstack([cv._copies.shifts for cv in cvs]))
        self.required = np.unique(np.concatenate([cv.required for cv in cvs]))
        self.indices, first = np.unique(np.concatenate([cv.indices for cv in cvs]), return_index=True)
        self._columns = [np.searchsorted(self.indices, cv.indices) for cv in cvs]
        masses = [cv.masses for cv in cvs if cv.masses is not None]
        self.masses = np.concatenate(masses)[first] if len(masses) == len(cvs) else None
        self.exact_mass = all(cv.exact_mass for cv in cvs)
        self._has_bonds_and_masses = all(cv._has_bonds_and_masses for cv in cvs)

    def compute(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        terms = [np.asarray(cv.compute(own, boxes)) for cv, own in self._shares(positions)]
        total = np.tensordot(self.coefficients, terms, 1)
        if self.period and len(terms) > 1:
            total -= self.period * np.rint(total / self.period)
        return total + self.constant

    def gradient_cost(self) -> float:
        return max(cv.gradient_cost() for cv in self.cvs)

    def _gradient(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray | None:
        total = np.zeros(np.shape(positions))
        for (cv, own), columns, factor in zip(self._shares(positions), self._columns, self.coefficients, strict=True):
            if (gradient := cv.gradient(own, boxes)) is None:
                return None
            total[:, columns] += factor * gradient
        return total

    def _shares(self, positions: np.ndarray) -> list[tuple[Featurizer, np.ndarray]]:
        """Return each CV with the positions of its atoms."""
        positions = self._checked(positions)
        return [(cv, positions.take(columns, axis=1)) for cv, columns in zip(self.cvs, self._columns, strict=True)]

    def _notes_on(self, values: np.ndarray, positions: np.ndarray, boxes: np.ndarray) -> list[str]:
        terms = self._shares(positions)
        notes = (note for cv, own in terms for note in cv._notes_on(cv.compute(own, boxes), own, boxes))
        return [f"in {self.name}, of one term and its own values: {note}" for note in dict.fromkeys(notes)]

    def _first_copy(self) -> Self:
        if not self.each:
            return self
        firsts = [cv._first_copy() for cv in self.cvs]
        return type(self)(firsts, self.coefficients, self.constant, name=self.name, unit=self.unit)

    def _terms(self) -> int:
        return sum(cv._terms() for cv in self.cvs)

    def _moved(self) -> list[tuple[np.ndarray, bool]]:
        return [moved for cv in self.cvs for moved in cv._moved()]

    def _reads_universe(self) -> bool:
        return any(cv._reads_universe() for cv in self.cvs)


def _expanded(
    cvs: Sequence[Featurizer], coefficients: Sequence[float], constant: float
) -> tuple[list[Featurizer], list[float], float]:
    """Return a sum without sums among its terms, in which each CV stands once and none has the coefficient zero."""
    if len(cvs) != len(coefficients) or not all(isinstance(cv, Featurizer) for cv in cvs):
        raise InputError(f"a combination takes CVs and a coefficient for each, not {cvs!r} and {coefficients!r}")
    if odd := [one for one in (*coefficients, constant) if not (isinstance(one, Real) and math.isfinite(one))]:
        raise InputError(f"the coefficients and the constant of a combination must be finite numbers, not {odd[0]!r}")
    found: dict[int, tuple[Featurizer, float]] = {}
    for cv, factor in zip(cvs, coefficients, strict=True):
        terms, shares, own = (
            (cv.cvs, cv.coefficients, cv.constant) if isinstance(cv, LinearCombination) else ([cv], [1.0], 0.0)
        )
        constant += factor * own
        for term, share in zip(terms, shares, strict=True):
            found[id(term)] = term, found.get(id(term), (term, 0.0))[1] + float(factor) * share
    if not (kept := [pair for pair in found.values() if pair[1]]):
        raise InputError("this combination of CVs is a constant: its coefficients are zero, or cancel")
    return [cv for cv, _ in kept], [factor for _, factor in kept], float(constant)


def _formula(cvs: Sequence[Featurizer], coefficients: Sequence[float], constant: float) -> str:
    names = [cv.name for cv in cvs]
    words = [f"{name} {number}" if names.count(name) > 1 else name for number, name in enumerate(names, 1)]
    terms = [
        (factor, f"{abs(factor):g} " * (abs(factor) != 1) + word)
        for factor, word in zip(coefficients, words, strict=True)
    ]
    terms += [(constant, f"{abs(constant):g}")] * bool(constant)
    return "-" * (coefficients[0] < 0) + "".join(f" {'-' if factor < 0 else '+'} {text}" for factor, text in terms)[3:]


def _common_period(cvs: Sequence[Featurizer], coefficients: Sequence[float], name: str) -> float | None:
    """Return the largest length of which every jump of the sum, where a term wraps, is a multiple."""
    jumps = [abs(factor) * cv.period for cv, factor in zip(cvs, coefficients, strict=True) if cv.period]
    if not jumps:
        return None
    ratios = np.divide(jumps, min(jumps))
    parts = math.lcm(*(Fraction(ratio).limit_denominator(_MOST_PARTS).denominator for ratio in ratios.tolist()))
    if len(jumps) < len(cvs) or not np.allclose(ratios * parts, np.rint(ratios * parts), 0, 1e-9):
        raise InputError(
            f"{name}: it would jump where a periodic CV wraps. Combine periodic CVs only with each other, and with "
            "coefficients in the ratio of small whole numbers"
        )
    return min(jumps) / parts


def check_same_copies(cvs: Sequence[Featurizer]) -> None:
    """Refuse CVs whose copies do not belong together one by one."""
    if len(cvs) == 1 or not any(cv.each for cv in cvs):
        return
    molecules = molecules_of(cvs[0].universe)
    anchors, moves = cvs[0]._copies.anchors(cvs[0].each)
    for cv in cvs[1:]:
        other_anchors, other_moves = cv._copies.anchors(cv.each)
        if not (np.array_equal(moves, other_moves) and np.array_equal(molecules[anchors], molecules[other_anchors])):
            raise InputError(
                f"the CVs {cvs[0].name!r} and {cv.name!r} must have their copies in the same molecules or pairs, but "
                f"they have {cvs[0].n_copies} and {cv.n_copies} in different ones"
            )
