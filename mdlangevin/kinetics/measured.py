"""Passage times that rest on a measurement: the times themselves, and their scaling by the model to other ends."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import Domain, Dynamics, Posterior
from ..dynamics.splines import centres
from ..dynamics.uncertainty import STATISTICS
from ..ensemble import Ensemble
from ..errors import InputError
from ..sampling.measurement import independent_shots
from ..sampling.passages import (
    FEWEST_PASSAGES,
    MeasuredRates,
    counted_times,
    reactive_flux,
    times_between,
)
from ..sampling.profile import MeasuredProfile
from ..sampling.runs import Shot, two_way_shots, unwrapped_runs, without_swaps
from .diffusion import Line
from .passage import Passage, first_passage
from .regions import Place, Region, as_region
from .states import find_states, transitions
from .timing import FirstPassage

SCALING, PROFILE = "scaling to these ends", "profile"
"""Parts of the error."""

_MILESTONES = 24  # along one CV, between which passages are counted too, so that little is left to scale
_RELIABLE = 20  # passages, which give a time to 30 %
_NEAREST = 8  # measured times that are tried as the one to scale
_DOUBT = 0.3  # share of the logarithm of a scaling by diffusion that counts as its error
_LARGEST = 1.2  # logarithm of a scaling beyond which the measured passage is over another barrier
_SMALL = 0.3  # logarithm of a scaling for which diffusion serves whatever the friction

Row = tuple[np.ndarray, np.ndarray, float, float, int, bool]


def measured_rates(
    ensemble: Ensemble, stationary: list[int], posterior: Posterior, profile: MeasuredProfile
) -> MeasuredRates | None:
    """Return the times that are counted in the `stationary` runs, or else that shots give with a measured profile.

    They are those of the main passage both ways. Along one CV, passages between milestones are counted too.
    """
    domain, states = posterior.dynamics.domain, find_states(posterior.dynamics, ensemble.basins)
    ends = transitions(domain, states, ensemble.basins, None, None) if states else ()
    moving = [row for row in stationary if not ensemble.profile_only[row]]
    rows = _counted(without_swaps(ensemble.select(moving))[0], domain, ends) if moving else []
    if len(stationary) < len(ensemble):  # the model has learnt from the others, so a count must be reliable
        main = [
            row for row in rows if any(np.array_equal(np.ravel(row[:2]), np.ravel(np.array(pair))) for pair in ends)
        ]
        rows = [row for row in rows if row[4] >= _RELIABLE and any(one[4] >= _RELIABLE for one in main)]
    free = [row for row in independent_shots(ensemble, stationary) if not ensemble.profile_only[row]]
    if domain.cvs == 1 and (shots := two_way_shots(ensemble, np.array(free, dtype=np.int64))):
        umbrellas = domain.umbrellas([ensemble.start_bias[shot.rows[0]] for shot in shots], ensemble.temperature)
        rows += _by_flux(shots, umbrellas, posterior, profile, ends)
    return MeasuredRates(*map(np.array, zip(*rows, strict=True))) if rows else None


def _counted(runs: Ensemble, domain: Domain, ends: Sequence[tuple[Place, Place]]) -> list[Row]:
    places, series = np.reshape([place for pair in ends for place in pair], (-1, domain.cvs)), unwrapped_runs(runs)
    if domain.cvs == 1:
        places = np.unique(np.append(places, domain.from_unit(centres(_MILESTONES))))[:, None]
        times, errors, counts = times_between(series, list(runs.spacings), places[:, 0], runs.periods[0])
    else:
        places, visits = places[:2], []
        for run, spacing in zip(series, runs.spacings, strict=True):
            away = [domain.displacement(run, place) / as_region(place, domain, "end").radius for place in places]
            frames, which = np.nonzero(np.sum(np.square(away), axis=2).T <= 1) if away else np.empty((2, 0))
            visits.append((which, frames * spacing, (len(run) - 1) * spacing))
        times, errors, counts = counted_times(visits, len(places))
    pairs = np.argwhere((counts >= FEWEST_PASSAGES) & (times > 0))
    return [(places[i], places[j], times[i, j], errors[i, j], counts[i, j], False) for i, j in pairs]


def _by_flux(
    shots: Sequence[Shot],
    umbrellas: np.ndarray,
    posterior: Posterior,
    profile: MeasuredProfile,
    ends: Sequence[tuple[Place, Place]],
) -> list[Row]:
    """Return the times by the reactive flux of shots along one CV, where F is measured from the start to the top.

    `umbrellas` are those under which the shots' starts were drawn, as `Domain.umbrellas` gives them.
    """
    dynamics, domain, rows = posterior.dynamics, posterior.dynamics.domain, []
    for start, end in ends:
        origin, goal = as_region(start, domain, "start"), as_region(end, domain, "end")
        line = Line(dynamics, origin, goal)
        routes = [_route(shots, umbrellas, dynamics, line, side) for side in (0, 1)]
        found = {side: terms for side, terms in enumerate(routes) if np.count_nonzero(terms) >= FEWEST_PASSAGES}
        if not found:
            continue
        # The flux through a way round that no shot took is put in proportion to that of diffusion.
        terms, conductances = np.sum(list(found.values()), axis=0), 1 / line.resistances(dynamics, uniform=True)
        unseen = 1 - conductances[list(found)].sum() / conductances.sum()
        reactive = np.array([shot.ahead[0] for shot in shots])[terms > 0]
        top = reactive[np.argsort(dynamics.free_energy(reactive))[[len(reactive) // 2]]]
        if not (region := profile.region_at(origin.centre)) or profile.region_at(top) != region:
            continue

        def log_time(each: Dynamics, line: Line = line, top: np.ndarray = top) -> float:
            """Of the population before the barrier over the density at the top, up to a constant."""
            rise = np.diff(each.free_energy(np.vstack([line.positions[line.start], top]))).item()
            return line.log_time(each, True) + math.log(np.sum(1 / line.resistances(each, True))) + rise

        time = math.exp(line.log_time(dynamics, True)) * conductances[list(found)].sum() / terms.mean()
        scatter = terms.std(ddof=1) / terms.mean() / math.sqrt(len(terms))
        error = math.hypot(scatter, float(posterior.error(log_time)), _DOUBT * math.log1p(-unseen))
        rows.append((np.ravel(origin.centre), np.ravel(goal.centre), time, error, len(reactive), True))
    return rows


def _route(shots: Sequence[Shot], umbrellas: np.ndarray, dynamics: Dynamics, line: Line, side: int) -> np.ndarray:
    """Return each shot's term of the flux from the start to the goal below it (side 0) or above it (1)."""
    domain, terms = dynamics.domain, np.zeros(len(shots))
    if not np.isfinite(line.goals[side]):
        return terms
    low, high = sorted((float(line.positions[line.start, 0]), float(line.goals[side])))
    starts = np.array([shot.ahead[0, 0] for shot in shots])
    shifts = -np.floor((starts - low) / domain.width) * domain.width * domain.periodic
    if not len(rows := np.flatnonzero((low < starts + shifts) & (starts + shifts < high))):
        return terms
    chosen = [(shots[row], shifts[row]) for row in rows.tolist()]
    halves = [(shot.ahead[:, 0] + shift, shot.back[:, 0] + shift, shot.spacing) for shot, shift in chosen]
    level, (centre, spring) = dynamics.free_energy(line.positions[[line.start]]), umbrellas[rows[0]]

    def umbrella(places: np.ndarray) -> np.ndarray:
        return domain.shortest(domain.to_unit(places[:, None]) - centre) ** 2 @ spring / 2

    declared = spring.any() and (umbrellas[rows] == umbrellas[rows[0]]).all()
    found = reactive_flux(
        halves, low, high, lambda at: dynamics.free_energy(at[:, None]) - level, umbrella if declared else None
    )
    terms[rows] = 0.0 if found is None else found * len(shots) / len(rows)
    return terms


