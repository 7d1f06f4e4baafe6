"""The measured profile against pymbar, plain histograms and known answers, and what keeps runs from giving one."""

import numpy as np
import pytest
from scipy.signal import lfilter

import mdlangevin as ml

from .. import known
from ..answers import Limits, assert_agrees, assert_profile, barrier_of
from ..liquids import FOLDER, PEPTIDE, Liquid
from ..peers import mbar_profile

CENTRES = np.linspace(-1.2, 1.2, 13)


def measured(runs, **options):
    return ml.fit(runs, method="profile", **options)


def problems(model, runs):
    return {finding.check: finding for finding in ml.diagnose(model, runs).problems}


@pytest.fixture(scope="module")
def windows():
    return known.umbrella_windows(CENTRES, 120, 200, 0.1, seed=50)


@pytest.fixture(scope="module")
def long_runs():
    return ml.Ensemble(np.load(FOLDER.parent / "long" / "opls_butane.npy"), 0.02, 2 * np.pi, temperature=300)


@pytest.fixture(scope="module")
def metadynamics():
    folder = PEPTIDE.parent / "metadynamics"
    with pytest.warns(ml.InputWarning):
        return ml.read(folder / "COLVAR", column="phi", forces=folder / "HILLS", temperature=300)


def test_windows_give_the_known_profile(windows):
    model, places = measured(windows), np.linspace(-1, 1, 9)
    assert_profile(model, places, known.double_well_energy(places), error_below=Limits(windows).rise(-1, places[1:]))
    assert (barrier_of(model).source, model.measured.profile.methods) == ("measured", ("umbrella sampling",))
    assert ml.diagnose(model, windows).profile_verdict == "good"


@pytest.mark.slow
def test_windows_that_oscillate_are_measured_by_their_mean_force_with_honest_errors():
    """At a friction of 0.2/ps, 40 ps hold four energies of each window's oscillation, and some seventy periods."""
    centres = np.linspace(-1.2, 1.2, 25)
    sets = (known.umbrella_windows(centres, 400, 50, 0.02, seed, friction=0.2).cut(start=500) for seed in range(12))
    found = [barrier_of(measured(windows)) for windows in sets]
    deviations, errors = np.transpose([(one.value - 10, one.error) for one in found])
    assert np.sqrt(np.mean(deviations**2)) < 0.2  # from the widths it would be sqrt(2 / 4)
    assert np.sqrt(np.mean((deviations / errors) ** 2)) < 1 + 3 / np.sqrt(2 * len(found))


@pytest.mark.parametrize("lag", [0.0, 1.0])
def test_hysteresis_is_named_and_widens_the_error(lag):
    """A variable that lags behind adds a force of `lag` kT per unit against the way that the windows came."""
    sweeps = [
        known.umbrella_windows(CENTRES - side * lag / 120, 120, 600, 0.1, seed=61 + side).replace(
            bias=[ml.HarmonicBias(centre, 120) for centre in CENTRES], directions=[side] * len(CENTRES)
        )
        for side in (1, -1)
    ]
    model = measured(runs := ml.Ensemble.concatenate(sweeps))
    barrier, found = barrier_of(model), problems(model, runs)
    assert ("Hysteresis" in found) == bool(lag)
    assert barrier.parts["hysteresis"] == pytest.approx(lag, abs=3 * barrier.parts["statistics"])
    if lag:
        assert "mdlangevin rank" in found["Hysteresis"].remedy and barrier.error > 0.7
        assert ml.diagnose(model, runs).profile_verdict == "doubtful"


@pytest.mark.parametrize(("time", "doubted"), [(0.5, False), (100.0, True)])
def test_windows_that_a_hidden_force_outlasts_are_doubted(windows, time, doubted):
    """A force of 4 kT per unit that fluctuates within `time` ps shifts each window. They last 200 ps."""
    keep, random = np.exp(-windows.dt / time), np.random.default_rng(0)
    noise = random.normal(size=(len(windows), 6 * len(windows.runs[0])))
    force = 4 * np.sqrt(1 - keep**2) * lfilter([1], [1, -keep], noise)[:, -len(windows.runs[0]) :]
    halves = np.split(np.array(windows.runs)[:, 1:] + force[:, 1:] / 120, 2, axis=1)
    runs = ml.Ensemble(
        np.vstack(halves), windows.dt, bias=2 * windows.bias, directions=np.repeat([1, -1], len(windows))
    )
    assert ("Length of the windows" in problems(measured(runs), runs)) == doubted


