"""Reference answers, and how a result is held to one: within its stated error, which must itself be small."""

import json
from pathlib import Path

import numpy as np

import mdlangevin as ml

C60_BARRIER = ml.Estimate(7.06, 0.16)  # F(1.2) - F(0.995); this and the times to 1.32 nm are from data/README.md
C60_TIMES = {"heavy": ml.Estimate(8300, 1300), "real": ml.Estimate(10_000, 4000)}


def brute_force_time(friction):
    """From -1 to 1 in the true double well, as `benchmarks.brute_force` counted it."""
    rows = json.loads((Path(__file__).parent / "samples" / "brute_force.json").read_text(encoding="utf-8"))["times"]
    (row,) = (row for row in rows if row["friction"] == friction)
    return ml.Estimate(row["time"], row["error"])


SLACK = 1.5  # over the least possible error: an estimator that needs more has wasted over half of the data


class Limits:
    """The largest errors to accept from runs of a known Markovian model, whose mass and kT are 1.

    Each is `SLACK` times the Cramér-Rao bound, and follows from the runs and the true friction alone. Of two CVs, one
    `axis` is taken.
    """

    def __init__(self, runs, friction=5.0, tau=None, axis=0):
        series = [run.reshape(len(run), -1)[:, axis] for run in runs.runs]
        series = [np.unwrap(run, period=runs.periods[axis]) if runs.periods[axis] else run for run in series]
        self._frames, self._dt, self._friction = np.concatenate(series), runs.dt, friction
        steps = np.concatenate([np.diff(run) for run in series])
        # The size of the random force is a variance, to which each fitted frame adds one sample. At a known mass it
        # gives the friction. Otherwise only the drag does, a regression on the velocity, and the two give the mass.
        noise = np.sqrt(2 * (tau or runs.dt) / runs.dt / len(steps))
        drag = np.sqrt(2 * runs.dt / (friction * steps @ steps))
        self.friction_at_known_mass = SLACK * noise * friction
        self.friction = SLACK * drag * friction
        self.mass = SLACK * np.hypot(noise, drag)

    def rise(self, start, ends, scaled=0.0):
        """Of F from `start` to each of the `ends`. F goes with a fitted mass, so that adds to a rise of `scaled` kT.

        A time t in a stretch gives its mean force with a variance of twice the friction over t.
        """
        variances = []
        for end in np.ravel(ends):
            counts, edges = np.histogram(self._frames, 20, sorted((start, end)))
            variances.append(np.sum(2 * self._friction * np.diff(edges) ** 2 / (counts * self._dt)))
        return np.hypot(SLACK * np.sqrt(variances), self.mass * np.ravel(scaled)).reshape(np.shape(ends))


def error_of_descents(barrier, runs):
    """Of a barrier in kT, from so many runs down it: the heat of each has that mean, and twice that variance."""
    return np.sqrt(2 * barrier / runs)


def _with_error(number):
    return (number.value, number.error) if isinstance(number, ml.Estimate) else (number, 0.0)


def assert_agrees(found, truth, *, error_below):
    """Within 3 errors of the two together, or 3.5 for each entry of an array. The truth may be an Estimate."""
    __tracebackhide__ = True
    value, error = _with_error(truth)
    scores = (found.value - np.asarray(value)) / np.hypot(found.error, error)
    text = f"{found.value} ± {found.error} against {value} ± {error}"
    assert np.all(np.abs(scores) < (3 if np.size(scores) == 1 else 3.5)), f"{text} is off by {scores} errors"
    assert np.all(np.less(found.error, error_below)), f"{text} is too vague: the limit is {error_below}"


def assert_time(found, truth, *, error_below):
    """The same in the logarithm, in which a time's error is symmetric; `error_below` is a share of the time."""
    __tracebackhide__ = True
    logarithms = [ml.Estimate(np.log(value), error / value) for value, error in map(_with_error, (found, truth))]
    assert_agrees(*logarithms, error_below=error_below)


def assert_profile(model, places, energies, *, error_below):
    """The free energy of each place above that of the first."""
    __tracebackhide__ = True
    rises = [model.free_energy_difference(places[0], place) for place in places[1:]]
    found = ml.Estimate(*np.transpose([_with_error(rise) for rise in rises]))
    assert_agrees(found, np.subtract(energies[1:], energies[0]), error_below=error_below)


def barrier_of(model):
    """Of a fit of the double well."""
    return model.free_energy_difference(-1, 0)


def friction_of(model, q):
    return ml.Estimate(model.friction(q), model.friction_error(q))


def mass_of(model, q):
    return ml.Estimate(model.mass_at(q), model.mass_error(q))


def kernel_of(model, t):
    """Of a model of one CV."""
    place = np.array([model.reference])
    return ml.Estimate(model.kernel(t), model.posterior.error(lambda dynamics: dynamics.kernel(t, place).ravel()))
