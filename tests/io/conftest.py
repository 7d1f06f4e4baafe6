import shutil
from pathlib import Path

import pytest


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file in a scratch folder, and return its path."""

    def write(content, name="data.dat"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def sample(tmp_path, monkeypatch):
    """Work in a copy of a folder of samples, without the files that match some patterns."""

    def sample(name, *without):
        folder = tmp_path / f"{name}-{len(list(tmp_path.iterdir()))}"
        shutil.copytree(Path(__file__).parent / "samples" / name, folder, ignore=shutil.ignore_patterns(*without))
        monkeypatch.chdir(folder)

    return sample
