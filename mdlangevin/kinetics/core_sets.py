"""States as core sets: regions of the CVs that do not overlap, named by the user or found as wells, on a grid.

Outside the cores, a run belongs to the state that it was last in.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from string import ascii_uppercase
from typing import cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..dynamics import Dynamics
from ..dynamics.wells import find_wells, flood
from ..ensemble.bias import nearest
from ..errors import InputError
from .commitment import NOWHERE
from .diffusion import GridDiffusion
from .regions import Grid, Place, Region, as_region, format_position, gap_between, whole_grid
from .states import States, trusted_energy

GivenStates = Mapping[str, Place | Sequence[Region]]
"""Each state by its name: a place, or several regions that count as one state."""

_SIDE = {1: 2000, 2: 96}
_DEPTH = 2.0  # kT: a shallower well is no state
_CORE = 1 / 3  # of its depth: how far up a well its state reaches
_PLATEAU = 1.0  # kT: the least depth that counts for that, or a state on a plateau would have no width
_FROM_A_BORDER = 0.03  # of the range: the radius of a state that is given by its border
_MOST_REGIONS = 26


@dataclass(frozen=True, eq=False)
class CoreSets:
    """Regions that do not overlap, as `centres` and `radii`, (regions, cvs), and the state that `owners` each."""

    dynamics: Dynamics
    names: tuple[str, ...]
    centres: np.ndarray
    radii: np.ndarray
    owners: np.ndarray

    @classmethod
    def named(cls, dynamics: Dynamics, states: GivenStates) -> "CoreSets":
        """Return the states that a user gave. Along one CV, a position is the border that faces the nearest other."""
        if not isinstance(states, Mapping) or len(states) < 2 or not all(isinstance(name, str) for name in states):
            raise InputError('name two or more states, as in {"A": Region(1.0, 0.1), "B": Region(1.5, 0.1)}')
        domain, regions, owners = dynamics.domain, [], []
        for owner, (name, given) in enumerate(states.items()):
            several = isinstance(given, list | tuple) and any(isinstance(one, Region) for one in given)
            for place in cast(Sequence[Place], given if several else [given]):
                regions.append(as_region(place, domain, f"state {name!r}"))
                owners.append(owner)
        if len(regions) > _MOST_REGIONS:
            raise InputError(f"the states have {len(regions)} regions, above the limit of {_MOST_REGIONS}")
        centres, radii = np.reshape([(one.centre, one.radius) for one in regions], (-1, 2, domain.cvs)).swapaxes(0, 1)
        for index in np.flatnonzero(radii[:, 0] == 0):
            gaps = np.delete(domain.displacement(centres[index], centres)[:, 0], index)
            radii[index] = _FROM_A_BORDER * domain.width
            centres[index] -= np.sign(gaps[np.abs(gaps).argmin()]) * radii[index]
        found = cls(dynamics, tuple(states), centres, radii, np.array(owners))
        check_apart(found.as_given, domain.periods)
        return found

    @classmethod
    def of_wells(cls, dynamics: Dynamics, states: States | None, basins: tuple[float, float] | None) -> "CoreSets":
        """Return the main `states` as A and B, which reach to any `basins`, and the other wells as C and so on."""
        if states is None:
            raise InputError("the profile has no barrier between two wells; name the states")
        domain, grid = dynamics.domain, whole_grid(dynamics, _SIDE[dynamics.layout.cvs])
        main = grid.cells_at(np.reshape([states.a, states.b], (2, -1)))
        centres, radii = _wells(grid, main, np.isin(np.arange(len(grid.points)), main), len(main))
        if basins and domain.cvs == 1 and states.a <= basins[0] < states.top < basins[1] <= states.b:
            for index, (place, outward) in enumerate(((states.a, -1.0), (states.b, 1.0))):
                far = place + domain.displacement(np.array([place]), centres[index]) + outward * radii[index]
                centres[index], radii[index] = (far + basins[index]) / 2, abs(far - basins[index]) / 2
        count = min(len(centres), _MOST_REGIONS)
        return cls(dynamics, tuple(ascii_uppercase[:count]), centres[:count], radii[:count], np.arange(count))

    @property
    def regions(self) -> list[Region]:
        """The regions, as a user would give them."""
        pairs = zip(self.centres.tolist(), self.radii.tolist(), strict=True)
        return [Region(*(part[0] if len(part) == 1 else tuple(part) for part in pair)) for pair in pairs]

    @property
    def as_given(self) -> dict[str, tuple[Region, ...]]:
        """The regions of each state, by its name."""
        owned = list(zip(self.regions, self.owners, strict=True))
        return {name: tuple(one for one, owner in owned if owner == index) for index, name in enumerate(self.names)}

    @property
    def membership(self) -> np.ndarray:
        """Whether each region belongs to each state, (states, regions), as numbers."""
        return np.eye(len(self.names))[self.owners].T

    def select(self, regions: Sequence[int]) -> "CoreSets":
        """Return some of the regions, each as a state of its own."""
        names, rows = tuple(self.names[owner] for owner in self.owners[list(regions)]), list(regions)
        return CoreSets(self.dynamics, names, self.centres[rows], self.radii[rows], np.arange(len(rows)))

    @cached_property
    def grid(self) -> Grid:
        """A grid over the whole box."""
        return whole_grid(self.dynamics, _SIDE[self.dynamics.layout.cvs])

    @property
    def minima(self) -> np.ndarray:
        """The positions of the `bottoms`, (regions, cvs)."""
        return self.grid.positions[self.bottoms]

    def bottleneck(self, one: int, other: int) -> np.ndarray:
        """Return the position at which diffusion between two regions is held up most."""
        return np.asarray(self.grid.positions[self.diffusion.bottleneck(one, other).argmax()])

    @cached_property
    def cores(self) -> np.ndarray:
        """The region that each cell lies in, or NOWHERE."""
        return self.cores_of(self.centres, self.radii)

    def cores_of(self, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the same for other regions. Each has at least the sampled cell that is nearest to its centre."""
        cores, sampled = np.full(len(self.grid.positions), NOWHERE), np.isfinite(self.grid.energy)
        for index, (centre, radius) in enumerate(zip(centres, radii, strict=True)):
            away = ((self.dynamics.domain.displacement(self.grid.positions, centre) / radius) ** 2).sum(axis=1)
            cores[sampled & (away <= max(away[sampled].min(), 1.0))] = index
        return cores

    @cached_property
    def basins(self) -> np.ndarray:
        """The region that each cell drains into, or NOWHERE."""
        return flood(self.grid.edges, self.grid.energy, self.cores, NOWHERE)

    @cached_property
    def bottoms(self) -> list[int]:
        """The lowest cell of each region."""
        return [
            int(np.argmin(np.where(self.cores == index, self.grid.energy, np.inf))) for index in range(len(self.owners))
        ]

    @cached_property
    def with_other_wells(self) -> "CoreSets":
        """The same, followed by the wells that lie in no state, as states with no name."""
        centres, radii = _wells(self.grid, self.bottoms, self.cores >= 0, 0)
        wells = replace(self, centres=centres, radii=radii).regions
        apart = [not any(_overlap(well, one, self.dynamics.domain.periods) for one in self.regions) for well in wells]
        if not (count := sum(apart)):
            return self
        return replace(
            self,
            names=self.names + ("",) * count,
            centres=np.vstack([self.centres, centres[apart]]),
            radii=np.vstack([self.radii, radii[apart]]),
            owners=np.r_[self.owners, len(self.names) + np.arange(count)],
        )

    @cached_property
    def diffusion(self) -> "GridDiffusion":
        """Diffusion between the regions."""
        found = GridDiffusion(self.grid, self.cores)
        if (groups := connected_components(found.fluxes > 0)[1]).any():
            raise gap_between(self.centres[0], format_position(self.centres[groups.argmax()]))
        return found


