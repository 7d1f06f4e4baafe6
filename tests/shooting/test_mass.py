"""The mass of a CV under constraints, against closed forms and real butane."""

import shutil
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.lib.formats.libmdaxdr import XTCFile
from scipy.spatial.transform import Rotation
from scipy.stats import sem

import mdlangevin as ml
from mdlangevin.cli import main
from mdlangevin.io.tpr import mechanics_of

from .files import C60, universe_of, write_xtc

BUTANE = C60.parent / "butane"
MIXED = Path(__file__).parent / "samples" / "mixed.tpr"
TRICLINIC = np.array([[3.0, 0, 0], [1.0, 3.0, 0], [-1.2, 1.4, 3.0]])
WATER = np.array([[0, 0, 0], [0.08, 0.06, 0], [-0.08, 0.06, 0]])
WATER_MASSES = np.array([16.0, 1, 1])
SITES = np.array([[0, 0.015, 0], [0, -0.036, 0.0576], [0, 0.12 / 18, 0], [0, 0.00375, 0]])
CORNERS = np.array([[1, 1, 1], [0, 0, 0], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
METHYLENE = CORNERS * np.array([0.15, 0, 0.15, 0.11, 0.11])[:, None]


def mass_of(cv, files, **options):
    return ml.ShootingAnalysis(cv, files, **options).run().results.ensemble.topology_mass


def write_wrapped(path, positions, precision=1e6):
    """Write frames around a corner of a triclinic box, so that the molecules are split."""
    wrapped = (positions @ np.linalg.inv(TRICLINIC)) % 1 @ TRICLINIC
    with XTCFile(str(path), "w") as stream:
        for step, frame in enumerate(wrapped):
            stream.write(frame, TRICLINIC, step, 0.1 * step, precision)
    return path


def turns(count, seed=0):
    return Rotation.random(count, seed).as_matrix()


def mixed_frames(count, ion=None):
    """Frames of mixed.tpr, with the first oxygen at the origin."""
    random = np.random.default_rng(1)
    ion = np.linspace(0.3, 0.6, count)[:, None] * turns(count, 1)[:, 0] if ion is None else ion
    water = np.concatenate([WATER, SITES])
    methylene = METHYLENE * (1 + 0.02 * random.normal(size=(count, 5, 1)) * np.array([1, 0, 1, 0, 0])[:, None])
    parts = ion[:, None], water @ turns(count, 2), water @ turns(count, 3) + 0.4, methylene @ turns(count, 4) - 0.05
    return np.concatenate(parts, axis=1)


def rigid_body(points, masses, at, along):
    """The inverse mass of a point of a rigid body along a direction: 1/M + (r x e) I^-1 (r x e), in each frame."""
    centre = np.average(points, axis=1, weights=masses)
    arms = points - centre[:, None]
    second = np.einsum("a,fai,faj->fij", masses, arms, arms)
    inertia = np.einsum("fii->f", second)[:, None, None] * np.eye(3) - second
    torque = np.cross(at - centre, along / np.linalg.norm(along, axis=1, keepdims=True))
    return 1 / masses.sum() + np.einsum("fi,fij,fj->f", torque, np.linalg.pinv(inertia, 1e-9), torque)


def test_a_tpr_tells_constraints_from_bonds():
    constraints, angles, _ = mechanics_of(ml.load_universe(MIXED))
    waters = [[1, 2], [1, 3], [2, 3], [8, 9], [8, 10], [9, 10]]
    assert constraints.atoms.tolist() == [*waters, [16, 18], [16, 19]]
    np.testing.assert_allclose(constraints.values, [0.1, 0.1, 0.16] * 2 + [0.11] * 2, rtol=1e-6)
    np.testing.assert_allclose(angles.values, [-1 / 3] * 6, rtol=1e-5)
    assert len(mechanics_of(ml.load_universe(C60 / "heavy.tpr")).constraints.values) == 3 * 1234


def test_a_tpr_that_is_gone_or_replaced_says_nothing(tmp_path):
    universe = ml.load_universe(shutil.copy(MIXED, tmp_path / "a.tpr"))
    shutil.copy(BUTANE / "butane.tpr", tmp_path / "a.tpr")
    assert mechanics_of(universe) is None
    (tmp_path / "a.tpr").unlink()
    assert mechanics_of(universe) is None


@pytest.mark.parametrize("atom", [1, 2, 4, 6, 7], ids=["oxygen", "hydrogen", "site", "centre", "site on a site"])
def test_a_point_of_rigid_water_moves_as_in_a_rigid_body(atom, tmp_path):
    frames = mixed_frames(40)
    mass = mass_of(ml.Distance(ml.load_universe(MIXED).atoms[[0, atom]]), write_wrapped(tmp_path / "a.xtc", frames))
    expected = 1 / 23 + rigid_body(frames[:, 1:4], WATER_MASSES, frames[:, atom], frames[:, 0] - frames[:, atom])
    assert mass.exact
    np.testing.assert_allclose(mass.inverse[:, 0, 0], expected, rtol=2e-4)


def test_a_site_that_is_no_mean_of_atoms_gives_no_mass(tmp_path):
    file = write_wrapped(tmp_path / "a.xtc", mixed_frames(5))
    with pytest.warns(ml.InputWarning, match="an atom has no mass"):
        assert mass_of(ml.Distance(ml.load_universe(MIXED).atoms[[0, 5]]), file) is None


def test_a_constrained_cv_has_no_mass(tmp_path):
    file = write_wrapped(tmp_path / "a.xtc", mixed_frames(5))
    with pytest.warns(ml.InputWarning, match="constraints fix the CV"):
        assert mass_of(ml.Angle(ml.load_universe(MIXED).atoms[[2, 1, 3]]), file) is None


def test_centres_of_whole_molecules_are_unchanged(tmp_path):
    cv = ml.ComDistance(*ml.load_universe(MIXED).residues[1:3])
    mass = mass_of(cv, write_wrapped(tmp_path / "a.xtc", mixed_frames(5)))
    assert mass.exact
    np.testing.assert_allclose(mass.inverse, 1 / 9)


def test_the_matrix_of_two_cvs_on_one_water(tmp_path):
    frames, atoms = mixed_frames(40), ml.load_universe(MIXED).atoms
    mass = mass_of([ml.Distance(atoms[[0, 1]]), ml.Distance(atoms[[16, 1]])], write_wrapped(tmp_path / "a.xtc", frames))
    first, second = (frames[:, atom] / np.linalg.norm(frames[:, atom], axis=1, keepdims=True) for atom in (0, 16))
    plus, minus = (
        (along**2).sum(axis=1) * rigid_body(frames[:, 1:4], WATER_MASSES, frames[:, 1], along)
        for along in (first + second, first - second)
    )
    np.testing.assert_allclose(mass.inverse[:, 0, 1], (plus - minus) / 4, atol=1e-5)


def test_water_without_its_hydrogens_is_averaged_over_its_orientations(tmp_path):
    atoms, frames = ml.load_universe(MIXED).atoms, mixed_frames(2000)
    file = write_wrapped(tmp_path / "a.xtc", frames[:, [0, 1, 8]])
    files = [shutil.copy(file, tmp_path / f"{number}.xtc") for number in range(16)]
    oxygen = rigid_body(np.array([WATER] * 3), WATER_MASSES, WATER[0], np.eye(3)).mean()
    mass = mass_of(ml.Distance(atoms[:2]), files, stored=atoms[[0, 1, 8]])
    assert mass.exact
    assert mass.inverse.mean() == pytest.approx(1 / 23 + oxygen, abs=3 * sem(mass.inverse.ravel()))
    mass = mass_of(ml.Distance(atoms[[1, 8]]), files, stored=atoms[[0, 1, 8]])
    assert not mass.exact  # two waters that face each other could differ from the mean by 6 %
    assert mass.inverse.mean() == pytest.approx(2 * oxygen, abs=3 * sem(mass.inverse.ravel()))


def test_the_hydrogens_of_a_methylene_are_rebuilt(tmp_path):
    atoms, frames = ml.load_universe(MIXED).atoms, mixed_frames(40)
    cv, heavy = ml.Distance(atoms[[0, 16]]), [0, 15, 16, 17]
    whole = mass_of(cv, write_wrapped(tmp_path / "all.xtc", frames))
    rebuilt = mass_of(cv, write_wrapped(tmp_path / "heavy.xtc", frames[:, heavy]), stored=atoms[heavy])
    assert whole.exact and rebuilt.exact
    assert whole.inverse.min() < 0.8 * (1 / 23 + 1 / 8)
    np.testing.assert_allclose(rebuilt.inverse, whole.inverse, rtol=2e-4)
    assert not mass_of(cv, write_wrapped(tmp_path / "two.xtc", frames[:, [0, 16]]), stored=atoms[[0, 16]]).exact


@pytest.mark.parametrize("rigid", [True, False])
def test_frames_that_contradict_the_tpr_are_reported(rigid, tmp_path):
    frames = mixed_frames(40)
    frames[:, 15:] = METHYLENE * (1 if rigid else np.linspace(0.9, 1.1, 40)[:, None, None]) @ turns(40)
    with pytest.warns(ml.InputWarning, match="is constant" if rigid else "but varies"):
        mass = mass_of(ml.Distance(ml.load_universe(MIXED).atoms[[0, 16]]), write_wrapped(tmp_path / "a.xtc", frames))
    assert not mass.exact


def diatomic(count, scatter=0.0):
    """An atom of 20 u, and a molecule of 12 and 16 u."""
    frames = np.zeros((count, 3, 3))
    frames[:, 0, 0] = np.linspace(0.4, 0.8, count)
    frames[:, 2] = turns(count)[:, 0] * np.random.default_rng(0).normal(0.12, scatter, (count, 1))
    return ml.Distance(universe_of([20, 12, 16], [(1, 2)]).atoms[:2]), frames + 2 + turns(count, 1)[:, :1]


@pytest.mark.parametrize("decimals", [3, 6])
def test_without_a_tpr_the_frames_tell_a_rigid_bond_from_a_stiff_one(decimals, tmp_path):
    cv, frames = diatomic(60)
    mass = mass_of(cv, write_xtc(tmp_path / "a.xtc", frames.round(decimals)))
    along = ((frames[:, 2, 0] - frames[:, 1, 0]) / 0.12) ** 2
    assert mass.exact
    np.testing.assert_allclose(mass.inverse[:, 0, 0], 1 / 20 + along / 28 + (1 - along) / 12, rtol=20 * 10.0**-decimals)
    mass = mass_of(cv, write_xtc(tmp_path / "b.xtc", diatomic(60, 0.002)[1].round(decimals)))
    assert mass.exact
    np.testing.assert_allclose(mass.inverse, 1 / 20 + 1 / 12)


@pytest.mark.parametrize(("count", "decimals", "stored"), [(5, 6, 3), (60, 2, 3), (60, 6, 2)])
def test_without_a_tpr_few_coarse_or_partial_frames_leave_it_open(count, decimals, stored, tmp_path):
    cv, frames = diatomic(count)
    file = write_xtc(tmp_path / "a.xtc", frames[:, :stored].round(decimals))
    assert not mass_of(cv, file, stored=cv.universe.atoms[:stored]).exact


def test_without_a_tpr_water_is_found_to_be_rigid(tmp_path):
    frames = mixed_frames(40)[:, :4]
    cv = ml.Distance(universe_of([23, 16, 1, 1], [(1, 2), (1, 3)]).atoms[:2])
    mass = mass_of(cv, write_wrapped(tmp_path / "a.xtc", frames))
    expected = 1 / 23 + rigid_body(frames[:, 1:], WATER_MASSES, frames[:, 1], frames[:, 0])
    assert mass.exact
    np.testing.assert_allclose(mass.inverse[:, 0, 0], expected, rtol=2e-4)


@pytest.mark.parametrize(("bend", "exact"), [(1.2, True), (0.05, False)])
def test_a_long_chain_is_cut_only_where_the_rest_does_not_matter(bend, exact, tmp_path):
    count, size, random = 30, 20, np.random.default_rng(0)
    bonds = [turns(count)[:, 0]]
    for _ in range(size - 2):
        side = np.cross(bonds[-1], random.normal(size=(count, 3)))
        angle = random.normal(bend, 0.1, (count, 1))
        bonds.append(np.cos(angle) * bonds[-1] + np.sin(angle) * side / np.linalg.norm(side, axis=1, keepdims=True))
    frames = 0.1 * np.cumsum([-3 * bonds[0], 3 * bonds[0], *bonds], axis=0).swapaxes(0, 1)
    cv = ml.Distance(universe_of([12] * (size + 1), [(i, i + 1) for i in range(1, size)]).atoms[:2])
    mass = mass_of(cv, write_wrapped(tmp_path / "a.xtc", frames))
    cosines = np.einsum("afi,bfi->fab", bonds, bonds)
    coupling = 2 * np.eye(size - 1) - cosines * (np.eye(size - 1, k=1) + np.eye(size - 1, k=-1))
    assert mass.exact == exact
    if exact:
        np.testing.assert_allclose(mass.inverse[:, 0, 0], (2 - np.linalg.inv(coupling)[:, 0, 0]) / 12, rtol=1e-3)


def test_few_snapshots_of_many_atoms_correct_all_samples(monkeypatch):
    universe = ml.load_universe(BUTANE / "butane.tpr")
    cvs = [ml.Dihedral(universe.atoms), ml.Angle(universe.atoms[:3])]
    full = mass_of(cvs, BUTANE / "shots" / "shot00*.xtc")
    monkeypatch.setattr("mdlangevin.shooting.mass._SNAPSHOT_ATOMS", 600)
    thinned = mass_of(cvs, BUTANE / "shots" / "shot00*.xtc")
    np.testing.assert_array_equal(thinned.positions, full.positions)
    for stretch in np.array_split(np.argsort(full.positions[:, 0]), 6):
        means = (one.inverse[stretch].mean(axis=0).diagonal() for one in (thinned, full))
        np.testing.assert_allclose(*means, rtol=0.02)
    monkeypatch.setattr("mdlangevin.shooting.mass._SNAPSHOT_ATOMS", 1)
    assert full.exact and not mass_of(cvs, BUTANE / "shots" / "shot00*.xtc").exact


def test_the_cache_follows_the_constraints(tmp_path):
    universe, file = ml.load_universe(MIXED), write_wrapped(tmp_path / "a.xtc", mixed_frames(10))

    def run(universe):
        results = ml.ShootingAnalysis(ml.Distance(universe.atoms[:2]), file, cache=tmp_path / "cache").run().results
        return results.n_reused, results.ensemble.topology_mass.inverse

    (_, fresh), (reused, again) = run(universe), run(universe)
    assert reused == 1
    np.testing.assert_array_equal(again, fresh)
    np.testing.assert_allclose(run(MDAnalysis.Merge(universe.load_new(np.zeros((20, 3))).atoms))[1], 1 / 23 + 1 / 16)
    universe.atoms[2:4].masses = 3
    assert (run(universe)[1] < fresh).all()


def torsional_inverse_mass(positions, masses):
    """From the kinetic energy in the coordinates that fixed bonds leave free, with no projection."""
    bonds = np.diff(positions, axis=0)
    normals = np.cross(bonds[:-1], bonds[1:])
    moves = [np.tile(axis, (4, 1)) for axis in np.eye(3)] + [np.cross(axis, positions) for axis in np.eye(3)]
    for axis, pivot, atom in ((normals[0], 1, 0), (normals[1], 2, 3), (bonds[1], 2, 3)):
        moves.append(np.zeros((4, 3)))
        moves[-1][atom] = np.cross(axis / np.linalg.norm(axis), positions[atom] - positions[pivot])
    return np.linalg.inv(np.einsum("aik,i,bik->ab", moves, masses, moves))[-1, -1]


def test_butane_agrees_with_its_internal_coordinates():
    universe, file = ml.load_universe(BUTANE / "butane.tpr"), BUTANE / "shots" / "shot000_fwd.xtc"
    ensemble = ml.ShootingAnalysis(ml.Dihedral(universe.atoms), file).run().results.ensemble
    with XTCFile(str(file)) as stream:
        bonds = np.diff([frame.x for frame in stream], axis=1, prepend=0).astype(float)
    frames = np.cumsum(bonds - 2.57 * np.rint(bonds / 2.57), axis=1)
    mass = ensemble.topology_mass
    sampled = abs(np.sin((np.ravel(ensemble.runs[0]) - mass.positions) / 2)).argmin(axis=1)
    expected = [torsional_inverse_mass(frame, universe.atoms.masses) for frame in frames[sampled]]
    np.testing.assert_allclose(mass.inverse[:, 0, 0], expected, rtol=1e-5)


def test_the_command_line_gives_butanes_mass_by_equipartition(tmp_path):
    files = ["-s", BUTANE / "butane.tpr", "-f", BUTANE / "shots" / "*.xtc", "-o", tmp_path / "cv.npz"]
    assert not main(["project", *map(str, files), "--dihedral", *(f"name C{i}" for i in "1234")])
    ensemble = ml.read(tmp_path / "cv.npz")
    mass = ensemble.topology_mass
    assert (mass.exact, len(ensemble), len(set(ensemble.shots)), ensemble.dt) == (True, 80, 40, 0.04)
    for angle, measured in [(1.1, 0.0385), (2.06, 0.0541), (3.0, 0.0722)]:  # kT / <v^2> in 2 ns of the liquid
        near = abs(abs(mass.positions[:, 0]) - angle) < 0.15
        assert 1 / mass.inverse[near].mean() == pytest.approx(measured, rel=0.03)


def test_joined_runs_keep_an_exact_mass_only_if_it_is_the_same():
    cv = ml.Dihedral(ml.load_universe(BUTANE / "butane.tpr").atoms)
    first, second = (
        ml.ShootingAnalysis(cv, BUTANE / "shots" / name).run(stop=stop).results.ensemble
        for name, stop in (("shot0[0-2]*", None), ("shot030*", 50))
    )
    mass = second.topology_mass
    assert abs(mass.inverse.mean() / first.topology_mass.inverse.mean() - 1) > 0.03
    assert ml.Ensemble.concatenate([first, second]).topology_mass.exact
    heavier = second.replace(topology_mass=ml.TopologyMass(mass.positions, mass.inverse / 1.15, True))
    assert not ml.Ensemble.concatenate([first, heavier]).topology_mass.exact
