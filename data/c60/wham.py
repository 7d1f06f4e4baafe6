"""Print the free energy of the C60 distance from umbrella windows, by WHAM with block-bootstrap errors.

    python data/c60/wham.py data/c60/umbrella/windows.txt

It uses none of the package's estimators, so that it can check them.
"""

import sys

import numpy as np

import mdlangevin as ml
from mdlangevin.units import BOLTZMANN

KT = BOLTZMANN * 300
EDGES = np.arange(0.90, 1.6501, 0.01)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
SHOWN = (CENTRES > 0.95) & (CENTRES < 1.56)
WELL = np.argmin(abs(CENTRES - 0.995))
BLOCKS, REPEATS = 10, 50


def wham(counts: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the free energy in kT, zero in the well, from counts and Boltzmann factors (windows, bins)."""
    norms = np.ones(len(counts))
    for _ in range(100_000):
        density = counts.sum(axis=0) / ((counts.sum(axis=1) / norms) @ factors)
        previous, norms = norms, factors @ density / density.sum()
        if abs(np.log(norms / previous)).max() < 1e-6:
            return -np.log(np.maximum(density, 1e-300) / density[WELL])
    raise RuntimeError("WHAM did not converge; do the windows overlap?")


def main(listing: str) -> None:
    """Print distance, free energy and standard error."""
    windows = ml.read_windows(listing, begin=10)
    factors = np.array([np.exp(-bias.spring / 2 * (CENTRES - bias.centre) ** 2 / KT) for bias in windows.bias])
    blocks = np.array([[np.histogram(part, EDGES)[0] for part in np.array_split(run, BLOCKS)] for run in windows.runs])
    draws = np.random.default_rng(0).integers(BLOCKS, size=(REPEATS, len(blocks), BLOCKS, 1))
    errors = np.std([wham(np.take_along_axis(blocks, draw, 1).sum(axis=1), factors) for draw in draws], axis=0, ddof=1)
    header = "distance (nm), free energy (kT, Jacobian not removed), standard error relative to 0.995 nm"
    np.savetxt(sys.stdout, np.c_[CENTRES, wham(blocks.sum(axis=1), factors), errors][SHOWN], "%.3f", header=header)


if __name__ == "__main__":
    main(sys.argv[1])
