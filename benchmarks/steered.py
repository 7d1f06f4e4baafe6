"""Steered runs with real GROMACS, against umbrella sampling and Jarzynski's estimate.

Run ``python -m benchmarks.steered FOLDER`` from the top of the repository. It uses the runs that FOLDER already holds.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp

import mdlangevin as ml
from benchmarks.timing import table_row
from mdlangevin.units import thermal_energy

SALT = Path("data/sodium_chloride")
DISTANCE, WHAM, _ = np.loadtxt(SALT / "wham.xvg", comments="@").T
CONTACT, TOP = 0.275, 0.36  # nm
COMPARED = (DISTANCE > 0.26) & (DISTANCE < 0.55)


def jarzynski(pulls: ml.Ensemble) -> np.ndarray:
    """Return the profile at `DISTANCE` from pulls in one direction, to first order in the spring's compliance."""
    spring, thermal = pulls.bias[0].stiffness[0], thermal_energy(pulls.temperature)
    forces = np.array([bias.force for bias in pulls.bias])
    centres = np.mean(np.array(pulls.runs) + forces / spring, axis=0)
    work = cumulative_trapezoid(forces, centres, initial=0) / thermal
    energy = np.log(len(work)) - logsumexp(-work, axis=0)
    smooth = np.polynomial.Chebyshev.fit(centres, energy, 10)
    slope, curvature = smooth.deriv()(centres), smooth.deriv(2)(centres)
    energy += (slope**2 - curvature) * thermal / (2 * spring)
    return np.interp(DISTANCE, np.sort(centres), energy[np.argsort(centres)])


def steered(folder: Path) -> None:
    """Print the rms against umbrella sampling of the model and of Jarzynski's estimate, from the same pulls."""
    if not (folder / "out59.gro").exists():
        subprocess.run([sys.executable, SALT / "steered.py", folder], check=True)
    out, back = (ml.read(folder / f"{way}*_pullx.xvg") for way in ("out", "in"))
    table_row("pulls", "rms of the model (kT)", "its barrier", "verdict", "rms of Jarzynski's (kT)")
    table_row(*["---"] * 5)
    for name, pulls in (("apart", out), ("together", back), ("both ways", ml.Ensemble.concatenate([out, back]))):
        model = ml.fit(pulls, mass=22.98977 * 35.453 / (22.98977 + 35.453))
        rms = np.std(model.free_energy(DISTANCE[COMPARED]) - WHAM[COMPARED])
        other = "" if name == "both ways" else f"{np.std((jarzynski(pulls) - WHAM)[COMPARED]):.2f}"
        barrier = model.free_energy_difference(CONTACT, TOP)
        table_row(f"{len(pulls)} {name}", f"{rms:.2f}", barrier, ml.diagnose(model, pulls).overall, other)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    steered(Path(sys.argv[1]))
