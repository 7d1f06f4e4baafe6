"""The marginal likelihood of frames: the filter, run over all segments in threads."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..dynamics import Dynamics
from ..runtime.dual import LANES, aligned_empty, tangent_lanes
from ..runtime.threads import threaded_map
from .filter import Scheme, Tables, filter_duals, filter_values, scratch_space
from .frames import Frames
from .scoring import Expansion
from .tables import TableBuilder, drift_intervals

_MOST_STAGES = {1: 32, 2: 8}  # by the number of CVs; more are needed only where the frames show no inertia
_TASK_FRAMES = 4096


def required_stages(dynamics: Dynamics, frames: Frames) -> int:
    """Return how many drifts between two frames keep the splitting error near 0.1 %."""
    points = dynamics.warp(frames.typical[::4]) if dynamics.warp else frames.typical[::4]
    umbrella = (frames.biases[:, 1] * (dynamics.speed**2).sum(axis=1)).max()
    turn = math.sqrt(np.quantile(dynamics.squared_frequency(points), 0.95) + umbrella) * frames.tau
    friction = np.abs(dynamics.response(points[::5], 2.0 / frames.tau)).sum(axis=2).max() * frames.tau
    if max(turn, friction) < 0.13:
        return 1
    return 2 * math.ceil(min(max(turn / 0.9, friction / 1.5), _MOST_STAGES[dynamics.layout.cvs] / 2))


class MarginalLikelihood:
    """Minus the log-likelihood as a function of the parameters of one layout, up to a constant.

    Parameters
    ----------
    frames : Frames
    template : Dynamics
        Gives the layout.
    free : ndarray of bool
        The parameters by which `expand` differentiates.
    stages : int
        Drifts between two frames.
    """

    def __init__(self, frames: Frames, template: Dynamics, free: np.ndarray, stages: int) -> None:
        layout, step = template.layout, frames.tau / stages
        self._frames, self._template = frames, template
        state = (0,) * (2 * layout.cvs + layout.hidden)
        self._scheme = Scheme(layout.energy_cells, layout.periodic, state, drift_intervals(layout), stages, step)
        self._tables = TableBuilder(layout, free, step, frames.rounding)
        self._lanes = tangent_lanes(int(free.sum()))
        task = np.cumsum(frames.lengths) * max(2, -(-frames.count // _TASK_FRAMES)) // (frames.count + 1)
        edges = [0, *(np.flatnonzero(np.diff(task)) + 1).tolist(), len(task)]
        self._tasks = list(map(slice, edges[:-1], edges[1:]))

    def value(self, parameters: np.ndarray) -> float:
        """Return minus the log-likelihood."""
        return float(sum(totals.sum() for totals, _, _ in self._plain(parameters)))

    def innovations(self, parameters: np.ndarray) -> np.ndarray:
        """Return the standardised innovations, (counted frames, cvs)."""
        parts = [innovations for _, innovations, _ in self._plain(parameters)]
        return np.concatenate(parts).reshape(self._frames.count, -1)

    def expand(self, parameters: np.ndarray) -> Expansion:
        """Return the value, each sample's gradient and the Fisher information."""
        tables = self._tables.duals(self._template.with_parameters(parameters))

        def work(task: slice) -> tuple[np.ndarray, np.ndarray]:
            totals, innovations, widths = self._run(tables, task, duals=True)
            with np.errstate(all="ignore"):
                return totals, innovations.T @ innovations + widths.T @ widths

        parts, information = [], np.zeros((len(tables.energy) * LANES,) * 2)
        for totals, gram in threaded_map(work, self._tasks):
            parts.append(totals)
            information += gram
        totals = np.concatenate(parts)
        scores = self._frames.by_sample(totals[:, self._lanes])
        return Expansion(float(totals[:, 0].sum()), scores, information[np.ix_(self._lanes, self._lanes)])

    def _plain(self, parameters: np.ndarray) -> Iterator[list[np.ndarray]]:
        tables = self._tables.values(self._template.with_parameters(parameters))
        return threaded_map(lambda task: self._run(tables, task, duals=False), self._tasks)

    def _run(self, tables: Tables, task: slice, duals: bool) -> list[np.ndarray]:
        frames, segments = self._frames, self._frames.segments[task]
        rows = int(frames.lengths[task].sum()) * frames.domain.cvs
        lanes = (len(tables.energy), LANES) if duals else (1,)
        out = tuple(aligned_empty((count, *lanes)) for count in (len(segments), rows, rows))
        kernel: Any = filter_duals if duals else filter_values
        work = scratch_space(self._scheme, duals)
        kernel(tables, self._scheme, frames.values, segments, frames.biases[task], work, out)
        return [array.reshape(len(array), -1) for array in out]
