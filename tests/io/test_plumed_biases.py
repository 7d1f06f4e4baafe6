"""The forces of PLUMED's restraints, walls and hills."""

import math

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")
N = np.arange(200)
T, D, X = 0.1 * N, np.round(1 + 0.2 * np.sin(0.7 * N), 6), np.round(2 + 0.3 * np.sin(1.13 * N), 6)
CENTRE, SPRING = 0.8 + 0.002 * N, 500 + 2.0 * N
CIRCLE = "#! SET min_d -pi\n#! SET max_d pi\n"


def wrapped(angles):
    return (angles + math.pi) % math.tau - math.pi


def table(columns, settings=""):
    lines = (" ".join(f"{cell:.6f}" for cell in row) + "\n" for row in np.broadcast(*columns.values()))
    return f"#! FIELDS {' '.join(columns)}\n{settings}" + "".join(lines)


def colvar(columns, settings=""):
    return table({"time": T, "d": D} | columns, settings)


def assert_bias(ensemble, force, stiffness, left=()):
    assert ensemble.bias_columns == left
    np.testing.assert_allclose(np.concatenate([bias.force for bias in ensemble.bias]), force, atol=2e-3)
    found = np.concatenate([bias.stiffness for bias in ensemble.bias])
    np.testing.assert_allclose(found, np.broadcast_to(stiffness, found.shape), rtol=1e-4, atol=0.05)


@pytest.mark.parametrize(
    ("printed", "spring"),
    [("d_kappa", SPRING), ("d_kappa bias force2 work", SPRING), ("bias", 700), ("force2 work", 700)],
)
@pytest.mark.parametrize("side", [0, 1])
def test_a_moving_restraint(write, printed, spring, side):
    acting = spring * (side * (D - CENTRE) >= 0 if printed != "d_kappa" else 1)
    force = -acting * (D - CENTRE)
    every = {"d_kappa": spring, "bias": -force * (D - CENTRE) / 2, "force2": force**2, "work": T}
    path = write(colvar({"s.d_cntr": CENTRE} | {f"s.{name}": every[name] for name in printed.split()}))
    with pytest.warns(ml.InputWarning, match="taken, in kJ/mol, from s.d_cntr"):
        assert_bias(ml.read(path), force, acting)
    assert_bias(ml.read(path, unit="A", begin=1), 10 * force[10:], 100 * (acting + 0 * N)[10:])
    assert ml.read(path, forces=False).bias is None


@pytest.mark.parametrize("printed", ["bias", "force2"])
def test_a_restraint_and_two_walls_add_up(write, printed):
    above, below = np.maximum(D - 1.1, 0), np.maximum(0.9 - D, 0)
    energies = {"r": 150 * (D - 1.05) ** 2, "uw": 2000 * above**2, "lw": 1e5 * below**4, "idle": 0 * D}
    forces = {"r": -300 * (D - 1.05), "uw": -4000 * above, "lw": 4e5 * below**3, "idle": 0 * D}
    columns = {f"{name}.{printed}": energies[name] if printed == "bias" else forces[name] ** 2 for name in forces}
    assert_bias(ml.read(write(colvar(columns))), sum(forces.values()), 300 + 4000 * (above > 0) + 12e5 * below**2)


def test_a_restraint_on_two_cvs_across_the_period(write):
    angle = np.round(wrapped(2 + D), 6)
    offsets = np.column_stack([wrapped(angle - 3.1), X - 2.1])
    path = write(colvar({"d": angle, "x": X, "r.bias": offsets**2 @ [50, 20]}, CIRCLE))
    assert_bias(ml.read(path, ["d", "x"]), -offsets * [100, 40], [100, 40])


