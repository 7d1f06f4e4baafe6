"""The forces that are read, against those that PLUMED itself applies (DUMPFORCES), for many of its inputs."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml


def find_plumed():
    """The program in the prefix MDLANGEVIN_TEST_PLUMED, beside the library PLUMED_KERNEL, or on the PATH."""
    prefix, kernel = os.environ.get("MDLANGEVIN_TEST_PLUMED"), os.environ.get("PLUMED_KERNEL")
    if prefix:
        return str(Path(prefix, "bin", "plumed"))  # where it is promised, its absence is a failure
    return (kernel and shutil.which("plumed", path=Path(kernel).parents[1] / "bin")) or shutil.which("plumed")


PLUMED = find_plumed()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not PLUMED, reason="needs PLUMED"),
    pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning"),
]
CVS = "d: DISTANCE ATOMS=1,2\nphi: TORSION ATOMS=1,2,3,4\n"
HILLS = "PACE=10 HEIGHT=1.2 TEMP=300"
METAD = f"b: METAD ARG=d SIGMA=0.03 {HILLS} BIASFACTOR=8"
FIRST = f"{METAD} GRID_MIN=0 GRID_MAX=1.5 GRID_WFILE=grid GRID_WSTRIDE=100"

# The bias, the input of an earlier run, and what is known without and with its printed energy.
FORCE, ENERGY, MARK = "force", "energy", "mark"
CASES = {
    "restraint": ("b: RESTRAINT ARG=d,phi AT=0.5,pi KAPPA=300,20", "", FORCE, FORCE),
    "slope": ("RESTRAINT ARG=d AT=0.5 KAPPA=30 SLOPE=12", "", FORCE, FORCE),
    "wall": (
        "UPPER_WALLS ...\n ARG=d AT=0.6 # above\n KAPPA=5 EXP=3 EPS=0.1 OFFSET=0.05 LABEL=b\n...",
        "",
        FORCE,
        FORCE,
    ),
    "lower wall": ("b: LOWER_WALLS ARG=d,phi AT=0.45,-pi/2 KAPPA=900,4 OFFSET=0.02,0", "", FORCE, FORCE),
    "linear wall": ("b: LOWER_WALLS ARG=d AT=0.5 KAPPA=90 EXP=1", "", MARK, ENERGY),
    "moving": ("b: MOVINGRESTRAINT ARG=d STEP0=0 AT0=0.4 KAPPA0=200 STEP1=400 AT1=0.6", "", MARK, MARK),
    "ratchet": ("b: ABMD ARG=d TO=0.7 KAPPA=900", "", MARK, MARK),
    "function": ("f: CUSTOM ARG=d FUNC=sin(20*x) PERIODIC=NO\nb: BIASVALUE ARG=f", "", MARK, ENERGY),
    "metad": (METAD, "", FORCE, FORCE),
    "untempered": (f"b: METAD ARG=phi,d SIGMA=0.3,0.03 {HILLS} FILE=laid.txt", "", FORCE, FORCE),
    "grid": (f"{FIRST} CALC_RCT", "", FORCE, FORCE),
    "coarse grid": (f"{METAD} GRID_MIN=0 GRID_MAX=1.5 GRID_BIN=30", "", MARK, ENERGY),
    "interval": (f"{METAD} INTERVAL=0.42,0.58", "", MARK, ENERGY),
    "interval on a grid": (f"{FIRST} INTERVAL=0.42,0.58", "", MARK, ENERGY),
    "wide interval": (f"{METAD} INTERVAL=0.1,1.2", "", MARK, FORCE),
    "adaptive": (f"b: METAD ARG=d SIGMA=10 ADAPTIVE=DIFF {HILLS}", "", MARK, ENERGY),
    "parallel": (f"b: PBMETAD ARG=d,phi SIGMA=0.03,0.3 {HILLS} BIASFACTOR=8", "", MARK, ENERGY),
    "restart": (f"{METAD} RESTART=YES", FIRST, FORCE, FORCE),
    "static": (f"{METAD.replace('PACE=10', 'PACE=9999999')} RESTART=YES", FIRST, MARK, FORCE),
    "from a grid": (f"{METAD} GRID_MIN=0 GRID_MAX=1.5 GRID_RFILE=grid", FIRST, MARK, ENERGY),
    "external": ("b: EXTERNAL ARG=d FILE=grid", FIRST, MARK, ENERGY),
}


def drive(text, seed, name="plumed.dat"):
    """Run PLUMED over the same four atoms that wander about, in the working folder."""
    shifts = np.random.default_rng(seed).normal(0, 0.02, (400, 4, 3))
    for frame in range(1, len(shifts)):
        shifts[frame] += 0.93 * shifts[frame - 1]
    frames = np.array([[0, 0.5, 0], [0, 0, 0], [0.3, 0, 0], [0.3, -0.1, 0.02]]) + shifts
    atoms = ("".join(f"X {x} {y} {z}\n" for x, y, z in frame) for frame in frames)
    Path("run.xyz").write_text("".join(f"4\n9 9 9\n{frame}" for frame in atoms))
    Path(name).write_text(text)
    command = [PLUMED, "--no-mpi", "driver", "--ixyz", "run.xyz", "--timestep", "0.02", "--plumed", name]
    subprocess.run(command, check=True, capture_output=True)


def assert_force(ensemble, applied):
    assert ensemble.bias_columns == ()
    assert np.linalg.norm(ensemble.bias[0].force - applied) < 0.01 * np.linalg.norm(applied)


@pytest.mark.parametrize("with_energy", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_force_is_that_of_plumed_or_none_is_given(tmp_path, monkeypatch, case, with_energy):
    monkeypatch.chdir(tmp_path)
    bias, earlier, *known = CASES[case]
    if earlier:
        drive(f"{CVS}{earlier}\n", 1, "first.dat")
    printed = "d,phi" + ",*.bias" * with_energy
    drive(f"{CVS}{bias}\nPRINT ARG={printed} STRIDE=2 FILE=COLVAR\nDUMPFORCES ARG=d,phi STRIDE=2 FILE=applied\n", 2)
    applied = np.loadtxt("applied")[:, 1:]
    assert_force(ml.read("COLVAR", ["d", "phi"]), applied)
    Path("applied").unlink()
    ensemble = ml.read("COLVAR", ["d", "phi"])
    if known[with_energy] == FORCE:
        assert_force(ensemble, applied)
    elif known[with_energy] == ENERGY:
        assert (ensemble.profile_only, ensemble.bias_columns) == ((True,), ())
        np.testing.assert_array_equal(ensemble.bias[0].energy, np.loadtxt("COLVAR")[:, 3])
    else:
        assert ensemble.bias is None
        assert "DUMPFORCES ARG=d,phi STRIDE=2" in ensemble.bias_marks[0].remedy


@pytest.mark.parametrize(
    ("units", "nm", "kj"),
    [
        ("LENGTH=A ENERGY=kcal/mol TIME=fs", 0.1, 4.184),
        ("LENGTH=Bohr ENERGY=eV TIME=ns", 0.0529177, 96.4853),
        ("LENGTH=0.5 ENERGY=2.494 TIME=0.002", 0.5, 2.494),
    ],
)
def test_other_units(tmp_path, monkeypatch, units, nm, kj):
    monkeypatch.chdir(tmp_path)
    bias = f"b: METAD ARG=d SIGMA={0.03 / nm} HEIGHT={1 / kj} PACE=10\n"
    bias += f"UPPER_WALLS ARG=d AT={0.55 / nm} KAPPA={900 * nm**2 / kj}"
    drive(f"UNITS {units}\n{CVS}{bias}\nPRINT ARG=d FILE=COLVAR\nDUMPFORCES ARG=d FILE=applied\n", 2)
    applied = np.loadtxt("applied")[:, 1] * kj / nm
    for _ in range(2):
        ensemble = ml.read("COLVAR")
        assert_force(ensemble, applied)
        assert (ensemble.dt, ensemble.units) == (pytest.approx(0.02), ("nm",))
        assert ensemble.runs[0].mean() == pytest.approx(0.5, abs=0.05)
        Path("applied").unlink(missing_ok=True)
