import numpy as np
import pytest

import mdlangevin as ml


def numbers(scan):
    return [(row.barrier.value, row.barrier.error, row.friction.value, row.time.value) for row in scan.rows]


def test_the_marginal_likelihood_holds_still_where_the_correction_drifts(shots):
    scan = ml.scan(shots, [0.02, 0.04, 1.0], mass=1)
    found = {(row.method, row.tau): row for row in scan.rows}
    assert [found["marginal", tau].friction.value for tau in (0.02, 0.04)] == pytest.approx([5, 5], rel=0.05)
    assert found["corrected", 0.04].friction.value < found["corrected", 0.02].friction.value < 4.4
    assert (found["marginal", 0.04].verdict, found["marginal", 0.04].time.value) == (
        "good",
        pytest.approx(24000, rel=0.7),
    )
    assert found["marginal", 1.0].model is None
    assert "too few frames" in scan.summary()


@pytest.mark.slow
def test_workers_and_a_cluster_give_the_serial_numbers(shots):
    distributed = pytest.importorskip("distributed")
    serial = numbers(ml.scan(shots, [0.02, 0.04]))
    np.testing.assert_allclose(numbers(ml.scan(shots, [0.02, 0.04], workers=2)), serial, rtol=1e-9)
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        np.testing.assert_allclose(
            numbers(ml.scan(shots, [0.02, 0.04], scheduler=cluster.scheduler_address)), serial, rtol=1e-9
        )
