"""Blocks of frames from any trajectory: a file that MDAnalysis reads, or one in memory."""

from .frames import EVERY_FRAME, FrameChoice, Frames
from .readers import Opener
from .reading import Trajectory, is_gromacs, read_frames

__all__ = ["EVERY_FRAME", "FrameChoice", "Frames", "Opener", "Trajectory", "is_gromacs", "read_frames"]
