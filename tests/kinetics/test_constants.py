"""Rate constants, path times and rate theories, against closed forms and plain counts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import mdlangevin as ml
from mdlangevin.dynamics.inertia import overdamped_limit
from mdlangevin.sampling.transition_counts import balanced_rates
from mdlangevin.shooting.outcomes import transition_paths

from .. import known
from ..answers import assert_agrees, assert_time, brute_force_time
from ..counting import BUTANE, TRANSFER, direct_count
from ..liquids import FOLDER

WELLS = {"A": ml.Region(-1, 0.3), "B": ml.Region(1, 0.3)}
ROTOR = {"T": ml.Region(np.pi, 0.4), "G+": ml.Region(1.15, 0.4), "G-": ml.Region(-1.15, 0.4)}


@pytest.fixture(scope="module")
def rotor():
    """The true model of `known.torsion`, and long runs from that integrator."""
    grid = np.linspace(-np.pi, np.pi, 121)[:-1]
    model = ml.Model.from_profiles(grid, known.torsion_energy(grid), 3.0, 1.0, period=2 * np.pi)
    return model, known.torsion(6, 2500, 0.05, seed=70).replace(kinds="equilibrium")


def test_three_wells_by_the_model_and_by_the_count(rotor):
    model, runs = rotor
    modelled, counted = model.rate_constants(ROTOR), model.rate_constants(ROTOR, runs=runs)
    assert (modelled.method, counted.method, counted["T", "G+"].source) == ("model", "count", "measured")
    both_images = ml.Ensemble([*runs.runs, *np.negative(runs.runs)], runs.dt, runs.period)  # the potential is even
    for pair in (("T", "G+"), ("G-", "T"), ("G+", "G-")):
        assert_time(modelled[pair], direct_count(both_images, ROTOR, *pair)[0], error_below=0.03)
        assert_time(counted[pair], direct_count(runs, ROTOR, *pair)[0], error_below=0.3)
    assert_agrees(counted.populations["T"], modelled.populations["T"], error_below=0.05)
    assert_time(counted.relaxation_time, modelled.relaxation_time, error_below=0.25)
    for found in (modelled, counted):
        flux = found.matrix * np.array([one.value for one in found.populations.values()])[:, None]
        assert flux == pytest.approx(flux.T, rel=1e-6)
        assert sum(one.value for one in found.populations.values()) == pytest.approx(1)


def test_wells_are_found_joined_and_left_out(rotor):
    model, runs = rotor
    found = model.rate_constants(precision=0.05)
    assert sorted(np.cos([regions[0].centre for regions in found.states.values()]).round(1)) == [-1, 0.4, 0.4]
    three = model.rate_constants(ROTOR)
    joined = model.rate_constants({"T": ROTOR["T"], "G": [ROTOR["G+"], ROTOR["G-"]]})
    assert joined["T", "G"].value == pytest.approx(1 / three.lifetimes["T"].value)
    two = {name: ROTOR[name] for name in ("T", "G+")}
    found = model.rate_constants(two)
    assert_time(found["T", "G+"], direct_count(runs, two, "T", "G+")[0], error_below=0.03)
    assert "which is no state" in found.caution


def test_a_state_on_a_plateau_has_a_width():
    """A pair that has come apart: beyond the barrier F falls gently, with no well, and on to a deeper one."""
    q = np.linspace(0.2, 0.9, 200)
    energy = 6 * np.exp(-(((q - 0.37) / 0.04) ** 2) / 2) + 2000 * np.minimum(q - 0.28, 0) ** 2 - 2 * np.log(q)
    energy -= 3 * np.exp(-(((q - 0.85) / 0.05) ** 2) / 2)
    model = ml.Model.from_profiles(q, energy, friction=20, mass=10)
    (state,) = model.rate_constants(precision=0.1).states["B"]
    inner, outer = np.interp([state.centre - state.radius, model.states.b], q, energy)
    assert inner - outer == pytest.approx(1 / 3, abs=0.03)


def test_path_times_leave_out_the_way_through_a_third_well(rotor):
    model, runs = rotor
    truth = direct_count(runs, ROTOR, "T", "G+")[1]
    for given in (None, runs):
        paths = model.transition_path_time(ROTOR["T"], ROTOR["G+"], runs=given)
        assert_time(paths, truth, error_below=0.05)
        assert paths.weights @ paths.durations == pytest.approx(paths.value)
        assert "left out" in paths.caution


def smoluchowski(border):
    """The rate constant and the path time between -border and border, at a barrier of 6 kT and D = 1 / 40."""
    q, everywhere = np.linspace(-border, border, 2001), np.linspace(-2, 0, 2001)
    energy, population = 0.6 * known.double_well_energy(q), np.exp(-0.6 * known.double_well_energy(everywhere)).sum()
    resistance = cumulative_trapezoid(40 * np.exp(energy), q, initial=0)
    committor = resistance / resistance[-1]
    time = np.sum(np.exp(-energy) * committor * (1 - committor)) * (q[1] - q[0]) * resistance[-1]
    return 1000 / (population * resistance[-1]), time


def test_diffusion_has_the_rate_and_the_path_time_of_the_closed_forms():
    model = known.true_double_well(height=6, friction=40)
    limit = replace(model, posterior=model.posterior.mapped(overdamped_limit))
    found = limit.rate_constants(WELLS)["A", "B"], limit.transition_path_time(-0.7, 0.7, precision=0.1)
    assert [one.value for one in found] == pytest.approx(smoluchowski(0.7), rel=5e-3)
    # With inertia a border acts as if it lay further out by Milne's length. What is left goes as (w / friction)^2.
    found = model.rate_constants(WELLS, precision=0.04)["A", "B"], model.transition_path_time(-0.7, 0.7, precision=0.04)
    for one, truth in zip(found, smoluchowski(0.7 + 1.46 / 40), strict=True):
        assert_time(one, ml.Estimate(truth, truth * 24 / 40**2), error_below=0.05)


def test_at_low_friction_passages_fly_back_and_the_relaxation_is_slower():
    model = known.true_double_well(friction=0.3)
    found, theory, wait = model.rate_constants(WELLS), model.rate_theory(), brute_force_time(0.3)
    assert found["A", "B"].value * wait.value > 1.4
    assert found.flies_back
    assert theory.low_friction
    # The action of a well is 8 sqrt(10) / 3 times 2 / sqrt(2); Mel'nikov and Meshkov give the share that lasts.
    loss = (
        0.3
        * 2
        * np.sum(np.sqrt(2 * (10 - known.double_well_energy(np.linspace(0, 2**0.5, 10001))).clip(0)))
        * 2**0.5
        / 1e4
    )
    assert theory.energy_loss == pytest.approx(loss, rel=0.01)
    x = np.linspace(0, 30, 30001) ** 2 + 0.25
    once, twice = (np.exp(np.sum(np.log(1 - np.exp(-each * x)) / x) * 1e-3 / np.pi) for each in (loss, 2 * loss))
    rate = theory.transition_state_rate.value * known.grote_hynes(0.3) * once**2 / twice
    assert_time(
        found.relaxation_time, ml.Estimate(0.5 / rate, 0.5 / rate / 30), error_below=0.03
    )  # good to kT / 3 barriers


@pytest.mark.parametrize(("friction", "memory"), [(20.0, []), (2.0, [(400.0, 0.05)])])
def test_theories_agree_with_closed_forms_and_with_reactive_flux(friction, memory):
    found = known.true_double_well(friction=friction, memory=memory).rate_theory(precision=0.02)
    q = np.linspace(-2, 0, 2001)
    crossing = np.exp(-10) / np.sqrt(2 * np.pi) / (np.exp(-known.double_well_energy(q)).sum() / 1000)
    assert found.transition_state_rate.value == pytest.approx(crossing, rel=2e-3)
    assert [found.well_frequency.value**2, found.barrier_frequency.value**2] == pytest.approx([80, 40], rel=5e-3)
    assert found.kramers.value == pytest.approx(known.grote_hynes(friction + sum(a * t for a, t in memory)), rel=2e-3)
    truth = known.grote_hynes(friction, memory)
    assert found.grote_hynes.value == pytest.approx(truth, rel=2e-3)
    assert_time(found.model, ml.Estimate(truth, truth * 3 / 160), error_below=0.03)  # the quartic term, 3 / (16 F)
    assert (found.low_friction, np.isnan(found.measured.value)) == (False, True)


def test_a_fit_of_shots_has_the_true_constants_within_their_errors(model):
    truth = known.true_double_well()
    assert_time(model.rate_constants(WELLS)["A", "B"], truth.rate_constants(WELLS)["A", "B"], error_below=0.6)
    assert_time(model.transition_path_time(-0.7, 0.7), truth.transition_path_time(-0.7, 0.7), error_below=0.1)
    found = model.rate_theory()
    assert_agrees(found.grote_hynes, known.grote_hynes(5), error_below=0.05)
    assert_agrees(found.barrier_frequency, np.sqrt(40), error_below=0.5)


def test_shots_are_weighted_and_a_saved_model_keeps_what_they_measure(tmp_path):
    starts = known.umbrella_windows([0.0], 400, 500, 1.0, seed=71).runs[0]
    shots = known.two_way(starts, 3, 0.02, seed=72).replace(start_bias=ml.HarmonicBias(0.0, 400))
    runs = ml.Ensemble.concatenate([shots, known.umbrella_windows(np.linspace(-1.2, 1.2, 13), 120, 300, 0.1, seed=55)])
    ml.fit(runs, method="profile").save(tmp_path / "model.json")
    model, truth = ml.load_model(tmp_path / "model.json"), known.true_double_well()
    for given, method in ((runs, "shots"), (None, "stored")):
        found = model.rate_constants(WELLS, runs=given)
        assert found.method == method
        assert_time(found["B", "A"], truth.rate_constants(WELLS)["B", "A"], error_below=0.25)
    paths, time = model.transition_path_time(*WELLS.values(), runs=runs), truth.transition_path_time(*WELLS.values())
    assert_time(paths, time, error_below=0.04)
    assert paths.durations.mean() > time.value + 3 * paths.error
    assert model.measured.paths.error < 0.04


@pytest.mark.slow
def test_two_cvs():
    runs = known.valley_at_equilibrium(8, 4000, 0.05, seed=73, h=0.005).replace(kinds="equilibrium")
    model, states = ml.fit(runs, method="profile"), {"A": ml.Region((-1, 0.5), 0.3), "B": ml.Region((1, 0.5), 0.3)}
    rate, time = direct_count(runs, states, "A", "B")
    assert_time(model.rate_constants(states, runs=runs)["A", "B"], rate, error_below=0.3)
    assert_time(model.rate_constants(states)["A", "B"], rate, error_below=0.4)
    assert_time(model.transition_path_time(*states.values(), runs=runs), time, error_below=0.1)


def test_the_likeliest_balanced_rates_of_a_chain_are_the_plain_ones():
    passages, times = np.array([[0, 30, 0], [20, 0, 5], [0, 8, 0.0]]), np.array([100, 50, 400.0])
    assert balanced_rates(passages, times)[0] == pytest.approx(passages / times[:, None])


def test_a_long_run_gives_its_transition_paths():
    run = [-2, -1, 0, -1, 0.5, 1, 2, 0.3, -0.3, -1.5, -4, 4, 1.5, -1.2]
    paths = transition_paths(ml.Ensemble([run], 1, period=10), (-1, 1))
    assert [path.tolist() for path in paths] == [[-1, 0.5, 1], [-1.5, -0.3, 0.3, 2], [-1.2, 1.5]]


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda m: m.rate_constants({"T": ml.Region(3, 0.5), "X": ml.Region(-2.9, 0.2)}), "'T' .* and 'X' .* overlap"),
        (lambda m: m.transition_path_time(ml.Region(1, 0.6), ml.Region(2, 0.5)), "overlap"),
        (lambda m: m.rate_constants({"T": ROTOR["T"]}), "two or more states"),
        (lambda m: m.rate_constants(ROTOR, precision=0.1)["T", "G"], "one of the states 'T', 'G\\+', 'G-'"),
        (lambda m: m.rate_constants(runs=ml.Ensemble([[0, 1.0]], 1)), "number, unit or period"),
        (lambda m: m.transition_path_time(ROTOR["T"]), "give both"),
        (lambda m: m.rate_theory("T", "T", states=ROTOR), "two of the states"),
    ],
)
def test_refusals_name_the_cause(rotor, ask, cause):
    with pytest.raises(ml.InputError, match=cause):
        ask(rotor[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dt", "period", "states"), [("opls_butane", 0.02, 2 * np.pi, BUTANE), ("transfer", 0.008, None, TRANSFER)]
)
def test_long_runs_of_real_md_agree_with_the_direct_count(name, dt, period, states):
    runs = ml.Ensemble(np.load(FOLDER.parent / "long" / f"{name}.npy"), dt, period, temperature=300)
    model, (a, b) = ml.fit(runs), list(states)[:2]
    rate, time = direct_count(runs, states, a, b)
    for given in (runs, None):
        assert_time(model.rate_constants(states, runs=given)[a, b], rate, error_below=0.25)
        assert_time(model.transition_path_time(states[a], states[b], runs=given), time, error_below=0.15)


@pytest.mark.slow
def test_the_shots_of_butane_give_the_path_time_of_its_long_run(butane):
    _, runs, model = butane
    paths = model.transition_path_time(BUTANE["T"], BUTANE["G+"], runs=runs)
    assert paths.method == "shots"
    # The truth is counted in 2 ns of 100 molecules. Ten such sets give 3 %, so one gives about 10 %.
    assert_time(paths, ml.Estimate(0.1233, 0.0008), error_below=0.15)


@pytest.mark.filterwarnings("error::mdlangevin.UnsampledWarning")
def test_given_profiles_that_end_in_a_state_have_a_wall_there_and_no_warning():
    grid = np.linspace(-2, 1, 151)
    model = ml.Model.from_profiles(grid, known.double_well_energy(grid), 5, 1)
    found = model.rate_constants({"A": WELLS["A"], "B": ml.Region(0.85, 0.15)}, precision=0.1)
    assert found.populations["B"].value < found.populations["A"].value and "open" not in found.caution
