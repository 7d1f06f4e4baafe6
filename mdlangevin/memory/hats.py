"""Hat functions of one CV, between which a kernel that depends on position is linear."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly
from scipy.ndimage import uniform_filter1d

from ..dynamics import Domain
from ..errors import InputError, whole

_FEWEST_FRAMES = 50


class Hats:
    """One function for each of `nodes`, which is one there and zero at the others. They add up to one everywhere."""

    def __init__(self, positions: int | ArrayLike, domain: Domain) -> None:
        self.nodes = nodes = _nodes(positions, domain)
        self._period = float(domain.width[0]) if domain.periodic[0] else None
        self._integral = _antiderivative(nodes, domain)
        cells = domain.from_unit(np.linspace(0.0, 1.0, len(domain.counts) + 1)[:, None])
        frames = domain.counts @ np.diff(self.integrals(cells), axis=0) / (cells[1] - cells[0])
        if frames.min() < _FEWEST_FRAMES:
            raise InputError(f"the stretches that were used hardly visit the position {nodes[frames.argmin()]:g}")

    def integrals(self, frames: np.ndarray) -> np.ndarray:
        """Return the antiderivative of each hat, (frames, nodes). Its rate of change is the hat times the velocity."""
        if self._period is None:
            return self._integral(frames[:, 0])
        turns = np.floor((frames - self.nodes[0]) / self._period)
        return self._integral((frames - turns * self._period)[:, 0]) + turns * self._integral(self._integral.x[-1])


def _antiderivative(nodes: np.ndarray, domain: Domain) -> PPoly:
    unit = np.eye(len(nodes))
    if domain.periodic[0]:
        edges, heights = np.r_[nodes, max(nodes[0] + domain.width[0], nodes[-1])], np.vstack([unit, unit[0]])
    else:
        edges = np.r_[nodes[0] - domain.width, nodes, nodes[-1] + domain.width]
        heights = np.vstack([unit[0], unit, unit[-1]])
    slopes = np.diff(heights, axis=0) / np.diff(edges)[:, None].clip(1e-12 * domain.width)
    return PPoly(np.stack([slopes, heights[:-1]]), edges).antiderivative()


def _nodes(positions: int | ArrayLike, domain: Domain) -> np.ndarray:
    if domain.cvs > 1:
        raise InputError("a kernel that depends on position is supported for one CV only")
    if np.ndim(positions) == 0:
        count = whole(positions, "the number of positions", 2, 20)
        spread = np.quantile(domain.typical(2000), np.linspace(0.03, 0.97, count))
        if domain.periodic[0]:  # a circle has no ends: go round from its deepest well, and favour the others
            cells, first = len(domain.counts), int(uniform_filter1d(domain.counts, 9, mode="wrap").argmax())
            weights = np.r_[0.0, np.cumsum(np.roll(domain.counts, -first) ** 0.5)]
            steps = np.interp(np.arange(count) / count, weights / weights[-1], np.arange(cells + 1))
            spread = np.sort(domain.from_unit((first + steps) / cells % 1.0))
        return spread + np.arange(count) * 1e-9 * domain.width
    nodes = np.asarray(positions, dtype=float)
    if nodes.ndim != 1 or not 2 <= len(nodes) <= 20 or not (np.diff(nodes) > 0).all():
        raise InputError("positions must be 2 to 20 rising values")
    if domain.periodic[0] and np.ptp(nodes) > domain.width[0] * (1 + 1e-4):
        raise InputError(f"the positions span {np.ptp(nodes):g}, more than the period of {domain.width[0]:g}")
    return nodes
