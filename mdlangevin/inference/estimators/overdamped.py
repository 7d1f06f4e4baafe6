"""The overdamped fit: at lag times that double, of which the first that agrees with the next gives the model.

Motion is Markovian only at lags beyond its inertia and its memory. Both make the diffusion coefficient, and with it the
implied time scales, depend on the lag. Memory that is far slower than the lag makes a false plateau, so the longest lag
that still tells something counts as error. One CV under static umbrellas or none has an exact likelihood.

A trace of inertia takes the velocity's lifetime off the variance of a step but not off its mean, and so raises a
barrier by that lifetime over the lag. Where the frames show such a trace, the filter is used, with a free mass that
takes it up. It also serves for two CVs and for recorded biases.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dynamics import Alternative, Dynamics, Posterior
from ...dynamics.inertia import overdamped_limit, relaxes_between_frames
from ...kinetics import find_states
from ...kinetics.diffusion import relaxation_times
from ...model.record import LagScan
from ...runtime import progress
from ..frames import Frames
from ..lag_time import NO_INERTIA, Observations, carry_over, shows_a_trace
from ..options import Options
from ..record import FreeFit
from ..scoring import FitError
from ..solution import PILOT_FRAMES, Problem, Solution, first_guess, refine_knots, solve, solve_with_pilot
from .selection import MARGIN, ROUGHLY

LAG = "lag"
"""A part of the error."""

_SAME_DIFFUSION, _SAME_BARRIER = 0.04, 0.25  # changes to the next lag, of log D and in kT, that do not matter
_BEYOND_CHANCE = 3.0  # standard errors
_VAGUEST = 0.2  # error of the change of log D, beyond which the comparison shows nothing
_FEWEST_STEPS, _MOST_LAGS, _FAR_TRIALS = 300, 10, 3
_TOLERANCE = 0.1


def fit_overdamped(data: Observations, options: Options) -> FreeFit:
    """Return the model at the first lag that agrees with twice that lag, or at the user's."""
    strides = list(_strides(data, options.stride))
    fits, markovian = [_first_fit(data.frames(strides[0]), options)], None
    for stride in strides[1:]:
        if not (longer := _at_lag(fits[-1], data, stride)):
            break
        fits.append(longer)
        negligible = _Change.between(fits[-2].posterior, longer.posterior, options.basins).negligible
        markovian = markovian if negligible is None else negligible
        if negligible is not False or options.stride:
            break
    main, compared, others = fits[max(len(fits) - 2, 0)], fits[1:][-1:], []
    if markovian and (longest := _at_longest_lag(fits[-1], data, strides[len(fits) + 1 :])):
        compared.append(longest)
    for other in compared:
        if (weight := _Change.between(main.posterior, other.posterior, options.basins).weight) > 0:
            label = f"diffusion at a lag of {other.frames.tau:g} ps"
            others.append(Alternative(LAG, label, weight, overdamped_limit(other.dynamics)))
    posterior = Posterior(overdamped_limit(main.dynamics), main.posterior.covariances, tuple(others))
    why = {True: "the first that agrees with twice that lag", False: "none is Markovian", None: "it cannot be tested"}
    reasons = {} if options.stride else {"tau": why[markovian]}
    if options.variable_friction is None:
        varies = main.layout.shape_cells is not None
        reasons["friction"] = "the evidence favours that" if varies else "letting it vary would not raise the evidence"
    found = main.optimum
    return FreeFit(
        posterior, main.frames, "none", found.converged, found.costs, reasons, _scan(fits, markovian), main.problem
    )


def _at_lag(known: Solution, data: Observations, stride: int) -> Solution | None:
    """Fit the same structure at a longer lag, which cannot show the mass any better."""
    progress.stage(f"fitting diffusion at a lag of {stride * data.dt:g} ps")
    with suppress(FitError, np.linalg.LinAlgError):
        held = known.problem.fixed | {"thermal_velocity"}
        return solve(replace(known.problem, frames=data.frames(stride), fixed=held), known.optimum.tolerance)
    return None


def _at_longest_lag(known: Solution, data: Observations, strides: list[int]) -> Solution | None:
    """Fit the same structure at about the longest of these lags at which the frames still show how the CV moves."""
    for stride in strides[::-2][:_FAR_TRIALS]:
        found = _at_lag(known, data, stride)
        if found and not relaxes_between_frames(found.dynamics, found.frames.tau):
            return found
    return None


