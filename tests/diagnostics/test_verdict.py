import numpy as np
import pytest

import mdlangevin as ml

from .. import known
from ..answers import assert_agrees, barrier_of
from . import cases
from .expected import SLACK, barrier_error, variance_error


def failed(model, ensemble):
    return {finding.check for finding in ml.diagnose(model, ensemble).problems}


@pytest.mark.parametrize("case", ["", "memory_", pytest.param("valley_", marks=pytest.mark.slow)])
def test_right_models_are_good(request, case):
    diagnosis = ml.diagnose(request.getfixturevalue(f"{case}model"), request.getfixturevalue(f"{case}shots"))
    assert (diagnosis.verdict, diagnosis.problems) == ("good", [])
    assert len(diagnosis.reasons) >= 6


def test_a_right_model_is_good_on_new_data_and_a_wrong_one_is_not(model, shots):
    assert not failed(model, known.double_well(300, 2, 0.02, seed=23))
    assert not failed(known.true_double_well(), shots)
    assert "Variance" in failed(known.true_double_well(friction=7), shots)
    assert "Best supported model" in failed(known.true_double_well(height=13), shots)


@pytest.mark.slow
def test_a_large_data_set_is_not_condemned_for_a_trifle(many_shots):
    random = np.random.default_rng(0)
    shots = known.transformed(many_shots, lambda run: run + random.normal(0, 1.2e-4, len(run)))
    diagnosis = ml.diagnose(ml.fit(shots, 0.01, memory=0, noise=0), shots)
    assert diagnosis.innovations.whiteness() < 0.01
    assert diagnosis.verdict == "good"


@pytest.mark.slow
def test_the_papers_estimator_is_good_only_at_small_tau():
    shots = cases.close_frames()
    diagnosis = ml.diagnose(ml.fit(shots, method="corrected", mass=1), shots)
    assert diagnosis.verdict == "good"
    # The limits hold as friction times tau goes to zero. In the paper's table the friction is 4.17 for 5 at 0.02 ps.
    noise, bias = diagnosis.noise, (5 / 4.17 - 1) * shots.dt / 0.02
    error = len(noise.values) ** -0.5  # of the mean; with a correlation of 1/4 the variance has that too
    assert noise.values.mean() == pytest.approx(0, abs=3 * error)
    assert noise.values.var() == pytest.approx(2 / 3, abs=3 * error + 2 / 3 * bias)
    np.testing.assert_allclose(noise.autocorrelation[:4], [1, 1 / 4, 0, 0], atol=3.5 * error + 5 * shots.dt)
    assert failed(ml.fit(shots, 0.04, "corrected", mass=1), shots)
    assert "Estimator" in failed(ml.fit(shots, method="uncorrected", mass=1), shots)


def test_a_markovian_fit_of_data_with_memory_is_bad(memory_shots, memory_model):
    diagnosis = ml.diagnose(ml.fit(memory_shots, memory=0), memory_shots, best=memory_model)
    assert diagnosis.verdict == "bad"
    assert any('memory="auto"' in reason for reason in diagnosis.reasons)


