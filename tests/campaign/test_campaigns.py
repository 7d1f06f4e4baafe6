"""Whole campaigns, with real GROMACS."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.cli import main

from .conftest import BUTANE, needs_gromacs, write_molecule

pytestmark = [needs_gromacs, pytest.mark.slow, pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")]
TORSION = ["--dihedral", "bynum 1 2 3 4", "--basins", "1.5", "2.6"]
BARRIER = 5.52  # kT, of the torsion potential alone from trans to 2.06 rad; the constraints change it by under 0.2


def arguments(files, folder, *more):
    return ["shoot", "-c", str(files[0]), "-p", str(files[1]), "--mdp", str(files[2]), "-o", str(folder), *more]


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def shots_of(folder):
    return {name: job for name, job in manifest(folder)["jobs"].items() if name.startswith("shots/")}


@pytest.fixture(scope="module")
def chains(tmp_path_factory):
    """The flags and the folder of an aimless campaign that nothing disturbed."""
    root = tmp_path_factory.mktemp("chains")
    files, flags = write_molecule(root / "my inputs"), [*TORSION, "--shots", "60", "--aimless", "--chains", "4"]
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
    assert abs(first.value - BARRIER) < 3 * first.error + 0.2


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
        return ml.shoot(*files, cv, (1.5, 2.6), folder, shots=4, chains=2, basin_runs=False, **options)

    shoot()
    first, spent = shots_of(folder), sum(job["picoseconds"] for job in manifest(folder)["jobs"].values())
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        pytest.warns(ml.ConvergenceWarning, match="budget"),
    ):
        shoot(until=0.01, budget=spent + 30, scheduler=cluster.scheduler_address)
    assert spent < sum(job["picoseconds"] for job in manifest(folder)["jobs"].values()) <= spent + 30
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
    assert 0.2 < np.mean([end == "B" for job in top for end in job["outcome"]]) < 0.8


def test_liquid_butane_gives_the_brute_force_barrier_and_time(tmp_path):
    files = [BUTANE / name for name in ("equilibrated.gro", "liquid.top", "md.mdp")]
    model = ml.shoot(*files, lambda universe: ml.Dihedral(universe.atoms[:4]), (1.5, 2.6), tmp_path).model
    barrier, passage = model.free_energy_difference(np.pi, 2.058), model.mfpt(np.pi, 1.1, precision=0.05)
    assert abs(barrier.value - 5.62) < 0.5 and barrier.error < 0.5
    assert abs(np.log(passage.value / 98)) < 3 * passage.error / passage.value
