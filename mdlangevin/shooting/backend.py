"""Where the files are projected: in this thread, in several, in local processes, or on a dask.distributed cluster."""

import sys
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

from MDAnalysis.analysis.backends import BackendBase, BackendDask, BackendMultiprocessing, BackendSerial
from MDAnalysis.coordinates.base import ProtoReader

from ..errors import InputError
from ..io.progress import FileProgress
from ..io.trajectory import is_gromacs
from ..io.trajectory.xtc import load_decoder
from ..runtime.threads import threaded_map
from ..runtime.workers import Item, Result, distributed_map
from .cache import ProjectionCache
from .projection import Projection, Projector
from .sources import Source

if TYPE_CHECKING:
    from distributed import Client

BackendName = Literal["serial", "multiprocessing", "dask"]


class Placement(NamedTuple):
    """Where the work goes: the arguments of `distributed_map`."""

    workers: int = 1
    scheduler: str | None = None
    client: "Client | None" = None


_HERE = Placement()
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

    def __init__(self, n_workers: int = 1, *, scheduler: str | None = None, client: "Client | None" = None) -> None:
        super().__init__(n_workers)
        self.scheduler, self.client = scheduler, client

    @property
    def placement(self) -> Placement:
        """Where the work goes."""
        local = self.scheduler is None and self.client is None
        return Placement(self.n_workers if local else 1, self.scheduler, self.client)

    def apply(self, func: Callable[[Item], Result], computations: list[Item]) -> list[Result]:
        """Return ``func(computation)`` for each computation, in order."""
        return list(distributed_map(func, computations, **self.placement._asdict()))


def placement_of(
    backend: BackendName | BackendBase | None, n_workers: int | None, default: Placement
) -> Placement | BackendBase:
    """Translate the arguments of ``AnalysisBase.run`` into a placement. A backend of the user's stays as it is."""
    if isinstance(backend, DistributedBackend):
        return backend.placement
    if isinstance(backend, BackendBase):
        if type(backend) not in _NAMES:
            return backend
        backend, n_workers = _NAMES[type(backend)], cast(BackendBase, backend).n_workers
    if backend not in (None, *_NAMES.values()):
        raise InputError(f"backend must be serial, multiprocessing, dask or a BackendBase, not {backend!r}")
    if backend == "serial":
        return _HERE
    if backend == "dask" and default != Placement(default.workers):
        return default
    if backend == "dask" and "distributed" in sys.modules:
        with suppress(ValueError):
            return Placement(client=sys.modules["distributed"].default_client())
    return default if n_workers is None else Placement(n_workers)


def project_all(
    sources: list[Source],
    projector: Projector,
    cache: ProjectionCache,
    where: Placement | BackendBase,
    progress: FileProgress,
    notes: list[str],
) -> Generator[Projection | InputError, None, None]:
    """Yield in order the projection of each source, from the cache or made now, or the error that says why not."""
    stamps = [cache.stamp(source) for source in sources]
    reused = [cache.load(source, stamp) for source, stamp in zip(sources, stamps, strict=True)]
    missing = [source for source, projection in zip(sources, reused, strict=True) if projection is None]
    progress.files = cache.n_reused
    # Closed here, since a traceback would keep it, and with it the workers, alive.
    with closing(_computed(missing, projector, where, progress, notes)) as fresh:
        for source, stamp, old in zip(sources, stamps, reused, strict=True):
            projection = old or next(fresh)
            if old is None and isinstance(projection, Projection):
                cache.save(source, stamp, projection)
            progress.files += old is None
            yield projection


def _computed(
    sources: list[Source],
    projector: Projector,
    where: Placement | BackendBase,
    progress: FileProgress,
    notes: list[str],
) -> Generator[Projection | InputError, None, None]:
    """Yield new projections, made where the user asked unless the work cannot leave this process."""
    here, counted = where == _HERE, partial(projector, tally=progress.tally)
    if projector.transforming is not None or any(isinstance(source.content, ProtoReader) for source in sources):
        if not here:
            notes.append("transformations and frames in memory belong to this process, so no workers are used")
        yield from map(counted, sources)
    elif not here and (tied := [cv.name for cv in projector.cvs if cv._reads_universe()]):
        notes.append(
            f"the function of the CV {tied[0]!r} reads the Universe, which belongs to this process, so no workers "
            "are used; a function of the positions alone can use them"
        )
        yield from map(counted, sources)
    elif not isinstance(where, Placement):
        yield from where.apply(projector, sources)
    elif here and all(cv.is_compiled for cv in projector.cvs) and all(is_gromacs(one.content) for one in sources):
        # Ctrl-C reaches only this thread, and Python would wait for another that is compiling.
        projector.load_kernels()
        if any(source.content.lower().endswith(".xtc") for source in sources):
            load_decoder()
        yield from threaded_map(counted, sources)
    else:
        yield from distributed_map(counted if here else projector, sources, **where._asdict())
