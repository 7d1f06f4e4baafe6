"""The decoder against MDAnalysis's, bit for bit."""

import struct

import numpy as np
import pytest
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

import mdlangevin as ml
from mdlangevin.io.trajectory import read_frames

from ..shooting.files import C60, write_xtc


def decoded(path, locate=np.arange):
    return np.concatenate([block.positions.copy() for block in read_frames(str(path), str(path), 0, locate, [])])


def reference(path):
    with XTCFile(str(path)) as stream:
        return np.array([frame.x for frame in stream])


@pytest.mark.parametrize("atoms", [1, 9, 10, 200])
@pytest.mark.parametrize(("size", "precision"), [(0.3, 10), (3, 1e3), (3, 1e5), (16, 1e6), (50, 1e6)])
def test_every_way_of_packing(tmp_path, atoms, size, precision):
    rng = np.random.default_rng(atoms)
    clusters = rng.uniform(-size / 2, size / 2, (6, atoms // 4 + 1, 3)).repeat(4, axis=1)[:, :atoms]
    spread = size * np.logspace(-4, -1.7, 6)[:, None, None]
    path = write_xtc(
        tmp_path / "a.xtc", clusters + spread * rng.uniform(-0.5, 0.5, clusters.shape), precision=precision
    )
    np.testing.assert_array_equal(decoded(path), reference(path))


def test_some_atoms_of_real_water():
    path, wanted = C60 / "solvated" / "run.xtc", np.array([5, 121, -1, 2000, 122])
    expected = reference(path)[:, wanted]
    expected[:, 2] = np.nan
    np.testing.assert_array_equal(decoded(path, lambda count: wanted), expected)
    np.testing.assert_array_equal(decoded(path), reference(path))


WATER = np.arange(120, 3822).reshape(-1, 3)
CHOICES = {
    "first": np.arange(120),
    "last": WATER[-40:].ravel(),
    "the very last": [3821],
    "middle": np.arange(1900, 2020),
    "scattered": np.random.default_rng(0).permutation(3822)[:200],
    "oxygens": WATER[:, 0],
    "first hydrogens": WATER[::7, 1],
    "second hydrogens": WATER[::7, 2],
    "across two waters": [WATER[900, 2], WATER[901, 0]],
    "both ends": [3821, 0],
}


@pytest.mark.parametrize("choice", CHOICES)
def test_wanted_atoms_anywhere_in_real_water(choice):
    path, wanted = C60 / "solvated" / "run.xtc", np.array(CHOICES[choice])
    np.testing.assert_array_equal(decoded(path, lambda count: wanted), reference(path)[:, wanted])


@pytest.mark.parametrize(("size", "precision"), [(3, 1e3), (3, 1e5), (16, 1e6), (50, 1e6)])
def test_each_atom_alone_among_runs_of_every_length(tmp_path, size, precision):
    rng = np.random.default_rng(0)
    clusters = rng.uniform(-size / 2, size / 2, (6, 12, 3)).repeat(rng.permutation(12) + 1, axis=1)
    spread = size * np.logspace(-4, -1.7, 6)[:, None, None]
    path = write_xtc(tmp_path / "a.xtc", clusters + spread * rng.random(clusters.shape), precision=precision)
    expected = reference(path)
    for atom in range(clusters.shape[1]):
        np.testing.assert_array_equal(decoded(path, lambda count, atom=atom: np.array([atom])), expected[:, [atom]])


@pytest.mark.parametrize("choice", ["middle", "last"])
def test_damage_among_atoms_that_are_passed_over_is_harmless_or_refused(write, choice):
    path, wanted = C60 / "solvated" / "run.xtc", CHOICES[choice]
    raw, expected = np.frombuffer(path.read_bytes(), np.uint8), reference(path)[:, wanted]
    rng = np.random.default_rng(0)
    refused = 0
    for at in rng.integers(92, 5000, 200):
        damaged = raw.copy()
        damaged[at : at + 8] = rng.integers(0, 256, 8)
        try:
            np.testing.assert_array_equal(decoded(write(damaged.tobytes(), "a.xtc"), lambda count: wanted), expected)
        except ml.InputError:
            refused += 1
    assert refused > 50


def test_a_file_larger_than_the_buffer(write):
    path = C60 / "solvated" / "run.xtc"
    np.testing.assert_array_equal(decoded(write(path.read_bytes() * 20, "a.xtc")), np.tile(reference(path), (20, 1, 1)))


def test_frames_with_a_64_bit_byte_count(write):
    path = C60 / "heavy" / "shot000_fwd.xtc"
    raw = path.read_bytes()
    length = -(-struct.unpack_from(">i", raw, 88)[0] // 4) * 4
    large = struct.pack(">i", 2023) + raw[4:88] + bytes(4) + raw[88 : 92 + length]
    np.testing.assert_array_equal(decoded(write(large * 2, "a.xtc")), reference(path)[[0, 0]])


def test_damage_gives_frames_or_an_input_error(write):
    raw = np.frombuffer((C60 / "heavy" / "shot000_fwd.xtc").read_bytes()[:3000], np.uint8)
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(400):
        damaged = raw.copy()
        damaged[rng.integers(8, 700, 4)] = rng.integers(0, 256, 4)
        try:
            assert decoded(write(damaged.tobytes(), "a.xtc")).shape[1:] == (120, 3)
        except ml.InputError:
            refused += 1
    assert refused > 100


def test_bounds_that_spell_the_start_of_a_frame_are_not_taken_for_one(tmp_path):
    """A frame of 22 atoms starts with 1995, 22. So does the end of its bounds at z = 1.995 nm with an index of 22."""
    rng, found = np.random.default_rng(0), 0
    for _ in range(400):
        positions = (rng.uniform(0.045, 0.055, (2, 22, 3)) * rng.choice([-1, 1], (2, 22, 3))).cumsum(axis=1)
        positions += 1.995 - positions.max(axis=1, keepdims=True)
        path = write_xtc(tmp_path / "a.xtc", positions, precision=1000)
        if (raw := path.read_bytes()).count(raw[:8]) > 2 and raw.endswith(bytes(4)):
            notes, found = [], found + 1
            assert sum(len(block.numbers) for block in read_frames(str(path), "a", 0, np.arange, notes)) == 2
            assert not notes
    assert found


def test_a_lone_frame_of_a_molecule_in_the_xy_plane_is_whole(tmp_path):
    positions = np.array([[[0.1, 0.2, 0], [0.2, 0.3, 0], [0.3, 0.2, 0], [0.4, 0.3, 0]]])
    np.testing.assert_allclose(decoded(write_xtc(tmp_path / "a.xtc", positions)), positions, atol=1e-7)
