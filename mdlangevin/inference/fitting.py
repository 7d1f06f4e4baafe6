"""`fit`: from an ensemble and the user's options to a model, in steps that each hand the next a value.

1. Sort the runs: what they are, and which of them show dynamics (`sampling.runs`, `options`).
2. Measure F where they give it with no model (`sampling.measurement`).
3. Part the fast vibrations from the slow motion (`sampling.vibrations`, `lag_time`).
4. Fit the slow motion freely, with F among the unknowns (`estimators`).
5. Fit it again under the measured F, and carry the errors of both into the result (`constrained`).
6. Measure the passage times. That comes last, because the model's wells are their ends (`kinetics.measured`).

The first step turns the ensemble into arrays, `Runs`, which are all that the likelihoods and WHAM see.
"""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from ..dynamics import Domain, Posterior
from ..dynamics.inertia import relaxes_between_frames
from ..ensemble import Ensemble, GivenBias
from ..ensemble.bias import lacks_force
from ..ensemble.bias_columns import unaccounted
from ..ensemble.ensemble import without_copies
from ..ensemble.rotamers import free_energy_error
from ..ensemble.symmetry import Symmetry, with_images
from ..errors import ConvergenceWarning, InputError, UnsampledWarning, warn
from ..kinetics.constants import RateData
from ..kinetics.constants.paths import stored_paths
from ..kinetics.measured import measured_rates
from ..kinetics.regions import format_position
from ..model import FitRecord, Model
from ..runtime.progress import Progress, stage
from ..runtime.threads import serial_blas
from ..sampling.checks import check_bias_followed, check_motion
from ..sampling.measurement import Measurement, asymmetry, measure_profile, symmetrised
from ..sampling.profile import MeasuredProfile
from ..sampling.runs import Runs, in_fixed_order, looks_like_a_chain, showing_dynamics, without_swaps
from .constrained import profile_alone, under_profile, with_rotamer_error
from .estimators.free_fit import fit_freely, symmetrised_fit, without_vibrations
from .estimators.volterra import fit_volterra
from .lag_time import Observations
from .options import PAPER_METHODS, Friction, Mass, Memory, Method, Noise, Options
from .record import FreeFit, describe_runs, with_dynamics
from .scoring import FitError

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
    symmetry: Symmetry | None


