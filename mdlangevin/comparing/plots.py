"""The profiles and kernels of several results on common axes, and their figure. Bands and bars are 95 % intervals."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..dynamics import Dynamics, Estimate
from ..errors import InputError
from ..model import Model
from ..model.summary import diffusion_unit
from ..report.style import BLACK, GREY, SERIES, Cut, Style, axes, band, cv_label, legend, log_band
from ..units import EnergyUnit, thermal_energy_in
from .activation import Activation, Line
from .quantities import Way, shows_friction
from .results import Result

_PANEL = 4.6, 3.3
_DASHES = "-", "--", "-.", ":"
_MARKERS = "osD^vP"
_POINTS, _POINTS_IN_A_PLANE = 201, 60
_DECAYS = 4  # times that of the slowest mode: how far a model's kernel is followed


class Curve(NamedTuple):
    """Values with standard errors, NaN where the data never went. Over a plane, x is (points, points, 2)."""

    result: int
    label: str
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray


class Overlay(NamedTuple):
    """One quantity of all the results that have it."""

    name: str
    x: str
    y: str
    curves: list[Curve]


def overlays(results: Sequence[Result], unit: EnergyUnit, diffusive: bool) -> list[Overlay]:
    """Return the free energy, the friction or diffusion coefficient along one CV, and the kernel with its integral.

    A periodic CV is cut where the first result has its highest barrier.
    """
    first, zero, cut = results[0].model, common_zero(results), Cut.of(results[0].model)
    energies = [_energy(number, one, cut, zero, unit) for number, one in enumerate(results)]
    found = [Overlay("energy", cv_label(first), f"free energy ({unit})", energies)]
    if first.n_cvs == 1:
        quantity = Dynamics.diffusion if diffusive else Dynamics.friction
        moving = [_on_grid(number, one, cut, quantity) for number, one in enumerate(results) if one.model.has_dynamics]
        label = f"diffusion coefficient ({diffusion_unit(first)})" if diffusive else "friction (1/ps)"
        found.append(Overlay("friction", cv_label(first), label, moving))
    return [one for one in (*found, *_kernels(results, zero)) if one.curves]


def common_zero(results: Sequence[Result]) -> np.ndarray:
    """Return the place (1, cvs) at which all free energies are zero: the first's lowest that every result knows."""
    first = results[0].model
    grid = first.grid(_points(first)).reshape(-1, first.n_cvs)
    places = np.vstack([np.ravel(first.reference), grid[np.argsort(first.dynamics.free_energy(grid))]])
    for one in results:
        if not len(places := places[one.model.sampled(places).ravel()]):
            raise InputError(
                f"{one.label}: shares no sampled range of {' and '.join(first.names)} with the results before it; are "
                "they for different CVs?"
            )
    return places[:1]


def _points(model: Model) -> int:
    return _POINTS if model.n_cvs == 1 else _POINTS_IN_A_PLANE


def _on_grid(number: int, result: Result, cut: Cut, quantity: Callable[[Dynamics, np.ndarray], np.ndarray]) -> Curve:
    model, grid = result.model, cut.grid(result.model, _points(result.model))
    known = model.sampled(grid)
    places, (values, errors) = grid[known].reshape(-1, model.n_cvs), np.full((2, *known.shape), np.nan)
    values[known] = quantity(model.dynamics, places).ravel()
    errors[known] = model.posterior.error(lambda dynamics: quantity(dynamics, places)).ravel()
    return Curve(number, result.label, grid, values, errors)


def _energy(number: int, result: Result, cut: Cut, zero: np.ndarray, unit: EnergyUnit) -> Curve:
    scale = thermal_energy_in(unit, result.model.temperature)
    return _on_grid(number, result, cut, lambda each, at: scale * (each.free_energy(at) - each.free_energy(zero)))


def _kernels(results: Sequence[Result], place: np.ndarray) -> list[Overlay]:
    """Return the measured kernels if every result has one, and else those of the models at one place."""
    tables = [(number, one.label, one.kernel) for number, one in enumerate(results) if one.kernel is not None]
    kind = "Volterra"
    if len(tables) < len(results):
        tables, kind = _model_kernels(results, place[0]), "model's"
    values, integrals = (
        [Curve(number, label, rows[:, 0], rows[:, at], rows[:, at + 1]) for number, label, rows in tables]
        for at in (1, 3)
    )
    return [
        Overlay("kernel", "time (ps)", f"{kind} kernel (1/ps²)", values),
        Overlay("integral", "time (ps)", f"integral of the {kind} kernel (1/ps)", integrals),
    ]


