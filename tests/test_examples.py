"""The examples in the README and the manual give the right numbers, the tutorials execute, and the manual builds."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin import data

from .answers import C60_BARRIER, C60_TIMES, assert_agrees, assert_time, brute_force_time, error_of_descents

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "tutorials").glob("*.ipynb"))
NO_NUMBER = re.compile(
    r"\b(?:nan|inf)\b|(?:^|  |, )unknown(?=$|  |,| \(| \d| unknown| good| doubtful| bad)", re.M | re.I
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def without_numbers(text):
    """The lines that lack a number where one is due. In a sentence, "unknown" is only a word."""
    return [line for line in text.splitlines() if NO_NUMBER.search(line)]


def estimates(text, pattern):
    """Every value with its error that stands at the {} of the pattern; there must be one."""
    found = re.findall(pattern.replace("{}", r"(-?[\d.]+) ± ([\d.]+)"), text, re.M)
    assert found, f"nothing like {pattern!r} in:\n{text}"
    return [ml.Estimate(float(value), float(error)) for value, error in found]


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def column(row, name):
    return ml.Estimate(float(row[name]), float(row[f"{name}_error"]))


def error_of_friction(friction, lag, duration):
    """The error of a correlation function's integral up to `lag`, from a run of that `duration` (Gaussian noise)."""
    return friction * np.sqrt(4 * lag / duration)


HEAVY_SHOTS = 60  # two-way, from the top: one half of each falls into the well, on average
BOUND_PAIR = ml.Estimate(0.5, error_of_friction(0.5, 2.0, 590.0))  # its friction in 1/ps, from data/README.md
SAME_DATA = 2  # over a purely statistical error from the same runs: an error bar also holds transient and spacing


def heavy_barrier(found, measured=False):
    """The reference is WHAM of the windows that measure it."""
    limit = SAME_DATA * C60_BARRIER.error if measured else error_of_descents(C60_BARRIER.value, HEAVY_SHOTS)
    assert_agrees(found, C60_BARRIER, error_below=limit)


def heavy_time(found, unit=1, measured=False):
    """The reference is from the same windows and shots. A modelled time goes as the exponential of the barrier."""
    truth = C60_TIMES["heavy"]
    limit = SAME_DATA * truth.error / truth.value if measured else error_of_descents(C60_BARRIER.value, HEAVY_SHOTS)
    assert_time(ml.Estimate(unit * found.value, unit * found.error), truth, error_below=limit)


def summary_in(folder):
    return (folder / "summary.txt").read_text(encoding="utf-8")


def heavy_study(printed, folder):
    """The terminal, the summary, the saved model and the table of the profile all give the barrier."""
    for text, time in ((printed, r"{} ns .*to reach 1\.32"), (summary_in(folder), r"to first reaching 1\.32 +{} ns")):
        heavy_barrier(estimates(text, r"Barrier from A.*? {} kT")[0])
        heavy_time(estimates(text, time)[0], 1000)
        assert "Verdict: unconfirmed" in text
    barrier = ml.load_model(folder / "model.json").free_energy_difference(0.995, 1.2)
    heavy_barrier(barrier)
    q, energy = np.loadtxt(folder / "profiles.xvg", comments=["#", "@"]).T[:2]
    interpolation = np.abs(np.diff(energy[q < 1.25], 2)).max() / 8  # the most that a straight line is off, at one place
    assert np.diff(np.interp([0.995, 1.2], q, energy)) == pytest.approx(barrier.value, abs=2 * interpolation)
    assert "Barrier from A" in (folder / "report.html").read_text(encoding="utf-8")


def index(shell, python, folder):
    heavy_barrier(estimates(python, "^{} kT")[0])
    heavy_time(estimates(python, "kT {} ps unconfirmed$")[0])


def readme(shell, python, folder):
    heavy_study(shell, folder / "out")
    index(shell, python, folder)
    confirmed, alone = summary_in(folder / "confirmed"), summary_in(folder / "out")
    heavy_barrier(estimates(confirmed, r"Barrier from A.*? {} kT \(measured\)")[0], measured=True)
    assert "Verdict: good" in confirmed and "Verdict: good" in shell
    # The ends of these shots give only a rough kernel, and the summary says so. It must at least show a friction.
    assert_agrees(estimates(alone, r"Integral +{} 1/ps")[0], BOUND_PAIR, error_below=BOUND_PAIR.value)
    assert "cooling" not in alone


