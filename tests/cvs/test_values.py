"""Values and gradients against closed forms and plain NumPy."""

import numpy as np
import pytest
from MDAnalysis.analysis.rms import rmsd
from MDAnalysis.lib.distances import calc_angles, calc_dihedrals

import mdlangevin as ml

from ..shooting.files import universe_of

MASSES = np.arange(1.0, 9.0)
ATOMS = universe_of(MASSES).atoms
X = np.random.default_rng(0).uniform(0, 0.8, (5, 8, 3))
REFERENCE = X[0] * [1, 1, -1]  # a mirror image, which no rotation gives
BOXES = np.tile([[4.0, 0, 0], [1, 4, 0], [-1, 1.5, 4]], (5, 1, 1)) * np.linspace(1, 1.1, 5)[:, None, None]
SCATTERED = X + np.random.default_rng(1).integers(-2, 3, X.shape) @ BOXES


def centre(atoms):
    return np.average(X[:, atoms], axis=1, weights=MASSES[atoms])


def contacts(pairs, r0, n, m, d0=0.0):
    x = np.array([np.linalg.norm(X[:, i] - X[:, j], axis=1) - d0 for i, j in pairs]) / r0
    return np.where(x > 0, (1 - x**n) / (1 - x**m), 1).sum(axis=0)


def area(positions):
    return np.linalg.norm(
        np.cross(positions[..., 1, :] - positions[..., 0, :], positions[..., 2, :] - positions[..., 0, :]), axis=-1
    )


CASES = {
    "com": (
        lambda: ml.ComDistance(ATOMS[:3], ATOMS[2:]),
        np.linalg.norm(centre([0, 1, 2]) - centre(slice(2, 8)), axis=1),
    ),
    "distance": (lambda: ml.Distance(ATOMS[5], ATOMS[1]), np.linalg.norm(X[:, 5] - X[:, 1], axis=1)),
    "along z": (lambda: ml.AxisDistance(ATOMS[:3], ATOMS[5]), X[:, 5, 2] - centre([0, 1, 2])[:, 2]),
    "along x": (lambda: ml.AxisDistance(ATOMS[5], ATOMS[1], "X"), X[:, 1, 0] - X[:, 5, 0]),
    "in a plane": (
        lambda: ml.AxisDistance(ATOMS[:3], ATOMS[5], "zx"),
        np.linalg.norm((X[:, 5] - centre([0, 1, 2]))[:, ::2], axis=1),
    ),
    "angle": (lambda: ml.Angle(ATOMS[[4, 0, 2]]), calc_angles(X[:, 4], X[:, 0], X[:, 2])),
    "angle of centres": (
        lambda: ml.Angle(ATOMS[:2], ATOMS[2], ATOMS[3:]),
        calc_angles(centre([0, 1]), X[:, 2], centre(slice(3, 8))),
    ),
    "dihedral": (lambda: ml.Dihedral(ATOMS[[7, 1, 3, 2]]), calc_dihedrals(X[:, 7], X[:, 1], X[:, 3], X[:, 2])),
    "dihedral of a list": (lambda: ml.Dihedral(list(ATOMS[:4])), calc_dihedrals(*X[:, :4].swapaxes(0, 1))),
    "gyration": (
        lambda: ml.RadiusOfGyration(ATOMS),
        np.sqrt(np.average(((X - centre(slice(8))[:, None]) ** 2).sum(axis=2), axis=1, weights=MASSES)),
    ),
    "rmsd": (
        lambda: ml.RMSD(ATOMS, REFERENCE),
        [rmsd(frame, REFERENCE, MASSES, center=True, superposition=True) for frame in X],
    ),
    "unweighted rmsd": (
        lambda: ml.RMSD(ATOMS[[5, 1, 2, 7]], REFERENCE[:4], weighted=False),
        [rmsd(frame[[5, 1, 2, 7]], REFERENCE[:4], center=True, superposition=True) for frame in X],
    ),
    "coordination": (
        lambda: ml.Coordination(ATOMS[0], ATOMS, 0.4),
        contacts([(0, j) for j in range(1, 8)], 0.4, 6, 12),
    ),
    "contacts within": (
        lambda: ml.Coordination(ATOMS[:3], r0=0.2, n=4, m=10, d0=0.35),
        contacts([(0, 1), (0, 2), (1, 2)], 0.2, 4, 10, 0.35),
    ),
    "custom": (lambda: ml.CustomCV(area, ATOMS[[3, 1, 6]]), area(X[:, [3, 1, 6]])),
    "vectorized": (lambda: ml.CustomCV(area, ATOMS[:3], vectorized=True), area(X[:, :3])),
}


def single(positions):
    return positions.astype(np.float32)


