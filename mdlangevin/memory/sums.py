"""The correlation sums of the Volterra equation, for all the data and with each jackknife group left out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dynamics import Domain
from .correlation import lagged_sums
from .hats import Hats
from .mean_force import MeanForce

GROUPS = 20
_CHUNK = 1 << 17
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


def jackknife_sums(
    stretches: Sequence[Stretch],
    domain: Domain,
    hats: Hats | None,
    dt: float,
    lags: int,
    groups: int = GROUPS,
) -> tuple[np.ndarray, float]:
    """Return the sums of (r, e half a frame later) times e, (1 + groups, lags, cvs + terms, terms), and <f^2>.

    r is the acceleration minus the mean force f, and e the velocity, or its products with `hats`. Every lag
    uses the same time origins: the equation then holds frame by frame, and the ends of the runs leave no error for
    the inversion to amplify. Leaving a group out also changes the mean force, here to first order.
    """
    by_bias = _batches(stretches, lags, groups)
    used = sorted({batch.group for batches in by_bias for batch in batches})
    share = _ORIGINS_FOR_INFLUENCE / sum(batch.origins.sum() for batches in by_bias for batch in batches)
    share = max(share, _SHARE_FOR_INFLUENCE)
    cvs, terms = domain.cvs, len(hats.nodes) if hats else domain.cvs
    sums, refitted = np.zeros((2, groups, lags, cvs + terms, terms))
    power, counted = 0.0, 0
    for batches in by_bias:
        force = MeanForce([(batch.group, batch.frames, batch.counted) for batch in batches], domain, dt)
        power, counted = power + force.power, counted + force.frames
        for group, frames, origins, _ in batches:
            forward = np.diff(hats.integrals(frames) if hats else frames, axis=0) / dt
            central = (forward[1:] + forward[:-1]) * (origins[:, None] / 2)
            sums[group] += lagged_sums(np.hstack([force.residual(frames), forward[1:]]), central, lags)
            if len(force.groups) > 1:
                few = int(share * len(origins)) + 1
                effect = lagged_sums(force.influence(frames[: few + lags + 1]), central[:few], lags)
                effect *= origins.sum() / origins[:few].sum()
                refitted[force.groups, :, :cvs] += effect.reshape(lags, -1, cvs, terms).swapaxes(0, 1)
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, (total - sums + refitted)[used]]), power / counted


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
