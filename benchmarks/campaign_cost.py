"""What `mdlangevin shoot` costs: in MD beside simpler schemes, in wall time beside mdrun's steps, and in bookkeeping.

    python -m benchmarks.campaign_cost FOLDER

FOLDER is that of `benchmarks.campaigns`, whose campaigns it uses. The rest takes a few minutes.
"""

import os
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import mdlangevin as ml
from benchmarks.campaigns import CASES, campaign, spent
from benchmarks.timing import table_row
from data.butane.regenerate import gmx
from mdlangevin.campaign.engine.gromacs import Build
from mdlangevin.campaign.engine.md import STRUCTURE
from mdlangevin.campaign.engine.setup import Inputs
from mdlangevin.campaign.inputs import prepare
from mdlangevin.campaign.jobs import Job, run_job, samples_file
from mdlangevin.campaign.manifest import Manifest, Record
from mdlangevin.campaign.pull import Pull
from mdlangevin.campaign.umbrella.routes import Landscape
from mdlangevin.campaign.umbrella.schedule import GOALS
from tests.liquids import Liquid

PROGRAM = os.environ.get("GMX", "gmx")
WINDOWS, SPREAD = 36, 0.079  # rad: a spring of 400 kJ/mol per squared rad
LENGTHS = {"dipeptide": 200, "butane": 20}  # ps of each even window; the errors are scaled from those


def even_windows(name: str, folder: Path) -> ml.Ensemble:
    """Return evenly spaced windows around the circle, each from where the last ended, without its first tenth."""
    case, runs, parent = CASES[name], [], STRUCTURE
    system = prepare(Inputs(*case.files), case.cv, case.basins, None, Manifest(folder), Build.find(PROGRAM))
    pull, centres = Pull(system), system.value_at(STRUCTURE) + 2 * np.pi * np.arange(WINDOWS) / WINDOWS
    for number, centre in enumerate(centres):
        job = Job(f"windows/{number}", parent, (pull.hold(centre, SPREAD, system.steps(LENGTHS[name])),), sampled=5)
        if not samples_file(folder, job.name).exists():
            run_job(system, job, number, 0)
        run, parent = np.load(samples_file(folder, job.name))[:, 0], job.name
        runs.append(run[len(run) // 10 :])
    bias = [ml.HarmonicBias(centre, pull.spring(SPREAD)) for centre in centres]
    return ml.Ensemble(runs, 5 * system.step, 2 * np.pi, bias=bias, temperature=300, profile_only=True)


def simpler_scheme(name: str, folder: Path) -> tuple[float, float]:
    """Return the ps of even windows and of whole shots that meet the goals, in the cheapest proportion.

    Variances fall as one over the MD. A shot costs its two halves, and as long as one of them under the spring.
    """
    case, (barrier, rate) = CASES[name], np.square(GOALS)
    shots = Liquid(case.answers.absolute()).ensemble("shots", topology=False)
    runs = ml.Ensemble.concatenate([shots, even_windows(name, folder)]).replace(basins=case.basins)
    model, windows = ml.fit(runs, method="profile"), WINDOWS * LENGTHS[name]
    landscape, in_shots = Landscape.of(model, case.basins), 1.5 * shots.n_frames * shots.dt

    def variance(response: np.ndarray) -> float:
        return float(model.posterior.error(lambda each: response @ each.free_energy(landscape.positions[:, None]))) ** 2

    times = np.geomspace(10, 1e5, 2000)
    fewest, needed = max(variance(landscape.of_barrier(well)) for well in (0, 1)) * windows / barrier, 0 * times
    for well, ends in enumerate(model.transitions()):
        passage, of_profile = model.mfpt(*ends), variance(landscape.of_time(well))
        left = np.maximum(rate - of_profile * windows / times, 1e-12)
        needed = np.maximum(needed, ((passage.error / passage.value) ** 2 - of_profile) * in_shots / left)
    best = np.argmin(np.where(times >= fewest, times + needed, np.inf))
    return times[best], needed[best]


def molecular_dynamics(root: Path) -> None:
    """Print the MD that each scheme needs. Brute force needs 16 passages for 25 %, at the least."""
    table_row("system", "`shoot` (ns)", "even windows + whole shots (ns)", "ratio", "brute force (ns)", "ratio")
    table_row(*["---"] * 6)
    for name in LENGTHS:
        ours = np.mean([spent(campaign(name, seed, root)) for seed in range(CASES[name].seeds)]) / 1000
        windows, shots = np.divide(simpler_scheme(name, root / f"{name}-even"), 1000)
        brute = Liquid(CASES[name].answers.absolute()).mfpt / GOALS[1] ** 2 / 1000
        ratios = f"{ours / (windows + shots):.2f}", f"{brute:.3g}", f"{ours / brute:.1g}"
        table_row(name, f"{ours:.2f}", f"{windows:.2f} + {shots:.2f}", *ratios)


def wall_time() -> None:
    """Print the share of a dipeptide's campaign, on two cores, that is not mdrun's own steps."""
    case = CASES["dipeptide"]
    with tempfile.TemporaryDirectory() as name:
        folder, (structure, topology, mdp) = Path(name), (file.absolute() for file in case.files)
        gmx(folder, "grompp", "-c", structure, "-p", topology, "-f", mdp, "-maxwarn", 2)
        gmx(folder, "mdrun", "-nt", 1, "-reprod", "-nsteps", 250_000)
        speed = float(re.findall(r"Performance:\s+(\S+)", (folder / "md.log").read_text())[0]) / 86.4  # ps in a second
        began = time.perf_counter()
        ml.shoot(*case.files, case.cv, case.basins, folder / "out", gmx=PROGRAM, workers=2, progress=False)
        whole, steps = time.perf_counter() - began, spent(folder / "out") / speed / 2
    print(f"The dipeptide takes {whole:.1f} s: {whole - steps:.1f} s, or {1 - steps / whole:.0%}, outside the steps.")


def bookkeeping() -> None:
    """Print the time to record a job, early and late in a campaign of 10,000."""
    with tempfile.TemporaryDirectory() as name:
        manifest, clock = Manifest(Path(name)), []
        for number in range(10_000):
            clock.append(time.perf_counter())
            manifest.add(f"shots/top-00-{number:05d}", Record("structure", number, 12.0, 2.0, ["A", "B"]))
        once = time.perf_counter()
        manifest.save()
        early, late, whole = clock[1000] - clock[0], once - clock[-1000], time.perf_counter() - once
    print(f"Recording a job takes {early:.2f} ms in the first thousand and {late:.2f} ms in the tenth. ", end="")
    print(f"Writing the whole manifest takes {1000 * whole:.0f} ms.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    molecular_dynamics(Path(sys.argv[1]))
    wall_time()
    bookkeeping()
