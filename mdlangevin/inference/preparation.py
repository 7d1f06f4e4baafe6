"""What every estimator needs of an ensemble, worked out once."""

import numpy as np

from ..dynamics import Domain
from ..ensemble import Ensemble
from .checks import rounding_steps
from .frames import Frames, unwrapped_runs
from .spacing import beyond_smooth_forces, choose_stride

_NEGLIGIBLE_STEP = 1e-3  # of a typical second difference


class Prepared:
    """The unwrapped runs, their domain and their known noise.

    Parameters
    ----------
    ensemble : Ensemble
    noise : float, optional
        Standard deviation of an observation. By default it follows from the `steps` to which the values are rounded.
    """

    def __init__(self, ensemble: Ensemble, noise: float | None = None) -> None:
        self.ensemble, self.runs = ensemble, unwrapped_runs(ensemble)
        self.domain = Domain.around(self.runs, ensemble.periods)
        self.steps = np.zeros(ensemble.n_cvs)
        if noise is None:
            steps, bends = rounding_steps(ensemble), np.diff(max(self.runs, key=len)[:10_000], 2, axis=0)
            self.steps = steps * (steps > _NEGLIGIBLE_STEP * bends.std(axis=0))
        self.noise = self.steps / np.sqrt(12) + (noise or 0.0)
        self._frames: dict[int, Frames] = {}

    def frames(self, stride: int) -> Frames:
        """Return every `stride`-th frame."""
        if stride not in self._frames:
            self._frames[stride] = Frames.of(self.ensemble, self.runs, self.domain, stride, self.noise)
        return self._frames[stride]

    def best_stride(self) -> int:
        """Return the stride at which to choose a model."""
        return beyond_smooth_forces(self.runs, choose_stride(self.runs), self.frames)
