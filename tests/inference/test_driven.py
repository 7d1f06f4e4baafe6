"""Runs under a recorded bias."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.inference.frames import stiffness_of

from .. import known
from ..answers import Limits, assert_agrees, barrier_of, friction_of


def check(model, runs):
    assert_agrees(barrier_of(model), 10, error_below=Limits(runs).rise(-1, 0, 10))
    assert_agrees(friction_of(model, 0), 5, error_below=Limits(runs).friction)
    assert model.memory == 0


@pytest.fixture(scope="module")
def pulls():
    return known.driven(200, 4, 0.04, seed=0, spring=100, speed=0.5)


def test_pulls_give_the_unbiased_model_from_forces_or_from_a_function(pulls):
    runs, forces = pulls
    check(model := ml.fit(runs, bias=forces), runs)
    same = ml.fit(runs, bias=[lambda q, t: 50 * (q + 1 - 0.5 * t) ** 2] * len(runs))
    assert same.free_energy(0.0) == pytest.approx(model.free_energy(0.0), abs=0.01)
    assert ml.diagnose(model, runs).verdict == "good"


def test_one_metadynamics_run():
    runs, forces = known.driven(1, 1000, 0.04, seed=1, height=0.1)
    check(ml.fit(runs, bias=forces), runs)


def test_a_spring_is_told_from_a_schedule(pulls):
    run, force = pulls[0].runs[0][:, None], pulls[1][0].force[:, None]
    np.testing.assert_allclose(stiffness_of(force, run), 100, rtol=1e-6)
    np.testing.assert_allclose(stiffness_of(np.arange(len(run))[:, None] * 0.3, run), 0, atol=1e-6)


def test_a_saved_model_asks_for_the_forces_again(pulls, tmp_path):
    runs, forces = pulls
    ml.fit(runs, bias=forces).save(tmp_path / "model.json")
    model = ml.load_model(tmp_path / "model.json")
    assert model.completed(runs.replace(bias=forces)).bias == tuple(forces)
    for refused in (lambda: ml.diagnose(model, runs), lambda: ml.fit(runs, method="corrected", bias=forces)):
        with pytest.raises(ml.InputError, match="bias"):
            refused()
