"""pandas tables hold the numbers of what they are made from."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin import examples

from ..shooting.files import C60

needs_pandas = pytest.mark.skipif(not find_spec("pandas"), reason="needs pandas")


def test_without_pandas_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ml.InputError, match=r"mdlangevin\[pandas\]"):
        ml.to_dataframe(ml.Estimate(1, 1))


@needs_pandas
def test_runs():
    runs = ml.Ensemble(
        [[[1, 5], [2, 6]], [[3, 7]] * 3], [0.1, 0.5], names=["r", "time"], units=["nm", ""], shots=[4, 4]
    )
    table = ml.to_dataframe(runs)
    assert list(table) == ["run", "shot", "direction", "time", "r", "time_"] and table.attrs["units"]["r"] == "nm"
    assert table.to_numpy()[[1, 4]].tolist() == [[0, 4, 0, 0.1, 2, 6], [1, 4, 0, 1.0, 3, 7]]
    cv = ml.ComDistance(*ml.load_universe(C60 / "heavy_c60_only.tpr").residues)
    analysis = ml.ShootingAnalysis(cv, C60 / "heavy" / "shot00[01]_*.xtc", basins=(1.05, 1.32))
    with pytest.raises(ml.InputError, match="no results yet"):
        ml.to_dataframe(analysis)
    by_run = ml.to_dataframe(analysis.run().results).groupby("run").last()
    assert by_run.distance.tolist() == [run[-1] for run in analysis.results.ensemble.runs]
    assert by_run.outcome.tolist() == list(analysis.results.outcomes)


@needs_pandas
def test_profiles(butane):
    table = ml.to_dataframe(examples.double_well())
    np.testing.assert_allclose(table.free_energy, 6 * (table.q**2 - 1) ** 2, atol=0.01)
    np.testing.assert_allclose(table[["friction", "diffusion", "mass"]], [[5, 0.2, 1]] * len(table))
    cold, _, hot = butane.models
    table = ml.to_dataframe({"cold": cold, "hot": hot}, energy_unit="kJ/mol").query("label == 'hot'")
    np.testing.assert_allclose(table.free_energy_error, hot.free_energy_error(table.dihedral, unit="kJ/mol"))
    profile = hot.measured.profile
    np.testing.assert_array_equal(
        ml.to_dataframe(profile).to_numpy().T[:3], [profile.positions, profile.energy, profile.error]
    )
    with pytest.raises(ml.InputError, match="dihedral both in rad and in deg"):
        ml.to_dataframe([cold, hot.in_degrees()])


@needs_pandas
def test_numbers(butane):
    table, fit = ml.to_dataframe(butane), butane.activation("B", "A")
    rates = table[table.quantity == "Rate from B to A"][["temperature", "value", "error"]]
    assert rates.to_numpy().tolist() == [
        [t, k.value, k.error] for t, k in zip(fit.temperatures, fit.rates, strict=True)
    ]
    expected = [fit.energy.value, fit.energy.error, "kJ/mol", "measured"]
    assert table.set_index("quantity").loc["Activation energy from B to A"].tolist()[2:] == expected
    assert (
        ml.to_dataframe(fit).iloc[0].tolist()[1:] == ml.to_dataframe({"E": fit.energy}).iloc[0].tolist()[1:] == expected
    )
    for source, options in [([], {}), ("out", {}), (fit, {"energy_unit": "kT"})]:
        with pytest.raises(ml.InputError):
            ml.to_dataframe(source, **options)


@pytest.mark.slow
@needs_pandas
def test_a_study_and_its_parts():
    study, scan, ranking = examples.study(), examples.tau_scan(), examples.ranking()
    numbers = ml.to_dataframe(study).set_index("quantity")
    assert numbers.value["Time from A to B"] == study.passages[0].value
    assert abs(numbers.value["Barrier from A"] - 6) < 3 * numbers.error["Barrier from A"]
    np.testing.assert_array_equal(ml.to_dataframe(study.kernel).integral_error, study.kernel.integral_error)
    assert ml.to_dataframe(study.diagnosis).level.tolist() == [one.level for one in study.diagnosis.findings]
    assert ml.to_dataframe(scan).barrier_error.tolist() == [row.barrier.error for row in scan.rows]
    assert ml.to_dataframe(ranking).name.tolist() == [row.name for row in ranking.rows]
    constants = study.model.rate_constants(precision=0.1)
    assert ml.to_dataframe(constants).set_index("quantity").value["Rate from B to A"] == constants["B", "A"].value
