"""The files of an analysis. They replace an earlier set all at once, and never a file of someone else's."""

import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import count
from pathlib import Path

from matplotlib.figure import Figure

from ..diagnostics import Ranking, Scan
from ..ensemble import Ensemble
from ..errors import InputError, warn
from ..kinetics import PathTime, RateConstants, RateTheory
from ..kinetics.constants import GivenStates
from ..memory import MemoryKernel
from ..model import Model
from ..runtime.files import PathLike, atomic_set, atomic_write, write_text
from ..units import EnergyUnit
from . import page, tables
from .diagnostic_plots import plot_ranking, plot_scan, ranking_size
from .plots import plot_kernel, plot_kernel_integral, plot_path_times
from .study import Study
from .style import picture, png, side_by_side

STUDY_FILES = (
    "model.json",
    "corrected.json",
    "profiles.xvg",
    "profiles.png",
    "kernel.xvg",
    "kernel.png",
    "summary.txt",
    "report.html",
)
KERNEL_FILES = "kernel.xvg", "kernel.png"
SCAN_FILES = "scan.csv", "scan.png"
RANK_FILES = "rank.csv", "rank.png"
KINETICS_FILES = "rates.csv", "paths.xvg", "paths.png"

# How the files of every release start or end.
_SIGNATURES = re.compile(
    rb"""\#\ Written\ by\ mdlangevin\ \d
    | \{\s*"format":\ "mdlangevin\ model"
    | method,tau_ps,hidden,barrier_kT, | cv,place_by_likelihood, | quantity,from_state,to_state,
    | result,temperature,quantity,value,error,unit,source\n
    | Data\n\ \ .*\nVerdict:
    | \s*<!DOCTYPE\ html>.*<li>mdlangevin,\ with\ the\ version\ above""",
    re.DOTALL | re.VERBOSE,
)
# A picture says no more than its resolution, directly before its data, so its table must vouch for it too.
_PICTURE = re.compile(rb"\x89PNG.{33}pHYs\0\0\x15\x88.{13}IDAT", re.DOTALL)
_ENDS = 2**16  # bytes
_Content = str | bytes | Callable[[Path], None]


def write_report(
    model: Model,
    ensemble: Ensemble,
    path: PathLike,
    *,
    kernel: MemoryKernel | None = None,
    equilibrium: Ensemble | None = None,
    energy_unit: EnergyUnit = "kT",
    degrees: bool = False,
    states: GivenStates | None = None,
) -> Study:
    """Write the HTML report on a model and its data, and return the study behind it.

    `equilibrium` holds other runs to compare the model with. The `kernel` is by default theirs, or else the
    ensemble's. `energy_unit` is "kT", "kJ/mol" or "kcal/mol", and `degrees` shows angles in degrees. `states` are
    those of `Model.rate_constants`.

    A file at `path` that mdlangevin did not write is kept under another name, with a warning.

    Returns
    -------
    Study

    Examples
    --------
    >>> import tempfile
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ml.write_report(study.model, study.ensemble, f"{folder}/report.html").diagnosis.verdict
    'good'
    """
    study = Study.of(
        model, ensemble, kernel=kernel, equilibrium=equilibrium, energy_unit=energy_unit, degrees=degrees, states=states
    )
    text = page.render(study, page.pictures(study))
    _back_up(Path(path))
    write_text(path, text)
    return study


def write_study(study: Study, folder: Path) -> list[str]:
    """Write the models, tables, pictures, summary and report, and return the names of the files."""
    drawn = page.pictures(study)
    files: dict[str, _Content] = {
        "profiles.xvg": tables.profiles_xvg(study.model, study.paper, study.energy_unit),
        "profiles.png": side_by_side(list(drawn["profiles"].values())),
        **(_kernel_files(study.kernel, side_by_side(list(drawn["kernels"].values()))) if study.kernel else {}),
        "summary.txt": study.summary() + "\n",
        "report.html": page.render(study, drawn),
    }
    models = {"model.json": study.model.save}
    if study.paper or (study.model.record and study.model.record.method == "corrected"):
        models["corrected.json"] = (study.paper or study.model).save
    return write_files(models | files, folder, STUDY_FILES)


