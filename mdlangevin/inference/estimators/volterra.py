"""A model from equilibrium runs with no likelihood: their histogram, their mass, and modes fitted to their kernel.

A mass that depends on position is removed first, so the kernel is that of the mass-weighted coordinate. The mass is
that of equipartition, with what the frames miss of the kinetic energy put back by the fitted kernel. Each of the
three parts has its own jackknife over blocks.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline

from ...dynamics import Alternative, Basis, Domain, Dynamics, Posterior
from ...dynamics.mass_weighting import NOTABLE_CHANGE
from ...dynamics.splines import centres
from ...ensemble import Ensemble
from ...errors import InputError, warn
from ...kinetics import find_states
from ...memory import memory_kernel
from ...memory.correlation import velocity_frames
from ...memory.kernel import SPACING, mode_fit
from ...memory.mode_fit import ModeFit, Trial
from ...memory.stationary import equilibrium_runs
from ...model.interpolation import dynamics_from_profiles
from ...runtime.progress import stage
from ...sampling.histograms import Bins, histograms
from ...sampling.passages import ENOUGH_PASSAGES, times_between
from ...sampling.runs import unwrapped_runs
from ...sampling.wham import wham
from ...units import thermal_energy
from ..lag_time import Observations
from ..options import Options
from ..record import FreeFit

_BINS, _BLOCKS = 500, 40
_ENERGY_CELLS, _MASS_CELLS = 48, 16
_STEP = 1e-5  # share of a deviation by which the parameters' response to it is found


class _Profile(NamedTuple):
    """A profile at the centres of equal bins, and changes of it whose effects add in squares to its error."""

    values: np.ndarray
    deviations: np.ndarray


def fit_volterra(ensemble: Ensemble, data: Observations, options: Options) -> FreeFit:
    """Return the model of equilibrium runs of one CV. It takes their ensemble too, because `memory_kernel` does."""
    stride, given = options.stride or 1, options.mass.item() if isinstance(options.mass, np.ndarray) else None
    runs = equilibrium_runs(ensemble.cut(step=stride), 'method="volterra"')
    series = unwrapped_runs(runs)
    domain = Domain.around(series, ensemble.periods)
    stage("measuring the histogram, the mass and the kernel")
    energy = _histogram_profile(series, domain, ensemble.source)
    speed = _log_speed(series, domain, energy.values, False if given else options.variable_mass)
    weighted = runs.replace(runs=[_mass_weighted(run[:, 0], domain, speed.values) for run in series])
    kernel = memory_kernel(weighted, _reach(series) * runs.dt, source="equilibrium")
    modes = mode_fit(kernel, hidden=options.memory)
    for caution in modes.cautions:
        warn(f"{ensemble.source}: {caution}")
    variance = given and thermal_energy(ensemble.temperature) / given
    posterior = _posterior(domain, energy, speed, modes, variance, _spacing_of_mass(unwrapped_runs(weighted), modes))
    if states := find_states(posterior.dynamics, ensemble.basins):
        ends = np.array([states.a, states.b])
        if (count := times_between(series, list(runs.spacings), ends, ensemble.periods[0])[2][0, 1]) < ENOUGH_PASSAGES:
            warn(
                f"{ensemble.source}: the runs make {count} passage(s) from {ends[0]:.3g} to {ends[1]:.3g}, too few for "
                "a histogram: the barrier and the wells' difference may be wrong by more than their errors"
            )
    reasons = {
        "memory": f"fitted to the Volterra kernel up to {kernel.time[-1]:.3g} ps",
        "friction": "one kernel serves all positions; the verdict checks its rate against the count",
        "mass": "the friction is scaled to keep the diffusion coefficient" if given else "allowing for the spacing",
        "profile": "of the histogram, with errors by blocks",
    } | ({} if options.stride else {"tau": "the frame spacing"})
    return FreeFit(posterior, data.frames(stride), "given" if given else "equipartition", True, (), reasons)


def _histogram_profile(runs: list[np.ndarray], domain: Domain, source: str) -> _Profile:
    """Return the free energy in kT of unbiased equilibrium runs, each (frames, 1), with errors by blocks."""
    bins = Bins(domain.periodic)
    found = histograms([bins.of(domain.to_unit(run)) for run in runs], bins, "histogram", np.zeros(len(bins.points)))
    if (profile := wham(found, bins, domain, np.zeros(bins.cells, dtype=bool).ravel())) is None:
        raise InputError(f"{source}: the runs are too short for a histogram")
    design = profile.basis.design(centres(_BINS)[:, None])
    return _Profile(design @ profile.coefficients, profile.scatter @ design.T)


def _bins(runs: list[np.ndarray], domain: Domain) -> np.ndarray:
    return (domain.wrap(domain.to_unit(np.concatenate(runs)))[:, 0] * _BINS).astype(np.int64).clip(0, _BINS - 1)


def _by_block(bins: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return the sum of the weights in each bin, for consecutive blocks of frames: (blocks, bins)."""
    blocks = np.arange(len(bins)) * _BLOCKS // len(bins)
    return np.bincount(blocks * _BINS + bins, weights, _BLOCKS * _BINS).reshape(_BLOCKS, _BINS).astype(float)


