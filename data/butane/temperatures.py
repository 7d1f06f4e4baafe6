"""Make the three results in data/temperatures/ again with GROMACS, from the files in inputs/.

    python data/butane/temperatures.py FOLDER            # three campaigns of shoot, into FOLDER/temperatures
    python data/butane/temperatures.py FOLDER --count    # three plain runs instead, and the passages in them

The liquid keeps its volume. The environment variable GMX names the program. Work that FOLDER holds is not done again.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from MDAnalysis import Universe
from regenerate import INPUTS, TOLERATED, gmx

import mdlangevin as ml
from mdlangevin.sampling.passages import times_between

TEMPERATURES = 250, 300, 350  # K
BASINS = 1.5, 2.6  # rad: gauche lies below the first, and trans above the second
GAUCHE = 1.1  # rad: the bottom of that well
GOAL = 0.12  # the relative error of each rate; these temperatures turn it into 1.2 kJ/mol


def settle(folder: Path, temperature: int) -> None:
    """Write the settings for a temperature, and start.gro after 100 ps at it."""
    folder.mkdir(parents=True, exist_ok=True)
    settings = (INPUTS / "md.mdp").read_text().replace("ref-t = 300", f"ref-t = {temperature}")
    (folder / "md.mdp").write_text(settings)
    if not (folder / "start.gro").exists():
        inputs = "-f", "md.mdp", "-c", INPUTS / "equilibrated.gro", "-p", INPUTS / "liquid.top"
        gmx(folder, "grompp", *inputs, "-o", "start.tpr", *TOLERATED)
        gmx(folder, "mdrun", "-deffnm", "start", "-nsteps", 50_000, "-nt", 1)


def torsion(universe: Universe) -> ml.Dihedral:
    """The CV: the torsion of the first molecule."""
    return ml.Dihedral(universe.atoms[:4])


def campaign(folder: Path) -> None:
    """Run windows and shots until the rate is known well enough, into out/."""
    inputs = folder / "start.gro", INPUTS / "liquid.top", folder / "md.mdp"
    program = os.environ.get("GMX", "gmx")
    ml.shoot(*inputs, torsion, BASINS, folder / "out", until_rate=GOAL, gmx=program, workers=1)


def keep(folder: Path, kept: Path) -> None:
    """Copy the files that a comparison reads, with the paths in them made relative."""
    kept.mkdir(parents=True, exist_ok=True)
    for name in "model.json", "kernel.xvg", "summary.txt":
        text = (folder / "out" / name).read_text(encoding="utf-8")
        (kept / name).write_text(text.replace(f"{folder.parent}{os.sep}", ""), encoding="utf-8")


def count(folder: Path) -> dict[str, ml.Estimate]:
    """Return rates that are counted in 1 ns of all the molecules.

    Two are one over the times that the campaigns measure. Two are the rate constants between trans and both gauche
    wells, for which a molecule belongs to the basin that it was in last.
    """
    if not (folder / "plain.gro").exists():
        gmx(folder, "grompp", "-f", "md.mdp", "-c", "start.gro", "-p", INPUTS / "liquid.top", "-o", "plain", *TOLERATED)
        gmx(folder, "mdrun", "-deffnm", "plain", "-nsteps", 500_000, "-nt", 1)
    torsions = ml.Dihedral(ml.load_universe(folder / "plain.tpr").atoms, each="molecule")
    runs = ml.ShootingAnalysis(torsions, folder / "plain.xtc").run().results.ensemble
    tallies = []
    for angles in np.abs(runs.runs):
        frames = np.flatnonzero((angles < BASINS[0]) | (angles > BASINS[1]))
        trans, waits = angles[frames] > BASINS[1], np.diff(frames) * runs.dt
        tallies.append([[np.sum(np.diff(trans)[own]), waits[own].sum()] for own in (trans[:-1], ~trans[:-1])])
    passages, times = np.transpose(tallies)
    rates = passages.sum(axis=1) / times.sum(axis=1)
    errors = np.linalg.norm(passages - rates[:, None] * times, axis=1) / times.sum(axis=1)
    unwrapped = [np.unwrap(run)[:, None] for run in runs.runs]
    means, shares, _ = times_between(unwrapped, list(runs.spacings), np.array([GAUCHE, *BASINS, np.pi]), 2 * np.pi)
    return {
        "1 / time from A to B": 1 / (means[0, 2] * ml.Estimate(1, shares[0, 2], "ps")),
        "1 / time from B to A": 1 / (means[3, 1] * ml.Estimate(1, shares[3, 1], "ps")),
        "trans to gauche": ml.Estimate(rates[0], errors[0], "1/ps"),
        "gauche to trans": ml.Estimate(rates[1], errors[1], "1/ps"),
    }


def main() -> None:
    """Run what is missing in the folder, and print the rates with their activation energies."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", action="store_true", help="count passages in plain runs")
    options = parser.parse_args()
    folders = [options.folder.resolve() / f"{temperature}K" for temperature in TEMPERATURES]
    for folder, temperature in zip(folders, TEMPERATURES, strict=True):
        settle(folder, temperature)
    if options.count:
        counts = [count(folder) for folder in folders]
        for way in counts[0]:
            rates = [own[way] for own in counts]
            print(way, *rates, ml.fit_activation(TEMPERATURES, rates).energy, sep="   ")
        return
    kept = [options.folder / "temperatures" / folder.name for folder in folders]
    for folder, place in zip(folders, kept, strict=True):
        campaign(folder)
        keep(folder, place)
    print(ml.compare_results(kept))


if __name__ == "__main__":
    main()
