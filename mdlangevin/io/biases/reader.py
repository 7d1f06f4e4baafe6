"""Giving each run the sum of the forces that its files tell, and marking it with the biases that they leave unknown."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...ensemble import BiasMark, HarmonicBias
from ...ensemble.bias import umbrella_force
from ...ensemble.bias_columns import BiasColumn
from ...ensemble.fields import Fields, Period
from ...errors import InputError
from ..cv_files import TimedFile, acting_biases, periods_of, with_periods
from ..paths import Paths, expand, join_parts, listed, regular_file
from ..records.folders import Files, Folders, Role, role_of
from ..records.gromacs import RunParameters, common_temperature, read_parameters
from ..records.record import Record
from ..text.columns import CVFile
from ..timeseries import required_part
from .colvars import colvars_biases
from .forces import Forces, Found, Search
from .gromacs import gromacs_biases
from .hills import read_hills
from .plumed import dump_line, plumed_biases

ForceFiles = Paths | bool | None
"""The files that tell the force of a bias; True or None to look for them, and False to ignore any bias."""


class BiasReader:
    """Reads the bias of one run after another, and gathers what there is to say of them.

    Parameters
    ----------
    forces : ForceFiles
    runs : sequence of sequence of str
        The pieces of each run.
    temperature : float or None
        As the user gave it.
    notes : list of str
    energy : float, optional
        The kJ/mol in the unit of the energies that PLUMED and Colvars printed, as the user gave it.

    Attributes
    ----------
    marks : list of BiasMark
        The biases whose force could not be had.
    """

    def __init__(
        self,
        forces: ForceFiles,
        runs: Sequence[Sequence[str]],
        temperature: float | None,
        notes: list[str],
        energy: float | None = None,
    ) -> None:
        self._active, self._temperature, self._energy, self._notes = forces is not False, temperature, energy, notes
        self._sizes: set[int] = set()
        self._search = Search(Folders(), {}, cache(partial(read_hills, notes=notes)), cache(self._input), notes, {})
        named = [] if forces is None or isinstance(forces, bool) else expand(forces, notes)
        shares = zip(runs, self._shared(named, len(runs)), strict=True)
        self._runs = {path: (parts, share) for parts, share in shares for path in parts}
        self._used_inputs: list[RunParameters] = []
        self._assumed: list[str] = []
        self.marks: list[BiasMark] = []

    @property
    def unread(self) -> list[str]:
        """The names of the `marks`."""
        return list(dict.fromkeys(mark.name for mark in self.marks))

    def record_of(self, file: CVFile) -> Record | None:
        """Return what the input of PLUMED or Colvars says of a file, if one wrote it."""
        named, is_plumed = self._runs[file.series.name][1], file.program == "PLUMED"
        return self._search.folders.record_of(file.series.name, file.fields, is_plumed, named) if file.program else None

    def energy_of(self, file: CVFile) -> float | None:
        """Return the kJ/mol in a file's unit of energy, as the user or else its record says."""
        return self._energy or (file.record.energy if file.record else None)

    def with_forces(
        self, loaded: TimedFile, period: Period = None, *, topology: str = "", umbrella: HarmonicBias | None = None
    ) -> TimedFile:
        """Return a run with the forces in its series. Those of a window's `umbrella` are added if there are others."""
        periods = periods_of([loaded.file], period)
        file = with_periods(loaded.file, periods)
        held = None if umbrella is None else umbrella_force(umbrella, file.series.values, periods)
        with np.errstate(all="ignore"):
            found = self._found(TimedFile(file, loaded.timeline), topology, held) if self._active else []
        forces = [one for one in found if isinstance(one, Forces)]
        accounted = {column for one in forces for column in one.columns}
        left = {column: values for column, values in file.biases.items() if column not in accounted}
        self._mark(file, left, [one for one in found if isinstance(one, BiasMark)], umbrella is not None)
        if not (forces := [one for one in forces if one.rows[:, 0].any()]):
            return loaded
        self._assumed += [one.assumed for one in forces if one.assumed]
        rows, sources = np.sum([one.rows for one in forces], axis=0), "; ".join(one.source for one in forces)
        if umbrella is not None and held is not None:
            spring = np.broadcast_to(umbrella.spring, held.shape)
            rows += np.stack([held, spring, held**2 / (2 * np.maximum(spring, 1e-300))], axis=1)
        if needed := required_part(rows):
            remedy = next((one.remedy for one in forces if one.remedy), "print the force")
            self._search.remark(
                file,
                f"only the energy of the bias is known, from {sources}, so the run gives a profile and no dynamics; "
                f"for those, {remedy}",
            )
        else:
            self._search.remark(file, f"the force of the bias was taken, in kJ/mol, from {sources}")
        rows[np.setdiff1d(np.arange(len(rows)), loaded.used_rows()), needed:] = 0.0  # these rows are no frames
        if np.isnan(rows[:, needed]).any():
            self._search.remark(file, "some frames lack the force of the bias, and count as missing")
        return TimedFile(replace(loaded.file, series=replace(file.series, forces=rows)), loaded.timeline)

    def refuse_named(self, path: str) -> None:
        """Refuse the files that were named for a saved ensemble, which keeps no times to match them by."""
        if self._runs[path][1]:
            raise InputError(f"{path}: a saved ensemble takes no forces; give them with the files that it came from")

    def finish(self) -> float | None:
        """Write the notes. Return the temperature in K: the user's, or else that of the pulled runs' inputs."""
        self._notes += [f"{listed(names, 3)}: {remark}" for remark, names in self._search.remarks.items()]
        if self._temperature is None and (unread := [run.unread for run in self._used_inputs if run.unread]):
            self._notes.append(f"the temperature is unknown: {unread[0]}, or give temperature (-T)")
        return common_temperature(self._used_inputs, self._temperature, self._notes)

    def added_to(self, bias_columns: Sequence[str], marks: Sequence[BiasMark], assumed: Sequence[str]) -> Fields:
        """Return these fields of an ensemble with what was found."""
        names, own = [*bias_columns, *self.unread], [*marks, *self.marks]
        own = own if self._active else [BiasMark(name, ignored=True) for name in names]
        return Fields(
            bias_columns=list(dict.fromkeys(names)),
            bias_marks=list(dict.fromkeys(own)),
            assumed=list(dict.fromkeys([*assumed, *self._assumed])),
        )

    def _shared(self, files: Sequence[str], runs: int) -> list[Files]:
        """Share files among runs: of each role one for each run in order, or else all of them for every run."""
        groups: dict[Role, list[list[str]]] = {}
        for parts in join_parts(files):
            if not (role := role_of(parts[0])):
                raise InputError(
                    f"{parts[0]}: is not a pullf, pullx, tpr, mdp or HILLS file, nor PLUMED's or Colvars' input or "
                    "forces, so it tells no bias"
                )
            groups.setdefault(role, []).append(parts)
        shares = [Files() for _ in range(runs)]
        for role, of_role in groups.items():
            is_one = len(of_role) == 1 and role in ("input", "plumed", "colvars", "hills")
            if is_one or (role == "hills" and (runs == 1 or self._of_walkers(of_role[0][0]))):
                of_role = [[path for parts in of_role for path in parts]] * runs
            if len(of_role) != runs:
                raise InputError(
                    f"{listed([parts[0] for parts in of_role], 3)}: {len(of_role)} {role} file(s) for {runs} run(s); "
                    "give one for each, in the same order"
                )
            for share, paths in zip(shares, of_role, strict=True):
                share[role] = paths
        return shares

    def _of_walkers(self, path: str) -> bool:
        try:
            return self._search.hills(path).shared
        except InputError:  # it is said where the hills are needed
            return False

    def _input(self, path: str) -> RunParameters:
        """Read an input. The tprs of many shots differ in velocities only, so gmx is asked about one of a size."""
        size = regular_file(path).stat().st_size
        run = read_parameters(path, quick=size in self._sizes)
        if not run.others:
            self._sizes.add(size)
        return run

    def _found(self, loaded: TimedFile, topology: str, umbrella: np.ndarray | None) -> list[Found]:
        file = loaded.file
        parts, named = self._runs.get(file.series.name, ([], {}))
        if not parts:
            return []
        stated = self.energy_of(file)
        search = self._search._replace(named=named, umbrella=None if umbrella is None else umbrella / (stated or 1.0))
        if file.program == "Colvars" and "hills" not in named:
            found = colvars_biases(file, search, bool(stated))
        else:
            found = plumed_biases(loaded, search) if file.program != "trajectory" or "hills" in named else []
        if not stated and any(isinstance(one, Forces) for one in found):
            self._assumed.append("the energies of the bias are in kJ/mol (--input-energy-unit)")
        found = [one._replace(rows=one.rows * (stated or 1.0)) if isinstance(one, Forces) else one for one in found]
        if file.driven:
            remedy = "it drives the run, and records no force; use other runs"
            found.append(BiasMark(f"{file.driven} in the title", remedy, False))
        pulled, run = gromacs_biases(loaded, parts, topology, search)
        if run and any(isinstance(one, Forces) for one in pulled):
            self._used_inputs.append(run)
        return found + pulled

    def _mark(self, file: CVFile, left: dict[BiasColumn, np.ndarray], found: list[BiasMark], is_window: bool) -> None:
        """Keep and remark on the marks: of the columns that gave no force, and of what else was found."""
        acting = acting_biases(left)
        marks = {one.name: BiasMark(one.name, _remedy(file, one, left)) for one in left if one.name in acting}
        marks |= {mark.name: mark for mark in found}
        for column, values in left.items():
            if column.kind == "centre" and len(np.unique(values[np.isfinite(values)])) > 1 and not is_window:
                self._search.remark(file, f"{column.name} is the moving reference of a restraint: the run was steered")
        self.marks += [mark for mark in marks.values() if mark not in self.marks]
        shows = "shows a bias other than the umbrellas of the list" if is_window else "shows a bias, but not its force"
        for remedy in dict.fromkeys(mark.remedy for mark in marks.values()) if self._active else ():
            names = listed(name for name, mark in marks.items() if mark.remedy == remedy)
            self._search.remark(file, f"{names} {shows}; {remedy}")


def _remedy(file: CVFile, column: BiasColumn, columns: Iterable[BiasColumn]) -> str:
    """Return what would give the force of a bias of which only a column is known."""
    if column.cv.isdecimal():
        return "put the run's pullf, tpr or mdp file beside it, or name it with forces (--forces)"
    label = column.action
    if not column.name.startswith(f"{label}."):
        return "give each run a HarmonicBias, a RecordedBias or a function V(q, t)"
    if centres := [other for other in columns if other.action == label and other.kind == "centre"]:
        return f"print {label}.{centres[0].cv}_kappa, and the centre and spring of any other argument of {label}"
    return (
        f"name PLUMED's input or the HILLS with forces (--forces), print {label}.* for a moving restraint, or add "
        f"{dump_line(file)} to the input"
    )
