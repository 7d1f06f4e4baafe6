"""The ways from one well to the other on a measured profile: one, or for a periodic CV two."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...dynamics.splines import centres
from ...dynamics.wells import wells_between
from ...errors import InputError
from ...model import Model

_CELLS = 400
_LOWEST_BARRIER = 0.5  # kT
_DIP, _TRAP = 0.5, 2.0  # kT: the depth of a well at which a shot may stop, and of one that would hold it up
_COMMITTED = 0.01  # chance of diffusing from a place to the far end
_MATTERS = 0.15  # of a route's resistance to diffusion


class Barrier(NamedTuple):
    """One barrier of a route, between two wells that would hold a shot up.

    Attributes
    ----------
    top : float
    stops : (float, float)
        The first wells on both sides of the top from which a run would hardly come back.
    weight : float
        By which the logarithm of the rate follows that of its flux, if diffusion were the same everywhere.
    """

    top: float
    stops: tuple[float, float]
    weight: float


@dataclass(frozen=True, eq=False)
class Route:
    """One way between the wells.

    Attributes
    ----------
    cells : ndarray of bool
        Those of the `Landscape` that it passes.
    share : float
        Of the flux, if diffusion were the same everywhere.
    barriers : list of Barrier
        Those that matter to its flux, the highest first.
    """

    cells: np.ndarray
    share: float
    barriers: list[Barrier]

    @property
    def top(self) -> float:
        """Its highest point."""
        return self.barriers[0].top


@dataclass(frozen=True, eq=False)
class Landscape:
    """F on even cells along the first CV. A circle is cut at well A, so the way past the basins' borders comes first.

    Attributes
    ----------
    positions, energy : ndarray, (cells,)
    wells : (float, float)
    committor : ndarray, (cells,)
        The chance of diffusing to B before A.
    routes : list of Route
    """

    positions: np.ndarray
    energy: np.ndarray
    wells: tuple[float, float]
    committor: np.ndarray
    routes: list[Route]

    @classmethod
    def of(cls, model: Model, basins: tuple[float, float], blocked: bool = False) -> "Landscape":
        """Return that of a model, or refuse basins with no barrier between them. A `blocked` circle is an open line."""
        states, dynamics, period = model.states, model.dynamics, model.periods[0]
        a, top, b = (float(place) for place in (states.a, states.top, states.b)) if states else (0.0, 0.0, 0.0)
        low, high = (a, a + period) if period else map(float, model.range)
        if period and blocked:
            ends = np.ravel(dynamics.domain.sampled_range)
            (low, high), period = ends + period * round((top - ends.mean()) / period), None
        positions = low + (high - low) * centres(_CELLS)
        energy = dynamics.free_energy(positions[:, None])
        heights = dynamics.free_energy(np.array([[top]])) - dynamics.free_energy(np.array([[a], [b]]))
        if not (a < top < b and heights.min() > _LOWEST_BARRIER):
            highest = f", where F is highest at {top:.3g}" if states else ""
            raise InputError(
                f"the windows show no barrier of {model.names[0]} between {basins[0]:g} and {basins[1]:g} "
                f"{model.units[0]}{highest}; move the basins, in a new folder"
            )
        energy -= energy.min()
        arcs = [(a < positions) & (positions < b), *([positions > b] if period else [])]
        resistances = np.array([np.exp(energy[arc]).sum() for arc in arcs])
        committor, routes = (positions >= b).astype(float), []
        for number, (arc, resistance) in enumerate(zip(arcs, resistances, strict=True)):
            chance = np.cumsum(np.exp(energy[arc])) / resistance
            committor[arc] = 1 - chance if number else chance
            share = float(1 / resistance / np.sum(1 / resistances))
            routes.append(Route(arc, share, _barriers(positions[arc], energy[arc], share, None if number else basins)))
        return cls(positions, energy, (a, b), committor, routes)

    @property
    def main(self) -> int:
        """The number of the route that sets the rate."""
        return int(np.argmax([route.share for route in self.routes]))

    def of_barrier(self, well: int) -> np.ndarray:
        """Return how the barrier between the basins, from one well, responds to F in each cell."""
        response = np.zeros(len(self.positions))
        response[abs(self.positions - self.routes[0].top).argmin()] += 1.0
        response[abs(self.positions - self.wells[well]).argmin()] -= 1.0
        return response

    def of_time(self, well: int) -> np.ndarray:
        """Return the same for the logarithm of the time to leave that well for the other."""
        tops = [route.share * _normalised(np.exp(self.energy) * route.cells) for route in self.routes]
        return np.asarray(np.sum(tops, axis=0) - _normalised(np.exp(-self.energy) * abs(1 - well - self.committor)))

    def is_closed(self, well: int) -> bool:
        """Whether F rises on the far side of a well, so that its population is known."""
        beyond = self.energy[self.committor == well]
        return len(self.routes) > 1 or bool(len(beyond) and beyond[-well] - beyond.min() > _TRAP)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return np.asarray(weights / weights.sum())


def _barriers(
    positions: np.ndarray, energy: np.ndarray, share: float, borders: tuple[float, float] | None
) -> list[Barrier]:
    """Return the barriers of a route. A shot that sets out for well A or B stops no sooner than at the `borders`."""
    found, last = [], len(energy) - 1
    for begin, end in pairwise([0, *wells_between(energy, _TRAP), last]):
        own, places = energy[begin : end + 1], positions[begin : end + 1]
        peak, chance = int(own.argmax()), np.cumsum(np.exp(own)) / np.exp(own).sum()
        low, high = (
            float(places[peak + side * _way_down(own[peak::side], np.minimum(chance, 1 - chance)[peak::side])])
            for side in (-1, 1)
        )
        if borders:
            low, high = low if begin else min(low, borders[0]), high if end < last else max(high, borders[1])
        part = float(np.exp(own).sum() / np.exp(energy).sum())
        found.append((own[peak], part, Barrier(float(places[peak]), (low, high), share * part)))
    ordered = sorted(found, reverse=True)
    return [barrier for rank, (_, part, barrier) in enumerate(ordered) if not rank or part >= _MATTERS]


def _way_down(energy: np.ndarray, returning: np.ndarray) -> int:
    """Return the cells from a top to its stop. `returning` is the chance of diffusing back from each."""
    ahead = np.array(
        [energy[cell:][np.cumprod(energy[cell:] >= energy[cell]) > 0].max() for cell in range(len(energy))]
    )
    depth = ahead - energy  # how far F climbs beyond each cell before it first falls below it
    stops = np.flatnonzero((np.diff(energy, prepend=np.inf) < 0) & (depth > _DIP) & (returning < _COMMITTED))
    return int(stops[0]) if len(stops) else len(energy) - 1
