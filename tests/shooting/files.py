"""Trajectories of known content, and the real ones in the repository."""

from pathlib import Path

import MDAnalysis
import numpy as np
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

C60 = Path(__file__).parents[2] / "data" / "c60"
BOX = 5 * np.eye(3)


def universe_of(masses, bonds=()):
    """Return a Universe with coordinates, true masses and, unless None, bonds."""
    universe = MDAnalysis.Universe.empty(len(masses), trajectory=True)
    universe.add_TopologyAttr("masses", np.array(masses, float))
    if bonds is not None:
        universe.add_TopologyAttr("bonds", list(bonds))
    return universe


def pair_at(distances):
    """Return frames of two atoms at these distances, across the face of `BOX`."""
    positions = np.ones((len(distances), 2, 3))
    positions[:, 0, 0] = 4.75
    positions[:, 1, 0] = np.asarray(distances) - 0.25
    return positions


def write_xtc(path, positions, steps=None, step_ps=0.002, start_ps=0.0, precision=1e5, times=None):
    """Write frames in nm; by default one every 5 steps."""
    path.parent.mkdir(parents=True, exist_ok=True)
    steps = 5 * np.arange(len(positions)) if steps is None else np.asarray(steps)
    times = start_ps + step_ps * steps if times is None else times
    with XTCFile(str(path), "w") as stream:
        for frame, step, time in zip(positions, steps, times, strict=True):
            stream.write(frame, BOX, (int(step) + 2**31) % 2**32 - 2**31, time, precision)
    return path
