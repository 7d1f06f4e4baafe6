"""Transition-state theory along one CV, and the transmission by Kramers and by Grote and Hynes."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.optimize import brentq

from ...dynamics import Dynamics, Estimate
from ...dynamics.domain import resample
from ...dynamics.uncertainty import STATISTICS, UNKNOWN, positive_text
from ...errors import InputError
from ...runtime.text import Rows, section
from ..core_sets import CoreSets
from ..measured import RateData
from ..reactive_flux import DividingSurface
from ..regions import format_position
from ..sensitivity import with_errors
from .fluxes import Flows, FluxEstimator
from .rates import FEW_LASTING, counted_constants, rates_for

_ENOUGH_LOSS = 5.0  # kT in a round trip: at less, slow energy exchange lowers the rate by a sixth or more
_HIGH = 3.0  # kT: a lower barrier is no parabola between two wells
_POINTS = 100  # that stand for the population of a well
_REACH = 1.5  # kT from the bottom or the top, within which the profile gives the curvature
_QUARTIC_POINTS = 41


@dataclass(frozen=True, eq=False, repr=False)
class RateTheory:
    """Rate theories for the passage from one state to the next, beside the model and the measurement.

    Every transmission coefficient is a rate constant over `transition_state_rate`. One that is not known is NaN.

    Attributes
    ----------
    start, end : str
        The names of the states.
    well, top : float
        Where the frequencies are taken, in the unit of the CV.
    transition_state_rate : Estimate
        The equilibrium flux over the top, with the bare mass, over the population of the start's basin, in 1/ps.
    well_frequency, barrier_frequency : Estimate
        With the bare mass, in rad/ps.
    kramers : Estimate
        The transmission by the friction at zero frequency on the top.
    grote_hynes : Estimate
        That by the whole memory kernel there, with any fast vibrations.
    model, measured : Estimate
        That of the model's own rate constant, and of the counted one or that of the shots.
    energy_loss : float
        In kT, in a round trip at the height of the top through the well that takes less.
    low_friction : bool
        Whether the friction is too low for `kramers` and `grote_hynes`, which then overstate the rate that lasts.
    caution : str

    Examples
    --------
    >>> from mdlangevin import examples
    >>> theory = examples.double_well().rate_theory(precision=0.05)
    >>> round(theory.barrier_frequency.value**2), round(theory.kramers.value, 2), theory.low_friction
    (24, 0.61, False)
    """

    start: str
    end: str
    well: float
    top: float
    transition_state_rate: Estimate
    well_frequency: Estimate
    barrier_frequency: Estimate
    kramers: Estimate
    grote_hynes: Estimate
    model: Estimate
    measured: Estimate
    energy_loss: float
    low_friction: bool
    caution: str

    def rows(self) -> Rows:
        """Return the numbers that are known.

        Returns
        -------
        list of (str, str)
            A label and a text, with rates in 1/ps and frequencies in rad/ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> examples.double_well().rate_theory(precision=0.05).rows()[0][0]
        'Transition-state rate from A to B'
        """
        found = {
            f"Transition-state rate from {self.start} to {self.end}": self.transition_state_rate,
            f"Frequency of the well at {format_position(self.well)}": self.well_frequency,
            f"Frequency of the barrier at {format_position(self.top)}": self.barrier_frequency,
            "Transmission by Kramers": self.kramers,
            "Transmission by Grote and Hynes": self.grote_hynes,
            "Transmission of the model": self.model,
            "Transmission as measured": self.measured,
        }
        rows = [
            (label, positive_text(one) if one.unit else str(one))
            for label, one in found.items()
            if math.isfinite(one.value)
        ]
        return rows + [("Caution", self.caution)] * bool(self.caution)

    def __repr__(self) -> str:
        return section("Rate theory, with the bare mass", self.rows())


def rate_theory(
    data: RateData, regions: CoreSets, start: str | None, end: str | None, precision: float, seed: int
) -> RateTheory:
    """Return the theories for the passage between two regions; see `Model.rate_theory`."""
    posterior, dynamics, grid = data.posterior, regions.dynamics, regions.grid
    start, end, pair = _named_pair(regions, start, end)
    basins = regions.with_other_wells.basins
    if dynamics.layout.cvs > 1 or dynamics.layout.overdamped:
        kind = "has two CVs" if dynamics.layout.cvs > 1 else "has no mass"
        raise InputError(f"these rate theories are for one CV with inertia, and the model {kind}")
    if (surface := DividingSurface.around(grid, basins == pair[0], basins == pair[1])) is None:
        raise InputError(f"another well lies between {start!r} and {end!r}; a rate theory is for one barrier")
    summit = int(surface.edges[surface.shares.argmax(), 0])
    well, top = _Parabola(regions, regions.bottoms[pair[0]]), _Parabola(regions, summit)
    tops = regions.grid.positions[surface.edges[:, 0]]
    wells = regions.grid.positions[resample(np.exp(-grid.energy) * (basins == pair[0]), _POINTS)]

    def log_crossing(each: Dynamics) -> float:
        """Of the transition-state rate, up to a constant."""
        speeds = np.log((each.bare or each).thermal_variance(tops)[:, 0, 0]) / 2
        return float(surface.shares @ (speeds - each.free_energy(tops)) + each.free_energy(wells).mean())

    level = (
        surface.log_rate + math.log(surface.shares @ np.sqrt(dynamics.dressing(tops)[:, 0, 0])) - log_crossing(dynamics)
    )

    def logs(each: Dynamics) -> np.ndarray:
        squares = np.array([sign * one.squared_frequency(each) for sign, one in ((1, well), (-1, top))])
        squares *= each.dressing(np.vstack([well.position, top.position]))[:, 0, 0]
        frequencies = np.sqrt(np.where(squares > 0, squares, np.nan))
        damping = each.friction(top.position).item() / frequencies[1] / 2
        transmissions = 1 / (math.hypot(1, damping) + damping), top.reactive_frequency(each) / frequencies[1]
        return np.r_[level + log_crossing(each), np.log([*frequencies, *transmissions])]

    here = logs(dynamics)
    # Another model with no barrier here differs by all of a number.
    parts = posterior.parts(lambda each: np.nan_to_num(logs(each) - here, nan=1.0) * np.isfinite(here))
    rate, stable, unstable, kramers, grote_hynes = (
        _estimate(here[index], {part: sizes[index] for part, sizes in parts.items()}, unit)
        for index, unit in enumerate(["1/ps", "rad/ps", "rad/ps", "", ""])
    )

    def log_transmission(flows: Flows, each: Dynamics) -> np.ndarray:
        return np.log([flows.fluxes[pair] / flows.populations[pair[0]]]) - level - log_crossing(each)

    def transmission(fluxes: FluxEstimator) -> tuple[Estimate, float]:
        parts = {part: size.item() for part, size in fluxes.errors(log_transmission).items()}
        lasting = fluxes.flows.lasting[pair] / fluxes.flows.fluxes[pair]
        return _estimate(log_transmission(fluxes.flows, dynamics).item(), parts, ""), lasting

    modelled = replace(transmission(FluxEstimator(data, regions, None, precision, seed, pair))[0], source="modelled")
    measured, lasting = UNKNOWN, 1.0
    if (counted := counted_constants(data, regions)) and counted[start, end].value:
        constant, lasting = counted[start, end], counted.lasting if counted.flies_back else 1.0
        sizes = {STATISTICS: constant.error / constant.value, "transition-state rate": rate.error / rate.value}
        measured = replace(_estimate(math.log(constant.value) - here[0], sizes, ""), source="measured")
    else:
        rates, from_shots = rates_for(data, regions)
        if rates and (fluxes := FluxEstimator(data, regions, rates, precision, seed, pair)).measured:
            measured, lasting = transmission(fluxes)
            measured = replace(measured, source="measured" if from_shots else "both")

    loss = min(_energy_loss(regions, basins == index, regions.bottoms[index], summit) for index in pair)
    signs = [f"a round trip through a well costs the model {loss:.2g} kT"] * (loss < _ENOUGH_LOSS)
    signs += [f"only {lasting:.2f} of the measured passages last"] * bool(lasting < FEW_LASTING)
    cautions = [f"the friction is too low for Kramers and for Grote and Hynes: {', and '.join(signs)}"] * bool(signs)
    if (barrier := grid.energy[summit] - grid.energy[regions.bottoms[pair[0]]]) < _HIGH:
        cautions.append(f"all these theories take a high barrier, and this one is {barrier:.1f} kT")
    places = well.position.item(), top.position.item()
    return RateTheory(
        start,
        end,
        *places,
        rate,
        stable,
        unstable,
        kramers,
        grote_hynes,
        modelled,
        measured,
        loss,
        bool(signs),
        "; ".join(cautions),
    )


class _Parabola:
    """A well or a barrier top at one cell, with the stretch around it whose shape counts.

    The curvature is that of a quartic through that stretch, which the wiggles of a measured profile disturb little.
    """

    def __init__(self, regions: CoreSets, cell: int) -> None:
        grid, self.position = regions.grid, regions.grid.positions[[cell]]
        half, ends = len(grid.points) // 2, []
        for side in (-1, 1):
            cells = cell + side * np.arange(half)
            cells = cells % len(grid.points) if grid.periodic[0] else cells[(cells >= 0) & (cells < len(grid.points))]
            rise = np.abs(grid.energy[cells] - grid.energy[cell])
            beyond = np.append((rise > _REACH) | (rise < np.maximum.accumulate(rise) - _REACH / 10), True)
            ends.append(grid.points[cell] + side * grid.spacing * max(rise[: beyond.argmax()].argmax(), 2))
        self._positions = regions.dynamics.to_positions(np.linspace(ends[0], ends[1], _QUARTIC_POINTS))

    def squared_frequency(self, dynamics: Dynamics) -> float:
        """Return it with the effective mass, in 1/ps^2: positive in a well, and negative on a barrier."""
        points = dynamics.to_points(self._positions)
        away = (points - dynamics.to_points(self.position))[:, 0]
        curvature = 2 * np.polynomial.polynomial.polyfit(away, dynamics.spline("energy", points), 4)[2]
        return float(curvature * dynamics.thermal_velocity.item() ** 2)

    def reactive_frequency(self, dynamics: Dynamics) -> float:
        """Return the root of Grote and Hynes's equation on a barrier in 1/ps, or NaN where there is none."""
        point, squared = dynamics.to_points(self.position), -self.squared_frequency(dynamics)
        if not squared > 0:
            return np.nan

        def excess(share: float) -> float:
            rate = share * np.sqrt(squared)
            return float(rate * (rate + dynamics.response(point, rate).item()) / squared - 1)

        return float(brentq(excess, 0.0, 1.0 + 1e-9, xtol=1e-15) * np.sqrt(squared))


