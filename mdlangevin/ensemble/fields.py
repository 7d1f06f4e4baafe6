"""The arguments and the attributes of an `Ensemble`, for the code that it is built on."""

from collections.abc import Iterable, Sequence
from typing import Literal, Protocol, TypedDict, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .bias import Bias, GivenBias, HarmonicBias
from .bias_columns import BiasMark
from .rotamers import Rotamers
from .topology_mass import TopologyMass

_T = TypeVar("_T")
Period = float | Sequence[float | None] | None
Kind = Literal["", "shot", "chain", "window", "equilibrium", "stopped"]
SHOTS = "shot", "stopped", "chain"
"""What a run is declared to be; empty if nothing is declared."""


class Fields(TypedDict, total=False):
    """Any of the arguments of `Ensemble`."""

    runs: Iterable[ArrayLike]
    dt: float | Sequence[float]
    period: Period
    names: str | Sequence[str] | None
    units: str | Sequence[str] | None
    temperature: float | None
    shots: Iterable[int] | None
    directions: Iterable[int] | None
    origins: Sequence[str] | None
    basins: Sequence[float] | None
    bias: GivenBias
    bias_columns: Sequence[str]
    topology_mass: TopologyMass | None
    notes: Sequence[str]
    kinds: Kind | Sequence[Kind]
    start_bias: HarmonicBias | Sequence[HarmonicBias | None] | None
    profile_only: bool | Sequence[bool]
    bias_marks: Sequence[BiasMark]
    assumed: Sequence[str]
    rotamers: Sequence[Rotamers]


class EnsembleLike(Protocol):
    """What joining and saving read of an `Ensemble`."""

    runs: list[np.ndarray]
    dt: float
    periods: tuple[float | None, ...]
    names: tuple[str, ...]
    units: tuple[str, ...]
    temperature: float | None
    shots: np.ndarray
    directions: np.ndarray
    origins: tuple[str, ...]
    basins: tuple[float, float] | None
    bias: tuple[Bias | None, ...] | None
    bias_columns: tuple[str, ...]
    topology_mass: TopologyMass | None
    notes: tuple[str, ...]
    spacings: np.ndarray
    kinds: tuple[Kind, ...]
    start_bias: tuple[HarmonicBias | None, ...]
    profile_only: tuple[bool, ...]
    bias_marks: tuple[BiasMark, ...]
    assumed: tuple[str, ...]
    rotamers: tuple[Rotamers, ...]

    @property
    def n_cvs(self) -> int: ...
    @property
    def source(self) -> str: ...
    def __len__(self) -> int: ...


def default_names(cvs: int) -> list[str]:
    """Return the names of CVs that have none."""
    return ["q"] if cvs == 1 else [f"q{axis + 1}" for axis in range(cvs)]


def per_cv(value: Sequence[_T] | _T, cvs: int, what: str) -> list[_T]:
    """Return an argument that is one value for all CVs, or one for each, as a list."""
    several = np.iterable(value) and not isinstance(value, str)
    values = list(cast(Sequence[_T], value)) if several else [cast(_T, value)] * cvs
    if len(values) != cvs:
        raise InputError(f"give one {what} for each of the {cvs} CVs, not {len(values)}")
    return values


def per_run(value: Iterable[_T] | _T, runs: int, what: str) -> tuple[_T, ...]:
    """Return an argument that is one value for all runs, or one for each, as a tuple."""
    several = np.iterable(value) and not isinstance(value, str)
    return one_per_run(cast(Iterable[_T], value), runs, what) if several else (cast(_T, value),) * runs


def one_per_run(values: Iterable[_T], runs: int, what: str) -> tuple[_T, ...]:
    """Return an argument that must have a value for each run, as a tuple."""
    if not np.iterable(values) or len(entries := tuple(values)) != runs:
        raise InputError(f"{what} needs one entry for each of the {runs} runs")
    return entries


def biases_of(ensemble: EnsembleLike) -> tuple[Bias | None, ...]:
    """Return the bias of each run, also where no run has one."""
    return ensemble.bias or (None,) * len(ensemble)


def compact(values: Sequence[_T]) -> Sequence[_T] | _T:
    """Return the value that all runs share, or else the values."""
    return values[0] if len(set(values)) == 1 else values