def _log_linear(basis: Basis, sums: np.ndarray, exposure: np.ndarray) -> _Profile:
    """Fit a smooth logarithm of `sums` over `exposure`, both (blocks, bins), by Poisson's likelihood.

    The smoothing is the one that best predicts each block from the others.
    """
    design, total = basis.design(centres(_BINS)[:, None]).toarray(), sums.sum(axis=0)
    exposed, rough, fits = exposure.sum(axis=0), basis.roughness(3) + 1e-6 * basis.roughness(1), []
    coefficients = np.full(basis.size, math.log(total.sum() / exposed.sum()))
    for smoothing in np.geomspace(1e5, 10.0, 9):
        for _ in range(200):
            expected = exposed * np.exp(design @ coefficients)
            curvature = design.T * expected @ design + smoothing * rough
            step = np.linalg.solve(curvature, design.T @ (total - expected) - smoothing * rough @ coefficients)
            change = design @ step
            coefficients = coefficients + step / max(1.0, change.max())
            if np.abs(change).max() < 1e-5:
                break
        scores = (sums - exposure * np.exp(design @ coefficients)) @ design
        scores -= scores.mean(axis=0)
        moves = np.linalg.solve(curvature, scores.T).T * math.sqrt(len(sums) / (len(sums) - 1))
        loss = expected.sum() - total @ design @ coefficients + (scores * moves).sum()
        fits.append((loss, _Profile(design @ coefficients, moves @ design.T)))
    return min(fits, key=lambda fit: fit[0])[1]


def _log_speed(runs: list[np.ndarray], domain: Domain, energy: np.ndarray, variable: bool | None) -> _Profile:
    """Return the logarithm of the mean squared step in a frame: one value, unless it clearly depends on position.

    The curvature of the free energy shortens steps in a well and lengthens them on a barrier. That is no change of
    mass, and is taken out.
    """
    bins = _bins([(run[1:] + run[:-1]) / 2 for run in runs], domain)
    squares = np.concatenate([np.diff(run[:, 0]) for run in runs]) ** 2
    curvature = np.gradient(np.gradient(energy)) * (_BINS / domain.width[0]) ** 2
    shortening = (curvature * squares.mean() / 12).clip(-0.5, 0.5)
    even = squares * np.exp(shortening)[bins]
    sums, counts = _by_block(bins, even / even.mean()), _by_block(bins, None)
    if variable is not False:
        found = _log_linear(Basis((_MASS_CELLS,), domain.periodic, 3), sums, counts)
        seen, weights = counts.sum(axis=0) >= 50, counts.sum(axis=0) / counts.sum()
        contrast, noise = (each - (each @ weights)[..., None] for each in found)
        clear = np.abs(contrast) - 3 * np.linalg.norm(noise, axis=0) - np.abs(shortening - shortening @ weights) / 2
        if variable or clear[seen].max(initial=0.0) > NOTABLE_CHANGE:
            values = found.values.clip(*np.quantile(found.values[seen if seen.any() else ~seen], [0, 1]))
            return _Profile(values + math.log(squares.mean()), found.deviations)
    means = sums.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    deviations = (means - means.mean()) / math.sqrt(_BLOCKS * (_BLOCKS - 1))
    return _Profile(np.full(_BINS, math.log(squares.mean())), deviations * np.ones(_BINS))


