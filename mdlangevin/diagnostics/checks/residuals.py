"""Checks on what the model leaves unexplained: the filter's innovations, and the paper's recovered noise."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...dynamics import Dynamics
from ...inference.frames import Frames
from ...inference.innovations import Innovations
from ..findings import NOT_CHECKED, PASSED, Finding, grade, worst
from .resimulation import Resimulation

NOISE_VARIANCE, NOISE_CORRELATION = 2 / 3, 1 / 4
_NOISE_LAGS = 10


def innovation_findings(seen: Innovations, remedy: str) -> list[Finding]:
    """Test the innovations for whiteness, unit variance everywhere, and normality."""
    sizes, errors = np.abs(seen.autocorrelation).max(axis=1), seen.autocorrelation_error
    lag = int(np.argmax(sizes - 4 * errors))
    level = grade(sizes[lag], 4 * errors[lag], 0.05, 0.12)
    lag = lag if level not in PASSED else int(np.argmax(sizes / errors))
    text = f"the innovations' strongest correlation is {sizes[lag]:.3f} ± {errors[lag]:.3f}, at lag {lag + 1}"
    white = Finding(
        "Whiteness", level, text + ("" if level in PASSED else ", so the data hold memory that the model lacks"), remedy
    )

    count, variances = len(seen.values), (seen.values**2).mean(axis=0)
    variance = variances[np.abs(np.log(variances)).argmax()]
    regional, counts = seen.regional_variance()
    levels = [grade(np.log(v), 4.5 * np.sqrt(2 / n), 0.35, 1.0) for v, n in zip(regional, counts, strict=True)]
    width = Finding(
        "Variance",
        worst([grade(np.log(variance), 4 * np.sqrt(2 / count), 0.1, 0.3), *levels]),
        f"the innovations' variance is {variance:.3f} ({regional.min():.2f} to {regional.max():.2f} by region); "
        "1 is right",
        'use the marginal likelihood with friction="auto", and check the mass and the temperature',
    )

    tails, skew = stats.kurtosis(seen.values).max(), np.abs(stats.skew(seen.values)).max()
    normal = Finding(
        "Normality",
        worst([grade(max(tails, 0), 6 * np.sqrt(24 / count), 1.5, 20.0), grade(skew, 5 * np.sqrt(6 / count), 0.4)]),
        f"the innovations' excess kurtosis is {tails:.2f} and their skewness {skew:.2f}; 0 is right",
        "look for kinks in the CV, as in a distance beyond half the box, or for a slow variable that it misses",
    )
    return [white, width, normal]


def velocity_finding(replay: Resimulation | None, remedy: str) -> Finding:
    """Compare the velocity autocorrelations of the data and of the model's runs."""
    if replay is None:
        return Finding("Velocity autocorrelation", NOT_CHECKED, "too few runs start where the model knows")
    gap = np.abs(replay.data - replay.model).max()
    level = grade(gap, 5 * np.quantile(replay.error, 0.9), 0.08, 0.25)
    text = f"the model's differs from the data's by {gap:.3f} at most"
    return Finding("Velocity autocorrelation", level, text, remedy, "dynamics")


@dataclass(frozen=True, eq=False)
class RecoveredNoise:
    """The noise that the position update of the VEC integrator needs to reproduce the data, as in the paper.

    As friction times tau goes to zero, a right Markovian model gives mean 0, variance 2/3, a correlation of 1/4 at
    lag 1, and none beyond.
    """

    values: np.ndarray
    autocorrelation: np.ndarray  # at lags 0, 1, ...

    @classmethod
    def of(cls, dynamics: Dynamics, frames: Frames) -> "RecoveredNoise":
        """Recover the noise of one CV, with the friction at zero frequency."""
        tau, thermal, index = frames.tau, dynamics.thermal_velocity.item(), frames.later
        segment = frames.segment_of_later
        unit = [frames.values[index - back] for back in (2, 1, 0)]
        before, here, after = (dynamics.mass_weighting(u) for u in unit) if dynamics.mass_weighting else unit
        inside = np.where(dynamics.layout.periodic, here, here.clip(0.0, 1.0))
        away = dynamics.domain.shortest(unit[1] - frames.biases[segment, 0])
        pull = frames.biases[segment, 1] * away - (frames.forces[index - 1, 0] if frames.driven else 0.0)
        pull = (pull / (dynamics.mass_weighting(unit[1], 1) if dynamics.mass_weighting else 1.0))[:, 0]
        force = -(thermal**2) * (dynamics.spline("energy", inside, (1,)) + pull)
        friction, velocity = dynamics.response(inside)[:, 0, 0], (after - before)[:, 0] / (2 * tau)
        left = (after - here)[:, 0] / tau - (1 - friction * tau / 2) * velocity - force * tau / 2
        values = 2 * left / (thermal * np.sqrt(2 * friction * tau))
        products = [
            (values[lag:] * values[: len(values) - lag])[segment[lag:] == segment[: len(values) - lag]]
            for lag in range(min(_NOISE_LAGS, int(frames.lengths.max()) - 2) + 1)
        ]
        return cls(values, np.array([part.mean() for part in products]) / np.mean(values**2))

    def finding(self, binding: bool) -> Finding:
        """Describe the noise. It is `binding` only for the paper's estimators, which rest on it."""
        variance, correlation, noise = self.values.var(), self.autocorrelation[1], 5 / np.sqrt(len(self.values))
        levels = [
            grade(np.log(variance / NOISE_VARIANCE), 2 * noise, 0.2),
            grade(correlation - NOISE_CORRELATION, noise, 0.1),
        ]
        text = f"mean {self.values.mean():.3f}, variance {variance:.3f} and lag-1 correlation {correlation:.3f}"
        text += ", against 0, 2/3 and 1/4 for a Markovian model at small tau"
        if not binding:
            return Finding("Recovered noise", NOT_CHECKED, f"{text}; only the paper's estimators rest on that")
        return Finding("Recovered noise", worst(levels), text, "use the marginal likelihood")
