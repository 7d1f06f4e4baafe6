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

from .answers import C60_BARRIER, C60_TIMES, assert_agrees, assert_time, brute_force_time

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


def heavy_barrier(found):
    assert_agrees(found, C60_BARRIER, error_below=0.38)


def heavy_time(found, unit=1):
    assert_time(ml.Estimate(unit * found.value, unit * found.error), C60_TIMES["heavy"], error_below=0.36)


def heavy_study(printed, folder):
    heavy_barrier(estimates(printed, r"Barrier from A.*? {} kT")[0])
    heavy_time(estimates(printed, r"to first reaching 1\.32 +{} ns")[0], 1000)
    assert "Verdict: unconfirmed" in printed
    assert (folder / "summary.txt").read_text(encoding="utf-8").strip() in printed
    barrier = ml.load_model(folder / "model.json").free_energy_difference(0.995, 1.2)
    heavy_barrier(barrier)
    q, energy = np.loadtxt(folder / "profiles.xvg", comments=["#", "@"]).T[:2]
    assert np.diff(np.interp([0.995, 1.2], q, energy)) == pytest.approx(barrier.value, abs=0.02)
    assert (folder / "report.html").stat().st_size > 10_000


def index(shell, python, folder):
    heavy_barrier(estimates(python, "^{} kT")[0])
    heavy_time(estimates(python, "kT {} ps unconfirmed$")[0])


def readme(shell, python, folder):
    heavy_study(shell, folder / "out")
    index(shell, python, folder)
    confirmed = (folder / "confirmed" / "summary.txt").read_text(encoding="utf-8")
    heavy_barrier(estimates(confirmed, r"Barrier from A.*? {} kT \(measured\)")[0])
    assert "Verdict: good" in confirmed
    assert estimates(shell, r"Integral +{} 1/ps")[0].value == pytest.approx(0.52, rel=0.4) and "cooling" not in shell


def commands(shell, python, folder):
    heavy_study(shell, folder / "out")
    heavy_time(estimates(shell, r"from 0\.995 to first reaching 1\.32 +{} ns")[-1], 1000)
    chances = [chance.value for chance in estimates(shell.split("Committor:")[-1], r"^ +[\d.]+ +{}$")]
    assert chances[0] < 0.05 and chances[-1] > 0.9
    assert np.shape(ml.read(folder / "model_runs.xvg").runs) == (10, 60)
    assert len(ml.read(folder / "pairs.npz")) == 2 * 50


def fitting(shell, python, folder):
    heavy_barrier(estimates(python, r"Barrier from A.*? {} kT")[0])
    assert_agrees(estimates(python, "^{} kT$")[0], C60_BARRIER, error_below=0.38)
    assert re.search(r"^True 0\.00\d", python, re.M), "an overdamped model, with a D of some 1e-3 nm²/ps"
    assert_agrees(estimates(python, "^all-atom barrier: {} kT")[0], ml.Estimate(5.54, 0.07), error_below=0.5)
    volterra = estimates(python, r"^{} 1/ps [\d.]+$")[0]
    assert_agrees(volterra, float(re.search(r"^\S+ ± \S+ 1/ps ([\d.]+)$", python, re.M)[1]), error_below=0.1)


def measured(shell, python, folder):
    heavy_barrier(estimates(python, "^{} kT modelled .* modelled unconfirmed$")[0])
    heavy_barrier(estimates(python, "^{} kT measured .* measured good$")[0])
    heavy_time(estimates(python, "{} ps measured good$")[0])


def kernel(shell, python, folder):
    for printed in (shell, python):
        counted, modelled = (estimates(printed, words)[0] for words in ("the runs take {} ps", "and the model {} ps"))
        assert_time(modelled, counted, error_below=0.15)
    assert "agree within their errors" in shell and "Verdict: good" in shell


def inputs(shell, python, folder):
    both, shots = ml.read(folder / "both.npz"), ml.read(data.path("real_shots"))
    assert [bias is not None for bias in both.bias] == [False] * len(shots) + [True] * (len(both) - len(shots))
    assert "None HarmonicBias(" in python


def projection(shell, python, folder):
    shots = ml.read(folder / "cv.npz")
    np.testing.assert_allclose([run[0] for run in shots.runs], 1.2, atol=0.02)
    committor = ml.Estimate(*map(float, re.search(r"committor (\S+) \+- (\S+)", python).groups()))
    assert_agrees(committor, 0.5, error_below=0.07)
    assert f"{len(list(folder.glob('data/c60/heavy/*.xtc')))} files reused" in python


def ranking(shell, python, folder):
    """All shots start at one distance of the centres, so the likelihood cannot judge that; the rate can."""
    centres, atoms = rows(folder / "ranking" / "rank.csv")
    assert (centres["place_by_likelihood"], centres["place_by_rate"]) == ("", "1")
    assert np.isfinite([float(centres["rate_per_ps"]), float(atoms["gain"])]).all()


def rates(shell, python, folder):
    assert_time(estimates(python, r"^{} ps \(")[0], brute_force_time(5), error_below=0.016)
    chances = np.array(re.search(r"^\[(.*)\]$", python, re.M)[1].split(), float)
    parabola = [0.103, 0.5, 0.897]  # the closed form for a parabolic top, with thermal velocities
    assert_agrees(ml.Estimate(chances, np.sqrt(chances * (1 - chances) / 2000)), parabola, error_below=0.012)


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
}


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
