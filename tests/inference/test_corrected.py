import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.inference import paper_likelihood_curve
from mdlangevin.inference.estimators import corrected as estimator

from .. import known
from ..shooting.files import C60


@pytest.fixture(scope="module")
def fine_shots():
    return known.double_well(500, 2, 0.001, seed=5)


@pytest.mark.parametrize(
    ("method", "tau", "paper"),
    [("corrected", 0.001, 4.92), ("corrected", 0.005, 4.73), ("corrected", 0.01, 4.50), ("uncorrected", 0.001, 2.97)],
)
def test_the_papers_friction_table(fine_shots, method, tau, paper):
    model = ml.fit(fine_shots, tau, method, mass=1)
    assert model.friction([-1, 0, 1]) == pytest.approx(paper, rel=0.04)
    assert (model.record.converged, model.record.mass_source, model.tau) == (True, "given", tau)
    if (method, tau) == ("corrected", 0.001):
        assert model.free_energy_difference(-1, 0).value == pytest.approx(10, abs=0.5)


def test_the_mass_of_shots_is_found_although_they_heat_up(fine_shots):
    assert 1 / np.mean(np.diff(fine_shots.runs) ** 2 / 0.001**2) < 0.6
    model, given = (ml.fit(fine_shots, 0.01, "corrected", mass=mass) for mass in (None, 1))
    assert model.mass == pytest.approx(1, rel=0.1)
    assert model.record.mass_source == "fitted"
    assert model.friction_error(0) / model.friction(0) == pytest.approx(model.mass_error(0), rel=0.15)
    assert model.friction_error(0) > 2 * given.friction_error(0)


def test_the_iteration_contracts_by_five_twelfths(fine_shots):
    first, second, third, *_ = ml.fit(fine_shots, 0.002, "corrected", "constant", mass=1).record.history
    assert (third - second) / (second - first) == pytest.approx(5 / 12, abs=0.02)


def test_the_correction_moves_the_minimum_of_the_likelihood(fine_shots):
    frictions, truth = np.linspace(2, 7, 101), known.true_double_well()
    minima = [frictions[paper_likelihood_curve(fine_shots, truth, frictions, held=held).argmin()] for held in (0, 5)]
    assert minima == pytest.approx([35 / 12, 5], abs=0.12)


def test_non_convergence_is_reported(shots, monkeypatch):
    monkeypatch.setattr(estimator, "MAX_ITERATIONS", 2)
    with pytest.warns(ml.ConvergenceWarning):
        model = ml.fit(shots, method="corrected", friction="constant", mass=1)
    assert "did not converge" in model.summary()
    assert ml.diagnose(model, shots).verdict == "bad"


def test_a_friction_that_varies_is_found():
    model = ml.fit(known.double_well(500, 2, 0.002, seed=6, bump=5), method="corrected", mass=1)
    assert model.friction([-1, 0, 1]) == pytest.approx([5, 10, 5], rel=0.1)


def test_a_periodic_cv():
    model, angles = ml.fit(known.torsion(1000, 2, 0.005, seed=7), method="corrected", mass=1), np.linspace(-5, 5, 99)
    assert known.rms(model, angles, known.torsion_energy(angles)) < 0.15


def test_umbrella_windows():
    model = ml.fit(
        known.umbrella_windows(np.linspace(-1.2, 1.2, 13), 100, 50, 0.005, seed=8), method="corrected", mass=1
    )
    q = np.linspace(-1.2, 1.2, 49)
    assert known.rms(model, q, known.double_well_energy(q)) < 0.3


def test_the_heavy_dimer_from_the_shipped_xtc_files(c60_reference):
    first, second = ml.load_universe(C60 / "heavy_c60_only.tpr").residues
    with pytest.warns(ml.InputWarning, match="half the box"):
        shots = ml.ShootingAnalysis(ml.ComDistance(first, second), C60 / "heavy" / "*.xtc").run().results.ensemble
    model = ml.fit(shots, 0.5, "corrected", temperature=300)
    assert (model.mass, model.record.mass_source) == (pytest.approx(3600), "topology")
    assert known.rms(model, *c60_reference) < 0.6


@pytest.mark.slow
def test_the_error_bars_match_the_scatter_between_data_sets():
    models = [ml.fit(known.double_well(100, 2, 0.005, seed), method="corrected", mass=1) for seed in range(100, 160)]
    barriers = np.array([(found.value, found.error) for found in (m.free_energy_difference(-1, 0) for m in models)])
    frictions = np.array([(m.friction(0), m.friction_error(0)) for m in models])
    for values, errors in (barriers.T, frictions.T):
        assert errors.mean() == pytest.approx(values.std(ddof=1), rel=0.3)
