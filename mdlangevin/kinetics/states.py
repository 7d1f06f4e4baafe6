"""The main barrier of a profile and the wells on its two sides."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..dynamics import Domain, Dynamics, Position
from ..dynamics.wells import Well, find_wells
from ..errors import InputError
from .regions import Grid, Place, as_region, whole_grid

_SHALLOWEST = 0.5  # kT: a smaller dip is no well
_LEVEL, _PLATEAU = 0.25, 1.5  # a plateau: its slope over the steepest before it, and its end over its beginning
_THIN_TAIL = 0.002  # share of the frames at each end of one CV, where the profile is too noisy to hold a well
_FEWEST_FRAMES = 3  # in a cell of two CVs or of a periodic one, for the same reason


@dataclass(frozen=True, eq=False)
class States:
    """Wells A and B and the top between them. Each is a float, or an array for two CVs.

    A periodic CV has a second way round. If the data cover it, `other_top` is its highest point, and `other_share` the
    share of the passages that diffusion would send that way.
    """

    a: Position
    top: Position
    b: Position
    other_top: float | None = None
    other_share: float = 0.0


def find_states(dynamics: Dynamics, basins: tuple[float, float] | None = None) -> States | None:
    """Return the most prominent barrier with its wells, or None if the profile has no barrier.

    With the borders of two `basins`, the barrier is the highest point between them, and the wells lie inside them.
    """
    domain = dynamics.domain
    grid = whole_grid(dynamics, 1000 if domain.cvs == 1 else 96)
    positions, energy = grid.positions, trusted_energy(grid)
    wells = [well for well in find_wells(grid.edges, energy) if well.depth >= _SHALLOWEST and well.saddle >= 0]
    if domain.cvs == 1 and not domain.periodic[0]:
        return _states_on_a_line(positions[:, 0], energy, wells, basins)
    if domain.cvs == 1 and basins is not None:  # cut the circle opposite the barrier, and treat it as a line
        period, line = domain.width[0], positions[:, 0]
        line = line - period * np.round((line - sum(basins) / 2) / period)
        found = _states_on_a_line(np.sort(line), energy[np.argsort(line)], [], basins)
        return _with_the_other_way(found, grid, line) if found else find_states(dynamics)
    if not wells:
        return None
    low, high = sorted((wells[0].cell, wells[0].outlet))
    if domain.cvs > 1:
        return States(*positions[[low, wells[0].saddle, high]])
    return _with_the_other_way(States(*positions[[low, wells[0].saddle, high], 0]), grid, positions[:, 0])


def _with_the_other_way(states: States, grid: Grid, line: np.ndarray) -> States:
    """Add the second way round a circle, whose cells lie at `line`."""
    dynamics = grid.dynamics
    cells, top, b = ((place - states.a) % dynamics.domain.width[0] for place in (line, states.top, states.b))
    other, energy = (cells < b) != (top < b), dynamics.free_energy(line[:, None])
    if not other.any() or not np.isfinite(grid.energy).all():
        return states
    weights = (
        np.exp(energy - energy.max())
        * np.abs(dynamics.domain.displacement(line[:, None], np.roll(line, 1)[:, None]))[:, 0]
    )
    return replace(
        states,
        other_top=float(line[other][energy[other].argmax()]),
        other_share=float(weights[~other].sum() / weights.sum()),
    )


def transitions(
    domain: Domain, states: States | None, basins: tuple[float, float] | None, start: Place | None, end: Place | None
) -> tuple[tuple[Place, Place], tuple[Place, Place]]:
    """Return (start, end) of a passage and of the way back. One named place tells in which direction it goes."""
    if start is not None and end is not None:
        return (start, end), (end, start)
    if states is None:
        raise InputError("the profile has no barrier between two wells; name a start and an end")
    a, b = states.a, states.b
    bordered = basins is not None and domain.cvs == 1 and a <= basins[0] and basins[1] <= b
    bordered = bordered and states.other_share < 0.5  # else passages come to a border from behind, up a further slope
    forward, backward = ((a, basins[1]), (b, basins[0])) if basins and bordered else ((a, b), (b, a))
    if (given := start if end is None else end) is None:
        return forward, backward
    named = np.asarray(as_region(given, domain, "start" if end is None else "end").centre)
    to_a, to_b = (np.abs(domain.displacement(named, np.asarray(well)) / domain.width).sum() for well in (a, b))
    if (to_b < to_a) == (end is None):
        forward, backward = backward, forward
    return ((given, forward[1]), (backward[0], given)) if end is None else ((forward[0], given), (given, backward[1]))


def trusted_energy(grid: Grid) -> np.ndarray:
    """Return F on the grid, with the thinly sampled rim raised so that it holds no wells."""
    domain, positions = grid.dynamics.domain, grid.positions
    energy = np.where(np.isfinite(grid.energy), grid.dynamics.free_energy(positions), np.inf)
    counts = domain.visits(domain.to_unit(positions))
    thin = counts < min(_FEWEST_FRAMES, counts.max())
    if domain.periodic == (False,):
        share = (np.cumsum(counts) - counts / 2) / counts.sum()
        thin = (share < _THIN_TAIL) | (share > 1 - _THIN_TAIL)
    away, nearest = ndimage.distance_transform_edt(thin.reshape(grid.shape), return_indices=True)
    return np.maximum(energy, (energy.reshape(grid.shape)[tuple(nearest)] + 1e-6 * away).ravel())


def _states_on_a_line(
    positions: np.ndarray, energy: np.ndarray, wells: list[Well], basins: tuple[float, float] | None
) -> States | None:
    cells = np.flatnonzero(np.isfinite(energy))
    if basins is not None and positions[cells[0]] < basins[0] and basins[1] < positions[cells[-1]]:
        inner = np.searchsorted(positions, basins)
        between = cells[(cells >= inner[0]) & (cells <= inner[1])]
        if not len(between):
            return None
        top, borders = int(between[energy[between].argmax()]), (inner[0] - 1, inner[1])
    elif wells:
        top, borders = wells[0].saddle, (wells[0].saddle,) * 2
    else:
        return None
    ends = []
    for side, border in zip((cells[cells <= top][::-1], cells[cells >= top]), borders, strict=True):
        ends.append(float(positions[side[_first_state(energy[side], np.sum(abs(side - top) < abs(border - top)))]]))
    return States(ends[0], float(positions[top]), ends[1])


def _first_state(path: np.ndarray, nearest: int) -> int:
    """Return the first well on a path away from the top, at `nearest` or beyond, or a plateau long before it.

    A pair that has come apart rests on such a plateau, from where the profile falls on gently to the end of the data.
    """
    well, slopes = nearest + _first_well(path[nearest:], path[0]), -np.diff(path)
    level = (slopes < _LEVEL * np.maximum.accumulate(slopes)) & (path[0] - path[1:] > _SHALLOWEST)
    begins = max(int(np.argmax(level)), nearest)
    if not level[:well].any() or well < _PLATEAU * begins or not begins:
        return well
    plateau = slopes[begins : int(_PLATEAU * begins) + 1]
    return begins + int(np.argmax(plateau <= max(plateau.min(), 0.0)))


def _first_well(path: np.ndarray, top: float) -> int:
    """Return the first well on a path away from the top: the lowest point before it climbs a fifth of the way back."""
    lowest = np.minimum.accumulate(path)
    drop = top - lowest
    climbs = (path - lowest > np.maximum(0.2 * drop, 0.2)) & (drop > 0.25 * drop[-1])
    return int(path[: np.argmax(climbs) if climbs.any() else len(path)].argmin())
