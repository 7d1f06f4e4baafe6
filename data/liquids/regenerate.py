"""Run a liquid with GROMACS, and cut shots and brute-force answers for one CV out of the run.

    python -m data.liquids.regenerate CASE FOLDER

FOLDER/LIQUID/ gets the MD, which is used again if it is there, and FOLDER/CASE/ the files that data/README.md lists.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from MDAnalysis.lib.distances import calc_bonds, calc_dihedrals
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

import mdlangevin as ml
from data.brute_force import passage_time, profile
from data.butane.regenerate import TOLERATED, gmx
from mdlangevin.units import thermal_energy

HERE, TURN = Path(__file__).resolve().parent, 2 * np.pi
INPUTS = {
    "butane": HERE.parent / "butane" / "inputs",
    "ions": HERE / "inputs" / "ions",
    "opls_butane": HERE / "inputs" / "opls_butane",
    "glycol": HERE / "inputs" / "glycol",
    "dichloroethane": HERE / "inputs" / "dichloroethane",
}
HALF, BASIN_HALF = 4.0, 20.0  # ps


class Case(NamedTuple):
    """A CV: the torsion of each four stored atoms or, with two atom names, the distance of each such pair.

    With `bonded`, only the two atoms of one molecule make a pair.
    """

    liquid: str
    pair: tuple[str, str] | None
    well: float
    top: float
    end: float
    bonded: bool = False


CASES = {
    "butane_torsion": Case("butane", None, 3.1416, 2.0583, 1.10),
    "opls_butane_torsion": Case("opls_butane", None, 3.1416, 2.0583, 1.13),
    "glycol_torsion": Case("glycol", None, 3.1416, 2.015, 0.97),
    "dichloroethane_torsion": Case("dichloroethane", None, 3.1416, 2.1016, 1.15),
    "dichloroethane_span": Case("dichloroethane", ("CL1", "CL2"), 0.432, 0.400, 0.332, bonded=True),
    "sodium_chloride": Case("ions", ("NA", "CL"), 0.276, 0.364, 0.50),
    "sodium_water": Case("ions", ("NA", "OW"), 0.24, 0.316, 0.44),
    "lithium_water": Case("ions", ("LI", "OW"), 0.20, 0.272, 0.42),
    "chloride_water": Case("ions", ("CL", "OW"), 0.324, 0.396, 0.49),
}


def simulate(inputs: Path, folder: Path) -> np.ndarray:
    """Run the liquid unless that is done, and return the names of the stored atoms: all but the hydrogens."""
    names = np.array([line[10:15].strip() for line in (inputs / "equilibrated.gro").read_text().splitlines()[2:-1]])
    heavy = ~np.char.startswith(names, "H")
    if not (folder / "md.xtc").exists():
        folder.mkdir(parents=True, exist_ok=True)
        groups = {"System": np.arange(len(names)), "Heavy": np.flatnonzero(heavy)}
        lines = [line for name, atoms in groups.items() for line in (f"[ {name} ]", *map(str, atoms + 1))]
        (folder / "index.ndx").write_text("\n".join(lines) + "\n")
        files = "-f", inputs / "md.mdp", "-c", inputs / "equilibrated.gro", "-p", inputs / "liquid.top"
        gmx(folder, "grompp", *files, "-n", "index.ndx", "-o", "md.tpr", *TOLERATED)
        gmx(folder, "mdrun", "-deffnm", "md", "-nt", 1)
    if (inputs / "fine.mdp").exists() and not (folder / "fine.xtc").exists():  # every step, for the bare mass
        files = "-f", inputs / "fine.mdp", "-c", "md.gro", "-p", inputs / "liquid.top"
        gmx(folder, "grompp", *files, "-n", "index.ndx", "-o", "fine.tpr", *TOLERATED)
        gmx(folder, "mdrun", "-deffnm", "fine", "-nt", 1)
    return names[heavy]


def project(case: Case, names: np.ndarray, xtc: Path) -> tuple[np.ndarray, float]:
    """Return every copy of the CV, (copies, frames), and the frame spacing."""
    atoms = np.arange(len(names)).reshape(-1, 4).T if case.pair is None else None
    if case.pair:
        named = [np.flatnonzero(names == name) for name in case.pair]
        atoms = np.reshape(named if case.bonded else np.meshgrid(*named), (2, -1))
    rows, times = [], []
    with XTCFile(str(xtc)) as stream:
        for frame in stream:
            box, ends = np.r_[frame.box.diagonal(), 90, 90, 90], frame.x[atoms]
            rows.append(np.float32(calc_bonds(*ends, box=box) if case.pair else calc_dihedrals(*ends, box=box) % TURN))
            times.append(frame.time)
    return np.array(rows).T, round(times[1] - times[0], 5)


def mass(values: np.ndarray, dt: float, case: Case, grid: np.ndarray) -> np.ndarray:
    """Return the mass on a grid by equipartition: a constant for a distance, and a cosine series for a torsion."""
    runs = values[:100].astype(float) if case.pair else np.unwrap(values[:100].astype(float))
    here = runs[:, :-3]
    squares = sum(
        c * (runs[:, k : runs.shape[1] - 3 + k] - here) ** 2 for k, c in ((1, 3 / 2), (2, -3 / 20), (3, 1 / 90))
    )
    used, terms = (here < grid[-1], 1) if case.pair else (np.ones(here.shape, dtype=bool), 4)
    series = np.linalg.lstsq(np.cos(here[used][::7, None] * np.arange(terms)), squares[used][::7], rcond=None)[0]
    return thermal_energy(300) * dt**2 / (np.cos(grid[:, None] * np.arange(terms)) @ series)


def cut(values: np.ndarray, places: list[float], width: float, half: int, shape: tuple[int, int]) -> np.ndarray:
    """Return (sets, shots, 2, frames) from frames near each of the places in turn, drawn whatever their outcome."""
    random, count = np.random.default_rng(0), shape[0] * shape[1]
    pools = [random.permutation(np.argwhere(np.abs(values[:, half:-half] - place) < width)) for place in places]
    copy, frame = np.transpose([pools[shot % len(pools)][shot // len(pools)] for shot in range(count)])
    steps = np.outer([1, -1], np.arange(half + 1))
    return values[copy[:, None, None], half + frame[:, None, None] + steps].reshape(*shape, 2, -1)


def main() -> None:
    """Run what is missing, and write the case."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    case, md, out = CASES[options.case], options.folder / CASES[options.case].liquid, options.folder / options.case
    names = simulate(INPUTS[case.liquid], md)
    values, dt = project(case, names, md / "md.xtc")
    fine = project(case, names, md / "fine.xtc") if (md / "fine.xtc").exists() else (values, dt)
    edges = np.arange(0.15, 0.8, 0.004) if case.pair else np.linspace(0, TURN, 146)
    pooled = values if case.pair else np.vstack([values, TURN - values])  # a torsion with its mirror image
    table, width = profile(pooled, edges, case.well), edges[1] - edges[0]
    frames, scatter, passages = passage_time(pooled, case.well, case.end, width)
    sets, slopes = int(np.clip(passages // 150, 2, 10)), np.linspace(case.well, case.end, 10)[1:-1].tolist()
    tops, slopes = ([*places, *([] if case.pair else TURN - np.array(places))] for places in ([case.top], slopes))
    out.mkdir(exist_ok=True)
    np.save(out / "shots.npy", cut(values, tops, width / 2, round(HALF / dt), (sets, 150)))
    np.save(out / "spread.npy", cut(values, slopes, width / 2, round(HALF / dt), (min(sets, 4), 160)))
    np.save(out / "basins.npy", cut(values, [case.well, case.end], width, round(BASIN_HALF / dt), (min(sets, 4), 8)))
    np.save(out / "long.npy", values[:9].reshape(3, 3, -1))
    np.savetxt(out / "profile.dat", table, "%.4f", header="q  F/kT  error")
    np.savetxt(
        out / "mass.dat", np.column_stack([table[:, 0], mass(*fine, case, table[:, 0])]), "%.5f", header="q  mass"
    )
    barrier, error = table[np.abs(table[:, 0] - case.top).argmin(), 1:]
    answers = {
        "dt": dt,
        "period": None if case.pair else TURN,
        "temperature": 300,
        "barrier": barrier,
        "barrier_error": error,
    }
    answers |= {"well": case.well, "top": case.top, "end": case.end, "passages": passages}
    answers |= {"mfpt": frames * dt, "mfpt_error": scatter * dt}
    (out / "reference.json").write_text(json.dumps(answers, indent=1) + "\n")
    print(f"{options.case}: {ml.Estimate(barrier, error, 'kT')}, {frames * dt:.0f} ps from {passages} passages")


if __name__ == "__main__":
    main()
