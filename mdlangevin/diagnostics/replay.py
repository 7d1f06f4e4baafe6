"""The data against runs of the model from the same starts: velocity autocorrelation and outcomes."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..dynamics import Dynamics, simulation
from ..inference.frames import Frames
from ..memory.correlation import velocity_autocorrelation, velocity_frames
from .findings import GOOD, Finding, grade

_MODEL_FRAMES = 300_000
_PARTS = 8


@dataclass(frozen=True, eq=False)
class Replay:
    """Data and model side by side, both by finite differences at the spacing of the fit.

    Attributes
    ----------
    time : ndarray
    data, model, error : ndarray, (times, cvs)
        The normalised velocity autocorrelations, and the standard error of the data's.
    data_ends, model_ends : ndarray, (runs, cvs)
        Where the runs are after `duration` ps.
    samples : int
        Independent samples among the data's runs.
    """

    time: np.ndarray
    data: np.ndarray
    model: np.ndarray
    error: np.ndarray
    data_ends: np.ndarray
    model_ends: np.ndarray
    duration: float
    samples: int

    @classmethod
    def of(cls, dynamics: Dynamics, frames: Frames) -> "Replay | None":
        """Repeat each segment of the frames with the model, or return None if too few start where the model knows."""
        domain = dynamics.domain
        firsts = frames.segments[:, 1] - 1
        known = np.flatnonzero(domain.visits(frames.values[firsts]) > 0)
        if len(known) < 2:
            return None
        # Runs may have been stopped for where they got to, so only the time that nearly all of them last is compared.
        lengths = frames.lengths[known] + 1
        length = int(np.quantile(np.repeat(lengths, np.ceil(10 * lengths / lengths.max()).astype(int)), 0.04))
        known = known[lengths >= length]
        data = domain.from_unit(frames.values[firsts[known, None] + np.arange(length)])
        chosen = np.repeat(np.arange(len(known)), np.clip(_MODEL_FRAMES // (len(known) * length), 1, 20))
        model = simulation.simulate(
            dynamics, data[chosen, 0], length, frames.tau, 0, biases=frames.biases[known[chosen]]
        )
        lags = max(1, min(int(np.clip(8 * velocity_frames(data), 10, 200)), length // 2))
        part = frames.samples[known] % _PARTS
        parts = [velocity_autocorrelation([data[i] for i in np.flatnonzero(part == k)], lags) for k in np.unique(part)]
        data_ends, model_ends = (domain.from_unit(domain.wrap(domain.to_unit(runs[:, -1]))) for runs in (data, model))
        return cls(
            np.arange(lags) * frames.tau,
            velocity_autocorrelation(data, lags),
            velocity_autocorrelation(model, lags),
            np.std(parts, axis=0) / np.sqrt(max(len(parts) - 1, 1)),
            data_ends,
            model_ends,
            (length - 1) * frames.tau,
            len(np.unique(frames.samples[known])),
        )

    def shares(self, basins: tuple[float, float]) -> np.ndarray:
        """Return the shares of runs that end in A, in B and in neither, for the data and for the model, (2, 3)."""
        ends = self.data_ends[:, 0], self.model_ends[:, 0]
        inside = np.array([[np.mean(end <= basins[0]), np.mean(end >= basins[1])] for end in ends])
        return np.column_stack([inside, 1 - inside.sum(axis=1)])

    def findings(self, basins: tuple[float, float] | None, remedy: str) -> list[Finding]:
        """Compare the autocorrelations, and where the runs end."""
        gap = np.abs(self.data - self.model).max()
        level = grade(gap, 5 * np.quantile(self.error, 0.9), 0.08, 0.25)
        velocity = Finding(
            "Velocity autocorrelation", level, f"the model's differs from the data's by {gap:.3f} at most", remedy
        )
        distance = max(
            stats.ks_2samp(*pair, method="asymp").statistic
            for pair in zip(self.data_ends.T, self.model_ends.T, strict=True)
        )
        level = grade(distance, 1.95 * np.sqrt(1 / self.samples + 1 / len(self.model_ends)), 0.12, 0.3)
        text = f"after {self.duration:.3g} ps the distributions of the runs differ by {distance:.2f} at most"
        if basins is not None:
            (a, b, _), (model_a, model_b, _) = 100 * self.shares(basins)
            text = f"{text}: {a:.0f} % are in A and {b:.0f} % in B, against {model_a:.0f} % and {model_b:.0f} %"
        text += "" if level == GOOD else ", so the CV may miss a slow variable"
        return [velocity, Finding("Outcomes", level, text, "keep every shot, or try another CV or a second one")]
