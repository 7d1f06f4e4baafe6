"""Shoot over a barrier that is too high for brute force, and whose profile is known all the same.

    python -m data.liquids.stiff_butane FOLDER    # 450 shots; --trial makes 30

One molecule of the united-atom butane gets a larger threefold term in its torsion. That energy depends on the CV alone,
so the true free energy is the liquid's plus that energy, and the mass is the liquid's. FOLDER gets a case in the layout
of the other liquids.
"""

import argparse
import json
import os
import shutil
from pathlib import Path

import numpy as np

import mdlangevin as ml
from data.butane.regenerate import INPUTS
from mdlangevin.units import thermal_energy

LIQUID = Path(__file__).resolve().parent / "butane_torsion"
THREEFOLD, ADDED = 13.1588, 25.0  # kJ/mol, the third Fourier coefficient and what it gains
BASINS, LENGTH, SPACING = (1.5, 2.6), 3.0, 0.01  # rad, ps, ps


def write_topology(path: Path) -> None:
    """Write the liquid's topology, with its first molecule stiffened."""
    head, rest = (INPUTS / "liquid.top").read_text().split("[ moleculetype ]")
    molecule, system = rest.split("[ system ]")
    stiff = molecule.replace("ALK", "STF").replace(f"{THREEFOLD}", f"{THREEFOLD + ADDED:.4f}")
    system = system.replace("ALK 100", "STF 1\nALK 99")
    path.write_text(f"{head}[ moleculetype ]{stiff}[ moleculetype ]{molecule}[ system ]{system}")


def run_shots(folder: Path, sets: int, size: int) -> np.ndarray:
    """Return the torsion in the shots from the top, (sets, size, 2, frames)."""
    write_topology(folder / "stiff.top")
    files = INPUTS / "equilibrated.gro", folder / "stiff.top", INPUTS / "md.mdp"
    options = {"shots": sets * size, "length": LENGTH, "spacing": SPACING, "basin_runs": False, "windows": False}
    options["gmx"] = os.environ.get("GMX", "gmx")
    runs = ml.shoot(*files, lambda u: ml.Dihedral(u.atoms[:4]), BASINS, folder / "campaign", **options).ensemble
    top = [run for run, origin in zip(runs.runs, runs.origins, strict=True) if Path(origin).name.startswith("top")]
    return np.array(top[: 2 * sets * size], np.float32).reshape(sets, size, 2, -1) % (2 * np.pi)


def write_answers(folder: Path) -> None:
    """Write the liquid's profile, barrier and mass, with the added energy."""
    answers, table = json.loads((LIQUID / "reference.json").read_text()), np.loadtxt(LIQUID / "profile.dat")

    def added(angle: np.ndarray) -> np.ndarray:
        return ADDED / 2 * (np.cos(3 * angle) - np.cos(3 * answers["well"])) / thermal_energy(answers["temperature"])

    table[:, 1] += added(table[:, 0])
    answers |= {"dt": SPACING, "barrier": round(answers["barrier"] + added(answers["top"]), 3)}
    answers |= {"mfpt": None, "mfpt_error": None, "passages": None}
    np.savetxt(folder / "profile.dat", table, "%.4f", header="q  F/kT  error")
    (folder / "reference.json").write_text(json.dumps(answers, indent=1) + "\n")
    shutil.copy(LIQUID / "mass.dat", folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trial", action="store_true", help="one set of 30 shots")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    write_answers(arguments.folder)
    np.save(arguments.folder / "shots.npy", run_shots(arguments.folder, *((1, 30) if arguments.trial else (3, 150))))
