import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin import data

from .. import known
from ..answers import (
    C60_BARRIER,
    SLACK,
    Limits,
    assert_agrees,
    barrier_of,
    error_of_descents,
    friction_of,
    kernel_at,
    kernel_of,
    limit_with_memory,
    total_friction,
)


def test_two_modes_are_found(memory_shots, memory_model):
    assert memory_model.dynamics.layout.modes == ("exponential", "exponential")
    descents = error_of_descents(10, len(memory_shots) / 2)
    mass = np.sqrt(2 / (3 * 5 * len(memory_shots)))  # each run forgets its velocity 5 times a ps, for 3 ps
    truth = memory_shots, 0.0, [(amplitude, 1 / time, 0) for amplitude, time in known.KERNEL]
    assert_agrees(friction_of(memory_model, 0), 5, error_below=limit_with_memory(total_friction, *truth))
    assert_agrees(barrier_of(memory_model), 10, error_below=SLACK * np.hypot(descents, 10 * mass))
    assert memory_model.friction(0) == pytest.approx(5, rel=0.2)
    assert memory_model.free_energy_difference(-1, 0).value == pytest.approx(10, abs=0.5)
    t = np.array([0.0, 0.05, 0.3, 1.0])
    assert_agrees(kernel_of(memory_model, t), known.kernel(t), error_below=limit_with_memory(kernel_at(t), *truth))
    np.testing.assert_allclose(memory_model.kernel(t), known.kernel(t), rtol=0.25)
    assert memory_model.kernel_integral(50.0) == pytest.approx(memory_model.friction(0))


def test_without_memory_the_friction_is_far_too_low(memory_shots):
    assert ml.fit(memory_shots, memory=0, mass=1, friction="constant", noise=0).friction(0) == pytest.approx(
        0.85, abs=0.1
    )


@pytest.mark.parametrize("hidden", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_memory_can_be_forced_on_markovian_data_without_harm(shots, model, hidden):
    forced = ml.fit(shots, memory=hidden, friction="constant")
    assert forced.memory == hidden
    assert_agrees(barrier_of(forced), 10, error_below=0.58)  # `Limits` is for Markovian fits; modes trade against F
    assert_agrees(friction_of(forced, 0), 5, error_below={1: 0.45, 2: 1.4}[hidden])  # a slow mode is hard to rule out
    assert forced.free_energy_difference(-1, 0).value == pytest.approx(
        model.free_energy_difference(-1, 0).value, abs=0.3
    )


@pytest.mark.slow
def test_a_damped_oscillation_is_found():
    modes, t = [(60, 3, 25)], np.linspace(0, 0.6, 25)
    runs = known.double_well(500, 3, 0.02, seed=13, friction=2, modes=modes)
    model, limit = ml.fit(runs, mass=1), limit_with_memory(kernel_at(t), runs, 2, modes).max()
    assert model.dynamics.layout.modes == ("oscillating",)
    assert_agrees(kernel_of(model, t), 60 * np.exp(-3 * t) * np.cos(25 * t), error_below=limit)
    np.testing.assert_allclose(model.kernel(t), 60 * np.exp(-3 * t) * np.cos(25 * t), atol=5)
    assert_agrees(barrier_of(model), 10, error_below=Limits(runs, total_friction(2, modes)).rise(-1, 0))


@pytest.mark.parametrize("masses", ["heavy", "real"])
def test_c60_gives_the_umbrella_profile(c60, c60_models, c60_reference, masses):
    model = c60_models[masses]
    assert known.rms(model, *c60_reference) < 0.5
    barrier = model.free_energy_difference(0.995, 1.2)
    assert abs(barrier.value - C60_BARRIER.value) < min(1, 2 * np.hypot(barrier.error, C60_BARRIER.error))
    assert barrier.error < SLACK * error_of_descents(C60_BARRIER.value, len(c60[masses]) / 2)
    assert model.memory > 0


def test_masses_do_not_change_the_free_energy(c60_models):
    for place in (1.1, 1.2, 1.32, 1.45):
        heavy, real = (model.free_energy_difference(0.995, place) for model in c60_models.values())
        assert abs(heavy.value - real.value) < 2 * np.hypot(heavy.error, real.error) < 1.6


@pytest.mark.parametrize("masses", ["heavy", pytest.param("real", marks=pytest.mark.slow)])
def test_the_kernel_of_the_shots_is_that_of_an_equilibrium_run(c60, masses):
    volterra = ml.memory_kernel(ml.read(data.path(f"{masses}_bound")), 2.0)
    assert ml.fit(c60[masses].within(0, data.HALF_BOX)).kernel_integral(1.75, 0.995) == pytest.approx(
        volterra.friction().value, abs=2 * volterra.friction().error
    )
    assert volterra.friction().error < 0.2 * volterra.friction().value
