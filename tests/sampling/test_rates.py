"""Passage times with no model: counted in long runs, and by the reactive flux of shots under a measured profile."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.sampling.flux import Flux, waiting_time
from mdlangevin.sampling.passages import times_between

from .. import known
from ..answers import C60_BARRIER, C60_TIMES, SLACK, Limits, assert_agrees, assert_time, brute_force_time
from ..liquids import FOLDER, PEPTIDE, Liquid
from ..shooting.files import C60


def test_passages_by_hand():
    """From 0, the run waits 4, 3 and 2 frames for 4, and later 1 in vain. From 4 it waits 3 and 2."""
    run = np.array([-1, 1, -1, 1, 3, 5, 3, 1, -1, 1.0])
    times, _, counts = times_between([run[:, None], np.full((200, 1), 9.0)], [1.0, 1.0], np.array([0.0, 4.0]), None)
    assert times[[0, 1], [1, 0]] == pytest.approx([(4 + 3 + 2 + 1) / 3, (3 + 2) / 2])
    assert counts.tolist() == [[0, 1], [1, 0]]


def test_a_periodic_cv_arrives_either_way_round():
    run = np.r_[1, -1, -3, -7.0, np.full(100, -7.0)]
    assert times_between([run[:, None]], [1.0], np.array([0.0, 4.0]), 10.0)[0][0, 1] == 2


@pytest.mark.slow
def test_the_time_of_a_long_run_is_counted_and_other_ends_are_scaled():
    runs = ml.Ensemble(np.load(FOLDER.parent / "long" / "transfer.npy"), 0.008, temperature=300)
    model = ml.fit(runs)
    assert model.mfpt().source == "measured"
    time = model.mfpt(0.094, 0.31)
    assert (time.source, time.method) == ("both", "count")
    assert_time(time, ml.Estimate(19, 2), error_below=0.2)
    assert ml.diagnose(model, runs).kinetics_verdict == "good"


def test_windows_and_shots_give_the_brute_force_time():
    starts = known.umbrella_windows([0.0], 400, 600, 1.0, seed=54).runs[0]
    windows = known.umbrella_windows(np.linspace(-1.2, 1.2, 13), 120, 300, 0.1, seed=55)
    shots = known.two_way(starts, 2, 0.02, seed=56).replace(start_bias=ml.HarmonicBias(0.0, 400))
    model = ml.fit(ml.Ensemble.concatenate([shots, windows]).replace(basins=(-0.6, 0.6)))
    assert {model.mfpt(model.states.a, end).source for end in (0.6, model.states.b)} == {"measured"}
    time = model.mfpt(-1, 1)
    assert time.method == "shots"
    flux = SLACK / np.sqrt(np.count_nonzero(np.prod(np.reshape([run[-1] for run in shots.runs], (-1, 2)), 1) < 0))
    assert_time(time, brute_force_time(5), error_below=np.hypot(Limits(windows).rise(-1, 0), flux))


def test_passages_that_fly_straight_back_do_not_shorten_the_wait():
    """Stays of 0.1 ps and of 1000 ps on average, half and half: passages come every 500 ps, and a run waits 1000."""
    random = np.random.default_rng(0)
    stays = np.where(np.arange(4000) % 2, 0.1, random.exponential(1000, 4000))
    terms = np.r_[np.full(4000, 2 / 500), np.zeros(4000)]
    seen, returned = np.r_[stays.clip(max=4), np.zeros(4000)], np.r_[stays < 4, terms[4000:] > 0]
    time, error = waiting_time(1.0, [Flux(terms, seen, returned, np.full(8000, np.nan), terms > 0)])
    assert time == pytest.approx(1000, rel=0.01)
    assert error == pytest.approx(np.sqrt(0.75 / 0.25 / 8000), rel=0.1)  # of the share of all shots that stay


@pytest.mark.slow
def test_the_flux_gives_the_brute_force_time_at_low_friction_and_from_halves_that_stop_short():
    umbrella = ml.HarmonicBias(0.0, 400)
    starts = known.umbrella_windows([0.0], 400, 400, 1.0, seed=58).runs[0]
    windows = known.umbrella_windows(np.linspace(-1.2, 1.2, 13), 120, 300, 0.1, seed=55)

    def time(shots):
        found = ml.fit(ml.Ensemble.concatenate([shots.replace(start_bias=umbrella), windows]), method="profile").mfpt(
            -1, 1
        )
        assert found.method == "shots"
        return found

    assert_time(time(known.two_way(starts, 10, 0.02, seed=59, friction=0.3)), brute_force_time(0.3), error_below=0.3)
    shots = known.two_way(starts, 3, 0.02, seed=60)
    stopped = shots.replace(runs=[run[: np.argmax(abs(run) > 0.8) + 1] for run in shots.runs], kinds="stopped")
    assert time(stopped).value == pytest.approx(time(shots).value, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("friction", [0.5, 5.0])
def test_shots_on_two_barriers_in_series_give_the_counted_time_and_those_on_one_do_not(friction):
    """Seven in ten passages between the torsion's gauche wells lead through trans, where the shots stop."""
    wells, parts = np.array([-1.09, 1.09]), []
    windows = known.in_the_torsion(np.linspace(-np.pi, np.pi, 24, endpoint=False), 400, 0.2, 1, 3.0, spring=40)
    for seed, top in enumerate((2.06, -2.06), 2):
        starts = known.in_the_torsion([top], 400, 1.0, seed, 3.0, spring=400).runs[0]
        shots = known.in_the_torsion(starts, 8, 0.02, seed + 2, friction, two_way=True)
        stopped = [run[: np.argmax(np.r_[(abs(run) < 1.09) | (abs(run) > np.pi), True]) + 50] for run in shots.runs]
        parts.append(shots.replace(runs=stopped, kinds="stopped", start_bias=ml.HarmonicBias(top, 400)))
    both, one = (
        ml.fit(ml.Ensemble.concatenate([windows, *own]).replace(basins=(-0.6, 0.6)), method="profile")
        for own in (parts, parts[:1])
    )
    plain = [run[:, None] for run in known.in_the_torsion([np.pi] * 4, 10_000, 0.05, 6, friction).runs]

    def counted(ends):
        times, errors, _ = times_between(plain, [0.05] * 4, ends, 2 * np.pi)
        return ml.Estimate(times[0, 1], times[0, 1] * errors[0, 1])

    assert (both.mfpt().source, both.mfpt().method) == ("measured", "shots")
    assert_time(both.mfpt(), counted(wells), error_below=0.25)  # the goal of a campaign
    assert_time(both.mfpt(np.pi, 1.09), counted(np.array([np.pi, 1.09])), error_below=0.25)
    assert one.measured.rates is None


