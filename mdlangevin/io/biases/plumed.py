"""The biases of a run under PLUMED: those of its input, and any other that its columns or the hills beside it show.

The force of each is taken from the first of these that the files allow:

1. It is rebuilt from the keywords, the hills or the printed columns. A printed energy must confirm the result, or else
   every keyword must be known here.
2. The force that DUMPFORCES printed. It also replaces a rebuilt force that disagrees with it.
3. The printed energy alone, which gives the profile and no dynamics.

Any other bias becomes a `BiasMark`, which says what to print.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from ...ensemble import BiasMark
from ...ensemble.bias_columns import BiasColumn
from ...errors import InputError
from ..cv_files import TimedFile, acting_biases, with_timeline
from ..paths import listed, natural_key, unpacked_name
from ..records.folders import existing
from ..records.plumed import items, with_suffix
from ..records.record import Action, Record
from ..text.columns import CVFile, read_text
from ..text.headers import multiple_of_pi
from .forces import (
    FEWEST_FRAMES,
    Forces,
    Found,
    Search,
    axis_named,
    confirms,
    energy_alone,
    matching_rows,
    no_forces,
    on_other_variable,
    other_variables,
    rms,
)
from .hills import WALKERS, Hills, confirmed_hills, lie_on_run, plain_hills
from .restraints import (
    Columns,
    Term,
    actions_of,
    check_static,
    check_variables,
    energy_of,
    is_wall,
    restraint_forces,
)

_SIDES: dict[str, Literal[-1, 0, 1]] = {"RESTRAINT": 0, "UPPER_WALLS": 1, "LOWER_WALLS": -1}
_KNOWN = re.compile(
    r"AT|KAPPA|EXP|EPS|OFFSET|SLOPE|SIGMA|HEIGHT|PACE|FILE|FMT|TEMP|TAU|BIASFACTOR|WALKERS_MPI|ACCELERATION|CALC_\w+|"
    r"RESTART|RCT_USTRIDE|STORE_GRIDS|GRID_(MIN|MAX|BIN|SPACING|SPARSE|WFILE|WSTRIDE)"
).fullmatch
# These are functions of the CVs that change slowly or not at all, so that their energy alone gives the profile.
_QUASI_STATIC = re.compile(
    r"(PB)?METAD|OPES_METAD.*|EXTERNAL|BIASVALUE|VES_LINEAR_EXPANSION|RESTRAINT|.*_WALLS"
).fullmatch
_OF_METAD = re.compile(r"meta|\.rct|\.rbias", re.I).search
_COARSEST_GRID = 0.5  # of a hill's width; on a coarser one PLUMED's force is not that of the hills
_COMPRESSED = "", ".gz", ".bz2", ".xz"


@dataclass
class _Bias:
    """One bias of the run: its action (of no kind if the input is unknown), its columns, and what became of it."""

    action: Action
    columns: Columns
    accounted: bool = False
    failure: str = ""


def plumed_biases(loaded: TimedFile, search: Search) -> list[Found]:
    """Return each bias of a file with PLUMED's columns, in the file's unit of energy."""
    file, record = loaded.file, loaded.file.record or Record("")
    if search.umbrella is None:
        check_variables(file)
    biases = _biases_of(file, record)
    forces = [found for bias in biases.values() if (found := _rebuild(file, bias, search))]
    if not any("METAD" in action.kind for action in record.biases):
        forces += _hills_without_input(file, biases, search)
    if search.umbrella is None:
        forces = _with_printed(loaded, biases, forces, search)
    marks = [mark for label, bias in biases.items() if not bias.accounted for mark in _marks(file, label, bias, search)]
    return [*forces, *marks]


def dump_line(file: CVFile) -> str:
    """Return the line of PLUMED's input that prints the force on the CVs."""
    names, stride = ",".join(column.name for column in file.columns), file.record.stride if file.record else "..."
    return f"`DUMPFORCES ARG={names} STRIDE={stride} FILE=forces.dat`"


