"""The fluxes between regions when no count gives them: the model's, scaled by what was measured."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...dynamics import Dynamics
from ...dynamics.domain import resample
from ...dynamics.uncertainty import STATISTICS
from ...ensemble.symmetry import Symmetry
from ...errors import InputError
from ...sampling.passages import MeasuredRates
from ..core_sets import CoreSets
from ..diffusion import GridDiffusion
from ..measured import LARGEST_SCALING, RateData, ends_apart
from ..reactive_flux import BUDGET, simulate_passages
from ..regions import as_region
from ..sensitivity import PROFILE, SCALING, SCALING_ERROR, SIMULATION, Sensitivity, friction_exponent

TRANSFER, RETURNS = "transfer from another barrier", "returns"
"""Parts of the error."""

_POINTS = 100  # that stand for a population
_NEAREST = 4  # measured times that are tried as the one to scale
_OWN = 0.8  # committor, above which the end of a measured passage belongs to a region
_ROUGH = 0.05  # precision of the fluxes that are wanted only for the error
_SEEN = 1e-9  # of the largest flux of a region, under which that of diffusion is rounding

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Flows:
    """The `populations` of regions, and the `fluxes` between them in 1/ps.

    The `lasting` fluxes count only the passages that settle in their new region, and so move the populations.
    """

    populations: np.ndarray
    fluxes: np.ndarray
    lasting: np.ndarray

    def times(self, factors: np.ndarray, lasting: np.ndarray | None = None) -> "Flows":
        """Return them with both kinds of flux multiplied, or each by its own factors."""
        return Flows(self.populations, self.fluxes * factors, self.lasting * (factors if lasting is None else lasting))


@dataclass(frozen=True)
class _Scaled:
    """A measured passage from the region `start`, scaled to the borders of a pair. The errors are relative."""

    start: int
    flux: float
    error: float
    scaling: float
    stays: float  # share of the passages to the start that do not recross at once


class _MeasuredPair(NamedTuple):
    """The measured passage that is `nearest` to the facing borders of two regions, and those between their minima."""

    nearest: _Scaled
    there: _Scaled
    back: _Scaled


class _Change(NamedTuple):
    """One standard error of an independent source, as a change of the logarithms of both kinds of flux."""

    part: str
    fluxes: np.ndarray | float
    lasting: np.ndarray | float


class FluxEstimator:
    """The flows between core sets, with all that makes them uncertain.

    A pair of regions with a measured passage takes its flux from that. The others take the model's, times the mean
    factor by which the model misses the measured ones. With `only`, the flux of one pair is worked out.
    """

    def __init__(
        self,
        data: RateData,
        regions: CoreSets,
        rates: MeasuredRates | None,
        precision: float,
        seed: int,
        only: Pair | None = None,
    ) -> None:
        self._posterior, self._regions, self._seed, self._only = data.posterior, regions, seed, only
        diffusion, count, layout = regions.diffusion, len(regions.owners), regions.dynamics.layout
        largest = diffusion.fluxes.max(axis=1)
        joined = diffusion.fluxes > _SEEN * np.minimum(largest, largest[:, None])
        self._pairs = [
            pair for pair in combinations(range(count), 2) if joined[pair] and set(only or pair) == set(pair)
        ]
        self.measured: dict[Pair, _MeasuredPair] = {}
        alike = self._add_measured(rates, data.measured.symmetry) if rates else []
        if not (self.measured or data.has_dynamics):
            raise InputError(
                "the model holds a profile alone, and too few passages between these states were counted; add shots "
                "from the top, with frames close enough to show the motion"
            )

        modelled = [pair for pair in self._pairs if pair not in self.measured]
        self._simulates = bool(data.has_dynamics and modelled and not (layout.overdamped and layout.cvs == 1))
        fluxes = lasting = diffusion.fluxes * joined
        self._changes: list[_Change] = []
        self.noise = np.zeros((count, count))
        if self._simulates:
            touching = simulate_passages(regions.with_other_wells, count, precision, seed, only=only)
            fluxes = lasting = touching.fluxes * joined
            self.noise = touching.noise
            if not (layout.overdamped or self.measured or only):
                settling = simulate_passages(regions.with_other_wells, count, precision, seed, lasting=True)
                lasting = settling.fluxes
                self._changes += [_Change(SIMULATION, 0.0, settling.noise * self._mark(pair)) for pair in self._pairs]
        self._model = Flows(diffusion.populations, fluxes, lasting)
        self.flows = self._scaled(alike, data.has_dynamics) if self.measured else self._model
        self._changes += [_Change(SIMULATION, self.noise * self._mark(pair), 0.0) for pair in modelled]

    def _add_measured(self, rates: MeasuredRates, symmetry: Symmetry | None) -> list[list[Pair]]:
        """Find the pairs with a measured passage, and return them in groups that a symmetry makes alike."""
        alike = []
        for pair in self._pairs:
            if pair not in self.measured and (found := _measured(self._regions, rates, pair)):
                images = _images(self._regions, symmetry, pair, found)
                alike.append([image for image in images if image in self._pairs])
                self.measured |= {image: images[image] for image in alike[-1]}
        return alike

    def _mark(self, pair: Pair) -> np.ndarray:
        """Return the symmetric matrix that is one for a pair of regions, and else zero."""
        mark = np.zeros((len(self._regions.owners),) * 2)
        mark[pair] = mark[pair[::-1]] = 1.0
        return mark

    def _scaled(self, alike: list[list[Pair]], has_dynamics: bool) -> Flows:
        """Return the model's flows scaled to the measured ones, and record the errors of that."""
        model, marks = self._model, {pair: self._mark(pair) for pair in self.measured}
        rest = 1 - np.sum(list(marks.values()), axis=0)
        reaches = {pair: mark + rest / len(marks) for pair, mark in marks.items()}
        misses = {pair: math.log(one.nearest.flux / model.fluxes[pair]) for pair, one in self.measured.items()}
        logs, shares = np.zeros((2, *model.fluxes.shape))
        for pair, (near, there, back) in self.measured.items():
            # A passage lasts if it leaves a settled state and settles, after any number of recrossings.
            stays = there.stays * back.stays / (there.stays + back.stays - there.stays * back.stays)
            logs += misses[pair] * reaches[pair]
            shares += math.log(stays * there.flux / near.flux) * reaches[pair]
        for pairs in alike:
            near, share = self.measured[pairs[0]].nearest, shares[pairs[0]]
            reach = np.sum([reaches[pair] for pair in pairs], axis=0)
            self._changes += [
                _Change(STATISTICS, near.error * reach, near.error * reach),
                _Change(SCALING, SCALING_ERROR * near.scaling * reach, SCALING_ERROR * near.scaling * reach),
                _Change(RETURNS, 0.0, SCALING_ERROR * share * reach),
            ]
        # Friction differs from one barrier to the next, and more so where nothing is known of it.
        unknown = math.hypot(SCALING_ERROR, np.mean(list(misses.values())) / 2 if has_dynamics else 2 * SCALING_ERROR)
        self._changes.append(_Change(TRANSFER, unknown * rest, unknown * rest))
        return Flows(model.populations, model.fluxes * np.exp(logs), model.fluxes * np.exp(logs + shares))

    def errors(self, quantity: Callable[[Flows, Dynamics], np.ndarray]) -> dict[str, np.ndarray]:
        """Return the parts of the error of each entry of ``quantity(flows, dynamics)``."""
        posterior, dynamics = self._posterior, self._posterior.dynamics
        here, squares = quantity(self.flows, dynamics), dict[str, np.ndarray]()
        for part, fluxes, lasting in self._changes:
            change = quantity(self.flows.times(np.exp(fluxes), np.exp(lasting)), dynamics) - here
            squares[part] = squares.get(part, 0.0) + change**2
        if posterior.covariances:
            statistical = posterior.statistical_error(lambda each: quantity(self._under(each), each))
            others = [other.dynamics for other in posterior.alternatives]
            deviations = [quantity(self._under(each, run=True), each) - here for each in others]
            for part, size in posterior.spreads(statistical, deviations).items():
                part = PROFILE if part == STATISTICS and self.measured else part
                squares[part] = squares.get(part, 0.0) + size**2
        return {part: np.sqrt(square) for part, square in squares.items()}

    def _under(self, dynamics: Dynamics, run: bool = False) -> Flows:
        """Return the flows of nearby dynamics. With `run`, those of another structure are simulated, if need be."""
        count, flows = len(self._regions.owners), self.flows
        changes = self._logs(dynamics) - self._reference
        changes[:count] -= math.log(flows.populations @ np.exp(changes[:count]))
        logs = dict(zip(self._pairs, changes[count:] + changes[[i for i, _ in self._pairs]], strict=True))
        if run and self._simulates and not self.measured and dynamics.layout != self._regions.dynamics.layout:
            with suppress(InputError):  # if its runs do not end, its profiles still tell
                ratios = self._rough(replace(self._regions.with_other_wells, dynamics=dynamics), 1.0)
                logs = dict(zip(self._pairs, ratios, strict=True))
        # A measured rate constant stays as it is, and the others keep their ratio to it.
        held = {pair: changes[one.nearest.start] for pair, one in self.measured.items()}
        shift = np.mean([held[pair] - logs[pair] for pair in held]) if held else 0.0
        factors = np.exp(sum(self._mark(pair) * held.get(pair, logs[pair] + shift) for pair in self._pairs))
        return replace(flows.times(factors), populations=flows.populations * np.exp(changes[:count]))

    def _logs(self, dynamics: Dynamics) -> np.ndarray:
        """Return the logarithms of the populations, and of the rate constant of each pair, up to constants."""
        energies = dynamics.free_energy(self._wells).reshape(-1, _POINTS).mean(axis=1)
        if len(self.measured) == len(self._pairs):
            return np.r_[-energies, np.zeros(len(self._pairs))]
        return np.r_[-energies, [-one.log_time(dynamics, slope) for one, slope in self._barriers]]

    @cached_property
    def _reference(self) -> np.ndarray:
        return self._logs(self._regions.dynamics)

    @cached_property
    def _wells(self) -> np.ndarray:
        cells = [resample(weights, _POINTS) for weights in self._regions.diffusion.waiting]
        return np.asarray(self._regions.grid.positions[np.concatenate(cells)])

    @cached_property
    def _barriers(self) -> list[tuple[Sensitivity, float]]:
        """Where the passages of each pair are held up, and the power of the friction that their time goes as."""
        regions, diffusion, slopes = self._regions, self._regions.diffusion, np.ones(len(self._pairs))
        if self._simulates and not regions.dynamics.layout.overdamped:
            slopes *= friction_exponent(lambda friction: -self._rough(regions.with_other_wells, friction))
        return [
            (Sensitivity(regions.grid, diffusion.waiting[i], diffusion.bottleneck(i, j)), float(slope))
            for (i, j), slope in zip(self._pairs, slopes, strict=True)
        ]

    def _rough(self, regions: CoreSets, friction: float) -> np.ndarray:
        """Return the logarithm of another model's flux over this one's, for each pair."""
        fluxes = simulate_passages(
            regions, len(self.noise), _ROUGH, self._seed, friction=friction, budget=BUDGET / 5, only=self._only
        ).fluxes
        return np.log([max(fluxes[pair], 1e-300) / max(self._model.fluxes[pair], 1e-300) for pair in self._pairs])


