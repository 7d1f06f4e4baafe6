"""The memory kernel of a real liquid: a Prony series of fixed times, and a resonance where the CV drives a vibration.

A Prony series is a sum of exponential modes. Here their amplitudes depend on position. Barrier and rate hang on the
slow part of the kernel: a mode slower than a shot's descent acts as a spring tied to the starting point, and a fit
without it takes that spring for part of F. The likelihood of single steps cares little for that, so the times are not
left to it. They span what the frames can see, from under one lag time to half a run.

A resonance, such as the bending of the angles next to a torsion, is an oscillating mode whose coupling may change sign
with position: a symmetric molecule bends the same way whichever way its torsion turns. Exponential modes cannot follow
it, and in trying they distort the profile.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ...dynamics import EXPONENTIAL, OSCILLATING, Alternative, Basis, Dynamics
from ...runtime import progress
from ..frames import Frames
from ..scoring import FitError
from ..solution import TIMES, Problem, Solution, solve

SLOW_MODES = "slower modes"
"""A part of the error."""

_MODES = 3
_SHAPE_CELLS = (10,)
_FASTEST = 0.7  # of tau; what is faster still counts as instantaneous friction
_SLOWEST = 0.5  # of a run
_LONGEST = 150  # times tau: long runs see their slow modes relax, and need no mode slower than this
_FIRST_SHARE = 0.3  # of the Markovian friction, on each mode at the start of a fit
_BEYOND = 10.0  # the time of the mode that is tried for the error, over that of the slowest
_SLOW_TOLERANCE, _SLOW_STEPS = 1.0, 5  # of that trial

_LAGS = np.arange(1, 13)
_ANGLES = np.linspace(0.3, 3.0, 55)  # radians from one frame to the next
_STRONG = 1.0  # a peak of the innovations' spectrum that stands twice this far above the flat level of one
_WIDTH = 0.1  # of the resonance at the start of a fit, over its frequency


def slowest_time(frames: Frames) -> float:
    """Return the time of the slowest mode: half the length of a typical run, so that a few long ones do not set it."""
    lengths = np.bincount(np.unique(frames.origins, return_inverse=True)[1], frames.lengths)
    typical = np.quantile(np.repeat(lengths, np.ceil(10 * lengths / np.median(lengths)).clip(1, 10).astype(int)), 0.5)
    return float(np.clip(_SLOWEST * typical, 4.0, _LONGEST)) * frames.tau


def with_prony_series(markovian: Problem, slowest: float, shaped: bool) -> Problem:
    """Return a Markovian problem with the modes added. If they are `shaped`, their amplitudes depend on position."""
    frames, layout = markovian.frames, markovian.start.layout
    friction = markovian.start.response(frames.typical[::20]).mean()
    grown = replace(layout, modes=(EXPONENTIAL,) * _MODES, shape_cells=_SHAPE_CELLS if shaped else None)
    rates = 1 / np.geomspace(_FASTEST * frames.tau, slowest, _MODES)
    modes = {
        name: np.log([_FIRST_SHARE * friction * rate, rate])
        for name, rate in zip(grown.mode_blocks, rates, strict=True)
    }
    return _with_fixed_times(markovian.with_layout(grown, **modes))


def at_lag_time(series: Problem, frames: Frames, slowest: float) -> Problem:
    """Return a fitted series as a start for other frames: its times follow tau, and each mode keeps its friction."""
    rates, start = 1 / np.geomspace(_FASTEST * frames.tau, slowest, _MODES), series.start
    shifts = {
        name: np.log(rate) - start.block(name)[1] for name, rate in zip(start.layout.mode_blocks, rates, strict=True)
    }
    moved = (each.with_blocks(**{n: each.block(n) + s for n, s in shifts.items()}) for each in (start, series.guess))
    return replace(series, frames=frames, start=next(moved), guess=next(moved))


def _with_fixed_times(problem: Problem) -> Problem:
    """Fix the times, and mark every mode but the fastest as slow."""
    return replace(problem, fixed=problem.fixed | {TIMES}, slow=frozenset(problem.start.layout.shape_blocks[2:]))


def slower_modes(solution: Solution, slowest: float, chosen: Dynamics) -> list[Alternative]:
    """Return what a mode slower than the runs would make of `chosen`, if one can be fitted.

    The runs are too short to tell whether it is there, so the whole difference counts as one standard error.
    """
    progress.stage("trying a mode slower than the runs")
    with suppress(FitError, np.linalg.LinAlgError):
        slower = solve(_with_slower_mode(solution.problem, slowest), _SLOW_TOLERANCE, _SLOW_STEPS).dynamics
        energy = slower.block("energy") + chosen.block("energy") - solution.dynamics.block("energy")
        return [Alternative(SLOW_MODES, "a mode slower than the runs", 1.0, slower.with_blocks(energy=energy))]
    return []


def _with_slower_mode(problem: Problem, slowest: float) -> Problem:
    """Return a fitted problem with one more mode, which hardly relaxes within a run."""
    start, layout = problem.start, problem.start.layout
    grown = replace(layout, modes=(*layout.modes, EXPONENTIAL))
    last = min(range(len(layout.modes)), key=lambda index: start.block(f"mode{index}")[1])
    mode = start.block(f"mode{last}")
    blocks = {
        grown.mode_blocks[-1]: np.r_[mode[0] - 1.0, -np.log(_BEYOND * slowest), mode[len(mode) - layout.cvs + 1 :]]
    }
    if layout.shape_cells:
        blocks[grown.shape_blocks[-1]] = start.block(f"shape{last + 1}")
    return _with_fixed_times(problem.with_layout(grown, **blocks))


def with_resonance(markovian: Problem, solution: Solution) -> Problem | None:
    """Return a Markovian problem with the oscillating mode at which a solution's innovations ring most, if they do."""
    if not (found := _strongest_resonance(solution)):
        return None
    frequency, coupling = found
    layout = replace(markovian.start.layout, modes=(OSCILLATING,), shape_cells=_SHAPE_CELLS, signed=(0,))
    friction = markovian.start.response(markovian.frames.typical[::20], frequency).mean()
    mode = np.log([3 * _WIDTH * friction * frequency, _WIDTH * frequency, _WIDTH * frequency, frequency])
    return markovian.with_layout(layout, mode0=mode, shape1=coupling)


