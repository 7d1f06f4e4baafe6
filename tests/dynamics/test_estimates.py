"""Formulas of estimates, against closed forms and against sampling."""

import math
from dataclasses import replace

import numpy as np
import pytest

import mdlangevin as ml

A, B = ml.Estimate(3.0, 0.03, "1/ps"), ml.Estimate(1.0, 0.02, "1/ps")


@pytest.mark.parametrize(
    ("formula", "unit"),
    [
        (lambda a, b: a + b, "1/ps"),
        (lambda a, b: 2 - a / 4 - b, "1/ps"),
        (lambda a, b: np.float64(3) * a * b, "1/ps²"),
        (lambda a, b: a / (a + b), ""),
        (lambda a, b: 1 / sum([a, b, a]), "ps"),
        (lambda a, b: np.log(a / b), ""),
        (lambda a, b: np.exp(-b / a), ""),
        (lambda a, b: np.log10(a / b), ""),
        (lambda a, b: np.sqrt(a * b) + abs(b - a), "1/ps"),
        (lambda a, b: a**-1.5, "ps^1.5"),
    ],
)
def test_the_error_is_the_scatter_of_the_formula(formula, unit):
    draws = 200_000
    sampled = formula(*np.random.default_rng(0).normal([A.value, B.value], [A.error, B.error], (draws, 2)).T)
    found = formula(A, B)
    assert (found.value, found.unit) == (pytest.approx(formula(A.value, B.value)), unit)
    assert found.error == pytest.approx(sampled.std(), rel=4 / math.sqrt(2 * draws))


def test_one_estimate_is_one_quantity_and_an_equal_one_is_another():
    assert (ml.Estimate(0, 0, "1/ps"), ml.Estimate(6, 0.06, "1/ps")) == (A - A, A + A)
    assert (A - replace(A)).error == pytest.approx(0.03 * math.sqrt(2))
    assert (2 * replace(A + B, error=1.0)).error == 2


def test_parts_sources_and_units_travel():
    first = ml.Estimate(5, 0.5, "kJ/mol", parts={"statistics": 0.3, "models": 0.4}, source="measured")
    second = ml.Estimate(1, 0.2, "kJ/mol", parts={"statistics": 0.2}, source="modelled")
    found = first - 2 * second
    assert (found.parts, found.source) == (pytest.approx({"statistics": 0.5, "models": 0.4}), "both")
    assert (-first).source == "measured" and not (first * A).parts
    assert [(first * A).unit, (first / ml.Estimate(1, 0, "u nm²/rad²")).unit] == ["kJ/mol/ps", "kJ rad²/mol/u/nm²"]


def test_what_has_no_answer():
    unknown = ml.Estimate(math.nan, math.inf)
    for found in (A + unknown, (-A).log(), (-A).sqrt(), A / (B - B), unknown.exp(), ml.Estimate(1e4, 1).exp()):
        assert (str(found), found.error) == ("unknown", math.inf)
    with pytest.raises(ml.InputError, match="in kT and in kJ/mol cannot be added"):
        ml.Estimate(1, 1, "kT") - ml.Estimate(1, 1, "kJ/mol")
    with pytest.raises(ml.InputError, match="not in kJ/mol"):
        ml.Estimate(1, 1, "kJ/mol").exp()
    with pytest.raises(TypeError):
        A + "1"
