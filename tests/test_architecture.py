"""Imports flow one way, and the light entry points stay light."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import mdlangevin as ml

ORDER = """_version errors units runtime ensemble data cvs io shooting dynamics sampling kinetics
memory model inference diagnostics report comparing dataframes examples campaign cli __main__""".split()  # noqa: SIM905
PACKAGE = Path(ml.__file__).parent


MODULES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}


def imported(module):
    """Every module of the package that this one names in an import: in a function or under TYPE_CHECKING too."""
    file, found = MODULES[module], set()
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            found |= {name if (name := f"{source}.{alias.name}") in MODULES else source for alias in node.names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & MODULES.keys()


def test_a_part_imports_only_from_those_before_it():
    for module in MODULES.keys() - {"mdlangevin"}:
        for other in imported(module):
            assert ORDER.index(other.split(".")[1]) <= ORDER.index(module.split(".")[1]), (module, other)


def test_no_modules_import_each_other_even_by_way_of_others():
    TopologicalSorter({module: imported(module) for module in MODULES}).prepare()


def test_a_folder_holds_about_ten_modules_at_most():
    counts = Counter(file.parent for file in MODULES.values() if file.stem != "__init__")
    assert {folder: count for folder, count in counts.items() if count > 11} == {}


def test_every_public_name_loads_and_has_a_docstring():
    assert all(getattr(ml, name).__doc__ for name in ml.__all__)


def test_help_loads_no_numerical_library():
    script = "import sys, mdlangevin.cli as cli; cli.build_parser().format_help(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {"numpy", "scipy", "numba", "matplotlib", "MDAnalysis"}
