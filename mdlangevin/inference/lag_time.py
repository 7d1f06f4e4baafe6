"""The runs whose dynamics are fitted, and the choice of the lag time tau at which they are.

The choice goes by how well one displacement predicts the next. Inertia shows at lag times at which it still does.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import Domain
from ..sampling.runs import Runs
from ..sampling.vibrations import FINEST_TURN, Vibrations, find_vibrations, slow_motion
from .frames import Frames

NO_INERTIA = 0.15
"""The `carry_over` at which the friction times the spacing is about 4."""

INERTIAL = 0.8  # persistence at which the motion is still nearly free flight
_FADING = 0.3  # persistence at which the velocity is about to be forgotten, or has turned a quarter of an oscillation
_AROUND = 1.3  # the spacings for a liquid: that at which the persistence is `_FADING`, and this factor either way
_TRACE = 0.015  # the `carry_over` of a velocity that lasts 3 % of the spacing
_FRAMES_LOOKED_AT = 100_000
_NEGLIGIBLE_STEP = 1e-3  # of a typical second difference


class Observations:
    """Runs of one spacing, from which the estimators take `Frames` at any lag time.

    Parameters
    ----------
    runs : Runs
    noise : float or one for each CV, optional
        Standard deviation of an observation. By default it follows from the `steps` to which the values are rounded.
    domain : Domain, optional
        By default the box around the runs.
    most : int, optional
        About the most frames to fit at any stride.
    images : int
        The number of sets of runs that are images of each other under a symmetry.

    Attributes
    ----------
    runs : list of ndarray, each (frames, cvs)
    dt : float
        Their frame spacing in ps.
    chained : ndarray of bool
        Which are shots of aimless shooting.
    cut : float or None
        What is faster, in rad/ps, has been filtered out.
    """

    def __init__(
        self,
        runs: Runs,
        noise: ArrayLike | None = None,
        domain: Domain | None = None,
        most: int | None = None,
        images: int = 1,
    ) -> None:
        self.runs, self.dt, self.chained = runs.series, runs.dt, runs.kinds == "chain"
        self.domain = domain or Domain.around(runs.series, runs.periods)
        self.steps = np.zeros(self.domain.cvs)
        if noise is None:
            bends = np.diff(max(self.runs, key=len)[:10_000], 2, axis=0)
            self.steps = runs.rounding * (runs.rounding > _NEGLIGIBLE_STEP * bends.std(axis=0))
        self.noise = self.steps / np.sqrt(12) + (0.0 if noise is None else np.asarray(noise))
        self.cut: float | None = None
        self._runs, self._most, self.images = runs, most or sum(map(len, self.runs)), images
        self._unfiltered: Observations | None = None
        self._frames: dict[int, Frames] = {}

    def frames(self, stride: int) -> Frames:
        """Return every `stride`-th frame."""
        if stride not in self._frames:
            frames = Frames.of(self._runs, self.domain, stride, self.noise, self.images)
            self._frames[stride] = frames.limited(self._most)
        return self._frames[stride]

    @cached_property
    def fine_stride(self) -> int:
        """The coarsest stride at which the motion is still plainly inertial."""
        return fine_stride(self.runs)

    @cached_property
    def coarse_strides(self) -> list[int]:
        """The strides for an inexact model, the main one first. None is finer than a filter allows."""
        main, *others = coarse_strides(self.runs)
        finest = math.ceil(FINEST_TURN / (self.cut * self.dt)) if self.cut else 1
        shift = max(finest - main, 0)
        return [stride + shift for stride in (main, *others) if stride + shift >= finest]

    def fine_frames(self, stride: int | None = None) -> Frames:
        """Return the frames at the stride that the user fixed, or else at `fine_stride`."""
        return self.frames(stride or self.fine_stride)

    @cached_property
    def vibrations(self) -> Vibrations:
        """The spectrum, of the unbiased runs if there are any: a stiff umbrella would pass for a vibration."""
        return find_vibrations([self.runs[row] for row in np.flatnonzero(self._runs.unbiased)] or self.runs, self.dt)

    def slow(self, cut: float) -> "Observations":
        """Return the same runs without what is faster than `cut` rad/ps, which takes their noise too."""
        slow = Observations(slow_motion(self._runs, cut), 0.0, self.domain, self._most, self.images)
        slow.cut, slow._unfiltered = cut, self
        return slow

    @property
    def unfiltered(self) -> "Observations":
        """The runs with their vibrations: these themselves, unless they came from `slow`."""
        return self._unfiltered or self


def persistence(runs: list[np.ndarray], stride: int) -> float:
    """Return the correlation of successive displacements over `stride` frames, for the CV where it is lowest.

    It is near 1 in free flight and near 0, or below, in diffusion.
    """
    pieces = [run[: _FRAMES_LOOKED_AT * stride : stride] for run in runs if len(run) > 2 * stride]
    steps, owner = np.diff(np.concatenate(pieces), axis=0), np.repeat(range(len(pieces)), list(map(len, pieces)))
    inside = np.flatnonzero(owner[:-2] == owner[2:])
    before, after = steps[inside], steps[inside + 1]
    return float(np.min((before * after).sum(axis=0) / (0.5 * (before**2 + after**2).sum(axis=0) + 1e-300)))


def carry_over(frames: Frames) -> float:
    """Return how much of one step carries over to the next at a given position, for the CV where it is the most.

    It is zero for Markovian diffusion on any profile, positive with inertia, and negative with noise or slow memory.
    """
    frames = frames.limited(_FRAMES_LOOKED_AT)
    if len(later := frames.later) < 50:
        return 0.0
    here, segment = frames.values[later - 1], frames.segment_of_later
    window = np.unique(frames.biases.reshape(len(frames.biases), -1), axis=0, return_inverse=True)[1].ravel()[segment]
    side = (80, 16)[frames.domain.cvs - 1]
    cell = np.floor(frames.domain.wrap(here) * side).clip(0, side - 1) @ side ** np.arange(frames.domain.cvs)
    group = np.unique(window * side**2 + cell, return_inverse=True)[1]

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(group, values) / np.bincount(group))[group]

    steps = zip((here - frames.values[later - 2]).T, (frames.values[later] - here).T, strict=True)
    found = [np.corrcoef(centred(before), centred(after))[0, 1] for before, after in steps]
    return float(np.nan_to_num(max(found, key=abs)))


def shows_a_trace(frames: Frames) -> bool:
    """Return whether any inertia that matters shows in the frames, beyond chance."""
    return bool(carry_over(frames) > max(_TRACE, 3 / np.sqrt(frames.count)))


def fine_stride(runs: list[np.ndarray]) -> int:
    """Return the coarsest stride at which the motion is still plainly inertial: where an exact model is looked for.

    Where noise hides the inertia at fine strides, the stride that shows it best is taken.
    """
    best, highest = 1, -np.inf
    for stride, found in _scan(runs, 15):
        if found >= INERTIAL or stride == 1 or found > max(highest + 0.02, 0.2):
            best, highest = stride, max(highest, found)
        elif highest > 0.2 and found < highest - 0.02:
            break
    return best


def coarse_strides(runs: list[np.ndarray]) -> list[int]:
    """Return about the coarsest stride that still shows the inertia, and its neighbours: for an inexact model.

    Finer frames would spend the model on collisions and vibrations, which the barrier and the rate do not feel. Coarser
    ones would cut across the oscillation in a well.
    """
    fading, last, fine = 1.0, 1.0, fine_stride(runs)
    for stride, found in _scan(runs, 20):
        if stride >= fine and found < _FADING:
            fading += (stride - fading) * np.clip((last - _FADING) / (last - found + 1e-12), 0.0, 1.0)
            break
        fading, last = stride, found
    middle = round(fading)
    finer, coarser = min(middle - 1, round(fading / _AROUND)), max(middle + 1, round(fading * _AROUND))
    return [middle, finer, coarser] if finer and persistence(runs[:300], finer) < INERTIAL else [middle, coarser]


def _scan(runs: list[np.ndarray], fewest: int) -> Iterator[tuple[int, float]]:
    """Yield rising strides with their persistence, for as long as a typical run keeps `fewest` frames."""
    lengths = np.array([len(run) for run in runs])
    longest = max(1, int(min(np.average(lengths, weights=lengths) / fewest, lengths.sum() / 1500)))
    runs, stride = [runs[index] for index in np.argsort(-lengths, kind="stable")[:300]], 1
    while stride <= longest:
        yield stride, persistence(runs, stride)
        stride = max(stride + 1, round(stride * 1.25))
