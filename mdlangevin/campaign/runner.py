"""Runs chains of jobs side by side. A chain is a generator that yields jobs, and is sent the record of each in turn.

A job that the manifest holds is not run again. So a campaign that was killed just starts over, and finds its way back
to where it was: seeds come from the jobs' names, and chains decide from nothing but records.
"""

import shutil
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Thread
from typing import TypeVar

import numpy as np
from MDAnalysis.lib.distances import calc_dihedrals

from ..ensemble import Rotamers
from ..errors import InputError, warn
from ..runtime import progress
from ..runtime.workers import cluster
from ..shooting.torsions import Torsions
from .engine.gromacs import GromacsError, stop_tools
from .engine.md import STRUCTURE, Engine, point_file, read_states, seed_of
from .jobs import Job, run_job
from .manifest import Manifest, Record
from .system import System

JobChain = Generator[Job, Record, None]
Result = TypeVar("Result")

KEPT = "The finished jobs are kept, and the same command goes on from here"
PATIENCE = 60.0  # s for which a cluster may have no worker
_SEED_OF_ATTEMPT = 0, 0, 1  # a crash may be the machine's fault, and only then the velocities'
_AHEAD = 2  # jobs handed out for each worker


@dataclass
class Pool:
    """Workers: how to hand them work, and how many there are now."""

    executor: Executor
    count: Callable[[], int]
    name: str

    def __post_init__(self) -> None:
        self._asked = self._seen = time.monotonic()
        self.size = self.count()

    def finished(self, futures: Iterable[Future[Result]]) -> set[Future[Result]]:
        """Wait a moment, and return those that have ended. A cluster that stays without workers is given up."""
        if (now := time.monotonic()) - self._asked > 1.0:
            self._asked, self.size = now, self.count()
            self._seen = now if self.size else self._seen
            if now - self._seen > PATIENCE:
                raise InputError(f"{self.name}: it has had no worker for {PATIENCE:g} s. {KEPT} once there are some")
        return wait(futures, timeout=0.25, return_when=FIRST_COMPLETED).done

    def result(self, function: Callable[[Engine], Result], engine: Engine) -> Result:
        """Return what a function gives on a worker."""
        future = self.executor.submit(function, engine)
        while not self.finished([future]):
            pass
        return future.result()


