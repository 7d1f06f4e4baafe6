"""How often the error bars, the choices and the verdict are right, over many independent data sets."""

import numpy as np
import pytest

import mdlangevin as ml

from .. import known

pytestmark = pytest.mark.slow


def test_coverage_choices_and_verdict_on_markovian_data():
    covered, plain, good = [], [], []
    for seed in range(1000, 1200):
        shots = known.double_well(200, 2, 0.04, seed)
        model = ml.fit(shots, progress=False)
        barrier = model.free_energy_difference(-1, 0)
        covered.append(abs(barrier.value - 10) < 1.96 * barrier.error)
        plain.append(model.memory == 0)
        good.append(ml.diagnose(model, shots).verdict == "good")
    assert 0.90 <= np.mean(covered) <= 0.99
    assert np.mean(plain) >= 0.98
    assert np.mean(good) >= 0.95


def test_two_modes_are_chosen_time_after_time():
    for seed in range(2000, 2008):
        shots = known.with_memory(500, 3, 0.04, seed)
        model = ml.fit(shots, progress=False)
        barrier = model.free_energy_difference(-1, 0)
        assert (model.memory, ml.diagnose(model, shots).verdict) == (2, "good")
        assert abs(barrier.value - 10) < 3.3 * barrier.error


def test_the_interval_of_the_passage_time_holds_the_truth():
    truth = known.true_double_well().mfpt(-1, 1).value
    times = [ml.fit(known.double_well(200, 2, 0.04, seed), progress=False).mfpt(-1, 1) for seed in range(3000, 3060)]
    scores = [np.log(time.value / truth) / (time.error / time.value) for time in times]
    assert abs(np.mean(scores)) < 0.45
    assert 0.7 < np.std(scores) < 1.3
