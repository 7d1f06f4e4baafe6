import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import mdlangevin as ml

from .. import known
from ..liquids import PEPTIDE, Liquid

SAMPLE = Path(__file__).parents[1] / "samples" / "model_v1.json"


@pytest.mark.parametrize(
    "name", ["model", "memory_model", "butane", pytest.param("valley_model", marks=pytest.mark.slow)]
)
def test_a_saved_model_comes_back_whole(request, name, tmp_path):
    model = request.getfixturevalue(name)
    model = model[2] if name == "butane" else model
    model.save(tmp_path / "model.json")
    loaded = ml.load_model(tmp_path / "model.json")
    assert (loaded.summary(), loaded.record) == (model.summary(), model.record)
    starts = [model.reference] * 3
    np.testing.assert_array_equal(loaded.simulate(starts, 9, 0.1).runs, model.simulate(starts, 9, 0.1).runs)


def test_a_model_from_profiles_is_saved_too(tmp_path):
    known.true_double_well().save(tmp_path / "model.json")
    assert ml.load_model(tmp_path / "model.json").free_energy(0) == pytest.approx(10, abs=1e-3)


def test_the_sample_of_version_1_keeps_its_meaning():
    """It has every kind of block. The numbers are those that version 1 gave when the file was written."""
    model = ml.load_model(SAMPLE)
    barrier = model.free_energy_difference(-1, 0)
    found = barrier.value, barrier.error, model.friction(0.5), model.mass_at(0.5), model.kernel(0.1, 0.5)
    assert found == pytest.approx((10.985033, 0.159295, 6.415129, 2.516452, 11.051564), rel=1e-5)
    assert (model.names, model.units, model.temperature, model.basins) == (("d",), ("nm",), 300, (-0.5, 0.5))
    assert model.record.bias[0] == ml.HarmonicBias(0.0, 1.0)


def test_the_sample_of_version_2_keeps_its_whole_error():
    """It has alternatives of other structures, one of them with a coupling that changes sign."""
    model = ml.load_model(SAMPLE.with_name("model_v2.json"))
    barrier = model.free_energy_difference(3.14, 2.06)
    assert (barrier.value, barrier.error, *barrier.parts.values()) == pytest.approx(
        (5.871459, 0.2964451, 0.07287433, 0.2873482, 0.0002156322), rel=1e-5
    )
    assert [other.dynamics.layout.signed for other in model.posterior.alternatives] == [(), (), (), (0,), ()]


def test_the_sample_of_version_3_keeps_what_was_measured_and_both_masses():
    """It is the dipeptide's windows and shots."""
    model = ml.load_model(SAMPLE.with_name("model_v3.json"))
    barrier, time = model.free_energy_difference(-1.39, 0), model.mfpt()
    found = barrier.value, barrier.error, time.value, time.error, model.mass_at(0), model.effective_mass_at(0)
    assert found == pytest.approx((14.533035, 0.1513876, 1496824.6, 311613.2, 0.01429156, 0.1039021), rel=1e-5)
    assert (barrier.source, time.source, round(model.vibrations.cut)) == ("measured", "measured", 66)


@pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")
@pytest.mark.parametrize("kinds", [("shots", "windows"), ("windows",)])
def test_measurements_and_vibrations_come_back_whole(kinds, tmp_path):
    runs = Liquid(PEPTIDE).ensemble(*kinds)
    model = ml.fit(runs, method="auto" if kinds[1:] else "profile")
    model.save(tmp_path / "model.json")
    loaded = ml.load_model(tmp_path / "model.json")
    assert (loaded.summary(), ml.diagnose(loaded, runs).summary()) == (
        model.summary(),
        ml.diagnose(model, runs).summary(),
    )
    np.testing.assert_array_equal(loaded.measured.profile.covariance, model.measured.profile.covariance)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: "[1, 2]", "not a model file"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "newer"),
        (lambda text: text.replace('"energy":', '"enrgy":'), "'energy' is missing"),
        (lambda text: text.replace('"speed": [', '"speed": [NaN, '), "'speed' must hold 1 finite"),
        (lambda text: text.replace('"energy_cells": [', '"energy_cells": [999999'), "1 to 400 cells"),
    ],
)
def test_damaged_and_newer_files_are_refused(damage, message, tmp_path):
    (tmp_path / "bad.json").write_text(damage(SAMPLE.read_text()))
    with pytest.raises(ml.InputError, match=rf"bad\.json.*{message}"):
        ml.load_model(tmp_path / "bad.json")


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3), st.lists, max_leaves=4
)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.data())
@pytest.mark.slow
def test_any_entry_replaced_gives_a_model_or_an_input_error(tmp_path_factory, data):
    samples = st.sampled_from(sorted(SAMPLE.parent.glob("model_*")))
    document = parent = json.loads(data.draw(samples).read_text())
    key = data.draw(st.sampled_from(sorted(document)))
    if isinstance(document[key], dict) and data.draw(st.booleans()):
        parent, key = document[key], data.draw(st.sampled_from(sorted(document[key])))
    parent[key] = data.draw(VALUES)
    path = tmp_path_factory.getbasetemp() / "changed.json"
    path.write_text(json.dumps(document))
    try:
        assert ml.load_model(path).n_cvs == 1
    except ml.InputError as error:
        assert "changed.json" in str(error)