def test_windows_give_the_profile_of_pymbar():
    """Both have the same frames, so they differ only by smoothing: by less than the noise of one of pymbar's bins."""
    peptide = Liquid(PEPTIDE)
    windows, places = peptide.ensemble("windows").cut(step=5), [peptide.well, -2.5, peptide.top, peptide.end, 2.2]
    energy, error = mbar_profile(windows, places, 0.05)
    ours = measured(windows).free_energy(places)
    assert (abs(ours - ours[0] - energy) <= np.maximum(error, 0.15)).all()


@pytest.mark.parametrize("step", [1, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*no dynamics are given")
def test_a_long_run_gives_its_histogram_at_any_spacing(long_runs, step):
    runs, well, top = long_runs.cut(step=step), np.pi, 2.058
    blocks = np.array_split(np.concatenate(runs.runs) % (2 * np.pi), 45)
    counts = np.array([[np.sum(abs(block - place) < 0.06) for place in (well, top)] for block in blocks])
    draws = counts[np.random.default_rng(0).integers(45, size=(400, 45))].sum(axis=1)
    plain, bootstrap = np.log(np.divide(*counts.sum(axis=0))), np.log(np.divide(*draws.T)).std()
    barrier = ml.fit(runs).free_energy_difference(well, top)
    assert barrier.source == "measured"
    assert barrier.value == pytest.approx(plain, abs=max(0.15, bootstrap))
    assert barrier.parts["statistics"] < 1.3 * bootstrap and barrier.error < 2 * bootstrap


def test_two_cvs_give_their_surface():
    runs = known.valley_at_equilibrium(4, 2000, 0.2, seed=51)
    frames = np.concatenate(runs.runs)
    counts, *edges = np.histogram2d(*frames.T, 36)
    points = np.stack(np.meshgrid(*[(edge[1:] + edge[:-1]) / 2 for edge in edges], indexing="ij"), -1)[counts >= 30]
    assert known.rms(measured(runs), points, -np.log(counts[counts >= 30])) < 0.3


def test_a_static_bias_of_any_shape_is_taken_off():
    grid, places = np.linspace(-2, 2, 201), np.linspace(-1, 1, 5)
    flooded = ml.Model.from_profiles(grid, known.double_well_energy(grid) - 9 * np.exp(-2 * grid**2), 5.0, 1.0)
    runs = flooded.simulate([-1.0, 1.0], 20_000, 0.1, seed=52)
    model = measured(runs, bias=[lambda q, t: -9 * np.exp(-2 * q**2)] * 2)
    assert model.measured.profile.methods == ("reweighted bias",)
    limits = (1 + 2 / 8) * Limits(runs).rise(-1, places[1:])  # an error from 32 blocks is known to an eighth
    assert_profile(model, places, known.double_well_energy(places), error_below=limits)


def test_metadynamics_printed_every_picosecond_gives_a_profile_and_no_dynamics(metadynamics):
    peptide = Liquid(PEPTIDE)
    with pytest.warns(ml.InputWarning, match="no dynamics are given"):
        model = ml.fit(metadynamics)
    near = peptide.deviations(model)[0]
    assert abs(near.value) < 2 * near.error
    diagnosis = ml.diagnose(model, metadynamics)
    assert (diagnosis.profile_verdict, diagnosis.kinetics_verdict, model.has_dynamics) == ("good", "bad", False)
    with pytest.raises(ml.InputError, match="profile alone"):
        model.mfpt(peptide.well, peptide.end)


@pytest.mark.filterwarnings("ignore::mdlangevin.MdlangevinWarning")
@pytest.mark.parametrize("picoseconds", [100, 150, 200, 300, 600])
def test_unconverged_metadynamics_gives_no_wrong_number_with_a_small_error(metadynamics, picoseconds):
    peptide, runs = Liquid(PEPTIDE), metadynamics.cut(stop=picoseconds)
    try:
        model = ml.fit(runs)
    except ml.InputError as error:
        assert "two round trips" in str(error)
        return
    near = peptide.deviations(model)[0]
    assert not abs(near.value) > 3 * near.error
    assert ml.diagnose(model, runs).profile_verdict != "good"


def test_windows_that_do_not_overlap_name_the_gap(windows):
    apart = windows.select(np.flatnonzero(abs(CENTRES - 0.2) > 0.3).tolist())
    with pytest.warns(ml.UnsampledWarning, match="hardly overlap between .* add a window"):
        model = measured(apart)
    assert "Overlap" in problems(model, apart)
    with pytest.warns(ml.UnsampledWarning):
        assert np.isnan(model.free_energy_difference(-1, 1).value)


def test_runs_that_never_cross_are_joined_only_by_shots(shots):
    basins = known.umbrella_windows([-1.0, 1.0], 0.0, 300, 0.02, seed=53).replace(bias=None)
    with pytest.warns(ml.UnsampledWarning, match="gap"):
        assert np.isnan(measured(basins).free_energy_difference(-1, 1).value)
    model = ml.fit(runs := ml.Ensemble.concatenate([shots, basins]))
    sources = [model.free_energy_difference(-1, q).source for q in (-0.85, 0)]
    assert sources == ["measured", "both"]
    assert_agrees(barrier_of(model), 10, error_below=Limits(runs).rise(-1, 0, 10))


def test_shots_are_not_histogrammed_unless_declared_and_then_are_doubted(shots, model):
    assert (model.measured.profile, barrier_of(model).source) == (None, "modelled")
    with pytest.raises(ml.InputError, match="no profile without a model"):
        measured(shots)
    declared = shots.replace(kinds="equilibrium")
    diagnosis = ml.diagnose(measured(declared), declared)
    assert "Equilibrium" in {finding.check for finding in diagnosis.problems}
    assert diagnosis.profile_verdict == "doubtful"


@pytest.mark.slow
def test_shots_from_the_slopes_give_a_known_profile():
    grid = np.linspace(-2, 2, 201)
    truth = ml.Model.from_profiles(grid, 0.4 * known.double_well_energy(grid), 5.0, 1.0)
    long = np.array(truth.simulate(np.resize([-1.0, 1.0], 40), 100_000, 0.02).runs)
    random, shots = np.random.default_rng(0), []
    for place in np.linspace(-0.9, 0.9, 10):
        for run, frame in random.permutation(np.argwhere(abs(long[:, 100:-100] - place) < 0.004))[:120]:
            shots += [long[run, frame + 100 : frame + 201], long[run, frame : frame + 101][::-1]]
    model = measured(ml.Ensemble(shots, 0.02, shots=np.arange(len(shots)) // 2))
    assert model.measured.profile.methods == ("reweighted shots",)
    for barrier in (model.free_energy_difference(well, 0) for well in (-1, 1)):
        assert_agrees(ml.Estimate(barrier.value, barrier.parts["statistics"]), 4, error_below=0.3)


def test_shots_from_the_top_and_the_wells_are_not_reweighted():
    profile = measured(Liquid("butane_torsion").ensemble("shots", "basins")).measured.profile
    assert profile.methods == ("histogram",)


@pytest.mark.slow
def test_shots_from_the_slopes_find_the_barrier_that_the_model_misses():
    liquid = Liquid("glycol_torsion")
    model = ml.fit(liquid.ensemble("spread"))
    near = liquid.deviations(model)[0]
    assert abs(near.value) < 2 * near.error < 2


@pytest.mark.slow
def test_the_errors_of_short_windows_hold():
    found = [barrier_of(measured(known.umbrella_windows(CENTRES, 120, 20, 0.1, seed))) for seed in range(60)]
    scores = np.array([(each.value - 10) / each.error for each in found])
    assert abs(scores.mean()) < 3 / np.sqrt(60)
    assert scores.std() == pytest.approx(1, abs=3 / np.sqrt(120))
