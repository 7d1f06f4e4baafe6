"""What to run next, in a campaign with windows. Each decision follows from the manifest and the runs alone."""

import math
import warnings
from contextlib import suppress
from functools import partial

import numpy as np

from ...ensemble.rotamers import WIDEST_RANGE, Rotamers
from ...errors import InputError, MdlangevinWarning, warn
from ...inference import fit
from ...model import Model
from ...report import Study
from ...runtime.progress import stage
from ...sampling.flux import first_exit
from ..batches import BASINS, TOP, Batch, Options, Scales, Work, goal_text, inertial_spacing, warn_of_budget
from ..engine.md import STRUCTURE
from ..manifest import Window
from ..pull import Pull
from ..runner import Runner
from ..system import System
from .allocation import Place, Target, allocate
from .placement import Placement
from .plan import BASIN_LENGTH, BASIN_SHOTS, FIRST_SEGMENTS, MOST_WORK, SIDES, STOPPED, Times, UmbrellaPlan
from .routes import Barrier, Landscape

GOALS = 0.2, 0.25  # kT on the barrier, and the relative error of the rate
_FULL_TURN = "full turn"  # among the settings, if there is none
_FITTED = 20  # shots that go on for the full length
_BESIDE_CHAINS = 60  # shots for the flux, which chains do not give
_FEWEST_SHOTS = 20  # from a top
_WORTH_SHOOTING = 0.15  # share of the flux
_ON_THE_TOP = 0.5  # spread of the spring there, over that of the first windows
_LONGEST_COOLING = 0.6  # of a whole half
_MOST_WINDOWS = 4  # times as many as at first
_GROWTH = 0.3  # of the MD so far: the most in a batch
_UNEVEN = 1.3  # mean square of the reactive shots' terms of the flux, over their squared mean
_STOPPED_IN_TIME = 0.9  # share of the shots, below which they give no flux


def placement_of(system: System, blocked: bool = False) -> Placement:
    """Return the rules for the windows of a system."""
    return Placement(system.basins, system.cv.period, system.limits(), Pull(system).tightest(STRUCTURE), blocked)


def first_work(system: System, options: Options, scales: Scales) -> Work:
    """Return about what the first batch takes, before the windows have shown what they need."""
    placement, (fitted, stopped) = placement_of(system), _first_shots(options)
    windows, on_the_way = len(placement.first(0.0)), math.ceil(system.width / placement.spread)
    segments, length = len(SIDES) * (windows + (FIRST_SEGMENTS - 1) * on_the_way), options.length or scales.settling
    basins = 2 * BASIN_SHOTS * (options.basin_runs and not options.joined)
    in_shots = 2 * (length * (fitted + BASIN_LENGTH * basins) + 3 * scales.crossing * stopped)
    held = scales.settling * (segments + basins + (fitted + stopped) / 4)
    return Work(in_shots + held, in_shots, segments + fitted + stopped + basins)


def check_budget(system: System, options: Options, scales: Scales) -> None:
    """Refuse a budget that does not pay for the first sweeps."""
    needed = len(SIDES) * scales.settling * (len(placement_of(system).first(0.0)) + 3)
    if options.budget is not None and options.budget < needed:
        raise InputError(
            f"the budget of {options.budget:g} ps is too small: the first windows take about {needed:.0f} ps"
        )


def run_windows(runner: Runner, options: Options, scales: Scales) -> Study:
    """Place the windows, shoot from the tops, and add to both until the goals are met or the budget is spent."""
    system, manifest = runner.system, runner.manifest
    goals = (options.until, options.until_rate) if options.has_goal else GOALS
    budget = options.budget_after(first_work(system, options, scales).picoseconds, windows=True)
    plan = _swept(runner, options, scales)
    most = _MOST_WINDOWS * len(plan.placement.first(0.0))
    while True:
        added = plan.placement.missing(manifest.windows, {name: plan.runs_of(name) for name in manifest.windows})
        added = added[: most - len(manifest.windows)]
        if added and manifest.picoseconds + 1.5 * len(SIDES) * scales.settling * len(added) <= budget:
            _add_windows(plan, added)
            continue
        stage("measuring the errors", f"{manifest.picoseconds:.0f} ps of MD")
        with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):  # the final fit repeats them
            needed, asked = _next_batch(plan, goals, budget)
        if not asked:
            break
        if not (batch := asked if needed and options.budget is None else plan.affordable(asked, budget)):
            warn_of_budget(budget, "the first batch of shots" if needed else goal_text(*goals))
            break
        plan.run(batch)
    return plan.study()


