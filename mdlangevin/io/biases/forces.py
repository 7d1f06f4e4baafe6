"""What the readers of a bias share: the forces that they return, and their refusal of a bias that no fit can undo."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...ensemble.bias_columns import BiasColumn
from ...errors import InputError
from ..paths import listed
from ..text.columns import TextFile

ANYWAY = "forces=False (--no-forces) reads the CVs without the bias"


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
    """

    rows: np.ndarray
    source: str
    columns: Sequence[BiasColumn] = ()


def no_forces(file: TextFile) -> np.ndarray:
    """Return the `Forces.rows` of a bias that does not act."""
    return np.zeros((len(file.series.values), 3, len(file.columns)))


def axis_named(file: TextFile, name: str) -> int | None:
    """Return the CV with this name, if there is one. PLUMED writes the argument ``d.z`` as ``d_z`` in some names."""
    names = [re.sub(r"\W", "_", column.name) for column in file.columns]
    return names.index(plain) if (plain := re.sub(r"\W", "_", name)) in names else None


def on_other_variable(file: TextFile, evidence: str) -> UnusableBiasError:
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
