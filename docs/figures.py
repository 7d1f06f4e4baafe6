"""Draw the manual's pictures from the shipped data and from known models: python docs/figures.py [NAME ...]

Without names, all are drawn. The picture of the report needs chromium, and that of a campaign GROMACS.
"""

import io
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import mdlangevin as ml
from mdlangevin import data, report

DOCS = Path(__file__).resolve().parent
DATA = DOCS.parent / "data"
BLUE, ORANGE = "#0072B2", "#D55E00"
BASINS = 1.05, 1.32  # nm, of the two C60


def panels(count: int, *, sharey: bool = False) -> Sequence[Axes]:
    return Figure(figsize=(9, 3), layout="constrained").subplots(1, count, sharey=sharey, squeeze=False)[0]


def drawn(axs: Sequence[Axes], dpi: int = 100) -> Image.Image:
    stream = io.BytesIO()
    axs[0].figure.savefig(stream, format="png", dpi=dpi)
    return Image.open(stream)


@cache
def demo() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    command = [sys.executable, "-m", "mdlangevin", "demo", "--masses", "real", "-o", folder.name]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return folder


def projected() -> ml.Ensemble:
    """Return the heavy C60 shots along three CVs."""

    def closest_approach(positions: np.ndarray) -> float:
        return np.linalg.norm(positions[:60, None] - positions[60:], axis=2).min()

    universe = ml.load_universe(DATA / "c60/heavy_c60_only.tpr")
    cvs = [
        ml.ComDistance(*(residue.atoms for residue in universe.residues), name="centres"),
        ml.CustomCV(closest_approach, universe.atoms, name="closest approach", unit="nm"),
        ml.Distance(universe.atoms[[0, 60]], name="atoms 1 and 61"),
    ]
    analysis = ml.ShootingAnalysis(cvs, str(DATA / "c60/heavy/*.xtc"), basins=BASINS, temperature=300)
    return analysis.run().results.ensemble.within(0, data.HALF_BOX)


def c60() -> Image.Image:
    model, paper = (ml.load_model(Path(demo().name, name)) for name in ("model.json", "corrected.json"))
    left, right = axs = panels(2)
    left.plot(*np.loadtxt(data.path("reference_profile"))[:, :2].T, "k.", markersize=3, label="umbrella sampling")
    for plot, ax in ((report.plot_free_energy, left), (report.plot_friction, right)):
        plot(model, ax, label="default fit", color=BLUE)
        plot(paper, ax, label="the paper's estimator", color=ORANGE, linestyle="--")
    right.set_ylim(0, 34)
    return drawn(axs, dpi=120)


def shoot() -> Image.Image:
    files = (DATA / "peptide/inputs" / name for name in ("eq.gro", "topol.top", "run.mdp"))
    with tempfile.TemporaryDirectory() as folder:
        study = ml.shoot(*files, lambda universe: ml.Dihedral(universe.atoms[[4, 6, 8, 14]]), (-0.8, 0.6), folder)
    runs, (left, right) = study.ensemble, (axs := panels(2))
    report.plot_free_energy(study.model, left, color=BLUE)
    starts = np.array([run[0] for run, bias in zip(runs.runs, runs.start_bias, strict=True) if bias][::8])
    left.plot(starts, study.model.free_energy(starts) + 1.5, "|", color=ORANGE, label="starts of shots")
    left.legend(frameon=False)
    times: Counter[float] = Counter()
    for run, bias, spacing in zip(runs.runs, runs.bias, runs.spacings, strict=True):
        if bias:
            times[(bias.centre + np.pi) % (2 * np.pi) - np.pi] += len(run) * spacing
    right.bar(list(times), list(times.values()), 0.07, color=BLUE)
    right.set(xlabel="centre of the window (rad)", ylabel="time (ps)", xlim=left.get_xlim())
    return drawn(axs)


def shots() -> Image.Image:
    ensemble, axs = ml.read(data.path("heavy_shots")), panels(2, sharey=True)
    for shot in np.unique(ensemble.shots)[:16]:
        own = np.flatnonzero(ensemble.shots == shot)
        runs = [ensemble.runs[half] for half in own]
        to_b = [run[np.argmax((run <= BASINS[0]) | (run >= BASINS[1]))] >= BASINS[1] for run in runs]
        for run, way, in_b in zip(runs, ensemble.directions[own], to_b, strict=True):
            time = way * ensemble.dt * np.arange(len(run))
            axs[int(to_b[0] == to_b[1])].plot(time, run, color=ORANGE if in_b else BLUE, linewidth=0.8)
    for ax, title in zip(axs, ("reactive", "not reactive, and needed as much"), strict=True):
        for border in BASINS:
            ax.axhline(border, color="black", linewidth=0.7, linestyle=":")
        ax.plot(0, 1.2, "ko")
        ax.set(xlabel="backward half  ←  time (ps)  →  forward half", title=title, xlim=(-20, 20), ylim=(0.9, 1.7))
    axs[0].set_ylabel("distance (nm)")
    return drawn(axs)


def projection() -> Image.Image:
    ensemble, axs = projected(), panels(3)
    for axis, (ax, name) in enumerate(zip(axs, ensemble.names, strict=True)):
        for run in [run for run in ensemble.runs if abs(run[0, 0] - 1.2) < 0.01][:16]:
            colour = ORANGE if run[-1, 0] > 1.2 else BLUE
            ax.plot(ensemble.dt * np.arange(len(run)), run[:, axis], color=colour, linewidth=0.7)
        ax.set(xlabel="time (ps)", title=name)
    axs[0].set_ylabel("CV (nm)")
    return drawn(axs)