def _biases_of(file: CVFile, record: Record) -> dict[str, _Bias]:
    """Return by label the biases of the input, but for those that printed only zeros, and any other that printed."""
    printed, labels = actions_of(file.biases), {column.action for column in file.biases}
    numbered = sorted((label for label in labels if re.fullmatch(r"@\d+", label)), key=lambda label: int(label[1:]))
    actions = {action.label: action for action in record.biases if action.label != "@"}
    unlabelled = [action for action in record.biases if action.label == "@"]
    if len(numbered) != len(unlabelled):
        if numbered:  # any of them may be one that printed; an unknown keyword keeps it from being counted twice
            unlabelled = [one._replace(keywords={**one.keywords, "no label": ""}) for one in unlabelled]
        numbered = [f"@ {index}" for index in range(len(unlabelled))]
    actions |= zip(numbered, unlabelled, strict=True)
    actions |= {label: Action("", label) for label in printed if label not in actions}
    idle = {column.action for column in file.biases if column.kind in ("energy", "squared force")} - printed.keys()
    return {label: _Bias(action, printed.get(label, {})) for label, action in actions.items() if label not in idle}


def _rebuild(file: CVFile, bias: _Bias, search: Search) -> Forces | None:
    """Return the rebuilt forces of a bias, unless it is the umbrella that a window list gives."""
    if other_variables(file, bias.action):
        return None
    forces = None
    try:
        forces = _rebuilt(file, bias.action, bias.columns, search)
    except InputError as error:
        bias.failure = str(error)
    if search.umbrella is not None and bias.action.kind == "RESTRAINT":
        bias.accounted = not (forces and _contradicts(forces, search.umbrella))
        bias.failure = "" if bias.accounted else "its centre and spring are not those of the list"
        return None
    bias.accounted = forces is not None
    return forces


def _rebuilt(file: CVFile, action: Action, own: Columns, search: Search) -> Forces | None:
    """Return the forces of a bias from its keywords, its hills or its columns. An error says why there are none."""
    record, energy = file.record or Record(""), energy_of(own)
    unknown = [key for key in action.keywords if not _KNOWN(key)] + ["a coarse grid"] * _is_coarse(action)
    if action.kind == "METAD":
        return _metad(file, action, own, unknown, search)
    rows = _restraint(file, action)
    if rows is not None:
        trusted = (record.certain and not unknown) if energy is None else confirms(energy, rows[:, 2].sum(axis=1))
        if trusted:
            return Forces(rows, action.name_in(record.source), list(own))
    forces = restraint_forces(file, own) if own and "METAD" not in action.kind else None
    return forces if forces and (search.umbrella is None or is_wall(action.label, forces)) else None


def _contradicts(restraint: Forces, umbrella: np.ndarray) -> bool:
    """Tell whether a RESTRAINT is known to differ, on its own CVs, from the umbrella of a window list."""
    axes = restraint.rows[:, 0].any(axis=0)
    return rms(restraint.rows[:, 0, axes] - umbrella[:, axes]) > 0.05 * rms(umbrella[:, axes])


def _numbers(action: Action, key: str, default: float = math.nan) -> np.ndarray:
    """Return a keyword's number for each argument; NaN for what is no plain number."""
    with suppress(ValueError):
        values = [multiple_of_pi(text) or float(text) for text in items(action.keywords.get(key, ""))]
        if len(values) in (0, len(action.arguments) + (key == "INTERVAL")):
            return np.array(values or [default] * len(action.arguments))
    return np.full(len(action.arguments), math.nan)


def _is_coarse(action: Action) -> bool:
    by_bins = (_numbers(action, "GRID_MAX") - _numbers(action, "GRID_MIN")) / _numbers(action, "GRID_BIN")
    return bool((np.fmin(by_bins, _numbers(action, "GRID_SPACING")) > _COARSEST_GRID * _numbers(action, "SIGMA")).any())


