"""Runs and models with a known fault, or with none. Each case is diagnosed once, when a test first asks for it.

Most models are given, not fitted, so that the fault is known exactly and the case is cheap.
"""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.signal import lfilter

import mdlangevin as ml

from .. import known
from ..known import true_double_well as true

CENTRES, SPRING = np.linspace(-1.2, 1.2, 13), 120.0
CIRCLE = np.linspace(-np.pi, np.pi, 121)


@cache
def findings(case):
    """The findings of a case, by their checks. What its fit warns of, the findings must say too."""
    with warnings.catch_warnings(action="ignore", category=ml.MdlangevinWarning):
        return {finding.check: finding for finding in case().findings}


@cache
def shots():
    return known.double_well(300, 2, 0.02, seed=1)


@cache
def fitted():
    return ml.fit(shots(), mass=1)


@cache
def windows(seed=70):
    return known.umbrella_windows(CENTRES, SPRING, 200, 0.1, seed)


@cache
def basin_runs():
    runs = known.umbrella_windows([-1.0, 1.0] * 4, 0.0, 60, 0.02, seed=71).replace(bias=None)
    return ml.Ensemble.concatenate([shots(), runs])


@cache
def long_runs():
    """Of the torsion, whose barriers of 3 to 5 kT are crossed some hundred times."""
    return known.torsion(6, 1000, 0.05, seed=72).cut(start=200)


@cache
def diffusive_shots():
    return known.double_well(100, 20, 0.2, seed=26, friction=100)


def given(model, runs=None, **options):
    return ml.diagnose(model, runs or shots(), best=fitted(), **options)


def fit(runs, *arguments, **options):
    return ml.diagnose(ml.fit(runs, *arguments, **options), runs, best=fitted())


def profile(runs):
    return fit(runs, method="profile")


# Shots, and the model that made them or a wrong one


def right_fit():
    return given(fitted())


def true_model():
    return given(true())


def too_much_friction():
    return given(true(friction=40))


def almost_no_friction():
    return given(true(friction=1e-4))


def wrong_mass():
    return fit(shots(), mass=1.5, memory=0, friction="constant")


def unconverged():
    return given(replace(fitted(), record=replace(fitted().record, converged=False)))


def few_shots():
    return fit(shots().select(range(6)), memory=0, friction="constant")


def true_model_with_basin_runs():
    return given(true(), basin_runs())


def shallow_model_with_basin_runs():
    return given(true(height=4), basin_runs())


def shots_to_one_side():
    return given(true(), shots().select([row for row, run in enumerate(shots().runs) if run[-1] > 0]))


def only_transition_paths():
    left, right = ([run for run in shots().runs if side * run[-1] > 0][:20] for side in (-1, 1))
    return given(true(), ml.Ensemble([np.append(a[::-1], b[1:]) for a, b in zip(left, right, strict=True)], 0.02))


def glitches():
    """One frame in 200 is off by 0.3, ten times as far as the CV moves between two frames."""
    random = np.random.default_rng(0)
    return given(true(), known.transformed(shots(), lambda run: run + 0.3 * (random.random(len(run)) < 0.005)))


def undeclared_bias():
    return given(true(), shots().replace(bias_columns=["metad.bias"]))


def wells_alone():
    apart = ml.Ensemble([run[50:] for run in shots().runs if np.abs(run[50:]).min() > 0.3], 0.02)
    return fit(apart, mass=1, memory=0, friction="constant")


def model_of_half_the_range():
    grid = np.linspace(-2, 0.5, 126)
    return given(ml.Model.from_profiles(grid, known.double_well_energy(grid), 5, 1))


@cache
def vibrating():
    """A fast vibration holds half of the kinetic energy, so the bare mass is 1/2 and the effective mass 1."""
    runs, random = known.double_well(100, 2, 0.005, seed=73), np.random.default_rng(0)
    phases = 150 * 0.005 * np.arange(len(runs.runs[0]))
    return known.transformed(runs, lambda run: run + random.normal(size=2) @ [np.cos(phases), np.sin(phases)] / 150)


def effective_mass():
    return given(true(), vibrating())


def bare_mass():
    grid = np.linspace(-2, 2, 201)
    return given(ml.Model.from_profiles(grid, known.double_well_energy(grid) / 2, 5, 0.5), vibrating())


# The paper's estimators