@dataclass(frozen=True, eq=False)
class _Sorted:
    """What the runs of a fit are.

    Attributes
    ----------
    given : Runs
        Each run once, in the user's order.
    runs : Runs
        Those in a fixed order, followed by their images under any `symmetry`. They give what is measured.
    domain : Domain
        The box around them.
    moving : Runs or None
        Those whose dynamics are fitted: at one frame spacing, and cut where replicas were swapped.
    n_moving : int
        How many of the given runs that is.
    swaps : float or None
        The time between the swaps, in ps.
    symmetry : Symmetry or None
    record : FitRecord
        What is known of it before anything is fitted.
    ensemble, moving_ensemble : Ensemble
        The ensembles of `runs` and of `moving`, for `kinetics` and for `memory_kernel`. Without `moving` they are one.
    """

    given: Runs
    runs: Runs
    domain: Domain
    moving: Runs | None
    n_moving: int
    swaps: float | None
    symmetry: Symmetry | None
    record: FitRecord
    ensemble: Ensemble
    moving_ensemble: Ensemble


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
    symmetry: Symmetry | None = None,
    progress: bool = True,
) -> Model:
    """Measure what the runs tell directly, and fit a Langevin model under it.

    With no options, the free energy is measured wherever runs at equilibrium, biased runs or shots from the slopes give
    it, and so are passage times. The rest is modelled: by a small exact model if there is one, else by the average of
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
    symmetry : Symmetry, optional
        A mirror or a rotation of one CV. Each run then counts for its images too, and with them as one sample.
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
        chain; if a run is a copy of another; if an option has no effect; if the runs contradict the symmetry; and if
        the dynamics cannot be fitted.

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
    with serial_blas(), Progress(progress):
        runs = _sort_runs(ensemble, symmetry, with_dynamics=method != "profile")
        options = Options.of(runs.moving_ensemble, tau, method, friction, memory, mass, noise, effective_mass)

        measured, stationary = _measure_profile(runs, options)
        profile = measured.profile
        options = replace(options, profile_measured=profile is not None and profile.covers(runs.domain))

        slow = _slow_motion(runs, options)
        free = _fit_freely(runs, slow, profile, options)
        posterior, free = _fit_under_profile(free, profile, ensemble.source)
        if profile:
            posterior = with_rotamer_error(posterior, free_energy_error(ensemble.rotamers), ensemble.basins, symmetry)
        if options.measures:
            measured = _measure_times(runs, measured, stationary, posterior, has_dynamics=free is not None)

    record = _record(runs, measured, slow, free, options)
    _warn_of_outcome(record, options, mass_given=mass is not None)
    return Model(
        posterior,
        ensemble.names,
        ensemble.units,
        ensemble.temperature,
        ensemble.basins,
        record,
        measured,
        vibrations=free.vibrations if free else None,
        free_fit=free.posterior if free and profile else None,
    )


def _sort_runs(ensemble: Ensemble, symmetry: Symmetry | None, with_dynamics: bool) -> _Sorted:
    """Put the runs in order, and warn where they seem to be other than they are declared to be."""
    distinct, notes = without_copies(ensemble)
    given, source = Runs.of(distinct), distinct.source
    if unstated := unstated_bias(distinct):
        notes.append("; ".join(unstated))
    if distinct.bias and distinct.temperature is None and any(distinct.origins):
        notes.append(f"{source}: without a temperature the springs are taken to be in kT, not in kJ/mol")
    if looks_like_a_chain(given):
        notes.append(
            f"{source}: the shots repeat their starts as those of aimless shooting do, but are fitted as independent; "
            'declare a chain with kinds="chain" (--kind chain)'
        )
    for note in notes:
        warn(note)

    own = pooled = in_fixed_order(distinct)
    declared = assumptions(ensemble)
    if symmetry is not None:
        pooled = with_images(own, symmetry)
        if broken := asymmetry(Runs.of(own), symmetry):
            warn(f"{source}: {symmetry} is declared, but {broken}; check the symmetry, or sample for longer")
        caveat = f" ({broken})" if broken else ""
        declared.append(f"symmetry: {symmetry}, as declared, so each run counts for {symmetry.order}{caveat}")
    runs = Runs.of(pooled)

    moving, fitted, n_moving, swaps = None, pooled, 0, None
    if with_dynamics and not all(pooled.profile_only):
        alike = showing_dynamics(pooled)
        fitted, swaps = without_swaps(alike)
        moving, n_moving = runs if fitted is pooled else Runs.of(fitted), len(alike) * len(own) // len(pooled)

    record = FitRecord(
        method="profile",
        tau=ensemble.dt,
        dt=ensemble.dt,
        source=ensemble.source,
        digest=ensemble.digest(),
        runs=len(ensemble),
        frames=ensemble.n_frames,
        samples=len(set(given.shots.tolist())),
        mass_source="none",
        automatic=True,
        converged=True,
        history=(),
        choices=tuple(declared),
        noise=(0.0,) * ensemble.n_cvs,
        bias=ensemble.bias,
    )
    domain = Domain.around(runs.series, runs.periods)
    return _Sorted(given, runs, domain, moving, n_moving, swaps, symmetry, record, pooled, fitted)


def _measure_profile(runs: _Sorted, options: Options) -> tuple[Measurement, list[int]]:
    """Return the measured profile, and the indices of the runs at equilibrium. Refuse runs that give nothing."""
    measured, stationary, source = Measurement(), list[int](), runs.ensemble.source
    if options.measures:
        stage("measuring the profile")
        measured, stationary = measure_profile(runs.runs, runs.domain)
    measured = symmetrised(measured, runs.symmetry) if runs.symmetry else measured
    if measured.profile is None and runs.moving is None:
        raise InputError(f"{source}: {_why_no_profile(runs.runs, options)}")
    if measured.profile and (gap := measured.profile.gap()):
        ends = " and ".join(map(format_position, gap))
        warn(f"{source}: the biased runs hardly overlap between {ends}; add a window there", UnsampledWarning)
    return replace(measured, swaps=runs.swaps), stationary


def _why_no_profile(runs: Runs, options: Options) -> str:
    if all(map(lacks_force, runs.biases)):
        return (
            "only the energy of the bias is known, which gives a profile by the default method once the CV has made "
            "two round trips under a settled bias; run on, or print the force (PLUMED's DUMPFORCES, Colvars' "
            "outputAppliedForce)"
        )
    if options.method != "profile":
        return "every run is declared to serve the profile alone"
    return (
        "these runs give no profile without a model; that takes runs at equilibrium, umbrella windows, a settled bias "
        "with its energy, or two-way shots from the slopes"
    )


def _slow_motion(runs: _Sorted, options: Options) -> Observations | None:
    """Return the runs whose dynamics are fitted, less their vibrations. If all of F is measured, some frames serve."""
    if (moving := runs.moving) is None:
        return None
    domain = runs.domain if moving is runs.runs else Domain.around(moving.series, moving.periods, runs.domain)
    images = runs.symmetry.order if runs.symmetry else 1
    most = _ENOUGH[domain.cvs] * images if options.profile_measured else None
    return without_vibrations(Observations(moving, options.noise, domain, most, images), options)


def _fit_freely(
    runs: _Sorted, slow: Observations | None, profile: MeasuredProfile | None, options: Options
) -> FreeFit | None:
    """Return the model of the dynamics alone. If none fits, that is an error only where no profile is measured."""
    if runs.moving is None or slow is None:
        return None
    source = runs.moving_ensemble.source
    try:
        if options.method == "volterra":
            free = fit_volterra(runs.moving_ensemble, slow, options)
        else:
            free = fit_freely(slow, options)
    except (FitError, np.linalg.LinAlgError) as error:
        cause = (
            f"{source}: no Langevin model fits these data ({error}); check the units of the mass and of the frame "
            "spacing, or try another tau"
        )
        if profile is None:
            raise InputError(cause) from None
        warn(f"{cause}. Only the measured profile is given")
        return None
    if free.lags and profile is None:
        check_bias_followed(runs.moving, source)
    return symmetrised_fit(free, runs.symmetry) if runs.symmetry else free


def _fit_under_profile(
    free: FreeFit | None, profile: MeasuredProfile | None, source: str
) -> tuple[Posterior, FreeFit | None]:
    """Return the model under the measured profile, and the free fit unless the frames turn out to show no dynamics."""
    if profile is None:
        assert free is not None  # runs that give neither have been refused
        return free.posterior, free
    if free is not None:
        stage("fitting the friction under the measured profile")
        posterior = under_profile(free.posterior, profile, free.problem)
        if not (free.lags and relaxes_between_frames(posterior.dynamics, free.frames.tau)):
            return posterior, free
        warn(f"{source}: frames {free.frames.tau:g} ps apart do not show how the CV moves, so no dynamics are given")
    return profile_alone(profile), None


def _measure_times(
    runs: _Sorted, measured: Measurement, stationary: list[int], posterior: Posterior, has_dynamics: bool
) -> Measurement:
    """Add the passage times and the transition-path time that the runs give between the model's states."""
    if measured.profile:
        rates = measured_rates(runs.ensemble, stationary, posterior, measured.profile, runs.symmetry)
        measured = replace(measured, rates=rates)
    data = RateData(posterior, measured, has_dynamics, runs.ensemble, stationary)
    return replace(measured, paths=stored_paths(data, runs.ensemble.basins))


