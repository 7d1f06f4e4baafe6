"""What became of the shots: the basin of each half, the acceptance, the committor and the transition paths.

A half commits to the first basin that it enters. Only arrays are needed here, no MD files.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..ensemble import Ensemble, checked_basins
from ..errors import InputError

A, B, UNCOMMITTED = "A", "B", "uncommitted"
_FEWEST_TO_SUSPECT = 3


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The fate of the runs of an ensemble. A share of nothing is NaN.

    Attributes
    ----------
    basins : (float, float)
    first_basin : ndarray of str, (runs,)
        "A", "B" or "uncommitted". The pieces of a broken half all carry the outcome of the half.
    entry : ndarray of int, (runs,)
        The first frame of each run that lies in a basin, or -1.
    last_basin : ndarray of str, (runs,)
        Where the last frame of each run lies.
    shots : ndarray of int, (shots,)
        The shot numbers, rising. The next three arrays follow them.
    starts : ndarray, (shots,)
        The CV at each shooting point.
    shot_committor : ndarray, (shots,)
        The share of each shot's committed halves that went to B.
    reactive : ndarray of bool, (shots,)
        Whether the forward and the backward half went to different basins.
    n_two_way : int
        The number of shots that have both halves. Runs that start in a basin count here only if all do.
    committor, committor_error : float
        The share of all committed halves that went to B, and its standard error with each shot as one sample.
    """

    basins: tuple[float, float]
    first_basin: np.ndarray
    entry: np.ndarray
    last_basin: np.ndarray
    shots: np.ndarray
    starts: np.ndarray
    shot_committor: np.ndarray
    reactive: np.ndarray
    n_two_way: int
    committor: float
    committor_error: float

    @property
    def acceptance(self) -> float:
        """The share of the two-way shots that are reactive."""
        return int(self.reactive.sum()) / self.n_two_way if self.n_two_way else math.nan

    @property
    def all_reactive(self) -> bool:
        """Whether every shot is reactive, and there are enough to suspect that the rejected ones were deleted."""
        return self.n_two_way >= _FEWEST_TO_SUSPECT and self.acceptance == 1


def outcomes(ensemble: Ensemble, basins: Sequence[float] | None = None) -> Outcomes:
    """Assign the runs of an ensemble to basins along its first CV.

    Parameters
    ----------
    ensemble : Ensemble
    basins : (float, float), optional
        A lies at or below the first value, B at or above the second. By default the ensemble's own.
    """
    if (borders := ensemble.basins if basins is None else basins) is None:
        raise InputError(f"{ensemble.source}: outcomes need basins, the borders of A and B")
    low, high = checked_basins(borders)
    runs = [around(run.reshape(len(run), -1)[:, 0], (low, high), ensemble.periods[0]) for run in ensemble.runs]

    def basin_at(value: float) -> str:
        return A if value <= low else B if value >= high else UNCOMMITTED

    inside = [(run <= low) | (run >= high) for run in runs]
    entry = np.array([frames.argmax() if frames.any() else -1 for frames in inside])
    first_basin = np.full(len(runs), UNCOMMITTED)
    shots, shot_of = np.unique(ensemble.shots, return_inverse=True)
    starts = np.zeros(len(shots))
    committed, to_b = np.zeros((2, len(shots)))
    ends: list[dict[int, str]] = [{} for _ in shots]
    halves = halves_of(ensemble)
    from_basins = np.array([entry[half[0]] == 0 for half in halves])
    from_basins &= not from_basins.all()
    for half, plain in zip(halves[::-1], from_basins[::-1], strict=True):
        end = next((basin_at(runs[piece][entry[piece]]) for piece in half if entry[piece] >= 0), UNCOMMITTED)
        first_basin[half] = end
        shot = shot_of[half[0]]
        starts[shot] = runs[half[0]][0]
        if plain:  # a run from a basin, listed with the shots
            continue
        committed[shot] += end != UNCOMMITTED
        to_b[shot] += end == B
        ends[shot][ensemble.directions[half[0]]] = end
    return Outcomes(
        (low, high),
        first_basin,
        entry,
        np.array([basin_at(run[-1]) for run in runs]),
        shots,
        starts,
        np.divide(to_b, committed, out=np.full(len(shots), math.nan), where=committed > 0),
        np.array([{end.get(1), end.get(-1)} == {A, B} for end in ends]),
        sum(1 in end and -1 in end for end in ends),
        *_share(to_b[committed > 0], committed[committed > 0]),
    )


