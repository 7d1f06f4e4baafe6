"""One run of MD from a given state, with the user's physics.

grompp can take longer than a short run, so it is called once for each kind of run, and later runs put their own start
into that tpr. Nothing is assumed of the file's layout: grompp is given a start whose numbers occur nowhere else, and
they are looked up in what it wrote. Another start takes their place, and so runs as it would from a checkpoint.
"""

import hashlib
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from MDAnalysis.lib.formats.libmdaxdr import TRRFile
from MDAnalysis.lib.mdamath import triclinic_box

from ...units import BOLTZMANN
from .gromacs import GromacsError, run_tool
from .mdp import Mdp, Settings

STRUCTURE = "structure"
"""The name of the point that the user gave."""

_MARKED_SEED = 0x05EE_D0FA_7E39_1A7E
_TEMPLATES = 24  # that a process keeps


class State(NamedTuple):
    """Positions, velocities and forces, (atoms, 3), and the box vectors, in GROMACS units."""

    x: np.ndarray
    v: np.ndarray
    f: np.ndarray
    box: np.ndarray

    @property
    def cell(self) -> np.ndarray | None:
        """The box as three lengths and three angles; None if it is empty."""
        return triclinic_box(*self.box) if np.linalg.det(self.box) > 0 else None


class Start(NamedTuple):
    """Positions and velocities, (atoms, 3), the box vectors, and the seed of the thermostat."""

    x: np.ndarray
    v: np.ndarray
    box: np.ndarray
    seed: int

    def encoded(self, real: str) -> list[bytes]:
        """Return each as a tpr holds it, with real numbers of this type."""
        arrays = (np.asarray(values, np.float32).astype(real) for values in (self.x, self.v, self.box))
        return [*(values.tobytes() for values in arrays), self.seed.to_bytes(8, "big")]


@dataclass(frozen=True)
class TprTemplate:
    """A tpr, and where it holds each part of its start."""

    content: bytes
    offsets: tuple[int, ...]
    real: str

    @classmethod
    def of(cls, content: bytes, start: Start) -> "TprTemplate | None":
        """Return the template of a tpr that was made from `start`, or None unless each part stands in it just once."""
        for real in (">f4", ">f8"):
            if all(content.count(part) == 1 for part in start.encoded(real)):
                return cls(content, tuple(map(content.index, start.encoded(real))), real)
        return None

    def starting(self, start: Start) -> bytes:
        """Return the tpr with another start."""
        content = bytearray(self.content)
        for offset, part in zip(self.offsets, start.encoded(self.real), strict=True):
            content[offset : offset + len(part)] = part
        return bytes(content)


