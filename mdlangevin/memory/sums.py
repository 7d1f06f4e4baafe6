"""The correlation sums of the Volterra equation, for all the data and with each jackknife group left out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..dynamics import Basis, Domain
from .correlation import central_share, correlation_sums

_GROUPS = 20
_CHUNK = 1 << 18
_ORIGINS_FOR_INFLUENCE = 50_000


class Stretch(NamedTuple):
    """Stationary frames, (frames, cvs), with the independent sample and the bias that they belong to."""

    positions: np.ndarray
    sample: int
    bias: object


class _Piece(NamedTuple):
    stretch: int
    first: int  # time origins, counted in inner frames
    end: int
    group: int


def jackknife_sums(
    stretches: Sequence[Stretch], domain: Domain, weights: Callable[[np.ndarray], np.ndarray], dt: float, lags: int
) -> np.ndarray:
    """Return the sums of (r, e half a frame later) times e, (1 + groups, lags, cvs + terms, terms).

    r is the acceleration minus its mean at that position, and e the velocity times `weights` of the position. Every
    lag uses the same time origins: the equation then holds frame by frame, and the ends of the runs leave no error
    for the inversion to amplify. Leaving a group out also changes the mean acceleration, here to first order.
    """
    pieces = _cut(stretches, lags)
    groups = sorted({piece.group for piece in pieces})
    pieces = [piece._replace(group=groups.index(piece.group)) for piece in pieces]

    def velocities(piece: _Piece) -> tuple[np.ndarray, np.ndarray]:
        frames = stretches[piece.stretch].positions[piece.first : piece.end + lags + 1]
        forward = np.diff(frames, axis=0) / dt * weights((frames[1:] + frames[:-1]) / 2)
        origins = (forward[1:] + forward[:-1]) / 2
        origins[piece.end - piece.first :] = 0.0
        return forward[1:], origins

    parts, cvs = [], domain.cvs
    for bias in dict.fromkeys(stretches[piece.stretch].bias for piece in pieces):
        ours = [piece for piece in pieces if stretches[piece.stretch].bias == bias]
        force = _MeanForce(stretches, ours, domain, dt, lags)
        sums = None
        for group in sorted({piece.group for piece in ours}):
            members = [piece for piece in ours if piece.group == group]
            ahead, origins = zip(*map(velocities, members), strict=True)
            later = [np.hstack([force.residual(piece), e]) for piece, e in zip(members, ahead, strict=True)]
            found = correlation_sums(later, origins, lags)[0]
            sums = np.zeros((len(groups), *found.shape)) if sums is None else sums
            sums[group] = found
        assert sums is not None
        share = min(1.0, _ORIGINS_FOR_INFLUENCE / sum(piece.end - piece.first for piece in pieces))
        short = [piece._replace(end=piece.first + 1 + int(share * (piece.end - piece.first - 1))) for piece in ours]
        effect = correlation_sums(
            [force.influence(p, len(groups)) for p in short], [velocities(p)[1] for p in short], lags
        )[0]
        scale = sum(p.end - p.first for p in ours) / sum(p.end - p.first for p in short)
        left_out = sums.sum(axis=0) - sums
        left_out[:, :, :cvs] += scale * effect.reshape(lags, len(groups), cvs, -1).swapaxes(0, 1)
        parts.append(np.concatenate([sums.sum(axis=0, keepdims=True), left_out]))
    return np.sum(parts, axis=0)


def _cut(stretches: Sequence[Stretch], lags: int) -> list[_Piece]:
    """Share the time origins out among the groups, by whole samples if there are enough of them."""
    ranks = np.unique([stretch.sample for stretch in stretches], return_inverse=True)[1]
    each, pieces = -(-_GROUPS // (ranks.max() + 1)), []
    for index, stretch in enumerate(stretches):
        origins = len(stretch.positions) - 1 - lags
        parts = min(origins, each * (origins // (each * _CHUNK) + 1))
        for part in range(parts):
            group = (ranks[index] * each + part * each // parts) % _GROUPS
            pieces.append(_Piece(index, origins * part // parts, origins * (part + 1) // parts, int(group)))
    return pieces


class _MeanForce:
    """The regression of the acceleration on a spline of the position, over the stretches of some pieces."""

    def __init__(
        self, stretches: Sequence[Stretch], pieces: list[_Piece], domain: Domain, dt: float, lags: int
    ) -> None:
        self._stretches, self._domain, self._dt, self._lags = stretches, domain, dt, lags
        runs = [stretches[index].positions for index in dict.fromkeys(piece.stretch for piece in pieces)]
        self._low = np.min([run.min(axis=0) for run in runs], axis=0)
        self._span = np.max([run.max(axis=0) for run in runs], axis=0) - self._low + 1e-9 * domain.width
        cells = np.clip((sum(map(len, runs)) / 200) ** (1 / domain.cvs) * domain.cvs, 2, 40 // domain.cvs**2 + 4)
        self._basis = Basis((int(cells),) * domain.cvs, domain.periodic, 3)
        normals = np.zeros((_GROUPS, self._basis.size, self._basis.size))
        moments = np.zeros((_GROUPS, self._basis.size, domain.cvs))
        for piece in pieces:
            last = piece.end == len(stretches[piece.stretch].positions) - 1 - lags
            points, acceleration = self._frames(piece, lags - 1 if last else 0)
            design = self._basis.design(points)
            normals[piece.group] += (design.T @ design).toarray()
            moments[piece.group] += design.T @ acceleration
        normal = normals.sum(axis=0)
        inverse = np.linalg.inv(
            normal + 1e-7 * normal.diagonal().max() * self._basis.roughness(2 if domain.cvs == 1 else 1)
        )
        # The regression balances the forward velocity, and the equation the central one, which is a little smaller.
        # Left alone, the difference would add a constant to the kernel, and its integral would never level off.
        moments = moments @ central_share(runs).T
        self._coefficients = inverse @ moments.sum(axis=0)
        self._influence = inverse @ (moments - normals @ self._coefficients)

    def residual(self, piece: _Piece) -> np.ndarray:
        """Return r over the piece and the lags that follow it."""
        points, acceleration = self._frames(piece, self._lags - 1)
        return acceleration - self._basis.design(points) @ self._coefficients

    def influence(self, piece: _Piece, groups: int) -> np.ndarray:
        """Return what each group adds to the mean acceleration there, (frames, groups * cvs)."""
        design = self._basis.design(self._frames(piece, self._lags - 1)[0])
        return design @ self._influence[:groups].swapaxes(0, 1).reshape(self._basis.size, -1)

    def _frames(self, piece: _Piece, beyond: int) -> tuple[np.ndarray, np.ndarray]:
        frames = self._stretches[piece.stretch].positions[piece.first : piece.end + beyond + 2]
        points = np.where(self._domain.periodic, self._domain.to_unit(frames), (frames - self._low) / self._span)
        return points[1:-1], np.diff(frames, 2, axis=0) / self._dt**2
