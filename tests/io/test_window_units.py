"""Window lists in other units than ours, and windows under a second bias."""

import math
from statistics import NormalDist

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.units import thermal_energy

DEGREE = math.pi / 180
pytestmark = pytest.mark.filterwarnings("error")


def offsets(spring, count=40):
    """Values with just the spread that a spring in kJ/mol gives at 300 K."""
    normal = [NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)]
    return np.random.default_rng(0).permutation(normal) * math.sqrt(thermal_energy(300) / spring)


@pytest.fixture
def listing(write):
    """Write windows under `spring`, per squared unit of the files, and a list whose rows end in `listed`."""

    def listing(title, header, centres, spring, listed, more=lambda q, centre: [], count=40, scale=1):
        for index, centre in enumerate(centres):
            q = centre + offsets(spring, count)
            columns = [0.1 * np.arange(count), np.where(q > 180, q - 360, q), *more(q, centre)]
            text = "".join(" ".join(f"{cell:.6f}" for cell in row) + "\n" for row in zip(*columns, strict=True))
            write(f"{header}\n{text}", f"w{index}")
        return write(title + "\n" + "".join(f"w{i} {scale * c} {listed}\n" for i, c in enumerate(centres)), "list")

    return listing


def assert_bias(ensemble, centres, spring):
    np.testing.assert_allclose([bias.centre for bias in ensemble.bias], centres, rtol=1e-9)
    np.testing.assert_allclose([bias.spring for bias in ensemble.bias], spring, rtol=1e-4)
    np.testing.assert_allclose([np.median(run) for run in ensemble.runs], centres, rtol=1e-3)


@pytest.mark.parametrize(("header", "unit"), [("# t (ps) d (A)", 1), ("# t (ps) d (nm)", 0.1), ("", 1)])
@pytest.mark.parametrize(
    "title",
    [
        "# file  centre (A)  spring (kcal/mol/A^2)",
        "path r0[\u00c5] k[kcal/(mol \u00c5\u00b2)]",
        "# centres in angstrom\n# force constants in kcal mol-1 A-2",
        "# over a barrier of 40 kJ/mol\nfile center_A k_kcal_per_mol_A2",
        "# position/Ang, kappa in kcal/mol per square angstrom",
    ],
)
def test_a_header_gives_the_units_of_centres_and_springs(listing, title, header, unit):
    path = listing(title, header, [5 * unit, 5.5 * unit], 41.84 / unit**2, 10, scale=1 / unit)
    assert_bias(ml.read_windows(path), [0.5, 0.55], 4184)


@pytest.mark.parametrize("header", ["# t (ps) dihedral (deg)", ""])
@pytest.mark.parametrize(
    ("unit", "spring"), [("kcal/mol/deg^2", 0.05), ("kJ/mol/degree**2", 0.2092), ("kcal/mol/rad2", 164.14)]
)
def test_springs_of_angles(listing, header, unit, spring):
    path = listing(f"# file centre (deg) spring ({unit})", header, [60, 70], 0.2092, spring)
    assert_bias(ml.read_windows(path), np.radians([60, 70]), 686.76)


def test_a_header_in_the_code_page_of_windows(listing):
    path = listing("# file centre (\u00c5) spring (kcal/mol/\u00c5\u00b2)", "", [5, 5.5], 41.84, 10)
    path.write_bytes(path.read_bytes().decode().encode("cp1252"))
    assert_bias(ml.read_windows(path), [0.5, 0.55], 4184)


def test_ambers_force_constants_are_queried(listing):
    with pytest.warns(ml.InputWarning, match="twice rk2"):
        ml.read_windows(listing("# file centre (A) rk2 (kcal/mol/A^2)", "", [5, 5.5], 41.84, 5))


def test_springs_in_kt(listing):
    path = listing("# file centre (nm) spring (kT/nm^2)", "", [1, 1.1], 2494, 1000)
    assert_bias(ml.read_windows(path, temperature=300), [1, 1.1], 2494.3)


def test_a_comment_may_give_the_order_of_the_columns(listing, write):
    listing("", "", [1, 1.1], 2000, 2000)
    assert_bias(ml.read_windows(write("# file spring centre\nw0 2000 1\nw1 2000 1.1\n")), [1, 1.1], 2000)


def test_a_header_that_contradicts_the_files_is_refused(listing):
    with pytest.raises(ml.InputError, match="stated for a CV in deg, but the files hold one in nm"):
        ml.read_windows(listing("# file centre (deg) spring", "# t (ps) d (nm)", [1, 1.1], 2000, 2000))


@pytest.mark.parametrize(
    ("listed", "spring_unit"), [(0.5, "kcal/mol/A^2"), (2.092, "kJ/mol/A2"), (209.2, "kJ/mol/nm^2"), (0.5, "kcal/mol")]
)
def test_the_unit_of_springs_is_declared_and_the_widths_only_check_it(listing, listed, spring_unit):
    path = listing("", "", [-8, -6], 2.092, listed)
    assert_bias(ml.read_windows(path, unit="A", spring_unit=spring_unit), [-0.8, -0.6], 209.2)
    with pytest.warns(ml.InputWarning):
        default = ml.read_windows(path, unit="A", temperature=300)
    assert_bias(default, [-0.8, -0.6], 100 * listed)
    assert default.assumed[-1] == "the springs are in kJ/mol per squared angstrom (--spring-unit)"
    assert default.bias_columns == (("the width of the windows",) if listed != 2.092 else ())


