"""The mass of the CVs: given by the user, from the topology, from equipartition, or left to the likelihood.

Equipartition, ``<v^2 | q> = kT / m(q)``, gives the mass of one CV with no model of the dynamics, but only at
equilibrium. The first frame of a run is at equilibrium, and so is all of a long run. A shot heats up as it leaves the
barrier, and may still be warm at its end. So the squared velocity of the later frames is regressed on position and
time, ``log <v^2> = log(kT / m(q)) + heat(q) / t^power``, and the starts join in as frames at infinite time.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..dynamics import Basis, Domain, Dynamics, Estimate, Posterior
from ..dynamics.mass_weighting import NOTABLE_CHANGE, weighting_parameters
from ..ensemble import TopologyMass
from ..errors import InputError
from ..model import Model
from ..model.record import MassSource
from ..units import thermal_energy
from .frames import Frames
from .lag_time import Observations
from .options import Options

_MASS_CELLS = 12
_AGREEMENT = 0.05  # of the log of the mass
_HEAVIER = 2.5  # standard errors

# v^2 dt^2 from the squared displacements over 1, 2 and 3 frames: exact to sixth order on a smooth path.
_STENCIL = np.array([3 / 2, -3 / 20, 1 / 90])
_STENCIL_ERROR = 4.0  # its error over the square of its correction to a plain difference, as coarse frames show
_DESCENT = 0.25  # of a typical run: the time left out for a shot's descent, which follows no simple law
_POWERS = 1.25, 2.0, 4.0, 8.0  # from the long tail of a liquid to all but exponential
_HOTTEST = 0.5  # log of the squared speed over that at the starts; in cooling runs, more may be heat or lightness
_FEWEST_STARTS = 20  # that give the mass to 30 %
_UNKNOWN_CHANGE = 0.25  # of the log of the mass, between the starts and places where it cannot be measured
_EQUIPARTITION_CELLS = 8
_MOST_FRAMES = 400_000
_BINS = 64, 12  # in position and in time, into which the frames are summed


@dataclass(frozen=True, eq=False)
class MassPlan:
    """What is known of the mass before the fit.

    Attributes
    ----------
    guess : Dynamics
        The first guess, with that mass put in.
    source : str
        "given", "topology", "equipartition" or "fitted".
    variable : bool or None
        None leaves it to the data.
    unconfirmed : bool
        The guess holds the topology's mass, which the data must confirm.
    note : str
    error : float
        Standard error of the logarithm of a mass that is held fixed.
    shifts : tuple of Dynamics
        For a mass from equipartition, the guess with the mass moved by one standard error in each independent way.
    """

    guess: Dynamics
    source: MassSource
    variable: bool | None
    unconfirmed: bool = False
    note: str = ""
    error: float = 0.0
    shifts: tuple[Dynamics, ...] = ()

    @property
    def fixed(self) -> frozenset[str]:
        """The blocks that the fit must leave alone."""
        if self.source == "fitted" and not self.error:
            return frozenset()
        return frozenset({"thermal_velocity", "mass_weighting"} & set(self.guess.layout.blocks))


def plan_mass(options: Options, guess: Dynamics) -> MassPlan:
    """Follow the order of preference: given, from the topology, fitted."""
    given, known, thermal = options.mass, options.topology_mass, thermal_energy(options.temperature)
    if isinstance(given, Model):
        return borrowed_mass(given.posterior, given.record.mass_source if given.record else "given", guess)
    if given is not None:
        return MassPlan(_with_variance(guess, thermal * np.linalg.inv(given)), "given", False)
    if options.variable_mass and guess.layout.cvs > 1:
        raise InputError('mass="variable" is supported for one CV only')
    variable = options.variable_mass if guess.layout.cvs == 1 else False
    if known is None:
        return MassPlan(guess, "fitted", variable)
    if options.temperature is None:
        return MassPlan(guess, "fitted", variable, note="with a temperature the topology's mass would be used")
    varies = _spread(known, guess) > NOTABLE_CHANGE
    if variable or (varies and variable is None):
        guess, variable = _with_topology_weighting(guess, known, thermal), True
    else:
        guess = _with_variance(guess, thermal * known.inverse.mean(axis=0))
    if known.exact and (variable or not varies):
        return MassPlan(guess, "topology", bool(variable))
    return MassPlan(guess, "fitted", bool(variable), unconfirmed=True)


def from_equilibrium(plan: MassPlan, finest: Frames) -> MassPlan:
    """Replace a mass that is left to the likelihood by that of equipartition, or by the topology's if the two agree.

    The likelihood gives the mass only if the model is exact. Otherwise it bends the mass to mend other faults.
    """
    found, domain = equipartition(finest, plan.variable), finest.domain
    unit = np.linspace(0.0, 1.0, 200)[:, None]
    flat = plan.guess.with_layout(replace(plan.guess.layout, warp_cells=None))

    def with_coefficients(coefficients: np.ndarray) -> Dynamics:
        variance = np.exp(found.design(unit) @ coefficients) * domain.width**2
        if found.basis:
            return _with_weighting(flat, _MASS_CELLS, unit, variance)
        return _with_variance(flat, variance[:1, None])

    guess, (variances, axes) = with_coefficients(found.coefficients), np.linalg.eigh(found.covariance)
    mean = found.design(domain.to_unit(domain.typical(50))).mean(axis=0)
    error, note = float(np.sqrt(mean @ found.covariance @ mean)), found.note
    if plan.unconfirmed:
        agrees, note = confirms_topology(Estimate(log_mass(guess) - log_mass(plan.guess), error))
        if agrees:
            return MassPlan(plan.guess, "topology", plan.variable, note=note)
    shifts = tuple(with_coefficients(found.coefficients + shift) for shift in (axes * np.sqrt(variances.clip(0))).T)
    note = "; ".join(filter(None, [note, plan.note]))
    return MassPlan(guess, "equipartition", bool(found.basis), note=note, error=error, shifts=shifts)


def effective_mass(bare: MassPlan, variable: bool | None, data: Observations) -> MassPlan | None:
    """Return the mass of the slow motion of one CV, if it is heavier than the bare mass.

    Vibrations show as a gap in the spectrum, at which the data have been filtered. In frames too far apart for that,
    they show as a motion that is slower, beyond chance, than a known bare mass would have it.
    """
    if data.cut:  # each vibration shakes the CV more in some places than in others
        return from_equilibrium(MassPlan(bare.guess, "fitted", True), data.frames(1))
    if bare.source == "equipartition":
        return None
    heavy = from_equilibrium(MassPlan(bare.guess, "fitted", variable or None), data.frames(1))
    return None if log_mass(heavy.guess) - log_mass(bare.guess) < max(_HEAVIER * heavy.error, NOTABLE_CHANGE) else heavy


def confirms_topology(log_ratio: Estimate) -> tuple[bool, str]:
    """Return whether the data confirm a topology's mass that is not exact, and a note on it."""
    ratio = np.exp(log_ratio.value)
    note = f"the data give {Estimate(ratio, ratio * log_ratio.error)} times the topology's"
    return abs(log_ratio.value) < min(2 * log_ratio.error, _AGREEMENT), note


