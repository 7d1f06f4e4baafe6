"""The passage time that two-way shots give under a measured profile of one CV.

A periodic CV has two ways from start to goal, whose fluxes add. A way may lead through wells in which the shots stay,
and then needs shots on each of its barriers. Those give the rates between all the wells. At low friction a shot may fly
through a well or back out of it, so it counts for the two wells in which its halves settle.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..dynamics import Dynamics, Posterior
from ..dynamics.wells import wells_between
from ..sampling.flux import Flux, first_exit, reactive_flux, waiting_time
from ..sampling.passages import FEWEST_PASSAGES
from ..sampling.profile import MeasuredProfile
from ..sampling.runs import Shot
from .diffusion import LineDiffusion
from .regions import Region
from .sensitivity import SCALING_ERROR

_SHALLOWEST = 1.0  # kT: the depth of a well in which shots may stay
_LEAST_SEEN = 2 / 3  # of a way's resistance to diffusion, which the barriers with shots must hold
_FOLLOWED = 0.05  # of the passage time: a half has settled by then, and later moves are ordinary ones
_LEAST_LINK = 0.02  # of the flux over a barrier, which joins its two wells even if no shot settled in both


class FluxTime(NamedTuple):
    """A mean first-passage time and the mean `interval` between passages, in ps and each with its relative error.

    They rest on so many `reactive` shots. If wells lie on the way, `steps` are those on both sides of each barrier.
    """

    time: float
    error: float
    reactive: int
    interval: float
    interval_error: float
    steps: list[tuple[float, float]]


class _Step(NamedTuple):
    """A stretch of a way with its shots. Their flux is per ps if the density at the stretch's start is one."""

    start: float
    end: float
    shots: list[Shot]
    flux: Flux
    top: np.ndarray  # where the reactive ones start


def time_by_flux(
    shots: Sequence[Shot],
    umbrellas: np.ndarray,
    posterior: Posterior,
    profile: MeasuredProfile,
    origin: Region,
    goal: Region,
) -> FluxTime | None:
    """Return the time between two places, if shots give the flux along a way on which F is measured up to the top.

    The flux over a way or a barrier without shots is put in proportion to that of diffusion.
    """
    dynamics, region = posterior.dynamics, profile.region_at(origin.centre)
    line, ways = LineDiffusion(dynamics, origin, goal), {}
    places, resistances = line.positions[:, 0], line.cells(dynamics)[1]
    for side in np.flatnonzero(np.isfinite(line.goals)).tolist() if region else []:
        own = [one for one in _steps(shots, umbrellas, dynamics, line, side) if profile.region_at(one.top) == region]
        seen = sum(resistances[(places - one.start) * (one.end - places) >= 0].sum() for one in own)
        if seen > _LEAST_SEEN * line.resistances(dynamics, uniform=True)[side]:
            ways[side] = own
    if not (steps := [one for own in ways.values() for one in own]):
        return None
    partway = [(one.start, one.end) for one in steps if one.start != places[line.start] or one.end not in line.goals]
    if not partway:
        time, error, interval, spread = _straight_to_the_goal(steps, list(ways), line, posterior)
        count = sum(int(np.count_nonzero(one.flux.terms)) for one in steps)
        return FluxTime(time, error, count, interval, spread, [])
    horizon = _FOLLOWED * _WellChain(steps, line, dynamics, 0.0).time
    chain, arrivals = (_WellChain(steps, line, dynamics, horizon, every_arrival) for every_arrival in (False, True))
    # Stays that end while a shot is followed are missed, which lengthens the mean of the others by that time.
    reactive = (one.shots[row] for one in steps for row in np.flatnonzero(one.flux.terms))
    time = chain.time - float(np.mean([min(len(shot.ahead) * shot.spacing, horizon) for shot in reactive]))
    return FluxTime(time, chain.error(posterior), chain.reactive, arrivals.time, arrivals.error(posterior), partway)


def _straight_to_the_goal(
    steps: list[_Step], sides: list[int], line: LineDiffusion, posterior: Posterior
) -> tuple[float, float, float, float]:
    """Return the time and the interval, each with its error, from one step on each of these sides."""
    dynamics, sets, tops = posterior.dynamics, [one.flux for one in steps], np.array([one.top for one in steps])
    conductances, fluxes = 1 / line.resistances(dynamics, uniform=True), np.array([one.terms.mean() for one in sets])

    def log_time(each: Dynamics) -> float:
        """Of the population before the barrier over the density at the tops, up to a constant."""
        energy = each.free_energy(np.vstack([line.positions[line.start], tops]))
        rise = (energy[1:] - energy[0]) @ fluxes / fluxes.sum()
        return float(line.log_time(each, True) + math.log(np.sum(1 / line.resistances(each, True))) + rise)

    population = math.exp(line.log_time(dynamics, True)) * conductances[sides].sum()
    time, scatter = waiting_time(population, sets)
    spread = math.sqrt(sum(one.terms.var(ddof=1) / len(one.terms) for one in sets)) / fluxes.sum()
    unseen = SCALING_ERROR * math.log(conductances[sides].sum() / conductances.sum())
    error, spread = np.hypot([scatter, spread], math.hypot(posterior.error(log_time), unseen))
    return time, error, population / fluxes.sum(), spread


