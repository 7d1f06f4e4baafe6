"""The biases and the temperature of a run, from its mdp file, or from its tpr as `gmx dump` or the log prints that.

Whether a tpr pulls, and its Colvars configuration, are also read from its bytes, so that no gmx is needed to see them.
"""

import math
import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..paths import first_bytes, listed, regular_file
from ..text.lines import read_lines

_PROGRAMS = "gmx", "gmx_d", "gmx_mpi", "gmx_mpi_d"
_MOST_COORDINATES = 20_000
_Settings = dict[str, str]  # by the mdp option's name, in lower case and without dashes
_OTHER_BIASES = {
    "awh": "AWH",
    "ramd": "RAMD",
    "rotation": "enforced rotation",
    "densityguidedsimulationactive": "a density fit",
}
# The pull code's part of a tpr: it is on, its numbers of groups and coordinates, two positive reals, its settings for
# output, and the empty group 0.
_PULL_START = rb"\x01\0\0..\0\0..[\x30-\x48](...|.{7})[\x20-\x40](...|.{7})[\0\1]{3,16}.{8}[\0\1]{0,4}"
_EMPTY_GROUP = b"\0" * 8 + b"\xff" * 4


class PullCoordinate(NamedTuple):
    """One coordinate, in the mdp file's units: nm or degrees, and kJ/mol per nm^2 or rad^2.

    `from_start` says that `init` is yet to be added to the value in the first frame.
    """

    kind: str
    geometry: str
    init: float
    from_start: bool
    rate: float
    spring: float
    spring_b: float

    @property
    def unit(self) -> str:
        """The unit of its values in pullx files."""
        return {"angle": "deg", "angleaxis": "deg", "dihedral": "deg", "transformation": ""}.get(self.geometry, "nm")

    @property
    def acts(self) -> bool:
        """Whether it exerts a force, and is not only watched."""
        return bool(self.spring or self.spring_b) or self.kind in ("constraint", "externalpotential")


class RunParameters(NamedTuple):
    """What one run was told to do.

    Attributes
    ----------
    source : str
        The file that said so.
    coordinates : list of PullCoordinate
    temperature : float or None
    start : float
        Its first time in ps.
    others : sequence of str
        The methods besides the pull code and Colvars that bias it.
    colvars : str
        The file with its Colvars configuration, if it has one.
    unread : str
        Why the coordinates and the temperature of a run that pulls are unknown.
    """

    source: str
    coordinates: list[PullCoordinate]
    temperature: float | None = None
    start: float = 0.0
    others: Sequence[str] = ()
    colvars: str = ""
    unread: str = ""


def read_parameters(path: str, quick: bool = False) -> RunParameters:
    """Read an mdp file or a tpr. With `quick`, no gmx is started for a tpr that does not pull."""
    if path.lower().endswith(".mdp"):
        return _parameters(path, _mdp(path))
    content = first_bytes(path, -1) if os.path.isfile(path) else b""  # noqa: PTH113  (its mdp file may stand in)
    run = RunParameters(path, [], colvars=path if _colvars(content) else "")
    may_pull = b"VERSION" not in content[:16] or _pulls(content)
    if quick and not may_pull:
        return run
    try:
        return _parameters(path, _dump(path))._replace(colvars=run.colvars)
    except InputError as error:
        remedy = f"put its mdp file beside it as {Path(path).stem}.mdp, or its log as {log_of(path).name}"
        run = run._replace(unread=f"{error}; {remedy}" if may_pull else "")
    with suppress(InputError):
        lines = dropwhile(
            lambda line: not line.startswith("Input Parameters:"), (one for _, one in read_lines(log_of(path)))
        )
        return _parameters(str(log_of(path)), _dumped(path, lines))._replace(colvars=run.colvars)
    mdp = _mdp_beside(Path(path)) if may_pull else None
    return _parameters(str(mdp), _mdp(str(mdp)))._replace(colvars=run.colvars) if mdp else run


def colvars_in(tpr: str) -> str:
    """Return the Colvars configuration that a tpr holds, which `gmx dump` does not print."""
    return _colvars(first_bytes(tpr, -1))


def log_of(path: str) -> Path:
    """Return the log of the mdrun that read or wrote this file."""
    stem = Path(path).stem
    return Path(path).with_name("md.log" if stem in ("topol", "traj", "traj_comp") else f"{stem}.log")


def common_temperature(runs: Sequence[RunParameters], given: float | None, notes: list[str]) -> float | None:
    """Return the temperature in K: the given one, or else the one at which all runs were made."""
    found = {run.temperature: run.source for run in reversed(runs) if run.temperature}
    where = listed(f"{temperature:g} K in {source}" for temperature, source in found.items())
    if given is None and len(found) > 1:
        raise InputError(f"the runs were made at different temperatures, which one model cannot describe: {where}")
    if given is not None and any(abs(given - temperature) > 0.5 for temperature in found):
        notes.append(f"the thermostat is at {where}; used {given:g} K as told")
    return given or next(iter(found), None)


