"""The exact likelihood of diffusion along one CV, however long the step.

The Smoluchowski equation becomes a jump process on fine cells, with the rate ``D / h^2 exp(-(U_j - U_i) / 2)`` from a
cell to its neighbour (Bicout and Szabo). Its generator Q has detailed balance, so one symmetric eigenproblem gives
``P = exp(tau Q) = R exp(tau lambda) L^T``. A change dQ changes P by ``R (Phi * (L^T dQ R)) L^T``, where Phi holds the
divided differences of ``exp(tau lambda)``. The cost does not grow with the number of frames.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import convolve1d

from ..dynamics import Dynamics
from .frames import Frames
from .scoring import Expansion

_CELLS_PER_STEP = 4  # in the rms step between frames
_WIDEST_CELL, _MOST_CELLS = 1 / 100, 400  # the first in the unit box
_MARGIN = 1.5  # steps, beyond the outermost frames
_OVER_A_CELL = np.array([1, 22, 1]) / 24  # turns values at the centres of cells into means over them
_FLOOR = 1e-9  # added to each probability: it is above their rounding, and bounds the cost of an outlier


class _Modes(NamedTuple):
    right: np.ndarray
    left: np.ndarray
    exponents: np.ndarray  # tau lambda
    up: np.ndarray  # the rate along each edge, times tau
    down: np.ndarray


@dataclass(frozen=True, eq=False)
class _Window:
    """The steps that were taken under one umbrella, or under none, on the cells that they reach."""

    steps: np.ndarray  # their indices among the counted frames
    pair_of_step: np.ndarray
    starts: np.ndarray  # the cells of each distinct pair
    ends: np.ndarray
    counts: sparse.csr_array  # (samples, pairs)
    width: float
    closed: bool
    umbrella: np.ndarray  # its energy in each cell
    energy: np.ndarray  # (cells, parameters): the derivatives of U
    log_diffusion: np.ndarray  # (edges, parameters): those of log D, from each cell to the next

    @classmethod
    def of(cls, frames: Frames, steps: np.ndarray, bias: np.ndarray, template: Dynamics) -> "_Window":
        domain, layout, after = frames.domain, template.layout, frames.counted[steps]
        moves, first = (frames.values[after] - frames.values[after - 1])[:, 0], frames.values[after[0] - 1]
        starts = (first + domain.shortest(frames.values[after - 1] - first))[:, 0]
        step = float(np.sqrt(np.mean(moves**2))) + 1e-9
        low = min(starts.min(), (starts + moves).min()) - _MARGIN * step
        span = max(starts.max(), (starts + moves).max()) + _MARGIN * step - low
        if closed := bool(domain.periodic[0] and span >= 1):
            span = 1.0
        cells = int(np.clip(span / min(step / _CELLS_PER_STEP, _WIDEST_CELL), 8, _MOST_CELLS))
        width = span / cells
        centres = (low + width * (np.arange(cells) + 0.5))[:, None]
        one, other = (np.floor((at - low) / width).astype(np.int64) % cells for at in (starts, starts + moves))
        pairs, pair_of_step = np.unique(one * cells + other, return_inverse=True)
        samples = frames.samples[frames.segment_of_counted[steps]]
        counts = sparse.csr_array(
            (np.ones(len(steps)), (samples, pair_of_step)), (frames.samples.max() + 1, len(pairs))
        )

        inside, basis = centres if domain.periodic[0] else centres.clip(0.0, 1.0), layout.bases["energy"]
        energy, log_diffusion = np.zeros((cells, layout.size)), np.zeros((cells - (not closed), layout.size))
        beyond = basis.design(inside, (1,)).toarray() * (centres - inside)  # U goes on straight
        energy[:, layout.blocks["energy"]] = basis.design(inside).toarray() + beyond
        log_diffusion[:, layout.blocks["thermal_velocity"]], log_diffusion[:, layout.blocks["friction"]] = 2.0, -1.0
        if layout.shape_cells:
            edges = centres[: len(log_diffusion)] + width / 2
            shape = layout.bases["shape0"].design(edges if domain.periodic[0] else edges.clip(0.0, 1.0))
            log_diffusion[:, layout.blocks["shape0"]] = -shape.toarray()
        umbrella = 0.5 * bias[1] * domain.shortest(centres - bias[0])[:, 0] ** 2
        return cls(
            steps, pair_of_step, *np.divmod(pairs, cells), counts, width, closed, umbrella, energy, log_diffusion
        )

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells on both sides of each edge."""
        lower = np.arange(len(self.log_diffusion))
        return lower, (lower + 1) % len(self.energy)

    def modes(self, parameters: np.ndarray, tau: float) -> _Modes:
        """Diagonalise the generator."""
        (lower, upper), energy = self.edges, self.energy @ parameters + self.umbrella
        rate, rise = tau * np.exp(self.log_diffusion @ parameters) / self.width**2, energy[upper] - energy[lower]
        up, down, cells = rate * np.exp(-rise / 2), rate * np.exp(rise / 2), len(energy)
        symmetric = -np.diag(np.bincount(lower, up, cells) + np.bincount(upper, down, cells))
        symmetric[lower, upper] = symmetric[upper, lower] = rate
        exponents, vectors = np.linalg.eigh(symmetric)
        root = np.exp((energy - energy.min()) / 2)[:, None]
        return _Modes(vectors * root, vectors / root, np.minimum(exponents, 0.0), up, down)

    def propagator(self, modes: _Modes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return P between cells, and the R and the L that it is made of."""
        rim = "wrap" if self.closed else "nearest"
        right, left = (convolve1d(vectors, _OVER_A_CELL, axis=0, mode=rim) for vectors in modes[:2])
        return np.maximum(right * np.exp(modes.exponents) @ left.T, 0.0) + _FLOOR, right, left

    def expand(self, parameters: np.ndarray, tau: float, free: np.ndarray) -> Expansion:
        """Return minus the log-likelihood of these steps to second order."""
        modes, (lower, upper) = self.modes(parameters, tau), self.edges
        chances, right, left = self.propagator(modes)
        half_rise = (self.energy[upper] - self.energy[lower]).T[free] / 2
        mobility = self.log_diffusion.T[free]
        gaps = -np.abs(modes.exponents[:, None] - modes.exponents) - 1e-300
        divided = np.exp(np.maximum.outer(modes.exponents, modes.exponents)) * np.expm1(gaps) / gaps
        leaving, arriving = modes.left[lower].T * modes.up, modes.left[upper].T * modes.down
        across, (visited, row) = modes.right[upper] - modes.right[lower], np.unique(self.starts, return_inverse=True)
        slopes = np.zeros((len(mobility), len(visited), len(chances)))
        for slope, more, steeper in zip(slopes, mobility, half_rise, strict=True):
            if len(near := np.flatnonzero((more != 0) | (steeper != 0))):  # a coefficient touches few edges
                change = leaving[:, near] * (more - steeper)[near] - arriving[:, near] * (more + steeper)[near]
                slope[:] = right[visited] @ (divided * (change @ across[near])) @ left.T
        slopes /= chances[visited]
        totals = self.counts.sum(axis=0)
        weights = np.bincount(row, totals)[:, None] * chances[visited]
        scaled = slopes[:, (likely := chances[visited] > 10 * _FLOOR)] * np.sqrt(weights[likely])
        cost = -totals @ np.log(chances[self.starts, self.ends] / self.width)
        return Expansion(float(cost), -(self.counts @ slopes[:, row, self.ends].T), scaled @ scaled.T)


class SmoluchowskiLikelihood:
    """Minus the log-likelihood of frames of one CV, under static umbrellas or none, for an overdamped layout."""

    def __init__(self, frames: Frames, template: Dynamics, free: np.ndarray) -> None:
        biases, window = np.unique(frames.biases[:, :, 0], axis=0, return_inverse=True)
        of_step, self._tau, self._free = window.ravel()[frames.segment_of_counted], frames.tau, free
        self._windows = [
            _Window.of(frames, np.flatnonzero(of_step == number), bias, template) for number, bias in enumerate(biases)
        ]

    def value(self, parameters: np.ndarray) -> float:
        """Return minus the log-likelihood; infinity for parameters that overflow."""
        cost = 0.0
        with np.errstate(all="ignore"):
            for window in self._windows:
                try:
                    chances = window.propagator(window.modes(parameters, self._tau))[0]
                except np.linalg.LinAlgError:
                    return np.inf
                cost -= window.counts.sum(axis=0) @ np.log(chances[window.starts, window.ends] / window.width)
                cost += 0.0 if abs(chances[window.starts].sum(axis=1) - 1).max() < 0.01 else np.inf
        return float(cost)

    def expand(self, parameters: np.ndarray) -> Expansion:
        """Return the value, each sample's gradient and the Fisher information."""
        if not np.isfinite(cost := self.value(parameters)):
            return Expansion(cost, np.zeros((1, self._free.sum())), np.eye(self._free.sum()))
        with np.errstate(all="ignore"):
            parts = [window.expand(parameters, self._tau, self._free) for window in self._windows]
        return Expansion(
            cost, np.sum([p.scores for p in parts], axis=0), np.sum([p.information for p in parts], axis=0)
        )

    def innovations(self, parameters: np.ndarray) -> np.ndarray:
        """Return each step less its mean, over its standard deviation, (counted frames, 1)."""
        values = np.empty(sum(len(window.steps) for window in self._windows))
        for window in self._windows:
            chances = window.propagator(window.modes(parameters, self._tau))[0]
            moves = np.subtract.outer(*[np.arange(len(chances))] * 2).T
            moves = (moves + len(moves) // 2) % len(moves) - len(moves) // 2 if window.closed else moves
            away = moves - (chances * moves).sum(axis=1, keepdims=True)
            away /= np.sqrt((chances * away**2).sum(axis=1, keepdims=True))
            values[window.steps] = away[window.starts, window.ends][window.pair_of_step]
        return values[:, None]
