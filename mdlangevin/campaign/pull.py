"""A spring on the CV, by GROMACS's pull code.

A spring leaves everything else at its equilibrium for the CV's value. A constraint would not: it adds a force that
depends on the CV's mass.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..cvs import Angle, AxisDistance, Dihedral, Distance, Featurizer
from ..units import BOLTZMANN
from .engine.md import STRUCTURE, State
from .engine.mdp import Settings
from .jobs import Leg
from .system import POINT_GROUP, System

Pullable = Distance | AxisDistance | Angle | Dihedral

_GEOMETRIES = {2: ("distance", "1 2"), 3: ("angle", "2 1 2 3"), 4: ("dihedral", "1 2 2 3 3 4")}
_TURN = 0.3  # radians of the spring's oscillation in a time step
_TIGHTEST = 0.01  # of the distance between the basins: the spread of the CV under the spring
_PULL, _LONGEST_PULL = 0.35, 2.0  # times the settling time: for each distance between the basins, and at most


@dataclass(frozen=True, eq=False)
class Pull:
    """Makes the legs under a spring. Its stiffness is given by `spread`, the rms of the CV on a level profile."""

    system: System

    def tightest(self, point: str) -> float:
        """Return the spread of the stiffest spring that is of use, and that the time step can follow."""
        system = self.system
        return max(system.thermal_speed(point) * system.step / _TURN, _TIGHTEST * system.width)

    def spring(self, spread: float) -> float:
        """Return the force constant, in kJ/mol per squared unit of the CV."""
        return BOLTZMANN * self.system.engine.temperature / spread**2

    def hold(self, centre: float, spread: float, steps: int) -> Leg:
        """Return a leg under a spring at rest."""
        return Leg(steps, self._settings(centre, 0.0, spread, steps))

    def approach(self, point: str, place: float, spread: float, time: float) -> tuple[Leg, ...]:
        """Return the leg that draws the CV from a point to a place; none if it is near. `time` is that of settling."""
        system, now = self.system, self.system.value_at(point)
        gap = math.remainder(place - now, system.cv.period) if system.cv.period else place - now
        if abs(gap) < 4 * spread:
            return ()
        steps = system.steps(time * min(_PULL * (1 + abs(gap) / system.width), _LONGEST_PULL))
        return (self.move(now, place, spread, steps),)

    def move(self, start: float, end: float, spread: float, steps: int) -> Leg:
        """Return a leg under a spring that moves evenly, on a circle by the shorter way."""
        period = self.system.cv.period
        gap = math.remainder(end - start, period) if period else end - start
        return Leg(steps, self._settings(start, gap / (steps * self.system.step), spread, steps))

    def _settings(self, centre: float, rate: float, spread: float, steps: int) -> Settings:
        cv = self.system.cv
        scale = math.degrees(1) if cv.unit == "rad" else 1.0
        return {
            **self._coordinate,
            "pull-nstxout": steps,
            "pull-coord1-init": scale * (math.remainder(centre, cv.period) if cv.period else centre),
            "pull-coord1-rate": scale * rate,
            "pull-coord1-k": self.spring(spread),
        }

    @cached_property
    def _coordinate(self) -> Settings:
        cv = self.system.cv
        points = [group.ix for group in cv.groups_of()]
        geometry, groups = _GEOMETRIES[len(points)]
        settings: dict[str, str | float] = {
            "pull": "yes",
            "pull-nstfout": 0,
            "pull-ngroups": len(points),
            "pull-ncoords": 1,
            "pull-coord1-geometry": geometry,
            "pull-coord1-groups": groups,
        }
        if isinstance(cv, AxisDistance):
            settings["pull-coord1-dim"] = " ".join("NY"[axis in cv.axes] for axis in "xyz")
            if len(cv.axes) == 1:
                vector = " ".join(str(int(axis == cv.axes)) for axis in "xyz")
                settings |= {"pull-coord1-geometry": "direction", "pull-coord1-vec": vector}
        for number, atoms in enumerate(points, 1):
            settings[f"pull-group{number}-name"] = POINT_GROUP(number)
            if len(atoms) > 1:
                settings[f"pull-group{number}-pbcatom"] = _central_atom(atoms, self.system.state(STRUCTURE), cv) + 1
                settings["pull-pbc-ref-prev-step-com"] = "yes"
        return settings


def _central_atom(atoms: np.ndarray, state: State, cv: Featurizer) -> int:
    """Return an atom near the middle of a group, along the axes that count, around which GROMACS can make it whole."""
    some = atoms[:: len(atoms) // 300 + 1]
    fractions = state.x[some] @ np.linalg.inv(state.box)
    gaps, counted = fractions[:, None] - fractions, [axis in getattr(cv, "axes", "xyz") for axis in "xyz"]
    return int(some[np.linalg.norm((gaps - gaps.round()) @ state.box * counted, axis=2).max(axis=1).argmin()])
