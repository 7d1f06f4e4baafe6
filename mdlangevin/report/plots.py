"""Plots of runs, profiles and kernels. Each takes matplotlib axes and returns them; bands are 95 % intervals.

A periodic CV is cut at the highest barrier of the model, or of the model `cut_like`, which lets several share axes.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from ..diagnostics.checks.consistency import as_measured
from ..dynamics import Dynamics
from ..dynamics.uncertainty import log_interval, positive_text
from ..ensemble import Ensemble
from ..errors import InputError
from ..kinetics import PathTime
from ..memory import MemoryKernel
from ..memory.kernel import curve
from ..model import Model
from ..model.summary import diffusion_unit, log_error, mass_unit
from ..sampling.profile import MeasuredProfile
from ..shooting.outcomes import around, halves_of
from ..units import EnergyUnit, thermal_energy_in
from .style import BLACK, BLUE, GREY, ORANGE, SERIES, Cut, Style, axes, band, cv_label, legend, log_band

_MOST_RUNS, _MOST_FRAMES = 160, 1500
_WIDE = 0.5  # error of a logarithm, beyond which its band needs a logarithmic axis
_Profile = Callable[[np.ndarray], np.ndarray]


def plot_shots(
    ensemble: Ensemble,
    ax: Axes | None = None,
    basins: tuple[float, float] | None = None,
    *,
    cut_like: Model | None = None,
) -> Axes:
    """Draw up to 160 runs against time, or in the plane of two CVs, coloured by the basin in which they end.

    A periodic CV is cut at the highest barrier of the model `cut_like`, or else where the runs spend least time.

    Returns
    -------
    Axes
        With the time in ps, and the CVs in their units.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> plot_shots(examples.shots()).get_ylabel()
    'q'
    """
    plane, basins = ensemble.n_cvs > 1, basins or ensemble.basins
    ax = axes(ax, cv_label(ensemble) if plane else "time (ps)", cv_label(ensemble, int(plane)))
    lines, colours = [], []
    openings = [(ensemble.runs[half[0]], ensemble.spacings[half[0]]) for half in halves_of(ensemble)]
    openings = openings[:: -(-len(openings) // _MOST_RUNS)]  # a later piece has lost its time
    shown = [np.arange(0, len(run), -(-len(run) // _MOST_FRAMES)) for run, _ in openings]
    points = [run.reshape(len(run), -1)[frames] for (run, _), frames in zip(openings, shown, strict=True)]
    cut = Cut.of(cut_like) if cut_like else Cut.of_frames(np.concatenate(points), ensemble.periods)
    for (_, spacing), frames, values in zip(openings, shown, map(cut.wrap, points), strict=True):
        line = values[:, :2] if plane else np.column_stack([frames * spacing, values])
        half_periods = [(period or np.inf) / 2 for period in ensemble.periods]
        wraps = np.flatnonzero((np.abs(np.diff(values, axis=0)) > half_periods).any(axis=1))
        lines.append(np.insert(line, wraps + 1, np.nan, axis=0))
        end = around(values[:, 0], basins, ensemble.periods[0])[-1] if basins else 0.0
        colours.append(BLUE if not basins or end <= basins[0] else ORANGE if end >= basins[1] else GREY)
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.6, alpha=0.45 if len(lines) > 5 else 0.9))
    for border in basins or ():
        place = cut.wrap([border] * ensemble.n_cvs)[0]
        (ax.axvline if plane else ax.axhline)(place, color=BLACK, linewidth=0.7, linestyle=":")
    ax.autoscale()
    if not plane:  # a few long runs in the basins would squeeze the shots
        ax.set_xlim(0.0, min(ax.get_xlim()[1], 1.5 * float(np.median([len(run) * dt for run, dt in openings]))))
    return ax


def plot_free_energy(
    model: Model, ax: Axes | None = None, *, unit: EnergyUnit = "kT", cut_like: Model | None = None, **style: Style
) -> Axes:
    """Draw the free energy, or for two CVs its contours, and the measured points. `style` goes to the line.

    A periodic CV is cut at the highest barrier of this model, or of the model `cut_like` on the same axes.

    Returns
    -------
    Axes
        With the free energy in `unit`.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> plot_free_energy(model).get_ylabel()
    'free energy (kT)'
    """
    energy, error = (partial(profile, unit=unit) for profile in (model.free_energy, model.free_energy_error))
    cut = Cut.of(cut_like or model)
    if model.n_cvs > 1:
        ax = _map(model, cut, ax, energy, f"free energy ({unit})")
        if states := model.states:
            for name, place in (("A", states.a), ("top", states.top), ("B", states.b)):
                ax.annotate(name, tuple(cut.wrap(place)), ha="center", va="center", color="white", weight="bold")
    else:
        ax = _curve(model, cut, axes(ax, cv_label(model), f"free energy ({unit})"), band, energy, error, style)
    if model.measured.profile:
        draw_measured(model.measured.profile, model, cut, ax, unit)
    return ax


def mark_states(model: Model, ax: Axes, unit: EnergyUnit) -> None:
    """Name the wells and the top on a plot of the free energy along one CV."""
    if (states := model.states) and model.n_cvs == 1:
        cut = Cut.of(model)
        for name, place, lift in (("A", states.a, -13), ("top", states.top, 6), ("B", states.b, -13)):
            q = cut.wrap(place).item()
            ax.plot(q, energy := model.free_energy(q, unit=unit), ".", color=BLACK)
            ax.annotate(name, (q, float(energy)), (0, lift), textcoords="offset points", ha="center")
        ax.margins(y=0.1)


def draw_measured(profile: MeasuredProfile, model: Model, cut: Cut, ax: Axes, unit: EnergyUnit) -> None:
    """Add the measured points to a plot of F, each region at the model's level. For two CVs, mark them."""
    positions = cut.wrap(profile.positions.reshape(len(profile.regions), -1))
    if model.n_cvs > 1:
        ax.plot(*positions.T, ".", color="white", markersize=1.5)
        return
    own = model.dynamics.free_energy(np.vstack([positions, [model.reference]]))
    weights, gaps = 1 / (profile.error**2 + 1e-4), own[:-1] - own[-1] - profile.energy
    levels = np.bincount(profile.regions, weights * gaps) / np.bincount(profile.regions, weights).clip(1e-300)
    values, errors = np.array([profile.energy + levels[profile.regions], profile.error])
    scale = thermal_energy_in(unit, model.temperature)
    ax.errorbar(
        positions[:, 0],
        values * scale,
        1.96 * errors * scale,
        fmt=".",
        color=SERIES[2],
        linewidth=0.6,
        label="measured",
    )
    legend(ax)


