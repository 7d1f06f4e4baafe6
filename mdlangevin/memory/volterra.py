"""The discrete Volterra equation: its correlation sums, and its inversion by the midpoint rule.

The equation is ``<r(t) e(0)> = - integral_0^t K(s) <e(t - s) e(0)> ds``, where r is the acceleration minus the mean
force. For a kernel K that is the same everywhere, e is the velocity. For one that depends on position, e holds the
products of the velocity with piecewise-linear functions of the CV.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly
from scipy.ndimage import uniform_filter1d

from ..dynamics import Domain
from ..errors import InputError, whole
from .correlation import lagged_sums
from .mean_force import MeanForce

GROUPS = 20  # of the jackknife
_FEWEST_FRAMES = 50  # near each node of a basis
_CHUNK = 1 << 17  # frames in a batch
_ORIGINS_FOR_INFLUENCE, _SHARE_FOR_INFLUENCE = 50_000, 0.125  # at least; the noise of fewer inflates the errors


class Stretch(NamedTuple):
    """Stationary frames, (frames, cvs), with the independent sample and the bias that they belong to."""

    positions: np.ndarray
    sample: int
    bias: object


class _Batch(NamedTuple):
    """Pieces of stretches of one group, end to end. The masks are over the frames without the first and the last."""

    group: int
    frames: np.ndarray
    origins: np.ndarray  # those that every lag can follow within their piece
    counted: np.ndarray  # those that enter the mean force


class LinearBasis:
    """Piecewise-linear functions of one CV, each of them one at one of the `nodes` and zero at the others.

    They add up to one everywhere, so a kernel that is expanded in them is linear between the nodes.
    """

    def __init__(self, positions: int | ArrayLike, domain: Domain) -> None:
        self.nodes = nodes = _nodes(positions, domain)
        self._period = domain.periods[0]
        self._integral = _antiderivative(nodes, domain)
        cells = domain.from_unit(np.linspace(0.0, 1.0, len(domain.counts) + 1)[:, None])
        frames = domain.counts @ np.diff(self.integrals(cells), axis=0) / (cells[1] - cells[0])
        if frames.min() < _FEWEST_FRAMES:
            raise InputError(f"the stretches that were used hardly visit the position {nodes[frames.argmin()]:g}")

    def integrals(self, frames: np.ndarray) -> np.ndarray:
        """Return the antiderivatives, (frames, nodes). Each changes in time as its function times the velocity."""
        if self._period is None:
            return self._integral(frames[:, 0])
        turns = np.floor((frames - self.nodes[0]) / self._period)
        return self._integral((frames - turns * self._period)[:, 0]) + turns * self._integral(self._integral.x[-1])


def jackknife_sums(
    stretches: Sequence[Stretch],
    domain: Domain,
    basis: LinearBasis | None,
    dt: float,
    lags: int,
    groups: int,
) -> tuple[np.ndarray, float]:
    """Return the sums of (r, e half a frame later) times e, (1 + groups, lags, cvs + terms, terms), and <f^2>.

    r is the acceleration minus the mean force f, and e the velocity, or its products with a `basis`. Every lag
    uses the same time origins: the equation then holds frame by frame, and the ends of the runs leave no error for
    the inversion to amplify. Leaving a group out also changes the mean force, here to first order.
    """
    by_bias = _batches(stretches, lags, groups)
    used = sorted({batch.group for batches in by_bias for batch in batches})
    share = _ORIGINS_FOR_INFLUENCE / sum(batch.origins.sum() for batches in by_bias for batch in batches)
    share = max(share, _SHARE_FOR_INFLUENCE)
    cvs, terms = domain.cvs, len(basis.nodes) if basis else domain.cvs
    sums, refitted = np.zeros((2, groups, lags, cvs + terms, terms))
    power, counted = 0.0, 0
    for batches in by_bias:
        force = MeanForce([(batch.group, batch.frames, batch.counted) for batch in batches], domain, dt)
        power, counted = power + force.power, counted + force.frames
        for group, frames, origins, _ in batches:
            forward = np.diff(basis.integrals(frames) if basis else frames, axis=0) / dt
            central = (forward[1:] + forward[:-1]) * (origins[:, None] / 2)
            sums[group] += lagged_sums(np.hstack([force.residual(frames), forward[1:]]), central, lags)
            if len(force.groups) > 1:
                few = int(share * len(origins)) + 1
                effect = lagged_sums(force.influence(frames[: few + lags + 1]), central[:few], lags)
                effect *= origins.sum() / origins[:few].sum()
                refitted[force.groups, :, :cvs] += effect.reshape(lags, -1, cvs, terms).swapaxes(0, 1)
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, (total - sums + refitted)[used]]), power / counted


def invert(driving: np.ndarray, correlation: np.ndarray, dt: float) -> np.ndarray:
    """Return K at dt/2, 3 dt/2, ..., (..., times, a, b).

    Parameters
    ----------
    driving : ndarray, (..., times + 1, a, b)
        The left side at 0, dt, 2 dt, ...
    correlation : ndarray, (..., times, b, b)
        That of e at dt/2, 3 dt/2, ...
    """
    *lead, times, size, _ = correlation.shape
    kernel = np.zeros((*lead, driving.shape[-2], times * size))
    backward = np.ascontiguousarray(correlation[..., ::-1, :, :]).reshape(*lead, times * size, size)
    inverse = np.linalg.pinv(correlation[..., 0, :, :], 1e-10)
    for step in range(times):
        known = kernel[..., : step * size] @ backward[..., (times - 1 - step) * size : (times - 1) * size, :]
        kernel[..., step * size : (step + 1) * size] = -(driving[..., step + 1, :, :] / dt + known) @ inverse
    return kernel.reshape(*lead, -1, times, size).swapaxes(-2, -3)


def at_frames(midpoints: np.ndarray) -> np.ndarray:
    """Return K at 0, dt, ... from K at the midpoints, (samples, times, ...).

    Finite differences round off the cusp of a kernel at zero: they raise its first midpoint by 29/120 of its change
    in one frame, and its second by 1/120. That is taken out.
    """
    change = (midpoints[:, 1:2] - midpoints[:, :1]) * 120 / 92
    sharp = np.concatenate(
        [midpoints[:, :1] - change * 29 / 120, midpoints[:, 1:2] - change / 120, midpoints[:, 2:]], 1
    )
    return np.concatenate([sharp[:, :1] - change / 2, (sharp[:, 1:] + sharp[:, :-1]) / 2], axis=1)


def _batches(stretches: Sequence[Stretch], lags: int, groups: int) -> list[list[_Batch]]:
    """Share the time origins out among the groups, by whole samples if there are enough. Each bias has its own list."""
    stretches = [stretch for stretch in stretches if len(stretch.positions) > lags + 1]
    ranks = np.unique([stretch.sample for stretch in stretches], return_inverse=True)[1]
    sizes = np.bincount(ranks, [len(stretch.positions) - 1 - lags for stretch in stretches])
    shares = np.ceil(groups * sizes / sizes.sum() - 0.25).clip(1).astype(np.int64)  # a long run is cut into blocks
    pieces: dict[object, dict[int, list[tuple[np.ndarray, bool]]]] = {}
    for stretch, each, offset in zip(stretches, shares[ranks], (np.cumsum(shares) - shares)[ranks], strict=True):
        origins = len(stretch.positions) - 1 - lags
        parts = min(origins, each * (origins // (each * _CHUNK) + 1))
        for part in range(parts):
            frames = stretch.positions[origins * part // parts : origins * (part + 1) // parts + lags + 1]
            group = int(offset + part * each // parts) % groups
            pieces.setdefault(stretch.bias, {}).setdefault(group, []).append((frames, part == parts - 1))
    return [[batch for item in ours.items() for batch in _joined(*item, lags)] for ours in pieces.values()]


def _joined(group: int, pieces: list[tuple[np.ndarray, bool]], lags: int) -> list[_Batch]:
    """Join pieces, each with whether it ends its stretch, into batches of a size that suits the cache."""
    lengths, batches = np.array([len(frames) for frames, _ in pieces]), []
    for rows in np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(np.cumsum(lengths) // _CHUNK)) + 1):
        origins, counted = np.zeros((2, lengths[rows].sum()), dtype=bool)
        for row, end in zip(rows, np.cumsum(lengths[rows]), strict=True):
            origins[end - lengths[row] + 1 : end - lags] = True
            counted[end - lengths[row] + 1 : end - (1 if pieces[row][1] else lags)] = True
        frames = pieces[rows[0]][0] if len(rows) == 1 else np.concatenate([pieces[row][0] for row in rows])
        batches.append(_Batch(group, frames, origins[1:-1], counted[1:-1]))
    return batches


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