class _WellChain:
    """Jumps between the wells on a line, the start among them, until a goal at either end is reached.

    The halves of a shot are followed for `horizon` ps, or to a goal. With `every_arrival` they end at the start too, so
    that `time`, the mean from the start, is the interval between passages. A *link* joins any two wells.
    """

    def __init__(
        self, steps: list[_Step], line: LineDiffusion, dynamics: Dynamics, horizon: float, every_arrival: bool = False
    ) -> None:
        self._steps, self._line, self._places = steps, line, line.positions[:, 0]
        start, goals = self._places[line.start], line.goals[np.isfinite(line.goals)]
        self._wells = np.unique([start, *goals, *(place for one in steps for place in (one.start, one.end))])
        self._free, self._start = ~np.isin(self._wells, goals), self._wells == start
        self._ends, self._horizon = np.r_[goals, [start] * every_arrival], horizon
        self._between = (self._wells[:-1, None] < self._places) & (self._places < self._wells[1:, None])
        committor = self._committor(line.cells(dynamics)[1])
        self._borders = np.interp(np.arange(len(self._wells) - 1) + 0.5, committor, self._places)
        self._low, self._high = np.triu_indices(len(self._wells), 1)
        gaps = np.arange(len(self._borders))[:, None]
        self._spans = (self._low <= gaps) & (gaps < self._high)  # (gaps between neighbours, links)
        self._gaps = np.searchsorted(self._wells, [min(one.start, one.end) for one in steps])
        self._terms = [
            self._terms_of(one, gap, dynamics.domain.periods[0]) for one, gap in zip(steps, self._gaps, strict=True)
        ]
        self._fluxes = np.array([one.flux.terms.mean() for one in steps]) * np.exp(
            self._rises(dynamics) - self._rises(dynamics, [one.start for one in steps])
        )
        self.time, response, self._unseen = self._solve(dynamics)
        self._influences = [terms @ response for terms in self._terms]  # of each shot on the logarithm of the time

    def error(self, posterior: Posterior) -> float:
        """Return the relative error of the time."""
        of_shots = sum(len(own) * np.var(own, ddof=1) for own in self._influences)
        of_profile = float(posterior.error(lambda each: math.log(self._solve(each)[0])))
        return math.hypot(math.sqrt(of_shots), of_profile, SCALING_ERROR * self._unseen)

    @property
    def reactive(self) -> int:
        """The effective number of reactive shots, to which those on a barrier that hardly matters add little."""
        weights = np.array([abs(own).sum() for own in self._influences])
        counts = [np.count_nonzero(one.flux.terms) for one in self._steps]
        return round(weights.sum() ** 2 / max((weights**2 / counts).sum(), 1e-300))

    def _solve(self, dynamics: Dynamics) -> tuple[float, np.ndarray, float]:
        """Return the time, how its logarithm responds to a term of each link, and to the links without shots."""
        (population, resistance), count = self._line.cells(dynamics), len(self._wells)
        populations = population @ (1 - abs(self._committor(resistance)[:, None] - np.arange(count))).clip(0.0)
        resistances = self._between @ resistance
        fluxes = self._fluxes * np.exp(-self._rises(dynamics))

        # A link is seen from every barrier that it spans, and best from the one with the most shots for its flux.
        exposure = [len(terms) for terms in self._terms] / fluxes @ self._spans[self._gaps]
        per_term = np.divide(1.0, exposure, out=np.zeros_like(exposure), where=exposure > 0)
        links = per_term * np.vstack(self._terms).sum(axis=0).clip(0.0)
        across, neighbours = self._spans @ links, np.flatnonzero(self._high == self._low + 1)
        expected = np.exp(np.log(np.maximum(across, 1e-300) * resistances)[self._gaps].mean()) / resistances
        expected[self._gaps] = fluxes
        unseen = ~np.isin(np.arange(count - 1), self._gaps)
        links[neighbours] = np.maximum(links[neighbours] + unseen * (expected - across), _LEAST_LINK * expected)

        jumps = (np.eye(count)[self._low] - np.eye(count)[self._high])[:, self._free]
        waits, visits = np.linalg.solve(jumps.T * links @ jumps, np.c_[populations, self._start][self._free]).T
        time = float(waits @ self._start[self._free])
        response = -(jumps @ waits) * (jumps @ visits) / time
        return time, response * per_term, float(abs(response[neighbours] * expected) @ unseen)

    def _committor(self, resistance: np.ndarray) -> np.ndarray:
        """Return for each cell the number of the well that diffusion would reach first, on average."""
        climbed = np.cumsum(self._between * resistance, axis=1)
        return np.asarray((climbed / climbed[:, -1:]).sum(axis=0))

    def _rises(self, dynamics: Dynamics, places: list[float] | None = None) -> np.ndarray:
        """Return F above the start, at the tops unless `places` are given."""
        at = np.r_[self._places[self._line.start], places or [one.top[0] for one in self._steps]]
        energy = dynamics.free_energy(at[:, None])
        return np.asarray(energy[1:] - energy[0])

    def _terms_of(self, step: _Step, gap: int, period: float | None) -> np.ndarray:
        """Return what each shot adds to each link, (shots, links), in units of its step's flux.

        One jump between two wells may cross the barrier several times. The crossings in the other sense count against.
        """
        terms, (low, high) = np.zeros((len(step.shots), len(self._low))), sorted((step.start, step.end))
        below = self._ends[self._ends <= low].max(initial=-np.inf)
        above = self._ends[self._ends >= high].min(initial=np.inf)

        def settled(half: np.ndarray, spacing: float) -> int:
            half = half - period * round((half[0] - (low + high) / 2) / period) if period else half
            half = half[: max(first_exit(half, (low, high), None)[0], round(self._horizon / spacing)) + 1]
            last = half[first_exit(half, (below, above), None)[0]]
            return int(np.searchsorted(self._borders, np.clip(last, below, above)))

        for row in np.flatnonzero(step.flux.terms):
            shot = step.shots[row]
            back, ahead = (settled(half[:, 0], shot.spacing) for half in (shot.back, shot.ahead))
            link = (self._low == min(back, ahead)) & (self._high == max(back, ahead)) & self._spans[gap]
            terms[row, link] = step.flux.terms[row] * (1 if step.flux.upward[row] == (ahead > back) else -1)
        return terms / step.flux.terms.mean()


