"""The memory kernel straight from the data, by inverting the Volterra equation, and its modes."""

from .kernel import MemoryKernel, memory_kernel
from .modes import MemoryMode, MemoryModes

__all__ = ["MemoryKernel", "MemoryMode", "MemoryModes", "memory_kernel"]
