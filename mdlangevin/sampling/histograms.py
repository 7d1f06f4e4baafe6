"""Histograms of runs that are at equilibrium under a static bias or none, with what is known of their error.

A run is at equilibrium only within the wells that it passes between. So the runs are split where they do not cross.
Where they do, the wells are weighted so that as many passages go one way as the other: the populations then follow
from the rates, and not from where the runs happened to start.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..dynamics.splines import centres, flat_index, lattice
from ..dynamics.wells import find_wells, flood, neighbours

Method = Literal["histogram", "umbrella sampling", "reweighted bias", "reweighted shots"]

BLOCKS = 32  # for the error: it is then good to an eighth of itself
TRANSIENT = 0.2  # of each run: what leaving this out would change counts as error
_SLICES = 200  # of the time; a cell's visits are the slices in which it has frames
_CELLS, _BINS_IN_A_CELL = {1: 64, 2: 24}, {1: 8, 2: 4}  # along each axis, by the number of CVs
_DEPTH, _CORE = 1.5, 0.5  # kT: of a well that runs could fail to leave, and above its bottom where they have arrived
_FEWEST_FRAMES = 20  # in a well
_APPROACH = 0.02  # of a run: a way to its first well that is shorter than this is left out
_LONE_WELL = 0.12  # kT: the largest error in a lone well, since a model carries F on from there with that error
_REPEATEDLY = 20  # passages: they give the difference between two wells to 0.45 kT


@dataclass(frozen=True)
class Bins:
    """Fine bins on the unit box, which hold the counts, and the coarser cells in which those are judged."""

    periodic: tuple[bool, ...]

    @property
    def cells(self) -> tuple[int, ...]:
        """Number of cells along each axis."""
        return (_CELLS[len(self.periodic)],) * len(self.periodic)

    @property
    def shape(self) -> tuple[int, ...]:
        """Number of bins along each axis."""
        return tuple(cells * _BINS_IN_A_CELL[len(self.periodic)] for cells in self.cells)

    @cached_property
    def points(self) -> np.ndarray:
        """The centres of the bins, (bins, cvs)."""
        return lattice(*map(centres, self.shape))

    @cached_property
    def cell_of(self) -> np.ndarray:
        """The cell of each bin."""
        return flat_index(self.points, self.cells, self.periodic)

    @cached_property
    def pooling(self) -> sparse.csr_array:
        """The matrix, (bins, cells), that sums bins into cells."""
        return sparse.csr_array((np.ones(len(self.points)), (np.arange(len(self.points)), self.cell_of)))

    @cached_property
    def edges(self) -> np.ndarray:
        """The pairs of neighbouring cells."""
        return neighbours(self.cells, self.periodic)

    def of(self, points: np.ndarray) -> np.ndarray:
        """Return the bin of each point, (n, cvs)."""
        return flat_index(points, self.shape, self.periodic)

    def blurred(self, counts: np.ndarray, width: float = 0.7) -> np.ndarray:
        """Return counts in the cells, or in the bins, smoothed over `width` of them."""
        shape = self.shape if len(counts) == len(self.points) else self.cells
        modes = ["wrap" if closed else "reflect" for closed in self.periodic]
        return np.ravel(ndimage.gaussian_filter(counts.reshape(shape).astype(float), width, mode=modes))

    def around(self, cells: np.ndarray) -> np.ndarray:
        """Return the marked cells with their neighbours."""
        modes = ["wrap" if closed else "constant" for closed in self.periodic]
        return np.ravel(ndimage.maximum_filter(cells.reshape(self.cells), 3, mode=modes))


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts whose expectation goes as ``exp(-F - bias)``.

    Attributes
    ----------
    method : str
    counts, bias : ndarray, (bins,)
        The bias is in kT, and infinite where the runs say nothing.
    scatter : sparse array, (blocks, bins)
        Each row is an independent change of the counts by one standard error, apart from their total.
    transient : ndarray, (bins,)
        The change of the counts if more of each run's beginning were left out, apart from their total.
    visits : ndarray, (cells,)
        About how many separate times the runs came to each cell.
    hysteresis : ndarray, (bins,), optional
        The counts of the runs that came to their window from below, less those of the runs that came from above.
    """

    method: Method
    counts: np.ndarray
    bias: np.ndarray
    scatter: sparse.csr_array
    transient: np.ndarray
    visits: np.ndarray
    hysteresis: np.ndarray | None = None


