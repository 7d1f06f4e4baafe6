"""The wells of an energy on a grid, and the basin that drains into each."""

import heapq
from typing import NamedTuple

import numpy as np

from .regions import Grid


class Well(NamedTuple):
    """A local minimum, and the pass over which it first spills into a deeper one or into a sink."""

    cell: int
    saddle: int  # -1 if it never does
    depth: float
    outlet: int  # the deepest cell on the other side


def find_wells(grid: Grid, energy: np.ndarray, sinks: np.ndarray | None = None) -> list[Well]:
    """Return all local minima, deepest first, by raising the water level and noting where lakes join."""
    bottom = (energy if sinks is None else np.where(sinks, -np.inf, energy)).tolist()
    owner = list(range(len(energy)))

    def root(cell: int) -> int:
        while owner[cell] != cell:
            owner[cell] = owner[owner[cell]]
            cell = owner[cell]
        return cell

    pairs, wells = grid.edges[:, :2], []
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


def flood(grid: Grid, seeds: np.ndarray, unseeded: int) -> np.ndarray:
    """Spread the labels in `seeds` over the cells that hold `unseeded`, lowest first, so that they meet on ridges."""
    neighbours: list[list[int]] = [[] for _ in seeds]
    for one, other, _ in grid.edges.tolist():
        neighbours[one].append(other)
        neighbours[other].append(one)
    labels, energy = seeds.tolist(), grid.energy.tolist()
    front = sorted((energy[cell], cell) for cell in np.flatnonzero(seeds != unseeded).tolist())
    while front:
        _, cell = heapq.heappop(front)
        for other in neighbours[cell]:
            if labels[other] == unseeded:
                labels[other] = labels[cell]
                heapq.heappush(front, (energy[other], other))
    return np.array(labels)
