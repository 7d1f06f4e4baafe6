"""What a tpr holds and MDAnalysis drops: constraints, virtual sites, residue numbers, frozen atoms, periodicity.

The file is walked with the routines of MDAnalysis's TPR parser, so it is read in every version that MDAnalysis reads.
Those routines are not part of its stable interface, and no other module uses them. If they are missing or fail, the
functions here return None, and the tpr is treated as any other topology.
"""

import math
import os
import re
import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from MDAnalysis import Universe
from MDAnalysis.lib.util import openany

try:
    from MDAnalysis.topology.tpr import setting, utils
except ImportError:
    setting = utils = None

_GROUP_KINDS, _THERMOSTAT, _ENERGY, _FREEZE = 10, 0, 1, 3
_PERIODIC = {1: (False, False, False), 2: (True, True, False)}  # by the number of pbc = no and pbc = xy
_WIDTHS = {"constraints": 2, "angles": 3, "sites": 2}
_START = 2**16  # bytes, which hold the header and the box
_Row = tuple[str, list[int], float]


class Terms(NamedTuple):
    """Rows of atoms, with a number for each row."""

    atoms: np.ndarray
    values: np.ndarray

    def among(self, atoms: np.ndarray) -> "Terms":
        """Return the rows that lie within these sorted atoms, numbered by their place there."""
        inside = np.isin(self.atoms, atoms).all(axis=1)
        return Terms(np.searchsorted(atoms, self.atoms[inside]), self.values[inside])


class Mechanics(NamedTuple):
    """How the atoms of a system are tied to each other.

    Attributes
    ----------
    constraints : Terms
        Two atoms and their distance in nm. A SETTLE water has three.
    angles : Terms
        Three atoms and the cosine of their angle at rest.
    sites : Terms
        A virtual site, an atom and its weight, for the sites that are weighted means of atoms.
    """

    constraints: Terms
    angles: Terms
    sites: Terms


class System(NamedTuple):
    """The atoms of a run, as GROMACS knows them.

    Attributes
    ----------
    resids : ndarray, (residues,)
        The numbers that gmx and its gro files give the residues.
    frozen : ndarray of bool, (atoms, 3), or None
        None if there are freeze groups, but their directions were not found.
    periodic : tuple of bool
        For each box vector.
    """

    resids: np.ndarray
    frozen: np.ndarray | None
    periodic: tuple[bool, bool, bool]


class _Molecule(NamedTuple):
    """A molecule type: the names of its atoms, the numbers of its residues, and the fields of `Mechanics`."""

    names: list[str]
    resids: list[int]
    terms: list[Terms]


def mechanics_of(universe: Universe) -> Mechanics | None:
    """Return the mechanics of a Universe, or None unless it came from a tpr that still holds the same atoms."""
    names, mechanics, _ = _contents(universe)
    return (
        mechanics if mechanics and hasattr(universe.atoms, "names") and names == universe.atoms.names.tolist() else None
    )


def system_of(universe: Universe) -> System | None:
    """Return the system of a Universe, or None unless it came from a tpr of GROMACS 5.1 or later with these atoms."""
    names, _, system = _contents(universe)
    return (
        system if system and (len(names), len(system.resids)) == (len(universe.atoms), len(universe.residues)) else None
    )


def tpr_box(path: str) -> np.ndarray | None:
    """Return the box vectors of a tpr in nm, or None if the file is no tpr or holds no box."""
    try:
        with openany(path, "rb") as stream:
            start = stream.read(_START)
        return _at_topology(start)[2] if b"VERSION" in start[:16] else None
    except Exception:  # as in `_contents`
        return None


def _contents(universe: Universe) -> tuple[list[str], Mechanics | None, System | None]:
    try:
        status = os.stat(universe.filename)  # noqa: PTH116
        return _read(os.fspath(universe.filename), (status.st_ino, status.st_size, status.st_mtime_ns))
    except Exception:  # no file, no tpr, or whatever the parser raises on one that has been replaced
        return [], None, None


