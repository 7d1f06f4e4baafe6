"""Recorded biases stay with their frames."""

import json
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml

SAMPLE = Path(__file__).parent / "samples" / "ensemble_v2.npz"
Q = 1 + np.sin(np.arange(12.0))
T = 0.5 * np.arange(12)


def mixed():
    """Runs under each kind of bias. A recorded force is -3 q, and a stiffness 7 q."""
    bias = [ml.RecordedBias(-3 * Q, 7 * Q), None, ml.HarmonicBias(1, 10), ml.RecordedBias(-3 * Q[:9])]
    return ml.Ensemble([Q, Q, Q, Q[:9]], 0.5, bias=bias, temperature=300)


def test_a_recorded_bias_is_a_value():
    force = np.array([[1.0], [2.0]])
    bias = ml.RecordedBias(force, 5)
    force[0] = 9
    assert len({bias, ml.RecordedBias([1, 2], [5, 5])}) == 1
    assert bias not in (ml.RecordedBias([1, 2]), ml.RecordedBias([1, 2], 4), ml.RecordedBias([1, 3], 5), None)
    assert ml.RecordedBias([])
    assert not bias.force.flags.writeable
    assert not bias.stiffness.flags.writeable


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.RecordedBias([1, np.nan]), "NaN or infinite in frame 1"),
        (lambda: ml.RecordedBias(3), r"shape \(\)"),
        (lambda: ml.RecordedBias(["a"]), "array of numbers"),
        (lambda: ml.RecordedBias([1, 2], [1, 2, 3]), "stiffness"),
        (lambda: ml.RecordedBias([1, 2], energy=[1]), "one for each frame"),
        (lambda: ml.Ensemble([Q], 1, kinds="pull"), "kind must be one of shot, chain"),
        (lambda: ml.Ensemble([Q], [1, 2]), "one entry for each of the 1 runs"),
        (lambda: ml.Ensemble([Q], 1, bias=[ml.RecordedBias(Q[1:])]), r"run 0 has forces of shape \(11,\).*\(12,\)"),
        (lambda: ml.Ensemble([Q], 1, bias=ml.RecordedBias(Q)), "one entry for each"),
        (lambda: ml.Ensemble([Q], 1, bias=lambda q: q), "one energy.*TypeError"),
        (lambda: ml.Ensemble([Q], 1, bias=lambda q, t: np.where(t == 3, np.inf, q)), "frame 3"),
        (lambda: mixed().replace(runs=[run[::-1] for run in mixed().runs]), "belong to its frames"),
    ],
)
def test_bad_biases_are_refused(make, message):
    with pytest.raises(ml.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "potential",
    [
        lambda q, t: 20 * (q - t / 4) ** 2 + np.sin(q),
        lambda q, t: 20 * (float(q) - t / 4) ** 2 + np.sin(q),
        lambda q, t: 20 * (q - np.max(t) / 4) ** 2 + np.sin(q),  # takes an array, but is meant for one frame
    ],
)
def test_a_function_is_differentiated(potential):
    for bias in ml.Ensemble([Q, Q], 0.5, bias=potential).bias:
        np.testing.assert_allclose(bias.force, -40 * (Q - T / 4) - np.cos(Q), atol=1e-6)
        np.testing.assert_allclose(bias.stiffness, 40 - np.sin(Q), atol=1e-6)


@pytest.mark.parametrize("potential", [lambda q, t: t * q[0] ** 2 * q[1], lambda q, t: t * q[:, 0] ** 2 * q[:, 1]])
@pytest.mark.parametrize("frames", [2, 12])
def test_a_function_of_two_cvs(potential, frames):
    x, y, t = Q[:frames], Q[::-1][:frames], T[:frames]
    (bias,) = ml.Ensemble([np.column_stack([x, y])], 0.5, bias=[potential]).bias
    np.testing.assert_allclose(bias.force.T, [-2 * t * x * y, -t * x**2], atol=1e-6)
    np.testing.assert_allclose(bias.stiffness.T, [2 * t * y, 0 * t], atol=1e-6)