def _swept(runner: Runner, options: Options, scales: Scales) -> UmbrellaPlan:
    """Return the plan, once its first windows have been run. If they meet a wall on a circle, it starts afresh."""
    system, manifest = runner.system, runner.manifest
    plan = UmbrellaPlan(runner, options, scales, placement_of(system, _FULL_TURN in manifest.settings), Pull(system))
    _add_windows(plan, [] if manifest.windows else plan.placement.first(system.value_at(STRUCTURE)))
    if plan.met_a_wall:
        manifest.settings[_FULL_TURN], manifest.windows, manifest.wanted = "blocked", {}, {}
        return _swept(runner, options, scales)
    if plan.placement.blocked:
        text = f"{system.cv.name}: a full turn would take over {MOST_WORK:g} kT of work, as in a ring"
        manifest.notes.append(warn(f"{text}. The windows and the rate cover only the way between the basins"))
        manifest.save()
    return plan


def _next_batch(plan: UmbrellaPlan, goals: tuple[float | None, float | None], budget: float) -> tuple[bool, Batch]:
    """Return whether the first batch is still incomplete, and what to run for that or else for the goals."""
    basins, rotamers = plan.runner.system.basins, plan.runner.rotamers()
    model = fit(plan.for_steering().replace(rotamers=rotamers), method="profile", progress=False)
    try:
        landscape = Landscape.of(model, basins, plan.placement.blocked)
    except InputError:  # the noise of the first segments may hide a low barrier
        between = (name for name in plan.runner.manifest.windows if _lies_on(plan, name, basins))
        if longer := plan.lacking(dict.fromkeys(between, FIRST_SEGMENTS)):
            return True, longer
        raise
    if first := _first_batch(plan, landscape):
        return True, first
    return False, _for_the_goals(plan, model, landscape, *goals, budget) or _for_rotamers(plan, rotamers, budget)


def _add_windows(plan: UmbrellaPlan, windows: list[Window]) -> None:
    there = plan.runner.manifest.windows
    added = {plan.placement.name_of(number): window for number, window in enumerate(windows, len(there))}
    there |= added
    plan.run(dict.fromkeys(added, 1))


