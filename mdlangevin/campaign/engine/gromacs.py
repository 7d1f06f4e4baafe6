"""Calling `gmx`, and saying why a call failed."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError

_HEADINGS = (
    r"Fatal error|Error in user input|Inconsistency in|System I/O error|ERROR \d|.*LINCS WARNING|.*not be settled"
)
_CAUSE = re.compile(rf"^(?:{_HEADINGS}).*\n(?:.+\n?)*", re.MULTILINE)  # up to the next empty line
_MOST_LINES = 8
_NAMES = "gmx", "gmx_mpi", "gmx_d", "gmx_mpi_d"
_running: set[subprocess.Popen[str]] = set()


class GromacsError(InputError):
    """A GROMACS tool failed. The message holds the lines of its output that say why."""


@dataclass(frozen=True)
class Build:
    """A GROMACS binary, and what it says of itself.

    Attributes
    ----------
    program : str
        Its absolute path.
    thread_mpi : bool
        Whether its mdrun takes ``-nt``. One that is built with MPI, or with neither, takes only ``-ntomp``.
    gpu : bool
        Whether it can use a GPU, if there is one.
    force_fields : Path
        The folder of those that come with it.
    """

    program: str
    thread_mpi: bool
    gpu: bool
    force_fields: Path

    @classmethod
    def find(cls, name: str) -> "Build":
        """Ask a binary what it is. Where there is no `gmx`, the other usual names are tried."""
        if (path := next(filter(None, map(shutil.which, _NAMES if name == "gmx" else [name])), None)) is None:
            raise InputError(f"{name}: no such program; install GROMACS, or name its binary with --gmx")
        program = str(Path(path).absolute())
        said = dict(re.findall(r"^(\w[\w ]*):[ \t]+(.*\S)", run_tool(program, "-version", folder=Path()), re.MULTILINE))
        if "MPI library" not in said:
            raise InputError(f"{program}: `-version` does not answer as GROMACS does; name its binary with --gmx")
        thread_mpi, gpu = (
            said["MPI library"].startswith("thread_mpi"),
            said.get("GPU support") not in ("disabled", None),
        )
        return cls(program, thread_mpi, gpu, Path(said.get("Data prefix", ""), "share", "gromacs", "top"))

    def one_core(self, exact: bool) -> tuple[str, ...]:
        """Return the arguments of an mdrun on one core. `exact` repeats to the last digit, and so uses no GPU."""
        return ("-nt" if self.thread_mpi else "-ntomp", "1", *["-reprod"] * exact)


def run_tool(program: str, tool: str, *arguments: str | Path, folder: Path, typed: str = "") -> str:
    """Run a tool in `folder` with `typed` as its input, and return what it printed."""
    environment = os.environ | {"GMX_MAXBACKUP": "-1", "GMX_NO_QUOTES": "1"}
    if "-nt" in arguments or "-ntomp" in arguments:  # mdrun refuses two thread counts that differ
        environment.pop("OMP_NUM_THREADS", None)
    priority = () if tool == "-version" else ("-nice", "0")  # by default, all tools but mdrun yield to any other work
    try:
        process = subprocess.Popen(
            [program, tool, *map(str, arguments), "-quiet", *priority],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise GromacsError(f"{program}: cannot be run: {error.strerror or error}") from None
    _running.add(process)
    try:
        printed = process.communicate(typed)[0]
    finally:
        process.kill()
        _running.discard(process)
    if code := process.returncode:
        log = folder / "md.log"
        logged = log.read_text(errors="replace") if tool == "mdrun" and log.is_file() else ""
        ending = f"was killed ({signal.strsignal(-code)})" if code < 0 else f"failed with status {code}"
        raise GromacsError("\n    ".join([f"gmx {tool} {ending}:", *_causes(logged, printed)]))
    return printed


def same_tpr(program: str, one: Path, other: Path) -> bool:
    """Return whether two tpr files hold the same run. Their bytes need not agree: some versions leave a few unset."""
    if one.read_bytes() == other.read_bytes():
        return True
    dumps = {
        run_tool(program, "dump", "-s", path.name, folder=path.parent).replace(path.name, "") for path in (one, other)
    }
    return len(dumps) == 1


def stop_tools() -> None:
    """Kill the tools that this process has running."""
    for process in list(_running):
        with suppress(OSError):
            process.kill()


def warnings_of(printed: str) -> list[str]:
    """Return the warnings in the output of grompp, each on one line."""
    return [" ".join(text.split()) for text in re.findall(r"^WARNING \d+ .*\n((?:.+\n)+)", printed, re.MULTILINE)]


def _causes(*outputs: str) -> list[str]:
    """Return the first and the last passages that name a cause, or else how the outputs end."""
    passages = list(dict.fromkeys(passage.strip() for output in outputs for passage in _CAUSE.findall(output)))
    chosen = passages[:2] + passages[2:][-1:] or ["\n".join(text.strip().splitlines()[-6:]) for text in outputs]
    return [line.rstrip()[:200] for passage in chosen for line in passage.splitlines()[:_MOST_LINES]]
