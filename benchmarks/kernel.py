"""The memory kernel's figures. Run ``python -m benchmarks.kernel`` from the top of the repository."""

import warnings

import numpy as np

import mdlangevin as ml
from mdlangevin import data
from tests import known

from .timing import best_of, table_row

WELLS = [-1.09, 1.09, np.pi]


def header(*cells: str) -> None:
    """Print the head of a table."""
    print()
    table_row(*cells)
    print("|---" * len(cells) + "|")


def integral(runs: ml.Ensemble, time: float, step: int = 1) -> ml.Estimate:
    """Return the running integral at a time, from every `step`-th frame."""
    kernel = ml.memory_kernel(runs.cut(step=step), time)
    return ml.Estimate(kernel.integral[-1], kernel.integral_error[-1])


def known_kernels() -> None:
    """Print the integrals of known models."""
    header("model", "spacing (ps)", "truth (1/ps)", "integral (1/ps)", "friction of the modes (1/ps)")
    runs = known.with_memory(40, 1000, 0.005, 0)
    for step in (1, 4, 10):
        modes = ml.memory_kernel(runs.cut(step=step), 3.0).modes()
        found = f"{ml.Estimate(modes.friction.value, modes.friction.error)}, {len(modes)} modes"
        table_row("two exponentials, to 2 ps", 0.005 * step, "4.79; 5 in all", integral(runs, 2, step), found)
    runs = known.valley_at_equilibrium(20, 1000, 0.01, 0)
    for step in (1, 2, 4):
        found = ", ".join(f"{entry:.2f}" for entry in ml.memory_kernel(runs.cut(step=step), 0.5).integral[-1].flat)
        table_row("two CVs, to 0.5 ps", 0.01 * step, "5, 1.5, 1.5, 3", found, "")
    header("spacing (ps)", "mean", "scatter", "stated error", "in the wells at -1.09, 1.09 and π", "their scatter")
    sets = [known.stiff_torsion(20, 1000, 0.01, seed) for seed in range(8)]
    for step in (1, 2, 4):
        values, errors = np.transpose([(one.value, one.error) for one in (integral(each, 0.5, step) for each in sets)])
        wells = np.array([ml.memory_kernel(each.cut(step=step), 0.5, positions=WELLS).integral[-1] for each in sets])
        numbers = [values.mean()], [values.std(ddof=1)], [errors.mean()], wells.mean(0), wells.std(0, ddof=1)
        table_row(0.01 * step, *(", ".join(f"{x:.2f}" for x in each) for each in numbers))


def real_runs() -> None:
    """Print the integrals and the passage times of real MD."""
    header("runs", "spacing (ps)", "integral to 2 ps (1/ps)", 'time by "volterra"', "counted in these runs")
    transfer = ml.Ensemble(np.load("data/long/transfer.npy"), 0.008)
    butane = ml.Ensemble(np.load("data/long/opls_butane.npy"), 0.02, period=2 * np.pi)
    for name, fine, ends in (("charge transfer", transfer, (0.094, 0.31)), ("OPLS-AA butane", butane, (np.pi, 1.13))):
        for runs in (fine, fine.cut(step=2)):
            model = ml.fit(runs, method="volterra", progress=False)
            counted = ml.compare(model, runs, *ends).passage
            count = ml.Estimate(counted.data[-1], counted.data_error[-1], "ps")
            table_row(name, runs.dt, integral(runs, 2), model.mfpt(*ends), count)
    universe = ml.load_universe("data/c60/heavy_c60_only.tpr")
    cv = ml.ComDistance(universe.select_atoms("resid 1"), universe.select_atoms("resid 2"))
    shots = ml.ShootingAnalysis(cv, "data/c60/heavy/*.xtc").run().results.ensemble.within(0, 1.7)
    table_row("heavy C60, the bound run", 0.02, integral(ml.read(data.path("heavy_bound")), 2), "", "")
    table_row("heavy C60, the README's shots", shots.dt, integral(shots, 2), "", "")


def cooling() -> None:
    """Print the integral from the ends of shots that have not cooled."""
    header("1,000 shots in the double well", "length (ps)", "truth (1/ps)", "integral to 0.5 ps", "caution")
    cases = [(f"friction {gamma}", known.double_well(1000, 4, 0.02, 0, gamma), gamma) for gamma in (0.3, 1)]
    cases += [("two exponentials", known.with_memory(1000, length, 0.02, 0), 3.46) for length in (2, 3, 6)]
    for name, shots, truth in cases:
        caution = "yes" if "cooling" in ml.memory_kernel(shots, 0.5).caution else "no"
        table_row(name, f"{(len(shots.runs[0]) - 1) * shots.dt:g}", truth, integral(shots, 0.5), caution)


def speed() -> None:
    """Print the time that each step takes."""
    header("work, on 500,000 frames of the charge transfer", "seconds")
    runs = ml.Ensemble(np.load("data/long/transfer.npy"), 0.008)
    kernel, model = ml.memory_kernel(runs, 2.0), ml.fit(runs, method="volterra", progress=False)
    for name, work in {
        "the kernel to 2 ps": lambda: ml.memory_kernel(runs, 2.0),
        "its modes": kernel.modes,
        'the fit by "volterra"': lambda: ml.fit(runs, method="volterra", progress=False),
        "the comparison": lambda: ml.compare(model, runs),
    }.items():
        table_row(name, f"{best_of(work, 3):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    for table in (known_kernels, real_runs, cooling, speed):
        table()
