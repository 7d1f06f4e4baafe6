"""Rate constants between states: counted where the runs allow, and else from the model under its measurement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...dynamics import Dynamics, Estimate
from ...dynamics.uncertainty import STATISTICS, Source, positive_text
from ...errors import ConvergenceWarning, InputError, warn
from ...runtime.text import Rows, section
from ...sampling.passages import ENOUGH_PASSAGES, FEWEST_PASSAGES, MeasuredRates
from ...sampling.transition_counts import TransitionCounts, balanced_rates, jackknife, leaving_out
from ..core_sets import CoreSets
from ..measured import RateData, measured_rates
from ..regions import Region, format_position
from ..sensitivity import FRAMES, MISSED_TOUCHES, open_state
from .fluxes import Flows, FluxEstimator

Method = Literal["count", "shots", "stored", "model"]

FEW_LASTING = 0.8
"""The share of lasting passages under which the user is told."""

SOURCES: dict[Source | Literal[""], str] = {
    "measured": " (measured)",
    "modelled": " (modelled)",
    "both": " (measured and modelled)",
    "": "",
}

_NOISY = 0.09  # relative error of the simulation that is worth a warning


@dataclass(frozen=True, eq=False, repr=False)
class RateConstants:
    """The rate constants between states. ``rates["A", "B"]`` is that from A to B, an `Estimate` in 1/ps.

    A run belongs to the state that it was last in. A rate constant is the passages from one state to another over
    the time that belongs to the first, and the matrix obeys detailed balance. Every error is the whole one.

    Attributes
    ----------
    states : dict
        The regions of each state, by its name.
    constants : dict
        The rate constants in 1/ps, by pairs of names. Each has its `source`.
    populations : dict of Estimate
        They add to one.
    lifetimes : dict of Estimate
        The mean stay in each state in ps: one over the sum of the rate constants out of it.
    relaxation_time : Estimate
        The slowest time in which the populations return to equilibrium, in ps.
    lasting : float
        The slowest relaxation time of the matrix over that one. It is below one where passages fly straight back or
        on, as at low friction, and the rate constants of a kinetic scheme are smaller by this factor.
    method : str
        "count" for passages counted in the runs, "shots" for their reactive flux, "stored" for a measurement that the
        model stored and scaled to these states, and "model".
    passages : dict or None
        The passages that were counted, by pairs of names.
    caution : str

    Examples
    --------
    >>> from mdlangevin import examples
    >>> rates = examples.double_well().rate_constants(precision=0.05)
    >>> rates.names, rates["A", "B"].unit, round(rates.populations["A"].value, 2)
    (('A', 'B'), '1/ps', 0.5)
    """

    states: Mapping[str, tuple[Region, ...]]
    constants: Mapping[tuple[str, str], Estimate]
    populations: Mapping[str, Estimate]
    lifetimes: Mapping[str, Estimate]
    relaxation_time: Estimate
    lasting: float
    method: Method
    passages: Mapping[tuple[str, str], int] | None = None
    caution: str = ""

    def __getitem__(self, pair: tuple[str, str]) -> Estimate:
        if not isinstance(pair, tuple) or pair not in self.constants:
            known = ", ".join(map(repr, self.names))
            raise InputError(f"a rate constant goes from one of the states {known} to another, not {pair!r}")
        return self.constants[pair]

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the states, in the order of `matrix`."""
        return tuple(self.states)

    @property
    def matrix(self) -> np.ndarray:
        """The rate constants in 1/ps from the state of each row to that of each column. Each row sums to zero."""
        rates = np.array([[self[a, b].value if a != b else 0.0 for b in self.names] for a in self.names])
        return np.asarray(rates - np.diag(rates.sum(axis=1)))

    @property
    def flies_back(self) -> bool:
        """Whether `lasting` is well below one, and for a count by more than its error."""
        error = self.relaxation_time.error / self.relaxation_time.value * (self.method == "count")
        return bool(self.lasting < FEW_LASTING and math.log(self.lasting) < -error)

    def rows(self) -> Rows:
        """Return the states, the rate constants that are not known to be zero, and the relaxation time.

        Returns
        -------
        list of (str, str)
            A label and a text, with times in ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> [label for label, _ in examples.double_well().rate_constants(precision=0.05).rows()][2:]
        ['A to B', 'B to A', 'Slowest relaxation time']
        """
        rows = [
            (
                f"State {name}",
                f"{' or '.join(map(str, regions))}; population {self.populations[name]}; "
                f"lifetime {positive_text(self.lifetimes[name])}",
            )
            for name, regions in self.states.items()
        ]
        for a, b in permutations(self.names, 2):
            if (rate := self[a, b]).value:
                counted = f"; {self.passages[a, b]} passages" if self.passages else ""
                rows.append((f"{a} to {b}", f"{positive_text(rate)}{SOURCES[rate.source]}{counted}"))
            elif rate.error:
                rows.append((f"{a} to {b}", f"no passage, so under {3 * rate.error:.2g} 1/ps (95 %)"))
        slowest = self.relaxation_time
        rows.append(("Slowest relaxation time", positive_text(slowest) + SOURCES[slowest.source]))
        return rows + [("Caution", self.caution)] * bool(self.caution)

    def __repr__(self) -> str:
        return section("Rate constants", self.rows())


