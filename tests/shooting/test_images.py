"""The right image: along bonds, in boxes that are none, for groups that span the box, and in rotated frames.

The samples are short pieces of runs of GROMACS and OpenMM, or files in the layout of LAMMPS and AMBER.
"""

import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.lib.distances import calc_dihedrals
from scipy.spatial.transform import Rotation

import mdlangevin as ml

from .files import BOX, SAMPLES, gro_frame, project, universe_of, write_xtc

pytestmark = pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")


def on_the_box(ensemble):
    return [note for note in ensemble.notes if "box" in note]


def zigzag(count):
    """Return a chain along x with bonds of 0.15 nm."""
    return np.column_stack([0.125 * np.arange(count), 0.083 * (np.arange(count) % 2), 0.01 * np.arange(count) ** 0.5])


def test_the_ends_of_a_long_molecule_are_joined_by_its_bonds():
    atoms = ml.load_universe(SAMPLES / "chain.pdb").atoms
    ensemble = project(ml.Distance(atoms[[0, 29]]), SAMPLES / "chain.xtc")
    np.testing.assert_allclose(ensemble.runs[0], 4.06, atol=0.005)
    assert not on_the_box(ensemble)


def test_every_cv_of_centres_follows_the_bonds_in_every_copy():
    chain, masses = zigzag(40), np.tile([12.0, 14.0], 40)
    atoms = universe_of(masses, [(i, i + 1) for i in range(79) if i != 39]).atoms
    whole = np.concatenate([chain, Rotation.random(random_state=0).apply(chain)])[None]
    box = np.array([[[3.0, 0, 0], [1, 3, 0], [-1, 1, 3]]])
    wrapped = whole + np.random.default_rng(0).integers(-1, 2, whole.shape) @ box
    for make in [
        lambda **pbc: ml.ComDistance(atoms[36:40], atoms[:5], **pbc),
        lambda **pbc: ml.AxisDistance(atoms[:3], atoms[39], "x", **pbc),
        lambda **pbc: ml.AxisDistance(atoms[40], atoms[79], "z", **pbc),
        lambda **pbc: ml.Angle(atoms[[79, 41, 66]], **pbc),
        lambda **pbc: ml.Dihedral(atoms[[0, 1, 38, 39]], **pbc),
        lambda **pbc: ml.Distance(atoms[[0, 40]], atoms[[39, 79]], each="molecule", **pbc),
    ]:
        cv, plain = make(), make(pbc=False)
        np.testing.assert_allclose(cv.compute(wrapped[:, cv.indices], box), plain.compute(whole[:, plain.indices], box))
        if not cv.each:
            slopes = cv.gradient(wrapped[:, cv.indices], box)[:, np.isin(cv.indices, plain.indices)]
            np.testing.assert_allclose(slopes, plain.gradient(whole[:, plain.indices], box), atol=1e-6)
    torsion = ml.Dihedral(atoms[[0, 1, 38, 39]])
    assert torsion.compute(wrapped[:, torsion.indices], box) == pytest.approx(
        calc_dihedrals(*chain[[0, 1, 38, 39]]), 1e-4
    )


def test_a_long_molecule_without_bonds_is_warned_of(tmp_path):
    (tmp_path / "chain.gro").write_text(gro_frame(zigzag(30) % 5))
    atoms = ml.load_universe(tmp_path / "chain.gro").atoms
    assert any("no bonds to follow" in note for note in ml.Distance(atoms[[0, 29]]).notes)
    assert not any("no bonds" in note for note in ml.Distance(atoms[[0, 12]]).notes)


def test_where_the_files_lack_the_atoms_between_half_the_box_is_warned_of(tmp_path):
    atoms = universe_of([12] * 30, [(i, i + 1) for i in range(29)]).atoms
    ends = write_xtc(tmp_path / "ends.xtc", np.tile([[0.0, 0, 0], [2.4, 2.4, 0]], (3, 1, 1)))
    assert "passes half the box" in on_the_box(project(ml.Distance(atoms[[0, 29]]), ends))[0]


def test_the_placeholder_cell_of_a_pdb_file_is_no_box():
    cv = ml.Dihedral(ml.load_universe(SAMPLES / "vacuum.pdb").atoms[:4])
    ensemble = project(cv, SAMPLES / "vacuum.dcd")
    np.testing.assert_allclose(ensemble.runs[0], [1.465, 1.450, 1.311], atol=1e-3)
    assert "placeholder" in on_the_box(ensemble)[0]
    with pytest.warns(ml.InputWarning, match="placeholder"):
        direct = cv(MDAnalysis.Universe(str(SAMPLES / "vacuum.pdb"), str(SAMPLES / "vacuum.dcd")))
    np.testing.assert_allclose(direct, ensemble.runs[0], atol=1e-6)


@pytest.mark.parametrize(("tpr", "expected"), [("held_2022", [-1, -1]), ("slab", [-1, 4]), ("vacuum", [4, 4])])
def test_a_tpr_says_along_which_axes_the_run_was_periodic(tmp_path, tpr, expected):
    atoms, positions = ml.load_universe(SAMPLES / f"{tpr}.tpr").atoms, np.zeros((3, 14, 3))
    positions[:, 1] = 4
    cvs = [ml.AxisDistance(atoms[0], atoms[1], axis) for axis in "xz"]
    np.testing.assert_allclose(project(cvs, write_xtc(tmp_path / "run.xtc", positions)).runs[0][0], expected)


