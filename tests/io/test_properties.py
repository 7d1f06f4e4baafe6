"""Any input gives a result or an InputError, and what was written is what is read."""

import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

import mdlangevin as ml

from .rows import assert_runs, rows

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")]
seeded = settings(
    max_examples=150, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

WORDS = st.sampled_from(
    [
        *(
            "0",
            "1",
            "2",
            "3",
            "0.5",
            "1,5",
            "-1",
            "1e308",
            "-1e308",
            "1e-320",
            "1D2",
            "nan",
            "inf",
            "",
            "-",
            '"',
            "x",
            "é",
        ),
        *("time", "t (ns)", "step", "#", "#! FIELDS", "#! SET", "min_x", "max_x", "pi", "&", "[ a ]", "a.dat", "file"),
        *('@ xaxis label "Time (ns)"', '@ yaxis label "(deg)"', "#! FIELDS time x", "ps"),
    ]
)
SEPARATORS = st.sampled_from([" ", ",", ";", "\t"])
LINES = st.builds(str.join, SEPARATORS, st.lists(WORDS, max_size=4))
ROWS = st.builds("{} {}".format, st.integers(0, 6) | st.floats(), st.floats())
TEXTS = st.lists(LINES | ROWS | ROWS, max_size=14).map("\n".join) | st.binary(max_size=60)


@seeded
@given(TEXTS, st.sampled_from([None, 1, "x", [1, 2]]), st.sampled_from([None, 0.5]))
def test_any_table(write, content, column, dt):
    try:
        ensemble = ml.read(write(content), column, dt)
    except ml.InputError as error:
        assert "data.dat" in str(error)
    else:
        assert ensemble.dt > 0
        assert all(len(run) > 1 and np.isfinite(run).all() for run in ensemble.runs)


@seeded
@given(TEXTS)
def test_any_index_file_or_window_list(write, content):
    write(rows(range(5)), "a.dat")
    for read, kind in [(ml.read_index, dict), (ml.read_windows, ml.Ensemble)]:
        try:
            assert isinstance(read(write(content)), kind)
        except ml.InputError as error:
            assert "data.dat" in str(error)


@seeded
@given(st.booleans(), st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), min_size=1, max_size=3))
def test_any_damage_to_an_array_file(write, tmp_path, saved, damage):
    stream = io.BytesIO()
    np.save(stream, np.arange(8.0))
    ml.Ensemble([np.arange(8.0)], 0.5).save(tmp_path / "good.npz")
    content = bytearray((tmp_path / "good.npz").read_bytes() if saved else stream.getvalue())
    for place, byte in damage:
        content[place % len(content)] = byte
    try:
        ensemble = ml.read(write(bytes(content)), dt=0.5)
    except ml.InputError as error:
        assert "data.dat" in str(error)
    else:
        assert ensemble.n_frames <= 8
        if saved:
            assert_runs(ensemble, np.arange(8.0))


@seeded
@given(
    st.lists(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=12), min_size=1, max_size=4),
    st.sampled_from([0.002, 0.01, 0.25, 1, 20]),
    SEPARATORS,
)
def test_appended_runs_come_back(write, runs, dt, separator):
    content = "".join(rows(dt * np.arange(len(run)), run, "{:.3f}" + separator + "{!r}\n") for run in runs)
    ensemble = ml.read(write(content))
    assert ensemble.dt == dt
    assert_runs(ensemble, *runs)
