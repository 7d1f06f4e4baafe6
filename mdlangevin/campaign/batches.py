"""What campaigns with and without windows share: options, time scales, and batches of jobs that a budget pays for.

A place is where jobs run: the top of the barrier, a basin, a point on a slope, or a window. The manifest records how
many jobs are wanted at each, and a `Plan` turns those numbers into MD.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..ensemble import Ensemble
from ..errors import ConvergenceWarning, warn
from ..inference import fit
from ..inference.lag_time import INERTIAL, persistence
from ..io.paths import CAMPAIGN_RUNS
from ..report import Study
from .runner import Runner
from .system import System

Batch = dict[str, int]
"""How many more jobs to run at each place."""

TOP, BASINS = "top", ("basinA", "basinB")
SHORTEST_SHOT = 4.0  # ps of a half that is fitted: a liquid's slow memory lasts about half as long
_FINEST = 0.01  # ps between frames, until the CV's inertia is known
_BUDGET, _BUDGET_BY_DEFAULT = 10, 6  # times the first batch: for goals that the user set, and for ours


@dataclass(frozen=True)
class Options:
    """The arguments of `shoot` that say how much to run. `joined` are the user's own shots, in place of ours."""

    shots: int
    aimless: bool
    chains: int
    basin_runs: bool
    length: float | None
    spacing: float | None
    until: float | None
    until_rate: float | None
    budget: float | None
    joined: Ensemble | None = None

    @property
    def has_goal(self) -> bool:
        """Whether the user asked for an error."""
        return self.until is not None or self.until_rate is not None

    def budget_after(self, first: float, windows: bool) -> float:
        """Return the most ps of MD in all, if the first batch and all before it take `first`."""
        return self.budget or first * (_BUDGET_BY_DEFAULT if windows and not self.has_goal else _BUDGET)


@dataclass(frozen=True)
class Scales:
    """The times that follow from the CV's thermal speed, in ps.

    Attributes
    ----------
    crossing : float
        In which the CV would fly from one basin to the other.
    settling : float
        For which it is held under a spring at a new place.
    spacing : float
        Between frames that surely follow its inertia. It is a whole number of time steps.
    """

    crossing: float
    settling: float
    spacing: float

    @classmethod
    def at(cls, system: System, point: str) -> "Scales":
        """Return the scales at a point. A CV without a gradient gets the shortest."""
        crossing = system.width / speed if (speed := system.thermal_speed(point)) > 0 else 50 * _FINEST
        spacing = system.steps(min(_FINEST, crossing / 50)) * system.step
        return cls(crossing, max(SHORTEST_SHOT, 3 * crossing), spacing)


@dataclass(frozen=True)
class Work:
    """About how much a first batch is: its ps of MD, those of them that are saved as shots, and its jobs."""

    picoseconds: float
    in_shots: float
    jobs: int


@dataclass(frozen=True, eq=False)
class Plan(ABC):
    """Turns the number of jobs that are wanted at each place into MD. More jobs never change the earlier ones."""

    runner: Runner
    options: Options

    @abstractmethod
    def cost(self, place: str, count: int) -> float:
        """Return about how many ps of MD so many jobs take, beyond those that are there."""

    @abstractmethod
    def run_wanted(self) -> None:
        """Run whatever the manifest wants and does not yet hold."""

    @abstractmethod
    def chains_at(self, place: str) -> int:
        """Return among how many chains of jobs the shots from a place are shared."""

    @abstractmethod
    def ensemble(self) -> Ensemble:
        """Return all runs that are fitted."""

    def study(self) -> Study:
        """Save the runs, and fit them."""
        ensemble, manifest = self.ensemble(), self.runner.manifest
        rotamers = [*self.runner.rotamers(), *ensemble.rotamers]
        ensemble = ensemble.replace(notes=[*manifest.notes, *ensemble.notes], rotamers=rotamers)
        ensemble.save(manifest.folder / CAMPAIGN_RUNS)
        return Study.of(fit(ensemble), ensemble)

    def wanted(self, place: str) -> int:
        """Return the number of jobs at a place so far."""
        return self.runner.manifest.wanted.get(place, 0)

    def names(self, place: str) -> list[list[str]]:
        """Return the names of the shots from a place, for each chain that has any."""
        count, chains = self.wanted(place), self.chains_at(place)
        return [
            [f"shots/{place}-{chain:02d}-{number:04d}" for number in range(len(range(chain, count, chains)))]
            for chain in range(min(chains, count))
        ]

    def new_chains(self, place: str, count: int) -> int:
        """Return how many chains would begin with so many more shots. Each must first be brought to the place."""
        there, chains = self.wanted(place), self.chains_at(place)
        return min(there + count, chains) - min(there, chains)

    def is_aimless(self, place: str) -> bool:
        """Whether the shots from a place are made by aimless shooting."""
        return place == TOP and self.options.aimless

    def run(self, batch: Batch) -> None:
        """Record a batch, so that it is finished as it was decided even if it is cut off, and run it."""
        manifest = self.runner.manifest
        manifest.wanted |= {place: self.wanted(place) + count for place, count in batch.items()}
        manifest.save()
        self.run_wanted()

    def lacking(self, wanted: Batch) -> Batch:
        """Return the batch that brings each place up to so many jobs."""
        return {place: count - self.wanted(place) for place, count in wanted.items() if count > self.wanted(place)}

    def affordable(self, batch: Batch, budget: float) -> Batch:
        """Return the largest share of a batch that what is left of the budget pays for."""
        left, largest = budget - self.runner.manifest.picoseconds, max(batch.values(), default=0)
        for kept in range(largest, 0, -1):
            part = {place: count * kept // largest for place, count in batch.items()}
            if sum(map(self.cost, part, part.values())) <= left:
                return {place: count for place, count in part.items() if count}
        return {}


def inertial_spacing(system: System, runs: list[np.ndarray], every: int) -> float:
    """Return half the ps between frames that the inertia needs, from runs with a frame `every` so many steps."""
    columns, stride = [run[:, None] for run in runs], 1
    while 20 * (longer := max(stride + 1, round(1.2 * stride))) < len(runs[0]):
        if persistence(columns, longer) < INERTIAL:
            break
        stride = longer
    return _rounded(stride * every / 2) * system.step


def _rounded(steps: float) -> int:
    """Return the nearest of 1, 2, 5, 10, 20 and so on."""
    choices = np.outer(10 ** np.arange(7), [1, 2, 5]).ravel()
    return int(choices[np.abs(np.log(choices / steps)).argmin()])


def goal_text(until: float | None, until_rate: float | None) -> str:
    """Return the goals in words."""
    goals = [f"{until:g} kT on the barrier"] if until else []
    return "an error of " + " and ".join(goals + ([f"{until_rate:.0%} on the rate"] if until_rate else []))


def warn_of_budget(budget: float, goal: str) -> None:
    """Say that the campaign ends short of a goal."""
    warn(f"the budget of {budget:.0f} ps does not reach to {goal}; raise it (--budget) to go on", ConvergenceWarning)
