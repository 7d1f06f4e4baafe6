"""`fit`: from an ensemble and the user's options to a model."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypedDict, cast

import numpy as np

from ..dynamics import Domain, Posterior
from ..dynamics.inertia import relaxes_between_frames, resolves_inertia
from ..ensemble import Ensemble, GivenBias
from ..errors import ConvergenceWarning, InputError, UnsampledWarning, positive, warn
from ..kinetics.measured import measured_rates
from ..kinetics.regions import format_position
from ..model import FitRecord, Model
from ..model.joining import profile_alone, under_profile
from ..model.record import Estimator
from ..model.volterra import from_long_runs
from ..runtime.progress import Progress, stage
from ..runtime.threads import serial_blas
from ..sampling.checks import check_bias_followed, check_length, check_motion
from ..sampling.measurement import Measurement, measure
from ..sampling.runs import in_fixed_order, looks_like_a_chain, showing_dynamics, unwrapped_runs, without_swaps
from ..sampling.vibrations import FINEST_TURN, Vibrations
from .choice.aimless import allow_for_chains
from .choice.default import Choice, choose_model
from .choice.lags import fit_overdamped
from .choice.reasons import describe_model, describe_runs
from .corrected.iteration import fit_paper
from .mass.plan import Mass, borrowed_mass, plan_mass
from .observations.preparation import Prepared
from .observations.spacing import NO_INERTIA, carry_over
from .options import PAPER_METHODS, Friction, Memory, Method, Noise, Options
from .problem import Problem, first_guess
from .scoring import FitError
from .solution import refitted

_ENOUGH = {1: 30_000, 2: 5_000}  # frames for the dynamics under a measured profile, by the number of CVs


class FitOptions(TypedDict, total=False):
    """The arguments of `fit` that describe the model, for callers that pass them on."""

    friction: Friction
    memory: Memory
    mass: Mass
    temperature: float | None
    bias: GivenBias
    noise: Noise
    effective_mass: bool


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
    effective_mass: bool = True,
    progress: bool = True,
) -> Model:
    """Measure what the runs tell directly, and fit a Langevin model under it.

    With no options, the free energy is measured wherever runs at equilibrium, biased runs or shots from the slopes give
    it, and so are passage times. The rest is modelled: by a small exact model if there is one, else by a consensus of
    several, and by diffusion if the frames show no inertia. If no dynamics fit, a measured profile is still returned.

    Parameters
    ----------
    ensemble : Ensemble
        All runs, not only the reactive ones.
    tau : float, optional
        Spacing of the frames to fit, in ps: a multiple of the ensemble's. By default the marginal likelihood
        chooses it, and the paper's estimators use every frame.
    method : {"auto", "marginal", "overdamped", "corrected", "uncorrected", "volterra", "profile"}
        Only "auto" and "profile" measure, and "profile" fits no dynamics. "marginal" and "overdamped" are the models of
        "auto" alone, and the next two are the paper's, for one CV. "volterra" takes long unbiased runs of one CV:
        their histogram, their mass and modes fitted to their kernel.
    friction : {"auto", "constant", "variable"}
    memory : "auto" or int
        Number of hidden variables; 0 is Markovian. A fixed number leaves only the statistical part of the errors.
    mass : float, matrix, "variable", "constant", "fit" or None
        The bare mass. None takes it from the topology if the ensemble has that and a temperature, else from the data.
        "fit" ignores the topology. "variable" and "constant" fix whether it depends on position. The paper's
        estimators also take a Model, whose mass and its error they adopt.
    temperature : float, optional
        In K; by default the ensemble's. With it masses are in GROMACS units and springs in kJ/mol; without, kT is 1.
    bias : one HarmonicBias, RecordedBias, function or None for each run, optional
        A function gives the bias's energy from the CV and the ps since the run began. By default the ensemble's.
    noise : "auto", "fit" or float
        Standard deviation of the observation noise. "auto" detects rounding, and fits more noise if the data ask.
    effective_mass : bool
        Part fast vibrations from the slow motion, and give that its own mass. A fixed `memory` uses the bare mass.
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
        If the source files show a bias that the fit was not told of, have springs but no temperature, or look like a
        chain; and if the dynamics cannot be fitted.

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
    if isinstance(mass, Model) and method not in PAPER_METHODS:
        raise InputError("only the paper's estimators take the mass from a model; pass model.mass")
    _warn_of_premises(ensemble)
    with serial_blas(), Progress(progress):
        runs = in_fixed_order(ensemble)
        domain = Domain.around(unwrapped_runs(runs), runs.periods)
        stage("measuring the profile")
        measured, stationary = measure(runs, domain) if method in ("auto", "profile") else (Measurement(), [])
        profile, found, data = measured.profile, None, None
        if method != "profile" and not (profile and all(runs.profile_only)):
            moving, swaps = without_swaps(showing_dynamics(runs))
            options = replace(Options.of(moving, tau, method, friction, memory, noise), effective_mass=effective_mass)
            options = replace(options, dynamics_only=profile is not None and profile.covers(domain))
            data, measured = _prepared(moving, noise, domain, options), replace(measured, swaps=swaps)
            found = _free_fit(data, method, mass, options, needed=profile is None)
            if found and found.lags and profile is None:
                check_bias_followed(moving)
        if profile and (gap := profile.gap()):
            ends = " and ".join(map(format_position, gap))
            warn(
                f"{ensemble.source}: the biased runs hardly overlap between {ends}; add a window there",
                UnsampledWarning,
            )
        posterior, found = _joined(found, measured, ensemble.source)
        if profile:
            measured = replace(measured, rates=measured_rates(runs, stationary, posterior, profile))
    record = _record(ensemble, data, found, measured, method, automatic=(memory, friction, noise) == ("auto",) * 3)
    if not record.converged:
        warn(
            f"{ensemble.source}: the {record.method} fit at tau = {record.tau:g} ps did not converge",
            ConvergenceWarning,
        )
    vibrations, free_fit = (found.vibrations, found.posterior if profile else None) if found else (None, None)
    return Model(
        posterior,
        ensemble.names,
        ensemble.units,
        ensemble.temperature,
        ensemble.basins,
        record,
        measured,
        vibrations,
        free_fit,
    )