def _estimate(logarithm: float, parts: dict[str, float], unit: str) -> Estimate:
    """Return a number from its logarithm and the parts of the error of that."""
    if math.isnan(value := math.exp(logarithm)):
        return Estimate(math.nan, math.inf, unit)
    return with_errors(Estimate, value, unit, parts)


def _named_pair(regions: CoreSets, start: str | None, end: str | None) -> tuple[str, str, tuple[int, int]]:
    """Return the names of two states, by default the first two, and the one region that each must be."""
    start = next(name for name in regions.names if name != end) if start is None else start
    end = next(name for name in regions.names if name != start) if end is None else end
    names = [regions.names[owner] for owner in regions.owners]
    if start == end or names.count(start) != 1 or names.count(end) != 1:
        known = ", ".join(map(repr, regions.names))
        raise InputError(f"a rate theory needs two of the states {known}, each one region, not {start!r} and {end!r}")
    return start, end, (names.index(start), names.index(end))


def _energy_loss(regions: CoreSets, basin: np.ndarray, bottom: int, summit: int) -> float:
    """Return the kT lost in a round trip at the height of the top, by the friction at the well's frequency."""
    grid, dynamics = regions.grid, regions.dynamics
    cells = basin & (grid.energy < grid.energy[summit])
    frequency = math.sqrt(max(_Parabola(regions, bottom).squared_frequency(dynamics), 0.0))
    friction = dynamics.response(grid.points[cells], cast(float, 1j * frequency)).real[:, 0, 0]
    speeds = np.sqrt(2 * (grid.energy[summit] - grid.energy[cells]))
    return float(2 * friction @ speeds * grid.spacing[0] / dynamics.thermal_velocity.item())