def test_a_dump_says_along_which_axes_the_run_was_periodic(tmp_path):
    text = (SAMPLES / "ions.lammpsdump").read_text().replace("13.785743", "29.048250")
    atoms = ml.load_universe(SAMPLES / "ions.data").atoms
    for flags, expected in [("pp pp pp", 1.0), ("pp pp ff", -2.0), ("pp pp sm", -2.0), ("", 1.0)]:
        (tmp_path / "run.dump").write_text(text.replace("pp pp pp", flags))
        found = project(ml.AxisDistance(atoms[14], atoms[17]), tmp_path / "run.dump", dt=0.02)
        assert found.runs[0][0] == pytest.approx(expected, abs=1e-6)


def test_a_bilayer_has_a_centre_along_its_normal_only():
    atoms = ml.load_universe(SAMPLES / "bilayer.gro").atoms
    height = project(ml.AxisDistance(atoms[:-1], atoms[-1]), SAMPLES / "bilayer.xtc")
    np.testing.assert_allclose(height.runs[0][[0, -1]], [0.500, 0.578], atol=1e-3)
    assert not on_the_box(height)
    for cv in (ml.ComDistance(atoms[-1:], atoms[:-1]), ml.AxisDistance(atoms[-1], atoms[:-1], "xy")):
        (note,) = on_the_box(project(cv, SAMPLES / "bilayer.xtc"))
        assert "group 2 spans the box, and has no centre in x and y" in note
        assert "--axis-distance z" in note


def test_the_head_groups_of_a_bilayer_belong_together_across_their_tails():
    universe = ml.load_universe(SAMPLES / "bilayer.gro")
    stored, box = universe.atoms.positions[None] / 10.0, np.diag([4.8, 4.8, 4.6])[None]  # 1.7 nm of water
    cv = ml.AxisDistance(universe.atoms[:-1:4], universe.atoms[-1])
    for shift in np.linspace(0, 4.6, 5):
        wrapped = (stored + np.array([0, 0, shift])) % box[0].diagonal()
        assert cv.compute(wrapped[:, cv.indices], box) == pytest.approx(stored[0, -1, 2] - stored[0, :-1:4, 2].mean())


@pytest.mark.parametrize("is_endless", [False, True])
def test_a_molecule_spans_the_box_only_if_it_is_bonded_to_its_image(tmp_path, is_endless):
    bonds = [(i, i + 1) for i in range(39)] + [(39, 0)] * is_endless
    atoms = universe_of([12] * 41, bonds).atoms
    frames = np.tile(np.vstack([zigzag(40), [2, 1, 0]]), (3, 1, 1))
    notes = on_the_box(project(ml.ComDistance(atoms[:40], atoms[40]), write_xtc(tmp_path / "run.xtc", frames)))
    assert ["no centre in x," in note for note in notes] == [True] * is_endless


def test_the_distance_along_z_is_that_of_the_pull_code():
    sodium, chloride = ml.load_universe(SAMPLES / "pulled.tpr").atoms[:2]
    ensemble = project(ml.AxisDistance(sodium, chloride), SAMPLES / "pulled.xtc", forces=False)
    printed = np.loadtxt(SAMPLES / "pulled_components.xvg", comments="@")[:, 3]
    np.testing.assert_allclose(ensemble.runs[0], printed, atol=2e-5)
    np.testing.assert_allclose(ensemble.topology_mass.inverse, 1 / sodium.mass + 1 / chloride.mass, rtol=1e-6)


def test_the_height_in_a_tilted_box_does_not_depend_on_x_and_y():
    cv = ml.AxisDistance(*universe_of([1, 1]).atoms)
    positions = np.random.default_rng(0).uniform(0, 4, (50, 2, 3))
    positions[:, :, 2] = 0.2, 1.5
    dodecahedron = np.tile([[4, 0, 0], [0, 4, 0], [2, 2, 2.83]], (50, 1, 1))
    np.testing.assert_allclose(cv.compute(positions, dodecahedron), 1.3)


def test_a_signed_distance_that_jumps_at_half_the_box_is_warned_of():
    cv, boxes = ml.AxisDistance(*universe_of([1, 1]).atoms), np.tile(BOX, (3, 1, 1))
    assert not cv.cautions(np.array([-0.1, 0.1, 2.3]), boxes)
    assert "--within -2.45 2.45" in cv.cautions(np.array([2.1, 2.3, -2.3]), boxes)[0]


def test_rotated_frames_are_told_from_those_of_the_run():
    host, ligand = ml.load_universe(SAMPLES / "host.tpr").residues
    true, fitted = (project(ml.ComDistance(host, ligand), SAMPLES / name) for name in ("host.xtc", "host_fitted.xtc"))
    assert abs(true.runs[0] - fitted.runs[0]).max() > 0.2
    assert [note for note in true.notes if "jump" in note] == []
    assert ["no longer match their box" in note and "--no-pbc" in note for note in fitted.notes] == [True]
    plain = project(ml.ComDistance(host, ligand, pbc=False), SAMPLES / "host_fitted.xtc")
    near = true.runs[0] < 1.5  # beyond half the box, trjconv chose the image by another centre
    np.testing.assert_allclose(plain.runs[0][near], true.runs[0][near], atol=1e-4)
    assert not plain.notes
    contacts = project(ml.Coordination(host, ligand, 0.5), SAMPLES / "host_fitted.xtc")
    assert "no longer match their box" in on_the_box(contacts)[0]


def test_the_rmsd_is_that_of_gmx_rms():
    atoms = ml.load_universe(SAMPLES / "held_2022.tpr").atoms
    cv = ml.RMSD(atoms, ml.load_universe(SAMPLES / "alkane" / "conf.gro"))
    ensemble = project(cv, SAMPLES / "held.xtc")
    np.testing.assert_allclose(ensemble.runs[0], np.loadtxt(SAMPLES / "held_rmsd.xvg")[:, 1], atol=1e-6)
    assert not cv.notes
