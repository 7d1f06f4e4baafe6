"""Checks of what the runs do over their whole length against what the model's runs do from the same starts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from ...dynamics import Dynamics, Estimate, Posterior
from ...dynamics.splines import centres, lattice
from ...dynamics.wells import find_wells, flood
from ...kinetics.regions import format_position, whole_grid
from ..findings import LEVELS, NOT_CHECKED, PASSED, Finding, grade
from .resimulation import PairedRuns, Resimulation

_SIDE = {1: 250, 2: 48}
_SHALLOWEST = 1.0  # kT: a smaller dip is part of the well around it
_WINDOWS = 4  # of time, each twice as long as the one before
_TAILS = {0.1: 0.7, 0.025: 1.0}  # shares of a well's frames on one side, and the error in kT there that is doubtful
_VAGUEST = 0.4  # relative error of such a share, beyond which it can show nothing
_FALSE_ALARMS = 0.004  # chance that any side of a well of a right model stands out
_AT_THE_TOP = 0.3  # kT under the highest place nearby
_LATE_FRAMES = 50_000
SLOW_VARIABLES = "Slow variables"
_BASIN_RUNS = "add about eight plain runs from the bottom of each well, five times as long as a shot"


class BasinMap:
    """The basin of the model that each place drains into."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, side = dynamics, _SIDE[dynamics.layout.cvs]
        grid = whole_grid(dynamics, side)
        cells = [well.cell for well in find_wells(grid.edges, grid.energy) if well.depth >= _SHALLOWEST]
        seeds = np.full(len(grid.points), -1)
        seeds[cells] = range(len(cells))
        unit = lattice(*[centres(side)] * dynamics.layout.cvs)
        labels = flood(grid.edges, grid.energy, seeds, -1)[
            [grid.cell(point) for point in dynamics.to_points(dynamics.domain.from_unit(unit))]
        ]
        self._labels, self.bottoms = labels.reshape(grid.shape), dynamics.to_unit(grid.points[cells])

    def of(self, unit: np.ndarray) -> np.ndarray:
        """Return the well of each point, (..., cvs), of the unit box; -1 where the model knows nothing."""
        side = len(self._labels)
        cells = (self._dynamics.domain.wrap(unit) * side).astype(np.int64).clip(0, side - 1)
        return self._labels[tuple(np.moveaxis(cells, -1, 0))]

    def name(self, well: int) -> str:
        """Return where a well lies."""
        return format_position(self._dynamics.domain.from_unit(self.bottoms[well]))


@dataclass(frozen=True)
class _Difference:
    """One comparison. Of several, the one with the worst level is reported, and then the one furthest beyond chance."""

    size: float
    error: float
    level: str
    text: str

    def rank(self) -> tuple[int, float]:
        return LEVELS.index(self.level), abs(self.size) / self.error


def outcome_findings(posterior: Posterior, replay: Resimulation | None, chained: bool) -> list[Finding]:
    """Compare where the shots go, how many get across, how they fill the wells, and where the basin runs sit."""
    dynamics = posterior.dynamics
    (shots, settled), wells = (replay.shots, replay.basin_runs) if replay else (None, None), BasinMap(dynamics)
    found = [_outcomes(shots, wells), _slow_variables(settled, posterior, wells)]
    if dynamics.layout.overdamped:
        return found
    crossing = _transmission(shots, dynamics)
    if chained:
        text = "a chain's points are chosen for crossing, so more get across than would from equilibrium"
        crossing = Finding(
            crossing.check, NOT_CHECKED, text, "add independent shots from the top, and check those alone"
        )
    return [*found, replace(crossing, subject="dynamics"), _widths(shots, posterior, wells)]


