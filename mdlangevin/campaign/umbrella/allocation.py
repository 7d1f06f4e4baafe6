"""Where further MD lowers the errors most per picosecond.

Windows measure the mean force. Its variance at q falls as zeta(q) / t(q), with zeta the integral of the force's
autocorrelation and t the time spent there, whatever the springs. A barrier or the logarithm of a rate is an integral
of the mean force with some weight, so its variance follows, and with it what any window would gain. The variance of
the flux falls as one over the number of shots. This only shares out the work: each term is scaled to the errors.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...ensemble.bias import nearest
from ..batches import Batch

_BLOCKS = 4  # in each run of a window
_TYPICAL = 0.3  # share of the median in each window's zeta, which few blocks leave noisy
_AIM = 0.85  # of each goal's variance, so that a batch seldom falls just short
_SHOTS = 10  # that are added at a time


@dataclass(frozen=True, eq=False)
class Place:
    """Somewhere to run more: a window, or a top with its window and its shots.

    Attributes
    ----------
    runs : sequence of ndarray
        The CV under its spring so far, unwrapped, with frames `spacing` ps apart.
    spread : float
        That of the spring.
    step : callable
        From the jobs added so far, the ps that one more costs, and those that it spends under the spring.
    shots : int
        Those that are there; zero for a plain window.
    """

    runs: Sequence[np.ndarray]
    spacing: float
    spread: float
    step: Callable[[int], tuple[float, float]]
    shots: int = 0

    @property
    def friction(self) -> float:
        """zeta, in squared kT per unit of the CV, times ps."""
        blocks = [block for run in self.runs for block in np.array_split(run, min(_BLOCKS, len(run)))]
        mean, squares = np.concatenate(blocks).mean(), 0.0
        for block in blocks:
            squares += len(block) * self.spacing * (block.mean() - mean) ** 2
        return squares / max(len(blocks) - 1, 1) / self.spread**4


@dataclass(frozen=True, eq=False)
class Target:
    """A quantity with its goal, its `response` to F in each cell, and its variance from F and from each top's shots."""

    goal: float
    response: np.ndarray
    of_profile: float
    of_shots: Mapping[str, float]

    @property
    def met(self) -> bool:
        """Whether its error is within the goal, with a margin for that of the final fit."""
        return self.of_profile + sum(self.of_shots.values()) <= (0.98 * self.goal) ** 2


def allocate(
    targets: Sequence[Target], places: Mapping[str, Place], positions: np.ndarray, period: float | None, most: float
) -> Batch:
    """Return the jobs that should meet all goals, or the best of them that `most` ps pay for; at least one."""
    if all(target.met for target in targets):
        return {}
    names, frames = list(places), [np.concatenate(place.runs) for place in places.values()]
    away = np.array([nearest(positions - own.mean(), period) for own in frames])
    shapes = np.exp(-((away / np.array([[own.std()] for own in frames])) ** 2) / 2) + 1e-9
    shapes /= shapes.sum(axis=1, keepdims=True)
    time = [len(own) * place.spacing for own, place in zip(frames, places.values(), strict=True)] @ shapes
    time += 0.02 * np.median(time)  # the spline bridges the last few cells of an open end
    frictions = np.array([place.friction for place in places.values()])
    frictions = ((1 - _TYPICAL) * frictions + _TYPICAL * np.median(frictions)) @ shapes / shapes.sum(axis=0)
    weights = np.cumsum([target.response for target in targets], axis=1)

    def of_profile(times: np.ndarray) -> np.ndarray:
        """For each row of `times`, and each target. Around a circle the mean force must sum to zero."""
        noise = frictions / times
        closure = noise @ weights.T / noise.sum(axis=1, keepdims=True) * bool(period)
        return np.asarray(np.einsum("rc,rtc->rt", noise, (weights - closure[..., None]) ** 2))

    goals = np.array([target.goal for target in targets]) ** 2
    scale = [target.of_profile for target in targets] / of_profile(time[None])[0]
    of_shots = np.array([[target.of_shots.get(name, 0.0) for target in targets] for name in names])
    there, units = np.array([max(place.shots, 1) for place in places.values()]), np.ones(len(names), dtype=int)
    units[[place.shots > 0 for place in places.values()]] = _SHOTS

    def excess(times: np.ndarray, added: np.ndarray) -> np.ndarray:
        variances = scale * of_profile(times) + (there / (there + added)) @ of_shots
        return np.asarray((variances / goals - _AIM).clip(0.0).sum(axis=1))

    added, spent = np.zeros(len(names), dtype=int), 0.0
    while (now := excess(time[None], added[None])[0]) > 0:
        costs, held = units * np.transpose([places[name].step(count) for name, count in zip(names, added, strict=True)])
        gains = (now - excess(time + held[:, None] * shapes, added + np.diag(units))) / costs
        best = int(np.argmax(gains))
        if spent and spent + costs[best] > most:
            break
        time, spent = time + held[best] * shapes[best], spent + costs[best]
        added[best] += units[best]
    return dict(+Counter(dict(zip(names, added.tolist(), strict=True))))