def _measured(regions: CoreSets, rates: MeasuredRates, pair: Pair) -> _MeasuredPair | None:
    """Return the measured passages nearest to the facing borders of two regions, and to their bottoms both ways."""
    domain, rows = regions.dynamics.domain, list(pair)
    top = regions.bottleneck(*pair)
    towards = domain.displacement(regions.centres[rows], top) / regions.radii[rows]
    borders = regions.centres[rows] + regions.radii[rows] * towards / np.linalg.norm(towards, axis=1, keepdims=True)
    near, (there, back) = (
        [_nearest(regions, rates, pair[::way], places[::way]) for way in (1, -1)]
        for places in (borders, regions.minima[rows])
    )
    best = min(filter(None, near), key=lambda one: math.hypot(one.error, SCALING_ERROR * one.scaling), default=None)
    return _MeasuredPair(best, there or back or best, back or there or best) if best else None


def _images(
    regions: CoreSets, symmetry: Symmetry | None, pair: Pair, found: _MeasuredPair
) -> dict[Pair, _MeasuredPair]:
    """Return what was measured for a pair, and the same for the pairs that a symmetry maps it to."""
    dynamics, fluxes, images = regions.dynamics, regions.diffusion.fluxes, {pair: found}
    for places in symmetry.images(regions.minima, dynamics.domain.width[0])[1:] if symmetry else ():
        to = regions.cores[regions.grid.cells_at(places)].tolist()
        if (image := (min(to[pair[0]], to[pair[1]]), max(to[pair[0]], to[pair[1]])))[0] >= 0:
            ratio = fluxes[image] / fluxes[pair]  # which is one unless the regions differ in size
            mapped = (replace(one, start=to[one.start], flux=one.flux * ratio) for one in found)
            images.setdefault(image, _MeasuredPair(*mapped))
    return images