@pytest.mark.parametrize("name", CASES)
def test_values_across_a_changing_triclinic_box(name):
    make, expected = CASES[name]
    cv = make()
    np.testing.assert_allclose(cv.compute(single(SCATTERED[:, cv.indices]), BOXES), expected, atol=2e-5)
    np.testing.assert_allclose(cv.compute(single(X[:, cv.indices]), 0 * BOXES), expected, atol=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_gradients_are_those_of_the_values(name):
    cv = CASES[name][0]()
    positions = SCATTERED[:, cv.indices]
    shifts = 1e-6 * np.eye(positions[0].size).reshape(-1, *positions.shape[1:])
    slopes = [(cv.compute(positions + shift, BOXES) - cv.compute(positions - shift, BOXES)) / 2e-6 for shift in shifts]
    np.testing.assert_allclose(cv.gradient(positions, BOXES).reshape(5, -1), np.transpose(slopes), atol=1e-6)


def test_a_contact_at_exactly_r0_counts_n_over_m():
    positions = np.array([[[0, 0, 0], [0.5, 0, 0]]], np.float32)
    assert ml.Coordination(ATOMS[0], ATOMS[1], 0.5).compute(positions, np.zeros((1, 3, 3))) == 0.5


def test_a_custom_function_gets_the_box_and_may_bring_its_gradient():
    cv = ml.CustomCV(lambda x, box: x[0, 2] / box[2, 2], ATOMS[0], gradient=lambda x, box: [[0, 0, 1 / box[2, 2]]])
    np.testing.assert_allclose(cv.compute(X[:, :1], BOXES), X[:, 0, 2] / BOXES[:, 2, 2])
    np.testing.assert_allclose(cv.gradient(X[:, :1], BOXES)[:, 0, 2], 1 / BOXES[:, 2, 2])


def test_a_cv_moves_to_another_universe_with_its_options():
    other = universe_of(MASSES[::-1])
    cv = ml.AxisDistance(ATOMS[:3], ATOMS[5], "y", name="height", pbc=False)
    moved = cv.on(other)
    assert (type(moved), moved.axes, moved.name, moved.pbc) == (ml.AxisDistance, "y", "height", False)
    assert (moved.universe, cv.universe) == (other, ATOMS.universe)
    expected = X[:, 5, 1] - np.average(X[:, :3, 1], axis=1, weights=[8, 7, 6])
    np.testing.assert_allclose(moved.compute(X[:, moved.indices], BOXES), expected)
    assert [group.ix[0] for group in ml.Dihedral(ATOMS[[7, 1, 3, 2]]).on(other).groups_of()] == [7, 1, 3, 2]


def test_units_and_periods():
    cvs = ml.Distance(ATOMS[:2]), ml.Angle(ATOMS[:3]), ml.Dihedral(ATOMS[:4])
    assert [(cv.unit, cv.period) for cv in cvs] == [("nm", None), ("rad", None), ("rad", 2 * np.pi)]


def test_the_mass_is_exact_only_where_no_constraint_can_act():
    atoms = universe_of([1] * 5, [(0, 1), (2, 3)]).atoms
    assert ml.ComDistance(atoms[:2], atoms[2:]).exact_mass
    assert not ml.Distance(atoms[[0, 4]]).exact_mass
    assert not ml.RadiusOfGyration(atoms).exact_mass
    assert not ml.Distance(universe_of([1, 1], None).atoms).exact_mass


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.ComDistance(ATOMS[:0], ATOMS), "is empty"),
        (lambda: ml.ComDistance("resid 1", "resid 2"), "must be an AtomGroup"),
        (lambda: ml.ComDistance(ATOMS, ATOMS[::-1]), "same atoms"),
        (lambda: ml.ComDistance(ATOMS, universe_of([1]).atoms), "different Universes"),
        (lambda: ml.RadiusOfGyration(ATOMS.select_atoms("prop x < 1", updating=True)), "updating"),
        (lambda: ml.AxisDistance(ATOMS[0], ATOMS[1], "xyz"), "one or two of x, y and z"),
        (lambda: ml.Distance(ATOMS[6:]).on(universe_of([1, 1])), "index 7, but there are 2 atoms"),
        (lambda: ml.Dihedral(ATOMS[:5]), "needs 4"),
        (lambda: ml.Coordination(ATOMS[0], ATOMS), "r0"),
        (lambda: ml.Coordination(ATOMS[0], ATOMS, 0.3, 12, 6), "powers"),
        (lambda: ml.CustomCV(lambda x: x[0], ATOMS).compute(X, BOXES), "one number"),
        (lambda: ml.CustomCV(lambda x: None, ATOMS).compute(X, BOXES), "returned None"),
        (lambda: ml.Distance(ATOMS[:2]).compute(X, BOXES), r"must be \(frames, 2, 3\)"),
        (lambda: ml.Distance(ATOMS[:2]).compute(X[:, :2], BOXES[:1]), "boxes"),
    ],
)
def test_nonsense_is_refused(make, message):
    with pytest.raises(ml.InputError, match=message):
        make()


def test_an_unweighted_radius_of_gyration():
    cv = ml.RadiusOfGyration(universe_of([1, 9]).atoms, weighted=False)
    positions, boxes = np.array([[[0.0, 0, 0], [0.4, 0, 0]]]), np.zeros((1, 3, 3))
    np.testing.assert_allclose(cv.compute(positions, boxes), 0.2)
    np.testing.assert_allclose(cv.gradient(positions, boxes)[0, :, 0], [-0.5, 0.5])
