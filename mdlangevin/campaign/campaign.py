"""`shoot`: from a structure to a study, by as many shots as that takes."""

import math
import shlex
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from threading import Thread
from typing import cast

import numpy as np
from MDAnalysis import Universe

from ..diagnostics.checks.outcomes import SLOW_VARIABLES
from ..diagnostics.forecast import forecast
from ..ensemble import Ensemble, checked_basins
from ..errors import ConvergenceWarning, InputError, positive, warn, whole
from ..examples import double_well
from ..inference import fit
from ..io.paths import CAMPAIGN_RUNS
from ..report import Study
from ..report.output import STUDY_FILES, write_study
from ..runtime.files import PathLike
from ..runtime.progress import Progress, stage
from ..runtime.threads import thread_count
from ..units import EnergyUnit, thermal_energy_in
from .engine.gromacs import find_program
from .inputs import CVs, Inputs, prepare
from .manifest import NAME, Manifest, locked
from .projection import project
from .runner import Runner, executor
from .starts import GivenFrames, starts_of
from .survey import survey
from .walkers import BASINS, SLOPES, TOP, Plan

_OWN_FOLDERS = "setup", "points", "trials", "shots", "scratch"
_BASIN_SHOTS = 4  # from each well: eight halves
_SLOPE_SHOTS = 16  # from each of the eight places
_FEWEST_IN_A_BATCH = 20
_BUDGET = 10  # times the MD of the first batch and all before it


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
    mdrun: str = "-nt 1 -reprod",
    workers: int | None = None,
    scheduler: str | None = None,
    energy_unit: EnergyUnit = "kT",
    degrees: bool = False,
    progress: bool = True,
) -> Study:
    """Run shots with GROMACS, fit them, and write the report. The same call goes on from wherever it was stopped.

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
        Add batches of shots until the error of the barrier, from either side, is at most so many kT.
    budget : float, optional
        The most ps of MD in all. By default, ten times what the first batch and its trials take.
    starts : path, optional
        A folder of frames near the top, or a trajectory that crosses it. Needed for a CV that GROMACS cannot pull.
    basin_runs : bool
        Also run in the basins, to check for slow variables, and from the slopes if there is one.
    chains : int, optional
        Sequences of shots that are independent and run side by side: by default 10, or 20 if `aimless`.
    length, spacing : float, optional
        The ps in a half shot and between its frames. By default they follow from trial shots.
    temperature : float, optional
        In K, for an mdp file without a thermostat.
    seed : int
    gmx, mdrun : str
        The GROMACS program, and further arguments of its mdrun. The default ones give the same shots every time.
    workers : int, optional
        Runs at a time on this machine; by default one for each core.
    scheduler : str, optional
        The address of a dask.distributed scheduler whose workers see the folder and have GROMACS at the same path.
    energy_unit, degrees
        How the report shows energies and angles, as for `write_report`.
    progress : bool

    Returns
    -------
    Study
        With the `ensemble`, the `model`, the `passages` and the `diagnosis`.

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
    shots, seed = whole(shots, "the number of shots", 2, 10**6), whole(seed, "the seed", 0)
    chains = whole(10 * (1 + aimless) if chains is None else chains, "the number of chains", 1, 10**4)
    workers = whole(thread_count() if workers is None else workers, "the number of workers", 1)
    given = {"until": until, "budget": budget, "length": length, "spacing": spacing}
    until, budget, length, spacing = (None if value is None else positive(value, name) for name, value in given.items())
    thermal_energy_in(energy_unit, 1.0)
    inputs, folder, program = Inputs(structure, topology, mdp, index), Path(folder), find_program(gmx)
    _check_folder(folder, [*inputs.files.values(), *([Path(starts)] if starts else [])])
    with locked(folder), Progress(progress):
        manifest = Manifest.open(folder)
        manifest.save()
        kind = {"kind of shooting": "aimless" if aimless else "two-way", "number of chains": chains, "seed": seed}
        manifest.agree({**kind, "length": length, "spacing": spacing, "source of starts": "frames" if starts else None})
        stage("checking the inputs")
        try:
            system = prepare(inputs, cv, checked_basins(basins), temperature, manifest, program, _split(mdrun))
            for note in manifest.notes:
                warn(note)
            source = starts_of(system, starts)
            manifest.agree(
                {"set of start frames": round(float(source.values.sum()), 4)} if isinstance(source, GivenFrames) else {}
            )
            with executor(workers, scheduler) as pool:
                runner = Runner(system, manifest, pool, seed)
                found = survey(runner, source, budget or math.inf)
                plan = Plan(runner, source, found, length or found.length, spacing or found.spacing, chains, aimless)
                manifest.notes += map(warn, plan.cautions(shots))
                Thread(target=_load_kernels, daemon=True).start()
                first = {TOP: shots} | dict.fromkeys(BASINS, _BASIN_SHOTS * basin_runs)
                study = replace(_batches(plan, first, until, budget), energy_unit=energy_unit)
        finally:
            shutil.rmtree(folder / "scratch", ignore_errors=True)
        if degrees:
            study = Study.of(study.model, study.ensemble, energy_unit=energy_unit, degrees=True)
        write_study(study, folder)
    return study


def _load_kernels() -> None:
    """Fit and run a small model, so that whatever has yet to be compiled is compiled while GROMACS runs."""
    with Progress(False):
        model = double_well()
        fit(model.simulate(np.zeros(20), 50, 0.02), memory=0, mass=1)
        model.mfpt(-1, 1, precision=0.1)


def _batches(plan: Plan, first: dict[str, int], until: float | None, budget: float | None) -> Study:
    """Run the first batch, and further ones for as long as the study asks for them and the budget allows."""
    manifest = plan.runner.manifest
    _run(plan, {})  # a batch that was cut off is finished as it was decided
    if not manifest.wanted:
        manifest.settings["first batch"] = manifest.picoseconds + sum(map(plan.cost, first, first.values()))
    if budget is None:
        budget = _BUDGET * cast(float, manifest.settings["first batch"])
        _run(plan, _lacking(plan, first))
    while batch := _affordable(plan, _lacking(plan, first), budget):
        _run(plan, batch)
    if not manifest.wanted.get(TOP):
        raise InputError(f"the budget of {budget:g} ps leaves no shots: finding the top took {manifest.picoseconds:g}")
    while True:
        ensemble = project(plan)
        ensemble.save(manifest.folder / CAMPAIGN_RUNS)
        study = Study.of(fit(ensemble), ensemble)
        if not (asked := _next_batch(plan, study, ensemble, until)):
            return study
        if not (batch := _affordable(plan, asked, budget)):
            goal = (
                "the shots from the slopes"
                if until is None or len(asked.keys() - BASINS) > 1
                else f"an error of {until:g} kT"
            )
            warn(f"the budget of {budget:g} ps of MD does not reach to {goal}; raise it to go on", ConvergenceWarning)
            return study
        _run(plan, batch)


def _run(plan: Plan, more: dict[str, int]) -> None:
    manifest = plan.runner.manifest
    manifest.wanted |= {place: manifest.wanted.get(place, 0) + count for place, count in more.items()}
    manifest.save()
    plan.runner.run("shooting", plan.walkers(manifest.wanted))


def _lacking(plan: Plan, wanted: dict[str, int]) -> dict[str, int]:
    there = plan.runner.manifest.wanted
    return {place: count - there.get(place, 0) for place, count in wanted.items() if count > there.get(place, 0)}


def _affordable(plan: Plan, batch: dict[str, int], budget: float) -> dict[str, int]:
    """Return the largest share of a batch that what is left of the budget pays for."""
    left, largest = budget - plan.runner.manifest.picoseconds, max(batch.values(), default=0)
    for kept in range(largest, 0, -1):
        part = {place: count * kept // largest for place, count in batch.items()}
        if sum(map(plan.cost, part, part.values())) <= left:
            return {place: count for place, count in part.items() if count}
    return {}


def _next_batch(plan: Plan, study: Study, ensemble: Ensemble, until: float | None) -> dict[str, int]:
    """Return the shots to add: on the slopes if there is a slow variable, else where they lower the error most."""
    places = {place: value for place, value in plan.places.items() if place not in BASINS}
    slow = any(finding.check == SLOW_VARIABLES for finding in study.diagnosis.problems)
    if slow and (slopes := _lacking(plan, {place: _SLOPE_SHOTS for place in SLOPES if place in places})):
        return slopes
    if until is None or (study.advice and study.advice.error <= until):
        return {}
    there = sum(count for place, count in plan.runner.manifest.wanted.items() if place not in BASINS)
    if not (study.advice and study.model.has_dynamics) or ensemble.n_cvs > 1:
        return {TOP: there}
    ahead = forecast(study.model, list(places.values()), plan.length)
    needed = min(ahead.shots_for(until, row) for row in range(len(places)))
    count = max(math.ceil(min(1.2 * needed, there)), _FEWEST_IN_A_BATCH)
    batch, wanted = {list(places)[ahead.best(count)]: count}, plan.runner.manifest.wanted
    if math.isinf(needed) and study.model.measured.profile:  # the rest of the error is that of the measured wells
        batch |= {place: wanted[place] for place in BASINS if wanted.get(place)}
    return batch


def _check_folder(folder: Path, inputs: list[Path]) -> None:
    """Refuse a folder in which the campaign would overwrite something that it did not make."""
    if not (folder / NAME).exists() and (taken := [name for name in _OWN_FOLDERS if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]}: is in the way, and no campaign made it; choose another folder")
    own = [(folder / name).resolve() for name in (*_OWN_FOLDERS, *STUDY_FILES, CAMPAIGN_RUNS, NAME)]
    for path in inputs:
        if any(path.resolve().is_relative_to(place) for place in own):
            raise InputError(f"{path}: it is an input, and would be overwritten; choose another folder")


def _split(arguments: str) -> tuple[str, ...]:
    try:
        return tuple(shlex.split(arguments))
    except ValueError as error:
        raise InputError(f"the arguments of mdrun, {arguments!r}, cannot be split: {error}") from None