def _warn_of_premises(ensemble: Ensemble) -> None:
    if ensemble.bias_columns:
        warn(unstated_bias(ensemble))
    if ensemble.bias and ensemble.temperature is None and any(ensemble.origins):
        warn(f"{ensemble.source}: without a temperature the springs are taken to be in kT, not in kJ/mol")
    if looks_like_a_chain(ensemble):
        warn(
            f"{ensemble.source}: the shots repeat their starts as those of aimless shooting do, but are fitted as "
            'independent; declare a chain with kinds="chain" (--kind chain)'
        )


def _prepared(moving: Ensemble, noise: Noise, whole: Domain, options: Options) -> Prepared:
    """Return the runs whose dynamics are fitted. Where all of F is measured, a part of their frames serves."""
    domain = Domain.around(unwrapped_runs(moving), moving.periods, whole)
    most = _ENOUGH[whole.cvs] if options.dynamics_only else None
    return Prepared(moving, None if isinstance(noise, str) else noise, domain, most)


def _free_fit(data: Prepared, method: Method, mass: Mass, options: Options, needed: bool) -> Choice | None:
    """Return the model of the dynamics alone. If there is none, that is an error only if it is `needed`."""
    try:
        return _estimate(data, method, mass, options)
    except (FitError, np.linalg.LinAlgError) as error:
        cause = f"no Langevin model fits these data ({error}); check the units of the mass and of the frame spacing, "
        if needed:
            raise InputError(f"{data.ensemble.source}: {cause}or try another tau") from None
        warn(f"{data.ensemble.source}: {cause}or try another tau. Only the measured profile is given")
        return None


def _joined(found: Choice | None, measured: Measurement, source: str) -> tuple[Posterior, Choice | None]:
    """Return the model under the measured profile, and the free fit unless the frames turn out to show no dynamics."""
    if (profile := measured.profile) is None:
        if found is None:
            raise InputError(
                f"{source}: these runs give no profile without a model; that takes runs at equilibrium, umbrella "
                "windows, a settled bias with its energy, or two-way shots from the slopes"
            )
        return found.posterior, found
    if found is not None:
        stage("fitting the friction under the measured profile")
        posterior = under_profile(found.posterior, profile, partial(refitted, found.problem))
        if not (found.lags and relaxes_between_frames(posterior.dynamics, found.frames.tau)):
            return posterior, found
        warn(f"{source}: frames {found.frames.tau:g} ps apart do not show how the CV moves, so no dynamics are given")
    return profile_alone(profile), None


