"""`shoot`: from a structure to a study, by as many runs as that takes."""

import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from threading import Thread

import numpy as np
from MDAnalysis import Universe

from ..ensemble import Ensemble, checked_basins
from ..errors import InputError, positive, warn, whole
from ..examples import double_well
from ..inference import fit
from ..io.paths import CAMPAIGN_RUNS, Paths, expand
from ..report import Study
from ..report.output import STUDY_FILES, write_study
from ..runtime.files import PathLike
from ..runtime.progress import Progress, stage
from ..runtime.threads import thread_count
from ..units import EnergyUnit, thermal_energy_in
from . import shots_only
from .batches import Options, Scales
from .cost import Cost, check_disk, estimate, fastest, room_for_a_job
from .engine.gromacs import Build
from .engine.md import STRUCTURE
from .engine.setup import Inputs
from .inputs import CVs, prepare, shots_to_join
from .manifest import JOURNAL, NAME, Manifest, check_platform, locked
from .pull import Pullable
from .runner import Runner, pool_of
from .shooting_points import GivenFrames, Starts, starts_of
from .system import System
from .umbrella import schedule

_OWN_FOLDERS = "setup", "points", "trials", "shots", "windows", "scratch"
_NOT_PLAIN_RUNS = "-plumed", "-replex", "-multidir", "-rerun", "-ei", "-cpi", "-deffnm", "-s", "-o", "-x", "-px"
_LONGEST_JOB = 16  # times the settling time, in both halves of its shot


