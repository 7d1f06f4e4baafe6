"""Run umbrella windows and shots of alanine dipeptide's phi with GROMACS, and work out the answers with no model.

    python -m data.peptide.regenerate FOLDER             # 11 ns of windows and 450 shots; --trial is quick
    python -m data.peptide.regenerate FOLDER --answers   # only profile.dat and reference.json, from FOLDER's arrays
    python -m data.peptide.regenerate FOLDER --system water   # only the windows and profile.dat of another system

It uses none of the package's estimators, so that it can check them.
"""

import argparse
import json
import re
from pathlib import Path

import numpy as np
from MDAnalysis import Universe

import mdlangevin as ml
from data.butane.regenerate import gmx
from mdlangevin.units import thermal_energy

INPUTS, TURN = Path(__file__).resolve().parent / "inputs", 2 * np.pi
ATOMS, DEGREES, SPRING = (5, 7, 9, 15), range(-180, 180, 10), 400.0  # kJ/mol/rad^2
OTHERS = {"amber03": (400, DEGREES), "water": (300, range(-80, 110, 10))}  # ps, centres
WINDOW_SPACING, SHOT_SPACING, BASINS = 0.02, 0.004, (-0.8, 0.6)
WELL, TOP, END, OTHER_TOP = -1.3875, -0.0262, 1.021, 2.2
BINS, POOLED, BLOCKS = 720, 6, 5  # bins far narrower than a window; so many make one point of the profile
PULL = {"ngroups": 4, "ncoords": 1, "nstxout": 10, "nstfout": 0, "coord1-type": "umbrella", "coord1-k": SPRING}
PULL |= {"coord1-geometry": "dihedral", "coord1-groups": "1 2 2 3 3 4"}
PULL |= {f"group{number}-name": f"atom{atom}" for number, atom in enumerate(ATOMS, 1)}


def window_input(folder: Path, degrees: int, start: Path, picoseconds: float, inputs: Path = INPUTS) -> str:
    """Write the tpr of one window, and return its name without the ending."""
    atoms = int((inputs / "eq.gro").read_text().splitlines()[1])
    groups = {"System": range(1, atoms + 1), **{f"atom{atom}": [atom] for atom in ATOMS}}
    index = "".join(f"[ {name} ]\n{' '.join(map(str, atoms))}\n" for name, atoms in groups.items())
    (folder / "index.ndx").write_text(index)
    plain = re.sub("nsteps.*", f"nsteps = {round(500 * picoseconds)}", (inputs / "run.mdp").read_text())
    pull = "".join(f"pull-{key} = {value}\n" for key, value in (PULL | {"coord1-init": degrees}).items())
    (folder / "window.mdp").write_text(f"{plain}pull = yes\n{pull}")
    name, files = f"window{degrees}", ("-f", "window.mdp", "-c", start, "-p", inputs / "topol.top", "-n", "index.ndx")
    gmx(folder, "grompp", *files, "-o", f"{name}.tpr", "-maxwarn", 2)
    return name