def rate_constants(data: RateData, states: CoreSets, precision: float, seed: int) -> RateConstants:
    """Return the rate constants between states; see `Model.rate_constants`."""
    if found := counted_constants(data, states):
        return found
    rates, from_shots = rates_for(data, states)
    fluxes = FluxEstimator(data, states, rates, precision, seed)
    membership, flows = states.membership, fluxes.flows

    def logs(flows: Flows, _: Dynamics | None = None) -> np.ndarray:
        populations = membership @ flows.populations
        rates, lasting = (
            membership @ each @ membership.T / populations[:, None] for each in (flows.fluxes, flows.lasting)
        )
        return np.log(_numbers(rates, populations, _slowest(lasting, populations)).clip(1e-300))

    values = np.exp(logs(flows))
    values[values < 1e-299] = 0.0
    parts = {part: size * values for part, size in fluxes.errors(logs).items()}
    by_shots = from_shots and bool(fluxes.measured)
    cautions = ["the runs hold too few passages between these states to count"] * bool(data.runs and not by_shots)
    if data.posterior.covariances:  # a model from given profiles has no data that could end
        for region, waiting in zip(states.regions, states.diffusion.waiting, strict=True):
            cautions += open_state(states.grid, waiting, region)
    if (noise := fluxes.noise.max()) > max(_NOISY, 1.5 * precision):
        cautions.append(
            warn(f"within its budget the simulation reached a precision of {noise:.0%}", ConvergenceWarning)
        )

    scaled: Source = "both" if fluxes.measured or data.measured.profile else "modelled"
    modelled = flows.fluxes > 0
    for pair in fluxes.measured:
        modelled[pair] = modelled[pair[::-1]] = False
    measured = (membership @ modelled @ membership.T == 0) & by_shots
    method: Method = "shots" if by_shots else "stored" if fluxes.measured else "model"
    return _assembled(states, values, parts, method, measured, scaled, cautions)


def rates_for(data: RateData, states: CoreSets) -> tuple[MeasuredRates | None, bool]:
    """Return the times that the shots give between these states, or else the stored ones, and which they are."""
    if data.runs and data.shots[0] and (profile := data.measured.profile):
        bottoms, fluxes = states.minima[:, 0].tolist(), states.diffusion.fluxes
        ends = [(bottoms[i], bottoms[j]) for i, j in np.argwhere(fluxes > 0)]
        found = measured_rates(data.runs, data.stationary, data.posterior, profile, data.measured.symmetry, ends)
        if found and found.by_flux.any():
            return found, True
    return data.measured.rates, False


