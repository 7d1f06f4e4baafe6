"""The input of PLUMED or Colvars tells a run's units and biases; a bias that gives no force marks the run."""

import math
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.cli import main

from .. import known
from .test_plumed_biases import D, N, X, assert_bias, colvar

pytestmark = pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")
CVS, PRINT = "d: DISTANCE ATOMS=1,2\nx: DISTANCE ATOMS=1,3\n", "PRINT ARG=d,x STRIDE=50 FILE=COLVAR\n"


def applied(path="applied.dat"):
    """Take PLUMED's own forces out of the folder."""
    forces = np.loadtxt(path)[:, 1:].squeeze()
    Path(path).unlink()
    return forces


def drop_last_column(path):
    lines = path.read_text().splitlines()
    path.write_text("".join((line if "SET" in line else line.rpartition(" ")[0]) + "\n" for line in lines))


def remedies(ensemble):
    assert ensemble.bias_columns
    return " ".join(mark.remedy for mark in ensemble.bias_marks)


@pytest.mark.parametrize("without", ["", "plumed.dat"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plumed_cv_label", {}),
        ("plumed_two_metad", {"column": ["phi", "psi"]}),
        ("plumed_two_metad", {"column": ["phi", "psi"], "forces": "HILLS*"}),
    ],
)
def test_rebuilt_forces_are_those_of_plumed(sample, name, options, without):
    sample(name, without)
    theirs, ensemble = applied(), ml.read("COLVAR", **options)
    assert ensemble.bias_columns == ()
    np.testing.assert_allclose(ensemble.bias[0].force, theirs, atol=1e-3 * abs(theirs).max())


@pytest.mark.parametrize("without", ["", "plumed.dat"])
@pytest.mark.parametrize("name", ["plumed_biasfactor_1", "plumed_empty_hills"])
def test_hills_that_exert_no_force(sample, name, without):
    sample(name, without, "applied.dat")
    ensemble = ml.read("COLVAR")
    assert (ensemble.bias, ensemble.bias_columns, ensemble.notes) == (None, (), ())
    drop_last_column(Path("COLVAR"))
    for path in Path().glob("plumed.dat"):
        path.write_text(path.read_text().replace(",metad.bias", ""))
    ensemble, may_be_lost = ml.read("COLVAR"), without and name == "plumed_empty_hills"
    assert (ensemble.bias, ensemble.bias_columns) == (None, ("HILLS",) if may_be_lost else ())


@pytest.mark.parametrize(("name", "cvs"), [("plumed_pbmetad", ["phi", "psi"]), ("plumed_grid_restart", ["phi"])])
def test_what_the_hills_do_not_tell_is_printed_or_marked(sample, name, cvs):
    sample(name)
    np.testing.assert_array_equal(ml.read("COLVAR", cvs).bias[0].force, np.loadtxt("applied.dat")[:, 1:].squeeze())
    Path("applied.dat").rename("moved")
    assert f"add `DUMPFORCES ARG={','.join(cvs)} STRIDE=10 FILE=forces.dat`" in remedies(ml.read("COLVAR", cvs))
    Path("plumed.dat").unlink()
    assert "show more than these hills to have acted" in remedies(ml.read("COLVAR", cvs))
    with pytest.raises(ml.InputError, match="DUMPFORCES"):
        ml.read("COLVAR", cvs, forces="HILLS*")
    named = ml.read("COLVAR", cvs, forces="moved")
    assert named.bias_columns == ()
    np.testing.assert_array_equal(named.bias[0].force, applied("moved"))
    with pytest.raises(ml.InputError, match="does not hold the force on phi"):
        ml.read("COLVAR", cvs, forces="COLVAR")


def test_walkers_that_read_each_other_by_wall_time(sample):
    sample("plumed_walkers_async", "applied.dat")
    ensemble = ml.read("w*/COLVAR", forces="HILLS.*")
    assert (ensemble.profile_only, ensemble.bias[0].has_force) == ((True, True), False)
    np.testing.assert_array_equal(ensemble.bias[1].energy, np.loadtxt("w1/COLVAR")[:, 2])
    with pytest.raises(ml.InputError, match=r"only the energy of the bias is known.*DUMPFORCES"):
        ml.fit(ensemble, temperature=300)
    for path in Path().glob("w*/COLVAR"):
        drop_last_column(path)
    for _ in range(2):
        assert "walkers read each other's hills" in remedies(ml.read("w*/COLVAR"))
        for path in Path().glob("w*/plumed.dat"):
            path.unlink()


