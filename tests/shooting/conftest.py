import numpy as np
import pytest

import mdlangevin as ml

from .files import pair_at, universe_of, write_xtc


@pytest.fixture
def cv():
    """The distance of two atoms of reduced mass 12 u."""
    return ml.Distance(universe_of([20, 30]).atoms)


@pytest.fixture
def shots(tmp_path):
    """Six files, and the distances in them."""
    distances = 1.2 + 0.01 * np.random.default_rng(0).normal(size=(6, 20)).cumsum(axis=1)
    return [write_xtc(tmp_path / "shots" / f"run{i}.xtc", pair_at(run)) for i, run in enumerate(distances)], distances
