"""How well the starting value of a CV predicts the outcome: the likelihood of Peters and Trout.

The chance to reach B is (1 + tanh(r)) / 2, with r linear in the CV. Where the starts of a periodic CV cover more than
half of the circle, r is linear in its sine and cosine. Errors come from the scatter between independent samples.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from ...dynamics import Estimate
from ...ensemble import Ensemble
from ...ensemble.bias import nearest
from ...errors import InputError
from ...sampling.runs import chains_in_blocks, paired_halves, unwrapped_runs
from ...shooting.outcomes import UNCOMMITTED, A, B, around, halves_of, outcomes

FEWEST_SAMPLES = 10
_NARROW = 0.05  # standard deviation of the starts, over the distance between the states
_CHANCE = 0.01  # that a CV which predicts nothing is said to predict something
_STEEPEST = 100.0  # prior width of a slope per standard deviation: it keeps a perfect prediction finite


@dataclass(frozen=True, eq=False)
class ShotOutcomes:
    """The halves that start between the basins and reach one.

    Attributes
    ----------
    starts : ndarray, (halves, cvs)
    to_b : ndarray of bool, (halves,)
    samples : ndarray of int, (halves,)
        The independent sample of each, numbered from zero: its shot, or its block of a chain.
    centres, widths : ndarray, (2, cvs)
        The median and the standard deviation of each CV over the frames in A and in B.
    from_basins, uncommitted : int
        The runs that were left out because they start in a basin, or reach none.
    returned : float
        The share of the halves that end in the other basin than the one they entered first.
    """

    starts: np.ndarray
    to_b: np.ndarray
    samples: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    from_basins: int
    uncommitted: int
    returned: float

    @classmethod
    def of(cls, ensemble: Ensemble, basins: tuple[float, float]) -> "ShotOutcomes":
        """Follow the runs along the first CV."""
        outcome, halves = outcomes(ensemble, basins), halves_of(ensemble)
        first, last = np.array([(half[0], half[-1]) for half in halves]).T
        outside, ends = outcome.entry[first] != 0, outcome.first_basin[first]
        used = outside & (ends != UNCOMMITTED)
        if missing := [basin for basin in (A, B) if basin not in ends[used]]:
            raise InputError(
                f"{ensemble.source}: no run that starts between the basins, {ensemble.names[0]} = {basins[0]:g} and "
                f"{basins[1]:g}, goes to {' or '.join(missing)}; a ranking needs shots with both outcomes"
            )
        labels = chains_in_blocks(paired_halves(unwrapped_runs(ensemble), ensemble.shots), ensemble.kinds)
        samples = np.unique(labels[first[used]], return_inverse=True)[1]
        frames = np.concatenate(ensemble.runs)
        along = np.concatenate([around(run[:, 0], basins, ensemble.periods[0]) for run in ensemble.runs])
        states = [
            [_centre_and_width(frames[inside, axis], period) for axis, period in enumerate(ensemble.periods)]
            for inside in (along <= basins[0], along >= basins[1])
        ]
        centres, widths = np.moveaxis(np.array(states), -1, 0)
        starts, to_b = np.array([ensemble.runs[index][0] for index in first[used]]), ends[used] == B
        returned = float(np.mean(outcome.last_basin[last[used]] == np.where(to_b, A, B)))
        return cls(
            starts, to_b, samples, centres, widths, int(np.sum(~outside)), int(np.sum(outside & ~used)), returned
        )

    @property
    def n_samples(self) -> int:
        """Number of independent samples."""
        return int(self.samples.max()) + 1

    def distance(self, axis: int, period: float | None) -> float:
        """Return how far apart the two states lie along a CV."""
        return float(abs(nearest(np.diff(self.centres[:, axis]), period)[0]))


def _around_their_mean(values: np.ndarray, period: float | None) -> np.ndarray:
    """Return the values of a periodic CV as the images that lie nearest to their circular mean."""
    if not period:
        return values
    mean = np.angle(np.exp(2j * np.pi * values / period).sum()) * period / (2 * np.pi)
    mean += period * np.round((np.median(values) - mean) / period)
    return mean + nearest(values - mean, period)


def _centre_and_width(values: np.ndarray, period: float | None) -> tuple[float, float]:
    values = _around_their_mean(values, period)
    return float(np.median(values)), float(values.std())


@dataclass(frozen=True, eq=False)
class CommittorFit:
    """What the start along one CV says about the outcome.

    Attributes
    ----------
    gains : ndarray, (halves,)
        The log-likelihood of each outcome, less that of one chance for all shots.
    informative : bool
        Whether it predicts more than luck would.
    narrow : bool
        Whether the starts hardly vary along it, which hides what it could predict.
    """

    gains: np.ndarray
    informative: bool
    narrow: bool

    @classmethod
    def of(cls, shots: ShotOutcomes, axis: int, period: float | None) -> "CommittorFit":
        """Maximise the likelihood along one CV."""
        starts = _around_their_mean(shots.starts[:, axis], period)
        if np.ptp(starts) <= 1e-9 * np.abs(shots.centres[:, axis]).max():
            return cls(np.zeros(len(starts)), informative=False, narrow=True)
        features = starts[:, None]
        if period and np.ptp(starts) > period / 2:
            features = np.column_stack([wave(2 * np.pi * starts / period) for wave in (np.sin, np.cos)])
        features = features - features.mean(axis=0)
        features /= np.sqrt(np.mean(features**2))
        gains = _log_likelihoods(features, shots.to_b) - _log_likelihoods(features[:, :0], shots.to_b)
        gains -= (features.shape[1] - 1) * math.log(len(starts)) / 2 / len(starts)  # the BIC's price of a parameter
        return cls(
            gains, _score_test(features, shots) < _CHANCE, bool(starts.std() < _NARROW * shots.distance(axis, period))
        )

    @property
    def undetermined(self) -> bool:
        """Whether the starts vary too little to judge the CV."""
        return self.narrow and not self.informative


def total(terms: np.ndarray, shots: ShotOutcomes) -> Estimate:
    """Return the sum of a term for each half, with its standard error."""
    sums, count = np.bincount(shots.samples, terms - terms.mean()), shots.n_samples
    return Estimate(float(terms.sum()), math.sqrt(sums @ sums * count / (count - 1)))


def margin(terms: np.ndarray, shots: ShotOutcomes) -> float:
    """Return the half-width of the 95 % interval of that sum, and at least 1: a smaller gain is no evidence."""
    return max(float(stats.t.ppf(0.975, shots.n_samples - 1)) * total(terms, shots).error, 1.0)


def _log_likelihoods(features: np.ndarray, to_b: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each outcome at the maximum. (1 + tanh(r)) / 2 is the logistic function of 2 r."""
    signed = np.column_stack([np.ones(len(to_b)), features]) * np.where(to_b, 1.0, -1.0)[:, None]
    prior = np.diag(np.r_[0.0, np.full(features.shape[1], _STEEPEST**-2)])

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = signed @ weights
        value = weights @ prior @ weights / 2 - special.log_expit(odds).sum()
        return value, prior @ weights - special.expit(-odds) @ signed

    def curvature(weights: np.ndarray) -> np.ndarray:
        chance = special.expit(signed @ weights)
        return prior + signed.T * (chance * (1 - chance)) @ signed

    best = optimize.minimize(cost, np.zeros(len(prior)), method="trust-exact", jac=True, hess=curvature)
    return special.log_expit(signed @ best.x)


def _score_test(features: np.ndarray, shots: ShotOutcomes) -> float:
    """Return the p-value of the score test that the outcome does not depend on the centred features."""
    surprise = shots.to_b - shots.to_b.mean()
    scores = np.column_stack([np.bincount(shots.samples, surprise * feature) for feature in features.T])
    whole = scores.sum(axis=0)
    return float(stats.chi2.sf(whole @ np.linalg.pinv(scores.T @ scores) @ whole, len(whole)))
