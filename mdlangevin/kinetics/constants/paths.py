"""How long transition paths last: counted in long runs, weighted from shots, or run with the model."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from ...dynamics import Dynamics, Estimate, Posterior
from ...dynamics.uncertainty import STATISTICS, Source, positive_text
from ...errors import InputError
from ...runtime.text import Rows
from ...sampling.passages import ENOUGH_PASSAGES, FEWEST_PASSAGES, MeasuredPaths
from ...sampling.transition_counts import TransitionCounts, jackknife, leaving_out
from ..core_sets import CoreSets
from ..measured import RateData
from ..reactive_flux import BUDGET, simulate_passages
from ..regions import Region, format_position
from ..sensitivity import (
    FRAMES,
    MISSED_TOUCHES,
    SCALING,
    SCALING_ERROR,
    SIMULATION,
    Sensitivity,
    errors_of_the_fit,
    friction_exponent,
    with_errors,
)
from ..shot_rates import sets_of_shots
from ..states import find_states
from .rates import SOURCES

Method = Literal["count", "shots", "model"]

_WHOLE = 0.95  # share of the weight of the reactive shots that must be followed into both states
_LONGEST = 0.2  # of a run: longer paths would often be cut short by its end
_FEWEST_FRAMES = 3  # in a path
_ROUGH = 0.04  # precision of the times that are wanted only for the error


@dataclass(frozen=True, kw_only=True)
class PathTime(Estimate):
    """The mean time in ps from last leaving one state to first reaching another. It is the same both ways.

    Attributes
    ----------
    start, end : Region
    durations, weights : ndarray, (paths,)
        The distribution: the ps of each path, and its share of the equilibrium ensemble of paths.
    method : str
        "count" for the paths of runs at equilibrium, "shots" for reactive shots with their weights, and "model".
    source : str
        "measured", "modelled", or "both" for paths of the model that are scaled to a measured time.
    caution : str

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> paths = examples.double_well().transition_path_time(ml.Region(-1, 0.3), ml.Region(1, 0.3))
    >>> paths.method, round(paths.value, 1)
    ('model', 1.2)
    """

    start: Region
    end: Region
    durations: np.ndarray = field(compare=False, repr=False)
    weights: np.ndarray = field(compare=False, repr=False)
    method: Method
    caution: str = ""

    def quantile(self, shares: float | list[float]) -> np.ndarray:
        """Return the durations under which these shares of the paths lie.

        Returns
        -------
        ndarray
            In ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> paths = examples.double_well().transition_path_time()
        >>> bool(paths.quantile(0.5) < paths.value)
        True
        """
        order = np.argsort(self.durations)
        return np.asarray(
            np.interp(shares, np.cumsum(self.weights[order]) - self.weights[order] / 2, self.durations[order])
        )

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distribution, up to the time under which all but a hundredth of the paths lie.

        Returns
        -------
        edges, density : ndarray
            In ps and in 1/ps. There are more bins for more paths.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> edges, density = examples.double_well().transition_path_time().histogram()
        >>> round(float(density @ np.diff(edges)), 2)
        0.99
        """
        bins = int(np.clip(2.5 * (self.weights @ self.weights) ** (-1 / 3), 5, 50))
        shares, edges = np.histogram(self.durations, bins, (0.0, self.quantile(0.99).item()), weights=self.weights)
        return edges, shares / np.diff(edges)

    def rows(self) -> Rows:
        """Return the mean and the spread.

        Returns
        -------
        list of (str, str)
            A label and a text, in ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> [label for label, _ in examples.double_well().transition_path_time().rows()]
        ['Between', 'Mean', 'Median']
        """
        origin = {"count": "paths in the runs", "shots": "reactive shots, weighted", "model": "paths of the model"}
        low, median, high = self.quantile([0.05, 0.5, 0.95])
        return [
            ("Between", f"{self.start} and {self.end}"),
            ("Mean", f"{positive_text(self)}{SOURCES[self.source]}; {len(self.durations)} {origin[self.method]}"),
            ("Median", f"{median:.3g} ps; nine in ten last {low:.2g} to {high:.2g} ps"),
        ] + [("Caution", self.caution)] * bool(self.caution)


