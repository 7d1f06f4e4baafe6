import numpy as np
import pytest

import mdlangevin as ml

from ..answers import assert_agrees, assert_time, brute_force_time
from .expected import SLACK, barrier_error, variance_error


def numbers(scan):
    return [(row.barrier.value, row.barrier.error, row.friction.value, row.time.value) for row in scan.rows]


@pytest.mark.slow
def test_the_marginal_likelihood_holds_still_where_the_correction_drifts(shots):
    scan = ml.scan(shots, [0.02, 0.04, 1.0], mass=1)
    found = {(row.method, row.tau): row for row in scan.rows}
    limit = SLACK * barrier_error(shots, 5)  # the logarithm of the time follows the barrier
    for tau, paper in ((0.02, 4.17), (0.04, 3.81)):
        marginal, corrected = found["marginal", tau], found["corrected", tau]
        assert_agrees(marginal.friction, 5, error_below=SLACK * 5 * variance_error(shots, tau))
        assert_agrees(marginal.barrier, 10, error_below=limit)
        assert_time(marginal.time, brute_force_time(5), error_below=limit)
        assert marginal.verdict == "good"
        # The paper's table has no errors; that of a fit of 500 shots stands in.
        assert_agrees(
            corrected.friction, ml.Estimate(paper, 0.026), error_below=SLACK * 0.026 * np.sqrt(500 / len(shots))
        )
        assert corrected.verdict != "good"
    fine, coarse = found["marginal", 0.02], found["marginal", 0.04]  # the same shots, so they share most of their error
    assert abs(coarse.barrier.value - fine.barrier.value) < fine.barrier.error / 2
    assert abs(coarse.time.value - fine.time.value) < fine.time.error / 2
    assert found["marginal", 1.0].model is None
    assert "too few frames" in scan.summary()


@pytest.mark.slow
def test_workers_and_a_cluster_give_the_serial_numbers(shots):
    distributed = pytest.importorskip("distributed")
    serial = numbers(ml.scan(shots, [0.02, 0.04]))
    assert np.isfinite(serial).all()
    np.testing.assert_allclose(numbers(ml.scan(shots, [0.02, 0.04], workers=2)), serial, rtol=1e-9)
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        np.testing.assert_allclose(
            numbers(ml.scan(shots, [0.02, 0.04], scheduler=cluster.scheduler_address)), serial, rtol=1e-9
        )
