"""`fit`: from an ensemble and the user's options to a model."""

from contextlib import suppress
from dataclasses import replace
from typing import TypedDict, cast

import numpy as np

from ..dynamics.inertia import resolves_inertia
from ..ensemble import Ensemble, GivenBias
from ..errors import ConvergenceWarning, InputError, warn
from ..model import FitRecord, Model
from ..model.record import Estimator
from ..runtime.progress import Progress, stage
from ..runtime.threads import serial_blas
from ..sampling.checks import check_length, check_motion
from .choice.aimless import allow_for_chains
from .choice.default import Choice, choose_model
from .choice.lags import fit_overdamped
from .choice.reasons import describe
from .corrected.iteration import fit_paper
from .mass.plan import Mass, borrowed_mass, plan_mass
from .observations.preparation import Prepared
from .observations.spacing import NO_INERTIA, carry_over
from .options import PAPER_METHODS, Friction, Memory, Method, Noise, Options
from .problem import Problem, first_guess
from .scoring import FitError
from .volterra import fit_volterra


class FitOptions(TypedDict, total=False):
    """The arguments of `fit` that describe the model, for callers that pass them on."""

    friction: Friction
    memory: Memory
    mass: Mass
    temperature: float | None
    bias: GivenBias
    noise: Noise


def fit(
    ensemble: Ensemble,
    tau: float | None = None,
    method: Method = "auto",
    friction: Friction = "auto",
    memory: Memory = "auto",
    mass: Mass = None,
    temperature: float | None = None,
    bias: GivenBias = None,
    *,
    noise: Noise = "auto",
    progress: bool = True,
) -> Model:
    """Fit a Langevin model.

    With no options it is a small exact model if there is one, and else a consensus of several. Frames that show no
    inertia get an overdamped model.

    Parameters
    ----------
    ensemble : Ensemble
        All runs, not only the reactive ones.
    tau : float, optional
        Spacing of the frames to fit, in ps: a multiple of the ensemble's. By default the marginal likelihood
        chooses it, and the paper's estimators use every frame.
    method : {"auto", "marginal", "overdamped", "corrected", "uncorrected", "volterra"}
        "auto" is the marginal likelihood, or its overdamped limit. The next two are the paper's, for one CV.
        "volterra" takes long unbiased runs of one CV: their histogram, their mass and modes fitted to their kernel.
    friction : {"auto", "constant", "variable"}
    memory : "auto" or int
        Number of hidden variables; 0 is Markovian. A fixed number leaves only the statistical part of the errors.
    mass : float, matrix, "variable", "constant", "fit" or None
        None takes it from the topology if the ensemble has that and a temperature, and from the data otherwise. "fit"
        ignores the topology. "variable" and "constant" fix whether it depends on position. The paper's estimators
        also take a Model, whose mass and its error they adopt.
    temperature : float, optional
        In K; by default the ensemble's. With it masses are in GROMACS units and springs in kJ/mol; without, kT is 1.
    bias : one HarmonicBias, RecordedBias, function or None for each run, optional
        A function gives the bias's energy from the CV and the ps since the run began. By default the ensemble's.
    noise : "auto", "fit" or float
        Standard deviation of the observation noise. "auto" detects rounding, and fits more noise if the data ask.
    progress : bool
        Show the progress of a fit that takes over a second.

    Returns
    -------
    Model
        With free energies in kT and times in ps.

    Raises
    ------
    InputError
        For options or data from which no model can come.

    Warns
    -----
    ConvergenceWarning
    InputWarning
        If the source files show a bias that the fit was not told of, or have springs but no temperature.

    References
    ----------
    D. D. Girardier, H. Vroylandt, S. Bonella and F. Pietrucci, "Correcting systematic parametrization errors in
    underdamped Langevin models of molecular dynamics trajectories".

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import data
    >>> model = ml.fit(ml.read(data.path("heavy_shots")).within(0, 1.7))
    >>> round(model.states.top, 1), model.record.mass_source
    (1.2, 'topology')
    """
    check_motion(ensemble)
    ensemble = ensemble if temperature is None else ensemble.replace(temperature=temperature)
    ensemble = ensemble if bias is None else ensemble.replace(bias=bias)
    options = Options.of(ensemble, tau, method, friction, memory, noise)
    if ensemble.bias_columns:
        warn(unstated_bias(ensemble))
    if ensemble.bias and ensemble.temperature is None and any(ensemble.origins):
        warn(f"{ensemble.source}: without a temperature the springs are taken to be in kT, not in kJ/mol")
    if isinstance(mass, Model) and method not in PAPER_METHODS:
        raise InputError("only the paper's estimators take the mass from a model; pass model.mass")
    with serial_blas(), Progress(progress):
        data = Prepared(ensemble, None if isinstance(noise, str) else noise)
        check_length(ensemble, options.stride or 1)
        try:
            found = _estimate(data, method, mass, options)
        except (FitError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"{ensemble.source}: no Langevin model fits these data ({error}); check the "
                "units of the mass and of the frame spacing, or try another tau"
            ) from None
    record = _record(data, found, method, automatic=(memory, friction, noise) == ("auto",) * 3)
    if not record.converged:
        warn(
            f"{ensemble.source}: the {record.method} fit at tau = {record.tau:g} ps did not converge",
            ConvergenceWarning,
        )
    return Model(found.posterior, ensemble.names, ensemble.units, ensemble.temperature, ensemble.basins, record)


