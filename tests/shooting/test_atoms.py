"""The right atoms with the right masses: frozen ones, those of a dump, and a tpr's residues."""

import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.topology.tpr.setting import SUPPORTED_VERSIONS

import mdlangevin as ml
from mdlangevin.io.tpr import system_of

from .files import C60, SAMPLES, project, universe_of, write_xtc

pytestmark = pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")


def mass_of(ensemble):
    return 1 / ensemble.topology_mass.inverse.mean()


def distance(universe, first, second):
    return ml.ComDistance(universe.select_atoms(first), universe.select_atoms(second))


@pytest.mark.parametrize(("release", "version"), [(2019, 116), (2022, 127), (2026, 138)])
def test_the_freeze_groups_of_a_tpr(release, version):
    """Its mdp file says freezegrps = A B and freezedim = Y Y Y N N Y, for atoms 1 and 4, and has two thermostats."""
    if version not in SUPPORTED_VERSIONS:
        pytest.skip("this MDAnalysis does not read the tpr")
    frozen = system_of(ml.load_universe(SAMPLES / f"held_{release}.tpr")).frozen
    assert np.argwhere(frozen).tolist() == [[0, 0], [0, 1], [0, 2], [3, 2]]


@pytest.mark.parametrize(
    ("frozen", "mass"),
    [(None, 35.45), (False, 13.95), ("resname GST", 23), (np.array([[False] * 3, [True] * 3]), 23), ([1, 0], 35.45)],
)
def test_a_frozen_atom_leaves_the_mass_of_the_free_one(frozen, mass):
    ensemble = project(
        ml.Distance(ml.load_universe(SAMPLES / "frozen.tpr").atoms), SAMPLES / "frozen.xtc", frozen=frozen
    )
    assert (mass_of(ensemble), ensemble.topology_mass.exact) == (pytest.approx(mass, abs=0.005), True)
    assert not ensemble.notes


def test_an_atom_that_is_frozen_along_one_axis():
    atoms = ml.load_universe(SAMPLES / "held_2022.tpr").atoms  # atom 4 along z; its three hydrogens are constrained
    along_z, along_x = (project(ml.AxisDistance(atoms[3], atoms[1], axis), SAMPLES / "held.xtc") for axis in "zx")
    assert 12.011 < mass_of(along_z) < 14.03  # the other carbon, with some of its two hydrogens
    assert mass_of(along_x) < 7.3
    assert not along_x.topology_mass.exact


def test_the_bonds_between_frozen_atoms_are_not_taken_for_unlisted_constraints(tmp_path):
    atoms = ml.load_universe(SAMPLES / "host.tpr").atoms
    positions = np.tile(ml.load_universe(SAMPLES / "alkane" / "conf.gro").atoms.positions[:5] / 10, (40, 1, 1))
    positions[:, 4, 2] += np.linspace(0.3, 0.6, 40)
    ensemble = project(ml.Distance(atoms[[0, 4]]), write_xtc(tmp_path / "run.xtc", positions), frozen="resname HST")
    assert (mass_of(ensemble), ensemble.topology_mass.exact, ensemble.notes) == (pytest.approx(atoms[4].mass), True, ())


def test_a_constraint_to_a_frozen_atom_leaves_only_the_motion_across_it(tmp_path):
    atoms, angles = universe_of([12, 16], [(0, 1)]).atoms, np.linspace(0.3, 1.2, 40)
    positions = np.ones((40, 2, 3))
    positions[:, 1] += 0.2 * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    mass = project(ml.AxisDistance(*atoms), write_xtc(tmp_path / "run.xtc", positions), frozen=atoms[:1]).topology_mass
    np.testing.assert_allclose(mass.inverse.ravel(), (1 - (mass.positions.ravel() / 0.2) ** 2) / 16, rtol=1e-3)


@pytest.mark.parametrize("frozen", [np.zeros((3, 3), bool), [0, 2], True, [[True], [True, False]]])
def test_nonsense_is_not_taken_for_frozen_atoms(cv, shots, frozen):
    with pytest.raises(ml.InputError, match="frozen must be"):
        project(cv, shots[0], frozen=frozen)


def test_an_atom_that_stands_still_undeclared_is_warned_of(tmp_path):
    (tmp_path / "two.itp").write_text("[ moleculetype ]\nP 1\n[ atoms ]\n1 B 1 A A 1 0 23\n2 B 2 B B 2 0 35.45\n")
    cv = ml.Distance(ml.load_universe(tmp_path / "two.itp").atoms)
    undeclared, declared = (project(cv, SAMPLES / "frozen.xtc", frozen=frozen) for frozen in (None, "name A"))
    assert "never moves" in undeclared.notes[0]
    assert not undeclared.topology_mass.exact
    assert (mass_of(declared), declared.topology_mass.exact, declared.notes) == (pytest.approx(35.45), True, ())