def shoot(
    structure: PathLike,
    topology: PathLike,
    mdp: PathLike,
    cv: CVs | Callable[[Universe], CVs],
    basins: Sequence[float],
    folder: PathLike = "out",
    *,
    index: PathLike | None = None,
    shots: int = 100,
    aimless: bool = False,
    until: float | None = None,
    budget: float | None = None,
    starts: PathLike | None = None,
    basin_runs: bool = True,
    chains: int | None = None,
    length: float | None = None,
    spacing: float | None = None,
    temperature: float | None = None,
    seed: int = 0,
    gmx: str = "gmx",
    mdrun: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    energy_unit: EnergyUnit = "kT",
    degrees: bool = False,
    progress: bool = True,
    windows: bool | None = None,
    until_rate: float | None = None,
    join: Paths | Ensemble | None = None,
    reference: PathLike | None = None,
    dry_run: bool = False,
) -> Study | Cost:
    """Run umbrella windows and shots with GROMACS, fit them, and write the report.

    The windows measure the profile, the shots the flux over its top, and a Langevin model gives friction and memory.
    The same call goes on from wherever it was stopped.

    Parameters
    ----------
    structure, topology, mdp : path
        An equilibrated structure, its top file, and the settings of a plain run. They are never changed.
    cv : Featurizer, two of them, or a function that makes them from the Universe of the system
        The first CV steers the shots.
    basins : (float, float)
        A lies below the first value and B above the second, with one barrier between them.
    folder : path
        Receives the shots, ``manifest.json``, ``runs.npz``, and the files of ``mdlangevin fit``.
    index : path, optional
        An ndx file, for the groups that the mdp file names.
    shots : int
        Two-way shots from the top. A later call may ask for more.
    aimless : bool
        Make those as aimless-shooting chains.
    until : float, optional
        Add batches until the error of the barrier, from either side, is at most so many kT. With windows, and with
        neither this nor `until_rate`, the goals are 0.2 kT and 25 %.
    budget : float, optional
        The most ps of MD in all. By default ten times the first batch, or six times for those default goals.
    starts : path, optional
        A folder of frames near the top, or a trajectory that crosses it, to shoot from without windows. Needed for a CV
        that GROMACS cannot pull.
    basin_runs : bool
        Also run in the basins. Without windows that checks for slow variables, and one adds shots from the slopes.
    chains : int, optional
        Sequences of shots that are independent and run side by side: by default 10, or 20 if `aimless`.
    length, spacing : float, optional
        The ps in a half shot and between its frames. By default they follow from the first runs, and with windows most
        shots stop once they have committed.
    temperature : float, optional
        In K, for an mdp file without a thermostat.
    seed : int
    gmx, mdrun : str
        The GROMACS program, and further arguments of its mdrun. By default a run takes one core and repeats exactly,
        unless a GPU makes it clearly faster.
    workers : int, optional
        Runs at a time on this machine; by default one for each core.
    scheduler : str, optional
        The address of a dask.distributed scheduler whose workers see the folder and have GROMACS at the same path.
    energy_unit, degrees
        How the report shows energies and angles, as for `write_report`.
    progress : bool
    windows : bool, optional
        Whether to run umbrella windows. By default they are run unless `starts` are given, and a folder goes on as it
        began.
    until_rate : float, optional
        Add batches until the relative error of the rate is at most this, such as 0.25.
    join : Ensemble, or paths of trajectories or CV files, optional
        Shots from elsewhere. Only the windows are run, and fitted together with these.
    reference : path, optional
        The structure to which position restraints hold, as for ``grompp -r``.
    dry_run : bool
        Only check the inputs and time a short run. The folder is left as it is.

    Returns
    -------
    Study
        With the `ensemble`, the `model`, the `passages` and the `diagnosis`. A dry run returns the cost instead, with
        `picoseconds`, `hours` and `megabytes`, each for the first batch and for the whole budget.

    Raises
    ------
    InputError
        Also if a run crashes three times. The message holds the lines of its log that say why.

    References
    ----------
    B. Peters and B. L. Trout, J. Chem. Phys. 125, 054108 (2006), https://doi.org/10.1063/1.2234477

    Examples
    --------
    >>> import mdlangevin as ml
    >>> def torsion(universe):
    ...     return ml.Dihedral(universe.select_atoms("bynum 2 3 4 5"))
    >>> study = ml.shoot("conf.gro", "topol.top", "run.mdp", torsion, basins=(1.5, 2.6))  # doctest: +SKIP
    >>> print(study.summary())  # doctest: +SKIP
    """
    check_platform()
    seed = whole(seed, "the seed", 0)
    workers = whole(thread_count() if workers is None else workers, "the number of workers", 1)
    numbers = {"length": length, "spacing": spacing, "until": until, "until_rate": until_rate, "budget": budget}
    checked = {name: None if value is None else positive(value, name) for name, value in numbers.items()}
    chains = whole((20 if aimless else 10) if chains is None else chains, "the number of chains", 1, 10**4)
    options = Options(
        whole(shots, "the number of shots", 2, 10**6), aimless, chains, basin_runs, **checked, joined=None
    )
    _check_options(options, windows, starts, join)
    thermal_energy_in(energy_unit, 1.0)
    inputs, folder, arguments = Inputs(structure, topology, mdp, index, reference), Path(folder), _split(mdrun)
    build, others = Build.find(gmx), [] if join is None or isinstance(join, Ensemble) else expand(join, [])
    _check_folder(folder, [*inputs.files.values(), *map(Path, others), *([Path(starts)] if starts else [])])
    with _workplace(folder, dry_run) as manifest, Progress(progress):
        if windows is None:
            windows = manifest.settings.get("use of windows") == "yes" if manifest.jobs else starts is None
        manifest.agree(
            {
                "use of windows": "yes" if windows else "no",
                "kind of shooting": "joined" if join is not None else "aimless" if aimless else "two-way",
                "source of starts": "frames" if starts else None,
                "number of chains": chains,
                "seed": seed,
                "length": options.length,
                "spacing": options.spacing,
            }
        )
        stage("checking the inputs")
        system = prepare(inputs, cv, checked_basins(basins), temperature, manifest, build)
        for note in manifest.notes:
            warn(note)
        source = _starts(system, manifest, starts, join is not None)
        options = options if join is None else replace(options, joined=shots_to_join(system, join))
        scales = Scales.at(system, source.first)
        if windows:
            schedule.check_budget(system, options, scales)
        work = schedule.first_work(system, options, scales) if windows else shots_only.first_work(options, scales)
        with pool_of(workers, scheduler) as pool:
            system, speed = fastest(system, build, arguments, pool)
            most, frames = options.budget_after(work.picoseconds, windows), options.spacing or scales.spacing
            cost = estimate(system, speed, work, frames, most, min(pool.size, 2 * chains))
            check_disk(cost, manifest.folder, manifest.picoseconds)
            if dry_run:
                return cost
            _say(progress, f"{cost}{f' {manifest.picoseconds:.0f} ps are there already.' * bool(manifest.jobs)}")
            Thread(target=_load_kernels, daemon=True).start()
            room = room_for_a_job(system, _LONGEST_JOB * (options.length or scales.settling), frames)
            runner = Runner(system, manifest, pool, seed, room)
            study = (
                schedule.run_windows(runner, options, scales)
                if windows
                else shots_only.run_shots(runner, source, options)
            )
        study = replace(study, energy_unit=energy_unit)
        if degrees:
            study = Study.of(study.model, study.ensemble, energy_unit=energy_unit, degrees=True)
        write_study(study, folder)
    _say(progress, f"The campaign took {manifest.picoseconds:.0f} ps of MD in all.")
    return study


