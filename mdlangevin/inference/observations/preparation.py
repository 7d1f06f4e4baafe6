"""What every estimator needs of an ensemble, worked out once."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...dynamics import Domain
from ...ensemble import Ensemble
from ...sampling.checks import rounding_steps
from ...sampling.runs import unwrapped_runs
from ...sampling.vibrations import FINEST_TURN, Vibrations, find_vibrations, slow_motion
from . import spacing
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
    most : int, optional
        About the most frames to fit at any stride.
    """

    def __init__(
        self, ensemble: Ensemble, noise: ArrayLike | None = None, domain: Domain | None = None, most: int | None = None
    ) -> None:
        self.ensemble, self.runs, self._most = ensemble, unwrapped_runs(ensemble), most or ensemble.n_frames
        self.domain = domain or Domain.around(self.runs, ensemble.periods)
        self.steps = np.zeros(ensemble.n_cvs)
        if noise is None:
            steps, bends = rounding_steps(ensemble), np.diff(max(self.runs, key=len)[:10_000], 2, axis=0)
            self.steps = steps * (steps > _NEGLIGIBLE_STEP * bends.std(axis=0))
        self.noise = self.steps / np.sqrt(12) + (0.0 if noise is None else np.asarray(noise))
        self._frames: dict[int, Frames] = {}
        self._finest = 1  # stride for a fit

    def frames(self, stride: int) -> Frames:
        """Return every `stride`-th frame."""
        if stride not in self._frames:
            self._frames[stride] = Frames.of(self.ensemble, self.runs, self.domain, stride, self.noise).limited(
                self._most
            )
        return self._frames[stride]

    @cached_property
    def fine_stride(self) -> int:
        """The coarsest stride at which the motion is still plainly inertial."""
        return spacing.fine_stride(self.runs)

    @cached_property
    def coarse_strides(self) -> list[int]:
        """The strides for an inexact model, the main one first."""
        main, *others = spacing.coarse_strides(self.runs)
        shift = max(self._finest - main, 0)
        return [stride + shift for stride in (main, *others) if stride + shift >= self._finest]

    def fine_frames(self, stride: int | None = None) -> Frames:
        """Return the frames at the stride that the user fixed, or else at `fine_stride`."""
        return self.frames(stride or self.fine_stride)

    @cached_property
    def vibrations(self) -> Vibrations:
        """The spectrum, of the unbiased runs if there are any: a stiff umbrella would pass for a vibration."""
        free = [run for run, bias in zip(self.runs, self.ensemble.bias or (), strict=False) if bias is None]
        return find_vibrations(free or self.runs, self.ensemble.dt)

    def slow(self, cut: float) -> "Prepared":
        """Return the same runs without what is faster than `cut` rad/ps, which takes their noise too."""
        slow = Prepared(slow_motion(self.ensemble, cut), 0.0, self.domain, self._most)
        slow._finest = math.ceil(FINEST_TURN / (cut * self.ensemble.dt))
        return slow
