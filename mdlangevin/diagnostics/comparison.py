"""A model beside equilibrium runs: mean squared displacement, velocity autocorrelation and passage times.

The model is run from frames of the data, at their spacing, and both sets of runs go through the same counting. So
finite differences, and passages that are missed between frames, bear on both alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..dynamics import Dynamics, Estimate
from ..dynamics.simulation import simulate, steps_per_frame
from ..dynamics.uncertainty import positive_text
from ..ensemble import Ensemble
from ..errors import InputError, positive, whole
from ..kinetics.regions import format_position
from ..memory.correlation import lagged_sums, velocity_frames
from ..memory.stationary import equilibrium_runs
from ..model import Model
from ..model.summary import barrier_errors
from ..runtime import progress
from ..runtime.text import Rows, section
from ..runtime.threads import serial_blas
from ..sampling.checks import check_motion
from ..sampling.passages import ENOUGH_PASSAGES, times_between
from ..sampling.runs import showing_dynamics, unwrapped_runs
from .checks.assumptions import check_same_cvs
from .findings import DOUBTFUL, NOT_CHECKED, Finding, grade

_BLOCKS, _ENDS, _LAGS = 20, 24, 40
_MOST_FRAMES, _MOST_STEPS = 4_000_000, 40_000_000  # of the model's runs
_FEWEST_PASSAGES = 3
_PASSAGE_TIMES = "Counted passages"


class Curves(NamedTuple):
    """One quantity in the runs and in the model, each with a standard error by blocks, against `x`.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> examples.comparison().msd._fields
    ('x', 'data', 'data_error', 'model', 'model_error')
    """

    x: np.ndarray
    data: np.ndarray
    data_error: np.ndarray
    model: np.ndarray
    model_error: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A model beside equilibrium runs. The model's errors are those of its simulation, not of its fit.

    Attributes
    ----------
    msd : Curves
        The mean squared displacement in squared units of the CV, against the time in ps. Periodic CVs are unwrapped.
    vacf : Curves
        The autocorrelation of the finite-difference velocity, in squared units per ps^2, against the time in ps.
        For two CVs this and `msd` have a column for each.
    passage : Curves
        The mean first-passage time in ps from any crossing of `start`, against the end point along the first CV.
        It is NaN where fewer than three passages were seen.
    start : float
    passages : ndarray, (2, end points)
        How many passages the runs and the model's runs made.
    durations : (float, float)
        The whole length of each, in ps.
    fit_error : float
        The model's own error in kT for the rise from `start` to its highest point on the way.
    names, units : tuple of str

    Examples
    --------
    >>> from mdlangevin import examples
    >>> found = examples.comparison()
    >>> round(found.start), found.finding.level
    (-1, 'good')
    """

    msd: Curves
    vacf: Curves
    passage: Curves
    start: float
    passages: np.ndarray
    durations: tuple[float, float]
    fit_error: float
    names: tuple[str, ...]
    units: tuple[str, ...]

    @property
    def finding(self) -> Finding:
        """Whether the model's passage time to the last end point is that of the runs."""
        counted, simulated = self.passages[:, -1]
        _, data, data_error, model, model_error = (float(column[-1]) for column in self.passage)
        way = f"from {format_position(self.start)} to {format_position(self.passage.x[-1])}"
        if counted < ENOUGH_PASSAGES:
            return Finding(_PASSAGE_TIMES, NOT_CHECKED, f"the runs make {counted} passage(s) {way}", "add longer runs")
        taken = positive_text(Estimate(data, data_error, "ps"))
        text = f"{way} the runs take {taken} in {counted} passages, and the model "
        remedy = "trust the count; the friction may depend on position, or the CV miss a slow variable"
        if simulated < _FEWEST_PASSAGES:
            expected = counted * self.durations[1] / self.durations[0]
            level = DOUBTFUL if expected * math.exp(-3 * self.fit_error) >= ENOUGH_PASSAGES else NOT_CHECKED
            return Finding(_PASSAGE_TIMES, level, text + f"makes {simulated} where {expected:.0f} are due", remedy)
        noise = 3 * math.hypot(data_error / data, model_error / model, self.fit_error)
        level = grade(math.log(model / data), noise, 0.25, 0.7)
        return Finding(_PASSAGE_TIMES, level, text + positive_text(Estimate(model, model_error, "ps")), remedy)

    def rows(self) -> Rows:
        """Return how far the model lies from the runs in each quantity.

        Returns
        -------
        list of (str, str)

        Examples
        --------
        >>> from mdlangevin import examples
        >>> [label for label, _ in examples.comparison().rows()]
        ['Mean squared displacement', 'Velocity autocorrelation', 'Passage time']
        """
        msd, vacf = self.msd, self.vacf
        ratio, time = _furthest(msd, msd.data)
        miss, lag = _furthest(vacf, vacf.data[0])
        ratio = Estimate(1 + ratio.value, ratio.error)
        return [
            (
                "Mean squared displacement",
                f"most clearly off at {time:.3g} ps, where the model's is {ratio} of the runs'",
            ),
            ("Velocity autocorrelation", f"most clearly off at {lag:.3g} ps, by {miss} of its value at zero"),
            ("Passage time", self.finding.text),
        ]

    def __repr__(self) -> str:
        return section("The model beside equilibrium runs", self.rows())


