"""What a campaign will cost, from a short timed run; and whether a GPU makes it cheaper."""

import re
import shutil
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from .batches import Work
from .engine.gromacs import Build, GromacsError
from .engine.md import STRUCTURE, Engine, point_file, read_states
from .runner import Pool
from .system import System

_ATOM_STEPS, _STEPS = 1e6, (100, 1000)  # of the timed run, and its fewest and most steps
_WORTH_IT = 1.3  # gain in speed for which exact repeats are given up
_RUNS_IN_A_JOB = 2.5
_POINT, _SCRATCH = 48, 300  # bytes for each atom: of a shooting point, and of a run's own files
_FRAME, _COORDINATES = 92, 7  # bytes of an xtc frame, and for each atom in it
_RESULTS = 1e7  # bytes of the report and all beside it
_GPU_IN_USE = re.compile(r"GPUs? selected for this run|Mapping of GPU IDs")


@dataclass(frozen=True)
class Speed:
    """The seconds that one run takes for each ps, and to start; and whether it used a GPU."""

    per_picosecond: float
    to_start: float
    on_gpu: bool


@dataclass(frozen=True)
class Cost:
    """What `shoot` will take. Each pair is for the first batch, and for the whole budget.

    Attributes
    ----------
    picoseconds, hours, megabytes : (float, float)
        The MD, the wall time of its runs, and the disk.
    workers : int
        The runs at a time that the hours assume.
    mdrun : str
        The arguments that mdrun is given.
    """

    picoseconds: tuple[float, float]
    hours: tuple[float, float]
    megabytes: tuple[float, float]
    workers: int
    mdrun: str

    def __str__(self) -> str:
        first, most = (
            f"{float(f'{hours:.2g}'):g} hours and {float(f'{size:.2g}'):g} MB of disk"
            for hours, size in zip(self.hours, self.megabytes, strict=True)
        )
        text = f"The first batch takes about {float(f'{self.picoseconds[0]:.2g}'):g} ps of MD, {first}"
        text += f", with {self.workers} run(s) of `mdrun {self.mdrun}` at a time."
        further = f" Further batches may bring that to {self.picoseconds[1] / 1000:.2g} ns, {most}."
        return text + further * bool(self.picoseconds[1] > self.picoseconds[0])


def fastest(system: System, build: Build, given: tuple[str, ...] | None, pool: Pool) -> tuple[System, Speed]:
    """Return the system with the arguments of its mdrun, and its speed on a worker.

    Unless they are `given`, runs take one core and repeat exactly; but they use a GPU if that is clearly faster.
    """
    engine = system.engine if given is None else replace(system.engine, mdrun=given)
    speed = _timed_on(pool, engine)
    if given is None and build.gpu:
        other = replace(engine, mdrun=build.one_core(exact=False))
        try:
            found = _timed_on(pool, other)
        except GromacsError:
            warn(f"{build.program}: mdrun fails unless it is kept off the GPU, so it runs on the cores alone")
        else:
            if found.on_gpu and _WORTH_IT * found.per_picosecond < speed.per_picosecond:
                engine, speed = other, found
    return replace(system, engine=engine), speed


def estimate(system: System, speed: Speed, work: Work, spacing: float, budget: float, workers: int) -> Cost:
    """Return the cost of a first batch whose shots have frames `spacing` ps apart, and of a whole budget."""
    seconds = work.picoseconds * speed.per_picosecond + _RUNS_IN_A_JOB * work.jobs * speed.to_start
    size = work.jobs * _POINT * len(system.frozen) + _of_shots(system, work.in_shots, spacing)
    first, most = float(min(budget / work.picoseconds, 1.0)), float(budget / work.picoseconds)
    hours, mdrun = seconds / 3600 / workers, " ".join(system.engine.mdrun)
    sizes = (size * first + _RESULTS) / 1e6, (size * most + _RESULTS) / 1e6
    return Cost((first * work.picoseconds, budget), (hours * first, hours * most), sizes, workers, mdrun)


def room_for_a_job(system: System, length: float, spacing: float) -> float:
    """Return the bytes that must be free before a job with a shot of `length` ps in all starts."""
    return _SCRATCH * len(system.frozen) + 2 * _of_shots(system, length, spacing) + _RESULTS / 2


def check_disk(cost: Cost, folder: Path, spent: float) -> None:
    """Refuse a disk that cannot hold what is left of the first batch, after `spent` ps."""
    free, needed = shutil.disk_usage(folder).free / 1e6, cost.megabytes[0] * (1 - spent / cost.picoseconds[0])
    if free < needed:
        raise InputError(f"{folder}: the disk has {free:.0f} MB free, and the first batch needs about {needed:.0f}")


def _of_shots(system: System, picoseconds: float, spacing: float) -> float:
    return picoseconds / spacing * (_FRAME + _COORDINATES * len(system.stored))


def _timed_on(pool: Pool, engine: Engine) -> Speed:
    """A crash may be the machine's fault, so the run is tried twice."""
    try:
        return pool.result(_timed, engine)
    except GromacsError as error:
        warn(f"{engine.folder}: a short run to time the system: {error}\n  It is run again.")
    try:
        return pool.result(_timed, engine)
    except GromacsError as error:
        raise GromacsError(f"{engine.mdp.name}: a short run to time the system: {error}") from None


def _timed(engine: Engine) -> Speed:
    start = engine.thermal(read_states(point_file(engine.folder, STRUCTURE))[0], np.random.default_rng(0))
    steps = int(np.clip(_ATOM_STEPS / len(start.x), *_STEPS))
    with engine.scratch() as scratch:
        began = time.monotonic()
        engine.run(scratch, start, steps, 1, {})
        whole, log = time.monotonic() - began, scratch / "md.log"
        text = log.read_text(errors="replace") if log.is_file() else ""
    found = re.search(r"^Performance:\s+(\d+\.\d+)", text, re.MULTILINE)  # in ns a day
    per_picosecond = 86.4 / float(found[1]) if found and float(found[1]) else whole / (steps * engine.mdp.step)
    to_start = max(whole - per_picosecond * steps * engine.mdp.step, 0.0)
    return Speed(per_picosecond, to_start, _GPU_IN_USE.search(text) is not None)
