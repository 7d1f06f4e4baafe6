"""From a parameter vector to the tables that the filter reads, with their exact derivatives."""

import math

import numpy as np

from ..dynamics import Dynamics, Layout
from ..dynamics.splines import lattice
from ..dynamics.warp import warp_polynomials
from ..runtime.dual import pack
from .filter import Tables

COMPLEX_STEP = 1e-30  # the imaginary part of f(x + ih) is h f'(x), with no rounding error from a difference


def drift_intervals(layout: Layout) -> int:
    """Return the number of intervals of the drift table along each axis."""
    return max(layout.shape_cells) * (8 if layout.cvs == 1 else 4) if layout.shape_cells else 0


def linear_propagator(generator: np.ndarray, cvs: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return ``exp(generator * step)`` and the covariance that the thermal noise builds up in that time.

    A Taylor series for a short time is doubled up to the full step. Unlike ``P - E P E^T`` this keeps the small
    variance of the position to full precision.
    """
    norm = np.abs(generator.real[..., cvs:, cvs:]).sum(axis=-1).max() * step
    doublings = max(0, math.ceil(math.log2(norm / 0.25))) if 0 < norm < 1e9 else 0
    scaled = generator * (step / 2**doublings)
    term = np.zeros_like(scaled)
    term[..., cvs:, cvs:] = -(scaled + scaled.swapaxes(-1, -2))[..., cvs:, cvs:]
    noise, power = term.copy(), scaled
    propagator = np.eye(scaled.shape[-1]) + scaled
    for order in range(2, 12):
        term = scaled @ term / order
        term = term + term.swapaxes(-1, -2)
        power = scaled @ power / order
        noise += term
        propagator += power
    for _ in range(doublings):
        noise += propagator @ noise @ propagator.swapaxes(-1, -2)
        propagator = propagator @ propagator
    return propagator, noise


class TableBuilder:
    """Builds the tables for one layout, one length of a drift and one choice of free parameters."""

    def __init__(self, layout: Layout, free: np.ndarray, step: float, rounding: np.ndarray) -> None:
        self._layout, self._step, self._rounding = layout, step, rounding
        self._seeds = np.eye(layout.size)[:, free]  # derivative of each parameter by each free one
        self._intervals = drift_intervals(layout)
        self._nodes = lattice(*[np.linspace(0.0, 1.0, self._intervals + 1)] * layout.cvs)
        basis = layout.bases["energy"]
        tangents = basis.polynomials(self._seeds[layout.blocks["energy"]])
        self._energy = pack(np.zeros(tangents.shape[:-1]), tangents)
        self._shape_seeds = [
            layout.bases[name].design(self._nodes) @ self._seeds[layout.blocks[name]] for name in layout.shape_blocks
        ]

    def values(self, dynamics: Dynamics) -> Tables:
        """Return the tables as floats."""
        layout = self._layout
        return Tables(
            layout.bases["energy"].polynomials(dynamics.block("energy")),
            dynamics.warp.table if dynamics.warp else np.empty((0, 5)),
            self._drift(layout.generator(dynamics.parameters, dynamics.shapes(self._nodes))),
            np.stack([dynamics.speed, dynamics.speed @ dynamics.speed.T]),
            self._rounding + (np.exp(dynamics.block("noise")) if layout.noisy else 0.0),
        )

    def duals(self, dynamics: Dynamics) -> Tables:
        """Return the tables as duals. The energy table is overwritten by the next call."""
        layout, seeds, plain = self._layout, self._seeds, self.values(dynamics)
        self._energy[..., 0] = plain.energy
        drift, root = self._generator_tangents(dynamics)
        square = np.einsum("abp,cb->acp", root, dynamics.speed)
        warp, noise = np.empty((0, 5, seeds.shape[1])), np.zeros((layout.cvs, seeds.shape[1]))
        if layout.warp_cells:
            nudged = dynamics.block("warp")[:, None] + 1j * COMPLEX_STEP * seeds[layout.blocks["warp"]]
            warp = warp_polynomials(layout.bases["warp"], nudged).imag / COMPLEX_STEP
        if layout.noisy:
            noise = np.exp(dynamics.block("noise"))[:, None] * seeds[layout.blocks["noise"]]
        speed = np.stack([root, square + square.swapaxes(0, 1)])
        return Tables(self._energy, *map(pack, plain[1:], (warp, drift, speed, noise)))

    def _generator_tangents(self, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of the drift table and of L.

        At a node they depend on the parameters only through the scalars and the shapes' values there.
        """
        layout, cvs, scalars = self._layout, self._layout.cvs, self._layout.scalars
        nudges = 1j * COMPLEX_STEP * np.eye(scalars + len(self._shape_seeds), scalars + 1 + len(layout.modes))
        shapes = dynamics.shapes(self._nodes)[:, None] + nudges[:, scalars:]
        generator = layout.generator(dynamics.parameters[:scalars] + nudges[:, :scalars], shapes)
        local = np.stack([*linear_propagator(generator, cvs, self._step), generator], axis=2).imag / COMPLEX_STEP
        chain = np.empty((len(self._nodes), len(nudges), self._seeds.shape[1]))
        chain[:, :scalars] = self._seeds[:scalars]
        for index, seeds in enumerate(self._shape_seeds):
            chain[:, scalars + index] = seeds
        flat = local.reshape(*local.shape[:2], -1).swapaxes(1, 2) @ chain
        tangents = flat.reshape(len(flat), *local.shape[2:], -1)
        return self._layers(tangents[:, 0], tangents[:, 1], tangents[:, 2]), tangents[0, 2, :cvs, cvs : 2 * cvs]

    def _drift(self, generator: np.ndarray) -> np.ndarray:
        return self._layers(*linear_propagator(generator, self._layout.cvs, self._step), generator)

    def _layers(self, propagator: np.ndarray, noise: np.ndarray, generator: np.ndarray) -> np.ndarray:
        cvs, intervals = self._layout.cvs, self._intervals
        slopes = [np.zeros_like(generator)] * cvs
        if intervals:
            grid = generator.reshape(*[intervals + 1] * cvs, *generator.shape[1:])
            slopes = [np.gradient(grid, 1 / intervals, axis=axis).reshape(generator.shape) for axis in range(cvs)]
        return np.stack([propagator, noise, *slopes], axis=1)
