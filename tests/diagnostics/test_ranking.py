import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import mdlangevin as ml
from mdlangevin.cli import main
from mdlangevin.diagnostics import Order
from mdlangevin.diagnostics.checks.assumptions import halfway_borders
from mdlangevin.diagnostics.ranking.analysis import markovian_rate, single_cv
from mdlangevin.diagnostics.ranking.likelihood import CommittorFit, ShotOutcomes, margin, total

from . import rotated


def drawn(starts, to_b, samples=None):
    """Shots between states at -1 and 1 along every CV."""
    centres = np.outer([-1, 1], np.ones(starts.shape[1]))
    return ShotOutcomes(
        starts, to_b, np.arange(len(to_b)) if samples is None else samples, centres, 0 * centres, 0, 0, 0.0
    )


@pytest.fixture(scope="module")
def turned():
    return rotated.shots(300, seed=1, step=4e-3)


@pytest.fixture(scope="module")
def pinned():
    """Every shot starts exactly on the ridge."""
    return ml.rank(rotated.shots(60, seed=2, angles=(0, 90), spread=0.0, step=4e-3), rotated.BASINS, tau=0.04)


def test_the_likelihood_puts_rotated_coordinates_in_their_order(turned):
    shots = ShotOutcomes.of(turned, rotated.BASINS)
    gains = [CommittorFit.of(shots, axis, None).gains.sum() for axis in range(turned.n_cvs)]
    assert gains == sorted(gains, reverse=True)
    assert (len(shots.to_b), shots.n_samples) == (600, 300)


@pytest.mark.slow
def test_both_measures_give_the_true_order_even_if_a_worse_cv_defines_the_outcomes():
    found = ml.rank(rotated.shots(500, seed=3, angles=(15, 45, 0, 30)))
    assert found.by_likelihood.names == found.by_rate.names == ("0 deg", "15 deg", "30 deg", "45 deg")
    assert "The two orders agree" in found.summary()
    best, grid = found.rows[2], np.linspace(-2, 2, 201)
    true = ml.Model.from_profiles(grid, rotated.HEIGHT * (grid**2 - 1) ** 2, rotated.FRICTION, 1)
    assert abs(np.log(best.rate.value * true.mfpt(-1, 1).value)) < 3 * best.rate.error / best.rate.value


def test_the_gain_is_that_of_the_closed_form_for_two_starting_points():
    to_b = np.r_[np.arange(50) < 10, np.arange(50) < 35]
    gains = CommittorFit.of(drawn(np.repeat([[-0.2], [0.3]], 50, axis=0), to_b), 0, None).gains
    entropy = stats.bernoulli.entropy
    assert gains.sum() == pytest.approx(100 * entropy(0.45) - 50 * entropy(0.2) - 50 * entropy(0.7), abs=1e-5)


def test_a_perfect_prediction_gains_all_there_is():
    starts = np.linspace(-0.5, 0.5, 40)[:, None]
    missed = 40 * np.log(2) - CommittorFit.of(drawn(starts, starts[:, 0] > 0), 0, None).gains.sum()
    assert 0 < missed < 1  # the prior on the slope costs less than the smallest difference that counts


def test_the_error_of_a_difference_is_its_scatter_although_halves_repeat_each_other():
    random, found, repeats = np.random.default_rng(0), [], 100
    for _ in range(repeats):
        x, y = random.normal(0, 0.2, (2, 150))
        to_b = random.random(150) < special.expit(8 * x)
        shots = drawn(*(np.repeat(a, 2, axis=0) for a in (np.c_[x + y / 2, x - y / 2], to_b, np.arange(150))))
        terms = CommittorFit.of(shots, 0, None).gains - CommittorFit.of(shots, 1, None).gains
        found.append((terms.sum(), total(terms, shots).error, margin(terms, shots)))
    differences, errors, margins = np.transpose(found)
    assert np.std(differences / errors) == pytest.approx(1, abs=3 / np.sqrt(2 * repeats))
    assert np.sum(abs(differences) > margins) <= stats.binom.ppf(0.999, repeats, 0.05)


