"""PLUMED's metadynamics: the hills of a HILLS file, which of them each frame of a run felt, and their sum.

A hill is added after the forces of its step, so a frame feels those of earlier times only. A restarted run reads the
whole file, and so feels every hill above its own, whatever the time. A well-tempered run writes each height multiplied
by biasf / (biasf - 1).

PLUMED cuts a hill off at 3.5 widths. So the frames are sorted into cells, and a cell sees only the hills that reach it.
The sum is exact, with no grid.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...ensemble.bias import nearest
from ...errors import InputError
from ..paths import listed
from ..text.columns import CVFile
from ..text.headers import header_of
from ..text.table import read_blocks
from .forces import axis_named, confirms, no_forces, rms, times_of

_CUTOFF = 6.25  # of half the squared distance in widths
_FLOOR = math.exp(-_CUTOFF)
_PAIRS = 2**15  # of a frame and a hill, at a time; these stay in the cache
WALKERS = "walkers read each other's hills by wall time, so the files do not tell which a frame felt"
_SAME_PLACE = 0.1  # of a hill's width
_PROBES = 300  # hills whose heights are checked


class Gaussians(NamedTuple):
    """Hills in the order in which they were added.

    Attributes
    ----------
    centres, widths : ndarray, (hills, cvs)
    heights : ndarray, (hills,)
    stretched : ndarray of bool, (hills,)
        Whether a hill is lowered to reach zero at the cutoff, and scaled back to its height.
    periods : one float or None for each CV
    """

    centres: np.ndarray
    widths: np.ndarray
    heights: np.ndarray
    stretched: np.ndarray
    periods: Sequence[float | None]


class Hills(NamedTuple):
    """The hills of one file, as written.

    `starts` are the restarts, and `shared` says that walkers read the file. Adaptive hills and the kernels of OPES are
    not `summable`, and only show where they were laid.
    """

    path: str
    cvs: list[str]
    shared: bool
    summable: bool
    times: np.ndarray
    starts: np.ndarray
    gaussians: Gaussians


def read_hills(path: str, notes: list[str]) -> Hills:
    """Read a file whose columns are the time, the centres, the widths and the height: a CV may have any name."""
    tables: list[np.ndarray] = []
    names: list[str] = []
    starts, periods, stretched = [], [], False
    for block in read_blocks(path, notes):
        if (header := header_of(path, block, notes)) and header.plumed:
            names, periods = [one.name for one in header.columns], [one.period for one in header.columns]
            stretched = any("stretched-gaussian" in line for _, line in block.header)
            starts.append(sum(map(len, tables)))
        count = next((n for n in range(1, len(names) - 1) if names[n + 1].startswith(f"sigma_{names[1]}")), 0)
        cvs, rest, lines = names[1 : count + 1], names[2 * count + 1 :], np.concatenate(block.lines)
        if not count or not rest or len(names) != block.width:
            raise InputError(f"{path}, line {lines[0]}: these are not the hills of PLUMED's METAD")
        plain = names[count + 1 : 2 * count + 2] == [*(f"sigma_{cv}" for cv in cvs), "height"]
        summable = plain and "logweight" not in rest
        table = np.concatenate(block.rows)
        if tables and tables[0].shape[1] != 2 * count + 3:
            raise InputError(f"{path}, line {lines[0]}: the hills act on other variables than those above")
        heights, factors = table[:, 2 * count + 1], table[:, 2 * count + 2] if rest[1:2] == ["biasf"] else np.zeros(1)
        # Old versions write a factor of 1 for hills of one height. With BIASFACTOR=1 they shrink, and exert no force.
        heights *= 1 - 1 / np.where((factors > 1) | ((factors == 1) & (np.ptp(heights) > 0)), factors, np.inf)
        tables.append(np.column_stack([table[:, : 2 * count + 2], np.full(len(table), stretched)]))
        sound = np.isfinite(tables[-1]).all(axis=1) & (table[:, count + 1 : 2 * count + 1] > 0).all(axis=1)
        if summable and not sound.all():
            raise InputError(f"{path}, line {lines[sound.argmin()]}: the hill lacks a number, or has no width")
    table = np.concatenate(tables)
    centres, widths = np.split(table[:, 1:-2], 2, axis=1)
    shapes = Gaussians(centres, widths, table[:, -2], table[:, -1] > 0, periods[1 : count + 1])
    return Hills(path, cvs, "clock" in rest, summable, table[:, 0], np.array(starts), shapes)


def confirmed_hills(file: CVFile, group: Sequence[Hills], energies: Mapping[str, np.ndarray]) -> tuple[str, np.ndarray]:
    """Return the label of the printed energy that the hills give, and their forces.

    A run that laid none of them may have felt them all from its start, as a static bias.
    """
    tried = []
    for static in [False] if any(lie_on_run(hills, file) for hills in group) else [False, True]:
        with suppress(InputError):
            tried.append(rows := _forces_of(file, group, static))
            if labels := [label for label, energy in energies.items() if confirms(energy, rows[:, 2, 0])]:
                return labels[0], rows
    tried = tried or [_forces_of(file, group)]
    miss, label = min((rms(one - rows[:, 2, 0]) / rms(one), label) for label, one in energies.items() for rows in tried)
    cause = "they are of another run, or not all of this one's, or METAD had an option such as INTERVAL"
    raise InputError(
        f"the hills of {listed(hills.path for hills in group)} miss {label}.bias by {100 * miss:.0f} %: "
        + (WALKERS if group[0].shared else cause)
    )


def plain_hills(file: CVFile, group: Sequence[Hills], known_plain: bool, notes: list[str]) -> np.ndarray:
    """Return the forces of hills that no printed energy checks. The run, and their own heights, must bear them out."""
    names, times = listed(hills.path for hills in group), times_of(file)
    if any(hills.shared for hills in group):
        raise InputError(f"{names}: {WALKERS}")
    rows = _forces_of(file, group)
    if not any(lie_on_run(hills, file) for hills in group):
        raise InputError(f"the hills of {names} do not lie where the run was at their times")
    if not known_plain and len(group) == 1 and not _heights_follow(group[0]):
        raise InputError(
            f"the heights in {names} show more than these hills to have acted, as in PBMETAD or from a grid"
        )
    last = max(group, key=lambda hills: hills.times[-1])
    added = last.times * (file.series.scale or 1.0)
    if times[-1] - added[-1] > 2 * np.diff(added, prepend=times[0]).max():
        notes.append(f"{last.path}: its last hill is at {added[-1]:g} ps, long before the run ends; is it whole?")
    return rows


def lie_on_run(hills: Hills, file: CVFile, fewest: int = 1) -> bool:
    """Tell whether the run was at the centres of the hills, as far as its frames show. Other walkers may add theirs."""
    if file.series.times is None or any(axis_named(file, cv) is None for cv in hills.cvs):
        return False
    times, (axes, shapes), added = times_of(file), _placed(hills, file), hills.times * (file.series.scale or 1.0)
    order = np.argsort(times, kind="stable")
    rows = order[np.searchsorted(times[order], added - _margins(file).max()).clip(max=len(times) - 1)]
    within = (added >= times.min()) & (added <= times.max())
    with suppress(InputError):
        within[: _stretches(hills, file)[1][0]] = False
    shared = within & (abs(times[rows] - added) <= _margins(file)[rows])
    used = shared if shared.any() else within
    close = np.ones(used.sum(), bool)
    for index, (axis, period) in enumerate(zip(axes, shapes.periods, strict=True)):
        values = file.series.values[:, axis]
        moves = 0.0 if shared.any() else 3 * rms(nearest(np.diff(values), period))
        offsets = nearest(values[rows[used]] - shapes.centres[used, index], period)
        close &= abs(offsets) <= _SAME_PLACE * abs(shapes.widths[used, index]) + moves
    return len(np.unique(rows[used][close])) > max(fewest - 1, 0.5 * len(np.unique(rows[used])))


def _placed(hills: Hills, file: CVFile) -> tuple[list[int], Gaussians]:
    """Return the CVs that the hills act on, and the hills in their units."""
    axes = [axis for cv in hills.cvs if (axis := axis_named(file, cv)) is not None]
    shapes, factors = hills.gaussians, np.array(file.factors)[axes]
    periods = [
        file.columns[axis].period or (period and period * file.factors[axis])
        for axis, period in zip(axes, shapes.periods, strict=True)
    ]
    return axes, shapes._replace(centres=shapes.centres * factors, widths=shapes.widths * factors, periods=periods)


def _forces_of(file: CVFile, group: Sequence[Hills], static: bool = False) -> np.ndarray:
    rows = no_forces(file)
    for hills in group:
        if not hills.summable:
            raise InputError(f"{hills.path} holds adaptive hills or the kernels of OPES, which are not rebuilt")
        axes, shapes = _placed(hills, file)
        counts = np.full(len(rows), len(hills.times)) if static else _present(hills, file)
        energy, slopes = _gaussian_sum(shapes, file.series.values[:, axes], counts)
        rows[:, :2, axes] += slopes
        rows[:, 2, 0] += energy
    return rows


def _heights_follow(hills: Hills) -> bool:
    """Tell whether the heights are alike, or fall exponentially with the sum of the earlier hills at their centres."""
    shapes = hills.gaussians
    probes = np.flatnonzero(shapes.heights > 0.02 * shapes.heights.max())
    if len(probes := probes[:: len(probes) // _PROBES + 1]) < 3:
        return True
    earlier = np.maximum.accumulate(np.arange(len(hills.times)) * (np.diff(hills.times, prepend=np.nan) != 0))
    energy, logs = _gaussian_sum(shapes, shapes.centres[probes], earlier[probes])[0], np.log(shapes.heights[probes])
    design = np.vander(energy, 2)
    return rms(logs - design @ np.linalg.lstsq(design, logs, rcond=None)[0]) <= 0.01 + 0.03 * logs.std()


def _stretches(hills: Hills, file: CVFile) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row and the first hill of each start of the program. Hills above those are of earlier runs."""
    times = times_of(file)
    ours, theirs = (np.flatnonzero(np.diff(stamps, prepend=np.inf) < 0) for stamps in (times, hills.times))
    if len(hills.starts) == len(file.series.restarts) + 1 and set(theirs) <= set(hills.starts):
        return np.array([0, *file.series.restarts]), hills.starts
    if len(theirs) == 1 and (times[ours[1:]] > times[0]).all():  # the run went back, but not beyond a hill
        return ours[:1], theirs
    if len(ours) > len(theirs):
        raise InputError(
            f"the time goes back {len(theirs) - 1} time(s) in {hills.path} and {len(ours) - 1} in the run, so which "
            "hills a frame felt is unknown"
        )
    return ours, theirs[-len(ours) :]


