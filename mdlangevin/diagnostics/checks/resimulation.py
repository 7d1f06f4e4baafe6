"""Runs of the model from the starts of the data, for posterior predictive checks of the runs' whole course."""

from dataclasses import dataclass

import numpy as np

from ...dynamics import Domain, Dynamics, simulation
from ...dynamics.splines import lattice
from ...inference.frames import Frames
from ...memory.correlation import velocity_autocorrelation, velocity_frames

_MODEL_FRAMES = 1_500_000
_MODEL_STEPS = 50_000_000
_FEWEST_COPIES, _MOST_COPIES = 4, 16
_SHORTEST, _LONGEST = 32, 20_000  # frames of a run that are compared, if it has them
_PARTS = 8  # of the runs, whose scatter gives the error of the autocorrelation
_LOWEST_SHOT = 0.7  # kT: a run that starts less far above the lowest place nearby starts in a basin


@dataclass(frozen=True, eq=False)
class PairedRuns:
    """Runs of one kind and one length, with copies by the model. Positions are in the unit box, and not wrapped.

    Attributes
    ----------
    domain : Domain
    are_shots : bool
        True for shots, and False for runs that start in a basin or under an umbrella.
    both : ndarray, (1 + copies, runs, frames, cvs)
        The data, and then the model's copies.
    biases : ndarray, (runs, 2, cvs)
    samples : ndarray, (runs,)
        The independent sample that each run belongs to.
    spacing : float
        In ps.
    """

    domain: Domain
    are_shots: bool
    both: np.ndarray
    biases: np.ndarray
    samples: np.ndarray
    spacing: float

    @property
    def data(self) -> np.ndarray:
        """The data alone."""
        return self.both[0]

    def positions(self) -> np.ndarray:
        """Return `both` in the units of the CVs, and wrapped."""
        return self.domain.from_unit(self.domain.wrap(self.both))

    def select(self, rows: np.ndarray) -> "PairedRuns":
        """Return some of the runs."""
        return PairedRuns(
            self.domain, self.are_shots, self.both[:, rows], self.biases[rows], self.samples[rows], self.spacing
        )

    def contrast(self, numerators: np.ndarray, denominators: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the ratio of two sums over runs for the data and for the model, and the error of the difference.

        Both arrays are (1 + copies, runs, ...), with the data first. The error is the larger of what the scatter
        between the data's samples and between the model's runs imply.
        """
        totals = [denominators[rows].sum(axis=(0, 1)).clip(1e-300) for rows in (slice(1), slice(1, None))]
        data, model = numerators[:1].sum(axis=(0, 1)) / totals[0], numerators[1:].sum(axis=(0, 1)) / totals[1]
        by_sample = np.zeros((self.samples.max() + 1, *numerators.shape[2:]))
        np.add.at(by_sample, self.samples, numerators[0] - data * denominators[0])
        of_data = (by_sample**2).sum(axis=0) / totals[0] ** 2
        of_model = ((numerators[1:] - model * denominators[1:]) ** 2).sum(axis=(0, 1)) / totals[1] ** 2
        return data, model, np.sqrt(np.maximum(of_data, (len(numerators) - 1) * of_model) + of_model)


@dataclass(frozen=True, eq=False)
class Resimulation:
    """Data and model side by side, both by finite differences at one spacing.

    Attributes
    ----------
    kinds : tuple of PairedRuns
        The shots and the basin runs, where there are any. The rest is of the first of them.
    time : ndarray
    data, model, error : ndarray, (times, cvs)
        The normalised velocity autocorrelations, and the standard error of the data's.
    data_ends, model_ends : ndarray, (runs, cvs)
        Where the runs are after `duration` ps.
    samples : int
        Independent samples among the data's runs.
    """

    kinds: tuple[PairedRuns, ...]
    time: np.ndarray
    data: np.ndarray
    model: np.ndarray
    error: np.ndarray
    data_ends: np.ndarray
    model_ends: np.ndarray
    duration: float
    samples: int

    @classmethod
    def of(cls, dynamics: Dynamics, frames: Frames, every: int) -> "Resimulation | None":
        """Repeat each run with the model, or return None if too few start where the model knows.

        The frames should be close, to show the velocity at the start. The autocorrelation takes `every` so many.
        """
        if not (kinds := _kinds(dynamics, frames)):
            return None
        runs, domain = kinds[0], dynamics.domain
        data, model = runs.data[:, ::every], runs.both[1:].reshape(-1, *runs.data.shape[1:])[:, ::every]
        lags = max(1, min(int(np.clip(8 * velocity_frames(data), 10, 200)), data.shape[1] // 2))
        part = runs.samples % _PARTS
        parts = [velocity_autocorrelation(data[part == k], lags) for k in np.unique(part)]
        return cls(
            kinds,
            np.arange(lags) * frames.tau * every,
            velocity_autocorrelation(data, lags),
            velocity_autocorrelation(model[: 4 * len(data)], lags),
            np.std(parts, axis=0) / np.sqrt(max(len(parts) - 1, 1)),
            domain.from_unit(domain.wrap(data[:, -1])),
            domain.from_unit(domain.wrap(model[:, -1])),
            (data.shape[1] - 1) * frames.tau * every,
            int(runs.samples.max()) + 1,
        )

    @property
    def shots(self) -> PairedRuns | None:
        """The runs that start high up."""
        return next((runs for runs in self.kinds if runs.are_shots), None)

    @property
    def basin_runs(self) -> PairedRuns | None:
        """The runs that start in a basin or under an umbrella."""
        return next((runs for runs in self.kinds if not runs.are_shots), None)


def _kinds(dynamics: Dynamics, frames: Frames) -> tuple[PairedRuns, ...]:
    """Sort the runs into shots and basin runs, by how high above a well they start, and copy each kind."""
    domain = dynamics.domain
    firsts, opening, of_run = np.unique(frames.origins, return_index=True, return_inverse=True)
    lengths = np.zeros(len(firsts), dtype=np.int64)
    np.maximum.at(lengths, of_run, np.minimum(frames.segments[:, 2] - frames.origins, _LONGEST))
    starts, biases, samples = domain.from_unit(frames.values[firsts]), frames.biases[opening], frames.samples[opening]
    known = (domain.visits(frames.values[firsts]) > 0) & (lengths > 3) & frames.undriven[opening]
    are_shots = np.zeros(len(firsts), dtype=bool)
    if (free := known & ~biases[:, 1].any(axis=1)).any():
        are_shots[free] = _height_above_a_well(dynamics, starts[free]) > _LOWEST_SHOT
    kinds = []
    for kind in (True, False):
        if not (chosen := known & (are_shots == kind)).any():
            continue
        # Runs may have been stopped for where they got to, so only the time that nearly all of them last is compared.
        weights = np.ceil(10 * lengths[chosen] / lengths[chosen].max()).astype(int)
        length = int(np.quantile(np.repeat(lengths[chosen], weights), 0.04))
        rows = np.flatnonzero(chosen & (lengths >= length))
        steps = simulation.steps_per_frame(dynamics, frames.tau, biases[rows, 1].max())
        budget = int(min(_MODEL_FRAMES, _MODEL_STEPS / steps))
        length = max(min(length, budget // (_FEWEST_COPIES * len(rows))), min(length, _SHORTEST))
        rows = rows[: max(budget // (_FEWEST_COPIES * length), 1)]
        copies = int(np.clip(budget // (len(rows) * length), _FEWEST_COPIES, _MOST_COPIES))
        each = np.tile(rows, copies)
        model = domain.to_unit(simulation.simulate(dynamics, starts[each], length, frames.tau, 0, biases=biases[each]))
        noise = np.sqrt(frames.rounding + (np.exp(dynamics.block("noise")) if dynamics.layout.noisy else 0.0))
        if noise.any():
            model += np.random.default_rng(0).normal(0.0, noise, model.shape)
        data = frames.values[firsts[rows, None] + np.arange(length)]
        labels = np.unique(samples[rows], return_inverse=True)[1]
        both = np.concatenate([data, model]).reshape(-1, *data.shape)
        kinds.append(PairedRuns(domain, kind, both, biases[rows], labels, frames.tau))
    return tuple(kinds)


def _height_above_a_well(dynamics: Dynamics, starts: np.ndarray) -> np.ndarray:
    """Return how far each start lies above the lowest place within a tenth of the sampled range, in kT."""
    domain, steps = dynamics.domain, np.linspace(-0.1, 0.1, 21 if dynamics.layout.cvs == 1 else 7)
    around = domain.to_unit(starts)[:, None] + lattice(*[steps] * domain.cvs)
    points = around.reshape(-1, domain.cvs)
    energy = np.where(domain.visits(points) > 0, dynamics.free_energy(domain.from_unit(points)), np.inf)
    return dynamics.free_energy(starts) - energy.reshape(around.shape[:2]).min(axis=1)
