"""From the input flags to one ensemble, and from `--state` to regions."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any, TypedDict

from ..ensemble import Ensemble
from ..ensemble.ensemble import followed, without_copies
from ..ensemble.fields import Period
from ..errors import InputError, warn
from ..io import read, read_windows
from ..io.cv_files import Unit
from ..io.windows import kind_of_list
from ..kinetics import Region
from ..report.output import check_outputs


class TextOptions(TypedDict):
    """The options that every reader of CV files takes."""

    column: str | list[str] | None
    period: Period
    unit: Unit
    time_unit: str | None
    energy_unit: str | None
    dt: float | None
    temperature: float | None


def single(values: list[Any] | None) -> Any:  # noqa: ANN401 (argparse gives no types)
    """Return the only value of a flag that takes one for each CV, or else the list."""
    return values[0] if values and len(values) == 1 else values


def text_options(options: Namespace) -> TextOptions:
    """Return the options that every reader of CV files takes."""
    return TextOptions(
        column=single(options.column),
        period=single(options.period),
        unit=single(options.unit),
        time_unit=options.time_unit,
        energy_unit=options.input_energy_unit,
        dt=options.dt,
        temperature=options.temperature,
    )


def named_states(options: Namespace, cvs: int | None = None) -> dict[str, list[Region]] | None:
    """Return the regions of each ``--state``, if any is given. One radius may serve two CVs.

    If the number of `cvs` is not known, more than two numbers mean two CVs.
    """
    states: dict[str, list[Region]] = {}
    for name, *words in getattr(options, "state", None) or ():
        count = cvs or 1 + (len(words) > 2)
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = []
        if len(numbers) - count not in (1, count):
            raise InputError(
                f"--state {' '.join([name, *words])}: it needs a name, then {count} number(s) for the centre and "
                f"{count} for the radius"
            )
        states.setdefault(name, []).append(Region(single(numbers[:count]), single(numbers[count:])))
    if len(states) == 1:
        raise InputError("--state must be given for two or more states, with different names")
    return states or None


def load_checked(options: Namespace, outputs: list[Path]) -> Ensemble:
    """Return the ensemble, once it is certain that the outputs can be written and are none of its sources."""
    named = [options.topology, options.index, options.windows, *options.files, *(options.trajectories or ())]
    named += [words[1] for kind, words in options.cvs if kind == "rmsd"]
    check_outputs(outputs, [*named, *(options.forces or ()), *(getattr(options, "equilibrium", None) or ())])
    ensemble = _load_ensemble(options)
    check_outputs(outputs, set(ensemble.origins))
    return ensemble


def _load_ensemble(options: Namespace) -> Ensemble:
    """Read and join whatever the flags name: trajectories, CV files and umbrella windows."""
    lists = [name for name in options.files if kind_of_list(name)]  # those of gmx wham need no flag
    files = [name for name in options.files if name not in lists]
    windows = [options.windows, *lists] if options.windows else lists
    begin, parts = 0.0 if windows else options.begin, []
    forces = options.forces or not options.no_forces
    if options.forces and bool(files) == bool(options.trajectories):
        raise InputError("--forces goes with either CV files or trajectories; gather each kind with `project` first")
    if options.topology or options.trajectories or options.cvs:
        from .projection import project_trajectories  # it loads MDAnalysis

        with warnings.catch_warnings(record=True) as said:
            parts.append(project_trajectories(options, begin, forces))
        for warning in said:
            if not (options.within and followed(str(warning.message), options.within[1])):
                warnings.warn(warning.message, stacklevel=1)
    if files:
        more = {"begin": begin, "paired": options.paired, "skip_unreadable": options.skip_unreadable}
        parts.append(
            read(files, forces=forces, runs_in_columns=options.runs_in_columns, **text_options(options), **more)
        )
    if options.kind:
        parts = [part.replace(kinds=options.kind) for part in parts]
    if windows:
        of_list = {"begin": options.begin, "forces": not options.no_forces, "spring_unit": options.spring_unit}
        parts.append(read_windows(windows, **text_options(options), **of_list))
    if not parts:
        raise InputError("no input: give CV files, --windows, or -s and -f with a CV such as --distance")
    _warn_of_idle(options, bool(files), bool(windows))
    if options.profile_only:
        parts = [part.replace(profile_only=True) if part is parts[-1] or not windows else part for part in parts]
    ensemble = parts[0] if len(parts) == 1 else Ensemble.concatenate(parts)
    if len(parts) > 1 or options.trajectories:  # a reader of CV files has looked among its own
        ensemble, repeats = without_copies(ensemble)
        ensemble = ensemble.replace(notes=[*ensemble.notes, *map(warn, repeats)]) if repeats else ensemble
    if files and not any(ensemble.origins):  # so that messages name a file
        ensemble = ensemble.replace(origins=files[:1] * len(ensemble))
    ensemble = ensemble.within(*options.within) if options.within else ensemble
    return ensemble.replace(basins=options.basins) if options.basins else ensemble


def _warn_of_idle(options: Namespace, files: bool, windows: bool) -> None:
    """Warn of the flags for a kind of input that was not given."""
    text = files or windows or getattr(options, "equilibrium", None)
    used = dict.fromkeys(("column", "period", "unit", "time_unit", "input_energy_unit"), text)
    for name, is_used in (used | {"paired": files, "runs_in_columns": files, "spring_unit": windows}).items():
        if getattr(options, name) and not is_used:
            warn(f"--{name.replace('_', '-')} had no effect on this kind of input")