def test_walkers_in_step(sample):
    sample("walkers_printed_bias")
    confirmed = ml.read("COLVAR.*", forces="HILLS.*")
    assert (len(confirmed), confirmed.bias_columns) == (3, ())
    assert ml.read("COLVAR.*").bias == confirmed.bias
    for walker, bias in enumerate(confirmed.bias):
        table = np.loadtxt(f"COLVAR.{walker}.gz")
        np.testing.assert_allclose(bias.energy, table[:, 2], atol=2e-3)
        np.savetxt(f"COLVAR.{walker}.gz", table[:, :2], "%f", header="! FIELDS time d", comments="#")
    assert "walkers read each other's hills" in remedies(ml.read("COLVAR.*"))
    for path in Path().glob("HILLS.*"):
        path.unlink()
    Path("shared").rename("HILLS")
    for bias, expected in zip(ml.read("COLVAR.*").bias, confirmed.bias, strict=True):
        np.testing.assert_allclose(bias.force, expected.force, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "files"), [("plumed_kcal", "COLVAR.gz"), ("walkers_printed_bias", "COLVAR.*")])
def test_the_barrier_under_metadynamics(sample, name, files):
    sample(name)
    barrier = ml.fit(ml.read(files), temperature=300).free_energy_difference(0.35, 0.5)
    assert abs(barrier.value - 4.01) < 2 * barrier.error < 1


def test_the_energy_alone_gives_the_profile():
    whole = ml.read(Path(__file__).parents[2] / "data/peptide/metadynamics/COLVAR", "phi", temperature=300)
    alone = whole.replace(bias=[ml.RecordedBias(None, energy=whole.bias[0].energy)])
    assert (alone.profile_only, alone.replace(bias=whole.bias).profile_only) == ((True,), (False,))
    model, expected = ml.fit(alone), ml.fit(whole, method="profile")
    assert not model.has_dynamics
    assert model.free_energy_difference(-1.4, 1.0).value == pytest.approx(
        expected.free_energy_difference(-1.4, 1.0).value, abs=1e-6
    )


def test_units_come_from_the_options_or_else_the_input(sample):
    sample("plumed_kcal")
    table, ensemble = np.loadtxt("COLVAR.gz"), ml.read("COLVAR.gz")
    assert (ensemble.units, ensemble.assumed) == (("nm",), ())
    np.testing.assert_allclose(ensemble.runs[0], table[:, 1] / 10)
    np.testing.assert_allclose(ensemble.bias[0].energy, 4.184 * table[:, 2], atol=2e-3)
    np.testing.assert_allclose(ml.read("COLVAR.gz", energy_unit="kJ/mol").bias[0].force, ensemble.bias[0].force / 4.184)
    Path("plumed.dat").unlink()
    assert "the energies of the bias are in kJ/mol (--input-energy-unit)" in ml.read("COLVAR.gz").assumed
    assert not main(["project", "COLVAR.gz", "--unit", "A", "--input-energy-unit", "kcal/mol", "--time-unit", "ps"])
    assert (ml.read("cv.npz").bias, ml.read("cv.npz").assumed) == (ensemble.bias, ())
    for option in ("time_unit", "energy_unit"):
        with pytest.raises(ml.InputError, match=r"must be .* not 'furlong'"):
            ml.read("COLVAR.gz", **{option: "furlong"})


def test_units_of_time(sample):
    sample("plumed_fs")
    assert (ml.read("COLVAR").dt, ml.read("COLVAR").notes) == (0.02, ())
    assert "took the UNITS of plumed.dat" in ml.read(Path("COLVAR").rename("renamed")).notes[0]
    sample("plumed_driver_stride")
    assert "the times have no unit" in ml.read("COLVAR").notes[0]
    assert ml.read("COLVAR").assumed == ("the time is in ps, so that frames are 10 ps apart (--time-unit, --dt)",)
    assert (ml.read("COLVAR", time_unit=0.002).dt, ml.read("COLVAR", time_unit=0.002).notes) == (0.02, ())


