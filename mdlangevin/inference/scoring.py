"""Penalised Fisher scoring: the fit of one model's parameters, with the smoothing of its splines chosen on the way.

**The steps.** Each is Newton's, with the Fisher information in place of the second derivatives: it is never negative,
and the filter gives it for free. Where the model misfits it is not the true curvature, and a BFGS term learns the
difference. A step that does not lower the cost is shortened. All costs are minus a log-likelihood, so a cost of 1/2 is
one standard error in the direction in which the step goes.

**The penalty** is a Gaussian prior: one precision matrix over the free parameters, the sum of two parts.

The *fixed* part only keeps the problem well posed. It holds each scalar (the logarithm of a mass, a friction or a rate)
loosely around its first guess, pins what the likelihood cannot see (the constant in U; the mean of a log profile, which
a scalar already provides), and keeps U from running off where there are no frames.

The *adaptive* part is ``strength * |root @ coefficients|^2 / 2`` for each spline, where `root` takes differences of
neighbouring coefficients. A large strength makes the spline smooth. `Prior.adapt` moves each strength to the peak of
the evidence, so no user has to choose it. To give a new kind of spline a prior, add a `_Kind` and name it in `_kind`.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor

from ..dynamics import Basis, Dynamics, Layout
from ..runtime import progress

COMPLEX_STEP = 1e-30  # the imaginary part of f(x + ih) is h f'(x), with no rounding error from a difference
MAX_STEPS = 60  # a model that holds needs 3 to 12; one that needs more than this is reported as not converged
TOLERANCE = 0.02  # the gain that the next step promises: what is left to go is a fifth of a standard error
_LONGEST_STEP = 1.0  # in a logarithm: the information at one friction says little about one that is e times larger
_UNSEEN_STEP = 0.2  # the same for the last step, which is taken without evaluating it
_SHORTENING, _MOST_SHORTENINGS = 0.35, 8  # of a step that went uphill: down to 1/4000 of it
_STALLED = 25  # tolerances, or one standard error by default: a fit that finds no way down this near has converged
_FAR = 30.0  # a step that gains more has crossed ground so uneven that what BFGS learnt on it would mislead
_SAFE_SHARE = 0.97  # the BFGS term is used only if it leaves the rest of the information as curvature in all directions
_LEAST_CURVATURE = 0.05  # of that expected along a step; if less is seen, the BFGS term starts afresh
_LARGEST_INFORMATION = 1e18  # more comes only from a filter that has become unstable

_SCALAR_WIDTH = 2.5  # of a logarithm: a factor of 12 either way
_PINNED = 1e3  # precision of the mean of a log profile
_ENERGY_LEVEL = 1e-2  # precision of the mean of U, in 1/kT^2; any value gives the same differences
_STEEPEST = 300.0  # kT across the whole range: the width of the prior on the slope of U
_STRONGEST = 1e7  # a spline is as smooth as it can be
_STRENGTH_WIDTH = 3.0  # of a wide log-normal on the strength of a profile, which steadies one that is barely seen
_TRIALS = np.linspace(-1.0, 1.0, 161)  # moves of a log strength, as shares of its reach


class _Kind(NamedTuple):
    """A kind of spline: where its strength starts, and how weak it may get."""

    start: float
    weakest: float


_ENERGY = _Kind(1.0, 1e-5)
# Where a model misfits, the evidence would switch a strength on and off from knot to knot to mimic what is missing, and
# the fit would crawl. The floor lets its logarithm bend by about one from each knot to the next.
_LOG_PROFILE = _Kind(30.0, 1.0)
# A run holds only a few independent values of a slow variable, while the likelihood counts every frame. Left as free,
# it would make a slow mode a million times stronger at a wall than elsewhere, and build the wall of that, not of F.
_SLOW_PROFILE, _SLOW_WIDTH = _Kind(30.0, 10.0), 0.35  # the width is that of a coefficient where the frames are many
_SIGNED, _SIGNED_WIDTH = _Kind(3.0, 0.01), 3.0  # in units of the coupling's first guess


@dataclass
class _Penalty:
    where: slice  # among the free parameters
    kind: _Kind
    root: np.ndarray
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
    slow : frozenset of str
        The shapes that belong to slow modes.

    Attributes
    ----------
    centre, precision : ndarray
        The mean, and the inverse of the covariance.
    """

    def __init__(self, guess: Dynamics, free: np.ndarray, strengths: dict[str, float], slow: frozenset[str]) -> None:
        layout = guess.layout
        centre, fixed = guess.parameters.copy(), np.eye(layout.size) / _SCALAR_WIDTH**2
        self._penalties, self.strengths = {}, dict(strengths)
        for name, basis in layout.bases.items():
            block, kind = layout.blocks[name], _SLOW_PROFILE if name in slow else _kind(layout, name)
            centre[block], fixed[block, block] = 0.0, _fixed_part(basis, kind)
            if kind is _SLOW_PROFILE:
                fixed[block, block] += _scatter(basis, guess) / _SLOW_WIDTH**2
            if free[block.start]:
                start = int(free[: block.start].sum())
                self._penalties[name] = _Penalty(slice(start, start + basis.size), kind, _root(basis, kind))
                self.strengths[name] = max(strengths.get(name, kind.start), kind.weakest)
        self.centre, self.precision = centre[free], fixed[np.ix_(free, free)]
        self._fixed = self.precision.copy()
        for name in self._penalties:
            self._set_strength(name, self.strengths[name])

    def cost(self, parameters: np.ndarray) -> float:
        """Return minus the log density, without its normalisation."""
        away = parameters - self.centre
        return 0.5 * float(away @ self.precision @ away)

    def adapt(self, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> None:
        """Set each strength to where the evidence peaks, for a likelihood that is quadratic about `parameters`.

        Along the principal axes of a spline's differences, with posterior variances v and means m, raising the strength
        from s by c changes minus twice the log evidence by the sum of ``log((1 + c v) s / (s + c)) + c m^2 / (1 + c
        v)``. That is cheap, so a whole range of strengths is tried.
        """
        pull = information @ (parameters - self.centre) - gradient
        for name, penalty in self._penalties.items():
            rows, strength = np.zeros((len(penalty.root), len(parameters))), self.strengths[name]
            rows[:, penalty.where] = penalty.root
            solved = np.linalg.solve(information + self.precision, np.column_stack([rows.T, pull]))
            variances, axes = np.linalg.eigh(rows @ solved[:, :-1])
            means = axes.T @ rows @ solved[:, -1]
            trials = np.clip(strength * np.exp(penalty.reach * _TRIALS), penalty.kind.weakest, _STRONGEST)[:, None]
            change = trials - strength
            shrink = np.maximum(1.0 + change * variances, trials / strength * (change < 0) + 1e-12)  # against rounding
            cost = (np.log(shrink / trials) + change * means**2 / shrink).sum(axis=1)
            if penalty.kind is not _ENERGY:
                cost += (np.log(trials[:, 0] / penalty.kind.start) / _STRENGTH_WIDTH) ** 2
            move = math.log(trials[np.argmin(cost), 0] / strength)
            if move * penalty.last_move < 0:  # keeps the strength and the parameters from chasing each other
                penalty.reach /= 3.0
            penalty.last_move = move
            self._set_strength(name, strength * math.exp(move))

    def _set_strength(self, name: str, strength: float) -> None:
        root, where = self._penalties[name].root, self._penalties[name].where
        self.strengths[name], self.precision = strength, self.precision.copy()
        self.precision[where, where] = self._fixed[where, where] + strength * root.T @ root


def _kind(layout: Layout, name: str) -> _Kind:
    if name == "energy":
        return _ENERGY
    return _SIGNED if name in (f"shape{index + 1}" for index in layout.signed) else _LOG_PROFILE


@cache
def _fixed_part(basis: Basis, kind: _Kind) -> np.ndarray:
    mean = np.full((basis.size, basis.size), 1.0 / basis.size)
    if kind is _ENERGY:
        return _ENERGY_LEVEL * mean + basis.roughness(1) * (max(basis.cells) / _STEEPEST) ** 2
    return np.eye(basis.size) / _SIGNED_WIDTH**2 if kind is _SIGNED else _PINNED * mean


def _scatter(basis: Basis, dynamics: Dynamics) -> np.ndarray:
    """Return the quadratic form of the coefficients' scatter about their mean, without those that few frames see."""
    shares = basis.design(dynamics.to_points(dynamics.domain.typical())).mean(axis=0)
    weights = np.minimum(shares * basis.size, 1.0)
    return np.diag(weights) - np.outer(weights, weights) / weights.sum()


@cache
def _root(basis: Basis, kind: _Kind) -> np.ndarray:
    """Return a square root of the roughness: of U's third differences, or of a profile's second and first.

    So the smoothest U is a parabola, and the smoothest profile a constant.
    """
    profile = basis.roughness(2) + (math.pi / max(basis.shape)) ** 2 * basis.roughness(1)
    scales, axes = np.linalg.eigh(basis.roughness(3) if kind is _ENERGY else profile)
    keep = scales > 1e-14 * scales[-1]
    return (axes[:, keep] * np.sqrt(scales[keep])).T


class Expansion(NamedTuple):
    """Minus a log-likelihood to second order in the free parameters."""

    value: float
    scores: np.ndarray  # (samples, free): the gradient of each independent sample
    information: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of the whole."""
        return self.scores.sum(axis=0)

    @property
    def finite(self) -> bool:
        """Whether the parameters gave a valid model."""
        return bool(np.isfinite(self.value) and (np.abs(self.information) < _LARGEST_INFORMATION).all())


class Objective(Protocol):
    """Minus a log-likelihood of the whole parameter vector."""

    def value(self, parameters: np.ndarray) -> float: ...

    def expand(self, parameters: np.ndarray) -> Expansion: ...


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the scoring ended."""

    parameters: np.ndarray
    expansion: Expansion  # within one short step of the parameters
    precision: np.ndarray  # of the prior
    cost: float  # of likelihood and prior together
    converged: bool
    tolerance: float
    costs: tuple[float, ...]  # minus the log-likelihood at each step
    remaining: np.ndarray  # the step that would come next, in the free parameters

    @property
    def evidence(self) -> float:
        """The log of the likelihood integrated over the prior, by Laplace's approximation."""
        posterior = self.expansion.information + self.precision
        return -self.cost + 0.5 * float(np.linalg.slogdet(self.precision)[1] - np.linalg.slogdet(posterior)[1])

    @property
    def freedom(self) -> np.ndarray:
        """How far the data and not the prior set each free parameter, from 0 to 1."""
        information = self.expansion.information
        return np.linalg.solve(information + self.precision, information).diagonal()


class FitError(ArithmeticError):
    """The likelihood cannot be evaluated at the starting values."""


def minimise(
    objective: Objective,
    prior: Prior,
    start: np.ndarray,
    free: np.ndarray,
    bounded: int,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Optimum:
    """Minimise the objective plus the prior's cost over the `free` parameters, and adapt the prior's smoothing.

    The first `bounded` free parameters are logarithms, which move by a limited amount in one step.
    """

    def moved(step: np.ndarray) -> np.ndarray:
        trial = parameters.copy()
        trial[free] += step
        return trial

    parameters, here = start, objective.expand(start)
    if not here.finite:
        raise FitError("the likelihood is not finite at the starting values")
    costs, converged, secant = [here.value], False, np.zeros_like(here.information)
    for count in range(max_steps + 1):
        progress.step()
        prior.adapt(parameters[free], here.gradient, here.information)
        precision, cost = prior.precision, here.value + prior.cost(parameters[free])
        gradient = here.gradient + precision @ (parameters[free] - prior.centre)
        step = _step(here.information + precision, secant, gradient, bounded, _LONGEST_STEP)
        gain = -0.5 * float(gradient @ step)
        if gain < tolerance:
            step = _step(here.information + precision, secant, gradient, bounded, _UNSEEN_STEP)
            converged, parameters, cost = True, moved(step), cost + 0.5 * float(gradient @ step)
            break
        if count == max_steps:
            break
        there = objective.expand(moved(step))
        if not (there.finite and there.value + prior.cost(moved(step)[free]) < cost):
            for _ in range(_MOST_SHORTENINGS):
                step = step * _SHORTENING
                if objective.value(moved(step)) + prior.cost(moved(step)[free]) < cost:
                    break
            else:
                converged = gain < _STALLED * tolerance
                break
            there = objective.expand(moved(step))
            if not there.finite:
                break
        secant = _updated(
            secant, there.information + precision, step, there.gradient - here.gradient + precision @ step
        )
        if gain > _FAR:
            secant *= 0.0
        parameters, here = moved(step), there
        costs.append(here.value)
    return Optimum(parameters, here, precision, cost, converged, tolerance, tuple(costs), step * (not converged))


def _step(fisher: np.ndarray, secant: np.ndarray, gradient: np.ndarray, bounded: int, longest: float) -> np.ndarray:
    """Return the Newton step, damped until the logarithms move little enough."""
    try:
        cho_factor(_SAFE_SHARE * fisher + secant)
        curvature = fisher + secant
    except np.linalg.LinAlgError:
        curvature = fisher
    damping = np.zeros(len(gradient))
    while True:
        step = -np.linalg.solve(curvature + np.diag(damping), gradient)
        far = np.abs(step[:bounded]) > longest
        if not far.any():
            return step
        damping[:bounded][far] = 3.0 * damping[:bounded][far] + 0.2


def _updated(secant: np.ndarray, fisher: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Learn, by a BFGS update, the curvature that the Fisher information lacks where the model misfits."""
    image = (fisher + secant) @ step
    seen, expected = float(change @ step), float(image @ step)
    if not _LEAST_CURVATURE * expected < seen or expected <= 0.0:
        return np.zeros_like(secant)
    return secant + np.outer(change, change) / seen - np.outer(image, image) / expected


def sandwich(slope: np.ndarray, scores: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the covariance that the scatter of the samples' scores implies, whether the model holds or not.

    `slope` is the derivative of their sum by the parameters, and `precision` that of the prior.
    """
    scatter = scores - scores.mean(axis=0)
    inverse = np.linalg.inv(slope + precision)
    return inverse @ (scatter.T @ scatter * len(scores) / max(len(scores) - 1, 1) + precision) @ inverse.T


def embedded(covariance: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the covariance over all parameters, with zeros for the fixed ones."""
    full = np.zeros((len(free), len(free)))
    scale = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    variances, axes = np.linalg.eigh(0.5 * (covariance + covariance.T) / np.outer(scale, scale))
    root = scale[:, None] * axes * np.sqrt(np.abs(variances))  # rounding can turn a barely determined one negative
    full[np.ix_(free, free)] = root @ root.T
    return full
