"""Single jobs, with real GROMACS."""

from dataclasses import replace

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.campaign.engine.gromacs import GromacsError, same_tpr
from mdlangevin.campaign.engine.md import STRUCTURE, Start, _template, point_file, read_states, write_states
from mdlangevin.campaign.jobs import Job, Shot, run_job
from mdlangevin.campaign.pull import Pull
from mdlangevin.campaign.shooting_points import Spring
from mdlangevin.campaign.system import half_file
from mdlangevin.sampling.flux import first_exit

from .conftest import BUTANE, MDP, PROGRAMS, needs_gromacs, system_of, torsion, write_molecule

pytestmark = needs_gromacs


@pytest.mark.parametrize("integrator", ["md", "md-vv"])
def test_the_halves_are_one_path_of_the_integrator(integrator, tmp_path):
    """The second difference across the start is then that of its neighbours; reversing v(-dt/2) would double it."""
    mdp = f"integrator = {integrator}\ndt = 0.002\nconstraints = all-bonds\nlincs-order = 8\n"
    files = write_molecule(tmp_path / "in", mdp)
    system = system_of(files, lambda u: ml.Angle(u.atoms[:3]), (1.0, 3.0), tmp_path, 300)
    start = system.state(STRUCTURE)
    axis = start.x[2] - start.x[1]  # bend the molecule, so that there is a force to miss
    start.x[0] -= 0.3 * axis
    write_states(point_file(tmp_path, STRUCTURE), [start])
    run_job(system, Job("shots/one", STRUCTURE, (), Shot(4, 1)), 1, 0)
    forward, backward = system.halves("shots/one")
    bends = np.diff(np.r_[backward[:0:-1], forward], 2)
    assert abs(bends[3]) > 2e-3
    assert bends[3] == pytest.approx((bends[2] + bends[4]) / 2, rel=0.15)


@pytest.mark.parametrize(
    ("cv", "basins", "goal"),
    [
        (torsion, (-2.6, -1.5), -2.0),
        (lambda u: ml.Angle(u.atoms[:3]), (1.7, 2.4), 2.2),
        (lambda u: ml.ComDistance(*u.residues[:2]), (0.5, 1.0), 0.7),
        (lambda u: ml.AxisDistance(*u.residues[:2], "z"), (-0.5, 0.5), -0.3),
        (lambda u: ml.AxisDistance(*u.residues[:2], "xy"), (0.5, 1.0), 0.7),
    ],
)
def test_the_spring_takes_each_kind_of_cv_to_its_place(cv, basins, goal, tmp_path):
    files = [BUTANE / name for name in ("equilibrated.gro", "liquid.top", "md.mdp")]
    system = system_of(files, cv, basins, tmp_path)
    run_job(system, Job("shots/one", *Spring(Pull(system)).approach(goal, STRUCTURE, 1.0, 0), Shot(1, 1)), 1, 0)
    spread = max(system.thermal_speed("shots/one") * system.step / 0.3, system.width / 100)
    assert system.value_at("shots/one") == pytest.approx(goal, abs=5 * spread)
    velocities = read_states(point_file(tmp_path, "shots/one"))[0].v
    temperature = np.mean(velocities**2 / system.engine.inverse_masses) / ml.units.BOLTZMANN
    assert temperature == pytest.approx(300, rel=4 * np.sqrt(2 / velocities.size))


@pytest.mark.parametrize("gmx", PROGRAMS)
def test_a_tpr_with_another_start_is_the_one_that_grompp_makes(gmx, tmp_path):
    files = write_molecule(tmp_path / "in", f"{MDP}verlet-buffer-tolerance = -1\nrlist = 1.1\n")
    engine = system_of(files, torsion, (1.5, 2.6), tmp_path, gmx=gmx).engine
    text, first = engine.mdp.text({"nsteps": 7}), read_states(point_file(tmp_path, STRUCTURE))[0]
    start = Start(first.x + 0.1, engine.thermal(first, np.random.default_rng(1)).v, 1.1 * first.box, 12345)
    with engine.scratch() as scratch:
        (scratch / "ours.tpr").write_bytes(_template(engine, text).starting(start))
        for seed, same in ((12345, True), (12346, False)):
            engine.grompp(scratch, text, start._replace(seed=seed))
            assert same_tpr(engine.program, scratch / "ours.tpr", scratch / "topol.tpr") == same


def test_a_half_that_is_made_in_stretches_is_one_run_and_ends_at_its_stop(tmp_path):
    files = write_molecule(tmp_path / "in", "integrator = md\ndt = 0.002\nconstraints = all-bonds\nlincs-order = 8\n")
    system = system_of(files, torsion, (1.5, 2.6), tmp_path, 300)
    stops = system.value_at(STRUCTURE) + np.array([-0.12, 0.12])
    record = run_job(system, Job("shots/parts", STRUCTURE, (), Shot(2, 1, tuple(stops), 8)), 1, 0)
    run_job(system, Job("shots/whole", STRUCTURE, (), Shot(512, 1)), 1, 0)
    halves = system.halves("shots/parts")
    for parts, whole in zip(halves, system.halves("shots/whole"), strict=True):
        frame, side = first_exit(parts, stops, 2 * np.pi)
        assert side and 2 < len(parts) // 2 <= frame
        np.testing.assert_allclose(parts, whole[: len(parts)], atol=2e-3)
    assert record.picoseconds == pytest.approx(0.002 * sum(len(run) - 1 for run in halves))
    read = ml.ShootingAnalysis(system.cv, half_file(tmp_path, "shots/parts", "fwd")).run().results.ensemble
    assert (len(read), read.dt, read.n_frames) == (1, 0.002, len(halves[0]))


def test_a_spring_on_another_value_than_the_cv_is_refused(tmp_path):
    system = system_of(write_molecule(tmp_path / "in"), torsion, (1.5, 2.6), tmp_path)
    leg = Pull(system).hold(3.0, 0.1, 10)
    other = replace(leg, settings={**leg.settings, "pull-coord1-groups": "2 1 1 3 3 4"})
    with pytest.raises(ml.InputError, match="pull code has"):
        run_job(system, Job("windows/one", STRUCTURE, (other,)), 1, 0)


def test_a_crash_says_why_and_leaves_no_shot(tmp_path):
    files = write_molecule(tmp_path / "in", MDP.replace("0.004", "0.2").replace("nstlist = 40", "nstlist = 1"))
    system = system_of(files, torsion, (1.5, 2.6), tmp_path)
    with pytest.raises(GromacsError, match=r"(?is)mdrun.*(lincs|constraint|not numbers)"):
        run_job(system, Job("shots/one", STRUCTURE, (), Shot(5000, 10)), 1, 0)
    assert not list(tmp_path.glob("shots/*"))


def test_a_folder_of_other_shots_is_left_alone(molecule, tmp_path):
    (tmp_path / "shots").mkdir()
    with pytest.raises(ml.InputError, match="no campaign made it"):
        ml.shoot(*molecule, torsion, (1.5, 2.6), tmp_path)
    with pytest.raises(ml.InputError, match="no such program"):
        ml.shoot(*molecule, torsion, (1.5, 2.6), tmp_path / "out", gmx="no-gmx")
