"""The record of a campaign. A job counts once it is written here, and a decision once made is never made again.

Each job that ends adds a line to a journal. The manifest takes those in whenever they have become a twentieth of it,
so the work for one job does not grow with the campaign.
"""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..errors import InputError
from ..io.paths import CAMPAIGN_MANIFEST
from ..runtime.files import write_text

NAME, JOURNAL = CAMPAIGN_MANIFEST, "journal.jsonl"
_FORMAT, _VERSION = "mdlangevin campaign", 2
_JOURNAL_SHARE = 0.05

Outcome = Literal["A", "B", "uncommitted"]
Setting = str | float | list[float] | None


@dataclass(frozen=True)
class Record:
    """A finished job.

    Attributes
    ----------
    parent : str
        The job from whose point this one set out.
    seed : int
    picoseconds : float
        The MD that it took.
    start : float
        The CV at its point, from which its shot starts.
    outcome : list of str
        The basin that the forward and the backward half reach first; empty without a shot.
    """

    parent: str
    seed: int
    picoseconds: float
    start: float
    outcome: list[Outcome]

    @property
    def reactive(self) -> bool:
        """Whether the halves join the two basins; aimless shooting accepts exactly those shots."""
        return set(self.outcome) == {"A", "B"}


@dataclass(frozen=True)
class Window:
    """An umbrella window, which is run twice: as reached from below, and from above.

    Attributes
    ----------
    centre, spread : float
        In the unit of the CV. The force constant is kT over the square of the spread.
    neighbours : list of str
        The windows from which those two runs set out. An empty name stands for the user's structure.
    """

    centre: float
    spread: float
    neighbours: list[str]


@dataclass
class Manifest:
    """What defines the campaign, its windows, how many jobs are wanted at each place, and those that have ended."""

    folder: Path
    settings: dict[str, Setting] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    wanted: dict[str, int] = field(default_factory=dict)
    jobs: dict[str, Record] = field(default_factory=dict)
    crashes: list[str] = field(default_factory=list)
    windows: dict[str, Window] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._journalled = 0
        self._femtoseconds = sum(round(1000 * record.picoseconds) for record in self.jobs.values())

    @classmethod
    def open(cls, folder: Path) -> "Manifest":
        """Return the manifest of a folder, or an empty one."""
        if not (path := folder / NAME).exists():
            return cls(folder)
        try:
            content = json.loads(path.read_bytes())
            if content["format"] != _FORMAT:
                raise ValueError("another program wrote it")
            if content["version"] > _VERSION:
                raise ValueError(f"it has format {content['version']}; upgrade mdlangevin")
            if content["version"] == 1:
                content |= {"windows": {}, "settings": content["settings"] | {"use of windows": "no"}}
            jobs = {name: Record(**entry) for name, entry in (content["jobs"] | _journal(folder / JOURNAL)).items()}
            windows = {name: Window(**entry) for name, entry in content["windows"].items()}
            parts = content["settings"], content["notes"], content["wanted"], jobs, content["crashes"], windows
            return cls(folder, *parts)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: cannot be read as the manifest of a campaign: {error}") from None

    @property
    def picoseconds(self) -> float:
        """The MD of all finished jobs, which is the same in whatever order they ended."""
        return self._femtoseconds / 1000

    def agree(self, settings: dict[str, Setting]) -> None:
        """Record settings, or refuse them if the finished jobs were run with others."""
        for name, value in settings.items():
            if self.jobs and self.settings.get(name, value) != value:
                raise InputError(
                    f"{self.folder}: its shots were run with another {name} ({self.settings[name]}, not {value}); "
                    "repeat the first command, or choose another folder"
                )
        self.settings |= settings

    def add(self, name: str, record: Record) -> None:
        """Record a job that has ended."""
        before = self.jobs[name].picoseconds if name in self.jobs else 0.0
        self._femtoseconds += round(1000 * record.picoseconds) - round(1000 * before)
        self.jobs[name], self._journalled = record, self._journalled + 1
        if self._journalled > _JOURNAL_SHARE * len(self.jobs):
            return self.save()
        try:
            with (self.folder / JOURNAL).open("a") as stream:
                stream.write(json.dumps({name: vars(record)}) + "\n")
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InputError(f"{self.folder / JOURNAL}: cannot be written: {error.strerror or error}") from None

    def save(self) -> None:
        """Write the whole file atomically, with a line for each window and each job, and empty the journal."""
        head = {"format": _FORMAT, "version": _VERSION}
        parts = {name: getattr(self, name) for name in ("settings", "notes", "wanted", "crashes")}
        text = json.dumps(head | parts, indent=1)[:-2]
        for key, table in (("windows", self.windows), ("jobs", self.jobs)):
            rows = ",\n".join(f"  {json.dumps(name)}: {json.dumps(vars(table[name]))}" for name in sorted(table))
            text += f',\n "{key}": {{\n{rows}\n }}'
        write_text(self.folder / NAME, text + "\n}\n")
        (self.folder / JOURNAL).unlink(missing_ok=True)
        self._journalled = 0


def _journal(path: Path) -> dict[str, object]:
    """Return the jobs of a journal, without a last line that was cut off."""
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    return {name: entry for line in lines for name, entry in json.loads(line).items()}


def check_platform() -> None:
    """Refuse a system that cannot lock a folder."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        raise InputError(
            f"`shoot` runs on Linux and macOS, and not on {sys.platform}, which lacks fcntl's locks; on Windows use WSL"
        ) from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second campaign out of the folder. The system lifts the lock when this process ends, however it ends."""
    import fcntl

    try:
        folder.mkdir(parents=True, exist_ok=True)
        stream = (folder / ".lock").open("w")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from None
    with stream:
        with suppress(OSError):  # some file systems of clusters have no locks
            try:
                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{folder}: another `mdlangevin shoot` is running in this folder") from None
        yield
