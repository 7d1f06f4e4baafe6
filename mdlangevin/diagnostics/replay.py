"""The data against runs of the model from the same starts: velocity autocorrelation and outcomes."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..dynamics import Dynamics, simulation
from ..inference.frames import Frames
from ..memory.correlation import velocity_autocorrelation, velocity_frames
from .findings import GOOD, Finding, grade

OUTCOMES = "A", "B", "neither"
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
        Where the runs end.
    samples : int
        Independent samples among the data's runs.
    """

    time: np.ndarray
    data: np.ndarray
    model: np.ndarray
    error: np.ndarray
    data_ends: np.ndarray
    model_ends: np.ndarray
    samples: int

    @classmethod
    def of(cls, dynamics: Dynamics, frames: Frames) -> "Replay | None":
        """Repeat each segment of the frames with the model, or return None if too few start where the model knows."""
        domain = dynamics.domain
        firsts = frames.segments[:, 1] - 1
        known = np.flatnonzero(domain.visits(frames.values[firsts]) > 0)
        if len(known) < 2:
            return None
        data = [domain.from_unit(frames.values[firsts[i] : frames.segments[i, 2]]) for i in known]
        copies, model = int(np.clip(_MODEL_FRAMES // frames.count, 1, 20)), []
        classes = np.ceil(np.log2(frames.lengths[known] + 1.0))  # runs of like length are simulated together
        for size in np.unique(classes):
            chosen = np.repeat(np.flatnonzero(classes == size), copies)
            starts, longest = np.array([data[i][0] for i in chosen]), max(len(data[i]) for i in chosen)
            runs = simulation.simulate(
                dynamics, starts, longest, frames.tau, int(size), biases=frames.biases[known[chosen]]
            )
            model += [run[: len(data[i])] for run, i in zip(runs, chosen, strict=True)]
        lags = int(np.clip(8 * velocity_frames(data), 10, 200))
        lags = max(2, min(lags, int(np.average(frames.lengths, weights=frames.lengths)) // 2))
        part = frames.samples[known] % _PARTS
        parts = [velocity_autocorrelation([data[i] for i in np.flatnonzero(part == k)], lags) for k in np.unique(part)]
        data_ends, model_ends = (
            domain.from_unit(domain.wrap(domain.to_unit(np.array([run[-1] for run in runs])))) for runs in (data, model)
        )
        return cls(
            np.arange(lags) * frames.tau,
            velocity_autocorrelation(data, lags),
            velocity_autocorrelation(model, lags),
            np.std(parts, axis=0) / np.sqrt(max(len(parts) - 1, 1)),
            data_ends,
            model_ends,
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
        text = f"the distributions of where the runs end differ by {distance:.2f} at most"
        if basins is not None:
            (a, b, _), (model_a, model_b, _) = 100 * self.shares(basins)
            text = f"{a:.0f} % of the runs end in A and {b:.0f} % in B, against {model_a:.0f} % and {model_b:.0f} % of the model's; {text}"
        text += "" if level == GOOD else ", so the CV may miss a slow variable"
        return [velocity, Finding("Outcomes", level, text, "keep every shot, or try another CV or a second one")]
