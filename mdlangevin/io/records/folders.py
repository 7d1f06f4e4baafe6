"""The files that lie beside a run, and what each is: known by its content where it has one to tell by."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Literal

from ...errors import InputError
from ..paths import PART, first_bytes, natural_key, regular_file, unpacked_name
from ..text.lines import read_lines
from .colvars import colvars_record
from .plumed import actions_in, plumed_record
from .record import Action, Record

Role = Literal["pullx", "pullf", "input", "hills", "dumped", "plumed", "colvars", "state"]
Files = dict[Role, list[str]]

PULL_WORD = re.compile(r"pull([xf])(?!.*pull[xf])|(?<![a-z])p([xf])(?![a-z])", re.I)
_NO_RECORD = re.compile(
    r"bck\..*|[#.].*|.*(~|\.(xvg|xtc|trr|dcd|nc|gro|pdb|edr|cpt|tpr|mdp|top|itp|ndx|np[yz]|png|pdf|csv|json|html|"
    r"log|out|err|sh|py|md|ipynb|state|old|traj))",
    re.I,
).fullmatch
_PLUMED = re.compile(r"^[^#\n]*\bARG=|^\s*(UNITS\s+\w+=|INCLUDE\s+FILE=)", re.M | re.I).search
_HEAD, _LARGEST_INPUT = 5000, 2**24  # lines, and bytes


def role_of(path: str) -> Role | None:
    """Tell what a file says of a run's bias, if anything."""
    if regular_file(path).suffix.lower() in (".tpr", ".mdp"):
        return "input"
    head = "\n".join(line[:1000] for _, line in islice(read_lines(path), _HEAD))
    if fields := re.search(r"#! FIELDS.*", head):
        return "hills" if " sigma_" in fields[0] else "dumped"
    if title := re.search(r'@\s*title\s+"Pull [^"]*?(force|COM)', head, re.I):
        return "pullf" if title[1].lower() == "force" else "pullx"
    if re.search(r"^\s*colvar\s*\{", head, re.M | re.I):
        return "state" if re.match(r"\s*configuration\s*\{", head) else "colvars"
    return "plumed" if _PLUMED(head) else pull_role(path)


def pull_role(path: str) -> Role | None:
    """Return the output of the pull code that a file is named as."""
    word = PULL_WORD.search(Path(path).name)
    return None if not word else "pullf" if word[0][-1] in "fF" else "pullx"


def run_name(path: str) -> str:
    """Return what the files of one mdrun share of their names; nothing for its default names."""
    stem = PART.sub("", unpacked_name(path)).rpartition(".")[0]
    if word := PULL_WORD.search(stem):
        before, after = stem[: word.start()], stem[word.end() :]
        stem = re.sub(r"[_.-]$", "", before) + after if before else re.sub(r"^[_.-]", "", after)
    return "" if stem in ("traj", "traj_comp", "topol", "grompp") else stem


class Folders:
    """Looks into each folder, and each file in it, once."""

    def __init__(self) -> None:
        self.files_in, self._roles, self._by_run = cache(_files_in), cache(self._sniffed), cache(self._of_mdruns)
        self.actions = cache(actions_in)

    def beside(self, path: str | Path, role: Role) -> list[str]:
        """Return the hills, or the inputs of PLUMED or Colvars, in the folder of a file."""
        return self._roles(Path(path).parent).get(role, [])

    def nearby(self, path: str, role: Role) -> list[str]:
        """Return those, and the ones in the folder above, which walkers and replicas share."""
        return [*self.beside(path, role), *self.beside(os.path.normpath(Path(path).parent / ".." / "_"), role)]

    def of_mdrun(self, parts: Sequence[str], name: str | None = None) -> Files:
        """Return the pull files and the input of the mdrun that wrote these pieces, or of the one with this name."""
        every = self._by_run(Path(parts[0]).parent).get(run_name(parts[0]) if name is None else name, [])
        numbers, files = [_part(path) for path in parts], Files()
        role: Role
        for role in ("pullx", "pullf"):
            own = [path for path in every if ".xvg" in path and (pull_role(path) or _role_or_none(path)) == role]
            # Names may differ in no more than a sign, so that of a pull file is matched to the letter first.
            own.sort(key=lambda path: all(_but_for_role(path) != _but_for_role(part) for part in parts))
            if pieces := [found for n in numbers if (found := next((one for one in own if _part(one) == n), None))]:
                files[role] = pieces
        inputs = sorted(
            (path for path in every if path.endswith((".tpr", ".mdp"))), key=lambda path: path[-3:] != "tpr"
        )
        return files | (Files({"input": inputs[:1]}) if inputs else {})

    def record_of(self, path: str, fields: Sequence[str], is_plumed: bool, named: Files) -> Record | None:
        """Return what its input says of a file of PLUMED, or else of Colvars."""
        if is_plumed:
            sources = named.get("plumed") or self.nearby(path, "plumed")
            return plumed_record(path, fields, {one: self.actions(one) for one in sources}, "plumed" in named)
        stem = re.sub(r"(\.colvars)?\.traj.*", "", PART.sub("", path))
        own = named.get("colvars") or named.get("input") or existing(f"{stem}.tpr")
        own = [source for source in own if not source.endswith(".mdp")]
        state = named.get("state") or existing(f"{stem}.colvars.state", f"{stem}.restart.colvars.state")
        configs = own or self.beside(path, "colvars")
        if record := colvars_record(fields, configs, state[0] if state else None, bool(own)):
            return record
        written = re.compile(rf"{re.escape(Path(stem).name)}\.(colvars\..*hills\.traj|pmf|grad)").fullmatch
        outputs = [one for one in self.files_in(Path(path).parent) if written(Path(one).name)]
        return Record(outputs[0], [Action("history", "")]) if outputs else None

    def _sniffed(self, folder: Path) -> Files:
        files = Files()
        for path in self.files_in(folder):
            with suppress(InputError, OSError):
                if _NO_RECORD(unpacked_name(path)):
                    continue
                start = first_bytes(path, 4096)
                is_table = re.match(rb"(\s*#.*\n)*\s*[-+.\d]", start) and b" sigma_" not in start
                is_large = Path(path).stat().st_size > _LARGEST_INPUT and "hills" not in path.lower()
                if not (is_table or (is_large and b" sigma_" not in start)) and (role := role_of(path)):
                    files.setdefault(role, []).append(path)
        return files

    def _of_mdruns(self, folder: Path) -> dict[str, list[str]]:
        runs: dict[str, list[str]] = {}
        for path in self.files_in(folder):
            if unpacked_name(path).endswith((".xvg", ".tpr", ".mdp")) and not Path(path).name.startswith("#"):
                runs.setdefault(run_name(path), []).append(path)
        return runs


def existing(*paths: str | Path) -> list[str]:
    """Return those that are files."""
    return [str(path) for path in paths if os.path.isfile(path)]  # noqa: PTH113  (false for a name too long)


def _files_in(folder: Path) -> list[str]:
    try:
        return sorted((str(path) for path in folder.iterdir()), key=natural_key)
    except OSError:
        return []


def _role_or_none(path: str) -> Role | None:
    with suppress(InputError):
        return role_of(path)
    return None


def _part(path: str) -> str:
    return found[0] if (found := PART.search(path)) else ""


def _but_for_role(path: str) -> str:
    return PULL_WORD.sub("", unpacked_name(path))
