"""The record of a campaign. A job counts once it is written here, and a decision once made is never made again."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from ..errors import InputError
from ..io.paths import CAMPAIGN_MANIFEST
from ..runtime.files import write_text

NAME = CAMPAIGN_MANIFEST
_FORMAT, _VERSION = "mdlangevin campaign", 1

Outcome = Literal["A", "B", "uncommitted"]
Setting = str | float | list[float] | None


@dataclass(frozen=True)
class Record:
    """A finished job.

    Attributes
    ----------
    parent : str
        The job from whose shooting point this one set out.
    seed : int
    picoseconds : float
        The MD that it took.
    start : float
        The CV at its shooting point.
    outcome : list of str
        The basin that the forward and the backward half reach first.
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


@dataclass
class Manifest:
    """What defines the campaign, how many shots are wanted from each place, and the jobs that have ended."""

    folder: Path
    settings: dict[str, Setting] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    wanted: dict[str, int] = field(default_factory=dict)
    jobs: dict[str, Record] = field(default_factory=dict)
    crashes: list[str] = field(default_factory=list)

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
            jobs = {name: Record(**entry) for name, entry in content["jobs"].items()}
            return cls(folder, content["settings"], content["notes"], content["wanted"], jobs, content["crashes"])
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: cannot be read as the manifest of a campaign: {error}") from None

    @property
    def picoseconds(self) -> float:
        """The MD of all finished jobs."""
        return sum(sorted(record.picoseconds for record in self.jobs.values()))

    def agree(self, settings: dict[str, Setting]) -> None:
        """Record settings, or refuse them if the finished jobs were run with others."""
        for name, value in settings.items():
            if self.jobs and self.settings.get(name, value) != value:
                raise InputError(
                    f"{self.folder}: its shots were run with another {name} ({self.settings[name]}, not {value}); "
                    "repeat the first command, or choose another folder"
                )
        self.settings |= settings

    def save(self) -> None:
        """Write the file atomically, with a line for each job."""
        head = {"format": _FORMAT, "version": _VERSION}
        parts = {name: getattr(self, name) for name in ("settings", "notes", "wanted", "crashes")}
        rows = (f"  {json.dumps(name)}: {json.dumps(asdict(self.jobs[name]))}" for name in sorted(self.jobs))
        jobs = ",\n".join(rows)
        write_text(self.folder / NAME, f'{json.dumps(head | parts, indent=1)[:-2]},\n "jobs": {{\n{jobs}\n }}\n}}\n')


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
