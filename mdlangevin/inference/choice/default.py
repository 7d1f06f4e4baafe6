"""The marginal fit from start to end: a small model if one is exact, and otherwise the consensus of several."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ...dynamics import Alternative, Dynamics, Posterior
from ...model.record import LagScan, MassSource
from ...runtime import progress
from ...sampling.vibrations import Vibrations
from ..mass.plan import MassPlan, compared, effective_mass, from_equilibrium, log_mass_ratio
from ..observations.frames import Frames
from ..observations.preparation import Prepared
from ..options import Options
from ..problem import Problem
from ..solution import PILOT_FRAMES, Solution, innovations_of, refine_knots, solve, with_likeliest_friction
from .consensus import fit_consensus, slower_modes
from .ladder import slowest_time
from .small import SmallModel, smallest_model

VIBRATIONS = "vibrations"
"""A part of the error."""

_SEARCH_FRAMES = 80_000


@dataclass(frozen=True, eq=False)
class Choice:
    """A fitted model, the frames and the mass that it rests on, and the reason for each decision."""

    posterior: Posterior
    frames: Frames
    mass_source: MassSource
    converged: bool
    history: tuple[float, ...]
    reasons: dict[str, str]
    lags: LagScan | None = None
    problem: Problem | None = None  # that was solved, for fitting again under another F
    vibrations: Vibrations | None = None


def choose_model(data: Prepared, slow: Prepared, vibrations: Vibrations, plan: MassPlan, options: Options) -> Choice:
    """Return the model that the data support, within what the user fixed. `slow` is `data` without its `vibrations`.

    The consensus is for one CV whose memory is left to the data. Any other fit is the small model, exact or not.
    """
    frames, open_ended = data.fine_frames(options.stride), options.memory is None and data.domain.cvs == 1
    bare = None
    if slow is not data and not open_ended:  # two CVs, whose effective mass is left to the likelihood
        bare, plan = plan, MassPlan(plan.guess, "fitted", False)
        frames, options = slow.frames(options.stride or slow.coarse_strides[0]), replace(options, noisy=False)
    if slow is data or not open_ended:
        progress.stage("fitting a Markovian model")
        problem = Problem(frames.limited(PILOT_FRAMES), plan.guess, plan.guess, plan.fixed)
        pilot = solve(with_likeliest_friction(problem) if plan.fixed else problem, 2.0, 15)
        if not open_ended or smallest_model(pilot.problem, options, plan.variable).exact:
            small = smallest_model(pilot.problem.on(frames.limited(_SEARCH_FRAMES)), options, plan.variable)
            if small.exact or not open_ended:
                return _dressed(_small(slow, frames, small, plan, options), bare, vibrations, 0.0)
    if options.effective_mass:
        plan, bare = effective_mass(plan, data, slow)
    else:
        plan = plan if plan.fixed else from_equilibrium(plan, data.frames(1))
    jitter = np.mean(
        np.concatenate([(run - smooth)[:1000] for run, smooth in zip(data.runs, slow.runs, strict=True)]) ** 2
    )
    return _dressed(_consensus(slow, plan, options), bare, vibrations, float(jitter))


def _consensus(data: Prepared, plan: MassPlan, options: Options) -> Choice:
    found = fit_consensus(data, plan, options)
    main, lost = found.main, f"; {', '.join(found.failed)} failed, and counts only as error" * bool(found.failed)
    reasons = {
        "memory": "no small model is exact, so the times are fixed, from under tau to half a run",
        "topology": plan.note,
        "profile": f"the mean of {'; '.join(found.members)}{lost}",
    }
    if options.stride is None:
        reasons["tau"] = "about the coarsest that still shows the inertia"
    if options.variable_friction is None:
        reasons["friction"] = "in a liquid it does"
    problem = replace(main.problem, start=found.posterior.dynamics)
    converged = main.optimum.converged or bool(found.members)
    return Choice(found.posterior, main.frames, plan.source, converged, main.optimum.costs, reasons, problem=problem)


def _dressed(found: Choice, bare: MassPlan | None, vibrations: Vibrations, jitter: float) -> Choice:
    """Give a fit of the slow motion the CV's own mass, and count as error what putting the `jitter` back would do to F.

    Jitter of variance s spreads the density, which adds about ``s (F'' - F'^2) / 2`` to F.
    """
    if bare is None:
        return found
    posterior = found.posterior
    if jitter:
        dynamics, (offsets, weights) = posterior.dynamics, np.polynomial.hermite_e.hermegauss(5)
        points = np.linspace(0.0, 1.0, 400)[:, None]
        around = dynamics.domain.to_unit(dynamics.to_positions(points) + offsets * np.sqrt(jitter)).reshape(-1, 1)
        energies = dynamics.free_energy(dynamics.domain.from_unit(dynamics.domain.wrap(around).clip(0, 1))).reshape(
            -1, 5
        )
        change = dynamics.layout.bases["energy"].project(points, -logsumexp(energies[:, 2:3] - energies, 1, weights))
        spread = dynamics.with_blocks(energy=dynamics.block("energy") + change)
        other = Alternative(VIBRATIONS, "the vibrations put back into F", 1.0, spread)
        posterior = replace(posterior, alternatives=(*posterior.alternatives, other))
    return replace(
        found,
        posterior=posterior.mapped(lambda dynamics: replace(dynamics, bare=bare.guess)),
        mass_source=bare.source,
        reasons=found.reasons | {"topology": bare.note, "effective mass": found.reasons.get("topology", "")},
        vibrations=replace(vibrations, mass_error=bare.error),
    )


def _small(data: Prepared, frames: Frames, small: SmallModel, plan: MassPlan, options: Options) -> Choice:
    """Finish a small model: on every frame if it holds there, and with the topology's mass if the data confirm that."""
    best, reasons, source = small.solution, small.reasons | {"topology": plan.note}, plan.source
    if options.stride is None and frames is not data.fine_frames():
        reasons["tau"] = "about the coarsest that still shows the inertia"
    elif options.stride is None:
        finest = data.frames(1)
        reasons["tau"] = "finer frames would add only fast detail, and coarser ones blur the inertia"
        if frames is finest:
            reasons["tau"] = "the frame spacing"
        elif not best.layout.hidden and not best.layout.noisy and (finer := _on_finer_frames(best, finest)):
            best, frames = finer, finest
            reasons["tau"] = "a Markovian model holds down to the frame spacing, so every frame is used"
    if best.frames is not frames:
        progress.stage("fitting all frames")
        best = refine_knots(solve(best.problem.on(frames)))
    if plan.unconfirmed:
        agrees, reasons["topology"] = compared(log_mass_ratio(best.posterior, plan.guess))
        if agrees and not best.layout.warp_cells:
            start = best.dynamics.with_blocks(thermal_velocity=plan.guess.block("thermal_velocity"))
            best, source = solve(replace(best.problem, start=start, fixed=frozenset({"thermal_velocity"}))), "topology"
    posterior = best.posterior
    if best.layout.hidden and options.memory is None and not options.dynamics_only:
        # The kernel has died away within the runs, so a slower mode is taken as a doubt about the profile alone.
        slower = slower_modes(best, slowest_time(frames), best.dynamics)
        moved = (
            replace(each, dynamics=best.dynamics.with_blocks(energy=each.dynamics.block("energy"))) for each in slower
        )
        posterior = replace(posterior, alternatives=tuple(moved))
    return Choice(posterior, frames, source, best.optimum.converged, best.optimum.costs, reasons, problem=best.problem)


def _on_finer_frames(coarse: Solution, finest: Frames) -> Solution | None:
    """Return the same structure on finer frames, unless they contradict it."""
    progress.stage("trying every frame")
    problem = coarse.problem.on(finest.limited(_SEARCH_FRAMES))
    seen = innovations_of(problem.start, problem.frames)
    if seen.whiteness() < 1e-3 and abs(seen.autocorrelation).max() > 0.01:
        return None
    fine, points = solve(problem), coarse.dynamics.domain.typical(20)

    def logs(dynamics: Dynamics) -> np.ndarray:
        """Of the diffusion coefficient and of the noise."""
        friction, variance = (
            np.linalg.slogdet(f(points))[1].mean() for f in (dynamics.friction, dynamics.thermal_variance)
        )
        return np.array([variance - friction, variance + friction])

    return (
        fine if (abs(logs(fine.dynamics) - logs(coarse.dynamics)) <= 3 * coarse.posterior.error(logs)).all() else None
    )