def _nearest(regions: CoreSets, rates: MeasuredRates, pair: tuple[int, ...], places: np.ndarray) -> _Scaled | None:
    """Return the measured passage from one region to another that starts and ends nearest to two places."""
    domain, grid, diffusion = regions.dynamics.domain, regions.grid, regions.diffusion
    for row in np.argsort(ends_apart(rates, domain, *places), kind="stable")[:_NEAREST]:
        ends = np.array([rates.starts[row], rates.ends[row]])
        waiting = diffusion.waiting[:, grid.cells_at(ends)]
        if not (waiting[pair, [0, 1]] > _OWN * waiting.sum(axis=0)).all():
            continue
        radii = np.tile(np.maximum(as_region(ends[0], domain, "start").radius, 1e-9 * domain.width), (2, 1))
        if (cores := regions.cores_of(ends, radii)).max() < 1 or not (cores == 0).any():
            continue
        own = GridDiffusion(grid, cores)
        scaling = math.log(
            diffusion.fluxes[pair] / diffusion.populations[pair[0]] * own.populations[0] / own.fluxes[0, 1]
        )
        if abs(scaling) < LARGEST_SCALING:
            flux = diffusion.populations[pair[0]] * math.exp(scaling) / rates.intervals[row]
            stays = min(rates.intervals[row] / rates.times[row], 1.0)
            return _Scaled(pair[0], flux, rates.interval_errors[row], scaling, stays)
    return None
