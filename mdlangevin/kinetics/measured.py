"""Passage times that rest on a measurement, and their scaling by the model to other ends.

A time is measured by counting passages in runs at equilibrium, or by the reactive flux of two-way shots under a
measured profile. The estimators are in `sampling`; here they are applied between the states of a model.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import Domain, Dynamics, Posterior
from ..dynamics.splines import centres
from ..dynamics.uncertainty import STATISTICS
from ..ensemble import Ensemble
from ..ensemble.fields import biases_of
from ..ensemble.symmetry import Symmetry, with_images
from ..errors import InputError
from ..sampling.measurement import Measurement, runs_at_equilibrium
from ..sampling.passages import FEWEST_PASSAGES, MeasuredRates, counted_times, visits_along
from ..sampling.profile import MeasuredProfile
from ..sampling.runs import Runs, Shot, in_fixed_order, unwrapped_runs, without_swaps
from .diffusion import LineDiffusion
from .passage import FirstPassage, Passage, first_passage
from .regions import Place, Region, as_region
from .sensitivity import PROFILE, SCALING, SCALING_ERROR, with_errors
from .shot_rates import time_by_flux
from .states import find_states, transitions

LARGEST_SCALING = 1.2
"""The logarithm of a scaling beyond which a measured passage is over another barrier."""

_MILESTONES = 24  # along one CV, between which passages are counted too, so that little is left to scale
_RELIABLE = 20  # passages, which give a time to 30 %
_NEAREST = 8  # measured times that are tried as the one to scale
_SAME_WELL = 0.1  # of the range; a time from a start further off may need no scaling by mere chance
_SMALL = 0.3  # logarithm of a scaling for which diffusion serves whatever the friction


class _Row(NamedTuple):
    """One measured passage, with the fields of `MeasuredRates` in their order."""

    start: np.ndarray
    end: np.ndarray
    time: float
    error: float
    passages: int
    by_flux: bool
    interval: float
    interval_error: float


@dataclass(frozen=True, eq=False)
class RateData:
    """What rate constants and path times are taken from: a model, what it stored of a measurement, and any runs.

    Without dynamics the posterior holds a profile alone. The `runs` come with their images under any symmetry,
    and `stationary` lists those at equilibrium.
    """

    posterior: Posterior
    measured: Measurement
    has_dynamics: bool
    runs: Ensemble | None = None
    stationary: list[int] = field(default_factory=list)

    def with_runs(self, runs: Ensemble) -> "RateData":
        """Return the same with runs as a user gives them."""
        runs = with_images(in_fixed_order(runs), self.measured.symmetry)
        return replace(self, runs=runs, stationary=runs_at_equilibrium(Runs.of(runs), self.posterior.dynamics.domain))

    def coarser(self) -> "RateData":
        """Return the same with every second frame. Each run keeps its last, which may be its first in a state."""
        if self.runs is None:
            return self
        thinned = [np.concatenate([run[:-1:2], run[-1:]]) for run in self.runs.runs]
        biased = [bias is not None for bias in biases_of(self.runs)]
        unused = np.logical_or(self.runs.profile_only, biased).tolist()
        runs = self.runs.replace(runs=thinned, dt=list(2 * self.runs.spacings), bias=None, profile_only=unused)
        return replace(self, runs=runs)

    @property
    def images(self) -> int:
        """How many times each run is among the `runs`."""
        return self.measured.symmetry.order if self.measured.symmetry else 1

    @cached_property
    def long_runs(self) -> Ensemble | None:
        """The runs in which passages may be counted."""
        return self.runs and _counted_runs(self.runs, self.stationary)

    @cached_property
    def shots(self) -> tuple[list[Shot], np.ndarray]:
        """The shots that give a flux, and the umbrellas of their starts."""
        return (
            _flux_shots(self.runs, self.stationary, self.posterior.dynamics.domain) if self.runs else ([], np.empty(0))
        )


def measured_rates(
    ensemble: Ensemble,
    stationary: list[int],
    posterior: Posterior,
    profile: MeasuredProfile,
    symmetry: Symmetry | None = None,
    ends: Sequence[tuple[Place, Place]] = (),
) -> MeasuredRates | None:
    """Return the times that are counted in the `stationary` runs, or else that shots give with a measured profile.

    They are those of the main passage both ways, to the other basin's border and to its well, and between any further
    `ends`. Along one CV, passages between milestones are counted too. With a `symmetry`, the ensemble holds the images
    of its runs.
    """
    domain, states = posterior.dynamics.domain, find_states(posterior.dynamics, ensemble.basins)
    if states:
        main, wells = (transitions(domain, states, basins, None, None) for basins in (ensemble.basins, None))
        ends = [*main, *([] if np.array_equal(np.array(main), np.array(wells)) else wells), *ends]
    rows = _counted(runs, domain, ends) if (runs := _counted_runs(ensemble, stationary)) else []
    if len(stationary) < len(ensemble):  # the model has learnt from the others, so a count must be reliable
        rows = [row for row in rows if row.passages >= _RELIABLE]
        if not any(np.array_equal(np.ravel(row[:2]), np.ravel(np.array(pair))) for row in rows for pair in ends):
            rows = []
    if (shots := _flux_shots(ensemble, stationary, domain))[0]:
        rows += _by_flux(*shots, posterior, profile, ends)
    if symmetry:
        rows = [image for row in rows for image in _pooled(row, symmetry, domain)]
    return MeasuredRates(*map(np.array, zip(*rows, strict=True))) if rows else None


def _counted_runs(ensemble: Ensemble, stationary: list[int]) -> Ensemble | None:
    """Return the stretches of the `stationary` runs in which passages may be counted."""
    moving = [row for row in stationary if not ensemble.profile_only[row]]
    return without_swaps(ensemble.select(moving))[0] if moving else None


def _flux_shots(ensemble: Ensemble, stationary: list[int], domain: Domain) -> tuple[list[Shot], np.ndarray]:
    """Return the shots that give a flux, and the umbrellas of their starts as `Domain.umbrellas` gives them."""
    runs = Runs.of(ensemble)
    free = [row for row in runs.independent_shots(stationary) if not ensemble.profile_only[row]]
    shots = runs.two_way_shots(np.array(free, dtype=np.int64)) if domain.cvs == 1 else []
    return shots, domain.umbrellas([ensemble.start_bias[shot.rows[0]] for shot in shots], ensemble.temperature)


def _pooled(row: _Row, symmetry: Symmetry, domain: Domain) -> list[_Row]:
    """Return a row of runs that were pooled with their images, and for shots its own images.

    A passage that is nearly its own image has been counted twice, so it is known less well than it seems.
    """
    images = symmetry.images(np.array([row.start, row.end]), domain.width[0])
    moved = np.abs(domain.displacement(images[0], images)).max(axis=(1, 2))
    copies = np.count_nonzero(moved <= np.abs(domain.displacement(row.start, row.end)).max() / 4)
    row = row._replace(
        error=row.error * math.sqrt(copies),
        passages=math.ceil(row.passages / copies),
        interval_error=row.interval_error * math.sqrt(copies),
    )
    return [row._replace(start=start, end=end) for start, end in (images if row.by_flux else images[:1])]


def _counted(runs: Ensemble, domain: Domain, ends: Sequence[tuple[Place, Place]]) -> list[_Row]:
    places, series = np.reshape([place for pair in ends for place in pair], (-1, domain.cvs)), unwrapped_runs(runs)
    if domain.cvs == 1:
        places = np.unique(np.append(places, domain.from_unit(centres(_MILESTONES))))[:, None]
        visits = visits_along(series, list(runs.spacings), places[:, 0], runs.periods[0])
    else:
        places, visits = places[:2], []
        for run, spacing in zip(series, runs.spacings, strict=True):
            away = [domain.displacement(run, place) / as_region(place, domain, "end").radius for place in places]
            frames, which = np.nonzero(np.sum(np.square(away), axis=2).T <= 1) if away else np.empty((2, 0))
            visits.append((which, frames * spacing, (len(run) - 1) * spacing))
    times, errors, counts, intervals, spreads = counted_times(visits, len(places))
    return [
        _Row(places[i], places[j], times[i, j], errors[i, j], counts[i, j], False, intervals[i, j], spreads[i, j])
        for i, j in np.argwhere((counts >= FEWEST_PASSAGES) & (times > 0) & (intervals > 0))
    ]


def _by_flux(
    shots: Sequence[Shot],
    umbrellas: np.ndarray,
    posterior: Posterior,
    profile: MeasuredProfile,
    ends: Sequence[tuple[Place, Place]],
) -> list[_Row]:
    """Return the times that shots give between these ends, and over each single barrier of a way that has several."""
    domain = posterior.dynamics.domain

    def measure(passages: Sequence[tuple[Place, Place]]) -> tuple[list[_Row], list[tuple[float, float]]]:
        rows, steps = [], []
        for start, end in passages:
            origin, goal = as_region(start, domain, "start"), as_region(end, domain, "end")
            if found := time_by_flux(shots, umbrellas, posterior, profile, origin, goal):
                numbers = found.time, found.error, found.reactive, True, found.interval, found.interval_error
                rows.append(_Row(np.ravel(origin.centre), np.ravel(goal.centre), *numbers))
                steps += found.steps
        return rows, steps

    rows, steps = measure(ends)
    return rows + measure(steps)[0]


def ends_apart(rates: MeasuredRates, domain: Domain, start: ArrayLike, end: ArrayLike) -> np.ndarray:
    """Return how far the ends of each measured passage lie from these two positions, in the unit box."""
    pairs = (rates.starts, start), (rates.ends, end)
    apart = np.hstack([domain.displacement(own, np.ravel(place)) / domain.width for own, place in pairs])
    return np.abs(apart).sum(axis=1)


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
    off = np.abs(domain.displacement(rates.starts[nearest], np.ravel(origin.centre)) / domain.width).sum(axis=1)
    nearest = nearest[off <= off.min() + _SAME_WELL]
    scalings = {row: _scaling(dynamics, rates, row, origin, goal, has_dynamics) for row in nearest.tolist()}
    row = min(scalings, key=lambda row: math.hypot(rates.errors[row], SCALING_ERROR * scalings[row]))
    scaling, parts, noise = scalings[row], {STATISTICS: float(rates.errors[row])}, 0.0
    if same[row]:
        scaling = 0.0
    elif not math.isfinite(scaling) or (has_dynamics and abs(scaling) > LARGEST_SCALING):
        return None
    elif domain.cvs == 1 and (abs(scaling) < _SMALL or dynamics.layout.overdamped):
        parts[SCALING] = SCALING_ERROR * abs(scaling)
        if abs(scaling) > _SMALL:
            ratio = partial(_scaling, rates=rates, row=row, origin=origin, goal=goal, has_dynamics=has_dynamics)
            parts[PROFILE] = float(posterior.error(ratio))
    elif not has_dynamics:
        return None
    else:
        asked = first_passage(posterior, origin, goal, "auto", precision, seed)
        first, last = (as_region(places[row], domain, "end") for places in (rates.starts, rates.ends))
        known, known_noise = FirstPassage(dynamics, first, last).time(max(precision, 0.03), seed)
        scaling = math.log(asked.value / known)
        noise = math.hypot(asked.simulation_error / asked.value, known_noise / known)
        if domain.cvs > 1 and abs(scaling) > LARGEST_SCALING:
            return replace(asked, source="both")
        parts[SCALING] = math.hypot(asked.error / asked.value * min(abs(scaling), 1.0), noise)
    time = float(rates.times[row] * math.exp(scaling))
    cautions = passage.open_start() if rates.by_flux[row] else []  # the flux takes the population from the profile
    return with_errors(
        Passage,
        time,
        "ps",
        parts,
        source="measured" if same[row] else "both",
        start=origin,
        end=goal,
        method="shots" if rates.by_flux[row] else "count",
        transmission=passage.transmission(time, time * math.hypot(*parts.values())),
        simulation_error=noise * time,
        caution="; ".join(cautions),
    )


def _scaling(
    dynamics: Dynamics, rates: MeasuredRates, row: int, origin: Region, goal: Region, has_dynamics: bool
) -> float:
    """Return the logarithm of diffusion's time between two places over that between the ends of a row, for one CV."""
    if dynamics.layout.cvs > 1:
        return 0.0
    with suppress(InputError):
        known = LineDiffusion(dynamics, Region(rates.starts[row].item(), 0.0), Region(rates.ends[row].item(), 0.0))
        asked, uniform = LineDiffusion(dynamics, origin, goal), not has_dynamics
        return asked.log_time(dynamics, uniform) - known.log_time(dynamics, uniform)
    return math.inf
