from pathlib import Path

import pytest

import mdlangevin as ml

BUTANE = sorted((Path(__file__).parents[2] / "data" / "temperatures").iterdir())


@pytest.fixture(scope="session")
def butane():
    """The three campaigns."""
    return ml.compare_results(BUTANE)
