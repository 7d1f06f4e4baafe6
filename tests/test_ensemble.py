import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.runtime import npz

SAMPLE = Path(__file__).parent / "samples" / "ensemble_v1.npz"


def full():
    """Return an ensemble in which every field is set."""
    return ml.Ensemble(
        [np.arange(6).reshape(3, 2) / 7, np.arange(4).reshape(2, 2) / 3],
        0.02,
        [None, 2 * np.pi],
        names=["d <é>", "phi"],
        units=["nm", "rad"],
        temperature=300,
        shots=[4, 4],
        directions=[1, -1],
        origins=["a_fwd.xtc", "a_bwd.xtc"],
        basins=(0.1, 0.9),
        bias=[None, ml.HarmonicBias((1, 2), (100, 0))],
        bias_columns=["metad.bias"],
        topology_mass=ml.TopologyMass(np.array([[1.0, 2.0]]), np.array([[[3.0, 1.0], [1.0, 4.0]]]), False),
        notes=["a note"],
    )


def fields(ensemble):
    return vars(ensemble) | {"topology_mass": ensemble.topology_mass and vars(ensemble.topology_mass)}


def test_every_field_round_trips(tmp_path):
    assert all(value is not None for value in vars(full()).values())
    for ensemble in (full(), ml.Ensemble([[0.5, 1, 2]], 1)):
        ensemble.save(tmp_path / "saved")
        np.testing.assert_equal(fields(ml.read(tmp_path / "saved")), fields(ensemble))


def test_a_file_of_version_1_still_opens():
    np.testing.assert_equal(fields(ml.read(SAMPLE)), fields(full()))


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 4}, {}, "version 4.*newer mdlangevin"),
        ({"format": "other"}, {}, "not an mdlangevin ensemble"),
        ({"dt": -1}, {}, "damaged.*dt"),
        ({"bias": [3, 4]}, {}, "damaged"),
        ({}, {"lengths": np.array([3, 3])}, "lengths"),
        ({}, {"mass_inverse": np.ones((1, 3, 3))}, "mass"),
        ({}, {"shots": np.array([None, 1])}, "Python objects"),
    ],
)
def test_damaged_and_newer_files_are_refused(tmp_path, header, arrays, message):
    with np.load(SAMPLE) as sample:
        members = dict(sample)
    members["header"] = np.frombuffer(json.dumps(json.loads(members["header"].tobytes()) | header).encode(), np.uint8)
    np.savez(tmp_path / "bad.npz", **(members | arrays))
    with pytest.raises(ml.InputError, match=rf"bad\.npz.*{message}"):
        ml.read(tmp_path / "bad.npz")


def test_cut_and_foreign_files_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(SAMPLE.read_bytes()[:-40])
    np.savez(tmp_path / "foreign.npz", x=np.ones(3))
    for name, message in [("cut.npz", "cut short"), ("foreign.npz", "not an mdlangevin ensemble")]:
        with pytest.raises(ml.InputError, match=message):
            ml.read(tmp_path / name)


def test_sizes_are_checked_before_anything_is_unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("header.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)})
    with pytest.raises(ml.InputError, match="do not fill"):
        ml.read(tmp_path / "huge.npz")
    monkeypatch.setattr(npz, "MAX_BYTES", 100)
    with pytest.raises(ml.InputError, match="above the limit"):
        ml.read(SAMPLE)


def test_windows_mix_with_shots():
    mass = ml.TopologyMass(np.ones((1, 1)), np.ones((1, 1, 1)), True)
    shots = ml.Ensemble([[1, 2]] * 3, 0.1, shots=[7, 7, 9], directions=[1, -1, 1], units="nm", topology_mass=mass)
    windows = ml.Ensemble([[3, 4]], 0.1, bias=[ml.HarmonicBias(3, 10)], temperature=300, shots=[7])
    both = ml.Ensemble.concatenate([shots, windows])
    assert (both.shots.tolist(), both.directions.tolist()) == ([0, 0, 1, 2], [1, -1, 1, 0])
    assert both.bias == (None, None, None, ml.HarmonicBias(3, 10))
    assert (both.temperature, both.units, both.topology_mass.exact) == (300, ("nm",), False)
    assert ml.Ensemble.concatenate([shots, shots]).topology_mass.exact


def test_spacings_are_thinned_only_on_request():
    fine, coarse = ml.Ensemble([np.arange(11)], 0.02, origins=["fine"]), ml.Ensemble([[0, 1]], 0.1, origins=["coarse"])
    joined = ml.Ensemble.concatenate([fine, coarse])
    assert (joined.dt, joined.spacings.tolist(), len(joined.runs[0])) == (0.02, [0.02, 0.1], 11)
    assert joined.select([False, True]).dt == 0.1
    with pytest.raises(ml.InputError, match="a mask needs one entry for each of the 2 runs"):
        joined.select([True])
    assert joined.select([1]).dt == 0.1 and joined.cut(step=2).spacings.tolist() == [0.04, 0.2]
    both = ml.Ensemble.concatenate([fine, coarse], thin=True)
    assert (both.dt, both.runs[0].tolist()) == (0.1, [0, 5, 10])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.15}, "spacings"),
        ({"period": 6.0}, "period"),
        ({"units": "rad"}, "unit"),
        ({"temperature": 310}, "temperature"),
        ({"runs": [np.ones((2, 2))]}, "number of CVs"),
    ],
)
def test_ensembles_of_different_things_do_not_join(change, message):
    common = {"runs": [[1, 2]], "dt": 0.1, "units": "nm", "temperature": 300}
    parts = [ml.Ensemble(**common, origins=["one"]), ml.Ensemble(**common | change, origins=["two"])]
    with pytest.raises(ml.InputError, match=f"{message}.*one.*two"):
        ml.Ensemble.concatenate(parts, thin=True)


def test_runs_are_read_only_copies():
    source = np.arange(3.0)
    ensemble = ml.Ensemble([source], 1)
    source[0] = 9
    assert ensemble.runs[0][0] == 0
    assert not ensemble.runs[0].flags.writeable


@pytest.mark.parametrize(
    ("runs", "dt", "message"),
    [([], 1, "at least one"), ([1, 2], 1, r"\[run\]"), ([[1, np.nan]], 1, "frame 1"), ([[1, 2]], 0, "dt")],
)
def test_bad_arguments(runs, dt, message):
    with pytest.raises(ml.InputError, match=message):
        ml.Ensemble(runs, dt)


def test_within_keeps_each_stretch_inside_with_the_frame_that_leaves():
    ensemble = ml.Ensemble([[1, 2, 9, 8, 3, 2, 1], [9, 9]], 0.1, directions=[1, -1], shots=[4, 4]).within(0, 5)
    assert [run.tolist() for run in ensemble.runs] == [[1, 2, 9], [3, 2, 1]]
    assert (ensemble.directions.tolist(), ensemble.shots.tolist()) == ([1, 0], [4, 4])
    with pytest.raises(ml.InputError, match="no run stays"):
        ensemble.within(20, 30)
