"""The default fit on real liquids, against the brute-force answers of the long runs that the shots were cut from."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.inference.estimators.averaging import MODELS
from mdlangevin.inference.estimators.prony import SLOW_MODES

from .. import known
from ..answers import SLACK, assert_agrees, assert_time, error_of_descents
from ..liquids import Liquid


@pytest.mark.parametrize("case", ["butane", "salt"])
def test_barrier_profile_and_time_from_shots_alone(request, case):
    """On average one half of each shot goes down either side. The time goes as the exponential of the barrier."""
    liquid, shots, model = request.getfixturevalue(case)
    near, far = liquid.deviations(model)
    limit = SLACK * error_of_descents(liquid.barrier, len(shots) / 2)
    both = np.hypot(limit, SLACK * error_of_descents(liquid.far_barrier, len(shots) / 2))
    assert_agrees(near, 0, error_below=limit)
    assert abs(far.value) < 2 * far.error
    assert_agrees(liquid.profile_deviations(model), 0, error_below=both)
    assert_time(model.mfpt(liquid.well, liquid.end, precision=0.05), liquid.time, error_below=limit)


def test_those_bounds_reject_a_fit_without_memory(salt):
    liquid, shots, _ = salt
    near = liquid.deviations(ml.fit(shots, method="corrected"))[0]
    assert near.value < -3 * near.error


def test_every_error_holds_all_its_parts(salt):
    liquid, _, model = salt
    barrier, time = (
        model.free_energy_difference(liquid.well, liquid.top),
        model.mfpt(liquid.well, liquid.end, precision=0.1),
    )
    for found in (barrier, time):
        assert {"statistics", MODELS, SLOW_MODES} <= found.parts.keys()
        assert found.error == pytest.approx(np.linalg.norm(list(found.parts.values())))
        assert found.error > 1.05 * found.parts["statistics"]
    assert model.free_energy_error(liquid.top) == pytest.approx(
        model.free_energy_difference(model.reference, liquid.top).error
    )
    statistical = model.posterior.statistical_error(lambda dynamics: dynamics.friction(np.array([[liquid.top]])))
    assert model.friction_error(liquid.top) > statistical.item()


def test_the_vibration_is_found_where_there_is_one(butane, salt):
    def vibrations(model):
        return [other.dynamics for other in model.posterior.alternatives if other.dynamics.layout.signed]

    assert not vibrations(salt[2])
    assert np.exp(vibrations(butane[2])[0].block("mode0")[3]) == pytest.approx(62, rel=0.25)


@pytest.mark.slow
def test_a_fixed_tau_is_kept_and_the_other_spacings_still_count(salt):
    liquid, shots, default = salt
    model = ml.fit(shots, tau=0.03)
    barrier = model.free_energy_difference(liquid.well, liquid.top)
    assert model.tau == 0.03
    assert barrier.parts[MODELS] >= abs(barrier.value - default.free_energy_difference(liquid.well, liquid.top).value)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["butane_torsion", "sodium_chloride"])
def test_without_a_topology_the_mass_comes_from_equipartition(case):
    liquid = Liquid(case)
    shots, places = liquid.ensemble("shots", topology=False), [liquid.well, liquid.top, liquid.end]
    model = ml.fit(shots)
    assert model.record.mass_source == "equipartition"
    assert bool(model.dynamics.mass_weighting) == (case == "butane_torsion")
    assert (abs(model.mass_at(places) - liquid.mass(places)) < 2.5 * model.mass_error(places)).all()
    mass = np.sqrt(2 / (1.5 * len(shots)))  # from one velocity at the start of each shot, and one in each half
    limit = SLACK * np.hypot(error_of_descents(liquid.barrier, len(shots) / 2), mass * liquid.barrier)
    assert_agrees(liquid.deviations(model)[0], 0, error_below=limit)


def test_runs_that_never_cool_give_the_mass_only_roughly_and_no_good_verdict():
    shots = known.double_well(150, 4, 0.04, seed=40, friction=0.0, modes=[(2, 30, 0), (0.3, 8, 0), (0.1, 1, 0)])
    model = ml.fit(shots, friction="variable")
    assert "still hot at their end" in model.summary()
    assert "Precision" in {finding.check for finding in ml.diagnose(model, shots, best=model).problems}
    assert abs(model.mass - 1) < 3 * model.mass_error(0.0)
    barrier = model.free_energy_difference(-1, 0)
    assert abs(barrier.value - 10) < 3 * barrier.error


@pytest.mark.slow
def test_frames_too_coarse_for_equipartition_say_so_in_the_error_of_the_mass():
    liquid = Liquid("sodium_chloride")
    shots = liquid.ensemble("shots", topology=False).select(range(80))
    model = ml.fit(shots.replace(runs=[run[::4] for run in shots.runs], dt=4 * shots.dt))
    statistical = np.sqrt(2 * 2 / model.record.frames)  # of a mean square, if every second velocity is independent
    assert model.mass_error(0.3) / model.mass > 3 * statistical
    assert model.mass == pytest.approx(liquid.mass(0.3), abs=2 * model.mass_error(0.3))
