import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import mdlangevin as ml

from .. import known

GRID = np.linspace(-2, 2, 401)


@pytest.mark.parametrize(("friction", "brute_force"), [(5.0, 23960), (0.3, 23280)])
def test_the_double_well_at_high_and_low_friction(friction, brute_force):
    passage = known.true_double_well(friction=friction).mfpt(-1, 1)
    assert (passage.method, passage.value) == ("flux", pytest.approx(brute_force, rel=0.1))


def test_a_high_barrier_follows_kramers():
    passage, well, top = known.true_double_well(25, 10).mfpt(), np.sqrt(200), 10
    transmission = np.sqrt(1 + (5 / top) ** 2) - 5 / top
    assert passage.transmission.value == pytest.approx(transmission, rel=0.06)
    assert passage.value == pytest.approx(2 * np.pi / well * np.exp(25) / transmission, rel=0.08)
    assert passage.rate.value == pytest.approx(1 / passage.value)


@pytest.mark.slow
@pytest.mark.parametrize(("height", "start", "end"), [(2, -1, 1), (8, -1, 1), (8, 0.3, -0.8), (8, 1, 0.1)])
def test_high_friction_gives_the_smoluchowski_time(height, start, end):
    energy = height / 10 * known.double_well_energy(GRID) + 0.7 * GRID
    behind = cumulative_trapezoid(np.exp(-energy), GRID, initial=0)
    behind = behind if end > start else behind[-1] - behind
    between = np.abs(GRID - (start + end) / 2) < abs(end - start) / 2 + 1e-9
    exact = cumulative_trapezoid((80 * np.exp(energy) * behind)[between], GRID[between])[-1]
    passage = ml.Model.from_profiles(GRID, energy, 80.0, 1.0).mfpt(start, end, precision=0.025)
    assert passage.method == ("brute" if height < 5 else "flux")
    assert passage.value == pytest.approx(
        exact, rel=0.12 if abs(end) > 0.5 else 0.2
    )  # inertia shifts an absorbing wall


@pytest.mark.parametrize(
    "model",
    [
        lambda: known.true_double_well(6, 0.0, memory=known.KERNEL),
        lambda: ml.Model.from_profiles(GRID, 3 * np.cos(2 * np.pi * GRID + np.pi) + GRID**4 / 2, 2.0, 1.0),
        lambda: ml.Model.from_profiles(1.5 * GRID, 1.5 * known.torsion_energy(1.5 * GRID), 1.0, 1.0, period=2 * np.pi),
    ],
    ids=["memory", "a well between", "two ways round"],
)
def test_flux_and_brute_force_agree(model):
    flux, brute = (model().mfpt(-1, 1, method=method, precision=0.025) for method in ("auto", "brute"))
    assert (flux.method, brute.method, flux.value) == ("flux", "brute", pytest.approx(brute.value, rel=0.1))


@pytest.mark.slow
def test_regions_of_two_cvs(valley_model):
    end = ml.Region((1, 0.5), 0.3)
    flux, brute = (valley_model.mfpt((-1, 0.5), end, method=method, precision=0.03) for method in ("flux", "brute"))
    assert flux.value == pytest.approx(brute.value, rel=0.12)
    assert valley_model.committor([[-0.5, 0.1], [0, 0], [1, 0.5]]) == pytest.approx([0, 0.5, 1], abs=0.08)


def test_the_two_directions_obey_detailed_balance():
    energy = known.double_well_energy(GRID) + GRID
    model = ml.Model.from_profiles(GRID, energy, 5.0, 1.0)
    forward, backward = (model.mfpt(*ends).value for ends in model.transitions())
    assert forward / backward == pytest.approx(
        np.exp(-energy[GRID < 0]).sum() / np.exp(-energy[GRID > 0]).sum(), rel=0.07
    )
    assert model.transitions(end=-1)[0] == (model.states.b, -1)


def test_the_committor_of_diffusion():
    energy = known.double_well_energy(GRID) / 4 + GRID
    inner = np.abs(GRID) <= 1
    exact = cumulative_trapezoid(np.exp(energy[inner]), initial=0)
    q = np.array([-1.5, -0.4, 0.0, 0.3, 1.2])
    found = ml.Model.from_profiles(GRID, energy, 40.0, 1.0).committor(q, -1, 1)
    np.testing.assert_allclose(found, np.interp(q, GRID[inner], exact / exact[-1]), atol=0.04)


def test_the_error_includes_that_of_the_fit(model):
    passage = model.mfpt(-1, 1)
    assert passage.error / passage.value == pytest.approx(model.free_energy_difference(-1, 0).error, rel=0.2)
    assert passage.simulation_error < passage.error / 10


@pytest.mark.parametrize(("masses", "reference"), [("heavy", 8300), ("real", 10000)])
def test_c60_dissociation(c60_models, masses, reference):
    passage = c60_models[masses].mfpt()
    assert (passage.start.centre, passage.end.centre) == (pytest.approx(0.995, abs=0.005), 1.32)
    assert 1 / 3 < passage.value / reference < 3
    assert not passage.caution


def test_a_state_that_the_data_leave_open_gets_a_warning(c60_models):
    with pytest.warns(ml.UnsampledWarning, match="holds only for a wall"):
        assert c60_models["heavy"].mfpt(1.33, 1.05, precision=0.05).caution


@pytest.mark.parametrize(
    ("height", "arguments", "options", "message"),
    [
        (10, (-1, 3), {}, "never went"),
        (10, (1, 1), {}, "already lies in the end"),
        (10, (-1, "B"), {}, "must be a Region"),
        (10, (-1, 1), {"method": "kramers"}, "unknown method"),
        (25, (-1, 1), {"method": "brute"}, "use reactive flux"),
        (1, (-1, 1), {"method": "flux"}, "use brute force"),
        (0, (), {}, "no barrier"),
    ],
)
def test_nonsense_is_refused(height, arguments, options, message):
    with pytest.raises(ml.InputError, match=message):
        known.true_double_well(height).mfpt(*arguments, **options)
