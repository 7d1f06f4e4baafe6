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

    def varying_mass(self, places):
        """Relative, for a mass that is resolved to a quarter of the distance between the wells."""
        return np.hypot(self.mass, self.friction_at_known_mass / self._friction / np.sqrt(self.share_near(places, 0.5)))

    def share_near(self, places, width):
        """Of the time, within a stretch of this width around each place. A local error is larger by its root."""
        return np.array([np.mean(abs(self._frames - place) < width / 2) for place in np.ravel(places)])


def limit_of_integral(friction, t_max, runs, share=1.0):
    """Of a kernel's integral up to `t_max`, from a `share` of the runs at equilibrium.

    It is a Green-Kubo integral of the random force, whose variance is that of Zwanzig and Ailawadi. Finite differences
    miss two thirds of an instantaneous friction times the spacing, which an error must cover too.
    """
    scatter = 2 * np.sqrt(t_max / (share * runs.n_frames * runs.dt))
    return SLACK * friction * np.hypot(scatter, 2 / 3 * friction * runs.dt)


def limit_with_memory(quantity, runs, friction, modes, stiffness=80.0):
    """`SLACK` times the Cramér-Rao bound of `quantity(friction, modes)`, for unit mass in a harmonic well.

    Each mode is (amplitude, decay rate, frequency). The information is Whittle's, from the spectrum of the frames.
    All are fitted, as are the stiffness and the instantaneous friction, but a frequency of zero is known.
    """
    truth, nyquist = np.r_[stiffness, max(friction, 1e-3), np.ravel(modes)], np.pi / runs.dt
    omega = (np.arange(2000) + 0.5) * nyquist / 2000 + 2 * nyquist * np.arange(-5, 6)[:, None]

    def both(values):
        kernel, parts = values[1] + 0j, values[2:].reshape(-1, 3)
        for amplitude, rate, frequency in parts:
            kernel = kernel + amplitude * (rate + 1j * omega) / ((rate + 1j * omega) ** 2 + frequency**2)
        spectrum = kernel.real / abs(values[0] - omega**2 + 1j * omega * kernel) ** 2
        return np.log(spectrum.sum(axis=0)), np.atleast_1d(quantity(values[1], parts))

    nudged = [both(truth * (1 + 1e-6 * row)) for row in np.eye(len(truth))[truth != 0]]
    spectra, quantities = (
        np.subtract(each, own) for each, own in zip(zip(*nudged, strict=True), both(truth), strict=True)
    )
    information = runs.n_frames / 2 * spectra @ spectra.T / 2000
    return SLACK * np.sqrt(np.sum(quantities * np.linalg.solve(information, quantities), axis=0))


def total_friction(friction, modes):
    return friction + sum(amplitude * rate / (rate**2 + frequency**2) for amplitude, rate, frequency in modes)


def kernel_at(t):
    return lambda _, modes: sum(size * np.exp(-rate * t) * np.cos(frequency * t) for size, rate, frequency in modes)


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
