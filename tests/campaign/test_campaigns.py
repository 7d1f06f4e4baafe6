"""Whole campaigns without windows, with real GROMACS."""

import os
import shutil
import signal
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.cli import main

from ..answers import assert_agrees, assert_time
from .conftest import (
    BARRIER,
    BUTANE,
    TORSION,
    arguments,
    error_of_shots,
    manifest,
    needs_gromacs,
    shots_of,
    spent,
    torsion,
    write_molecule,
)

pytestmark = [needs_gromacs, pytest.mark.slow, pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")]


@pytest.fixture(scope="module")
def chains(tmp_path_factory):
    """The flags and the folder of an aimless campaign that nothing disturbed."""
    root = tmp_path_factory.mktemp("chains")
    files, flags = (
        write_molecule(root / "my inputs"),
        [*TORSION, "--shots", "60", "--aimless", "--chains", "4", "--no-windows"],
    )
    before = {file.name: file.read_bytes() for file in files[0].parent.iterdir()}
    assert main(arguments(files, root / "out [1]; `a`", *flags)) == 0
    assert before == {file.name: file.read_bytes() for file in files[0].parent.iterdir()}
    return files, flags, root / "out [1]; `a`"


def test_a_chain_goes_on_from_its_last_accepted_shot_and_keeps_the_others(chains, tmp_path):
    folder = chains[2]
    top = {name: job for name, job in shots_of(folder).items() if "top" in name}
    accepted = {}
    for name, job in top.items():
        if (chain := name[:-5]) in accepted:
            assert job["parent"] == accepted[chain]
        if sorted(job["outcome"]) == ["A", "B"]:
            accepted[chain] = name
    assert len(top) == len({job["seed"] for job in top.values()}) == 60
    assert len(ml.read(folder)) == 2 * len(shots_of(folder))
    assert main(["fit", str(folder), "-o", str(tmp_path)]) == 0
    first, again = (
        ml.load_model(place / "model.json").free_energy_difference(np.pi, 2.06) for place in (folder, tmp_path)
    )
    assert again.value == pytest.approx(first.value, abs=1e-3)
    assert_agrees(first, BARRIER, error_below=error_of_shots(BARRIER, 60))


def test_kills_and_a_crash_change_nothing(chains, tmp_path):
    files, flags, whole = chains
    folder, gmx = tmp_path / "out", tmp_path / "gmx"
    gmx.write_text(
        f'#!/bin/sh\nif [ "$1" = mdrun ] && mv "{tmp_path}/armed" "{tmp_path}/fired" 2>/dev/null; then\n'
        f'printf "Fatal error:\\nThe node is on fire\\n" > md.log; exit 1\nfi\nexec "{shutil.which("gmx")}" "$@"\n'
    )
    gmx.chmod(0o755)
    command = [sys.executable, "-m", "mdlangevin", *arguments(files, folder, *flags, "--gmx", str(gmx))]
    for jobs, send, number in (
        (0, os.kill, signal.SIGKILL),
        (20, os.killpg, signal.SIGINT),
        (70, os.kill, signal.SIGKILL),
    ):
        with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as process:
            while not (folder / "manifest.json").exists() or len(manifest(folder)["jobs"]) < jobs:
                assert process.poll() is None
                time.sleep(0.05)
            send(process.pid, number)
        assert process.returncode and not (folder / "report.html").exists()
    time.sleep(2)  # the orphans of the last kill end
    (tmp_path / "armed").touch()
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "The node is on fire" in done.stderr
    assert manifest(folder)["jobs"] == manifest(whole)["jobs"]
    assert ml.read(folder).digest() == ml.read(whole).digest()


def test_a_lasting_crash_and_other_settings_end_the_command(chains, tmp_path, capsys):
    files, flags, whole = chains
    folder = shutil.copytree(whole, tmp_path / "out")
    assert main(arguments(files, folder, *flags, "--seed", "1")) == 2
    assert "another seed" in capsys.readouterr().err
    assert main(arguments(files, folder, *flags, "--shots", "64", "--mdrun=-nt 1 -nsteps 3")) == 2
    assert "stopped before its last step" in capsys.readouterr().err
    assert shots_of(folder) == shots_of(whole)


def test_until_adds_batches_on_a_cluster_and_the_budget_stops_them(chains, tmp_path):
    distributed = pytest.importorskip("distributed")
    files, folder = chains[0], tmp_path / "out"
    cv = ml.Dihedral(ml.load_universe(files[0]).atoms)

    def shoot(**options):
        return ml.shoot(*files, cv, (1.5, 2.6), folder, shots=4, chains=2, basin_runs=False, windows=False, **options)

    shoot()
    first, before = shots_of(folder), spent(folder)
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        pytest.warns(ml.ConvergenceWarning, match="budget"),
    ):
        shoot(until=0.01, budget=before + 30, scheduler=cluster.scheduler_address)
    assert before < spent(folder) <= before + 30
    assert shoot(until=0.5).advice.error <= 0.5  # above the spread of the models, which no number of shots lowers
    assert first.items() < shots_of(folder).items()


def test_a_cv_that_cannot_be_pulled_starts_from_given_frames(chains, tmp_path, capsys):
    files, _, whole = chains
    flags = ["--gyration", "all", "--basins", "0.139", "0.154", "--shots", "40"]
    assert main(arguments(files, tmp_path / "out", *flags)) == 2
    assert "--starts" in capsys.readouterr().err
    assert main(arguments(files, tmp_path / "out", *flags, "--starts", str(whole / "points" / "trials"))) == 0
    top = [job for name, job in shots_of(tmp_path / "out").items() if "top" in name]
    assert all(job["parent"].startswith("given/") for job in top)
    error = 0.5 * np.sqrt(1 / 40 + 1 / 48)  # binomial: of these shots, and of the trials that placed the top
    assert np.mean([end == "B" for job in top for end in job["outcome"]]) == pytest.approx(0.5, abs=3 * error)


def test_liquid_butane_gives_the_brute_force_barrier_and_time(tmp_path):
    files = [BUTANE / name for name in ("equilibrated.gro", "liquid.top", "md.mdp")]
    model = ml.shoot(*files, torsion, (1.5, 2.6), tmp_path, windows=False).model
    barrier, passage = model.free_energy_difference(np.pi, 2.058), model.mfpt(np.pi, 1.1, precision=0.05)
    limit = error_of_shots(5.62, 100)  # which is the relative error of the time too; the truths are in data/README.md
    assert_agrees(barrier, ml.Estimate(5.62, 0.03), error_below=limit)
    assert_time(passage, ml.Estimate(98, 2), error_below=limit)


def test_a_folder_of_the_first_format_is_read_and_goes_on_without_windows(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "samples" / "campaign_v1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    files, folder = [tmp_path / "inputs" / name for name in ("conf.gro", "topol.top", "run.mdp")], tmp_path / "out"
    before, runs = manifest(folder), ml.read(folder).runs
    assert (before["version"], len(runs)) == (1, 12)
    flags = [*TORSION, "--chains", "2", "--no-basin-runs", "--shots", "10"]
    assert main(arguments(files, folder, *flags)) == 0
    after = manifest(folder)
    assert before["jobs"].items() < after["jobs"].items() and not after["windows"]
    assert sorted(after["jobs"].keys() - before["jobs"].keys()) == [
        f"shots/top-0{w}-000{n}" for w in "01" for n in "34"
    ]
    assert {run.tobytes() for run in runs} < {run.tobytes() for run in ml.read(folder).runs}
