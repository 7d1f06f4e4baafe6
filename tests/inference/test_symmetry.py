"""A declared symmetry pools the runs, with honest errors."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.ensemble import Symmetry
from mdlangevin.ensemble.symmetry import with_images

from .. import known
from ..answers import Limits, assert_agrees, assert_profile, barrier_of, friction_of

MIRROR = Symmetry(mirror=0)


def test_windows_on_one_side_give_both_with_the_error_of_one(tmp_path):
    windows = known.umbrella_windows(np.linspace(-1.2, 0, 7), 120, 200, 0.1, seed=74)
    ml.fit(windows, method="profile", symmetry=MIRROR).save(tmp_path / "model.json")
    pooled, alone = ml.load_model(tmp_path / "model.json"), ml.fit(windows, method="profile")
    assert pooled.measured.symmetry == MIRROR
    assert_profile(pooled, [0, 1, -0.5], [10, 0, 5.625], error_below=Limits(windows).rise(-1, 0))
    assert abs(pooled.free_energy_difference(-1, 1).value) < 1e-3
    assert pooled.free_energy_difference(-1, 1).error < 1e-3
    errors = [each.free_energy_difference(-1, -0.4).parts["statistics"] for each in (pooled, alone)]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)  # each is known to an eighth


def test_shots_give_a_symmetric_model_that_knows_no_more_than_they_do(shots, model):
    pooled = ml.fit(shots, symmetry=MIRROR)
    assert abs(pooled.free_energy_difference(-1, 1).value) < 0.01
    assert_agrees(barrier_of(pooled), 10, error_below=barrier_of(model).error)
    assert friction_of(pooled, 0.0).error == pytest.approx(friction_of(model, 0.0).error, rel=0.25)
    assert (pooled.record.samples, pooled.record.digest) == (model.record.samples, shots.digest())


@pytest.mark.slow
def test_a_false_symmetry_is_told_and_a_true_one_pools_the_count():
    runs = known.torsion(4, 1500, 0.1, seed=75).replace(kinds="equilibrium", units="rad")
    with pytest.warns(ml.InputWarning, match="3-fold rotation is declared, but the runs contradict it"):
        ml.fit(runs, method="profile", symmetry=Symmetry(rotation=3))
    model = ml.fit(runs, method="profile", symmetry=Symmetry(mirror=np.pi))
    states = {"T": ml.Region(np.pi, 0.4), "+": ml.Region(1.15, 0.4), "-": ml.Region(-1.15, 0.4)}
    rates = model.rate_constants(states, runs=runs)
    assert rates["T", "+"].value == pytest.approx(rates["T", "-"].value)
    assert model.in_degrees().measured.symmetry.mirror == pytest.approx(180)


def test_biases_are_mirrored_with_their_runs():
    bias = [ml.HarmonicBias(3.0, 5.0), ml.RecordedBias([1.0, 2.0])]
    images = with_images(ml.Ensemble([[3, 4.0], [1, 2.0]], 1, bias=bias, directions=[1, 0]), Symmetry(mirror=1))
    assert np.array(images.runs[2:]).tolist() == [[-1, -2], [1, 0]]
    assert (images.bias[2], images.bias[3].force.tolist()) == (ml.HarmonicBias(-1.0, 5.0), [-1, -2])
    assert images.directions.tolist() == [1, 0, -1, 0]


def test_refusals(shots):
    with pytest.raises(ml.InputError, match="rotation needs a periodic CV"):
        ml.fit(shots, symmetry=Symmetry(rotation=2))
    with pytest.raises(ml.InputError, match="must be a Symmetry"):
        ml.fit(shots, symmetry="mirror")
    with pytest.raises(ml.InputError, match="needs a mirror, or a rotation"):
        Symmetry()
