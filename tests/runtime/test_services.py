import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import mdlangevin as ml
from mdlangevin.runtime import jit
from mdlangevin.runtime.files import atomic_write

SIMULATE = "import mdlangevin as ml; print(ml.Model.from_profiles([0, 1, 2, 3], 0, 1, 1).simulate([1], 5, 0.1))"


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    target = tmp_path / "result"
    target.write_text("old")
    with pytest.raises(RuntimeError), atomic_write(target) as stream:
        stream.write(b"new")
        raise RuntimeError
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result", "old")]


def test_a_full_compile_cache_is_said_and_the_kernel_runs(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "replace", full)
    monkeypatch.setattr(jit, "_said", set())
    double = jit.compiled(lambda x: 2 * x)
    assert (double(2), double(1.5)) == (4, 3.0)
    said = capsys.readouterr().err
    assert said.count("compiling its numerical code") == 1
    assert said.count("(No space left on device), so the next run compiles it again") == 1


@pytest.mark.slow
def test_the_first_run_says_that_it_compiles_and_the_second_loads(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.run([sys.executable, "-c", SIMULATE], env=environment, capture_output=True, text=True) for _ in "12"
    ]
    assert ["compiling" in run.stderr for run in runs] == [True, False]
    assert all("1 runs, 5 frames" in run.stdout for run in runs)


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_works(tmp_path):
    """Files stand where the cache folders would go, which stops even root from writing there."""
    copy = shutil.copytree(
        Path(ml.__file__).parent, tmp_path / "mdlangevin", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in copy.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    done = subprocess.run(
        [sys.executable, "-c", SIMULATE], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert "1 runs, 5 frames" in done.stdout
    assert done.stderr.count("no cache folder can be written") == 1
    assert not list(tmp_path.rglob("*.nbi"))
