"""Which trajectories to project, and which of their frames to keep."""

import os
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.paths import expand, join_parts
from .projection import Source


def runs_of(files: Any, universe: Any, notes: list[str]) -> list[list[Source]]:
    """Return the trajectories of each run: one, or the pieces of a continued run. Shots are never chained."""
    if files is None:
        reader = getattr(universe, "trajectory", None)
        if reader is None:
            raise InputError("no files were given, and the Universe has no trajectory")
        if reader.format == "MEMORY":
            return [[Source("the Universe's trajectory", reader)]]
        files = list(getattr(reader, "filenames", [reader.filename]))
    entries = (
        [files] if hasattr(files, "xyz") or not isinstance(files, Iterable) or isinstance(files, str) else list(files)
    )
    if entries and all(hasattr(entry, "xyz") for entry in entries):
        return [[Source(f"trajectory {index}", entry)] for index, entry in enumerate(entries)]
    # Absolute paths, since a worker may have another working folder.
    runs = join_parts(expand(entries, notes))
    return [[Source(name, os.path.abspath(name)) for name in parts] for parts in runs]  # noqa: PTH100


def frame_slice(start: int | None, stop: int | None, step: int | None, frames: Any) -> slice:
    """Return the arguments of ``AnalysisBase.run`` as one slice that goes forward evenly."""
    if frames is not None:
        if (start, stop, step) != (None, None, None):
            raise InputError("start, stop and step cannot be combined with frames")
        chosen = np.array(list(frames))
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        strides = np.unique(np.diff(chosen))
        if chosen.dtype.kind not in "iu" or len(strides) != 1 or strides[0] < 1 or chosen[0] < 0:
            raise InputError("frames must be two or more frame numbers that rise evenly from 0 or more")
        return slice(int(chosen[0]), int(chosen[-1]) + 1, int(strides[0]))
    if not all(value is None or isinstance(value, Integral) for value in (start, stop, step)):
        raise InputError(f"start, stop and step must be whole numbers, not {start!r}, {stop!r} and {step!r}")
    if step is not None and step < 1:
        raise InputError(f"step must be 1 or more, not {step}: each run must go forward in its own time")
    return slice(start, stop, step)
