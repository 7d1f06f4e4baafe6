"""Energies in kJ/mol and kcal/mol, angles in degrees, and what the report says of runs that were cut."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.diagnostics.findings import Finding, grade
from mdlangevin.report import tables
from mdlangevin.report.text import ensemble_rows


def test_energies_in_other_units(c60_models, model):
    heavy = c60_models["heavy"]
    thermal, joules, calories = (heavy.free_energy_difference(1.0, 1.2, unit=u) for u in ("kT", "kJ/mol", "kcal/mol"))
    assert (joules.value, joules.error) == pytest.approx((2.49434 * thermal.value, 2.49434 * thermal.error), rel=1e-4)
    assert (calories.value, calories.unit) == (pytest.approx(joules.value / 4.184), "kcal/mol")
    plain, molar = (tables.profiles_xvg(heavy, None, unit) for unit in ("kT", "kJ/mol"))
    rows = [np.loadtxt(text.splitlines(), comments=("#", "@")) for text in (plain, molar)]
    np.testing.assert_allclose(rows[1], rows[0] * [1, 2.49434, 2.49434, 1, 1], rtol=1e-5)
    assert "free energy (kJ/mol)" in molar
    with pytest.raises(ml.InputError, match="need the temperature"):
        model.free_energy(0, unit="kJ/mol")


def test_a_model_in_degrees_is_the_fit_of_the_runs_in_degrees(shots):
    runs = shots.replace(units="rad", basins=(-0.5, 0.5), bias=[ml.HarmonicBias(0.1, 1.0)] * len(shots))
    converted, fitted, q = ml.fit(runs).in_degrees(), ml.fit(runs.in_degrees()), np.array([-57.0, 0.0, 40.0])
    assert (converted.units, converted.basins) == (("deg",), fitted.basins)
    assert converted.record.bias[0] == fitted.record.bias[0]
    np.testing.assert_allclose(converted.free_energy(q), fitted.free_energy(q), atol=0.01)
    np.testing.assert_allclose(converted.diffusion(q), fitted.diffusion(q), rtol=1e-3)


def test_pieces_are_not_counted_as_shots_and_advice_that_was_followed_is_dropped():
    advice = "leave that part out with --within 0 1.7, or ensemble.within(0, 1.7)"
    runs = [[1.2, 1.3, 1.4, 1.8, 1.9, 1.6, 1.5, 1.4], [1.2, 1.1, 1.0, 1.0]]
    whole = ml.Ensemble(runs, 0.1, origins=["a", "b"], basins=(1.05, 1.32), notes=[advice])
    rows = dict(ensemble_rows(whole.within(0, 1.7)))
    assert rows["Size"].startswith("2 runs in 3 stretches") and "1 B" in rows["Outcomes"]
    assert advice not in whole.within(0, 1.7).notes and advice in whole.within(0, 1.85).notes


def test_a_check_that_passes_over_its_limit_says_why():
    over, under = (Finding("Check", grade(size, 0.5, 0.1), "so large") for size in (0.3, 0.05))
    assert (over.level, under.level, under.text) == ("good", "good", "so large")
    assert "within chance" in over.text