def _strides(data: Observations, given: int | None) -> Iterator[int]:
    """Yield doubling strides that leave enough steps, from the first at which little is left of the inertia."""
    lengths = np.array([len(run) - 1 for run in data.runs])

    def usable(stride: int) -> bool:
        return bool((lengths // stride).sum() >= _FEWEST_STEPS and np.average(lengths, weights=lengths) >= 2 * stride)

    first = given or 1
    while not given and usable(8 * first) and carry_over(data.frames(first)) > NO_INERTIA:
        first *= 2
    yield first
    yield from filter(usable, (first * 2**power for power in range(1, _MOST_LAGS)))


def _first_fit(frames: Frames, options: Options) -> Solution:
    """Fit from a flat profile, with a diffusion coefficient that depends on position if the evidence favours that."""
    progress.stage(f"fitting diffusion at a lag of {frames.tau:g} ps")
    trace, guess = shows_a_trace(frames), first_guess(frames)
    exact = frames.domain.cvs == 1 and not frames.driven and not trace
    steps = frames.values[frames.counted] - frames.values[frames.counted - 1]
    damping, cross = 6.0 / frames.tau, [0.0] * (frames.domain.cvs - 1)
    variance = damping * np.mean(steps**2, axis=0) / (2 * frames.tau)
    guess = guess.with_blocks(
        thermal_velocity=np.r_[np.log(variance) / 2, cross], friction=np.r_[np.log([damping] * len(variance)), cross]
    )
    guess = replace(guess, layout=replace(guess.layout, overdamped=exact))
    problem = Problem(frames, guess, guess, frozenset({"thermal_velocity"} if exact else ()))
    fit = solve if exact else solve_with_pilot
    rough = options.profile_measured and frames.domain.cvs > 1
    effort = ROUGHLY if rough else (_TOLERANCE,)
    best = fit(problem, *effort)
    best = refine_knots(best) if exact or (frames.count < PILOT_FRAMES and not rough) else best
    if options.variable_friction or (options.variable_friction is None and best.innovations.uniformity() < 0.1):
        with suppress(FitError):
            varied = fit(best.problem.with_term("friction"), *effort)
            return varied if options.variable_friction or varied.evidence > best.evidence + MARGIN else best
    return best


def _log_diffusion(dynamics: Dynamics) -> float:
    """Return the logarithm of the diffusion coefficient, averaged over the data and the CVs."""
    return float(np.linalg.slogdet(dynamics.diffusion(dynamics.domain.typical(50)))[1].mean()) / dynamics.layout.cvs


class _Change(NamedTuple):
    """From one lag to the next: of log D and of the two barriers, with what chance alone would give."""

    sizes: np.ndarray
    noise: np.ndarray

    @classmethod
    def between(cls, short: Posterior, long: Posterior, basins: tuple[float, float] | None) -> "_Change":
        states = find_states(short.dynamics, basins)
        places = np.reshape([states.top, states.a, states.b], (3, -1)) if states else short.dynamics.domain.typical(3)

        def compared(dynamics: Dynamics) -> np.ndarray:
            energy = dynamics.free_energy(places)
            return np.r_[_log_diffusion(dynamics), energy[0] - energy[1:]]

        errors = [each.statistical_error(compared) for each in (short, long)]
        noise = np.sqrt(np.maximum(errors[1] ** 2 - errors[0] ** 2, errors[1] ** 2 / 4))  # they share their frames
        return cls(np.abs(compared(long.dynamics) - compared(short.dynamics)), noise + 1e-9)

    @property
    def negligible(self) -> bool | None:
        """Whether the two fits agree, or None if the longer lag is too vague to tell."""
        allowed = np.maximum([_SAME_DIFFUSION, _SAME_BARRIER, _SAME_BARRIER], _BEYOND_CHANCE * self.noise)
        if (self.sizes > allowed).any():
            return False
        return True if self.noise[0] < _VAGUEST else None

    @property
    def weight(self) -> float:
        """The share of the squared change that chance does not explain."""
        return 1 - 1 / max(float(np.mean((self.sizes / self.noise) ** 2)), 1.0)


def _scan(fits: list[Solution], markovian: bool | None) -> LagScan:
    return LagScan(
        tuple(each.frames.tau for each in fits),
        tuple(tuple(relaxation_times(each.dynamics).tolist()) for each in fits),
        tuple(math.exp(_log_diffusion(each.dynamics)) for each in fits),
        tuple(each.posterior.statistical_error(_log_diffusion).item() for each in fits),
        markovian,
    )
