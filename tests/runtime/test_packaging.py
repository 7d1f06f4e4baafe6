"""The conda recipe and the workflow say what pyproject.toml says."""

import re
import tomllib
from pathlib import Path

import jinja2

import mdlangevin as ml

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = PYPROJECT["project"]
CONDA_NAMES = {"matplotlib": "matplotlib-base"}  # without Qt


def recipe():
    """The text of the recipe, filled in as conda-build does it."""

    def load_file_regex(*, load_file, regex_pattern, from_recipe_dir):
        return re.search(regex_pattern, (ROOT / "conda" / load_file).read_text())

    return jinja2.Template((ROOT / "conda" / "meta.yaml").read_text()).render(load_file_regex=load_file_regex)


def entries(key):
    return set(re.findall(r"- (.+)", re.search(rf"  {key}:\n((?:    - .+\n)+)", recipe())[1]))


def in_conda(requirements):
    parts = (re.fullmatch(r"([\w-]+)(.*)", requirement.lower()).groups() for requirement in requirements)
    return {f"{CONDA_NAMES.get(name, name)} {bounds}".strip() for name, bounds in parts}


def test_the_recipe_has_the_version_the_requirements_and_the_command():
    python = "python" + PROJECT["requires-python"]
    assert f'  version: "{ml.__version__}"\n' in recipe()
    assert entries("run") == in_conda([python, *PROJECT["dependencies"]])
    assert entries("host") == in_conda([python, "pip", *PYPROJECT["build-system"]["requires"]])
    assert entries("entry_points") == {f"{name} = {target}" for name, target in PROJECT["scripts"].items()}


def test_ci_installs_and_tries_every_python_that_is_claimed():
    claimed = set(re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"])))
    installed = re.findall(r"^ +(3\.\d+)$", (ROOT / ".github" / "workflows" / "ci.yml").read_text(), re.MULTILINE)
    tried = re.findall(r"environment (3\.\d+)", (ROOT / ".ci" / "packaging").read_text())
    assert claimed == set(installed) == set(tried)
