"""What to read: the trajectories of each run, how the user's Universe would open them, and which atoms they hold."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
from MDAnalysis import AtomGroup, Universe
from MDAnalysis.coordinates.base import ProtoReader
from scipy.sparse.csgraph import connected_components

from ..cvs.groups import as_group, bond_graph
from ..errors import InputError
from ..io.paths import expand, join_parts, listed
from ..io.topology import Index, index_groups, select
from ..io.trajectory import EVERY_FRAME, FrameChoice, Opener, Trajectory
from ..runtime.files import PathLike
from ..runtime.mdanalysis_private import is_continuous

if TYPE_CHECKING:
    import mdtraj

Files: TypeAlias = "PathLike | mdtraj.Trajectory | Iterable[PathLike] | Iterable[mdtraj.Trajectory] | None"

_WATER = ["SOL", "WAT", "HOH", "H2O", "TIP3", "TIP4", "TIP5", "SPC", "T3P", "T4P"]


class Source(NamedTuple):
    """A trajectory to project.

    Attributes
    ----------
    name : str
        As the user gave it.
    content : str, MDAnalysis reader or mdtraj.Trajectory
        The absolute path, or the object in memory.
    opener : Opener
        How the user's Universe opens such a file.
    in_universe : bool
        Whether it is the trajectory that the Universe has open.
    choice : FrameChoice
        The frames that are enough, if they prove to be evenly spaced.
    """

    name: str
    content: Trajectory
    opener: Opener = Opener()
    in_universe: bool = False
    choice: FrameChoice = EVERY_FRAME

    def __str__(self) -> str:
        return self.name


def runs_of(files: Files, universe: Universe, notes: list[str]) -> list[list[Source]]:
    """Return the trajectories of each run: one, or the pieces of a continued run. Shots are never chained."""
    reader = getattr(universe, "trajectory", None)
    readers: list[ProtoReader] = [] if reader is None else list(getattr(reader, "readers", [reader]))
    if files is None:
        return _of_universe(reader, readers, notes)
    entries = (
        [files] if hasattr(files, "xyz") or not isinstance(files, Iterable) or isinstance(files, str) else list(files)
    )
    if entries and all(hasattr(entry, "xyz") for entry in entries):
        return [[Source(f"trajectory {index}", entry)] for index, entry in enumerate(entries)]
    open_files = {_absolute(one.filename): one for one in readers if _has_file(one)}
    openers = {_ending(path): Opener.like(one) for path, one in open_files.items()}
    # Options given with a topology alone can only be meant for the trajectories that come later.
    alone = len(open_files) == 1 and str(readers[0].filename) == str(universe.filename) and len(readers[0]) == 1
    default = Opener(None, Opener.like(readers[0]).options) if alone else Opener()

    def source_of(name: str) -> Source:
        if own := open_files.get(path := _absolute(name)):
            return _of_reader(name, own)
        return Source(name, path, openers.get(_ending(name), default))

    runs = [[source_of(name) for name in parts] for parts in join_parts(expand(cast(list[PathLike], entries), notes))]
    _check_inherited([source for run in runs for source in run], notes)
    return runs


def stated_spacing(runs: list[list[Source]], universe: Universe, notes: list[str]) -> float | None:
    """Return the frame spacing in ps that the Universe's `dt` states for all these trajectories, if it does."""
    sources = [source for run in runs for source in run]
    spacing, *others = {source.opener.spacing for source in sources}
    if spacing is None or others:
        return None
    if not any(source.in_universe for source in sources) and len(universe.trajectory) > 1:
        notes.append(
            f"{listed(sources, 3)}: took the frame spacing from the Universe's own trajectory, {spacing:g} ps; give dt "
            "if that is wrong"
        )
    return spacing


def _of_universe(reader: ProtoReader | None, readers: list[ProtoReader], notes: list[str]) -> list[list[Source]]:
    if reader is None:
        raise InputError("no files were given, and the Universe has no trajectory")
    if not all(map(_has_file, readers)):
        names = [f"the Universe's trajectory{f' {index}' * (len(readers) > 1)}" for index in range(len(readers))]
        runs = [[_of_reader(name, one)] for name, one in zip(names, readers, strict=True)]
    else:
        by_name = {str(one.filename): one for one in readers}
        runs = [[_of_reader(name, by_name[name]) for name in parts] for parts in join_parts(expand(by_name, notes))]
    return [[source for run in runs for source in run]] if is_continuous(reader) else runs


def _of_reader(name: str, reader: ProtoReader) -> Source:
    """Return the trajectory of a reader of the Universe. Its file is opened again where that gives the same."""
    again = _has_file(reader) and type(reader).__module__.startswith("MDAnalysis.")
    return Source(name, _absolute(reader.filename) if again else reader, Opener.like(reader), in_universe=True)


def _check_inherited(sources: list[Source], notes: list[str]) -> None:
    """Note a reader of the user's own that does not record its arguments, as MDAnalysis's do."""
    for kind in dict.fromkeys(source.opener.reader for source in sources if not source.in_universe):
        if kind and not kind.__module__.startswith("MDAnalysis.") and not hasattr(kind.__init__, "__wrapped__"):
            notes.append(
                f"{kind.__name__} opens the files with the defaults of its own options; decorate its __init__ with "
                "MDAnalysis.lib.util.store_init_arguments to pass on those of the Universe"
            )


