"""An MDAnalysis backend for local processes and dask.distributed."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from MDAnalysis.analysis.backends import BackendBase, BackendDask, BackendMultiprocessing, BackendSerial

from ..errors import InputError
from ..runtime.workers import distributed_map

HERE = {"workers": 1, "scheduler": None, "client": None}
_NAMES = {BackendSerial: "serial", BackendMultiprocessing: "multiprocessing", BackendDask: "dask"}


class DistributedBackend(BackendBase):
    """Runs any parallel MDAnalysis analysis on a dask.distributed cluster, and survives the death of a worker.

    Parameters
    ----------
    n_workers : int
        The number of local processes, or with a cluster the default number of parts of the work.
    scheduler : str, optional
        Address of the scheduler.
    client : distributed.Client, optional
        A connection to it.
    """

    def __init__(self, n_workers: int = 1, *, scheduler: str | None = None, client: Any = None) -> None:
        super().__init__(n_workers)
        self.scheduler, self.client = scheduler, client

    @property
    def placement(self) -> dict[str, Any]:
        """Where the work goes, as `distributed_map` takes it."""
        local = self.scheduler is None and self.client is None
        return {"workers": self.n_workers if local else 1, "scheduler": self.scheduler, "client": self.client}

    def apply(self, func: Callable[[Any], Any], computations: list[Any]) -> list[Any]:
        """Return ``func(computation)`` for each computation, in order."""
        return list(distributed_map(func, computations, **self.placement))


def placement_of(backend: Any, n_workers: int | None, default: dict[str, Any]) -> dict[str, Any] | None:
    """Translate the arguments of ``AnalysisBase.run`` for `distributed_map`. None means a backend of the user's."""
    if isinstance(backend, DistributedBackend):
        return backend.placement
    if type(backend) in _NAMES:
        backend, n_workers = _NAMES[type(backend)], backend.n_workers
    if isinstance(backend, BackendBase):
        return None
    if backend not in (None, *_NAMES.values()):
        raise InputError(f"backend must be serial, multiprocessing, dask or a BackendBase, not {backend!r}")
    if backend == "serial":
        return HERE
    if backend == "dask" and default != HERE | {"workers": default["workers"]}:
        return default
    if backend == "dask" and "distributed" in sys.modules:
        with suppress(ValueError):
            return HERE | {"client": sys.modules["distributed"].default_client()}
    return default if n_workers is None else HERE | {"workers": n_workers}
