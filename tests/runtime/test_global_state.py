"""Importing and using the package leaves a user's own code as it was."""

import json
import subprocess
import sys

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mdlangevin.runtime import dual, jit  # noqa: F401  (they are what could disturb numba)
from mdlangevin.runtime.threads import serial_blas

from . import global_state


@pytest.mark.skipif(sys.platform == "win32", reason="reads the mask of signals")
@pytest.mark.parametrize(
    "steps",
    [
        ["import", "compiling", "projection"],
        pytest.param(["import", "fit", "report", "workers"], marks=pytest.mark.slow),
        pytest.param(["import", "progress bar"], marks=pytest.mark.slow),
    ],
    ids=" ".join,
)
def test_no_step_changes_what_the_process_shares(steps, tmp_path):
    printed = subprocess.check_output([sys.executable, global_state.__file__, *steps], cwd=tmp_path)
    assert json.loads(printed) == {step: [] for step in steps}


def test_a_users_function_without_a_module_compiles_with_its_own_types(capsys):
    def formula(x, y):
        x *= y
        return x + y - 1

    formula.__module__ = None  # as for one that sympy or exec has made
    compiled = numba.njit(formula)
    assert [(type(value), value) for value in (compiled(2, 3), compiled(2.0, 3.0))] == [(int, 8), (float, 8.0)]
    assert compiled(np.float32(2), 1j) == -1 + 3j
    assert not capsys.readouterr().err


def test_calls_that_overlap_as_in_two_threads_restore_the_threads_of_blas():
    def threads():
        return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

    with serial_blas():  # this loads scipy's library
        if not threads():
            pytest.skip("this BLAS has no threads to set")
    with threadpool_limits(2, "blas"):
        first, second = serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = threads()
        second.__exit__(None, None, None)
        assert (during, threads()) == ({1}, {2})