def test_a_tpr_whose_constraints_cannot_be_read_says_so(tmp_path):
    (tmp_path / "run.tpr").write_bytes((SAMPLES / "held_2022.tpr").read_bytes())
    cv = ml.Dihedral(ml.load_universe(tmp_path / "run.tpr").atoms[:4])
    (tmp_path / "run.tpr").write_bytes(b"replaced")
    assert "its freeze groups and constraints cannot be read" in project(cv, SAMPLES / "held.xtc").notes[-1]


def test_a_tprs_own_residue_numbers_are_named():
    universe = ml.load_universe(SAMPLES / "numbered.tpr")
    assert system_of(universe).resids.tolist() == list(range(4, 20))
    (note,) = project(distance(universe, "resid 6", "resid 14"), SAMPLES / "numbered.xtc").notes
    assert "counts a tpr's residues from 1" in note
    assert "resid 6 is atom 6 (CA) of ALA 9; resid 14 is atom 14 (CA) of ALA 17" in note
    tpr, gro = (ml.load_universe(C60 / "solvated" / f"run.{ending}") for ending in ("tpr", "gro"))
    np.testing.assert_array_equal(system_of(tpr).resids, gro.residues.resids)


def test_a_dump_without_masses_is_warned_of_until_they_are_set():
    dump = SAMPLES / "massless.lammpsdump"
    universe = ml.load_universe(dump)
    ensemble = project(distance(universe, "type 1", "type 2 3"), dump, dt=0.02)
    assert "this dump gives no masses" in ensemble.notes[0]
    assert ensemble.topology_mass is None
    universe.atoms.masses = [22.99, 15.999, 1.008, 1.008]
    ensemble = project(distance(universe, "type 1", "type 2 3"), dump, dt=0.02)
    assert (ensemble.runs[0][0], ensemble.notes) == (pytest.approx(0.350, abs=1e-4), ())


def test_a_dump_of_a_group_is_matched_by_its_ids(tmp_path):
    universe, lines = (
        ml.load_universe(SAMPLES / "ions.data"),
        (SAMPLES / "ions.lammpsdump").read_text().splitlines(True),
    )
    cv = distance(universe, "id 15", "id 18")
    ensemble = project(cv, SAMPLES / "ions.lammpsdump", dt=0.02)
    assert (ensemble.runs[0][0], mass_of(ensemble)) == pytest.approx((0.4901, 13.946), abs=2e-4)
    lines[9:15] = lines[14:8:-1]  # unsorted, as in a parallel run
    lines[25] = lines[25].replace("16 2", "3 1")  # and a dynamic group
    (tmp_path / "changing.dump").write_text("".join(lines))
    np.testing.assert_array_equal(project(cv, tmp_path / "changing.dump", dt=0.02).runs, ensemble.runs)
    with pytest.raises(ml.InputError, match="lacks the atom with id 16"):
        project(distance(universe, "id 15", "id 16"), tmp_path / "changing.dump", dt=0.02)


@pytest.mark.parametrize("stated", [0, 20, 30])
def test_a_netcdf_file_is_read_past_the_count_in_its_header(tmp_path, stated):
    content = (SAMPLES / "uncounted.nc").read_bytes()
    (tmp_path / "run.nc").write_bytes(content[:4] + stated.to_bytes(4, "big") + content[8:])
    ensemble = project(ml.Distance(ml.load_universe(SAMPLES / "uncounted.pdb").atoms[[0, 3]]), tmp_path / "run.nc")
    assert (len(ensemble.runs[0]), ensemble.runs[0][0]) == (30, pytest.approx(1.025, abs=1e-3))
    assert any(f"header counts {stated} frames" in note for note in ensemble.notes) == (stated < 30)


def test_the_reference_of_an_rmsd_is_checked():
    structure = MDAnalysis.Universe(str(SAMPLES / "alkane" / "conf.gro"))
    atoms, positions = ml.load_universe(SAMPLES / "held_2022.tpr").atoms, structure.atoms.positions / 10
    frame = positions[None, :4] * 1.1, np.zeros((1, 3, 3))
    expected = ml.RMSD(atoms[:4], positions[:4]).compute(*frame)
    assert ml.RMSD(atoms[:4], structure.atoms[:4]).compute(*frame) == pytest.approx(expected, 1e-4)
    structure.atoms[2].position += [30, 0, 0]
    broken = ml.RMSD(atoms[:4], structure)
    assert (broken.compute(*frame), "made whole" in broken.notes[0]) == (pytest.approx(expected, 1e-4), True)
    assert "4 differ in their names" in ml.RMSD(atoms[:4], structure.atoms[3::-1]).notes[0]
    for reference, message in [
        (10 * positions[:4], "in nm"),
        (structure.atoms[:5], "has 5 atoms"),
        ("a.gro", "must be"),
    ]:
        with pytest.raises(ml.InputError, match=message):
            ml.RMSD(atoms[:4], reference)