def histograms(
    runs: Sequence[np.ndarray],
    bins: Bins,
    method: Method,
    bias: np.ndarray,
    blocks: int = BLOCKS,
    alone: bool = True,
    weights: np.ndarray | None = None,
    sides: np.ndarray | None = None,
) -> list[Histogram]:
    """Return a histogram for each set of wells that the runs, given as bins, pass between.

    If the runs are `alone`, one passage each way joins two wells. Beside other runs, on which a model can carry F
    across the barrier, that takes many, and a lone well counts only where it is known well.
    `weights` has one for each frame. `sides` tells for each run whether it came from below (1) or from above (-1).
    """
    # For each frame: its bin, its run, its cell, the share of its run that lies before it, its block and its last well.
    frames, lengths, size = np.concatenate(runs), np.array([len(run) for run in runs]), len(bins.points)
    owner, cells = np.repeat(np.arange(len(runs)), lengths), bins.cell_of[frames]
    age = (np.arange(len(frames)) - (np.cumsum(lengths) - lengths)[owner]) / lengths[owner]
    block, slices = _blocks(owner, lengths, blocks), np.arange(len(frames)) * _SLICES // len(frames)
    basins, cores = _wells(np.bincount(cells, None, math.prod(bins.cells)), bins)
    last = _last_well(cores[cells], owner)
    approach = np.bincount(owner, last < 0) < _APPROACH * lengths  # as from a start high up
    weights = (np.ones(len(frames)) if weights is None else weights) * ~((last < 0) & approach[owner])

    passages = _passages(last, owner, block, (blocks, int(basins.max()) + 1))
    groups, found = _joined(passages.sum(axis=0), 1 if alone else _REPEATEDLY), []
    for group in np.unique(groups):
        wells, own_cells = np.flatnonzero(groups == group), groups[basins] == group
        if not (inside := own_cells[cells] & (weights > 0)).any():
            continue
        well = np.searchsorted(wells, np.where((last >= 0) & (groups[last] == group), last, basins[cells])[inside])
        index = (block[inside] * len(wells) + well) * size + frames[inside]
        parts = np.bincount(index, weights[inside], blocks * len(wells) * size).reshape(blocks, len(wells), size)
        counts, scatter, balance = _balanced(parts, passages[:, wells][:, :, wells])

        visits = np.bincount(np.unique(cells[inside] * _SLICES + slices[inside]) // _SLICES, None, len(basins))
        region = (bins.around(visits > 0) & own_cells)[bins.cell_of]
        if not alone and len(wells) == 1:
            visits *= cell_variances(counts, scatter, bins) < (_LONE_WELL * counts @ bins.pooling) ** 2

        early = np.bincount(frames[inside], (weights * (age < TRANSIENT))[inside] * balance[well], size)
        transient, hysteresis = -early / (1 - TRANSIENT), None
        if sides is not None and sides.min() < 0 < sides.max():
            hysteresis = np.bincount(frames[inside], (weights * sides[owner])[inside] * balance[well], size)
        scatter = sparse.csr_array(scatter * math.sqrt(blocks / (blocks - 1)))
        found.append(Histogram(method, counts, np.where(region, bias, np.inf), scatter, transient, visits, hysteresis))
    return found


def cell_variances(counts: np.ndarray, scatter: np.ndarray | sparse.csr_array, bins: Bins) -> np.ndarray:
    """Return the variance of the count in each cell, at a fixed total."""
    pooled, rows = counts @ bins.pooling, (sparse.csr_array(scatter) @ bins.pooling).toarray()
    return np.asarray(((rows - np.outer(rows.sum(axis=1), pooled / pooled.sum())) ** 2).sum(axis=0))


def count_passages(runs: Sequence[np.ndarray], bins: Bins) -> int:
    """Return how often runs, given as bins, go from one well of their histogram to another."""
    cells = [bins.cell_of[run] for run in runs]
    cores = _wells(np.bincount(np.concatenate(cells), None, math.prod(bins.cells)), bins)[1]
    return sum(int(np.count_nonzero(np.diff(wells[wells >= 0]))) for wells in (cores[run] for run in cells))


def _wells(counts: np.ndarray, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """Return for each cell the well that it drains into, and the same in the bottom of each well only (else -1)."""
    smooth = bins.blurred(counts)
    energy = -np.log(smooth + 0.3)
    bottoms = [well.cell for well in find_wells(bins.edges, energy) if well.depth > _DEPTH]
    bottoms = [cell for cell in bottoms if smooth[cell] >= min(_FEWEST_FRAMES / 3, smooth.max())]
    seeds = np.full(len(counts), -1)
    seeds[bottoms] = range(len(bottoms))
    basins = flood(bins.edges, energy, seeds, -1)
    return basins, np.where(energy <= energy[bottoms][basins] + _CORE, basins, -1)


def _last_well(cores: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Return for each frame the well that its run was last in, or -1."""
    latest = np.maximum.accumulate(np.where(cores >= 0, np.arange(len(cores)), 0))
    return np.where(owner[latest] == owner, cores[latest], -1)


def _passages(last: np.ndarray, owner: np.ndarray, block: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the passages from each well to each other in each block, for a `shape` of (blocks, wells)."""
    passing = np.flatnonzero((last[1:] != last[:-1]) & (last[:-1] >= 0) & (owner[1:] == owner[:-1]))
    passages = np.zeros((*shape, shape[1]))
    np.add.at(passages, (block[passing], last[passing], last[passing + 1]), 1.0)
    return passages


def _blocks(owner: np.ndarray, lengths: np.ndarray, blocks: int) -> np.ndarray:
    """Return the block of each frame. Blocks are equal stretches of the runs, but a short run is not divided."""
    middles = (np.cumsum(lengths) - lengths / 2)[owner]
    place = np.where(lengths[owner] * blocks < len(owner), middles, np.arange(len(owner)))
    return (place * blocks / len(owner)).astype(np.int64)


def _joined(passages: np.ndarray, fewest: int) -> np.ndarray:
    """Return a number for each well, which is the same for those that the runs pass between in both directions."""
    return np.asarray(connected_components((passages > 0) & (passages + passages.T >= fewest), connection="strong")[1])


def _balanced(parts: np.ndarray, passages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the counts, the share of each block in them, and the weights of the wells that balance the passages.

    `parts` is (blocks, wells, bins), by the well that was last visited, and `passages` is (blocks, wells, wells).
    """
    frames, totals = parts.sum(axis=(0, 2)), parts.sum(axis=0)

    def balance(counted: np.ndarray) -> np.ndarray:
        flow = np.vstack([(counted - np.diag(counted.sum(axis=1))).T[1:], frames / frames.sum()])
        return np.linalg.solve(flow, np.eye(len(frames))[-1])

    weights, nudge = balance(passages.sum(axis=0)), 1e-4
    changes = np.array([balance(passages.sum(axis=0) + nudge * own) - weights for own in passages]) / nudge
    return weights @ totals, weights @ parts + changes @ totals, weights
