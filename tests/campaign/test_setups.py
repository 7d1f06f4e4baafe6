"""Inputs and machines as people have them, with real GROMACS. All that is refused is refused before any MD."""

import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.campaign.engine.gromacs import Build, run_tool
from mdlangevin.campaign.engine.md import STRUCTURE
from mdlangevin.campaign.jobs import Job, Shot, run_job
from mdlangevin.campaign.manifest import Manifest
from mdlangevin.cli import main

from .conftest import (
    MDP,
    PROGRAMS,
    TORSION,
    arguments,
    needs_gromacs,
    system_of,
    torsion,
    wrapped_gmx,
    write_molecule,
)

pytestmark = [needs_gromacs, pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")]
PEPTIDE = Path(__file__).parent / "samples" / "gly_phe_gly.pdb"  # heavy atoms, built from usual bonds and angles
RESTRAINTS = "#ifdef POSRES\n[ position_restraints ]\n; atom, function, springs\n1 1 1e4 1e4 1e4\n#endif\n"


def notes_of(folder):
    return " ".join(Manifest.open(folder).notes)


def energies(gmx, files, folder):
    """The terms of the potential energy in the first frame, as mdrun logs them."""
    folder.mkdir()
    inputs = "-c", files[0], "-p", files[1], "-f", files[2]
    run_tool(gmx, "grompp", *inputs, "-maxwarn", "9", folder=folder)
    run_tool(gmx, "mdrun", "-nsteps", "0", *Build.find(gmx).one_core(exact=True), folder=folder)
    return (folder / "md.log").read_text().partition("Energies (kJ/mol)")[2].partition("Kinetic")[0].split()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("annealing = single\nannealing-npoints = 2\nannealing-time = 0 1\nannealing-temp = 300 310", "annealing"),
        ("Electric_Field_Z = 0.1 50 0 0", "electric field along z that changes"),
        ("electric-field-x = 0.1 0 1 0.5", "electric field along x that changes"),
        ("acc-grps = System\naccelerate = 0 0 1e-2", "an acceleration"),
        ("cos-acceleration = 0.1", "cosine acceleration"),
        ("deform = 0 0 0 0.01 0 0", "deformation of the box"),
        ("free-energy = yes\ninit-lambda = 0\ndelta-lambda = 1e-4", "lambda that changes"),
        ("free-energy = expanded", "expanded ensemble"),
        ("swapcoords = Z", "swaps of ions"),
        ("freezegrps = System\nfreezedim = Y Y Y", "freezes every atom"),
        ("rvdw = big", r"(?s)grompp failed.*rvdw"),
    ],
)
def test_an_mdp_file_that_cannot_serve_is_refused(lines, message, tmp_path):
    gmx = wrapped_gmx(tmp_path / "gmx", '[ "$1" = mdrun ] && exit 9')
    with pytest.raises(ml.InputError, match=message):
        files = write_molecule(tmp_path / "in", f"{MDP}{lines}\n")
        ml.shoot(*files, torsion, (1.5, 2.6), tmp_path / "out", gmx=gmx, temperature=300)


def test_grompp_does_not_yield_to_other_work_on_a_busy_machine(tmp_path):
    gmx = wrapped_gmx(tmp_path / "gmx", f'echo "$@" >> "{tmp_path}/calls"')
    system_of(write_molecule(tmp_path / "in"), torsion, (1.5, 2.6), tmp_path / "out", gmx=gmx)
    calls = [line for line in (tmp_path / "calls").read_text().splitlines() if line.startswith("grompp")]
    assert calls and all("-nice 0" in line for line in calls)


def test_the_zeros_of_a_full_mdp_file_drive_nothing(tmp_path):
    lines = (
        "deform = 0 0 0 0 0 0\ncos-acceleration = 0\nelectric-field-x = 0 0 0 0\nfree-energy = no\ndelta-lambda = 0\n"
    )
    system_of(write_molecule(tmp_path / "in", MDP + lines), torsion, (1.5, 2.6), tmp_path)
    assert "field" not in notes_of(tmp_path)


def test_a_static_field_is_kept_and_said(tmp_path):
    system_of(write_molecule(tmp_path / "in", f"{MDP}electric-field-y = 0.25 0 0 0\n"), torsion, (1.5, 2.6), tmp_path)
    assert "static electric field of 0.25 V/nm acts along y" in notes_of(tmp_path)
    assert "E0 = 0.25" in " ".join(run_tool("gmx", "dump", "-s", "topol.tpr", folder=tmp_path / "setup").split())


@pytest.mark.parametrize(("time", "cautioned"), [(0.1, True), (1.0, False)])
def test_a_tight_thermostat_gets_a_caution_on_the_rate(time, cautioned, tmp_path):
    mdp = MDP.replace("integrator = sd", "tcoupl = v-rescale").replace("0.25", str(time))
    system_of(write_molecule(tmp_path / "in", mdp), torsion, (1.5, 2.6), tmp_path)
    assert ("may change the friction and the rate" in notes_of(tmp_path)) == cautioned


