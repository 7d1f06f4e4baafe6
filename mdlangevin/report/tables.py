"""Numbers for other programs: xvg and CSV files, in which a user's text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np

from .._version import __version__
from ..diagnostics import Ranking, Scan
from ..ensemble import Ensemble
from ..ensemble.storage import as_comments
from ..kinetics import PathTime, RateConstants, RateTheory
from ..memory import MemoryKernel
from ..memory.kernel import curve
from ..model import Estimate, Model
from ..model.summary import diffusion_unit, mass_unit
from ..units import EnergyUnit
from .style import cv_label


def xvg(title: str, x: str, y: str, legends: Sequence[str], sets: Iterable[np.ndarray], comments: str = "") -> str:
    """Return an xvg file with one or more sets of rows. `comments` are whole lines for its header."""
    lines = [f"# Written by mdlangevin {__version__}", f"{comments}@    title {_quoted(title)}"]
    lines += [f"@    xaxis  label {_quoted(x)}", f"@    yaxis  label {_quoted(y)}", "@TYPE xy"]
    lines += [f"@ s{index} legend {_quoted(text)}" for index, text in enumerate(legends)]
    blocks = ("".join(" ".join(f"{value:.10g}" for value in row) + "\n" for row in rows.tolist()) for rows in sets)
    return "\n".join(lines) + "\n" + "&\n".join(blocks)


def profiles_xvg(model: Model, paper: Model | None = None, energy_unit: EnergyUnit = "kT") -> str:
    """Return the profiles on a grid over the sampled range, each followed by its standard error."""
    grid = model.grid(201 if model.n_cvs == 1 else 60)
    grid = grid[model.sampled(grid)]
    legends = [cv_label(model, 1)] if model.n_cvs > 1 else []
    columns = [grid.reshape(len(grid), -1)]

    def add(name: str, unit: str, values: np.ndarray, errors: np.ndarray) -> None:
        for index in np.ndindex(values.shape[1:]):
            entry = name + "".join(str(i + 1) for i in index)
            legends.extend([f"{entry} ({unit})", f"error of {entry} ({unit})"])
            columns.extend(curve(array, index) for array in (values, errors))

    for prefix, each in (("", model), ("corrected ", paper)):
        if each is not None and each.sampled(grid).all():  # windows reach further than the paper's model
            energy, error = each.free_energy(grid, unit=energy_unit), each.free_energy_error(grid, unit=energy_unit)
            add(f"{prefix}free energy", energy_unit, energy, error)
            if not each.has_dynamics:
                continue
            if each.overdamped:
                unit = diffusion_unit(each).replace("²", "^2")
                add("diffusion coefficient", unit, each.diffusion(grid), each.diffusion_error(grid))
            else:
                add(f"{prefix}friction", "1/ps", each.friction(grid), each.friction_error(grid))
    unit = mass_unit(model).replace("²", "^2")
    if model.dynamics.mass_weighting or model.vibrations:
        add("mass", unit, model.mass_at(grid), model.mass_error(grid))
    if model.vibrations:
        add("effective mass", unit, model.effective_mass_at(grid), model.effective_mass_error(grid))
    return xvg("Profiles", cv_label(model), "see the legends", legends, [np.column_stack(columns)])


def kernel_xvg(kernel: MemoryKernel) -> str:
    """Return the kernel and its running integral, each followed by its standard error."""
    names = "kernel{} (1/ps^2)", "error of kernel{} (1/ps^2)", "integral{} (1/ps)", "error of integral{} (1/ps)"
    arrays = kernel.values, kernel.error, kernel.integral, kernel.integral_error
    legends = [name.format(f" {label}".rstrip()) for label, _ in kernel.curves() for name in names]
    columns = [curve(array, index) for _, index in kernel.curves() for array in arrays]
    return xvg("Memory kernel", "Time (ps)", "see the legends", legends, [np.column_stack([kernel.time, *columns])])


def runs_xvg(ensemble: Ensemble) -> str:
    """Return the runs, one set each, under comments from which `read` takes all else that the ensemble holds."""
    sets = (
        np.column_stack([np.arange(len(run)) * dt, run])
        for run, dt in zip(ensemble.runs, ensemble.spacings, strict=True)
    )
    return xvg("Runs", "Time (ps)", cv_label(ensemble), ensemble.names, sets, as_comments(ensemble))


def scan_csv(scan: Scan) -> str:
    """Return a line for each fit of a scan."""
    numbers = [f"{name}{part}" for name in ("barrier_kT", "friction_per_ps", "time_ps") for part in ("", "_error")]
    lines: list[list[object]] = [["method", "tau_ps", "hidden", *numbers, "verdict", "note", "overall"]]
    for row in scan.rows:
        found = [f"{x:.6g}" for each in (row.barrier, row.friction, row.time) for x in (each.value, each.error)]
        words = row.verdict, inert(row.note), row.overall
        lines.append([row.method, f"{row.tau:g}", row.model.memory if row.model else "", *found, *words])
    return as_csv(lines)


def rank_csv(ranking: Ranking) -> str:
    """Return a line for each CV of a ranking. Its place in an order counts from 1, and is empty if it has none."""
    numbers = [f"{name}{part}" for name in ("gain", "shortfall", "rate_per_ps", "log_ratio") for part in ("", "_error")]
    words = "verdict", "note", "overall"
    lines: list[list[object]] = [["cv", "place_by_likelihood", "place_by_rate", *numbers, "start", "end", *words]]
    orders = ranking.by_likelihood.names, ranking.by_rate.names
    for row in ranking.rows:
        places = [names.index(row.name) + 1 if row.name in names else "" for names in orders]
        values = [x for each in (row.gain, row.shortfall, row.rate, row.log_ratio) for x in (each.value, each.error)]
        found = [f"{x:.6g}" for x in (*values, row.start, row.end)]
        lines.append([inert(row.name), *places, *found, row.verdict, inert("; ".join(row.notes)), row.overall])
    return as_csv(lines)


def paths_xvg(paths: PathTime) -> str:
    """Return the density of the transition-path times at the middle of each bin."""
    edges, density = paths.histogram()
    rows = np.column_stack([(edges[1:] + edges[:-1]) / 2, density])
    return xvg("Transition-path times", "Time (ps)", "Density (1/ps)", [f"{paths.start} to {paths.end}"], [rows])


def rates_csv(rates: RateConstants, theory: RateTheory | None, paths: PathTime | None, pair: tuple[str, str]) -> str:
    """Return a line for each number of the kinetics between states. The theory and the paths are those of a `pair`."""
    rows = [("rate_constant", *names, rate) for names, rate in rates.constants.items()]
    for quantity, each in (("population", rates.populations), ("lifetime", rates.lifetimes)):
        rows += [(quantity, name, "", found) for name, found in each.items()]
    rows.append(("relaxation_time", "", "", rates.relaxation_time))
    for name, found in vars(theory).items() if theory else ():
        if isinstance(found, Estimate) and np.isfinite(found.value):
            rows.append((name if found.unit else f"transmission_{name}", *pair, found))
    rows += [("transition_path_time", *pair, paths)] if paths else []
    lines = [["quantity", "from_state", "to_state", "value", "error", "unit", "source"]]
    for quantity, start, end, found in rows:
        numbers = f"{found.value:.6g}", f"{found.error:.6g}"
        lines.append([quantity, inert(start), inert(end), *numbers, found.unit, found.source])
    return as_csv(lines)


def as_csv(lines: Iterable[Iterable[object]]) -> str:
    """Return lines of cells as a CSV file. A user's text must have passed through `inert`."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(lines)
    return stream.getvalue()


def inert(text: str) -> str:
    """Return text as a cell that a spreadsheet does not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) else text


def _quoted(text: str) -> str:
    """Return text as a Grace string, which has no escape for a double quote and reads a backslash as a command."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return '"' + plain.replace("\\", "\\\\").replace('"', "'") + '"'
