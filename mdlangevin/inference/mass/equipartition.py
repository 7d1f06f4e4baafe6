"""The mass of one CV from equipartition, ``<v^2 | q> = kT / m(q)``, with no model of the dynamics.

That holds only at equilibrium. The first frame of a run is, and so is all of a long run, but a shot heats up as it
falls and may still be warm at its end. So the squared velocity of the later frames is regressed on position and time,
``log <v^2> = log(kT / m(q)) + heat(q) / t^power``, and the starts join in as frames at infinite time.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...dynamics import Basis, Domain
from ...dynamics.mass_weighting import NOTABLE_CHANGE
from ..observations.frames import Frames

# v^2 dt^2 from the squared displacements over 1, 2 and 3 frames: exact to sixth order on a smooth path.
_STENCIL = np.array([3 / 2, -3 / 20, 1 / 90])
_STENCIL_DOUBT = 4.0  # its error over the square of its correction to a plain difference, as coarse frames show
_FALL = 0.25  # of a typical run: the time left out for the fall, which follows no simple law
_POWERS = 1.25, 2.0, 4.0, 8.0  # from the long tail of a liquid to all but exponential
_HOTTEST = 0.5  # log of the squared speed over that at the starts; in cooling runs, more may be heat or lightness
_FEWEST_STARTS = 20  # that give the mass to 30 %
_UNKNOWN_CHANGE = 0.25  # of the log of the mass, between the starts and places where it cannot be measured
_CELLS = 8
_MOST_FRAMES = 400_000
_BINS = 64, 12  # in position and in time, into which the frames are summed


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
    speeds, basis = _speeds(frames.limited(_MOST_FRAMES)), Basis((_CELLS,), frames.domain.periodic, 3)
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
    fall = max(3.0, _FALL * np.median((end - frames.origins)[counted == frames.origins + 1]))
    later = (age >= fall) & (frames.counted + 3 < end[segment])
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
    recency = np.r_[fall / age[later], np.zeros(len(starts))]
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
        _STENCIL_DOUBT * np.log(speeds.mean() / squares[:, 0].mean()) ** 2,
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
