"""`read`: CVs that are already computed, from any supported file."""

import json
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from ..ensemble import Ensemble, TopologyMass
from ..ensemble.fields import Fields, Kind, Period
from ..errors import InputError, positive
from .assembly import announce, frames_in, nothing_readable, skip_or_raise
from .biases import ForceFiles, ForceFinder
from .loading import Loaded, Unit, build_ensemble, checked_periods, load_series
from .meter import Meter
from .paths import CAMPAIGN_MANIFEST, CAMPAIGN_RUNS, Paths, expand, first_bytes, join_parts
from .text.columns import Choice, choices_of, find_column

_ZIP_MAGIC = b"PK\x03\x04"


def read(
    path_or_paths: Paths,
    column: Choice | Sequence[Choice] | None = None,
    dt: float | None = None,
    *,
    period: Period = None,
    unit: Unit = None,
    begin: float = 0.0,
    paired: bool = False,
    temperature: float | None = None,
    skip_unreadable: bool = False,
    forces: ForceFiles = None,
) -> Ensemble:
    """Read runs of one or more CVs from npz, npy, PLUMED COLVAR, xvg or table files.

    Each file holds one or more runs. Files whose names differ only in ``fwd`` and ``bwd`` (or the like) are the
    halves of a shot. Whatever had to be repaired or assumed is issued as an `InputWarning` and kept in the
    ensemble's notes.

    Parameters
    ----------
    path_or_paths : path, glob, or a sequence of them
    column : str or int, or a sequence of them for several CVs
        A name, or a number counted from 0 over all columns of the file: where the time comes first, the first CV is
        1. In npz and npy files the numbers count the CVs, from 0. By default the only CV is taken; of several, the
        first with a warning if they have names, and none if they do not.
    dt : float, optional
        The frame spacing in ps, for files without times or to override theirs.
    period : float, or one (or None) for each CV
        For a periodic CV that the file does not declare as such.
    unit : str, or one for each CV
        The unit of the values, where a text or npy file does not say. Angles are converted to rad, lengths to nm.
    begin : float
        The ps to drop from the start of each run, such as its equilibration.
    paired : bool
        Take the runs in order as forward half, backward half, forward half, and so on.
    temperature : float, optional
        In K.
    skip_unreadable : bool
        Leave out, with a warning, the files that cannot be read.
    forces : path, glob, a sequence of them, or False
        The pullf, tpr, mdp or HILLS files that tell the force of a bias: one of a kind for each run, in order. By
        default they are looked for beside the runs, and PLUMED's restraints and walls are read from their columns.
        False reads no force.

    Returns
    -------
    Ensemble
        With `dt` in ps, and values in nm or rad where their unit is known. Runs under a bias have a `RecordedBias`,
        in kJ/mol per unit of the CV.

    Raises
    ------
    InputError
        For a file that cannot be used, with the place and the cause, and for a bias on another variable.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mdlangevin as ml
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.csv")
    ...     _ = path.write_text("time (fs),distance (A)\\n0,5.0\\n20,5.2\\n40,5.1\\n")
    ...     ensemble = ml.read(path)
    >>> ensemble
    <Ensemble of distance: 1 runs, 3 frames, dt 0.02 ps>
    >>> ensemble.units, ensemble.runs[0].round(2).tolist()
    (('nm',), [0.5, 0.52, 0.51])
    """
    notes: list[str] = []
    choices = choices_of(column)
    items: list[Ensemble | Loaded] = []
    runs = join_parts(expand(path_or_paths, notes))
    temperature = None if temperature is None else positive(temperature, "the temperature")
    finder = ForceFinder(forces, runs, temperature, notes)
    with Meter("reading", sum(map(len, runs)), "lines") as meter:
        for parts in runs:
            try:
                if first_bytes(parts[0], 4) == _ZIP_MAGIC:
                    finder.refuse_named(parts[0])
                    items += [_adapted(Ensemble.load(path), path, choices, dt, period, begin, notes) for path in parts]
                else:
                    one = load_series(parts, choices, unit, dt is not None, notes)
                    items.append(finder.with_forces(one, period))
            except InputError as error:
                skip_or_raise(error, skip_unreadable, notes)
            meter.files += len(parts)
        if not items:
            raise nothing_readable(notes)
        meter.stage = "joining the runs"
        ensembles: list[Ensemble] = []
        for _, group in groupby(items, type):
            members = list(group)
            loaded = [member for member in members if isinstance(member, Loaded)]
            ensembles += [member for member in members if isinstance(member, Ensemble)]
            ensembles += [build_ensemble(loaded, dt, period, begin, notes)] if loaded else []
        ensemble = ensembles[0] if len(ensembles) == 1 else Ensemble.concatenate(ensembles)
    changes = _pairs(ensemble) if paired else Fields()
    if (temperature := finder.finish()) is not None:
        changes["temperature"] = temperature
    if finder.unread:
        changes["bias_columns"] = list(dict.fromkeys([*ensemble.bias_columns, *finder.unread]))
    return finished(ensemble, notes, changes)