def _outcomes(shots: PairedRuns | None, wells: BasinMap) -> Finding:
    if shots is None or len(wells.bottoms) < 2:
        cause = "no run starts high on a slope" if shots is None else "the model has a single well"
        return Finding("Outcomes", NOT_CHECKED, cause, "add shots from the top of the barrier", asks="top shots")
    labels, differences = wells.of(shots.both), []
    edges = np.unique(np.ceil(labels.shape[2] * 0.5 ** np.arange(_WINDOWS, -1, -1)).astype(np.int64))
    for first, end in pairwise(edges):
        for well in range(len(wells.bottoms)):
            inside = (labels[..., first:end] == well).mean(axis=2)
            ours, theirs, error = shots.contrast(inside, np.ones_like(inside))
            when = f"from {first * shots.spacing:.2g} to {(end - 1) * shots.spacing:.2g} ps"
            text = (
                f"{when} {ours:.0%} of the shots are in the well at {wells.name(well)}, and {theirs:.0%} of the model's"
            )
            differences.append(
                _Difference(ours - theirs, error + 1e-3, grade(ours - theirs, 3.7 * error, 0.12, 0.3), text)
            )
    largest = max(differences, key=_Difference.rank)
    text = f"where they differ most: {largest.text} (± {largest.error:.0%})"
    return Finding("Outcomes", largest.level, text, "keep every shot, or try another CV or a second one")