def _present(hills: Hills, file: CVFile) -> np.ndarray:
    """Return the number of hills, from the top of the file, that each row felt."""
    ours, theirs = _stretches(hills, file)
    added = np.split(hills.times * (file.series.scale or 1.0), theirs)[1:]
    parts = zip(np.split(times_of(file) - _margins(file), ours[1:]), added, theirs, strict=True)
    return np.concatenate([first + np.searchsorted(own, stamps) for stamps, own, first in parts])


def _margins(file: CVFile) -> np.ndarray:
    """Return by how much the time of a row and that of a hill from the same step may differ."""
    series = file.series
    assert series.times is not None and series.rounding is not None
    # Round times look more coarsely printed than they are.
    return (series.scale or 1.0) * (np.minimum(series.rounding, 1e-3) / 2 + 1e-6 + 1e-12 * abs(series.times))


def _gaussian_sum(hills: Gaussians, values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the energy, (frames,), and the force and stiffness, (frames, 2, cvs), of the first `counts` hills."""
    energy, forces = np.zeros(len(values)), np.zeros((len(values), 2, values.shape[1]))
    frames = np.flatnonzero(np.isfinite(values).all(axis=1))
    reach = math.sqrt(2 * _CUTOFF) * hills.widths
    edges = np.median(reach, axis=0) * values.shape[1] / 4
    cells = np.floor(values[frames] / edges)
    order = np.lexsort((counts[frames], *cells.T))
    for in_cell in np.split(order, np.flatnonzero(np.diff(cells[order], axis=0).any(axis=1)) + 1) if len(order) else ():
        middle, rows = (cells[in_cell[0]] + 0.5) * edges, frames[in_cell]
        offsets = np.column_stack(list(map(nearest, (hills.centres - middle).T, hills.periods)))
        near = np.flatnonzero((abs(offsets) <= reach + edges / 2).all(axis=1))
        if not len(near):
            continue
        # Every frame of the cell feels the same image of a hill, unless hills reach half way round.
        farthest = reach.max(axis=0) + edges
        periods = [
            length if length and 2 * far > length else None for length, far in zip(hills.periods, farthest, strict=True)
        ]
        local = Gaussians(
            middle + offsets[near], hills.widths[near], hills.heights[near], hills.stretched[near], periods
        )
        present, size = np.searchsorted(near, counts[rows]), max(1, _PAIRS // len(near))
        for start in range(0, len(rows), size):
            some = rows[start : start + size]
            energy[some], forces[some] = _directly(local, values[some], present[start : start + size])
    return energy, forces


def _directly(hills: Gaussians, values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum over all pairs, for frames with rising `counts`."""
    fewest, most = counts[0], counts[-1]
    inverse, stretched = 1 / hills.widths[:most].T, hills.stretched[:most]
    heights = hills.heights[:most] / (1 - _FLOOR * stretched)
    distances = [
        nearest(values[:, axis, None] - hills.centres[:most, axis], period) * inverse[axis]
        for axis, period in enumerate(hills.periods)
    ]
    exponents = -0.5 * sum((one * one for one in distances[1:]), distances[0] ** 2)
    felt = exponents > -_CUTOFF
    felt[:, fewest:] &= np.arange(fewest, most) < counts[:, None]
    shapes = np.exp(exponents, out=exponents)
    shapes *= felt
    energy, forces = shapes @ heights, np.empty((len(values), 2, len(distances)))
    if stretched.any():
        energy -= felt @ (_FLOOR * stretched * heights)
    for axis, distance in enumerate(distances):
        slopes, curvatures = shapes * distance, heights * inverse[axis] ** 2
        forces[:, 0, axis] = slopes @ (heights * inverse[axis])
        forces[:, 1, axis] = (slopes * distance) @ curvatures - shapes @ curvatures
    return energy, forces
