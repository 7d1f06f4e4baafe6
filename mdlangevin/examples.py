"""Small objects with known answers, for the examples in the docstrings and for trying things out.

Each is made on first use and then kept.
"""

from functools import cache

import numpy as np

from .diagnostics import Comparison, Ranking, Scan, compare, rank, scan
from .ensemble import Ensemble
from .inference import fit
from .model import Model
from .report import Study


@cache
def double_well() -> Model:
    """Return the model F = 6 (q^2 - 1)^2 kT, with a friction of 5/ps and a mass of 1."""
    grid = np.linspace(-1.6, 1.6, 161)
    return Model.from_profiles(grid, 6 * (grid**2 - 1) ** 2, friction=5, mass=1)


@cache
def shots() -> Ensemble:
    """Return 200 runs of `double_well`, 4 ps long, from around its top."""
    return double_well().simulate(np.linspace(-0.3, 0.3, 200), 201, 0.02, step=0.001).replace(basins=(-0.7, 0.7))


@cache
def study() -> Study:
    """Return the default fit of `shots`, with its diagnosis, kernel and passage times."""
    return Study.of(fit(shots(), progress=False), shots())


@cache
def tau_scan() -> Scan:
    """Return the fits of `shots` at two spacings."""
    return scan(shots(), [0.02, 0.04], "marginal", progress=False)


@cache
def ranking() -> Ranking:
    """Return the ranking of the CV of `shots` against pure noise."""
    runs = np.array(shots().runs)
    noise = np.random.default_rng(0).normal(size=runs.shape)
    return rank(Ensemble(np.dstack([runs, noise]), shots().dt, names=["q", "noise"]), shots().basins, progress=False)


@cache
def long_run() -> Ensemble:
    """Return 4 ns at equilibrium in F = 3 (q^2 - 1)^2 kT, with the kernel 25 exp(-t / 0.2) and a mass of 1."""
    grid = np.linspace(-1.9, 1.9, 191)
    model = Model.from_profiles(grid, 3 * (grid**2 - 1) ** 2, friction=0, mass=1, memory=[(25.0, 0.2)])
    return model.simulate([-1.0], 200_000, 0.02, step=0.002)


@cache
def volterra_model() -> Model:
    """Return the model from the histogram, the mass and the kernel of `long_run`."""
    return fit(long_run(), method="volterra", progress=False)


@cache
def comparison() -> Comparison:
    """Return `volterra_model` beside `long_run`."""
    return compare(volterra_model(), long_run(), -1.0, 1.0)
