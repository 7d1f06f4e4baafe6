import numpy as np
import pytest

import mdlangevin as ml

from .. import known
from ..answers import Limits, assert_agrees, assert_profile, barrier_of, friction_of, mass_of


@pytest.mark.parametrize("tau", [0.04, 0.2, *(pytest.param(tau, marks=pytest.mark.slow) for tau in (0.01, 0.02, 0.1))])
def test_friction_and_barrier_hold_at_every_tau(many_shots, tau):
    model, limits = ml.fit(many_shots, tau, "marginal", mass=1), Limits(many_shots, tau=tau)
    assert_agrees(friction_of(model, [-1, 0, 1]), 5, error_below=limits.friction_at_known_mass)
    assert_agrees(barrier_of(model), 10, error_below=limits.rise(-1, 0))
    assert model.memory == 0


def test_markovian_data_get_the_plainest_model_on_every_frame(shots, model):
    layout = model.dynamics.layout
    assert (model.memory, layout.shape_cells, layout.warp_cells, layout.noisy, model.tau) == (
        0,
        None,
        None,
        False,
        0.02,
    )
    assert_agrees(mass_of(model, 0), 1, error_below=Limits(shots).mass)
    assert all(word in model.summary() for word in ("tau:", "memory: none", "friction: constant", "mass: fitted"))


@pytest.mark.slow
def test_a_friction_bump():
    runs, places, truth = known.double_well(2000, 2, 0.04, seed=9, bump=5), [-1, 0, 1], np.array([5, 10, 5])
    model, limits = ml.fit(runs), Limits(runs)
    local = limits.friction_at_known_mass / 5 / np.sqrt(limits.share_near(places, 0.3))  # the width of the bump
    assert_agrees(friction_of(model, places), truth, error_below=truth * np.hypot(local, limits.mass))
    assert (model.memory, model.dynamics.layout.warp_cells, model.dynamics.layout.noisy) == (0, None, False)


def test_a_torsion():
    runs, angles = known.torsion(2000, 2, 0.04, seed=10), np.linspace(-7, 7, 99)
    model = ml.fit(runs)
    assert known.rms(model, angles, known.torsion_energy(angles)) < 0.15
    assert_agrees(friction_of(model, angles), 3, error_below=Limits(runs, 3).friction)


def test_rounding_is_noticed_and_does_no_harm(many_shots):
    rounded = known.transformed(many_shots, lambda run: np.round(run / 0.005) * 0.005 + 0.0123)
    model = ml.fit(rounded, 0.01, mass=1)
    assert "rounded to 0.005" in model.summary()
    # Rounding outweighs the random force in a step of 0.01 ps, but hardly in one of 0.03 ps.
    assert_agrees(friction_of(model, 0), 5, error_below=Limits(many_shots, tau=0.03).friction_at_known_mass)
    assert_agrees(barrier_of(model), 10, error_below=Limits(many_shots).rise(-1, 0))
    assert ml.fit(rounded.select(range(200)), 0.01, mass=1, memory=0, noise=0, friction="constant").friction(0) > 15


@pytest.mark.slow
def test_noise_is_fitted(shots):
    random = np.random.default_rng(0)
    model = ml.fit(known.transformed(shots, lambda run: run + random.normal(0, 0.004, len(run))), 0.02, mass=1)
    deviation = np.exp(model.dynamics.block("noise") / 2) * model.dynamics.domain.width
    assert (deviation, model.friction(0), model.memory) == (
        pytest.approx(0.004, rel=0.05),
        pytest.approx(5, rel=0.06),
        0,
    )


@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0.0), (1e3, 0.0), (-1.0, 500.0)])
@pytest.mark.parametrize("method", ["marginal", "corrected"])
def test_units_and_offset_do_not_matter(shots, scale, offset, method):
    q, model = np.linspace(-1.2, 1.2, 25), ml.fit(shots, method=method)
    other = ml.fit(known.transformed(shots, lambda run: scale * run + offset), method=method)
    assert known.rms(other, scale * q + offset, model.free_energy(q)) < 1e-4
    assert other.friction(offset) == pytest.approx(model.friction(0), rel=1e-5)
    assert other.mass * scale**2 == pytest.approx(model.mass, rel=1e-5)


def test_a_temperature_changes_only_the_unit_of_the_mass(shots, model):
    warm = ml.fit(shots, temperature=300)
    assert warm.mass == pytest.approx(model.mass * 2.4943, rel=1e-4)
    assert warm.free_energy(0) == pytest.approx(model.free_energy(0))


def test_runs_of_any_length_and_runs_stopped_in_a_basin(many_shots):
    stopped = [run[: np.argmax(np.append(np.abs(run) > 0.95, True)) + 1] for run in many_shots.runs]
    ensemble = ml.Ensemble([*stopped, [0.1], [0.1, 0.11], [0.0, 0.01, 0.02]], 0.01)
    model, limits = ml.fit(ensemble, mass=1), Limits(ensemble)
    assert_agrees(friction_of(model, 0), 5, error_below=limits.friction_at_known_mass)
    q = np.linspace(-0.9, 0.9, 19)
    assert_profile(model, q[::3], known.double_well_energy(q[::3]), error_below=limits.rise(q[0], q[3::3]))
    assert known.rms(model, q, known.double_well_energy(q)) < 0.15
    assert ml.diagnose(model, ensemble).verdict == "good"


def test_one_long_run():
    run = known.umbrella_windows([1.0], 0.0, 2000, 0.04, seed=11)
    model = ml.fit(run, method="marginal")
    assert_agrees(friction_of(model, 1), 5, error_below=Limits(run).friction)
    assert model.record.samples >= 50


def test_the_halves_of_a_shot_are_one_sample(shots, model):
    twice = ml.Ensemble([run for run in shots.runs for _ in "ab"], shots.dt, shots=np.arange(2 * len(shots)) // 2)
    doubled = ml.fit(twice, shots.dt, friction="constant", memory=0, mass="constant")
    assert doubled.free_energy_difference(-1, 0).error == pytest.approx(
        model.free_energy_difference(-1, 0).error, rel=0.15
    )


def test_unlabelled_halves_are_recognised_by_their_opposite_velocities(c60):
    runs = [run[:20] for run in c60["heavy"].runs]
    assert ml.fit(ml.Ensemble(runs, 0.1), memory=0, friction="constant", mass=1443).record.samples == 60


def test_errors_widen_where_the_model_misfits():
    mixed = ml.Ensemble.concatenate([known.double_well(150, 2, 0.02, 12, friction) for friction in (2.0, 8.0)])
    model = ml.fit(mixed, mass=1, memory=0, friction="constant", noise=0)
    # The runs' frictions scatter by 3/ps, which a model of one friction knows nothing of.
    assert model.friction_error(0) == pytest.approx(3 / np.sqrt(len(mixed)), rel=0.2)


def test_the_result_does_not_depend_on_the_threads(shots, model, monkeypatch):
    monkeypatch.setattr("mdlangevin.runtime.threads.thread_count", lambda: 1)
    np.testing.assert_array_equal(ml.fit(shots).dynamics.parameters, model.dynamics.parameters)
