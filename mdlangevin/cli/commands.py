"""One function for each command: arguments in, a call to the library, text and files out."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import data, diagnostics, inference
from ..ensemble import Ensemble, Symmetry
from ..errors import InputError, UnsampledWarning, whole
from ..inference.fitting import FitOptions
from ..io import read
from ..io.paths import CAMPAIGN_RUNS
from ..kinetics import Region
from ..kinetics.core_sets import check_apart
from ..kinetics.regions import centre_of, format_position
from ..memory import MemoryKernel, memory_kernel
from ..model import Model, load_model
from ..model.summary import passage_rows, title
from ..report import output, tables
from ..report.output import check_outputs
from ..report.study import Study, nearest_pair
from ..report.text import assumed_rows, ensemble_rows, kinetics_texts
from ..runtime.files import write_text
from ..runtime.progress import Progress
from ..runtime.text import aligned
from ..units import thermal_energy_in, to_degrees
from . import console
from .inputs import load_checked, named_states, single, text_options

if TYPE_CHECKING:
    from MDAnalysis import Universe

    from ..cvs import Featurizer

_NO_INERTIA = "the model's frames show no inertia, so these times hold only if the motion is diffusive"


def demo(options: Namespace) -> None:
    """Analyse the packaged shots, with the kernel of the bound dimer and the umbrella profile as a reference."""
    check_outputs(_files_in(options, output.STUDY_FILES))
    print(f"Two C60 in water at 300 K with {options.masses} masses, shot from the top of their barrier.", flush=True)
    shots, bound = (read(data.path(f"{options.masses}_{kind}")) for kind in ("shots", "bound"))
    shots = shots.within(0.0, data.HALF_BOX)
    reference = np.loadtxt(data.path("reference_profile"))
    _report(options, inference.fit(shots), shots, bound, memory_kernel(bound, t_max=2.0), reference)


def shoot(options: Namespace) -> None:
    """Run a campaign, and print its study."""
    from .. import campaign  # these two load MDAnalysis
    from .projection import cvs_of, picks_of

    if not options.cvs:
        raise InputError("shoot needs a CV, such as --distance or --dihedral")
    check_outputs(_files_in(options, output.STUDY_FILES))

    def cvs(universe: "Universe") -> "list[Featurizer]":
        console.show_notes(picks_of(options, universe))  # before the MD, which a wrong selection would waste
        return cvs_of(options, universe)

    what = "index", "reference", "shots", "aimless", "starts", "join", "chains", "length", "spacing", "temperature"
    how = "until", "until_rate", "budget", "seed", "gmx", "mdrun", "workers", "scheduler", "dry_run"
    settings = {name: getattr(options, name) for name in (*what, *how, "energy_unit", "degrees")}
    settings |= {"basin_runs": not options.no_basin_runs, "windows": False if options.no_windows else None}
    found = campaign.shoot(
        options.structure, options.topology, options.mdp, cvs, options.basins, options.output, **settings
    )
    if isinstance(found, Study):
        _finish_study(found, [name for name in output.STUDY_FILES if Path(options.output, name).exists()], options)
    else:
        print(found)  # the cost, of a dry run


def project(options: Namespace) -> None:
    """Write the ensemble."""
    ensemble = load_checked(options, [Path(options.output)])
    _write_runs(ensemble, options.output)


def fit(options: Namespace) -> None:
    """Fit and report."""
    ensemble = load_checked(options, _files_in(options, output.STUDY_FILES))
    thermal_energy_in(options.energy_unit, ensemble.temperature)
    check_apart(named_states(options, ensemble.n_cvs) or {}, ensemble.periods)  # before the fit, which takes a while
    runs = read(options.equilibrium, **text_options(options)) if options.equilibrium else None
    if runs and runs.n_cvs != ensemble.n_cvs:
        raise InputError(f"{options.equilibrium[0]}: it has another number of CVs than {ensemble.source}")
    given = memory_kernel(runs) if runs else None
    _report(
        options, inference.fit(ensemble, options.tau, options.method, **_model_options(options)), ensemble, runs, given
    )


def kernel(options: Namespace) -> None:
    """Compute and write the kernel."""
    ensemble = load_checked(options, _files_in(options, output.KERNEL_FILES))
    found = memory_kernel(ensemble, options.t_max, positions=single(options.positions), source=options.source)
    _finish(found.summary(), output.write_kernel(found, Path(options.output)), options)


def scan(options: Namespace) -> None:
    """Fit across tau."""
    ensemble = load_checked(options, _files_in(options, output.SCAN_FILES))
    places = {"start": single(options.start), "end": single(options.end)}
    spread = {"workers": options.workers, "scheduler": options.scheduler}
    found = diagnostics.scan(ensemble, options.tau, options.method, **places, **spread, **_model_options(options))
    _finish(found.summary(), output.write_scan(found, Path(options.output)), options)


def rank(options: Namespace) -> None:
    """Order the CVs as reaction coordinates."""
    ensemble = load_checked(options, _files_in(options, output.RANK_FILES))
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
        rows.append(("Caution", _NO_INERTIA))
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


def kinetics(options: Namespace) -> None:
    """Print the rate constants between states, and for two of them the rate theories and the transition-path time."""
    path = _model_path(options)
    beside = [own] if (own := path.with_name(CAMPAIGN_RUNS)).is_file() else []
    files = beside if options.runs is None else options.runs
    if options.output:
        check_outputs(_files_in(options, output.KINETICS_FILES), [path, *files])
    model, runs = load_model(path), read(files) if files else None
    if runs and runs.units != model.units == to_degrees(runs.units, runs.periods)[1]:  # a result of --degrees
        runs = runs.in_degrees()
    states, notes = named_states(options, model.n_cvs), []
    settings = {"runs": runs, "precision": options.precision, "seed": options.seed}
    with warnings.catch_warnings(action="ignore", category=UnsampledWarning):  # the rows carry the caution
        rates, theory, paths = model.rate_constants(states, **settings), None, None
    a, b = options.between or rates.names[:2]
    if (a, b) not in rates.constants:
        raise InputError(f"--between needs two of the states {', '.join(map(repr, rates.names))}, not {a!r} and {b!r}")
    try:
        theory = model.rate_theory(a, b, states=states, **settings)
    except InputError as error:
        notes.append(f"No rate theory: {error}.")
    try:
        paths = model.transition_path_time(*nearest_pair(model, rates.states[a], rates.states[b]), **settings)
    except InputError as error:
        notes.append(f"No transition-path time: {error}.")
    if model.has_dynamics and not model.has_rates and rates.method == "model":
        notes.append(f"Caution: {_NO_INERTIA}.")
    heading = title(model) + (f"\nwith the runs of {', '.join(map(str, files))}" if files else "")
    summary = "\n\n".join([heading, *kinetics_texts(rates, theory, paths), *notes])
    if options.output:
        _finish(summary, output.write_kinetics(rates, theory, paths, (a, b), Path(options.output)), options)
    else:
        print(summary)


def compare(options: Namespace) -> None:
    """Set several results side by side, and write the table, the curves and the page."""
    from ..comparing import compare_results
    from ..comparing.compared import FILES
    from ..comparing.results import files_of

    check_outputs(_files_in(options, FILES), [file for path in options.results for file in files_of(path)])
    results = options.results
    if options.labels:
        if not len(set(options.labels)) == len(options.labels) == len(results):
            raise InputError(f"--labels needs {len(results)} different labels, one for each result")
        results = dict(zip(options.labels, results, strict=True))
    settings = {name: getattr(options, name) for name in ("names", "energy_unit", "degrees", "precision", "seed")}
    found = compare_results(results, options.start, options.end, states=named_states(options), **settings)
    _finish(str(found), found.write(options.output), options)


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


def _model_path(options: Namespace) -> Path:
    return Path(options.model) / "model.json" if Path(options.model).is_dir() else Path(options.model)


def _model_options(options: Namespace) -> FitOptions:
    declared = options.mirror is not None or options.rotation is not None
    rotation = 1 if options.rotation is None else options.rotation
    return {
        "friction": options.friction,
        "memory": options.memory,
        "mass": single(options.mass),
        "noise": options.noise,
        "effective_mass": not options.bare_mass,
        "symmetry": Symmetry(mirror=options.mirror, rotation=rotation) if declared else None,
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
            states=named_states(options, model.n_cvs),
        )
        names = output.write_study(study, Path(options.output))
    _finish_study(study, names, options)


def _finish_study(study: Study, names: list[str], options: Namespace) -> None:
    """Print the first screen of a study, or on request its whole summary."""
    if options.verbose:
        _finish(study.summary(), names, options)
        return
    if study.rates and getattr(options, "state", None):
        print(study.rates)
    print(
        study.brief(console.said), f"Written to {options.output}: report.html and summary.txt have the rest", sep="\n"
    )


def _finish(summary: str, names: list[str], options: Namespace) -> None:
    print(f"{summary}\n\nWritten to {options.output}: {', '.join(names)}")


def _files_in(options: Namespace, names: tuple[str, ...]) -> list[Path]:
    return [Path(options.output) / name for name in names]


def _write_runs(ensemble: Ensemble, path: str) -> None:
    if path.endswith(".xvg"):
        write_text(path, tables.runs_xvg(ensemble))
    else:
        ensemble.save(path)
    print(*aligned(ensemble_rows(ensemble) + assumed_rows(ensemble)), f"Written to {path}", sep="\n")
