"""The memory kernel straight from the data, by inverting the Volterra equation."""

from .kernel import MemoryKernel, memory_kernel

__all__ = ["MemoryKernel", "memory_kernel"]
