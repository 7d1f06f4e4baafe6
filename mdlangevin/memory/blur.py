"""What finite differences make of a known kernel. In a harmonic well that has a closed form.

Times are in frames. The velocity autocorrelation is a sum of exponentials, so each correlation in the discrete
Volterra equation is a geometric series, and the inversion is a division of their generating functions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

NO_SPRING = 1e-8


@dataclass(frozen=True, eq=False)
class Well:
    """One CV with the matrix M of `Dynamics.damping`, under a spring that is its squared angular frequency."""

    damping: np.ndarray
    spring: float = NO_SPRING

    @classmethod
    def of(cls, damping: np.ndarray, stiffness: float) -> "Well":
        """Return the well in which frames would show this `MemoryKernel.stiffness`."""
        well, stiffness = cls(damping), max(stiffness, NO_SPRING)
        for _ in range(6):
            well = cls(damping, 1 / (well.energy_share(2) / stiffness + well._smoothing))
        return well

    def energy_share(self, frames: int = 1) -> float:
        """Return the variance of the velocity from a difference over so many frames, over that of the true one."""
        weights, rates = self._poles
        x = rates * frames
        return float((weights @ np.where(np.abs(x) < 1e-4, 1 - x / 3, 2 * (x + np.expm1(-x)) / x**2)).real)

    def integral(self, lags: int) -> np.ndarray:
        """Return the running integral of the kernel at 1, 2, ..., `lags` frames, as the inversion would find it."""
        size = fft.next_fast_len(max(2 * lags, 32), real=True)
        radius = 1e-6 ** (1 / size)  # the series are divided on a circle, inside which they have no zero
        z = radius * np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
        (weights, rates), central = self._poles, self.energy_share(2)
        later = 1 / (1 - z[:, None] * np.exp(-rates)) @ (weights * (np.expm1(-rates) / rates) ** 2)
        correlation = (self.energy_share(1) + (1 + z) * later) / 2
        stiffness = central / (1 / self.spring - self._smoothing)
        kernel = (1 + stiffness / 12) * (1 - (1 - central / correlation) / z) - stiffness / (1 - z)
        return fft.irfft(kernel / (1 - z), size)[:lags] / radius ** np.arange(lags)

    @property
    def _smoothing(self) -> float:
        """What the mean force's two averages over three frames take off <q^2>."""
        return self.energy_share(1) / 4 + self.energy_share(2) / 12

    @cached_property
    def _poles(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the rates of the exponentials in the velocity autocorrelation."""
        matrix = np.zeros((len(self.damping) + 1,) * 2)
        matrix[:-1, :-1], matrix[0, -1], matrix[-1, 0] = self.damping, self.spring**0.5, -(self.spring**0.5)
        rates, vectors = np.linalg.eig(matrix)
        return vectors[0] * np.linalg.solve(vectors, np.eye(len(matrix))[0]), rates + 1e-14 + 0j
