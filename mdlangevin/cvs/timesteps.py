"""Between the frames of MDAnalysis or mdtraj and our arrays in nm, in both directions.

The way back serves a user's function that reads the Universe: a `StandIn` takes the place of its current frame.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from threading import RLock
from typing import TYPE_CHECKING, Any

import numpy as np
from MDAnalysis import Universe
from MDAnalysis.coordinates.base import ProtoReader
from MDAnalysis.coordinates.memory import MemoryReader
from MDAnalysis.coordinates.timestep import Timestep
from MDAnalysis.units import get_conversion_factor

if TYPE_CHECKING:
    import mdtraj

NM_PER_ANGSTROM = 0.1
_ATOMS_AT_ONCE = 2**20
_NEAR = 0.6  # nm, within which the unknown atoms of a disturbed frame are scattered around the known ones

Block = tuple[np.ndarray, np.ndarray]
"""The positions (frames, atoms, 3) and the boxes (frames, 3, 3) of some frames, in nm."""

_one_stand_in = RLock()


def frames_at_once(atoms: int) -> int:
    """Return how many frames of this many atoms make a block."""
    return min(4096, max(1, _ATOMS_AT_ONCE // atoms))


def reader_with_positions(universe: Universe | None) -> ProtoReader | None:
    """Return the reader of a Universe, if it has one and its current frame has positions."""
    reader = getattr(universe, "trajectory", None)
    return reader if reader is not None and reader.ts.has_positions else None


def nm_per_unit(reader: ProtoReader) -> float:
    """Return the nm in a reader's unit of length: the Å, unless it was opened with ``convert_units=False``."""
    native = reader.units.get("length")
    if native is None or getattr(reader, "convert_units", True):
        return NM_PER_ANGSTROM
    return float(get_conversion_factor("length", native, "nm"))


def box_of(ts: Timestep, unit: float) -> np.ndarray:
    """Return the box vectors of a Timestep in nm, or zeros. `unit` is from `nm_per_unit`."""
    vectors = ts.triclinic_dimensions
    return np.zeros((3, 3)) if vectors is None else vectors.astype(np.float64) * unit


def mdtraj_boxes(trajectory: "mdtraj.Trajectory") -> np.ndarray:
    """Return the box vectors of an mdtraj.Trajectory, or zeros."""
    vectors = trajectory.unitcell_vectors
    return np.zeros((trajectory.n_frames, 3, 3)) if vectors is None else vectors.astype(np.float64)


def current_frame(reader: ProtoReader, atoms: np.ndarray) -> Block:
    """Return some atoms in a reader's current frame, as a block of one."""
    ts, unit = reader.ts, nm_per_unit(reader)
    return ts.positions[None, atoms] * np.float32(unit), box_of(ts, unit)[None]


def blocks_of_reader(reader: ProtoReader, atoms: np.ndarray, size: int) -> Iterator[Block]:
    """Yield some atoms in all frames of a reader, `size` frames at a time. The reader stands on the last of them."""
    frames = (current_frame(reader, atoms) for ts in reader if ts.has_positions)
    while some := list(islice(frames, size)):
        positions, boxes = map(np.concatenate, zip(*some, strict=True))
        yield positions, boxes


def blocks_of_mdtraj(trajectory: "mdtraj.Trajectory", atoms: np.ndarray) -> Iterator[Block]:
    """Yield some atoms in all frames of an mdtraj.Trajectory."""
    boxes, size = mdtraj_boxes(trajectory), frames_at_once(len(atoms))
    for start in range(0, max(1, len(boxes)), size):
        yield trajectory.xyz[start : start + size, atoms], boxes[start : start + size]


class StandIn:
    """A frame of some atoms for a Universe to show. Its Timestep is made only if something looks at it.

    Attributes
    ----------
    seen : bool
        Whether something has looked at any frame so far.
    """

    def __init__(self, n_atoms: int, unit: float) -> None:
        self.seen, self._n_atoms, self._unit = False, n_atoms, unit
        self._ts: Timestep | None = None
        self._pending: tuple[np.ndarray, np.ndarray, np.ndarray, bool] | None = None

    def show(self, atoms: np.ndarray, positions: np.ndarray, box: np.ndarray, disturbed: bool = False) -> None:
        """Show these atoms at these positions in nm. All others are at the origin, and the time is zero.

        `disturbed` changes what is not known: it scatters the other atoms among these, and takes another time.
        """
        self._pending = atoms, positions, box, disturbed

    def timestep(self) -> Timestep:
        """Return the frame."""
        self.seen = True
        ts = self._ts = Timestep(self._n_atoms, dt=1.0) if self._ts is None else self._ts
        if self._pending is not None:
            (atoms, positions, box, disturbed), self._pending = self._pending, None
            ts.frame, ts.positions = 1000 * disturbed, 0.0
            if disturbed:
                scatter = np.random.default_rng(0).uniform(-_NEAR, _NEAR, (self._n_atoms, 3))
                ts.positions = (np.resize(positions, scatter.shape) + scatter) / self._unit
            ts.positions[atoms] = positions / self._unit
            ts.triclinic_dimensions = box / self._unit if box.any() else None
        return ts


class _Forwarded:
    """Takes the place of a reader's Timestep, and hands everything on to that of a `StandIn`."""

    def __init__(self, frame: StandIn) -> None:
        vars(self)["_frame_of"] = frame.timestep

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401 (whatever a Timestep holds)
        return getattr(self._frame_of(), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._frame_of(), name, value)

    def __getitem__(self, atoms: object) -> np.ndarray:
        return self._frame_of()[atoms]


@contextmanager
def standing_in(universe: Universe | None) -> Iterator[StandIn]:
    """Yield a frame that takes the place of the Universe's current one, if it has one or not, until the block ends."""
    if universe is None:  # in a worker
        yield StandIn(0, NM_PER_ANGSTROM)
        return
    with _one_stand_in:
        own, count = getattr(universe, "trajectory", None), len(universe.atoms)
        if (reader := own) is None:
            reader = universe.trajectory = MemoryReader(np.zeros((1, count, 3), np.float32))
        frame, current = StandIn(count, nm_per_unit(reader)), reader.ts
        reader.ts = _Forwarded(frame)
        try:
            yield frame
        finally:
            reader.ts = current
            if own is None:
                universe.trajectory = None
