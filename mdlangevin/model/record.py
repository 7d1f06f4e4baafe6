"""What a model remembers of how it was made."""

from dataclasses import dataclass
from typing import Literal

from ..ensemble import Bias

Estimator = Literal["marginal", "overdamped", "corrected", "uncorrected", "volterra", "profile"]
MassSource = Literal["given", "topology", "equipartition", "fitted", "none"]


@dataclass(frozen=True)
class LagScan:
    """The overdamped fits at lags that double.

    Attributes
    ----------
    lags : tuple of float
        In ps.
    timescales : tuple of tuple of float
        The three slowest relaxation times of each fit in ps: its implied time scales.
    diffusion, errors : tuple of float
        The geometric mean of each fit's diffusion coefficient over the data, and its relative statistical error.
    markovian : bool or None
        Whether the chosen lag agrees with the next; None if the runs are too short or too few to tell.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> model = ml.fit(examples.shots(), method="overdamped", progress=False)
    >>> model.tau in model.record.lags.lags
    True
    """

    lags: tuple[float, ...]
    timescales: tuple[tuple[float, ...], ...]
    diffusion: tuple[float, ...]
    errors: tuple[float, ...]
    markovian: bool | None


@dataclass(frozen=True)
class FitRecord:
    """The settings and the course of a fit.

    Attributes
    ----------
    method : str
        "marginal", "overdamped", "corrected", "uncorrected" or "volterra"; "profile" if no dynamics were fitted.
    tau, dt : float
        Spacing of the frames that were fitted, and of those that were given, in ps.
    source, digest : str
        The files, and a checksum of the values.
    runs, frames, samples : int
        Runs given, frames fitted, and the independent samples that the errors rest on.
    mass_source : str
        "given", "topology", "equipartition" or "fitted"; "none" for an overdamped model.
    automatic : bool
        Whether memory, friction and noise were all left to the data.
    converged : bool
    history : tuple of float
        For the paper's estimators the mean friction after each iteration, beginning with the uncorrected one. For
        the marginal likelihood, minus its logarithm at each step of the last fit.
    choices : tuple of str
        What was chosen, and why.
    noise : tuple of float
        Standard deviation of the observation noise on each CV that was given or comes from rounding.
    bias : tuple or None
        The bias of each run. A file keeps only that a run had a `RecordedBias`, not its forces.
    lags : LagScan or None
        For an overdamped model.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> record = examples.study().model.record
    >>> record.method, record.runs, record.converged
    ('marginal', 200, True)
    """

    method: Estimator
    tau: float
    dt: float
    source: str
    digest: str
    runs: int
    frames: int
    samples: int
    mass_source: MassSource
    automatic: bool
    converged: bool
    history: tuple[float, ...]
    choices: tuple[str, ...]
    noise: tuple[float, ...]
    bias: tuple[Bias | None, ...] | None
    lags: LagScan | None = None
