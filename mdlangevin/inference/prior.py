"""Gaussian priors: wide ones on the scalars, and roughness penalties whose strength the data choose."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..dynamics import Basis, Dynamics

_SCALAR_WIDTH = 2.5  # of the logarithm of a mass, a friction or a rate, around its first guess
_ENERGY_WIDTH = 1e3  # kT
_PINNED = 1e3  # precision of the mean of a log profile, which a scalar already provides
_STRENGTHS = (1e-5, 1e7)
_PROFILE_STRENGTH, _PROFILE_STRENGTH_WIDTH = 30.0, 3.0  # a wide log-normal that steadies a barely seen profile
_TRIALS = np.linspace(-1.0, 1.0, 161)


@dataclass
class _Penalty:
    where: slice  # among the free parameters
    root: np.ndarray  # the penalty is strength * |root @ parameters|^2 / 2
    reach: float = 4.0  # how far the log of the strength may move at once
    last_move: float = 0.0


class Prior:
    """The prior on the free parameters of a layout.

    Parameters
    ----------
    guess : Dynamics
        The scalars are centred on its values, and the splines on zero.
    free : ndarray of bool
        A spline is free or fixed as a whole.
    strengths : dict
        Smoothing strength of each spline to start from.
    """

    def __init__(self, guess: Dynamics, free: np.ndarray, strengths: dict[str, float]) -> None:
        layout = guess.layout
        centre, fixed = guess.parameters.copy(), np.eye(layout.size) / _SCALAR_WIDTH**2
        self._penalties, self.strengths = {}, {}
        for name, basis in layout.bases.items():
            block = layout.blocks[name]
            centre[block] = 0.0
            fixed[block, block] = np.eye(basis.size) / _ENERGY_WIDTH**2 if name == "energy" else _PINNED / basis.size
            if free[block.start]:
                start = int(free[: block.start].sum())
                self._penalties[name] = _Penalty(slice(start, start + basis.size), _root(basis, name == "energy"))
                self.strengths[name] = strengths.get(name, 1.0 if name == "energy" else _PROFILE_STRENGTH)
        self.centre, self._fixed = centre[free], fixed[np.ix_(free, free)]

    @property
    def precision(self) -> np.ndarray:
        """The inverse of the prior's covariance."""
        total = self._fixed.copy()
        for name, penalty in self._penalties.items():
            total[penalty.where, penalty.where] += self.strengths[name] * penalty.root.T @ penalty.root
        return total

    def cost(self, parameters: np.ndarray) -> float:
        """Return minus the log density, without its normalisation."""
        away = parameters - self.centre
        return 0.5 * float(away @ self.precision @ away)

    def adapt(self, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> None:
        """Set each strength to where the evidence peaks, for a likelihood that is quadratic about `parameters`."""
        pull = information @ (parameters - self.centre) - gradient
        for name, penalty in self._penalties.items():
            rows = np.zeros((len(penalty.root), len(parameters)))
            rows[:, penalty.where] = penalty.root
            solved = np.linalg.solve(information + self.precision, np.column_stack([rows.T, pull]))
            variances, axes = np.linalg.eigh(rows @ solved[:, :-1])
            means = axes.T @ rows @ solved[:, -1]
            trials = np.clip(self.strengths[name] * np.exp(penalty.reach * _TRIALS), *_STRENGTHS)[:, None]
            change = trials - self.strengths[name]
            shrink = np.maximum(1.0 + change * variances, trials / self.strengths[name] * (change < 0) + 1e-12)
            cost = (np.log(shrink / trials) + change * means**2 / shrink).sum(axis=1)
            if name != "energy":
                cost += (np.log(trials[:, 0] / _PROFILE_STRENGTH) / _PROFILE_STRENGTH_WIDTH) ** 2
            move = math.log(trials[np.argmin(cost), 0] / self.strengths[name])
            if move * penalty.last_move < 0:  # keeps the strength and the parameters from chasing each other
                penalty.reach /= 3.0
            self.strengths[name], penalty.last_move = self.strengths[name] * math.exp(move), move


@cache
def _root(basis: Basis, energy: bool) -> np.ndarray:
    """Return a square root of the roughness: of U's third differences, or of a log profile's second and first."""
    form = basis.roughness(3) if energy else basis.roughness(2) + (math.pi / max(basis.shape)) ** 2 * basis.roughness(1)
    scales, axes = np.linalg.eigh(form)
    keep = scales > 1e-14 * scales[-1]
    return (axes[:, keep] * np.sqrt(scales[keep])).T