def _steps(
    shots: Sequence[Shot], umbrellas: np.ndarray, dynamics: Dynamics, line: LineDiffusion, side: int
) -> Iterator[_Step]:
    """Yield the stretches with a flux, from the start to the goal below it (side 0) or above it (1).

    Each reaches to the furthest well to which shots commit. Of several sets of shots the most reactive counts.
    """
    way = line.positions[line.start :: 2 * side - 1]
    cells = [0, *wells_between(dynamics.free_energy(way), _SHALLOWEST)]
    places, first = [*way[cells, 0].tolist(), float(line.goals[side])], 0
    while first < len(cells):
        for last in range(len(cells), first, -1):
            goals, found = (places[last], float(line.goals[1 - side])), []
            for rows, flux in sets_of_shots(shots, umbrellas, dynamics, places[first], goals):
                if len(reactive := np.array([shots[row].ahead[0] for row in rows])[flux.terms > 0]) >= FEWEST_PASSAGES:
                    top = reactive[np.argsort(dynamics.free_energy(reactive))[len(reactive) // 2]]
                    found.append(_Step(places[first], places[last], [shots[row] for row in rows], flux, top))
            if found:
                yield max(found, key=lambda one: np.count_nonzero(one.flux.terms))
                break
        first = last


def sets_of_shots(
    shots: Sequence[Shot], umbrellas: np.ndarray, dynamics: Dynamics, start: float, goals: tuple[float, float]
) -> Iterator[tuple[list[int], Flux]]:
    """Yield the indices and the `reactive_flux` of each set of shots that start between `start` and the first goal.

    Shots whose starts were drawn under one umbrella, or under none that is known, form a set.
    """
    domain, (low, high) = dynamics.domain, sorted((start, goals[0]))
    starts, level = np.array([shot.ahead[0, 0] for shot in shots]), dynamics.free_energy(np.array([[start]]))
    shifts = -np.floor((starts - low) / domain.width) * domain.width * domain.periodic
    on_the_way = (low < starts + shifts) & (starts + shifts < high)

    def umbrella(centre: np.ndarray, spring: np.ndarray, places: np.ndarray) -> np.ndarray:
        return domain.shortest(domain.to_unit(places[:, None]) - centre) ** 2 @ spring / 2

    for own in np.unique(umbrellas[on_the_way], axis=0):
        rows = np.flatnonzero(on_the_way & (umbrellas == own).all(axis=(1, 2))).tolist()
        halves = [
            (shots[row].ahead[:, 0] + shifts[row], shots[row].back[:, 0] + shifts[row], shots[row].spacing)
            for row in rows
        ]
        declared = partial(umbrella, *own) if own[1].any() else None
        flux = reactive_flux(halves, start, goals, lambda at: dynamics.free_energy(at[:, None]) - level, declared)
        if flux:
            yield rows, flux
