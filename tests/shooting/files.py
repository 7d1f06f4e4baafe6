"""Trajectories of known content, and the real ones in the repository."""

import struct
from pathlib import Path

import MDAnalysis
import numpy as np
from MDAnalysis.lib.formats.libmdaxdr import TRRFile, XTCFile

import mdlangevin as ml

C60 = Path(__file__).parents[2] / "data" / "c60"
SAMPLES = Path(__file__).parent / "samples"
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


def write_trr(path, positions, velocities=None):
    """Write frames in nm, one every 5 steps of 0.002 ps."""
    with TRRFile(str(path), "w") as stream:
        for number, frame in enumerate(positions):
            stream.write(frame, velocities, None, BOX, 5 * number, 0.01 * number, 0, len(frame))
    return path


def write_dcd(path, positions, step, interval, title="", box=True):
    """Write frames in nm, with the time step and the interval between frames stored as they are given."""

    def record(data):
        return struct.pack("<i", len(data)) + data + struct.pack("<i", len(data))

    frames, atoms, _ = np.shape(positions)
    content = record(struct.pack("<4s9if10i", b"CORD", frames, 0, interval, *[0] * 6, step, box, *[0] * 8, 24))
    content += record(struct.pack("<i80s", 1, title.encode().ljust(80))) + record(struct.pack("<i", atoms))
    for frame in 10 * np.asarray(positions):
        content += record(struct.pack("<6d", 50, 0, 50, 0, 0, 50)) * box
        content += b"".join(record(axis.astype("<f4").tobytes()) for axis in frame.T)
    path.write_bytes(content)
    return path


def gro_frame(positions, title="a title", box="   5.00000   5.00000   5.00000", names=None, decimals=3):
    """Return the text of one frame, with each atom in a residue of its own."""
    lines = [
        f"{number:5}MOL  {name:>5}{number:5}" + "".join(f"{x:{decimals + 5}.{decimals}f}" for x in position)
        for number, (name, position) in enumerate(zip(names or "C" * len(positions), positions, strict=True), 1)
    ]
    return "\n".join([title, f"{len(lines):5}", *lines, box, ""])


def project(cv, files=None, **options):
    return ml.ShootingAnalysis(cv, files, **options).run().results.ensemble
