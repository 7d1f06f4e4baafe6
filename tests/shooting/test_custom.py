"""Functions written as for a loop over an MDAnalysis trajectory, against that loop."""

import numpy as np
import pytest
from MDAnalysis.lib.distances import calc_bonds, distance_array
from MDAnalysis.transformations import NoJump

import mdlangevin as ml

from .files import pair_at, project, universe_of, write_xtc
from .test_mass import BUTANE, write_wrapped

pytestmark = pytest.mark.filterwarnings("error::mdlangevin.InputWarning")
FRAMES = np.random.default_rng(0).uniform(-0.4, 0.4, (24, 4, 3))
GAPS = np.linalg.norm(FRAMES[:, 0] - FRAMES[:, 2], axis=1)


@pytest.fixture
def universe(tmp_path):
    """Four atoms around the corner of a triclinic box."""
    return universe_of([20, 1, 30, 1]).load_new(str(write_wrapped(tmp_path / "a.xtc", FRAMES)))


def test_every_way_to_write_a_distance(universe):
    pair = universe.atoms[[0, 2]]

    def gap(*_):
        return calc_bonds(pair[0].position, pair.positions[1], universe.dimensions) / 10

    cvs = [
        ml.CustomCV(gap, pair),
        ml.CustomCV(lambda: gap(), universe.atoms),
        ml.CustomCV(lambda block: [gap()] * len(block), pair, vectorized=True),
        ml.CustomCV(lambda group: np.linalg.norm(np.diff(group.positions, axis=0)) / 10, pair, as_group=True),
        ml.CustomCV(lambda x, box: distance_array(x[0], x[1], box), pair, box="dimensions", whole=False),
        ml.CustomCV(
            lambda x, box: list(map(calc_bonds, x[:, 0], x[:, 1], box)), pair, box="dimensions", vectorized=True
        ),
    ]
    universe.trajectory[5]
    before = universe.atoms.positions
    for cv in cvs:
        found = project(cv)
        np.testing.assert_allclose([found.runs[0], cv(universe)], [GAPS, GAPS], atol=1e-5)
        np.testing.assert_allclose(found.topology_mass.inverse, 1 / 20 + 1 / 30, rtol=0.01)  # single precision
        assert universe.trajectory.ts.frame == 5 and np.array_equal(universe.atoms.positions, before)


def test_the_universe_shows_the_stored_positions(universe):
    cv = ml.CustomCV(lambda positions: universe.atoms[2].position[1], universe.atoms)
    looped = [universe.atoms[2].position[1] for _ in universe.trajectory]
    np.testing.assert_allclose(project(cv).runs[0], looped, atol=1e-4)


def test_a_topology_without_coordinates_and_its_constraints():
    universe = ml.load_universe(BUTANE / "butane.tpr")
    universe._trajectory, atoms = None, universe.atoms
    own = ml.CustomCV(lambda: np.radians(atoms.dihedral.value()), atoms, period=2 * np.pi)
    ours, theirs = (project(cv, BUTANE / "shots" / "shot000_fwd.xtc") for cv in (own, ml.Dihedral(atoms)))
    np.testing.assert_allclose(ours.runs, theirs.runs, atol=1e-4)
    mass = theirs.topology_mass
    same = abs(mass.positions - ours.topology_mass.positions[:, 0]).argmin(axis=0)
    close = abs(mass.positions[same] - ours.topology_mass.positions)[:, 0] < 1e-4
    np.testing.assert_allclose(ours.topology_mass.inverse[close], mass.inverse[same][close], rtol=0.01)
    assert close.any() and not hasattr(universe, "trajectory")


def test_a_group_for_each_molecule_and_a_gradient_in_angstrom(tmp_path):
    atoms = universe_of([20, 30] * 2, [(0, 1), (2, 3)]).atoms
    path, lengths = write_wrapped(tmp_path / "a.xtc", FRAMES), np.linalg.norm(FRAMES[:, ::2] - FRAMES[:, 1::2], axis=2)

    def length(group):
        return np.linalg.norm(np.diff(group.positions, axis=0))

    def slopes(group):
        return np.diff(group.positions, axis=0) * [[-1], [1]] / length(group)

    found = project(ml.CustomCV(length, atoms, each="molecule", as_group=True, gradient=slopes), path)
    np.testing.assert_allclose(found.runs, 10 * lengths.T, atol=1e-4)
    np.testing.assert_allclose(found.topology_mass.inverse, 100 * (1 / 20 + 1 / 30), rtol=1e-4)
    with pytest.raises(ml.InputError, match="reads more of the Universe"):
        project(ml.CustomCV(lambda: length(atoms[:2]), atoms, each="molecule"), path)


def test_what_a_function_cannot_read(universe):
    first, others = universe.atoms[:1], universe.atoms[1:]

    def contacts():
        return (distance_array(first, others, universe.dimensions) < 9).sum() + others.positions[0, 0]

    for function in (contacts, lambda: first.positions[0, 0] + universe.trajectory.time):
        cv = ml.CustomCV(function, first)
        with pytest.raises(ml.InputError, match="reads more of the Universe than the box and the positions of its 1"):
            project(cv)
        np.testing.assert_allclose(cv(universe), [function() for _ in universe.trajectory])
    with pytest.raises(ml.InputError, match="has no 'positions'; for an AtomGroup, give CustomCV as_group=True"):
        project(ml.CustomCV(lambda group: group.positions[0, 0], first))
    copied = first.positions
    with pytest.warns(ml.InputWarning) as said:
        project(ml.CustomCV(lambda: copied[0, 0], first))
    assert "same value in every frame" in str([one.message for one in said])
    for options in ({"box": "matrix"}, {"as_group": True}):
        with pytest.raises(ml.InputError, match="the box"):
            ml.CustomCV(lambda x, box: 0, first, **options)


def test_such_a_function_stays_in_this_process(universe):
    pair = universe.atoms[[0, 2]]
    cv = 0.1 * ml.CustomCV(lambda: calc_bonds(*pair.positions, pair.dimensions), pair)
    with pytest.warns(ml.InputWarning, match="reads the Universe.*no workers"):
        np.testing.assert_allclose(project(cv, workers=2).runs[0], GAPS, atol=1e-5)


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("choice", "last"),
    [({"stop": 9}, 8), ({"start": 4, "stop": 20, "step": 5}, 19), ({"stop": -30}, 9), ({"frames": [1, 2, 7, 8]}, 8)],
)
def test_transformations_see_no_frame_past_the_stop(tmp_path, choice, last, in_memory):
    track, seen = 4 + 0.9 * np.arange(40), set()
    universe = universe_of([20, 30]).load_new(str(write_xtc(tmp_path / "a.xtc", pair_at(track % 5 + 0.25))))
    if in_memory:
        universe.transfer_to_memory()

    def watch(ts):
        seen.add(ts.frame)
        return ts

    universe.trajectory.add_transformations(NoJump(), watch)
    seen.clear()
    analysis = ml.ShootingAnalysis(ml.CustomCV(lambda x: x[0, 0], universe.atoms[1], whole=False)).run(**choice)
    frames = choice.get("frames") or list(range(40)[choice.get("start") : choice["stop"] : choice.get("step")])
    assert analysis.frames.tolist() == frames and max(seen, default=0) <= last
    np.testing.assert_allclose(np.concatenate(analysis.results.ensemble.runs), track[frames], atol=1e-4)