def _first_shots(options: Options) -> tuple[int, int]:
    """Return how many shots of the first batch have the full length, and how many stop."""
    if options.joined:
        return 0, 0
    if options.aimless or options.length:
        return options.shots, _BESIDE_CHAINS * options.aimless
    fitted = min(_FITTED, options.shots // 2)
    return fitted, options.shots - fitted


def _first_batch(plan: UmbrellaPlan, landscape: Landscape) -> Batch:
    """Return the next part of the first batch: the windows on the way, the whole shots, and then the others."""
    system, options, (fitted, stopped) = plan.runner.system, plan.options, _first_shots(plan.options)
    barriers = _to_shoot(plan, landscape)
    ways = [barrier.stops for barrier in (*landscape.routes[0].barriers, *barriers.values())]
    on_the_way = [name for name in plan.runner.manifest.windows if any(_lies_on(plan, name, way) for way in ways)]
    if (batch := plan.lacking(dict.fromkeys(on_the_way, FIRST_SEGMENTS))) or options.joined:
        return batch

    sources, (main, highest) = [], next(iter(barriers.items()))
    for place, barrier in {TOP: highest, **barriers}.items():
        sources += (own := plan.decide_sources(place, barrier.top))
        spread = min(_ON_THE_TOP * plan.placement.spread, *(plan.runner.manifest.windows[name].spread for name in own))
        plan.decide(f"top of {place}", barrier.top, max(spread, plan.placement.tightest), *barrier.stops)
    for place, well in zip(BASINS, landscape.wells, strict=True):
        sources += plan.decide_sources(place, well)
    if not plan.decided("spacing of the shots"):
        every = system.steps(plan.scales.spacing)
        spacing = max(inertial_spacing(system, plan.first_segments(), every), plan.scales.spacing)
        plan.decide("spacing of the shots", options.spacing or spacing)
    if batch := plan.lacking(dict.fromkeys(sources, FIRST_SEGMENTS)):
        return batch
    if batch := plan.lacking({TOP: fitted}):
        return batch

    plan.decide("times of the shots", *_times(plan))
    batch = plan.lacking(dict.fromkeys(barriers, min(stopped, _FEWEST_SHOTS)))
    rest = stopped - sum(batch.get(place, 0) + plan.wanted(place) for place in STOPPED)
    if rest > 0:
        batch[main] = batch.get(main, 0) + rest
    return batch | plan.lacking(dict.fromkeys(BASINS, BASIN_SHOTS * options.basin_runs))


def _to_shoot(plan: UmbrellaPlan, landscape: Landscape) -> dict[str, Barrier]:
    """Return the barriers that get stopped shots, by their places. The first is the highest on the main route."""
    found: dict[str, Barrier] = {}
    for number, route in sorted(enumerate(landscape.routes), key=lambda entry: entry[0] != landscape.main):
        if number == landscape.main or (len(route.barriers) == 1 and route.share >= _WORTH_SHOOTING):
            for barrier in route.barriers:
                free = (name for name in (STOPPED[number], *STOPPED[2:]) if not (name in found or plan.has_top(name)))
                if place := plan.place_between(barrier.stops) or next(free, None):
                    found[place] = barrier
    return found


def _lies_on(plan: UmbrellaPlan, name: str, way: tuple[float, float]) -> bool:
    return plan.placement.lies_between(np.concatenate(plan.runs_of(name)).mean(), way)


def _exits(plan: UmbrellaPlan, place: str) -> list[tuple[np.ndarray, int, int]]:
    """Return each half from a place, with the frame at which it stopped and its side: -1, 1, or 0 for neither."""
    top = plan.top_of(place)
    halves = (run for own in plan.names(place) for name in own for run in plan.halves(name))
    return [(run, *first_exit(run, (top.low, top.high), plan.placement.period)) for run in halves]


def _times(plan: UmbrellaPlan) -> Times:
    """Return the times of further shots, from how long the whole ones took to commit, and until when any recrossed."""
    times, exits, spacing = plan.times, _exits(plan, TOP), plan.shot_spacing
    median, stretch, longest = np.quantile([frame * spacing for _, frame, _ in exits], [0.5, 0.7, 0.9])
    returns = [np.argmax(side * (run[frame:] - run[0]) < 0) * spacing for run, frame, side in exits]
    length = plan.options.length or max(times.length, math.ceil(1.5 * longest))
    return Times(stretch, min(1.5 * max(returns), _LONGEST_COOLING * length), max(times.gap, median), length)


def _for_the_goals(
    plan: UmbrellaPlan, model: Model, landscape: Landscape, until: float | None, until_rate: float | None, budget: float
) -> Batch:
    """Return the segments and the shots that lower the errors most per picosecond; none if the goals are met."""
    manifest, wells, targets = plan.runner.manifest, range(len(BASINS)), []
    of_shots = _flux_variances(plan, landscape)

    def of_profile(response: np.ndarray) -> float:
        """Return the measured variance of a quantity that is linear in F."""
        return float(model.posterior.error(lambda each: response @ each.free_energy(landscape.positions[:, None]))) ** 2

    if until is not None:
        targets += [Target(until, response, of_profile(response), {}) for response in map(landscape.of_barrier, wells)]
    if until_rate is not None:
        for well in [well for well in wells if landscape.is_closed(well)] or wells:
            response, whole = landscape.of_time(well), 0.0
            with suppress(InputError):
                passage = model.mfpt(*model.transitions()[well])
                whole = (passage.error / passage.value) ** 2
            # What the profile does not explain of the variance of the time is that of the shots.
            variance = of_profile(response)
            scale = max((whole - variance) / sum(of_shots.values()), 0.5) if whole and of_shots else 1.0
            shots = {place: scale * share for place, share in of_shots.items()}
            targets.append(Target(until_rate, response, variance, shots))

    def segment(name: str, added: int) -> tuple[float, float]:
        return (cost := plan.cost(name, added + 1) - plan.cost(name, added)), cost

    spacing = plan.sample_spacing
    places = {
        name: Place(plan.runs_of(name), spacing, window.spread, partial(segment, name))
        for name, window in manifest.windows.items()
    }
    for name in of_shots:
        own = name if plan.wanted(name) else TOP
        step = plan.cost(name, 1), plan.times.gap
        count = sum(plan.wanted(each) for each in _sharing_a_top(plan, name))
        places[name] = Place(plan.runs_of(own), spacing, plan.top_of(name).spread, lambda _, step=step: step, count)  # type: ignore[misc]
    most = min(_GROWTH * manifest.picoseconds, budget - manifest.picoseconds)
    return allocate(targets, places, landscape.positions, plan.placement.period, most)


def _for_rotamers(plan: UmbrellaPlan, rotamers: list[Rotamers], budget: float) -> Batch:
    """Return a further segment of the main windows if a rotamer's population is vague, and the budget can mend that."""
    manifest, widest = plan.runner.manifest, max((one.widest for one in rotamers), default=0.0)
    if plan.options.has_goal or not 1 < widest / WIDEST_RANGE < math.sqrt(budget / manifest.picoseconds):
        return {}
    return {name: 1 for name in manifest.windows if plan.wanted(name) >= FIRST_SEGMENTS}


def _sharing_a_top(plan: UmbrellaPlan, place: str) -> list[str]:
    """Return the places whose shots count towards the flux over one top."""
    return [place, *[TOP] * (plan.top_of(TOP) == plan.top_of(place) and not plan.options.aimless)]


def _flux_variances(plan: UmbrellaPlan, landscape: Landscape) -> dict[str, float]:
    """Return what each top's shots add to the relative variance of the flux. Those that do not stop give none."""
    found = {}
    for barrier in (barrier for route in landscape.routes for barrier in route.barriers):
        if place := plan.place_between(barrier.stops):
            sides = np.reshape(
                [side for each in _sharing_a_top(plan, place) for *_, side in _exits(plan, each)], (-1, 2)
            )
            if len(sides) and sides.all(axis=1).mean() >= _STOPPED_IN_TIME:
                reactive = max(float(np.sum(sides.prod(axis=1) < 0)), 0.5)
                found[place] = barrier.weight**2 * (_UNEVEN / reactive - 1 / len(sides))
    return found
