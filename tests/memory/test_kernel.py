import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin import data
from mdlangevin.dynamics import Basis, Domain
from mdlangevin.memory.correlation import correlation_sums
from mdlangevin.memory.mean_force import MeanForce
from mdlangevin.memory.volterra import invert

from .. import known
from ..answers import assert_agrees, limit_of_integral


def test_correlation_sums_are_the_direct_ones():
    random = np.random.default_rng(0)
    later, earlier = ([random.normal(size=(length, width)) for length in (3, 20, 11)] for width in (2, 3))
    sums, counts = correlation_sums(later, earlier, 6)
    for lag in range(6):
        pairs = [(a[lag:], b[: len(a[lag:])]) for a, b in zip(later, earlier, strict=True)]
        np.testing.assert_allclose(sums[lag], sum(a.T @ b for a, b in pairs), atol=1e-12)
        assert counts[lag] == sum(len(a) for a, _ in pairs)


def test_the_inversion_of_a_closed_form():
    """The kernel 26 exp(-2 t) gives the autocorrelation exp(-t) (cos 5t + sin(5t) / 5)."""
    t = np.arange(401) * 0.005
    middle = t[:-1] + 0.0025
    correlation = np.exp(-middle) * (np.cos(5 * middle) + np.sin(5 * middle) / 5)
    kernel = invert((-5.2 * np.exp(-t) * np.sin(5 * t))[:, None, None], correlation[:, None, None], 0.005)
    np.testing.assert_allclose(kernel.ravel(), 26 * np.exp(-2 * middle), atol=0.01)


def test_the_two_exponential_kernel():
    runs = known.with_memory(20, 500, 0.005, seed=20)
    kernel, limit = ml.memory_kernel(runs, t_max=3.0), limit_of_integral(5, 3.0, runs)
    early = kernel.time <= 0.1
    np.testing.assert_allclose(kernel.values[early], known.kernel(kernel.time[early]), rtol=0.05)
    assert (kernel.time[-1], kernel.integral[-1]) == (pytest.approx(3), pytest.approx(5, rel=0.1))
    integral = sum(amplitude * time * (1 - np.exp(-3 / time)) for amplitude, time in known.KERNEL)
    assert_agrees(ml.Estimate(kernel.integral[-1], kernel.integral_error[-1]), integral, error_below=limit)
    assert np.mean(np.abs(kernel.values - known.kernel(kernel.time)) < 3 * kernel.error) > 0.95


def test_shots_are_used_once_they_have_settled():
    shots = known.double_well(500, 4, 0.01, seed=21)
    kernel = ml.memory_kernel(shots, 0.2)
    assert "fell into a basin" in kernel.source
    assert kernel.friction().value == pytest.approx(5, rel=0.1)
    assert_agrees(kernel.friction(), 5, error_below=limit_of_integral(5, 0.2, shots, share=0.5))
    assert "whole runs" in ml.memory_kernel(shots, 0.2, source="equilibrium").source
    few = shots.select(range(6))
    assert ["whole runs" in ml.memory_kernel(few.replace(kinds=kind), 0.2).source for kind in ("", "shot")] == [1, 0]


def test_a_kernel_that_depends_on_position():
    grid = np.linspace(-2, 2, 101)
    runs = ml.Model.from_profiles(grid, 2 * grid**2, 4 + 1.5 * grid, 1.0).simulate(
        np.zeros(4), 200_000, 0.01, step=0.001
    )
    kernel = ml.memory_kernel(runs, 0.1, positions=[-1.2, 0, 1.2])
    assert [kernel.friction((index,)).value for index in range(3)] == pytest.approx([2.2, 4, 5.8], rel=0.1)


def test_umbrella_windows_each_have_their_own_mean_force():
    windows = known.umbrella_windows(np.linspace(-1, 1, 9), 100, 200, 0.01, seed=22)
    kernel = ml.memory_kernel(windows, 0.2)
    assert_agrees(kernel.friction(), 5, error_below=limit_of_integral(5, 0.2, windows))
    assert kernel.friction().value == pytest.approx(5, rel=0.1)


@pytest.mark.slow
def test_two_cvs_give_a_matrix(valley_model):
    runs = valley_model.simulate([[1, 0.5]] * 4, 60_000, 0.01, step=0.001)
    np.testing.assert_allclose(ml.memory_kernel(runs, 0.1).integral[-1], valley_model.friction([1, 0.5]), atol=0.35)


@pytest.mark.parametrize(("masses", "integral"), [("heavy", 0.5), ("real", 6.4)])
def test_the_bound_dimer(masses, integral):
    assert ml.memory_kernel(ml.read(data.path(f"{masses}_bound")), 2.0).integral[-1] == pytest.approx(integral, rel=0.1)


def test_a_t_max_beyond_the_runs_is_cut_with_a_warning(shots):
    with pytest.warns(ml.InputWarning, match="allow a kernel up to"):
        assert ml.memory_kernel(shots, 3.0).time[-1] < 2


@pytest.mark.slow
def test_the_error_band_matches_the_scatter():
    kernels = [ml.memory_kernel(known.with_memory(10, 100, 0.01, seed), 1.0) for seed in range(40)]
    for index in (5, 30, 100):
        scatter = np.std([kernel.integral[index] for kernel in kernels], ddof=1)
        assert np.mean([kernel.integral_error[index] for kernel in kernels]) == pytest.approx(scatter, rel=0.4)


