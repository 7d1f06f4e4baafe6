"""The real C60 files, against GROMACS's own numbers."""

import json
import shutil
import subprocess
import sys

import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

import mdlangevin as ml
from mdlangevin import data
from mdlangevin.io import select

from .shooting.files import C60

SOLVATED = C60 / "solvated"
ROUNDING = 0.0005 + 1e-5  # of `gmx distance`, and of its single precision


def distance(topology, index=None):
    universe = ml.load_universe(topology)
    names = ("resid 1", "resid 2") if index is None else "AB"
    return ml.ComDistance(*(select(universe, name, index) for name in names))


@pytest.fixture(scope="module")
def gmx_distance():
    return np.loadtxt(SOLVATED / "distance.xvg", comments="@")[:, 1]


def test_a_molecule_in_the_sample_is_split_across_the_box():
    with XTCFile(str(SOLVATED / "run.xtc")) as stream:
        assert np.ptp(stream.read().x[:120].reshape(2, 60, 3), axis=1).max() > 3


@pytest.mark.filterwarnings("ignore:.*guessed from the atom names")
@pytest.mark.parametrize("topology", ["run.tpr", "run.gro"])
def test_the_distance_equals_gmx_distance(topology, gmx_distance):
    cv = distance(SOLVATED / topology, SOLVATED / "index.ndx")
    xtc, trr = (ml.ShootingAnalysis(cv, SOLVATED / name).run().results.ensemble for name in ("run.xtc", "run.trr"))
    assert (xtc.dt, trr.dt) == (0.1, 0.4)
    np.testing.assert_allclose(xtc.runs[0], gmx_distance, rtol=0, atol=ROUNDING)
    np.testing.assert_allclose(trr.runs[0], gmx_distance[:9:4], rtol=0, atol=ROUNDING)
    assert (xtc.topology_mass is None) == (topology == "run.gro")


@pytest.mark.filterwarnings("ignore:.*guessed from the atom names")
def test_mdtraj_and_a_universe_give_the_same(gmx_distance, tmp_path):
    mdtraj = pytest.importorskip("mdtraj")
    trajectory = mdtraj.load(SOLVATED / "run.xtc", top=SOLVATED / "run.gro")
    cv = distance(SOLVATED / "run.tpr")
    universe = MDAnalysis.Universe(SOLVATED / "run.tpr", shutil.copy(SOLVATED / "run.xtc", tmp_path))
    ensemble = ml.ShootingAnalysis(cv, [trajectory]).run().results.ensemble
    assert ensemble.dt == 0.1
    for values in (cv(trajectory), cv(universe), distance(trajectory)(trajectory), ensemble.runs[0]):
        np.testing.assert_allclose(values, gmx_distance, rtol=0, atol=ROUNDING)
    torsion = ml.Dihedral(cv.universe.atoms[[2, 0, 1, 3]])(trajectory)
    np.testing.assert_allclose(torsion, mdtraj.compute_dihedrals(trajectory, [[2, 0, 1, 3]])[:, 0], atol=1e-4)


def test_the_shots_with_the_full_topology_match_the_packaged_ensemble():
    with pytest.warns(
        ml.InputWarning, match=r"120 of the topology's 3822 atoms|half the box.*--within 0 1\.7,"
    ) as said:
        ensemble = ml.ShootingAnalysis(distance(C60 / "heavy.tpr"), C60 / "heavy" / "*.xtc").run().results.ensemble
    assert len(said) == 2
    packaged = ml.read(data.path("heavy_shots"))
    assert (ensemble.dt, len(ensemble), len(set(ensemble.shots))) == (0.5, 120, 60)
    for direction in (1, -1):
        ours, theirs = (np.array(one.runs)[one.directions == direction] for one in (ensemble, packaged))
        np.testing.assert_allclose(ours, theirs[:, ::5], rtol=0, atol=3e-4)  # atoms are rounded to 0.001 nm
    np.testing.assert_allclose(1 / ensemble.topology_mass.inverse, 3600)
    assert ensemble.topology_mass.exact


