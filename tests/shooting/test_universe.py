"""What the user has set on a Universe holds for the projection too."""

import io
import pickle

import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.coordinates.XYZ import XYZReader
from MDAnalysis.lib.util import NamedStream

import mdlangevin as ml
from mdlangevin.io.trajectory import reading

from .files import gro_frame, pair_at, project, universe_of, write_dcd, write_trr, write_xtc
from .test_programs import FRAMES, D, assert_read, pytestmark, write, write_dump, write_xyz  # noqa: F401


def distance_in(*files, **options):
    universe = universe_of([20, 30])
    universe.load_new([str(file) for file in files], **options)
    return ml.Distance(universe.atoms)


@pytest.mark.parametrize(
    ("options", "dt", "factor"),
    [({}, 0.02, 1), ({"timeunit": "ps"}, 20, 1), ({"lengthunit": "nm"}, 0.02, 10), ({"dt": 0.7}, 0.7, 1)],
)
def test_the_format_and_its_options(tmp_path, options, dt, factor):
    own, other = (write_dcd(tmp_path / name, FRAMES, 2.0, 10) for name in ("a.bin", "b.bin"))
    cv = distance_in(own, format="LAMMPS", **options)
    np.testing.assert_allclose(cv(cv.universe), factor * D, rtol=1e-5)
    for files in (None, [own, other]):
        ensemble = project(cv, files)
        assert ensemble.dt == dt
        np.testing.assert_allclose(ensemble.runs[-1], factor * D, rtol=1e-5)


def test_options_reach_workers_and_every_file_of_a_chain(tmp_path):
    files = [write_dcd(tmp_path / name, FRAMES, 2.0, 10) for name in ("a.dcd", "b.dcd")]
    analysis = ml.ShootingAnalysis(distance_in(*files, format="LAMMPS", timeunit="ps"))

    class Pickling(MDAnalysis.analysis.backends.BackendBase):
        def apply(self, func, computations):
            return [pickle.loads(pickle.dumps(func))(pickle.loads(pickle.dumps(one))) for one in computations]

    ensemble = analysis.run(backend=Pickling(1)).results.ensemble
    assert (len(ensemble), ensemble.dt) == (2, 20)


def test_the_universes_dt_is_not_passed_on_in_silence_or_to_other_formats(tmp_path):
    cv = distance_in(write_xyz(tmp_path / "a.xyz"), dt=4)
    with pytest.warns(ml.InputWarning, match=r"b\.xyz: took the frame spacing from the Universe"):
        assert project(cv, write_xyz(tmp_path / "b.xyz")).dt == 4
    assert_read(project(cv, write_xtc(tmp_path / "c.xtc", FRAMES)), 0.01)
    cv.universe.trajectory.ts.dt = 0.5
    assert project(cv).dt == 0.5


def test_a_dt_given_with_the_topology_alone(tmp_path):
    universe = ml.load_universe(write(tmp_path / "top.gro", gro_frame(FRAMES[0])), dt=0.3)
    universe.atoms.masses = [20, 30]
    assert_read(project(ml.Distance(universe.atoms), write_dump(tmp_path / "a.dump")), 0.3)


@pytest.mark.parametrize(("given", "dt"), [(0.002, 0.05), (0.4, 0.4)])
def test_the_dt_of_a_dump_is_its_md_step_unless_it_is_too_long(tmp_path, given, dt):
    assert_read(project(distance_in(write_dump(tmp_path / "a.dump"), format="LAMMPSDUMP", dt=given)), dt)


@pytest.mark.parametrize("writer", [write_xtc, write_trr])
def test_the_options_of_xtc_and_trr(tmp_path, writer):
    ending = writer.__name__[-3:]
    path = writer(tmp_path / f"a.{ending}", np.concatenate([FRAMES + 0.5 * D[:, None, None], FRAMES], axis=1))
    assert_read(project(distance_in(path, sub=np.array([3, 2]))), 0.01)
    cv = distance_in(writer(tmp_path / f"b.{ending}", FRAMES), time_offset=7.0, convert_units=False)
    analysis = ml.ShootingAnalysis(cv).run()
    assert_read(analysis.results.ensemble, 0.01)
    np.testing.assert_allclose(cv(cv.universe), D, atol=2e-6)
    np.testing.assert_allclose(analysis.times, [ts.time for ts in cv.universe.trajectory], atol=1e-6)


@pytest.mark.parametrize("writer", [write_xtc, write_trr])
def test_mdanalysis_reads_a_version_that_the_fast_path_does_not_know(cv, tmp_path, monkeypatch, writer):
    path = writer(tmp_path / f"a.{writer.__name__[-3:]}", FRAMES)
    monkeypatch.setattr(reading, "_FAST_PATHS", {})
    assert_read(project(cv, path), 0.01)
    assert_read(ml.ShootingAnalysis(cv, path).run(3, None, 4).results.ensemble, 0.04, D[3::4])
    assert list(tmp_path.iterdir()) == [path]


def test_a_stream_and_a_reader_of_the_users(tmp_path):
    class Stretched(XYZReader):
        def __init__(self, filename, stretch=1, **options):
            self.stretch = stretch
            super().__init__(filename, **options)

        def _read_next_timestep(self, ts=None):
            ts = super()._read_next_timestep(ts)
            ts.positions *= self.stretch
            return ts

    path = write_xyz(tmp_path / "a.xyz")
    cv = distance_in(path, format=Stretched, stretch=0.5, dt=0.1)
    assert_read(project(cv), 0.1, (5 - D) / 2)
    with pytest.warns(ml.InputWarning, match="Stretched opens the files with the defaults"):
        project(cv, write_xyz(tmp_path / "b.xyz"), dt=0.1)
    cv.universe.load_new(NamedStream(io.StringIO(path.read_text()), "none.xyz"), dt=0.2)
    assert_read(project(cv), 0.2, 5 - D)


def test_a_continuous_chain_is_one_run(tmp_path):
    first = write_xtc(tmp_path / "a.xtc", pair_at(D[:7]))
    second = write_xtc(tmp_path / "b.xtc", pair_at(D[7:]), 5 * np.arange(7, 12))
    assert_read(project(distance_in(first, second, continuous=True)), 0.01)


def test_masses_that_the_user_has_set_are_not_guesses(tmp_path):
    universe = ml.load_universe(write(tmp_path / "top.gro", gro_frame(FRAMES[0], names=["C", "AR"])))
    universe.add_TopologyAttr("bonds", [])
    path = write_xtc(tmp_path / "a.xtc", FRAMES)
    with pytest.warns(ml.InputWarning, match="guessed"):
        assert project(ml.Distance(universe.atoms), path).topology_mass is None
    for masses, exact in [([12.011, 39.948], False), ([15.035, 39.948], True)]:
        universe.atoms.masses = masses
        mass = project(ml.Distance(universe.atoms), path).topology_mass
        assert mass.exact == exact
        np.testing.assert_allclose(mass.inverse, 1 / masses[0] + 1 / masses[1])
    universe.add_TopologyAttr("masses", [12.011, 39.948])  # which vouches for the first, though it equals its guess
    assert project(ml.Distance(universe.atoms), path).topology_mass.exact
