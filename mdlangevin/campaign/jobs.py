"""One piece of work, as a worker runs it: some legs of MD that lead to a point, and a two-way shot from there.

A point is a saved configuration of the whole system, named after the job that reached it. A leg is one call of mdrun.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

from ..errors import InputError
from ..sampling.flux import first_exit
from .engine.md import State, point_file, read_states, seed_of, write_states
from .engine.mdp import Settings
from .manifest import Outcome, Record
from .system import CV_GROUP, HALVES, STORED_GROUP, Half, System, half_file

_PRECISION = 100_000  # per nm; GROMACS's default of 1000 would round away the random force of a light CV
_SAME_VALUE = 0.003  # of the distance between the basins: a thirtieth of the width of a window


@dataclass(frozen=True)
class Leg:
    """MD on the way to a point. It starts with fresh velocities, unless it repeats a half of the parent's shot."""

    steps: int
    settings: Settings = field(default_factory=dict)
    repeats: Half | None = None


@dataclass(frozen=True)
class Shot:
    """So many `steps` each way, with a frame `every` so many.

    A half that has not yet passed one of two `stops` is doubled in length, up to so many `doublings`. If
    the halves stop on different sides, each goes on for `cooling` steps more, to show whether it recrosses the barrier.
    """

    steps: int
    every: int
    stops: tuple[float, float] = (math.inf, -math.inf)
    doublings: int = 0
    cooling: int = 0

    @classmethod
    def lasting(cls, system: System, length: float, spacing: float) -> "Shot":
        """Return a shot of about `length` ps a half, which is a whole number of frames `spacing` ps apart."""
        every = system.steps(spacing)
        return cls(every * max(1, round(system.steps(length) / every)), every)


@dataclass(frozen=True)
class Job:
    """From the point of `parent` along the `legs`, and then a `shot`, if there is one.

    The name, such as ``shots/top-03-0012``, is also the path of the job's files within the campaign's folder. If the
    last leg is part of an umbrella window, its CVs are kept once in so many steps: `sampled`.
    """

    name: str
    parent: str
    legs: tuple[Leg, ...]
    shot: Shot | None = None
    sampled: int = 0

    def files(self, folder: Path) -> dict[str, Path]:
        """Return the files that it leaves, by their names in its scratch folder."""
        halves = {f"{half}.xtc": half_file(folder, self.name, half) for half in HALVES if self.shot}
        samples = {"samples.npy": samples_file(folder, self.name)} if self.sampled else {}
        return halves | samples | {"point.trr": point_file(folder, self.name)}


def samples_file(folder: Path, name: str) -> Path:
    """Return the file with the CVs along the last leg of a job."""
    return folder / "windows" / f"{Path(name).name}.npy"


def run_job(system: System, job: Job, seed: int, parent_seed: int) -> Record:
    """Run a job in a folder of its own, and move its files to their places once all are whole."""
    engine, random = system.engine, np.random.default_rng(seed)
    with engine.scratch() as scratch:
        parent = read_states(point_file(engine.folder, job.parent))
        state, steps = parent[0], sum(leg.steps for leg in job.legs)
        for number, leg in enumerate(job.legs):
            start = parent[HALVES.index(leg.repeats)] if leg.repeats else engine.thermal(state, random)
            noise = seed_of(parent_seed, leg.repeats) if leg.repeats else seed_of(seed, number)
            output = _output(CV_GROUP, job.sampled) if job.sampled and leg is job.legs[-1] else {}
            state = engine.run(scratch, start, leg.steps, noise, {**leg.settings, **output})[-1]
            if leg.settings:
                _check_pull(system, job, scratch, state)
        if job.sampled:
            np.save(scratch / "samples.npy", system.cvs_along(scratch / "traj_comp.xtc", system.cv_atoms))
        starts, outcome, more = (
            _shoot(system, scratch, job.shot, engine.thermal(state, random), seed) if job.shot else ([state], [], 0)
        )
        write_states(scratch / "point.trr", starts)
        for name, target in job.files(engine.folder).items():
            target.parent.mkdir(parents=True, exist_ok=True)
            (scratch / name).replace(target)
    return Record(job.parent, seed, round((steps + more) * system.step, 6), system.value_of(state), outcome)


def _output(group: str, every: int) -> Settings:
    return {"nstxout-compressed": every, "compressed-x-grps": group, "compressed-x-precision": _PRECISION}


def _shoot(
    system: System, scratch: Path, shot: Shot, start: State, seed: int
) -> tuple[list[State], list[Outcome], int]:
    """Run both halves into their xtc files, and return the states from which they start, their outcomes and steps."""
    output, made = _output(STORED_GROUP, shot.every), dict.fromkeys(HALVES, 0)
    ends: dict[Half, State] = {}
    runs: dict[Half, np.ndarray] = {}

    def go_on(half: Half, state: State, steps: int) -> State:
        """Return the first state of a further stretch."""
        done, path, made[half] = made[half], scratch / f"{half}.xtc", made[half] + steps
        first, ends[half] = system.engine.run(scratch, state, steps, seed_of(seed, half, *[done] * bool(done)), output)
        _append(path, scratch / "traj_comp.xtc", done, system.step)
        runs[half] = system.cvs_along(path, system.stored)[:, 0]
        return first

    backward = system.engine.reversed(go_on("fwd", start, shot.steps))
    go_on("bwd", backward, shot.steps)
    for half in HALVES:
        for number in range(shot.doublings):
            if not first_exit(runs[half], shot.stops, system.cv.period)[1]:
                go_on(half, ends[half], shot.steps * 2**number)
    if shot.cooling and math.prod(first_exit(runs[half], shot.stops, system.cv.period)[1] for half in HALVES) < 0:
        for half in HALVES:
            go_on(half, ends[half], shot.cooling)
    return [start, backward], [system.outcome(runs[half])[0] for half in HALVES], sum(made.values())


def _append(path: Path, sequel: Path, done: int, step: float) -> None:
    """Add a run that went on from the last frame of an xtc file, after so many steps."""
    if not done:
        sequel.rename(path)
        return
    more = sequel.with_name("more.xtc")
    with XTCFile(str(sequel)) as source, XTCFile(str(more), "w") as target:
        for frame in list(source)[1:]:
            target.write(frame.x, frame.box, done + frame.step, (done + frame.step) * step, _PRECISION)
    with path.open("ab") as stream:
        stream.write(more.read_bytes())


def _check_pull(system: System, job: Job, scratch: Path, last: State) -> None:
    """Refuse a spring that acts on another value than the CV's, by what mdrun printed for its last step."""
    theirs = float((scratch / "pullx.xvg").read_text().split()[-1]) * (math.pi / 180 if system.cv.unit == "rad" else 1)
    ours, period = system.value_of(last), system.cv.period
    if abs(math.remainder(theirs - ours, period) if period else theirs - ours) > _SAME_VALUE * system.width:
        raise InputError(
            f"{system.engine.folder / job.name}: {system.cv.name} is {ours:.4g}, but GROMACS's pull code has "
            f"{theirs:.4g}; it may measure across the box in another way. Give start frames (--starts)"
        )
