"""The coordination number, with PLUMED's rational switching function."""

from numbers import Integral

import numpy as np

from ..errors import InputError, positive
from ..runtime.jit import compiled, inlined
from .copies import Each
from .featurizer import Featurizer
from .groups import Atoms
from .periodic import nearest_image

_MAX_POWER = 64


class Coordination(Featurizer):
    """The number of contacts, ``sum (1 - x**n) / (1 - x**m)`` over pairs of atoms, with ``x = (r - d0) / r0``.

    Pairs are taken at their nearest image, without a cut-off. A pair closer than `d0` counts as 1, and no atom
    pairs with itself.

    Parameters
    ----------
    group_a : AtomGroup
    group_b : AtomGroup, optional
        Without it, each pair within `group_a` counts once.
    r0 : float
        In nm.
    n, m : int
        The powers; `m` is twice `n` by default.
    d0 : float
        In nm.
    name : str
    pbc : bool
        False ignores the box.
    each : {"atom", "molecule", "residue"}, optional
        Gives a copy for each of these in `group_a`, with the whole of `group_b`.

    Returns
    -------
    float or ndarray
        When called, the number of contacts, which has no unit; see `Featurizer`.

    Examples
    --------
    >>> import numpy as np, mdlangevin as ml
    >>> atoms = ml.load_universe("data/butane/butane.tpr").atoms
    >>> cv = ml.Coordination(atoms[0], atoms[1], r0=0.3)
    >>> cv.compute(np.array([[[0, 0, 0], [0.3, 0, 0]]]), np.zeros((1, 3, 3)))
    array([0.5])
    """

    _makes_whole = _weighs = False
    _divided = 1
    is_compiled = True

    def __init__(
        self,
        group_a: Atoms,
        group_b: "Atoms | None" = None,
        r0: float | None = None,
        n: int = 6,
        m: int | None = None,
        d0: float = 0.0,
        *,
        name: str = "coordination",
        pbc: bool = True,
        each: Each | None = None,
    ) -> None:
        super().__init__([group_a] if group_b is None else [group_a, group_b], name, "", None, pbc, each=each)
        self.r0 = positive(r0, "r0, the contact distance in nm,")
        self.d0 = 0.0 if d0 == 0 else positive(d0, "d0")
        m = 2 * n if m is None else m
        if not (isinstance(n, Integral) and isinstance(m, Integral) and 0 < n < m <= _MAX_POWER):
            raise InputError(f"the powers must be whole numbers with 0 < n < m <= {_MAX_POWER}, not {n!r} and {m!r}")
        self.n: int = int(n)
        self.m: int = int(m)
        if len(np.unique(np.concatenate(self._copies.first))) < 2:
            raise InputError("a coordination number needs at least two different atoms")

    def compute(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        positions, cells = self._checked(positions), self._cells(positions, boxes)
        counts = [self._contacts(positions, cells, atoms, with_gradient=False)[0] for atoms in self._groups.columns[0]]
        return self._shaped(np.column_stack(counts))

    def _gradient(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        positions, cells = self._checked(positions), self._cells(positions, boxes)
        return self._contacts(positions, cells, self._groups.columns[0][0], with_gradient=True)[1]

    def _terms(self) -> int:
        return self._groups.columns[0].size * self._groups.columns[-1].shape[1]

    def _contacts(
        self, positions: np.ndarray, cells: np.ndarray, atoms: np.ndarray, with_gradient: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        within = len(self._groups.columns) == 1
        switch = float(self.r0), float(self.d0), int(self.n), int(self.m)
        others = atoms if within else self._groups.columns[1][0]
        return _count_contacts(positions, cells, atoms, others, within, *switch, with_gradient)


@inlined
def _switch(x: float, n: int, m: int) -> tuple[float, float]:
    """Return the switching function and its slope, as a ratio of geometric sums, which has no 0/0 at x = 1."""
    if x <= 0:
        return 1.0, 0.0
    top = top_slope = bottom = bottom_slope = 0.0
    for power in range(m):
        bottom_slope = bottom_slope * x + bottom
        bottom = bottom * x + 1
        if power == n - 1:
            top, top_slope = bottom, bottom_slope
    value = top / bottom
    return value, (top_slope - value * bottom_slope) / bottom


@compiled
def _count_contacts(
    positions: np.ndarray,
    cells: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    within: bool,
    r0: float,
    d0: float,
    n: int,
    m: int,
    with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray]:
    counts = np.zeros(len(positions))
    gradient = np.zeros((len(positions), positions.shape[1] if with_gradient else 0, 3))
    for frame in range(len(positions)):
        atoms, cell = positions[frame], cells[frame]
        for i in first:
            for j in second:
                if i == j or (within and j < i):
                    continue
                arm = nearest_image(
                    atoms[j, 0] - atoms[i, 0],
                    atoms[j, 1] - atoms[i, 1],
                    atoms[j, 2] - atoms[i, 2],
                    cell,
                )
                distance = np.sqrt(arm[0] ** 2 + arm[1] ** 2 + arm[2] ** 2)
                value, slope = _switch((distance - d0) / r0, n, m)
                counts[frame] += value
                for axis in range(3 if with_gradient and slope else 0):
                    gradient[frame, j, axis] += slope / r0 * arm[axis] / distance
                    gradient[frame, i, axis] -= slope / r0 * arm[axis] / distance
    return counts, gradient