@pytest.mark.parametrize("periods", [(None,), (2.0,), (None, 2.0)])
def test_the_residual_force_is_orthogonal_to_the_smoothed_basis(periods):
    """The compiled sums against `Basis.design`. 1,000 frames get 44 cells on a line, and 7 by 7 in a plane."""
    frames = np.random.default_rng(0).uniform(-1, 1, (1002, len(periods)))
    domain = Domain.around([frames], periods)
    residual = MeanForce([(0, frames, np.ones(1000, bool))], domain, 1.0).residual(frames)
    points = np.where(domain.periodic, domain.to_unit(frames), (frames - frames.min(axis=0)) / np.ptp(frames, axis=0))
    design = Basis((44,) if len(periods) == 1 else (7, 7), domain.periodic, 3).design(points).toarray()
    tested, averaged = (design[:-2] + weight * design[1:-1] + design[2:] for weight in (2, 10))
    acceleration = np.diff(frames, 2, axis=0)
    expected = acceleration - averaged @ np.linalg.solve(tested.T @ averaged, tested.T @ acceleration)
    np.testing.assert_allclose(residual, expected, atol=0.02)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_a_stiff_well_gives_its_friction_at_any_spacing(stiff, step):
    kernel = ml.memory_kernel(stiff.cut(step=step), 0.5)
    assert_agrees(kernel.friction(), 3, error_below=0.45)
    assert kernel.at_equilibrium and not kernel.caution


def test_each_stiff_well_gives_it_too(stiff):
    kernel = ml.memory_kernel(stiff.cut(step=2), 0.2, positions=3)
    np.testing.assert_allclose(np.sort(np.abs(kernel.positions)), [1.09, 1.09, np.pi], atol=0.25)
    assert_agrees(ml.Estimate(kernel.integral[-1], kernel.integral_error[-1]), 3, error_below=0.6)


@pytest.mark.parametrize("step", [1, 5])
def test_memory_at_coarse_frames_and_no_caution_for_long_runs_from_one_start(remembering, step):
    kernel = ml.memory_kernel(remembering.cut(step=step), 2.0)
    assert_agrees(ml.Estimate(kernel.integral[-1], kernel.integral_error[-1]), 4.79, error_below=0.5)
    assert kernel.at_equilibrium and not kernel.caution


def test_two_cvs_at_equilibrium():
    kernel = ml.memory_kernel(known.valley_at_equilibrium(4, 1000, 0.02, seed=23), 0.3)
    np.testing.assert_allclose(kernel.integral[-1], known.FRICTION_MATRIX, atol=0.4)


def test_the_error_holds_the_change_by_thinning(transfer):
    fine, coarse = (ml.memory_kernel(transfer.cut(step=step), 2.0) for step in (1, 2))
    assert coarse.integral[-1] == pytest.approx(fine.integral[-1], rel=0.15)
    np.testing.assert_allclose((fine.integral + fine.thinning)[::2], coarse.integral, rtol=0.03)
    assert coarse.friction().parts["frame spacing"] > 2 * fine.friction().parts["frame spacing"]


def test_by_default_a_kernel_is_followed_while_its_integral_grows(transfer, stiff):
    assert ml.memory_kernel(transfer).time[-1] > 0.9
    assert ml.memory_kernel(stiff).time[-1] < 0.5


def test_coarse_frames_are_told_a_spacing_that_would_do(stiff):
    with pytest.raises(ml.InputError, match=r"0.16 ps apart are too coarse.*every 0.02 ps"):
        ml.memory_kernel(stiff.cut(step=16))
    with pytest.warns(ml.InputWarning, match=r"0.05 ps apart are too coarse.*every 0.01 ps"):
        assert "too coarse" in ml.memory_kernel(stiff.cut(step=5)).caution


def test_short_runs_are_told_so(stiff):
    with pytest.raises(ml.InputError, match="too short for a memory kernel"):
        ml.memory_kernel(ml.Ensemble(stiff.runs[0][:1000].reshape(100, 10), 0.01, period=2 * np.pi))
    assert "too short" in ml.memory_kernel(stiff.select([0]).cut(stop=300), 1.0).caution


def test_only_shots_that_cool_within_the_kernels_time_get_that_caution(c60):
    assert "still cooling" in ml.memory_kernel(known.with_memory(1000, 2, 0.02, seed=24), 0.5).caution
    assert not ml.memory_kernel(c60["heavy"].within(0, 1.7), 2.0).caution


@pytest.mark.slow
def test_the_errors_hold_in_a_stiff_well():
    sets = [known.stiff_torsion(4, 500, 0.02, seed) for seed in range(24)]
    for step in (1, 2):
        found = [ml.memory_kernel(runs.cut(step=step), 0.5, source="equilibrium") for runs in sets]
        values, errors = np.transpose([(kernel.integral[-1], kernel.integral_error[-1]) for kernel in found])
        assert values.mean() == pytest.approx(3, rel=0.1)
        assert 0.6 < np.sqrt(np.mean(((values - 3) / errors) ** 2)) < 1.4