def around(values: np.ndarray, basins: tuple[float, float], period: float | None) -> np.ndarray:
    """Return a run of a periodic CV unwrapped, and shifted by whole periods to start near the borders of the basins."""
    if not period:
        return values
    return np.unwrap(values, period=period) - period * round((values[0] - sum(basins) / 2) / period)


def transition_paths(ensemble: Ensemble, basins: Sequence[float] | None = None) -> list[np.ndarray]:
    """Return the paths of reactive shots and the passages of other runs, from the last frame in A to the first in B.

    What went to A is reversed, and the frame that the halves of a shot share is kept once. A shot with a gap before
    it commits gives no path. The paths are for looking at: a fit to them alone is biased, and those of shots are too
    slow on average, which `Model.transition_path_time` allows for.
    """
    fate = outcomes(ensemble, basins)
    legs: dict[int, dict[str, np.ndarray]] = {shot: {} for shot in fate.shots[fate.reactive].tolist()}
    for run, shot, direction, basin, entry in zip(
        ensemble.runs, ensemble.shots.tolist(), ensemble.directions, fate.first_basin, fate.entry, strict=True
    ):
        if shot in legs and direction and entry >= 0:
            legs[shot][basin] = run[: entry + 1]
    paths = [_joined(leg[A], leg[B]) for leg in legs.values() if len(leg) == 2]
    for index in np.flatnonzero(~np.isin(ensemble.shots, ensemble.shots[ensemble.directions != 0])):
        paths += _passages(ensemble.runs[index], fate.basins, ensemble.periods[0])
    return paths


def _passages(run: np.ndarray, basins: tuple[float, float], period: float | None) -> list[np.ndarray]:
    """Return the stretches on which a run goes over the barrier between the basins, and not the other way round."""
    values = around(run.reshape(len(run), -1)[:, 0], basins, period)
    turns = np.round((values - sum(basins) / 2) / period) if period else np.zeros(len(values))
    values = values - turns * (period or 0.0)
    frames = np.flatnonzero((values <= basins[0]) | (values >= basins[1]))
    in_b = values[frames] >= basins[1]
    return [
        run[frames[index] : frames[index + 1] + 1][:: -1 if in_b[index] else 1]
        for index in np.flatnonzero((in_b[1:] != in_b[:-1]) & (np.diff(turns[frames]) == 0))
    ]


def _joined(to_a: np.ndarray, to_b: np.ndarray) -> np.ndarray:
    moves = np.concatenate([abs(np.diff(to_a, axis=0)), abs(np.diff(to_b, axis=0))])
    shared = len(moves) and np.all(abs(to_a[0] - to_b[0]) <= 0.05 * moves.mean(axis=0))
    return np.concatenate([to_a[::-1], to_b[1:] if shared else to_b])


def halves_of(ensemble: Ensemble) -> list[list[int]]:
    """Group the runs that are pieces of one half: they follow it, from its file, with its shot and no direction."""
    halves: list[list[int]] = []
    previous = None
    for index, (shot, origin) in enumerate(zip(ensemble.shots, ensemble.origins, strict=True)):
        if not (origin and (shot, origin) == previous and not ensemble.directions[index]):
            halves.append([])
        halves[-1].append(index)
        previous = shot, origin
    return halves


def _share(hits: np.ndarray, trials: np.ndarray) -> tuple[float, float]:
    """Return the pooled share and its standard error, with each entry as one sample."""
    count = len(trials)
    if not count:
        return math.nan, math.nan
    share = float(hits.sum() / trials.sum())
    if count == 1:
        return share, math.nan
    variance = ((hits - share * trials) ** 2).sum() * count / (count - 1) / trials.sum() ** 2
    # Shots that all agree do not prove that the next one will.
    return share, max(math.sqrt(variance), 1 / (float(trials.sum()) + 2))