def _restraint(file: CVFile, action: Action) -> np.ndarray | None:
    """Return the rows of a RESTRAINT or a wall as its keywords give it."""
    axes = [axis for name in action.arguments if (axis := axis_named(file, name)) is not None]
    if (side := _SIDES.get(action.kind)) is None or not axes or len(axes) != len(action.arguments):
        return None
    at, kappa, power = _numbers(action, "AT"), _numbers(action, "KAPPA", 0), _numbers(action, "EXP", 2)
    scale, offset, slope = _numbers(action, "EPS", 1), _numbers(action, "OFFSET", 0), _numbers(action, "SLOPE", 0)
    factors, periods, rows = np.array(file.factors)[axes], [column.period for column in file.columns], no_forces(file)
    heights = kappa / (scale * factors) ** power / (1 if side else 2)
    if not np.isfinite([at, heights, offset, slope]).all() or (power < 2).any():
        return None
    for index, axis in enumerate(axes):
        term = Term(axis, (at - side * offset)[index] * factors[index], heights[index], power[index], side)
        energy, force, stiffness = term.at(file.series.values, periods)
        tilt = slope[index] / factors[index]
        rows[:, :, axis] += np.column_stack(
            [force - tilt, stiffness, energy + tilt * term.offsets(file.series.values, periods)]
        )
    return rows


def _metad(file: CVFile, action: Action, own: Columns, unknown: list[str], search: Search) -> Forces:
    record, energy, keywords = file.record or Record(""), energy_of(own), action.keywords
    if energy is None and unknown:
        raise InputError(
            WALKERS if "WALKERS_N" in unknown else f"with {listed(unknown)} the hills do not tell the force"
        )
    name = str(Path(file.series.name).parent / keywords.get("WALKERS_DIR", "") / keywords.get("FILE", "HILLS"))
    spellings = (
        [f"{name}.{keywords['WALKERS_ID']}"] if "WALKERS_ID" in keywords else [with_suffix(name, record.replica)]
    )
    paths = search.named.get("hills") or _named_alike(file, record.certain) or _first_existing(*spellings, name)
    steps = len(file.series.values) * record.stride
    if record.certain and not any(Path(path).stat().st_size for path in paths) and steps <= _first_hill(action):
        return Forces(no_forces(file), "")  # the run ended before the first hill
    groups = [group for group in _groups(paths, search) if set(group[0].cvs) == set(action.arguments)]
    if not groups:
        raise InputError(f"its hills are not in {Path(name).name}; name them with forces (--forces)")
    if energy is None:
        return Forces(plain_hills(file, groups[0], record.certain, search.notes), "the hills", list(own))
    rows = confirmed_hills(file, groups[0], {action.label: energy})[1]
    if inexact := [
        key for key in unknown if key in ("a coarse grid", "GRID_NOSPLINE") or _leaves_interval(file, action, key)
    ]:
        raise InputError(f"with {listed(inexact)} the hills give the energy, but not the force")
    return Forces(rows, f"the hills, which give {action.label}.bias", list(own))


def _leaves_interval(file: CVFile, action: Action, key: str) -> bool:
    """Tell whether a keyword is an INTERVAL that the run does not stay within."""
    if key != "INTERVAL" or (axis := axis_named(file, action.arguments[0])) is None:
        return False
    values, bounds = file.series.values[:, axis] / file.factors[axis], _numbers(action, key)
    return not bounds.min() < np.nanmin(values) < np.nanmax(values) < bounds.max()


def _first_hill(action: Action) -> int:
    """Return the step before which a METAD exerts no force."""
    pace = action.keywords.get("PACE", "")
    return int(pace) if pace.isdecimal() and "RESTART" not in action.keywords else 0


def _first_existing(*names: str) -> list[str]:
    """Return the first of these files that exists, compressed or not, as a list."""
    return existing(*(name + ending for name in names for ending in _COMPRESSED))[:1]


def _named_alike(file: CVFile, known: bool) -> list[str]:
    """Return the HILLS that is named like a COLVAR, unless the input is `known` to name it."""
    path, name = Path(file.series.name), unpacked_name(file.series.name)
    names = (re.sub("colvar", word, name, count=1, flags=re.I) for word in ("HILLS", "hills"))
    return [] if known else _first_existing(*(str(path.with_name(one)) for one in names if one != name))


def _groups(paths: Sequence[str], search: Search) -> list[list[Hills]]:
    """Return the hills of these files by their variables. With one walker's come those of the others beside them."""
    every = [search.hills(path) for path in paths if Path(path).stat().st_size]
    for hills in [hills for hills in every if hills.shared and "hills" not in search.named]:
        stem = hills.path.rpartition(".")[0]
        others = (path for path in search.folders.beside(hills.path, "hills") if path.rpartition(".")[0] == stem)
        every += [search.hills(path) for path in others if path not in {one.path for one in every}]
    every.sort(key=lambda hills: natural_key(hills.path))
    return [[hills for hills in every if tuple(hills.cvs) == cvs] for cvs in {tuple(one.cvs): 0 for one in every}]


