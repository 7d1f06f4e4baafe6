"""Runs of the model, threaded in fixed batches that each have their own random stream."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from scipy.linalg import expm

from ..errors import InputError
from ..runtime import progress
from ..runtime.threads import serial_blas, threaded_map
from .equations import Dynamics
from .inertia import without_inertia_at
from .integrators import BAOAB, EULER, INTEGRATORS, VEC, Integrator, System, Walker, new_walker, record_runs
from .splines import centres, lattice

MAX_FRAMES = 200_000_000
MAX_STEPS = 20_000_000_000
_SIDE = {1: 1000, 2: 144}
_REACHABLE = 40.0  # kT above the lowest point
_WALL_SHARE = 0.5  # of the frequency on the steepest wall that the step has to resolve
_STEP_SHARE = {BAOAB: 1.0, VEC: 0.4, EULER: 0.02}

Result = TypeVar("Result")


def sampled_grid(dynamics: Dynamics, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of a grid of cells in y, and which of them the data visited."""
    points = lattice(*[centres(side)] * dynamics.layout.cvs)
    return points, dynamics.domain.visits(dynamics.to_unit(points)) > 0


def time_step(dynamics: Dynamics, integrator: int = BAOAB, spring: float = 0.0, damping_step: float = 0.25) -> float:
    """Return a step that resolves the stiffest oscillation and the friction, under a spring (in u) if there is one."""
    points, sampled = sampled_grid(dynamics, 250 if dynamics.layout.cvs == 1 else 48)
    energy = dynamics.spline("energy", points[sampled])
    points = points[sampled][energy < energy.min() + _REACHABLE]
    velocity = np.linalg.norm(dynamics.thermal_velocity, 2)
    squares = dynamics.squared_frequency(points)
    if integrator == BAOAB:  # it samples a steep wall well even with a few steps to a bounce
        squares = np.maximum(np.quantile(squares, 0.9), _WALL_SHARE**2 * squares)
    frequency = math.sqrt(squares.max() + spring * velocity**2)
    step = min(0.3 / max(frequency, 1e-300), 0.02 / velocity)
    if integrator != BAOAB:
        damping = dynamics.damping(points)
        step = min(step, 0.3 / np.abs(damping).sum(axis=2).max())
        if integrator == EULER:  # it heats an oscillation at the rate omega^2 step, which the friction must outrun
            weakest = np.linalg.eigvalsh(dynamics.response(points, frequency)).min()
            step = min(step, weakest / max(frequency, 1e-150) ** 2)
        return step * _STEP_SHARE[integrator]
    while np.abs(dynamics.response(points, 1.0 / step)).sum(axis=2).max() * step > damping_step:
        step *= 0.8
    return step


def steps_per_frame(dynamics: Dynamics, spacing: float, spring: float = 0.0, integrator: int = BAOAB) -> float:
    """Return how many steps a simulation takes from one frame to the next."""
    if dynamics.layout.overdamped:
        return spacing / time_step(without_inertia_at(dynamics, spacing), integrator, spring, 2.0)
    return spacing / time_step(dynamics, integrator, spring)


def tabulate(dynamics: Dynamics, step: float, integrator: int = BAOAB) -> System:
    """Return the tables of the integrator. Each cell has its own exact thermostat, so the equilibrium is kept."""
    layout, side = dynamics.layout, _SIDE[dynamics.layout.cvs]
    points, sampled = sampled_grid(dynamics, side)
    damping = dynamics.damping(points if layout.shape_cells else points[:1])
    if integrator == BAOAB:
        half = np.eye(damping.shape[1]) - step * damping / 2  # Cayley's form keeps the diffusion exact at any step
        linear = np.linalg.solve(half + step * damping, half) if layout.overdamped else expm(-step * damping)
        noise = np.eye(damping.shape[1]) - linear @ linear.swapaxes(1, 2)
    else:
        linear, noise = -step * damping, step * (damping + damping.swapaxes(1, 2))
    variances, axes = np.linalg.eigh(noise)
    thermostat = np.stack([linear, axes * np.sqrt(variances.clip(0.0))[:, None, :]], axis=1)
    energy = layout.bases["energy"].polynomials(dynamics.block("energy"))
    cells = layout.energy_cells
    return System(
        energy, cells, layout.periodic, dynamics.thermal_velocity, side, sampled, thermostat, integrator, float(step)
    )


