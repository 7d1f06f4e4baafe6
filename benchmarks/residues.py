"""Default campaigns of `shoot` on torsions of capped amino acids in vacuum, against a plain run of each.

    python -m benchmarks.residues FOLDER [RESIDUE ...]

Run it from the top of the repository. All take about half an hour on two cores. MD that FOLDER already holds is not run
again. The environment variable GMX names the program.
"""

import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from MDAnalysis import Universe

import mdlangevin as ml
from benchmarks.campaigns import PEPTIDE, run_plain, spent
from benchmarks.timing import table_row
from data.brute_force import BLOCKS, all_and_without_each, jackknife
from data.butane.regenerate import gmx

MDP, BIN = (PEPTIDE / "inputs" / "run.mdp").absolute(), 0.1  # rad


class Case(NamedTuple):
    """A torsion by the residue and the name of each atom, its basins, and the plain run's ns and steps per frame."""

    atoms: str
    basins: tuple[float, float]
    nanoseconds: int
    every: int

    def cv(self, universe: Universe) -> ml.Featurizer:
        """Return the CV."""
        picked = [universe.select_atoms(f"resid {atom[0]} and name {atom[1:]}") for atom in self.atoms.split()]
        return ml.Dihedral(sum(picked[1:], picked[0]))


CASES = {
    "alanine": Case("2N 2CA 2C 3N", (1.3, 2.4), 20, 10),
    "glycine": Case("1C 2N 2CA 2C", (-0.8, 0.8), 30, 25),
    "proline": Case("2CA 2CB 2CG 2CD", (-0.35, 0.35), 20, 10),
    "valine": Case("2N 2CA 2CB 2CG1", (1.5, 2.6), 200, 100),
    "serine": Case("2CA 2CB 2OG 2HG", (1.5, 2.6), 30, 10),
    "cysteine": Case("2CA 2CB 2SG 2HG", (-0.6, 0.6), 30, 10),
    "phenylalanine": Case("2CA 2CB 2CG 2CD1", (-1.0, 1.0), 50, 50),
}


def plain_run(case: Case, files: list[Path], folder: Path) -> ml.Ensemble:
    """Return the torsion in a plain run."""
    run_plain(files, folder, 500_000 * case.nanoseconds, case.every)
    cv = case.cv(ml.load_universe(files[0]))
    return ml.ShootingAnalysis(cv, folder / "traj_comp.xtc", verbose=False).run().results.ensemble


def rise(run: np.ndarray, start: float, end: float) -> ml.Estimate:
    """Return F(end) - F(start) from the frames in a bin around each."""
    near = np.cos(run[:, None] - [start, end]) > np.cos(BIN / 2)
    counts = all_and_without_each(np.array([block.sum(axis=0) for block in np.array_split(near, BLOCKS)]))
    return ml.Estimate(*jackknife(np.log(counts[:, 0] / counts[:, 1])))


def row(name: str, folder: Path) -> None:
    """Print the lower barrier from both wells and the times both ways, each against the plain run, and the verdict."""
    case, files = CASES[name], [folder / "conf.gro", folder / "topol.top", MDP]
    if not files[0].exists():
        folder.mkdir(parents=True, exist_ok=True)
        structure = (PEPTIDE.parent / "amino_acids" / f"{name}.gro").absolute()
        gmx(folder, "pdb2gmx", "-f", structure, "-ff", "amber99sb-ildn", "-water", "none")
    plain, program = plain_run(case, files, folder / "plain"), os.environ.get("GMX", "gmx")
    study = ml.shoot(*files, case.cv, case.basins, folder / "campaign", gmx=program, progress=False)
    model, counted, cells, scores = study.model, ml.fit(plain, method="profile", progress=False), [], []
    states = model.states
    top = states.other_top if states.other_share > 0.5 else states.top
    for well in (states.a, states.b):
        found, truth = model.free_energy_difference(well, top), rise(plain.runs[0], well, top)
        cells.append(f"{found.value - truth.value:+.2f} ± {found.error:.2f}")
        scores.append((found.value - truth.value) / np.hypot(found.error, truth.error))
    for ends in model.transitions():
        found, truth = model.mfpt(*ends), counted.mfpt(*ends)
        cells.append(f"{found.value / truth.value:.2f} ± {found.error / found.value:.0%}")
        scores.append(np.log(found.value / truth.value) / np.hypot(*(one.error / one.value for one in (found, truth))))
    failed = ", ".join(finding.check for finding in study.diagnosis.decisive)
    nanoseconds = spent(folder / "campaign") / 1000
    table_row(name, f"{nanoseconds:.1f}", *cells, f"{np.abs(scores).max():.1f}", study.diagnosis.overall, failed)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    names = "residue", "MD (ns)", "from A (kT)", "from B (kT)", "A to B", "B to A", "z", "verdict", "checks that failed"
    table_row(*names)
    table_row(*["---"] * len(names))
    for chosen in sys.argv[2:] or CASES:
        row(chosen, Path(sys.argv[1]).absolute() / chosen)
