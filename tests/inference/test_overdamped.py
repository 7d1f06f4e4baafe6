"""Frames too far apart to show inertia."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import mdlangevin as ml
from mdlangevin.dynamics import Dynamics, Layout
from mdlangevin.inference.lag_time import Observations
from mdlangevin.inference.smoluchowski import SmoluchowskiLikelihood
from mdlangevin.sampling.runs import Runs

from .. import known
from ..liquids import Liquid


def thinned(ensemble, spacing):
    return ensemble.replace(runs=[run[:: round(spacing / ensemble.dt)] for run in ensemble.runs], dt=spacing)


def exact_time(diffusion):
    """From -1 to 1 in the double well, by quadrature."""
    q, step = np.linspace(-2, 1, 3001, retstep=True)
    weight = np.exp(-known.double_well_energy(q))
    return (np.cumsum(weight) / weight / diffusion(q))[q >= -1].sum() * step**2


def spring_runs(period=None):
    """An Ornstein-Uhlenbeck process with a spring of 20 and D = 0.05, every 1 ps: one relaxation time."""
    random, q = np.random.default_rng(0), np.zeros((30, 40))
    for frame in range(1, 40):
        q[:, frame] = q[:, frame - 1] / np.e + random.normal(0, np.sqrt((1 - np.e**-2) / 20), 30)
    return q, ml.Ensemble(q, 1.0, period, bias=[ml.HarmonicBias(0, 20)] * 30)


def flat(data, **layout):
    layout = Layout(data.domain.periodic, (8,), overdamped=True, **layout)
    friction = np.log(data.domain.width**2 / 0.05)
    return Dynamics(data.domain, layout, np.zeros(layout.size)).with_blocks(friction=friction)


def test_the_propagator_is_that_of_the_ornstein_uhlenbeck_process():
    q, ensemble = spring_runs()
    dynamics, width = flat(data := Observations(Runs.of(ensemble))), data.domain.width.item()
    likelihood = SmoluchowskiLikelihood(data.frames(1), dynamics, np.ones(dynamics.layout.size, dtype=bool))
    scores = (q[:, 1:] - q[:, :-1] / np.e) / (deviation := np.sqrt((1 - np.e**-2) / 20))
    exact = -(norm.logpdf(scores) - np.log(deviation / width)).sum()
    assert likelihood.value(dynamics.parameters) == pytest.approx(exact, abs=3)  # binning scatters it by about 1
    np.testing.assert_allclose(likelihood.innovations(dynamics.parameters)[:, 0], scores.ravel(), atol=0.06)


@pytest.mark.parametrize("period", [None, 1.5])
def test_its_gradient_is_that_of_its_value(period):
    data, random = Observations(Runs.of(spring_runs(period)[1])), np.random.default_rng(1)
    dynamics = flat(data, shape_cells=(4,))
    parameters, way = (0.3 * random.normal(size=dynamics.layout.size) for _ in range(2))
    parameters += dynamics.parameters
    likelihood = SmoluchowskiLikelihood(data.frames(1), dynamics, np.ones(len(way), dtype=bool))
    slope = (likelihood.value(parameters + 1e-4 * way) - likelihood.value(parameters - 1e-4 * way)) / 2e-4
    assert likelihood.expand(parameters).gradient @ way == pytest.approx(slope, rel=1e-4)


@pytest.fixture(scope="module")
def bumpy():
    runs = known.diffusing(1000, 20, 0.5, seed=0)
    return runs, ml.fit(runs)


def test_a_diffusion_coefficient_that_varies_threefold(bumpy):
    runs, model = bumpy
    q, barrier, passage = (
        np.linspace(-1.1, 1.1, 9),
        model.free_energy_difference(-1, 0),
        model.mfpt(-1, 1, precision=0.04),
    )
    assert (abs(model.diffusion(q) - known.bumpy_diffusion(q)) < 3 * model.diffusion_error(q)).all()
    assert (model.diffusion_error(q) < 0.08 * model.diffusion(q)).all()
    assert abs(barrier.value - 10) < 3 * barrier.error < 1.2
    assert abs(np.log(passage.value / exact_time(known.bumpy_diffusion))) < 3 * passage.error / passage.value < 1.2
    assert ml.diagnose(model, runs).verdict == "good"


def test_no_mass_is_reported_and_the_file_keeps_the_lags(bumpy, tmp_path):
    model = bumpy[1]
    assert model.record.method == "overdamped" and np.isnan([model.mass, model.friction(0)]).all()
    assert "Mass" not in model.summary() and "Friction" not in model.summary()
    model.save(tmp_path / "model.json")
    again = ml.load_model(tmp_path / "model.json")
    assert (again.record, again.overdamped, again.diffusion(0)) == (model.record, True, model.diffusion(0))


@pytest.mark.slow
def test_its_rate_and_its_runs_are_those_of_diffusion(bumpy):
    true = known.true_double_well(friction=50)
    dynamics = ml.dynamics.inertia.overdamped_limit(true.dynamics)
    model = replace(true, posterior=replace(true.posterior, dynamics=dynamics))
    assert model.mfpt(-1, 1, precision=0.02).value == pytest.approx(exact_time(lambda q: 0.02), rel=0.08)
    steps = np.diff(model.simulate(np.zeros(20_000), 2, 0.02).runs)
    assert steps.var() == pytest.approx(2 * 0.02 * 0.02, rel=0.05)  # 1 % of chance, and 2 % each of force and inertia


def test_slow_memory_leaves_no_markovian_lag():
    runs = known.double_well(300, 8, 0.5, seed=0, friction=20, modes=[(60, 0.2, 0)])
    found = ml.diagnose(ml.fit(runs, method="overdamped"), runs)
    assert found.verdict == "bad" and "Markovian lag" in [finding.check for finding in found.problems]


@pytest.mark.slow
def test_the_c60_windows_a_picosecond_apart(c60_reference):
    windows = ml.read_windows("data/c60/umbrella/windows.txt", begin=10, temperature=300)
    assert known.rms(ml.fit(thinned(windows, 1.0)), *c60_reference) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [0.2, 1.0])
def test_the_double_well_with_high_friction(spacing):
    scores = []
    for seed in range(6):
        model = ml.fit(known.double_well(500, 40, spacing, seed, friction=50))
        assert model.overdamped and model.diffusion(1.0) == pytest.approx(0.02, rel=0.05)
        scores += [(found.value - 10) / found.error for found in map(model.free_energy_difference, (-1, 1), (0, 0))]
    assert np.sqrt(np.mean(np.square(scores))) < 1.66  # the 99.9 % point for twelve


@pytest.mark.slow
def test_two_cvs():
    friction, places = 10 * known.FRICTION_MATRIX, np.array([[-1, 0.5], [0.0, 0.0]])
    model = ml.fit(known.valley(500, 15, 0.3, 0, friction, h=0.001))
    barrier = model.free_energy_difference(*places)
    assert model.overdamped and abs(barrier.value - 6) < 3 * barrier.error < 1.2
    np.testing.assert_allclose(model.diffusion(places[0]), np.linalg.inv(friction), atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [0.5, 1.0])
@pytest.mark.parametrize("case", ["butane_torsion", "sodium_chloride", "glycol_torsion"])
def test_a_thinned_liquid_is_right_or_not_called_good(case, spacing):
    liquid = Liquid(case)
    runs = thinned(liquid.ensemble("shots"), spacing)
    found = liquid.deviations(model := ml.fit(runs))[0]
    assert ml.diagnose(model, runs).verdict != "good" or abs(found.value) < 3 * found.error
