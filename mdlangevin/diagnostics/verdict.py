"""`diagnose`: every check on a model and its data."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..dynamics import Dynamics
from ..ensemble import Ensemble
from ..errors import InputError, MdlangevinWarning
from ..inference import fit
from ..inference.choice.consensus import MODELS
from ..inference.innovations import SUSPICIOUS
from ..inference.observations.frames import Frames
from ..inference.observations.preparation import Prepared
from ..inference.observations.spacing import shows_a_trace
from ..inference.options import PAPER_METHODS
from ..inference.problem import Problem
from ..inference.scoring import FitError
from ..inference.solution import innovations_of, solve
from ..memory import MemoryKernel
from ..model import Model
from ..runtime import progress
from ..runtime.threads import serial_blas
from ..sampling.checks import check_length, check_motion
from ..sampling.measurement import measure
from ..sampling.runs import in_fixed_order, showing_dynamics, without_swaps
from .checks.estimates import default_fit_finding, effective_mass_finding, mass_finding
from .checks.evidence import evidence_findings, profile_finding
from .checks.outcomes import outcome_findings
from .checks.premises import basins_of, lag_findings, premise_findings
from .checks.replay import Replay
from .checks.residuals import RecoveredNoise, innovation_findings, velocity_finding
from .checks.window import Window
from .diagnosis import Diagnosis
from .equilibrium.comparison import Comparison, compare, counted_finding
from .equilibrium.kernels import kernel_finding
from .findings import BAD, DOUBTFUL, GOOD, NOT_CHECKED, UNCONFIRMED, Finding

_MOST_FRAMES = 300_000
_FEWEST_INNOVATIONS = 2000  # that can show a model to be exact: a correlation of 0.1 stands out from so many
_MOST_LOST = 0.02  # share of the frames that the filter may fail to predict at all
_MORE_MEMORY = 'use the marginal likelihood with memory="auto"'
_ORDER = BAD, DOUBTFUL, UNCONFIRMED, GOOD, NOT_CHECKED


def diagnose(
    model: Model,
    ensemble: Ensemble,
    *,
    kernel: MemoryKernel | None = None,
    best: Model | None = None,
    comparison: Comparison | None = None,
) -> Diagnosis:
    """Check a model against an ensemble: the one it was fitted to, or new runs of the same system.

    Parameters
    ----------
    model : Model
    ensemble : Ensemble
        The fit's own ensemble takes the bias that was given to the fit.
    kernel : MemoryKernel, optional
        For the window for tau and to check the model's, such as that of an equilibrium run. By default the ensemble's.
    best : Model, optional
        The automatic fit of the ensemble, if it is at hand. It is otherwise made where the verdict needs it.
    comparison : Comparison, optional
        Of the model with equilibrium runs, to check its passage time. A "volterra" fit gets that with its own runs.

    Returns
    -------
    Diagnosis
        Its `profile_verdict` and `kinetics_verdict` are "good", "unconfirmed", "doubtful" or "bad".

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> ml.diagnose(study.model, study.ensemble).verdict
    'good'
    """
    check_motion(ensemble)
    record, periods = model.record, [[period or 0.0 for period in each.periods] for each in (model, ensemble)]
    if model.n_cvs != ensemble.n_cvs or not np.allclose(periods[0], periods[1], rtol=1e-4, atol=0):
        raise InputError(f"{ensemble.source}: its CVs or their periods differ from those of the model")
    ensemble = model.completed(ensemble)
    own, runs = record is not None and record.digest == ensemble.digest(), in_fixed_order(ensemble)
    volterra = own and record is not None and record.method == "volterra"
    with serial_blas(), progress.Progress():
        progress.stage("checking the model")
        held = own and model.measured.profile is not None
        profile = model.measured.profile if held else measure(runs, model.dynamics.domain)[0].profile
        free = replace(model, posterior=model.free_fit) if own and model.free_fit else model
        found, faults = _dynamics(free, runs, own, kernel, best)
        comparison = comparison or (compare(model, ensemble) if volterra else None)
        counted = counted_finding(comparison, volterra and model.states is not None) if comparison else None
        confirmed = counted is not None and counted.level == GOOD
        evidence, measured = evidence_findings(model, ensemble, profile if volterra else None, faults, confirmed)
        findings = [
            *premise_findings(model, ensemble),
            *evidence,
            *found.findings,
            profile_finding(free, model.states, profile, held) if model.has_dynamics and not volterra else None,
            kernel_finding(model, found.window.kernel),
            counted,
        ]
    ordered = sorted(filter(None, findings), key=lambda finding: _ORDER.index(finding.level))
    basins = basins_of(model, ensemble)
    return replace(found, findings=tuple(ordered), basins=basins, reweighted=profile, measured=measured)


def _dynamics(
    model: Model, runs: Ensemble, own: bool, kernel: MemoryKernel | None, best: Model | None
) -> tuple[Diagnosis, list[str]]:
    """Return the checks of a model as it was fitted freely, and in what its innovations show it not to be exact."""
    record, nothing = model.record, Diagnosis((), None, None, None, Window(0.0, 0.0, None), None)
    if not model.has_dynamics:
        return nothing, []
    moving = without_swaps(showing_dynamics(runs))[0]
    data = Prepared(moving, record.noise if record else 0.0, model.dynamics.domain, _MOST_FRAMES)
    stride = max(1, round(record.tau / moving.dt)) if record else data.fine_stride
    check_length(moving, stride)
    if model.overdamped:
        replay, frames = _replay(model, data, stride, stride), data.frames(stride)
        findings = *lag_findings(model), *outcome_findings(model.posterior, replay, False)
        return replace(nothing, findings=findings, replay=replay), _faults(_with_its_trace(model, frames), frames)
    found = _inertial(model, data, stride, own, Window.of(moving, kernel), best)
    if found.innovations is None or model.vibrations:
        return found, ["it leaves out the fast vibrations" if model.vibrations else "it cannot follow the frames"]
    faults = _faults(model.dynamics, data.frames(min(stride, data.fine_stride)))
    return found, faults or ["no small model explains the frames"] * (not _claims_to_be_exact(model))


def _with_its_trace(model: Model, frames: Frames) -> Dynamics:
    """Return an overdamped model with the trace of inertia put back that its fit allowed for, if there is one."""
    dynamics = model.dynamics
    if shows_a_trace(frames):
        inertial = replace(dynamics, layout=replace(dynamics.layout, overdamped=False))
        with suppress(FitError, np.linalg.LinAlgError):
            return solve(Problem(frames.limited(60_000), inertial, inertial, frozenset({"energy"})), 0.5, 15).dynamics
    return dynamics


def _faults(dynamics: Dynamics, frames: Frames) -> list[str]:
    seen = innovations_of(dynamics, frames)
    faults = seen.faults() or ["are too few to tell"] * (len(seen.values) < _FEWEST_INNOVATIONS)
    return [f"its innovations {' and '.join(faults)}"] if faults else []


def _claims_to_be_exact(model: Model) -> bool:
    """Return False for a consensus, and for a model that uses no likelihood."""
    consensus = any(other.part == MODELS for other in model.posterior.alternatives)
    return not (consensus or (model.record and model.record.method == "volterra"))


def _inexact(finding: Finding) -> Finding:
    return replace(finding, level=UNCONFIRMED, remedy="")


def _inertial(model: Model, data: Prepared, stride: int, own: bool, window: Window, best: Model | None) -> Diagnosis:
    """Check the slow motion, which is what the model describes."""
    record, dynamics, ensemble = model.record, model.dynamics, data.ensemble
    slow = data.slow(model.vibrations.cut) if model.vibrations and model.vibrations.cut else data
    frames, paper = slow.frames(stride), record is not None and record.method in PAPER_METHODS
    remedy = _MORE_MEMORY if paper or not model.memory else "try a larger tau, or a second CV"
    seen = innovations_of(dynamics, frames)
    if seen.lost > _MOST_LOST:
        lost = Finding("Likelihood", BAD, f"the model cannot follow {seen.lost:.0%} of the frames", remedy)
        return Diagnosis((lost,), None, None, None, window, None)
    if not model.resolves_inertia:
        return Diagnosis((), seen, None, None, window, None)

    replay = _replay(model, slow, max(1, min(slow.fine_stride // 6, stride)), stride)
    findings = [*innovation_findings(seen, remedy), velocity_finding(replay, remedy)]
    # Errors that are only statistical hold only for an exact model, so these four checks can condemn it. Any other
    # model allows for its faults in its errors. What they show of it is that only a measurement can confirm it.
    exact = _claims_to_be_exact(model)
    findings = [one if exact or one.level not in (DOUBTFUL, BAD) else _inexact(one) for one in findings]
    findings += [
        *outcome_findings(model.posterior, replay, "chain" in ensemble.kinds),
        window.finding(frames.tau, paper),
    ]
    noise = RecoveredNoise.of(dynamics, frames) if model.n_cvs == 1 else None
    findings += [noise.finding(paper)] if noise else []
    trusted = exact and not paper  # to say what the mass is
    findings.append(mass_finding(model, frames if trusted else data.frames(1), trusted))
    if model.n_cvs == 1 and not model.vibrations and (cut := data.vibrations.cut):
        findings.append(effective_mass_finding(model, data.slow(cut).frames(1)))
    suspect = min(seen.whiteness(), seen.uniformity()) < SUSPICIOUS
    if record is None or paper or not own or (suspect and not record.automatic):
        findings.append(default_fit_finding(model, best or _automatic_fit(model, ensemble), own))
    return Diagnosis(tuple(findings), seen, noise, replay, window, None)


def _replay(model: Model, data: Prepared, close: int, stride: int) -> Replay | None:
    """Run the model beside every `close`-th frame of the data; it was fitted to every `stride`-th."""
    progress.stage("running the model from the data's starts")
    return Replay.of(model.dynamics, data.frames(close), round(stride / close))


def _automatic_fit(model: Model, ensemble: Ensemble) -> Model:
    given = model.record is not None and model.record.mass_source == "given"
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):
        return fit(ensemble, mass=model.mass if given else None, progress=False)
