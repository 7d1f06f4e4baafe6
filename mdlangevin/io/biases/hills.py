"""PLUMED's metadynamics: the hills of a HILLS file, and which of them each frame of a run felt.

A hill is added after the forces of its step, so a frame feels those of earlier times only. A restarted run reads the
whole file, and so feels every hill above its own, whatever the time. A well-tempered run writes each height multiplied
by biasf / (biasf - 1).
"""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ...ensemble.bias import nearest
from ...ensemble.bias_columns import BiasColumn
from ...errors import InputError
from ..paths import listed
from ..text.columns import TextFile
from ..text.headers import header_of
from ..text.table import Block, read_blocks
from .forces import Forces, axis_named, no_forces, on_other_variable, rms
from .gaussians import Gaussians, summed
from .restraints import Columns, energy_of

_TOLERANCE = 0.01  # of the energy; PLUMED interpolates it on a grid
_SAME_PLACE = 0.1  # of a hill's width


class Hills(NamedTuple):
    """The hills of one file in the units of the CVs. `axes` are the CVs that they act on, `starts` the restarts."""

    path: str
    axes: list[int]
    times: np.ndarray
    starts: np.ndarray
    gaussians: Gaussians


def hills_forces(file: TextFile, paths: Sequence[str], actions: Mapping[str, Columns], notes: list[str]) -> Forces:
    """Return the forces of the hills in these files, once the run or the energy of an action bears them out."""
    series = file.series
    if series.times is None:
        raise InputError(f"{series.name} has no times, by which to place the hills of {paths[0]}")
    times = series.times * (series.scale or 1.0)
    every = [_read(path, file, notes) for path in paths]
    rows, energy = no_forces(file), np.zeros(len(times))
    for hills in every:
        part, rows_of_axes = summed(hills.gaussians, series.values[:, hills.axes], _present(hills, file, times))
        energy += part
        rows[:, :2, hills.axes] += rows_of_axes
    rows[:, 2, 0] = energy
    printed = {label: values for label, action in actions.items() if (values := energy_of(action)) is not None}
    errors = {label: rms(values - energy) / rms(values) for label, values in printed.items()}
    if errors:
        label = min(errors, key=lambda label: errors[label])
        if not errors[label] <= _TOLERANCE:
            raise InputError(
                f"the hills of {listed(paths)} miss {label}.bias by {100 * errors[label]:.0f} %, so they are of "
                "another run, or not all of this one's, or METAD had an option such as INTERVAL"
            )
        return Forces(rows, f"the hills, which give {label}.bias", list(actions[label]))
    if not any(_lie_on_run(hills, file, times) for hills in every):
        raise InputError(
            f"the hills of {listed(paths)} do not lie where the run was at their times, and no printed energy of the "
            "bias shows them to be its own"
        )
    last = max(every, key=lambda hills: hills.times[-1])
    if times[-1] - last.times[-1] > 2 * np.diff(last.times, prepend=times[0]).max():
        notes.append(f"{last.path}: its last hill is at {last.times[-1]:g} ps, long before the run ends; is it whole?")
    own = [column for action in actions.values() for column in action if any(map(_is_metad, action))]
    return Forces(rows, "the hills, with no printed energy to check them by", own)


def _is_metad(column: BiasColumn) -> bool:
    return column.kind == "offset" or column.name.endswith(".rbias") or "meta" in column.action.lower()


def _read(path: str, file: TextFile, notes: list[str]) -> Hills:
    tables: list[np.ndarray] = []
    starts, count = [], 0
    names: list[str] = []
    periods: dict[str, float | None] = {}
    stretched = False
    for block in read_blocks(path, notes):
        if (header := header_of(path, block, notes)) and header.plumed:
            names = [column.name for column in header.columns]
            periods = {column.name: column.period for column in header.columns}
            stretched = any("stretched-gaussian" in line for _, line in block.header)
            starts.append(count)
        if not tables:
            cvs = _variables(path, names, file)
        tables.append(_table(path, block, names, cvs, stretched))
        count += len(tables[-1])
    table, axes = np.concatenate(tables), [axis for cv in cvs if (axis := axis_named(file, cv)) is not None]
    factors = np.array(file.factors)[axes]
    times, heights, stretches = table[:, :3].T
    centres, widths = (part * factors for part in np.split(table[:, 3:], 2, axis=1))
    lengths = [
        file.columns[axis].period or ((periods[cv] or 0.0) * file.factors[axis]) or None
        for axis, cv in zip(axes, cvs, strict=True)
    ]
    return Hills(path, axes, times, np.array(starts), Gaussians(centres, widths, heights, stretches > 0, lengths))