def ends_apart(rates: MeasuredRates, domain: Domain, start: ArrayLike, end: ArrayLike) -> np.ndarray:
    """Return how far the ends of each measured passage lie from these two positions, in the unit box."""
    pairs = (rates.starts, start), (rates.ends, end)
    return np.abs(np.hstack([domain.displacement(own, np.ravel(place)) / domain.width for own, place in pairs])).sum(
        axis=1
    )


def measured_passage(
    posterior: Posterior,
    rates: MeasuredRates,
    start: Place,
    end: Place,
    precision: float,
    seed: int,
    has_dynamics: bool,
) -> Passage | None:
    """Return the measured time between two places, or the nearest one scaled to them, if one is near.

    Without `has_dynamics` the posterior holds only a profile. A time along one CV is then scaled as for uniform
    diffusion, and for two CVs there is none.
    """
    dynamics, domain = posterior.dynamics, posterior.dynamics.domain
    origin, goal = as_region(start, domain, "start"), as_region(end, domain, "end")
    passage = FirstPassage(dynamics, origin, goal)
    apart = ends_apart(rates, domain, origin.centre, goal.centre)
    same = (apart < 1e-9) & (goal.radius == as_region(goal.centre, domain, "end").radius)
    nearest = np.flatnonzero(same) if same.any() else np.argsort(apart, kind="stable")[:_NEAREST]
    scalings = {row: _scaling(dynamics, rates, row, origin, goal, has_dynamics) for row in nearest.tolist()}
    row = min(scalings, key=lambda row: math.hypot(rates.errors[row], _DOUBT * scalings[row]))
    scaling, parts, noise = scalings[row], {STATISTICS: float(rates.errors[row])}, 0.0
    if same[row]:
        scaling = 0.0
    elif not math.isfinite(scaling) or (has_dynamics and abs(scaling) > _LARGEST):
        return None
    elif domain.cvs == 1 and (abs(scaling) < _SMALL or dynamics.layout.overdamped):
        parts[SCALING] = _DOUBT * abs(scaling)
        if abs(scaling) > _SMALL:
            ratio = partial(_scaling, rates=rates, row=row, origin=origin, goal=goal, has_dynamics=has_dynamics)
            parts[PROFILE] = float(posterior.error(ratio))
    elif not has_dynamics:
        return None
    else:
        asked = first_passage(posterior, origin, goal, "auto", precision, seed)
        first, last = (as_region(places[row], domain, "end") for places in (rates.starts, rates.ends))
        known, known_noise = FirstPassage(dynamics, first, last).time(max(precision, 0.03), seed)
        scaling, noise = (
            math.log(asked.value / known),
            math.hypot(asked.simulation_error / asked.value, known_noise / known),
        )
        if domain.cvs > 1 and abs(scaling) > _LARGEST:
            return replace(asked, source="both")
        parts[SCALING] = math.hypot(asked.error / asked.value * min(abs(scaling), 1.0), noise)
    time = float(rates.times[row] * math.exp(scaling))
    error = time * math.hypot(*parts.values())
    return Passage(
        time,
        error,
        "ps",
        parts={part: size * time for part, size in parts.items()},
        source="measured" if same[row] else "both",
        start=origin,
        end=goal,
        method="shots" if rates.by_flux[row] else "count",
        transmission=passage.transmission(time, error),
        simulation_error=noise * time,
        caution="",
    )


def _scaling(
    dynamics: Dynamics, rates: MeasuredRates, row: int, origin: Region, goal: Region, has_dynamics: bool
) -> float:
    """Return the logarithm of diffusion's time between two places over that between the ends of a row, for one CV."""
    if dynamics.layout.cvs > 1:
        return 0.0
    with suppress(InputError):
        known = Line(dynamics, Region(rates.starts[row].item(), 0.0), Region(rates.ends[row].item(), 0.0))
        return Line(dynamics, origin, goal).log_time(dynamics, not has_dynamics) - known.log_time(
            dynamics, not has_dynamics
        )
    return math.inf
