"""Advice asks neither for runs that are there, nor for runs that would change little."""

from types import SimpleNamespace

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.diagnostics.advice import _advice_text, fitted_remedies
from mdlangevin.diagnostics.findings import Finding


def runs_from(*starts, spring=None):
    bias = spring and [ml.HarmonicBias(start, spring) for start in starts for _ in range(8)]
    return ml.Ensemble([[start, start + 0.01] for start in starts for _ in range(8)], 0.02, bias=bias)


@pytest.mark.parametrize(
    ("asks", "runs", "words"),
    [
        ("basin runs", runs_from(0.0), "as first written"),
        ("basin runs", runs_from(0.0, 1.0), "umbrella windows"),
        ("slope shots", runs_from(0.0, 1.0), "as first written"),
        ("slope shots", runs_from(0.0, -0.5, 0.5), "umbrella windows"),
        ("windows", runs_from(0.0, 1.0), "as first written"),
        ("windows", runs_from(1.0, spring=100), "for longer"),
        ("flux shots", runs_from(0.0, spring=100), "as first written"),
        ("flux shots", runs_from(0.0), "the shots give no flux"),
    ],
)
def test_a_remedy_asks_only_for_runs_that_are_not_there(model, asks, runs, words):
    finding = Finding("Check", "doubtful", "text", "as first written", asks=asks)
    assert words in fitted_remedies([finding], model, runs, frozenset())[0].remedy
    assert not fitted_remedies([finding], model, runs, frozenset(["profile"]))[0].remedy


@pytest.mark.parametrize(
    ("now", "floor", "advised"), [(0.77, 0.68, False), (0.28, 0.26, False), (0.77, 0.1, True), (0.32, 0.0, True)]
)
def test_shots_are_advised_only_if_they_lower_the_error_notably(now, floor, advised):
    ahead = SimpleNamespace(
        error=lambda shots, _: np.sqrt(floor**2 + (now**2 - floor**2) / (1 + shots / 100)),
        shots_for=lambda goal, _: 100 * ((now**2 - floor**2) / (goal**2 - floor**2) - 1) if floor < goal else np.inf,
        best=lambda _: 0,
    )
    assert ("more two-way shots" in _advice_text(ahead, [np.zeros(1)], 4.0, 100, False)) == advised
