"""Aimless-shooting chains of a known model, and the advice on what to run next."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.diagnostics.advice import advise, forecast
from mdlangevin.inference.estimators.aimless import CHAIN_STARTS

from .. import known


@pytest.mark.slow
def test_the_correction_takes_the_bias_of_the_starts_away():
    wells, top, raw, found = np.array([[-1.0], [1.0]]), np.zeros((1, 1)), [], []
    for seed in range(8):
        model = ml.fit(known.aimless(20, 15, 3, 0.04, seed).replace(kinds="chain"), mass=1)
        (before,) = (other.dynamics for other in model.posterior.alternatives if other.part == CHAIN_STARTS)
        for results, dynamics in ((raw, before), (found, model.dynamics)):
            results.append(np.mean(dynamics.free_energy(top) - dynamics.free_energy(wells)))
    error = np.std(found, ddof=1) / np.sqrt(len(found))
    assert abs(np.mean(found) - 10) < 3 * error < 10 - np.mean(raw)


@pytest.mark.slow
def test_the_forecast_is_the_error_that_more_shots_give(shots):
    fewer = shots.select(range(100))
    model = ml.fit(fewer)
    real = max(ml.fit(shots).free_energy_difference(well, 0).error for well in (-1, 1))
    assert forecast(model, [0.0], 2.0).error(100, 0) == pytest.approx(real, rel=0.2)  # errors from 150 runs scatter so
    assert "more two-way shots of 2 ps" in advise(model, fewer).text


def test_the_barrier_against_the_number_of_shots_is_that_of_a_refit(model, shots):
    advice, half = advise(model, shots), ml.fit(shots.select(range(150)))
    row, refit = list(advice.shots).index(150), half.free_energy_difference(model.states.a, model.states.top)
    assert advice.barriers[row, 0] == pytest.approx(refit.value, abs=0.3 * refit.error)
    assert advice.errors[row, 0] == pytest.approx(refit.error, rel=0.2)
