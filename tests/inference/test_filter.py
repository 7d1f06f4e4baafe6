"""The compiled filter against the exact Gaussian likelihood of linear dynamics, and its derivatives."""

import numpy as np
import pytest
from scipy import linalg, stats

import mdlangevin as ml
from mdlangevin.dynamics import EXPONENTIAL, OSCILLATING, Domain, Dynamics, Layout
from mdlangevin.dynamics.splines import centres, lattice
from mdlangevin.inference.frames import Frames
from mdlangevin.inference.marginal.likelihood import MarginalLikelihood
from mdlangevin.sampling.runs import Runs

TAU = 0.05


def frames_of(cvs, period=None, noise=0.0, bias=None):
    random = np.random.default_rng(0)
    runs = [0.5 + np.cumsum(np.cumsum(random.normal(0, 0.002, (length, cvs)), 0), 0) for length in (2, 9, 14)]
    ensemble = ml.Ensemble(runs, TAU, period, bias=bias)
    domain = Domain(np.zeros(cvs), np.ones(cvs), (bool(period),) * cvs, np.ones((4,) * cvs, dtype=int))
    return runs, Frames.of(Runs.of(ensemble), domain, 1, np.full(cvs, noise))


def exact_cost(run, drift, cvs, noise):
    """Minus the log density of a run, given its first frame, from the joint covariance of all its frames."""
    size, steps = len(drift), len(run) - 1
    source = np.zeros_like(drift)
    source[cvs:, cvs:] = -(drift + drift.T)[cvs:, cvs:]
    blocks = linalg.expm(TAU * np.block([[-drift, source], [np.zeros_like(drift), drift.T]]))
    step = blocks[size:, size:].T
    covariances = [np.diag([noise**2] * cvs + [1.0] * (size - cvs))]
    for _ in range(steps):
        covariances.append(step @ covariances[-1] @ step.T + step @ blocks[:size, size:])
    powers = [np.linalg.matrix_power(step, n) for n in range(steps + 1)]

    def between(i, j):
        return (powers[i - j] @ covariances[j])[:cvs, :cvs] if i >= j else between(j, i).T

    joint = np.block([[between(i, j) for j in range(1, steps + 1)] for i in range(1, steps + 1)])
    mean = np.concatenate([power[:cvs, :cvs] @ (run[0] - 0.5) for power in powers[1:]])
    density = stats.multivariate_normal(mean, joint + noise**2 * np.eye(len(mean)))
    return -density.logpdf((run[1:] - 0.5).ravel()) - len(mean) * np.log(2 * np.pi) / 2


@pytest.mark.parametrize(
    ("cvs", "modes", "noise"),
    [
        (1, (), 0.0),
        (1, (EXPONENTIAL,), 0.002),
        (1, (OSCILLATING,), 0.0),
        pytest.param(2, (), 0.001, marks=pytest.mark.slow),
    ],
)
def test_the_likelihood_of_a_harmonic_well_is_exact(cvs, modes, noise):
    runs, frames = frames_of(cvs, noise=noise)
    layout, points = Layout((False,) * cvs, (5,) * cvs, modes), lattice(*[centres(30)] * cvs)
    hessian = np.array([[300.0, 90.0], [90.0, 500.0]])[:cvs, :cvs]
    energy = layout.bases["energy"].project(points, np.einsum("ni,ij,nj->n", points - 0.5, hessian, points - 0.5) / 2)
    dynamics = Dynamics(frames.domain, layout, np.random.default_rng(1).uniform(0.5, 2.5, layout.size))
    dynamics = dynamics.with_blocks(energy=energy, thermal_velocity=[-1.2, -1.5, 0.4][: 2 * cvs - 1])
    drift = layout.generator(dynamics.parameters, np.zeros(1 + len(modes)))
    drift[cvs : 2 * cvs, :cvs] = -dynamics.thermal_velocity.T @ hessian
    exact = sum(exact_cost(run, drift, cvs, noise) for run in runs)
    free = np.ones(layout.size, dtype=bool)
    errors = [abs(MarginalLikelihood(frames, dynamics, free, n).value(dynamics.parameters) - exact) for n in (2, 4, 16)]
    assert errors[2] < 1e-4
    assert errors[1] < errors[0] / 10  # fourth order


@pytest.mark.parametrize(
    ("layout", "stages"),
    [
        (Layout((False,), (6,)), 1),
        (Layout((True,), (6,), (EXPONENTIAL,), (5,), 5, True), 2),
        (Layout((False,), (6,), (OSCILLATING,), (5,), 5), 4),
        pytest.param(Layout((True, True), (5, 5), (), (4, 4), None, True), 2, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_is_that_of_the_value(layout, stages):
    bias = [None, ml.HarmonicBias([0.45] * layout.cvs, 80.0), None]
    frames, random = frames_of(layout.cvs, 1.0 if layout.periodic[0] else None, bias=bias)[1], np.random.default_rng(2)
    dynamics = Dynamics(frames.domain, layout, random.normal(0, 0.4, layout.size))
    dynamics = dynamics.with_blocks(noise=-13.0) if layout.noisy else dynamics
    likelihood, here = (
        MarginalLikelihood(frames, dynamics, np.ones(layout.size, dtype=bool), stages),
        dynamics.parameters,
    )
    slopes = [
        (likelihood.value(here + step) - likelihood.value(here - step)) / 2e-6 for step in 1e-6 * np.eye(layout.size)
    ]
    expansion = likelihood.expand(here)
    assert expansion.value == pytest.approx(likelihood.value(here))
    np.testing.assert_allclose(expansion.gradient, slopes, rtol=1e-5, atol=1e-5)
