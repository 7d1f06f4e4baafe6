"""Compilation by numba: cached on disk where that is possible, announced when it happens, and open to Ctrl-C.

The hooks are set on our own kernels, so a user's compiled functions never meet them.
"""

import multiprocessing
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any, TypeVar

import numba
from numba.core.types import unliteral
from tqdm import tqdm

from .._version import __version__

Kernel = TypeVar("Kernel", bound=Callable[..., object])

_njit: Any = numba.njit
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_RETRY = 0.02  # s, after which a postponed Ctrl-C is sent again

_said: set[str] = set()  # the topics of the messages so far


def compiled(function: Kernel) -> Kernel:
    """Compile a kernel that Python calls. It releases the GIL, so threads run it in parallel."""
    # numba's cache notices a change in the kernel's own file only, not in the pieces that it inlines from others.
    function.__qualname__ += "_" + __version__.replace(".", "_")
    try:
        kernel, later = _njit(cache=True, **_OPTIONS)(function), "later runs load it from disk"
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        kernel = _njit(**_OPTIONS)(function)
        later = "no cache folder can be written, so every run will; NUMBA_CACHE_DIR can name one"
    if cache := getattr(kernel, "_cache", None):  # there is none with NUMBA_DISABLE_JIT
        cache.load_overload = partial(_load, cache.load_overload, later)
        cache.save_overload = partial(_save, cache.save_overload, cache.cache_path)
    return kernel


def inlined(function: Kernel) -> Kernel:
    """Compile a piece of a kernel into its callers. It counts no references, so it cannot allocate arrays."""
    piece = _njit(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    # numba would compile it again for each constant argument, though LLVM folds those anyway once it is inlined.
    template = piece.get_call_template
    piece.get_call_template = lambda arguments, named: template(tuple(map(unliteral, arguments)), named)
    return piece


def _load(load: Callable[..., object], later: str, *signature: object) -> object:
    """Return compiled code from disk. Where there is none numba compiles it next, so say why this call is slow."""
    if (code := load(*signature)) is None:
        _say_once("compiling", f"compiling its numerical code; {later}")
    return code


def _save(save: Callable[..., None], folder: str, *code: object) -> None:
    """Keep compiled code on disk if there is room. The kernel works either way."""
    try:
        save(*code)
    except OSError as error:
        _say_once(
            "saving",
            f"the compiled code cannot be kept in {folder} ({error.strerror or error}), so the next run compiles it "
            "again; NUMBA_CACHE_DIR can name another folder",
        )


def _say_once(topic: str, text: str) -> None:
    """Write a line above any progress bar, unless this is a worker process."""
    if topic not in _said and multiprocessing.parent_process() is None and sys.stderr:
        _said.add(topic)
        # To make its lock, tqdm would fix multiprocessing's start method, which is the user's to choose.
        tqdm.write(f"mdlangevin: {text}", file=sys.stderr, nolock=True)


@contextmanager
def reliable_interrupt() -> Iterator[None]:
    """Put off Ctrl-C until LLVM has returned. A handler of the user's is left alone.

    While numba compiles, LLVM calls back into Python, and a KeyboardInterrupt that is raised there is lost.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handle(number: int, frame: FrameType | None) -> None:
        modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
        if not any(module.startswith("llvmlite.binding") for module in modules):
            raise KeyboardInterrupt
        threading.Timer(_RETRY, _interrupt, [threading.get_ident()]).start()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _interrupt(thread: int) -> None:
    if hasattr(signal, "pthread_kill"):  # unlike the other, this wakes a thread that waits
        signal.pthread_kill(thread, signal.SIGINT)
    else:
        signal.raise_signal(signal.SIGINT)
