"""Two CVs, a mass that depends on position, and umbrella runs."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.diagnostics.checks.assumptions import assumption_findings
from mdlangevin.units import thermal_energy

from .. import known
from ..answers import (
    C60_BARRIER,
    Limits,
    assert_agrees,
    assert_profile,
    assert_time,
    brute_force_time,
    friction_of,
    limit_with_memory,
    mass_of,
    total_friction,
)
from ..shooting.files import C60

Q = np.linspace(-1.25, 1.25, 51)
PLACES = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
VALLEY = np.column_stack([PLACES, PLACES**2 / 2])


def profile_limits(limits, height=10, fitted_mass=True):
    """For `PLACES` in a double well of this height."""
    return limits.rise(-1, PLACES[1:], fitted_mass * height * (PLACES[1:] ** 2 - 1) ** 2)


def valley_limits(runs):
    """Of the friction matrix, of the mass matrix, and of F along the valley, where the friction is about the trace."""
    own = known.FRICTION_MATRIX.diagonal()
    friction = np.array([[Limits(runs, row, axis=column).friction for column in (0, 1)] for row in own])
    mass = np.array([Limits(runs, own[axis], axis=axis).mass for axis in (0, 1)])
    return friction, np.sqrt(np.outer(mass, mass)), profile_limits(Limits(runs, own.sum()), height=6)


def bend(q):
    return q + 0.2 * q**3


def bent_energy(q):
    return known.double_well_energy(q) + np.log(1 + 0.6 * q**2)


def bent_mass(q):
    return (1 + 0.6 * q**2) ** -2


@pytest.mark.slow
def test_two_cvs(valley_shots, valley_model):
    visited = np.concatenate(valley_shots.runs)[::7]
    assert known.rms(valley_model, visited, known.valley_energy(visited)) < 0.3
    friction, mass, profile = valley_limits(valley_shots)
    assert_profile(valley_model, VALLEY, known.valley_energy(VALLEY), error_below=profile)
    assert_agrees(friction_of(valley_model, [[1, 0.5], [0, 0]]), known.FRICTION_MATRIX, error_below=friction)
    assert_agrees(mass_of(valley_model, [0, 0]), np.eye(2), error_below=mass)
    np.testing.assert_allclose(valley_model.mass, np.eye(2), atol=0.05)
    states = valley_model.states
    np.testing.assert_allclose([states.a, states.top, states.b], [[-1, 0.5], [0, 0], [1, 0.5]], atol=0.12)
    assert not valley_model.sampled([0.0, 1.5])


@pytest.mark.slow
def test_mixed_cvs_give_the_transformed_matrices(valley_shots):
    mixing = np.array([[2.0, 0.5], [-0.3, 0.1]])
    model, inverse = ml.fit(known.transformed(valley_shots, lambda run: run @ mixing.T)), np.linalg.inv(mixing)
    mass, friction = inverse.T @ inverse, mixing @ known.FRICTION_MATRIX @ inverse
    of_friction, of_mass, of_profile = valley_limits(valley_shots)  # mixing adds the entries' errors in squares
    of_mass, of_friction = inverse.T**2 @ of_mass**2 @ inverse**2, mixing**2 @ of_friction**2 @ inverse**2
    assert_agrees(mass_of(model, [0, 0]), mass, error_below=np.sqrt(of_mass))
    assert_agrees(friction_of(model, [0, 0]), friction, error_below=np.sqrt(of_friction))
    assert_profile(model, VALLEY @ mixing.T, known.valley_energy(VALLEY), error_below=of_profile)
    np.testing.assert_allclose(mixing.T @ model.mass @ mixing, np.eye(2), atol=0.06)
    np.testing.assert_allclose(inverse @ model.friction([0, 0]) @ mixing, known.FRICTION_MATRIX, atol=0.4)


@pytest.mark.slow
def test_two_cvs_with_a_periodic_axis_and_memory():
    remembering = known.double_well(400, 2, 0.04, seed=14, friction=1, modes=[(20, 5, 0)])
    runs = np.stack([remembering.runs, known.torsion(400, 2, 0.04, seed=15).runs], axis=-1)
    model = ml.fit(both := ml.Ensemble(runs, 0.04, period=(None, 2 * np.pi)), mass=1)
    visited = runs.reshape(-1, 2)[::5]
    assert model.memory == 1
    assert (
        known.rms(model, visited, known.double_well_energy(visited[:, 0]) + known.torsion_energy(visited[:, 1])) < 0.4
    )
    own = np.r_[limit_with_memory(total_friction, remembering, 1, [(20, 5, 0)]), Limits(both, 3, axis=1).friction]
    assert_agrees(friction_of(model, [1, np.pi]), np.diag([5, 3]), error_below=np.sqrt(np.outer(own, own)))
    np.testing.assert_allclose(model.friction([1, np.pi]), np.diag([5, 3]), atol=0.5)


@pytest.mark.slow
def test_two_cvs_with_a_friction_that_varies():
    """The model has one factor on the whole matrix, and so has this truth."""
    model = ml.fit(known.valley(1000, 2, 0.04, seed=16, bump=1), mass=1, memory=0, noise=0)
    factors = 1 + np.exp(-(PLACES[::2, None, None] ** 2) / 0.18)
    assert_agrees(friction_of(model, VALLEY[::2]), factors * known.FRICTION_MATRIX, error_below=0.1 * factors)


@pytest.mark.slow
def test_a_friction_that_varies_for_one_cv_alone_gives_a_factor_between_the_two():
    runs = np.stack(
        [known.double_well(600, 2, 0.04, seed, bump=bump).runs for seed, bump in ((16, 5), (17, 0))], axis=-1
    )
    model = ml.fit(ml.Ensemble(runs, 0.04), mass=1, memory=0, noise=0)
    assert 1.2 < model.friction([0, 1])[0, 0] / model.friction([1, 1])[0, 0] < 2


@pytest.mark.parametrize("mass", [None, pytest.param("variable", marks=pytest.mark.slow)])
def test_a_nonlinear_cv_has_a_variable_mass_and_the_same_kinetics(many_shots, mass):
    shots = many_shots.select(range(1000))
    plain, model = ml.fit(shots, 0.04), ml.fit(known.transformed(shots, bend), 0.04, mass=mass)
    assert known.rms(model, bend(Q), bent_energy(Q)) < 0.3
    limits = Limits(shots, tau=0.04)
    assert_profile(model, bend(PLACES), bent_energy(PLACES), error_below=profile_limits(limits).max())
    assert_agrees(mass_of(model, bend(Q)), bent_mass(Q), error_below=limits.varying_mass(Q) * bent_mass(Q))
    assert model.mass_at(bend(Q)) == pytest.approx(bent_mass(Q), rel=0.08)
    assert_agrees(friction_of(model, bend(Q)), 5, error_below=limits.friction)
    assert_time(passage := model.mfpt(-1.2, 1.2), brute_force_time(5), error_below=limits.rise(-1, 0, 10))
    assert passage.value == pytest.approx(plain.mfpt(-1, 1).value, rel=0.15)


def topology(q, inverse, exact):
    return ml.TopologyMass(q[:, None], (inverse / thermal_energy(300))[:, None, None], exact)


@pytest.mark.parametrize("method", ["marginal", "corrected"])
def test_a_variable_mass_from_the_topology(method):
    q = np.linspace(-1.5, 1.5, 1000)
    straight = known.double_well(500, 2, 0.002, seed=29)
    shots = known.transformed(straight, bend, topology_mass=topology(bend(q), (1 + 0.6 * q**2) ** 2, True))
    model = ml.fit(shots, None, method, temperature=300)
    assert model.record.mass_source == "topology"
    assert model.mass_at(bend(Q)) / thermal_energy(300) == pytest.approx(bent_mass(Q), rel=0.02)
    assert known.rms(model, bend(Q), bent_energy(Q)) < 0.3
    assert_profile(
        model, bend(PLACES), bent_energy(PLACES), error_below=profile_limits(Limits(straight), fitted_mass=False)
    )


@pytest.mark.parametrize(("inverse", "source"), [(None, "topology"), (1.5, "fitted")])
def test_a_mass_that_constraints_may_change_is_checked(shots, model, inverse, source):
    claimed = topology(Q, np.full(len(Q), inverse or 1.005 / model.mass), exact=False)
    checked = ml.fit(shots.replace(topology_mass=claimed), temperature=300)
    assert checked.record.mass_source == source
    assert checked.mass / thermal_energy(300) == pytest.approx(model.mass, rel=0.01)
    assert "times the topology's" in checked.summary()


def test_umbrella_windows_mix_with_shots_and_springs_follow_the_temperature(shots):
    windows = known.umbrella_windows(np.linspace(-1.2, 1.2, 13), 100, 40, 0.02, seed=18)
    both = ml.Ensemble([*windows.runs, *shots.runs[:50]], 0.02)
    springs = [ml.HarmonicBias(bias.centre, 100 * thermal_energy(300)) for bias in windows.bias] + [None] * 50
    model = ml.fit(both, temperature=300, bias=springs)
    assert known.rms(model, Q, known.double_well_energy(Q)) < 0.3
    assert_profile(model, PLACES, known.double_well_energy(PLACES), error_below=profile_limits(Limits(both)))
    assert_agrees(friction_of(model, 0), 5, error_below=Limits(both).friction)
    assert ml.diagnose(model, both).verdict == "good"


@pytest.mark.slow
def test_umbrellas_on_a_cv_with_a_variable_mass():
    grid = np.linspace(-1.7, 1.7, 200)
    truth = ml.Model.from_profiles(grid, known.double_well_energy(grid) / 2, 5.0, np.exp(grid))
    centres = np.linspace(-1.2, 1.2, 13)
    windows = truth.simulate(centres, 3000, 0.04, step=0.002, bias=[ml.HarmonicBias(centre, 40) for centre in centres])
    model = ml.fit(windows)
    assert known.rms(model, Q, truth.free_energy(Q)) < 0.2
    limits = Limits(windows)  # for the mass at the top
    assert_profile(model, PLACES, known.double_well_energy(PLACES) / 2, error_below=profile_limits(limits, 5))
    assert_agrees(mass_of(model, Q), np.exp(Q), error_below=limits.varying_mass(Q) * np.exp(Q))
    assert model.mass_at(Q) == pytest.approx(np.exp(Q), rel=0.1)
    assert_agrees(friction_of(model, 0), 5, error_below=limits.friction)


@pytest.mark.slow
def test_the_c60_windows_give_the_reference_profile(c60_reference):
    model = ml.fit(ml.read_windows(C60 / "umbrella" / "windows.txt", begin=10), temperature=300)
    assert known.rms(model, *c60_reference) < 0.2  # the size of the reference's own error
    assert_agrees(model.free_energy_difference(0.995, 1.2), C60_BARRIER, error_below=2 * C60_BARRIER.error)  # same runs
    assert model.mass == pytest.approx(360.33, rel=0.05)


def test_a_bias_column_that_the_fit_was_not_told_of_gets_a_warning(shots, tmp_path):
    """The bias grows with time, so its force cannot be had from its energy."""
    rows = (f"{0.02 * i:.2f} {q:.6f} {0.01 * i * q * q:.4f}" for run in shots.runs[:30] for i, q in enumerate(run))
    (tmp_path / "COLVAR").write_text("#! FIELDS time q restraint.bias\n" + "\n".join(rows) + "\n")
    with pytest.warns(ml.InputWarning, match="shows a bias, but not its force"):
        ensemble = ml.read(tmp_path / "COLVAR", "q")
    with pytest.warns(ml.InputWarning, match=r"restraint\.bias shows that a bias acted"):
        model = ml.fit(ensemble)
    assert ml.diagnose(model, ensemble).verdict == "bad"


@pytest.mark.slow
def test_a_second_bias_beside_the_umbrellas_gets_a_warning():
    windows = known.umbrella_windows(np.linspace(-1.2, 1.2, 9), 80, 10, 0.04, seed=28)
    windows = windows.replace(bias_columns=["uwall.bias"])
    with pytest.warns(ml.InputWarning, match=r"uwall\.bias shows that a bias acted.*fitted without it"):
        model = ml.fit(windows, friction="constant", memory=0, mass=1)
    assert [one.level for one in assumption_findings(model, windows) if one.check == "Bias"] == ["bad"]
