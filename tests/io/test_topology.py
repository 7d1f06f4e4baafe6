import struct

import pytest

import mdlangevin as ml
from mdlangevin.io import select

from ..shooting.files import C60


@pytest.fixture(scope="module")
def universe():
    return ml.load_universe(C60 / "heavy_c60_only.tpr")


def test_index_groups_keep_their_order_and_count_from_zero(write):
    groups = ml.read_index(write("\ufeff[ C60 & ions ]\r\n 3 1\r\n 2 ; last\r\n[empty]\r\n"))
    assert {name: atoms.tolist() for name, atoms in groups.items()} == {"C60 & ions": [2, 0, 1], "empty": []}


def test_a_second_group_of_one_name(write):
    with pytest.warns(ml.InputWarning, match="line 3"):
        assert ml.read_index(write("[ a ]\n1\n[ a ]\n2\n"))["a"].tolist() == [0]


@pytest.mark.parametrize(
    ("content", "message"),
    [("1 2\n", "line 1"), ("[ a ]\n0 1\n", "line 2: '0'"), ("[ a ]\n1.5\n", "line 2"), ("\n", "no index")],
)
def test_bad_index_files(write, content, message):
    with pytest.raises(ml.InputError, match=message):
        ml.read_index(write(content))


def test_select_takes_a_group_or_a_selection(universe, write):
    index = write("[ Torsion ]\n9 5 7 1\n")
    assert select(universe, "Torsion", index).ix.tolist() == [8, 4, 6, 0]
    assert select(universe, "bynum 9 5 7 1").ix.tolist() == [8, 4, 6, 0]
    assert select(universe, "resid 2", index).ix.tolist() == list(range(60, 120))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("resid 9", "is empty"),
        ("", "is empty"),
        ("none", "is empty"),
        ("Tors", "none, far"),
        ("far", "atom 500.* 120 atoms"),
    ],
)
def test_bad_selections(universe, write, text, message):
    with pytest.raises(ml.InputError, match=message):
        select(universe, text, write("[ none ]\n[ far ]\n500\n"))


def test_bad_topologies(write):
    tpr = (C60 / "heavy_c60_only.tpr").read_bytes()
    newer = tpr.replace(struct.pack(">2i", 4, 129), struct.pack(">2i", 4, 199), 1)
    for content, name, message in [
        (newer, "new.tpr", "tpr version.*gro"),
        (tpr[:5000], "cut.tpr", "cannot be read"),
        ("words", "a.gro", "cannot be read"),
        ("words", "a.unknown", "no topology format"),
        ("words", "a.xtc", "is a trajectory"),
    ]:
        with pytest.raises(ml.InputError, match=f"{name}.*{message}"):
            ml.load_universe(write(content, name))
