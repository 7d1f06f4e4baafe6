"""Threads for compiled kernels. Results come back in order, so they do not depend on the thread count."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from . import progress

Task = TypeVar("Task")
Result = TypeVar("Result")

_PREFIX = "mdlangevin"

_blas_lock, _blas_limit, _blas_users = threading.Lock(), ExitStack(), 0


def thread_count() -> int:
    """Return NUMBA_NUM_THREADS if it is set, else the number of cores that this process may use."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries that are loaded)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread; its idle threads spin and would slow ours.

    The limit holds for the whole process. So where a user's threads overlap, the first one in sets it, and the last
    one out restores what the first had found.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return the threads of this process; a forked one cannot use its parent's."""
    return ThreadPoolExecutor(threads, _PREFIX)


def threaded_map(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Yield ``work(task)`` in the order of the tasks, with only a few results in memory at a time.

    The calling thread only waits, even if there is one core, so that Ctrl-C reaches it at once.
    """
    threads = thread_count()
    if threading.current_thread().name.startswith(_PREFIX):
        yield from map(work, tasks)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(_pool(threads, os.getpid()).submit(work, task))
            if len(pending) > 4 * threads:
                yield _awaited(pending.popleft())
        while pending:
            yield _awaited(pending.popleft())
    finally:
        for future in pending:
            future.cancel()


def _awaited(future: Future[Result]) -> Result:
    while not wait([future], timeout=0.25).done:
        progress.step()
    return future.result()
