"""`read`: CVs that are already computed, from any supported file."""

import json
from collections.abc import Iterable, Sequence
from itertools import groupby, islice
from pathlib import Path
from typing import cast

import numpy as np

from ..ensemble import Ensemble, TopologyMass
from ..ensemble.ensemble import without_copies
from ..ensemble.fields import Fields, Kind, Period
from ..ensemble.storage import COMMENT, from_comments, stored_fields
from ..errors import InputError, positive
from .biases import BiasReader, ForceFiles
from .cv_files import ReadOptions, TimedFile, Unit, as_runs, build_ensemble, checked_periods, load_series
from .paths import CAMPAIGN_MANIFEST, CAMPAIGN_RUNS, Paths, expand, first_bytes, join_parts
from .progress import FileProgress
from .runs import announce, frames_in, nothing_readable, skip_or_raise
from .text.columns import SIDE_BY_SIDE, Choice, choices_of, find_column
from .text.lines import read_lines
from .text.table import read_blocks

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
    time_unit: str | float | None = None,
    energy_unit: str | float | None = None,
    runs_in_columns: bool = False,
) -> Ensemble:
    """Read runs of one or more CVs from npz, npy, PLUMED COLVAR, xvg or table files.

    Each file holds one or more runs. Files whose names differ only in ``fwd`` and ``bwd`` (or the like) are the
    halves of a shot. The units and the bias of a run come from these options, else from its files and from the input
    of GROMACS, PLUMED or Colvars beside them, and else from defaults, which the ensemble lists as `assumed`. Repairs
    and doubts are issued as an `InputWarning` and kept in its notes.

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
        The unit of the values in a text or npy file. Angles are converted to rad, lengths to nm.
    begin : float
        The ps to drop from the start of each run, such as its equilibration.
    paired : bool
        Take the runs in order as forward half, backward half, forward half, and so on.
    temperature : float, optional
        In K.
    skip_unreadable : bool
        Leave out, with a warning, the files that cannot be read.
    forces : path, glob, a sequence of them, or False
        The files that tell the bias: pullf, tpr, mdp, HILLS or DUMPFORCES files, or the input of PLUMED or Colvars.
        One of a kind for each run, in order; by default they are looked for beside the runs. False reads no force,
        and lets a fit ignore the bias.
    time_unit : str or float, optional
        The unit of the time column, such as "fs", or the ps in one unit of it, such as the time step for MD steps.
    energy_unit : str or float, optional
        The unit of the energies and forces that PLUMED or Colvars printed, such as "kcal/mol", or the kJ/mol in it.
    runs_in_columns : bool
        Each of the chosen columns, by default of all, is a run of one CV.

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
    items: list[Ensemble | TimedFile] = []
    runs = join_parts(expand(path_or_paths, notes))
    choices = choices_of(column) or ([] if runs_in_columns else None)  # an empty list stands for all columns
    options = ReadOptions(choices, dt, period, begin, unit, temperature, time_unit, energy_unit)
    bias_reader = BiasReader(forces, runs, options.temperature, notes, options.energy)
    with FileProgress("reading", sum(map(len, runs)), "lines") as progress:
        for parts in runs:
            try:
                items += _read_run(parts, options, runs_in_columns, bias_reader, notes)
            except InputError as error:
                skip_or_raise(error, skip_unreadable, notes)
            progress.files += len(parts)
        if not items:
            raise nothing_readable(notes)
        progress.stage = "joining the runs"
        ensembles: list[Ensemble] = []
        for kind, group in groupby(items, type):
            if kind is TimedFile:
                ensembles.append(build_ensemble(cast(list[TimedFile], list(group)), options, notes))
            else:
                ensembles += cast(Iterable[Ensemble], group)
        ensemble = ensembles[0] if len(ensembles) == 1 else Ensemble.concatenate(ensembles)
    changes = _pairs(ensemble) if paired else Fields()
    if (temperature := bias_reader.finish()) is not None:
        changes["temperature"] = temperature
    whole = len(items) == 1 and isinstance(items[0], Ensemble)  # a saved ensemble opens as it was
    return finished(ensemble, bias_reader, notes, changes, whole)


def finished(
    ensemble: Ensemble, bias_reader: BiasReader, notes: list[str], changes: Fields, whole: bool = False
) -> Ensemble:
    """Warn of the notes. Return the ensemble with them and its marks, and each run once unless it stays `whole`."""
    ensemble = ensemble.replace(
        **changes | bias_reader.added_to(ensemble.bias_columns, ensemble.bias_marks, ensemble.assumed)
    )
    ensemble, repeats = (ensemble, []) if whole else without_copies(ensemble)
    announce(list(dict.fromkeys([*notes, *repeats])))
    ensemble.notes = tuple(dict.fromkeys([*ensemble.notes, *notes, *repeats]))
    return ensemble


def _read_run(
    parts: Sequence[str], options: ReadOptions, runs_in_columns: bool, bias_reader: BiasReader, notes: list[str]
) -> Sequence[Ensemble | TimedFile]:
    """Read one file, or the pieces of one continued run."""
    if saved := [(path, ensemble) for path in parts if (ensemble := _saved(path, notes))]:
        bias_reader.refuse_named(parts[0])
        return [_adapted(ensemble, path, options, notes) for path, ensemble in saved]
    run = bias_reader.with_forces(load_series(parts, options, bias_reader.record_of, notes), options.period)
    if runs_in_columns:
        return as_runs(run)
    if len(run.file.columns) > 2 and not run.file.columns[0].name:
        notes.append(f"the {len(run.file.columns)} columns were read as as many CVs; {SIDE_BY_SIDE}")
    return [run]


def _saved(path: str, notes: list[str]) -> Ensemble | None:
    """Return the ensemble in an npz or xvg file of ours, or None for any other file."""
    if (start := first_bytes(path, 200)).startswith(_ZIP_MAGIC):
        return Ensemble.load(path)
    if start.isascii() and b"\0" not in start and b"mdlangevin" not in start:
        return None
    try:
        if not any(line.lstrip().startswith(COMMENT) for _, line in islice(read_lines(path), 10)):
            return None
    except InputError:  # its own reader says why
        return None
    blocks = read_blocks(path, notes)
    header = [line for _, line in blocks[0].header]
    if any(block.width != blocks[0].width for block in blocks):
        raise InputError(f"{path}: its runs differ in their number of columns")
    values = np.concatenate([rows[:, 1:] for block in blocks for rows in block.rows])
    with stored_fields(path, from_comments(path, header, values)) as fields:
        return Ensemble(**fields)


def _adapted(saved: Ensemble, path: str, options: ReadOptions, notes: list[str]) -> Ensemble:
    """Apply the options of `read` to a saved ensemble."""
    dt, period, begin = options.dt, options.period, options.begin
    if options.choices:
        names = saved.names if first_bytes(path, 4) == _ZIP_MAGIC else ("", *saved.names)  # an xvg file counts its time
        axes = [find_column(path, names, choice) - len(names) + saved.n_cvs for choice in options.choices]
        if min(axes) < 0:
            raise InputError(f"{path}: column 0 is the time, not a CV")
        saved = _some_cvs(saved, path, axes)
    if options.unit or options.time or options.energy:
        notes.append(f"{path}: a saved ensemble keeps its units, so those that were given had no effect on it")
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
