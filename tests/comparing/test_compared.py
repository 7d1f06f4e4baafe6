"""Results side by side, against a model whose rates are known and against counted passages of butane."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import mdlangevin as ml
from mdlangevin.cli import main

from .. import known
from ..answers import assert_agrees, assert_time
from .conftest import BUTANE

R = 0.008314462618
GRID = np.linspace(-1.8, 1.8, 181)
COUNTED = ml.Estimate(12.6, 0.4)  # kJ/mol, from trans to gauche


def energy(q, tilt=0.0):
    return 4 * (q**2 - 1) ** 2 + tilt * q


def well(temperature=300, tilt=0.0, shift=0.0, **options):
    settings = {"friction": 5, "mass": 1, "temperature": temperature, "name": "x", "unit": "nm"} | options
    return ml.Model.from_profiles(GRID + shift, energy(GRID, tilt) / (R * (temperature or 300)), **settings)


def rough(models, *ends, **options):
    return ml.compare_results(models, *ends, **{"precision": 0.3} | options)


def test_diffusion_that_is_activated_by_a_known_energy():
    """The profile is the same in kT, so the rate follows the diffusion coefficient, here through the frame spacing."""
    heats, slowness = [250, 300, 350], np.exp(15 / R * (1 / np.array([250, 300, 350]) - 1 / 300))
    runs = [
        known.diffusing(300, 20, 0.5, seed).replace(dt=0.5 * factor, temperature=heat)
        for seed, (heat, factor) in enumerate(zip(heats, slowness, strict=True))
    ]
    found = ml.compare_results([ml.fit(one, one.dt, "overdamped", progress=False) for one in runs], -0.3, 0.3)
    assert found.labels == ("250 K", "300 K", "350 K")
    q = np.linspace(-2, 0.3, 2301)
    weights = np.exp(-known.double_well_energy(q))
    exact = 0.001 * (cumulative_trapezoid(weights, q, initial=0) / weights / known.bumpy_diffusion(q))[q > -0.3].sum()
    for number, (heat, factor) in enumerate(zip(heats, slowness, strict=True)):
        assert_time(1 / found.rates["start", "end"][number], exact * factor, error_below=0.6)
        assert_agrees(found.numbers["Barrier from A"][number], 10 * R * heat, error_below=R * heat)
        assert_agrees(
            found.numbers["Diffusion coefficient at the top"][number], 0.03 / factor, error_below=0.003 / factor
        )
    fit = found.activation("start", "end")
    assert_agrees(fit.energy, 15, error_below=6)
    assert fit.energy.source == "modelled" and "Activation energy (kJ/mol)" in str(found)
    assert [ax.get_ylabel()[:9] for ax in found.plot(Figure()).axes[:2]] == ["free ener", "diffusion"]


@pytest.mark.slow
def test_two_cvs(valley_model, tmp_path):
    other = ml.fit(known.valley(500, 2, 0.04, seed=5), mass=1, memory=0, noise=0)
    found = ml.compare_results([valley_model, other], precision=0.2)
    for one in found.numbers["Friction along q2 at the top"]:
        assert_agrees(one, known.FRICTION_MATRIX[1, 1], error_below=0.5)
    assert "compare_energy.xvg" in found.write(tmp_path)
    with pytest.raises(ml.InputError, match=r"different CVs: 'q1' and 'q2' against 'x' in nm$"):
        ml.compare_results([valley_model, well()])


def test_butanes_activation_energy(butane):
    found = butane.activation("B", "A").energy
    assert abs(found.value - COUNTED.value) < 2 * found.error <= 3 and found.source == "measured"
    assert_agrees(butane.activation("A", "B").energy, ml.Estimate(9.6, 1.1), error_below=1.5)
    assert "300 K: Verdict: good" in str(butane)
    assert butane.plot(Figure()).axes[2].get_ylabel() == "Volterra kernel (1/ps²)"


def test_the_shipped_results_are_small():
    assert sum(file.stat().st_size for folder in BUTANE for file in folder.iterdir()) < 1.5e6


@pytest.mark.slow
def test_butanes_rate_constants():
    """Against the count of ``data/butane/temperatures.py --count``."""
    found = ml.compare_results(
        BUTANE, states={"T": ml.Region(np.pi, 0.54), "G": [ml.Region(s * 1.05, 0.45) for s in (1, -1)]}
    )
    for rate, counted in zip(
        found.rates["T", "G"], [(0.01019, 0.0006), (0.0319, 0.0012), (0.068, 0.0019)], strict=True
    ):
        assert_time(rate, ml.Estimate(*counted), error_below=0.3)
    assert_agrees(found.activation("T", "G").energy, ml.Estimate(13.69, 0.45), error_below=3)


def test_named_states_in_degrees(tmp_path, capsys):
    """Three equal wells on a circle, two of which are one state."""
    angles, files = np.linspace(-np.pi, np.pi, 90, endpoint=False), [str(tmp_path / name) for name in "ab"]
    for file, friction in zip(files, (3, 5), strict=True):
        ml.Model.from_profiles(angles, -np.cos(3 * angles), friction, 1, period=2 * np.pi, unit="rad").save(file)
    flags = ["--state", "T", "0", "0.5", "--state", "G", "2.0944", "0.5", "--state", "G", "-2.0944", "0.5", "--degrees"]
    assert main(["compare", *files, *flags, "--precision", "0.2", "-o", str(tmp_path)]) == 0
    assert "120 ± 28.65 or -120 ± 28.65" in capsys.readouterr().out
    rows = csv.DictReader((tmp_path / "compare.csv").read_text("utf-8").splitlines())
    found = {row["quantity"]: float(row["value"]) for row in rows if row["result"] == files[0]}
    assert found["Population of T"] == pytest.approx(1 / 3, abs=0.005)
    assert found["Rate from G to T"] == pytest.approx(found["Rate from T to G"] / 2, rel=0.02)


def test_curves_share_their_zero_and_keep_their_values(tmp_path):
    memory = [(40.0, 0.5)]
    models = {"left": well(tilt=1, memory=memory), "right": well(tilt=-1, friction=8)}
    rough(models, energy_unit="kJ/mol").write(tmp_path)

    def sets(name):
        blocks = (tmp_path / f"compare_{name}.xvg").read_text(encoding="utf-8").split("&\n")
        return [np.loadtxt(block.splitlines(), comments=["#", "@"]).T for block in blocks]

    for (q, values, _), tilt in zip(sets("energy"), (1, -1), strict=True):
        np.testing.assert_allclose(values, energy(q, tilt) - energy(models["left"].reference, tilt), atol=0.05)
    np.testing.assert_allclose([own[1].mean() for own in sets("friction")], [25, 8])
    (time, kernel, _), (_, integral, _) = sets("kernel")[0], sets("integral")[0]
    np.testing.assert_allclose([kernel, integral], [40 * np.exp(-2 * time), 25 - 20 * np.exp(-2 * time)], rtol=1e-6)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: well(friction=6), "a single temperature, 300 K"),
        (lambda: well(None), "result 2 has no temperature"),
        (lambda: well(350, shift=0.7), "different wells or basins"),
        (lambda: replace(well(350), basins=(-0.5, 0.5)), "different wells or basins"),
    ],
)
def test_why_there_is_no_fit(other, cause):
    found = rough([well(), other()])
    assert str(found).count(cause) == 1 and len(found.rates["A", "B"]) == 2
    with pytest.raises(ml.InputError, match=cause):
        found.activation("A", "B")


def test_the_same_runs_twice_give_no_fit(butane):
    found = ml.compare_results(dict(zip("abc", [*butane.models[:2], butane.models[0]], strict=True)))
    assert "a and c rest on the same runs" in str(found)


@pytest.mark.parametrize(
    ("other", "options", "cause"),
    [
        ({"name": "y"}, {}, "different CVs: 'x' in nm against 'y' in nm; if they are the same"),
        ({"unit": "rad"}, {"names": "x"}, "different CVs: 'x' in nm against 'x' in rad$"),
        ({"period": 3.62}, {}, "with no period and the period 3.62"),
        ({"shift": 9}, {}, "shares no sampled range"),
        ({}, {"start": 7, "end": 1}, "result 1: no time .* where the data never went"),
        ({}, {"states": {"a": ml.Region(-1, 0.5), "b": ml.Region(-0.5, 0.5)}}, "overlap"),
        ({}, {"states": {}, "start": 1}, "not both"),
        ({"temperature": None}, {"energy_unit": "kJ/mol"}, "result 2: has no temperature"),
    ],
)
def test_what_is_refused(other, options, cause):
    with pytest.raises(ml.InputError, match=cause):
        rough([well(), well(**other)], **options)


def test_a_result_without_a_barrier_leaves_the_others_theirs():
    single = ml.Model.from_profiles(GRID, GRID**2, 5, 1, temperature=350, name="position", unit="nm")
    found = rough([well(), single], names="x")
    assert [str(one) == "unknown" for one in found.numbers["Barrier from A"]] == [False, True]
    assert "350 K: no time from A to B: the profile has no barrier" in str(found)


def test_the_command_keeps_text_as_text_and_other_files_as_they_are(tmp_path, capsys):
    labels, out = ['=1+1 "$\\frac$"', "_<script>alert(1)</script>"], tmp_path / "out"
    words = ["compare", *map(str, BUTANE[::2]), "-o", str(out)]
    assert main([*words, "--labels", *labels]) == 0
    assert "two temperatures cannot show" in capsys.readouterr().out
    page, table, curves = ((out / f"compare{end}").read_text("utf-8") for end in (".html", ".csv", "_energy.xvg"))
    assert "<script" not in page and "_&lt;script&gt;" in page
    assert next(csv.DictReader(table.splitlines()))["result"] == "'" + labels[0]
    assert "@ s0 legend \"=1+1 '$\\\\frac$'\"" in curves
    assert main(words) == 0 and "warning" not in capsys.readouterr().err and not list(out.glob("#*"))
    (out / "compare.csv").write_text("mine")
    broken = shutil.copytree(BUTANE[0], tmp_path / "broken")
    (broken / "kernel.xvg").write_text("0 1 2\nwords\n")
    elsewhere = "-o", str(tmp_path / "other")
    for arguments, cause in [
        (words, "compare.csv: it exists and is not a result"),
        (["compare", words[1], *elsewhere], "two results or more"),
        (["compare", words[1], words[1], *elsewhere], "stands for two of the results"),
        (["compare", words[1], str(tmp_path), *elsewhere], "model.json"),
        (["compare", words[1], str(broken), *elsewhere], "kernel.xvg: is no table"),
        ([*words[:3], *elsewhere, "--labels", "a", "a"], "2 different labels"),
        ([*words[:3], *elsewhere, "--state", "T", "wide"], "--state T"),
    ]:
        assert main(arguments) == 2 and cause in capsys.readouterr().err
    assert (out / "compare.csv").read_text() == "mine" and not (tmp_path / "other").exists()


def test_a_periodic_cv_is_cut_at_the_highest_barrier_of_the_first_result():
    angles = np.linspace(-np.pi, np.pi, 121)[:-1]
    models = [
        ml.Model.from_profiles(angles, 2 * np.cos(3 * angles) + np.cos(angles - highest), 5, 1, period=2 * np.pi)
        for highest in (0.0, 2 * np.pi / 3)
    ]
    for line in rough(models).plot(Figure()).axes[0].lines:
        assert np.cos(line.get_xdata()[[0, -1]]) == pytest.approx([1, 1], abs=(2 * np.pi / 120) ** 2 / 2)
