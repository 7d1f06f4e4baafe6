"""The first screen, the intervals of positive quantities, and where a periodic CV is cut."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import mdlangevin as ml
from mdlangevin import examples, report
from mdlangevin.diagnostics import Finding
from mdlangevin.dynamics import Dynamics
from mdlangevin.dynamics.uncertainty import Alternative, positive_text
from mdlangevin.model.summary import key_rows, log_error
from mdlangevin.report.style import Cut

from .. import known

CIRCLE = np.linspace(-np.pi, np.pi, 121)


def with_findings(*findings):
    study = examples.study()
    return replace(study, diagnosis=replace(study.diagnosis, findings=(*findings, *study.diagnosis.findings)))


def test_the_rates_are_one_over_the_mean_times_in_their_directions():
    study = examples.study()
    for passage, way in zip(study.passages, ("A to B", "B to A"), strict=True):
        alone = replace(study, passages=(passage,)).brief()
        rate, low, high = map(
            float, re.search(rf"{way} +(\S+) 1/s \(95 %: (\S+) to (\S+)\) \(modelled\)", alone).groups()
        )
        times = passage.value, *passage.interval
        assert [rate, high, low] == pytest.approx([1e12 / time for time in times], rel=0.05)  # two digits
    assert re.search("Rate +these runs give none", replace(study, passages=()).brief())


def test_two_verdicts_and_one_next_step_for_the_worst_problem():
    worst, other = Finding("X", "bad", "it is off", "mend x", "time"), Finding("Y", "doubtful", "so", "mend y", "time")
    text = with_findings(worst, other).brief()
    assert re.search(
        r"^Verdict: bad for the rate, good.*\n +Free energy +good.*\n +Rate +bad.*\n +Problem +it is off.*1 more",
        text,
        re.M,
    )
    assert text.endswith("Next: Mend x.")
    gap = Finding("Z", "doubtful", "there is a gap", "fill it", "profile")
    assert with_findings(worst, gap).next_step() == "Fill it.", "the rate rests on the profile"
    assert "No check asks" not in with_findings(Finding("X", "bad", "it is off")).brief()


def test_assumptions_and_warnings_are_on_the_first_screen_unless_they_were_seen():
    study = examples.study()
    runs = study.ensemble.replace(assumed=["the time is in ps"], notes=[f"repair {number}" for number in range(9)])
    text = replace(study, ensemble=runs, cautions=("On the passage time: odd.",)).brief(seen={"repair 0"})
    assert all(words in text for words in ("the time is in ps", "odd", "repair 1", "5 more")) and "repair 0" not in text


@pytest.mark.parametrize(
    ("error", "text"),
    [
        (3, "30.0 ± 3.0 1/ps"),
        (12, "30 ± 12 1/ps (95 %: 14 to 66)"),  # 30 exp(± 1.96 * 0.4)
        (30, "30 1/ps (95 %: 4.2 to 210)"),
        (300, "30 1/ps (not known to a factor of 1000)"),
        (np.inf, "30 1/ps (not known to a factor of 1000)"),
    ],
)
def test_a_positive_quantity_with_a_large_error_has_its_interval(error, text):
    assert positive_text(ml.Estimate(30, error, "1/ps")) == text


def test_the_interval_of_a_friction_comes_from_the_ratios_between_its_models():
    model, other = (known.true_double_well(friction=friction) for friction in (30, 600))
    model = replace(
        model, posterior=replace(model.posterior, alternatives=(Alternative("x", "x", 0.25, other.dynamics),))
    )
    spread = np.log(20) / 2
    assert (model.friction_error(0), log_error(model, Dynamics.friction, 0).item()) == pytest.approx((285, spread))
    assert dict(key_rows(model))["Friction (constant)"] == "30 1/ps (95 %: 1.6 to 570)"
    heights = report.plot_friction(model, Figure().subplots()).collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx(30 * np.exp([-1.96 * spread, 1.96 * spread]))


def torsion(cis):
    """Three wells, of which the deepest lies opposite the highest barrier, which is at `cis`."""
    return ml.Model.from_profiles(CIRCLE, known.torsion_energy(CIRCLE - cis), 3, 1, period=2 * np.pi)


@pytest.mark.parametrize("cis", [0.0, 1.0, -2.5])
@pytest.mark.parametrize(
    "plot", [report.plot_free_energy, report.plot_friction, report.plot_mass, report.plot_diffusion]
)
def test_a_periodic_profile_is_cut_at_its_highest_barrier(plot, cis):
    q = plot(torsion(cis), Figure().subplots()).lines[0].get_xdata()
    assert np.ptp(q) == pytest.approx(2 * np.pi)
    assert np.cos(q[0] - cis) > np.cos(2 * np.pi / 120)  # the grid on which it is sought


def test_the_curve_is_the_profile_and_another_model_can_share_its_axis():
    model, other = torsion(0.0), torsion(1.0)
    ax = report.plot_free_energy(other, report.plot_free_energy(model, Figure().subplots()), cut_like=model)
    (q, energy), (same, _) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(same, q)
    np.testing.assert_allclose(energy, known.torsion_energy(q) + 3, atol=0.02)
    assert q[0] < model.states.a < q[-1] and q[0] < model.states.top < q[-1]


def test_both_axes_of_a_map_are_cut():
    """Two angles whose free energies are cosines, with their wells near the seams of the data."""
    tops = np.array([0.5, -0.4])
    angles = np.random.default_rng(0).vonmises(tops + np.pi, 1.0, (4, 10_000, 2))
    model = ml.fit(ml.Ensemble(angles, 1.0, period=2 * np.pi, kinds="equilibrium"), method="profile")
    ax = report.plot_free_energy(model, Figure().subplots())
    below_the_tops = 1 - np.cos(np.array([ax.get_xlim()[0], ax.get_ylim()[0]]) - tops)
    in_a_bin = 40_000 / 24 * np.exp(-1) / np.i0(1.0)  # frames at a top, which give its free energy to their root
    assert (below_the_tops < 3 * np.sqrt(2 / in_a_bin)).all()


def test_runs_in_a_well_at_the_seam_are_drawn_whole():
    angles = np.pi + 0.5 * np.sin(np.linspace(0, 20, 200))
    runs = ml.Ensemble([(angles + np.pi) % (2 * np.pi) - np.pi], 0.1, period=2 * np.pi)
    for model in (None, torsion(0.0)):
        (path,) = report.plot_shots(runs, Figure().subplots(), cut_like=model).collections[0].get_paths()
        assert np.ptp(path.vertices[:, 1]) == pytest.approx(np.ptp(angles))


def test_a_circle_with_a_gap_is_cut_there_and_the_summary_gives_what_was_sampled():
    model = torsion(0.0)
    domain = model.dynamics.domain
    middles = domain.from_unit((np.arange(len(domain.counts)) + 0.5) / len(domain.counts))
    gap = replace(domain, counts=domain.counts * (np.cos(middles - 2.0) < np.cos(0.3)))
    model = replace(model, posterior=model.posterior.mapped(lambda dynamics: replace(dynamics, domain=gap)))
    cell = 2 * np.pi / min(len(domain.counts), 120)
    assert np.cos(Cut.of(model).lower.item() - 2.0) > np.cos(2 * cell)
    low, high = map(float, dict(key_rows(model))["Sampled range"].split(" to "))
    assert (low, high) == pytest.approx((2.3 - 2 * np.pi, 1.7), abs=cell)
