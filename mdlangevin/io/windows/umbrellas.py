"""Windows with their centres and springs, and whether their frames and their bias columns agree with those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...ensemble import BiasMark, HarmonicBias
from ...ensemble.bias import nearest
from ...ensemble.bias_columns import BiasColumn
from ...units import KCAL, thermal_energy
from ..cv_files import TimedFile

_ROOM = 300.0  # K; near enough for telling units apart
_FEWEST_FRAMES = 10
_ONE_SIGMA = 0.15866, 0.84134  # quantiles, which unlike the variance are robust to a transient
_TOLERANCE = 0.05  # of a column's root mean square; the CV and the column are both rounded


@dataclass
class Umbrellas:
    """Windows, ready to become an ensemble.

    Attributes
    ----------
    loaded : list of TimedFile
    centres, springs : ndarray, (windows, cvs)
        In the unit of the values, and in kJ/mol per its square.
    temperature : float or None
    marks : list of BiasMark
        What is known to have acted besides.
    assumed : list of str
    """

    loaded: list[TimedFile]
    centres: np.ndarray
    springs: np.ndarray
    temperature: float | None
    marks: list[BiasMark] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class WindowedCV:
    """One CV in the windows that hold it with a spring: its values in each, and their centres and springs."""

    runs: list[np.ndarray]
    centres: np.ndarray
    springs: np.ndarray
    period: float | None

    @classmethod
    def of(cls, umbrellas: Umbrellas, axis: int, period: float | None) -> "WindowedCV":
        """Take one CV of the windows."""
        runs = [file.series.values[:, axis] for file, _ in umbrellas.loaded]
        runs = [run[np.isfinite(run)] for run in runs]
        held = [index for index, run in enumerate(runs) if len(run) and umbrellas.springs[index, axis] > 0]
        return cls([runs[i] for i in held], umbrellas.centres[held, axis], umbrellas.springs[held, axis], period)

    def distance(self, factor: float = 1.0) -> float:
        """Return how far the frames lie from their centres, on average, if those are multiplied by `factor`."""
        pairs = zip(self.runs, factor * self.centres, strict=True)
        return float(np.mean([abs(nearest(run - centre, self.period)).mean() for run, centre in pairs] or [0.0]))

    def width_ratio(self, temperature: float | None) -> float | None:
        """Return the typical variance of a window over kT / spring, or None if the windows are too short to tell.

        By equipartition it is near 1, unless the profile curves as strongly as the umbrella.
        """
        ratios = []
        for run, spring in zip(self.runs, self.springs, strict=True):
            if len(run) >= _FEWEST_FRAMES:
                low, high = np.quantile(nearest(run - run[-1], self.period), _ONE_SIGMA)
                ratios.append(spring * ((high - low) / 2) ** 2)
        return (float(np.median(ratios)) / thermal_energy(temperature or _ROOM) or None) if ratios else None


def check_positions(path: str, axis: WindowedCV, notes: list[str]) -> None:
    """Note windows that lie far from their centres, or at each other's."""
    if not axis.runs:
        return
    reach = max(run.max() for run in axis.runs) - min(run.min() for run in axis.runs)
    if (distance := axis.distance()) > (axis.period / 6 if axis.period else 2 * reach):
        notes.append(f"{path}: the runs lie {distance:.3g} from their centres; are the column and the unit right?")
    elif not axis.period:
        # Whatever the profile, a centre further on draws its window further on.
        means, width = np.array([run.mean() for run in axis.runs]), np.median([run.std() for run in axis.runs])
        listed_off, sorted_off = abs(means - axis.centres).max(), abs(np.sort(means) - np.sort(axis.centres)).max()
        if listed_off > max(3 * width, 2 * sorted_off):
            notes.append(f"{path}: some runs lie at the centres of others; are the files in the right order?")


def beyond_umbrella(
    loaded: TimedFile, umbrella: HarmonicBias, energy: float | None, skipped: int, notes: list[str]
) -> TimedFile:
    """Return a window in which its umbrella counts as idle, so that only other biases show in its columns.

    `energy` is their unit in kJ/mol, if that is known. The first `skipped` frames do not count.
    """
    file, frames = loaded.file, loaded.used_rows(skipped)
    centres, springs = np.atleast_1d(umbrella.centre, umbrella.spring)
    periods = [column.period for column in file.columns]
    offsets = np.column_stack(list(map(nearest, (file.series.values[frames] - centres).T, periods)))
    left = {}
    for column, values in file.biases.items():
        known = np.isfinite(values[frames])
        recorded = values[frames][known]
        if column.kind == "energy":
            multiples = list(_multiples(recorded, _energies(offsets[known], springs))) if recorded.any() else []
            is_own = any(
                abs(one * unit - 1) < _TOLERANCE for one in multiples for unit in ([energy] if energy else (1, KCAL))
            )
            if multiples and not is_own:
                times = multiples[0] * (energy or 1)
                notes.append(f"{column.name} is {times:.2g} times the energy of the umbrellas, so check the springs")
        else:
            is_own = recorded.any() and _follows_umbrella(
                column, recorded, offsets[known], centres, file.factors, periods
            )
        if not is_own:
            left[column] = values if recorded.any() else np.zeros_like(values)
    theirs = {column.action for column in left if column.kind != "work"}
    own = {column.action for column in file.biases if column not in left and column.kind in ("energy", "centre")}
    idle = {
        BiasColumn(f"{label}.bias", "energy", action=label): np.zeros(len(file.series.values))
        for label in own - theirs
        if label
    }
    return loaded._replace(file=replace(file, biases=left | idle))


def _energies(offsets: np.ndarray, springs: np.ndarray) -> list[np.ndarray]:
    """Return the umbrella's energy, and its part from each CV: one column may hold either."""
    parts = springs / 2 * offsets**2
    return [parts.sum(axis=1), *parts.T]


def _multiples(recorded: np.ndarray, shapes: Sequence[np.ndarray]) -> Iterator[float]:
    """Yield, for each shape of which the column is a multiple, that multiple."""
    for shape in filter(np.any, shapes):
        multiple = float(recorded @ shape / (shape @ shape))
        if np.linalg.norm(recorded - multiple * shape) <= _TOLERANCE * np.linalg.norm(recorded):
            yield multiple


def _follows_umbrella(
    column: BiasColumn,
    recorded: np.ndarray,
    offsets: np.ndarray,
    centres: np.ndarray,
    factors: Sequence[float],
    periods: Sequence[float | None],
) -> bool:
    """Tell whether a column other than an energy is what a static umbrella would write."""
    if column.kind == "force":
        return any(_multiples(recorded, list(offsets.T)))
    if column.kind == "squared force":
        if not np.isfinite(squares := offsets**2).all():
            return False
        residual = recorded - squares @ np.linalg.lstsq(squares, recorded, rcond=None)[0]
        return bool(np.linalg.norm(residual) <= _TOLERANCE * np.linalg.norm(recorded))
    if column.kind == "centre":
        return any(
            abs(nearest(recorded * factor - centre, period)).max() <= _TOLERANCE * offset.std() + 1e-4 * abs(centre)
            for offset, centre, factor, period in zip(offsets.T, centres, factors, periods, strict=True)
        )
    return column.kind in ("spring", "work") and not np.ptp(recorded)
