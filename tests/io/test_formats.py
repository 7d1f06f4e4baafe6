import math
import subprocess
import sys

import numpy as np
import pytest

import mdlangevin as ml

from .rows import X, assert_runs, read_cleanly, rows


def xvg(title="Distance", x="Time (ps)", y="Distance (nm)", legends=()):
    lines = [
        "# made by gmx",
        f'@    title "{title}"',
        f'@    xaxis  label "{x}"',
        f'@    yaxis  label "{y}"',
        "@TYPE xy",
    ]
    return "\n".join(lines + [f'@ s{index} legend "{name}"' for index, name in enumerate(legends)]) + "\n"


@pytest.mark.parametrize(
    ("low", "high", "period"),
    [
        ("-pi", "pi", math.tau),
        ("-pi", "+pi", math.tau),
        ("0", "2pi", math.tau),
        ("0", "2*pi", math.tau),
        ("-1.5", "2", 3.5),
    ],
)
def test_colvar_period(write, low, high, period):
    content = f"#! FIELDS time @3.phi\n#! SET min_@3.phi {low}\n#! SET max_@3.phi {high}\n" + rows(range(0, 18, 2))
    ensemble = read_cleanly(write(content), "@3.phi")
    assert (ensemble.period, ensemble.names) == (period, ("@3.phi",))


def test_colvar_bounds_are_never_evaluated(write):
    with pytest.raises(ml.InputError, match="line 3: the bound"):
        ml.read(write("#! FIELDS time d\n#! SET min_d 0\n#! SET max_d 2**3\n" + rows(range(9))))


def test_colvar_columns_are_matched_by_name_after_a_restart(write):
    content = "#! FIELDS time a b\n0 1 10\n2 2 20\n#! FIELDS time c b a\n4 0 30 3\n6 0 40 4\n"
    assert_runs(read_cleanly(write(content), "a"), [1, 2, 3, 4])
    assert_runs(read_cleanly(write(content), 1), [1, 2, 3, 4])
    with pytest.raises(ml.InputError, match="line 8: has no column 'a'"):
        ml.read(write(content + "#! FIELDS time b\n8 50\n"), "a")


def test_colvar_header_written_onto_a_stump(write):
    content = "#! FIELDS time d\n" + rows(range(5)) + "5.000 1.0#! FIELDS time d\n" + rows(range(5, 9), X[5:])
    with pytest.warns(ml.InputWarning, match="line 7: the row is cut short"):
        assert_runs(ml.read(write(content)), X[:9])


def test_only_bias_columns_that_acted_are_reported(write):
    content = "#! FIELDS time wall.bias d metad.bias metad.work\n0 0 1 0 0\n2 0 2 0.5 1\n"
    with pytest.warns(ml.InputWarning, match="metad.bias shows a bias, but not its force.*HILLS"):
        ensemble = ml.read(write(content))
    assert (ensemble.names, ensemble.bias_columns) == (("d",), ("metad.bias",))


@pytest.mark.parametrize(("unit", "dt"), [("fs", 0.002), ("ps", 2), ("ns", 2e3), ("us", 2e6), (r"\xm\f{}s", 2e6)])
def test_xvg_time_units(write, unit, dt):
    ensemble = read_cleanly(write(xvg(x=f"Time ({unit})") + rows(range(0, 18, 2))))
    assert (ensemble.dt, ensemble.names, ensemble.units) == (dt, ("Distance",), ("nm",))


def test_xvg_sets_and_legends(write):
    content = xvg(legends=["a", "b"]) + "0 1 10\n1 2 20\n&\n2 3 30\n3 4 40\n&\n"
    ensemble = read_cleanly(write(content), "b")
    assert_runs(ensemble, [10, 20], [30, 40])
    assert ensemble.shots.tolist() == [0, 1]


def test_xvg_sets_that_may_be_different_quantities(write):
    with pytest.warns(ml.InputWarning, match="legends of their own"):
        assert len(ml.read(write(xvg(legends=["a", "b"]) + "0 1\n1 2\n&\n0 3\n1 4\n"))) == 2


