"""PLUMED's walls in the files of umbrella windows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...ensemble.bias import HarmonicBias, umbrella_force
from ..biases.restraints import actions_of, wall_forces
from ..loading import Loaded, with_periods


def with_walls(loaded: Loaded, umbrella: HarmonicBias, periods: Sequence[float | None], notes: list[str]) -> Loaded:
    """Return a window with the force of its walls and its umbrella, or the same one if it touched no wall."""
    file, series = with_periods(loaded.file, periods), loaded.file.series
    walls = [wall for label, action in actions_of(file.biases).items() if (wall := wall_forces(file, label, action))]
    if not walls:
        return loaded
    rows = np.sum([wall.rows for wall in walls], axis=0)
    force = umbrella_force(umbrella, series.values, periods)
    rows[:, 0] += force
    rows[:, 2] += force**2 / (2 * np.maximum(umbrella.spring, 1e-300))
    rows[:, 1] += umbrella.spring
    notes += [f"the force of {wall.source}, in kJ/mol, was added to that of the umbrellas" for wall in walls]
    accounted = {column for wall in walls for column in wall.columns}
    left = {column: values for column, values in file.biases.items() if column not in accounted}
    return Loaded(replace(loaded.file, series=replace(series, forces=rows), biases=left), loaded.timeline)
