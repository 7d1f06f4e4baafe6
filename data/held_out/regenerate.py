"""Run the held-out systems with GROMACS: a long plain run for the answers, and the default campaign of `shoot`.

    python -m data.held_out.regenerate FOLDER [SYSTEM ...]

FOLDER/SYSTEM/ gets profile.dat, reference.json and runs.npz, as they are shipped. Its MD is in plain/ and campaign/
there, and is used again. The environment variable GMX names the program.
"""

import argparse
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from MDAnalysis import Universe
from MDAnalysis.lib.distances import calc_bonds, calc_dihedrals
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

import mdlangevin as ml
from data.brute_force import free_energies, jackknife, passage_time, profile
from data.butane.regenerate import gmx

HERE, TURN = Path(__file__).resolve().parent, 2 * np.pi
CHI3, N_TO_CG = np.array([7, 10, 13, 14]) - 1, np.array([7, 14]) - 1
CARBONS, ADSORBED = 160, 161  # the atoms of the sheet; the index of an argon atom on its upper face
STEP = 2.0**-17  # nm or rad: finer than the trajectories, and a power of two, so that the series compress


class System(NamedTuple):
    """The basins that `shoot` is given, the places that are scored, and the width of the histogram's bins."""

    basins: tuple[float, float]
    well: float
    top: float
    end: float
    width: float


SYSTEMS = {
    "methionine": System((1.6, 2.7), 3.15, 2.15, 1.35, 0.1),
    "leucine": System((0.33, 0.378), 0.3075, 0.3595, 0.3875, 0.002),
    "hexane": System((1.5, 2.6), 3.15, 2.05, 1.15, 0.1),
    "argon": System((0.40, 0.60), 0.338, 0.488, 0.658, 0.005),
}


def cv_of(name: str, universe: Universe) -> ml.Featurizer:
    """Return the CV that `shoot` is given."""
    if name == "argon":
        return ml.AxisDistance(universe.atoms[:CARBONS], universe.atoms[[ADSORBED]], "z")
    if name == "hexane":
        return ml.Dihedral(universe.atoms[1:5])
    return ml.Dihedral(universe.atoms[CHI3]) if name == "methionine" else ml.Distance(universe.atoms[N_TO_CG])


def copies_in(name: str, x: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return each copy of the same CV in one frame, without the package. Every hexane is one, and every argon atom."""
    if name == "argon":
        return np.abs((x[CARBONS:, 2] - x[0, 2] + box[2] / 2) % box[2] - box[2] / 2)
    cell = np.r_[box, 90, 90, 90]
    if name == "hexane":
        return calc_dihedrals(*(x[atom::6] for atom in range(1, 5)), box=cell) % TURN
    if name == "methionine":
        return calc_dihedrals(*x[CHI3, None], box=cell) % TURN
    return calc_bonds(*x[N_TO_CG, None], box=cell)


def inputs_of(name: str) -> list[Path]:
    """Return the structure, the topology and the mdp file."""
    return [HERE / name / file for file in ("eq.gro", "topol.top", "run.mdp")]


def plain_run(name: str, folder: Path) -> tuple[np.ndarray, float]:
    """Return the CV in the plain run, (copies, frames), and the frame spacing."""
    if not (folder / "md.gro").exists():
        folder.mkdir(parents=True, exist_ok=True)
        structure, topology, mdp = inputs_of(name)
        gmx(folder, "grompp", "-c", structure, "-p", topology, "-f", mdp, "-o", "md.tpr", "-maxwarn", 2)
        gmx(folder, "mdrun", "-deffnm", "md", "-nt", 1)
    with XTCFile(str(folder / "md.xtc")) as stream:
        times, values = zip(*((f.time, copies_in(name, f.x, f.box.diagonal())) for f in stream), strict=True)
    return np.transpose(values), round(times[1] - times[0], 5)


def write_answers(name: str, folder: Path) -> None:
    """Write the profile of the plain run, its barrier from both sides, and its time from the well to the end."""
    (values, dt), (_, well, top, end, width) = plain_run(name, folder / "plain"), SYSTEMS[name]
    edges = np.arange(0.0005, values.max() + width, width)  # between the values to which an xtc file rounds
    np.savetxt(folder / "profile.dat", profile(values, edges, well), "%.4f", header="q  F/kT  error")
    answers = {"well": well, "top": top, "end": end}
    for key, start in (("barrier", well), ("far_barrier", end)):
        centres, energies = free_energies(values, edges, start)
        barrier, error = jackknife(energies[:, np.abs(centres - top).argmin()])
        answers |= {key: round(barrier, 3), f"{key}_error": round(error, 3)}
    frames, error, passages = passage_time(values, well, end, width)
    answers |= {"mfpt": round(frames * dt, 1), "mfpt_error": round(error * dt, 1), "passages": passages}
    (folder / "reference.json").write_text(json.dumps(answers, indent=1) + "\n")


def write_campaign(name: str, folder: Path) -> None:
    """Run `shoot` with no options but the CV and the basins, and keep its CV series, with no paths."""
    campaign, program = folder / "campaign", os.environ.get("GMX", "gmx")
    if not (campaign / "summary.txt").exists():
        ml.shoot(*inputs_of(name), lambda universe: cv_of(name, universe), SYSTEMS[name].basins, campaign, gmx=program)
    runs = ml.read(campaign)
    rounded, names = [np.rint(run / STEP) * STEP for run in runs.runs], [Path(path).name for path in runs.origins]
    runs.replace(runs=rounded, origins=names, notes=()).save(folder / "runs.npz")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS), help=", ".join(SYSTEMS))
    options = parser.parse_args()
    for chosen in options.systems:
        write_answers(chosen, options.folder.resolve() / chosen)
        write_campaign(chosen, options.folder.resolve() / chosen)
