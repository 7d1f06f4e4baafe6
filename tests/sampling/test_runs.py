"""What runs are taken to be: the order of the files is of no matter, and a chain has to be declared."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import mdlangevin as ml
from mdlangevin.sampling.runs import Runs, chains_in_blocks, in_fixed_order, looks_like_a_chain

from .. import known
from ..liquids import Liquid


def shuffled(shots, seed):
    order = np.random.default_rng(seed).permutation(len(shots) // 2)
    runs = [shots.runs[2 * shot + half] for shot in order for half in (0, 1)]
    return shots.replace(runs=runs)


@settings(derandomize=True, max_examples=3, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_the_order_of_the_shots_changes_no_number(memory_shots, memory_model, seed):
    again = ml.fit(shuffled(memory_shots, seed))
    assert again.free_energy_difference(-1.0, 0.0) == memory_model.free_energy_difference(-1.0, 0.0)


@pytest.mark.slow
def test_shots_sorted_by_their_starts_are_not_fitted_as_a_chain(salt):
    _, shots, model = salt
    order = np.argsort([run[0] for run in shots.runs[::2]])
    with warnings.catch_warnings(action="ignore"):
        again = ml.fit(shots.replace(runs=[shots.runs[2 * shot + half] for shot in order for half in (0, 1)]))
    np.testing.assert_array_equal(again.dynamics.parameters, model.dynamics.parameters)


def test_a_declared_chain_keeps_its_order_and_counts_as_blocks(memory_shots):
    chain = known.aimless(10, 15, 1, 0.04, seed=0).replace(kinds="chain")
    mixed = in_fixed_order(ml.Ensemble.concatenate([memory_shots.select(range(60)), chain]))
    np.testing.assert_array_equal([run for run, kind in zip(mixed.runs, mixed.kinds, strict=True) if kind], chain.runs)
    assert len(set(chains_in_blocks(mixed.shots, mixed.kinds).tolist())) == 60 + 12


@pytest.mark.parametrize(("shooting", "kind"), [("aimless", "chain"), ("two-way", "shot")])
def test_the_manifest_declares_the_runs_of_a_campaign_of_release_1_1(shots, tmp_path, shooting, kind):
    names = ["top-00-0000_fwd.xtc", "basinA-00-0000_fwd.xtc", "slopeA1-00-0000_fwd.xtc"]
    shots.select(range(3)).replace(origins=[f"out/shots/{name}" for name in names]).save(tmp_path / "runs.npz")
    manifest = {"format": "mdlangevin campaign", "version": 1, "settings": {"kind of shooting": shooting}}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert ml.read(tmp_path).kinds == (kind, "", "shot")


def test_a_suspected_chain_gets_a_warning_that_names_the_option():
    with pytest.warns(ml.InputWarning, match="--kind chain"):
        ml.fit(known.aimless(10, 15, 1, 0.04, seed=0), memory=0, mass=1)


def test_independent_shots_are_not_suspected(shots, c60):
    liquids = [Liquid(case).ensemble("shots", "basins") for case in ("butane_torsion", "sodium_chloride")]
    places = shots.replace(runs=[run + number // 40 for number, run in enumerate(shots.runs)])
    for ensemble in (shots, places, *c60.values(), *liquids, Liquid("glycol_torsion").ensemble("spread")):
        assert not looks_like_a_chain(Runs.of(ensemble))