@lru_cache(maxsize=2)
def _read(path: str, stamp: tuple[int, ...]) -> tuple[list[str], Mechanics, System | None]:
    """Return the atom names, the mechanics and the system. The `stamp` tells the cache when the file has changed."""
    with openany(path, "rb") as stream:
        start = stream.read(16)
        data, header, _ = _at_topology(start + stream.read() if b"VERSION" in start else b"")
    symbols = utils.do_symtab(data)
    utils.do_symstr(data, symbols)
    parameters = _parameters(data, header.fver)
    molecules = [_molecule(data, header.fver, symbols, parameters) for _ in range(data.unpack_int())]
    # GROMACS numbers molecules of one residue on from the highest residue number in the longer ones.
    last = max([0, *(max(molecule.resids) for molecule in molecules if len(molecule.resids) > 1)])
    names: list[str] = []
    parts, resids = [], []
    for _ in range(data.unpack_int()):
        block = utils.do_molblock(data)
        molecule, count = molecules[block.molb_type], block.molb_nmol
        firsts = len(names) + len(molecule.names) * np.arange(count)
        parts.append([_repeated(terms, firsts) for terms in molecule.terms])
        names += molecule.names * count
        resids.append(np.tile(molecule.resids, count) if len(molecule.resids) > 1 else last + 1 + np.arange(count))
        last += count if len(molecule.resids) == 1 else 0
    mechanics = Mechanics(
        *(Terms(*map(np.concatenate, zip(*terms, strict=True))) for terms in zip(*parts, strict=True))
    )
    try:
        return names, mechanics, _system(data, header, np.concatenate(resids))
    except Exception:  # what follows the molecules changes between releases
        return names, mechanics, None


def _at_topology(content: bytes) -> tuple["utils.TPXUnpacker", "utils.obj.TpxHeader", np.ndarray | None]:
    """Return an unpacker that stands at the start of the topology, the header of the file, and the box."""
    data = utils.TPXUnpacker(content)
    header = utils.read_tpxheader(data)
    if header.sizeOfTprBody is not None:
        data = utils.TPXUnpacker2020.from_unpacker(data)
    box = np.array(utils.extract_box_info(data, header.fver).size, float) if header.bBox else None
    utils.ndo_real(data, header.ngtc * (2 if header.fver < 69 else 1))  # the state of the thermostats
    return data, header, box


def _parameters(data: "utils.TPXUnpacker", version: int) -> list[tuple[float, float]]:
    """Return the first two numbers of every type of interaction. MDAnalysis only knows how to step over them."""
    start = data.get_position()
    functions = utils.do_ffparams(data, version).functype
    data.set_position(start + 4 * (2 + len(functions)) + (8 if version >= 66 else 0))
    data.unpack_real()
    parameters = []
    for function in functions:
        start = data.get_position()
        first = data.unpack_int() if function == setting.F_VSITEN else data.unpack_real()
        parameters.append((first, data.unpack_real()))
        data.set_position(start)
        utils.do_iparams(data, [function], version)
    return parameters


def _molecule(
    data: "utils.TPXUnpacker", version: int, symbols: list[bytes], parameters: list[tuple[float, float]]
) -> _Molecule:
    utils.do_symstr(data, symbols)
    atoms, residues = data.unpack_int(), data.unpack_int()
    for _ in range(atoms):
        utils.do_atom(data, version)
    names = [symbols[index].decode() for index in utils.ndo_int(data, atoms)]
    utils.ndo_int(data, 2 * atoms)  # the atom types
    if version < 63:  # a residue has only a name
        resids = [number for number, _ in enumerate(utils.ndo_int(data, residues), 1)]
    else:  # a name, a number and an insertion code
        resids = [(data.unpack_int(), data.unpack_int(), data.unpack_uchar())[1] for _ in range(residues)]
    lists = utils.do_ilists(data, version)
    utils.do_block(data)
    utils.do_blocka(data)
    rows = list(_rows([one.iatoms or [] for one in lists], parameters, version))
    terms = [
        Terms(
            np.array([atoms for kind, atoms, _ in rows if kind == field], np.int64).reshape(-1, width),
            np.array([value for kind, _, value in rows if kind == field], float),
        )
        for field, width in _WIDTHS.items()
    ]
    return _Molecule(names, resids, terms)


