import pytest

from mdlangevin.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, shots, model):
    """Run a command in a folder that holds cv.npz and model.json; return what it printed, or its message."""
    monkeypatch.chdir(tmp_path)
    shots.save("cv.npz")
    model.save("model.json")

    def call(*arguments, status=0):
        capsys.readouterr()
        assert main(list(map(str, arguments))) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out + printed.err

    return call
