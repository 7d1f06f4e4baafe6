"""The ranking of rotated coordinates on a known plane. Run ``python -m benchmarks.ranking`` from the top.

The last column is what the default fit, with its memory, would give between the same places.
"""

import warnings
from collections.abc import Iterator

import numpy as np

import mdlangevin as ml
from mdlangevin.diagnostics.ranking.analysis import single_cv
from tests.diagnostics import rotated

SHOTS, SEED = 500, 0


def rotated_coordinates() -> Iterator[tuple[object, ...]]:
    """Coordinates turned away from the true one, on 500 two-way shots."""
    shots = rotated.shots(SHOTS, SEED)
    ranking = ml.rank(shots, rotated.BASINS, progress=False)
    header, *lines = ranking.table()
    yield *header, "with memory: ln(rate / lowest)"
    lowest = min(row.rate.value for row in ranking.rows)
    for axis, (row, line) in enumerate(zip(ranking.rows, lines, strict=True)):
        rate = ml.fit(single_cv(shots, axis), progress=False).mfpt(row.start, row.end, precision=0.03).rate
        yield *line, ml.Estimate(float(np.log(rate.value / lowest)), rate.error / rate.value)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    for number, cells in enumerate(rotated_coordinates()):
        print("| " + " | ".join(map(str, cells)) + " |" + ("" if number else "\n" + "|---" * len(cells) + "|"))
    grid = np.linspace(-2, 2, 201)
    true = ml.Model.from_profiles(grid, rotated.HEIGHT * (grid**2 - 1) ** 2, rotated.FRICTION, 1)
    print(f"\nThe true rate is {true.mfpt(-1, 1).rate}.")
