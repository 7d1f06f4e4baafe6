"""Sums, differences and multiples of CVs: their values, periods and masses."""

import math
import pickle

import numpy as np
import pytest
from MDAnalysis.lib.distances import calc_dihedrals

import mdlangevin as ml
from mdlangevin.cli import main

from ..shooting.files import project, universe_of, write_xtc
from ..shooting.test_mass import BUTANE, turns, write_wrapped
from .test_values import ATOMS, BOXES, SCATTERED, X


def apart(first, second):
    return np.linalg.norm(X[:, first] - X[:, second], axis=1)


def values_of(cv):
    return cv.compute(SCATTERED[:, cv.indices], BOXES)


R1, R2 = ml.Distance(ATOMS[0], ATOMS[3], name="r1"), ml.Distance(ATOMS[3], ATOMS[6], name="r2")
PHI, PSI = ml.Dihedral(ATOMS[:4], name="phi"), ml.Dihedral(ATOMS[1:5], name="psi")
HEIGHT = ml.CustomCV(lambda x: x[1, 2] - x[0, 2], ATOMS[[7, 3]], name="h")


@pytest.mark.parametrize(
    ("cv", "name", "unit", "expected"),
    [
        (R1 - R2, "r1 - r2", "nm", apart(0, 3) - apart(3, 6)),
        ((R1 + R2) / 2, "0.5 r1 + 0.5 r2", "nm", (apart(0, 3) + apart(3, 6)) / 2),
        (1 - np.float64(2) * R1, "-2 r1 + 1", "nm", 1 - 2 * apart(0, 3)),
        (sum([R1, R2, R1]) - R2 - 0.3, "2 r1 - 0.3", "nm", 2 * apart(0, 3) - 0.3),
        (-(R1 - 3 * HEIGHT), "-r1 + 3 h", "", 3 * (X[:, 3, 2] - X[:, 7, 2]) - apart(0, 3)),
    ],
)
def test_values_and_gradients_across_a_triclinic_box(cv, name, unit, expected):
    assert isinstance(cv, ml.Featurizer) and (cv.name, cv.unit, cv.period) == (name, unit, None)
    np.testing.assert_allclose(values_of(cv), expected, atol=1e-9)
    positions = SCATTERED[:, cv.indices]
    step = 1e-6 * np.random.default_rng(0).normal(size=positions.shape)
    change = cv.compute(positions + step, BOXES) - cv.compute(positions - step, BOXES)
    np.testing.assert_allclose((cv.gradient(positions, BOXES) * step).sum(axis=(1, 2)), change / 2, atol=1e-11)


@pytest.mark.parametrize(("first", "second", "turns"), [(1, -1, 1), (0.5, 0.5, 0.5), (2, 3, 1), (-2, 0, 2)])
def test_the_period_of_torsions(first, second, turns):
    cv = ml.LinearCombination([PHI, PSI], [first, second])
    exact = first * calc_dihedrals(*X[:, :4].swapaxes(0, 1)) + second * calc_dihedrals(*X[:, 1:5].swapaxes(0, 1))
    assert cv.period == pytest.approx(turns * math.tau) and (abs(values_of(cv)) <= cv.period / 2).all()
    np.testing.assert_allclose(np.exp(1j * (values_of(cv) - exact) / turns), 1, atol=1e-4)


@pytest.mark.parametrize("bonded", [False, True])
def test_the_mass_of_a_transfer(tmp_path, bonded):
    """On a line, 1/m = 1/m_D + 4/m_H + 1/m_A. With the donor's bond rigid, D and H move as one."""
    gaps = np.linspace(0.15, 0.25, 60)
    first = np.full(60, 0.1) if bonded else 0.35 - gaps
    frames = np.column_stack([-first, 0 * gaps, gaps])[:, :, None] * turns(60)[:, None, 0]
    donor, proton, acceptor = universe_of([16, 1, 14], [(0, 1)] * bonded).atoms
    cv = ml.Distance(donor, proton) - ml.Distance(proton, acceptor)
    found = project(cv, write_wrapped(tmp_path / "a.xtc", frames))
    assert found.names == ("distance 1 - distance 2",) and found.topology_mass.exact
    np.testing.assert_allclose(found.runs[0], first - gaps, atol=1e-5)
    np.testing.assert_allclose(found.topology_mass.inverse, (1 / 17 if bonded else 1 / 16 + 4) + 1 / 14, rtol=1e-3)


