"""From long runs to a model, and the model beside the runs."""

from dataclasses import replace

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.diagnostics.checks.consistency import kernel_finding

from .. import known
from ..answers import assert_agrees, assert_profile, assert_time, friction_of, mass_of

ANGLES = np.linspace(-np.pi, np.pi, 121)


def volterra(runs, **options):
    return ml.fit(runs, method="volterra", progress=False, **options)


def torsion(friction):
    return ml.Model.from_profiles(ANGLES, known.stiff_torsion_energy(ANGLES), friction, 1 / 40, period=2 * np.pi)


def test_a_stiff_torsion_from_coarse_frames(stiff, tmp_path):
    volterra(stiff, tau=0.04).save(tmp_path / "model.json")
    model, places = ml.load_model(tmp_path / "model.json"), np.array([np.pi, 2.08, 1.09, -1.09])
    assert_profile(model, places, known.stiff_torsion_energy(places), error_below=0.35)
    assert_agrees(mass_of(model, np.pi), 1 / 40, error_below=0.001)
    assert_agrees(friction_of(model, np.pi), 3, error_below=0.6)
    assert (model.record.method, model.memory, model.dynamics.mass_weighting) == ("volterra", 0, None)


def test_a_mass_that_depends_on_position(stiff):
    """Seen through x = q + 0.3 sin q, the mass is m / (dx/dq)^2, and the friction stays."""
    q = np.array([np.pi, 1.09])
    model = volterra(known.transformed(stiff.cut(step=2), lambda run: run + 0.3 * np.sin(run), period=2 * np.pi))
    x, slope = q + 0.3 * np.sin(q), 1 + 0.3 * np.cos(q)
    assert_agrees(mass_of(model, x), 1 / 40 / slope**2, error_below=0.003)
    assert_profile(model, x, known.stiff_torsion_energy(q) + np.log(slope), error_below=0.35)
    assert model.friction(x[0]) == pytest.approx(3, rel=0.07)


def test_a_given_mass_keeps_the_diffusion_coefficient(stiff):
    runs = stiff.cut(step=2)
    assert volterra(runs, mass=0.05).diffusion(3.0) == pytest.approx(volterra(runs).diffusion(3.0), rel=1e-6)


@pytest.mark.slow
def test_the_transfer_and_its_report(transfer, tmp_path):
    runs = transfer.cut(step=2)
    model = volterra(runs)
    assert_time(model.mfpt(0.094, 0.31, precision=0.05), ml.Estimate(19.2, 1.8), error_below=0.2)
    study = ml.write_report(model, runs, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Mean squared displacement", "Passage time against", "agree within"))
    assert study.comparison.finding.level == study.diagnosis.verdict == "good"


def test_few_passages_are_a_doubt(transfer):
    runs = transfer.select([0]).cut(stop=20_000)
    with pytest.warns(ml.InputWarning, match="too few for a histogram"):
        model = volterra(runs)
    assert "Counted passages" in [finding.check for finding in ml.diagnose(model, runs).problems]


def test_what_is_no_equilibrium_run_is_refused(shots, stiff):
    biased = stiff.replace(bias=[ml.HarmonicBias(0.0, 1.0)] * len(stiff))
    for runs, words in ((shots, "too short"), (biased, "biased"), (stiff.cut(step=12), "too coarse")):
        with pytest.raises(ml.InputError, match=words):
            volterra(runs)
    with pytest.raises(ml.InputError, match="one kernel for all positions"):
        volterra(stiff, friction="variable")
    with pytest.raises(ml.InputError, match="the mass, unless"):
        volterra(stiff, mass="heavy")


def test_the_curves_of_free_diffusion_are_the_closed_forms():
    model = ml.Model.from_profiles(ANGLES, 0.0, 2.0, 1.0, period=2 * np.pi)
    found = ml.compare(model, model.simulate(np.zeros(4), 30_000, 0.02, seed=1), 0.0, 1.0, t_max=5.0)
    t, lags = found.msd.x, found.vacf.x[1:]
    for value, error in (found.msd[1:3], found.msd[3:]):
        assert_agrees(ml.Estimate(value, error), t - (1 - np.exp(-2 * t)) / 2, error_below=0.1 * value)
    for value, error in (found.vacf[1:3], found.vacf[3:]):
        assert_agrees(ml.Estimate(value[1::20], error[1::20]), np.exp(-2 * lags[::20]), error_below=0.03)


def test_a_wrong_friction_shows_in_the_passages_and_in_the_kernel(stiff):
    runs = stiff.cut(step=2)
    kernel = ml.memory_kernel(runs, 0.5)
    assert ml.compare(torsion(3), runs).finding.level == kernel_finding(torsion(3), kernel).level == "good"
    assert ml.compare(torsion(150), runs).finding.level in ("doubtful", "bad")
    wrong = kernel_finding(torsion(6), kernel)
    assert wrong.level == "doubtful" and "disagree beyond their errors" in wrong.text
    assert kernel_finding(torsion(6), replace(kernel, at_equilibrium=False)).level == "not checked"


def test_kernels_are_compared_where_the_frames_lie(stiff):
    """The friction is wrong only on the barrier at zero, which the runs hardly visit."""
    model = torsion(3 + 20 * np.exp(-(ANGLES**2) / 0.1))
    assert kernel_finding(model, ml.memory_kernel(stiff.cut(step=2), 0.5)).level == "good"


@pytest.mark.slow
def test_the_errors_of_the_model_hold():
    scores = []
    for seed in range(20):
        model = volterra(known.stiff_torsion(4, 1000, 0.02, seed))
        rises = [(model.free_energy_difference(np.pi, q), known.stiff_torsion_energy(q) + 3.5) for q in (2.08, 1.09)]
        pairs = [*rises, (friction_of(model, np.pi), 3), (mass_of(model, np.pi), 1 / 40)]
        scores.append([(found.value - truth) / found.error for found, truth in pairs])
    assert np.all(np.sqrt(np.mean(np.square(scores), axis=0)) < 1.5)
