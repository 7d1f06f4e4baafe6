"""Histograms of runs under a recorded bias, from its energy: static biases, metadynamics and its kin.

A bias that changes slowly has the form ``V(q, t) = v(q) + c(t) + r``, with a small remainder r. The level c(t) does
not move the CVs, so the frames weighted by ``exp(r)`` are those of a run under the static bias v. These are the weights
of Tiwary and Parrinello, with c(t) fitted to the printed energies in place of being integrated from the hills.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..dynamics import Basis
from .histograms import Bins, Histogram, histograms

_STATIC = 0.02  # kT: a remainder below this is the spline's own error
_DROPPED = 0.3  # of a run under a changing bias, as its transient
_EPOCHS = 3  # intervals of the spline of c(t)
_FEWEST_CROSSINGS = 4  # of the range of the CV after the transient: two round trips
_BLOCKS = 16  # at most; each holds a crossing


def reweighted(points: np.ndarray, energy: np.ndarray, force: np.ndarray, bins: Bins, blocks: int) -> list[Histogram]:
    """Return the histograms of one run in the unit box and in kT; none unless its bias has settled.

    A bias has settled if it is nearly a function of position, and the run has been back and forth under it.
    """
    bias, remainder, _ = _separated(points, energy, force, bins)
    if np.sqrt(np.mean(remainder**2)) < _STATIC * max(1.0, energy.std()):
        return histograms([bins.of(points)], bins, "reweighted bias", bias, blocks, weights=np.exp(remainder))
    points, energy, force = (values[int(_DROPPED * len(values)) :] for values in (points, energy, force))
    bias, remainder, explained = _separated(points, energy, force, bins)
    if (crossings := _crossings(points, bins)) < _FEWEST_CROSSINGS or explained < 0.5:
        return []
    weights, frames = np.exp(remainder - remainder.max()), bins.of(points)
    found = histograms([frames], bins, "reweighted bias", bias, min(crossings, _BLOCKS), True, weights / weights.mean())
    # How long the transient lasts is unknown, so the error takes in what the last half of these frames would give.
    first_half = np.bincount(frames[: len(frames) // 2], weights[: len(frames) // 2] / weights.mean(), len(bins.points))
    return [replace(one, transient=-2 * first_half * np.isfinite(one.bias)) for one in found]


def _separated(
    points: np.ndarray, energy: np.ndarray, force: np.ndarray, bins: Bins
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return v in each bin, r in each frame, and the share of the mean force at each position that v accounts for.

    That share is near zero for a spring that is dragged along, whose energy says nothing of the profile.
    """
    space, clock = Basis(bins.cells, bins.periodic, 3), Basis((_EPOCHS,), (False,), 3)
    design = space.design(points)
    both = sparse.hstack([design, clock.design(np.linspace(0.0, 1.0, len(points))[:, None])]).tocsr()
    normal, stiffness = (both.T @ both).toarray(), 1e-3 * space.roughness(3) + 1e-8 * np.eye(space.size)
    normal[: space.size, : space.size] += stiffness
    normal[space.size :, space.size :] += 1e-6 * np.eye(clock.size)
    coefficients = np.linalg.solve(normal, both.T @ energy)
    static = coefficients[: space.size]
    mean = design @ np.linalg.solve(normal[: space.size, : space.size] + space.roughness(1), design.T @ force)
    slopes = np.column_stack([space.design(points, tuple(axis)) @ static for axis in np.eye(force.shape[1], dtype=int)])
    explained = -np.sum(slopes * mean) / max(np.sum(mean**2), 1e-300)
    return space.design(bins.points) @ static, energy - both @ coefficients, float(explained)


def _crossings(points: np.ndarray, bins: Bins) -> int:
    """Return how often the run goes between the outer sixths of its frames, along the CV where that is rarest."""
    counts = []
    for values, closed in zip(points.T, bins.periodic, strict=True):
        turned = np.cos(2 * np.pi * values), np.sin(2 * np.pi * values)
        for series in turned if closed else (values,):
            low, high = np.quantile(series, [1 / 6, 5 / 6])
            counts.append(np.count_nonzero(np.diff(series[(series <= low) | (series >= high)] >= high)))
    return int(min(counts))
