"""The measured profile of the dipeptide's umbrella windows with its errors, beside pymbar and `gmx wham`.

Run ``python -m benchmarks.profile [FOLDER]`` from the top of the repository, with pymbar and GROMACS. FOLDER is a case
as `data.peptide.regenerate` writes it; by default the shipped one.
"""

import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mdlangevin as ml
from data.butane.regenerate import gmx
from data.peptide.regenerate import DEGREES, INPUTS, window_input
from tests.liquids import PEPTIDE, Liquid
from tests.peers import mbar_profile

from .timing import best_of, table_row

BINS, BOOTSTRAPS = 120, 50


def gmx_wham(case: Liquid, windows: ml.Ensemble, folder: Path) -> tuple[ml.Estimate, float]:
    """Return the barrier by `gmx wham` with bootstraps of each window's autocorrelated series, and its seconds."""
    names = [window_input(folder, degrees, INPUTS / "eq.gro", 1) for degrees in DEGREES]
    for name, run in zip(names, windows.runs, strict=True):
        np.savetxt(folder / f"{name}.xvg", np.column_stack([np.arange(len(run)) * windows.dt, np.degrees(run)]), "%.4f")
    for ending in ("tpr", "xvg"):
        (folder / f"{ending}.dat").write_text("".join(f"{name}.{ending}\n" for name in names))
    options = f"-it tpr.dat -ix xvg.dat -b 0 -temp 300 -unit kT -cycl -min -180 -max 180 -bins {3 * BINS} -ac"
    start = time.perf_counter()
    gmx(folder, "wham", *options.split(), "-nBootstrap", BOOTSTRAPS, "-bs-method", "traj", "-zprof0", -79.5)
    seconds = time.perf_counter() - start
    degrees, energy = np.loadtxt(folder / "profile.xvg", comments=["#", "@"]).T
    error = np.loadtxt(folder / "bsResult.xvg", comments=["#", "@"])[:, 2]
    well, top = np.degrees([case.well, case.top])
    return ml.Estimate(np.diff(np.interp([well, top], degrees, energy)).item(), np.interp(top, degrees, error)), seconds


def main() -> None:
    """Print the table."""
    logging.disable(logging.WARNING)
    case = Liquid(Path(sys.argv[1]).resolve() if sys.argv[1:] else PEPTIDE)
    windows = case.ensemble("windows")

    def ours() -> ml.Estimate:
        return ml.fit(windows, method="profile", progress=False).free_energy_difference(case.well, case.top)

    seconds = best_of(ours, 3)
    print("| estimator | barrier (kT) | seconds | our seconds / these |\n|---|---|---|---|")
    table_row('`method="profile"`', ml.Estimate(ours().value, ours().error), f"{seconds:.2f}", "")
    start = time.perf_counter()
    energy, error = mbar_profile(windows, [case.well, case.top], 2 * np.pi / BINS, decorrelate=True)
    found = {"pymbar, on decorrelated frames": (ml.Estimate(energy[1], error[1]), time.perf_counter() - start)}
    with tempfile.TemporaryDirectory() as folder:
        found[f"`gmx wham`, {BOOTSTRAPS} bootstraps"] = gmx_wham(case, windows, Path(folder))
    for name, (barrier, theirs) in found.items():
        table_row(name, barrier, f"{theirs:.2f}", f"{seconds / theirs:.2g}")


if __name__ == "__main__":
    main()
