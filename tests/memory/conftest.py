from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml

from .. import known


@pytest.fixture(scope="package")
def stiff():
    return known.stiff_torsion(8, 500, 0.01, seed=30)


@pytest.fixture(scope="package")
def remembering():
    """Long runs with `known.kernel`, all from the top of the barrier."""
    return known.with_memory(8, 400, 0.01, seed=31)


@pytest.fixture(scope="package")
def transfer():
    return ml.Ensemble(np.load(Path(__file__).parents[2] / "data" / "long" / "transfer.npy"), 0.008)
