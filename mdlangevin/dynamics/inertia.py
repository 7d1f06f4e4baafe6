"""Whether frames of a given spacing can show a model's inertia, and the limit in which it has none.

Diffusion is the same equations with a mass too light to matter. So an overdamped model keeps such a mass, and all that
simulates a model serves for it too.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .equations import Dynamics

_MOST_DAMPING = 3.0  # friction times spacing: by the next frame a velocity has fallen to 5 %
_MOST_TURN = 2.6  # radians of an oscillation between frames; at pi it cannot be told from a slower one
_MOST_RELAXATION = 3.0  # relaxation times of the position between frames
_SEPARATION = 40.0  # of the friction from the position's fastest rate: a rate is then within 2 % of the limit


def relaxes_between_frames(dynamics: Dynamics, tau: float, position: ArrayLike | None = None) -> bool:
    """Return whether the CV forgets by the next frame where it was: at a position, or else where most frames are.

    Any faster diffusion would then fit too.
    """
    return relaxation_rate(dynamics, position) * tau > _MOST_RELAXATION


def relaxation_rate(dynamics: Dynamics, position: ArrayLike | None = None) -> float:
    """Return the squared frequency over the friction, in 1/ps: at a position, or else where most frames are."""
    points = dynamics.to_points(dynamics.domain.typical(100) if position is None else np.reshape(position, (1, -1)))
    friction = np.abs(np.linalg.eigvals(dynamics.response(points))).max(axis=1)
    return float(np.median(dynamics.squared_frequency(points) / friction))


def resolves_inertia(dynamics: Dynamics, tau: float) -> bool:
    """Return whether, where most frames are, a velocity lasts from one frame to the next."""
    if dynamics.layout.overdamped:
        return False
    points = dynamics.to_points(dynamics.domain.typical(100))
    damping = np.abs(np.linalg.eigvals(dynamics.response(points, 2.0 / tau))).max(axis=1)
    turn = np.sqrt(dynamics.squared_frequency(points))
    return bool(np.median(damping) * tau < _MOST_DAMPING and np.median(turn) * tau < _MOST_TURN)


def overdamped_limit(dynamics: Dynamics) -> Dynamics:
    """Return the dynamics marked as overdamped, with the heaviest mass that is still negligible."""
    points = dynamics.to_points(dynamics.domain.typical(100))
    friction = np.linalg.eigvalsh(dynamics.response(points))[:, 0]
    flat = 100 * np.linalg.norm(dynamics.thermal_velocity, 2) ** 2  # as if F had features a tenth of the box wide
    rates = np.maximum(dynamics.squared_frequency(points), flat) / friction
    limit = _lighter(dynamics, _SEPARATION * np.quantile(rates / friction, 0.9))
    return replace(limit, layout=replace(limit.layout, overdamped=True))


def without_inertia_at(dynamics: Dynamics, spacing: float) -> Dynamics:
    """Return overdamped dynamics with a mass so light that frames `spacing` ps apart do not show it either."""
    points = dynamics.to_points(dynamics.domain.typical(100))
    slowest = np.linalg.eigvalsh(dynamics.response(points)).min()
    return _lighter(dynamics, max(1.0, 1.5 * _SEPARATION / (slowest * spacing)))


def _lighter(dynamics: Dynamics, factor: float) -> Dynamics:
    """Divide the mass by a factor, and keep the diffusion coefficient."""
    velocity = dynamics.block("thermal_velocity").copy()
    velocity[: dynamics.layout.cvs] += 0.5 * math.log(factor)
    return dynamics.with_friction_scaled(factor).with_blocks(thermal_velocity=velocity)