def _record(
    ensemble: Ensemble,
    data: Prepared | None,
    found: Choice | None,
    measured: Measurement,
    method: Method,
    automatic: bool,
) -> FitRecord:
    record = FitRecord(
        method="profile",
        tau=ensemble.dt,
        dt=ensemble.dt,
        source=ensemble.source,
        digest=ensemble.digest(),
        runs=len(ensemble),
        frames=ensemble.n_frames,
        samples=len(set(ensemble.shots.tolist())),
        mass_source="none",
        automatic=automatic and method not in PAPER_METHODS,
        converged=True,
        history=(),
        choices=describe_runs(ensemble, data.ensemble if data and found else None, measured),
        noise=(0.0,) * ensemble.n_cvs,
        bias=ensemble.bias,
    )
    if not (data and found):
        return record
    own = method in (*PAPER_METHODS, "volterra")
    return replace(
        record,
        method=cast(Estimator, method) if own else "overdamped" if found.lags else "marginal",
        tau=found.frames.tau,
        dt=data.ensemble.dt,
        frames=found.frames.count,
        samples=int(found.frames.samples.max()) + 1,
        mass_source=found.mass_source,
        converged=found.converged,
        history=found.history,
        choices=(*describe_model(found, data.steps * (not own)), *record.choices),
        noise=tuple(data.noise.tolist()),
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
    check_length(data.ensemble, options.stride or 1)
    if method in PAPER_METHODS:
        return _paper(data, mass, options, method == "corrected")
    if method == "volterra":
        return _volterra(data, mass, options)
    if method == "overdamped":
        return fit_overdamped(data, options)
    slow, vibrations = _parted(data, options)
    if method == "marginal" or options.memory:
        return _marginal(data, slow, vibrations, mass, options)
    # Steps that alternate may hide an inertia. The search for it is slow, and made only if the profile depends on it.
    carried = carry_over(data.fine_frames(options.stride))
    if slow is not data or (carried if options.dynamics_only else abs(carried)) > NO_INERTIA:
        with suppress(FitError):
            found = _marginal(data, slow, vibrations, mass, options)
            if resolves_inertia(found.posterior.dynamics, found.frames.tau):
                return found
    return fit_overdamped(data, options)


def _parted(data: Prepared, options: Options) -> tuple[Prepared, Vibrations]:
    """Return the slow motion, which is the data themselves if they show no fast vibrations, and their spectrum."""
    vibrations = data.vibrations
    if not (vibrations.cut and options.effective_mass and options.memory is None):
        return data, replace(vibrations, cut=None)
    stage("parting the vibrations from the slow motion")
    cut = max(vibrations.cut, FINEST_TURN / (options.stride * data.ensemble.dt) if options.stride else 0.0)
    return data.slow(cut), replace(vibrations, cut=cut)


def _marginal(data: Prepared, slow: Prepared, vibrations: Vibrations, mass: Mass, options: Options) -> Choice:
    guess = first_guess(data.fine_frames(options.stride))
    found = choose_model(data, slow, vibrations, plan_mass(mass, data.ensemble, guess), options)
    return replace(found, posterior=allow_for_chains(found.posterior, slow, found.frames))


def _paper(data: Prepared, mass: Mass, options: Options, corrected: bool) -> Choice:
    """Fit the paper's model. It needs a mass, and takes that of the default fit if it has no other."""
    frames, reasons = data.frames(options.stride or 1), {"memory": "the paper's model has none"}
    guess = first_guess(frames)
    plan = plan_mass(mass, data.ensemble, guess)
    if not plan.fixed:
        found = _marginal(data, *_parted(data, Options()), mass, Options(noisy=options.noisy))
        plan = borrowed_mass(found.posterior, found.mass_source, guess)
        reasons |= {key: text for key, text in found.reasons.items() if key in ("mass", "topology")}
    stage("fitting the paper's model")
    problem = Problem(frames, plan.guess, plan.guess, plan.fixed)
    result, posterior, reason = fit_paper(problem, corrected, options.variable_friction, plan.error)
    reasons |= ({"friction": reason} if reason else {}) | ({} if options.stride else {"tau": "the frame spacing"})
    return Choice(posterior, frames, plan.source, result.converged, result.history, reasons)


def _volterra(data: Prepared, mass: Mass, options: Options) -> Choice:
    stride, given, variable = options.stride or 1, None, {"variable": True, "constant": False}.get(str(mass))
    if mass is not None and str(mass) not in ("variable", "constant", "fit"):
        given = positive(np.asarray(mass).squeeze().tolist(), 'the mass, unless "variable", "constant" or "fit",')
    posterior, reach = from_long_runs(data.ensemble.cut(step=stride), given, variable, options.memory)
    reasons = {
        "memory": f"fitted to the Volterra kernel up to {reach:.3g} ps",
        "friction": "one kernel serves all positions; the verdict checks its rate against the count",
        "mass": "the friction is scaled to keep the diffusion coefficient" if given else "allowing for the spacing",
        "profile": "of the histogram, with errors by blocks",
    } | ({} if options.stride else {"tau": "the frame spacing"})
    return Choice(posterior, data.frames(stride), "given" if given else "equipartition", True, (), reasons)