@pytest.mark.parametrize(
    "bias",
    [
        "r: RESTRAINT ARG=d AT=1.1 KAPPA=300",
        "restraint arg=d at=1.1 kappa=300 label=r # METAD ARG=x",
        "r: RESTRAINT ...\n ARG={d} # AT=2\n\n AT=@replicas:0.9,1.1 KAPPA=@replicas:{\n{1}\n{3e2} }\n... RESTRAINT",
        "INCLUDE FILE=more.inc",
        "RESTRAINT ARG=d AT=1.1 KAPPA=100\nRESTRAINT ARG=d AT=1.1 KAPPA=200\nf: NEW_FUNCTION ARG=x\nDUMPFOO ARG=f",
    ],
)
def test_spellings_of_a_restraint_that_prints_nothing(write, bias):
    write("RESTRAINT ARG=d AT=1.1 KAPPA=300", "more.inc")
    write(f"{CVS}{bias}\n{PRINT}ENDPLUMED\nMETAD ARG=d\n", "input.txt")
    assert_bias(ml.read(write(colvar({"x": X}), "COLVAR.1"), "d"), -300 * (D - 1.1), 300)


@pytest.mark.parametrize(
    ("bias", "remedy"),
    [
        ("o: OPES_METAD ARG=d PACE=500 BARRIER=40", "DUMPFORCES ARG=d STRIDE=50 .* or o.bias to its PRINT"),
        ("NOT_YET_INVENTED ARG=d", "DUMPFORCES"),
        ("RESTRAINT ARG=d AT=1 KAPPA=5 STRIDE=4", "DUMPFORCES"),
        ("UPPER_WALLS ARG=x AT=2 KAPPA=5", "it acts on x"),
        ("f: COMBINE ARG=d,x PERIODIC=NO\nBIASVALUE ARG=f", "it acts on x"),
        ("METAD ARG=d PACE=500 SIGMA=1 HEIGHT=1", "its hills are not in HILLS"),
        ("INCLUDE FILE=lost.dat", "lost.dat is missing"),
    ],
)
def test_any_other_bias_marks_the_run(write, bias, remedy):
    write(f"{CVS}{bias}\n{PRINT}", "plumed.dat")
    with pytest.warns(ml.InputWarning, match=remedy):
        ensemble = ml.read(write(colvar({"x": X}), "COLVAR"), "d")
    assert (ensemble.bias, len(ensemble.bias_columns)) == (None, 1)
    accounted = ensemble.replace(bias=[ml.HarmonicBias(1, 5)]).bias_columns == ()
    assert accounted == bias.startswith("RESTRAINT")


def test_the_energy_of_opes(write):
    write(f"{CVS}o: OPES_METAD ARG=d PACE=500 BARRIER=40\nPRINT ARG=d,o.* FILE=COLVAR", "plumed.dat")
    ensemble = ml.read(write(colvar({"o.bias": X, "o.rct": N, "o.nker": N}), "COLVAR"))
    assert (ensemble.bias_columns, ensemble.bias) == ((), (ml.RecordedBias(None, energy=X),))


def test_kernels_that_the_run_laid_mark_it(write):
    write(colvar({"sigma_d": 0.1, "height": 1, "logweight": 0}), "KERNELS")
    assert "the kernels of OPES" in remedies(ml.read(write(colvar({}), "COLVAR")))
    assert ml.read(write(colvar({"d": X - 1}), "unbiased")).notes == ()


def test_an_unlabelled_bias_never_counts_twice(write):
    biases = f"{CVS}RESTRAINT ARG=d AT=1.1 KAPPA=300\nUPPER_WALLS ARG=d AT=5 KAPPA=1\n"
    path = write(colvar({"@2.bias": 150 * (D - 1.1) ** 2, "@3.bias": 0}), "COLVAR")
    write(f"{biases}PRINT ARG=d,*.bias FILE=COLVAR", "plumed.dat")
    assert_bias(ml.read(path), -300 * (D - 1.1), 300)
    write(f"{biases}PRINT ARG=d,@2.bias FILE=COLVAR", "plumed.dat")
    ensemble = ml.read(write(colvar({"@2.bias": 150 * (D - 1.1) ** 2}), "COLVAR"))
    assert_bias(ensemble, -300 * (D - 1.1), 300, ("RESTRAINT in plumed.dat", "UPPER_WALLS in plumed.dat"))


def test_a_window_with_a_restraint_on_each_cv(write):
    write(f"{CVS}RESTRAINT ARG=d AT=1 KAPPA=120\nRESTRAINT ARG=x AT=2 KAPPA=50\n{PRINT}", "plumed.dat")
    write(colvar({"x": X}), "COLVAR")
    assert ml.read_windows(write("COLVAR 1 2 120 50\n"), ["d", "x"]).bias_columns == ()