@dataclass(frozen=True, eq=False)
class Engine:
    """All that a worker needs to run MD. It sees the campaign's folder, whose setup/ holds the files named here."""

    folder: Path
    program: str
    mdrun: tuple[str, ...]
    mdp: Mdp
    structure: str
    reference: str
    inverse_masses: np.ndarray  # (atoms, 3): zero for a virtual site, and along a frozen axis
    temperature: float
    identity: str = field(default_factory=secrets.token_hex)  # which its copies on a cluster share

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Engine) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """Yield an empty folder to run in, and remove it afterwards."""
        (self.folder / "scratch").mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.folder / "scratch", ignore_cleanup_errors=True) as folder:
            yield Path(folder)

    def thermal(self, state: State, random: np.random.Generator) -> State:
        """Draw Maxwell velocities. mdrun's projection on the constraints leaves them Maxwellian."""
        velocities = random.normal(size=state.x.shape) * np.sqrt(BOLTZMANN * self.temperature * self.inverse_masses)
        moving = self.inverse_masses > 0
        if self.mdp.removes_drift:
            velocities -= np.average(velocities, axis=0, weights=moving / np.where(moving, self.inverse_masses, 1.0))
        return state._replace(v=np.where(moving, velocities, 0.0))

    def reversed(self, first: State) -> State:
        """Return the start that retraces a run backward in time, from that run's first frame.

        Leap-frog keeps v(-dt/2) beside x(0), so reversing that velocity would not do. It takes -v(+dt/2), which is
        -(v(-dt/2) + f dt/m). mdrun then takes out its part along the constraints, as it did for the first move forward.
        """
        staggered = not self.mdp.integrator.startswith("md-vv")
        return first._replace(v=-(first.v + staggered * self.mdp.step * first.f * self.inverse_masses))

    def run(self, scratch: Path, start: State, steps: int, seed: int, settings: Settings) -> list[State]:
        """Run MD in a `scratch` folder, which receives its output, and return the first and the last state."""
        ends = dict.fromkeys(("nstxout", "nstvout", "nstfout"), steps)
        text = self.mdp.text({"nsteps": steps, "nstlog": 0, "nstenergy": 0, **ends, **settings})
        begin = Start(start.x, start.v, start.box, seed)
        if template := _template(self, text):
            (scratch / "topol.tpr").write_bytes(template.starting(begin))
        else:
            self.grompp(scratch, text, begin)
        (scratch / "traj.trr").unlink(missing_ok=True)
        run_tool(self.program, "mdrun", "-s", "topol.tpr", "-noconfout", *self.mdrun, folder=scratch)
        try:
            states = read_states(scratch / "traj.trr")
        except OSError:
            states = []
        if len(states) != 2:
            raise GromacsError("gmx mdrun stopped before its last step")
        if not np.isfinite([states[-1].x, states[-1].v]).all():
            raise GromacsError("gmx mdrun ended with positions or velocities that are not numbers")
        return states

    def grompp(self, scratch: Path, mdp: str, start: Start) -> bytes:
        """Make topol.tpr in a `scratch` folder from the text of an mdp file, and return its content."""
        (scratch / "run.mdp").write_text(f"{mdp}ld-seed = {start.seed}\n")
        write_states(scratch / "start.trr", [State(start.x, start.v, 0 * start.x, start.box)])
        setup = Path("..", "..", "setup")
        files = "-c", setup / self.structure, "-r", setup / self.reference, "-p", setup / "topol.top"
        files_of_run = "-n", setup / "index.ndx", "-f", "run.mdp", "-t", "start.trr"
        run_tool(self.program, "grompp", *files, *files_of_run, "-maxwarn", "100", folder=scratch)
        return (scratch / "topol.tpr").read_bytes()


@lru_cache(_TEMPLATES)
def _template(engine: Engine, mdp: str) -> TprTemplate | None:
    """Return the tpr of these settings. It is always made from the same start, so no order of work can change it."""
    random = np.random.default_rng(0)
    first = engine.thermal(read_states(point_file(engine.folder, STRUCTURE))[0], random)
    start = Start(first.x + random.normal(0.0, 1e-5, first.x.shape), first.v, first.box, _MARKED_SEED)
    with engine.scratch() as scratch:
        return TprTemplate.of(engine.grompp(scratch, mdp, start), start)


def point_file(folder: Path, name: str) -> Path:
    """Return the trr with the point that a job reached: for a shot, once with the velocities of each half."""
    return folder / "points" / f"{name}.trr"


def seed_of(*parts: object) -> int:
    """Return a seed that depends on nothing but these values, so that no order of work can change it."""
    return int.from_bytes(hashlib.sha256("/".join(map(str, parts)).encode()).digest()[:4], "big") >> 1


def read_states(path: Path) -> list[State]:
    """Return the frames of a trr file."""
    with TRRFile(str(path)) as stream:
        return [State(frame.x, frame.v, frame.f, frame.box) for frame in stream]


def write_states(path: Path, states: list[State]) -> None:
    """Write positions, velocities and boxes as a trr file."""
    with TRRFile(str(path), "w") as stream:
        for number, state in enumerate(states):
            stream.write(state.x, state.v, None, state.box, number, 0.0, 0.0, len(state.x))
