import csv
import re
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml

STATES = "--state", "=<b>left", -1, 0.3, "--state", "right", 1, 0.3


def test_kinetics_prints_and_writes_the_numbers_of_the_library(run, model):
    for _ in range(2):  # its own files are replaced
        printed = run("kinetics", "model.json", *STATES, "--precision", 0.05, "-o", "out")
    rate = model.rate_constants({"a": ml.Region(-1, 0.3), "b": ml.Region(1, 0.3)}, precision=0.05)["a", "b"]
    assert re.search(rf"left to right +{re.escape(str(rate))}.* \(modelled\)", printed)
    assert all(part in printed for part in ("Grote and Hynes", "Transition-path time"))
    rows = list(csv.DictReader(Path("out/rates.csv").read_text(encoding="utf-8").splitlines()))
    assert (rows[0]["from_state"], float(rows[0]["value"])) == ("'=<b>left", pytest.approx(rate.value, rel=1e-5))
    assert {"transmission_kramers", "transition_path_time", "relaxation_time"} < {row["quantity"] for row in rows}


def test_a_model_in_degrees_takes_the_runs_of_its_campaign_in_radians(run):
    circle = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    torsion = ml.Model.from_profiles(circle, np.cos(2 * circle), friction=2, mass=1, period=2 * np.pi, unit="rad")
    runs = torsion.simulate(np.full(4, np.pi / 2), 4000, 0.1)
    torsion.in_degrees().save("model.json")
    runs.save("runs.npz")
    runs.in_degrees().save("degrees.npz")
    printed = run("kinetics", "model.json", "--precision", 0.1)
    assert "passages" in printed
    expected = run("kinetics", "model.json", "--precision", 0.1, "--runs", "degrees.npz")
    assert printed == expected.replace("degrees.npz", "runs.npz")


def test_bad_states_are_refused(run):
    overlapping = "--state", "a", -1, 1.5, "--state", "b", 1, 0.6
    assert "overlap" in run("kinetics", "model.json", *overlapping, status=2)
    assert "overlap" in run("fit", "cv.npz", *overlapping, status=2)
    assert "a name, then" in run("kinetics", "model.json", "--state", "a", "x", status=2)
    assert "--between needs" in run("kinetics", "model.json", "--between", "A", "Z", "--precision", 0.1, status=2)


@pytest.mark.slow
def test_the_report_has_the_named_states_as_text(run):
    printed = run("fit", "cv.npz", *STATES, "--mirror", 0, "-o", "out")
    assert "=<b>left to right" in printed
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("=&lt;b&gt;left to right", "a mirror at 0", "Transition-path time"))
    assert "<b>left" not in page
