"""The mean force, in the form that fits finite differences.

With a the second difference over dt^2, b a basis of cubic splines and f = c . b::

    r[n] = a[n] - (f[n-1] + 10 f[n] + f[n+1]) / 12,    with c from    < r[n] (b[n-1] + 2 b[n] + b[n+1]) > = 0

The first is Numerov's average of the force over what a second difference sees. The second makes the sum of
<r[n] v[0]> over all lags vanish, as the Volterra equation needs. Any spring that is left in r becomes a constant in
the kernel, and in a stiff well one per cent of the force doubles its integral.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..dynamics import Basis, Domain
from ..runtime.jit import compiled


class MeanForce:
    """The mean acceleration over batches of (jackknife group, frames, which of the inner frames count)."""

    def __init__(self, batches: Sequence[tuple[int, np.ndarray, np.ndarray]], domain: Domain, dt: float) -> None:
        low = np.min([[column.min() for column in frames.T] for _, frames, _ in batches], axis=0)
        high = np.max([[column.max() for column in frames.T] for _, frames, _ in batches], axis=0)
        self._low, self._dt = np.where(domain.periodic, domain.lower, low), dt
        self._span = np.where(domain.periodic, domain.width, high - low + 1e-9 * domain.width)
        count, cvs = sum(int(counted.sum()) for _, _, counted in batches), domain.cvs
        cells = np.clip((count / 20) ** (1 / cvs), 4, 40 // cvs**2 + 4)
        self._basis = basis = Basis((int(cells),) * cvs, domain.periodic, 3)
        self.groups = sorted({group for group, _, _ in batches})
        normals, moments = (np.zeros((len(self.groups), basis.size, width)) for width in (basis.size, cvs))
        for group, frames, counted in batches:
            row, (values, columns) = self.groups.index(group), self._splines(frames)
            _accumulate(values, columns, self._acceleration(frames), counted, normals[row], moments[row])
        normal = normals.sum(axis=0)
        inverse = np.linalg.inv(normal + 1e-7 * normal.diagonal().max() * basis.roughness(2 if cvs == 1 else 1))
        self._coefficients = inverse @ moments.sum(axis=0)
        self.power = float((self._coefficients * moments.sum(axis=0)).sum()) / 4  # the sum of f^2 over the frames
        self.frames = count
        self._influence = np.hstack(list(inverse @ (moments - normals @ self._coefficients)))

    def residual(self, frames: np.ndarray) -> np.ndarray:
        """Return r at the inner frames."""
        return self._acceleration(frames) - self._averaged(frames, self._coefficients)

    def influence(self, frames: np.ndarray) -> np.ndarray:
        """Return what each of the `groups` adds to the mean force at the inner frames, (frames - 2, groups * cvs)."""
        return self._averaged(frames, self._influence)

    def _acceleration(self, frames: np.ndarray) -> np.ndarray:
        return np.diff(frames, 2, axis=0) / self._dt**2

    def _averaged(self, frames: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        values, columns = self._splines(frames)
        starts = np.arange(len(values) + 1, dtype=columns.dtype) * values.shape[1]
        design = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), self._basis.size))
        force = design @ coefficients
        return (force[:-2] + 10 * force[1:-1] + force[2:]) / 12

    def _splines(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.empty((len(frames), 4 ** frames.shape[1]))
        columns, points = np.empty(values.shape, dtype=np.int32), np.ascontiguousarray(frames - self._low) / self._span
        _cubic_splines(points, self._basis.cells[0], np.array(self._basis.shape), values, columns)
        return values, columns


@compiled
def _cubic_splines(points: np.ndarray, cells: int, shape: np.ndarray, values: np.ndarray, columns: np.ndarray) -> None:
    """Fill in the rows of `Basis.design`, much faster. An axis with as many functions as cells is periodic."""
    for n in range(len(points)):
        values[n, 0], columns[n, 0], filled = 1.0, 0, 1
        for axis in range(points.shape[1]):
            size, place = shape[axis], points[n, axis]
            scaled = (place - np.floor(place) if size == cells else place) * cells
            cell = min(max(int(scaled), 0), cells - 1)
            x = scaled - cell
            y = 1.0 - x
            local = y * y * y / 6, 2 / 3 - x * x * (1 - x / 2), 2 / 3 - y * y * (1 - y / 2), x * x * x / 6
            for old in range(filled - 1, -1, -1):
                value, column = values[n, old], columns[n, old] * size
                for k in range(4):
                    values[n, 4 * old + k] = value * local[k]
                    columns[n, 4 * old + k] = column + (cell + k if cell + k < size else cell + k - size)
            filled *= 4


@compiled
def _accumulate(
    values: np.ndarray,
    columns: np.ndarray,
    acceleration: np.ndarray,
    counted: np.ndarray,
    normal: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add (b[n-1] + 2 b[n] + b[n+1]) times Numerov's average of b to `normal`, and times a[n] to `moments`."""
    size, width = len(normal), values.shape[1]
    tested, averaged, touched = np.zeros(size), np.zeros(size), np.empty(3 * width, dtype=np.uint32)
    for n in range(len(counted)):
        if not counted[n]:
            continue
        count = 0
        for step in range(3):
            test, average = (2.0, 10 / 12) if step == 1 else (1.0, 1 / 12)
            for k in range(width):
                column, value = np.uint32(columns[n + step, k]), values[n + step, k]
                if tested[column] == 0.0 and value > 0.0:
                    touched[count] = column
                    count += 1
                if value > 0.0:
                    tested[column] += test * value
                    averaged[column] += average * value
        for i in range(count):
            row = touched[i]
            weight, tested[row] = tested[row], 0.0
            for j in range(count):
                normal[row, touched[j]] += weight * averaged[touched[j]]
            for axis in range(moments.shape[1]):
                moments[row, axis] += weight * acceleration[n, axis]
        for i in range(count):
            averaged[touched[i]] = 0.0