@contextmanager
def _workplace(folder: Path, dry_run: bool) -> Iterator[Manifest]:
    """Yield the manifest of the locked folder. A dry run works on a copy, on the same disk."""
    if dry_run:
        existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
        try:
            draft = tempfile.TemporaryDirectory(prefix=".mdlangevin-", dir=existing)
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from None
        with draft as name:
            yield replace(Manifest.open(folder), folder=Path(name))
        return
    with locked(folder):
        manifest = Manifest.open(folder)
        manifest.save()
        try:
            yield manifest
        finally:
            shutil.rmtree(folder / "scratch", ignore_errors=True)


def _starts(system: System, manifest: Manifest, given: PathLike | None, joining: bool) -> Starts:
    if joining and not isinstance(system.cv, Pullable):
        raise InputError(f"{system.cv.name}: GROMACS can pull only distances, angles and dihedrals, as windows need")
    source = starts_of(system, given)
    if isinstance(source, GivenFrames):
        manifest.agree({"set of start frames": round(float(source.values.sum()), 4)})
    elif not system.thermal_speed(STRUCTURE) > 0:
        raise InputError(f"{system.cv.name}: it has no gradient in the structure, where its points coincide or line up")
    return source


def _say(shown: bool, text: str) -> None:
    if shown and sys.stderr:
        print(f"\r{text}" if sys.stderr.isatty() else f"mdlangevin: {text}", file=sys.stderr, flush=True)


def _load_kernels() -> None:
    """Fit and run a small model, so that whatever has yet to be compiled is compiled while GROMACS runs."""
    with Progress(False):
        model = double_well()
        fit(model.simulate(np.zeros(20), 50, 0.02), memory=0, mass=1)
        model.mfpt(-1, 1, precision=0.1)


def _check_options(options: Options, windows: bool | None, starts: PathLike | None, join: object) -> None:
    if options.until_rate is not None and options.until_rate >= 1:
        raise InputError(f"until_rate is a share of the rate, such as 0.25 for 25 %, not {options.until_rate:g}")
    if windows and starts is not None:
        raise InputError("given start frames (--starts) are for a campaign without windows")
    if join is not None and (windows is False or starts is not None or options.aimless):
        raise InputError("--join runs only windows, so it goes with none of --no-windows, --starts and --aimless")


def _check_folder(folder: Path, inputs: list[Path]) -> None:
    """Refuse a folder in which the campaign would overwrite something that it did not make."""
    names = *_OWN_FOLDERS, CAMPAIGN_RUNS, JOURNAL
    if not (folder / NAME).exists() and (taken := [name for name in names if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]}: is in the way, and no campaign made it; choose another folder")
    own = [(folder / name).resolve() for name in (*names, *STUDY_FILES, NAME)]
    for path in inputs:
        if any(path.resolve().is_relative_to(place) for place in own):
            raise InputError(f"{path}: it is an input, and would be overwritten; choose another folder")


def _split(arguments: str | None) -> tuple[str, ...] | None:
    if arguments is None:
        return None
    try:
        words = tuple(shlex.split(arguments))
    except ValueError as error:
        raise InputError(f"the arguments of mdrun, {arguments!r}, cannot be split: {error}") from None
    if refused := [word for word in words if word in _NOT_PLAIN_RUNS]:
        raise InputError(f"mdrun's {refused[0]} cannot be given: the runs must be plain MD, in files of our own")
    return words