def _rows(lists: list[list[int]], parameters: list[tuple[float, float]], version: int) -> Iterator[_Row]:
    def entries(width: int, *functions: int) -> Iterator[tuple[list[int], tuple[float, float]]]:
        for flat in (lists[function] for function in functions):
            for at in range(0, len(flat), width + 1):
                yield flat[at + 1 : at + 1 + width], parameters[flat[at]]

    for pair, (length, _) in entries(2, setting.F_CONSTR, setting.F_CONSTRNC):
        yield "constraints", pair, length
    for water, (arm, span) in entries(3 if version >= 78 else 1, setting.F_SETTLE):
        oxygen, first, second = water if len(water) == 3 else range(water[0], water[0] + 3)
        yield "constraints", [oxygen, first], arm
        yield "constraints", [oxygen, second], arm
        yield "constraints", [first, second], span
    for triple, (degrees, _) in entries(3, setting.F_ANGLES, setting.F_UREY_BRADLEY, setting.F_QUARTIC_ANGLES):
        yield "angles", triple, math.cos(math.radians(degrees))
    for triple, (cosine, _) in entries(3, setting.F_G96ANGLES):
        yield "angles", triple, cosine
    for count, function in enumerate((setting.F_VSITE1, setting.F_VSITE2, setting.F_VSITE3), start=1):
        for (site, *atoms), numbers in entries(count + 1, function):
            shares = numbers[: count - 1]
            for atom, weight in zip(atoms, (1 - sum(shares), *shares), strict=True):
                yield "sites", [site, atom], weight
    for pair, (_, weight) in entries(2, setting.F_VSITEN):
        yield "sites", pair, weight


def _repeated(terms: Terms, firsts: np.ndarray) -> Terms:
    atoms = terms.atoms + firsts[:, None, None]
    return Terms(atoms.reshape(-1, terms.atoms.shape[1]), np.tile(terms.values, len(firsts)))


def _system(data: "utils.TPXUnpacker", header: "utils.obj.TpxHeader", resids: np.ndarray) -> System | None:
    """Read on from the end of the molecules, through the groups of atoms, to the run's parameters."""

    def skip(reals: int = 0, ints: int = 0) -> None:
        data.set_position(data.get_position() + header.precision * reals + 4 * ints)

    version = header.fver
    if version < 103 or not header.bIr or data.unpack_int() != header.natoms:
        return None
    if data.unpack_uchar():  # interactions between molecules
        utils.do_ilists(data, version)
    if version < 128:
        types = data.unpack_int()
        skip(5 * types if version < 113 else 0, types)
    skip(4 * data.unpack_int() * data.unpack_int() ** 2)  # CMAP
    counts = [len(utils.ndo_int(data, data.unpack_int())) for _ in range(_GROUP_KINDS)]
    skip(ints=data.unpack_int())
    width, group_of_atoms = 1 if header.sizeOfTprBody is not None else 4, []
    for _ in range(_GROUP_KINDS):
        count = data.unpack_int()
        group_of_atoms.append(np.frombuffer(data.get_buffer(), f">u{width}", count, data.get_position()))
        data.set_position(data.get_position() + width * count)
    if version >= 120:
        skip(ints=data.unpack_int64())
    skip(3 * header.natoms * (header.bX + header.bV + header.bF))
    periodic = _PERIODIC.get(data.unpack_int(), (True, True, True))
    directions = _freeze_directions(data.get_buffer()[data.get_position() :], counts, header.precision)
    groups = group_of_atoms[_FREEZE] if len(group_of_atoms[_FREEZE]) else np.zeros(header.natoms, int)
    if directions is None and counts[_FREEZE] == 1:  # the one group is that of all atoms, which then are free
        directions = np.zeros((1, 3), bool)
    return System(resids, None if directions is None else directions[groups], periodic)


def _freeze_directions(parameters: bytes, counts: list[int], precision: int) -> np.ndarray | None:
    """Return ``freezedim``, (groups, 3), if just one place in the run's parameters has its form.

    What precedes it changes with every release. It follows the numbers of groups, which are known from the topology,
    and three real numbers for each thermostat, the first of them the degrees of freedom.
    """
    thermostats, energies, frozen = (re.escape(struct.pack(">i", counts[at])) for at in (_THERMOSTAT, _ENERGY, _FREEZE))
    reals, flags = 3 * precision * counts[_THERMOSTAT], 3 * counts[_FREEZE]
    form = rb"(?=%b(?:\0\0..){1,2}%b%b(.{%d})((?:\0\0\0[\0\1]){%d}))" % (thermostats, frozen, energies, reals, flags)
    found = {
        match[2]
        for match in re.finditer(form, parameters, re.DOTALL)
        if np.frombuffer(match[1], f">f{precision}")[: counts[_THERMOSTAT]].max(initial=0) > 0.5
    }
    return np.frombuffer(found.pop(), ">i4").reshape(-1, 3).astype(bool) if len(found) == 1 else None
