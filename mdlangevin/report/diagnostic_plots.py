"""Plots of a diagnosis, of a model beside equilibrium runs, of a scan and of a ranking.

Each takes matplotlib axes and returns them; bands and bars are 95 % intervals.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats

from ..diagnostics import Comparison, Curves, Diagnosis, Ranking, Scan
from ..diagnostics.advice import Advice
from ..diagnostics.checks.residuals import NOISE_CORRELATION
from ..dynamics import Domain
from ..dynamics.uncertainty import log_interval
from ..errors import InputError
from ..model import Model
from ..model.summary import common_unit
from .style import BLACK, BLUE, GREY, ORANGE, SERIES, Cut, axes, band, legend, log_band

Part = TypeVar("Part")
_LONGEST_NAME = 32


def plot_velocity_autocorrelation(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """Draw the velocity autocorrelation of the data, and of the model's runs from the same starts.

    Returns
    -------
    Axes
        With the time in ps.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> plot_velocity_autocorrelation(study.diagnosis).get_ylabel()
    'velocity autocorrelation'
    """
    replay, ax = _needed(diagnosis.replay, "runs of the model"), axes(ax, "time (ps)", "velocity autocorrelation")
    for axis, (data, model, error) in enumerate(zip(replay.data.T, replay.model.T, replay.error.T, strict=True)):
        which = _which(axis, replay.data.shape[1])
        band(ax, replay.time, data, error, color=SERIES[2 * axis], label=f"data{which}")
        ax.plot(replay.time, model, "--", color=SERIES[2 * axis + 1], label=f"model{which}")
    ax.axhline(0.0, color=GREY, linewidth=0.6)
    legend(ax)
    return ax


def plot_innovation_correlation(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """Draw the autocorrelation of the innovations, which a right model keeps inside the band.

    Returns
    -------
    Axes
        With the lag in frames.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> plot_innovation_correlation(study.diagnosis).get_ylabel()
    'correlation of the innovations'
    """
    seen, ax = _needed(diagnosis.innovations, "innovations"), axes(ax, "lag (frames)", "correlation of the innovations")
    lags, half = np.arange(1, seen.lags + 1), 1.96 * seen.autocorrelation_error
    ax.fill_between(lags, -half, half, color=GREY, alpha=0.25, linewidth=0, label="white noise")
    for axis, values in enumerate(seen.autocorrelation.T):
        label = f"data{_which(axis, seen.values.shape[1])}"
        ax.plot(lags, values, "o-", color=SERIES[axis], markersize=3, linewidth=0.8, label=label)
    reach = max(0.1, 1.1 * np.abs(seen.autocorrelation).max())
    ax.set_ylim(-reach, reach)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def plot_innovation_distribution(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """Draw the distribution of the innovations against the standard normal, on a log scale that shows the tails.

    Returns
    -------
    Axes
        With the innovations in standard deviations.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> plot_innovation_distribution(study.diagnosis).get_ylabel()
    'density'
    """
    seen, ax = _needed(diagnosis.innovations, "innovations"), axes(ax, "standardised innovation", "density")
    edges = np.linspace(-6.0, 6.0, 61)
    density = np.histogram(seen.values.clip(-6.0, 6.0), edges, density=True)[0]
    ax.stairs(density, edges, fill=True, color=BLUE, alpha=0.5, label="data")
    ax.plot(edges, stats.norm.pdf(edges), color=BLACK, linewidth=1, label="standard normal")
    ax.set(yscale="log", ylim=(min(2.0 / seen.values.size, 0.01), 1.0))
    legend(ax)
    return ax


def plot_recovered_noise(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """Draw the correlation of the paper's recovered noise against that of a Markovian model at small tau.

    Returns
    -------
    Axes
        With the lag in frames.

    References
    ----------
    D. D. Girardier, H. Vroylandt, S. Bonella and F. Pietrucci, "Correcting systematic parametrization errors in
    underdamped Langevin models of molecular dynamics trajectories".

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> plot_recovered_noise(study.diagnosis).get_ylabel()
    'correlation of the recovered noise'
    """
    noise = _needed(diagnosis.noise, "recovered noise")
    ax = axes(ax, "lag (frames)", "correlation of the recovered noise")
    expected = np.zeros(len(noise.autocorrelation))
    expected[:2] = 1.0, NOISE_CORRELATION
    ax.plot(noise.autocorrelation, "o-", color=BLUE, markersize=4, label=f"data, variance {noise.values.var():.2f}")
    ax.plot(expected, "x--", color=BLACK, linewidth=0.8, label="Markovian limit, variance 2/3")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def plot_outcomes(
    diagnosis: Diagnosis, ax: Axes | None = None, label: str = "CV", *, cut_like: Model | None = None
) -> Axes:
    """Draw where the runs end along the first CV, in the data and in the model.

    A periodic CV is cut at the highest barrier of the model `cut_like`, or else where the fewest runs are.

    Returns
    -------
    Axes
        With the cumulative share of the runs against the CV, in its unit.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> plot_outcomes(study.diagnosis).get_ylabel()
    'share of runs below'
    """
    replay = _needed(diagnosis.replay, "runs of the model")
    ax = axes(ax, f"{label} after {replay.duration:.3g} ps", "share of runs below")
    cut = _cut(cut_like, replay.kinds[0].domain, replay.data_ends)
    for ends, name, colour, line in ((replay.data_ends, "data", BLUE, "-"), (replay.model_ends, "model", ORANGE, "--")):
        ax.ecdf(cut.wrap(ends)[:, 0], color=colour, linestyle=line, label=name)
    for border in diagnosis.basins or ():
        ax.axvline(cut.wrap([border] * len(cut.lower))[0], color=BLACK, linewidth=0.7, linestyle=":")
    legend(ax)
    return ax


def plot_basin_runs(
    diagnosis: Diagnosis, ax: Axes | None = None, label: str = "CV", *, cut_like: Model | None = None
) -> Axes:
    """Draw where the runs from the basins sit along the first CV, as an energy, in the data and in the model.

    A periodic CV is cut at the highest barrier of the model `cut_like`, or else where the fewest runs are.

    Returns
    -------
    Axes
        With the energy in kT against the CV, in its unit.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> runs = ml.Ensemble.concatenate([examples.shots(), model.simulate([-1.0, 1.0] * 10, 1000, 0.02)])
    >>> plot_basin_runs(ml.diagnose(model, runs, best=model)).get_ylabel()
    '-ln(share of the frames)'
    """
    runs = _needed(_needed(diagnosis.replay, "runs of the model").basin_runs, "runs from the basins")
    ax, positions = axes(ax, label, "-ln(share of the frames)"), runs.positions()
    positions = _cut(cut_like, runs.domain, np.concatenate(positions[0])).wrap(positions)[..., 0]
    edges = np.linspace(positions[0].min(), positions[0].max(), 71)
    for part, name, colour, line in ((positions[:1], "data", BLUE, "-"), (positions[1:], "model", ORANGE, "--")):
        shares = np.histogram(part, edges)[0] / part.size
        ax.plot(
            (edges[1:] + edges[:-1]) / 2, -np.log(np.where(shares > 0, shares, np.nan)), line, color=colour, label=name
        )
    legend(ax)
    return ax


def plot_convergence(advice: Advice, ax: Axes | None = None) -> Axes:
    """Draw the barrier from each well against the number of shots, with its 95 % band.

    Returns
    -------
    Axes
        With the barriers in kT.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> plot_convergence(study.advice).get_ylabel()
    'barrier (kT)'
    """
    ax = axes(ax, "shots", "barrier (kT)")
    for column, (well, colour) in enumerate((("A", BLUE), ("B", ORANGE))):
        band(ax, advice.shots, advice.barriers[:, column], advice.errors[:, column], color=colour, label=f"from {well}")
    legend(ax)
    return ax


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
    ax = axes(ax, "time (ps)", f"mean squared displacement ({common_unit(comparison.units)}²)")
    ax.set(xscale="log", yscale="log")
    return _both(_relative(comparison.msd), ax, comparison.names, log_band)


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
    ax = axes(ax, "time (ps)", f"velocity autocorrelation ({common_unit(comparison.units)}²/ps²)")
    ax.axhline(0.0, color=GREY, linewidth=0.6)
    return _both(comparison.vacf, ax, comparison.names, band)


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
    _both(_relative(comparison.passage), ax, comparison.names[:1], partial(log_band, marker="."))
    if np.isfinite([comparison.passage.data, comparison.passage.model]).any():
        ax.set_yscale("log")
    return ax


def plot_scan(scan: Scan, axs: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw barrier, friction and passage time against tau on three axes. Open points failed a check.

    Returns
    -------
    sequence of Axes
        The barrier in kT, the friction in 1/ps and the time in ps.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> [ax.get_ylabel() for ax in plot_scan(examples.tau_scan())]
    ['barrier (kT)', 'friction (1/ps)', 'passage time (ps)']
    """
    if axs is None:
        from matplotlib import pyplot

        axs = list(pyplot.subplots(1, 3, figsize=(12, 3.5), layout="constrained")[1])
    labels = {"barrier": "barrier (kT)", "friction": "friction (1/ps)", "time": "passage time (ps)"}
    for ax, (name, label) in zip(axs, labels.items(), strict=True):
        axes(ax, "tau (ps)", label)
        for colour, method in zip(SERIES, dict.fromkeys(row.method for row in scan.rows), strict=False):
            rows = [row for row in scan.rows if row.method == method and np.isfinite(getattr(row, name).value)]
            taus, good = (
                np.array([row.tau for row in rows]),
                np.array([row.overall in ("good", "unconfirmed") for row in rows], dtype=bool),
            )
            values, errors = np.reshape([(getattr(r, name).value, getattr(r, name).error) for r in rows], (-1, 2)).T
            bars = 1.96 * errors
            if name != "barrier":
                bars = np.abs(log_interval(values, np.minimum(errors / values, 2.5)) - values)
            if name == "time" and rows:
                ax.set_yscale("log")
            ax.errorbar(taus, values, bars, fmt="o-", color=colour, markerfacecolor="white", capsize=2, label=method)
            ax.plot(taus[good], values[good], "o", color=colour, zorder=3)
    legend(axs[0])
    return axs


