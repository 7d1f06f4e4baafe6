"""Where shots start: under a stiff spring, from the user's frames, or from earlier shots (aimless shooting)."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.paths import natural_key
from ..io.trajectory import read_frames
from ..runtime.files import PathLike
from .engine.md import STRUCTURE, State, point_file, seed_of, write_states
from .jobs import Job, Leg, Shot
from .pull import Pull, Pullable
from .runner import JobChain, Runner
from .system import System

Approach = tuple[str, tuple[Leg, ...]]
"""The point to set out from, and the legs of MD from there to a new shooting point."""

NextPoint = Callable[[int, str | None], Approach]
"""Gives the approach for a shot, from its number in its chain and the name of the job before it."""

_MOST_FRAMES = 1000
_FRAME_FILES = ".gro", ".pdb", ".trr", ".xtc"
_SHIFT = 1 / 8  # of the crossing time: between the three points of a path in aimless shooting


@dataclass(frozen=True, eq=False)
class Spring:
    """Pulls a distance, an angle or a dihedral to a value, and holds it there. It begins at the user's structure."""

    pull: Pull
    first: str = STRUCTURE

    def approach(self, value: float, parent: str, time: float, turn: int) -> Approach:
        """Return how to get from the point `parent` to one at a value of the CV, where it is held for `time` ps."""
        pull, spread = self.pull, self.pull.tightest(parent)
        return parent, (*pull.approach(parent, value, spread, time), pull.hold(value, spread, pull.system.steps(time)))


@dataclass(frozen=True, eq=False)
class GivenFrames:
    """The user's frames between the basins, with the CV in each."""

    names: list[str]
    values: np.ndarray
    reach: float  # frames within this of a value count as lying there

    @property
    def first(self) -> str:
        """The point that gives the time scales."""
        return self.names[len(self.names) // 2]

    def near(self, value: float) -> list[str]:
        """Return the frames that lie at a value of the CV, or else the nearest one."""
        away = np.abs(self.values - value)
        return [self.names[row] for row in np.flatnonzero(away <= max(self.reach, away.min()))]

    def approach(self, value: float, parent: str, time: float, turn: int) -> Approach:
        """Return a frame near a value of the CV, which needs no MD. Each `turn` gives another."""
        frames = self.near(value)
        return frames[turn % len(frames)], ()


Starts = Spring | GivenFrames


def starts_of(system: System, given: PathLike | None) -> Starts:
    """Return the user's frames if there are any, and else the spring."""
    if given is not None:
        return _given_frames(system, Path(given))
    if not isinstance(system.cv, Pullable):
        raise InputError(
            f"{system.cv.name}: GROMACS can pull only distances, angles and dihedrals; give a folder of start frames "
            "or a trajectory that crosses the barrier (--starts)"
        )
    return Spring(Pull(system))


def independent_shots(names: list[str], shot: Shot, next_point: NextPoint, sampled: int = 0) -> JobChain:
    """Shoot once from each of a series of points. For `sampled` see `Job`."""
    for number, name in enumerate(names):
        yield Job(name, *next_point(number, names[number - 1] if number else None), shot, sampled)


def aimless_shots(runner: Runner, names: list[str], shot: Shot, next_point: NextPoint, crossing: float) -> JobChain:
    """Shoot from a series of points until a shot is reactive, and from then on by aimless shooting.

    That is the method of Peters and Trout, J. Chem. Phys. 125, 054108. A path between the basins carries three points,
    a short time apart. A move picks one of them, gives it fresh velocities, and makes it any one of the three points
    of the new path, which is accepted if it too joins the basins. Rejected shots are kept, and fitted like the others.
    """
    shift = runner.system.steps(_SHIFT * crossing)
    previous, accepted, position = None, None, 0
    for number, name in enumerate(names):
        chosen, placed = np.random.default_rng(seed_of(runner.seed, name, "move")).integers(-1, 2, 2).tolist()
        if accepted is None:
            approach = next_point(number, previous)
        elif away := chosen - position:
            approach = accepted, (Leg(abs(away) * shift, repeats="fwd" if away > 0 else "bwd"),)
        else:
            approach = accepted, ()
        if (yield Job(name, *approach, shot)).reactive:
            accepted, position = name, placed
        previous = name


def _given_frames(system: System, path: Path) -> GivenFrames:
    """Copy the frames between the basins to points/. Of a long trajectory, an evenly spaced part is kept."""
    found = (str(file) for file in path.iterdir() if file.suffix.lower() in _FRAME_FILES) if path.is_dir() else [path]
    kept: dict[int, float] = {}
    folder, atoms, count, stride = system.engine.folder, len(system.frozen), 0, 1
    name = "given/{:06d}".format
    point_file(folder, name(0)).parent.mkdir(parents=True, exist_ok=True)
    for file in sorted(map(str, found), key=natural_key):

        def all_atoms(stored: int, file: str = file) -> np.ndarray:
            if stored != atoms:
                raise InputError(f"{file}: holds {stored} atoms; a start frame needs all {atoms} of the system")
            return np.arange(atoms)

        for block in read_frames(file, file, atoms, all_atoms, []):
            for x, box in zip(block.positions, block.boxes, strict=True):
                value = system.values(x[None, system.cv.indices], box[None])[0]
                if not system.basins[0] < value < system.basins[1]:
                    continue
                if count % stride == 0:
                    write_states(point_file(folder, name(count)), [State(x, 0 * x, 0 * x, box)])
                    kept[count] = value
                if len(kept) > _MOST_FRAMES:
                    stride *= 2
                    for dropped in [number for number in kept if number % stride]:
                        point_file(folder, name(dropped)).unlink()
                        del kept[dropped]
                count += 1
    if not kept:
        low, high = system.basins
        raise InputError(f"{path}: no frame has its {system.cv.name} between the basins, {low:g} and {high:g}")
    return GivenFrames([name(number) for number in kept], np.array(list(kept.values())), system.width / 10)
