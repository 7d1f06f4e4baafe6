"""What a torsion next to the CV did in a campaign, and how well that gives the populations of its rotamers."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

ROTAMERS = "gauche+", "trans", "gauche-"
WIDEST_RANGE = 1 / 3
"""Of the 90 % interval of a population that is known well enough. Its standard error is then 0.1."""

_FEWEST_CHANGES = 4  # two round trips


class Rotamers(NamedTuple):
    """A torsion, and how many stretches of MD led from each of its rotamers (rows) to each (columns).

    The order is gauche+, trans, gauche-.
    """

    torsion: str
    counts: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, torsion: str, counts: ArrayLike) -> "Rotamers":
        """Return the record with any 3 by 3 table of counts."""
        return cls(str(torsion), tuple(map(tuple, np.array(counts, dtype=int).reshape(3, 3).clip(0).tolist())))

    @property
    def changes(self) -> int:
        """How often it changed rotamer."""
        return int(np.sum(self.counts) - np.trace(self.counts))

    @property
    def populations(self) -> np.ndarray:
        """The 90 % interval of each rotamer's population at equilibrium, (3, 2).

        Its odds are the rate of entering over that of leaving. Each rate has a gamma distribution, given its count.
        """
        from scipy.special import fdtri

        if self.changes < _FEWEST_CHANGES:
            return np.tile([0.0, 1.0], (3, 1))
        (entries, exits), (entering, leaving) = _entering_and_leaving(self.counts)
        odds = np.transpose([entering / leaving * fdtri(2 * entries, 2 * exits, level) for level in (0.05, 0.95)])
        return np.asarray(odds / (1 + odds))

    @property
    def widest(self) -> float:
        """The width of the widest of those intervals."""
        return float(np.diff(self.populations).max())


def free_energy_error(records: Iterable[Rotamers]) -> float:
    """Return the error in kT of a difference in free energy that the sampling of the rotamers leaves.

    The free energy is that within one rotamer, plus kT times the logarithm of that rotamer's population. So this is the
    relative error of the commonest one's population, of each torsion that changed often enough to tell. It counts only
    the part that comes from staying put for longer than a stretch of MD, since block averages see the rest.
    """
    variance = 0.0
    for record in pooled(records):
        if record.changes >= _FEWEST_CHANGES:
            counts, chances = _entering_and_leaving(record.counts)
            commonest = (chances[0] / chances[1]).argmax()
            (entering, leaving), of_odds = chances[:, commonest], ((1 - chances) / counts)[:, commonest].sum()
            persistence = max(1 - entering - leaving, 0.0)
            variance += (leaving / (entering + leaving)) ** 2 * of_odds * 2 * persistence / (1 + persistence)
    return float(np.sqrt(variance))


def entries_and_exits(table: ArrayLike) -> np.ndarray:
    """Return how often each rotamer was entered and how often it was left, (2, 3)."""
    return np.array([np.sum(table, axis) for axis in (0, 1)]) - np.diagonal(table)


def _entering_and_leaving(table: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return how often each rotamer was entered and left, (2, 3), plus one, and the chance of that in a stretch."""
    table = np.array(table)
    inside, counts = table.sum(axis=1), entries_and_exits(table) + 1
    return counts, counts / (np.array([table.sum() - inside, inside]) + 1)


def pooled(records: Iterable[Rotamers]) -> list[Rotamers]:
    """Return one record for each torsion, the least well known first. Those of several campaigns add up."""
    totals: dict[str, np.ndarray] = {}
    for torsion, counts in records:
        totals[torsion] = np.add(totals.get(torsion, 0), counts)
    return sorted((Rotamers.of(*entry) for entry in totals.items()), key=lambda record: -record.widest)
