"""What the runs are: which belong together, which are shots, which show dynamics, and where replicas were swapped.

The functions here take an `Ensemble`, and put it in order. `Runs` is the plain value that is then made of it, and that
the estimators see in its place.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..ensemble import Bias, Ensemble
from ..ensemble.bias import cut_bias, nearest
from ..ensemble.fields import biases_of
from ..errors import InputError

_CHAIN_BLOCKS = 12  # into which the shots of chains are cut, as independent samples
_SWAP_INTERVALS = *range(2, 101), 125, 200, 250, 400, 500, 1000  # in frames
_FEWEST_SWAPS, _SWAP_ERRORS = 20, 6.0  # attempts in a run, and standard errors by which their steps must stand out
_LONGER = 1.25  # of the mean squared step at a swap; less would change a diffusion coefficient by a few per cent


class Shot(NamedTuple):
    """The indices of its two runs, those halves unwrapped alike, each (frames, cvs), and their frame spacing."""

    rows: tuple[int, int]
    ahead: np.ndarray
    back: np.ndarray
    spacing: float


@dataclass(frozen=True, eq=False)
class Runs:
    """The time series of an ensemble, with what the estimators must know of them.

    Attributes
    ----------
    series : list of ndarray, each (frames, cvs)
        With the jumps of periodic CVs taken out.
    spacings, shots, directions, kinds : ndarray, (runs,)
        As in the ensemble.
    biases : tuple
        The bias of each run, or None.
    periods : tuple
        The period of each CV, or None.
    temperature : float or None
        In K.
    rounding : ndarray, (cvs,)
        The step to which the values were rounded, or zero where they were not.
    """

    series: list[np.ndarray]
    spacings: np.ndarray
    shots: np.ndarray
    directions: np.ndarray
    kinds: np.ndarray
    biases: tuple[Bias | None, ...]
    periods: tuple[float | None, ...]
    temperature: float | None
    rounding: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Runs":
        """Unwrap the runs of an ensemble, and find out whether their values are rounded."""
        return cls(
            unwrapped_runs(ensemble),
            ensemble.spacings,
            ensemble.shots,
            ensemble.directions,
            np.array(ensemble.kinds),
            biases_of(ensemble),
            ensemble.periods,
            ensemble.temperature,
            _rounding_steps(ensemble.runs),
        )

    def __len__(self) -> int:
        return len(self.series)

    @property
    def dt(self) -> float:
        """The finest frame spacing in ps."""
        return float(self.spacings.min())

    @property
    def unbiased(self) -> np.ndarray:
        """Which runs have no bias."""
        return np.array([bias is None for bias in self.biases])

    def independent_shots(self, stationary: list[int]) -> np.ndarray:
        """Return the unbiased runs that are neither at equilibrium nor of a chain. They count as independent shots."""
        rows = np.flatnonzero(np.isin(self.kinds, ["", "shot", "stopped"]) & self.unbiased)
        return np.setdiff1d(rows, stationary).astype(np.int64)

    def two_way_shots(self, rows: np.ndarray) -> list[Shot]:
        """Return the shots among these runs whose halves start together."""
        halves: dict[int, list[int]] = {}
        sizes = dict(zip(*np.unique(self.shots, return_counts=True), strict=True))
        for row in rows.tolist():  # a piece of a broken run has no direction
            if len(self.series[row]) > 2 and (sizes[self.shots[row]] == 2 or self.directions[row]):
                halves.setdefault(self.shots[row], []).append(row)
        shots = []
        for first, second in (pair for pair in halves.values() if len(pair) == 2):
            ahead, back = self.series[first], self.series[second]
            gap = np.array(list(map(nearest, back[0] - ahead[0], self.periods)))
            step = np.abs(np.diff(ahead[:20], axis=0)).mean(axis=0)
            if (np.abs(gap) <= step).all() and self.spacings[first] == self.spacings[second]:
                shots.append(Shot((first, second), ahead, back - back[0] + ahead[0] + gap, self.spacings[first]))
        return shots


def unwrapped_runs(ensemble: Ensemble) -> list[np.ndarray]:
    """Return each run as (frames, cvs), with the jumps of periodic CVs taken out."""
    series = [run.reshape(len(run), -1) for run in ensemble.runs]
    if any(ensemble.periods):
        series = [run.copy() for run in series]
        for run in series:
            for axis, period in enumerate(ensemble.periods):
                if period:
                    run[1:, axis] -= period * np.cumsum(np.round(np.diff(run[:, axis]) / period))
    return series


def _rounding_steps(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Return the step of the lattice on which the values of each CV lie, or zero where there is none."""
    skip = sum(map(len, runs)) // 20_000 + 1
    values = np.concatenate([run[::skip] for run in runs])
    return np.array([_lattice_step(column) for column in values.reshape(len(values), -1).T])


