"""Progress in a log file and on a terminal."""

import io
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.io import progress


class Stream(io.StringIO):
    def __init__(self, terminal=False):
        super().__init__()
        self.isatty, self.counted = lambda: terminal, threading.Event()

    def write(self, text):
        if "1,234 frames" in text:
            self.counted.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def no_notebook(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_goes_on_while_the_work_is_blocked(monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    with progress.FileProgress("projecting", 3, "frames", options={"delay": 0.1}) as shown:
        shown.tally.add(1234)
        assert stream.counted.wait(60)
    assert ("\r" in stream.getvalue()) == terminal


def test_an_hour_is_a_few_lines(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(progress, "_TICK", 1e6)
    with progress.FileProgress("projecting", 3600, "frames") as shown:
        for second in range(1, 3601):
            clock.now = shown.files = second
            shown._show()
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "mdlangevin: projecting: 1/3600 files [1 s]"
    assert lines[-1] == "mdlangevin: projecting: 3600/3600 files, done [3600 s]"
    assert len(lines) < 20


@pytest.mark.parametrize(("delay", "expected"), [(1e6, []), (0, ["mdlangevin: reading: 2/2 files, 2,000 lines, done"])])
def test_reading_text_shows_progress_unless_it_is_short(monkeypatch, tmp_path, capsys, delay, expected):
    monkeypatch.setattr(progress, "_DELAY", delay)
    for name in "ab":
        np.savetxt(tmp_path / f"{name}.dat", np.column_stack([np.arange(1000), np.sin(np.arange(1000))]))
    ml.read(tmp_path / "*.dat", dt=1)
    assert [line.partition(" [")[0] for line in capsys.readouterr().err.splitlines()[-1:]] == expected
