import numpy as np
import pytest

import mdlangevin as ml

from .. import known


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0.03}, r"not a multiple of the frame spacing, 0\.02 ps; try 0\.02 or 0\.04"),
        ({"tau": 0}, "positive"),
        ({"tau": 2.0}, "too few frames"),
        ({"method": "best"}, "unknown method"),
        ({"friction": "linear"}, "friction must be"),
        ({"memory": -1}, "whole number"),
        ({"memory": 99}, "from 0 to 6"),
        ({"memory": 1, "method": "corrected"}, "without memory"),
        ({"mass": -1}, "positive"),
        ({"mass": float("nan")}, "positive"),
        ({"mass": "heavy"}, "must be a number"),
        ({"mass": [1, 2]}, "positive definite"),
        ({"temperature": 0}, "positive"),
        ({"noise": "some"}, "noise"),
        ({"noise": 1e6}, "exceeds the whole range"),
        *[
            ({"mass": mass, "method": "overdamped"}, "the mass.* must be")
            for mass in (-1, "heavy", [1, 2], [[1], [2, 3]])
        ],
        *[
            ({"noise": noise, "method": method}, "noise")
            for noise in (-1, [1, 2])
            for method in ("overdamped", "profile")
        ],
        ({"bias": [None]}, "each of the 300 runs"),
    ],
)
def test_bad_options(shots, options, message):
    with pytest.raises(ml.InputError, match=message):
        ml.fit(shots, **options)


@pytest.mark.parametrize("stage", [ml.fit, ml.memory_kernel, ml.scan])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: 0 * run + 1.2, "constant in time"),
        (lambda run: run[:3], "too few frames"),
        (lambda run: np.column_stack([run, run**2, run**3]), "3 CVs were given"),
        (lambda run: np.column_stack([run, 2 * run]), "move as one"),
    ],
)
def test_bad_data(shots, stage, change, message):
    with pytest.raises(ml.InputError, match=message):
        stage(known.transformed(shots, change))


def test_options_without_effect_are_warned_of(shots):
    with pytest.warns(ml.InputWarning, match="mass and noise had no effect: the model is overdamped"):
        ml.fit(shots.select(range(60)), 0.2, "overdamped", "constant", mass=2, noise=0.01)


def test_a_wrapped_angle_without_its_period():
    with pytest.raises(ml.InputError, match=r"jumps from -?3\.1\d* to -?3\.1\d* .* give its period"):
        ml.fit(known.torsion(50, 2, 0.02, seed=19).replace(period=None))


def test_an_array_is_not_an_ensemble(shots):
    with pytest.raises(ml.InputError, match="expected an Ensemble"):
        ml.fit(np.array(shots.runs))


def test_what_two_cvs_cannot_have(valley_shots):
    for options in ({"method": "corrected"}, {"mass": "variable"}):
        with pytest.raises(ml.InputError, match="one CV"):
            ml.fit(valley_shots, **options)
