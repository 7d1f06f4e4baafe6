"""Ctrl-C ends a projection that would never end by itself, and leaves only whole files."""

import ctypes
import os
import signal
import subprocess
import sys
import time
import types
from contextlib import suppress

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.runtime.jit import reliable_interrupt

from .files import C60, write_xtc

SCRIPT = """
import os, signal, sys
from pathlib import Path
import mdlangevin as ml

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
folder, workers = Path(sys.argv[1]), int(sys.argv[2])

class Endless(ml.Distance):
    def slices(self, frames):
        if frames > 100:
            Path(self.name, f"busy.{os.getpid()}").touch()
        while frames > 100:
            yield slice(0, 1)
        yield slice(None)

cv = Endless(ml.load_universe(sys.argv[3]).atoms[:2], name=str(folder))
try:
    analysis = ml.ShootingAnalysis(cv, folder / "*.xtc", workers=workers, cache=folder / "cache", verbose=False)
    analysis.run().results.ensemble.save(folder / "out.npz")
except KeyboardInterrupt as error:
    kept = error
    sys.exit(130)
"""


@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
@pytest.mark.parametrize(("threads", "workers"), [(1, 1), (2, 1), pytest.param(2, 2, marks=pytest.mark.slow)])
def test_ctrl_c(tmp_path, threads, workers):
    for name, frames in [("a", 20), ("b", 200), ("c", 200)]:
        write_xtc(tmp_path / f"{name}.xtc", np.random.default_rng(0).random((frames, 120, 3)))
    command = [sys.executable, "-c", SCRIPT, tmp_path, str(workers), C60 / "heavy_c60_only.tpr"]
    environment = os.environ | {"NUMBA_NUM_THREADS": str(threads)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True) as child:
        try:
            deadline = time.monotonic() + 120
            while len(list(tmp_path.glob("busy.*"))) < workers or not list(tmp_path.glob("cache/*.npz")):
                assert child.poll() is None, child.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            os.killpg(child.pid, signal.SIGINT)
            errors = child.communicate(timeout=60)[1]  # ends when the workers, which share the pipe, are gone too
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    assert child.returncode == 130
    assert "Traceback" not in errors
    assert [path.suffix for path in (tmp_path / "cache").iterdir()] == [".npz"]
    assert not list(tmp_path.glob("*out.npz*"))


def test_ctrl_c_in_a_callback_of_llvm_is_not_lost():
    def notify():
        signal.raise_signal(signal.SIGINT)

    callback = types.FunctionType(notify.__code__, {"__name__": "llvmlite.binding.executionengine", "signal": signal})
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), reliable_interrupt():
            ctypes.CFUNCTYPE(None)(callback)()
            time.sleep(30)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_an_interrupted_write_leaves_nothing_in_the_cache(cv, shots, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        ml.ShootingAnalysis(cv, shots[0], cache=tmp_path / "cache").run()
    assert not list((tmp_path / "cache").iterdir())
