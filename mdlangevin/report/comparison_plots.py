"""Plots of a model beside equilibrium runs. Each takes matplotlib axes and returns them; bands are 95 % intervals."""

import numpy as np
from matplotlib.axes import Axes

from ..diagnostics import Comparison, Curves
from .style import GREY, SERIES, axes, band, legend


def plot_msd(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Draw the mean squared displacement of the runs and of the model.

    Returns
    -------
    Axes
        With the time in ps, and both axes logarithmic.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> plot_msd(examples.comparison()).get_ylabel()
    'mean squared displacement (CV²)'
    """
    ax = axes(ax, "time (ps)", f"mean squared displacement ({_unit(comparison)}²)")
    ax.set(xscale="log", yscale="log")
    return _both(comparison.msd, ax, comparison.names)


def plot_vacf(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Draw the velocity autocorrelation of the runs and of the model, both by finite differences.

    Returns
    -------
    Axes
        With the time in ps.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> plot_vacf(examples.comparison()).get_ylabel()
    'velocity autocorrelation (CV²/ps²)'
    """
    ax = axes(ax, "time (ps)", f"velocity autocorrelation ({_unit(comparison)}²/ps²)")
    ax.axhline(0.0, color=GREY, linewidth=0.6)
    return _both(comparison.vacf, ax, comparison.names)


def plot_passage_times(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Draw the mean first-passage time against its end point, in the runs and in the model.

    Returns
    -------
    Axes
        With the time in ps on a logarithmic axis.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> plot_passage_times(examples.comparison()).get_xlabel()
    'end point along q'
    """
    unit = f" ({comparison.units[0]})" if comparison.units[0] else ""
    ax = axes(ax, f"end point along {comparison.names[0]}{unit}", f"passage time from {comparison.start:.3g} (ps)")
    ends, data, data_error, model, model_error = comparison.passage
    for times, error, label, colour, line in (
        (data, data_error, "runs", SERIES[0], "-"),
        (model, model_error, "model", SERIES[1], "--"),
    ):
        factor = np.exp(1.96 * error / times)
        ax.plot(ends, times, line, marker=".", color=colour, label=label)
        ax.fill_between(ends, times / factor, times * factor, color=colour, alpha=0.18, linewidth=0)
    if np.isfinite([data, model]).any():
        ax.set_yscale("log")
    legend(ax)
    return ax


def _unit(comparison: Comparison) -> str:
    return comparison.units[0] if len(set(comparison.units)) == 1 and comparison.units[0] else "CV"


def _both(curves: Curves, ax: Axes, names: tuple[str, ...]) -> Axes:
    data, data_error, model, model_error = (column.reshape(len(curves.x), -1).T for column in curves[1:])
    for axis, name in enumerate(names):
        which = f", {name}" * (len(names) > 1)
        band(ax, curves.x, data[axis], data_error[axis], color=SERIES[2 * axis], label=f"runs{which}")
        colour = SERIES[2 * axis + 1]
        band(ax, curves.x, model[axis], model_error[axis], color=colour, linestyle="--", label=f"model{which}")
    legend(ax)
    return ax