@cache
def close_frames():
    return known.double_well(200, 2, 0.002, seed=25)


def corrected_at_small_tau():
    return fit(close_frames(), method="corrected", mass=1)


def corrected_at_large_tau():
    return fit(shots(), 0.2, "corrected", mass=1)


def uncorrected():
    return fit(shots(), method="uncorrected", mass=1)


# Diffusion


def diffusion():
    return fit(diffusive_shots(), method="overdamped")


def high_friction_as_diffusion():
    """The frames show the inertia, but Kramers's rate is only 1 % below that of diffusion."""
    return fit(known.double_well(100, 10, 0.01, seed=27, friction=60), method="overdamped")


def inertia_as_diffusion():
    return fit(known.double_well(300, 8, 0.02, seed=28), method="overdamped")


def diffusion_as_inertia():
    return fit(diffusive_shots(), method="marginal", mass=1, memory=0, friction="constant")


def memory_as_diffusion():
    return fit(known.with_memory(200, 3, 0.04, seed=3), 0.16, "overdamped")


def frames_beyond_relaxation():
    return fit(known.double_well(50, 40, 1.0, seed=27), method="overdamped")


@cache
def diffusive_windows():
    return known.umbrella_windows(CENTRES, SPRING, 60, 0.2, seed=74, friction=100)


def diffusion_under_umbrellas():
    return fit(diffusive_windows())


def diffusion_under_recorded_forces(method="auto"):
    """The same windows, with the force of the bias but not its energy, so that they cannot be reweighted."""
    runs = diffusive_windows()
    forces = [ml.RecordedBias(SPRING * (centre - run)) for centre, run in zip(CENTRES, runs.runs, strict=True)]
    return fit(runs.replace(bias=forces), method=method)


# Measured profiles


def shifted(runs, shift):
    """The windows under a further force, in kT per unit, which moves each by that over its stiffness."""
    return runs.replace(runs=list(np.array(runs.runs) + shift / SPRING))


def both_sweeps(force):
    up, down = (
        shifted(windows(seed), force(side)).replace(directions=[side] * len(CENTRES))
        for side, seed in ((1, 70), (-1, 75))
    )
    return profile(ml.Ensemble.concatenate([up, down]))


def right_windows():
    return both_sweeps(lambda _: 0.0)


FREE_TORSION = "chi1", [[40, 15, 0], [15, 100, 15], [0, 15, 40]]


def free_neighbour():
    return profile(windows().replace(rotamers=[FREE_TORSION]))


def stuck_neighbour():
    """It changes often between two rotamers, but enters the third four times and leaves it once."""
    return profile(windows().replace(rotamers=[FREE_TORSION, ("chi2", [[80, 30, 0], [30, 80, 4], [0, 1, 30]])]))


def lagging_windows():
    return both_sweeps(lambda side: -2.0 * side)


def windows_with_a_slow_force():
    """It has 4 kT per unit and lasts for 100 ps, half of a window."""
    keep, random, frames = np.exp(-0.1 / 100), np.random.default_rng(0), len(windows().runs[0])

    def force(_):
        noise = random.normal(size=(len(CENTRES), 6 * frames))
        return 4 * np.sqrt(1 - keep**2) * lfilter([1], [1, -keep], noise)[:, -frames:]

    return both_sweeps(force)


def unrelaxed_windows():
    """A force of 15 kT per unit acts for the first tenth of each window."""
    frames = len(windows().runs[0])
    return profile(shifted(windows(), 15.0 * (np.arange(frames) < frames // 10)))


def windows_with_a_gap():
    return profile(windows().select([0, 1, 2, 10, 11, 12]))


def shots_declared_at_equilibrium():
    return profile(shots().replace(kinds="equilibrium"))


def true_model_with_windows():
    return given(true(), windows())


def shallow_model_with_windows():
    return given(true(height=7), windows())


# Long runs


def counted():
    return profile(long_runs().replace(kinds="equilibrium"))


def torsion(friction):
    model, runs = (
        ml.Model.from_profiles(CIRCLE, known.torsion_energy(CIRCLE), friction, 1, period=2 * np.pi),
        long_runs(),
    )
    return ml.diagnose(model, runs, best=model, kernel=ml.memory_kernel(runs), comparison=ml.compare(model, runs))


def true_torsion():
    return torsion(3)


def sticky_torsion():
    return torsion(15)
