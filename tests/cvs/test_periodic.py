from itertools import pairwise, product

import MDAnalysis
import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.cvs.periodic import cells_of, nearest_images

from ..shooting.files import universe_of

BOXES = {
    "brick": np.diag([3.0, 4, 5]),
    "dodecahedron": 4 * np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5**0.5]]),
    "octahedron": 4 * np.array([[1, 0, 0], [1 / 3, 8**0.5 / 3, 0], [-1 / 3, 2**0.5 / 3, 6**0.5 / 3]]),
    "sheared": np.array([[3.0, 0, 0], [7, 3, 0], [-4, 5, 3]]),
}


def wrapped(positions, box):
    return ((positions @ np.linalg.inv(box)) % 1 @ box).astype(np.float32)


@pytest.mark.parametrize("name", BOXES)
def test_the_nearest_image_against_a_search_of_all(name):
    box = BOXES[name]
    vectors = np.random.default_rng(0).uniform(-1, 1, (300, 3)) @ box
    images = np.array(list(product(range(-7, 8), repeat=3))) @ box
    expected = np.linalg.norm(vectors[:, None] + images, axis=2).min(axis=1)
    found = nearest_images(vectors[None].copy(), cells_of(box[None]))[0]
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), expected)


@pytest.mark.parametrize("name", BOXES)
@pytest.mark.parametrize("topology", ["bonds", "no bonds", "shuffled, no bonds"])
def test_a_chain_longer_than_half_the_box(name, topology):
    box = BOXES[name]
    chain = np.linspace(0, 1, 16)[:, None] * [2.2, 0.3, 0.2] + [2, 3, 1]
    if topology.startswith("shuffled"):
        chain = np.random.default_rng(0).permutation(chain)
    cv = ml.RadiusOfGyration(universe_of([1] * 16, pairwise(range(16)) if topology == "bonds" else None).atoms)
    np.testing.assert_allclose(
        cv.compute(wrapped(chain, box)[None], box[None]), chain.var(axis=0).sum() ** 0.5, atol=1e-6
    )


def test_bonds_lead_between_far_atoms_of_a_molecule():
    box = BOXES["brick"]
    chain = np.linspace(0, 2.4, 17)[:, None] * [1, 0, 0] + 2
    cv = ml.RadiusOfGyration(universe_of([1] * 17, pairwise(range(17))).atoms[[0, 16]])
    positions = wrapped(chain, box)[None, cv.indices]
    np.testing.assert_allclose(cv.compute(positions, box[None]), 1.2, atol=1e-6)
    positions[:, 1] = np.nan  # an atom on the way that the trajectory does not store
    np.testing.assert_allclose(cv.compute(positions, box[None]), 1.2, atol=1e-6)


def test_two_long_molecules_are_joined_where_they_touch():
    box = 4 * np.eye(3)
    first = np.linspace(0, 1.4, 200)[:, None] * [1, 0, 0]
    both = np.concatenate([first[::-1] + np.array([1.7, 0, 0]), first]) + 3
    cv = ml.RadiusOfGyration(universe_of([1] * 400, [*pairwise(range(200)), *pairwise(range(200, 400))]).atoms)
    np.testing.assert_allclose(cv.compute(wrapped(both, box)[None], box[None]), both[:, 0].std(), atol=1e-6)


@pytest.mark.filterwarnings("ignore::Warning:MDAnalysis")
def test_a_guessed_mass_of_zero_is_never_a_weight(tmp_path):
    atoms = [("QQ", 0.0), ("O", 0.2), ("O", 1.1)]
    lines = [f"    1MOL  {name:>5}{number + 1:5}{x:8.3f}   0.000   0.000" for number, (name, x) in enumerate(atoms)]
    (tmp_path / "a.gro").write_text("\n".join(["title", "3", *lines, "5 5 5", ""]))
    universe = MDAnalysis.Universe(str(tmp_path / "a.gro"))
    cv = ml.ComDistance(universe.atoms[:2], universe.atoms[2])
    with pytest.warns(ml.InputWarning) as caught:
        assert cv() == pytest.approx(1.0)
    assert "guessed" in str(caught[0].message)
    assert "atoms QQ" in str(caught[1].message)
    assert cv.masses is None
