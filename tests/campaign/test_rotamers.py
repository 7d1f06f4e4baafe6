"""Which torsions a campaign watches, and what it makes of one that is too slow."""

import numpy as np
import pytest
from MDAnalysis import Universe

import mdlangevin as ml
from mdlangevin import examples
from mdlangevin.campaign.engine.md import STRUCTURE, State, point_file, write_states
from mdlangevin.campaign.manifest import Manifest, Record
from mdlangevin.campaign.runner import rotamers_in
from mdlangevin.ensemble import Rotamers
from mdlangevin.ensemble.rotamers import free_energy_error
from mdlangevin.shooting.torsions import neighbouring_torsions

from .conftest import BUTANE, MDP, needs_gromacs, system_of, torsion

HELD_OUT, BOX = BUTANE.parents[1] / "held_out", 2.6 * np.eye(3)


def chain(*degrees):
    """The positions in nm of an alkane's carbons with these torsions."""
    x, bend = [np.zeros(3), np.array([0.154, 0, 0])], np.radians(180 - 114)
    x.append(x[1] + 0.154 * np.array([np.cos(bend), np.sin(bend), 0]))
    for angle in np.radians(degrees):
        along, normal = (x[-1] - x[-2]) / 0.154, np.cross(x[-2] - x[-3], x[-1] - x[-2])
        normal /= np.linalg.norm(normal)
        across = np.cos(angle) * np.cross(normal, along) + np.sin(angle) * normal
        x.append(x[-1] + 0.154 * (np.cos(bend) * along + np.sin(bend) * across))
    return np.array(x)


def state(x, box=BOX):
    return State(x.astype(np.float32), 0 * x, 0 * x, box)


def watched(x, cv, more_bonds=(), box=BOX):
    """The bonds, counted from one, whose torsions are watched in a chain."""
    universe = Universe.empty(len(x), trajectory=True)
    for name, values in {"names": ["C"] * len(x), "masses": [14] * len(x), "resnames": ["ALK"], "resids": [1]}.items():
        universe.add_TopologyAttr(name, values)
    universe.add_bonds([*((atom, atom + 1) for atom in range(len(x) - 1)), *more_bonds])
    found = neighbouring_torsions(universe, [cv(universe)], x, state(x, box).cell)
    return [(second + 1, third + 1) for _, second, third, _ in found.values()]


def test_the_bonds_at_a_dihedral_are_watched_and_those_between_the_ends_of_a_distance():
    octane = chain(180, 180, 60, 180, 180)
    assert watched(octane, lambda universe: ml.Dihedral(universe.atoms[2:6])) == [(2, 3), (3, 4), (5, 6), (6, 7)]
    assert watched(octane, torsion) == watched(octane, torsion, box=0 * BOX) == [(3, 4), (4, 5)]
    assert watched((octane - 0.2) % 2.6, torsion) == [(3, 4), (4, 5)]
    assert watched(octane, lambda universe: ml.Distance(universe.atoms[[0, 5]])) == [(n, n + 1) for n in range(2, 7)]


def test_rings_and_double_bonds_are_not():
    hexane = chain(180, 60, 180)
    assert watched(hexane, torsion) == [(3, 4), (4, 5)]
    assert watched(hexane, torsion, more_bonds=[(0, 5)]) == []
    hexane[4:] -= (hexane[4] - hexane[3]) * (1 - 0.134 / 0.154)
    assert watched(hexane, torsion) == [(3, 4)]


@needs_gromacs
@pytest.mark.filterwarnings("ignore::mdlangevin.InputWarning")
def test_of_a_residue_only_the_side_chains_torsions_are_watched(tmp_path):
    """Phi and psi have a planar atom, omega is an amide bond, and the methyl groups have three like rotamers."""
    files = [HELD_OUT / "leucine" / name for name in ("eq.gro", "topol.top", "run.mdp")]
    system = system_of(files, lambda universe: ml.Distance(universe.atoms[[0, 15]]), (0.4, 0.6), tmp_path)
    assert list(system.torsions) == [
        "N-CA-CB-CG of LEU 2 (atoms 7, 9, 11, 14)",
        "CA-CB-CG-CD1 of LEU 2 (atoms 9, 11, 14, 16)",
    ]


def test_a_change_counts_from_the_point_at_which_a_job_set_out(tmp_path):
    jobs = {"a": (STRUCTURE, -170), "b": ("a", 70), "c": (STRUCTURE, 175), "d": ("c", -65), "e": ("d", -50)}
    (tmp_path / "points").mkdir()
    for name, (_, degrees) in (jobs | {STRUCTURE: ("", 180)}).items():
        write_states(point_file(tmp_path, name), [state(chain(180, degrees))])
    manifest = Manifest(tmp_path, jobs={name: Record(parent, 0, 1.0, 0.0, []) for name, (parent, _) in jobs.items()})
    found = rotamers_in(manifest, {"first": [0, 1, 2, 3], "second": [1, 2, 3, 4]}, {})
    assert found == [("first", ((0, 0, 0), (0, 5, 0), (0, 0, 0))), ("second", ((0, 0, 0), (1, 2, 1), (0, 0, 1)))]
    manifest.jobs["a"] = Record("given/000001", 0, 1.0, 0.0, [])
    assert rotamers_in(manifest, {"first": [0, 1, 2, 3]}, {}) == []


