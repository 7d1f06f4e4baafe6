"""The verdict on real liquids, and checks that could not run."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.diagnostics.checks import consistency
from mdlangevin.diagnostics.findings import grade, worst
from mdlangevin.inference.scoring import FitError

from .. import known


def findings(model, ensemble):
    return {finding.check: finding for finding in ml.diagnose(model, ensemble).findings}


@pytest.mark.parametrize("case", ["butane", pytest.param("salt", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_right_fit_of_shots_is_unconfirmed_and_says_what_would_confirm_it(request, case):
    _, shots, model = request.getfixturevalue(case)
    diagnosis = ml.diagnose(model, shots)
    levels = {finding.check: finding.level for finding in diagnosis.findings}
    assert (diagnosis.profile_verdict, diagnosis.kinetics_verdict, diagnosis.problems) == ("unconfirmed",) * 2 + ([],)
    assert diagnosis.verdict == "doubtful"
    assert [levels[check] for check in ("Outcomes", "Transmission", "Mass", "Width of the wells")] == ["good"] * 4
    assert [levels[check] for check in ("Slow variables", "Estimate with no model")] == ["not checked"] * 2
    assert levels["Whiteness"] != "not checked"
    assert all(words in diagnosis.summary() for words in ("have been too low", "umbrella windows", "Not checked. Slow"))


def test_a_wrong_free_fit_is_reported_and_leaves_a_measured_profile_good(shots):
    runs = ml.Ensemble.concatenate([shots, known.umbrella_windows(np.linspace(-1.2, 1.2, 13), 120, 200, 1.0, seed=42)])
    right, wrong = (ml.diagnose(ml.fit(runs, mass=mass, memory=0), runs) for mass in (1, 0.6))
    assert not right.problems
    assert "Estimate with no model" in {finding.check for finding in wrong.problems}
    assert wrong.profile_verdict == "good" != wrong.kinetics_verdict


@pytest.mark.slow
def test_basin_runs_catch_the_state_that_glycols_torsion_misses(glycol):
    liquid, runs, model = glycol
    assert liquid.deviations(model)[0].value < -1  # the error in kT that the check must not let pass
    assert findings(model, runs)["Slow variables"].level in ("doubtful", "bad")


def test_basin_runs_pass_a_right_model(salt):
    liquid, shots, model = salt
    both = ml.Ensemble.concatenate([shots, liquid.ensemble("basins")])
    assert {finding.check: finding.level for finding in ml.diagnose(model, both, best=model).findings}[
        "Slow variables"
    ] == "good"


@pytest.mark.slow
def test_the_counted_transmission_is_that_of_kramers_and_fails_a_wrong_friction():
    shots = known.double_well(1000, 1.5, 0.005, seed=41)
    right, wrong = (findings(known.true_double_well(friction=gamma), shots)["Transmission"] for gamma in (5, 30))
    counted, error = map(float, right.text.split(" counted")[0].split(" ± "))
    truth = known.grote_hynes(5)
    assert counted == pytest.approx(truth, abs=3 * error)
    # A mean of signs, weighted by the speed; the model's four or more copies of each shot add a quarter at most.
    assert error < np.sqrt(1.25 * np.pi / 2 * (1 - truth**2) / len(shots))
    assert (right.level, wrong.level in ("doubtful", "bad")) == ("good", True)


@pytest.mark.slow
def test_a_wrong_mass_is_caught_in_a_liquid(salt):
    liquid, shots, _ = salt
    some = shots.select(range(120))
    assert findings(ml.fit(some, mass=1.4 * liquid.mass(0.3)), some)["Mass"].level in ("doubtful", "bad")


def test_a_check_that_fails_to_run_is_not_passed(shots, monkeypatch):
    model = ml.fit(shots, mass=1)
    assert findings(model, shots)["Mass"].level == "good"

    def broken(*arguments):
        raise FitError

    monkeypatch.setattr(consistency, "solve", broken)
    assert findings(model, shots)["Mass"].level == "not checked"


def test_the_papers_checks_bind_only_the_papers_estimators(model, shots):
    ours, papers = findings(model, shots), findings(ml.fit(shots, method="corrected", mass=1), shots)
    for check in ("Window for tau", "Recovered noise"):
        assert ours[check].level == "not checked"
        assert papers[check].level != "not checked"


def test_what_was_not_checked_never_counts_as_passed():
    assert grade(np.nan, 0.1, 0.5) == grade(0.0, np.inf, 0.5) == worst(["not checked"]) == "not checked"
    assert worst(["good", "not checked", "doubtful"]) == "doubtful"
