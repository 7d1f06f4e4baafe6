"""Whole campaigns with umbrella windows, with real GROMACS."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.campaign.manifest import Manifest
from mdlangevin.cli import main

from ..answers import assert_agrees, assert_time
from .conftest import (
    BARRIER,
    BUTANE,
    MDP,
    OTHER_VERSIONS,
    TORSION,
    arguments,
    manifest,
    needs_gromacs,
    shots_of,
    spent,
    torsion,
    write_molecule,
)

pytestmark = [needs_gromacs, pytest.mark.slow, pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")]
PEPTIDE = BUTANE.parents[1] / "peptide"
WEAK = MDP.replace("tau-t = 0.25", "tau-t = 1")
FEW = ["--shots", "40", "--chains", "4"]
BARRIER_GOAL = 0.2  # kT, as the manual promises
TIME_GOAL = np.hypot(0.25, 0.3 * 0.3)  # 25 % to the basin's border, and 0.3 of a scaling of up to 0.3 on to the well


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """The files and the folder of a default campaign on one butane at low friction, and what the command printed."""
    root = tmp_path_factory.mktemp("windows")
    files = write_molecule(root / "my inputs", WEAK)
    command = [sys.executable, "-m", "mdlangevin", *arguments(files, root / "out", *TORSION, *FEW)]
    return files, root / "out", subprocess.run(command, capture_output=True, text=True, check=True)


def plain_run_of(files, every, folder, steps=8_000_000):
    """The histogram and the counted passages of the dihedral, with a frame `every` so many steps."""
    output = f"nsteps = {steps}\nnstxout-compressed = {every}\nld-seed = 1"
    (mdp := folder / "plain.mdp").write_text(files[2].read_text().replace("compressed-x-grps = Unknown", output))
    for words in (["grompp", "-c", files[0], "-p", files[1], "-f", mdp, "-maxwarn", "9"], ["mdrun", "-nt", "1"]):
        subprocess.run(
            ["gmx", *words], cwd=folder, capture_output=True, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
        )
    cv = torsion(ml.load_universe(folder / "topol.tpr"))
    return ml.fit(ml.ShootingAnalysis(cv, folder / "traj_comp.xtc").run().results.ensemble, method="profile")


@pytest.fixture(scope="module")
def plain_run(tmp_path_factory):
    """16 ns of the same molecule."""
    folder = tmp_path_factory.mktemp("brute force")
    return plain_run_of(write_molecule(folder, WEAK), 5, folder, 4_000_000)


@pytest.fixture(scope="module")
def brute_force(plain_run):
    """The counted time from trans to gauche."""
    return plain_run.mfpt(np.pi, 1.1)


def test_the_barrier_and_the_time_are_measured_and_are_those_of_brute_force(campaign, brute_force):
    _, folder, done = campaign
    model = ml.load_model(folder / "model.json")
    assert_agrees(model.free_energy_difference(np.pi, 2.06), BARRIER, error_below=BARRIER_GOAL)
    assert_time(model.mfpt(np.pi, 1.1), brute_force, error_below=TIME_GOAL)
    assert model.mfpt().source == "measured" and "Verdict: good" in done.stdout
    assert "Barrier from A the other way round" in (folder / "summary.txt").read_text(encoding="utf-8")
    first, *_, last = map(float, re.findall(r"(\d+) ps of MD", done.stderr))
    assert last == round(spent(folder)) and first < 1.2 * last


def test_every_command_takes_the_folder(campaign, tmp_path):
    folder = campaign[1]
    assert set(ml.read(folder).kinds) == {"shot", "stopped", "window"}
    for number, words in enumerate((["fit"], ["kernel"], ["fit", "--method", "corrected", "--tau", "0.04"])):
        assert main([*words, str(folder), "-o", str(tmp_path / str(number))]) == 0
    first, again = (ml.load_model(place / "model.json").mfpt() for place in (folder, tmp_path / "0"))
    assert again.value == pytest.approx(first.value, rel=1e-3)


def test_kills_change_nothing(campaign, tmp_path):
    files, whole, _ = campaign
    command = [sys.executable, "-m", "mdlangevin", *arguments(files, tmp_path, *TORSION, *FEW)]
    for jobs, send, number in (
        (15, os.kill, signal.SIGKILL),
        (90, os.killpg, signal.SIGINT),
        (135, os.kill, signal.SIGKILL),
    ):
        with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as process:
            while len(Manifest.open(tmp_path).jobs) < jobs:
                assert process.poll() is None
                time.sleep(0.05)
            send(process.pid, number)
        assert process.returncode
    time.sleep(2)  # the orphans of the last kill end
    subprocess.run(command, capture_output=True, check=True)
    assert manifest(tmp_path) == manifest(whole)


def test_goals_add_to_a_folder_and_the_budget_stops_them(campaign, tmp_path):
    files, whole, _ = campaign
    folder = shutil.copytree(whole, tmp_path / "out")

    def shoot(**goals):
        return ml.shoot(*files, torsion, (1.5, 2.6), folder, shots=40, chains=4, **goals)

    with pytest.warns(ml.ConvergenceWarning, match="does not reach to an error of 0.001 kT"):
        shoot(until=0.001, budget=spent(whole) + 60)
    assert spent(whole) < spent(folder) <= spent(whole) + 60
    assert shots_of(folder) == shots_of(whole), "the barrier needs no shots"
    goal = 0.8 * (before := ml.load_model(whole / "model.json").mfpt()).error / before.value
    assert all(one.error < goal * one.value for one in shoot(until_rate=goal).passages)
    assert shots_of(whole).items() < shots_of(folder).items()
    with pytest.raises(ml.InputError, match="another use of windows"):
        shoot(windows=False)


def test_windows_join_shots_from_elsewhere(campaign, tmp_path, capsys):
    files, whole, _ = campaign
    theirs = sorted(map(str, whole.glob("shots/top-*.xtc")))
    assert main(arguments(files, tmp_path, *TORSION, "--join", *theirs)) == 0
    assert not shots_of(tmp_path) and "Verdict: good" in capsys.readouterr().out
    model = ml.load_model(tmp_path / "model.json")
    assert_agrees(model.free_energy_difference(np.pi, 2.06), BARRIER, error_below=BARRIER_GOAL)
    assert model.mfpt().source == "measured"


def test_chains_go_with_windows_and_a_second_cv_can_be_ranked(campaign, tmp_path):
    flags = [*TORSION, "--angle", "bynum 1 2 3", "--aimless", "--shots", "24", "--chains", "4", "--until", "0.3"]
    flags += ["--length", "1", "--spacing", "0.02", "--no-basin-runs"]
    assert main(arguments(campaign[0], tmp_path / "out", *flags)) == 0
    runs = ml.read(tmp_path / "out")
    assert runs.n_cvs == 2 and runs.kinds.count("chain") == 48 and {"window", "stopped"} < set(runs.kinds)
    assert main(["rank", str(tmp_path / "out"), "-o", str(tmp_path / "ranked")]) == 0
    assert len((tmp_path / "ranked" / "rank.csv").read_text().splitlines()) == 3


@pytest.mark.parametrize("gmx", OTHER_VERSIONS)
def test_other_versions_of_gromacs_give_the_same_answers(gmx, campaign, brute_force, tmp_path):
    model = ml.shoot(*campaign[0], torsion, (1.5, 2.6), tmp_path, shots=40, chains=4, gmx=gmx).model
    assert_agrees(model.free_energy_difference(np.pi, 2.06), BARRIER, error_below=BARRIER_GOAL)
    assert_time(model.mfpt(np.pi, 1.1), brute_force, error_below=TIME_GOAL)


def test_the_dipeptide_is_shot_from_the_other_top_where_that_is_the_lower(tmp_path):
    files = [PEPTIDE / "amber03" / name for name in ("eq.gro", "topol.top", "run.mdp")]
    model = ml.shoot(*files, lambda universe: ml.Dihedral(universe.atoms[[4, 6, 8, 14]]), (-0.8, 0.6), tmp_path).model
    phi, energy, error = np.loadtxt(PEPTIDE / "amber03" / "profile.dat").T
    for top in (0.08, 2.1):
        truth = ml.Estimate(*(np.interp(top, phi, values) for values in (energy, error)))
        # The goal holds for the top between the basins. The way to the other is at most twice as long.
        assert_agrees(model.free_energy_difference(-1.3875, top), truth, error_below=np.sqrt(2) * BARRIER_GOAL)
    starts = np.array([job["start"] for name, job in shots_of(tmp_path).items() if "basin" not in name])
    assert np.abs(np.angle(np.exp(1j * (starts - 2.1)))).max() < 0.5
    assert model.mfpt().source == "measured"


def test_a_way_through_a_third_well_gets_shots_on_both_its_barriers(campaign, plain_run, tmp_path):
    """From one gauche well to the other. At this friction, many passages fly through trans without a stop."""
    study = ml.shoot(*campaign[0], torsion, (-0.6, 0.6), tmp_path, shots=80, chains=4, until_rate=0.12)
    starts = np.array([job["start"] for name, job in shots_of(tmp_path).items() if "flux" in name])
    assert all(np.sum(np.cos(starts - top) > np.cos(0.5)) >= 20 for top in (-2.07, 2.07))
    assert study.model.mfpt().source == "measured" and study.diagnosis.kinetics_verdict == "good"
    assert_time(study.model.mfpt(-1.1, 1.1), plain_run.mfpt(-1.1, 1.1), error_below=0.13)


def write_amine(folder):
    """A pyramid of four atoms, whose inversion takes its improper dihedral from -0.57 to 0.57 rad."""
    folder.mkdir()
    corners = [(1.0, 1.0, 1.045), (1.14, 1.0, 1.0), (0.93, 1.121, 1.0), (0.93, 0.879, 1.0)]
    rows = [f"    1ALK     C{n}{n:5}{x:8.3f}{y:8.3f}{z:8.3f}" for n, (x, y, z) in enumerate(corners, 1)]
    (folder / "conf.gro").write_text("\n".join(["amine", "4", *rows, "2.6 2.6 2.6", ""]))
    head = (BUTANE / "liquid.top").read_text().split("[ bonds ]")[0]
    bonds = "".join(f"1 {atom} 1 0.147 250000\n" for atom in (2, 3, 4))
    angles = "".join(f"{one} 1 {other} 1 111 450\n" for one, other in ((2, 3), (2, 4), (3, 4)))
    tail = "[ system ]\namine\n[ molecules ]\nALK 1\n"
    (folder / "topol.top").write_text(f"{head}[ bonds ]\n{bonds}[ angles ]\n{angles}{tail}")
    (folder / "md.mdp").write_text(MDP.replace("0.004", "0.002").replace("all-bonds", "none"))
    return [folder / name for name in ("conf.gro", "topol.top", "md.mdp")]


def test_a_dihedral_that_cannot_make_a_full_turn_is_not_dragged_round(tmp_path):
    files, folder = write_amine(tmp_path / "inputs"), tmp_path / "out"
    with pytest.warns(ml.InputWarning, match="a full turn would take over 80 kT"):
        study = ml.shoot(*files, torsion, (-0.35, 0.35), folder, shots=40, chains=4)
    first, model = manifest(folder), study.model
    assert not first["crashes"] and max(abs(window["centre"]) for window in first["windows"].values()) < 1.2
    assert study.diagnosis.overall == "good" and "a full turn" in (folder / "summary.txt").read_text("utf-8")
    plain = plain_run_of(files, 20, tmp_path)
    assert_agrees(
        model.free_energy_difference(-0.57, 0), plain.free_energy_difference(-0.57, 0), error_below=BARRIER_GOAL
    )
    assert_time(model.mfpt(-0.57, 0.35), plain.mfpt(-0.57, 0.35), error_below=TIME_GOAL)
    ml.shoot(*files, torsion, (-0.35, 0.35), folder, shots=40, chains=4)
    assert manifest(folder) == first
