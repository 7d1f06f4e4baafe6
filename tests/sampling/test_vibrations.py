"""Fast vibrations, and the effective mass that they give the slow motion."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.sampling.runs import Runs
from mdlangevin.sampling.vibrations import find_vibrations, slow_motion

from .. import known
from ..answers import SLACK, assert_agrees, assert_time, barrier_of, error_of_descents
from ..liquids import PEPTIDE, Liquid


def shaken(shots, share):
    """Add a thermal vibration of 150 rad/ps, so that the CV's bare mass is this share of the slow motion's, 1."""
    random, phases = np.random.default_rng(0), 150 * shots.dt * np.arange(len(shots.runs[0]))
    size = np.sqrt(1 / share - 1) / 150
    runs = [run + size * random.normal(size=2) @ [np.cos(phases), np.sin(phases)] for run in shots.runs]
    return shots.replace(runs=runs)


@pytest.fixture(scope="module")
def fine_shots():
    return known.double_well(400, 3, 0.005, seed=60)


@pytest.fixture(scope="module")
def all_atom():
    liquid = Liquid("opls_butane_torsion")
    shots = liquid.ensemble("shots")
    return liquid, shots, ml.fit(shots)


def test_the_filter_takes_the_vibration_and_leaves_the_motion(fine_shots):
    runs = shaken(fine_shots, 0.3)
    cut = find_vibrations([run[:, None] for run in runs.runs], runs.dt).cut
    assert 2 * np.sqrt(80) < cut < 150 / 1.3  # between the wells' oscillation and the vibration
    left = np.array(slow_motion(Runs.of(runs), cut).series) - slow_motion(Runs.of(fine_shots), cut).series
    assert left.std() < 0.1 * np.std(np.array(runs.runs) - fine_shots.runs)


def test_a_known_vibration_gives_the_effective_mass_and_leaves_the_barrier(fine_shots):
    model = ml.fit(shaken(fine_shots, 0.3), mass=0.3)
    assert model.mass == pytest.approx(0.3)
    assert_agrees(ml.Estimate(model.effective_mass_at(0.0), model.effective_mass_error(0.0)), 1, error_below=0.1)
    assert_agrees(barrier_of(model), 10, error_below=1.5)
    assert_agrees(ml.Estimate(model.diffusion(1.0), model.diffusion_error(1.0)), 0.2, error_below=0.08)
    assert model.friction(1.0) * model.mass * model.diffusion(1.0) == pytest.approx(1, rel=0.01)


def test_without_vibrations_nothing_is_done(fine_shots, butane, salt, c60_models):
    rounded = known.transformed(fine_shots, lambda run: np.round(run / 0.005) * 0.005)
    for runs in (fine_shots, rounded):
        assert find_vibrations([run[:, None] for run in runs.runs], runs.dt).cut is None
    for model in (butane[2], salt[2], *c60_models.values()):
        assert (model.vibrations, model.effective_mass) == (None, model.mass)


def test_all_atom_butane_from_shots_alone(all_atom):
    liquid, shots, model = all_atom
    mass = np.sqrt(2 / (1.5 * len(shots)))  # from one velocity at the start of each shot, and one in each half
    limit = np.hypot(SLACK * error_of_descents(liquid.barrier, len(shots) / 2), mass * liquid.barrier)
    for deviation in liquid.deviations(model):
        assert_agrees(deviation, 0, error_below=limit)
    assert model.free_energy_difference(liquid.well, liquid.top).parts["mass"] > 0
    assert_time(model.mfpt(liquid.well, liquid.end, precision=0.05), liquid.time, error_below=limit)
    assert model.mass_at(liquid.well) == pytest.approx(liquid.mass(liquid.well), rel=0.03)
    assert 0.35 < 1 - model.mass_at(liquid.well) / model.effective_mass_at(liquid.well) < 0.5
    assert ml.diagnose(model, shots).profile_verdict == "unconfirmed"


@pytest.mark.parametrize(("step", "topology"), [(1, False), (2, True), (5, True)])
@pytest.mark.slow
def test_all_atom_butane_without_a_topology_or_from_coarser_frames(step, topology):
    liquid = Liquid("opls_butane_torsion")
    model = ml.fit(liquid.ensemble("shots", topology=topology).cut(step=step))
    assert all(abs(each.value) < 3 * each.error for each in liquid.deviations(model))
    assert model.free_energy_difference(liquid.well, liquid.top).error < 1.5
    assert ("do not resolve the vibrations" in model.summary()) == (step == 5)


@pytest.mark.slow
def test_a_fit_with_the_bare_mass_is_too_shallow_and_says_so(all_atom):
    liquid, shots, _ = all_atom
    model = ml.fit(shots, effective_mass=False)
    diagnosis = ml.diagnose(model, shots)
    near = liquid.deviations(model)[0]
    assert near.value < -3 * near.error
    assert diagnosis.profile_verdict in ("doubtful", "bad")
    assert {"Width of the wells", "Effective mass"} <= {finding.check for finding in diagnosis.problems}


@pytest.mark.slow
def test_the_dipeptide_from_shots_alone():
    peptide = Liquid(PEPTIDE)
    model = ml.fit(peptide.ensemble("shots"))
    assert all(abs(each.value) < 2 * each.error < 4 for each in peptide.deviations(model))