def _colvars(content: bytes) -> str:
    if (start := content.rfind(key := b"colvars-configStrings")) < 0:
        return ""
    start += len(key) + 8
    return content[start : start + int.from_bytes(content[start - 8 : start])].decode(errors="replace")


def _pulls(content: bytes) -> bool:
    ends = (found.start() for found in re.finditer(re.escape(_EMPTY_GROUP), content))
    return any(re.search(_PULL_START + rb"\Z", content[max(0, end - 60) : end], re.S) for end in ends)


def _mdp_beside(tpr: Path) -> Path | None:
    """Return the mdp file of the same name, or grompp's own record in a folder that holds no other run."""
    alone = not any(other != tpr for other in tpr.parent.glob("*.tpr"))
    candidates = [tpr.with_suffix(".mdp"), *([tpr.with_name("mdout.mdp")] if alone and os.path.isfile(tpr) else [])]  # noqa: PTH113
    return next(filter(os.path.isfile, candidates), None)


def _key(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower())


def _mdp(path: str) -> _Settings:
    settings: _Settings = {}
    for number, line in read_lines(path):
        name, _, value = (part.strip() for part in line.partition(";")[0].partition("="))
        if value and settings.setdefault(_key(name), value) != value:
            raise InputError(f"{path}, line {number}: {name} is set a second time")
    return settings


def _dump(path: str) -> _Settings:
    file = regular_file(path).absolute()
    program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
    if program is None:
        raise InputError(f"{path}: it is read with gmx, which is not on the PATH")
    try:
        with subprocess.Popen(
            [program, "dump", "-s", str(file), "-nice", "0"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            errors="replace",
        ) as process:
            try:
                return _dumped(path, process.stdout or ())
            finally:
                process.kill()  # the topology and the coordinates follow, and can be gigabytes
    except OSError as error:
        raise InputError(f"{path}: {program} cannot be started: {error.strerror}") from None


def _dumped(path: str, lines: Iterable[str]) -> _Settings:
    """Return the parameters that `gmx dump` prints, under the names that an mdp file gives them."""
    settings: _Settings = {}
    prefix = ""
    for line in takewhile(lambda line: not line.startswith("annealing"), lines):
        if match := re.match(r"\s*pull-coord (\d+):|\s*(density-guided-simulation):", line):
            prefix = _key(match[2] or f"pullcoord{int(match[1]) + 1}")
        elif match := re.match(r"\s*(ref-t):(.*)|\s*([\w-]+)\s*=(.*)", line):
            name = _key(match[1] or match[3])
            if name != "start":  # grompp has added it to init
                settings.setdefault(prefix + name, (match[2] or match[4] or "").strip())
            prefix = "" if name in ("kb", "active") else prefix
    if "reft" not in settings:  # the last of the parameters
        raise InputError(f"{path}: `gmx dump` cannot read it; it is damaged, or from a newer GROMACS")
    return settings


def _parameters(path: str, settings: _Settings) -> RunParameters:
    def word(name: str, default: str) -> str:
        return _key(settings.get(_key(name), default))

    def numbers(name: str) -> list[float]:
        text = settings.get(_key(name), "")
        try:
            values = [float(part) for part in text.split()]
        except ValueError:
            values = [math.nan]
        if not all(map(math.isfinite, values)):
            raise InputError(f"{path}: {name} = {text[:40]!r} is not a number")
        return values

    def number(name: str, default: float = 0.0) -> float:
        return next(iter(numbers(name)), default)

    def is_on(name: str) -> bool:
        return word(name, "no") in ("yes", "true")

    if not 0 <= (count := number("pull-ncoords", 1) * is_on("pull")) <= _MOST_COORDINATES:
        raise InputError(f"{path}: pull-ncoords = {count:g} is out of range")
    coordinates = []
    for prefix in (f"pull-coord{index + 1}-" for index in range(int(count))):
        spring = number(prefix + "k")
        coordinate = PullCoordinate(
            kind=word(prefix + "type", "umbrella"),
            geometry=word(prefix + "geometry", "distance"),
            init=number(prefix + "init"),
            from_start=is_on(prefix + "start"),
            rate=number(prefix + "rate"),
            spring=spring,
            spring_b=spring if word("free-energy", "no") == "no" else number(prefix + "kB", spring),
        )
        coordinates.append(coordinate)
    thermostat = word("tcoupl", "no") != "no" or word("integrator", "md") in ("sd", "bd")
    temperatures = set(numbers("ref-t")) if thermostat else set()
    temperature = (temperatures.pop() or None) if len(temperatures) == 1 else None
    by_pull = any(coordinate.kind == "externalpotential" for coordinate in coordinates)  # its force is in pullf
    others = [name for key, name in _OTHER_BIASES.items() if is_on(key) and not (key == "awh" and by_pull)]
    colvars = (
        str(Path(path).parent / settings.get("colvarsconfigfile", "colvars.dat")) if is_on("colvars-active") else ""
    )
    start = number("tinit") + number("init-step") * number("dt", 0.001)
    return RunParameters(path, coordinates, temperature, start, others, colvars)
