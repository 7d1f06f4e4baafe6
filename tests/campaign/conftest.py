"""One butane under a Langevin thermostat: real GROMACS at almost no cost, with a profile that is known."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.campaign.engine.gromacs import Build
from mdlangevin.campaign.engine.setup import Inputs
from mdlangevin.campaign.inputs import prepare
from mdlangevin.campaign.manifest import Manifest
from mdlangevin.units import BOLTZMANN

BUTANE = Path(__file__).parents[2] / "data" / "butane" / "inputs"
MDP = (
    "integrator = sd\ndt = 0.004\ntc-grps = System\ntau-t = 0.25\nref-t = 300\nconstraints = all-bonds\nnstlist = 40\n"
    "compressed-x-grps = Unknown\n"  # the output is not the user's to set
)
needs_gromacs = pytest.mark.skipif(not shutil.which("gmx"), reason="GROMACS is not installed, so `shoot` is not tested")
TORSION = ["--dihedral", "bynum 1 2 3 4", "--basins", "1.5", "2.6"]
BARRIER = np.dot([5.9038, -1.1339, 13.1588], 1 + [1, -1, 1] * np.cos(2.06 * np.arange(1, 4))) / 2 / (BOLTZMANN * 300)
"""In kT, from trans to 2.06 rad. For one molecule F is the torsion potential: fixed bond lengths add nothing to it."""
OTHER_VERSIONS = list(filter(None, os.environ.get("MDLANGEVIN_TEST_GMX", "").split(os.pathsep)))
"""Further GROMACS binaries to try."""
PROGRAMS = ["gmx", *(pytest.param(gmx, marks=pytest.mark.slow) for gmx in ("gmx_mpi", *OTHER_VERSIONS))]


def error_of_shots(barrier, shots):
    """Twice the error of a barrier in kT with a known mass and no memory. Of two-way shots, one half goes to a well."""
    return 2 * np.sqrt(barrier / shots)


def torsion(universe):
    return ml.Dihedral(universe.atoms[:4])


def system_of(files, cv, basins, folder, temperature=None, gmx="gmx", **more):
    if not shutil.which(gmx):
        pytest.skip(f"{gmx} is not installed")
    return prepare(Inputs(*files, **more), cv, basins, temperature, Manifest(folder), Build.find(gmx))


def arguments(files, folder, *more):
    return ["shoot", "-c", str(files[0]), "-p", str(files[1]), "--mdp", str(files[2]), "-o", str(folder), *more]


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def shots_of(folder):
    return {name: job for name, job in manifest(folder)["jobs"].items() if name.startswith("shots/")}


def spent(folder):
    return sum(job["picoseconds"] for job in manifest(folder)["jobs"].values())


def wrapped_gmx(path, lines):
    """Return a program that runs these lines of sh, and then GROMACS."""
    path.write_text(f'#!/bin/sh\n{lines}\nexec "{shutil.which("gmx")}" "$@"\n')
    path.chmod(0o755)
    return str(path)


def write_molecule(folder, mdp=MDP):
    """Return the structure, the topology and the mdp file."""
    folder.mkdir(exist_ok=True)
    lines = (BUTANE / "equilibrated.gro").read_text().splitlines()
    (folder / "one molecule.gro").write_text("\n".join(["butane", "4", *lines[2:6], lines[-1], ""]))
    head, tail = (BUTANE / "liquid.top").read_text().split("[ system ]")
    (folder / "alkane.itp").write_text(head)
    (folder / "$(top).top").write_text(f'#include "alkane.itp"\n[ system ]{tail.replace("ALK 100", "ALK 1")}')
    (folder / "run;1.mdp").write_text(mdp)
    return [folder / name for name in ("one molecule.gro", "$(top).top", "run;1.mdp")]


@pytest.fixture
def molecule(tmp_path):
    return write_molecule(tmp_path / "my inputs")
