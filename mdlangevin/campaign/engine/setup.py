"""The campaign's own copy of the user's inputs, which needs no other file and gives the same energy.

``grompp -pp`` writes a topology without includes, but drops every ``#define``. Some of those change how grompp reads
the rest, as that of amber14sb does for the order of the atoms in an improper dihedral. So grompp is asked which of them
were in force, they are put back, and the copy must give the same tpr as the user's files.
"""

import os
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...io.paths import regular_file
from ...runtime.files import PathLike
from .gromacs import Build, GromacsError, run_tool, same_tpr
from .md import STRUCTURE, State, point_file, write_states
from .mdp import Mdp

_INCLUDE = re.compile(r'^[ \t]*#[ \t]*include[ \t]+["<](.+?)[">]', re.MULTILINE)
_DEFINE = re.compile(r"^[ \t]*#[ \t]*define[ \t]+(\w+)[ \t]*(?:;.*)?$", re.MULTILINE)
_RESTRAINTS = re.compile(
    rb"^[ \t]*\[[ \t]*position[_-]?restraints[ \t]*\].*\n(?:[ \t]*(?:;.*)?\r?\n)*[ \t]*\d", re.MULTILINE | re.IGNORECASE
)
_MARK = "; in force: "


@dataclass(frozen=True)
class Inputs:
    """The user's files, as grompp takes them. Without a `reference`, position restraints hold to the structure."""

    structure: PathLike
    topology: PathLike
    mdp: PathLike
    index: PathLike | None = None
    reference: PathLike | None = None

    @property
    def files(self) -> dict[str, Path]:
        """By their flags."""
        named = {"-c": self.structure, "-p": self.topology, "-f": self.mdp, "-n": self.index}
        named["-r"] = self.structure if self.reference is None else self.reference
        return {flag: regular_file(name).absolute() for flag, name in named.items() if name is not None}


@dataclass(frozen=True)
class DraftSetup:
    """A folder in which grompp reads the user's files, and which becomes the setup of a new campaign."""

    folder: Path
    inputs: Inputs
    mdp: Mdp
    build: Build

    def preprocess(self) -> tuple[str, bytes]:
        """Make topol.tpr, and return what grompp printed and the preprocessed topology."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        printed = self._grompp(self.inputs.files["-p"], "topol", as_given=True)
        return printed, (self.folder / "topol.top").read_bytes()

    def agrees_with(self, topology: Path) -> bool:
        """Whether a preprocessed topology gives the same tpr as the user's files."""
        self._grompp(topology, "again", as_given=False)
        same = same_tpr(self.build.program, self.folder / "again.tpr", self.folder / "topol.tpr")
        self._remove("again")
        return same

    def keep(self, processed: bytes, copies: dict[str, Path], setup: Path) -> None:
        """Complete the topology, add the index groups and the first point, and move the folder to `setup`."""
        program, defines = self.build.program, "".join(f"#define {name}\n" for name in self._defined_names())
        (self.folder / "topol.top").write_bytes(defines.encode() + processed)
        if not self.agrees_with(self.folder / "topol.top"):
            raise InputError(f"{self.inputs.topology}: its copy by `grompp -pp` gives another tpr, so another energy")
        for name, source in copies.items():
            shutil.copyfile(source, self.folder / name)
        if self.inputs.index is None:  # once grompp is given an index file, it knows no other groups
            run_tool(program, "make_ndx", "-f", "topol.tpr", "-o", "groups.ndx", folder=self.folder, typed="q\n")
        else:
            shutil.copyfile(self.inputs.index, self.folder / "groups.ndx")
        run_tool(program, "editconf", "-f", "topol.tpr", "-o", "first.g96", folder=self.folder)
        first = point_file(setup.parent, STRUCTURE)
        first.parent.mkdir(exist_ok=True)
        write_states(first, [_read_g96(self.folder / "first.g96")])
        self._remove("first")
        shutil.rmtree(setup, ignore_errors=True)
        self.folder.rename(setup)

    def _defined_names(self) -> list[str]:
        """Return the names without a value that are defined once grompp has read the user's topology."""
        topology = self.inputs.files["-p"]
        include, define = (str(self.mdp.preprocessing.get(key, "")) for key in ("include", "define"))
        library = filter(None, os.environ.get("GMXLIB", "").split(os.pathsep))
        search = [*map(Path, re.findall(r"-I(\S+)", include)), Path(), self.build.force_fields, *map(Path, library)]
        names = sorted({*_definable_names(topology, search, set()), *re.findall(r"-D(\w+)(?!\S)", define)})
        if not names:
            return []
        questions = "".join(f"#ifdef {name}\n{_MARK}{number}\n#endif\n" for number, name in enumerate(names))
        (self.folder / "asking.top").write_text(f'#include "{topology}"\n{questions}', errors="surrogateescape")
        self._grompp(self.folder / "asking.top", "answers", as_given=True)
        answers = re.findall(rf"^{_MARK}(\d+)".encode(), (self.folder / "answers.top").read_bytes(), re.MULTILINE)
        self._remove("asking")
        self._remove("answers")
        return [names[int(number)] for number in answers]

    def _grompp(self, topology: Path, name: str, as_given: bool) -> str:
        """Run from the user's own folder, where their includes and force field may lie."""
        mdp = self.folder / f"{name}.mdp"  # the user's output groups need not exist
        mdp.write_text(self.mdp.text({"ld-seed": 1, "gen-seed": 1, **(self.mdp.preprocessing if as_given else {})}))
        outputs = {"-o": mdp.with_suffix(".tpr"), "-pp": mdp.with_suffix(".top"), "-po": self.folder / "mdout.mdp"}
        words = [word for pair in (self.inputs.files | outputs | {"-f": mdp, "-p": topology}).items() for word in pair]
        try:
            return run_tool(self.build.program, "grompp", *words, "-maxwarn", "100", folder=Path.cwd())
        except GromacsError as error:
            inputs = self.inputs
            raise GromacsError(f"{inputs.topology} with {inputs.structure} and {inputs.mdp}: {error}") from None

    def _remove(self, name: str) -> None:
        for path in self.folder.glob(f"{name}.*"):
            path.unlink()


def has_position_restraints(processed: bytes) -> bool:
    """Return whether a preprocessed topology restrains any atom."""
    return _RESTRAINTS.search(processed) is not None


def _definable_names(file: Path, search: Sequence[Path], seen: set[Path]) -> list[str]:
    """Return what a file and those that it includes may define, under any condition."""
    seen.add(file.resolve())
    text = file.read_text(errors="replace")
    names = _DEFINE.findall(text)
    for included in _INCLUDE.findall(text):
        for path in (folder / included for folder in (file.parent, *search)):
            if path.is_file() and path.resolve() not in seen:
                names += _definable_names(path, search, seen)
    return names


def _read_g96(path: Path) -> State:
    """Return the coordinates of a g96 file: of the formats that editconf writes, the one that keeps every digit."""
    text = path.read_text(errors="replace")
    position, box = (text.rpartition(f"\n{name}\n")[2].partition("\nEND")[0] for name in ("POSITION", "BOX"))
    x = np.array([[line[-45:-30], line[-30:-15], line[-15:]] for line in position.splitlines()], dtype=np.float32)
    vectors, sides = np.zeros(9, np.float32), box.split()
    vectors[[0, 4, 8, 1, 2, 3, 5, 6, 7][: len(sides)]] = sides
    return State(x, 0 * x, 0 * x, vectors.reshape(3, 3))
