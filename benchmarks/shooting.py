"""`mdlangevin shoot` and steered runs with real GROMACS, against brute force and umbrella sampling.

Run ``python -m benchmarks.shooting FOLDER`` from the top of the repository. It takes most of an hour on two cores, and
goes on from what FOLDER already holds.
"""

import json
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

BUTANE, SALT = Path("data/butane"), Path("data/sodium_chloride")
DISTANCE, WHAM, WHAM_ERROR = np.loadtxt(SALT / "wham.xvg", comments="@").T
CONTACT, TOP, SEPARATED = 0.275, 0.36, 0.52  # nm
COMPARED = (DISTANCE > 0.26) & (DISTANCE < 0.55)


def by_wham(start: float) -> ml.Estimate:
    """Return the barrier from a place, with the bootstrap's errors taken to add up along the way."""
    energy, variance = (np.interp([start, TOP], DISTANCE, values) for values in (WHAM, WHAM_ERROR**2))
    return ml.Estimate(np.diff(energy).item(), np.sqrt(abs(np.diff(variance))).item(), "kT")


def campaigns(folder: Path) -> None:
    """Print a row for each system and kind of shooting."""
    table_row("system", "shots", "MD (ns)", "barrier", "reference", "also", "reference", "verdict")
    table_row(*["---"] * 8)
    for name, system, topology, cv, basins, counts in (
        ("butane", BUTANE, "liquid.top", lambda u: ml.Dihedral(u.atoms[:4]), (1.5, 2.6), (100, 100)),
        ("salt", SALT, "topol.top", lambda u: ml.Distance(u.atoms[:2]), (0.31, 0.44), (150, 200)),
    ):
        files = [system / "inputs" / file for file in ("equilibrated.gro", topology, "md.mdp")]
        for kind, shots in zip(("two-way", "aimless"), counts, strict=True):
            own = folder / f"{name}-{kind}"
            study = ml.shoot(*files, cv, basins, own, shots=shots, aimless=kind == "aimless")
            spent = sum(job["picoseconds"] for job in json.loads((own / "manifest.json").read_text())["jobs"].values())
            model = study.model
            if name == "butane":
                passage = model.mfpt(np.pi, 1.1)
                found = model.free_energy_difference(np.pi, 2.058), "5.62 ± 0.03 kT", passage, "98 ± 2 ps"
            else:
                near, far = (model.free_energy_difference(start, TOP) for start in (CONTACT, SEPARATED))
                found = near, by_wham(CONTACT), far, by_wham(SEPARATED)
            table_row(name, f"{shots} {kind}", f"{spent / 1000:.1f}", *found, study.diagnosis.overall)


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
    campaigns(Path(sys.argv[1]))
    print()
    steered(Path(sys.argv[1], "steered"))