def test_frames_at_a_wall_that_is_hardly_touched_are_left_out(write):
    values = np.where(N == 50, 1.5, D)
    ensemble = ml.read(write(colvar({"d": values, "uw.bias": 100 * np.maximum(values - 1.4, 0) ** 2})))
    assert [len(run) for run in ensemble.runs] == [50, 149]
    assert_bias(ensemble, np.zeros(199), 0)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"s.x_cntr": CENTRE}, "s.x_cntr shows a bias on x"),
        ({"bias(x)": X}, r"bias\(x\) shows a bias on x"),
        ({"x": X, "r.bias": (X - 2) ** 2}, "restraint or wall on x"),
        ({"uwall.bias": np.maximum(X - 2.1, 0) ** 2}, "not a function of the CVs"),
    ],
)
def test_a_bias_on_another_variable_is_refused(write, columns, message):
    path = write(colvar(columns), "COLVAR")
    with pytest.raises(ml.InputError, match=rf"COLVAR: .*{message}.*other than the CVs \(d\)"):
        ml.read(path, "d")
    assert ml.read(path, "d", forces=False).bias_columns


@pytest.mark.parametrize(
    ("columns", "remedy"),
    [
        ({"s.d_cntr": CENTRE}, "print s.d_kappa"),
        ({"s.bias": 300 * (D - CENTRE) ** 2}, r"print s\.\* for a moving restraint"),
        ({"s.bias": 300 * (D - CENTRE) ** 2 + X, "s.d_cntr": CENTRE, "s.d_kappa": 600}, "any other argument"),
        ({"bias(d)": D**2}, "RecordedBias"),
    ],
)
def test_a_force_that_cannot_be_had_names_the_remedy(write, columns, remedy):
    with pytest.warns(ml.InputWarning, match=remedy):
        ensemble = ml.read(write(colvar(columns)))
    assert ensemble.bias is None
    assert next(iter(columns)) in ensemble.bias_columns


def test_a_wall_beside_the_umbrellas_of_a_list(write):
    above = np.maximum(D - 1.1, 0)
    for name, values, wall in (("a", D, above), ("b", D - 0.2, 0 * D)):
        umbrella = np.round(60 * (D - 1) ** 2, 1)  # often 0.0, as a wall's is
        write(colvar({"d": values, "us.bias": umbrella, "b2.bias": 2000 * wall**2}), name)
    path = write("# file centre (nm) spring (kJ/mol/nm^2)\na 1 120\nb 0.8 120\n", "list")
    windows = ml.read_windows(path)
    assert_bias(windows.select([0]), -120 * (D - 1) - 4000 * above, 120 + 4000 * (above > 0))
    assert windows.bias[1] == ml.HarmonicBias(0.8, 120)
    assert ml.read_windows(path, forces=False).bias_columns == ("b2.bias",)


def metadynamics(values, widths, factor=1.0, stretched=False, periodic=False, earlier=()):
    """Lay a hill in every third frame, as PLUMED does. Return the hills, and the energy and its derivatives."""
    floor = math.exp(-6.25) * stretched
    hills, rows = list(earlier), []
    for frame, place in enumerate(values):
        table = np.reshape(hills, (-1, 2 + len(widths)))
        offsets = place - table[:, 2:]
        offsets[:, 0] = wrapped(offsets[:, 0]) if periodic else offsets[:, 0]
        half = ((offsets / widths) ** 2).sum(axis=1) / 2
        heights = table[:, 1] * (half < 6.25) / (1 - floor)
        shapes, energy = heights * np.exp(-half), heights @ (np.exp(-half) - floor)
        rows.append((energy, shapes @ offsets / widths**2, shapes @ ((offsets / widths) ** 2 - 1) / widths**2))
        if frame and frame % 3 == 0:
            hills.append([T[frame], round(math.exp(-energy / (2.5 * (factor - 1))), 6) if factor > 1 else 1.2, *place])
    return np.array(hills), *map(np.array, zip(*rows, strict=True))


def hills_file(hills, widths, factor=1.0, settings=""):
    names = ["d", "x"][: len(widths)]
    columns = {"time": hills[:, 0]} | dict(zip(names, hills[:, 2:].T, strict=True))
    columns |= {f"sigma_{name}": width for name, width in zip(names, widths, strict=True)}
    return table(
        columns | {"height": hills[:, 1] * (factor / (factor - 1) if factor > 1 else 1), "biasf": factor}, settings
    )