def test_the_interval_of_a_population_holds_it_nine_times_in_ten():
    """From ten short runs that all start in trans, so that their plain histogram is far from equilibrium."""
    steps = np.array([[0.98, 0.02, 0.0], [0.01, 0.97, 0.02], [0.0, 0.01, 0.99]])  # populations 1/7, 2/7 and 4/7
    random, held = np.random.default_rng(0), []
    for _ in range(200):
        counts, now = np.zeros((3, 3), dtype=int), np.ones(10, dtype=int)
        for _ in range(100):
            before, now = now, (random.random((10, 1)) > steps[now].cumsum(axis=1)).sum(axis=1)
            np.add.at(counts, (before, now), 1)
        low, high = Rotamers.of("chi2", counts).populations[2]
        held.append(low < 4 / 7 < high)
    assert np.mean(held) == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / 200))


@pytest.mark.parametrize("persistence", [0.0, 0.9])
def test_the_error_from_rotamers_is_what_their_persistence_adds_to_the_variance_of_a_population(persistence):
    """Over n steps of a two-state chain, ln p has the variance (1 - p) / (p n) times (1 + λ) / (1 - λ)."""
    populations, steps = np.array([0.3, 0.7, 0.0]), 100_000
    flows = populations[:, None] * (persistence * np.eye(3) + (1 - persistence) * populations)
    added = 0.3 / (0.7 * steps) * ((1 + persistence) / (1 - persistence) - 1)
    one, other = (Rotamers.of(name, np.rint(steps * flows)) for name in ("chi1", "chi2"))
    assert free_energy_error([one]) == pytest.approx(np.sqrt(added), rel=0.01, abs=1e-5)
    assert free_energy_error([one, other]) == pytest.approx(np.sqrt(2 * added), rel=0.01, abs=1e-5)


@pytest.mark.parametrize("symmetry", [None, ml.Symmetry(mirror=0.0)])
def test_it_is_a_part_of_each_measured_barrier_and_is_saved(tmp_path, symmetry):
    rotamers = [Rotamers.of("chi2", [[70, 10, 0], [10, 130, 0], [0, 0, 0]])]
    plain, runs = examples.long_run(), examples.long_run().replace(rotamers=rotamers)
    before = ml.fit(plain, method="profile", symmetry=symmetry)
    ml.fit(runs, method="profile", symmetry=symmetry).save(tmp_path / "model.json")
    model, error = ml.load_model(tmp_path / "model.json"), free_energy_error(rotamers)
    a, top, b = model.states.a, model.states.top, model.states.b
    barrier, difference = model.free_energy_difference(a, top), model.free_energy_difference(a, b)
    assert barrier.value == before.free_energy_difference(a, top).value
    assert "rotamers" not in before.free_energy_difference(a, top).parts
    # Wells that mirror each other count as two samples of one, and cannot differ.
    assert barrier.parts["rotamers"] == pytest.approx(error * np.sqrt(0.75 if symmetry else 1), rel=0.02)
    assert difference.parts["rotamers"] == pytest.approx(0 if symmetry else error, abs=0.02 * error)


def write_pentane(folder, stiffness):
    """Pentane whose second torsion starts in gauche+, and has its potential scaled."""
    folder.mkdir()
    rows = [f"    1ALK     C{n}{n:5}{x:8.3f}{y:8.3f}{z:8.3f}" for n, (x, y, z) in enumerate(chain(180, 65) + 1, 1)]
    (folder / "conf.gro").write_text("\n".join(["pentane", "5", *rows, "2.6 2.6 2.6", ""]))
    terms = " ".join(str(stiffness * term) for term in (5.9038, -1.1339, 13.1588, 0))
    text = (BUTANE / "liquid.top").read_text().replace("ALK 100", "ALK 1")
    for old, new in {
        "4 CH3 1 ALK C4 4 0": "4 CH2 1 ALK C4 4 0\n5 CH3 1 ALK C5 5 0",
        "[ angles ]": "4 5 1 0.154 200000\n[ angles ]",
        "[ dihedrals ]": f"3 4 5 1 114 519.66\n[ dihedrals ]\n2 3 4 5 5 {terms}",
    }.items():
        text = text.replace(old, new)
    (folder / "topol.top").write_text(text)
    (folder / "md.mdp").write_text(MDP)
    return [folder / name for name in ("conf.gro", "topol.top", "md.mdp")]


@needs_gromacs
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mdlangevin.MdlangevinWarning")
@pytest.mark.parametrize(("stiffness", "level"), [(0.5, "good"), (4, "doubtful")])
def test_a_campaign_whose_neighbouring_torsion_is_stuck_says_so(tmp_path, stiffness, level):
    """From gauche its barrier is about 2 kT at half the stiffness, and 16 kT at four times."""
    files, folder = write_pentane(tmp_path / "inputs", stiffness), tmp_path / "out"
    study = ml.shoot(*files, torsion, (1.5, 2.6), folder, shots=40, chains=4, until=0.5, basin_runs=False)
    again = ml.diagnose(ml.load_model(folder / "model.json"), ml.read(folder))
    for diagnosis in (study.diagnosis, again):
        assert [one.level for one in diagnosis.findings if one.check == "Neighbouring torsions"] == [level]
    if level == "doubtful":
        assert study.diagnosis.profile_verdict == study.diagnosis.kinetics_verdict == "doubtful"
        assert "C2-C3-C4-C5 of ALK 1 (atoms 2, 3, 4, 5) changed rotamer 0 time" in (folder / "summary.txt").read_text(
            "utf-8"
        )
