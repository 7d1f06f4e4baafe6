"""Passage times from two-way shots under a known profile: the flux of transition paths, and how many of them last.

Population over flux is the mean time between passages. At low friction that is not the time that a run waits: a
molecule that has just come over the barrier is hot, and often flies straight back. So the shots are followed beyond
the ends of their transition paths, and the time allows for those that return at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

_COMMITTED = 0.9  # share of the shots whose halves must both reach an end
_BEYOND_RETURN = 0.05  # chance of diffusing to the far end, under which a half that ends early has committed
_KERNEL = 0.4  # width of the kernel for the density of the starts, over their spread
_FOLLOWED, _FEWEST_FOLLOWED = 0.25, 4  # share and number of the shots that stay, which must be followed to a time
_BRIEF = 1 / 8  # of the mean time between passages: later returns are no longer told from ordinary ones
_INTERVALS = 24


@dataclass(frozen=True, eq=False)
class Flux:
    """What each shot of a set tells.

    Attributes
    ----------
    terms : ndarray, (shots,)
        Their mean is the flux. They are zero for shots that are not reactive.
    stays : ndarray, (shots,)
        The ps for which a reactive shot was seen to keep from the goal, once it had reached the start.
    returned : ndarray of bool, (shots,)
        Whether it then came back to the goal, and did not just end.
    durations : ndarray, (shots,)
        The ps that its transition path lasts; NaN if it is not reactive, or a half ends short of its place.
    upward : ndarray of bool, (shots,)
        Whether the CV rises along that path.
    """

    terms: np.ndarray
    stays: np.ndarray
    returned: np.ndarray
    durations: np.ndarray
    upward: np.ndarray


def first_exit(run: np.ndarray, stops: tuple[float, float], period: float | None) -> tuple[int, int]:
    """Return where an unwrapped run first passes one of two `stops` around its start: the frame, and -1 or 1.

    For a run that passes neither, they are its last frame and 0.
    """
    run = run - period * round((run[0] - sum(stops) / 2) / period) if period else run
    if not (beyond := (run <= stops[0]) | (run >= stops[1])).any():
        return len(run) - 1, 0
    return int(beyond.argmax()), -1 if run[beyond.argmax()] <= stops[0] else 1


def reactive_flux(
    shots: Sequence[tuple[np.ndarray, np.ndarray, float]],
    start: float,
    goals: tuple[float, float],
    energy: Callable[[np.ndarray], np.ndarray],
    umbrella: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Flux | None:
    """Return the flux from `start` to the first of two `goals`, of shots that start between them.

    The second goal is the same place by the other way round, or infinite. A shot is its two halves along one CV and
    their frame spacing. The flux is in passages per ps if ``exp(-energy)`` integrates to one. With w the density of
    the starts over that of equilibrium, a shot that joins the two places gives half the inverse of the time integral
    of w along its transition path. The starts were drawn under the energy `umbrella`, or else their density is taken
    from themselves. A half that ends before it reaches either place counts for the one that it last came near, as
    judged by diffusion on F. There is no result if too many came near neither.
    """
    (low, high), starts = sorted((start, goals[0])), np.array([ahead[0] for ahead, _, _ in shots])
    nodes, cumulative = _start_weight(starts, low, high, energy, umbrella)
    (terms, stays), returned, committed = np.zeros((2, len(shots))), np.zeros(len(shots), dtype=bool), 0
    durations, rising = np.full(len(shots), np.nan), np.zeros(len(shots), dtype=bool)
    committor = np.cumsum(np.exp((logs := energy(nodes)) - logs.max()))  # of uniform diffusion, up to a factor
    near = np.interp([_BEYOND_RETURN, 1 - _BEYOND_RETURN], committor / committor[-1], nodes)

    def stop_of(half: np.ndarray) -> int:
        """Return the frame at which a half has committed, or 0 if it never does."""
        if (reached := (half <= low) | (half >= high)).any():
            return int(reached.argmax())
        return int(np.flatnonzero((half <= near[0]) | (half >= near[1])).max(initial=0))

    for index, (ahead, back, spacing) in enumerate(shots):
        stops = stop_of(ahead), stop_of(back)
        committed += all(stops)
        if not all(stops) or (upward := ahead[stops[0]] > near.mean()) == (back[stops[1]] > near.mean()):
            continue
        # The time integral of w along the transition path, which moves evenly from one frame to the next.
        path = np.r_[back[stops[1] : 0 : -1], ahead[: stops[0] + 1]]
        steps = np.where(abs(np.diff(path)) > 1e-6 * (high - low), np.diff(path), 1e-6 * (high - low))
        gained = np.interp(path[:-1] + steps, nodes, cumulative) - np.interp(path[:-1], nodes, cumulative)
        terms[index], rising[index] = 0.5 / (spacing * np.sum(gained / steps)), upward
        if not ((low < path[[0, -1]]) & (path[[0, -1]] < high)).any():
            inside = np.diff(path.clip(low, high))[[0, -1]] / steps[[0, -1]]  # of the first and the last step
            durations[index] = spacing * (len(steps) - 2 + inside.sum())
        # What the half that came to the start does afterwards.
        rest = ahead[stops[0] :] if upward == (start == high) else back[stops[1] :]
        returned[index] = (back_again := (rest <= min(goals)) | (rest >= max(goals))).any()
        stays[index] = spacing * (back_again.argmax() if returned[index] else len(rest) - 1)
    return Flux(terms, stays, returned, durations, rising) if committed >= _COMMITTED * len(shots) else None


def waiting_time(population: float, sets: Sequence[Flux]) -> tuple[float, float]:
    """Return the mean first-passage time from the flux along all ways, with its relative error by jackknife."""
    sizes = [len(one.terms) for one in sets]
    owner = np.repeat(range(len(sets)), sizes)
    terms, stays, returned = map(
        np.concatenate, zip(*((one.terms, one.stays, one.returned) for one in sets), strict=True)
    )
    weights = terms / np.repeat(sizes, sizes)

    # Returns are counted up to a horizon that enough shots reach. In each interval a shot is at risk, and may be lost.
    followed = np.sort(np.r_[stays[(terms > 0) & ~returned], np.zeros(_FEWEST_FOLLOWED)])[::-1]
    horizon = min(
        followed[max(int(_FOLLOWED * len(followed)), _FEWEST_FOLLOWED) - 1], _BRIEF * population / weights.sum()
    )
    edges = np.linspace(0.0, horizon, _INTERVALS + 1)
    lost = returned[:, None] & (edges[:-1] <= stays[:, None]) & (stays[:, None] < edges[1:])
    each = weights[:, None, None] * np.stack([lost, lost | (stays[:, None] >= edges[1:])], axis=1)

    # Without one shot, the others of its set weigh more.
    sums, totals = (
        np.array([values[owner == own].sum(axis=0) for own in range(len(sets))]) for values in (each, weights)
    )
    gain = 1 / (np.repeat(sizes, sizes) - 1)
    fewer = sums.sum(axis=0) - each + (sums[owner] - each) * gain[:, None, None]
    fluxes = totals.sum() - weights + (totals[owner] - weights) * gain
    logs = np.log(_mean_wait(population / fluxes, fewer[:, 0], fewer[:, 1], edges))
    variance = sum(np.var(logs[owner == own]) * (size - 1) for own, size in enumerate(sizes))
    whole = sums.sum(axis=0)
    return float(_mean_wait(population / totals.sum(), whole[0], whole[1], edges)), float(np.sqrt(variance))


def _mean_wait(between: np.ndarray, lost: np.ndarray, at_risk: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the mean wait from a random moment of a stay, which is the integral of t S(t) over that of S(t).

    S is the share of the stays that last, by Kaplan and Meier between the `edges`. Beyond them it decays at the one
    rate that gives the stays their mean, the time `between` passages.
    """
    lasting = np.cumprod(1 - lost / at_risk.clip(1e-300), axis=-1).clip(1e-3)
    area, moment = lasting @ np.diff(edges), lasting @ np.diff(edges**2) / 2
    decay = (between - area) / lasting[..., -1]
    return np.asarray((moment + lasting[..., -1] * decay * (edges[-1] + decay)) / between)


def _start_weight(
    starts: np.ndarray,
    low: float,
    high: float,
    energy: Callable[[np.ndarray], np.ndarray],
    umbrella: Callable[[np.ndarray], np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return places, and the integral of w up to each. Starts may lie in a slice far thinner than a step."""
    nodes, parts = np.linspace(low, high, 2001), []
    if umbrella is None:
        ordered = np.sort(starts)
        for cluster in np.split(ordered, np.flatnonzero(np.diff(ordered) > 0.05 * (high - low)) + 1):
            width = max(_KERNEL * cluster.std(), 2 * (nodes[1] - nodes[0]))
            places = cluster.mean() + (cluster - cluster.mean()) * np.sqrt(1 - _KERNEL**2)  # which keeps the variance
            parts.append(np.diff(ndtr((nodes[:, None] - places) / width).sum(axis=1)))
    middles = (nodes[1:] + nodes[:-1]) / 2
    logs = energy(middles)
    density = np.sum(parts, axis=0) if umbrella is None else np.exp(logs.min() - logs - umbrella(middles))
    return nodes, np.r_[0.0, np.cumsum(density / density.sum() * np.exp(logs))]
