import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.memory.mode_fit import HarmonicWell

from .. import known
from ..answers import assert_agrees

GRID = np.linspace(-2, 2, 41)


def harmonic(memory, friction=0.0):
    return ml.Model.from_profiles(GRID, 8 * GRID**2, friction, 1.0, memory=memory)


def test_the_blur_of_an_instantaneous_friction_is_what_central_differences_miss():
    rate = 0.3
    share = 2 * (2 * rate - 1 + np.exp(-2 * rate)) / (2 * rate) ** 2
    well = HarmonicWell(np.array([[rate]]))
    assert (well.energy_share(2), well.integral(100)[-1]) == pytest.approx((share, rate * share), rel=1e-4)


def test_the_blur_is_that_of_the_inversion():
    model, dt = harmonic([(30.0, 0.1)], 2.0), 0.15
    kernel = ml.memory_kernel(model.simulate(np.zeros(4), 100_000, dt, step=0.01), 1.5)
    well = HarmonicWell.of(model.dynamics.damping(np.array([[0.5]]))[0] * dt, kernel.stiffness * dt**2)
    assert well.spring / dt**2 == pytest.approx(16, rel=0.03)
    np.testing.assert_allclose(well.integral(10) / dt, kernel.integral[1:], rtol=0.03)
    assert kernel.integral[-1] < 0.9 * 5


@pytest.mark.parametrize("step", [1, 5])
def test_two_exponentials_are_found_at_any_spacing(remembering, step):
    modes = ml.memory_kernel(remembering.cut(step=step), 3.0).modes()
    assert [mode.kind for mode in modes] == ["exponential"] * 2
    for mode, (amplitude, time) in zip(sorted(modes, key=lambda mode: mode.time.value), known.KERNEL, strict=True):
        assert_agrees(mode.amplitude, amplitude, error_below=0.2 * amplitude)
        assert_agrees(mode.time, time, error_below=0.25 * time)
    assert_agrees(modes.friction, 5, error_below=0.6)


@pytest.mark.parametrize("step", [1, 4])
def test_no_memory_gets_no_mode(stiff, step):
    modes = ml.memory_kernel(stiff.cut(step=step), 1.0).modes()
    assert len(modes) == 0
    assert modes.instantaneous.value == pytest.approx(3, rel=0.07)


def test_an_oscillating_mode_beside_an_instantaneous_friction():
    kernel = ml.memory_kernel(known.double_well(4, 500, 0.02, seed=32, friction=2, modes=[(60, 2, 20)]), 3.0)
    modes = kernel.modes()
    (mode,) = modes
    for found, truth in ((mode.amplitude, 60), (mode.time, 0.5), (mode.frequency, 20), (modes.instantaneous, 2)):
        assert_agrees(found, truth, error_below=0.15 * truth)
    t = np.linspace(0, 2, 21)
    for memory in (kernel, modes):
        np.testing.assert_allclose(harmonic(memory).kernel_integral(t), modes.kernel_integral(t), rtol=1e-6)
    assert len(kernel.modes(hidden=0)) == 0 and "miss" in kernel.modes(hidden=0).caution


@pytest.mark.parametrize(
    "mode",
    [
        ml.MemoryMode(8, 0.5),
        ml.MemoryMode(8, 0.5, 6),
        ml.MemoryMode(8, 0.5, 6, skew=-1.5),
        ml.MemoryMode(8, 0.5, skew=1.5, splitting=1.0),
    ],
    ids=["exponential", "oscillating", "skewed", "damped away"],
)
def test_a_model_gives_back_its_modes(mode):
    model, t = harmonic([mode], 1.0), np.linspace(0, 2, 21)
    modes = model.modes()
    numbers = [(m.amplitude.value, m.time.value, m.frequency.value, m.skew, m.splitting) for m in (mode, *modes)]
    assert numbers[1] == pytest.approx(numbers[0], abs=1e-9)
    np.testing.assert_allclose(modes.kernel(t), model.kernel(t), atol=1e-9)
    np.testing.assert_allclose(modes.kernel_integral(t), model.kernel_integral(t), atol=1e-9)
    assert modes.friction.value == pytest.approx(1 + mode.integral) == harmonic(modes).friction(0.0)


@pytest.mark.parametrize(
    ("memory", "words"),
    [([(1, 1, 1)] * 4, "at most 6"), ([(1, -1)], "time must be a positive"), ([3], "sequence of modes")],
)
def test_bad_modes_are_refused(memory, words):
    with pytest.raises(ml.InputError, match=words):
        harmonic(memory)