def plot_friction(model: Model, ax: Axes | None = None, *, cut_like: Model | None = None, **style: Style) -> Axes:
    """Draw the friction at zero frequency; for two CVs a map of the mean of its diagonal.

    `cut_like` and `style` are as in `plot_free_energy`.

    Returns
    -------
    Axes
        With the friction in 1/ps.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> plot_friction(model).get_ylabel()
    'friction (1/ps)'
    """
    cut = Cut.of(cut_like or model)
    if model.n_cvs > 1:
        return _map(model, cut, ax, lambda q: np.einsum("...ii", model.friction(q)) / 2, "mean friction (1/ps)")
    ax = axes(ax, cv_label(model), "friction (1/ps)")
    _curve(model, cut, ax, log_band, model.friction, partial(log_error, model, Dynamics.friction), style)
    _frame_positive(model, Dynamics.friction, ax)
    return ax


def plot_diffusion(model: Model, ax: Axes | None = None, *, cut_like: Model | None = None, **style: Style) -> Axes:
    """Draw the diffusion coefficient; for two CVs a map of the geometric mean of its principal values.

    `cut_like` and `style` are as in `plot_free_energy`.

    Returns
    -------
    Axes
        With the coefficient in squared units of the CV per ps.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> plot_diffusion(model).get_ylabel()
    'diffusion coefficient (CV²/ps)'
    """
    label, cut = f"diffusion coefficient ({diffusion_unit(model)})", Cut.of(cut_like or model)
    if model.n_cvs > 1:
        return _map(model, cut, ax, lambda q: np.sqrt(np.linalg.det(model.diffusion(q))), label)
    ax = axes(ax, cv_label(model), label)
    _curve(model, cut, ax, log_band, model.diffusion, partial(log_error, model, Dynamics.diffusion), style)
    _frame_positive(model, Dynamics.diffusion, ax)
    return ax


