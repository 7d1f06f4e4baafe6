import sys
import tracemalloc

import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.analysis.backends import BackendBase, BackendSerial
from MDAnalysis.analysis.base import AnalysisBase
from MDAnalysis.transformations import NoJump, translate

import mdlangevin as ml
from mdlangevin.shooting.mass import spread_over_range

from .files import pair_at, universe_of, write_xtc


class Reversed(BackendBase):
    def apply(self, func, computations):
        return [func(one) for one in computations[::-1]][::-1]


def test_the_ensemble_carries_what_is_known(cv, shots):
    files, distances = shots
    analysis = ml.ShootingAnalysis(cv, files, temperature=310).run()
    ensemble = analysis.results.ensemble
    assert isinstance(analysis, AnalysisBase)
    np.testing.assert_allclose(ensemble.runs, distances, atol=1e-6)
    assert (ensemble.dt, ensemble.units, ensemble.temperature, analysis.n_frames) == (0.01, ("nm",), 310, 120)
    assert ensemble.origins == tuple(map(str, files))
    assert ensemble.topology_mass.exact
    np.testing.assert_allclose(ensemble.topology_mass.inverse, 1 / 12)
    assert analysis.results.acceptance is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backend": "serial", "n_parts": 2},
        {"backend": BackendSerial(1)},
        {"backend": Reversed(1)},
        {"backend": "multiprocessing", "n_workers": 2},
    ],
)
def test_every_backend_gives_the_same_slice(cv, shots, options):
    files, distances = shots
    ensemble = ml.ShootingAnalysis(cv, files).run(start=1, stop=-2, step=3, **options).results.ensemble
    assert ensemble.dt == 0.03
    np.testing.assert_allclose(ensemble.runs, distances[:, 1:-2:3], atol=1e-6)


def test_a_list_of_frames_and_a_second_run(cv, shots):
    analysis = ml.ShootingAnalysis(cv, shots[0])
    np.testing.assert_allclose(analysis.run(frames=[2, 4, 6]).results.ensemble.runs, shots[1][:, 2:7:2], atol=1e-6)
    assert analysis.run().results.ensemble.n_frames == 120
    for options in (
        {"frames": [0, 1, 3]},
        {"step": -1},
        {"frames": [0, 1], "start": 0},
        {"backend": "gpu"},
        {"start": 99},
    ):
        with pytest.raises(ml.InputError):
            analysis.run(**options)


def test_the_hooks_of_a_subclass_are_called_or_refused(cv, shots):
    class Mean(ml.ShootingAnalysis):
        def _prepare(self):
            self.results.unit = self.cvs[0].unit

        def _conclude(self):
            self.results.mean = np.mean(self.results.ensemble.runs)

    class ByFrame(Mean):
        def _single_frame(self):
            self.results.last = self._ts.time

    results = Mean(cv, shots[0]).run().results
    assert (results.unit, results.mean) == ("nm", pytest.approx(shots[1].mean(), abs=1e-6))
    with pytest.raises(ml.InputError, match=r"ByFrame defines _single_frame.*CustomCV"):
        ByFrame(cv, shots[0]).run()


def test_progress_is_shown(cv, shots, capsys):
    ml.ShootingAnalysis(cv, shots[0]).run(verbose=True)
    shown = capsys.readouterr().err
    assert "projecting: 6/6 files, 120 frames" in shown
    assert "\r" not in shown


def test_the_options_of_progress(cv, shots, capsys):
    analysis = ml.ShootingAnalysis(cv, shots[0], verbose=True)
    analysis.run(progressbar_kwargs={"desc": "mine"})
    assert "mine: 6/6" in capsys.readouterr().err
    analysis.run(verbose=False)
    analysis.run(progressbar_kwargs={"disable": True})
    analysis.run(progressbar_kwargs={"file": sys.stdout, "bar_format": "{n} of {total}"})
    out, err = capsys.readouterr()
    assert "6 of 6" in out
    assert not err


def test_an_unreadable_file_is_named_and_can_be_skipped(cv, shots):
    files, distances = shots
    files[2].write_bytes(b"")
    with pytest.raises(ml.InputError, match=r"run2\.xtc: the file is empty"):
        ml.ShootingAnalysis(cv, files).run()
    with pytest.warns(ml.InputWarning, match=r"skipped .*run2\.xtc"):
        results = ml.ShootingAnalysis(cv, files, skip_unreadable=True).run().results
    assert results.skipped == [str(files[2])]
    np.testing.assert_allclose(results.ensemble.runs, np.delete(distances, 2, axis=0), atol=1e-6)