def counted_constants(data: RateData, states: CoreSets) -> RateConstants | None:
    """Return the rate constants by a count, if enough passages join all the states."""
    if not (runs := data.long_runs):
        return None
    domain, images = states.dynamics.domain, data.images
    counted = partial(
        TransitionCounts, domain=domain, centres=states.centres, radii=states.radii, owners=states.owners, images=images
    )
    count = counted(runs)
    passages, times = map(leaving_out, count.tallies())
    both = passages[0] + passages[0].T
    if connected_components((passages[0] > 0) & (both >= FEWEST_PASSAGES * images), connection="strong")[0] > 1:
        return None
    rates, populations = balanced_rates(passages, times)
    slowest = np.array([_slowest(*each) for each in zip(rates, populations, strict=True)])
    cautions = []
    if np.isfinite(decay := count.relaxation_times(slowest[0])).all() and jackknife(decay) < decay[0] / 2:
        slowest = decay
    else:
        cautions.append("the relaxation time is that of the matrix, and too short if passages fly straight back")
    each = np.array([_numbers(*one) for one in zip(rates, populations, slowest, strict=True)])
    # No rate is known better than from exponential waits, and one with no passage is below about one in its time.
    least = np.where(both > 0, rates[0] * np.sqrt(2 / both.clip(1)), 1 / times[0][:, None])
    errors = np.maximum(jackknife(each), np.r_[least[~np.eye(len(both), dtype=bool)], np.zeros(2 * len(both) + 1)])
    coarser = balanced_rates(*(blocks.sum(axis=0) for blocks in counted(runs.cut(step=2)).tallies()))
    parts = {
        STATISTICS: errors,
        FRAMES: MISSED_TOUCHES * np.abs(_numbers(*coarser, slowest[0]) - each[0]).clip(max=each[0]),
    }
    if (fewest := passages[0].sum(axis=1).min()) < ENOUGH_PASSAGES:
        cautions.append(f"one of the states was left only {fewest:.0f} times")
    pairs = permutations(enumerate(states.names), 2)
    counts = {(a, b): int(passages[0, i, j]) for (i, a), (j, b) in pairs}
    return _assembled(states, each[0], parts, "count", both >= 0, "measured", cautions, counts)


def _slowest(rates: np.ndarray, populations: np.ndarray) -> float:
    """Return the slowest relaxation time, as the largest eigenvalue of the inverse, which rounding does not spoil."""
    fluxes = rates * populations[:, None] * (1 - np.eye(len(rates)))
    laplacian, inverse = np.diag(fluxes.sum(axis=1)) - fluxes, np.zeros_like(rates)
    try:
        inverse[1:, 1:] = np.linalg.inv(laplacian[1:, 1:])
    except np.linalg.LinAlgError:
        return math.inf
    return float(np.linalg.eigvals(inverse @ (np.diag(populations) - np.outer(populations, populations))).real.max())


def _numbers(rates: np.ndarray, populations: np.ndarray, slowest: float) -> np.ndarray:
    """Return the rate constants row by row, the populations, the lifetimes and the relaxation time."""
    between = ~np.eye(len(rates), dtype=bool)
    return np.r_[rates[between], populations, 1 / (rates * between).sum(axis=1).clip(1e-150), min(slowest, 1e150)]


def _assembled(
    states: CoreSets,
    values: np.ndarray,
    parts: Mapping[str, np.ndarray],
    method: Method,
    measured: np.ndarray,
    source: Source,
    cautions: list[str],
    passages: Mapping[tuple[str, str], int] | None = None,
) -> RateConstants:
    """Return the result from its `_numbers`. For pairs of states that are not `measured` it has `source`."""
    names, indices = states.names, iter(range(len(values)))

    def following(unit: str, is_measured: bool) -> Estimate:
        index = next(indices)
        own = {part: float(sizes[index]) for part, sizes in parts.items()}
        whole = math.hypot(*own.values())
        return Estimate(float(values[index]), whole, unit, parts=own, source="measured" if is_measured else source)

    constants = {(a, b): following("1/ps", measured[i, j]) for (i, a), (j, b) in permutations(enumerate(names), 2)}
    populations = {name: following("", method in ("count", "shots")) for name in names}
    lifetimes = {name: following("ps", own.all()) for name, own in zip(names, measured, strict=True)}
    relaxation = following("ps", method == "count")
    rates = np.zeros((len(names),) * 2)
    rates[~np.eye(len(names), dtype=bool)] = values[: len(constants)]
    lasting = _slowest(rates, values[len(constants) :][: len(names)]) / relaxation.value
    if others := [format_position(centre) for centre in states.with_other_wells.centres[len(states.owners) :]]:
        cautions.append(f"time in the well at {' and '.join(others)}, which is no state, counts for the last state")
    found = RateConstants(states.as_given, constants, populations, lifetimes, relaxation, lasting, method, passages)
    if found.flies_back:
        cautions.append(
            f"many passages fly straight back or on, so the populations relax at {lasting:.2f} of the rate that these "
            "constants imply"
        )
    return replace(found, caution="; ".join(cautions))