@pytest.mark.parametrize(
    ("name", "runs", "dt", "mass"),
    [
        ("heavy_shots", 120, 0.1, 3600),
        ("real_shots", 160, 0.1, 360.33),
        ("heavy_bound", 1, 0.02, 3600),
        ("real_bound", 1, 0.02, 360.33),
    ],
)
def test_packaged_ensembles(name, runs, dt, mass):
    ensemble = ml.read(data.path(name))
    assert (len(ensemble), ensemble.dt, ensemble.temperature, ensemble.basins) == (runs, dt, 300, (1.05, 1.32))
    np.testing.assert_allclose(1 / ensemble.topology_mass.inverse, mass, rtol=1e-6)


def test_an_unknown_name_lists_the_packaged_files():
    with pytest.raises(ml.InputError, match=r"heavy_bound\.npz"):
        data.path("../errors.py")


def test_umbrella_windows():
    windows = ml.read_windows(C60 / "umbrella" / "windows.txt", begin=10)
    assert (len(windows), windows.dt, len(windows.runs[0]), windows.notes) == (29, 0.1, 1901, ())
    assert windows.bias[1] == ml.HarmonicBias(1.02, 2500)


def test_wham_of_the_windows_gives_the_reference_profile():
    printed = subprocess.check_output([sys.executable, C60 / "wham.py", C60 / "umbrella" / "windows.txt"], text=True)
    ours, reference = np.loadtxt(printed.splitlines()), np.loadtxt(data.path("reference_profile.dat"))
    np.testing.assert_allclose(ours[:, 0], reference[:, 0])
    assert (abs(ours[:, 1] - reference[:, 1]) <= 0.02 + reference[:, 2] / 2).all()


def test_the_c60_data_fit_in_eight_megabytes_the_liquids_in_four_and_the_peptide_in_one():
    def size(files):
        return sum(file.stat().st_size for file in files if "__pycache__" not in file.parts)

    assert size([*C60.rglob("*"), *map(data.path, data.names())]) < 8e6
    assert size(file for folder in ("butane", "liquids") for file in (C60.parent / folder).rglob("*")) < 4e6
    assert size((C60.parent / "peptide").rglob("*")) < 1e6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "trusted"), [("argon", True), ("hexane", True), ("leucine", False), ("methionine", False)]
)
def test_the_held_out_campaigns_give_the_answers_of_brute_force_or_doubt_their_time(system, trusted):
    folder = C60.parent / "held_out" / system
    truth, runs = json.loads((folder / "reference.json").read_text()), ml.read(folder / "runs.npz")
    model = ml.fit(runs)
    found = {"barrier": model.free_energy_difference(truth["well"], truth["top"])}
    found["far_barrier"] = model.free_energy_difference(truth["end"], truth["top"])
    assert ml.diagnose(model, runs).kinetics_verdict == ("good" if trusted else "doubtful")
    assert trusted or runs.rotamers  # a system with no slow torsion gives no ground for doubt
    found |= {"mfpt": model.mfpt(truth["well"], truth["end"])} if trusted else {}
    for key, estimate in found.items():
        assert abs(estimate.value - truth[key]) < 3 * np.hypot(estimate.error, truth[f"{key}_error"]), key
    if trusted:
        assert max(found[key].error for key in ("barrier", "far_barrier")) < 0.2  # the goal of a default campaign


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gmx"), reason="needs GROMACS")
def test_the_scripts_set_up_the_shots_and_run_the_references(tmp_path):
    subprocess.run([sys.executable, C60 / "references.py", tmp_path, "--trial"], check=True)
    assert len(ml.read_windows(tmp_path / "umbrella" / "windows.txt")) == 2
    assert ml.read(tmp_path / "heavy_bound.npz").runs[0] == pytest.approx(0.98, abs=0.15)
    done = subprocess.run([sys.executable, C60 / "regenerate.py", tmp_path, "--budget", "1"], capture_output=True)
    assert b"budget of 1 ps" in done.stderr
    assert ml.load_universe(tmp_path / "heavy" / "setup" / "topol.tpr").atoms[0].mass == 120