def path_time(data: RateData, pair: CoreSets, precision: float, seed: int) -> PathTime:
    """Return the transition-path time between two regions; see `Model.transition_path_time`."""
    if found := _measured_path_time(data, pair):
        return found
    if not data.has_dynamics:
        raise InputError("the model holds a profile alone; a path time then needs runs that cross, or two-way shots")
    regions, cautions = _without_detours(pair)
    if data.runs:
        cautions.append("the runs hold too few whole paths between these states, so these are the model's")
    durations, weights, noise = _modelled(regions, precision, seed)
    time, parts = float(weights @ durations), {SIMULATION: noise}
    if (stored := data.measured.paths) and (known := _same_barrier(pair, stored)):
        others, shares, other_noise = _modelled(_without_detours(known)[0], precision, seed)
        of_scaling = SCALING_ERROR * abs(math.log(time / (shares @ others)))
        parts = {STATISTICS: stored.error, SCALING: of_scaling, SIMULATION: math.hypot(noise, other_noise)}
        return _path_time(pair, durations * stored.time / (shares @ others), weights, parts, "model", "both", cautions)
    if data.posterior.covariances:
        parts = _model_errors(data.posterior, regions, time, seed) | parts
    return _path_time(pair, durations, weights, parts, "model", "modelled", cautions)


def _measured_path_time(data: RateData, pair: CoreSets) -> PathTime | None:
    """Return the path time that long runs or shots give, whichever is more precise."""
    if not data.runs:
        return None
    (regions, cautions), found = _without_detours(pair), []
    samplers: dict[Method, Callable[[RateData, CoreSets], _Sample | None]] = {"count": _counted, "shots": _from_shots}
    for method, sampler in samplers.items():
        if (sample := sampler(data, regions)) is None or len(sample.durations) < FEWEST_PASSAGES:
            continue
        durations, weights, time = sample.durations, sample.weights / sample.weights.sum(), sample.mean
        groups = np.unique(sample.groups, return_inverse=True)[1]
        sums, totals = (leaving_out(np.bincount(groups, each)) for each in (weights * durations, weights))
        alone = np.linalg.norm(weights * (durations - time)) * math.sqrt(len(weights) / (len(weights) - 1))
        error = max(float(jackknife(sums / totals.clip(1e-300))), float(alone)) if groups.any() else time
        coarser = sampler(data.coarser(), regions)
        missed = MISSED_TOUCHES * abs(math.log(coarser.mean / time)) if coarser else sample.spacing / time
        own = cautions * (method == "count") + [f"it rests on {len(durations)} paths"] * (
            len(durations) < ENOUGH_PASSAGES
        )
        if time < _FEWEST_FRAMES * sample.spacing:
            own.append(f"frames {sample.spacing:g} ps apart do not resolve the paths")
        parts = {STATISTICS: error / time, FRAMES: missed}
        found.append(_path_time(pair, durations, weights, parts, method, "measured", own))
    return min(found, key=lambda one: one.error / one.value, default=None)


def stored_paths(data: RateData, basins: tuple[float, float] | None) -> MeasuredPaths | None:
    """Return what a model keeps of the measured paths between its main states."""
    dynamics = data.posterior.dynamics
    if data.stationary or data.shots[0]:
        with suppress(InputError):  # there are no such states, or a gap lies between them
            pair = CoreSets.of_wells(dynamics, find_states(dynamics, basins), basins).select([0, 1])
            if found := _measured_path_time(data, pair):
                return MeasuredPaths(pair.centres, pair.radii, found.value, found.error / found.value)
    return None


@dataclass(frozen=True, eq=False)
class _Sample:
    """Paths with their weights, the independent groups that they fall in, and their mean frame spacing."""

    durations: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    spacing: float

    @property
    def mean(self) -> float:
        return float(np.average(self.durations, weights=self.weights))


def _path_time(
    pair: CoreSets,
    durations: np.ndarray,
    weights: np.ndarray,
    parts: dict[str, float],
    method: Method,
    source: Source,
    cautions: list[str],
) -> PathTime:
    time, (start, end) = float(weights @ durations), pair.regions
    return with_errors(
        PathTime,
        time,
        "ps",
        parts,
        source=source,
        start=start,
        end=end,
        durations=durations,
        weights=weights,
        method=method,
        caution="; ".join(cautions),
    )


def _without_detours(pair: CoreSets) -> tuple[CoreSets, list[str]]:
    """Return two regions with the wells that their paths must not touch: all others, if most paths go directly.

    One stay in a third well can last as long as a hundred paths.
    """
    regions, whole = pair.with_other_wells, pair.diffusion.fluxes[0, 1]
    if regions is pair:
        return pair, []
    wells = " or ".join(map(format_position, regions.centres[2:]))
    if regions.diffusion.fluxes[0, 1] < whole / 2:
        return pair, [f"most paths lead through the well at {wells}, and their time includes the stay there"]
    return regions, [f"passages by way of the well at {wells} are left out"] * bool(
        regions.diffusion.fluxes[0, 1] < 0.999 * whole
    )