def _strongest_resonance(solution: Solution) -> tuple[float, np.ndarray] | None:
    """Return the angular frequency in 1/ps and the spline of the coupling, of mean square one, if there is a peak.

    Weighted with the right pattern, innovations at different places line up. So the pattern is the leading eigenvector
    of their cross spectrum on a spline basis.
    """
    frames, dynamics, basis = solution.frames, solution.dynamics, Basis(_SHAPE_CELLS, solution.layout.periodic, 3)
    before = frames.values[frames.counted - 1]
    design = basis.design(dynamics.mass_weighting(before) if dynamics.mass_weighting else before).toarray()
    weighted, segment = design * solution.innovations.values.clip(-6, 6), frames.segment_of_counted
    products = np.array(
        [(weighted[:-lag] * (segment[:-lag] == segment[lag:])[:, None]).T @ weighted[lag:] for lag in _LAGS]
    )
    root = np.linalg.cholesky(design.T @ design + 2e-3 * len(design) * np.eye(basis.size))
    whitening = solve_triangular(root, np.eye(basis.size), lower=True)
    spectra = np.tensordot(np.cos(_ANGLES[:, None] * _LAGS) * np.exp(-_LAGS / len(_LAGS)), products, 1)
    peaks, patterns = np.linalg.eigh(whitening @ (spectra + spectra.swapaxes(1, 2)) / 2 @ whitening.T)
    best = int(peaks[:, -1].argmax())
    if peaks[best, -1] < _STRONG + 20 / np.sqrt(len(design)) or best == 0:  # at the lowest angle it is slow memory
        return None
    pattern = whitening.T @ patterns[best, :, -1]
    return _ANGLES[best] / frames.tau, pattern / np.sqrt(np.mean((design @ pattern) ** 2))
