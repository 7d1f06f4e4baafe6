"""Where windows go, which tops to shoot from, and how further MD is shared out: on known profiles, with no MD."""

import numpy as np
import pytest
from scipy.special import ndtr

import mdlangevin as ml
from mdlangevin.campaign.shots_only import fit_committor
from mdlangevin.campaign.umbrella.allocation import Place, Target, allocate
from mdlangevin.campaign.umbrella.placement import Placement
from mdlangevin.campaign.umbrella.routes import Landscape

from ..answers import assert_agrees

TURN = 2 * np.pi
CIRCLE = np.linspace(-np.pi, np.pi, 200, endpoint=False)


def test_the_top_is_where_half_of_the_runs_go_either_way():
    random = np.random.default_rng(0)
    starts = random.uniform(1, 2, 400)
    top, width = fit_committor(np.column_stack([starts, random.random(400) < ndtr((starts - 1.3) / 0.1)]), (1, 2))
    assert top == pytest.approx(1.3, abs=3 * 0.013)  # the standard errors of this design
    assert width == pytest.approx(0.1, abs=3 * 0.016)


def placed(energy, placement, span, period=None):
    """Place windows until none is missing, with frames drawn from the exact distribution of each."""
    grid, random = np.linspace(*span, 20_000), np.random.default_rng(0)
    windows, runs, added = {}, {}, placement.first(0.0)
    while added:
        for window in added:
            assert set(window.neighbours) <= {"", *windows, *map(placement.name_of, range(len(added)))}
            logs = -energy(grid) - ((grid - window.centre) / window.spread) ** 2 / 2
            chances = np.exp(logs - logs.max())
            runs[placement.name_of(len(windows))] = list(random.choice(grid, (2, 2000), p=chances / chances.sum()))
            windows[placement.name_of(len(windows))] = window
        added = placement.missing(windows, runs)
    bias = [ml.HarmonicBias(window.centre, window.spread**-2) for window in windows.values()]
    ensemble = ml.Ensemble([np.concatenate(own) for own in runs.values()], 1.0, period, bias=bias)
    return windows, ml.fit(ensemble, method="profile")


def test_windows_are_stiffened_on_a_top_that_the_first_ones_slide_off():
    def energy(q):
        return 20 * np.exp((np.cos(q) - 1) / 0.15**2) + 2 * np.cos(2 * q)

    placement = Placement((-0.8, 0.8), TURN, (-np.inf, np.inf), 0.01)
    windows, model = placed(energy, placement, (-2.0, 8.0), TURN)
    stiffer = [window.centre for window in windows.values() if window.spread < placement.spread]
    assert stiffer and np.abs(np.angle(np.exp(1j * np.array(stiffer)))).max() < 0.6
    # A window of 4,000 independent frames spans two spreads, and so adds 4 / 4,000 to the variance of F.
    limit = np.sqrt(len(windows) * 4 / 4000)
    assert_agrees(model.free_energy_difference(1.57, 0.0), energy(0.0) - energy(1.57), error_below=limit)


def test_windows_go_on_past_wells_that_lie_far_beyond_the_basins():
    windows, model = placed(
        lambda q: 8 * (q**2 - 1) ** 2, Placement((-0.3, 0.3), None, (-np.inf, np.inf), 0.01), (-3, 3)
    )
    centres = [window.centre for window in windows.values()]
    assert -1.7 < min(centres) < -1.2 and 1.2 < max(centres) < 1.7
    assert [model.states.a, model.states.b] == pytest.approx([-1, 1], abs=0.05)


def test_windows_end_on_a_shelf_and_keep_clear_of_half_the_box():
    def energy(q):
        return 6 * np.exp(-(((q - 0.4) / 0.05) ** 2) / 2) + 500 * np.minimum(q - 0.3, 0) ** 2 - 2 * np.log(q)

    for limit, (nearest, furthest) in ((5.0, (0.5, 0.8)), (0.56, (0.48, 0.53))):
        windows, _ = placed(energy, Placement((0.33, 0.47), None, (0.0, limit), 0.002), (0.05, 1.5))
        assert nearest < max(window.centre for window in windows.values()) < furthest


def landscape(energy, basins):
    model = ml.Model.from_profiles(CIRCLE, energy(CIRCLE), friction=5, mass=1, period=TURN)
    object.__setattr__(model, "basins", basins)
    return Landscape.of(model, basins), model


def test_the_lower_way_round_sets_the_rate_and_both_are_reported():
    found, model = landscape(lambda q: 5 * np.cos(2 * q) + 1.5 * np.cos(q), (-0.8, 0.8))
    assert [route.top for route in found.routes] == pytest.approx([0, np.pi], abs=0.03)
    assert found.main == 1 and [len(route.barriers) for route in found.routes] == [1, 1]
    ratio = np.exp(3) * np.sqrt((20 - 1.5) / (20 + 1.5))  # of the two integrals of exp(F), by Laplace's method
    assert [found.routes[1].share, model.states.other_share] == pytest.approx([ratio / (1 + ratio)] * 2, abs=0.005)
    assert "the other way round" in model.summary()
    assert model.transitions()[0] == (model.states.a, model.states.b)


