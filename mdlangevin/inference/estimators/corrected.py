"""The corrected and the uncorrected likelihood of Girardier et al., for one CV without memory.

The likelihood is the short-time propagator of (q, v), with central differences for v. Minus its logarithm is a
quadratic form in z = (1, d, u, A, B), where d is the offset from the centre of a narrow bin of the position, u the
central difference, ``A = (q' - q - u tau) / tau^2`` and ``B = (u' - u) / tau``. The frames are summed once into the
second moments of z in each bin, so an evaluation costs the same for any amount of data.

The correction adds to the moments what the true velocities would have added, with the noise held fixed. The estimator
fits, sets the correction from the friction found, and repeats until that stops moving.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...dynamics import Dynamics, Layout, Posterior
from ...ensemble import Ensemble
from ...errors import InputError, positive
from ...model import Model
from ...runtime import progress
from ...sampling.checks import check_length, check_motion
from ...sampling.runs import Runs
from ..frames import Frames
from ..masses import MassPlan
from ..options import Options
from ..record import FreeFit
from ..scoring import COMPLEX_STEP, Expansion, Optimum, embedded, minimise, sandwich
from ..solution import Problem, finer_layout

MAX_ITERATIONS = 40
_SETTLED = 2e-4  # relative change of the mean friction in an iteration
_CLEAR_GAIN = 8.0  # this likelihood counts each frame's noise twice
_NOTABLE_CHANGE = 0.25  # of the log friction over the bulk of the data; the estimator's own bias varies by less
_STEEPEST = 0.6  # of tau^2 times the force's slope in the covariance, which stops being positive at -0.75
_BINS = 400
_CHUNK = 1 << 17
_UPPER = np.triu_indices(5)
_TWICE = np.where(_UPPER[0] == _UPPER[1], 1.0, 2.0)


class Moments:
    """The second moments of z in each cell, a bin of y under one umbrella, in all and for each independent sample."""

    def __init__(self, frames: Frames, dynamics: Dynamics) -> None:
        self.frames = frames
        self._y = (dynamics.mass_weighting(frames.values) if dynamics.mass_weighting else frames.values)[:, 0]
        umbrellas, under = np.unique(frames.biases[:, :, 0], axis=0, return_inverse=True)
        segment = frames.segment_of_counted
        usable = frames.counted >= frames.segments[segment, 0] + 3
        self._index, segment = frames.counted[usable] - 2, segment[usable]
        self.count, self._samples = len(self._index), frames.samples[segment]
        self._place = frames.domain.wrap(self._y[self._index, None])[:, 0] * _BINS
        keys = under.ravel()[segment] * _BINS + self._place.astype(np.int64).clip(0, _BINS - 1)
        occupied = np.bincount(keys) > 0
        self._cell, cells = (np.cumsum(occupied) - 1)[keys], np.flatnonzero(occupied)
        self.points = ((cells % _BINS + 0.5) / _BINS)[:, None]
        self.bias_slope, self.bias_curvature = _bias_derivatives(dynamics, self.points, umbrellas[cells // _BINS])
        self.totals = np.zeros((len(cells), 5, 5))
        for rows, products in self._products():
            for i, j, product in zip(*_UPPER, products, strict=True):
                self.totals[:, i, j] += np.bincount(self._cell[rows], product, len(cells))
        self.totals[:, _UPPER[1], _UPPER[0]] = self.totals[:, _UPPER[0], _UPPER[1]]

    def by_sample(self, forms: np.ndarray) -> list[sparse.csr_array]:
        """Sum each of some quadratic forms, (forms, cells, 5, 5), over the frames of each sample in each cell."""
        shape = (self.frames.samples.max() + 1, len(self.points))
        sums, packed = [sparse.csr_array(shape) for _ in forms], forms[..., _UPPER[0], _UPPER[1]] * _TWICE
        for rows, products in self._products():
            for index, form in enumerate(packed):
                values = np.einsum("nk,kn->n", form[self._cell[rows]], products)
                sums[index] += sparse.csr_array((values, (self._samples[rows], self._cell[rows])), shape=shape)
        return sums

    def _products(self) -> Iterator[tuple[slice, np.ndarray]]:
        tau = self.frames.tau
        for start in range(0, self.count, _CHUNK):
            rows = slice(start, start + _CHUNK)
            back, here, ahead, beyond = (self._y[self._index[rows] + shift] for shift in (-1, 0, 1, 2))
            offset = self._place[rows] / _BINS - self.points[self._cell[rows], 0]
            bend, next_bend = (back - 2 * here + ahead) / (2 * tau**2), (here - 2 * ahead + beyond) / (2 * tau**2)
            z = np.stack([np.ones_like(here), offset, (ahead - back) / (2 * tau), bend, bend + next_bend])
            yield rows, z[_UPPER[0]] * z[_UPPER[1]]


def _bias_derivatives(dynamics: Dynamics, points: np.ndarray, umbrellas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope and the curvature in y of each cell's umbrella."""
    unit, (centre, spring) = dynamics.to_unit(points), umbrellas.T
    away = dynamics.domain.shortest(unit - centre[:, None])[:, 0]
    first, second = (
        (dynamics.mass_weighting(unit[:, 0], order) for order in (1, 2)) if dynamics.mass_weighting else (1.0, 0.0)
    )
    return spring * away / first, spring * (1.0 - away * second / first) / first**2