def _mass_weighted(run: np.ndarray, domain: Domain, log_speed: np.ndarray) -> np.ndarray:
    """Map a run to the coordinate of the same range in which the speed is even."""
    edges, unit = np.linspace(0.0, 1.0, _BINS + 1), domain.to_unit(run)
    length = cumulative_trapezoid(np.exp(-np.interp(edges, centres(_BINS), log_speed) / 2), initial=0)
    return domain.from_unit(np.floor(unit) + np.interp(unit % 1.0, edges, length / length[-1]))


def _reach(runs: list[np.ndarray]) -> int:
    """Return the frames that the kernel spans: many times what a velocity lasts, but little of the runs."""
    lengths = np.array([len(run) for run in runs])
    wanted = np.clip(100 * velocity_frames(runs), 250, 2000)
    return int(max(min(wanted, lengths.sum() / 100, 0.2 * np.average(lengths, weights=lengths)), 8))


def _spacing_of_mass(runs: list[np.ndarray], modes: ModeFit) -> float:
    """Return the logarithm of kT over the mass from steps of two frames, minus that from steps of one."""
    well = modes.best.well
    one, two = (np.mean(np.concatenate([run[n:] - run[:-n] for run in runs]) ** 2) / n**2 for n in (1, 2))
    return math.log(two / well.energy_share(2) * well.energy_share(1) / one)


def _posterior(
    domain: Domain, energy: _Profile, speed: _Profile, fit: ModeFit, given: float | None, mass_change: float
) -> Posterior:
    """Put the parts together. `given` is kT over a mass that the user fixed."""
    unit, period = np.linspace(0.0, 1.0, _BINS + 1), domain.periods[0]
    grid = domain.from_unit(unit)

    def floored(trial: Trial) -> Trial:
        """Keep the instantaneous friction above zero, since its logarithm is the parameter."""
        return replace(trial, values=np.r_[max(trial.values[0], 1e-3 * trial.numbers(1.0)[0]), trial.values[1:]])

    def on_grid(profile: np.ndarray) -> np.ndarray:
        return make_interp_spline(centres(_BINS), profile)(unit)

    def built(free_energy: np.ndarray, log_speed: np.ndarray, trial: Trial) -> Dynamics:
        variance = np.exp(on_grid(log_speed)) / trial.well.energy_share() / fit.dt**2
        modes = replace(fit, best=trial, deviations=fit.deviations[:0]).modes()
        cells = _ENERGY_CELLS + _MASS_CELLS, _MASS_CELLS
        found = dynamics_from_profiles(grid, on_grid(free_energy), 0.0, variance, period, modes, cells)
        if given:
            found = found.with_friction_scaled(given / variance[0]).with_thermal_variance(np.array([[given]]))
        return replace(found, domain=domain)

    kernel = floored(fit.best)
    best = built(energy.values, speed.values, kernel)
    moved = [built(energy.values + _STEP * each, speed.values, kernel) for each in energy.deviations]
    moved += [built(energy.values, speed.values + _STEP * each, kernel) for each in speed.deviations]
    moved += [
        built(energy.values, speed.values, replace(kernel, values=kernel.values + _STEP * each))
        for each in fit.deviations
    ]
    deviations = np.array([each.parameters - best.parameters for each in moved]) / _STEP
    thinned = built(energy.values, speed.values + mass_change, kernel).with_friction_scaled(1 + fit.spacing)
    other = Alternative(SPACING, "the friction and the mass moved by what twice the spacing changes", 1.0, thinned)
    richer = [
        Alternative(
            "slow tail",
            "a slow mode that the kernel hints at",
            weight,
            built(energy.values, speed.values, floored(rival)),
        )
        for weight, rival in fit.rivals
    ]
    return Posterior(best, (deviations.T @ deviations,), (other, *richer))