def test_an_input_that_may_be_of_another_run_gives_no_force(write):
    source = write(f"{CVS}RESTRAINT ARG=d AT=1.1 KAPPA=300\n{PRINT}", "plumed.dat")
    path = write(colvar({"x": X}), "window7")
    assert "plumed.dat with forces (--forces) if it is this run's" in remedies(ml.read(path, "d"))
    assert_bias(ml.read(path, "d", forces=source), -300 * (D - 1.1), 300)
    assert ml.read(write(colvar({}), "other columns")).notes == ()
    write(CVS + PRINT.replace("COLVAR", "window7"), "free.dat")
    assert ml.read(path, "d").notes == ()


@pytest.mark.parametrize(
    ("more", "spring", "left"),
    [("", 120, ()), ("", 500, ("RESTRAINT in p.dat",)), ("OPES_METAD ARG=d", 120, ("OPES_METAD in p.dat",))],
)
def test_the_input_of_a_window_is_held_against_the_list(write, more, spring, left):
    write(f"{CVS}RESTRAINT ARG=d AT=1 KAPPA=120\n{more}\n{PRINT}", "p.dat")
    write(colvar({"x": X}), "COLVAR")
    windows = ml.read_windows(write(f"# file centre (nm) spring (kJ/mol/nm^2)\nCOLVAR 1 {spring}\n"), "d")
    assert (windows.bias, windows.bias_columns) == ((ml.HarmonicBias(1, spring),), left)


def test_colvars_degrees_and_time_step(sample):
    sample("colvars_degrees")
    ensemble = ml.read("run.colvars.traj")
    assert (ensemble.dt, ensemble.units, ensemble.period, ensemble.notes) == (0.02, ("rad",), math.tau, ())
    assert ensemble.runs[0][0] == pytest.approx(math.radians(-118.121291510168))
    sample("colvars_degrees", "colvars.in")
    assert "Colvars prints angles in degrees" in ml.read("run.colvars.traj").notes[0]


def test_colvars_force_on_a_long_name(sample):
    sample("colvars_long_name", "colvars.in")
    ensemble = ml.read("run.colvars.traj", dt=0.02)
    offsets = np.degrees(ensemble.runs[0]) + 60
    assert ensemble.bias_columns == ()
    np.testing.assert_allclose(ensemble.bias[0].force, np.degrees(-0.1 * offsets), rtol=1e-9)
    np.testing.assert_allclose(ensemble.bias[0].energy, 0.05 * offsets**2, rtol=1e-9)
    assert ml.read("run.colvars.traj", forces="run.tpr").bias_columns == ()
    sample("colvars_long_name", "run.tpr")  # only that shows the engine, and so the unit of energy
    assert "--input-energy-unit" in remedies(ml.read("run.colvars.traj"))
    np.testing.assert_allclose(
        ml.read("run.colvars.traj", energy_unit="kcal/mol").bias[0].force, 4.184 * ensemble.bias[0].force
    )


@pytest.mark.parametrize("without", [(), ("colvars.in",), ("*.state",), ("colvars.in", "*.state")])
def test_a_colvars_bias_that_prints_nothing(sample, without):
    sample("colvars_unseen_bias", *without)
    Path("run.colvars.metadynamics1.hills.traj").touch()
    assert "outputAppliedForce on" in remedies(ml.read("run.colvars.traj", dt=0.02, unit="deg"))


def test_the_energy_of_a_colvars_bias(sample):
    sample("colvars_long_name")
    table = np.loadtxt("run.colvars.traj")
    np.savetxt("run.colvars.traj", table[:, [0, 1, 3]], header="step phi_backbone_of_alani E_restraint_on_phi_ba")
    assert ml.read("run.colvars.traj").bias == (ml.RecordedBias(None, energy=table[:, 3]),)


def test_a_mark_makes_the_fit_bad_unless_it_is_ignored(write):
    times, rows = 0.02 * np.arange(101), known.double_well(60, 2, 0.02, seed=1).runs
    text = "".join(f"{t:.2f} {q:.6f} {t}\n" for run in rows for t, q in zip(times, run, strict=True))
    path = write(f"#! FIELDS time d b.bias\n{text}")
    for forces, verdicts in ((None, ["bad"]), (False, [])):
        ensemble = ml.read(path, forces=forces)
        model = ml.fit(ensemble, memory=0, friction="constant")
        found = [finding for finding in ml.diagnose(model, ensemble).findings if finding.check == "Bias"]
        assert [finding.level for finding in found] == verdicts
        assert all("DUMPFORCES ARG=d" in finding.remedy for finding in found)
        assert model.summary().count("assumed: the time is in ps") == 1
        assert ("ignored as told (--no-forces): b.bias" in model.summary()) == (forces is False)
