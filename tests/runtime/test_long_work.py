"""Long work shows its progress, keeps to a budget, stops at Ctrl-C, and is compiled only once."""

import io
import signal
import subprocess
import sys

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.dynamics.integrators import record_runs
from mdlangevin.inference.marginal.filter import run_filter
from mdlangevin.kinetics import commitment
from mdlangevin.kinetics.passage import FirstPassage
from mdlangevin.runtime import progress

from .. import known


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, stages, **options):
    """What work of these stages writes, if each has a hundred steps of a tenth of a second."""
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.Progress(**options), progress.Progress():
        for stage in stages:
            progress.stage(stage)
            for _ in range(100):
                clock[0] += 0.1
                progress.step()
    return stream.getvalue()


def test_a_log_gets_a_plain_line_for_each_stage_and_a_terminal_one_line(monkeypatch):
    assert shown(monkeypatch, io.StringIO(), ["one", "two"]) == "mdlangevin: one [1 s]\nmdlangevin: two [10 s]\n"
    redrawn = shown(monkeypatch, Terminal(), ["one", "two"])
    assert ("\n" in redrawn, redrawn.count("\r") > 50, redrawn.rsplit("\r", 2)[1].strip()) == (False, True, "")
    assert shown(monkeypatch, Terminal(), ["one"], shown=False) == ""


def test_a_precision_beyond_the_budget_is_not_claimed(monkeypatch):
    monkeypatch.setattr(FirstPassage.time, "__defaults__", (1e6, 1.0, False))
    passage = known.true_double_well(height=3).mfpt(-1, 1, precision=1e-4)
    assert f"a precision of {passage.simulation_error / passage.value:.1%}" in passage.caution


def test_runs_that_the_budget_cuts_short_still_give_the_time(monkeypatch):
    model = known.true_double_well(height=4)
    whole = model.mfpt(-1, 1)
    monkeypatch.setattr(FirstPassage.time, "__defaults__", (3e5, 1.0, False))
    with pytest.warns(ml.ConvergenceWarning, match="within its budget"):
        cut = model.mfpt(-1, 1)
    assert cut.value == pytest.approx(whole.value, abs=3 * cut.error)
    monkeypatch.setattr(FirstPassage.time, "__defaults__", (3e3, 1.0, False))
    with pytest.raises(ml.InputError, match="budget of 3e\\+03 steps; the time is probably over"):
        model.mfpt(-1, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("threads", [pytest.param("1", marks=pytest.mark.slow), "2"])
@pytest.mark.slow
def test_ctrl_c_ends_a_simulation_of_many_minutes_and_leaves_no_file(tmp_path, monkeypatch, threads):
    model = known.true_double_well()
    model.simulate([0.0], 2, 0.1)
    model.save(tmp_path / "model.json")
    monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
    options = ["--runs", "2", "--frames", "3", "--dt", "3e7", "-o", "runs.npz"]
    command = [sys.executable, "-m", "mdlangevin", "simulate", "model.json", *options]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert any("running the model" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()
    assert [file.name for file in tmp_path.iterdir()] == ["model.json"]


def test_no_data_and_no_option_compiles_a_kernel_again(model, memory_model, butane, shots):
    windows = known.umbrella_windows(np.linspace(-1, 1, 3), 100, 10, 0.02, seed=18)
    for each, runs in ((model, shots), (ml.fit(windows, noise="fit", mass="variable"), windows), butane[:0:-1]):
        ml.diagnose(each, runs, best=each)
    for each in (model, memory_model, butane[2]):
        each.mfpt(precision=0.1)
        each.simulate([each.reference], 3, 0.1, integrator="vec")
    for kernel, position in ((run_filter, 1), (record_runs, 0), (commitment._commit, 0)):
        one_cv = [
            types for types in kernel.signatures if len(types[position][types[position].fields.index("cells")]) == 1
        ]
        assert len(one_cv) == 1, kernel