def finished(ensemble: Ensemble, notes: list[str], changes: Fields) -> Ensemble:
    """Warn of the repairs, and return the ensemble with them in its notes."""
    announce(list(dict.fromkeys(notes)))
    every = tuple(dict.fromkeys([*ensemble.notes, *notes]))
    if every != ensemble.notes:
        changes["notes"] = every
    return ensemble.replace(**changes) if changes else ensemble


def _adapted(
    saved: Ensemble,
    path: str,
    choices: list[Choice] | None,
    dt: float | None,
    period: Period,
    begin: float,
    notes: list[str],
) -> Ensemble:
    """Apply the options of `read` to a saved ensemble."""
    if choices:
        saved = _some_cvs(saved, path, [find_column(path, saved.names, choice) for choice in choices])
    if period is not None:
        saved = saved.replace(period=checked_periods(period, saved.periods, [1.0] * saved.n_cvs, path))
    saved = _with_manifest(saved, Path(path))
    if np.ptp(saved.spacings) and (dt is not None or begin):
        raise InputError(f"{path}: its runs have several frame spacings, so it takes neither dt nor begin")
    if dt is not None and positive(dt, "the frame spacing dt") != saved.dt:
        notes.append(f"{path}: its frames are {saved.dt:g} ps apart; used dt = {float(dt):g} ps as told")
        saved = saved.replace(dt=dt)
    if skipped := frames_in(begin, saved.dt):
        kept = [index for index, run in enumerate(saved.runs) if len(run) > skipped + 1]
        if not kept:
            raise InputError(f"{path}: too few frames: no run goes on beyond begin = {begin:g} ps")
        if len(kept) < len(saved):
            notes.append(f"{path}: left out {len(saved) - len(kept)} run(s) that end before {begin:g} ps")
        saved = saved.select(kept).cut(skipped)
    return saved


def _with_manifest(saved: Ensemble, path: Path) -> Ensemble:
    """Declare the chains of a campaign whose runs were saved before ensembles held such declarations."""
    if path.name != CAMPAIGN_RUNS or any(saved.kinds):
        return saved
    try:
        aimless = (
            json.loads(path.with_name(CAMPAIGN_MANIFEST).read_bytes())["settings"]["kind of shooting"] == "aimless"
        )
    except (OSError, ValueError, LookupError, TypeError):
        return saved
    return saved.replace(kinds=campaign_kinds(saved.origins, aimless))


def campaign_kinds(origins: Sequence[str], aimless: bool) -> list[Kind]:
    """Return what each run of a campaign is, from the name of its file. Basin runs have to prove stationary."""
    places: dict[str, Kind] = {"top": "chain" if aimless else "shot", "basinA": "", "basinB": ""}
    return [places.get(Path(origin).name.partition("-")[0], "shot") for origin in origins]


def _some_cvs(saved: Ensemble, path: str, axes: list[int]) -> Ensemble:
    if axes == list(range(saved.n_cvs)):
        return saved
    if saved.bias:
        raise InputError(f"{path}: its runs are biased along its {saved.n_cvs} CVs, so they must be read together")
    mass = saved.topology_mass
    return saved.replace(
        runs=[run.reshape(len(run), -1)[:, axes] for run in saved.runs],
        period=[saved.periods[axis] for axis in axes],
        names=[saved.names[axis] for axis in axes],
        units=[saved.units[axis] for axis in axes],
        start_bias=None,
        basins=saved.basins if axes[0] == 0 else None,
        topology_mass=mass and TopologyMass(mass.positions[:, axes], mass.inverse[:, axes][:, :, axes], mass.exact),
    )


def _pairs(ensemble: Ensemble) -> Fields:
    """Return the shots and directions that make consecutive runs the halves of a shot."""
    starts = ensemble.directions != 0
    starts |= np.concatenate([[True], np.diff(ensemble.shots) != 0])  # the other runs are later pieces of a half
    half = np.cumsum(starts) - 1
    if half[-1] % 2 == 0:
        raise InputError(f"{ensemble.source}: {half[-1] + 1} runs cannot be paired into forward and backward halves")
    if any("fewer than two frames" in note or note.startswith("skipped ") for note in ensemble.notes):
        raise InputError(f"{ensemble.source}: some runs were left out, so the others cannot be paired by their order")
    return {"shots": half // 2, "directions": starts * (1 - 2 * (half % 2))}
