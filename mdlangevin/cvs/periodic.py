"""The minimum image in a box of any shape.

A *cell* is a (7, 3) array made from a box: three reduced box vectors, the inverse of their matrix, and a row whose
first entry is the squared radius within which a vector is surely its own shortest image.
"""

import numpy as np

from ..runtime.jit import compiled, inlined

PLACEHOLDER = 0.1001  # nm: a PDB file without a cell states a cube of 1 Å, and programs pass that on to their frames


@inlined
def _shorten(cell: np.ndarray, row: int) -> bool:
    """Shorten one box vector by whole multiples of the other two, if that is possible."""
    first, second = (row + 1) % 3, (row + 2) % 3
    length = along_first = along_second = first_length = second_length = 0.0
    for axis in range(3):
        length += cell[row, axis] ** 2
        along_first += cell[row, axis] * cell[first, axis]
        along_second += cell[row, axis] * cell[second, axis]
        first_length += cell[first, axis] ** 2
        second_length += cell[second, axis] ** 2
    most_first = max(1.0, np.rint(abs(along_first) / first_length))
    most_second = max(1.0, np.rint(abs(along_second) / second_length))
    for trial in range(9):
        i, j = (trial // 3 - 1) * most_first, (trial % 3 - 1) * most_second
        shifted = 0.0
        for axis in range(3):
            shifted += (cell[row, axis] + i * cell[first, axis] + j * cell[second, axis]) ** 2
        if shifted < 0.999999 * length:
            for axis in range(3):
                cell[row, axis] += i * cell[first, axis] + j * cell[second, axis]
            return True
    return False


@inlined
def _invert(cell: np.ndarray) -> float:
    """Fill in the inverse of the box and the safe radius, and return the signed volume."""
    for row in range(3):
        u, v = (row + 1) % 3, (row + 2) % 3
        for axis in range(3):
            a, b = (axis + 1) % 3, (axis + 2) % 3
            cell[3 + row, axis] = cell[u, a] * cell[v, b] - cell[u, b] * cell[v, a]
    volume = cell[0, 0] * cell[3, 0] + cell[0, 1] * cell[3, 1] + cell[0, 2] * cell[3, 2]
    cell[6, 0] = np.inf
    if 0 < abs(volume) < np.inf:
        for row in range(3, 6):
            for axis in range(3):
                cell[row, axis] /= volume
            cell[6, 0] = min(cell[6, 0], 0.25 / (cell[row, 0] ** 2 + cell[row, 1] ** 2 + cell[row, 2] ** 2))
    return volume


@compiled
def cells_of(boxes: np.ndarray) -> np.ndarray:
    """Return the cells of boxes (frames, 3, 3), whose rows are the box vectors.

    A box without volume is no box, and nor is the `PLACEHOLDER`.
    """
    cells = np.zeros((len(boxes), 7, 3))
    for frame in range(len(boxes)):
        cell, largest = cells[frame], 0.0
        for entry in range(9):
            largest = max(largest, abs(boxes[frame, entry // 3, entry % 3]))
        for row in range(3 if largest > PLACEHOLDER else 0):
            for axis in range(3):
                cell[row, axis] = boxes[frame, row, axis]
                cell[6, 1] += abs(cell[row, axis]) * (row != axis)  # not zero in a skewed box
        if 0 < abs(_invert(cell)) < np.inf and cell[6, 1]:
            row = settled = 0
            while settled < 3:
                settled = 0 if _shorten(cell, row % 3) else settled + 1
                row += 1
            _invert(cell)
    return cells


@inlined
def is_rectangular(cell: np.ndarray) -> bool:
    """Tell whether there is a box, and its vectors lie along the axes."""
    return cell[6, 0] < np.inf and not cell[6, 1]


@inlined
def nearest_image(x: float, y: float, z: float, cell: np.ndarray) -> tuple[float, float, float]:
    """Return the shortest periodic image of a vector."""
    if not x * x + y * y + z * z > cell[6, 0]:
        return x, y, z
    i = np.rint(x * cell[3, 0] + y * cell[3, 1] + z * cell[3, 2])
    j = np.rint(x * cell[4, 0] + y * cell[4, 1] + z * cell[4, 2])
    k = np.rint(x * cell[5, 0] + y * cell[5, 1] + z * cell[5, 2])
    x -= i * cell[0, 0] + j * cell[1, 0] + k * cell[2, 0]
    y -= i * cell[0, 1] + j * cell[1, 1] + k * cell[2, 1]
    z -= i * cell[0, 2] + j * cell[1, 2] + k * cell[2, 2]
    best = x * x + y * y + z * z
    # With reduced box vectors, a vector that no neighbouring image beats is the shortest.
    for _ in range(8 if cell[6, 1] else 0):
        before, x0, y0, z0 = best, x, y, z
        for neighbour in range(27 if best > cell[6, 0] else 0):
            a, b, c = neighbour // 9 - 1, neighbour // 3 % 3 - 1, neighbour % 3 - 1
            u = x0 + a * cell[0, 0] + b * cell[1, 0] + c * cell[2, 0]
            v = y0 + a * cell[0, 1] + b * cell[1, 1] + c * cell[2, 1]
            w = z0 + a * cell[0, 2] + b * cell[1, 2] + c * cell[2, 2]
            if u * u + v * v + w * w < best:
                best, x, y, z = u * u + v * v + w * w, u, v, w
        if best == before:
            break
    return x, y, z


@compiled
def nearest_images(vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Replace vectors (frames, n, 3) by their shortest images, and return them."""
    for frame in range(vectors.shape[0]):
        for index in range(vectors.shape[1]):
            vector = vectors[frame, index]
            vector[0], vector[1], vector[2] = nearest_image(vector[0], vector[1], vector[2], cells[frame])
    return vectors
