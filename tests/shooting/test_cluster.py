import os
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.runtime.workers import distributed_map
from mdlangevin.shooting import DistributedBackend

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.slow
def test_a_killed_worker_changes_no_number(client, cv, shots, tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def distance(positions):
        if os.getpid() != parent and not Path(marker).exists():
            marker.touch()
            os._exit(1)
        return positions[0, 0] - 2 * positions[1, 0]

    cvs = [cv, ml.CustomCV(distance, cv.universe.atoms[::-1], name="again")]
    serial = ml.ShootingAnalysis(cvs, shots[0]).run().results.ensemble
    for analysis in (
        ml.ShootingAnalysis(cvs, shots[0], scheduler=client.scheduler.address).run(),
        ml.ShootingAnalysis(cvs, shots[0]).run(backend=DistributedBackend(client=client)),
    ):
        np.testing.assert_array_equal(analysis.results.ensemble.runs, serial.runs)
    assert marker.exists()


def test_order_and_errors(client):
    assert list(distributed_map(lambda pair: pair[0] * pair[1], [(i, 2) for i in range(70)], client=client)) == list(
        range(0, 140, 2)
    )
    with pytest.raises(ZeroDivisionError):
        list(distributed_map(lambda item: 1 / item, [1, 0], client=client))


@pytest.mark.slow
def test_an_item_that_kills_every_worker_is_named(client):
    with pytest.raises(ml.InputError, match="poison: the worker died"):
        list(distributed_map(lambda item: os._exit(1), ["poison"], client=client))
