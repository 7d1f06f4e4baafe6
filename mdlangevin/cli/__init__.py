"""The command line. Nothing heavy is imported until the arguments have been read."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence

from ..errors import InputError
from . import console
from .arguments import build_parser

__all__ = ["main"]

_NO_MEMORY = "failed to map segment", "can't start new thread", "bad_alloc"  # of the loader, of Python and of C++


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status: 0, 2 for bad input, or 1 if the machine runs out of something."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        options = build_parser().parse_args(argv)
        from . import commands

        console.said.clear()
        with warnings.catch_warnings():
            warnings.showwarning = console.show_warning
            getattr(commands, options.command)(options)
    except InputError as error:
        print(f"mdlangevin: error: {error}", file=sys.stderr)
        return 2
    except (MemoryError, OSError, ImportError, RuntimeError) as error:
        if not (lack := _lack(error)):
            raise
        print(f"mdlangevin: error: {lack}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("mdlangevin: interrupted", file=sys.stderr, flush=True)
        if argv is None:  # as a program: Python would wait for a thread that is still compiling
            sys.stdout.flush()
            os._exit(130)
        return 130
    return 0


def _lack(error: BaseException) -> str:
    """Return what the machine has run out of, if that is the cause of an error."""
    number, text = getattr(error, "errno", None), " ".join(str(error).split())
    if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"the disk is full ({text})"
    if isinstance(error, MemoryError) or number == errno.ENOMEM or any(words in text for words in _NO_MEMORY):
        return (
            f"out of memory{f' ({text[-200:]})' * bool(text)}; use fewer runs, frames or workers, or give the job "
            "more memory"
        )
    return _lack(error.__context__) if error.__context__ else ""
