"""What further shots would bring.

Shots add their Fisher information to the inverse of the parameters' covariance. That of a shot from any place is
measured on shots of the model itself. Where the wells are measured, shots improve only the way from there to the top.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import Dynamics, Estimate, Posterior
from ..dynamics.simulation import simulate
from ..dynamics.uncertainty import STATISTICS
from ..inference.observations.frames import Frames
from ..inference.solution import likelihood_of
from ..kinetics import States
from ..model import Model
from ..runtime.threads import serial_blas

_RUNS, _LONGEST = 60, 150  # simulated from each place, and their frames
MOST_SHOTS = 100_000
_TOP_FIRST = 0.97  # the top is preferred unless another place gives an error under this share of its


@dataclass(frozen=True, eq=False)
class Forecast:
    """The error of the barrier, from the side where it is larger, after more two-way shots from one of some places."""

    barriers: tuple[Estimate, Estimate]
    modelled: np.ndarray  # (2,): the statistical variance of each that shots can lower
    gradients: np.ndarray  # (2, free)
    covariance: np.ndarray
    information: np.ndarray  # (places, free, free), of one shot

    def error(self, shots: float, row: int) -> float:
        """Return the error in kT after so many more shots from the place in this row."""
        after = np.linalg.solve(
            np.eye(len(self.covariance)) + shots * self.covariance @ self.information[row], self.covariance
        )
        now, then = (
            np.einsum("bi,ij,bj->b", self.gradients, matrix, self.gradients) for matrix in (self.covariance, after)
        )
        lost = self.modelled * (1 - then / now.clip(1e-300))
        return math.sqrt(max(found.error**2 - loss for found, loss in zip(self.barriers, lost, strict=True)))

    def best(self, shots: float) -> int:
        """Return the row of the place where so many shots lower the error most. The first is the top."""
        return int(
            np.argmin([self.error(shots, row) * (1 if row else _TOP_FIRST) for row in range(len(self.information))])
        )

    def shots_for(self, goal: float, row: int) -> float:
        """Return about how many shots from a place bring the error to `goal`; infinity if none do."""
        counts = np.unique(np.geomspace(10, MOST_SHOTS, 41).round(-1))
        return float(next((count for count in counts if self.error(count, row) <= goal), math.inf))


def forecast(model: Model, places: Sequence[ArrayLike], length: float) -> Forecast:
    """Return what shots of `length` ps a half would bring to a fitted model that has a barrier."""
    assert model.states is not None and model.tau is not None
    posterior = model.free_fit or model.posterior
    dynamics, free = posterior.dynamics, posterior.free
    frames, information = int(np.clip(length / model.tau, 4, _LONGEST)) + 1, []
    for place in places:
        starts = np.tile(np.ravel(place), (_RUNS, 1)).astype(float)
        runs = Frames.of_arrays(simulate(dynamics, starts, frames, model.tau, 0), dynamics.domain, model.tau)
        with serial_blas():
            likelihood = likelihood_of(runs, dynamics, free)
            information.append(np.nan_to_num(likelihood.expand(dynamics.parameters).information) * 2 / _RUNS)
    covariance = posterior.covariances[0][np.ix_(free, free)]
    return Forecast(*_barriers(model, model.states, posterior), covariance, np.array(information))


def _barriers(
    model: Model, states: States, posterior: Posterior
) -> tuple[tuple[Estimate, Estimate], np.ndarray, np.ndarray]:
    """Return the barrier from A and from B, and the variance and the gradient of what is modelled of each."""
    dynamics, places = posterior.dynamics, np.reshape([states.a, states.b, states.top], (3, -1)).astype(float)
    if profile := model.measured.profile:
        for well in places[:2]:
            way = well + np.linspace(0.0, 1.0, 100)[:, None] * dynamics.domain.displacement(well, places[2])
            well[:] = way[max(np.cumprod(profile.region_at(way) > 0).sum() - 1, 0)]

    def heights(each: Dynamics) -> np.ndarray:
        energy = each.free_energy(places)
        return energy[2] - energy[:2]

    nudges = 1e-6 * np.eye(len(posterior.free))[posterior.free]
    gradients = [heights(dynamics.with_parameters(dynamics.parameters + nudge)) - heights(dynamics) for nudge in nudges]
    first, second = (model.free_energy_difference(well, states.top) for well in (states.a, states.b))
    errors = np.minimum(posterior.statistical_error(heights), [each.parts[STATISTICS] for each in (first, second)])
    return (first, second), errors**2, np.transpose(gradients) / 1e-6
