"""`mdlangevin shoot` with real GROMACS and no options but the CV and the basins, against brute force or long windows.

    python -m benchmarks.campaigns FOLDER [SYSTEM ...]

Run it from the top of the repository. All systems take about an hour on two cores. Campaigns that FOLDER already holds
are not run again. The environment variable GMX names the program.
"""

import json
import os
import re
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from MDAnalysis import Universe

import mdlangevin as ml
from benchmarks.timing import table_row
from data.butane.regenerate import gmx

PEPTIDE, LIQUIDS, ALKANE = Path("data/peptide"), Path("data/liquids"), Path("tests/shooting/samples/alkane")
PHI, CHAIN = (5, 7, 9, 15), (1, 2, 3, 4)


@dataclass(frozen=True)
class Case:
    """A system, its CV by the numbers of its atoms, and the folder with its answers. `places` are well, top and end."""

    files: list[Path]
    atoms: tuple[int, ...]
    basins: tuple[float, float]
    answers: Path | None
    seeds: int = 1
    places: tuple[float, float, float] | None = None

    def cv(self, universe: Universe) -> ml.Featurizer:
        """Return the CV."""
        return (ml.Distance if len(self.atoms) == 2 else ml.Dihedral)(universe.atoms[np.array(self.atoms) - 1])


def peptide(name: str) -> list[Path]:
    """Return the inputs of a dipeptide."""
    return [PEPTIDE / name / file for file in ("eq.gro", "topol.top", "run.mdp")]


def liquid(folder: Path) -> list[Path]:
    """Return the inputs of a liquid."""
    return [folder / file for file in ("equilibrated.gro", "liquid.top", "md.mdp")]


CASES = {
    "dipeptide": Case(peptide("inputs"), PHI, (-0.8, 0.6), PEPTIDE / "ala2_vacuum", 3),
    "butane": Case(liquid(Path("data/butane/inputs")), CHAIN, (1.5, 2.6), LIQUIDS / "butane_torsion", 3),
    "opls": Case(liquid(LIQUIDS / "inputs/opls_butane"), CHAIN, (1.5, 2.6), LIQUIDS / "opls_butane_torsion", 3),
    "amber03": Case(peptide("amber03"), PHI, (-0.8, 0.6), PEPTIDE / "amber03", 1, (-1.3875, 2.1, 1.23)),
    "alkane": Case(
        [ALKANE / file for file in ("conf.gro", "topol.top", "md.mdp")],
        CHAIN,
        (1.45, 2.75),
        None,
        1,
        (np.pi, 2.094, 1.047),
    ),
    "salt": Case(liquid(LIQUIDS / "inputs/ions"), (838, 844), (0.31, 0.44), LIQUIDS / "sodium_chloride"),
    "glycol": Case(liquid(LIQUIDS / "inputs/glycol"), (2, 3, 4, 5), (1.45, 2.6), LIQUIDS / "glycol_torsion"),
    "water": Case(peptide("water"), PHI, (-0.8, 0.6), PEPTIDE / "water", 1, (-1.3875, 0.0, 0.95)),
}


def answers_of(case: Case, folder: Path) -> tuple[tuple[float, ...], list[ml.Estimate], ml.Estimate | None]:
    """Return the three places, the barrier from the well and from the end, and the time if it is known."""
    if case.answers is None:
        return brute_force(case, folder)
    q, energy, error = np.loadtxt(case.answers / "profile.dat").T
    known = json.loads(path.read_text()) if (path := case.answers / "reference.json").exists() else {}
    places = case.places or (known["well"], known["top"], known["end"])
    well, top, end = np.interp(places, q, energy)
    near, doubt = known.get("barrier", top - well), known.get("barrier_error", np.interp(places[1], q, error))
    time = ml.Estimate(known["mfpt"], known["mfpt_error"]) if known else None
    return places, [ml.Estimate(near, doubt), ml.Estimate(near + well - end, doubt)], time


