"""A campaign without windows, whose barrier comes from the model.

Trial shots between the basins find the top and the wells, and how long and how finely to run the shots. The shots
that are fitted then start on the top and in the basins, and on the slopes if there is a sign of a slow variable.
"""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import ndtr

from ..diagnostics.advice import forecast
from ..diagnostics.checks.outcomes import SLOW_VARIABLES
from ..ensemble import Ensemble
from ..errors import InputError, warn
from ..io.reader import campaign_kinds
from ..report import Study
from .batches import (
    BASINS,
    SHORTEST_SHOT,
    TOP,
    Batch,
    Options,
    Plan,
    Scales,
    Work,
    goal_text,
    inertial_spacing,
    warn_of_budget,
)
from .jobs import Job, Leg, Shot
from .runner import JobChain, Runner
from .shooting_points import Approach, GivenFrames, Starts, aimless_shots, independent_shots
from .system import HALVES, System

_TRIAL_CHAINS, _ROUNDS, _SHOTS = 8, 3, 2  # each chain of trials makes so many shots in each round
_TRIALS = _TRIAL_CHAINS * _ROUNDS * _SHOTS
_MOST_DOUBLINGS = 4  # of the length of the trials
_UNCOMMITTED = 0.25  # share of the halves, above which the trials are too short
_STRAYS = 0.02  # share of the halves that go the wrong way from any start

_SLOPES = tuple(f"slope{side}{number}" for side in "AB" for number in (1, 2, 3, 4))
_SLOPE_SHOTS = 16  # from each of those places
_BASIN_SHOTS, _BASIN_LENGTH = 4, 5  # from each well, and their length over that of a shot
_SETTLING = 3  # times the length of a shot, before the first of a chain
_SIDE_CHAINS = 4  # at any place but the top
_FEWEST_FRAMES = 12  # of the user's, near the top
_FEWEST_IN_A_BATCH = 20


def run_shots(runner: Runner, starts: Starts, options: Options) -> Study:
    """Find the top, run the first batch, and further ones for as long as the study asks and the budget allows."""
    manifest = runner.manifest
    plan = ShotPlan(runner, options, starts, find_top(runner, starts, options.budget or math.inf))
    manifest.notes += map(warn, plan.cautions())
    first = {TOP: options.shots} | dict.fromkeys(BASINS, _BASIN_SHOTS * options.basin_runs)
    plan.run({})  # finishes a batch that was cut off
    if not manifest.wanted:
        manifest.settings["first batch"] = manifest.picoseconds + sum(map(plan.cost, first, first.values()))
    budget = options.budget_after(cast(float, manifest.settings["first batch"]), windows=False)
    if options.budget is None:
        plan.run(plan.lacking(first))
    while batch := plan.affordable(plan.lacking(first), budget):
        plan.run(batch)
    if not manifest.wanted.get(TOP):
        raise InputError(f"the budget of {budget:g} ps leaves no shots: finding the top took {manifest.picoseconds:g}")
    while True:
        study = plan.study()
        slopes = _on_the_slopes(plan, study)
        if not (asked := slopes or _for_the_goals(plan, study)):
            return study
        if not (batch := plan.affordable(asked, budget)):
            warn_of_budget(
                budget, "the shots from the slopes" if slopes else goal_text(options.until, options.until_rate)
            )
            return study
        plan.run(batch)


def first_work(options: Options, scales: Scales) -> Work:
    """Return about what the trials and the first batch take, before the trials have shown how long a shot must be."""
    length, basins = options.length or max(SHORTEST_SHOT, scales.settling), 2 * _BASIN_SHOTS * options.basin_runs
    in_shots = scales.settling * _TRIALS + 2 * length * (options.shots + _BASIN_LENGTH * basins)
    held = scales.settling / 2 * _TRIALS + length * (options.shots + _SETTLING * basins)
    return Work(in_shots + held, in_shots, _TRIALS + options.shots + basins)