def _propagator(local: np.ndarray, variance: float, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the map from z to the residuals of q and v, (..., 2, 5), and their covariance, (..., 2, 2).

    `local`, (..., 3), is the acceleration, its slope and the log of the friction; `variance` is kT over the mass.
    The residuals are divided by tau^2 and by tau.
    """
    force, slope, friction = local[..., 0], local[..., 1], np.exp(local[..., 2])
    loss, keep = friction * tau, 1.0 - friction * tau / 2
    residuals = np.zeros((*force.shape, 2, 5), dtype=local.dtype)
    residuals[..., 0, 0], residuals[..., 0, 1], residuals[..., 0, 2] = -force / 2, -slope / 2, friction / 2
    residuals[..., 1, 0], residuals[..., 1, 1] = -force * keep, -slope * keep
    residuals[..., 1, 2] = friction * keep - slope * tau / 2
    residuals[..., 0, 3] = residuals[..., 1, 4] = 1.0
    bend = slope * tau**2 / np.sqrt(1.0 + (slope * tau**2 / _STEEPEST) ** 2)
    covariance = _symmetric(2 / 3, 1.0 - loss, 2.0 - 2 * loss + (2 * bend + 4 * loss**2) / 3)
    return residuals, covariance * (variance * friction / tau)[..., None, None]


def _correction(local: np.ndarray, held: np.ndarray, tau: float) -> np.ndarray:
    """Return what the true velocities add to the residuals' second moments; `held` is sigma^2 / tau^2."""
    loss = np.exp(local[..., 2]) * tau
    a, b = 1.0 - loss / 2, 1.0 - loss + loss**2 / 2 + local[..., 1] * tau**2 / 2
    moments = _symmetric(a * a / 3 - a / 6, (1 - b) / 12 - a / 24 + a * b / 3, (1 + b * b) / 3 - b / 12)
    return moments * held[..., None, None]


def _symmetric(first: np.ndarray | float, cross: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(first, cross, cross, second), axis=-1).reshape(*cross.shape, 2, 2)


def _inverse(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, cross, second = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
    determinant = first * second - cross**2
    return _symmetric(second, -cross, first) / determinant[..., None, None], determinant


class PaperLikelihood:
    """Minus the log-likelihood as a function of the friction and the energy, at the mass of `template`.

    Attributes
    ----------
    held : ndarray or None
        The parameters whose friction sets the correction; None gives the uncorrected likelihood.
    """

    def __init__(self, moments: Moments, template: Dynamics, free: np.ndarray) -> None:
        self._moments, self._tau = moments, moments.frames.tau
        self.held: np.ndarray | None = None
        layout, points, self._variance = template.layout, moments.points, template.thermal_velocity.item() ** 2
        self._design = np.zeros((3, len(points), layout.size))  # each local quantity is linear in the parameters
        for order in (1, 2):
            derivative = layout.bases["energy"].design(points, (order,)).toarray()
            self._design[order - 1, :, layout.blocks["energy"]] = -self._variance * derivative
        self._design[2, :, layout.blocks["friction"]] = 1.0
        if layout.shape_cells:
            self._design[2, :, layout.blocks["shape0"]] = layout.bases["shape0"].design(points).toarray()
        self._offset = -self._variance * np.stack([moments.bias_slope, moments.bias_curvature, 0 * points[:, 0]])
        self._free_design = self._design[:, :, free]

    def mean_friction(self, parameters: np.ndarray) -> float:
        """Return the friction, averaged over the frames."""
        return float(np.average(np.exp(self._design[2] @ parameters), weights=self._moments.totals[:, 0, 0]))

    def value(self, parameters: np.ndarray) -> float:
        """Return minus the log-likelihood."""
        return float((self._form(self._local(parameters), self._held_noise()) * self._moments.totals).sum())

    def expand(self, parameters: np.ndarray) -> Expansion:
        """Return the value, the gradient and the Fisher information."""
        local, totals = self._local(parameters), self._moments.totals
        residuals, covariance = (
            part.imag / COMPLEX_STEP for part in _propagator(_nudged(local), self._variance, self._tau)
        )
        precision = _inverse(_propagator(local, self._variance, self._tau)[1])[0]
        relative = precision @ covariance
        curvature = np.einsum("acij,bcij->abc", precision @ residuals @ totals, residuals)
        curvature += 0.5 * totals[:, 0, 0] * np.einsum("acij,bcji->abc", relative, relative)
        slopes = self._local_slopes(local, self._held_noise())
        gradient = np.einsum("ac,acp->p", slopes, self._free_design)
        return Expansion(self.value(parameters), gradient[None], self._chained(curvature))

    def scores(self, parameters: np.ndarray) -> np.ndarray:
        """Return the gradient of each independent sample, (samples, free)."""
        forms = self._form(_nudged(self._local(parameters)), self._held_noise()).imag / COMPLEX_STEP
        parts = zip(self._moments.by_sample(forms), self._free_design, strict=True)
        return np.sum([sums @ design for sums, design in parts], axis=0)

    def slope(self, parameters: np.ndarray) -> np.ndarray:
        """Return the derivative of the gradient when the held friction follows the parameters, as at convergence."""
        local = self._local(parameters)
        steps = 1e-5 * np.append(np.abs(local[:, :2]).max(axis=0) + 1e-3 * self._variance, 1.0)

        def slopes(at: np.ndarray) -> np.ndarray:
            return self._local_slopes(at, self._noise(at) * (self.held is not None))

        change = [(slopes(local + step) - slopes(local - step)) / (2 * step.sum()) for step in np.diag(steps)]
        return self._chained(np.stack(change, axis=1))

    def _local(self, parameters: np.ndarray) -> np.ndarray:
        return (self._design @ parameters + self._offset).T

    def _noise(self, local: np.ndarray) -> np.ndarray:
        return 2 * self._variance * np.exp(local[:, 2]) / self._tau

    def _held_noise(self) -> np.ndarray:
        return np.zeros(1) if self.held is None else self._noise(self._local(self.held))

    def _form(self, local: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Return the quadratic form in z that is minus a frame's log-likelihood."""
        residuals, covariance = _propagator(local, self._variance, self._tau)
        precision, determinant = _inverse(covariance)
        weighted = precision[..., :, :1] * residuals[..., :1, :] + precision[..., :, 1:] * residuals[..., 1:, :]
        form = (
            residuals[..., 0, :, None] * weighted[..., 0, None, :]
            + residuals[..., 1, :, None] * weighted[..., 1, None, :]
        )
        with np.errstate(invalid="ignore"):
            correction = (precision * _correction(local, held, self._tau)).sum(axis=(-1, -2))
            form[..., 0, 0] += np.log(determinant) + correction
        return 0.5 * form

    def _local_slopes(self, local: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.einsum("acij,cij->ac", self._form(_nudged(local), held).imag, self._moments.totals) / COMPLEX_STEP

    def _chained(self, curvature: np.ndarray) -> np.ndarray:
        """Carry second derivatives by the local quantities, (3, 3, cells), over to the free parameters."""
        design = self._free_design.reshape(-1, self._free_design.shape[-1])
        return design.T @ np.einsum("abc,bcp->acp", curvature, self._free_design).reshape(design.shape)


def _nudged(local: np.ndarray) -> np.ndarray:
    return local + 1j * COMPLEX_STEP * np.eye(3)[:, None, :]


@dataclass(frozen=True, eq=False)
class PaperFit:
    """The result of the iteration. The covariance holds at a known mass."""

    problem: Problem
    optimum: Optimum
    likelihood: PaperLikelihood
    history: tuple[float, ...]
    converged: bool

    def covariance(self) -> np.ndarray:
        """Return the sandwich covariance of the free parameters; this likelihood's own curvature is no guide to it."""
        parameters = self.problem.start.parameters
        return sandwich(self.likelihood.slope(parameters), self.likelihood.scores(parameters), self.optimum.precision)


def fit_paper(frames: Frames, plan: MassPlan, options: Options) -> FreeFit:
    """Fit the paper's model at the fixed mass of the plan, whose error enters the covariance."""
    progress.stage("fitting the paper's model")
    moments, corrected = Moments(frames, plan.guess), options.method == "corrected"
    reasons = {"memory": "the paper's model has none"} | ({} if options.stride else {"tau": "the frame spacing"})
    best = _iterate(Problem(frames, plan.guess, plan.guess, plan.fixed), moments, corrected)
    while (layout := finer_layout(best.problem, best.optimum)) and _gains(best, layout, moments):
        best = _iterate(best.problem.with_layout(layout), moments, corrected, warm=best)
    if (variable := options.variable_friction) is not False:
        shaped = _iterate(best.problem.with_term("friction"), moments, corrected, warm=best)
        if variable is None:
            variable, reasons["friction"] = _friction_varies(shaped)
        best = shaped if variable else best
    covariance = embedded(best.covariance(), best.problem.free)
    if plan.error:
        shift = _mass_response(best, moments) * plan.error
        covariance += np.outer(shift, shift)
    posterior = Posterior(best.problem.start, (covariance,))
    return FreeFit(posterior, frames, plan.source, best.converged, best.history, reasons)


def _iterate(problem: Problem, moments: Moments, corrected: bool, warm: PaperFit | None = None) -> PaperFit:
    """Iterate to the fixed point. The steps shrink geometrically, so Aitken's rule jumps ahead to where they end."""
    likelihood, prior = PaperLikelihood(moments, problem.start, problem.free), problem.prior()
    parameters, history = problem.start.parameters, list(warm.history if warm else ())
    likelihood.held = parameters if warm and corrected else None
    settled, last_move = False, None
    for _ in range(MAX_ITERATIONS):
        optimum = minimise(likelihood, prior, parameters, problem.free, problem.bounded, tolerance=2e-3)
        parameters = optimum.parameters
        history.append(likelihood.mean_friction(parameters))
        move, drift = np.inf, 0.0
        if likelihood.held is not None:
            move = np.log(history[-1] / likelihood.mean_friction(likelihood.held))
            drift = np.abs(parameters - likelihood.held)[problem.free][: problem.bounded].max()
        settled = not corrected or bool(abs(move) < _SETTLED and drift < 0.01)
        if settled or history[-1] * problem.frames.tau > 5.0:
            break
        ratio = move / last_move if last_move else np.nan
        if 0.0 < ratio < 0.8:
            parameters, last_move = parameters + (parameters - likelihood.held) * ratio / (1.0 - ratio), None
        else:
            last_move = move
        likelihood.held = parameters
    problem = replace(problem, start=problem.start.with_parameters(optimum.parameters), strengths=prior.strengths)
    return PaperFit(problem, optimum, likelihood, tuple(history), settled and optimum.converged)


def _gains(best: PaperFit, layout: Layout, moments: Moments) -> bool:
    """Whether more knots raise the evidence clearly, under the same correction."""
    problem, held = best.problem.with_layout(layout), best.likelihood.held
    likelihood = PaperLikelihood(moments, problem.start, problem.free)
    likelihood.held = None if held is None else best.problem.start.with_parameters(held).with_layout(layout).parameters
    finer = minimise(
        likelihood, problem.prior(), problem.start.parameters, problem.free, problem.bounded, tolerance=0.5
    )
    return finer.evidence > best.optimum.evidence + _CLEAR_GAIN


def _friction_varies(shaped: PaperFit) -> tuple[bool, str]:
    dynamics = shaped.problem.start
    points = dynamics.to_points(dynamics.domain.typical(100))
    ends = points[np.argsort(dynamics.shapes(points)[:, 0])[[1, -2]]]
    posterior = Posterior(dynamics, (embedded(shaped.covariance(), shaped.problem.free),))
    change = posterior.estimate(lambda other: np.diff(other.shapes(ends)[:, 0]))
    varies = shaped.converged and change.value > max(_NOTABLE_CHANGE, 4 * change.error)
    return varies, f"left free, its logarithm changes by {change} over the bulk of the data"


def _mass_response(best: PaperFit, moments: Moments) -> np.ndarray:
    """Return the derivative of all parameters by the logarithm of the mass."""
    dynamics, free, step = best.problem.start, best.problem.free, 1e-5
    heavier: Dynamics = dynamics.with_blocks(thermal_velocity=dynamics.block("thermal_velocity") - step / 2)
    other = PaperLikelihood(moments, heavier, free)
    other.held = best.likelihood.held
    change = other.expand(dynamics.parameters).gradient - best.likelihood.expand(dynamics.parameters).gradient
    response = (heavier.parameters - dynamics.parameters) / step
    response[free] = -np.linalg.solve(
        best.likelihood.slope(dynamics.parameters) + best.optimum.precision, change / step
    )
    return response


def paper_likelihood_curve(
    ensemble: Ensemble, model: Model, frictions: ArrayLike, held: float = 0.0, tau: float | None = None
) -> np.ndarray:
    """Evaluate the paper's likelihood at constant frictions.

    Parameters
    ----------
    ensemble : Ensemble
        Of one CV.
    model : Model
        Gives the free energy and the mass.
    frictions : array_like
        In 1/ps.
    held : float
        The friction in 1/ps that sets the correction; 0 means none.
    tau : float, optional
        In ps; by default the frame spacing.

    Returns
    -------
    ndarray
        Minus the log-likelihood per frame, up to a constant, for each friction.

    References
    ----------
    D. D. Girardier, H. Vroylandt, S. Bonella and F. Pietrucci, "Correcting systematic parametrization errors in
    underdamped Langevin models of molecular dynamics trajectories".

    Examples
    --------
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> curve = paper_likelihood_curve(examples.shots(), model, [0.5, 5.0, 50.0], held=5.0)
    >>> int(curve.argmin())
    1
    """
    check_motion(ensemble)
    if model.n_cvs > 1 or ensemble.n_cvs > 1:
        raise InputError("the paper's likelihood handles one CV")
    stride = 1 if tau is None else ensemble.stride_of(tau)
    check_length(ensemble, stride)
    dynamics = model.dynamics.with_layout(replace(model.dynamics.layout, modes=(), shape_cells=None))
    frames = Frames.of(Runs.of(model.completed(ensemble)), dynamics.domain, stride, np.zeros(1))
    moments = Moments(frames, dynamics)
    likelihood = PaperLikelihood(moments, dynamics, np.zeros(dynamics.layout.size, dtype=bool))

    def with_friction(friction: float) -> np.ndarray:
        return dynamics.with_blocks(friction=np.log([positive(friction, "a friction")])).parameters

    likelihood.held = with_friction(held) if held else None
    return np.array([likelihood.value(with_friction(friction)) for friction in np.ravel(frictions)]) / moments.count
