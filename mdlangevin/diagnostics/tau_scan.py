"""Fits across tau. Numbers that hold still as tau changes can be believed."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from ..dynamics import Estimate, Position
from ..dynamics.uncertainty import UNKNOWN, positive_text
from ..ensemble import Ensemble
from ..errors import InputError, MdlangevinWarning
from ..inference import fit
from ..inference.fitting import FitOptions
from ..inference.lag_time import coarse_strides, fine_stride
from ..inference.options import METHODS, Method
from ..kinetics.regions import Place, centre_of, format_position
from ..model import Model
from ..model.summary import in_columns
from ..runtime.progress import Progress, stage, step
from ..runtime.workers import distributed_map
from ..sampling.checks import check_motion
from ..sampling.runs import showing_dynamics, unwrapped_runs
from .checks.assumptions import TauWindow
from .diagnosis import diagnose
from .findings import Verdict, Word

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False)
class ScanRow:
    """One fit. What it cannot give is NaN; if it failed, the model is None and `note` says why."""

    tau: float
    method: Method
    model: Model | None
    barrier: Estimate = UNKNOWN
    friction: Estimate = UNKNOWN
    time: Estimate = UNKNOWN
    verdict: Verdict = "bad"
    note: str = ""
    overall: Word = "bad"  # the verdict, with "unconfirmed" told from "doubtful"


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """Barrier (kT), friction at the start (1/ps) and passage time (ps) of each fit, all between the same places.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> [row.tau for row in examples.tau_scan().rows]
    [0.02, 0.04]
    """

    rows: tuple[ScanRow, ...]
    start: Place
    top: Position | None
    end: Place | None
    window: TauWindow

    def table(self) -> list[list[str]]:
        """Return the header and a line for each fit, as text.

        Returns
        -------
        list of list of str
            The header names the units.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> examples.tau_scan().table()[0][:4]
        ['method', 'tau (ps)', 'hidden', 'barrier (kT)']
        """
        lines = [["method", "tau (ps)", "hidden", "barrier (kT)", "friction (1/ps)", "time (ps)", "verdict"]]
        for row in self.rows:
            barrier, *positive = (Estimate(found.value, found.error) for found in (row.barrier, row.friction, row.time))
            numbers = str(barrier), *map(positive_text, positive)
            lines.append(
                [row.method, f"{row.tau:g}", str(row.model.memory) if row.model else "", *numbers, row.overall]
            )
        return lines

    def summary(self) -> str:
        """Return the table with its legend.

        Returns
        -------
        str

        Examples
        --------
        >>> from mdlangevin import examples
        >>> examples.tau_scan().summary().splitlines()[1].split()[:2]
        ['marginal', '0.02']
        """
        lines = in_columns(self.table())
        places = f"Friction at {format_position(centre_of(self.start))}."
        if self.top is not None:
            places += f" Barrier from there to {format_position(self.top)}."
        if self.end is not None:
            places += f" Time from there to first reaching {format_position(centre_of(self.end))}."
        notes = [f"{row.method} at {row.tau:g} ps: {row.note}" for row in self.rows if row.note]
        return "\n".join([*lines, places, f"Window for the paper's estimator: {self.window}.", *notes])

    def __repr__(self) -> str:
        return self.summary()


def scan(
    ensemble: Ensemble,
    taus: Sequence[float] | None = None,
    methods: Sequence[Method] | Method | None = None,
    *,
    start: Place | None = None,
    end: Place | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    client: "Client | None" = None,
    progress: bool = True,
    **options: Unpack[FitOptions],
) -> Scan:
    """Fit at several spacings, and set barrier, friction, passage time and verdict side by side.

    Parameters
    ----------
    ensemble : Ensemble
    taus : sequence of float, optional
        By default up to five, from nearly free flight to the coarsest that `fit` would choose.
    methods : sequence of str, optional
        By default "marginal" and, for one CV, "corrected"; or "overdamped" if the frames show no inertia.
    start, end : position, optional
        Of the passage; by default from A to B of the automatic fit.
    workers, scheduler, client
        Local processes, or a dask.distributed scheduler or client, to spread the fits over.
    **options
        Passed to `fit`; the paper's estimators ignore `memory`.

    Returns
    -------
    Scan
        A row for each fit, with the barrier in kT, the friction in 1/ps and the time in ps.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> found = ml.scan(examples.shots(), [0.02, 0.04], "marginal", progress=False)
    >>> [round(row.friction.value) for row in found.rows]
    [5, 5]
    """
    check_motion(ensemble)
    moving = showing_dynamics(ensemble)
    if taus is None:
        runs = unwrapped_runs(moving)
        fine = fine_stride(runs)
        taus = [
            stride * moving.dt
            for stride in sorted({max(1, fine // 4), max(1, fine // 2), fine, *coarse_strides(runs)[::2]})
        ]
    spacings = [moving.stride_of(tau) * moving.dt for tau in taus]
    kinds: list[Method] = [methods] if isinstance(methods, str) else list(methods or ())
    if not spacings or not set(kinds) <= set(METHODS):
        raise InputError(f"a scan needs at least one tau, and methods that fit knows, not {kinds}")
    automatic = options | FitOptions(memory="auto", friction="auto")
    best = fit(ensemble, progress=progress, **automatic)
    if best.overdamped and not kinds:
        kinds, spacings = (
            ["overdamped"],
            [*{*spacings, *(best.record.lags.lags if best.record and best.record.lags else ())}],
        )
        spacings.sort()
    kinds = kinds or (["marginal", "corrected"] if ensemble.n_cvs == 1 else ["marginal"])
    default = best.transitions()[0] if best.states else (best.reference, None)
    start, end = default[0] if start is None else start, default[1] if end is None else end
    top, window = best.states.top if best.states else None, TauWindow.of(moving)
    work = partial(_row, ensemble, best, window, (start, top, end), options)
    jobs = [(tau, method) for method in kinds for tau in spacings]
    rows = []
    with Progress(progress):
        stage(f"scanning {len(jobs)} fits")
        for row in distributed_map(work, jobs, workers=workers, scheduler=scheduler, client=client):
            rows.append(row)
            step()
    return Scan(tuple(rows), start, top, end, window)


def _row(
    ensemble: Ensemble,
    best: Model,
    window: TauWindow,
    places: tuple[Place, Position | None, Place | None],
    options: FitOptions,
    job: tuple[float, Method],
) -> ScanRow:
    (tau, method), (start, top, end), note = job, places, ""
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):  # the verdict carries what they say
        try:
            given = options if method in ("auto", "marginal", "volterra") else options | FitOptions(memory=0)
            model = fit(ensemble, tau, method, progress=False, **given)
            diagnosis = diagnose(model, ensemble, kernel=window.kernel, best=best)
        except InputError as error:
            return ScanRow(tau, method, None, note=str(error))
        time, where = UNKNOWN, centre_of(start)
        try:
            time = UNKNOWN if end is None else model.mfpt(start, end, precision=0.03)
        except InputError as error:
            note = str(error)
        point = np.reshape(where, (1, -1))
        friction = model.posterior.estimate(lambda dynamics: dynamics.friction(point)[0].trace() / model.n_cvs, "1/ps")
        friction = UNKNOWN if model.overdamped else friction
        barrier = UNKNOWN if top is None else model.free_energy_difference(where, top)
    return ScanRow(tau, method, model, barrier, friction, time, diagnosis.verdict, note, diagnosis.overall)
