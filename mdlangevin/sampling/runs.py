"""The runs of an ensemble as arrays: which belong together, which are shots, and where replicas were swapped."""

import zlib
from typing import NamedTuple

import numpy as np

from ..ensemble import Ensemble
from ..ensemble.bias import cut_bias, nearest
from ..ensemble.fields import biases_of
from ..errors import InputError

_CHAIN_BLOCKS = 12  # into which the shots of chains are cut, as independent samples
_SWAP_INTERVALS = *range(2, 101), 125, 200, 250, 400, 500, 1000  # in frames
_FEWEST_SWAPS, _SWAP_ERRORS = 20, 6.0  # attempts in a run, and standard errors by which their steps must stand out
_LONGER = 1.25  # of the mean squared step at a swap; less would change a diffusion coefficient by a few per cent


def unwrapped_runs(ensemble: Ensemble) -> list[np.ndarray]:
    """Return each run as (frames, cvs), with the jumps of periodic CVs taken out."""
    runs = [run.reshape(len(run), -1) for run in ensemble.runs]
    if any(ensemble.periods):
        runs = [run.copy() for run in runs]
        for run in runs:
            for axis, period in enumerate(ensemble.periods):
                if period:
                    run[1:, axis] -= period * np.cumsum(np.round(np.diff(run[:, axis]) / period))
    return runs


def sample_labels(ensemble: Ensemble, runs: list[np.ndarray]) -> np.ndarray:
    """Return one label for each run; the halves of a shot share theirs.

    Where the ensemble knows of no pairs, neighbouring runs still count as halves if they set off from the same
    place with opposite velocities.
    """
    if len(set(ensemble.shots.tolist())) == len(runs) >= 8 and len(runs) % 2 == 0 and min(map(len, runs)) > 1:
        starts, steps = np.array([run[0] for run in runs]), np.array([run[1] - run[0] for run in runs])
        spread = np.abs(steps).mean()
        if (
            np.abs(starts[::2] - starts[1::2]).mean() < 0.1 * spread
            and np.abs(steps[::2] + steps[1::2]).mean() < spread
        ):
            return np.arange(len(runs)) // 2
    return ensemble.shots


def independent_samples(ensemble: Ensemble, runs: list[np.ndarray]) -> np.ndarray:
    """Return labels under which a shot is one sample, and so is each block of neighbouring shots of the chains."""
    labels, chained = sample_labels(ensemble, runs).copy(), np.array(ensemble.kinds) == "chain"
    if chained.any():
        shot = np.cumsum(np.diff(labels[chained], prepend=labels[chained][0]) != 0)
        labels[chained] = labels.max() + 1 + shot * _CHAIN_BLOCKS // (shot[-1] + 1)
    return labels


def in_fixed_order(ensemble: Ensemble) -> Ensemble:
    """Return the ensemble with its halves paired and its shots in one order, whatever the order of the files.

    The shots of chains keep their order, which is the order in which they were made.
    """
    runs = unwrapped_runs(ensemble)
    labels = np.unique(sample_labels(ensemble, runs), return_inverse=True)[1]
    # The first key, the pattern of longer and shorter steps, is the same in any unit. The second breaks its ties.
    patterns = (np.diff(np.abs(np.diff(run[:64], axis=0)), axis=0) > 0 for run in runs)
    sums = [[zlib.crc32(each.tobytes()) for each in (one, run[:64])] for one, run in zip(patterns, runs, strict=True)]
    keys, chained = np.zeros((labels.max() + 1, 2)), np.array(ensemble.kinds) == "chain"
    np.maximum.at(keys, labels, sums)
    order = np.lexsort((labels * ~chained, *np.where(chained, -1.0, keys[labels].T[::-1])))
    ranks = {label: rank for rank, label in enumerate(dict.fromkeys(labels[order].tolist()))}
    return ensemble.replace(shots=[ranks[label] for label in labels.tolist()]).select(order.tolist())


def looks_like_a_chain(ensemble: Ensemble) -> bool:
    """Return whether undeclared shots often start where one of the last few did, as after a rejection in a chain."""
    labels = sample_labels(ensemble, unwrapped_runs(ensemble))
    biases = biases_of(ensemble)
    firsts = [
        run for run in np.sort(np.unique(labels, return_index=True)[1]) if not (ensemble.kinds[run] or biases[run])
    ]
    if len(firsts) < 30:
        return False
    opening = np.array([np.ravel(ensemble.runs[run])[:: ensemble.n_cvs][[0, -1]] for run in firsts])
    starts, tolerance = opening[:, 0], 1e-5 * np.abs(np.diff(opening)).mean()

    def repeats(lags: range) -> float:
        return float(np.mean([np.mean(abs(starts[lag:] - starts[:-lag]) <= tolerance) for lag in lags]))

    near, far = 3 * len(starts) * repeats(range(1, 4)), 3 * len(starts) * repeats(range(12, 24))
    places = np.count_nonzero(np.diff(np.sort(starts)) > tolerance)  # a few are those at which the CV was constrained
    return bool(near > far + 5 * np.sqrt(far + 3) and places >= 12)


class Shot(NamedTuple):
    """The indices of its two runs, those halves unwrapped alike, each (frames, cvs), and their frame spacing."""

    rows: tuple[int, int]
    ahead: np.ndarray
    back: np.ndarray
    spacing: float


def two_way_shots(ensemble: Ensemble, rows: np.ndarray) -> list[Shot]:
    """Return the shots among these runs whose halves start together."""
    runs = unwrapped_runs(ensemble)
    opening: dict[int, list[int]] = {}
    sizes = dict(zip(*np.unique(ensemble.shots, return_counts=True), strict=True))
    for row in rows.tolist():  # a piece of a broken run has no direction
        if len(runs[row]) > 2 and (sizes[ensemble.shots[row]] == 2 or ensemble.directions[row]):
            opening[ensemble.shots[row]] = [*opening.get(ensemble.shots[row], []), row]
    shots = []
    for first, second in (pair for pair in opening.values() if len(pair) == 2):
        ahead, back = runs[first], runs[second]
        gap = np.array(list(map(nearest, back[0] - ahead[0], ensemble.periods)))
        steps = np.diff(ahead[:20], axis=0)
        if (np.abs(gap) <= np.abs(steps).mean(axis=0)).all() and ensemble.spacings[first] == ensemble.spacings[second]:
            shots.append(Shot((first, second), ahead, back - back[0] + ahead[0] + gap, ensemble.spacings[first]))
    return shots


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


def showing_dynamics(ensemble: Ensemble) -> Ensemble:
    """Return the runs whose dynamics are fitted, at one spacing: that of most unbiased frames, or else of most frames.

    Finer runs are thinned to it. Runs that cannot be, and those that are declared to, serve the profile alone.
    """
    if not (rows := [row for row, only in enumerate(ensemble.profile_only) if not only]):
        raise InputError(f"{ensemble.source}: every run is declared to serve the profile alone")
    moving = ensemble if len(rows) == len(ensemble) else ensemble.select(rows)
    spacings, of_run = np.unique(moving.spacings, return_inverse=True)
    free = np.array([bias is None for bias in biases_of(moving)])
    # Shots are the runs that cross the barrier, so each run counts for no more than one of a thousand frames would.
    frames = np.minimum([len(run) for run in moving.runs], 1000) * (free | ~free.any())
    return moving.at_spacing(float(spacings[np.bincount(of_run, frames).argmax()]))
