"""Only our own files are replaced, and a machine that runs out of something gets a message."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import mdlangevin as ml
from mdlangevin import examples
from mdlangevin.cli import commands
from mdlangevin.report import output

from ..shooting.files import SAMPLES

RELEASED = Path(__file__).parents[1] / "samples"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    output.write_study(examples.study(), folder)
    return folder


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("run0.colvar", ["project", "-o", "run0.colvar", "cv.npz"]),
        ("run.xvg", ["simulate", "model.json", "-o", "run.xvg"]),
        ("out/report.html", ["fit", "cv.npz"]),
        ("out/summary.txt", ["demo"]),
        ("out/kernel.xvg", ["kernel", "cv.npz"]),
        ("out/scan.csv", ["scan", "cv.npz"]),
        ("out/rank.png", ["rank", "cv.npz"]),
    ],
)
def test_a_command_refuses_to_replace_a_users_file(run, name, arguments):
    Path("out").mkdir()
    Path(name).write_text("Data\n0 1\n")
    assert f"{name}: it exists and is not a result of mdlangevin" in run(*arguments, status=2)
    assert Path(name).read_text() == "Data\n0 1\n"


def test_our_files_are_told_from_others(results, tmp_path):
    ours = [*results.iterdir(), *RELEASED.glob("ensemble_v*.npz"), *RELEASED.glob("model_v*.json")]
    (tmp_path / "empty").touch()
    assert not any(map(output.is_foreign, [*ours, tmp_path / "empty", tmp_path / "missing"]))
    np.savez(tmp_path / "plain.npz", header=np.arange(3))
    shutil.copy(results / "profiles.xvg", tmp_path)
    Figure().savefig(tmp_path / "profiles.png", dpi=140)  # the user's own plot of our table
    (tmp_path / "report.html").write_text("<!DOCTYPE html><p>Fitted with mdlangevin</p>")
    (tmp_path / "model.json").write_text('{"format": "keras"}')
    others = [tmp_path / name for name in ("plain.npz", "profiles.png", "report.html", "model.json")]
    assert all(map(output.is_foreign, [*others, SAMPLES / "chain.xtc", tmp_path]))


def test_a_command_replaces_its_own_output(run):
    for name in ("runs.npz", "runs.xvg", "runs.dat"):
        for runs in (2, 3):
            run("simulate", "model.json", "--runs", runs, "--frames", 5, "-o", name)
    assert len(ml.read("runs.npz")) == len(ml.read("runs.xvg")) == 3


def test_the_library_backs_up_a_users_file_and_removes_an_earlier_analysis(results, tmp_path):
    folder = shutil.copytree(results, tmp_path / "out")
    (folder / "summary.txt").write_text("mine")
    (folder / "#summary.txt.1#").write_text("mine too")
    shutil.copy(folder / "model.json", folder / "scan.csv")
    with pytest.warns(ml.InputWarning) as said:
        output.write_files({"summary.txt": "new", "model.json": "new"}, folder, output.STUDY_FILES)
    assert [str(one.message).split()[-1] for one in said] == ["#summary.txt.2#", "analysis"]
    assert {file.name: file.read_text()[:8] for file in folder.iterdir() if file.name != "scan.csv"} == {
        "#summary.txt.1#": "mine too",
        "#summary.txt.2#": "mine",
        "summary.txt": "new",
        "model.json": "new",
    }
    assert (folder / "scan.csv").exists()


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError("Unable to allocate 8 GiB"), "out of memory (Unable to allocate 8 GiB)"),
        (ImportError("libllvmlite.so: failed to map segment from shared object"), "out of memory"),
        (OSError(errno.ENOSPC, "No space left on device"), "the disk is full"),
    ],
)
def test_running_out_of_memory_or_disk_ends_in_a_message(run, monkeypatch, error, message):
    def fail(*_):
        raise error

    monkeypatch.setattr(commands, "load_checked", fail)
    assert message in run("fit", "cv.npz", status=1)
