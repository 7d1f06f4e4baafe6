import math

import numba
import numpy as np

from mdlangevin.runtime.dual import as_duals, pack, tangent_lanes, value


def formula(x, y):
    total = 0.0
    total += math.log(x * y + 2.0) * (1.0 / y) - 3.0 * x + (1.5 - y) * (x - 0.5) + (2.0 + x) * 0.25
    return total


def test_duals_follow_the_chain_rule_in_every_block():
    jitted = numba.njit(formula)

    @numba.njit
    def run(lanes):
        duals = as_duals(lanes)
        for block in range(len(duals)):
            duals[block, 0] = jitted(duals[block, 0], duals[block, 1])
        return value(duals[0, 0])

    point, tangents = np.array([0.7, 1.9]), np.random.default_rng(0).normal(size=(2, 20))
    packed = pack(point, tangents)
    assert math.isclose(run(packed), formula(*point))
    expected = [(formula(*(point + 1e-6 * t)) - formula(*(point - 1e-6 * t))) / 2e-6 for t in tangents.T]
    np.testing.assert_allclose(packed[:, 0].ravel()[tangent_lanes(20)], expected, atol=1e-7)