def commands(shell, python, folder):
    heavy_study(shell, folder / "out")
    heavy_time(estimates(shell, r"from 0\.995 to first reaching 1\.32 +{} ns")[-1], 1000)
    places, chances = np.array(re.findall(r"^ +([\d.]+) +([\d.]+) ± ", shell.split("Committor:")[-1], re.M), float).T
    assert chances[0] < 0.05 and chances[-1] > 0.9 and (np.diff(chances) >= 0).all()
    binomial = 0.5 / np.sqrt(HEAVY_SHOTS)  # how well the shots tell that their start is the top
    assert np.interp(1.2, places, chances) == pytest.approx(0.5, abs=3 * binomial)
    assert np.shape(ml.read(folder / "model_runs.xvg").runs) == (10, 60)
    assert len(ml.read(folder / "pairs.npz")) == 2 * 50


def fitting(shell, python, folder):
    heavy_barrier(estimates(python, r"Barrier from A.*? {} kT")[0])
    heavy_barrier(estimates(python, "^{} kT$")[0], measured=True)
    same_lag = 0.04  # the change of D that the choice of the lag time lets pass, from thresholds.md
    assert_agrees(estimates(python, "^overdamped: True D: {}$")[0], 1 / 50, error_below=same_lag / 50)
    butane = ml.Estimate(5.54, 0.07)  # by brute force, from data/README.md
    mass = np.sqrt(2 / (3 * 150))  # by equipartition, from one velocity at the start of a shot and one in each half
    limit = np.hypot(error_of_descents(butane.value, 150), mass * butane.value)
    assert_agrees(estimates(python, "^all-atom barrier: {} kT")[0], butane, error_below=limit)
    modelled = float(re.search(r"^\S+ ± \S+ 1/ps ([\d.]+)$", python, re.M)[1])
    assert_agrees(estimates(python, r"^{} 1/ps [\d.]+$")[0], modelled, error_below=SAME_DATA * BOUND_PAIR.error)


def measured(shell, python, folder):
    heavy_barrier(estimates(python, "^{} kT modelled .* modelled unconfirmed$")[0])
    heavy_barrier(estimates(python, "^{} kT measured .* measured good$")[0], measured=True)
    heavy_time(estimates(python, "{} ps measured good$")[0], measured=True)


def kernel(shell, python, folder):
    truth, summary = ml.Estimate(19, 2), summary_in(folder / "out")  # counted in more MD, from data/README.md
    passages = 4000 / (2 * truth.value)  # one each way in a round trip, over the 4 ns of the runs
    limit = np.sqrt(2 / passages)  # the model is to be as precise as a count of exponential waits
    for text in (summary, python):
        counted, modelled = (estimates(text, words)[0] for words in ("the runs take {} ps", "and the model {} ps"))
        assert_time(counted, truth, error_below=limit)
        assert_time(modelled, counted, error_below=limit)
    assert_time(estimates(shell, "{} ps .*to reach B")[0], truth, error_below=limit)
    assert "agree within their errors" in summary and "Verdict: good" in shell


def inputs(shell, python, folder):
    both, shots = ml.read(folder / "both.npz"), ml.read(data.path("real_shots"))
    assert [bias is not None for bias in both.bias] == [False] * len(shots) + [True] * (len(both) - len(shots))
    assert "None HarmonicBias(" in python


def projection(shell, python, folder):
    shots = ml.read(folder / "cv.npz")
    rounding = 0.001 / np.sqrt(12) * np.sqrt(2 / 60)  # of the distance between two centres of 60 atoms, in an xtc file
    np.testing.assert_allclose([run[0] for run in shots.runs], 1.2, rtol=0, atol=4 * rounding)
    committor = ml.Estimate(*map(float, re.search(r"committor (\S+) \+- (\S+)", python).groups()))
    assert_agrees(committor, 0.5, error_below=0.5 / np.sqrt(HEAVY_SHOTS))  # binomial, even if the halves went alike
    assert f"{len(list(folder.glob('data/c60/heavy/*.xtc')))} files reused" in python
    through_positions, through_groups = map(float, re.search(r"^closest: \[(.*)\]", python, re.M)[1].split())
    assert through_positions == pytest.approx(through_groups, abs=1e-5)  # positions are in single precision
    assert "<Ensemble of r1 - r2" in python


def comparing(shell, python, folder):
    counted = ml.Estimate(13.23, 0.58)  # by data/butane/temperatures.py --count
    inverse = 1 / (0.008314 * np.array([250, 300, 350]))  # 1/kT in mol/kJ
    limit = 0.12 / np.linalg.norm(inverse - inverse.mean())  # of a line's slope; each rate was run to 12 %
    assert_agrees(estimates(python, "^trans to gauche: {} kJ/mol")[0], counted, error_below=limit)
    (row,) = (row for row in rows(folder / "compared" / "compare.csv") if "energy from B" in row["quantity"])
    assert_agrees(ml.Estimate(float(row["value"]), float(row["error"])), counted, error_below=limit)
    assert "300 K: Verdict: good" in shell


def ranking(shell, python, folder):
    """All shots start at one distance of the centres, so the likelihood cannot judge that; the rate can."""
    centres, atoms = rows(folder / "ranking" / "rank.csv")
    assert (centres["place_by_likelihood"], centres["place_by_rate"]) == ("", "1")
    assert np.isfinite([float(centres["rate_per_ps"]), float(atoms["gain"])]).all()


