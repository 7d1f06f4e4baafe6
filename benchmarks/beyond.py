"""Known models for coarse frames, recorded biases and chains: ``python -m benchmarks.beyond`` prints their tables."""

import warnings
from collections.abc import Callable

import numpy as np

import mdlangevin as ml
from benchmarks.timing import table_row
from mdlangevin.inference.estimators.aimless import CHAIN_STARTS
from tests import known

SETS = 20
PLACES = np.linspace(-1.1, 1.1, 12)


def diffusive_time(profile: Callable, diffusion: Callable) -> float:
    """Return the time from -1 to 1 by quadrature."""
    q, step = np.linspace(-1.25, 1, 2251, retstep=True)
    weight = np.exp(-profile(q))
    return (np.cumsum(weight) / weight / diffusion(q))[q >= -1].sum() * step**2


def overdamped() -> None:
    """Print means over data sets, with their scatter."""
    table_row(
        "model",
        "frames (ps)",
        "barrier (kT)",
        "worst D",
        "time over truth",
        "barrier in its interval",
        "D in its",
        "good",
    )
    table_row(*["---"] * 8)
    for name, make, truth in (
        ("friction 50/ps", lambda seed: known.double_well(500, 40, 0.2, seed, friction=50), lambda q: 0.02),
        ("D varies threefold", lambda seed: known.diffusing(500, 40, 0.2, seed), known.bumpy_diffusion),
    ):
        sets, time = [make(seed) for seed in range(SETS)], diffusive_time(known.double_well_energy, truth)
        for step in (1, 5):
            barriers, worst, ratios, inside, good = [], [], [], [], 0
            for runs in (each.cut(step=step) for each in sets):
                model = ml.fit(runs, progress=False)
                barriers += [model.free_energy_difference(well, 0) for well in (-1, 1)]
                off = np.abs(model.diffusion(PLACES) - truth(PLACES))
                worst.append(np.max(off / truth(PLACES)))
                inside.append(np.mean(off < 1.96 * model.diffusion_error(PLACES)))
                ratios.append(np.log(model.mfpt(-1, 1, precision=0.04).value / time))
                good += ml.diagnose(model, runs).verdict == "good"
            values = np.array([found.value for found in barriers])
            held = np.mean([abs(found.value - 10) < 1.96 * found.error for found in barriers])
            times = f"{np.exp(np.mean(ratios)):.2f} ({np.exp(np.std(ratios)):.2f})"
            shares = f"{held:.0%}", f"{np.mean(inside):.0%}", f"{good} of {SETS}"
            table_row(
                name,
                f"{0.2 * step:g}",
                f"{values.mean():.2f} ({values.std():.2f})",
                f"{np.mean(worst):.1%}",
                times,
                *shares,
            )


def driven() -> None:
    """Print one fit of each kind of bias, from the forces alone."""
    table_row("bias", "barrier", "friction (1/ps)", "time from -1 to 1")
    table_row(*["---"] * 4)
    for name, (runs, forces) in {
        "100 pulls at 0.1/ps": known.driven(100, 20, 0.02, 0, spring=100, speed=0.1),
        "100 pulls at 0.5/ps": known.driven(100, 4, 0.02, 1, spring=100, speed=0.5),
        "1 ns of metadynamics": known.driven(1, 1000, 0.02, 2, height=0.1),
    }.items():
        model = ml.fit(runs, bias=forces, progress=False)
        friction = ml.Estimate(float(model.friction(0)), float(model.friction_error(0)))
        table_row(name, model.free_energy_difference(-1, 0), friction, model.mfpt(-1, 1))


def chains() -> None:
    """Print the barrier of aimless-shooting chains, with and without the correction for their starts."""
    table_row("slow mode", "uncorrected (kT)", "corrected (kT)", "stated error (kT)")
    table_row(*["---"] * 4)
    places = np.array([[-1.0], [0.0], [1.0]])
    for modes in (known.KERNEL, ((40.0, 0.05), (20.0, 1.5))):
        found = []
        for seed in range(5):
            model = ml.fit(known.aimless(20, 15, 3, 0.04, seed, modes).replace(kinds="chain"), mass=1, progress=False)
            (raw,) = (other.dynamics for other in model.posterior.alternatives if other.part == CHAIN_STARTS)
            barriers = (each.free_energy(places) @ [-0.5, 1, -0.5] for each in (raw, model.dynamics))
            found.append([*barriers, np.mean([model.free_energy_difference(well, 0).error for well in (-1, 1)])])
        table_row("{:g}/ps², {:g} ps".format(*modes[1]), *(f"{value:.2f}" for value in np.mean(found, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    for table in (overdamped, driven, chains):
        table()
        print()