def run_plain(files: list[Path], folder: Path, steps: int, every: int) -> None:
    """Make traj_comp.xtc, with a frame `every` so many steps, unless the folder holds a finished run."""
    if not (folder / "confout.gro").exists():
        folder.mkdir(parents=True, exist_ok=True)
        structure, topology, mdp = (file.absolute() for file in files)
        settings = re.sub("nstxout-compressed.*", "", mdp.read_text())
        (folder / "run.mdp").write_text(f"{settings}\nnstxout-compressed = {every}\n")
        gmx(folder, "grompp", "-c", structure, "-p", topology, "-f", "run.mdp", "-maxwarn", 2)
        gmx(folder, "mdrun", "-nt", 1, "-nsteps", steps)


def brute_force(case: Case, folder: Path) -> tuple[tuple[float, ...], list[ml.Estimate], ml.Estimate]:
    """Return the same from the histogram and the count of a plain run of 6 ns."""
    assert case.places
    run_plain(case.files, folder, 3_000_000, 10)
    run = ml.ShootingAnalysis(case.cv(ml.load_universe(folder / "topol.tpr")), folder / "traj_comp.xtc", verbose=False)
    model, (well, top, end) = ml.fit(run.run().results.ensemble, method="profile"), case.places
    return case.places, [model.free_energy_difference(place, top) for place in (well, end)], model.mfpt(well, end)


def spent(folder: Path) -> float:
    """Return the ps of MD in a campaign."""
    return sum(job["picoseconds"] for job in json.loads((folder / "manifest.json").read_text())["jobs"].values())


def campaign(name: str, seed: int, root: Path) -> Path:
    """Return the folder of a finished campaign."""
    case, folder = CASES[name], root / f"{name}-{seed}"
    if not (folder / "summary.txt").exists():
        program = os.environ.get("GMX", "gmx")
        ml.shoot(*case.files, case.cv, case.basins, folder, seed=seed, gmx=program, progress=False)
    return folder


def rows(name: str, root: Path) -> None:
    """Print a row for each seed, and one for their mean."""
    case, found = CASES[name], []
    (well, top, end), barriers, time = answers_of(case, root / f"{name}-brute-force")
    for seed in range(case.seeds):
        model = ml.load_model((folder := campaign(name, seed, root)) / "model.json")
        ours, passage = [model.free_energy_difference(place, top) for place in (well, end)], model.mfpt(well, end)
        off = [one.value - truth.value for one, truth in zip(ours, barriers, strict=True)]
        scores = [gap / np.hypot(one.error, truth.error) for gap, one, truth in zip(off, ours, barriers, strict=True)]
        ratio, share = passage.value / time.value if time else np.nan, passage.error / passage.value
        scores += [np.log(ratio) / np.hypot(share, time.error / time.value)] if time else []
        verdict = re.search(r"^Verdict: (.*?) \(", (folder / "summary.txt").read_text(), re.MULTILINE)
        cells = [f"{gap:+.2f} ± {one.error:.2f}" for gap, one in zip(off, ours, strict=True)]
        cells.append(f"{ratio:.2f} ± {share:.0%}" if time else f"{passage.value / 1000:.3g} ns ± {share:.0%}")
        table_row(
            name, seed, f"{spent(folder) / 1000:.2f}", *cells, f"{np.abs(scores).max():.1f}", verdict and verdict[1]
        )
        found.append([spent(folder) / 1000, *off, np.log(ratio)])
    if case.seeds > 1:
        nanoseconds, near, far, logarithm = np.mean(found, axis=0)
        table_row(name, "mean", f"{nanoseconds:.2f}", f"{near:+.2f}", f"{far:+.2f}", f"{np.exp(logarithm):.2f}", "", "")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    table_row("system", "seed", "MD (ns)", "from the well (kT)", "from the end (kT)", "time", "largest z", "verdict")
    table_row(*["---"] * 8)
    for chosen in sys.argv[2:] or CASES:
        rows(chosen, Path(sys.argv[1]))
