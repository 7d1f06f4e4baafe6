"""The mass-weighted coordinate y(u), in which the mass is constant: dy/du goes as sqrt(m), and y spans [0, 1]."""

from functools import lru_cache

import numpy as np

from .splines import Basis, locate

NOTABLE_CHANGE = 0.1
"""Of the logarithm of the mass over the bulk of the data; a smaller change counts as none."""


def weighting_polynomials(basis: Basis, parameters: np.ndarray) -> np.ndarray:
    """Return y as a quartic in each cell, (cells, 5, ...), from parameters, (size, ...), which may be complex."""
    slope = np.moveaxis(basis.polynomials(np.exp(parameters)), 1, -1)
    rise = slope / np.arange(1, 5)
    totals = rise.sum(axis=-1, keepdims=True)
    table = np.concatenate([np.cumsum(totals, axis=0) - totals, rise], axis=-1) / totals.sum(axis=0)
    return np.ascontiguousarray(np.moveaxis(table, -1, 1))


def weighting_parameters(basis: Basis, unit: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return the parameters of the map that removes a mass, known up to a factor at the points `unit`, (n, 1)."""
    root = np.sqrt(mass / np.median(mass))
    logs = np.log(np.maximum(basis.project(unit, root), 0.2 * root.min()))
    return logs - logs.mean()


class MassWeighting:
    """The map for given parameters, on arrays of any shape. It continues periodically or along its end cells."""

    def __init__(self, basis: Basis, parameters: np.ndarray) -> None:
        self.table = weighting_polynomials(basis, parameters)
        self._periodic = basis.periodic[0]
        self._powers = [
            np.polynomial.polynomial.polyder(self.table.T, order, scl=len(self.table)) for order in range(3)
        ]

    def __call__(self, unit: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Return y, or one of its first two derivatives, at u."""
        cell, offset = locate(unit, len(self.table), self._periodic)
        result = np.zeros_like(offset)
        for coefficients in self._powers[derivative][::-1]:
            result *= offset
            result += coefficients[cell]
        return result + np.floor(unit) if self._periodic and derivative == 0 else result

    def inverse(self, weighted: np.ndarray) -> np.ndarray:
        """Return u at y."""
        turns = np.floor(weighted) if self._periodic else 0.0
        nodes = np.linspace(0.0, 1.0, 2049)
        unit = np.interp(weighted - turns, self(nodes), nodes) + turns
        return unit - (self(unit) - weighted) / self(unit, 1)


@lru_cache(maxsize=16)
def weighting_of(basis: Basis, parameters: bytes) -> MassWeighting:
    """Return the map for the bytes of its parameters. Most models that are compared share one."""
    return MassWeighting(basis, np.frombuffer(parameters))
