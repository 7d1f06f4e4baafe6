"""The files of an analysis. Each is written atomically, and none until all have been made."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from ..diagnostics import Ranking, Scan
from ..ensemble import Ensemble
from ..errors import warn
from ..memory import MemoryKernel
from ..model import Model
from ..runtime.files import PathLike, atomic_write, write_text
from ..units import EnergyUnit
from . import page, tables
from .diagnostic_plots import plot_scan
from .plots import plot_kernel, plot_kernel_integral
from .ranking_plot import plot_ranking, ranking_size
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


def write_report(
    model: Model,
    ensemble: Ensemble,
    path: PathLike,
    *,
    kernel: MemoryKernel | None = None,
    equilibrium: Ensemble | None = None,
    energy_unit: EnergyUnit = "kT",
    degrees: bool = False,
) -> Study:
    """Write the HTML report on a model and its data, and return the study behind it.

    `equilibrium` holds other runs to compare the model with. The `kernel` is by default theirs, or else the
    ensemble's. `energy_unit` is "kT", "kJ/mol" or "kcal/mol", and `degrees` shows angles in degrees.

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
    study = Study.of(model, ensemble, kernel=kernel, equilibrium=equilibrium, energy_unit=energy_unit, degrees=degrees)
    write_text(path, page.render(study, page.pictures(study)))
    return study


def write_study(study: Study, folder: Path) -> list[str]:
    """Write the models, tables, pictures, summary and report, and return the names of the files."""
    drawn = page.pictures(study)
    files: dict[str, str | bytes] = {
        "profiles.xvg": tables.profiles_xvg(study.model, study.paper, study.energy_unit),
        "profiles.png": side_by_side(list(drawn["profiles"].values())),
        **(_kernel_files(study.kernel, side_by_side(list(drawn["kernels"].values()))) if study.kernel else {}),
        "summary.txt": study.summary() + "\n",
        "report.html": page.render(study, drawn),
    }
    models = {"model.json": study.model}
    if study.paper or (study.model.record and study.model.record.method == "corrected"):
        models["corrected.json"] = study.paper or study.model
    for name, model in models.items():
        model.save(folder / name)
    for name in set(STUDY_FILES) - {*models, *files}:
        if (folder / name).exists():
            warn(f"{folder / name} is left from an earlier analysis, and does not belong to this one")
    return [*models, *_write(files, folder)]


def write_kernel(kernel: MemoryKernel, folder: Path) -> list[str]:
    """Write a kernel's table and picture."""
    drawn = picture([partial(plot, kernel) for plot in (plot_kernel, plot_kernel_integral)])
    return _write(_kernel_files(kernel, drawn), folder)


def write_scan(scan: Scan, folder: Path) -> list[str]:
    """Write a scan's table and picture."""
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    plot_scan(scan, list(figure.subplots(1, 3)))
    return _write({"scan.csv": tables.scan_csv(scan), "scan.png": png(figure)}, folder)


def write_ranking(ranking: Ranking, folder: Path) -> list[str]:
    """Write a ranking's table and picture."""
    figure = Figure(figsize=ranking_size(ranking), layout="constrained")
    plot_ranking(ranking, list(figure.subplots(1, 2)))
    return _write({"rank.csv": tables.rank_csv(ranking), "rank.png": png(figure)}, folder)


def _kernel_files(kernel: MemoryKernel, drawn: bytes) -> dict[str, str | bytes]:
    return {"kernel.xvg": tables.kernel_xvg(kernel), "kernel.png": drawn}


def _write(files: dict[str, str | bytes], folder: Path) -> list[str]:
    for name, content in files.items():
        if isinstance(content, str):
            write_text(folder / name, content)
        else:
            with atomic_write(folder / name) as stream:
                stream.write(content)
    return list(files)
