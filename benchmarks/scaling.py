"""How time and memory grow with the data and the cores, and how long the everyday jobs take once compiled.

Run ``python benchmarks/scaling.py`` on Linux. Each large fit runs in its own process, whose peak memory is shown.
"""

import os
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
from timing import best_of

import mdlangevin as ml
from mdlangevin import data
from mdlangevin.runtime.threads import thread_count


def double_well(height: float = 10, friction: float = 5) -> ml.Model:
    """Return the paper's benchmark model."""
    grid = np.linspace(-2, 2, 201)
    return ml.Model.from_profiles(grid, height * (grid**2 - 1) ** 2, friction, 1)


def one_fit(runs: int, frames: int) -> None:
    """Print the seconds of one default fit, and the peak MB of this process."""
    ensemble = double_well().simulate(np.zeros(runs), frames, 0.01, step=0.001)
    ml.fit(double_well().simulate(np.zeros(50), 100, 0.01, step=0.001), progress=False)
    start = time.perf_counter()
    model = ml.fit(ensemble, progress=False)
    seconds = time.perf_counter() - start
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, model.record.frames)


def in_a_process(runs: int, frames: int, threads: int) -> list[float]:
    """Return what `one_fit` prints."""
    environment = os.environ | {"NUMBA_NUM_THREADS": str(threads)}
    printed = subprocess.check_output([sys.executable, __file__, str(runs), str(frames)], env=environment)
    return [float(word) for word in printed.split()]


def main() -> None:
    """Print both tables."""
    cores = thread_count()
    print(f"| data | frames fitted | time (s) | peak memory (MB) | speed-up on {cores} cores |\n|---|---|---|---|---|")
    for runs, frames in ((5000, 200), (50_000, 200), (1, 10**6), (1, 10**7)):
        (seconds, memory, fitted), (alone, *_) = (in_a_process(runs, frames, threads) for threads in (cores, 1))
        print(
            f"| {runs:,} x {frames:,} | {fitted:,.0f} | {seconds:.1f} | {memory:.0f} | {alone / seconds:.2f} |",
            flush=True,
        )

    jobs = {
        "`mdlangevin --help`": lambda: subprocess.run(
            [sys.executable, "-m", "mdlangevin", "--help"], capture_output=True
        )
    }
    for masses in ("heavy", "real"):
        shots = ml.read(data.path(f"{masses}_shots"))
        jobs[f"automatic fit of the {masses} C60 shots"] = lambda shots=shots: ml.fit(shots, progress=False)
    for height, friction in ((10, 5), (10, 0.3), (25, 5)):
        model = double_well(height, friction)
        jobs[f"passage time over {height} kT at a friction of {friction}/ps"] = lambda model=model: model.mfpt(-1, 1)
    print("\n| job | time (s) |\n|---|---|")
    with warnings.catch_warnings(action="ignore"):
        for name, job in jobs.items():
            print(f"| {name} | {best_of(job, 3):.2f} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        one_fit(*map(int, sys.argv[1:]))
    else:
        main()