def inputs() -> Image.Image:
    windows = ml.read_windows(DATA / "c60/umbrella/windows.txt", begin=10, temperature=300).select(range(8))
    left, right = axs = panels(2, sharey=True)
    for number, (run, umbrella) in enumerate(zip(windows.runs, windows.bias, strict=True)):
        colour = (BLUE, ORANGE)[number % 2]
        left.plot(windows.dt * np.arange(300), run[:300], color=colour, linewidth=0.5)
        right.hist(run, 20, density=True, histtype="step", orientation="horizontal", color=colour)
        right.plot(-1, umbrella.centre, ">", color=colour)
    left.set(xlabel="time (ps)", ylabel="distance (nm)")
    right.set(xlabel="density (1/nm)")
    return drawn(axs)


def fitting() -> Image.Image:
    model = ml.fit(ml.read(data.path("heavy_shots")).within(0, data.HALF_BOX))
    left, right = axs = panels(2)
    left.plot(*np.loadtxt(data.path("reference_profile"))[:, :2].T, "k.", markersize=3, label="umbrella sampling")
    report.plot_free_energy(model, left, label="model", color=BLUE)
    report.plot_kernel_integral(ml.memory_kernel(ml.read(data.path("heavy_bound")), t_max=2.0), right, model)
    return drawn(axs)


def measured() -> Image.Image:
    shots = ml.read(data.path("heavy_shots")).within(0, data.HALF_BOX)
    windows = ml.read_windows(DATA / "c60/umbrella/windows.txt", begin=10, temperature=300).replace(profile_only=True)
    sets, axs = {"shots": shots, "shots and windows": ml.Ensemble.concatenate([shots, windows])}, panels(2, sharey=True)
    for ax, (title, runs) in zip(axs, sets.items(), strict=True):
        report.plot_free_energy(ml.fit(runs), ax, color=BLUE).set(title=title, ylim=(-0.5, 9))
    return drawn(axs)


def vibrations() -> Image.Image:
    halves = np.load(DATA / "liquids/opls_butane_torsion/shots.npy")[0].reshape(300, -1)
    cv = {"period": 2 * np.pi, "names": "torsion", "units": "rad"}
    model, axs = ml.fit(ml.Ensemble(halves, 0.01, shots=np.arange(300) // 2, temperature=300, **cv)), panels(2)
    report.plot_spectrum(model, axs[0])
    report.plot_mass(model, axs[1])
    return drawn(axs)


def rates() -> Image.Image:
    grid = np.linspace(-2, 2, 201)
    model = ml.Model.from_profiles(grid, 10 * (grid**2 - 1) ** 2, friction=5, mass=1)
    left, middle, right = axs = panels(3)
    q, ends = np.linspace(-0.6, 0.6, 25), np.array([-0.3, -0.15, 0, 0.15, 0.3, 0.6, 1])
    left.plot(grid[30:-30], model.free_energy(grid[30:-30]), color=BLUE)
    left.set(xlabel="q", ylabel="free energy (kT)")
    middle.plot(q, model.committor(q), ".-", color=BLUE)
    middle.set(xlabel="q", ylabel="committor")
    times, errors = np.transpose([(one.value, one.error) for one in (model.mfpt(-1, end) for end in ends)]) / 1000
    right.errorbar(ends, times, 1.96 * errors, fmt=".-", color=BLUE)
    right.set(xlabel="end", ylabel="time from -1 to the end (ns)", ylim=(0, None))
    return drawn(axs)


def comparing() -> Image.Image:
    return drawn(ml.compare_results(DATA / "temperatures" / "*").plot(Figure()).axes, dpi=80)


def ranking() -> Image.Image:
    """Rank CVs whose order is known. The shipped shots all start at the top, and so cannot tell theirs apart."""
    grid, random = np.linspace(-2.5, 2.5, 201), np.random.default_rng(0)
    motions = [(6 * (grid**2 - 1) ** 2, 0.2), (2 * grid**2, 0.5)]  # each profile, and the spread of its starts
    x, y = (
        np.array(
            ml.Model.from_profiles(grid, energy, friction=5, mass=1)
            .simulate(random.normal(0, spread, 600), 50, 0.04, seed=seed, step=0.002)
            .runs
        )
        for seed, (energy, spread) in enumerate(motions)
    )
    turns = {f"turned by {degrees}°": np.radians(degrees) for degrees in (0, 15, 30)}
    runs = np.dstack([x * np.cos(turn) + y * np.sin(turn) for turn in turns.values()])
    found = ml.rank(ml.Ensemble(runs, 0.04, names=list(turns)), (-0.7, 0.7), tau=0.04)
    axs = Figure(figsize=(9, 2.2), layout="constrained").subplots(1, 2)
    return drawn(report.plot_ranking(found, axs))


def first_screen() -> Image.Image:
    folder = Path(demo().name)
    flags = "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1100,680"
    command = ["chromium", *flags, f"--screenshot={folder / 'screen.png'}", (folder / "report.html").as_uri()]
    subprocess.run(command, check=True, capture_output=True)
    return Image.open(folder / "screen.png")


PICTURES: dict[str, Callable[[], Image.Image]] = {
    draw.__name__: draw
    for draw in (c60, shoot, shots, projection, inputs, fitting, measured, vibrations, rates, comparing, ranking)
} | {"report": first_screen}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PICTURES):
        sys.exit(f"no picture is called {min(unknown)}; choose from {', '.join(PICTURES)}")
    mpl.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": "medium"})
    for name in sys.argv[1:] or PICTURES:
        picture = (
            PICTURES[name]()
            .convert("RGB")
            .quantize(128 if name in ("c60", "report") else 64, Image.Quantize.MAXCOVERAGE)
        )
        picture.save(DOCS / f"{name}.png", optimize=True)