def _record(
    runs: _Sorted, measured: Measurement, slow: Observations | None, free: FreeFit | None, options: Options
) -> FitRecord:
    """Return the record, with what was measured and fitted and the reason for each choice."""
    left_open = (options.memory, options.variable_friction, options.noisy) == (None, None, None)
    choices = *describe_runs(runs.given, runs.n_moving if free else 0, measured, options.method), *runs.record.choices
    record = replace(runs.record, automatic=left_open and options.method not in PAPER_METHODS, choices=choices)
    return with_dynamics(record, free, slow.unfiltered, options.method) if slow and free else record


def _warn_of_outcome(record: FitRecord, options: Options, mass_given: bool) -> None:
    """Warn of options that have no effect on the kind of model that came out, and of a fit that did not converge."""
    noise = {"noise": bool(options.noise or options.noisy)}
    of_inertia = {"mass": mass_given} | noise | {"effective_mass": not options.effective_mass}
    fixed = {"tau": options.stride, "friction": options.variable_friction, "memory": options.memory}
    of_dynamics = {name: value is not None for name, value in fixed.items()}
    idle, cause = {
        "profile": (of_dynamics | of_inertia, "no dynamics were fitted"),
        "overdamped": (of_inertia, "the model is overdamped, and has neither a mass nor observation noise"),
        **dict.fromkeys(PAPER_METHODS, (noise, "the paper's estimators allow for none")),
    }.get(record.method, ({}, ""))
    if names := [name for name, is_given in idle.items() if is_given]:
        warn(f"{record.source}: {' and '.join(names)} had no effect: {cause}")
    if not record.converged:
        warn(
            f"{record.source}: the {record.method} fit at tau = {record.tau:g} ps did not converge", ConvergenceWarning
        )


def unstated_bias(ensemble: Ensemble) -> tuple[str, str] | None:
    """Return what shows a bias that the fit does not know of, and the remedy; None if nothing does."""
    if not (marks := unaccounted(ensemble.bias_columns, ensemble.bias_marks)):
        return None
    names = list(dict.fromkeys(mark.name for mark in marks))
    shown = ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)
    fitted = "without it" if ensemble.bias else "as unbiased"
    remedy = "use runs without another bias" if ensemble.bias else "give the bias of each run, or use unbiased runs"
    return (
        f"{ensemble.source}: {shown} shows that a bias acted, but the runs are fitted {fitted}, so the profile "
        "includes the bias",
        "; ".join(list(dict.fromkeys(mark.remedy or remedy for mark in marks))[:3]),
    )


def assumptions(ensemble: Ensemble) -> list[str]:
    """Return a line for each default that stood in for a fact, and one for the biases that are ignored."""
    heeded = {mark.name for mark in unaccounted(ensemble.bias_columns, ensemble.bias_marks)}
    ignored = ", ".join(name for name in ensemble.bias_columns if name not in heeded)
    told = [f"ignored as told (--no-forces): {ignored}, so the profile includes that bias"] * bool(ignored)
    return [f"assumed: {line}" for line in ensemble.assumed] + told
