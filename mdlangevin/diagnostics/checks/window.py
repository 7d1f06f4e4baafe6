"""The paper's window for tau: longer than the memory, shorter than the velocity lasts."""

import warnings
from dataclasses import dataclass

import numpy as np

from ...ensemble import Ensemble
from ...errors import InputError, InputWarning
from ...memory import MemoryKernel, memory_kernel
from ...memory.correlation import velocity_autocorrelation, velocity_frames
from ...sampling.runs import unwrapped_runs
from ..findings import DOUBTFUL, GOOD, NOT_CHECKED, Finding

_SPIKE_FRAMES = 3.5  # finite differences spread an instantaneous friction over this many
_MOST_FRAMES = 2_000_000


@dataclass(frozen=True, eq=False)
class Window:
    """The spacings, in ps, at which a Markovian underdamped model can hold, and the kernel that sets the lower end."""

    lower: float
    upper: float
    kernel: MemoryKernel | None

    @classmethod
    def of(cls, ensemble: Ensemble, kernel: MemoryKernel | None = None) -> "Window":
        """Find the window from the kernel's decay and from where the velocity autocorrelation falls to 1/e."""
        if ensemble.n_frames > _MOST_FRAMES:
            some = ensemble.select(range(0, len(ensemble), -(-ensemble.n_frames // _MOST_FRAMES)))
            ensemble = some.cut(stop=_MOST_FRAMES)
        if kernel is None:
            try:
                with warnings.catch_warnings(action="ignore", category=InputWarning):
                    kernel = memory_kernel(ensemble)
            except InputError:  # the runs are too short or too coarse for one, which leaves the lower end open
                kernel = None
        runs = unwrapped_runs(ensemble)
        lags = min(int(10 * velocity_frames(runs)) + 3, max(map(len, runs)) - 1, 5000)
        correlation = velocity_autocorrelation(runs, lags).min(axis=1)
        crossing = np.interp(-np.exp(-1.0), -np.minimum.accumulate(correlation), np.arange(lags))
        decay = kernel.decay_time if kernel else 0.0
        return cls(
            decay if kernel and decay > _SPIKE_FRAMES * kernel.time[1] else 0.0, float(crossing * ensemble.dt), kernel
        )

    def __str__(self) -> str:
        memory = (
            f"the kernel decays in {self.lower:.2g} ps" if self.lower else "the kernel decays within about three frames"
        )
        memory = memory if self.kernel else "the runs are too short or too coarse for a kernel"
        return f"{memory} and the velocity decorrelates in {self.upper:.2g} ps"

    def finding(self, tau: float, binding: bool) -> Finding:
        """Say whether tau lies inside. That is `binding` only for the paper's estimators."""
        inside = self.lower <= 1.5 * tau and tau <= self.upper
        text = f"{self}; tau = {tau:g} ps is {'between the two' if inside else 'not between the two'}"
        if not binding:
            return Finding("Window for tau", NOT_CHECKED, f"{text}; only the paper's estimators rest on that")
        remedy = "choose a tau between the two, or use the marginal likelihood with memory"
        return Finding("Window for tau", DOUBTFUL if not inside else GOOD if self.kernel else NOT_CHECKED, text, remedy)
