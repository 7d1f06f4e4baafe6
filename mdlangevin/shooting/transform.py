"""Applying the transformations of a Universe to the frames of other files."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..cvs.featurizer import NM_PER_ANGSTROM, box_of
from ..io.frames import Frames


def transformations_of(universe: Any) -> tuple[Any, ...]:
    """Return the transformations of a Universe; none if it has no coordinates."""
    return tuple(getattr(getattr(universe, "trajectory", None), "transformations", ()))


def transformed(blocks: Iterator[Frames], universe: Any, wanted: np.ndarray) -> Iterator[Frames]:
    """Yield the wanted atoms of blocks that hold every atom, after the Universe's transformations.

    Transformations find their atoms through the Universe, so each frame takes the place of its current one for a
    moment. The Universe is left as it was.
    """
    reader = universe.trajectory
    ts = reader.ts.copy()
    ts.has_positions = True
    ts.has_velocities = ts.has_forces = False
    number = 0
    for block in blocks:
        positions = np.empty((len(block.boxes), len(wanted), 3), np.float32)
        boxes = np.empty_like(block.boxes)
        original, reader.ts = reader.ts, ts
        try:
            for frame, box in enumerate(block.boxes):
                ts.frame, number = number, number + 1
                ts.time = float(ts.frame if block.times is None else block.times[frame])
                ts.positions = block.positions[frame] / NM_PER_ANGSTROM
                ts.triclinic_dimensions = box / NM_PER_ANGSTROM if box.any() else None
                result = ts
                for transformation in reader.transformations:
                    result = transformation(result)
                positions[frame], boxes[frame] = result.positions[wanted] * NM_PER_ANGSTROM, box_of(result)
        finally:
            reader.ts = original
        yield block._replace(positions=positions, boxes=boxes)