def plot_timescales(model: Model, ax: Axes | None = None) -> Axes:
    """Draw the implied time scales of an overdamped model against the lag. They level off where it is Markovian.

    Returns
    -------
    Axes
        With both times in ps.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> model = ml.fit(examples.shots(), method="overdamped", progress=False)
    >>> plot_timescales(model).get_ylabel()
    'implied time scale (ps)'
    """
    if not (model.record and (scan := model.record.lags)):
        raise InputError("only an overdamped fit has implied time scales")
    ax = axes(ax, "lag (ps)", "implied time scale (ps)")
    for times, colour in zip(np.transpose(scan.timescales), SERIES, strict=False):
        ax.semilogy(scan.lags, times, "o-", color=colour)
    lags = np.linspace(0.5 * scan.lags[0], 1.1 * scan.lags[-1])
    ax.fill_between(lags, lags, ax.get_ylim()[0] / 2, color=GREY, alpha=0.2, linewidth=0, label="shorter than the lag")
    ax.axvline(model.record.tau, color=BLACK, linewidth=0.7, linestyle=":", label="chosen")
    legend(ax)
    return ax


def plot_mass(model: Model, ax: Axes | None = None, *, cut_like: Model | None = None, **style: Style) -> Axes:
    """Draw the bare mass along one CV, and the effective one if it differs.

    `cut_like` and `style` are as in `plot_free_energy`.

    Returns
    -------
    Axes
        With the mass in the unit of `Model.mass_at`.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> plot_mass(model).get_ylabel()
    'mass (ps²/CV²)'
    """
    ax, cut = axes(ax, cv_label(model), f"mass ({mass_unit(model)})"), Cut.of(cut_like or model)

    def draw(mass: _Profile, error: _Profile, look: dict[str, Style]) -> Axes:
        return _curve(model, cut, ax, log_band, mass, lambda q: error(q) / mass(q), look)

    if not model.vibrations:
        return draw(model.mass_at, model.mass_error, style)
    draw(model.mass_at, model.mass_error, {"label": "bare"} | style)
    draw(model.effective_mass_at, model.effective_mass_error, {"label": "effective", "color": ORANGE})
    ax.set_ylim(0.0, 2.0 * np.quantile(model.effective_mass_at(model.dynamics.domain.typical()[:, 0]), 0.98))
    return ax


def plot_spectrum(model: Model, ax: Axes | None = None) -> Axes:
    """Draw the spectrum of the CV's velocity, and the cut that parts its vibrations from its slow motion.

    Returns
    -------
    Axes
        With the share of the mean squared velocity per rad/ps, against the angular frequency.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> grid = np.linspace(-2, 2, 81)
    >>> shaken = ml.Model.from_profiles(grid, 4 * grid**2, 2, 1, memory=[ml.MemoryMode(2500, 1.0, 60)])
    >>> model = ml.fit(shaken.simulate([0.0], 40_000, 0.01, step=0.001), progress=False)
    >>> plot_spectrum(model).get_xlabel()
    'angular frequency (rad/ps)'
    """
    if (found := model.vibrations) is None:
        raise InputError("the fit found no fast vibrations, so it kept no spectrum")
    ax = axes(ax, "angular frequency (rad/ps)", "velocity spectrum (ps/rad)")
    for spectrum, name, colour in zip(found.spectrum.T, model.names, SERIES, strict=False):
        ax.semilogy(found.frequencies, spectrum, color=colour, label=name if model.n_cvs > 1 else None)
    ax.set_ylim(found.spectrum.max() / 2e3, 2 * found.spectrum.max())
    if found.cut:
        ax.axvspan(found.cut, found.frequencies[-1], color=GREY, alpha=0.15, linewidth=0, label="filtered out")
    legend(ax)
    return ax


def plot_kernel(kernel: MemoryKernel, ax: Axes | None = None, model: Model | None = None) -> Axes:
    """Draw the Volterra kernel, and that of a model with memory beside it.

    Returns
    -------
    Axes
        With the kernel in 1/ps^2 against the time in ps.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> plot_kernel(study.kernel).get_ylabel()
    'memory kernel (1/ps²)'
    """
    ax = axes(ax, "time (ps)", "memory kernel (1/ps²)")
    return _kernel_curves(kernel, kernel.values, kernel.error, ax, model if model and model.memory else None, False)


def plot_kernel_integral(kernel: MemoryKernel, ax: Axes | None = None, model: Model | None = None) -> Axes:
    """Draw the running integral of the Volterra kernel, and a model's as the same frames would show it.

    Returns
    -------
    Axes
        With the integral in 1/ps against the time in ps.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> plot_kernel_integral(study.kernel, model=study.model).get_ylabel()
    'integral of the kernel (1/ps)'
    """
    ax = axes(ax, "time (ps)", "integral of the kernel (1/ps)")
    return _kernel_curves(kernel, kernel.integral, kernel.integral_error, ax, model, True)


