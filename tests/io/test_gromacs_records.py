"""What a tpr, an mdp file and mdrun's own headers show to have acted, whatever the files are called."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from MDAnalysis.topology.tpr.setting import SUPPORTED_VERSIONS

import mdlangevin as ml

from ..shooting.files import pair_at, write_xtc
from .test_gmx_wham import POSITIONS
from .test_pull_forces import MDP, Q, assert_pull, project, xvg

pytestmark = pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")


def distance(topology, trajectory, first, second, **options):
    atoms = ml.load_universe(topology).select_atoms
    return (
        ml.ShootingAnalysis(ml.ComDistance(atoms(first), atoms(second)), trajectory, **options).run().results.ensemble
    )


@pytest.mark.parametrize("with_gmx", [True, False])
def test_the_umbrella_of_a_tpr_under_any_name(sample, monkeypatch, with_gmx):
    sample("pull_dash_names")
    if not with_gmx:
        monkeypatch.setenv("PATH", "")
    shutil.copy("umbrella0.xtc", "renamed.xtc")
    for name in ("umbrella0.xtc", "renamed.xtc"):
        ensemble = distance("umbrella0.tpr", name, "resname NA", "resname CL")
        assert ensemble.bias[0].force[0] == -165.367
        np.testing.assert_allclose(ensemble.bias[0].stiffness, 3000, rtol=1e-3)
        assert ensemble.temperature == (300 if shutil.which("gmx") else None)
        assert ("the temperature is unknown" in ensemble.notes[-1]) == (ensemble.temperature is None)
    for path in Path().glob("*.xvg"):
        path.unlink()
    for name in ("umbrella0.xtc", "renamed.xtc"):
        ensemble = distance("umbrella0.tpr", name, "resname NA", "resname CL")
        assert (ensemble.bias, ensemble.bias_columns) == (None, ("the pull code in umbrella0.tpr",))
    assert distance("umbrella0.tpr", name, "resname NA", "resname CL", forces=False).bias_columns == ()


@pytest.mark.skipif(max(SUPPORTED_VERSIONS) < 137, reason="this MDAnalysis cannot read so new a tpr")
def test_colvars_in_a_tpr_needs_no_gmx(sample, monkeypatch):
    sample("colvars_in_tpr")
    monkeypatch.setenv("PATH", "")
    ensemble = distance("run.tpr", write_xtc(Path("any.xtc"), pair_at(Q)), "resname AAA", "resname BBB")
    assert ensemble.bias_columns == ("Colvars' harmonic in run.tpr",)


def test_the_only_pull_file_of_deffnm(sample):
    sample("deffnm_one_pull_file")
    for name in ("run.xvg", shutil.copy("run.xvg", "renamed.xvg")):
        assert ml.read(name).bias_columns == ("the pull code in run.tpr",)
    Path("in.mdp").rename("run.mdp")
    assert "does not tell the force on pull coordinate 1" in ml.read("run.xvg").notes[0]


def test_the_pieces_of_deffnm_and_noappend(sample):
    sample("deffnm_noappend")
    ensemble = ml.read("*pullx.xvg")
    assert [len(run) for run in ensemble.runs] == [551]
    assert_pull(ensemble, -400 * (ensemble.runs[0] + np.pi / 3), 400)


def test_a_transformation_coordinate_acts_once(sample):
    sample("transformation")
    forces = np.loadtxt("run_pullf.xvg", comments="@")[:, 1:]
    assert_pull(ml.read("run_pullx.xvg", "3"), forces[:, 2], 2000)
    np.testing.assert_array_equal(ml.read("run_pullx.xvg", ["1", "2"]).bias[0].force, forces[:, :2])
    with pytest.raises(ml.InputError, match="other than the CVs"):
        ml.read("run_pullx.xvg", "1")
    Path("run_pullf.xvg").unlink()
    np.testing.assert_allclose(ml.read("run_pullx.xvg", "3").bias[0].force, forces[:, 2], atol=0.01)


def test_a_log_stands_in_for_a_tpr_that_gmx_cannot_read(write):
    pull = "pull = true\npull-ncoords = 1\npull-coord 0:\ntype = umbrella\ninit = 1\nrate = 0.5\nk = 800\nkB = 800\n"
    write(f"Input Parameters:\n   integrator = sd\n{pull}   ref-t:  310\n", "run.log")
    write("from the future", "run.tpr")
    ensemble = ml.read(write(xvg(POSITIONS, {"1": Q}), "run_pullx.xvg"))
    assert_pull(ensemble)
    assert ensemble.temperature == 310


def test_names_that_differ_in_a_sign(write):
    forces = {"-1": 5.0, "1": 7.0}
    for name, force in forces.items():
        write(xvg("", {"1": force + 0 * Q}), f"pullf{name}.xvg")
    for name, force in forces.items():
        assert_pull(ml.read(write(xvg(POSITIONS, {"1": Q}), f"pullx{name}.xvg")), force, 0)


@pytest.mark.parametrize(
    ("files", "marks"),
    [
        ({"run.mdp": MDP}, ("the pull code in run.mdp",)),
        ({"run.mdp": MDP.replace("800", "0")}, ()),
        ({"run.mdp": "rotation = yes\nramd = yes"}, ("RAMD in run.mdp", "enforced rotation in run.mdp")),
        ({"run.colvars.state": "configuration {\n}\nabf {\n}\n"}, ("Colvars' abf in run.colvars.state",)),
        ({"plumed.dat": "METAD ARG=d"}, ("METAD in plumed.dat",)),
        ({"plumed.dat": "d: DISTANCE ATOMS=1,2\nPRINT ARG=d"}, ()),
        ({"plumed.dat": "METAD ARG=d", "run.log": "Command line:\n  gmx mdrun -deffnm run\n"}, ()),
        ({"run.log": "Command line:\n  gmx mdrun -plumed lost.dat\n"}, ("mdrun -plumed",)),
    ],
)
def test_what_marks_a_trajectory(write, tmp_path, files, marks):
    for name, content in files.items():
        write(content, name)
    assert project(write_xtc(tmp_path / "run.xtc", pair_at(Q))).run().results.ensemble.bias_columns == marks


def test_a_title_or_a_name_that_says_so(sample, write):
    sample("ramd")
    assert ml.read("ramd.xvg").bias_columns == ("RAMD in the title",)
    with pytest.warns(ml.InputWarning, match="its name says that it holds the forces"):
        ml.read(write(xvg("", {"1": Q}), "run01_pullf.xvg"))