def compare(
    model: Model,
    runs: Ensemble,
    start: float | None = None,
    end: float | None = None,
    *,
    t_max: float | None = None,
    seed: int = 0,
) -> Comparison:
    """Run a model beside equilibrium runs, and measure the same three things in both.

    The model's runs are up to four times as long in all as the data, within a budget of a few seconds.

    Parameters
    ----------
    model : Model
    runs : Ensemble
        Unbiased runs at equilibrium. They need not be those of the fit.
    start, end : float, optional
        Along the first CV: where passages begin, and their farthest end point. By default the well that the runs
        visit more, and the other one. On a periodic CV an end point is reached by either way round.
    t_max : float, optional
        The longest time of the mean squared displacement in ps; by default a twentieth of a run.
    seed : int

    Returns
    -------
    Comparison
        With times in ps. `mdlangevin.report` has a plot for each of its curves.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> found = ml.compare(examples.volterra_model(), examples.long_run(), -1.0, 1.0)
    >>> float(found.passage.x[-1]), found.finding.level
    (1.0, 'good')
    """
    check_motion(runs)
    runs = showing_dynamics(runs)
    if not model.has_dynamics:
        raise InputError(f"{runs.source}: the model holds a profile alone, so it cannot be run beside them")
    check_same_cvs(model, runs)
    data, dt = unwrapped_runs(equilibrium_runs(runs, "a comparison")), runs.dt
    frames = np.concatenate([run[:: runs.n_frames // 20_000 + 1] for run in data])
    if (known := model.sampled(frames).ravel()).mean() < 0.5:
        raise InputError(f"{runs.source}: most of its frames lie where the model knows nothing")
    start, end = _ends(model, frames[known], start, end)
    with serial_blas(), progress.Progress():
        copies = _model_runs(model.dynamics, frames[known], data, dt, whole(seed, "the seed", 0))
        progress.stage("comparing the model with the runs")
        length = min(int(np.median([len(run) for run in data])), len(copies[0]))
        longest = max(length // 20, 2) if t_max is None else round(min(positive(t_max, "t_max") / dt, length // 2))
        lags = np.unique(np.geomspace(1, max(longest, 1), _LAGS).round().astype(np.int64))
        steps = int(min(np.clip(25 * velocity_frames(data), 30, 2000), length // 2))
        ends = np.linspace(start, end, _ENDS + 1)[1:]
        msd, vacf = (
            Curves(x * dt, *(part.squeeze(1) if runs.n_cvs == 1 else part for part in _both(measure, x, data, copies)))
            for x, measure in ((lags, _squared_displacements), (np.arange(steps), _step_products))
        )
        counts = [_passage_times(each, start, ends, model.periods[0], dt) for each in (data, copies)]
    vacf = Curves(vacf.x, *(column / dt**2 for column in vacf[1:]))
    passage, passages = Curves(ends, *counts[0][:2], *counts[1][:2]), np.array([counts[0][2], counts[1][2]])
    durations = dt * sum(map(len, data)), dt * sum(map(len, copies))
    error = _rise_error(model, np.r_[start, ends])
    return Comparison(msd, vacf, passage, start, passages, durations, error, model.names, model.units)


def _furthest(curves: Curves, scale: np.ndarray) -> tuple[Estimate, float]:
    """Return the model's difference from the runs, over `scale`, where it stands out most from its error; and x."""
    difference, error = (curves.model - curves.data) / scale, np.hypot(curves.data_error, curves.model_error) / scale
    place = np.unravel_index(np.argmax(np.abs(difference) - 3 * error), difference.shape)
    return Estimate(float(difference[place]), float(error[place])), float(curves.x[place[0]])


def counted_finding(comparison: Comparison, histogram: bool) -> Finding:
    """Return the finding on the passages. A model from a `histogram` needs enough of them to weigh its wells."""
    found = comparison.finding
    if histogram and comparison.passages[0, -1] < ENOUGH_PASSAGES:
        return Finding(found.check, DOUBTFUL, f"{found.text}, too few for a histogram", found.remedy, "profile")
    return replace(found, subject="dynamics")


def _passage_times(
    runs: list[np.ndarray], start: float, ends: np.ndarray, period: float | None, dt: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean time to each end, its error, and the number of passages."""
    times, errors, counts = (
        table[0, 1:] for table in times_between(runs, [dt] * len(runs), np.r_[start, ends], period)
    )
    times = np.where(counts >= _FEWEST_PASSAGES, times, np.nan)
    return times, times * errors, counts


def _rise_error(model: Model, way: np.ndarray) -> float:
    """Return the error of the model's barrier on a way along one CV; for two CVs, that of its main barrier."""
    if model.n_cvs > 1:
        return max(barrier_errors(model), default=0.0)
    way = way[model.sampled(way)]
    if not len(way):
        return math.inf
    ends = way[[0, model.free_energy(way).argmax()], None]
    return model.posterior.estimate(lambda dynamics: np.diff(dynamics.free_energy(ends))).error


def _ends(model: Model, frames: np.ndarray, start: float | None, end: float | None) -> tuple[float, float]:
    """Fill in the ends of the passages: the model's wells, or else the middle and the rim of the frames."""
    domain, line = model.dynamics.domain, frames[:, 0]
    if model.states:
        a, top, b = (np.ravel(place) for place in (model.states.a, model.states.top, model.states.b))
        near = [np.abs(domain.displacement(well, frames)[:, 0]) for well in (a, b)]
        a, b = (a, b) if np.mean(near[0] < near[1]) > 0.4 or start is not None else (b, a)
        if start is not None and np.argmin([abs(domain.displacement(well, well * 0 + start)[0]) for well in (a, b)]):
            a, b = b, a
        places = [a[0], a[0] + domain.displacement(a, top)[0] + domain.displacement(top, b)[0]]
    else:
        places = [np.ravel(model.reference)[0]] * 2
        offsets = domain.displacement(np.ravel(model.reference), frames)[:, 0]
        places[1] += max(np.quantile(offsets, [0.001, 0.999]), key=abs)
    first, last = (float(own if given is None else given) for own, given in zip(places, (start, end), strict=True))
    if not math.isfinite(first - last) or first == last:
        raise InputError(f"passages need two different positions, not {first:g} and {last:g}")
    if not domain.periodic[0] and not line.min() < first < line.max():
        raise InputError(f"the runs never come to {first:g}, where the passages are to begin")
    return first, last


def _model_runs(
    dynamics: Dynamics, frames: np.ndarray, data: list[np.ndarray], dt: float, seed: int
) -> list[np.ndarray]:
    """Return runs of the model from frames of the data: as long as the data's, and as many as the budget allows."""
    steps = max(steps_per_frame(dynamics, dt), 1.0)
    total = int(max(min(4 * sum(map(len, data)), _MOST_FRAMES, _MOST_STEPS / steps), 400))
    length = min(int(np.median([len(run) for run in data])), total // 4)
    starts = frames[np.random.default_rng(seed).integers(len(frames), size=total // length)]
    return list(simulate(dynamics, starts, length, dt, seed))


Measure = Callable[[np.ndarray, int, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _squared_displacements(run: np.ndarray, origins: int, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    skip = origins // 10_000 + 1
    moves = [(later := run[lag : origins + lag : skip]) - run[:origins:skip][: len(later)] for lag in lags]
    return np.array([(move**2).sum(axis=0) for move in moves]), np.array([len(move) for move in moves])


def _step_products(run: np.ndarray, origins: int, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps = np.diff(run[: origins + len(lags)], axis=0)
    return np.einsum("taa->ta", lagged_sums(steps, steps[:origins], len(lags))), np.clip(len(steps) - lags, 0, origins)


def _both(measure: Measure, lags: np.ndarray, *sets: list[np.ndarray]) -> list[np.ndarray]:
    """Return the mean of a measure and its error, (lags, cvs), for each set of runs. Blocks share out the origins."""
    found = []
    for runs in sets:
        size, done = -(-sum(map(len, runs)) // _BLOCKS), 0
        sums, counts = np.zeros((_BLOCKS, len(lags), runs[0].shape[1])), np.zeros((_BLOCKS, len(lags), 1))
        for run in runs:
            first = 0
            while first < len(run) - 1:
                block, origins = (done + first) // size, min(size - (done + first) % size, len(run) - first)
                more, pairs = measure(run[first:], origins, lags)
                sums[block], counts[block] = sums[block] + more, counts[block] + pairs[:, None]
                first += origins
            done += len(run)
        mean = sums.sum(axis=0) / counts.sum(axis=0)
        found += [mean, np.linalg.norm(sums - mean * counts, axis=0) / counts.sum(axis=0) / (1 - 1 / _BLOCKS) ** 0.5]
    return found