def in_batches(
    dynamics: Dynamics,
    count: int,
    seed: Sequence[int],
    work: Callable[[slice, Walker, np.random.Generator], Result],
) -> Iterator[Result]:
    """Call ``work(rows, walker, random)`` on batches of `count` runs. The batches do not depend on the thread count."""
    layout, size = dynamics.layout, -(-count // 32)
    mass_weighting = (
        dynamics.mass_weighting.inverse(np.linspace(0.0, 1.0, 2001)) if dynamics.mass_weighting else np.empty(0)
    )

    def batch(first: int) -> Result:
        walker = new_walker(layout.cvs, 2 * layout.cvs + layout.hidden, mass_weighting, stop)
        return work(slice(first, min(first + size, count)), walker, np.random.default_rng([first, *seed]))

    stop = np.zeros(1)
    try:
        yield from threaded_map(batch, range(0, count, size))
    finally:
        stop[0] = 1.0


def simulate(
    dynamics: Dynamics,
    starts: np.ndarray,
    frames: int,
    spacing: float,
    seed: int,
    *,
    integrator: Integrator = "baoab",
    step: float | None = None,
    biases: np.ndarray | None = None,
    initial: np.ndarray | None = None,
) -> np.ndarray:
    """Return runs, (runs, frames, cvs), from `starts` with thermal velocities. Periodic CVs are not wrapped.

    `biases`, (runs, 2, cvs), holds the centre and the spring of each run's umbrella in the unit box and in kT.
    `initial`, (runs, cvs + hidden), holds values for w and s where it is not NaN.
    """
    if integrator not in INTEGRATORS:
        raise InputError(f"unknown integrator {integrator!r}; choose from {', '.join(INTEGRATORS)}")
    if len(starts) * frames > MAX_FRAMES:
        raise InputError(f"{len(starts)} runs of {frames} frames exceed the limit of {MAX_FRAMES:.0e} frames")
    springs = np.zeros((len(starts), 2, dynamics.layout.cvs)) if biases is None else np.ascontiguousarray(biases)
    initial = (
        np.full((len(starts), dynamics.layout.cvs + dynamics.layout.hidden), np.nan) if initial is None else initial
    )
    with serial_blas():
        ratio = (
            spacing / step if step else steps_per_frame(dynamics, spacing, springs[:, 1].max(), INTEGRATORS[integrator])
        )
        dynamics = without_inertia_at(dynamics, spacing) if dynamics.layout.overdamped else dynamics
        if len(starts) * frames * ratio > MAX_STEPS:
            raise InputError(
                f"the simulation would take {len(starts) * frames * ratio:.1e} steps, above the limit of "
                f"{MAX_STEPS:.0e}; ask for fewer or shorter runs"
            )
        substeps = max(1, math.ceil(ratio - 1e-9))
        system = tabulate(dynamics, spacing / substeps, INTEGRATORS[integrator])
    out = np.empty((len(starts), frames, dynamics.layout.cvs))
    out[:, 0] = dynamics.to_points(starts)

    def work(rows: slice, walker: Walker, random: np.random.Generator) -> None:
        record_runs(system, walker, springs[rows], initial[rows], substeps, random, out[rows])
        out[rows] = dynamics.to_positions(out[rows])

    with progress.Progress():
        progress.stage("running the model")
        list(in_batches(dynamics, len(starts), [seed], work))
    if not np.isfinite(out).all():
        raise InputError(f"the {integrator} integrator is unstable at a step of {system.step:g} ps; take a shorter one")
    out[:, 0] = starts
    return out