def write_kernel(kernel: MemoryKernel, folder: Path) -> list[str]:
    """Write a kernel's table and picture."""
    drawn = picture([partial(plot, kernel) for plot in (plot_kernel, plot_kernel_integral)])
    return write_files(_kernel_files(kernel, drawn), folder)


def write_scan(scan: Scan, folder: Path) -> list[str]:
    """Write a scan's table and picture."""
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    plot_scan(scan, list(figure.subplots(1, 3)))
    return write_files({"scan.csv": tables.scan_csv(scan), "scan.png": png(figure)}, folder)


def write_ranking(ranking: Ranking, folder: Path) -> list[str]:
    """Write a ranking's table and picture."""
    figure = Figure(figsize=ranking_size(ranking), layout="constrained")
    plot_ranking(ranking, list(figure.subplots(1, 2)))
    return write_files({"rank.csv": tables.rank_csv(ranking), "rank.png": png(figure)}, folder)


def write_kinetics(
    rates: RateConstants, theory: RateTheory | None, paths: PathTime | None, pair: tuple[str, str], folder: Path
) -> list[str]:
    """Write the table of the kinetics between states, and the distribution of the path times of a `pair`."""
    files: dict[str, _Content] = {"rates.csv": tables.rates_csv(rates, theory, paths, pair)}
    if paths:
        files |= {"paths.xvg": tables.paths_xvg(paths), "paths.png": picture([partial(plot_path_times, paths)])}
    return write_files(files, folder, KINETICS_FILES)


def _kernel_files(kernel: MemoryKernel, drawn: bytes) -> dict[str, str | bytes]:
    return {"kernel.xvg": tables.kernel_xvg(kernel), "kernel.png": drawn}


def check_outputs(outputs: Iterable[Path], inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before the work starts, outputs that cannot be written or would replace an input or a foreign file."""
    taken = {os.path.realpath(name) for name in inputs if name}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise InputError(f"{path}: it is an input, and would be overwritten; choose another output")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            cause = "it is a folder" if path.is_dir() else f"{folder} is not a writable folder"
            raise InputError(f"{path}: cannot be written: {cause}")
        if is_foreign(path):
            raise InputError(
                f"{path}: it exists and is not a result of mdlangevin, so it is not overwritten; choose another "
                "output with -o, or move it"
            )


def is_foreign(path: Path) -> bool:
    """Tell whether there is something at `path` that is neither empty nor written by a release of mdlangevin."""
    try:
        if not path.is_file():
            return path.exists()
        with path.open("rb") as stream:
            ends = stream.read(_ENDS)
            stream.seek(max(len(ends), path.stat().st_size - _ENDS))
            ends += stream.read()
        if ends.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive, archive.open("header.npy") as header:
                return b'{"format": "mdlangevin ' not in header.read(512)
        if _PICTURE.match(ends) and path.suffix == ".png":
            tables = [path.with_suffix(suffix) for suffix in (".xvg", ".csv")]
            return not any(table.is_file() and not is_foreign(table) for table in tables)
        return bool(ends) and not _SIGNATURES.match(ends)
    except (OSError, KeyError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return True


def _back_up(path: Path) -> None:
    """Move a foreign file out of the way, under the name that GROMACS would give it."""
    if not is_foreign(path):
        return
    if not path.is_file():
        raise InputError(f"{path}: cannot be written: it is {'a folder' if path.is_dir() else 'no regular file'}")
    backup = next(name for number in count(1) if not (name := path.with_name(f"#{path.name}.{number}#")).exists())
    try:
        path.rename(backup)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    warn(f"{path} was not written by mdlangevin, and is kept as {backup.name}")


def write_files(files: Mapping[str, _Content], folder: Path, family: tuple[str, ...] = ()) -> list[str]:
    """Write the files, and remove those of the `family` that an earlier analysis has left."""
    folder = Path(folder)
    left = [name for name in family if name not in files and (folder / name).exists() and not is_foreign(folder / name)]
    with atomic_set(folder, left) as draft:
        for name, content in files.items():
            if callable(content):
                content(draft / name)
            elif isinstance(content, str):
                write_text(draft / name, content)
            else:
                with atomic_write(draft / name) as stream:
                    stream.write(content)
        for name in files:
            _back_up(folder / name)
    if left:
        warn(f"{folder}: removed {', '.join(left)}, left from an earlier analysis")
    return list(files)
