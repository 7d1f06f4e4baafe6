"""A folder holds the old set of files or the new one, wherever the writing stops."""

import errno
import os
import shutil
from itertools import count
from pathlib import Path

import pytest

import mdlangevin as ml
from mdlangevin.runtime.files import atomic_set, write_text

OLD, NEW, OTHERS = {"a": "old", "b": "old", "gone": "old"}, {"a": "new", "b": "new", "c": "new"}, {"notes": "mine"}
CHANGES = "replace", "rename", "link", "symlink", "unlink", "mkdir", "rmdir", "fsync"


def write(folder, files, outdated=("gone",)):
    with atomic_set(folder, outdated) as draft:
        for name, text in files.items():
            write_text(draft / name, text)


def held(folder):
    return {file.name: file.read_text() for file in folder.iterdir() if file.is_file()}


def is_tidy(folder):
    return not any(file.is_symlink() or file.name.startswith(".") for file in folder.iterdir())


def before_each_change(monkeypatch, action):
    for name in CHANGES:
        call = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *given, call=call, **more: action() or call(*given, **more))


def refuse(*_, **__):
    raise OSError(errno.EPERM, "Operation not permitted")


def test_a_kill_at_any_moment_leaves_one_set_and_the_next_run_tidies(tmp_path, monkeypatch):
    folder, moments, copying = tmp_path / "out", [], []
    write(folder, OLD | OTHERS)
    (folder / "shots").mkdir()

    def remember():
        if not copying:
            copying.append(True)
            moments.append(shutil.copytree(folder, tmp_path / str(len(moments)), symlinks=True))
            copying.clear()

    with monkeypatch.context() as patch:
        before_each_change(patch, remember)
        write(folder, NEW)
    assert held(folder) == NEW | OTHERS
    assert is_tidy(folder)
    states = [[OLD | OTHERS, NEW | OTHERS].index(held(moment)) for moment in moments]
    assert states == sorted(states)
    assert set(states) == {0, 1}
    for moment in moments:
        before = held(moment)
        write(moment, {"d": "later"}, ())
        assert held(moment) == before | {"d": "later"}
        assert is_tidy(moment)
        assert (moment / "shots").is_dir()


@pytest.mark.parametrize("has_links", [True, False])
def test_a_full_disk_at_any_step_leaves_one_set(tmp_path, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(Path, "symlink_to", refuse)
    for failing in count():
        folder, steps = tmp_path / str(failing), count()
        write(folder, OLD | OTHERS)

        def fail(steps=steps, failing=failing):
            if next(steps) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            before_each_change(patch, fail)
            try:
                write(folder, NEW)
                allowed = [NEW | OTHERS]
            except ml.InputError as error:
                assert "No space left" in str(error)
                assert ".mdlangevin" not in str(error)
                allowed = [OLD | OTHERS, NEW | OTHERS]
        assert held(folder) in allowed
        if next(steps) <= failing:
            break
    assert failing > 10


def test_a_writer_leaves_the_draft_of_another_alone(tmp_path):
    with atomic_set(tmp_path) as draft:
        write_text(draft / "first", "1")
        write(tmp_path, {"second": "2"})
    assert held(tmp_path) == {"first": "1", "second": "2"}
