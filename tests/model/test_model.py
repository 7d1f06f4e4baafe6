import dataclasses

import numpy as np
import pytest

import mdlangevin as ml

from .. import known

GRID = np.linspace(-2, 2, 41)


def test_a_model_from_profiles_gives_them_back():
    q = np.linspace(-1.9, 1.9, 33)
    model = ml.Model.from_profiles(
        GRID, known.double_well_energy(GRID), 3 + GRID, 12 * np.exp(GRID / 2), temperature=300, memory=known.KERNEL
    )
    assert known.rms(model, q, known.double_well_energy(q)) < 2e-3
    np.testing.assert_allclose(model.friction(q), 8 + q, rtol=1e-4)
    np.testing.assert_allclose(model.mass_at(q), 12 * np.exp(q / 2), rtol=1e-4)
    np.testing.assert_allclose(model.diffusion(q), 2.49434 / model.mass_at(q) / model.friction(q), rtol=1e-5)
    np.testing.assert_allclose(model.kernel(q + 2), known.kernel(q + 2))
    assert (model.states.a, model.states.top, model.states.b) == pytest.approx((-1, 0, 1), abs=0.005)
    assert model.free_energy_difference(-1, 0).error == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GRID[::-1], 0, 1, 1), "rising"),
        ((GRID, [1, 2], 1, 1), "one for each point"),
        ((GRID, np.nan, 1, 1), "finite"),
        ((GRID, 0, -1, 1), "positive"),
        ((GRID, 0, 1, 0), "positive"),
    ],
)
def test_bad_profiles_are_refused(arguments, message):
    with pytest.raises(ml.InputError, match=message):
        ml.Model.from_profiles(*arguments)


@pytest.mark.slow
def test_results_have_the_shape_of_the_positions(model, valley_model):
    assert isinstance(model.free_energy(0), float)
    assert model.friction(np.zeros((3, 2))).shape == model.kernel(np.zeros((3, 2))).shape == (3, 2)
    assert valley_model.free_energy(np.zeros((5, 2))).shape == (5,)
    assert valley_model.friction(np.zeros((5, 2))).shape == valley_model.kernel(np.zeros(5)).shape == (5, 2, 2)


def test_outside_the_data_the_model_does_not_know(model):
    with pytest.warns(ml.UnsampledWarning, match="does not know 2 of 3"):
        assert np.isnan(model.free_energy([-3, 0, np.nan])).tolist() == [True, False, True]
    with pytest.warns(ml.UnsampledWarning):
        assert np.isnan(model.friction(3))
    with pytest.warns(ml.UnsampledWarning):
        far = model.free_energy_difference(0, 3)
    assert (far.error, str(far)) == (np.inf, "unknown")


def test_the_band_is_the_error_of_the_difference_to_the_reference(model):
    assert model.free_energy(model.reference) == 0
    assert model.free_energy_error(0.0) == pytest.approx(model.free_energy_difference(model.reference, 0).error)


def test_a_model_cannot_be_changed(model):
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.temperature = 1
    with pytest.raises(ValueError, match="read-only"):
        model.dynamics.parameters[0] = 1


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(9.8765, 0.234, "9.88 ± 0.23"), (23961, 484, "23960 ± 480"), (4.09e10, 3.4e8, "(4.090 ± 0.034)e10"), (3, 0, "3")],
)
def test_an_estimate_shows_the_digits_that_its_error_allows(value, error, text):
    assert str(ml.Estimate(value, error)) == text
