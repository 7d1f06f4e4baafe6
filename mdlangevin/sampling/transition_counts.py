"""Transitions between states and the stays in them, counted in runs at equilibrium.

The states are core sets: a run belongs to the one that it was last in. The runs are cut into blocks of equal time for
the jackknife, and the images of a run under a symmetry share its blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ..dynamics import Domain
from ..ensemble import Ensemble
from .histograms import BLOCKS
from .passages import crossings
from .runs import unwrapped_runs

_ROUNDS = 200  # of the iteration for detailed balance; two states need one
_SAMPLES = 4  # of the state in each lag


@dataclass(frozen=True, eq=False)
class Stays:
    """The stays of one run.

    Attributes
    ----------
    states : ndarray of int
        In order; no two in a row are the same.
    arrivals, departures : ndarray
        When the run came to each, and when it was last in it, in ps.
    start, duration : float
        The ps in all runs before it, and in itself.
    """

    states: np.ndarray
    arrivals: np.ndarray
    departures: np.ndarray
    start: float
    duration: float


class TransitionCounts:
    """The stays of runs in regions, each (cvs,) `centres` and `radii`, that belong to the states `owners`.

    The ensemble holds `images` of each run, one set after the other.
    """

    def __init__(
        self,
        runs: Ensemble,
        domain: Domain,
        centres: np.ndarray,
        radii: np.ndarray,
        owners: np.ndarray,
        images: int = 1,
    ) -> None:
        durations = (np.array([len(run) for run in runs.runs]) - 1) * runs.spacings
        self.size, self._whole, self.runs = int(owners.max()) + 1, durations.sum() / images, []
        begins = np.cumsum(durations) - durations
        for run, spacing, start, duration in zip(unwrapped_runs(runs), runs.spacings, begins, durations, strict=True):
            regions, frames = _touches(run, domain, centres, radii)
            states = owners[regions]
            first = np.flatnonzero(np.diff(states, prepend=-1))
            last = np.flatnonzero(np.diff(states, append=-1))
            self.runs.append(Stays(states[first], frames[first] * spacing, frames[last] * spacing, start, duration))

    def block(self, run: Stays, times: np.ndarray) -> np.ndarray:
        """Return the block of each time in a run."""
        return np.asarray(((run.start + times) / self._whole * BLOCKS).astype(np.int64) % BLOCKS)

    def tallies(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the passages, (blocks, states, states), and the ps that belong to each state, (blocks, states)."""
        passages, times = np.zeros((BLOCKS, self.size, self.size)), np.zeros((BLOCKS, self.size))
        for run in (run for run in self.runs if len(run.states)):
            np.add.at(passages, (self.block(run, run.arrivals[1:]), run.states[:-1], run.states[1:]), 1.0)
            borders = np.arange(BLOCKS + 1) * self._whole / BLOCKS - run.start % self._whole
            cuts = np.union1d(run.arrivals, np.append(borders, run.duration).clip(run.arrivals[0], run.duration))
            middles = (cuts[1:] + cuts[:-1]) / 2
            np.add.at(times, (self.block(run, middles), _state_at(run, middles)), np.diff(cuts))
        return passages, times

    def relaxation_times(self, guess: float) -> np.ndarray:
        """Return the slowest relaxation time of all blocks, and then without each one; NaN where it cannot be seen.

        It is the decay of the slowest mode's autocorrelation from a third of the `guess` to twice that. Passages that
        fly straight back lower that correlation at once, and leave its decay alone.
        """
        lag = min(guess / 3, float(np.median([run.duration for run in self.runs])) / 5)
        pairs = np.zeros((BLOCKS, 2, self.size, self.size))
        for run in (run for run in self.runs if len(run.states)):
            times = np.arange(run.arrivals[0], run.duration, lag / _SAMPLES)
            states, count = _state_at(run, times), max(len(times) - 2 * _SAMPLES, 0)
            for lags in (1, 2):
                later = states[lags * _SAMPLES :][:count]
                np.add.at(pairs[:, lags - 1], (self.block(run, times[:count]), states[:count], later), 1.0)
        pairs = leaving_out(pairs + pairs.swapaxes(2, 3))
        shares = pairs.sum(axis=3) / pairs.sum(axis=(2, 3)).clip(1)[..., None]
        if not shares.all():
            return np.full(len(pairs), np.nan)
        covariances = pairs / pairs.sum(axis=(2, 3), keepdims=True) - shares[..., None] * shares[..., None, :]
        mode = eigh(covariances[0, 0], np.diag(shares[0, 0]))[1][:, -1]
        early, late = (covariances @ mode @ mode).T
        return np.asarray(lag / np.log(np.where((late > 0) & (late < early), early / late.clip(1e-300), np.nan)))


def _state_at(run: Stays, times: np.ndarray) -> np.ndarray:
    return np.asarray(run.states[np.searchsorted(run.arrivals, times, "right") - 1])


def _touches(run: np.ndarray, domain: Domain, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return in order the regions that an unwrapped run enters or leaves, and when, in frames and parts of them."""
    frames = run if domain.cvs > 1 else run[:1]
    inside = [((domain.displacement(frames, c) / r) ** 2).sum(axis=1) <= 1 for c, r in zip(centres, radii, strict=True)]
    frame, region = np.nonzero(np.transpose(inside))
    if domain.cvs > 1:  # the border is passed half a frame away, on average
        return np.repeat(region, 2), (frame[:, None] + [-0.5, 0.5]).ravel().clip(0, len(run) - 1)
    borders = (centres + radii * [-1, 1]).ravel()
    which, after = crossings(run[:, 0], borders, domain.periods[0])
    left = domain.displacement(borders[which, None], run[after])[:, 0] / (run[after, 0] - run[after - 1, 0])
    return np.r_[region, which // 2], np.r_[frame, after - left.clip(0.0, 1.0)]


def leaving_out(blocks: np.ndarray) -> np.ndarray:
    """Return the sum over the first axis, and then the sum without each entry."""
    return np.concatenate([blocks.sum(axis=0, keepdims=True), blocks.sum(axis=0) - blocks])


def jackknife(values: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Return the standard error from estimates in the order of `leaving_out`."""
    return np.asarray(np.std(values[1:], axis=0) * np.sqrt(len(values) - 2))


def balanced_rates(passages: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the likeliest rate constants that obey detailed balance, (..., states, states), and their populations.

    Unless the passages form a loop, each is the passages over the time that belongs to its start.
    """
    both, leaving = passages + passages.swapaxes(-1, -2), passages.sum(axis=-1).clip(1e-3)
    times = times.clip(1e-9 * times.max())
    populations = times / times.sum(axis=-1, keepdims=True)
    for _ in range(_ROUNDS):
        exposure = times / populations
        fluxes = both / (exposure[..., None] + exposure[..., None, :])
        populations = fluxes.sum(axis=-1).clip(1e-300) * times / leaving
    return fluxes / populations[..., None], populations / populations.sum(axis=-1, keepdims=True)
