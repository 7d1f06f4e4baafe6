"""What to run next: remedies that suit the runs at hand, and a forecast of what further shots would bring.

For the forecast, shots add their Fisher information to the inverse of the parameters' covariance. That of a shot from
any place is computed on shots of the model itself. Where the wells are measured, shots improve only the way from there
to the top.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import Dynamics, Estimate, Posterior
from ..dynamics.simulation import simulate
from ..dynamics.uncertainty import STATISTICS
from ..ensemble import Ensemble, HarmonicBias
from ..ensemble.fields import biases_of
from ..inference.frames import Frames
from ..inference.lag_time import Observations
from ..inference.options import PAPER_METHODS
from ..inference.solution import likelihood_of
from ..kinetics import States
from ..kinetics.regions import format_position
from ..model import Model
from ..model.summary import barrier_errors
from ..runtime.threads import serial_blas
from ..sampling.runs import Runs, paired_halves, showing_dynamics
from ..shooting.outcomes import halves_of
from .findings import Finding, RunKind

_RUNS, _LONGEST = 60, 150  # simulated from each place, and their frames
_MOST_SHOTS = 100_000
_TOP_FIRST = 0.97  # the top is preferred unless another place gives an error under this share of its
GOAL = 0.3  # kT: the error of the barrier that is advised, unless it is there already
_LITTLE = 0.85  # of the error: runs that would leave more of it are not advised
_MOST_FRAMES = 300_000
_SLOPES = 0.2, 0.4  # shares of the way from the top to a well
_IN_A_WELL, _ON_THE_TOP = 0.75, 0.15  # shares of the way from the top to a well
_FEWEST_STARTS = 4
_INSTEAD: dict[RunKind, tuple[str, RunKind | None]] = {  # if such runs are there, and what that asks for in turn
    "basin runs": ("the runs in the basins cannot tell; umbrella windows would (`mdlangevin shoot --join`)", "windows"),
    "slope shots": (
        "measure the barrier with umbrella windows (`mdlangevin shoot --join`), or try another CV",
        "windows",
    ),
    "windows": ("run the windows for longer, with more of them where F is not yet measured", None),
    "top shots": ("", None),
    "flux shots": (
        "the shots give no flux; that takes one CV, and independent two-way shots of which nine in ten reach a well",
        None,
    ),
}


@dataclass(frozen=True, eq=False)
class Forecast:
    """The error of the barrier, from the side where it is larger, after more two-way shots from one of some places."""

    barriers: tuple[Estimate, Estimate]
    modelled: np.ndarray  # (2,): the statistical variance of each that shots can lower
    gradients: np.ndarray  # (2, free)
    covariance: np.ndarray
    information: np.ndarray  # (places, free, free), of one shot

    def error(self, shots: float, row: int) -> float:
        """Return the error in kT after so many more shots from the place in this row."""
        after = np.linalg.solve(
            np.eye(len(self.covariance)) + shots * self.covariance @ self.information[row], self.covariance
        )
        now, then = (
            np.einsum("bi,ij,bj->b", self.gradients, matrix, self.gradients) for matrix in (self.covariance, after)
        )
        lost = self.modelled * (1 - then / now.clip(1e-300))
        return math.sqrt(max(found.error**2 - loss for found, loss in zip(self.barriers, lost, strict=True)))

    def best(self, shots: float) -> int:
        """Return the row of the place where so many shots lower the error most. The first is the top."""
        return int(
            np.argmin([self.error(shots, row) * (1 if row else _TOP_FIRST) for row in range(len(self.information))])
        )

    def shots_for(self, goal: float, row: int) -> float:
        """Return about how many shots from a place bring the error to `goal`; infinity if none do."""
        counts = np.unique(np.geomspace(10, _MOST_SHOTS, 41).round(-1))
        return float(next((count for count in counts if self.error(count, row) <= goal), math.inf))


def forecast(model: Model, places: Sequence[ArrayLike], length: float) -> Forecast:
    """Return what shots of `length` ps a half would bring to a fitted model that has a barrier."""
    assert model.states is not None and model.tau is not None
    posterior = model.free_fit or model.posterior
    dynamics, free = posterior.dynamics, posterior.free
    frames, information = int(np.clip(length / model.tau, 4, _LONGEST)) + 1, []
    for place in places:
        starts = np.tile(np.ravel(place), (_RUNS, 1)).astype(float)
        runs = Frames.of_arrays(simulate(dynamics, starts, frames, model.tau, 0), dynamics.domain, model.tau)
        with serial_blas():
            likelihood = likelihood_of(runs, dynamics, free)
            information.append(np.nan_to_num(likelihood.expand(dynamics.parameters).information) * 2 / _RUNS)
    covariance = posterior.covariances[0][np.ix_(free, free)]
    return Forecast(*_modelled_barriers(model, model.states, posterior), covariance, np.array(information))


def _modelled_barriers(
    model: Model, states: States, posterior: Posterior
) -> tuple[tuple[Estimate, Estimate], np.ndarray, np.ndarray]:
    """Return the barrier from A and from B, and the variance and the gradient of what is modelled of each."""
    dynamics, places = posterior.dynamics, np.reshape([states.a, states.b, states.top], (3, -1)).astype(float)
    if profile := model.measured.profile:
        for well in places[:2]:
            way = well + np.linspace(0.0, 1.0, 100)[:, None] * dynamics.domain.displacement(well, places[2])
            well[:] = way[max(np.cumprod(profile.region_at(way) > 0).sum() - 1, 0)]

    def heights(each: Dynamics) -> np.ndarray:
        energy = each.free_energy(places)
        return energy[2] - energy[:2]

    nudges = 1e-6 * np.eye(len(posterior.free))[posterior.free]
    gradients = [heights(dynamics.with_parameters(dynamics.parameters + nudge)) - heights(dynamics) for nudge in nudges]
    first, second = (model.free_energy_difference(well, states.top) for well in (states.a, states.b))
    errors = np.minimum(posterior.statistical_error(heights), [each.parts[STATISTICS] for each in (first, second)])
    return (first, second), errors**2, np.transpose(gradients) / 1e-6


@dataclass(frozen=True, eq=False)
class Advice:
    """What to run next, and the barrier against the number of shots.

    Attributes
    ----------
    text : str
    error : float
        Of the barrier in kT, from the side where it is larger.
    shots : ndarray, (points,)
    barriers, errors : ndarray, (points, 2)
        From A and from B in kT, had only the first so many shots been fitted. They are to first order, with no refit.
    """

    text: str
    error: float
    shots: np.ndarray
    barriers: np.ndarray
    errors: np.ndarray


def advise(model: Model, ensemble: Ensemble) -> Advice | None:
    """Return the advice on a model and the runs that it was fitted to, or None if it has no barrier to improve."""
    record, states = model.record, model.states
    if not (record and states and record.converged and record.digest == ensemble.digest()):
        return None
    if model.measured.profile and model.measured.profile.region_at(states.top).all():
        return _advice_if_measured(model)
    if not model.has_rates or (model.free_fit and model.n_cvs > 1):
        return None
    ensemble = showing_dynamics(ensemble)
    data, domain = Observations(Runs.of(ensemble), record.noise, model.dynamics.domain), model.dynamics.domain
    top = np.ravel(states.top)
    ways = [domain.displacement(top, np.ravel(well)) for well in (states.a, states.b)]
    places = [top, *(top + share * way for way in ways for share in _SLOPES)]
    places = [place for place in places if model.sampled(place).all()]
    reach = max(np.linalg.norm(way / domain.width) for way in ways) / 2
    starts = np.array([run[0] for run in data.runs])
    from_the_top = np.linalg.norm(domain.displacement(top, starts) / domain.width, axis=1) < reach
    lengths = [sum(len(data.runs[piece]) for piece in half) for half in halves_of(ensemble) if from_the_top[half[0]]]
    length = float(np.quantile(lengths, 0.75) - 1) * ensemble.dt if lengths and not ensemble.bias else 50 * record.tau
    expected = forecast(model, places, length)
    if not math.isfinite(now := expected.error(0, 0)):
        return None
    text = _advice_text(expected, places, length, max(len(lengths) // 2, 50), bool(model.free_fit))
    return Advice(text, now, *_convergence(model, ensemble, data, expected, from_the_top))


def _advice_if_measured(model: Model) -> Advice | None:
    """Return the advice on a measured barrier, whose error shrinks as the root of the length of the runs."""
    if not math.isfinite(now := max(barrier_errors(model))):
        return None
    text = f"The barrier is measured to {now:.2f} kT"
    text += (
        f"; about {(now / GOAL) ** 2:.1f} times as much of the same runs would make that {GOAL} kT."
        if _LITTLE * now > GOAL
        else "."
    )
    return Advice(text, now, np.empty(0), np.empty((0, 2)), np.empty((0, 2)))


def _advice_text(
    expected: Forecast, places: list[np.ndarray], length: float, as_many: int, wells_measured: bool
) -> str:
    """Say which shots lower the error most: those for the goal or, if that takes tenfold, `as_many` as there are."""
    now = expected.error(0, 0)
    shots = min(expected.shots_for(GOAL, row) for row in range(len(places))) if _LITTLE * now > GOAL else math.inf
    count = shots if shots <= 10 * as_many else float(f"{as_many:.2g}")
    row = expected.best(count)
    where = f"{format_position(places[row])}, {'on the slope' if row else 'the top'}"
    batch = f"{count:.0f} more two-way shots of {length:.2g} ps each way from {where},"
    then, floor = expected.error(count, row), expected.error(_MOST_SHOTS, row)
    if now <= GOAL:
        more = f"; {batch} would make that {then:.2f} kT" if then < _LITTLE * now else ""
        return f"The barrier is known to {now:.2f} kT{more}."
    if then >= _LITTLE * now:
        rest = "the measured wells, the mass" if wells_measured else "the mass"
        cause = f"{floor:.2f} of its {now:.2f} kT comes from {rest} and the choice of model"
        return f"More such shots would hardly lower the barrier's error: {cause}. Umbrella windows would measure it."
    text = f"About {batch} should bring the barrier's error from {now:.2f} to {then:.2f} kT."
    others = f" {floor:.2f} kT of it would remain with any number of shots; umbrella windows lessen that."
    return text + others * bool(floor > GOAL)


def _convergence(
    model: Model, ensemble: Ensemble, data: Observations, expected: Forecast, from_the_top: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return numbers of shots, and the barriers and their errors with only so many, from each shot's influence."""
    assert model.tau is not None
    dynamics = model.dynamics
    labels, stride = paired_halves(data.runs, ensemble.shots), ensemble.stride_of(model.tau)
    shots = np.array(list(dict.fromkeys(labels[from_the_top].tolist())), dtype=np.int64)
    if len(shots) < 10 or ensemble.bias or model.free_fit or not model.record or model.record.method in PAPER_METHODS:
        return np.empty(0), np.empty((0, 2)), np.empty((0, 2))
    kept = shots[: max(10, len(shots) * _MOST_FRAMES * stride // ensemble.n_frames)]
    rows = [row for row in np.flatnonzero(np.isin(labels, kept)) if len(data.runs[row]) > stride]
    place = {label: number for number, label in enumerate(kept.tolist())}
    runs = [data.runs[row][::stride] for row in rows]
    frames = Frames.of_arrays(runs, dynamics.domain, model.tau, [place[labels[row]] for row in rows], data.noise)
    free = model.posterior.free
    with serial_blas():
        likelihood = likelihood_of(frames, dynamics, free)
        influence = -likelihood.expand(dynamics.parameters).scores @ expected.covariance @ expected.gradients.T
    counts = np.arange(1, len(influence) + 1)[:, None]
    moved = np.cumsum(influence - influence.mean(axis=0), axis=0) * len(shots) / counts
    values, whole, statistics = np.transpose([(b.value, b.error, b.parts[STATISTICS]) for b in expected.barriers])
    errors = np.sqrt(whole**2 + statistics**2 * (len(shots) / counts - 1))
    first = max(len(counts) // 10, 5) - 1
    return counts[first:, 0], (values + moved)[first:], errors[first:]


def fitted_remedies(
    findings: list[Finding], model: Model, ensemble: Ensemble, measured: frozenset[str]
) -> list[Finding]:
    """Return the findings with remedies that ask only for new runs, and for none that a measurement makes needless."""
    present, fitted = _kinds_of_run(model, ensemble), []
    settled = {"model": "profile" in measured, "dynamics": "time" in measured}
    for finding in findings:
        remedy, asked = ("", None) if finding.asks and settled.get(finding.subject) else (finding.remedy, finding.asks)
        while asked is not None and asked in present:
            remedy, asked = _INSTEAD[asked]
        fitted.append(replace(finding, remedy=remedy, asks=asked))
    return fitted


def _kinds_of_run(model: Model, ensemble: Ensemble) -> set[RunKind]:
    """Sort the unbiased runs by where they start, on the way from the top to either well."""
    biases = biases_of(ensemble)
    present: set[RunKind] = {"windows"} if any(isinstance(bias, HarmonicBias) for bias in biases) else set()
    starts = [np.ravel(run[0]) for run, bias in zip(ensemble.runs, biases, strict=True) if bias is None]
    if (states := model.states) is None or not starts:
        return present
    domain, top = model.dynamics.domain, np.ravel(states.top)
    ways = np.array([domain.displacement(top, np.ravel(well)) / domain.width for well in (states.a, states.b)])
    shares = (
        domain.displacement(top, np.array(starts)) / domain.width @ ways.T / (ways**2).sum(axis=1).clip(1e-12)
    ).max(axis=1)
    on_the_top, on_the_slopes, in_the_wells = np.bincount(np.digitize(shares, [_ON_THE_TOP, _IN_A_WELL]), minlength=3)
    counts: dict[RunKind, float] = {
        "top shots": on_the_top,
        "flux shots": max(on_the_top, ensemble.kinds.count("stopped")),
        "slope shots": on_the_slopes - on_the_top / 4,  # a few starts on the top stray down
        "basin runs": in_the_wells,
    }
    return present | {kind for kind, count in counts.items() if count >= _FEWEST_STARTS}
