"""`fit`: from an ensemble and the user's options to a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..bias import HarmonicBias
from ..dynamics import Posterior
from ..dynamics.layout import MAX_HIDDEN
from ..ensemble import Ensemble
from ..errors import ConvergenceWarning, InputError, positive, warn, whole
from ..model import FitRecord, Model
from ..runtime.progress import Progress
from ..runtime.threads import serial_blas
from .automatic import fit_marginal, posterior_of
from .checks import check_length, check_motion
from .choices import describe
from .corrected import fit_paper
from .frames import Frames
from .marginal import Problem, first_guess
from .mass import borrowed_mass, plan_mass
from .preparation import Prepared
from .scoring import FitError
from .selection import Wishes

METHODS = ("auto", "marginal", "corrected", "uncorrected")
FRICTIONS = {"auto": None, "constant": False, "variable": True}


def fit(
    ensemble: Ensemble,
    tau: float | None = None,
    method: str = "auto",
    friction: str = "auto",
    memory: int | str = "auto",
    mass: Any = None,
    temperature: float | None = None,
    bias: Sequence[HarmonicBias | None] | None = None,
    *,
    noise: float | str = "auto",
    progress: bool = True,
) -> Model:
    """Fit a Langevin model. With no options the result is the model that the data support best.

    Parameters
    ----------
    ensemble : Ensemble
        All runs, not only the reactive ones.
    tau : float, optional
        Spacing of the frames to fit, in ps: a multiple of the ensemble's. By default the marginal likelihood
        chooses it, and the paper's estimators use every frame.
    method : {"auto", "marginal", "corrected", "uncorrected"}
        "auto" is the marginal likelihood. The other two are the paper's, for one CV without memory.
    friction : {"auto", "constant", "variable"}
    memory : "auto" or int
        Number of hidden variables; 0 is Markovian.
    mass : float, matrix, "variable", "constant", "fit" or None
        None takes it from the topology if the ensemble has that and a temperature, and fits it otherwise. "fit"
        ignores the topology. "variable" and "constant" fix whether it depends on position. The paper's estimators
        also take a Model, whose mass and its error they adopt.
    temperature : float, optional
        In K; by default the ensemble's. With it masses are in GROMACS units and springs in kJ/mol; without, kT is 1.
    bias : one HarmonicBias or None for each run, optional
        By default the ensemble's.
    noise : "auto", "fit" or float
        Standard deviation of the observation noise. "auto" detects rounding, and fits more noise if the data ask.
    progress : bool
        Show the progress of a fit that takes over a second.

    Raises
    ------
    InputError
        For options or data from which no model can come.

    Warns
    -----
    ConvergenceWarning
    InputWarning
        If the source files show a bias that the fit was not told of, or have springs but no temperature.
    """
    check_motion(ensemble)
    wishes = _wishes(ensemble, method, friction, memory, noise)
    given = {name: value for name, value in (("temperature", temperature), ("bias", bias)) if value is not None}
    ensemble = ensemble.replace(**given) if given else ensemble
    if ensemble.bias_columns and not ensemble.bias:
        warn(unstated_bias(ensemble))
    if ensemble.bias and ensemble.temperature is None and any(ensemble.origins):
        warn(f"{ensemble.source}: without a temperature the springs are taken to be in kT, not in kJ/mol")
    paper = method in ("corrected", "uncorrected")
    if isinstance(mass, Model) and not paper:
        raise InputError("only the paper's estimators take the mass from a model; pass model.mass")
    with serial_blas(), Progress(progress) as shown:
        data = Prepared(ensemble, None if isinstance(noise, str) else noise)
        try:
            stride = (1 if paper else data.best_stride()) if tau is None else ensemble.stride_of(tau)
            check_length(ensemble, stride)
            if paper:
                found = _paper(data, stride, mass, wishes, method == "corrected", shown)
            else:
                found = _marginal(data, stride, mass, wishes, tau is None, shown)
        except (FitError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"{ensemble.source}: no Langevin model fits these data ({error}); check the "
                "units of the mass and of the frame spacing, or try another tau"
            ) from None
    if paper and tau is None:
        found.reasons["tau"] = "the frame spacing"
    steps = data.steps * (not paper)
    record = FitRecord(
        method=method if paper else "marginal",
        tau=found.frames.tau,
        dt=ensemble.dt,
        source=ensemble.source,
        digest=ensemble.digest(),
        runs=len(ensemble),
        frames=found.frames.count,
        samples=int(found.frames.samples.max()) + 1,
        mass_source=found.mass_source,
        automatic=not paper and (memory, friction, noise) == ("auto",) * 3,
        converged=found.converged,
        history=found.history,
        choices=describe(found.posterior.dynamics, found.frames.tau, found.mass_source, steps, found.reasons),
        noise=tuple(data.noise.tolist()),
        bias=ensemble.bias,
    )
    if not record.converged:
        warn(
            f"{ensemble.source}: the {record.method} fit at tau = {record.tau:g} ps did not converge",
            ConvergenceWarning,
        )
    return Model(found.posterior, ensemble.names, ensemble.units, ensemble.temperature, ensemble.basins, record)


def unstated_bias(ensemble: Ensemble) -> str:
    """Return the warning for runs that are fitted as unbiased although their files show a bias."""
    return (
        f"{ensemble.source}: the column {', '.join(ensemble.bias_columns)} shows that a bias acted, but the runs are "
        "fitted as unbiased, so the profile includes the bias; give the bias of each run, or use unbiased runs"
    )


def _wishes(ensemble: Ensemble, method: str, friction: str, memory: int | str, noise: float | str) -> Wishes:
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if not isinstance(friction, str) or friction not in FRICTIONS:
        raise InputError(f"friction must be one of {', '.join(FRICTIONS)}, not {friction!r}")
    hidden = None if memory == "auto" else whole(memory, 'memory, unless it is "auto",', 0, MAX_HIDDEN)
    if method in ("corrected", "uncorrected") and (hidden or ensemble.n_cvs > 1):
        raise InputError(f'the {method} estimator handles one CV without memory; use method="marginal"')
    if noise not in ("auto", "fit", 0):
        positive(noise, 'noise, unless it is "auto", "fit" or 0,')
    return Wishes(hidden, FRICTIONS[friction], None, None if noise == "auto" else noise == "fit")


@dataclass(frozen=True, eq=False)
class _Found:
    posterior: Posterior
    frames: Frames
    mass_source: str
    converged: bool
    history: tuple[float, ...]
    reasons: dict[str, str]


def _marginal(data: Prepared, stride: int, mass: Any, wishes: Wishes, free_tau: bool, progress: Progress) -> _Found:
    frames = data.frames(stride)
    plan = plan_mass(mass, data.ensemble, first_guess(frames))
    finest = data.frames(1) if free_tau and stride > 1 else None
    fitted = fit_marginal(frames, finest, plan, replace(wishes, variable_mass=plan.variable), progress)
    best, reasons = fitted.solution, fitted.reasons
    if free_tau:
        reasons.setdefault(
            "tau",
            "finer frames would add only fast detail, and coarser ones blur the inertia"
            if finest
            else "the frame spacing",
        )
    if plan.note:
        reasons["topology"] = plan.note
    optimum = best.optimum
    return _Found(
        posterior_of(best), best.problem.frames, fitted.mass_source, optimum.converged, optimum.costs, reasons
    )


def _paper(data: Prepared, stride: int, mass: Any, wishes: Wishes, corrected: bool, progress: Progress) -> _Found:
    frames = data.frames(stride)
    guess, reasons = first_guess(frames), {"memory": "the paper's model has none"}
    plan = plan_mass(mass, data.ensemble, guess)
    if not plan.fixed:
        found = _marginal(data, data.best_stride(), mass, Wishes(None, None, None, wishes.noisy), False, progress)
        plan = borrowed_mass(found.posterior, found.mass_source, guess)
        reasons |= {key: text for key, text in found.reasons.items() if key in ("mass", "topology")}
    progress.stage("fitting the paper's model")
    problem = Problem(frames, plan.guess, plan.guess, plan.fixed, {})
    result, posterior, reason = fit_paper(problem, corrected, wishes.variable_friction, plan.error, progress.step)
    reasons |= {"friction": reason} if reason else {}
    return _Found(posterior, frames, plan.source, result.converged, result.history, reasons)