def test_copies_a_pickle_and_the_cache(tmp_path):
    atoms = universe_of([16, 1, 14] * 3, [(i + j, i + j + 1) for i in (0, 3, 6) for j in (0, 1)]).atoms
    frames = np.random.default_rng(0).uniform(0, 0.3, (30, 9, 3))
    first, second = (ml.Distance(atoms[i::3], atoms[i + 1 :: 3], each="molecule") for i in (0, 1))
    arms = np.diff(frames.reshape(30, 3, 3, 3), axis=2)
    lengths, path = np.linalg.norm(arms, axis=3), write_xtc(tmp_path / "a.xtc", frames)
    for factor in (1, 2):
        found = project(first - factor * second, path, cache=tmp_path / "cache")
        np.testing.assert_allclose(found.runs, (lengths @ [1, -factor]).T, atol=1e-4)
    cosines = (arms[:, :, 0] * arms[:, :, 1]).sum(axis=2) / lengths.prod(axis=2)
    exact = (1 / 16 + 5 + 4 * cosines + 4 / 14).T.ravel()
    sampled = abs(np.ravel(found.runs)[:, None] - found.topology_mass.positions[:, 0]).argmin(axis=0)
    np.testing.assert_allclose(found.topology_mass.inverse.ravel(), exact[sampled], rtol=1e-3)
    again = pickle.loads(pickle.dumps(first - second))
    np.testing.assert_allclose(again.compute(frames, np.zeros((30, 3, 3))), lengths @ [1, -1])
    with pytest.raises(ml.InputError, match="copies in the same molecules"):
        first - ml.Distance(atoms[:2])


def test_a_term_that_passes_half_the_box_is_named(tmp_path):
    frames = np.zeros((5, 8, 3))
    frames[:, 3], frames[:, 6, 0] = 2.2, np.linspace(2, 3, 5)
    with pytest.warns(ml.InputWarning, match="in r1 - r2, of one term.*r1 passes half the box"):
        project(R1 - R2, write_xtc(tmp_path / "a.xtc", frames))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: R1 - R1, "is a constant"),
        (lambda: R1 * math.nan, "finite numbers, not nan"),
        (lambda: PHI + R1, "would jump"),
        (lambda: PHI + 0.37 * PSI, "would jump"),
        (lambda: R1 - ml.Distance(universe_of([1, 1]).atoms), "different Universes"),
        (lambda: ml.LinearCombination([R1, R2], [1]), "a coefficient for each"),
    ],
)
def test_what_is_no_cv(make, cause):
    with pytest.raises(ml.InputError, match=cause):
        make()


def test_the_flag(tmp_path, capsys):
    words = ["project", "-s", str(BUTANE / "butane.tpr"), "-f", str(BUTANE / "shots" / "shot000_fwd.xtc")]
    words += ["--distance", "bynum 1", "bynum 4", "--distance", "bynum 1", "bynum 3", "-o", str(tmp_path / "cv.npz")]
    assert main(words) == 0
    both = ml.read(tmp_path / "cv.npz").runs[0]
    assert main([*words, "--combine", "1", "-1", "--combine", "0.5", "0.5"]) == 0
    np.testing.assert_allclose(ml.read(tmp_path / "cv.npz").runs[0], both @ [[1, 0.5], [-1, 0.5]], atol=1e-6)
    assert main([*words, "--combine", "1"]) == 2 and "each of the 2 CV flag(s), not 1" in capsys.readouterr().err
