import functools
import os
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
from MDAnalysis.transformations import center_in_box

import mdlangevin as ml
from mdlangevin.shooting import projection
from mdlangevin.shooting.cache import OpaqueError, fingerprint

from .files import C60, pair_at, universe_of, write_dcd, write_xtc


@pytest.fixture
def run(tmp_path):
    return lambda cv, files, **options: (
        ml.ShootingAnalysis(cv, files, cache=tmp_path / "cache", **options).run().results
    )


def test_an_interrupted_analysis_reads_only_the_rest(cv, shots, run, monkeypatch):
    files, distances = shots
    read_frames, read = projection.read_frames, []

    def interrupted(path, *arguments):
        if path == str(files[4]):
            raise KeyboardInterrupt
        return read_frames(path, *arguments)

    monkeypatch.setattr(projection, "read_frames", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(cv, files)
    monkeypatch.setattr(projection, "read_frames", lambda path, *rest: read.append(path) or read_frames(path, *rest))
    results = run(cv, files)
    assert (sorted(read), results.n_reused) == ([str(file) for file in files[4:]], 4)
    np.testing.assert_allclose(results.ensemble.runs, distances, atol=1e-6)
    np.testing.assert_allclose(results.ensemble.topology_mass.inverse, 1 / 12)


def test_a_rewritten_file_of_the_same_size_and_date_is_read_again(cv, shots, run):
    files, distances = shots
    run(cv, files)
    status = files[1].stat()
    write_xtc(files[1], pair_at(distances[0]))
    os.utime(files[1], ns=(status.st_atime_ns, status.st_mtime_ns))
    results = run(cv, files)
    assert results.n_reused == 5
    np.testing.assert_allclose(results.ensemble.runs[1], distances[0], atol=1e-6)


def test_a_damaged_entry_is_made_again(cv, shots, run, tmp_path):
    run(cv, shots[0])
    entry = next((tmp_path / "cache").iterdir())
    entry.write_bytes(entry.read_bytes()[:200])
    assert run(cv, shots[0]).n_reused == 5


def test_another_cv_or_other_masses_reuse_nothing(cv, shots, run):
    run(cv, shots[0])
    assert run(ml.Distance(universe_of([20, 30]).atoms), shots[0]).n_reused == 6
    assert run(ml.Distance(universe_of([20, 31]).atoms), shots[0]).n_reused == 0
    assert run(ml.Distance(cv.universe.atoms, pbc=False), shots[0]).n_reused == 0


def test_a_changed_function_reuses_nothing(cv, shots, run):
    def scaled(factor):
        return ml.CustomCV(lambda positions: factor * np.linalg.norm(positions[1] - positions[0]), cv.universe.atoms)

    run(scaled(1), shots[0])
    assert run(scaled(1), shots[0]).n_reused == 6
    np.testing.assert_allclose(run(scaled(2), shots[0]).ensemble.runs, 2 * shots[1], atol=2e-6)


def test_a_function_of_atom_groups_is_reused_until_they_or_their_topology_change(cv, shots, run):
    atoms = cv.universe.atoms

    def reused(group):
        return run(ml.CustomCV(lambda: group.charges @ group.positions[:, 0], atoms), shots[0]).n_reused

    cv.universe.add_TopologyAttr("charges", [1.0, -1.0])
    assert [reused(group) for group in (atoms[1:], atoms[1:], atoms[:])] == [0, 6, 0]
    atoms.charges = [1.0, -2.0]
    assert reused(atoms[1:]) == 0
    with pytest.raises(OpaqueError, match="updating"):
        fingerprint(atoms.select_atoms("prop x < 1", updating=True))


def test_a_transformation_of_atom_groups_is_reused_until_it_changes(shots, run):
    def centred(atom):
        universe = universe_of([20, 30]).load_new(str(shots[0][0]))
        universe.trajectory.add_transformations(center_in_box(universe.atoms[[atom]]))
        return ml.Distance(universe.atoms)

    assert [run(centred(atom), shots[0]).n_reused for atom in (0, 0, 1)] == [0, 6, 0]


def uses_globals(x):
    return POWER(x) @ HELPERS.weights + OFFSET  # noqa: F821  (the test supplies them)


def test_the_fingerprint_follows_code_globals_and_the_users_modules():
    def digest(power, offset, weight):
        helpers = types.ModuleType("helpers")
        helpers.weights = np.array([1.0, weight])
        square = types.FunctionType((lambda x: x**2).__code__ if power == 2 else (lambda x: x**3).__code__, {})
        scope = {"HELPERS": helpers, "OFFSET": offset, "POWER": square}
        return fingerprint(types.FunctionType(uses_globals.__code__, scope))

    assert digest(2, 0, 1) == digest(2, 0, 1)
    assert len({digest(2, 0, 1), digest(3, 0, 1), digest(2, 1, 1), digest(2, 0, 2)}) == 4


def test_the_fingerprint_sees_what_pickle_would_only_name():
    def variants(k):
        module = types.ModuleType("helpers")
        module.k = k
        reference = universe_of([1, 1])
        reference.atoms.positions += k

        def recursive(depth):
            return recursive(depth - 1) if depth else k

        def tagged():
            return tagged.k

        tagged.k = k
        scaled = type("Scaled", (), {"factor": k, "__call__": lambda self, x: self.factor * x})
        cached = functools.cache(lambda: k)
        by_name = functools.partial(getattr, module, "k")
        return [recursive, tagged, scaled(), scaled().__call__, cached, by_name, lambda: reference.atoms.positions]

    first, again, other = ([fingerprint(variant) for variant in variants(k)] for k in (1, 1, 2))
    assert first == again
    assert not set(first) & set(other)


def test_code_that_is_found_as_it_runs_has_no_fingerprint():
    def imports():
        import helpers_of_the_user

        return helpers_of_the_user.k

    for function in (imports, lambda: globals()["K"]):
        with pytest.raises(OpaqueError):
            fingerprint(function)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_other_frames_reader_options_or_another_box_reuse_nothing(cv, shots, run, tmp_path):
    files, distances = shots
    for step in (2, 3, 2):
        analysis = ml.ShootingAnalysis(cv, files, cache=tmp_path / "cache").run(step=step)
        np.testing.assert_allclose(analysis.results.ensemble.runs, distances[:, ::step], atol=1e-6)
    assert (analysis.results.n_reused, analysis.frames[:3].tolist()) == (6, [0, 2, 4])

    path, universe = write_dcd(tmp_path / "a.dcd", pair_at(distances[0]), 2.0, 5, box=False), cv.universe
    for unit, edge, expected, reused in [("A", 50, 1, 0), ("A", 50, 1, 1), ("nm", 500, 10, 0)]:
        universe.load_new(str(path), format="LAMMPS", lengthunit=unit)
        universe.dimensions = [edge] * 3 + [90] * 3
        results = run(cv, None)
        assert results.n_reused == reused
        np.testing.assert_allclose(results.ensemble.runs[0], expected * distances[0], atol=1e-5 * expected)
    universe.dimensions = [520] * 3 + [90] * 3
    np.testing.assert_allclose(run(cv, None).ensemble.runs[0], 10 * distances[0] + 2, atol=1e-4)


def test_a_folder_that_cannot_be_written_is_named_and_stops_nothing(cv, shots, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(ml.InputWarning, match=r"the cache folder .*kept cannot be written \(Not a directory\)") as said:
        results = ml.ShootingAnalysis(cv, shots[0], cache=tmp_path / "file" / "kept").run().results
    assert (len(said), len(results.ensemble)) == (1, 6)


def test_a_function_with_hidden_state_is_not_cached(cv, shots, run):
    lock = threading.Lock()
    custom = ml.CustomCV(lambda positions: positions[1, 0] + lock.locked(), cv.universe.atoms)
    for _ in range(2):
        with pytest.warns(ml.InputWarning, match="cache is not used"):
            assert run(custom, shots[0]).n_reused == 0


@pytest.mark.slow
def test_the_cache_serves_another_process(tmp_path):
    script = (
        "import sys, numpy as np, mdlangevin as ml; u = ml.load_universe(sys.argv[1]);"
        "cvs = [ml.ComDistance(*u.residues), ml.CustomCV(lambda x: np.linalg.norm(x[0] - x[1]), u.atoms[:2])];"
        "print(ml.ShootingAnalysis(cvs, sys.argv[2], cache=sys.argv[3]).run().results.n_reused)"
    )
    command = [sys.executable, "-c", script, C60 / "heavy_c60_only.tpr", C60 / "heavy" / "shot000*", tmp_path]
    assert [int(subprocess.check_output(command)) for _ in range(2)] == [0, 2]


@pytest.mark.slow
def test_five_thousand_files_resume(cv, shots, run, tmp_path):
    content = shots[0][0].read_bytes()
    files = [tmp_path / f"{number}.xtc" for number in range(5000)]
    for file in files:
        file.write_bytes(content)
    files[3000].write_bytes(b"junk")
    with pytest.raises(ml.InputError, match=r"3000\.xtc"):
        run(cv, files)
    files[3000].write_bytes(content)
    results = run(cv, files)
    assert results.n_reused == 3000
    np.testing.assert_allclose(results.ensemble.runs, np.tile(shots[1][0], (5000, 1)), atol=1e-6)