def borrowed_mass(posterior: Posterior, source: MassSource, guess: Dynamics) -> MassPlan:
    """Take the mass of dynamics that were fitted before."""
    other, domain = posterior.dynamics.bare or posterior.dynamics, guess.domain
    if other.layout.cvs != domain.cvs:
        raise InputError("the model that gives the mass has another number of CVs")
    unit = np.linspace(0.0, 1.0, 200)[:, None].repeat(domain.cvs, axis=1)
    positions = other.domain.from_unit(other.domain.wrap(other.domain.to_unit(domain.from_unit(unit))).clip(0.0, 1.0))
    variance = other.thermal_variance(positions)
    if other.layout.warp_cells:
        guess = _with_weighting(guess, other.layout.warp_cells, unit, variance[:, 0, 0])
    else:
        guess = _with_variance(guess, variance[0])
    error = posterior.estimate(lambda dynamics: log_mass(dynamics.bare or dynamics)).error
    return MassPlan(guess, source, bool(other.layout.warp_cells), error=error)


def log_mass(dynamics: Dynamics) -> float:
    """Return the logarithm of the mass over kT, averaged over the data and the CVs."""
    variances = dynamics.thermal_variance(dynamics.domain.typical(50))
    return -float(np.linalg.slogdet(variances)[1].mean()) / dynamics.layout.cvs


def log_mass_ratio(posterior: Posterior, other: Dynamics) -> Estimate:
    """Return the logarithm of a fitted mass over that of `other`."""
    found = posterior.estimate(log_mass)
    return replace(found, value=found.value - log_mass(other))


def mass_contrast(dynamics: Dynamics) -> float:
    """Return by how much the log of the mass changes over the bulk of the data."""
    return float(np.ptp(np.quantile(2 * np.log(dynamics.jacobian(dynamics.domain.typical())), [0.02, 0.98])))


def _with_variance(guess: Dynamics, variance: np.ndarray) -> Dynamics:
    """Set the mass, and scale the friction so that the noise that the data show is kept."""
    heavier = guess.with_thermal_variance(variance)
    return heavier.with_friction_scaled(
        float(np.exp(2 * np.mean(np.log(guess.thermal_velocity.diagonal() / heavier.thermal_velocity.diagonal()))))
    )


