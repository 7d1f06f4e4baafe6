"""One function for each command: arguments in, a call to the library, text and files out."""

import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

from .. import data, diagnostics, inference
from ..ensemble import Ensemble
from ..errors import InputError, UnsampledWarning, whole
from ..inference.fitting import FitOptions
from ..io import read
from ..kinetics import Region
from ..kinetics.regions import centre_of, format_position
from ..memory import MemoryKernel, memory_kernel
from ..model import Model, load_model
from ..model.summary import passage_rows, title
from ..report import output, tables
from ..report.data_rows import ensemble_rows
from ..report.study import Study
from ..runtime.files import write_text
from ..runtime.progress import Progress
from ..runtime.text import aligned
from ..units import thermal_energy_in
from .inputs import check_outputs, load_checked, single, text_options


def demo(options: Namespace) -> None:
    """Analyse the packaged shots, with the kernel of the bound dimer and the umbrella profile as a reference."""
    check_outputs(_files(options, output.STUDY_FILES))
    print(f"Two C60 in water at 300 K with {options.masses} masses, shot from the top of their barrier.", flush=True)
    shots, bound = (read(data.path(f"{options.masses}_{kind}")) for kind in ("shots", "bound"))
    shots = shots.within(0.0, data.HALF_BOX)
    reference = np.loadtxt(data.path("reference_profile"))
    _report(options, inference.fit(shots), shots, bound, memory_kernel(bound, t_max=2.0), reference)


def shoot(options: Namespace) -> None:
    """Run a campaign, and print its study."""
    from .. import campaign
    from .projection import featurizers

    if not options.cvs:
        raise InputError("shoot needs a CV, such as --distance or --dihedral")
    check_outputs(_files(options, output.STUDY_FILES))
    cvs = partial(featurizers, options.cvs, index=options.index, r0=options.r0, weighted=not options.unweighted)
    what = "index", "shots", "aimless", "until", "budget", "starts", "chains", "length", "spacing", "temperature"
    how = "seed", "gmx", "mdrun", "workers", "scheduler", "energy_unit", "degrees"
    settings = {name: getattr(options, name) for name in (*what, *how)}
    files = options.structure, options.topology, options.mdp
    study = campaign.shoot(
        *files, cvs, options.basins, options.output, basin_runs=not options.no_basin_runs, **settings
    )
    _finish(study.summary(), [name for name in output.STUDY_FILES if Path(options.output, name).exists()], options)


def project(options: Namespace) -> None:
    """Write the ensemble."""
    ensemble = load_checked(options, [Path(options.output)])
    _write_runs(ensemble, options.output)


def fit(options: Namespace) -> None:
    """Fit and report."""
    ensemble = load_checked(options, _files(options, output.STUDY_FILES))
    thermal_energy_in(options.energy_unit, ensemble.temperature)
    runs = read(options.equilibrium, **text_options(options)) if options.equilibrium else None
    if runs and runs.n_cvs != ensemble.n_cvs:
        raise InputError(f"{options.equilibrium[0]}: it has another number of CVs than {ensemble.source}")
    given = memory_kernel(runs) if runs else None
    _report(
        options, inference.fit(ensemble, options.tau, options.method, **_model_options(options)), ensemble, runs, given
    )


def kernel(options: Namespace) -> None:
    """Compute and write the kernel."""
    ensemble = load_checked(options, _files(options, output.KERNEL_FILES))
    found = memory_kernel(ensemble, options.t_max, positions=single(options.positions), source=options.source)
    _finish(found.summary(), output.write_kernel(found, Path(options.output)), options)


def scan(options: Namespace) -> None:
    """Fit across tau."""
    ensemble = load_checked(options, _files(options, output.SCAN_FILES))
    places = {"start": single(options.start), "end": single(options.end)}
    spread = {"workers": options.workers, "scheduler": options.scheduler}
    found = diagnostics.scan(ensemble, options.tau, options.method, **places, **spread, **_model_options(options))
    _finish(found.summary(), output.write_scan(found, Path(options.output)), options)


def rank(options: Namespace) -> None:
    """Order the CVs as reaction coordinates."""
    ensemble = load_checked(options, _files(options, output.RANK_FILES))
    found = diagnostics.rank(ensemble, tau=options.tau, workers=options.workers, scheduler=options.scheduler)
    _finish(found.summary(), output.write_ranking(found, Path(options.output)), options)