def test_halves_are_paired_and_only_reactive_shots_are_suspect(cv, tmp_path):
    for shot in range(3):
        write_xtc(tmp_path / f"iter_{shot}" / "fwd" / "t.xtc", pair_at([1.2, 1.3, 1.4, 1.5]))
        write_xtc(tmp_path / f"iter_{shot}" / "bwd" / "t.xtc", pair_at([1.2, 1.1, 1.0]))
    with pytest.warns(ml.InputWarning, match="all 3 shots are reactive"):
        results = ml.ShootingAnalysis(cv, tmp_path / "**" / "*.xtc", basins=(1.05, 1.32)).run().results
    assert results.ensemble.shots.tolist() == [0, 0, 1, 1, 2, 2]
    assert (results.outcomes.tolist(), results.acceptance, results.committor) == (["A", "B"] * 3, 1, 0.5)
    np.testing.assert_allclose(results.transition_paths, [[1.0, 1.1, 1.2, 1.3, 1.4]] * 3, atol=1e-6)


def test_the_mass_matrix_of_two_distances_that_share_an_atom(tmp_path):
    atoms = universe_of([2, 4, 8]).atoms
    angles = np.linspace(0.5, 2.5, 8)
    positions = np.full((8, 3, 3), 2.0)
    positions[:, 0, 0] += 1
    positions[:, 2, :2] += (0.5 + angles / 5)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    cvs = [ml.Distance(atoms[:2]), ml.Distance(atoms[1:])]
    ensemble = ml.ShootingAnalysis(cvs, write_xtc(tmp_path / "a.xtc", positions)).run().results.ensemble
    assert ensemble.names == ("distance 1", "distance 2")
    expected = [[[1 / 2 + 1 / 4, cos / 4], [cos / 4, 1 / 4 + 1 / 8]] for cos in np.cos(angles)]
    np.testing.assert_allclose(ensemble.topology_mass.inverse, expected, atol=1e-6)


def test_a_massless_atom_gives_no_mass(shots):
    with pytest.warns(ml.InputWarning, match="an atom has no mass"):
        analysis = ml.ShootingAnalysis(ml.Distance(universe_of([0, 30]).atoms), shots[0]).run()
    assert analysis.results.ensemble.topology_mass is None


def test_mass_samples_reach_rare_places():
    values = np.concatenate([np.random.default_rng(0).normal(0, 0.01, 10_000), np.linspace(0.1, 1, 30)])
    chosen = spread_over_range(values[:, None], 100)
    assert len(set(chosen)) == 100
    assert (values[chosen] >= 0.1).sum() == 30


def test_transformations_apply_to_every_file_and_leave_the_universe_alone(tmp_path):
    universe = universe_of([20, 30])
    universe.load_new(np.ones((1, 2, 3), np.float32), dimensions=[50, 50, 50, 90, 90, 90])
    universe.trajectory.add_transformations(NoJump(), translate([10, 0, 0]))
    before = universe.atoms.positions
    track = 4 + 0.3 * np.arange(9)
    files = [write_xtc(tmp_path / f"{i}.xtc", pair_at(track % 5 + 0.25)) for i in range(2)]
    cv = ml.CustomCV(lambda positions: positions[0, 0], universe.atoms[1], whole=False)
    np.testing.assert_allclose(ml.ShootingAnalysis(cv, files).run().results.ensemble.runs, [track + 1] * 2, atol=1e-5)
    np.testing.assert_array_equal(universe.atoms.positions, before)


def test_a_transformation_sees_the_frame_through_its_atom_groups(shots):
    universe = universe_of([20, 30])
    universe.load_new(str(shots[0][0]))

    def centre(ts):
        ts.positions -= universe.atoms[:1].positions
        return ts

    universe.trajectory.add_transformations(centre)
    cv = ml.CustomCV(lambda positions: positions[0, 0] + 5, universe.atoms[1])
    np.testing.assert_allclose(ml.ShootingAnalysis(cv, shots[0]).run().results.ensemble.runs, shots[1], atol=1e-5)


def test_without_files_the_universe_gives_them_unchained(shots):
    files, distances = shots
    universe = universe_of([20, 30])
    universe.load_new([str(file) for file in files])
    runs = ml.ShootingAnalysis(ml.Distance(universe.atoms)).run().results.ensemble.runs
    np.testing.assert_allclose(runs, distances, atol=1e-6)
    universe.load_new(
        10 * pair_at(distances[0]),
        format=MDAnalysis.coordinates.memory.MemoryReader,
        dt=0.5,
        dimensions=[50, 50, 50, 90, 90, 90],
    )
    universe.trajectory[3]
    ensemble = ml.ShootingAnalysis(ml.Distance(universe.atoms)).run().results.ensemble
    assert (ensemble.dt, universe.trajectory.ts.frame) == (0.5, 3)
    np.testing.assert_allclose(ensemble.runs[0], distances[0], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*the time starts again")
def test_memory_does_not_grow_with_the_positions_in_a_file(tmp_path):
    cv = ml.RadiusOfGyration(universe_of([1] * 1000).atoms)
    frames = write_xtc(tmp_path / "a.xtc", np.random.default_rng(0).uniform(0, 0.3, (1500, 1000, 3)), precision=1e3)
    peaks = []
    for copies in (1, 1, 4):
        (tmp_path / "b.xtc").write_bytes(frames.read_bytes() * copies)
        tracemalloc.start()
        assert ml.ShootingAnalysis(cv, tmp_path / "b.xtc").run().n_frames == 1500 * copies
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]