def run_windows(folder: Path, picoseconds: float, inputs: Path = INPUTS, centres: range = DEGREES) -> np.ndarray:
    """Return phi in each window without its first tenth. From the well on, each starts where the last one ended."""
    folder.mkdir(parents=True, exist_ok=True)
    start, runs = inputs / "eq.gro", {}
    for degrees in sorted(centres, key=lambda angle: (angle + 80) % 360):
        name = window_input(folder, degrees, start, picoseconds, inputs)
        gmx(folder, "mdrun", "-deffnm", name, "-px", f"{name}_pullx.xvg", "-nt", 1)
        phi = np.radians(np.loadtxt(folder / f"{name}_pullx.xvg", comments=["#", "@"])[:, 1])
        start, runs[degrees] = folder / f"{name}.gro", phi[len(phi) // 10 :]
    return np.array([runs[degrees] for degrees in centres], np.float32)


def run_shots(folder: Path, sets: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the shots from the top, (sets, size, 2, frames), and rows of phi and the topology's mass."""
    files = (INPUTS / name for name in ("eq.gro", "topol.top", "run.mdp"))

    def phi(universe: Universe) -> ml.Dihedral:
        return ml.Dihedral(universe.atoms[np.array(ATOMS) - 1])

    fixed = {"length": 3, "spacing": SHOT_SPACING, "basin_runs": False, "windows": False}
    study = ml.shoot(*files, phi, BASINS, folder, shots=sets * size, **fixed)
    runs, mass = study.ensemble, study.ensemble.topology_mass
    top = [run for run, origin in zip(runs.runs, runs.origins, strict=True) if Path(origin).name.startswith("top")]
    places, inverse = wrapped(mass.positions[:, 0]), mass.inverse[:, 0, 0]
    counts, sums = (np.histogram(places, 40, (-np.pi, np.pi), weights=weights)[0] for weights in (None, inverse))
    table = np.column_stack([np.linspace(-np.pi, np.pi, 81)[1::2], counts / sums.clip(1e-9)])[counts > 10]
    return wrapped(np.array(top[: 2 * sets * size], np.float32)).reshape(sets, size, 2, -1), table


def wrapped(angles: np.ndarray) -> np.ndarray:
    """Return angles between -pi and pi."""
    return (angles + np.pi) % TURN - np.pi


def wham(counts: np.ndarray, centres: range) -> np.ndarray:
    """Return the free energy in kT from the counts of the windows, (windows, bins)."""
    apart = wrapped((np.arange(BINS) + 0.5) * TURN / BINS - np.pi - np.radians(centres)[:, None])
    factors, norms = np.exp(-SPRING / 2 * apart**2 / thermal_energy(300)), np.ones(len(counts))
    for _ in range(100_000):
        density = counts.sum(axis=0) / ((counts.sum(axis=1) / norms) @ factors)
        previous, norms = norms, factors @ density / density.sum()
        if abs(np.log(norms / previous)).max() < 1e-7:
            break
    return -np.log(density.reshape(-1, POOLED).sum(axis=1) + 1e-300)


def profile(windows: np.ndarray, centres: range = DEGREES) -> np.ndarray:
    """Return rows of phi, the free energy above the well, and its jackknife error."""
    parts = np.array_split(wrapped(windows), BLOCKS, axis=1)
    counts = np.array([[np.histogram(run, BINS, (-np.pi, np.pi))[0] for run in part] for part in parts])
    energies = np.array([wham(counts.sum(axis=0) - left_out, centres) for left_out in (0, *counts)])
    phi = (np.arange(BINS // POOLED) + 0.5) * TURN * POOLED / BINS - np.pi
    energies -= energies[:, [np.abs(phi - WELL).argmin()]]
    covered = (np.radians(centres[0] - 10) < phi) & (phi < np.radians(centres[-1] + 10))
    return np.column_stack([phi, energies[0], np.sqrt(BLOCKS - 1) * energies[1:].std(axis=0)])[covered]


def passage_time(shots: np.ndarray, phi: np.ndarray, energy: np.ndarray) -> tuple[float, float]:
    """Return the time from the well by the reactive flux, and its relative error. The starts count as Gaussian."""
    centre, width, terms = shots[:, 0, 0].mean(), shots[:, 0, 0].std(), np.zeros(len(shots))
    for index, halves in enumerate(shots.astype(float)):
        first, second = stops = np.argmax((halves < BASINS[0]) | (halves > BASINS[1]), axis=1)
        if stops.all() and np.ptp(halves[[0, 1], stops]) > np.ptp(BASINS):
            path = np.r_[halves[0, : first + 1], halves[1, 1 : second + 1]]
            weight = np.exp(np.interp(path, phi, energy) - (path - centre) ** 2 / (2 * width**2))
            terms[index] = np.sqrt(TURN) * width / (SHOT_SPACING * weight.sum())
    population = np.exp(-energy[(phi < TOP) | (phi > OTHER_TOP)]).sum() * (phi[1] - phi[0])
    return 2 * population / terms.mean(), terms.std() / terms.mean() / np.sqrt(len(terms))


def write_answers(folder: Path) -> None:
    """Write profile.dat and reference.json from the arrays of a folder."""
    table, shots = profile(np.load(folder / "windows.npy")), np.load(folder / "shots.npy")
    barrier, error = table[np.abs(table[:, 0] - TOP).argmin(), 1:]
    time, scatter = passage_time(shots.reshape(-1, *shots.shape[2:]), table[:, 0], table[:, 1])
    answers = {"dt": SHOT_SPACING, "period": TURN, "temperature": 300, "well": WELL, "top": TOP, "end": END}
    answers |= {"barrier": round(barrier, 3), "barrier_error": round(error, 3)}
    answers |= {"mfpt": round(time, -3), "mfpt_error": round(time * np.hypot(scatter, error), -3)}
    answers["windows"] = {"dt": WINDOW_SPACING, "spring": SPRING, "centres": np.radians(DEGREES).round(5).tolist()}
    np.savetxt(folder / "profile.dat", table, "%.4f", header="q  F/kT  error")
    (folder / "reference.json").write_text(json.dumps(answers, indent=1) + "\n")
    print(f"{ml.Estimate(barrier, error, 'kT')}, {ml.Estimate(time, answers['mfpt_error'], 'ps')}")


def main() -> None:
    """Run the MD, and write the case."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trial", action="store_true", help="windows of 10 ps and 30 shots")
    parser.add_argument("--answers", action="store_true", help="run no MD")
    parser.add_argument("--system", choices=OTHERS, help="a folder beside inputs/")
    options = parser.parse_args()
    folder = options.folder.resolve()
    if options.system:
        picoseconds, centres = OTHERS[options.system]
        windows = run_windows(folder / "windows", picoseconds, INPUTS.with_name(options.system), centres)
        return np.savetxt(folder / "profile.dat", profile(windows, centres), "%.4f", header="q  F/kT  error")
    if not options.answers:
        np.save(folder / "windows.npy", run_windows(folder / "windows", 10 if options.trial else 300))
        shots, mass = run_shots(folder / "campaign", *((1, 30) if options.trial else (3, 150)))
        np.save(folder / "shots.npy", shots)
        np.savetxt(folder / "mass.dat", mass, "%.5f", header="q  mass")
    return write_answers(folder)


if __name__ == "__main__":
    main()