def test_position_restraints_are_said_and_hold_to_their_reference(tmp_path):
    plain = write_molecule(tmp_path / "in")
    with (plain[1].parent / "alkane.itp").open("a") as stream:
        stream.write(RESTRAINTS)
    files = [*plain[:2], tmp_path / "in" / "posres.mdp"]
    files[2].write_text(f"{MDP}define = -DPOSRES\ncomm-mode = none\n")
    for name, own in (("free", plain), ("left over", files)):
        system_of(own, torsion, (1.5, 2.6), tmp_path / name)
    assert "position restraints" not in notes_of(tmp_path / "free")
    assert "position restraints are on" in notes_of(tmp_path / "left over")

    universe = ml.load_universe(files[0])
    universe.atoms.translate([3.0, 0, 0]).write(tmp_path / "moved.gro")
    system = system_of(files, torsion, (1.5, 2.6), tmp_path / "meant", reference=tmp_path / "moved.gro")
    assert "position restraints" not in notes_of(tmp_path / "meant")
    with system.engine.scratch() as scratch:
        first, last = system.engine.run(scratch, system.state(STRUCTURE), 2500, 1, {})
    assert (last.x[0] - first.x[0] + 1) % first.box[0, 0] - 1 == pytest.approx([0.3, 0, 0], abs=4 * np.sqrt(2.5 / 1e4))


def test_frozen_atoms_have_no_velocity_no_temperature_and_no_part_in_the_mass(tmp_path):
    mdp = "integrator = sd\ndt = 0.002\ntc-grps = Held Free\ntau-t = 1 1\nref-t = 0 300\n"
    files = write_molecule(tmp_path / "in", f"{mdp}freezegrps = held\nfreezedim = Y Y Y\n")
    (tmp_path / "groups.ndx").write_text("[ System ]\n1 2 3 4\n[ Held ]\n1\n[ Free ]\n2 3 4\n")
    span = lambda universe: ml.Distance(universe.atoms[[0, 3]])  # noqa: E731
    system = system_of(files, span, (0.31, 0.37), tmp_path / "out", index=tmp_path / "groups.ndx")
    run_job(system, Job("shots/one", STRUCTURE, (), Shot(100, 5)), 1, 0)
    assert system.engine.temperature == 300 and not system.state("shots/one").v[0].any()
    mass = system.shots({"shots/one": ("shot", None)}).topology_mass
    assert 1 / mass.inverse.mean() == pytest.approx(15.035, rel=1e-3)


@pytest.mark.parametrize("gmx", PROGRAMS)
def test_the_copy_of_the_topology_gives_the_users_energy_term_by_term(gmx, tmp_path):
    """amber14sb, new in 2026, defines a name that makes grompp reorder impropers, and `grompp -pp` drops that name.

    grompp leaves the first improper of each type alone, and in a planar group the order does not change the energy.
    So the control needs several of one type, as in the ring of an inner Phe, and atoms out of its plane.
    """
    if not shutil.which(gmx):
        pytest.skip(f"{gmx} is not installed")
    reorders = (Build.find(gmx).force_fields / "amber14sb.ff").is_dir()
    force_field = "amber14sb" if reorders else "amber99sb-ildn"
    run_tool(gmx, "pdb2gmx", "-f", PEPTIDE, "-ff", force_field, "-water", "none", folder=tmp_path)
    structure, topology, mdp = files = [tmp_path / name for name in ("conf.gro", "topol.top", "run.mdp")]
    atoms = ml.load_universe(structure).atoms
    atoms.translate(np.random.default_rng(0).normal(0.0, 0.1, (len(atoms), 3))).write(structure)
    mdp.write_text("integrator = sd\ntc-grps = System\ntau-t = 1\nref-t = 300\n")
    system_of(files, torsion, (1.5, 2.6), tmp_path / "out", gmx=gmx)
    copy, plain = tmp_path / "out" / "setup" / "topol.top", tmp_path / "plain.top"
    plain.write_text(copy.read_text().replace("#define", ";"))
    theirs, ours, without = (
        energies(gmx, [structure, each, mdp], tmp_path / f"run{number}")
        for number, each in enumerate((topology, copy, plain))
    )
    assert len(theirs) > 10 and ours == theirs
    assert (without != theirs) == reorders


def test_only_the_names_that_are_in_force_are_defined_again(tmp_path):
    files = write_molecule(tmp_path / "in", f"{MDP}define = -DGIVEN -DVALUE=3\n")
    files[1].write_text(f"#ifdef GIVEN\n#define YES\n#else\n#define NO\n#endif\n{files[1].read_text()}")
    system_of(files, torsion, (1.5, 2.6), tmp_path)
    lines = (tmp_path / "setup" / "topol.top").read_text().splitlines()
    assert [line for line in lines if line.startswith("#")] == ["#define GIVEN", "#define YES"]


