"""The forces of GROMACS's pull code, for pullx files and for trajectories."""

import shutil

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.cli import main

from ..shooting.files import pair_at, universe_of, write_xtc
from .test_gmx_wham import ATOMS, FORCES, POSITIONS, RUN, TOPOLOGY, gmx

pytestmark = pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")
N = np.arange(60)
T = 0.01 * N
CENTRE, WOBBLE = 1 + 0.5 * T, 0.05 * np.sin(0.7 * N + 0.3)
Q, F = CENTRE + WOBBLE, -800 * WOBBLE
MDP = "tcoupl = v-rescale\nref-t = 310\npull = yes\npull-coord1-k = 800\npull-coord1-rate = 0.5\npull-coord1-init = 1\n"


def xvg(header, columns, rows=slice(None)):
    legends = "".join(f'@ s{index} legend "{name}"\n' for index, name in enumerate(columns) if len(columns) > 1)
    table = np.column_stack([T, *columns.values()])[rows]
    return header + legends + "".join(f"{t:.4f}\t" + "\t".join(f"{x:g}" for x in row) + "\n" for t, *row in table)


def assert_pull(ensemble, force=F, stiffness=800):
    assert ensemble.bias_columns == ()
    np.testing.assert_allclose(np.concatenate([bias.force for bias in ensemble.bias]), force, atol=0.02)
    np.testing.assert_allclose(np.concatenate([bias.stiffness for bias in ensemble.bias]), stiffness, rtol=1e-3)


def project(path, **options):
    return ml.ShootingAnalysis(ml.Distance(universe_of([1, 1]).atoms), path, **options)


@pytest.mark.parametrize("name", ["{}.xvg", "run_{}.xvg", "{}-7.part0002.xvg"])
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 4), slice(50)])
def test_pullf_beside_pullx(write, name, rows):
    write(xvg(FORCES, {"1": F}, rows), name.format("pullf"))
    with pytest.warns(ml.InputWarning, match="from the pullf file"):
        assert_pull(ml.read(write(xvg(POSITIONS, {"1": Q, "1 ref": CENTRE}), name.format("pullx"))))


def test_forces_follow_the_repairs(write):
    write(xvg(FORCES, {"1": F}, np.r_[:30, 25:60]), "pullf.xvg")
    ensemble = ml.read(write(xvg(POSITIONS, {"1": Q}, np.r_[:40, 42:60]), "pullx.xvg"), begin=0.05)
    assert len(ensemble) == 2
    assert_pull(ensemble, F[np.r_[5:40, 42:60]])


def test_named_files_go_with_the_runs_in_order(write, tmp_path):
    runs = [write(xvg(POSITIONS, {"1": CENTRE + sign * WOBBLE}), f"x{sign}.xvg") for sign in (1, -1)]
    forces = [write(xvg(FORCES, {"1": sign * F}), f"f{sign}.xvg") for sign in (1, -1)]
    assert not main(["project", *map(str, runs), "--pullf", *map(str, forces), "-o", str(tmp_path / "cv.npz")])
    assert_pull(ml.read(tmp_path / "cv.npz"), np.append(F, -F))
    with pytest.raises(ml.InputError, match=r"1 pullf file\(s\) for 2 run"):
        ml.read(runs, forces=forces[0])
    with pytest.raises(ml.InputError, match="is not a pullf, pullx, tpr, mdp or HILLS file"):
        ml.read(runs, forces=write("0 1\n1 2\n"))


def test_a_dihedral_has_forces_per_radian(write):
    degrees = (170 + 100 * (Q - 1) + 180) % 360 - 180
    write(xvg(FORCES, {"1": -50 * np.radians(100 * WOBBLE)}), "pullf.xvg")
    ensemble = ml.read(write(xvg(POSITIONS.replace("nm", "deg"), {"1": degrees}), "pullx.xvg"))
    assert_pull(ensemble, -50 * np.radians(100 * WOBBLE), 50)
    with pytest.warns(ml.InputWarning, match="give unit as deg"):
        assert ml.read(write(xvg("", {"1": degrees}), "pullx.xvg")).bias_columns == ("pullf.xvg",)


@pytest.mark.parametrize(
    ("kind", "force", "stiffness"),
    [
        ("umbrella", F, 800),
        ("flat-bottom", np.minimum(F, 0), 800 * (F < 0)),
        ("flat-bottom-high", np.maximum(F, 0), 800 * (F > 0)),
        ("constant-force", -800, 0),
    ],
)
def test_each_kind_of_pull_from_the_mdp_or_from_pullf(write, kind, force, stiffness):
    write(f"{MDP}pull-coord1-type = {kind}\n", "run.mdp")
    path = write(xvg(POSITIONS, {"1": Q}), "run_pullx.xvg")
    assert_pull(ml.read(path), force, stiffness)
    write(xvg(FORCES, {"1": force + 0 * N}), "run_pullf.xvg")
    assert_pull(ml.read(path), force, stiffness)
    assert ml.read(path).temperature == 310


def test_two_coordinates(write):
    write(xvg(FORCES, {"1": 0 * F, "2": F}), "pullf.xvg")
    path = write(xvg(POSITIONS, {"1": Q[::-1], "2": Q}), "pullx.xvg")
    assert_pull(ml.read(path, "2"))
    assert_pull(ml.read(path, ["2", "1"]), np.outer(F, [1, 0]), np.outer(N + 1 > 0, [800, 0]))
    with pytest.raises(ml.InputError, match=r"no CV has the values of pull coordinate 2.*other than the CVs"):
        ml.read(path, "1")


