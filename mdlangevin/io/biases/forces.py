"""What the readers of each program's biases share.

That is their result, `Forces`; where they may look, `Search`; the matching of a file of forces to the frames of a run;
and the refusal of a bias on another variable, which no fit can undo.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...ensemble.bias_columns import BiasColumn, BiasMark
from ...errors import InputError
from ..cv_files import TimedFile
from ..paths import listed
from ..records.colvars import NAME_WIDTH
from ..records.folders import Files, Folders
from ..records.gromacs import RunParameters
from ..records.record import Action
from ..text.columns import CVFile

ANYWAY = "forces=False (--no-forces) reads the CVs without the bias"
FEWEST_FRAMES = 5  # in which a bias must act, for its two or three parameters to be overdetermined
_PRINTED_TIME = 5.1e-5  # ps; the pull code prints four decimals


class UnusableBiasError(InputError):
    """The bias is known, and is not a force on the CVs. Any other InputError only says that its force is unknown."""


class Forces(NamedTuple):
    """One bias in the rows of a file.

    Attributes
    ----------
    rows : ndarray, (rows, 3, cvs)
        The force in kJ/mol per unit of the CV, the stiffness, and terms that sum to the energy; NaN where unknown.
    source : str
        Where they came from, in words that fit many files.
    columns : sequence of BiasColumn
        The columns of the file that this bias wrote.
    assumed, remedy : str
        What had to be taken for granted; and, where only the energy is known, what would give the force.
    """

    rows: np.ndarray
    source: str
    columns: Sequence[BiasColumn] = ()
    assumed: str = ""
    remedy: str = ""


Found = Forces | BiasMark


class Search(NamedTuple):
    """What the search for one run's bias goes by.

    Attributes
    ----------
    named : Files
        Those that the user named for the run.
    hills, inputs : callable
        Read a HILLS file, and a tpr or mdp file, each once.
    remarks : dict
        The files of which each remark is made, so that it is said once.
    umbrella : ndarray, (rows, cvs), optional
        The force of the umbrella that a window list gives the run, in the file's unit of energy.
    """

    folders: Folders
    named: Files
    hills: Callable[[str], Any]  # gives `Hills`, whose module imports this one
    inputs: Callable[[str], RunParameters]
    notes: list[str]
    remarks: dict[str, list[str]]
    umbrella: np.ndarray | None = None

    def remark(self, file: CVFile, text: str) -> None:
        """Say something of a file."""
        self.remarks.setdefault(text, []).append(file.series.name)


def no_forces(file: CVFile) -> np.ndarray:
    """Return the `Forces.rows` of a bias that does not act."""
    return np.zeros((len(file.series.values), 3, len(file.columns)))


def energy_alone(file: CVFile, energy: np.ndarray | float) -> np.ndarray:
    """Return the `Forces.rows` of a bias with this energy, and an unknown force."""
    rows = no_forces(file)
    rows[:, :2], rows[:, 2, 0] = np.nan, energy
    return rows


def times_of(file: CVFile) -> np.ndarray:
    """Return the time of each row in ps."""
    if file.series.times is None:
        raise InputError(f"{file.series.name} has no times, by which to place its bias")
    return file.series.times * (file.series.scale or 1.0)


def confirms(printed: np.ndarray, rebuilt: np.ndarray) -> bool:
    """Tell whether a printed energy is the rebuilt one in every frame, but for rounding and PLUMED's grids."""
    misses = abs(printed - rebuilt)
    return rms(misses) <= 0.01 * rms(printed) and not (misses > 0.02 * np.nanmax(abs(printed))).any()


def axis_named(file: CVFile, name: str) -> int | None:
    """Return the CV with this name, if any. PLUMED writes ``d.z`` as ``d_z`` in some names; Colvars cuts long ones."""
    plain, *names = (re.sub(r"\W", "_", one) for one in (name, *(column.name for column in file.columns)))
    if file.program == "Colvars" and len(plain) >= NAME_WIDTH - len("fa_"):
        plain, names = plain[:NAME_WIDTH], [one[: len(plain)] for one in names]
    return names.index(plain) if plain in names else None


def other_variables(file: CVFile, action: Action) -> list[str]:
    """Return the arguments of a bias that are neither CVs nor functions of them."""
    functions, others, waiting = dict(file.record.functions if file.record else {}), [], list(action.arguments)
    while waiting:
        if axis_named(file, name := waiting.pop()) is None:
            if name not in functions:
                others.append(name)
            waiting += functions.get(name, ())
            functions[name] = ()
    return others[::-1]


def on_other_variable(file: CVFile, evidence: str) -> UnusableBiasError:
    """Return the refusal of a bias that acts on something else than the CVs."""
    names = listed(column.name or "q" for column in file.columns)
    return UnusableBiasError(
        f"{file.series.name}: {evidence}. A bias on a variable other than the CVs ({names}) changes their dynamics in "
        f"a way that no fit can undo; make that variable a CV too, or use other runs. {ANYWAY}"
    )


def rms(values: np.ndarray) -> float:
    """Return the root mean square of the values that are known, or infinity if none is."""
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.inf


def matching_rows(ours: TimedFile, theirs: TimedFile) -> np.ndarray:
    """Return for each of our rows the one of theirs with its time in the same run, or -1."""
    one, other = ours.file.series, theirs.file.series
    if one.times is None or one.rounding is None or one.scale is None or other.times is None:
        raise InputError(f"without times in both, its frames cannot be found in {other.name}")
    if len(ours.timeline.runs) != len(theirs.timeline.runs):
        raise InputError(f"it holds {len(ours.timeline.runs)} run(s) and {other.name} {len(theirs.timeline.runs)}")
    matches = np.full(len(one.times), -1)
    for runs in zip(ours.timeline.runs, theirs.timeline.runs, strict=True):
        rows, candidates = (np.concatenate([stretch.frames for stretch in run]) for run in runs)
        times, stamps = one.times[rows] * one.scale, other.times[candidates] * (other.scale or 1.0)
        closest = np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
        # Round times look more coarsely printed than they are.
        rounding = np.minimum(one.rounding[rows] * one.scale, 1e-3 + 2e-7 * abs(times))
        found = abs(stamps[closest] - times) <= rounding / 2 + _PRINTED_TIME
        matches[rows[found]] = candidates[closest[found]]
    if (matches < 0).all():
        raise InputError(f"{other.name} has no row at the time of any frame")
    return matches
