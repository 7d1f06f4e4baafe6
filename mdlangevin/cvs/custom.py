"""A CV that the user writes."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple, get_args

import numpy as np
from MDAnalysis import AtomGroup
from MDAnalysis.lib.mdamath import triclinic_box
from numpy.typing import ArrayLike

from ..errors import InputError
from .copies import Each
from .featurizer import Featurizer
from .groups import Atoms
from .timesteps import NM_PER_ANGSTROM, StandIn, current_frame, nm_per_unit, reader_with_positions, standing_in

BoxForm = Literal["vectors", "dimensions"]
_Function = Callable[..., ArrayLike]

_SHIFT = 1e-4  # nm, for central differences; large enough for a function that works in single precision
_MOST_DIFFERENCED_ATOMS = 200


class _Frames(NamedTuple):
    """A row for each frame of each copy: the positions that the function is handed, and that the Universe shows."""

    handed: np.ndarray
    shown: np.ndarray
    boxes: np.ndarray
    copies: np.ndarray

    def rows(self, rows: list[int]) -> "_Frames":
        return _Frames(*(column[rows] for column in self))


class CustomCV(Featurizer):
    """Any function of the positions of a group of atoms.

    While the function runs, the Universe stands on the frame in question. So it may also read ``group.positions`` or
    ``universe.dimensions``, which are then as in any MDAnalysis loop: in Å, and as they are stored. All atoms that it
    reads must be among `atoms`.

    Parameters
    ----------
    function : callable
        ``function(positions)``, ``function(positions, box)`` or ``function()`` returns a number. `positions` is
        (atoms, 3) in nm, in the order of `atoms`.
    atoms : AtomGroup
    name, unit : str
    period : float, optional
    whole : bool
        Make the group whole first: its molecules, and these next to each other. False hands over the stored positions.
    vectorized : bool
        The function takes a block, (frames, atoms, 3) and (frames, 3, 3), and returns (frames,).
    gradient : callable, optional
        Takes the same arguments and returns the derivative in the shape of `positions`. It gives the CV's mass from
        the topology. Without it, groups of up to 200 atoms are differenced numerically.
    each : {"atom", "molecule", "residue"}, optional
        Gives a copy for each of these: the function gets the atoms of one at a time.
    box : {"vectors", "dimensions"}
        The form of the box, in nm. "vectors" is (3, 3) with the box vectors as rows, zero if there is none.
        "dimensions" is three lengths and three angles in degrees, as `MDAnalysis.lib.distances` takes it: None if there
        is none, and zeros in a block.
    as_group : bool
        The function takes an AtomGroup in place of positions and box, and works in Å, as does the `gradient`.

    Returns
    -------
    float or ndarray
        When called, what the function returns, in `unit`; see `Featurizer`.

    Examples
    --------
    >>> import numpy as np, mdlangevin as ml
    >>> def rise(positions):
    ...     return positions[1, 2] - positions[0, 2]
    >>> cv = ml.CustomCV(rise, ml.load_universe("data/butane/butane.tpr").atoms[:2], unit="nm")
    >>> cv.compute(np.array([[[0, 0, 0.1], [0, 0, 2.95]]]), 3 * np.eye(3)[None])
    array([-0.15])
    >>> size = ml.CustomCV(lambda group: group.radius_of_gyration(), cv.universe.atoms[1:3], unit="Å", as_group=True)
    >>> size.compute(np.array([[[0, 0, 0.1], [0, 0, 2.95]]]), 3 * np.eye(3)[None]).round(3)
    array([0.75])
    """

    _weighs = False

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        atoms: Atoms,
        *,
        name: str | None = None,
        unit: str = "",
        period: float | None = None,
        whole: bool = True,
        vectorized: bool = False,
        gradient: Callable[..., ArrayLike] | None = None,
        each: Each | None = None,
        box: BoxForm = "vectors",
        as_group: bool = False,
    ) -> None:
        if not callable(function) or not (gradient is None or callable(gradient)):
            raise InputError("CustomCV takes a function of the positions first, and then its atoms")
        if box not in get_args(BoxForm):
            raise InputError(f"the form of the box must be {' or '.join(map(repr, get_args(BoxForm)))}, not {box!r}")
        if as_group and (vectorized or _arguments_of(function, box) > 1):
            raise InputError("with as_group the function takes one frame's AtomGroup alone; the box is its .dimensions")
        own_name = getattr(function, "__name__", "")
        self._makes_whole = bool(whole)
        super().__init__([atoms], name or (own_name if own_name.isidentifier() else "q"), unit, period, each=each)
        self.function, self.derivative, self.vectorized = function, gradient, bool(vectorized)
        self.box: BoxForm = box
        self._group = self.groups_of()[0] if as_group else None  # so that the cache sees all that the function can

    def compute(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        frames = self._frames(positions, boxes)
        values = self._apply(self.function, frames, (), self._stands_on(positions))
        return self._shaped(values.reshape(len(positions), self.n_copies))

    def _gradient(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray | None:
        frames = self._frames(positions, boxes)
        if self.derivative is not None:
            slopes = self._apply(self.derivative, frames, frames.handed.shape[1:]) / self._length_unit()
        elif frames.handed.shape[1] <= _MOST_DIFFERENCED_ATOMS:
            slopes = np.array([self._differences(frames, row) for row in range(len(positions))])
        else:
            return None
        return self._groups.summed([slopes])

    def gradient_cost(self) -> float:
        return 2.0 if self.derivative else 6.0 * self._groups.columns[0].shape[1]

    def _reads_universe(self) -> bool:
        atoms = self._copies.first[0]
        positions = np.random.default_rng(0).random((1, len(atoms), 3))
        trial = _Frames(positions, positions, 5 * np.eye(3)[None], np.zeros(1, int))
        # The function may well refuse positions that are made up.
        with standing_in(self.universe) as frame, suppress(Exception), np.errstate(all="ignore"):
            self._call(self.function, trial, frame)
        return self._group is not None or frame.seen

    def _frames(self, positions: np.ndarray, boxes: np.ndarray) -> _Frames:
        positions, cells = self._checked(positions), self._cells(positions, boxes)
        stored = positions[:, self._groups.columns[0]]
        handed = self._whole(0, positions, cells, keep_atoms=True)[1] if self._makes_whole else stored.copy()
        handed, stored = (atoms.reshape(-1, *atoms.shape[2:]) for atoms in (handed, stored))
        boxes = np.repeat(np.asarray(boxes, np.float64), self.n_copies, axis=0)
        copies = np.tile(np.arange(self.n_copies), len(positions))
        return _Frames(handed, stored if self._group is None else handed, boxes, copies)

    def _stands_on(self, positions: np.ndarray) -> bool:
        """Tell whether these are the positions of the Universe's current frame, which then needs no stand-in."""
        reader = reader_with_positions(self.universe)
        if len(positions) != 1 or self._group is not None or reader is None:
            return False
        return np.array_equal(current_frame(reader, self.indices)[0], positions)

    def _length_unit(self) -> float:
        """Return the nm in the unit of the positions that the function is handed."""
        if self._group is None:
            return 1.0
        reader = getattr(self.universe, "trajectory", None)
        return NM_PER_ANGSTROM if reader is None else nm_per_unit(reader)

    def _differences(self, frames: _Frames, row: int) -> np.ndarray:
        atoms = self._copies.first[0]
        # An atom that the group lists twice moves in both places, each of which gets its share of the slope.
        same = atoms[:, None] == atoms
        shifts = _SHIFT * np.kron(same, np.eye(3)).reshape(-1, len(atoms), 3)
        here = frames.rows([row] * len(shifts))
        ahead, behind = (
            self._apply(self.function, here._replace(handed=here.handed + by, shown=here.shown + by), ())
            for by in (shifts, -shifts)
        )
        change = ahead - behind
        if self.period:
            change -= self.period * np.rint(change / self.period)
        return change.reshape(-1, 3) / (2 * _SHIFT * same.sum(axis=1, keepdims=True))

    def _apply(self, function: _Function, frames: _Frames, shape: tuple[int, ...], current: bool = False) -> np.ndarray:
        """Return what a function gives in each frame, during which the Universe stands on that frame."""
        with standing_in(None if current else self.universe) as frame:
            returned = self._call(function, frames, frame)
            if self.vectorized and frame.seen:  # a Universe shows one frame at a time
                rows = [frames.rows([row]) for row in range(len(frames.boxes))]
                values = np.concatenate([self._numbers(self._call(function, one, frame), 1, shape) for one in rows])
            else:
                values = self._numbers(returned, len(frames.boxes), shape)
            for row in {0, len(values) - 1} if frame.seen else ():
                again = self._numbers(self._call(function, frames.rows([row]), frame, disturbed=True), 1, shape)
                if not np.allclose(again[0], values[row], rtol=1e-6, atol=1e-9, equal_nan=True):
                    raise InputError(
                        f"the function of the CV {self.name!r} reads more of the Universe than the box and the "
                        f"positions of its {frames.handed.shape[1]} atom(s), such as other atoms or the time; give "
                        "CustomCV all the atoms that it reads, and copy a fixed reference before the function is called"
                    )
        return values

    def _call(self, function: _Function, frames: _Frames, frame: StandIn, disturbed: bool = False) -> list[ArrayLike]:
        """Return what a function returns for each frame; if it is vectorized, for the block."""
        count, returned = _arguments_of(function, self.box), []
        boxes = frames.boxes if self.box == "vectors" or count < 2 else [_dimensions(box) for box in frames.boxes]
        for row in range(min(len(boxes), 1) if self.vectorized else len(boxes)):
            atoms = self.indices[self._groups.columns[0][frames.copies[row]]]
            frame.show(atoms, frames.shown[row], frames.boxes[row], disturbed)
            if self._group is not None:
                arguments: tuple[object, ...] = (self.universe.atoms[atoms],)
            elif self.vectorized:
                arguments = frames.handed.copy(), np.array([np.zeros(6) if box is None else box for box in boxes])
            else:
                arguments = frames.handed[row].copy(), boxes[row]
            try:
                returned.append(function(*arguments[:count]))
            except AttributeError as error:
                if error.obj is not arguments[0] or self._group is not None or not hasattr(AtomGroup, str(error.name)):
                    raise
                raise InputError(
                    f"the function of the CV {self.name!r} is handed an array of positions, which has no "
                    f"{error.name!r}; for an AtomGroup, give CustomCV as_group=True"
                ) from None
        return returned

    def _numbers(self, returned: list[ArrayLike], frames: int, shape: tuple[int, ...]) -> np.ndarray:
        try:
            if any(value is None for value in returned):
                raise TypeError("it returned None")
            values = np.array(returned[0] if self.vectorized and frames else returned, np.float64)
            if frames and values.shape not in ((frames, *shape), (frames, *shape, 1), (frames, *shape, 1, 1)):
                raise ValueError(f"it returned shape {values.shape} for {frames} frames")
        except (TypeError, ValueError) as error:
            wanted = f"an array of shape {shape}" if shape else "one number"
            raise InputError(f"the function of the CV {self.name!r} must return {wanted} a frame: {error}") from None
        return values.reshape(frames, *shape)


def _dimensions(box: np.ndarray) -> np.ndarray | None:
    """Return box vectors as lengths and angles, or None if there is no box."""
    return triclinic_box(*box) if box.any() else None


def _arguments_of(function: _Function, box: BoxForm) -> int:
    """Return how many of the positions and the box a function takes."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return 1
    positional = [one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    if len(positional) < 2:
        return int(bool(positional) or any(one.kind == one.VAR_POSITIONAL for one in parameters))
    second = positional[1]
    return 1 + (second.default is second.empty or second.name == "box" or second.name == box == "dimensions")