def _model_kernels(results: Sequence[Result], place: np.ndarray) -> list[tuple[int, str, np.ndarray]]:
    """Return rows like those of `Result.kernel` for each model and CV; none unless some model has memory."""
    inertial = [(number, one) for number, one in enumerate(results) if shows_friction(one.model)]
    slowest = max((float(mode.time) for _, one in inertial for mode in one.model.modes(place)), default=0.0)
    times, tables = _DECAYS * slowest * np.linspace(0.0, 1.0, _POINTS) ** 2, []

    def both(dynamics: Dynamics) -> np.ndarray:
        return np.array([np.einsum("taa->at", dynamics.kernel(times, place, summed)) for summed in (False, True)])

    for number, one in inertial if slowest else ():
        values, errors = both(one.model.dynamics), one.model.posterior.error(both)
        for axis, name in enumerate(one.model.names):
            rows = np.column_stack([times, values[0, axis], errors[0, axis], values[1, axis], errors[1, axis]])
            tables.append((number, one.label + f", {name}" * (one.model.n_cvs > 1), rows))
    return tables


def draw(figure: Figure, overlays: Sequence[Overlay], fits: Mapping[Way, Activation], second_cv: str) -> Figure:
    """Fill a figure with a panel for each overlay, and with an Arrhenius and an Eyring plot if there are fits."""
    count = len(overlays) + 2 * bool(fits)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure.set_size_inches(_PANEL[0] * columns, _PANEL[1] * rows)
    figure.set_layout_engine("constrained")
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for overlay, ax in zip(overlays, panels, strict=False):
        if overlay.curves[0].y.ndim == 2:
            _contours(overlay, axes(ax, overlay.x, second_cv))
        else:
            _curves(overlay, axes(ax, overlay.x, overlay.y))
    if fits:
        arrhenius = {f"{a} to {b}: {fit.energy}": fit._arrhenius for (a, b), fit in fits.items()}
        eyring = {f"{a} to {b}: {fit.enthalpy}": fit._eyring for (a, b), fit in fits.items()}
        _trends(arrhenius, "Arrhenius: activation energy", axes(panels[-2], "1000 / T (1/K)", "ln (k in 1/ps)"))
        _trends(eyring, "Eyring: activation enthalpy", axes(panels[-1], "1000 / T (1/K)", "ln (k h / kB T)"))
    return figure


def _colour(result: int) -> str:
    return SERIES[result % len(SERIES)]


def _named(label: str) -> str:
    """Return a label that matplotlib does not take for a hidden one."""
    return f" {label}" if label.startswith("_") else label


def _curves(overlay: Overlay, ax: Axes) -> None:
    for number, curve in enumerate(overlay.curves):
        before = sum(_colour(other.result) == _colour(curve.result) for other in overlay.curves[:number])
        style = {"color": _colour(curve.result), "linestyle": _DASHES[before % len(_DASHES)]}
        if overlay.name == "friction":
            log_band(ax, curve.x, curve.y, curve.error / curve.y, label=_named(curve.label), **style)
        else:
            band(ax, curve.x, curve.y, curve.error, label=_named(curve.label), **style)
    ax.locator_params(axis="x", nbins=7)
    if overlay.name == "friction":  # its error at the rim of the data would squeeze the rest
        ax.set_ylim(0.0, 1.8 * max(np.nanquantile(curve.y, 0.9) for curve in overlay.curves))
    legend(ax)


def _contours(overlay: Overlay, ax: Axes) -> None:
    highest = min(np.nanquantile(curve.y, 0.7) for curve in overlay.curves)
    levels = np.asarray(MaxNLocator(5).tick_values(0.0, max(highest, 1e-3)))[1:]
    for curve in overlay.curves:
        colour = _colour(curve.result)
        ax.contour(*np.moveaxis(curve.x, -1, 0), np.ma.masked_invalid(curve.y), levels, colors=colour, linewidths=1)
        ax.plot([], [], color=colour, label=_named(curve.label))
    ax.set_title(f"{overlay.y}, in steps of {levels[0]:g}", fontsize="medium")
    _legend_above(ax, len(overlay.curves))


def _trends(lines: Mapping[str, Line], title: str, ax: Axes) -> None:
    for number, (label, line) in enumerate(lines.items()):
        x = np.linspace(line.x.min(), line.x.max(), 30) + np.ptp(line.x) * np.linspace(-0.06, 0.06, 30)
        band(ax, 1000 * x, *_arrays([line.at(one) for one in x.tolist()]), color=GREY, linewidth=0.8)
        values, errors = _arrays(line.points)
        style: dict[str, Style] = {"color": BLACK, "markerfacecolor": (BLACK, "white")[number % 2], "linewidth": 1}
        marker = _MARKERS[number // 2 % len(_MARKERS)]
        ax.errorbar(1000 * line.x, values, 1.96 * errors, fmt=marker, label=_named(label), **style)
    ax.set_title(title, fontsize="medium")
    _legend_above(ax, len(lines))


def _legend_above(ax: Axes, entries: int) -> None:
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.08 * entries * (high - low))
    legend(ax)


def _arrays(estimates: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([one.value for one in estimates]), np.array([one.error for one in estimates])