def test_a_chain_counts_as_its_blocks():
    random = np.random.default_rng(0)
    points = np.repeat(random.normal(size=40), 5)
    runs = [[[0, y], [sign / 2, y + 0.1], [sign, y]] for y in points for sign in random.choice([-1, 1], 2)]
    assert (
        ShotOutcomes.of(ml.Ensemble(runs, 1.0, shots=np.arange(400) // 2, kinds="chain"), rotated.BASINS).n_samples
        == 12
    )


def test_a_period_changes_nothing_where_the_barrier_lies_on_its_seam():
    line = rotated.shots(150, seed=6, angles=(0, 15), step=4e-3)
    circle = line.replace(runs=[run % 6.0 for run in line.runs], period=6.0)
    straight, wrapped = (ShotOutcomes.of(each, rotated.BASINS) for each in (line, circle))
    np.testing.assert_allclose(wrapped.centres % 6, straight.centres % 6)
    np.testing.assert_allclose(
        CommittorFit.of(wrapped, 1, 6.0).gains, CommittorFit.of(straight, 1, None).gains, atol=1e-6
    )
    around = markovian_rate(0.04, (single_cv(circle, 0), *wrapped.centres[:, 0]))
    along = markovian_rate(0.04, (single_cv(line, 0), *straight.centres[:, 0]))
    assert abs(np.log(around.rate.value / along.rate.value)) < 2 * along.log_error
    low, high = halfway_borders(around.model)
    # The top, which is known worst, lies where the force is zero: to the force's error over the curvature.
    near_the_top = line.dt * np.sum(np.abs(np.array(line.runs)[..., 0]) < 0.25)
    error = np.sqrt(2 * rotated.FRICTION / near_the_top) / (4 * rotated.HEIGHT)
    np.testing.assert_allclose([(low + 3) % 6 - 3, high - low], [-0.5, 1], atol=3.5 * error)


def test_starts_all_round_a_circle_predict_by_their_side_of_it():
    random = np.random.default_rng(0)
    angles = random.uniform(-np.pi, np.pi, 400)
    chance = special.expit(3 * np.cos(angles - 1))
    shots = drawn(angles[:, None], random.random(400) < chance)
    gain = total(CommittorFit.of(shots, 0, 2 * np.pi).gains, shots)
    assert abs(gain.value - np.sum(np.log(2) - stats.bernoulli.entropy(chance))) < 3 * gain.error


def test_starts_that_do_not_vary_give_no_order(pinned):
    ridge, across = pinned.rows
    assert pinned.by_likelihood.names == ()
    assert np.isnan([ridge.gain.value, across.rate.value]).all()
    assert "0 deg: the starts do not vary enough" in pinned.summary()
    assert "90 deg: it does not tell A from B" in pinned.summary()
    assert pinned.by_rate.names == ("0 deg",)


def test_a_cv_without_a_fit_or_a_barrier_says_so():
    runs = single_cv(rotated.shots(60, seed=2, angles=(90, 0), step=4e-3), 0)
    level, failed = markovian_rate(0.04, (runs, -0.3, 0.3)), markovian_rate(1.0, (runs, -0.3, 0.3))
    assert np.isnan([level.rate.value, failed.rate.value]).all()
    assert "no barrier" in level.note
    assert "cannot be fitted" in failed.note


def test_ties_and_disagreement_are_told_apart(pinned):
    likelihood = Order.of({"b": 5.0, "a": 6.0, "c": 0.0}, lambda *_: 2.0)
    assert str(likelihood) == "a, b, c. Within the errors: a and b"
    close = replace(pinned, by_likelihood=likelihood, by_rate=Order(("b", "a", "c")))
    opposed = replace(close, by_rate=Order(("a", "c", "b")))
    assert (close.conflicts, opposed.conflicts) == ([], [("b", "c")])
    assert "only where one is within its errors" in close.summary()
    assert "disagree: b predicts better than c" in opposed.summary()


def test_refusals(turned):
    with pytest.raises(ml.InputError, match="two or more CVs"):
        ml.rank(single_cv(turned, 0))
    with pytest.raises(ml.InputError, match="goes to B"):
        ml.rank(turned, (-0.7, 5))
    with pytest.raises(ml.InputError, match="unbiased"):
        ml.rank(turned.replace(bias=[ml.HarmonicBias([0] * 4, 1)] * len(turned)))
    with pytest.raises(ml.InputError, match="90 deg, shows no barrier"):
        ml.rank(rotated.shots(60, seed=2, angles=(90, 0), step=4e-3))


def test_the_command_reads_three_columns_and_keeps_their_names_as_text(tmp_path, capsys):
    names, runs = ["=y", "$x$", "still"], rotated.plane(60, seed=4, step=4e-3)
    for number, (x, y) in enumerate(np.swapaxes(runs, 1, 2)):
        table = np.column_stack([0.04 * np.arange(len(x)), y, x, 0 * x])
        np.savetxt(tmp_path / f"{number:03}.colvar", table, header=f"FIELDS time {' '.join(names)}", comments="#! ")
    files = sorted(map(str, tmp_path.iterdir()))
    flags = ["--paired", "--column", "$x$", "=y", "still", "--basins", "-0.7", "0.7", "-o", str(tmp_path)]
    assert main(["rank", *files, *flags]) == 0
    assert "60 independent samples" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "rank.csv").read_text().splitlines()))
    places = [(row["cv"], row["place_by_likelihood"], row["place_by_rate"]) for row in rows]
    assert places == [("$x$", "1", "1"), ("'=y", "2", ""), ("still", "", "")]
    assert (tmp_path / "rank.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_workers_give_the_serial_ranking():
    shots = rotated.shots(100, seed=5, angles=(0, 5))
    assert ml.rank(shots, rotated.BASINS, workers=2).summary() == ml.rank(shots, rotated.BASINS).summary()


def test_the_likelihood_leads_and_rates_of_failed_models_are_marked(pinned):
    rows = tuple(
        replace(pinned.rows[0], name=name, overall=word, log_ratio=ml.Estimate(0.0, 0.0))
        for name, word in (("phi", "bad"), ("theta", "good"))
    )
    ranking = replace(pinned, rows=rows, by_likelihood=Order(("theta", "phi")), by_rate=Order(("phi", "theta")))
    first, _, _, theta, phi, *rest = ranking.summary().splitlines()
    assert first.startswith("By the likelihood of the outcomes, best first: theta, phi")
    assert phi.count("not usable") == 2 and theta.count("not usable") == 1
    assert "The rates cannot be used" in " ".join(rest) and "By the rate" not in " ".join(rest)
    assert "By the rate, best first: theta" in replace(ranking, by_rate=Order(("theta", "phi"))).summary()