@contextmanager
def pool_of(workers: int, scheduler: str | None) -> Iterator[Pool]:
    """Yield local threads that each wait for a GROMACS process, or the workers of a dask cluster."""
    if scheduler is not None:
        with cluster(scheduler) as client:

            def count() -> int:
                with suppress(OSError):  # the scheduler has gone too
                    return sum(client.nthreads().values()) if client.status == "running" else 0
                return 0

            yield Pool(client.get_executor(pure=False), count, f"the dask scheduler {scheduler}")
        return
    threads = ThreadPoolExecutor(workers, "gmx")
    try:
        yield Pool(threads, lambda: workers, "this machine")
    finally:
        closing = Thread(target=threads.shutdown, kwargs={"cancel_futures": True})
        closing.start()
        while closing.is_alive():  # a job may be about to start its next tool
            stop_tools()
            closing.join(0.02)


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs jobs, and records them. It starts none unless `room` bytes are free for each worker."""

    system: System
    manifest: Manifest
    pool: Pool
    seed: int
    room: float = 0.0
    _sectors: dict[str, np.ndarray] = field(default_factory=dict)

    def rotamers(self) -> list[Rotamers]:
        """Return what the watched torsions have done so far."""
        return rotamers_in(self.manifest, self.system.torsions, self._sectors)

    def run(self, title: str, chains: Iterable[JobChain]) -> None:
        """Take every chain to its end."""
        ready: deque[tuple[JobChain, Job, int]] = deque()
        running: dict[Future[Record], tuple[JobChain, Job, int]] = {}

        def advance(chain: JobChain, job: Job | None) -> None:
            with suppress(StopIteration):
                job = chain.send(self.manifest.jobs[job.name]) if job else next(chain)
                while self._is_done(job):
                    job = chain.send(self.manifest.jobs[job.name])
                ready.append((chain, job, 0))

        for chain in chains:
            advance(chain, None)
        if not ready:
            return
        while ready or running:
            while ready and len(running) < _AHEAD * max(self.pool.size, 1) and self._has_room(bool(running)):
                _, job, attempt = entry = ready.popleft()
                running[self._submit(job, attempt)] = entry
            stage = title if self.pool.size else "waiting for workers"
            progress.stage(stage, f"{len(self.manifest.jobs)} jobs, {self.manifest.picoseconds:.0f} ps of MD")
            for future in self.pool.finished(running):
                chain, job, attempt = running.pop(future)
                if (error := self._record(job, future)) is None:
                    advance(chain, job)
                else:
                    self._crashed(job, attempt, error)
                    ready.appendleft((chain, job, attempt + 1))
        self.manifest.save()

    def _submit(self, job: Job, attempt: int) -> Future[Record]:
        parent = self.manifest.jobs.get(job.parent)
        seeds = seed_of(self.seed, job.name, _SEED_OF_ATTEMPT[attempt]), parent.seed if parent else 0
        return self.pool.executor.submit(run_job, self.system, job, *seeds)

    def _record(self, job: Job, future: Future[Record]) -> str | None:
        """Record a job, or return why it failed."""
        try:
            self.manifest.add(job.name, future.result())
        except (GromacsError, OSError) as error:
            return str(error)
        except CancelledError:
            raise InputError(f"{self.pool.name}: it has stopped. {KEPT}") from None
        except Exception as error:
            if type(error).__name__ != "KilledWorker":
                raise
            return "its worker died several times"
        return None

    def _is_done(self, job: Job) -> bool:
        """Whether the job is recorded, and none of its files has been deleted since."""
        files = job.files(self.manifest.folder).values()
        return job.name in self.manifest.jobs and all(file.is_file() for file in files)

    def _has_room(self, busy: bool) -> bool:
        """Whether the disk holds another job. If not, the campaign ends once those in flight have."""
        free, needed = shutil.disk_usage(self.manifest.folder).free, self.room * (_AHEAD * self.pool.size + 1)
        if free < needed and not busy:
            self.manifest.save()
            raise InputError(
                f"{self.manifest.folder}: the disk is nearly full, with {free / 1e6:.0f} MB free where "
                f"{needed / 1e6:.0f} are needed. {KEPT} once there is room"
            )
        return free >= needed

    def _crashed(self, job: Job, attempt: int, error: str) -> None:
        text = f"{self.manifest.folder / job.name}: {error}"
        self.manifest.crashes.append(f"{job.name}: {error}")
        self.manifest.save()
        if attempt + 1 == len(_SEED_OF_ATTEMPT):
            raise GromacsError(f"{text}\n  It failed {attempt + 1} times. {KEPT} once the cause is mended.") from None
        warn(f"{text}\n  It does not count, and is run again.")


def rotamers_in(manifest: Manifest, torsions: Torsions, sectors: dict[str, np.ndarray]) -> list[Rotamers]:
    """Return what each torsion did from the point at which a job set out to the point that it reached.

    Jobs that start from the user's frames have the rotamers of those, with no MD in between, and so tell nothing.
    `sectors` holds the rotamers at the points that have been read, and gains the others.
    """
    points = {STRUCTURE, *manifest.jobs}
    if not torsions or any(job.parent not in points for job in manifest.jobs.values()):
        return []
    atoms = np.transpose(list(torsions.values()))
    for name in points - sectors.keys():
        state = read_states(point_file(manifest.folder, name))[0]
        sectors[name] = (calc_dihedrals(*state.x[atoms], box=state.cell) // (2 * np.pi / 3)).astype(int) % 3
    counts = np.zeros((len(torsions), 3, 3), dtype=int)
    for name, job in manifest.jobs.items():
        counts[range(len(torsions)), sectors[job.parent], sectors[name]] += 1
    return list(map(Rotamers.of, torsions, counts))
