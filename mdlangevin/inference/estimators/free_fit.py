"""The free fit: the dynamics and F together, by the method that the user chose or that the frames allow.

Frames that show inertia are fitted by the marginal likelihood. If a small model is exact, model selection finds it.
Otherwise the mass is fixed, and several larger models are averaged. Frames without inertia are fitted as diffusion.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ...dynamics import Alternative, Dynamics
from ...dynamics.inertia import resolves_inertia
from ...dynamics.splines import centres
from ...ensemble.symmetry import Symmetry
from ...runtime import progress
from ...sampling.vibrations import FINEST_TURN
from ..lag_time import NO_INERTIA, Observations, carry_over
from ..masses import MassPlan, borrowed_mass, effective_mass, from_equilibrium, plan_mass
from ..options import PAPER_METHODS, Options
from ..record import FreeFit
from ..scoring import FitError
from ..solution import first_guess
from .aimless import allow_for_chains
from .averaging import average_models
from .corrected import fit_paper
from .overdamped import fit_overdamped
from .selection import select_model

VIBRATIONS = "vibrations"
"""A part of the error."""

_POINTS = 8  # in each cell of the spline, at which F is averaged with its images


def without_vibrations(data: Observations, options: Options) -> Observations:
    """Return the slow motion: the data themselves if they show no fast vibrations, or if the options keep those."""
    wanted = options.method in ("auto", "marginal") and options.effective_mass and options.memory is None
    if not (wanted and (cut := data.vibrations.cut)):
        return data
    progress.stage("parting the vibrations from the slow motion")
    return data.slow(max(cut, FINEST_TURN / (options.stride * data.dt)) if options.stride else cut)


def fit_freely(slow: Observations, options: Options) -> FreeFit:
    """Return the fit of one method. "auto" does not wait for the filter where the frames are plainly diffusive."""
    if options.method in PAPER_METHODS:
        return _fit_paper(slow, options)
    if options.method == "marginal" or options.memory:
        return _fit_marginal(slow, options)
    if options.method == "auto" and _may_show_inertia(slow, options):
        with suppress(FitError):
            found = _fit_marginal(slow, options)
            if resolves_inertia(found.posterior.dynamics, found.frames.tau):
                return found
    return fit_overdamped(slow.unfiltered, options)


def _may_show_inertia(slow: Observations, options: Options) -> bool:
    if slow.cut:
        return True
    carried = carry_over(slow.fine_frames(options.stride))
    # Steps that alternate may hide an inertia. The search for it is slow, and made only if the profile depends on it.
    return (carried if options.profile_measured else abs(carried)) > NO_INERTIA


def _fit_marginal(slow: Observations, options: Options) -> FreeFit:
    """Return a selected model where there is one, and otherwise the average of several."""
    frames = slow.unfiltered.fine_frames(options.stride)
    plan, found = plan_mass(options, first_guess(frames)), None
    if not slow.cut:
        found = select_model(slow, frames, plan, options)
    elif slow.domain.cvs > 1:  # equipartition serves one CV, so the effective mass is left to the likelihood
        frames, loose = slow.frames(options.stride or slow.coarse_strides[0]), MassPlan(plan.guess, "fitted", False)
        found = select_model(slow, frames, loose, replace(options, noisy=False))
        found = found and _with_bare_mass(found, plan, slow)
    found = found or _fit_average(slow, plan, options)
    return replace(found, posterior=allow_for_chains(found.posterior, slow, found.frames, options.basins))


def _fit_average(slow: Observations, plan: MassPlan, options: Options) -> FreeFit:
    """Fix the mass, which an inexact model would bend to mend its other faults, and average the models."""
    bare = plan if plan.fixed else from_equilibrium(plan, slow.unfiltered.frames(1))
    if not (options.effective_mass and (heavy := effective_mass(bare, plan.variable, slow))):
        return average_models(slow, bare, options)
    found = average_models(slow, heavy, options)
    return _with_bare_mass(_with_vibration_error(found, slow) if slow.cut else found, bare, slow)


def _with_vibration_error(found: FreeFit, slow: Observations) -> FreeFit:
    """Count as error what putting the vibrations back would do to F.

    Vibrations of variance s spread the density, which adds about ``s (F'' - F'^2) / 2`` to F.
    """
    fast = [(run - smooth)[:1000] for run, smooth in zip(slow.unfiltered.runs, slow.runs, strict=True)]
    dynamics, (offsets, weights) = found.posterior.dynamics, np.polynomial.hermite_e.hermegauss(5)
    domain, points = dynamics.domain, np.linspace(0.0, 1.0, 400)[:, None]
    around = domain.to_unit(dynamics.to_positions(points) + offsets * np.sqrt(np.mean(np.concatenate(fast) ** 2)))
    energies = dynamics.free_energy(domain.from_unit(domain.wrap(around.reshape(-1, 1)).clip(0, 1))).reshape(-1, 5)
    change = dynamics.layout.bases["energy"].project(points, -logsumexp(energies[:, 2:3] - energies, 1, weights))
    spread = dynamics.with_blocks(energy=dynamics.block("energy") + change)
    alternatives = *found.posterior.alternatives, Alternative(VIBRATIONS, "the vibrations put back into F", 1.0, spread)
    return replace(found, posterior=replace(found.posterior, alternatives=alternatives))


def _with_bare_mass(found: FreeFit, bare: MassPlan, slow: Observations) -> FreeFit:
    """Give a fit of the slow motion the CV's own mass, and the spectrum of the vibrations that make the difference."""
    return replace(
        found,
        posterior=found.posterior.mapped(lambda dynamics: replace(dynamics, bare=bare.guess)),
        mass_source=bare.source,
        reasons=found.reasons | {"topology": bare.note, "effective mass": found.reasons.get("topology", "")},
        vibrations=replace(slow.unfiltered.vibrations, cut=slow.cut, mass_error=bare.error),
    )


def _fit_paper(data: Observations, options: Options) -> FreeFit:
    """Fit the paper's model. It needs a mass, and takes that of the default fit if it has no other."""
    frames = data.frames(options.stride or 1)
    guess = first_guess(frames)
    if (plan := plan_mass(options, guess)).fixed:
        return fit_paper(frames, plan, options)
    defaults = replace(
        options, method="marginal", stride=None, memory=None, variable_friction=None, effective_mass=True
    )
    marginal = _fit_marginal(without_vibrations(data, defaults), defaults)
    found = fit_paper(frames, borrowed_mass(marginal.posterior, marginal.mass_source, guess), options)
    of_mass = {key: text for key, text in marginal.reasons.items() if key in ("mass", "topology")}
    return replace(found, reasons=found.reasons | of_mass)


def symmetrised_fit(found: FreeFit, symmetry: Symmetry) -> FreeFit:
    """Return the fit of runs and their images with a symmetric F and its true statistical error.

    The likelihood takes an image for a run of its own, so the covariance that trusts the model is too small by the
    number of images. In the sandwich covariance a run and its images are one sample already.
    """
    trusting, *others = found.posterior.covariances
    covariances = symmetry.order * trusting, *others

    def evened(dynamics: Dynamics) -> Dynamics:
        """A fit ends within its tolerance of the optimum, and so not quite on a symmetric F."""
        points, domain = centres(_POINTS * dynamics.layout.energy_cells[0])[:, None], dynamics.domain
        images = domain.to_unit(symmetry.images(dynamics.to_positions(points), domain.width[0]))
        energies = [dynamics.free_energy(domain.from_unit(domain.wrap(each).clip(0.0, 1.0))) for each in images]
        change = dynamics.layout.bases["energy"].project(points, np.mean(energies, axis=0) - energies[0])
        return dynamics.with_blocks(energy=dynamics.block("energy") + change)

    return replace(found, posterior=replace(found.posterior.mapped(evened), covariances=covariances))