@pytest.mark.parametrize(
    "tau", [pytest.param(0.1, marks=pytest.mark.slow), 0.2, pytest.param(0.5, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_the_papers_estimator_on_real_masses_is_bad(c60, c60_models, tau):
    assert ml.diagnose(ml.fit(c60["real"], tau, "corrected"), c60["real"], best=c60_models["real"]).verdict == "bad"


def test_a_missing_slow_mode_is_caught_although_the_innovations_look_white(c60, c60_models):
    model = ml.fit(c60["real"], memory=1, friction="constant")
    diagnosis = ml.diagnose(model, c60["real"], best=c60_models["real"])
    assert np.abs(diagnosis.innovations.autocorrelation).max() < 0.05  # the limit of the check on them
    assert "Best supported model" in {finding.check for finding in diagnosis.problems}


@pytest.mark.parametrize("masses", ["heavy", "real"])
def test_the_automatic_c60_models_are_unconfirmed(c60, c60_models, masses):
    diagnosis = ml.diagnose(c60_models[masses], c60[masses])
    assert (diagnosis.overall, diagnosis.problems) == ("unconfirmed", [])


@pytest.fixture(scope="module")
def diffusive_shots():
    return cases.diffusive_shots()


@pytest.mark.parametrize("mass", [None, 1])
def test_frames_without_inertia_get_a_good_overdamped_model(diffusive_shots, mass):
    model = ml.fit(diffusive_shots, mass=mass)
    assert (model.overdamped, ml.diagnose(model, diffusive_shots).verdict) == (True, "good")
    # To allow for inertia, D adds twice the covariance of successive steps to their variance: thrice the variance.
    share = np.sqrt(3) * variance_error(diffusive_shots, model.tau)
    assert_agrees(ml.Estimate(model.diffusion(1.0), model.diffusion_error(1.0)), 0.01, error_below=SLACK * 0.01 * share)
    # The force is the drift over D, so the barrier has the errors of both.
    assert_agrees(barrier_of(model), 10, error_below=SLACK * np.hypot(barrier_error(diffusive_shots, 100), 10 * share))


@pytest.mark.slow
def test_a_trace_of_inertia_leaves_a_model_of_diffusion_exact():
    shots = known.double_well(300, 40, 0.2, seed=28, friction=50)
    model = ml.fit(shots)
    assert (model.overdamped, ml.diagnose(model, shots).overall) == (True, "good")


@pytest.mark.parametrize("mass", [None, 1])
def test_the_marginal_likelihood_without_inertia_gives_only_the_diffusion_coefficient(diffusive_shots, mass):
    model = ml.fit(diffusive_shots, method="marginal", mass=mass)
    diagnosis = ml.diagnose(model, diffusive_shots)
    assert model.diffusion(1.0) == pytest.approx(0.01, rel=3 * variance_error(diffusive_shots, model.tau))
    assert diagnosis.verdict == "bad"
    assert all(
        words in diagnosis.summary() for words in ("mass and friction cannot be separated", "diffusion coefficient")
    )


@pytest.mark.filterwarnings("ignore::mdlangevin.ConvergenceWarning")
@pytest.mark.parametrize(("options", "words"), [({}, "Relaxation: "), ({"method": "marginal"}, "lower bound")])
def test_frames_far_beyond_the_relaxation_time_are_bad(options, words):
    shots = known.double_well(50, 40, 1.0, seed=27)
    diagnosis = ml.diagnose(ml.fit(shots, **options), shots)
    assert diagnosis.verdict == "bad" and words in diagnosis.summary()


@pytest.mark.slow
def test_keeping_only_reactive_shots_is_warned_of(shots):
    left, right = (
        [run for run in shots.runs if side * run[np.argmax(np.abs(run) > 0.5)] > 0][:100] for side in (-1, 1)
    )
    paired = {"shots": np.tile(np.arange(100), 2), "directions": np.repeat([1, -1], 100)}
    reactive = ml.Ensemble(left + right, shots.dt, **paired)
    assert "Only reactive shots" in failed(ml.fit(reactive), reactive)
    paths = ml.Ensemble([np.append(a[::-1], b[1:]) for a, b in zip(left, right, strict=True)], shots.dt)
    assert "Only reactive shots" in failed(known.true_double_well(), paths)


def test_a_gap_in_the_data_is_warned_of(shots):
    apart = ml.Ensemble([run[50:] for run in shots.runs if np.abs(run[50:]).min() > 0.3], shots.dt)
    model = ml.fit(apart)
    assert "Coverage" in failed(model, apart)
    with pytest.raises(ml.InputError, match="a gap lies between"):
        model.mfpt(-1, 1)
    with pytest.warns(ml.UnsampledWarning, match="gap"):
        assert np.isnan(model.free_energy_difference(-1, 1).value)


def test_other_cvs_are_refused(model, valley_shots):
    with pytest.raises(ml.InputError, match="differ from those of the model"):
        ml.diagnose(model, valley_shots)


@pytest.mark.slow
def test_two_torsions_saved_too_rarely_get_their_profile_alone():
    angles = np.stack([known.torsion(4, 600, 1.0, seed).runs for seed in (30, 31)], axis=-1)
    ensemble = ml.Ensemble(angles, 1.0, period=2 * np.pi)
    with pytest.warns(ml.InputWarning, match="no dynamics are given"):
        model = ml.fit(ensemble)
    assert (model.has_dynamics, model.measured.profile.methods) == (False, ("histogram",))
    assert np.isnan(model.friction(model.reference)).all()
