"""What every estimator needs of an ensemble, worked out once."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...dynamics import Domain
from ...ensemble import Ensemble
from ...sampling.checks import rounding_steps
from ...sampling.runs import sample_labels, unwrapped_runs
from . import spacing
from .chains import in_chains
from .frames import Frames

_NEGLIGIBLE_STEP = 1e-3  # of a typical second difference


class Prepared:
    """The unwrapped runs, their domain and their known noise.

    Parameters
    ----------
    ensemble : Ensemble
    domain : Domain, optional
        By default the box around the runs.
    noise : float or one for each CV, optional
        Standard deviation of an observation. By default it follows from the `steps` to which the values are rounded.
    """

    def __init__(self, ensemble: Ensemble, noise: ArrayLike | None = None, domain: Domain | None = None) -> None:
        self.ensemble, self.runs = ensemble, unwrapped_runs(ensemble)
        self.domain = domain or Domain.around(self.runs, ensemble.periods)
        self.steps = np.zeros(ensemble.n_cvs)
        if noise is None:
            steps, bends = rounding_steps(ensemble), np.diff(max(self.runs, key=len)[:10_000], 2, axis=0)
            self.steps = steps * (steps > _NEGLIGIBLE_STEP * bends.std(axis=0))
        self.noise = self.steps / np.sqrt(12) + (0.0 if noise is None else np.asarray(noise))
        self._frames: dict[int, Frames] = {}

    def frames(self, stride: int) -> Frames:
        """Return every `stride`-th frame."""
        if stride not in self._frames:
            self._frames[stride] = Frames.of(self.ensemble, self.runs, self.domain, stride, self.noise)
        return self._frames[stride]

    @cached_property
    def fine_stride(self) -> int:
        """The coarsest stride at which the motion is still plainly inertial."""
        return spacing.fine_stride(self.runs)

    def fine_frames(self, stride: int | None = None) -> Frames:
        """Return the frames at the stride that the user fixed, or else at `fine_stride`."""
        return self.frames(stride or self.fine_stride)

    @cached_property
    def chained(self) -> np.ndarray:
        """Which runs belong to aimless-shooting chains."""
        return in_chains(self.ensemble, self.runs, sample_labels(self.ensemble, self.runs))

    def two_way_shots(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the halves of each two-way shot from equilibrium, which start at one place, unwrapped alike."""
        labels, bias = sample_labels(self.ensemble, self.runs), self.ensemble.bias or [None] * len(self.runs)
        opening: dict[int, list[np.ndarray]] = {}
        whole = np.bincount(np.unique(labels, return_inverse=True)[1])[np.unique(labels, return_inverse=True)[1]] == 2
        for index, run in enumerate(self.runs):  # a piece of a broken run has no direction
            at_equilibrium = bias[index] is None and not self.chained[index]
            if at_equilibrium and len(run) > 2 and (whole[index] or self.ensemble.directions[index]):
                opening.setdefault(int(labels[index]), []).append(run)
        shots = []
        for ahead, back in (pair for pair in opening.values() if len(pair) == 2):
            gap = self.domain.displacement(ahead[0], back[0])
            if (np.abs(gap) <= np.abs(np.diff(ahead[:20], axis=0)).mean(axis=0)).all():
                shots.append((ahead, back - back[0] + ahead[0] + gap))
        return shots