@pytest.mark.slow
def test_the_dipeptides_windows_and_shots_keep_their_spacings_and_measure_both():
    peptide = Liquid(PEPTIDE)
    runs = peptide.ensemble("shots", "windows")
    model = ml.fit(runs)
    assert sorted(set(runs.spacings)) == [0.02, 0.1]
    # The references are from these same runs, by other estimators, so the errors must be about theirs.
    assert_agrees(peptide.deviations(model)[0], 0, error_below=2 * peptide.barrier_error)
    assert_time(model.mfpt(peptide.well, peptide.end), peptide.time, error_below=2 * peptide.mfpt_error / peptide.mfpt)
    assert ml.diagnose(model, runs).overall == "good"


@pytest.mark.slow
def test_windows_with_other_masses_confirm_the_c60_shots(c60):
    windows = ml.read_windows(C60 / "umbrella" / "windows.txt", begin=10, temperature=300).replace(profile_only=True)
    runs = ml.Ensemble.concatenate([c60["heavy"].within(0, 1.7), windows])
    model = ml.fit(runs)
    assert model.mass == pytest.approx(3600)
    time = C60_TIMES["heavy"]  # both references are from these same runs, so the errors must be about theirs
    assert_agrees(model.free_energy_difference(0.995, 1.2), C60_BARRIER, error_below=2 * C60_BARRIER.error)
    assert_time(model.mfpt(0.995, 1.32), time, error_below=2 * time.error / time.value)
    assert ml.diagnose(model, runs).overall == "good"


def test_few_counted_passages_are_a_doubt_on_the_kinetics_alone():
    """A passage takes 106 ps, so half a nanosecond holds fewer than ten."""
    runs = ml.Ensemble(
        np.load(FOLDER.parent / "long" / "opls_butane.npy")[:1, :25_000], 0.02, 2 * np.pi, temperature=300
    )
    diagnosis = ml.diagnose(ml.fit(runs), runs)
    assert "Evidence for the time" in {finding.check for finding in diagnosis.problems}
    assert (diagnosis.profile_verdict, diagnosis.kinetics_verdict) == ("good", "doubtful")


@pytest.mark.slow
def test_swaps_between_replicas_are_no_dynamics():
    grid, random = np.linspace(-3, 3, 61), np.random.default_rng(0)
    truth = ml.Model.from_profiles(grid, grid**2 / 2, friction=500, mass=1 / 100)  # D is 0.2
    runs = np.array(truth.simulate(random.normal(size=8), 5000, 0.2, seed=57).runs)
    for frame in range(5, 5000, 5):
        pair = random.choice(8, 2, replace=False)
        runs[pair, frame:] = runs[pair[::-1], frame:]
    model = ml.fit(ml.Ensemble(runs, 0.2))
    assert model.measured.swaps == pytest.approx(1.0)
    assert_agrees(ml.Estimate(model.diffusion(0.0), model.diffusion_error(0.0)), 0.2, error_below=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_barriers_in_series_along_an_open_cv_give_the_time_of_diffusion():
    """The torsion cut open at its highest top. At this friction Smoluchowski's time holds, but for Kramers' factor."""
    friction, tops = 20.0, (2.06, 2 * np.pi - 2.06)
    parts = [known.in_the_torsion(np.linspace(0.3, 2 * np.pi - 0.3, 24), 400, 0.2, 1, 3.0, spring=40)]
    for seed, top in enumerate(tops, 2):
        starts = known.in_the_torsion([top], 600, 1.0, seed, 3.0, spring=400).runs[0]
        shots = known.in_the_torsion(starts, 10, 0.05, seed + 2, friction, two_way=True)
        parts.append(shots.replace(kinds="stopped", start_bias=ml.HarmonicBias(top, 400)))
    runs = ml.Ensemble.concatenate(parts).replace(period=None, basins=(1.5, 4.8))
    model = ml.fit(runs, method="profile")
    for start, end in ((model.states.a, 4.8), (model.states.b, 1.5)):
        q = np.linspace(0 if start < end else 2 * np.pi, end, 2000)
        weight, step = np.exp(-known.torsion_energy(q)), abs(q[1] - q[0])
        truth = friction * step**2 * np.sum((np.cumsum(weight) / weight)[abs(q - q[0]) > abs(start - q[0])])
        kramers = 0.5 + np.sqrt(0.25 + 17.5 / friction**2)  # with the squared frequency of the tops
        assert model.mfpt(start, end).source == "measured"
        assert_time(model.mfpt(start, end), truth * kramers, error_below=0.25)
