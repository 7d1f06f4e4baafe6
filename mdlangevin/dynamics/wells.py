"""The wells of an energy on a grid, and the basin that drains into each."""

import heapq
from typing import NamedTuple

import numpy as np


class Well(NamedTuple):
    """A local minimum, and the lowest saddle that leads from it to a deeper one or to a sink."""

    cell: int
    saddle: int  # -1 if there is none
    depth: float
    outlet: int  # the deepest cell on the other side


def neighbours(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> np.ndarray:
    """Return rows of (cell, next cell, axis) for all neighbours on a flattened grid."""
    index, rows = np.arange(np.prod(shape)).reshape(shape), []
    for axis, closed in enumerate(periodic):
        kept = range(shape[axis] - (not closed))
        pair = [np.take(cells, kept, axis).ravel() for cells in (index, np.roll(index, -1, axis))]
        rows.append(np.column_stack([*pair, np.full(len(pair[0]), axis)]))
    return np.concatenate(rows)


def find_wells(edges: np.ndarray, energy: np.ndarray, sinks: np.ndarray | None = None) -> list[Well]:
    """Return all local minima, deepest first, by the watershed method: basins merge as the level rises."""
    bottom = (energy if sinks is None else np.where(sinks, -np.inf, energy)).tolist()
    owner = list(range(len(energy)))

    def root(cell: int) -> int:
        while owner[cell] != cell:
            owner[cell] = owner[owner[cell]]
            cell = owner[cell]
        return cell

    pairs, wells = edges[:, :2], []
    passes = pairs[np.arange(len(pairs)), energy[pairs].argmax(axis=1)]
    order = np.argsort(energy[passes], kind="stable")
    for (one, other), saddle in zip(pairs[order].tolist(), passes[order].tolist(), strict=True):
        deep, shallow = sorted((root(one), root(other)), key=bottom.__getitem__)
        if deep != shallow:
            owner[shallow] = deep
            if -np.inf < bottom[shallow] < energy[saddle]:
                wells.append(Well(shallow, saddle, float(energy[saddle] - bottom[shallow]), deep))
    wells += [Well(cell, -1, np.inf, -1) for cell, low in enumerate(bottom) if owner[cell] == cell and np.isfinite(low)]
    return sorted(wells, key=lambda well: -well.depth)


def wells_between(energy: np.ndarray, depth: float) -> list[int]:
    """Return in order the cells of the wells on a line from which both ends lie behind barriers of over `depth`."""
    ends = np.isin(np.arange(len(energy)), [0, len(energy) - 1])
    wells = find_wells(neighbours(energy.shape, (False,)), energy, ends)
    return sorted(well.cell for well in wells if well.depth > depth)


def flood(edges: np.ndarray, heights: np.ndarray, seeds: np.ndarray, unseeded: int) -> np.ndarray:
    """Spread the labels in `seeds` over the cells that hold `unseeded`, lowest first, so that they meet on ridges."""
    adjacent: list[list[int]] = [[] for _ in seeds]
    for one, other, _ in edges.tolist():
        adjacent[one].append(other)
        adjacent[other].append(one)
    labels, energy = seeds.tolist(), heights.tolist()
    front = sorted((energy[cell], cell) for cell in np.flatnonzero(seeds != unseeded).tolist())
    while front:
        _, cell = heapq.heappop(front)
        for other in adjacent[cell]:
            if labels[other] == unseeded:
                labels[other] = labels[cell]
                heapq.heappush(front, (energy[other], other))
    return np.array(labels)