def check_apart(states: Mapping[str, Sequence[Region]], periods: Sequence[float | None]) -> None:
    """Refuse regions that overlap."""
    for (a, one), (b, other) in combinations([(name, each) for name in states for each in states[name]], 2):
        if _overlap(one, other, periods):
            raise InputError(
                f"the states {a!r} ({one}) and {b!r} ({other}) overlap, so a run could be in both; give them smaller "
                "radii, with the barrier between them"
            )


def _overlap(one: Region, other: Region, periods: Sequence[float | None]) -> bool:
    """Return whether two intervals or two ellipses touch, by the criterion of Perram and Wertheim."""
    apart = np.array(list(map(nearest, np.ravel(np.subtract(one.centre, other.centre)), periods)))
    first, second, share = np.ravel(one.radius), np.ravel(other.radius), np.linspace(0.0, 1.0, 2001)[1:-1, None]
    shapes = first**2 / share + second**2 / (1 - share) if len(periods) > 1 else (first + second)[None] ** 2
    return bool((apart**2 / shapes.clip(1e-300)).sum(axis=1).max() <= 1 + 1e-9)


def _wells(grid: Grid, seeds: list[int], sinks: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Return centres and radii for the first `kept` of the cells `seeds`, and for the wells outside the `sinks`."""
    domain, positions, energy = grid.dynamics.domain, grid.positions, trusted_energy(grid)
    others = [well.cell for well in find_wells(grid.edges, energy, sinks) if _DEPTH <= well.depth < np.inf]
    bottoms, labels = [*seeds, *others], np.full(len(energy), NOWHERE)
    labels[bottoms] = range(len(bottoms))
    labels = flood(grid.edges, energy, labels, NOWHERE)
    ridges = grid.edges[labels[grid.edges[:, 0]] != labels[grid.edges[:, 1]], :2].ravel()
    found = []
    for index in [*range(kept), *range(len(seeds), len(bottoms))]:
        bottom, rim = bottoms[index], ridges[labels[ridges] == index]
        ceiling = energy[bottom] + _CORE * max(energy[rim].min(initial=energy[bottom] + 30) - energy[bottom], _PLATEAU)
        away = domain.displacement(positions[bottom], positions[(labels == index) & (energy <= ceiling)])
        low, high = away.min(axis=0), away.max(axis=0)
        centre, radius = positions[bottom] + (low + high) / 2, (high - low) / 2 + domain.width * grid.spacing / 4
        if domain.cvs > 1 and len(rim):  # an ellipse must not reach over the ridge
            radius *= min(1.0, 0.7 * np.linalg.norm(domain.displacement(centre, positions[rim]) / radius, axis=1).min())
        found.append((centre, radius))
    centres, radii = np.reshape(found, (-1, 2, domain.cvs)).swapaxes(0, 1)
    return centres, radii