@pytest.mark.parametrize(
    ("widths", "factor", "stretched", "periodic", "printed"),
    [
        ([0.03], -1, False, False, False),
        ([0.03], 8, True, False, True),
        ([0.05], 1, False, True, False),
        ([1.0], 5, False, True, True),
        ([0.04, 0.06], 10, True, True, True),
    ],
)
def test_hills(write, widths, factor, stretched, periodic, printed):
    first = np.round(wrapped(3 + (D - 1) * (15 if widths[0] == 1 else 1)), 6) if periodic else D
    values, widths = np.column_stack([first, X])[:, : len(widths)], np.array(widths)
    hills, energy, force, stiffness = metadynamics(values, widths, factor, stretched, periodic)
    settings = "#! SET kerneltype stretched-gaussian\n" * stretched + CIRCLE * periodic
    write(hills_file(hills, widths, factor, settings), "HILLS.1")
    columns = {"d": first, "x": X} | ({"m.bias": energy, "m.rct": T} if printed else {})
    ensemble = ml.read(write(colvar(columns, CIRCLE * periodic), "COLVAR.1"), ["d", "x"][: len(widths)])
    assert_bias(ensemble, force.squeeze(), stiffness.squeeze())


@pytest.mark.parametrize("start", [0.0, 15.0])
def test_a_restart_feels_all_earlier_hills(write, start):
    widths = np.array([0.03])
    before, energy, force, stiffness = metadynamics(D[:, None], widths)
    after, *later = metadynamics(X[:, None] - 1, widths, earlier=before)
    after = after[len(before) :] + np.array([start, 0, 0])
    write(hills_file(before, widths) + hills_file(after, widths), "HILLS")
    path = write(colvar({"m.bias": energy}) + colvar({"time": start + T, "d": X - 1, "m.bias": later[0]}), "cv.dat")
    kept = round(10 * start) or None
    assert_bias(ml.read(path), np.append(force[:kept], later[1]), np.append(stiffness[:kept], later[2]))


def test_hills_that_are_not_the_runs_own(write, tmp_path):
    widths = np.array([0.03])
    hills, energy, force, stiffness = metadynamics(D[:, None], widths)
    named = write(hills_file(hills, widths), "kernels")
    run = write(colvar({"m.bias": energy}), "run")
    assert not main(["project", str(run), "--hills", str(named), "-o", str(tmp_path / "cv.npz")])
    assert_bias(ml.read(tmp_path / "cv.npz"), force[:, 0], stiffness[:, 0])
    with pytest.raises(ml.InputError, match="saved ensemble takes no forces"):
        ml.read(tmp_path / "cv.npz", forces=named)
    with pytest.raises(ml.InputError, match=r"miss m\.bias by 9 %"):
        ml.read(write(colvar({"m.bias": 1.1 * energy})), forces=named)
    with pytest.raises(ml.InputError, match="the hills of kernels act on d"):
        ml.read(write(colvar({"x": X})), "x", forces=named)
    write(hills_file(hills, widths), "HILLS")
    assert ml.read(write(colvar({"d": X}), "unbiased")).notes == ()
    with pytest.warns(ml.InputWarning, match="do not lie where the run was"):
        other = ml.read(write(colvar({"d": X - 1}), "COLVAR"))
    assert (other.bias, other.bias_columns) == (None, ("HILLS",))


def test_two_files_of_hills_of_which_one_has_a_printed_energy(write):
    widths = np.array([0.03])
    first, energy, *on_d = metadynamics(D[:, None], widths)
    second, _, *on_x = metadynamics(X[:, None], widths)
    files = [
        write(hills_file(first, widths), "HILLS_a"),
        write(hills_file(second, widths).replace("d ", "x "), "HILLS_b"),
    ]
    ensemble = ml.read(write(colvar({"x": X, "metad.bias": energy}), "run"), ["d", "x"], forces=files)
    assert_bias(ensemble, *map(np.hstack, zip(on_d, on_x, strict=True)))