def _transmission(shots: PairedRuns | None, dynamics: Dynamics) -> Finding:
    """Count the reactive flux: the share of the flux through the start that is still on its way when the runs end."""
    check, remedy = "Transmission", "add shots from the top of the barrier"
    if shots is None or dynamics.layout.cvs > 1:
        cause = "these runs hold no shots to count it in" if shots is None else "it can be counted only along one CV"
        return Finding(check, NOT_CHECKED, cause, remedy * (shots is None), asks="top shots")
    domain, starts = dynamics.domain, shots.data[:, 0]
    around = (starts + np.linspace(-0.04, 0.04, 9)).reshape(-1, 1)
    energy = np.where(domain.visits(around) > 0, dynamics.free_energy(domain.from_unit(around)), np.inf).reshape(-1, 9)
    on_top = energy[:, 4] > energy.max(axis=1) - _AT_THE_TOP
    if len(np.unique(shots.samples[on_top])) < 10:
        return Finding(
            check, NOT_CHECKED, "too few shots start at the top of the model's barrier", remedy, asks="top shots"
        )
    moved = shots.both[..., 0] - starts
    flux = moved[..., 1] * on_top
    ours, theirs, error = shots.contrast(flux * np.sign(moved[..., moved.shape[2] // 4 :]).mean(axis=2), np.abs(flux))
    text = f"{Estimate(float(ours), float(error))} counted in the shots, and {theirs:.2f} in the model's"
    if 3.3 * error > max(theirs, 0.5 - theirs):  # neither none at all nor a half would stand out
        return Finding(check, NOT_CHECKED, f"{text}; the shots are too few to tell", "add shots")
    larger = max(ours, theirs)  # the limits are on the share by which the rate would change, at the least
    level = grade((ours - theirs) / larger, 3.3 * error / larger, 0.33 + error / larger, 0.67)
    return Finding(check, level, text, "trust the count: scale the rate by their ratio, or try another CV")


def _widths(shots: PairedRuns | None, posterior: Posterior, wells: BasinMap) -> Finding:
    """Compare how high the later halves of the shots lie in the model's wells with how high equilibrium would.

    They may still be hot, but cannot be colder. If they lie lower by a factor, F is too shallow by that factor.
    """
    check, dynamics = "Width of the wells", posterior.dynamics
    if shots is None:
        return Finding(check, NOT_CHECKED, "it is checked on the ends of shots")
    domain, grid = dynamics.domain, lattice(*[centres(_SIDE[dynamics.layout.cvs])] * dynamics.layout.cvs)
    grid, late = grid[wells.of(grid) >= 0], shots.data[:, shots.data.shape[1] // 2 :]
    late = late[:, :: late[..., 0].size // _LATE_FRAMES + 1]

    def heights(each: Dynamics, unit: np.ndarray) -> np.ndarray:
        bottoms = each.free_energy(domain.from_unit(wells.bottoms))
        return each.free_energy(domain.from_unit(domain.wrap(unit).clip(0.0, 1.0))) - bottoms[wells.of(unit)]

    on_grid, home = heights(dynamics, grid), wells.of(grid)
    weights = np.exp(-on_grid) * (domain.visits(grid) > 0)
    weights /= np.bincount(home, weights)[home] + 1e-300
    thermal = np.bincount(home, weights * on_grid, len(wells.bottoms))[wells.of(late)]
    seen = heights(dynamics, late.reshape(-1, domain.cvs)).reshape(thermal.shape)
    expected, found = (np.bincount(shots.samples, values.sum(axis=1)) for values in (thermal, seen))
    ratio = found.sum() / expected.sum()
    if not ratio > 0 or len(found) < 10:
        return Finding(check, NOT_CHECKED, "too few shots end in the wells")
    weights *= np.bincount(wells.of(late).ravel() % len(wells.bottoms), None, len(wells.bottoms))[home]
    scale = posterior.error(lambda each: weights @ heights(each, grid)) / (weights @ on_grid)
    error = math.hypot(np.linalg.norm(found - ratio * expected) / found.sum(), scale)
    level = grade(max(-math.log(ratio), 0.0), 3 * error, 0.1, 0.4)
    text = f"the shots end {Estimate(ratio, ratio * error)} times as high in the wells as the model's equilibrium lies"
    text += "" if level in PASSED else "; they cannot be colder than that, so the profile is too shallow"
    return Finding(check, level, text, "check the mass and the temperature, save frames more often, or add windows")


def _slow_variables(runs: PairedRuns | None, posterior: Posterior, wells: BasinMap) -> Finding:
    """Compare how often runs at equilibrium climb each side of their well. The log of the ratio is an error in kT."""
    differences = [] if runs is None else list(_tail_differences(runs, posterior, wells))
    if not differences:
        text = "shots alone cannot" if runs is None else "too few long runs start in the basins to"
        text += " show a state that the CV misses and that outlasts the shots, which would make the barrier too low"
        return Finding(SLOW_VARIABLES, NOT_CHECKED, text, _BASIN_RUNS, asks="basin runs")
    largest = max(differences, key=_Difference.rank)
    text = f"where basin runs and model differ most, {largest.text}"
    text += "" if largest.level in PASSED else ", so the CV misses a slow variable"
    return Finding(
        SLOW_VARIABLES, largest.level, text, "add shots that start on the slopes, or try another CV", asks="slope shots"
    )


def _tail_differences(runs: PairedRuns, posterior: Posterior, wells: BasinMap) -> Iterator[_Difference]:
    labels, domain = wells.of(runs.both), posterior.dynamics.domain
    free = ~runs.biases[:, 1].any(axis=1)
    groups = np.unique(
        np.column_stack([np.where(free, labels[0, :, 0], -1), *runs.biases.swapaxes(0, 1)]), axis=0, return_inverse=True
    )
    false_alarm = _FALSE_ALARMS / (2 * len(_TAILS) * domain.cvs * len(groups[0]))
    for index, well in enumerate(groups[0][:, 0].astype(np.int64)):
        chosen = groups[1].ravel() == index
        part = runs.select(chosen)
        home = (labels[:, chosen] == well) | (well < 0)  # a run under an umbrella is always at home
        centre = wells.bottoms[well] if well >= 0 else part.biases[0, 0]
        if part.data.size < 200 or home[0].sum() < 100:
            continue
        beyond_chance = -stdtrit(home[1:, :, 0].size - 1, false_alarm)  # the error comes from so many runs of the model
        for axis in range(domain.cvs):
            away = domain.shortest(part.both - centre)[..., axis]
            for side, tail in ((side, tail) for side in (-1, 1) for tail in _TAILS):
                border = np.quantile(side * away[1:][home[1:]][::7], 1 - tail)
                ours, theirs, chance = part.contrast((home & (side * away > border)).sum(axis=2), home.sum(axis=2))
                if (error := float(chance / max(ours, theirs, 1e-9))) > _VAGUEST or not theirs:
                    continue
                # A share of rare visits is skewed like a gamma variable, which falls short more easily than it exceeds.
                size = float(np.log(theirs / max(ours, theirs / 20)))
                error *= abs(size) / np.sqrt(2 * (np.expm1(-size) + size)) if abs(size) > 1e-3 else 1.0
                places = centre + np.outer([np.median(away[0][home[0]]), side * border], np.eye(domain.cvs)[axis])
                ends = domain.from_unit(domain.wrap(places))
                error = math.hypot(error, posterior.statistical_error(partial(_rise, ends)))
                text = f"they put the free energy at {format_position(ends[1])}"
                text += f" {'higher' if size > 0 else 'lower'} than the model does, by {abs(size):.2f} ± {error:.2f} kT"
                yield _Difference(size, error + 1e-3, grade(size, beyond_chance * error, _TAILS[tail], 2.0), text)


def _rise(ends: np.ndarray, dynamics: Dynamics) -> float:
    return float(np.diff(dynamics.free_energy(ends)).item())