@dataclass(frozen=True)
class Trials:
    """What the trials showed.

    Attributes
    ----------
    top, wells : float, (float, float)
        Where a run is as likely to reach either basin, and where the runs in each basin settle.
    commitment : float
        The ps within which nine in ten halves reach a basin.
    spacing : float
        The ps between frames that follow the CV's inertia.
    crossing : float
        The ps in which the CV would fly from one basin to the other at its thermal speed.
    names : list of str
        The jobs, in order. The last of each chain is a point to set out from.
    """

    top: float
    wells: tuple[float, float]
    commitment: float
    spacing: float
    crossing: float
    names: list[str]

    @property
    def length(self) -> float:
        """The ps of a half shot: the time to commit, and twice as long in the well."""
        return max(SHORTEST_SHOT, float(np.ceil(3 * self.commitment)))

    def point(self, turn: int) -> str:
        """Return the last point of one of the chains."""
        return self.names[-1 - _SHOTS * (turn % _TRIAL_CHAINS)]


def find_top(runner: Runner, starts: Starts, budget: float) -> Trials:
    """Shoot from evenly spread places, and then in rounds from ever closer to the top."""
    system, jobs = runner.system, runner.manifest.jobs
    scales = Scales.at(system, starts.first)
    time, every = scales.settling / 2, system.steps(scales.spacing)
    places = system.basins[0] + system.width * (np.arange(_TRIAL_CHAINS) + 0.5) / _TRIAL_CHAINS
    parents, rounds, doublings = [starts.first] * _TRIAL_CHAINS, 0, 0
    trials: list[str] = []

    def chain(number: int, place: float, names: list[str]) -> JobChain:
        for name in names:
            settle = time * (1 if parents[number] != starts.first else 3)
            approach = starts.approach(
                place, parents[number], settle, len(trials) + _SHOTS * number + names.index(name)
            )
            yield Job(name, *approach, Shot(every * -(-system.steps(time) // every), every))
            parents[number] = name

    while rounds < _ROUNDS:
        first = _SHOTS * (rounds + doublings)
        if sum(jobs[name].picoseconds for name in trials) + 3 * time * _SHOTS * _TRIAL_CHAINS > budget:
            needed = 3 * time * _SHOTS * _TRIAL_CHAINS * (_ROUNDS + 1)
            raise InputError(f"the budget of {budget:g} ps is too small: finding the top takes about {needed:.0f} ps")
        names = [[f"trials/{number:02d}-{first + k:04d}" for k in range(_SHOTS)] for number in range(_TRIAL_CHAINS)]
        runner.run("finding the top", map(chain, range(_TRIAL_CHAINS), places, names))
        trials += (latest := [name for own in names for name in own])
        if np.mean([end == "uncommitted" for name in latest for end in jobs[name].outcome]) <= _UNCOMMITTED:
            rounds += 1
        elif (doublings := doublings + 1) > _MOST_DOUBLINGS:
            raise InputError(
                f"after {time:g} ps many trial shots have reached neither basin; is there a well between "
                f"{system.basins[0]:g} and {system.basins[1]:g}? Set the basins on both sides of one barrier"
            )
        else:
            time *= 2
        ends = [(jobs[name].start, end == "B") for name in trials for end in jobs[name].outcome if end != "uncommitted"]
        top, width = fit_committor(np.reshape(ends, (-1, 2)), system.basins)
        places = np.clip(top + width * np.linspace(-0.7, 0.7, _TRIAL_CHAINS), *system.basins)

    runs = [run for name in trials for run in system.halves(name)]
    frame, last = every * system.step, [system.outcome(run)[1] for run in runs[-2 * _SHOTS * _TRIAL_CHAINS :]]
    wells = _well(system, runs, "A"), _well(system, runs, "B")
    speed = np.sqrt(np.mean([(run[1] - run[0]) ** 2 for run in runs])) / frame
    spacing = inertial_spacing(system, runs, every)
    return Trials(top, wells, float(np.quantile(last, 0.9)) * frame, spacing, float(system.width / speed), trials)


def fit_committor(ends: np.ndarray, basins: tuple[float, float]) -> tuple[float, float]:
    """Return the middle and the width of a committor that is an error function, from rows of (start, reached B).

    They are means over the posterior, with a flat prior on the middle and on the logarithm of the width.
    """
    middles = np.linspace(*basins, 201)[:, None, None]
    widths = (basins[1] - basins[0]) * np.geomspace(0.01, 0.5, 25)[:, None]
    to_b = _STRAYS + (1 - 2 * _STRAYS) * ndtr((ends[:, 0] - middles) / widths)
    likelihood = np.log(np.where(ends[:, 1] > 0, to_b, 1 - to_b)).sum(axis=2)
    weights = np.exp(likelihood - likelihood.max())
    weights /= weights.sum()
    return float(weights.sum(axis=1) @ middles.ravel()), float(weights.sum(axis=0) @ widths.ravel())


def _well(system: System, runs: list[np.ndarray], basin: str) -> float:
    """Return where the trials that reached a basin spend most of their second halves."""
    if len(reached := [run for run in runs if system.outcome(run)[0] == basin]) < len(runs) // 20:
        raise InputError(
            f"only {len(reached)} of {len(runs)} trial runs reach basin {basin}, so no barrier of {system.cv.name} "
            f"lies between {system.basins[0]:g} and {system.basins[1]:g} {system.cv.unit}; move the basins"
        )
    side, border = (-1, system.basins[0]) if basin == "A" else (1, system.basins[1])
    depths = side * (np.concatenate([run[len(run) // 2 :] for run in reached]) - border)
    deepest = (system.cv.period - system.width) / 2 if system.cv.period else abs(0.8 * system.limits()[1] - border)
    depths = np.sort(np.append(depths[(depths > 0) & (depths < deepest)], 0.0))
    share = len(depths) // 3
    densest = np.argmin(depths[share:] - depths[: len(depths) - share])
    return float(border + side * depths[densest + share // 2])


@dataclass(frozen=True, eq=False)
class ShotPlan(Plan):
    """Makes the jobs for any number of shots from each place."""

    starts: Starts
    trials: Trials

    @property
    def length(self) -> float:
        """The ps of a half shot."""
        return self.options.length or self.trials.length

    @property
    def spacing(self) -> float:
        """The ps between its frames."""
        return self.options.spacing or self.trials.spacing

    @property
    def places(self) -> dict[str, float]:
        """The value of the CV at each place where shots can start."""
        top, wells = self.trials.top, self.trials.wells
        slopes = [top + (well - top) * number / 5 for well in wells for number in (1, 2, 3, 4)]
        held = {} if isinstance(self.starts, GivenFrames) else dict(zip(_SLOPES, slopes, strict=True))
        return {TOP: top, **held, **dict(zip(BASINS, wells, strict=True))}

    def cautions(self) -> list[str]:
        """Return a warning if the shots would come from too few of the user's frames."""
        shots = self.options.shots
        count = len(self.starts.near(self.trials.top)) if isinstance(self.starts, GivenFrames) else shots
        if count >= min(shots, _FEWEST_FRAMES):
            return []
        return [
            f"only {count} start frame(s) lie near the top, so the errors miss how the surroundings vary; give more"
        ]

    def cost(self, place: str, count: int) -> float:
        lengths = 2 * _BASIN_LENGTH + _SETTLING if place in BASINS else 3  # both halves, and the MD before them
        return self.length * (count * lengths + self.new_chains(place, count) * 2 * _SETTLING)

    def chains_at(self, place: str) -> int:
        if isinstance(self.starts, GivenFrames) and place == TOP and not self.options.aimless:
            return len(self.starts.near(self.trials.top))  # so that the shots from one frame stay together
        return self.options.chains if place == TOP else _SIDE_CHAINS

    def run_wanted(self) -> None:
        places = sorted(self.runner.manifest.wanted, key=lambda place: place not in BASINS)  # the longest jobs first
        chains = [self._shots(place, *chain) for place in places for chain in enumerate(self.names(place))]
        self.runner.run("shooting", chains)

    def ensemble(self) -> Ensemble:
        places = sorted(self.runner.manifest.wanted, key=lambda place: (place != TOP, place))
        names = [name for place in places for own in self.names(place) for name in own]
        kinds = campaign_kinds(names, self.options.aimless)
        return self.runner.system.shots({name: (kind, None) for name, kind in zip(names, kinds, strict=True)})

    def _shots(self, place: str, chain: int, names: list[str]) -> JobChain:
        shot = Shot.lasting(self.runner.system, self.length * (_BASIN_LENGTH if place in BASINS else 1), self.spacing)

        def next_point(number: int, previous: str | None) -> Approach:
            time = self.length * (_SETTLING if previous is None or place in BASINS else 1)
            if place in BASINS and isinstance(self.starts, GivenFrames):
                return self._into_basin(place[-1], chain, previous, time)
            turn = chain + number * self.options.chains if self.is_aimless(place) else chain
            return self.starts.approach(self.places[place], previous or self.trials.point(turn), time, turn)

        if self.is_aimless(place):
            return aimless_shots(self.runner, names, shot, next_point, self.trials.crossing)
        return independent_shots(names, shot, next_point)

    def _into_basin(self, basin: str, chain: int, previous: str | None, time: float) -> Approach:
        """Return the way into a basin with no spring: along a trial that went there, and on."""
        steps, jobs = self.runner.system.steps(time), self.runner.manifest.jobs
        if previous:
            return previous, (Leg(steps),)
        halves = [(name, half) for name in self.trials.names for half in HALVES]
        arrived = [(name, half) for name, half in halves if jobs[name].outcome[HALVES.index(half)] == basin]
        name, half = arrived[chain * len(arrived) // _SIDE_CHAINS]
        return name, (Leg(steps, repeats=half),)


def _on_the_slopes(plan: ShotPlan, study: Study) -> Batch:
    """Return the shots from the slopes that are missing, if there is a slow variable."""
    slow = any(finding.check == SLOW_VARIABLES for finding in study.diagnosis.problems)
    return plan.lacking({place: _SLOPE_SHOTS for place in _SLOPES if slow and place in plan.places})


def _for_the_goals(plan: ShotPlan, study: Study) -> Batch:
    """Return the shots that lower the barrier's error most. That of a modelled rate is nearly all the barrier's."""
    options, now = plan.options, study.advice.error if study.advice else math.inf
    goals = [options.until] if options.until is not None and now > options.until else []
    of_rate = study.passages[0].error / study.passages[0].value if study.passages else math.inf
    if options.until_rate is not None and of_rate > options.until_rate:
        goals.append(now * options.until_rate / of_rate)
    if not goals:
        return {}
    places = {place: at for place, at in plan.places.items() if place not in BASINS}
    there = sum(map(plan.wanted, places))
    if not (study.advice and study.model.has_dynamics) or study.ensemble.n_cvs > 1:
        return {TOP: there}
    ahead = forecast(study.model, list(places.values()), plan.length)
    needed = min(ahead.shots_for(min(goals), row) for row in range(len(places)))
    count = max(math.ceil(min(1.2 * needed, there)), _FEWEST_IN_A_BATCH)
    batch = {list(places)[ahead.best(count)]: count}
    if math.isinf(needed) and study.model.measured.profile:  # the rest of the error is that of the measured wells
        batch |= {place: plan.wanted(place) for place in BASINS if plan.wanted(place)}
    return batch