def test_a_way_with_a_well_half_way_has_two_barriers_and_shots_stop_in_that_well():
    found, _ = landscape(lambda q: 3 * np.cos(3 * q), (-0.6, 0.6))
    assert len(found.routes[0].barriers) == 1 and found.routes[1].share == pytest.approx(1 / 3, abs=0.01)
    rows = np.array([[one.stops[0], one.top, one.stops[1]] for one in sorted(found.routes[1].barriers)])
    assert rows == pytest.approx(np.pi / 3 * np.array([[1, 2, 3], [3, 4, 5]]), abs=0.03)
    assert [one.weight for one in found.routes[1].barriers] == pytest.approx([1 / 6] * 2, abs=0.01)


def test_a_barrier_that_hardly_slows_a_way_is_left_out():
    found, _ = landscape(lambda q: 3 * np.cos(3 * q) + 2 * np.sin(q), (-0.6, 0.6))
    (barrier,) = found.routes[1].barriers
    assert barrier.top == pytest.approx(TURN / 3, abs=0.06) and barrier.stops[1] == pytest.approx(np.pi, abs=0.1)


def test_a_dihedral_that_cannot_turn_is_an_open_cv_even_across_pi():
    def energy(q):
        return 30 * ((q - np.pi) ** 2 - 0.36) ** 2

    basins = np.pi - 0.35, np.pi + 0.35
    windows, model = placed(energy, Placement(basins, TURN, (-np.inf, np.inf), 0.01, blocked=True), (1, 5), TURN)
    assert max(abs(window.centre - np.pi) for window in windows.values()) < 1.3
    object.__setattr__(model, "basins", basins)
    found = Landscape.of(model, basins, blocked=True)
    assert len(found.routes) == 1 and found.is_closed(0) and found.is_closed(1)
    assert [found.wells[0], found.routes[0].top, found.wells[1]] == pytest.approx(np.pi + np.r_[-0.6, 0, 0.6], abs=0.05)


def test_basins_with_no_barrier_between_them_are_refused():
    with pytest.raises(ml.InputError, match="no barrier"):
        landscape(lambda q: -4 * np.cos(q), (0.5, 1.5))


def test_a_profile_without_wells_is_not_said_to_have_a_top():
    model = ml.Model.from_profiles(np.linspace(1, 2, 20), np.linspace(0, 5, 20), friction=5, mass=1, unit="nm")
    with pytest.raises(ml.InputError, match=r"no barrier of q between 1\.2 and 1\.8 nm; move"):
        Landscape.of(model, (1.2, 1.8))


def places_with(frictions):
    """Windows at 0, 1, 2 and so on, of 100 ps each, whose means scatter as these frictions say."""
    steps = np.repeat([1.0, -1.0, 1.0, -1.0], 250)
    frames = np.tile([0.5, -0.5], 500)
    return {
        f"w{row}": Place([row + frames + 0.01 * np.sqrt(friction) * steps], 0.1, 0.5, lambda _: (10.0, 10.0))
        for row, friction in enumerate(frictions)
    }


def test_time_goes_to_the_windows_on_the_way_and_most_to_the_noisiest():
    positions = np.linspace(-0.5, 8.5, 91)
    response = (abs(positions - 6.5) < 0.01) * 1.0 - (abs(positions - 1.5) < 0.01)
    places = places_with([1, 1, 1, 1, 50, 1, 1, 1, 50])
    batch = allocate([Target(0.1, response, 0.3**2, {})], places, positions, None, np.inf)
    assert max(batch, key=batch.get) == "w4" and not batch.keys() & {"w0", "w8"}
    assert sum(batch.values()) * 10 < 5 * 100 * (9 - 1)  # which five windows of one length would need
    assert allocate([Target(0.31, response, 0.3**2, {})], places, positions, None, np.inf) == {}
    assert sum(allocate([Target(0.1, response, 0.3**2, {})], places, positions, None, 55.0).values()) == 5


@pytest.mark.parametrize(("of_profile", "of_shots", "first"), [(0.3, 0.03, "w"), (0.03, 0.3, "top")])
def test_a_batch_goes_where_the_error_of_the_rate_is(of_profile, of_shots, first):
    positions, places = np.linspace(-0.5, 2.5, 31), places_with([1, 1, 1])
    places["top"] = Place(places["w2"].runs, 0.1, 0.5, lambda _: (3.0, 0.0), shots=100)
    response = np.r_[-1.0, np.zeros(29), 1.0]
    batch = allocate([Target(0.2, response, of_profile**2, {"top": of_shots**2})], places, positions, None, np.inf)
    assert all(name.startswith(first) for name in batch)
    if first == "top":
        assert 100 * 0.3**2 / (100 + batch["top"]) + 0.03**2 == pytest.approx(0.85 * 0.2**2, rel=0.05)
