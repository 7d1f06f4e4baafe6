"""Each run is read once and whole: from our own xvg, from columns side by side, and without doubled frames."""

import gzip
import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.cli import main
from mdlangevin.ensemble import BiasMark
from mdlangevin.report import tables

from ..test_bias import Q, declared
from .rows import PS, X, assert_runs, read_cleanly, rows

T = 0.1 * np.arange(len(X))


@pytest.mark.parametrize("suffix", ["xvg", "npz"])
def test_what_is_written_reads_back_whole(write, suffix):
    written = declared().replace(
        bias=[ml.RecordedBias(None, energy=Q), *declared().bias[1:]],
        bias_columns=["w.bias"],
        bias_marks=[BiasMark("w.bias", 'print "it"\n', False)],
        assumed=["a | b"],
        period=7.0,
        names='d "1"\n2 3',
        shots=[0, 0, 1, 2],
        directions=[1, -1, 0, 0],
        basins=(0.5, 1.5),
        topology_mass=ml.TopologyMass(np.array([[1.0]]), np.array([[[3.0]]]), True),
    )
    path = write(tables.runs_xvg(written), f"runs.{suffix}")
    if suffix == "npz":
        written.save(path)
    back = read_cleanly(path)
    np.testing.assert_allclose(np.concatenate(back.runs), np.concatenate(written.runs), rtol=1e-9)
    assert back.topology_mass.inverse.tolist() == [[[3.0]]]
    for name in vars(written).keys() - {"runs", "topology_mass"}:
        np.testing.assert_equal(getattr(back, name), getattr(written, name), name)


def test_an_xvg_of_ours_that_was_changed_says_what_it_lacks(write):
    text = tables.runs_xvg(ml.Ensemble([np.column_stack([X, -X])], 0.1, names=["a", "b"], temperature=300))
    second = read_cleanly(write(text.replace("\n", "\r\n").encode("utf-16")), 2)
    assert (second.names, second.temperature) == (("b",), 300)
    with pytest.raises(ml.InputError, match="has 399 rows, but was written with 400"):
        ml.read(write(text[: text.rindex("\n", 0, -1) + 1]))
    with pytest.raises(ml.InputError, match="are damaged"):
        ml.read(write(text.replace('"arrays"', "")))
    with pytest.warns(ml.InputWarning, match="not their bias, temperature, period or pairing"):
        ml.read(write("".join(line for line in text.splitlines(True) if "|" not in line)), "a")


def test_a_copy_of_a_run_counts_once(write):
    paths = [write(PS + rows(T, values), name) for name, values in zip("abc", (X, X[::-1], X), strict=True)]
    with pytest.warns(ml.InputWarning, match="c has the same frames as .*a; each run .* counted once"):
        assert_runs(ml.read(paths), X, X[::-1])


def test_a_fit_counts_copies_once(shots):
    some, options = shots.select(range(60)), {"memory": 0, "friction": "constant"}
    with pytest.warns(ml.InputWarning, match="counted once"):
        twice = ml.fit(ml.Ensemble.concatenate([some, some]), **options)
    once = ml.fit(some, **options)
    assert twice.friction_error(once.reference) == pytest.approx(once.friction_error(once.reference), rel=1e-9)


def test_a_flag_for_another_kind_of_input_is_warned_of(write, tmp_path, capsys):
    path = write(PS + rows(T))
    assert not main(["project", str(path), "--spring-unit", "kcal/mol", "-o", str(tmp_path / "cv.npz")])
    assert "--spring-unit had no effect" in capsys.readouterr().err


def test_runs_side_by_side(write):
    table = np.column_stack([T, X, 2 * X, np.where(T < 10, 3 * X, np.nan)])
    path = write("".join(" ".join(f"{cell:.4f}" for cell in row) + "\n" for row in table))
    with pytest.raises(ml.InputError, match="--runs-in-columns"):
        ml.read(path)
    with pytest.warns(ml.InputWarning):
        assert "--runs-in-columns" in ml.read(path, [1, 2, 3]).notes[0]
    with pytest.warns(ml.InputWarning, match="run 3, line 101: 300 missing"):
        every = ml.read(path, runs_in_columns=True, unit="A")
    assert_runs(every, X / 10, X / 5, 0.3 * X[:100])
    assert every.shots.tolist() == [0, 1, 2]
    assert_runs(read_cleanly(path, [2, 1], runs_in_columns=True), 2 * X, X)


@pytest.mark.parametrize("mark", ["#@", "# @", "%@"])
def test_xmgrace_lines_that_were_commented_out(sample, write, mark):
    sample("commented_xvg")
    ensemble = read_cleanly(write(Path("torsion.xvg").read_text().replace("#@", mark)))
    assert (ensemble.n_frames, ensemble.dt, ensemble.period) == (60, 0.2, math.tau)
    assert ensemble.runs[0][0] == pytest.approx(math.radians(175.691))


def test_doubled_frames(write):
    regular, irregular = (np.sort(np.r_[:400, again]) for again in (np.r_[19:399:20], [7, 50, 61, 130, 222, 301, 340]))
    with pytest.warns(ml.InputWarning, match="19 frames at a fixed interval repeat"):
        assert_runs(ml.read(write(rows(0.1 * np.arange(999), X[regular]))), X)
    with pytest.warns(ml.InputWarning, match="7 frames repeat the one before"):
        assert_runs(ml.read(write(rows(0.1 * np.arange(999), X[irregular]))), X[irregular])
    coarse = np.round(np.random.default_rng(0).normal(0, 1, 5000).cumsum())
    assert_runs(read_cleanly(write(rows(0.1 * np.arange(5000), coarse))), coarse)


@pytest.mark.slow
def test_diffusion_despite_doubled_frames_and_swaps(sample):
    sample("repeated_frames")
    with pytest.warns(ml.InputWarning, match="699 frames"):
        model = ml.fit(ml.read("dist.dat.gz", dt=0.02), temperature=300)
    assert abs(model.diffusion(0.35) - 0.0256) < 2 * model.diffusion_error(0.35) < 0.007
    sample("replica_exchange")
    model = ml.fit(ml.read_windows("windows.txt", temperature=300))
    assert abs(model.diffusion(0.5) - 0.00208) < 2 * model.diffusion_error(0.5) < 0.0008


def test_a_file_that_unpacks_beyond_the_limit_is_refused_before_it_is_parsed(write):
    path = write(gzip.compress(b"0.1000000000 1.2000000000\n" * 40_000) * 150)
    tracemalloc.start()
    try:
        with pytest.raises(ml.InputError, match="unpacks to more than"):
            ml.read(path)
        assert tracemalloc.get_traced_memory()[1] < 20 * 2**20
    finally:
        tracemalloc.stop()