@pytest.mark.parametrize("gmx", PROGRAMS)
def test_a_dry_run_says_the_cost_with_any_build_and_leaves_nothing(gmx, molecule, tmp_path, capsys):
    if not shutil.which(gmx):
        pytest.skip(f"{gmx} is not installed")
    assert main(arguments(molecule, tmp_path / "new" / "out", *TORSION, "--dry-run", "--gmx", gmx)) == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("ps of MD", "hours", "MB of disk", "1 -reprod"))
    assert ("-ntomp" in said) == (gmx == "gmx_mpi")
    assert [path.name for path in tmp_path.iterdir()] == ["my inputs"]


@pytest.mark.parametrize(("ns_a_day", "expected"), [(1e9, "-nt 1"), (1e-3, "-nt 1 -reprod")])
def test_exact_repeats_are_given_up_only_for_a_gpu_that_is_faster(ns_a_day, expected, molecule, tmp_path):
    real = shutil.which("gmx")
    lines = f"""
case "$*" in
-version*) "{real}" "$@" | sed 's/^GPU support:.*/GPU support: CUDA/'; exit;;
*-reprod*) ;;
mdrun*) "{real}" "$@"; printf "1 GPU selected for this run.\\nPerformance: {ns_a_day:.3f} 1.0\\n" > md.log; exit;;
esac"""
    cost = ml.shoot(
        *molecule, torsion, (1.5, 2.6), tmp_path / "out", gmx=wrapped_gmx(tmp_path / "gmx", lines), dry_run=True
    )
    assert cost.mdrun == expected


def test_a_full_disk_is_refused_at_first_and_stops_a_campaign_with_its_jobs_kept(molecule, tmp_path, monkeypatch):
    usage, folder = namedtuple("usage", "free"), tmp_path / "out"
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(1e6))
    with pytest.raises(ml.InputError, match="has 1 MB free"):
        ml.shoot(*molecule, torsion, (1.5, 2.6), folder)
    assert not Manifest.open(folder).jobs
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(1e6 if len(list(folder.glob("windows/*"))) > 3 else 1e9))
    with pytest.raises(ml.InputError, match="nearly full"):
        ml.shoot(*molecule, torsion, (1.5, 2.6), folder)
    assert len(Manifest.open(folder).jobs) == len(list(folder.glob("windows/*"))) > 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 50}, "budget of 50 ps is too small"),
        ({"until_rate": 25}, "such as 0.25"),
        ({"mdrun": "-nt 1 -plumed plumed.dat"}, "-plumed cannot be given"),
        ({"windows": True, "starts": "frames"}, "without windows"),
        ({"join": "shots.npz", "aimless": True}, "runs only windows"),
        ({"join": ml.Ensemble([[120.0, 110, 100]], 0.01, units="deg")}, "its CV is in deg"),
        ({"join": ml.Ensemble([[0.3, 0.4, 0.5]], 0.01)}, "no unbiased run starts between the basins"),
        ({"join": ml.Ensemble([[2.0, 2.1, 2.2]], 0.01, temperature=350)}, "run at 350 K"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message, molecule, tmp_path):
    gmx = wrapped_gmx(tmp_path / "gmx", '[ "$1" = mdrun ] && exit 9')
    with pytest.raises(ml.InputError, match=message):
        ml.shoot(*molecule, torsion, (1.5, 2.6), tmp_path / "out", gmx=gmx, **options)


def test_a_system_without_locks_is_refused_by_name(molecule, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    with pytest.raises(ml.InputError, match="runs on Linux and macOS"):
        ml.shoot(*molecule, torsion, (1.5, 2.6), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_queue_whose_workers_have_all_gone_ends_the_campaign(molecule, tmp_path):
    local = pytest.importorskip("dask_jobqueue.local")
    script = """
import sys
from mdlangevin.campaign import runner
from mdlangevin.cli import main
runner.PATIENCE = 5.0
sys.exit(main(sys.argv[1:]))
"""
    folder, quiet = tmp_path / "out", {"dashboard_address": None, "host": "127.0.0.1"}
    with local.LocalCluster(cores=1, memory="2GB", local_directory=str(tmp_path), scheduler_options=quiet) as cluster:
        cluster.scale(jobs=1)
        flags = arguments(molecule, folder, *TORSION, "--scheduler", cluster.scheduler_address)
        with subprocess.Popen([sys.executable, "-c", script, *flags], stderr=subprocess.PIPE, text=True) as process:
            while len(Manifest.open(folder).jobs) < 5:
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.1)
            cluster.scale(jobs=0)
            said = process.communicate(timeout=120)[1]
    assert process.returncode == 2 and "has had no worker for 5 s" in said
    assert len(Manifest.open(folder).jobs) >= 5