def _record(data: Prepared, found: Choice, method: Method, automatic: bool) -> FitRecord:
    ensemble, paper, volterra = data.ensemble, method in PAPER_METHODS, method == "volterra"
    steps, chained = data.steps * (not paper and not volterra), int(data.chained.sum())
    return FitRecord(
        method=cast(Estimator, method) if paper or volterra else "overdamped" if found.lags else "marginal",
        tau=found.frames.tau,
        dt=ensemble.dt,
        source=ensemble.source,
        digest=ensemble.digest(),
        runs=len(ensemble),
        frames=found.frames.count,
        samples=int(found.frames.samples.max()) + 1,
        mass_source=found.mass_source,
        automatic=not paper and automatic,
        converged=found.converged,
        history=found.history,
        choices=describe(found.posterior.dynamics, found.frames.tau, found.mass_source, steps, found.reasons, chained),
        noise=tuple(data.noise.tolist()),
        bias=ensemble.bias,
        lags=found.lags,
    )


def unstated_bias(ensemble: Ensemble) -> str:
    """Return the warning for runs whose files show a bias that the fit does not know of."""
    fitted = "with their static umbrellas only" if ensemble.bias else "as unbiased"
    remedy = "use runs without another bias" if ensemble.bias else "give the bias of each run, or use unbiased runs"
    return (
        f"{ensemble.source}: the column {', '.join(ensemble.bias_columns)} shows that a bias acted, but the runs are "
        f"fitted {fitted}, so the profile includes the bias; {remedy}"
    )


def _estimate(data: Prepared, method: Method, mass: Mass, options: Options) -> Choice:
    """Return the fit of one method. "auto" does not wait for the filter where the frames are plainly diffusive."""
    if method in PAPER_METHODS:
        return _paper(data, mass, options, method == "corrected")
    if method == "volterra":
        return fit_volterra(data, mass, options)
    if method == "marginal" or options.memory:
        return _marginal(data, mass, options)
    if method == "auto" and abs(carry_over(data.fine_frames(options.stride))) > NO_INERTIA:
        with suppress(FitError):
            found = _marginal(data, mass, options)
            if resolves_inertia(found.posterior.dynamics, found.frames.tau):
                return found
    return fit_overdamped(data, options)


def _marginal(data: Prepared, mass: Mass, options: Options) -> Choice:
    guess = first_guess(data.fine_frames(options.stride))
    found = choose_model(data, plan_mass(mass, data.ensemble, guess), options)
    return replace(found, posterior=allow_for_chains(found.posterior, data, found.frames))


def _paper(data: Prepared, mass: Mass, options: Options, corrected: bool) -> Choice:
    """Fit the paper's model. It needs a mass, and takes that of the default fit if it has no other."""
    frames, reasons = data.frames(options.stride or 1), {"memory": "the paper's model has none"}
    guess = first_guess(frames)
    plan = plan_mass(mass, data.ensemble, guess)
    if not plan.fixed:
        found = _marginal(data, mass, Options(noisy=options.noisy))
        plan = borrowed_mass(found.posterior, found.mass_source, guess)
        reasons |= {key: text for key, text in found.reasons.items() if key in ("mass", "topology")}
    stage("fitting the paper's model")
    problem = Problem(frames, plan.guess, plan.guess, plan.fixed)
    result, posterior, reason = fit_paper(problem, corrected, options.variable_friction, plan.error)
    reasons |= ({"friction": reason} if reason else {}) | ({} if options.stride else {"tau": "the frame spacing"})
    return Choice(posterior, frames, plan.source, result.converged, result.history, reasons)