def rate(options: Namespace) -> None:
    """Print the passage both ways, and the committor between the two ends."""
    model, start, end = load_model(_model_path(options)), single(options.start), single(options.end)
    pairs = list(model.transitions(start, end))
    if options.radius:
        pairs = [(begin, Region(np.asarray(goal).tolist(), single(options.radius))) for begin, goal in pairs]
    settings = {"method": options.method, "precision": options.precision, "seed": options.seed}
    with warnings.catch_warnings(action="ignore", category=UnsampledWarning):  # the rows carry the caution
        rows = [row for pair in pairs for row in passage_rows(model.mfpt(*pair, **settings), detailed=True)]
    if not model.has_dynamics:
        print(title(model), "Mean first-passage times", *aligned(rows), sep="\n")
        return
    if not model.has_rates:
        rows.append(
            ("Caution", "the model's frames show no inertia, so these times hold only if the motion is diffusive")
        )
    a, b = (np.asarray(centre_of(goal)) for _, goal in pairs[::-1])
    step = model.dynamics.domain.displacement(a, b)
    places = np.array([a + share * step for share in np.linspace(0.1, 0.9, 9)]).reshape(9, *np.shape(a))
    places = places[model.sampled(places)]
    chances = model.committor(places, pairs[1][1], pairs[0][1], runs=1000, seed=options.seed)
    lines = [
        (format_position(place), f"{p:.3f} ± {np.sqrt(p * (1 - p) / 1000):.3f}")
        for place, p in zip(places, chances, strict=True)
    ]
    print(title(model), "Mean first-passage times", *aligned(rows), sep="\n")
    print(
        f"Committor: the chance to reach {format_position(b)} before {format_position(a)} (errors of the simulation)",
        *aligned(lines),
        sep="\n",
    )


def simulate(options: Namespace) -> None:
    """Run the model and write the runs."""
    check_outputs([Path(options.output)], [_model_path(options)])
    model = load_model(_model_path(options))
    if (dt := model.tau if options.dt is None else options.dt) is None:
        raise InputError(f"{options.model}: the model was not fitted, so it has no tau; give --dt")
    start = options.start or np.ravel(model.states.top if model.states else model.reference)
    if len(start) != model.n_cvs:
        raise InputError(f"--start needs {model.n_cvs} number(s), one for each CV of {options.model}")
    starts = np.tile(np.reshape(start, (1, -1)), (whole(options.runs, "--runs", 1, 10**6), 1))
    runs = model.simulate(starts, options.frames, dt, options.seed, integrator=options.integrator, step=options.step)
    _write_runs(runs, options.output)


def _files(options: Namespace, names: tuple[str, ...]) -> list[Path]:
    return [Path(options.output) / name for name in names]


def _model_path(options: Namespace) -> Path:
    return Path(options.model) / "model.json" if Path(options.model).is_dir() else Path(options.model)


def _model_options(options: Namespace) -> FitOptions:
    return {
        "friction": options.friction,
        "memory": options.memory,
        "mass": single(options.mass),
        "noise": options.noise,
        "effective_mass": not options.bare_mass,
    }


def _report(
    options: Namespace,
    model: Model,
    ensemble: Ensemble,
    equilibrium: Ensemble | None,
    kernel: MemoryKernel | None,
    reference: np.ndarray | None = None,
) -> None:
    with Progress():
        study = Study.of(
            model,
            ensemble,
            kernel=kernel,
            equilibrium=equilibrium,
            reference=reference,
            energy_unit=options.energy_unit,
            degrees=options.degrees,
        )
        summary, names = study.summary(), output.write_study(study, Path(options.output))
    _finish(summary, names, options)


def _finish(summary: str, names: list[str], options: Namespace) -> None:
    print(f"{summary}\n\nWritten to {options.output}: {', '.join(names)}")


def _write_runs(ensemble: Ensemble, path: str) -> None:
    if path.endswith(".xvg"):
        write_text(path, tables.runs_xvg(ensemble))
    else:
        ensemble.save(path)
    print(*aligned(ensemble_rows(ensemble)), f"Written to {path}", sep="\n")