def _has_file(reader: ProtoReader) -> bool:
    """Tell whether a reader reads a file, and not memory or a stream."""
    name = getattr(reader, "filename", None)
    return reader.format != "MEMORY" and isinstance(name, str | Path) and os.path.isfile(name)  # noqa: PTH113


def _absolute(name: PathLike) -> str:
    """Return a path that also holds in a worker, which may have another working folder."""
    return os.path.abspath(name)  # noqa: PTH100


def _ending(name: str) -> str:
    return os.path.splitext(name.removesuffix(".gz").removesuffix(".bz2"))[1].lower()  # noqa: PTH122  (Path is slow)


class StoredAtoms:
    """Finds the wanted atoms in a file that may store only some of the topology's (``compressed-x-grps``, a dump).

    Parameters
    ----------
    universe : Universe
    wanted, required : ndarray
        The atoms to read, and those of them that cannot be done without.
    stored : AtomGroup or str, optional
        The stored atoms. By default they are inferred where all usual choices of that size agree.
    index : path or mapping, optional
        Index groups, to name `stored` or as such choices.
    """

    def __init__(
        self, universe: Universe, wanted: np.ndarray, required: np.ndarray, stored: AtomGroup | str | None, index: Index
    ) -> None:
        self.n_atoms, self.given = len(universe.atoms), None
        self.needed = np.isin(wanted, required)
        ids = getattr(universe.atoms, "ids", np.arange(self.n_atoms))
        ids = ids if (np.diff(np.sort(ids)) > 0).all() else np.arange(self.n_atoms)
        self.ids = ids[wanted] + (ids.min() == 0)  # LAMMPS counts from 1
        self.choices: dict[int, list[tuple[str, np.ndarray]]] = {}
        if stored is None:
            choices = list(_usual_groups(universe, required, index))
        else:
            group = select(universe, stored, index) if isinstance(stored, str) else as_group(stored, "stored")
            # mdrun writes its atoms in the order of the topology; trjconv in that of the index group.
            atoms = group.ix if not isinstance(stored, str) or stored in index_groups(index) else np.sort(group.ix)
            if len(missing := np.setdiff1d(required, atoms)):
                raise InputError(f"the stored atoms lack {len(missing)} of the CV's, the first at index {missing[0]}")
            choices, self.given = [("", atoms)], len(atoms)
        for what, atoms in choices:
            if len(atoms) < self.n_atoms and atoms.max(initial=0) < self.n_atoms and np.isin(required, atoms).all():
                place = np.full(self.n_atoms, -1)
                place[atoms] = np.arange(len(atoms))
                self.choices.setdefault(len(atoms), []).append((what, place[wanted]))
        self.choices[self.n_atoms] = [("", wanted)]

    def locate(self, name: str, notes: list[str], count: int, ids: np.ndarray | None = None) -> np.ndarray:
        """Return the places of the wanted atoms in the file `name` of `count` atoms; -1 where one is not stored.

        `ids` are those of the file's atoms, in rising order, if it lists them.
        """
        if ids is not None and count < self.n_atoms:
            places = np.searchsorted(ids, self.ids).clip(max=count - 1)
            if (lacking := (ids[places] != self.ids) & self.needed).any():
                raise InputError(f"{name}: the dump lacks the atom with id {self.ids[lacking][0]}, which the CV needs")
            return np.where(ids[places] == self.ids, places, -1)
        choices = self.choices.get(count, [])
        agreed = np.all([places == choices[0][1] for _, places in choices], axis=0)
        if choices and agreed[self.needed].all():
            if choices[0][0]:
                notes.append(
                    f"the files hold {count} of the topology's {self.n_atoms} atoms, taken to be {choices[0][0]}"
                )
            return np.where(agreed, choices[0][1], -1)
        if count > self.n_atoms:
            remedy = "they do not belong together"
        elif self.given:
            remedy = f"the atoms named as stored are {self.given}"
        else:
            remedy = (
                "name the stored atoms (in GROMACS the group of compressed-x-grps) with `stored`, as an index group or "
                "a selection, or give a topology of just those (gmx convert-tpr)"
            )
        raise InputError(f"{name}: holds {count} atoms and the topology {self.n_atoms}; {remedy}")


def _usual_groups(universe: Universe, required: np.ndarray, index: Index) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the sets of atoms that people store."""
    for name, atoms in index_groups(index).items():
        yield f"the index group {name!r}", np.asarray(atoms, np.int64)
    yield "the atoms of the CV", required
    if (bonds := bond_graph(universe)) is not None:
        molecules = connected_components(bonds, directed=False)[1]
        yield "the molecules of the CV", np.flatnonzero(np.isin(molecules, molecules[required]))
    if hasattr(universe.atoms, "resnames"):
        water = np.isin(universe.residues.resnames, _WATER)
        yield "all but the water", np.flatnonzero(~water[universe.atoms.resindices])