def rates(shell, python, folder):
    precision = 0.015  # the default of a simulated rate
    printed = 1.05  # the most by which two digits round an error up
    assert_time(estimates(python, r"^{} ps \(")[0], brute_force_time(5), error_below=printed * precision)
    chances = np.array(re.search(r"^\[(.*)\]$", python, re.M)[1].split(), float)
    parabola = [0.103, 0.5, 0.897]  # the closed form for a parabolic top, with thermal velocities
    binomial = np.sqrt(np.multiply(parabola, np.subtract(1, parabola)) / 2000)  # of the default number of runs
    assert (np.abs(chances - parabola) < 3.5 * binomial).all(), chances
    assert re.search(r"Transmission by Kramers +0\.680?\b", python)  # sqrt(1 + 25 / 160) - 5 / sqrt(160)
    rates = [row for row in rows(folder / "butane" / "kinetics" / "rates.csv") if row["from_state"] == "T"]
    assert float(rates[0]["value"]) == pytest.approx(
        float(rates[1]["value"]), rel=3 * np.sqrt(2) * precision
    )  # mirror images


def report(shell, python, folder):
    assert python.startswith("unconfirmed\nunconfirmed\n")
    fits = rows(folder / "scan" / "scan.csv")
    assert [row["overall"] == "unconfirmed" for row in fits] == [row["method"] == "marginal" for row in fits]
    assert len(fits) == 4
    for row in fits:
        if row["method"] == "marginal":
            heavy_barrier(column(row, "barrier_kT"))
            heavy_time(column(row, "time_ps"))


CHECKS = {
    check.__name__: check
    for check in (readme, index, commands, fitting, measured, kernel, inputs, projection, ranking, rates, report)
} | {"comparing": comparing}


@pytest.fixture
def scratch(tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or blocks(page, "sh") or page.stem.lower() in CHECKS],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page(page, scratch):
    """Commands first, then Python. Installing and testing are left to the packaging check and to CI itself."""
    lines = "".join(blocks(page, "sh"))
    if "gmx " in lines and not shutil.which("gmx"):
        pytest.skip("needs GROMACS")
    lines = re.sub(r"^pip install .*?&& (?:.*pytest.*)?", "", lines, flags=re.M)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
    }
    printed = []
    for command in (["bash", "-ec", lines], [sys.executable, "-c", "".join(blocks(page, "python"))]):
        done = subprocess.run(command, cwd=scratch, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
        printed.append(done.stdout)
    print(*printed, sep="\n")
    if check := CHECKS.get(page.stem.lower()):
        check(*printed, scratch)
    if check is not ranking:
        tables = [file for kind in ("xvg", "csv") for file in scratch.rglob(f"*.{kind}")]
        written = [file.read_text(encoding="utf-8") for file in tables if not file.is_relative_to(scratch / "data")]
        assert not without_numbers("\n".join(printed + written))


def test_a_missing_number_is_noticed():
    missing = ml.Estimate(np.nan, np.inf)
    lines = [f"{missing}", f"  Barrier  {missing}", f"{missing} {missing} good", "[0.1 nan]", "1,inf", "3 ± nan kT"]
    assert without_numbers("\n".join([*lines, "shifts it by an unknown factor", "information"])) == lines


def code_cells(book):
    return [cell for cell in book["cells"] if cell["cell_type"] == "code" and cell["source"]]


def check_outputs(book):
    assert all(cell["execution_count"] for cell in code_cells(book)), "some cells were not executed"
    outputs = [output for cell in code_cells(book) for output in cell["outputs"]]
    assert not [output for output in outputs if output["output_type"] == "error"]
    pictures = sum(any(kind.startswith("image/") for kind in output.get("data", ())) for output in outputs)
    assert pictures >= (1 if shoots(book) else 3)


def shoots(book):
    return any(re.search(r"\bml\.shoot\(", "".join(cell["source"])) for cell in code_cells(book))


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_is_committed_with_its_outputs(tutorial):
    check_outputs(json.loads(tutorial.read_text(encoding="utf-8")))


@pytest.mark.slow
@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_draws(tutorial, scratch, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    book = nbformat.read(tutorial, 4)
    if shoots(book) and not shutil.which("gmx"):
        pytest.skip("needs GROMACS")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    (scratch / "tutorials").mkdir()
    check_outputs(nbclient.execute(book, cwd=str(scratch / "tutorials")))


@pytest.mark.slow
def test_the_manual_builds_without_warnings(tmp_path):
    pytest.importorskip("myst_parser")
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", ROOT / "docs", tmp_path], check=True)
    assert "--temperature" in (tmp_path / "commands.html").read_text(encoding="utf-8")