def _counted(data: RateData, regions: CoreSets) -> _Sample | None:
    """Return the direct paths between the first two regions in the runs at equilibrium."""
    if not (runs := data.long_runs):
        return None
    count = TransitionCounts(runs, regions.dynamics.domain, regions.centres, regions.radii, regions.owners, data.images)
    found = []
    for run, spacing in zip(count.runs, runs.spacings, strict=True):
        direct = np.flatnonzero(run.states[1:] + run.states[:-1] == 1)
        durations = run.arrivals[direct + 1] - run.departures[direct]
        found += [
            (*one, run.duration, spacing)
            for one in zip(durations, count.block(run, run.departures[direct]), strict=True)
        ]
    if not found:
        return None
    durations, blocks, lengths, spacings = np.transpose(found)
    if durations.mean() > _LONGEST * lengths.mean():
        return None
    # A long path is less likely to lie wholly within its run.
    return _Sample(durations, 1 / (1 - durations / lengths).clip(_LONGEST), blocks, float(spacings.mean()))


def _from_shots(data: RateData, regions: CoreSets) -> _Sample | None:
    """Return the reactive shots on the way that most passages take.

    A start is more likely to lie on a path that lingers where the starts are drawn. Each shot's term of the flux is
    the weight that undoes this.
    """
    (shots, umbrellas), domain, pair = data.shots, regions.dynamics.domain, regions.select([0, 1])
    if not shots:
        return None
    top = regions.bottleneck(0, 1)
    away = pair.centres[:, 0] - top
    if domain.periodic[0]:  # the nearest border on each side of the top
        away = np.array([-(-away % domain.width[0]), away % domain.width[0]])
        first = int(away[0].argmax())
        away = away[[first, 1 - first], [0, 1]]
    start, goal = top + away - np.sign(away) * pair.radii[:, 0]
    sets = []
    for rows, flux in sets_of_shots(
        shots, umbrellas, pair.dynamics, start, (goal, math.copysign(math.inf, start - goal))
    ):
        whole = np.isfinite(flux.durations)
        if whole.any() and flux.terms[whole].sum() >= _WHOLE * flux.terms.sum():
            terms, own = flux.terms[whole], np.array(rows)[whole]
            # A set counts by its effective number of paths, and the images of a shot are one sample.
            weights, groups = terms * terms.sum() / (terms @ terms), own % (len(shots) // data.images)
            sets.append([flux.durations[whole], weights, groups, [shots[row].spacing for row in own]])
    if not sets:
        return None
    durations, weights, groups, spacings = np.hstack(sets)
    return _Sample(durations, weights, groups, float(spacings.mean()))


def _modelled(
    regions: CoreSets, precision: float, seed: int, friction: float = 1.0, budget: float = BUDGET
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the durations and the weights of the model's paths, and the relative error of their mean."""
    found = simulate_passages(regions, len(regions.owners), precision, seed, friction=friction, budget=budget)
    weights = found.weights / found.weights.sum()
    time = weights @ found.durations
    if regions.dynamics.layout.overdamped and regions.dynamics.layout.cvs == 1:
        # The runs have a little inertia, which makes them a few per cent too long.
        return found.durations * regions.diffusion.path_time(0, 1) / time, weights, 0.0
    return found.durations, weights, float(np.linalg.norm(weights * (found.durations - time)) / time)


def _same_barrier(pair: CoreSets, stored: MeasuredPaths) -> CoreSets | None:
    """Return the regions of a stored path time, if they lie in the basins of these two."""
    same = sorted(pair.with_other_wells.basins[pair.grid.cells_at(stored.centres)].tolist()) == [0, 1]
    return replace(pair, centres=stored.centres, radii=stored.radii) if same else None


def _model_errors(posterior: Posterior, regions: CoreSets, time: float, seed: int) -> dict[str, float]:
    """Return the parts of the relative error of the model's time that come from the fit.

    The time is that of a slide down the slopes: it grows with the friction, and as the force falls. How much is
    probed by a run with more friction. The other models are run themselves.
    """

    def log_ratio(dynamics: Dynamics, friction: float = 1.0) -> float:
        durations, weights, _ = _modelled(replace(regions, dynamics=dynamics), _ROUGH, seed, friction, BUDGET / 5)
        return math.log(weights @ durations / time)

    slope = float(friction_exponent(partial(log_ratio, posterior.dynamics), lowest=0.0))
    rims = np.exp(-regions.grid.energy) * ((regions.cores == 0) | (regions.cores == 1))
    slide = Sensitivity(regions.grid, rims, regions.diffusion.bottleneck(0, 1))

    def log_time(dynamics: Dynamics) -> float:
        """The force goes as the barrier, and at low friction the time as the root of the mass over the force."""
        barrier = slide.barrier(dynamics)
        return slide.log_time(dynamics, slope) - barrier - (1 + slope) / 2 * math.log(max(barrier, 0.0) + 2)

    return errors_of_the_fit(posterior, log_time, log_ratio)
