"""Whether frames of a given spacing can show a model's inertia."""

import numpy as np

from .equations import Dynamics

_MOST_DAMPING = 3.0  # friction times spacing: by the next frame a velocity has fallen to 5 %
_MOST_TURN = 2.6  # radians of an oscillation between frames; at pi it cannot be told from a slower one
_MOST_RELAXATION = 1.5  # relaxation times of the position between frames


def relaxes_between_frames(dynamics: Dynamics, tau: float) -> bool:
    """Return whether even the position forgets itself by the next frame, so that any faster diffusion would fit too."""
    points = dynamics.to_points(dynamics.domain.typical(100))
    friction = np.abs(np.linalg.eigvals(dynamics.response(points))).max(axis=1)
    return bool(np.median(dynamics.squared_frequency(points) / friction) * tau > _MOST_RELAXATION)


def resolves_inertia(dynamics: Dynamics, tau: float) -> bool:
    """Return whether, where most frames are, a velocity lasts from one frame to the next."""
    points = dynamics.to_points(dynamics.domain.typical(100))
    damping = np.abs(np.linalg.eigvals(dynamics.response(points, 2.0 / tau))).max(axis=1)
    turn = np.sqrt(dynamics.squared_frequency(points))
    return bool(np.median(damping) * tau < _MOST_DAMPING and np.median(turn) * tau < _MOST_TURN)