def _unnamed_hills(file: CVFile, has_energy: bool, search: Search) -> Iterator[str]:
    """Yield the files nearby whose hills the run laid, on any of its columns, or may have felt."""
    whole, plain = None, str(Path(file.series.name).with_name("HILLS"))
    for path in search.folders.nearby(file.series.name, "hills"):
        with suppress(InputError):
            hills, judged = search.hills(path), file
            if any(axis_named(file, cv) is None for cv in hills.cvs) and set(hills.cvs) <= set(file.fields):
                judged = whole = whole or read_text(file.series.name, [], False, [])
            if lie_on_run(hills, judged, FEWEST_FRAMES) or (has_energy and path in _first_existing(plain)):
                yield path


def _hills_without_input(file: CVFile, biases: dict[str, _Bias], search: Search) -> list[Forces]:
    """Return the forces of hills that no input names, but the user does or the folder holds. Failures join `biases`."""

    def fail(path: str, error: InputError) -> None:
        biases[Path(path).name] = _Bias(Action("", Path(path).name), {}, failure=str(error))

    unknown = {label: bias for label, bias in biases.items() if not (bias.accounted or bias.action.kind)}
    energies = {label: energy for label, bias in unknown.items() if (energy := energy_of(bias.columns)) is not None}
    paths = search.named.get("hills") or _named_alike(file, bool(file.record and file.record.certain))
    if file.program == "PLUMED" and not paths:
        paths = list(_unnamed_hills(file, bool(energies), search))
    for path in paths:
        if not Path(path).stat().st_size and any(column.kind == "energy" for column in file.biases):
            continue  # the printed energy tells whether a hill was laid
        try:
            search.hills(path)
        except InputError as error:
            fail(path, error)
            return []
    forces = []
    for group in _groups(paths, search):
        name = Path(group[0].path).name
        if others := [cv for cv in group[0].cvs if axis_named(file, cv) is None]:
            raise on_other_variable(file, f"the hills of {name} act on {listed(others)}")
        try:
            if energies:
                label, rows = confirmed_hills(file, group, energies)
                owners, source, assumed = [biases[label]], f"the hills, which give {label}.bias", ""
                del energies[label]
            elif any(hills.gaussians.heights.any() for hills in group):
                rows = plain_hills(file, group, False, search.notes)
                owners = [bias for bias in unknown.values() if any(_OF_METAD(column.name) for column in bias.columns)]
                source = "the hills, with no printed energy to check them by"
                assumed = f"{name} is of a METAD with no option such as INTERVAL (--forces plumed.dat)"
            else:
                continue
        except InputError as error:
            fail(name, error)
            continue
        forces.append(Forces(rows, source, _account_for(owners), assumed))
    return forces


def _with_printed(loaded: TimedFile, biases: dict[str, _Bias], rebuilt: list[Forces], search: Search) -> list[Forces]:
    """Return PLUMED's own forces in place of the rebuilt ones, unless they agree. Without them, add its energies."""
    file = loaded.file
    on_cvs = {
        label: bias
        for label, bias in biases.items()
        if not other_variables(file, bias.action) and (bias.action.arguments or not bias.action.kind)
    }
    energies = {
        label: found for label, bias in on_cvs.items() if (found := energy_of(bias.columns, "r?bias")) is not None
    }
    # A bias with a STRIDE of its own gives impulses, which the printed rows hit or miss.
    every_step = all(bias.action.keywords.get("STRIDE", "1") == "1" for bias in biases.values())
    if every_step and (force := _dumped(loaded, bool(on_cvs), search)) is not None:
        total = sum((one.rows[:, 0] for one in rebuilt), np.zeros_like(force))
        if all(bias.accounted for bias in on_cvs.values()) and rms(total - force) <= 0.02 * rms(force):
            return rebuilt
        for bias in biases.values():
            bias.accounted = False
        has_energy = bool(energies) and len(energies) == len(on_cvs)
        rows = energy_alone(file, np.sum(list(energies.values()), axis=0) if has_energy else np.nan)
        rows[:, 0] = force
        return [Forces(rows, "PLUMED's DUMPFORCES", _account_for(list(on_cvs.values())))]
    remedy = f"add {dump_line(file)} to PLUMED's input"
    return rebuilt + [
        Forces(energy_alone(file, energy), f"{label}.bias", _account_for([biases[label]]), remedy=remedy)
        for label, energy in energies.items()
        if not biases[label].accounted and _QUASI_STATIC(biases[label].action.kind)
    ]