def test_springs_are_in_the_energy_of_the_files(listing, write):
    path = listing("", "#! FIELDS time d", [5, 6], 41.84, 10)
    assert_bias(ml.read_windows(path, unit="A", energy_unit="kcal/mol"), [0.5, 0.6], 4184)
    write("UNITS LENGTH=A ENERGY=kcal/mol\nd: DISTANCE ATOMS=1,2\nPRINT ARG=d FILE=COLVAR\n", "plumed.dat")
    with pytest.warns(ml.InputWarning, match="took the UNITS of"):
        assert_bias(ml.read_windows(path), [0.5, 0.6], 4184)
    with pytest.raises(ml.InputError, match="unit of the springs must be"):
        ml.read_windows(path, spring_unit="N/m")


@pytest.mark.parametrize("period", [None, 360])
def test_angles_in_degrees_without_any_header(listing, period):
    path = listing("", "", [-170, 160, 175], 500 * DEGREE**2, 500)
    with pytest.warns(ml.InputWarning, match="times wider.*degrees, give unit"):
        assert ml.read_windows(path, period=period).bias_columns == ("the width of the windows",)
    with pytest.warns(ml.InputWarning, match=r"kJ/mol per rad\^2"):
        ensemble = ml.read_windows(path, period=period, unit="deg")
    assert (ensemble.units, ensemble.period, ensemble.bias_columns) == (("rad",), math.tau, ())
    assert [bias.spring for bias in ensemble.bias] == [500] * 3
    np.testing.assert_allclose([bias.centre for bias in ensemble.bias], np.radians([-170, 160, 175]))
    np.testing.assert_allclose(ensemble.runs[1], np.radians(160) + offsets(500), atol=1e-7)


@pytest.mark.parametrize(("listed", "message"), [(4000, "10 times wider"), (0.1, "20 times narrower"), (9.56, "kcal")])
def test_widths_that_do_not_fit_the_springs_are_told(listing, listed, message):
    with pytest.warns(ml.InputWarning, match=message):
        ml.read_windows(listing("", "", [5, 5.5, 6, 6.5], 40, listed, count=500), temperature=300)


def test_files_in_the_wrong_order_are_queried(listing, write):
    listing("", "", [1.0, 1.2, 1.4], 4000, 4000)
    with pytest.warns(ml.InputWarning, match="right order"):
        ml.read_windows(write("w0 1.0 4000\nw2 1.2 4000\nw1 1.4 4000\n"))


@pytest.mark.parametrize("energy", [-8000, 150])
def test_with_a_temperature_the_third_column_is_the_energy(listing, energy):
    ensemble = ml.read_windows(listing("", "", [0.5, 0.6], 4000, "4000 5 300", lambda q, c: [energy + 900 * (q - c)]))
    assert_bias(ensemble, [0.5, 0.6], 4000)
    assert ensemble.temperature == 300


def test_two_cvs_with_a_temperature_and_an_energy(listing):
    path = listing("", "", [0.5, 0.6], 4000, "2 4000 4000 1 310", lambda q, c: [2 + (q - c)[::-1], -800 + q])
    ensemble = ml.read_windows(path)
    assert (ensemble.bias[0], ensemble.temperature) == (ml.HarmonicBias((0.5, 2), (4000, 4000)), 310)


def own(q, centre):
    return 1000 * (q - centre) ** 2


@pytest.mark.parametrize(
    ("names", "more", "left"),
    [
        ("us.bias us.force2", lambda q, c: [own(q, c), 4000 * own(q, c)], ()),
        ("E_harmonic1 x0_d fa_d", lambda q, c: [own(q, c) / 4.184, c + 0 * q, c - q], ()),
        ("us.bias wall.bias", lambda q, c: [own(q, c), 0 * q], ()),
        ("us.bias wall.bias", lambda q, c: [own(q, c), np.maximum(q - 1.15, 0)], ("wall.bias",)),
        ("us.bias b2.bias", lambda q, c: [own(q, c), np.arange(40)], ("b2.bias",)),
        ("us.bias", lambda q, c: [2 * own(q, c)], ("us.bias",)),
        ("us.d_cntr", lambda q, c: [c + np.arange(40) / 1000], ("us.d_cntr",)),
        ("x0_d", lambda q, c: [c + 0.05 + 0 * q], ("x0_d",)),
    ],
)
def test_only_biases_beyond_the_listed_ones_are_reported(listing, names, more, left):
    path = listing("", f"#! FIELDS time d {names}", [1, 1.1], 2000, 2000, more)
    if left:
        with pytest.warns(ml.InputWarning):
            ensemble = ml.read_windows(path)
        assert f"{left[0]} shows a bias other than" in ensemble.notes[-1]
    else:
        ensemble = ml.read_windows(path)
    assert ensemble.bias_columns == ensemble.replace(bias=ensemble.bias).bias_columns == left


def test_steering_that_ends_before_begin_does_not_count(listing):
    ramp = np.minimum(np.arange(40) / 10, 1)
    path = listing("", "#! FIELDS time d s.d_cntr s.work", [1, 1.1], 2000, 2000, lambda q, c: [c * ramp, ramp])
    assert ml.read_windows(path, begin=1).bias_columns == ()


@pytest.mark.parametrize(
    ("columns", "left"),
    [
        (["restraint.bias"], ()),
        (["E_tether", "x0_d"], ()),
        (["restraint.bias", "metad.bias", "uwall.bias"], ("metad.bias", "uwall.bias")),
        (["a.bias", "b.bias"], ("a.bias", "b.bias")),
        (["s.d_cntr", "s.work"], ("s.d_cntr", "s.work")),
    ],
)
def test_a_bias_given_later_accounts_only_for_an_umbrella(columns, left):
    ensemble = ml.Ensemble([[1.0, 1.1]], 0.1, bias_columns=columns)
    assert ensemble.replace(bias=[ml.HarmonicBias(1, 100)]).bias_columns == left