def test_a_constraint_is_refused(write):
    write(xvg(FORCES, {"1": F}), "pullf.xvg")
    with pytest.raises(ml.InputError, match="coordinate 1 is a constraint"):
        ml.read(write(xvg(POSITIONS, {"1": CENTRE}), "pullx.xvg"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run_pullf.xvg", xvg(FORCES, {"1": F[::-1]}), "not the force towards the reference"),
        ("run_pullf.xvg", xvg(FORCES.replace("force", "Average force"), {"1": F}), "averaged over time"),
        ("run.mdp", MDP.replace("0.5", "0.4"), "reference in .* is not that of"),
    ],
)
def test_a_file_that_does_not_fit_gives_no_force(write, name, content, message):
    other, path = write(content, name), write(xvg(POSITIONS, {"1": Q, "1 ref": CENTRE}), "run_pullx.xvg")
    with pytest.warns(ml.InputWarning, match=message):
        ensemble = ml.read(path)
    assert (ensemble.bias, ensemble.bias_columns) == (None, ("1 ref", "the pull code in " * (name == "run.mdp") + name))
    with pytest.raises(ml.InputError, match=message):
        ml.read(path, forces=other)


@pytest.mark.parametrize("with_pullx", [False, True])
def test_pullf_beside_a_trajectory(write, tmp_path, with_pullx):
    write(xvg(FORCES, {"1": F}), "run_pullf.xvg")
    if with_pullx:
        write(xvg(POSITIONS, {"1": Q}), "run_pullx.xvg")
    path = write_xtc(tmp_path / "run.xtc", pair_at(Q[::2]), steps=10 * N[:30])
    assert_pull(project(path).run().results.ensemble, F[::2])
    assert_pull(project(path).run(start=3, step=2).results.ensemble, F[6::4])
    write_xtc(path, pair_at(CENTRE + WOBBLE[::-1]))
    with pytest.raises(ml.InputError, match="other than the CVs"):
        project(path).run()
    assert project(path, forces=False).run().results.ensemble.bias is None


def test_a_reference_beside_a_trajectory_is_not_passed_over(write, tmp_path):
    write(xvg(POSITIONS, {"1": Q, "1 ref": CENTRE}), "pullx.xvg")
    ensemble = project(write_xtc(tmp_path / "traj_comp.xtc", pair_at(Q))).run().results.ensemble
    assert ensemble.bias_columns == ("pullx.xvg",)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gmx"), reason="needs GROMACS")
@pytest.mark.parametrize(
    ("kind", "geometry", "spring", "rate"),
    [
        ("umbrella", "distance", 1000, 0.02),
        ("flat-bottom", "distance", 1000, 0.02),
        ("umbrella", "dihedral", 60, 50),
        ("constraint", "distance", 0, 0.02),
    ],
)
def test_real_pulls(write, tmp_path, monkeypatch, kind, geometry, spring, rate):
    monkeypatch.chdir(tmp_path)
    write(TOPOLOGY, "topol.top")
    atoms = "".join(f"    1M{name:>9}    1{x:8.3f}{y:8.3f}{z:8.3f}\n" for name, (x, y, z) in ATOMS.items())
    write(f"chain\n4\n{atoms}3 3 3\n", "conf.gro")
    write("[ System ]\n1 2 3 4\n" + "".join(f"[ {name} ]\n{n}\n" for n, name in enumerate(ATOMS, 1)), "index.ndx")
    groups = "1 2" if geometry == "distance" else "1 2 2 3 3 4"
    settings = {"type": kind, "geometry": geometry, "groups": groups, "k": spring, "rate": rate, "start": "yes"}
    mdp = RUN.replace("20000", "2000") + f"tinit = 1\nnstxout-compressed = 20\npull-ngroups = {groups[-1]}\n"
    mdp += "".join(f"pull-coord1-{name} = {value}\n" for name, value in settings.items())
    mdp += "".join(f"pull-group{n}-name = {name}\n" for n, name in enumerate("ABCD"[: int(groups[-1])], 1))
    write(mdp, "in.mdp")
    gmx("grompp -f in.mdp -n index.ndx -o run.tpr")
    gmx("mdrun -nt 1 -deffnm run")
    if kind == "constraint":
        for temperature in (None, 300):  # known from the tpr, and from the values
            with pytest.raises(ml.InputError, match="is a constraint"):
                ml.read("run_pullx.xvg", temperature=temperature)
        return
    force = np.loadtxt("run_pullf.xvg", comments=["#", "@"])[:, 1]
    stiffness = spring * ((force != 0) | (kind == "umbrella"))
    from_pullf, from_tpr = ml.read("run_pullx.xvg"), ml.read("run_pullx.xvg", forces="run.tpr")
    assert_pull(from_pullf, force, stiffness)
    assert_pull(from_tpr, force, stiffness)
    assert from_pullf.temperature == 300
    flag = ["--distance", "name A", "name B"] if geometry == "distance" else ["--dihedral", "all"]
    assert not main(["project", "-s", "run.tpr", "-f", "run.xtc", *flag])
    assert_pull(ml.read("cv.npz"), force[::2], stiffness[::2])
    (tmp_path / "run_pullx.xvg").unlink()
    assert not main(["project", "-s", "run.tpr", "-f", "run.xtc", *flag])
    np.testing.assert_array_equal(ml.read("cv.npz").bias[0].force, force[::2])
    assert main(["project", "-s", "run.tpr", "-f", "run.xtc", "--distance", "name A", "name C"])
