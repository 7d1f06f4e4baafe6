"""The installed MDAnalysis has each private part that is used, and a release without it still gives right frames."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from MDAnalysis.coordinates.DCD import DCDReader
from MDAnalysis.coordinates.LAMMPS import DumpReader
from MDAnalysis.coordinates.TRJ import NCDFReader
from MDAnalysis.coordinates.XTC import XTCReader
from MDAnalysis.coordinates.XYZ import XYZReader

import mdlangevin as ml
from mdlangevin.io import tpr
from mdlangevin.io.trajectory import Opener, internals, read_frames, truncation

from ..shooting.files import pair_at, write_dcd, write_xtc
from ..shooting.test_programs import D, write_netcdf

pytestmark = pytest.mark.filterwarnings("ignore::Warning:MDAnalysis")
XYZ = "2\n\nC 0 0 0\nC 0 0 1.5\n"
DUMP = (
    "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 9\n0 9\n0 9\n"
    "ITEM: ATOMS id type x y z\n4 1 0 0 0\n7 1 0 0 1\n"
)


def distances(path):
    """Of two atoms that lie along an axis of a box of 5 nm."""
    positions = np.concatenate([block.positions for block in read_frames(str(path), "a", 2, np.arange, [])])
    apart = np.ptp(positions, axis=1).max(axis=1)
    return np.minimum(apart, 5 - apart)


def test_the_options_of_a_reader(tmp_path):
    with DCDReader(str(write_dcd(tmp_path / "a.dcd", pair_at(D), 0.04, 5)), dt=0.7) as reader:
        assert Opener.like(reader).options == {"dt": 0.7}
        del reader._kwargs, reader._ts_kwargs
        with pytest.warns(ml.InputWarning, match="does not tell its options"):
            assert Opener.like(reader).spacing is None


def test_the_layout_of_dcd_and_netcdf_files(tmp_path):
    shorter, path = (write_dcd(tmp_path / f"{count}.dcd", pair_at(D[:count]), 0.04, 5) for count in (4, 5))
    with DCDReader(str(path)) as reader:
        assert internals.frame_bytes(reader) == (path.stat().st_size - shorter.stat().st_size, path.stat().st_size)
    with NCDFReader(str(path := write_netcdf(tmp_path / "a.nc", 0.5))) as reader:
        size, end = internals.frame_bytes(reader)
    assert size >= 2 * 3 * 4
    assert end == path.stat().st_size
    assert internals.frame_bytes(SimpleNamespace()) is None


def test_the_offset_of_a_text_frame(write):
    with XYZReader(str(write(3 * XYZ, "a.xyz"))) as reader:
        assert len(reader) == 3
        assert internals.last_frame_offset(reader) == 2 * len(XYZ)
    assert internals.last_frame_offset(SimpleNamespace()) is None


def test_whole_files_are_read_without_the_layout(tmp_path, write, monkeypatch):
    for name in ("frame_bytes", "last_frame_offset"):
        monkeypatch.setattr(truncation, name, lambda reader: None)
    np.testing.assert_allclose(distances(write_netcdf(tmp_path / "a.nc", 0.5)), D, atol=2e-6)
    np.testing.assert_allclose(distances(write(3 * XYZ, "a.xyz")), [0.15] * 3, atol=2e-6)


def test_the_atom_ids_of_a_dump(write, monkeypatch):
    path = str(write(DUMP, "a.lammpsdump"))
    with DumpReader(path) as reader:
        assert internals.reads_atom_ids(reader)
        assert reader[0].data["id"].tolist() == [4, 7]
    monkeypatch.setattr(DumpReader, "_additional_columns", property(lambda _: None, lambda *_: None), raising=False)
    with pytest.raises(ml.InputError, match="additional_columns"):
        list(read_frames(path, "a", 9, np.arange, []))


def test_no_offsets_are_written_beside_an_xtc(tmp_path):
    with internals.open_reader(XTCReader, str(write_xtc(tmp_path / "a.xtc", pair_at(D))), {}) as reader:
        assert reader[len(D) - 1].frame == len(D) - 1
    assert [path.name for path in tmp_path.iterdir()] == ["a.xtc"]


def test_mdanalysis_own_reader_stands_in_for_a_subclass_that_fails(tmp_path, monkeypatch):
    path = write_netcdf(tmp_path / "a.nc", 0.5)
    with internals.open_reader(NCDFReader, str(path), {}) as reader:
        assert reader.stated_frames == len(D)
    monkeypatch.setattr(internals, "_RecountedFile", lambda *_, **options: object())
    np.testing.assert_allclose(distances(path), D, atol=2e-6)


def test_a_tpr_without_the_routines_of_its_parser(tmp_path, monkeypatch):
    source = Path(__file__).parents[2] / "data" / "butane" / "butane.tpr"
    universe = ml.load_universe(source)
    assert len(tpr.mechanics_of(universe).constraints.values) == 3
    assert tpr.system_of(universe).resids.tolist() == [1]
    monkeypatch.setattr(tpr, "utils", None)
    universe = ml.load_universe(path := shutil.copy(source, tmp_path))
    assert (tpr.mechanics_of(universe), tpr.system_of(universe), tpr.tpr_box(path)) == (None, None, None)
