"""From the input flags to one ensemble, and the guard that keeps outputs off inputs."""

import os
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypedDict

from ..ensemble import Ensemble
from ..ensemble.ensemble import followed
from ..ensemble.fields import Period
from ..errors import InputError
from ..io import read, read_windows
from ..io.loading import Unit
from ..io.windows import kind_of_list
from ..runtime.files import PathLike


class TextOptions(TypedDict):
    """The options that every reader of CV files takes."""

    column: str | list[str] | None
    period: Period
    unit: Unit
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
        dt=options.dt,
        temperature=options.temperature,
    )


def load_ensemble(options: Namespace) -> Ensemble:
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
        parts.append(read(files, forces=forces, **text_options(options), **more))
    if options.kind:
        parts = [part.replace(kinds=options.kind) for part in parts]
    if windows:
        parts.append(read_windows(windows, begin=options.begin, forces=not options.no_forces, **text_options(options)))
    if not parts:
        raise InputError("no input: give CV files, --windows, or -s and -f with a CV such as --distance")
    if options.profile_only:
        parts = [part.replace(profile_only=True) if part is parts[-1] or not windows else part for part in parts]
    ensemble = parts[0] if len(parts) == 1 else Ensemble.concatenate(parts)
    if files and not any(ensemble.origins):  # so that messages name a file
        ensemble = ensemble.replace(origins=files[:1] * len(ensemble))
    ensemble = ensemble.within(*options.within) if options.within else ensemble
    return ensemble.replace(basins=options.basins) if options.basins else ensemble


def check_outputs(outputs: Iterable[Path], inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before the work starts, outputs that cannot be written or that would replace an input."""
    taken = {os.path.realpath(name) for name in inputs if name}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise InputError(f"{path}: it is an input, and would be overwritten; choose another output")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            cause = "it is a folder" if path.is_dir() else f"{folder} is not a writable folder"
            raise InputError(f"{path}: cannot be written: {cause}")


def load_checked(options: Namespace, outputs: list[Path]) -> Ensemble:
    """Return the ensemble, once it is certain that the outputs can be written and are none of its sources."""
    named = [options.topology, options.index, options.windows, *options.files, *(options.trajectories or ())]
    check_outputs(outputs, [*named, *(options.forces or ()), *(getattr(options, "equilibrium", None) or ())])
    ensemble = load_ensemble(options)
    check_outputs(outputs, set(ensemble.origins))
    return ensemble