def test_xvg_degrees_become_rad(write):
    with pytest.warns(ml.InputWarning, match="no tpr or pullf file tells of a force"):
        torsion = ml.read(write(xvg("Pull COM", y="Position (nm, deg)") + "0 170\n1 -175\n"))
    assert_runs(torsion, np.radians([170, -175]))
    assert (torsion.period, torsion.units) == (math.tau, ("rad",))
    bend = read_cleanly(write(xvg("Angle", y="Angle (degrees)") + "0 100\n1 110\n"))
    assert bend.period is None
    assert read_cleanly(write("0 100\n0.5 110\n"), unit="deg", period=360).period == math.tau


def test_a_pull_file_of_distances_and_angles_needs_the_unit(write):
    path = write(xvg("Pull COM", y="Position (nm, deg)", legends="12") + "0 1.5 100\n1 1.6 110\n")
    with pytest.raises(ml.InputError, match="give unit"):
        ml.read(path, 1)
    both = read_cleanly(path, [1, 2], unit=["nm", "deg"], forces=False)
    assert_runs(both, [[1.5, math.radians(100)], [1.6, math.radians(110)]])


@pytest.mark.parametrize(
    ("header", "message"),
    [(xvg("Pull Average COM"), "averaged over time"), (xvg("Pull force"), "forces"), (xvg(x="r (nm)"), "not time")],
)
def test_xvg_files_that_are_no_series_of_a_cv(write, header, message):
    with pytest.raises(ml.InputError, match=message):
        ml.read(write(header + rows(range(9))))


def test_npy_rows_are_runs(tmp_path):
    path = tmp_path / "shots.npy"
    np.save(path, X[:40].reshape(4, 10))
    ensemble = read_cleanly(path, dt=0.5, paired=True)
    assert_runs(ensemble, *X[:40].reshape(4, 10))
    assert (ensemble.shots.tolist(), ensemble.directions.tolist()) == ([0, 0, 1, 1], [1, -1, 1, -1])
    with pytest.raises(ml.InputError, match="give dt"):
        ml.read(path)
    np.save(path, X[:40].reshape(2, 10, 2))
    assert_runs(read_cleanly(path, 1, 0.5), X[1:20:2], X[21:40:2])
    np.save(path, X[:20])
    assert_runs(read_cleanly(path, dt=0.5), X[:20])


@pytest.mark.parametrize(
    ("array", "message"), [(np.zeros((50, 2)), "columns"), (np.array([{}, []], object), "objects")]
)
def test_bad_npy_files(tmp_path, array, message):
    np.save(tmp_path / "bad.npy", array)
    with pytest.raises(ml.InputError, match=message):
        ml.read(tmp_path / "bad.npy", dt=1)


def test_options_apply_to_saved_ensembles(tmp_path):
    mass = ml.TopologyMass(np.array([[1.0, 2.0]]), np.array([[[3.0, 4.0], [4.0, 9.0]]]), True)
    ml.Ensemble([X[:20].reshape(10, 2)], 0.5, [None, 7.0], names=["a", "b"], topology_mass=mass).save(
        tmp_path / "e.npz"
    )
    ensemble = read_cleanly(tmp_path / "e.npz", "b", begin=1)
    assert_runs(ensemble, X[5:20:2])
    assert (ensemble.period, ensemble.topology_mass.inverse.tolist()) == (7.0, [[[9.0]]])


def test_reading_text_loads_neither_mdanalysis_nor_numba(write):
    script = (
        "import sys, mdlangevin as ml, mdlangevin.shooting.outcomes; ml.read(sys.argv[1]).save(sys.argv[1]); "
        "ml.read(sys.argv[1]); print({'MDAnalysis', 'numba'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, write(rows(range(9)))], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "set()"


def test_terminal_colours_do_not_hide_a_bias_column(tmp_path):
    (tmp_path / "COLVAR").write_text("#! FIELDS time q \x1b[31mwall.bias\x1b[0m\n0 1 0\n1 2 3\n2 1 0\n")
    assert ml.read(tmp_path / "COLVAR", "q").bias_columns == ("wall.bias",)
