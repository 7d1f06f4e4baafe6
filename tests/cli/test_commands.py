import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml

from .. import known
from ..shooting.files import C60, SAMPLES

SOLVATED = C60 / "solvated"
HEAVY = (
    "-s",
    C60 / "heavy_c60_only.tpr",
    "--distance",
    "resid 1",
    "resid 2",
    "-f",
    *sorted((C60 / "heavy").glob("*.xtc")),
)


def test_demo(run, tmp_path, c60_reference):
    printed = run("demo", "-o", "out")
    results = [line for line in printed.splitlines() if not line.startswith("mdlangevin: ")]
    assert sum(-(-len(line) // 80) for line in results) < 24, "one screen, with its long lines wrapped"
    assert re.search(
        r"(?s)Barrier from A .*kT \(modelled\).*Rate from A to B .*1/s.*\nVerdict: unconfirmed\n.*\nNext: Run", printed
    )
    assert "Friction" not in printed and "Friction" in (tmp_path / "out" / "summary.txt").read_text(encoding="utf-8")
    assert {"model.json", "profiles.xvg", "report.html", "kernel.xvg"} <= {
        file.name for file in (tmp_path / "out").iterdir()
    }
    assert known.rms(ml.load_model("out/model.json"), *c60_reference) < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*half the box")
def test_fit_from_trajectories_reports_the_corrected_model_and_the_kernel(run, c60_reference):
    printed = run("fit", *HEAVY, "--temperature", 300, "--basins", 1.05, 1.32, "--within", 0, 1.7, "-v", "-o", "out")
    assert all(
        words in printed for words in ("3600 u (topology)", "corrected likelihood", "Volterra kernel", "Acceptance")
    )
    assert known.rms(ml.load_model("out/model.json"), *c60_reference) < 0.5
    assert known.rms(ml.load_model("out/corrected.json"), *c60_reference) < 0.6


def test_project_with_index_groups_and_two_cvs(run):
    files = "-s", SOLVATED / "run.tpr", "-f", SOLVATED / "run.xtc", "-n", SOLVATED / "index.ndx"
    run("project", *files, "--dihedral", "bynum 3 1 2 4", "--distance", "A", "B", "-o", "two.npz")
    ensemble = ml.read("two.npz")
    assert (ensemble.names, ensemble.periods) == (("dihedral", "distance"), (2 * np.pi, None))
    np.testing.assert_allclose(ensemble.runs[0][:, 1], ml.read(SOLVATED / "distance.xvg").runs[0], atol=6e-4)


def test_the_flags_of_the_axis_distance_the_rmsd_and_frozen_atoms(run):
    files = "-s", SAMPLES / "held_2022.tpr", "-f", SAMPLES / "held.xtc", "-o", "out.npz"
    run("project", *files, "--rmsd", "all", SAMPLES / "alkane" / "conf.gro")
    np.testing.assert_allclose(ml.read("out.npz").runs[0], np.loadtxt(SAMPLES / "held_rmsd.xvg")[:, 1], atol=1e-6)
    run("project", *files, "--axis-distance", "x", "name C4", "name C1", "--frozen", "name C2", "--no-pbc")
    ensemble = ml.read("out.npz")
    assert (ensemble.names, ensemble.runs[0][0]) == (("distance along x",), pytest.approx(-0.378, abs=1e-3))
    assert 6 < 1 / ensemble.topology_mass.inverse.mean() < 7.6


def test_what_each_selection_picked_is_printed_and_kept(run):
    files = "-s", SAMPLES / "numbered.tpr", "-f", SAMPLES / "numbered.xtc"
    printed = run("project", *files, "--distance", "resid 6", "resid 10:16", "-o", "out.npz")
    picks = (
        "'resid 6' picks atom 6 (CA) of ALA 9",
        "'resid 10:16' picks 7 atoms, 10 to 16 of 7 residues, ALA 13, ALA 14, ALA 15, ..., ALA 19",
    )
    assert ml.read("out.npz").notes[:2] == picks
    assert all(line in printed for line in picks)


def test_a_copy_of_the_cvs_for_each_molecule(run):
    files = "-s", SOLVATED / "run.tpr", "-f", SOLVATED / "run.xtc"
    run("project", *files, "--gyration", "resid 3:12", "--unweighted", "--each", "molecule", "-o", "each.npz")
    # SPC/E water, with O-H 0.1 nm and H-H 0.1633 nm: the radius is the root of the summed squares, over 3.
    np.testing.assert_allclose(ml.read("each.npz").runs, np.hypot(0.1 * np.sqrt(2), 0.1633) / 3, atol=1e-3)
    assert len(ml.read("each.npz")) == 10
    run("project", *files, "--distance", "resid 1 2", "resid 3:5", "--each", "pair", "-o", "pairs.npz")
    assert len(ml.read("pairs.npz")) == 6


def test_fit_passes_its_flags_on(run, shots):
    run("fit", "cv.npz", "--method", "corrected", "--tau", 0.04, "--friction", "constant", "--mass", 1, "-o", "out")
    assert ml.load_model("out/model.json").summary() == ml.fit(shots, 0.04, "corrected", "constant", mass=1).summary()


def test_declarations_and_a_profile_alone(run):
    known.torsion(4, 300, 1.0, seed=29).save("long.npz")
    run("project", "long.npz", "--kind", "equilibrium", "--profile-only", "-o", "declared.npz")
    declared = ml.read("declared.npz")
    assert (set(declared.kinds), set(declared.profile_only)) == ({"equilibrium"}, {True})
    printed = run("fit", "declared.npz", "--verbose", "-o", "out")
    assert "Measured profile of q, with no dynamics" in printed
    assert Path("out/summary.txt").read_text(encoding="utf-8") in printed
    assert ml.load_model("out/model.json").measured.rates is None


@pytest.mark.slow
def test_fit_of_umbrella_windows_from_a_list(run, tmp_path):
    windows = known.umbrella_windows(np.linspace(-1.2, 1.2, 9), 80, 20, 0.04, seed=28)
    for index, values in enumerate(windows.runs):
        np.savetxt(f"w{index}.dat", np.column_stack([np.arange(len(values)) * 0.04, values]))
    (tmp_path / "list").write_text("".join(f"w{i}.dat {bias.centre} 80\n" for i, bias in enumerate(windows.bias)))
    printed = run("fit", "--windows", "list", "cv.npz", "-o", "out")
    assert re.search("Free energy +good", printed)  # these windows lie 3.4 errors off, which the model notices
    assert len(re.findall("(?:mdlangevin: warning|Note): .*springs are taken to be in kT", printed)) == 1
    assert "Note: assumed: the time is in ps" in printed
    barrier, direct = (
        model.free_energy_difference(-1, 0) for model in (ml.load_model("out/model.json"), ml.fit(windows))
    )
    assert (barrier.value, barrier.source) == (pytest.approx(direct.value, abs=0.1 * direct.error), "measured")


@pytest.mark.slow
def test_two_cvs_go_through_every_command(run, valley_shots):
    valley_shots.save("two.npz")
    assert "Verdict: good" in run("fit", "two.npz", "-o", "out")
    assert "reaching (1, 0.5) ± (0.3, 0.3)" in run("rate", "out", "--start", -1, 0.5, "--end", 1, 0.5, "--radius", 0.3)
    assert "good" in run("scan", "two.npz", "--tau", 0.08, "-o", "out")
    run("simulate", "out", "--frames", 10)
    assert ml.read("runs.npz").runs[0].shape == (10, 2)


def test_kernel(run, shots):
    run("kernel", "cv.npz", "--t-max", 0.2, "-o", "out")
    table, kernel = np.loadtxt("out/kernel.xvg", comments=["#", "@"]), ml.memory_kernel(shots, 0.2)
    np.testing.assert_allclose(
        table.T, [kernel.time, kernel.values, kernel.error, kernel.integral, kernel.integral_error]
    )


@pytest.mark.slow
def test_scan(run, tmp_path):
    assert re.search(r"marginal +0\.04 +0 .* good", run("scan", "cv.npz", "--tau", 0.02, 0.04, "-o", "out"))
    assert len((tmp_path / "out" / "scan.csv").read_text().splitlines()) == 5


def test_rate_gives_both_directions_and_the_committor(run, model):
    printed, time = run("rate", "model.json", "--start", -1, "--end", 1), model.mfpt(-1, 1)
    assert str(ml.Estimate(time.value / 1000, time.error / 1000, "ns")) in printed
    assert all(words in printed for words in ("from 1 to first reaching -1", "transmission", "Committor"))


@pytest.mark.parametrize("name", ["runs.npz", "runs.xvg"])
def test_simulate(run, model, name):
    run("simulate", "model.json", "--start", -1, "--runs", 3, "--frames", 50, "--seed", 4, "-o", name)
    np.testing.assert_allclose(ml.read(name).runs, model.simulate([-1] * 3, 50, 0.02, seed=4).runs, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "required"),
        (("fit",), "no input"),
        (("fit", "missing.xvg"), "missing.xvg"),
        (("fit", "cv.npz", "--tau", 0.03), "cv.npz.*not a multiple"),
        (("fit", "cv.npz", "--tau", "soon"), "invalid float"),
        (("fit", "cv.npz", "--memory", "lots"), "memory"),
        (("fit", "cv.npz", "-o", "cv.npz/out"), "cannot be written"),
        (("fit", "-s", C60 / "heavy.tpr"), "need a topology"),
        (("project", *HEAVY[:4], "resid 9999", *HEAVY[5:7]), "resid 9999"),
        (("project", "cv.npz", "-o", "./cv.npz"), "would be overwritten"),
        (("rate", "cv.npz"), "cv.npz: not a model file"),
        (("rate", "model.json", "--end", 7), "never went"),
        (("simulate", "model.json", "--frames", 10**12), "limit"),
        (("simulate", "model.json", "--start", 0, 1), "1 number"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(run, tmp_path, arguments, message):
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    (line,) = run(*arguments, status=2).splitlines()
    assert re.match(f"mdlangevin: error: .*{message}", line)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_an_earlier_analysis_leaves_no_stale_file(run, tmp_path):
    (tmp_path / "out").mkdir()
    shutil.copy("model.json", "out/corrected.json")
    run("fit", "cv.npz", "--method", "corrected", "--mass", 1, "-o", "out")
    assert ml.load_model("out/corrected.json").record.method == "corrected"