@pytest.mark.parametrize(
    "cut",
    [
        lambda ensemble: ensemble.within(0.5, 2),
        lambda ensemble: ensemble.select([3, 0]),
        lambda ensemble: ensemble.cut(1, 8, 2),
        lambda ensemble: ml.Ensemble.concatenate([ml.Ensemble([Q], 1.5), ensemble], thin=True),
        lambda ensemble: ml.read(SAMPLE, begin=1),
    ],
)
def test_forces_are_cut_with_their_runs(cut):
    part = cut(mixed())
    recorded = [pair for pair in zip(part.runs, part.bias, strict=True) if isinstance(pair[1], ml.RecordedBias)]
    assert {bias.stiffness is None for _, bias in recorded} == {True, False}
    for run, bias in recorded:
        np.testing.assert_array_equal(bias.force, -3 * run)
        assert bias.stiffness is None or np.array_equal(bias.stiffness, 7 * run)


def test_which_columns_a_new_bias_accounts_for():
    steered = ml.Ensemble([Q], 0.5, bias_columns=["s.d_cntr"]).replace(bias=[ml.RecordedBias(-10 * (Q - 1))])
    assert steered.bias_columns == ()
    assert steered.replace(bias=[ml.HarmonicBias(1, 10)]).bias_columns == ()
    assert steered.replace(bias=[ml.HarmonicBias(1, 20)]).bias_columns == ("the recorded force",)


def test_version_2_is_written_only_for_forces(tmp_path):
    for ensemble, version in ((mixed(), 2), (mixed().select([1, 2]), 1)):
        ensemble.save(tmp_path / "runs.npz")
        assert ml.Ensemble.load(tmp_path / "runs.npz").bias == ensemble.bias
        with np.load(tmp_path / "runs.npz") as file:
            assert json.loads(file["header"].tobytes())["version"] == version


def test_the_sample_of_version_2(tmp_path):
    first, free, umbrella, last = ml.Ensemble.load(SAMPLE).bias
    assert (free, umbrella, last.stiffness) == (None, ml.HarmonicBias(1, 10), None)
    np.testing.assert_allclose([first.force, first.stiffness], [-3 * Q, 7 * Q], rtol=1e-12)
    with np.load(SAMPLE) as sample:
        np.savez(tmp_path / "bad.npz", **(dict(sample) | {"bias_forces": Q}))
    with pytest.raises(ml.InputError, match=r"bad\.npz.*damaged.*bias_forces"):
        ml.Ensemble.load(tmp_path / "bad.npz")


def declared():
    """Runs with everything that version 3 adds."""
    bias = [ml.RecordedBias(-3 * Q, energy=1.5 * Q**2), None, ml.HarmonicBias(1, 10), ml.RecordedBias(-3 * Q[:9])]
    return mixed().replace(
        dt=[0.5, 0.1, 1.0, 0.5],
        bias=bias,
        kinds=["", "chain", "window", "equilibrium"],
        start_bias=[None, ml.HarmonicBias(0, 50), None, None],
        profile_only=[False, False, True, False],
    )


def test_version_3_keeps_spacings_declarations_and_energies(tmp_path):
    declared().save(tmp_path / "runs.npz")
    for path in (tmp_path / "runs.npz", SAMPLE.with_name("ensemble_v3.npz")):
        loaded = ml.Ensemble.load(path)
        for name in ("spacings", "kinds", "start_bias", "profile_only"):
            assert tuple(getattr(loaded, name)) == tuple(getattr(declared(), name))
        np.testing.assert_allclose(loaded.bias[0].energy, 1.5 * Q**2, rtol=1e-12)
        assert loaded.bias[3].energy is None


def test_declarations_stay_with_their_runs():
    joined = ml.Ensemble.concatenate([declared().select([2, 1]), declared().cut(step=2).select([0])])
    assert (joined.kinds, joined.profile_only) == (("window", "chain", ""), (True, False, False))
    assert (joined.spacings.tolist(), joined.dt) == ([1.0, 0.1, 1.0], 0.1)
    assert joined.start_bias == (None, ml.HarmonicBias(0, 50), None)
    np.testing.assert_array_equal(joined.bias[2].energy, 1.5 * Q[::2] ** 2)
