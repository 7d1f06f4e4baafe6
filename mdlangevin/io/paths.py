"""From paths and globs to runs: their order, the pieces of a continued run, and the halves of a shot."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ..errors import InputError
from ..runtime.files import PathLike

Paths = PathLike | bytes | Iterable[PathLike | bytes]

CAMPAIGN_RUNS = "runs.npz"
"""The file that stands for the folder of `mdlangevin shoot`."""
CAMPAIGN_MANIFEST = "manifest.json"

PART = re.compile(r"\.part(\d{4,})(?=[._][^/\\]*$|$)")
_HALF = re.compile(
    r"(?<![a-z])(?:(forwards?|forw|fwd|fw|trajF)|backwards?|backw|back|bwd|bw|reverse|rev|trajB)(?![a-z])", re.I
)
_NUMBERED_HALF = re.compile(r"\d_traj[BF](?![a-z])")


def natural_key(path: str) -> list[int | str]:
    """Return a key that sorts ``shot2`` before ``shot10``."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path))]


def expand(paths: Paths | Iterable[object], notes: list[str]) -> list[str]:
    """Return the files that paths and globs name: paths in the order given, the matches of a glob in natural order.

    A file named twice is kept once, since it would count as two independent runs. A path that does not exist is
    kept, for its reader to refuse.
    """
    entries = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    files: dict[str, str] = {}
    targets: dict[str, str] = {}
    for entry in entries:
        if not isinstance(entry, str | bytes | os.PathLike):
            raise InputError(f"expected a path, a glob or a list of them, not {type(entry).__name__}")
        for name in _matches(os.fsdecode(entry)):
            absolute = os.path.abspath(name)  # noqa: PTH100
            target = os.path.realpath(name) if os.path.islink(name) else absolute  # noqa: PTH114
            if absolute in files:
                notes.append(f"{name}: given twice; used once")
            elif targets.setdefault(target, name) != name:
                notes.append(f"{targets[target]} is given again through a link; copies make the error bars too small")
            files.setdefault(absolute, name)
    if not files:
        raise InputError("no files were given")
    return list(files.values())


def _matches(name: str) -> list[str]:
    if "\0" in name:
        raise InputError(f"{name!r} is not a path")
    name = os.path.expanduser(name)  # noqa: PTH111  (Path would respell the name that messages show)
    if os.path.isfile(runs := os.path.join(name, CAMPAIGN_RUNS)):  # noqa: PTH113, PTH118
        return [runs]
    if os.path.lexists(name) or not re.search(r"[*?[]", name):
        return [name]
    matches = [match for match in glob.glob(name, recursive=True) if not Path(match).is_dir()]  # noqa: PTH207
    if not matches:
        raise InputError(f"{name}: no file matches this pattern")
    return sorted(matches, key=natural_key)


def join_parts(files: Sequence[str]) -> list[list[str]]:
    """Group the ``.partNNNN`` files of ``mdrun -noappend`` with the run that they continue, in order."""
    runs: dict[str, list[tuple[int, str]]] = {}
    for name in files:
        part = PART.search(name)
        runs.setdefault(os.path.normpath(PART.sub("", name)), []).append((int(part[1]) if part else 0, name))
    return [[name for _, name in sorted(parts)] for parts in runs.values()]


def pair_halves(
    files: Sequence[str], notes: list[str], same_start: Callable[[int, int], bool] = lambda first, second: False
) -> list[tuple[str, int]]:
    """Return for each file the name of its shot, and 1 for a forward half, -1 for a backward half or 0.

    Two files are the halves of a shot when their paths differ only in words such as ``fwd`` and ``bwd``. infretis
    gives each half a number of its own, so ``N_trajB`` is paired with the next ``M_trajF`` for which `same_start`
    holds, given their indices.
    """
    paths = [os.path.abspath(PART.sub("", name)) for name in files]  # noqa: PTH100  (links keep their own names)
    # A word in the folder that holds all the files tells none of them apart.
    shared = len(os.path.commonprefix(paths).rpartition(os.sep)[0])  # noqa: RUF071  (cut back to a whole folder)
    halves = []
    for path in paths:
        words = _HALF.findall(path[shared:])
        halves.append((_HALF.sub("*", path[shared:]), 0 if not words else 1 if words[-1] else -1))
    waiting: list[int] = []
    numbered = [index for index, path in enumerate(paths) if _NUMBERED_HALF.search(path[shared:])]
    for index in sorted(numbered, key=lambda index: natural_key(paths[index])):
        if halves[index][1] == -1:
            waiting.append(index)
        elif (partner := next((other for other in reversed(waiting) if same_start(other, index)), None)) is not None:
            waiting.remove(partner)
            halves[partner] = halves[index][0], -1
    present = set(halves)
    lone = [name for name, (shot, way) in zip(files, halves, strict=True) if way and (shot, -way) not in present]
    if lone and {1, -1} <= {way for _, way in halves}:
        notes.append(f"{len(lone)} half shot(s) lack their other half and are used alone: {listed(lone)}")
    return halves


def unpacked_name(path: str) -> str:
    """Return the name of a file, without its folder and the ending of its compression."""
    return re.sub(r"\.(gz|bz2|xz)$", "", Path(path).name)


def listed(names: Iterable[object], most: int = 8) -> str:
    """Return the first few names for a message, and how many more there are."""
    every = [str(name)[:200] for name in names]
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")


def regular_file(path: PathLike) -> Path:
    """Return `path` if it is a file that holds something, else say what it is."""
    try:
        file = Path(path)
        if file.is_dir():
            raise InputError(f"{path}: is a folder; name the files in it, or a pattern such as {file / '*'}")
        if not file.is_file():
            raise InputError(f"{path}: {'not a regular file' if file.exists() else 'no such file'}")
        if not file.stat().st_size:
            raise InputError(f"{path}: the file is empty")
    except TypeError:
        raise InputError(f"expected a path, not {type(path).__name__}") from None
    except OSError as error:
        raise unreadable(path, error) from None
    return file


def first_bytes(path: PathLike, count: int) -> bytes:
    """Return the start of a file, by which its format is known."""
    try:
        with regular_file(path).open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: PathLike, error: Exception) -> InputError:
    """Return the error for a file that the system or a library failed to read."""
    cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0] or type(error).__name__
    return InputError(f"{path}: cannot be read: {cause}")
