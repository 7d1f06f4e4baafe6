"""What all candidates share: the outcome of each half of a shot, and the two states."""

from dataclasses import dataclass

import numpy as np

from ...ensemble import Ensemble, TopologyMass
from ...errors import InputError
from ...model import Model
from ...sampling.runs import independent_samples, unwrapped_runs
from ...shooting.outcomes import UNCOMMITTED, A, B, around, halves_of, outcomes


@dataclass(frozen=True, eq=False)
class Shots:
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
    def of(cls, ensemble: Ensemble, basins: tuple[float, float]) -> "Shots":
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
        labels = independent_samples(ensemble, unwrapped_runs(ensemble))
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
        return float(abs(shortest(np.diff(self.centres[:, axis]), period)[0]))


def shortest(steps: np.ndarray, period: float | None) -> np.ndarray:
    """Return differences of a CV by the shorter way round."""
    return steps - period * np.round(steps / period) if period else steps


def gathered(values: np.ndarray, period: float | None) -> np.ndarray:
    """Return the values of a periodic CV as the images that lie nearest to their circular mean."""
    if not period:
        return values
    mean = np.angle(np.exp(2j * np.pi * values / period).sum()) * period / (2 * np.pi)
    mean += period * np.round((np.median(values) - mean) / period)
    return mean + shortest(values - mean, period)


def single_cv(ensemble: Ensemble, axis: int) -> Ensemble:
    """Return the runs along one of the CVs. The basins belong to the first."""
    mass = ensemble.topology_mass
    return ensemble.replace(
        runs=[run[:, axis] for run in ensemble.runs],
        period=ensemble.periods[axis],
        names=ensemble.names[axis],
        units=ensemble.units[axis],
        basins=None if axis else ensemble.basins,
        topology_mass=mass
        and TopologyMass(mass.positions[:, [axis]], mass.inverse[:, [axis]][..., [axis]], mass.exact),
    )


def borders(model: Model) -> tuple[float, float] | None:
    """Return the places halfway from the top of a model's barrier to each well, or None if it has no barrier."""
    if model.states is None:
        return None
    top = float(model.states.top)
    to_a, to_b = model.states.a - top, model.states.b - top
    if period := model.periods[0]:  # the wells next to the top, one on each side
        to_b, to_a = sorted((to_a % period, to_b % period))
        to_a -= period
    return top + float(to_a) / 2, top + float(to_b) / 2


def _centre_and_width(values: np.ndarray, period: float | None) -> tuple[float, float]:
    values = gathered(values, period)
    return float(np.median(values)), float(values.std())
