"""What to run next, and how the barrier has moved with the shots that are there."""

import math
from dataclasses import dataclass

import numpy as np

from ..dynamics.uncertainty import STATISTICS
from ..ensemble import Ensemble
from ..inference.observations.frames import Frames
from ..inference.observations.preparation import Prepared
from ..inference.options import PAPER_METHODS
from ..inference.solution import likelihood_of
from ..kinetics.regions import format_position
from ..model import Model
from ..model.summary import barriers
from ..runtime.threads import serial_blas
from ..sampling.runs import sample_labels, showing_dynamics
from ..shooting.outcomes import halves_of
from .forecast import MOST_SHOTS, Forecast, forecast

GOAL = 0.3  # kT: the error of the barrier that is advised, unless it is there already
_MOST_FRAMES = 300_000
_SLOPES = 0.2, 0.4  # shares of the way from the top to a well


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
        return _more_of_the_same(model)
    if not model.has_rates or (model.free_fit and model.n_cvs > 1):
        return None
    ensemble = showing_dynamics(ensemble)
    data, domain = Prepared(ensemble, record.noise, model.dynamics.domain), model.dynamics.domain
    top = np.ravel(states.top)
    ways = [domain.displacement(top, np.ravel(well)) for well in (states.a, states.b)]
    places = [top, *(top + share * way for way in ways for share in _SLOPES)]
    places = [place for place in places if model.sampled(place).all()]
    reach = max(np.linalg.norm(way / domain.width) for way in ways) / 2
    falls = (
        np.linalg.norm(domain.displacement(top, np.array([run[0] for run in data.runs])) / domain.width, axis=1) < reach
    )
    lengths = [sum(len(data.runs[piece]) for piece in half) for half in halves_of(ensemble) if falls[half[0]]]
    length = float(np.quantile(lengths, 0.75) - 1) * ensemble.dt if lengths and not ensemble.bias else 50 * record.tau
    ahead = forecast(model, places, length)
    if not math.isfinite(now := ahead.error(0, 0)):
        return None
    return Advice(
        _sentence(ahead, places, length, max(len(lengths) // 2, 50), bool(model.free_fit)),
        now,
        *_history(model, data, ahead, falls),
    )


def _more_of_the_same(model: Model) -> Advice | None:
    """Return the advice on a measured barrier, whose error falls as the root of the length of the runs."""
    if not math.isfinite(now := max(found.error for found in list(barriers(model).values())[:2])):
        return None
    text = f"The barrier is measured to {now:.2f} kT"
    text += (
        f"; about {(now / GOAL) ** 2:.1f} times as much of the same runs would make that {GOAL} kT."
        if now > 1.1 * GOAL
        else "."
    )
    return Advice(text, now, np.empty(0), np.empty((0, 2)), np.empty((0, 2)))


def _sentence(ahead: Forecast, places: list[np.ndarray], length: float, as_many: int, held: bool) -> str:
    now = ahead.error(0, 0)
    shots = min(ahead.shots_for(GOAL, row) for row in range(len(places))) if now > GOAL else math.inf
    count = shots if shots <= 10 * as_many else float(f"{as_many:.2g}")
    row = ahead.best(count)
    where = f"{format_position(places[row])}, {'on the slope' if row else 'the top'}"
    batch = f"{count:.0f} more two-way shots of {length:.2g} ps a half from {where},"
    then, floor = ahead.error(count, row), ahead.error(MOST_SHOTS, row)
    if now <= GOAL:
        return f"The barrier is known to {now:.2f} kT; {batch} would make that {then:.2f} kT."
    if held and floor > GOAL:
        return f"Shots alone would leave {floor:.2f} of the barrier's {now:.2f} kT; run for longer in the wells too."
    if floor > 0.9 * now:
        cause = f"{floor:.2f} of its {now:.2f} kT comes from the mass and the choice of model"
        return f"More such shots would hardly lower the barrier's error: {cause}. Try longer ones, or another CV."
    text = f"About {batch} should bring the barrier's error from {now:.2f} to {then:.2f} kT."
    others = f" {floor:.2f} kT of it is not statistics: longer shots, shots from the slopes or another CV lessen that."
    return text + others * (floor > GOAL)


def _history(model: Model, data: Prepared, ahead: Forecast, falls: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return numbers of shots, and the barriers and their errors with only so many, from each shot's influence."""
    assert model.tau is not None
    ensemble, dynamics = data.ensemble, model.dynamics
    labels, stride = sample_labels(ensemble, data.runs), ensemble.stride_of(model.tau)
    shots = np.array(list(dict.fromkeys(labels[falls].tolist())), dtype=np.int64)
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
        influence = -likelihood.expand(dynamics.parameters).scores @ ahead.covariance @ ahead.gradients.T
    counts = np.arange(1, len(influence) + 1)[:, None]
    moved = np.cumsum(influence - influence.mean(axis=0), axis=0) * len(shots) / counts
    values, whole, statistics = np.transpose([(b.value, b.error, b.parts[STATISTICS]) for b in ahead.barriers])
    errors = np.sqrt(whole**2 + statistics**2 * (len(shots) / counts - 1))
    first = max(len(counts) // 10, 5) - 1
    return counts[first:, 0], (values + moved)[first:], errors[first:]
