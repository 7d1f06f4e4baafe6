"""Uniform B-splines on the unit interval or square, periodic or not."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache, reduce

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, PPoly

_CHUNK = 1 << 18
_REMEMBERED = 4000  # points


@dataclass(frozen=True)
class Basis:
    """A tensor product of B-splines with `cells` equal intervals on each axis."""

    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    degree: int

    @property
    def shape(self) -> tuple[int, ...]:
        """Number of functions along each axis."""
        return tuple(n if closed else n + self.degree for n, closed in zip(self.cells, self.periodic, strict=True))

    @property
    def size(self) -> int:
        """Number of functions."""
        return math.prod(self.shape)

    def design(self, points: np.ndarray, derivative: tuple[int, ...] | None = None) -> sparse.csr_array:
        """Return the functions, or their derivatives of the given order on each axis, at points (n, axes).

        The result may be shared with other callers: an error bar asks for the same points once for each parameter.
        """
        if len(points) > _REMEMBERED:
            return self._design(points, derivative)
        return _remembered_design(self, np.asarray(points, dtype=float).tobytes(), derivative)

    def _design(self, points: np.ndarray, derivative: tuple[int, ...] | None) -> sparse.csr_array:
        count = len(points)
        values, columns = np.ones((count, 1)), np.zeros((count, 1), dtype=np.int64)
        for axis, order in enumerate(derivative or (0,) * len(self.cells)):
            cell, offset = locate(points[:, axis], self.cells[axis], self.periodic[axis])
            pieces = np.polynomial.polynomial.polyder(_pieces(self.degree), order, scl=self.cells[axis])
            local = np.vander(offset, len(pieces), increasing=True) @ pieces
            index = (cell[:, None] + np.arange(self.degree + 1)) % self.shape[axis]
            width = values.shape[1] * (self.degree + 1)
            values = (values[:, :, None] * local[:, None, :]).reshape(count, width)
            columns = (columns[:, :, None] * self.shape[axis] + index[:, None, :]).reshape(count, width)
        starts = np.arange(count + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(count, self.size))

    def polynomials(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients, (size, ...), into a polynomial in the offset for each cell, (cells, powers, ...).

        With two axes both the cells and the powers are flattened, the first axis slowest.
        """
        extra = coefficients.shape[1:]
        table = coefficients.reshape(*self.shape, *extra)
        axes = len(self.cells)
        for axis, cells in enumerate(self.cells):
            window = (np.arange(cells)[:, None] + np.arange(self.degree + 1)) % self.shape[axis]
            local = np.moveaxis(np.take(table, window, axis), axis + 1, -1)
            table = np.moveaxis(local @ _pieces(self.degree).T, -1, axes + axis)
        return np.ascontiguousarray(table.reshape(math.prod(self.cells), (self.degree + 1) ** axes, *extra))

    def roughness(self, order: int) -> np.ndarray:
        """Return the quadratic form that sums the squared differences of the coefficients along every axis."""
        differences = self.differences(order)
        return np.asarray((differences.T @ differences).toarray())

    def differences(self, order: int) -> sparse.csr_array:
        """Return the matrix that takes the coefficients to their differences, along one axis after the other."""
        parts = []
        for axis, count in enumerate(self.shape):
            factors: list[np.ndarray] = [np.eye(n) for n in self.shape]
            rows = np.arange(count + order * self.periodic[axis]) % count
            factors[axis] = np.diff(factors[axis][rows], order, axis=0)
            parts.append(reduce(np.kron, factors))
        return sparse.csr_array(np.vstack(parts))

    def project(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the least-squares coefficients for `values` at `points`; between sparse points they run smoothly."""
        normal, moments = np.zeros((self.size, self.size)), np.zeros((self.size, *values.shape[1:]))
        for start in range(0, len(points), _CHUNK):
            design = self.design(points[start : start + _CHUNK])
            normal += (design.T @ design).toarray()
            moments += design.T @ values[start : start + _CHUNK]
        floor = 1e-9 * normal.diagonal().max()
        return np.linalg.solve(normal + floor * (self.roughness(3) + 1e-4 * self.roughness(1)), moments)


@lru_cache(maxsize=32)
def _remembered_design(basis: Basis, points: bytes, derivative: tuple[int, ...] | None) -> sparse.csr_array:
    return basis._design(np.frombuffer(points).reshape(-1, len(basis.cells)), derivative)


def locate(positions: np.ndarray, cells: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of each position on one axis, and the offset into it as a fraction of its width."""
    scaled = (positions % 1.0 if periodic else positions) * cells
    cell = np.clip(np.floor(scaled), 0, cells - 1).astype(np.int64)
    return cell, scaled - cell


def flat_index(points: np.ndarray, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> np.ndarray:
    """Return the flat index of the box of a grid that is nearest to each point of the unit box."""
    indices = [locate(points[:, axis], count, periodic[axis])[0] for axis, count in enumerate(shape)]
    return np.ravel_multi_index(indices, shape)


def lattice(*axes: np.ndarray) -> np.ndarray:
    """Return all combinations of the values on the axes as points, (n, axes), the first axis slowest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def centres(cells: int) -> np.ndarray:
    """Return the centres of equal cells of the unit interval."""
    return (np.arange(cells) + 0.5) / cells


@cache
def _pieces(degree: int) -> np.ndarray:
    """Return the coefficient of each power of the offset (rows) in each B-spline that covers a cell (columns)."""
    knots = np.arange(-degree, degree + 2.0)
    splines = (PPoly.from_spline(BSpline(knots, unit, degree)) for unit in np.eye(degree + 1))
    return np.stack([spline.c[::-1, degree] for spline in splines], axis=1)