def _dumped(loaded: TimedFile, is_biased: bool, search: Search) -> np.ndarray | None:
    """Return the force on each CV, (rows, cvs), from the files of DUMPFORCES that the user or the input names."""
    file, record = loaded.file, loaded.file.record or Record("")
    if "dumped" in search.named:
        return _read_dumps(loaded, search.named["dumped"], search.notes)
    try:
        paths = existing(*record.dumps) if record.certain and is_biased else []
        return _read_dumps(loaded, paths, search.notes) if paths else None
    except InputError as error:
        search.notes.append(f"{file.series.name}: PLUMED's own forces were not used: {error}")
        return None


def _read_dumps(loaded: TimedFile, paths: Sequence[str], notes: list[str]) -> np.ndarray:
    """Return the force on each CV, (rows, cvs), from files of DUMPFORCES."""
    file = loaded.file
    forces: dict[int | None, np.ndarray] = {}
    for path in paths:
        dump = read_text(path, [], False, notes)
        dump = replace(dump, series=replace(dump.series, scale=file.series.scale))
        rows = matching_rows(loaded, with_timeline(dump, False, notes))
        if (rows[loaded.used_rows()] < 0).mean() > 0.5:
            raise InputError(f"{path} lacks most of its frames; give DUMPFORCES the STRIDE of PRINT")
        for column, values in zip(dump.columns, dump.series.values.T, strict=True):
            forces[axis_named(file, column.name)] = np.where(rows >= 0, values[rows], np.nan)
    for axis, column in enumerate(file.columns):
        if axis not in forces or np.array_equal(forces[axis] * file.factors[axis], file.series.values[:, axis]):
            raise InputError(f"{paths[0]} does not hold the force on {column.name}")
    return np.column_stack([forces[axis] / factor for axis, factor in enumerate(file.factors)])


def _account_for(biases: Sequence[_Bias]) -> list[BiasColumn]:
    """Record that the force or the energy of these biases is known, and return their columns."""
    for bias in biases:
        bias.accounted = True
    return [column for bias in biases for column in bias.columns]


def _marks(file: CVFile, label: str, bias: _Bias, search: Search) -> list[BiasMark]:
    """Return the marks of a bias without a force. One of which only columns are known is marked by the caller."""
    action = bias.action
    if not action.kind and bias.columns and search.umbrella is None:
        check_static(file, label, bias.columns)
    if not (action.kind or bias.failure):
        return []
    remedy = _remedy(file, action, bias.failure)
    if "hills" in search.named and not action.kind:
        raise InputError(f"{file.series.name}: the force of its bias cannot be had: {remedy}")
    names = acting_biases(dict(bias.columns)) or [action.name_in(file.record.source if file.record else "")]
    return [BiasMark(name, remedy, action.kind == "RESTRAINT" and not other_variables(file, action)) for name in names]


def _remedy(file: CVFile, action: Action, cause: str) -> str:
    if others := other_variables(file, action):
        return f"it acts on {listed(others)}; make that a CV too, with column (--column), or use other runs"
    record = file.record
    if action.kind == "INCLUDE":
        return f"{action.keywords.get('FILE')} is missing, and may hold a bias; put it beside the input"
    parts = [cause] if cause else []
    if record and not record.certain:
        parts.append(f"name {record.source} with forces (--forces) if it is this run's, and else give --no-forces")
    parts.append(f"add {dump_line(file)} to PLUMED's input")
    if _QUASI_STATIC(action.kind):
        parts[-1] += f", or {'*' if action.label == '@' else action.label}.bias to its PRINT for the profile alone"
    return "; ".join(parts)
