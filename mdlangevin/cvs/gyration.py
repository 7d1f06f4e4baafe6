"""The radius of gyration."""

from typing import Any

import numpy as np

from ..errors import InputError
from .featurizer import Featurizer


class RadiusOfGyration(Featurizer):
    """The mass-weighted radius of gyration in nm of a group, made whole.

    Parameters
    ----------
    group : AtomGroup
    name : str
    pbc : bool
        False ignores the box.
    """

    is_compiled = True

    def __init__(self, group: Any, *, name: str = "radius of gyration", pbc: bool = True) -> None:
        super().__init__([group], name, "nm", None, pbc)
        if len(self.required) < 2:
            raise InputError("a radius of gyration needs at least two atoms")

    def compute(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        return self._radius(self._offsets(positions, boxes))

    def gradient(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        offsets = self._offsets(positions, boxes)
        slopes = offsets * self._weights[0][:, None] / self._radius(offsets)[:, None, None]
        return self._spread(len(positions), [slopes])

    def _offsets(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        centres, atoms = self._whole(0, positions, self._cells(positions, boxes), keep_atoms=True)
        atoms -= centres[:, None]
        return atoms

    def _radius(self, offsets: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("fai,fai,a->f", offsets, offsets, self._weights[0]))
