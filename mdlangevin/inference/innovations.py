"""Statistics of the standardised innovations, which are white, normal and of unit variance if the model holds."""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from .frames import Frames
from .marginal.filter import LOST

SUSPICIOUS = 0.01  # chance, if the model held, of what the innovations show
_REGIONS = 8
_BEYOND_CHANCE = 4.5  # standard errors: each figure is the worst of some tens
_NEGLIGIBLE = 0.03, 0.15, 0.5  # a correlation, the log of a variance and an excess kurtosis that always pass


class Innovations:
    """The innovations of some frames, (counted frames, cvs), with the tests that look for structure in them."""

    def __init__(self, values: np.ndarray, frames: Frames) -> None:
        self.values, self._frames = values, frames
        self.lags = int(np.clip(np.average(frames.lengths, weights=frames.lengths) // 2, 1, 32))

    @property
    def lost(self) -> float:
        """The share of the frames that the filter failed to predict at all."""
        return float(np.mean(~(np.abs(self.values) < LOST)))

    @cached_property
    def _correlation(self) -> tuple[np.ndarray, np.ndarray]:
        lengths, lags = self._frames.lengths, np.arange(1, self.lags + 1)
        spaced = np.zeros((self.values.shape[1], len(self.values) + self.lags * len(lengths)))
        rows = np.arange(len(self.values)) + self.lags * self._frames.segment_of_counted
        spaced[:, rows] = (self.values / np.sqrt((self.values**2).mean(axis=0))).T
        pairs = np.maximum(lengths - lags[:, None], 0).sum(axis=1).clip(1)
        sums = np.array([[series[:-lag] @ series[lag:] for series in spaced] for lag in lags])
        return sums / pairs[:, None], 1.0 / np.sqrt(pairs)

    @property
    def autocorrelation(self) -> np.ndarray:
        """At lags 1, 2, ..., (lags, cvs)."""
        return self._correlation[0]

    @property
    def autocorrelation_error(self) -> np.ndarray:
        """Its standard error for white noise, (lags,)."""
        return self._correlation[1]

    def whiteness(self) -> float:
        """Return the chance of so much correlation in white noise: at the first lags, at any, or in a slow tail."""
        scores = self.autocorrelation / self.autocorrelation_error[:, None]
        cvs = scores.shape[1]
        chances = [chdtrc(cvs * len(part), (part**2).sum()) for part in (scores[:1], scores[:4], scores)]
        for reach in (4.0, 16.0):
            weights = np.exp(-np.arange(self.lags) / reach)
            chances.append(chdtrc(cvs, ((weights @ scores) ** 2).sum() / (weights @ weights)))
        return min(1.0, len(chances) * float(min(chances)))

    def faults(self) -> list[str]:
        """Return in what they are not white, of unit variance everywhere, and Gaussian: nothing, for an exact model."""
        variances, counts = self.regional_variance()
        kurtosis = (self.values**4).mean(axis=0) / (self.values**2).mean(axis=0) ** 2 - 3
        tests = {
            "are correlated by {:.2f}": (np.abs(self.autocorrelation).max(axis=1), self.autocorrelation_error),
            "have a variance that is off by {:.0%} somewhere": (np.abs(np.log(variances)), np.sqrt(2 / counts)),
            "have an excess kurtosis of {:.1f}": (kurtosis, np.sqrt(24 / len(self.values))),
        }
        return [
            text.format(sizes.max())
            for (text, (sizes, errors)), negligible in zip(tests.items(), _NEGLIGIBLE, strict=True)
            if (sizes > np.maximum(_BEYOND_CHANCE * errors, negligible)).any()
        ]

    def strongest_frequency(self) -> float:
        """Return the angular frequency, in 1/ps, at which the spectrum departs most from flat."""
        angles = np.linspace(0.15, 3.0, 60)
        spectrum = np.cos(angles[:, None] * np.arange(1, self.lags + 1)) @ self.autocorrelation
        return float(angles[np.abs(spectrum).max(axis=1).argmax()]) / self._frames.tau

    @cached_property
    def regions(self) -> list[np.ndarray]:
        """For each CV, in which of a few equal stretches of its bulk each step began."""
        before = self._frames.domain.wrap(self._frames.values[self._frames.counted - 1])
        low, high = np.quantile(self._frames.domain.wrap(self._frames.typical), [0.005, 0.995], axis=0)
        return list(((before - low) / (high - low + 1e-12) * _REGIONS).astype(np.int64).clip(0, _REGIONS - 1).T)

    def regional_variance(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean square in each region that holds enough frames, and the number of values there."""
        counts = np.concatenate([np.bincount(region) for region in self.regions])
        sums = np.concatenate([np.bincount(region, (self.values**2).mean(axis=1)) for region in self.regions])
        enough = counts >= min(20, counts.max())
        return sums[enough] / counts[enough], counts[enough] * self.values.shape[1]

    def uniformity(self) -> float:
        """Return the chance that the noise, or the drag, would differ so much between regions if it were uniform."""
        variances, counts = self.regional_variance()
        contrast = variances / np.average(variances, weights=counts) - 1.0
        chances = [chdtrc(max(1, len(counts) - len(self.regions)), 0.5 * counts @ contrast**2)]
        frames = self._frames
        moving = np.ones(frames.count, dtype=bool)
        moving[np.cumsum(frames.lengths) - frames.lengths] = False
        step = (frames.values[frames.counted - 1] - frames.values[frames.counted - 2]) * moving[:, None]
        for region in self.regions:
            drag, scale = (
                np.bincount(region, (step * self.values).sum(axis=1)),
                np.bincount(region, (step**2).sum(axis=1)),
            )
            chances.append(chdtrc(len(drag), (drag**2 / (scale + 1e-300)).sum()))
        return min(1.0, len(chances) * float(min(chances)))