def _lattice_step(values: np.ndarray) -> float:
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > 1e-9 * np.ptp(values)]
    if len(gaps) < 4:
        return 0.0
    multiples = gaps / np.quantile(gaps, 0.02, method="lower")
    near = multiples[multiples < 20]
    if len(near) < min(20, len(gaps)) or np.mean((np.abs(near - np.round(near)) < 0.05) & (near > 0.5)) < 0.95:
        return 0.0
    return float(gaps[np.round(multiples) == 1].mean())


def paired_halves(series: list[np.ndarray], shots: np.ndarray) -> np.ndarray:
    """Return one label for each run; the halves of a shot share theirs.

    Where `shots` has no pairs, neighbouring runs still count as halves if they set off from the same place with
    opposite velocities.
    """
    if len(set(shots.tolist())) == len(series) >= 8 and len(series) % 2 == 0 and min(map(len, series)) > 1:
        starts, steps = np.array([run[0] for run in series]), np.array([run[1] - run[0] for run in series])
        spread = np.abs(steps).mean()
        together = np.abs(starts[::2] - starts[1::2]).mean() < 0.1 * spread
        if together and np.abs(steps[::2] + steps[1::2]).mean() < spread:
            return np.arange(len(series)) // 2
    return shots


def chains_in_blocks(shots: np.ndarray, kinds: ArrayLike) -> np.ndarray:
    """Return labels of independent samples: a shot is one, and so is each block of neighbouring shots of the chains."""
    labels, chained = shots.copy(), np.asarray(kinds) == "chain"
    if chained.any():
        shot = np.cumsum(np.diff(labels[chained], prepend=labels[chained][0]) != 0)
        labels[chained] = labels.max() + 1 + shot * _CHAIN_BLOCKS // (shot[-1] + 1)
    return labels


def in_fixed_order(ensemble: Ensemble) -> Ensemble:
    """Return the ensemble with its halves paired and its shots in one order, whatever the order of the files.

    The shots of chains keep their order, which is the order in which they were made.
    """
    runs = unwrapped_runs(ensemble)
    labels = np.unique(paired_halves(runs, ensemble.shots), return_inverse=True)[1]
    # The first key, the pattern of longer and shorter steps, is the same in any unit. The second breaks its ties.
    patterns = (np.diff(np.abs(np.diff(run[:64], axis=0)), axis=0) > 0 for run in runs)
    sums = [[zlib.crc32(each.tobytes()) for each in (one, run[:64])] for one, run in zip(patterns, runs, strict=True)]
    keys, chained = np.zeros((labels.max() + 1, 2)), np.array(ensemble.kinds) == "chain"
    np.maximum.at(keys, labels, sums)
    order = np.lexsort((labels * ~chained, *np.where(chained, -1.0, keys[labels].T[::-1])))
    ranks = {label: rank for rank, label in enumerate(dict.fromkeys(labels[order].tolist()))}
    return ensemble.replace(shots=[ranks[label] for label in labels.tolist()]).select(order.tolist())


