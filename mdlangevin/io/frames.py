"""What every reader of trajectories hands over."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Locate = Callable[[int], np.ndarray]
"""Given the number of atoms in a file, returns the place there of each wanted atom (-1 if it is not stored)."""


class Frames(NamedTuple):
    """A block of frames. A reader may use the arrays again for its next block.

    Attributes
    ----------
    positions : ndarray, (frames, wanted atoms, 3)
        In nm; NaN for an atom that is not stored.
    boxes : ndarray, (frames, 3, 3)
        The box vectors as rows, in nm; zero where there is no box.
    times : ndarray or None
        In ps; None if the format has none.
    steps : ndarray or None
        MD step numbers.
    """

    positions: np.ndarray
    boxes: np.ndarray
    times: np.ndarray | None
    steps: np.ndarray | None


def gather(positions: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the wanted atoms of positions (..., atoms, 3), NaN where one is not stored."""
    wanted = np.take(positions, places, axis=-2)
    wanted[..., places < 0, :] = np.nan
    return wanted


def cut_note(path: str, frames: int) -> str:
    """Return the note for a file that ends inside a frame."""
    return f"{path}: the last frame is cut short; kept the {frames} whole frame(s) before it"