def _kernel_curves(
    kernel: MemoryKernel, values: np.ndarray, errors: np.ndarray, ax: Axes, model: Model | None, integrated: bool
) -> Axes:
    flag = " (a rough guide)" * bool(kernel.caution)
    for number, (label, index) in enumerate(kernel.curves()):
        colour, name = SERIES[number % len(SERIES)], f"Volterra {label}".rstrip() + flag
        band(ax, kernel.time, curve(values, index), curve(errors, index), color=colour, label=name)
        if model is None or (curves := as_measured(model, kernel, index)) is None:
            continue
        ours, row = curves(model.dynamics), int(integrated)
        if label:
            ax.plot(kernel.time, ours[row], "--", color=colour, label=None if number else "model")
        else:
            error = model.posterior.error(curves)
            band(ax, kernel.time, ours[row], error[row], color=ORANGE, linestyle="--", label="model")
    ax.axhline(0.0, color=GREY, linewidth=0.6)
    if integrated and len(kernel.curves()) > 1:  # room for the legend
        ax.set_ylim(top=1.5 * ax.get_ylim()[1])
    legend(ax)
    return ax


def _curve(
    model: Model,
    cut: Cut,
    ax: Axes,
    draw: Callable[..., None],
    value: _Profile,
    error: _Profile,
    style: dict[str, Style],
) -> Axes:
    """Draw a profile where it is sampled, by `band` or by `log_band`."""
    grid = cut.grid(model)
    known, (values, errors) = model.sampled(grid), np.full((2, len(grid)), np.nan)
    values[known], errors[known] = value(grid[known]), error(grid[known]).ravel()
    draw(ax, grid, values, errors, **({"color": SERIES[len(ax.lines) % len(SERIES)]} | style))
    legend(ax)
    return ax


def _frame_positive(model: Model, profile: Callable[[Dynamics, np.ndarray], np.ndarray], ax: Axes) -> None:
    """Fit the y axis to a positive profile where most frames are: from zero, or logarithmic if its band is wide."""
    places = model.dynamics.domain.typical(100)
    values, spread = profile(model.dynamics, places).ravel(), np.median(log_error(model, profile, places))
    if (spread > _WIDE and len(ax.lines) == 1) or ax.get_yscale() == "log":
        ends = log_interval(np.quantile(values, [0.02, 0.98]), min(spread, 3.0) + 0.4)
        limits = np.r_[ends.ravel(), ax.get_ylim() if ax.get_yscale() == "log" else ()]
        ax.set(yscale="log", ylim=(limits.min(), limits.max()))
    else:
        top = 2.0 * np.quantile(values, 0.98)
        ax.set_ylim(0.0, top if len(ax.lines) == 1 else max(top, ax.get_ylim()[1]))


def _map(model: Model, cut: Cut, ax: Axes | None, value: _Profile, label: str) -> Axes:
    ax, grid = axes(ax, cv_label(model), cv_label(model, 1)), cut.grid(model, 120)
    known, values = model.sampled(grid), np.full(grid.shape[:2], np.nan)
    values[known] = value(grid[known])
    low, high = np.min(values[known]), np.quantile(values[known], 0.9)
    levels = MaxNLocator(14, steps=[1, 2, 5, 10]).tick_values(low + 1e-3 * (high - low), high + 1e-3 * abs(high) + 1e-9)
    filled = ax.contourf(grid[..., 0], grid[..., 1], np.ma.masked_invalid(values), levels, extend="both")
    ax.figure.colorbar(filled, ax=ax, label=label, format="%.3g")
    return ax


def plot_path_times(paths: PathTime, ax: Axes | None = None, **style: Style) -> Axes:
    """Draw the distribution of the transition-path times, and their mean with its 95 % interval.

    Returns
    -------
    Axes
        With the time in ps, and the density in 1/ps.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> plot_path_times(examples.double_well().transition_path_time()).get_xlabel()
    'transition-path time (ps)'
    """
    ax = axes(ax, "transition-path time (ps)", "probability density (1/ps)")
    edges, density = paths.histogram()
    origin = {"count": "counted", "shots": "shots, weighted", "model": "model"}[paths.method]
    style = {"label": origin, "linewidth": 1.5, **style}
    steps = ax.stairs(density, edges, **style)
    colour = steps.get_edgecolor()
    ax.axvline(paths.value, color=colour, linestyle="--", linewidth=1, label=f"mean, {positive_text(paths)}")
    ax.axvspan(*log_interval(paths.value, paths.error / paths.value), color=colour, alpha=0.18, linewidth=0)
    ax.set_xlim(left=0.0)
    legend(ax)
    return ax