def _variables(path: str, names: list[str], file: TextFile) -> list[str]:
    widths = [index for index, name in enumerate(names) if name.startswith("sigma_")]
    if not widths or "height" not in names or "logweight" in names:
        raise InputError(f"{path} is not a file of the hills of PLUMED's METAD")
    cvs = names[1 : widths[0]]
    if others := [cv for cv in cvs if axis_named(file, cv) is None]:
        raise on_other_variable(file, f"the hills of {PurePath(path).name} act on {listed(others)}")
    if [names[index] for index in widths] != [f"sigma_{cv}" for cv in cvs]:
        raise InputError(f"{path} holds adaptive hills, which are not read")
    return cvs


def _table(path: str, block: Block, names: list[str], cvs: list[str], stretched: bool) -> np.ndarray:
    """Return for each hill its time, true height, whether it is stretched, its centres and its widths."""
    wanted = ["time", "height", *cvs, *(f"sigma_{cv}" for cv in cvs)]
    lines = np.concatenate(block.lines)
    if len(names) != block.width or not set(wanted) <= set(names):
        raise InputError(f"{path}, line {lines[0]}: the columns are not {listed(wanted)}")
    times, heights, *shapes = (block.column(names.index(name)) for name in wanted)
    if "biasf" in names:
        heights = heights * (1 - 1 / np.where((factors := block.column(names.index("biasf"))) <= 1, np.inf, factors))
    table = np.column_stack([times, heights, np.full(len(times), stretched), *shapes])
    if not (sound := np.isfinite(table).all(axis=1) & (table[:, -len(cvs) :] > 0).all(axis=1)).all():
        raise InputError(f"{path}, line {lines[sound.argmin()]}: the hill lacks a number, or has no width")
    return table


def _present(hills: Hills, file: TextFile, times: np.ndarray) -> np.ndarray:
    """Return the number of hills, from the top of the file, that each row felt."""
    ours, theirs = (np.flatnonzero(np.diff(stamps, prepend=np.inf) < 0) for stamps in (times, hills.times))
    if len(hills.starts) == len(file.series.restarts) + 1 and set(theirs) <= set(hills.starts):
        ours, theirs = np.array([0, *file.series.restarts]), hills.starts
    elif len(theirs) == 1 and (times[ours[1:]] > times[0]).all():  # the run went back, but not beyond a hill
        ours = ours[:1]
    elif len(ours) != len(theirs):
        raise InputError(
            f"the time goes back {len(theirs) - 1} time(s) in {hills.path} and {len(ours) - 1} in the run, so which "
            "hills a frame felt is unknown; give the CVs of the whole run in one file"
        )
    parts = zip(np.split(times - _margins(file), ours[1:]), np.split(hills.times, theirs[1:]), theirs, strict=True)
    return np.concatenate([first + np.searchsorted(added, stamps) for stamps, added, first in parts])


def _margins(file: TextFile) -> np.ndarray:
    """Return by how much the time of a row and that of a hill from the same step may differ."""
    series = file.series
    assert series.times is not None and series.rounding is not None
    # Round times look more coarsely printed than they are.
    return (series.scale or 1.0) * (np.minimum(series.rounding, 1e-3) / 2 + 1e-6 + 1e-12 * abs(series.times))


def _lie_on_run(hills: Hills, file: TextFile, times: np.ndarray) -> bool:
    """Tell whether the run was at the centres of the hills, as far as its frames show. Other walkers may add theirs."""
    order = np.argsort(times, kind="stable")
    rows = order[np.searchsorted(times[order], hills.times - _margins(file).max()).clip(max=len(times) - 1)]
    within = (hills.times >= times.min()) & (hills.times <= times.max())
    shared = abs(times[rows] - hills.times) <= _margins(file)[rows]
    used, shapes = shared if shared.any() else within, hills.gaussians
    close = np.ones(used.sum(), bool)
    for index, (axis, period) in enumerate(zip(hills.axes, shapes.periods, strict=True)):
        values = file.series.values[:, axis]
        moves = 0.0 if shared.any() else 3 * rms(nearest(np.diff(values), period))
        offsets = nearest(values[rows[used]] - shapes.centres[used, index], period)
        close &= abs(offsets) <= _SAME_PLACE * shapes.widths[used, index] + moves
    return len(np.unique(rows[used][close])) > 0.5 * len(np.unique(rows[used]))