def looks_like_a_chain(runs: Runs) -> bool:
    """Return whether undeclared shots often start where one of the last few did, as after a rejection in a chain."""
    firsts = np.sort(np.unique(paired_halves(runs.series, runs.shots), return_index=True)[1])
    firsts = firsts[((runs.kinds == "") & runs.unbiased)[firsts]]
    if len(firsts) < 30:
        return False
    starts, ends = np.array([runs.series[row][[0, -1], 0] for row in firsts]).T
    tolerance = 1e-5 * np.abs(ends - starts).mean()

    def repeats(lags: range) -> float:
        return float(np.mean([np.mean(abs(starts[lag:] - starts[:-lag]) <= tolerance) for lag in lags]))

    near, far = 3 * len(starts) * repeats(range(1, 4)), 3 * len(starts) * repeats(range(12, 24))
    places = np.count_nonzero(np.diff(np.sort(starts)) > tolerance)  # a few are those at which the CV was constrained
    return bool(near > far + 5 * np.sqrt(far + 3) and places >= 12)


def showing_dynamics(ensemble: Ensemble) -> Ensemble:
    """Return the runs whose dynamics are fitted, at one spacing: that of most unbiased frames, or else of most frames.

    Finer runs are thinned to it. Runs that cannot be, and those that are declared to, serve the profile alone. Shots
    that were stopped once they had committed serve only if there are no other runs.
    """
    if not (rows := [row for row, only in enumerate(ensemble.profile_only) if not only]):
        raise InputError(f"{ensemble.source}: every run is declared to serve the profile alone")
    rows = [row for row in rows if ensemble.kinds[row] != "stopped"] or rows
    moving = ensemble if len(rows) == len(ensemble) else ensemble.select(rows)
    spacings, of_run = np.unique(moving.spacings, return_inverse=True)
    free = np.array([bias is None for bias in biases_of(moving)])
    # Shots are the runs that cross the barrier, so each run counts for no more than one of a thousand frames would.
    frames = np.minimum([len(run) for run in moving.runs], 1000) * (free | ~free.any())
    return moving.at_spacing(float(spacings[np.bincount(of_run, frames).argmax()]))


def without_swaps(ensemble: Ensemble) -> tuple[Ensemble, float | None]:
    """Return the runs cut wherever replicas may have been swapped, and the time between swaps, if there are any.

    Swaps show as steps that are longer than their neighbours, at a fixed interval.
    """
    runs = unwrapped_runs(ensemble)
    squares = [(np.diff(run[:20_000], axis=0) ** 2).sum(axis=1) for run in sorted(runs, key=len)[-8:]]
    scores = {n: _swap_phase(squares, n) for n in _SWAP_INTERVALS if len(squares[-1]) >= _FEWEST_SWAPS * n}
    interval = max(scores, key=lambda n: scores[n][0], default=0)
    if not interval or scores[interval][0] < _SWAP_ERRORS:
        return ensemble, None
    phase, pieces = scores[interval][1] + 1, []
    for row, run in enumerate(runs):
        starts = [0, *range(phase, len(run), interval)] if len(run) > _FEWEST_SWAPS * interval else [0]
        pieces += [(row, slice(start, end)) for start, end in zip(starts, [*starts[1:], len(run)], strict=True)]
    cut = ensemble.replace(bias=None).select([row for row, _ in pieces])
    bias = ensemble.bias and [cut_bias(ensemble.bias[row], frames) for row, frames in pieces]
    runs, columns = [ensemble.runs[row][frames] for row, frames in pieces], ensemble.bias_columns
    cut = cut.replace(runs=runs, bias=bias, bias_columns=columns, shots=range(len(runs)), directions=None)
    return cut, interval * float(ensemble.spacings[np.argmax([len(run) for run in ensemble.runs])])


def _swap_phase(squares: list[np.ndarray], interval: int) -> tuple[float, int]:
    """Return the standard errors by which one step in each interval outgrows its neighbours, and which it is."""
    folded = np.concatenate([own[: len(own) // interval * interval].reshape(-1, interval) for own in squares])
    phase = int(folded.mean(axis=0).argmax())
    excess = folded[:, phase] - _LONGER * (folded[:, phase - 1] + folded[:, (phase + 1) % interval]) / 2
    return float(excess.mean() * np.sqrt(len(excess)) / (excess.std() + 1e-300)), phase
