"""The private parts of MDAnalysis that we use are there, and the projection does without each."""

import re
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.runtime import mdanalysis_private as private

from .files import C60, SAMPLES, pair_at, project, universe_of, write_xtc
from .test_mass import BUTANE


@pytest.fixture(params=["there", "gone"])
def is_gone(request, monkeypatch):
    """Runs a test as MDAnalysis is, and as if it had renamed all its private attributes."""
    if request.param == "gone":
        monkeypatch.setattr(private, "_private", lambda owner, *path: None)
    return request.param == "gone"


@pytest.mark.parametrize("path", ["bonds.values", "masses.is_guessed", "tt", "attrs"])
def test_this_version_of_mdanalysis_needs_no_fallback(path):
    assert private._private(ml.load_universe(BUTANE / "butane.tpr"), "_topology", *path.split(".")) is not None


def test_the_bonds(is_gone):
    assert sorted(private.bonded_pairs(ml.load_universe(BUTANE / "butane.tpr")).tolist()) == [[0, 1], [1, 2], [2, 3]]
    assert private.bonded_pairs(universe_of([1, 1], [])).shape == (0, 2)
    assert private.bonded_pairs(universe_of([1, 1], None)) is None


def test_guessed_masses_are_told_from_true_ones(is_gone):
    tpr, gro = (ml.load_universe(C60 / "solvated" / name) for name in ("run.tpr", "run.gro"))
    assert [ml.Distance(universe.atoms[:2]).masses is None for universe in (tpr, gro)] == [False, True]
    gro.atoms.masses = 14.0
    assert ml.Distance(gro.atoms[:2]).masses.tolist() == [14, 14]


def test_the_guesses_of_mdtraj_are_guesses(is_gone):
    mdtraj = pytest.importorskip("mdtraj")
    universe = ml.load_universe(mdtraj.load(str(SAMPLES / "vacuum.pdb")))
    assert ml.Distance(universe.atoms[:2]).masses is None


@pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")
def test_a_function_of_the_universe_is_cached_only_if_the_topology_can_be_seen(is_gone, shots, tmp_path):
    atoms = universe_of([20, 30]).atoms
    cv = ml.CustomCV(lambda: atoms.positions[1, 0] / 10 + 0.25, atoms)
    results = [ml.ShootingAnalysis(cv, shots[0], cache=tmp_path / "cache").run().results for _ in range(2)][1]
    np.testing.assert_allclose(results.ensemble.runs, shots[1], atol=1e-5)
    assert results.n_reused == (0 if is_gone else 6)
    assert any("the cache is not used" in note for note in results.ensemble.notes) == is_gone


def test_a_continuous_chain_is_one_run_or_else_a_run_for_each_file(is_gone, tmp_path):
    steps = np.arange(12)
    files = [write_xtc(tmp_path / f"{part[0]}.xtc", pair_at(1 + part / 20), 5 * part) for part in np.split(steps, 2)]
    universe = universe_of([20, 30]).load_new(list(map(str, files)), continuous=True)
    assert list(map(len, project(ml.Distance(universe.atoms)).runs)) == ([6, 6] if is_gone else [12])


def test_the_cvs_and_the_projection_reach_for_them_nowhere_else():
    files = [file for folder in ("cvs", "shooting") for file in (Path(ml.__file__).parent / folder).glob("*.py")]
    assert [
        file.name for file in files if re.search(r"""[."]_(topology|trajectory|kwargs)\b""", file.read_text())
    ] == []
