"""The rate of a Markovian model along each CV, between the same two states.

A poor CV mixes the states with the barrier, so its model crosses too often. The models have no memory, since memory
makes up for much of that and hides the difference. They share one tau, since their rates change with it.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from ...dynamics import Estimate
from ...ensemble import Ensemble
from ...errors import InputError, MdlangevinWarning
from ...inference import fit
from ...model import Model
from ..verdict import diagnose

UNKNOWN = Estimate(math.nan, math.inf)
_LOWEST_BARRIER = 0.5  # kT


@dataclass(frozen=True, eq=False)
class Crossing:
    """The model along one CV and its rate from A to B. If there is no rate, `note` says why."""

    model: Model | None = None
    rate: Estimate = UNKNOWN
    verdict: str = ""
    note: str = ""

    @property
    def log_error(self) -> float:
        """The whole error of the logarithm of the rate."""
        return self.rate.error / self.rate.value


def own_tau(ensemble: Ensemble) -> float | None:
    """Return the spacing that a Markovian fit chooses by itself, or None if there is no fit."""
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):
        try:
            return fit(ensemble, memory=0, progress=False).tau
        except InputError:
            return None


def crossing(tau: float | None, job: tuple[Ensemble, float, float]) -> Crossing:
    """Fit the runs along one CV, and time the passage between the places of A and B."""
    ensemble, start, end = job
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):  # the verdict carries what they say
        try:
            model = fit(ensemble, tau, memory=0, progress=False)
            verdict = diagnose(model, ensemble).overall
        except InputError as error:
            return Crossing(note=f"it cannot be fitted: {error}")
        if _is_level(model, start, end):
            return Crossing(model, verdict=verdict, note="its profile has no barrier between A and B")
        try:
            passage = model.mfpt(start, end, precision=0.03)
        except InputError as error:
            return Crossing(model, verdict=verdict, note=f"its model gives no rate: {error}")
    return Crossing(model, passage.rate, verdict, passage.caution)


def _is_level(model: Model, start: float, end: float) -> bool:
    """Whether a way leads from start to end on which no place lies well above the lowest on both its sides."""
    period = model.periods[0]
    for step in ((end - start) % period, (end - start) % period - period) if period else (end - start,):
        energy = model.free_energy(start + step * np.linspace(0.0, 1.0, 200))  # NaN, and so no way, across a gap
        floor = np.maximum(np.minimum.accumulate(energy), np.minimum.accumulate(energy[::-1])[::-1])
        if np.max(energy - floor) < _LOWEST_BARRIER:
            return True
    return False
