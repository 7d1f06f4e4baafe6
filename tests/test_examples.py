"""The examples in the README and the manual run, the tutorials execute, and the manual builds."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def scratch(tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    return tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or blocks(page, "sh")], ids=lambda page: page.name
)
def test_the_examples_of_a_page(page, scratch):
    """Commands first, then Python. Installing and testing are left to the packaging check and to CI itself."""
    commands = "".join(blocks(page, "sh"))
    if "gmx " in commands and not shutil.which("gmx"):
        pytest.skip("needs GROMACS")
    commands = re.sub(r"^pip install .*?&& (?:.*pytest.*)?", "", commands, flags=re.M)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
    }
    for command in (["bash", "-ec", commands], [sys.executable, "-c", "".join(blocks(page, "python"))]):
        done = subprocess.run(command, cwd=scratch, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("tutorial", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_runs_and_draws(tutorial, scratch, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    (scratch / "tutorials").mkdir()
    book = nbclient.execute(nbformat.read(tutorial, 4), cwd=str(scratch / "tutorials"))
    assert sum("image/png" in output.get("data", ()) for cell in book.cells for output in cell.get("outputs", ())) >= 3


def test_the_manual_builds_without_warnings(tmp_path):
    pytest.importorskip("myst_parser")
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", ROOT / "docs", tmp_path], check=True)
    assert "--temperature" in (tmp_path / "commands.html").read_text(encoding="utf-8")