def ranking_size(ranking: Ranking) -> tuple[float, float]:
    """Return a width and a height in inches that leave room for every CV."""
    return 10.0, min(1.4 + 0.4 * len(ranking.rows), 60.0)


def plot_ranking(ranking: Ranking, axs: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw how far each CV lies behind the best by each measure, with the 95 % interval of that difference.

    Parameters
    ----------
    ranking : Ranking
    axs : two matplotlib Axes, optional

    Returns
    -------
    sequence of Axes
        The log-likelihood, and the logarithm of the rate. There an open point is a model that failed a check.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> len(plot_ranking(examples.ranking()))
    2
    """
    if axs is None:
        from matplotlib import pyplot

        axs = list(pyplot.subplots(1, 2, figsize=ranking_size(ranking), layout="constrained")[1])
    rows = ranking.rows
    panels = (
        ("log-likelihood of the outcomes, below the best", [(row.shortfall, True) for row in rows]),
        (
            "ln(rate / lowest rate); " + ("open: a check failed" if ranking.rates_can_rank else "not usable"),
            [(row.log_ratio, row.rate_is_usable) for row in rows],
        ),
    )
    for ax, (label, points) in zip(axs, panels, strict=True):
        axes(ax, label, "").axvline(0.0, color=GREY, linewidth=0.6)
        for place, (found, filled) in enumerate(points):
            if np.isfinite(found.value):
                face = BLUE if filled else "white"
                ax.errorbar(found.value, place, xerr=1.96 * found.error, fmt="o", color=BLUE, mfc=face, capsize=2)
            else:
                ax.text(
                    0.5, place, "not judged", color=GREY, ha="center", va="center", transform=ax.get_yaxis_transform()
                )
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.set_yticks(range(len(rows)), [""] * len(rows))
    names = [row.name if len(row.name) <= _LONGEST_NAME else f"{row.name[: _LONGEST_NAME - 1]}…" for row in rows]
    axs[0].set_yticklabels(names, parse_math=False)
    return axs


def _relative(curves: Curves) -> Curves:
    """Return positive curves with the errors of their logarithms."""
    return curves._replace(data_error=curves.data_error / curves.data, model_error=curves.model_error / curves.model)


def _both(curves: Curves, ax: Axes, names: tuple[str, ...], draw: Callable[..., None]) -> Axes:
    data, data_error, model, model_error = (column.reshape(len(curves.x), -1).T for column in curves[1:])
    for axis, name in enumerate(names):
        which = f", {name}" * (len(names) > 1)
        draw(ax, curves.x, data[axis], data_error[axis], color=SERIES[2 * axis], label=f"runs{which}")
        colour = SERIES[2 * axis + 1]
        draw(ax, curves.x, model[axis], model_error[axis], color=colour, linestyle="--", label=f"model{which}")
    legend(ax)
    return ax


def _cut(model: Model | None, domain: Domain, frames: np.ndarray) -> Cut:
    return Cut.of(model) if model else Cut.of_frames(frames, domain.periods)


def _which(axis: int, cvs: int) -> str:
    return f", CV {axis + 1}" if cvs > 1 else ""


def _needed(part: Part | None, name: str) -> Part:
    if part is None:
        raise InputError(f"this diagnosis has no {name}; its findings say why")
    return part
