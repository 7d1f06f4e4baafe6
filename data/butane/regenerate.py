"""Make the butane shots again with GROMACS, from the files in inputs/.

    python data/butane/regenerate.py FOLDER                          # 2 ns of MD, a few minutes
    python data/butane/regenerate.py FOLDER --shots 150 --every 1    # more and finer; FOLDER/md.xtc is used again

A frame of an equilibrium run in which a torsion lies on its barrier is a shooting point. What follows it is the forward
half, and what precedes it, reversed, the backward half.
"""

import argparse
import os
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

import mdlangevin as ml

INPUTS = Path(__file__).resolve().parent / "inputs"
TOP, WIDTH = 2.058, 0.022  # rad: the barrier between trans and gauche, and how near a shooting point is
STEP, STEPS_PER_FRAME, HALF = 0.002, 10, 200  # ps; MD steps; frames of the long run in half a shot
TOLERATED = "-maxwarn", 1  # that the weak thermostat may miss its temperature by a fraction of a percent


def gmx(folder: Path, *arguments: Any) -> None:
    """Run a GROMACS tool in a folder; the environment variable GMX names the program."""
    command = [os.environ.get("GMX", "gmx"), "-quiet", "-nobackup", *map(str, arguments), "-nice", "0"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")


def simulate(folder: Path) -> None:
    """Run the liquid, into md.xtc."""
    inputs = "-f", INPUTS / "md.mdp", "-c", INPUTS / "equilibrated.gro", "-p", INPUTS / "liquid.top"
    gmx(folder, "grompp", *inputs, "-o", "md.tpr", *TOLERATED)
    gmx(folder, "mdrun", "-deffnm", "md", "-nt", 1)


def write_topology(folder: Path) -> None:
    """Write butane.tpr, which holds one molecule of the liquid with its constraints."""
    title, _, *atoms, box = (INPUTS / "equilibrated.gro").read_text().splitlines()
    (folder / "one.gro").write_text("\n".join([title, "4", *atoms[:4], box, ""]))
    (folder / "one.top").write_text((INPUTS / "liquid.top").read_text().replace("ALK 100", "ALK 1"))
    inputs = "-f", INPUTS / "md.mdp", "-c", "one.gro", "-p", "one.top"
    gmx(folder, "grompp", *inputs, "-o", "butane.tpr", *TOLERATED)


def cut_shots(folder: Path, shots: int, every: int) -> None:
    """Write shots from both barriers in turn, each with the four atoms of its molecule."""
    with XTCFile(str(folder / "md.xtc")) as stream:
        first = stream.read()
        molecules = np.array([first.x, *(frame.x for frame in stream)]).reshape(-1, len(first.x) // 4, 4, 3)
    torsion = ml.Dihedral(ml.load_universe(folder / "butane.tpr").atoms)
    inner = molecules[HALF:-HALF].swapaxes(0, 1)
    boxes = np.broadcast_to(first.box, (inner.shape[1], 3, 3))
    angles = np.array([torsion.compute(molecule, boxes) for molecule in inner])
    random = np.random.default_rng(0)
    points = [random.permutation(np.argwhere(abs(angles - top) < WIDTH)) for top in (TOP, -TOP)]
    (folder / "shots").mkdir(exist_ok=True)
    for shot in range(shots):
        molecule, start = points[shot % 2][shot // 2]
        for name, sign in (("fwd", 1), ("bwd", -1)):
            with XTCFile(str(folder / "shots" / f"shot{shot:03d}_{name}.xtc"), "w") as out:
                for frame in range(0, HALF + 1, every):
                    step = frame * STEPS_PER_FRAME
                    out.write(molecules[HALF + start + sign * frame, molecule], first.box, step, step * STEP, 1e5)


def main() -> None:
    """Run what is missing in the folder, and cut the shots."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shots", type=int, default=40)
    parser.add_argument("--every", type=int, default=2, help="keep every so many of the frames, 0.02 ps apart")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    write_topology(options.folder)
    if not (options.folder / "md.xtc").exists():
        simulate(options.folder)
    cut_shots(options.folder, options.shots, options.every)


if __name__ == "__main__":
    main()
