"""The arrays that a likelihood takes: runs scaled to the unit box, thinned to the lag time, and cut into samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..dynamics import Domain
from ..ensemble import RecordedBias
from ..sampling.runs import Runs, chains_in_blocks
from ..units import thermal_energy

_LONGEST_SEGMENT = 2048
_WARM_UP = 128  # frames that the filter sees again before a later segment of a run
_BY_SEGMENT = "segments", "origins", "biases"
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over 0 to 1, clear of any pattern in the order of the runs
_ENOUGH_SHOTS = 30
_BLOCKS = 100  # a run that holds more than this share of the data is cut into several samples
_STRETCH = 9  # frames over which an unknown stiffness is estimated
_PRIOR = 0.05  # weight of the whole run's stiffness in that, as a share of a typical stretch's


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames in the unit box of a domain, `tau` ps apart.

    Attributes
    ----------
    values : ndarray, (frames, cvs)
        All runs, end to end.
    segments : ndarray, (segments, 3)
        First frame, first frame whose innovation counts, and end. A long run is several segments.
    origins : ndarray, (segments,)
        The first frame of the run that each segment is part of.
    biases : ndarray, (segments, 2, cvs)
        Centre and spring of each segment's umbrella, in the unit box and in kT.
    samples : ndarray, (segments,)
        The independent sample that each segment belongs to, numbered from zero.
    rounding : ndarray, (cvs,)
        The known variance of an observation, as from rounding.
    forces : ndarray, (frames or 0, 3, cvs)
        The recorded biases, as a force that is linear in position and in time around each frame.
    """

    domain: Domain
    tau: float
    values: np.ndarray
    segments: np.ndarray
    origins: np.ndarray
    biases: np.ndarray
    samples: np.ndarray
    rounding: np.ndarray
    forces: np.ndarray

    @classmethod
    def of(cls, runs: Runs, domain: Domain, stride: int, noise: np.ndarray, images: int = 1) -> "Frames":
        """Take every `stride`-th frame of runs of one spacing, whose known `noise` has this standard deviation.

        The runs may be several sets of `images` of each other, which then share their samples.
        """
        thinned, own = [run[::stride] for run in runs.series], len(runs) // images
        labels = np.tile(chains_in_blocks(runs.shots[:own], runs.kinds[:own]), images)
        shortest = 32 if len(set(runs.shots.tolist())) < _ENOUGH_SHOTS else 256
        length = int(np.clip(sum(map(len, thinned)) // _BLOCKS, shortest, _LONGEST_SEGMENT))
        rows, start = [], 0
        for index, run in enumerate(thinned):
            pieces = -(-(len(run) - 1) // length)
            edges = [start + 1 + (len(run) - 1) * piece // max(pieces, 1) for piece in range(pieces + 1)]
            for piece in range(pieces):
                rows.append((max(start, edges[piece] - _WARM_UP), edges[piece], edges[piece + 1], index, piece, start))
            start += len(run)
        table = np.array(rows, dtype=np.int64).reshape(-1, 6)
        segments, (owners, places, origins) = table[:, :3].copy(), table[:, 3:].T
        samples = np.unique(labels[owners] * (places.max(initial=0) + 1) + places, return_inverse=True)[1]
        values = np.concatenate(thinned)
        values -= domain.lower
        values /= domain.width
        biases = domain.umbrellas(runs.biases, runs.temperature)[owners]
        rounding = (noise / domain.width) ** 2
        tau, forces = stride * runs.dt, _linear_forces(runs, domain, stride)
        return cls(domain, tau, values, segments, origins, biases, samples, rounding, forces)

    @classmethod
    def of_arrays(
        cls,
        runs: list[np.ndarray] | np.ndarray,
        domain: Domain,
        tau: float,
        samples: Sequence[int] | None = None,
        noise: np.ndarray | float = 0.0,
    ) -> "Frames":
        """Take unbiased runs that are `tau` ps apart already, each as one segment and by default as one sample."""
        ends = np.cumsum([len(run) for run in runs])
        firsts, biases = np.r_[0, ends[:-1]], np.zeros((len(ends), 2, domain.cvs))
        labels = np.arange(len(ends)) if samples is None else np.array(samples)
        segments, values = np.column_stack([firsts, firsts + 1, ends]), domain.to_unit(np.concatenate(list(runs)))
        rounding, forces = (noise / domain.width) ** 2, np.zeros((0, 3, domain.cvs))
        return cls(domain, tau, values, segments, firsts, biases, labels, rounding, forces)

    @property
    def driven(self) -> bool:
        """Whether any run has a recorded bias."""
        return bool(len(self.forces))

    @cached_property
    def undriven(self) -> np.ndarray:
        """Which segments belong to runs that no recorded bias acts on."""
        firsts, of_run = np.unique(self.origins, return_inverse=True)
        acts = np.logical_or.reduceat(self.forces.any(axis=(1, 2)), firsts) if self.driven else np.zeros(len(firsts))
        return (acts == 0)[of_run]

    @cached_property
    def lengths(self) -> np.ndarray:
        """Counted frames in each segment."""
        return self.segments[:, 2] - self.segments[:, 1]

    @property
    def count(self) -> int:
        """Counted frames: every one that follows another."""
        return int(self.lengths.sum())

    @cached_property
    def counted(self) -> np.ndarray:
        """The index in `values` of each counted frame."""
        return np.arange(self.count) + np.repeat(self.segments[:, 2] - np.cumsum(self.lengths), self.lengths)

    @cached_property
    def segment_of_counted(self) -> np.ndarray:
        """The segment of each counted frame."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def later(self) -> np.ndarray:
        """The counted frames that have two before them in their segment."""
        return np.delete(self.counted, np.cumsum(self.lengths) - self.lengths)

    @property
    def segment_of_later(self) -> np.ndarray:
        """The segment of each of the `later` frames."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths - 1)

    @cached_property
    def typical(self) -> np.ndarray:
        """About a thousand frames, spread evenly over the data."""
        return self.values[(np.arange(1000) * _GOLDEN % 1.0 * len(self.values)).astype(np.int64)]

    def limited(self, count: int) -> "Frames":
        """Return whole samples, spread evenly over the data, with about `count` frames at most.

        Those that reach furthest are among them: a profile fitted without them could be absurd out there.
        """
        if self.count <= count:
            return self
        rank = self.samples * _GOLDEN % 1.0
        keep = rank <= np.quantile(rank, count / self.count)
        reached = self.domain.wrap(self.values[self.counted])
        outermost = np.concatenate([reached.argmin(axis=0), reached.argmax(axis=0)])
        keep |= np.isin(self.samples, self.samples[self.segment_of_counted[outermost]])
        samples = np.unique(self.samples[keep], return_inverse=True)[1]
        return replace(self, samples=samples, **{name: getattr(self, name)[keep] for name in _BY_SEGMENT})

    def by_sample(self, per_segment: np.ndarray) -> np.ndarray:
        """Sum the rows of an array with one row for each segment into one row for each sample."""
        totals = np.zeros((self.samples.max() + 1, *per_segment.shape[1:]))
        np.add.at(totals, self.samples, per_segment)
        return totals


def _linear_forces(runs: Runs, domain: Domain, stride: int) -> np.ndarray:
    """Return f, k and the drift of the recorded biases at every `stride`-th frame, in the unit box and in kT.

    The result is (frames, 3, cvs), and has no rows if no run has a recorded bias.

    Between two frames the force is ``f - k (q - q_0) + drift t``. Its change with position must be told from its change
    with time. Taken as a mere function of time, a spring's force would pass for a force that knows where the noise is
    about to take the CV, and the friction would come out wrong.
    """
    if not any(isinstance(bias, RecordedBias) for bias in runs.biases):
        return np.zeros((0, 3, domain.cvs))
    tables = []
    for run, bias in zip(runs.series, runs.biases, strict=True):
        tables.append(table := np.zeros((len(run[::stride]), 3, domain.cvs)))
        if isinstance(bias, RecordedBias) and len(table) > 1:
            force = np.reshape(bias.force, run.shape)
            stiffness = stiffness_of(force, run) if bias.stiffness is None else np.reshape(bias.stiffness, run.shape)
            table[:, 0], table[:, 1] = force[::stride], stiffness[::stride]
            change = np.diff(table[:, 0], axis=0) + table[:-1, 1] * np.diff(run[::stride], axis=0)
            table[:-1, 2] = change / (stride * runs.dt)
    scale = np.stack([domain.width, domain.width**2, domain.width]) / thermal_energy(runs.temperature)
    return np.concatenate(tables) * scale


def stiffness_of(force: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Return minus the slope of the force by each CV around each frame, from how their second differences go together.

    Second differences take out a reference that moves steadily, and a force that follows a schedule of its own.
    """
    if len(run) < 4:
        return np.zeros_like(run)
    bends, changes = np.diff(run, 2, axis=0), np.diff(force, 2, axis=0)
    squares, products = bends**2 + 1e-300, -bends * changes
    products, squares = (
        uniform_filter1d(terms, _STRETCH, axis=0) + _PRIOR * terms.mean(axis=0) for terms in (products, squares)
    )
    return np.pad(products / squares, ((1, 1), (0, 0)), mode="edge")
