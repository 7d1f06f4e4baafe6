"""What the input of PLUMED or of Colvars says of the file that a run printed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..text.labels import Column


class Action(NamedTuple):
    """A statement of an input: what it is, as the program spells it, and the values that it acts on."""

    kind: str
    label: str
    arguments: Sequence[str] = ()
    keywords: Mapping[str, str] = {}

    def name_in(self, source: str) -> str:
        """Return its name for a message, given the input that holds it."""
        return f"{self.kind} in {Path(source).name}" if self.kind else self.label


class Record(NamedTuple):
    """The input of one run. Whatever it does not say is empty.

    Attributes
    ----------
    source : str
    biases : sequence of Action
    variables : mapping
        By its name, the unit and the period in which a variable is printed.
    time, energy : float or None
        The ps and the kJ/mol in one printed unit.
    functions : mapping
        By its name, the variables from which one is computed.
    stride : int
        The steps between rows.
    dumps : sequence of str
        The files into which the forces were printed.
    replica : str
        The suffix that a replica adds to the names of its files, such as ``.3``.
    certain : bool
        False if it only may be this run's: its biases then count only where the output bears them out.
    """

    source: str
    biases: Sequence[Action] = ()
    variables: Mapping[str, Column] = {}
    time: float | None = None
    energy: float | None = None
    functions: Mapping[str, Sequence[str]] = {}
    stride: int = 1
    dumps: Sequence[str] = ()
    replica: str = ""
    certain: bool = True