def _spread(known: TopologyMass, guess: Dynamics) -> float:
    """Return how much the log of the topology's mean mass differs between stretches of the CVs, beyond its noise."""
    logs, spread = np.log(np.linalg.det(known.inverse).clip(1e-300)) / guess.layout.cvs, 0.0
    for axis in range(guess.layout.cvs):
        parts = np.array_split(logs[np.argsort(known.positions[:, axis])], min(12, max(1, len(logs) // 10)))
        noise = max(part.std() / np.sqrt(len(part)) for part in parts)
        spread = max(spread, float(np.ptp([part.mean() for part in parts]) - 4 * noise))
    return spread


def _with_topology_weighting(guess: Dynamics, known: TopologyMass, thermal: float) -> Dynamics:
    order = np.argsort(known.positions[:, 0])
    parts = np.array_split(order, min(100, max(1, len(order) // 10)))
    places = guess.domain.to_unit(np.array([known.positions[part].mean(axis=0) for part in parts]))[:, 0]
    inverse = np.array([known.inverse[part].mean() for part in parts]).clip(1e-6 * known.inverse.mean())
    unit = np.linspace(0.0, 1.0, 200)
    logs = np.interp(unit, places, np.log(inverse), period=1.0 if guess.layout.periodic[0] else None)
    return _with_weighting(guess, _MASS_CELLS, unit[:, None], thermal * np.exp(logs))


def _with_weighting(guess: Dynamics, cells: int, unit: np.ndarray, variance: np.ndarray) -> Dynamics:
    """Set a mass that depends on position, from kT over it at points of the unit interval."""
    weighted = guess.with_layout(replace(guess.layout, warp_cells=cells))
    weighted = weighted.with_blocks(
        mass_weighting=weighting_parameters(weighted.layout.bases["mass_weighting"], unit, 1.0 / variance)
    )
    even = np.median(variance * weighted.jacobian(guess.domain.from_unit(unit)) ** 2)
    return _with_variance(weighted, np.array([[even]]))


@dataclass(frozen=True, eq=False)
class Equipartition:
    """The logarithm of kT over the mass in the unit box, as a spline or, without a basis, a constant.

    Attributes
    ----------
    basis : Basis or None
    coefficients, covariance : ndarray
    note : str
        What it rests on.
    """

    basis: Basis | None
    coefficients: np.ndarray
    covariance: np.ndarray
    note: str

    def design(self, unit: np.ndarray) -> np.ndarray:
        """Return the matrix that takes the coefficients to values at points, (n, 1)."""
        return _design(self.basis, unit)


@dataclass(frozen=True, eq=False)
class _Speeds:
    """Squared velocities, summed in bins for each independent sample. Weights count independent velocities."""

    unit: np.ndarray  # (bins, 1)
    recency: np.ndarray  # (bins,): the time left out over the time since the start; zero for a start
    weights: np.ndarray  # (samples, bins)
    sums: np.ndarray  # (samples, bins)
    stencil_error: float


def equipartition(frames: Frames, variable: bool | None) -> Equipartition:
    """Estimate the mass from the finest frames. If `variable` is None, the data say whether it depends on position."""
    speeds, basis = _speeds(frames.limited(_MOST_FRAMES)), Basis((_EQUIPARTITION_CELLS,), frames.domain.periodic, 3)
    found, cooling = _extrapolated(speeds, basis)
    starts = speeds.recency == 0
    if cooling and speeds.weights[:, starts].sum() >= _FEWEST_STARTS:
        level, variance = _regress(speeds, starts, np.ones((len(speeds.unit), 1)), np.zeros((1, 1)))[1:]
        bulk = np.average(found.design(speeds.unit) @ found.coefficients, weights=speeds.weights.sum(axis=0))
        if bulk - level.item() > _HOTTEST + np.sqrt(variance.item()):
            note = "the runs are still hot at their end, so it is known only where they start"
            return Equipartition(None, level, variance + _UNKNOWN_CHANGE**2, note)
    if not (_varies(found, frames.domain) if variable is None else variable):
        found = _extrapolated(speeds, None)[0]
    return Equipartition(found.basis, found.coefficients, found.covariance + speeds.stencil_error**2, found.note)


def _design(basis: Basis | None, unit: np.ndarray) -> np.ndarray:
    return np.ones((len(unit), 1)) if basis is None else basis.design(unit).toarray()


def _speeds(frames: Frames) -> _Speeds:
    values, (first, counted, end) = frames.values[:, 0], frames.segments.T
    segment = frames.segment_of_counted
    age = frames.counted - frames.origins[segment]
    descent = max(3.0, _DESCENT * np.median((end - frames.origins)[counted == frames.origins + 1]))
    later = (age >= descent) & (frames.counted + 3 < end[segment])
    opening = (counted == frames.origins + 1) & (end - first > 3)
    lags, inner, starts = np.arange(1, 4), frames.counted[later, None], first[opening, None]
    squares = np.vstack(
        [
            ((values[inner + lags] - values[inner]) ** 2 + (values[inner - lags] - values[inner]) ** 2) / 2,
            (values[starts + lags] - values[starts]) ** 2,
        ]
    )
    squares = (squares - 2 * frames.rounding) / frames.tau**2
    speeds, places = squares @ _STENCIL, frames.domain.wrap(frames.values[np.vstack([inner, starts])[:, 0]])[:, 0]
    recency = np.r_[descent / age[later], np.zeros(len(starts))]
    samples = np.r_[frames.samples[segment[later]], frames.samples[opening]]
    # A squared velocity lasts for about as long as it takes the squared displacement to fall behind free flight.
    lasting = 3.0 / np.sqrt(np.clip(1 - squares[:, 1].mean() / (4 * squares[:, 0].mean()), 1e-4, 1.0))
    weights = np.r_[np.full(len(inner), 1 / lasting), 1 / np.bincount(samples[len(inner) :])[samples[len(inner) :]]]
    cell = (places * _BINS[0]).astype(np.int64).clip(0, _BINS[0] - 1)
    bins = np.unique(cell * (_BINS[1] + 1) + np.ceil(recency * _BINS[1]), return_inverse=True)[1]
    shape, totals = (samples.max() + 1, bins.max() + 1), np.bincount(bins, weights)
    cells = samples * shape[1] + bins
    return _Speeds(
        (np.bincount(bins, weights * places) / totals)[:, None],
        np.bincount(bins, weights * recency) / totals,
        np.bincount(cells, weights, math.prod(shape)).reshape(shape),
        np.bincount(cells, weights * speeds, math.prod(shape)).reshape(shape),
        _STENCIL_ERROR * np.log(speeds.mean() / squares[:, 0].mean()) ** 2,
    )


def _extrapolated(speeds: _Speeds, basis: Basis | None) -> tuple[Equipartition, bool]:
    """Return the estimate, and whether the runs are still cooling."""
    design, every = _design(basis, speeds.unit), np.ones(len(speeds.unit), dtype=bool)
    size, share = design.shape[1], speeds.weights.sum(axis=0) / speeds.weights.sum()
    roughness = np.zeros((1, 1)) if basis is None else 3 * basis.roughness(2) + 0.3 * basis.roughness(1)
    penalty = np.kron(np.diag([1.0, 0.3]), roughness) + np.diag(np.repeat([0.0, 1e-3], size))
    fits = [
        _regress(speeds, every, np.hstack([design, design * speeds.recency[:, None] ** p]), penalty) for p in _POWERS
    ]
    _, both, covariance = min(fits, key=lambda fit: fit[0])
    mean = share @ design
    if mean @ both[size:] < 2 * np.sqrt(mean @ covariance[size:, size:] @ mean):
        settled = _regress(speeds, every, design, roughness)[1:]
        return Equipartition(basis, *settled, "at the starts and once the runs have settled"), False
    note = "at the starts, and extrapolated to where the runs would have cooled"
    return Equipartition(basis, both[:size], covariance[:size, :size], note), True


def _regress(
    speeds: _Speeds, bins: np.ndarray, design: np.ndarray, penalty: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Fit the log of the mean by a gamma likelihood; return the cost, the coefficients and their covariance."""
    design, weights, sums = design[bins], speeds.weights[:, bins], speeds.sums[:, bins]
    weight, total = weights.sum(axis=0), sums.sum(axis=0)
    inverse = np.linalg.inv(design.T @ (design * weight[:, None]) + penalty)
    coefficients = inverse @ design.T @ weight * np.log(total.sum() / weight.sum())
    for _ in range(20):
        step = inverse @ (design.T @ (total * np.exp(-design @ coefficients) - weight) - penalty @ coefficients)
        coefficients += step / max(1.0, np.abs(step).max())
    logs = design @ coefficients
    scores = (sums * np.exp(-logs) - weights) @ design
    cost = total @ np.exp(-logs) + weight @ logs + coefficients @ penalty @ coefficients / 2
    return float(cost), coefficients, inverse @ (scores.T @ scores + penalty) @ inverse


def _varies(found: Equipartition, domain: Domain) -> bool:
    """Whether the mass changes over the bulk of the data, notably and beyond its error."""
    design = found.design(domain.to_unit(domain.typical(25)))
    changes = (design[:, None] - design[None]).reshape(-1, design.shape[1])
    errors = np.sqrt((changes @ found.covariance * changes).sum(axis=1))
    return bool((changes @ found.coefficients > np.maximum(NOTABLE_CHANGE, 3.5 * errors)).any())
