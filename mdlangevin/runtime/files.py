"""Atomic writing: a reader sees the old file or the whole new one, and of a set of files all the old or all the new."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError

PathLike = str | os.PathLike[str]

_STAGE = ".mdlangevin-writing-"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary stream whose content replaces `path` if the block ends well. Missing folders are made."""
    target = Path(path)
    draft = target.parent / f".{target.name[:100]}.{secrets.token_hex(6)}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write `text` atomically as UTF-8."""
    with atomic_write(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


@contextmanager
def atomic_set(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files replace those in `folder` all at once if the block ends well.

    The `outdated` files go at the same moment, and all else stays. No system renames several files in one step. So
    each name first becomes a link to its old content, by way of one more link, and that one is then turned to the new
    content. Last, the names become plain files again; if a kill prevents that, the next call does it.
    """
    stage = folder / f"{_STAGE}{secrets.token_hex(6)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for left in folder.glob(f"{_STAGE}*"):
            with suppress(OSError), _locked(left):  # or another process is still writing there
                _settle(left)
        stage.mkdir()
        with _locked(stage):
            try:
                (stage / "new").mkdir()
                yield stage / "new"
                _switch(stage, sorted({*outdated, *(file.name for file in (stage / "new").iterdir())}))
            finally:
                _settle(stage)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(str(error).replace(str(stage / "new"), str(folder))) from None


def _switch(stage: Path, names: list[str]) -> None:
    """Make these names in the stage's parent show its new files. Whatever needs room on the disk is made first."""
    folder, old, new, links = stage.parent, stage / "old", stage / "new", stage / "links"
    old.mkdir()
    try:
        links.mkdir()
        for name in names:
            (links / name).symlink_to(Path(stage.name, "current", name))
            if (folder / name).exists():
                (old / name).hardlink_to((folder / name).resolve())
        (stage / "current").symlink_to("old", target_is_directory=True)
        (stage / "next").symlink_to("new", target_is_directory=True)
    except OSError:  # a file system without links: for a moment files are missing, but no old one is beside a new one
        _move(names, folder, old, new)
        return
    for name in names:
        (links / name).replace(folder / name)
    (stage / "next").replace(stage / "current")


def _move(names: list[str], folder: Path, old: Path, new: Path) -> None:
    moves = [(folder / name, old / name) for name in names] + [(new / name, folder / name) for name in names]
    with ExitStack() as undo:
        for source, target in [move for move in moves if move[0].exists()]:
            target.unlink(missing_ok=True)
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()


def _settle(stage: Path) -> None:
    """Put the files themselves in place of the links that lead into a stage, and remove it."""
    for path in list(stage.parent.iterdir()):
        if path.is_symlink() and path.readlink() == Path(stage.name, "current", path.name):
            if path.exists():
                (stage / "current" / path.name).replace(path)
            else:
                path.unlink()
    shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def _locked(stage: Path) -> Iterator[None]:
    """Mark a stage as in use, for as long as this process lives. Raises OSError if another has done so."""
    with (stage / "lock").open("a") as stream:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise
            except OSError:  # the file system has no locks
                pass
        yield
