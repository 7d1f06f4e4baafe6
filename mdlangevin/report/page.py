"""The report: one HTML page that needs no network and runs no script."""

import base64
import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata

import numpy as np
from matplotlib.axes import Axes

from .._version import __version__
from ..inference.fitting import assumptions
from ..model.summary import Rows, key_rows, lag_rows, title
from ..runtime import progress
from ..runtime.pages import fill
from ..units import thermal_energy_in
from . import diagnostic_plots, plots, text
from .study import Study
from .style import BLACK, GREY, Cut, cv_label, legend, picture

Panel = Callable[[Axes], object]


def _beside_the_paper(study: Study, plot: Callable[..., Axes], ax: Axes) -> None:
    """Draw a profile of the model, and that of the paper's estimator if there is one."""
    plot(study.model, ax, **({"label": "this model"} if study.paper else {}))
    if study.paper:
        low, high = ax.get_ylim()
        plot(study.paper, ax, cut_like=study.model, label="the paper's estimator", linestyle="--", color=GREY)
        margin = (high - low) / 2
        ax.set_ylim(max(ax.get_ylim()[0], low - margin), min(ax.get_ylim()[1], high + margin))


def _profile_panels(study: Study) -> list[tuple[str, Panel]]:
    """Return the free energy, the friction and a variable mass, each with a description."""
    model, unit = study.model, study.energy_unit

    def energy(ax: Axes) -> None:
        cut = Cut.of(model)
        plots.plot_free_energy(model, ax, unit=unit, label="fit, with its 95 % band")
        plots.mark_states(model, ax, unit)
        if (found := study.diagnosis.reweighted) and not model.measured.profile:
            plots.draw_measured(found, model, cut, ax, unit)
        if study.reference is not None:
            q, values = study.reference[:, 0], study.reference[:, 1] * thermal_energy_in(unit, model.temperature)
            values = values - np.interp(model.reference, q, values, period=model.periods[0])
            ax.plot(cut.wrap(q), values, ".", color=BLACK, markersize=3, label="reference")
            legend(ax)

    panels: list[tuple[str, Panel]] = [("Free energy", energy)]
    if not model.has_dynamics:
        return panels
    if model.overdamped:
        panels.append(("Diffusion coefficient", partial(plots.plot_diffusion, model)))
        panels.append(("Implied time scales", partial(plots.plot_timescales, model)))
    elif model.n_cvs == 1 or model.dynamics.layout.shape_cells:
        panels.append(("Friction at zero frequency", partial(_beside_the_paper, study, plots.plot_friction)))
    if model.dynamics.mass_weighting or (model.vibrations and model.n_cvs == 1):
        panels.append(("Mass", partial(plots.plot_mass, model)))
    if model.vibrations:
        panels.append(("Spectrum of the velocity", partial(plots.plot_spectrum, model)))
    return panels


def _kernel_panels(study: Study) -> list[tuple[str, Panel]]:
    """Return the kernel and its running integral, if there is one."""
    kinds = {"Memory kernel": plots.plot_kernel, "Running integral of the kernel": plots.plot_kernel_integral}
    return [(name, partial(plot, study.kernel, model=study.model)) for name, plot in kinds.items() if study.kernel]


def _comparison_panels(study: Study) -> list[tuple[str, Panel]]:
    kinds = {
        "Mean squared displacement": diagnostic_plots.plot_msd,
        "Velocity autocorrelation at equilibrium": diagnostic_plots.plot_vacf,
        "Passage time against the end point": diagnostic_plots.plot_passage_times,
    }
    return [(name, partial(plot, study.comparison)) for name, plot in kinds.items() if study.comparison]


def _diagnostic_panels(study: Study) -> list[tuple[str, Panel]]:
    found = study.diagnosis
    outcomes, basin_runs = (
        partial(plot, label=cv_label(study.model), cut_like=study.model)
        for plot in (diagnostic_plots.plot_outcomes, diagnostic_plots.plot_basin_runs)
    )
    kinds: list[tuple[str, Callable[..., Axes], object]] = [
        ("Correlation of the innovations", diagnostic_plots.plot_innovation_correlation, found.innovations),
        ("Distribution of the innovations", diagnostic_plots.plot_innovation_distribution, found.innovations),
        (
            "Velocity autocorrelation of data and model",
            diagnostic_plots.plot_velocity_autocorrelation,
            found.innovations and found.replay,
        ),
        ("Where the runs end, in data and model", outcomes, found.replay),
        ("Where the basin runs sit, in data and model", basin_runs, found.replay and found.replay.basin_runs),
        ("The paper's recovered noise", diagnostic_plots.plot_recovered_noise, found.noise),
    ]
    return [(name, partial(plot, found)) for name, plot, needed in kinds if needed is not None]


def _settings(study: Study) -> Rows:
    model, record = study.model, study.model.record
    rows = [("CV", ", ".join(cv_label(model, axis) for axis in range(model.n_cvs)))]
    rows.append(("Temperature", f"{model.temperature:g} K" if model.temperature else "not given, so kT = 1"))
    if record:
        rows += [
            ("Method", record.method),
            ("Fitted", f"{record.frames} frames in {record.samples} independent samples"),
        ]
        rows += [
            (name[0].upper() + name[1:], said) for name, _, said in (line.partition(": ") for line in record.choices)
        ]
    return rows


def pictures(study: Study) -> dict[str, dict[str, bytes]]:
    """Return the PNGs of each section of the page, by their captions."""
    runs = partial(plots.plot_shots, study.ensemble, basins=study.diagnosis.basins, cut_like=study.model)
    both = partial(_beside_the_paper, study, partial(plots.plot_free_energy, unit=study.energy_unit))
    colours = ": blue ones end in basin A, orange ones in B" * bool(study.diagnosis.basins)
    sections: dict[str, list[tuple[str, Panel]]] = {
        "shots": [(f"The runs{colours}", runs)],
        "paper": [("Free energy by both estimators", both)] if study.paper else [],
        "profiles": _profile_panels(study),
        "paths": [("Transition-path times", partial(plots.plot_path_times, study.paths))] if study.paths else [],
        "kernels": _kernel_panels(study),
        "comparisons": _comparison_panels(study),
        "diagnostics": _diagnostic_panels(study),
    }
    if study.advice and len(study.advice.shots):
        sections["shots"].append(
            ("The barrier against the number of shots", partial(diagnostic_plots.plot_convergence, study.advice))
        )
    drawn: dict[str, dict[str, bytes]] = {section: {} for section in sections}
    with progress.Progress():
        for section, panels in sections.items():
            for name, draw in panels:
                progress.stage("drawing the report")
                drawn[section][name] = picture([draw])
    return drawn


def render(study: Study, drawn: dict[str, dict[str, bytes]]) -> str:
    """Return the page with these `pictures`. All text is escaped."""
    images = {
        section: [(name, base64.b64encode(png).decode()) for name, png in each.items()]
        for section, each in drawn.items()
    }
    versions = {"mdlangevin": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("MDAnalysis", "numpy", "scipy", "numba")}
    return fill(
        "report/report.html",
        study=study,
        title=text.heading(study.model),
        method=title(study.model),
        places=text.places_text(study.model),
        verdict=text.verdict_line(study.diagnosis),
        verdicts=text.verdict_rows(study.diagnosis),
        problem=text.problem_text(study.diagnosis),
        assumed=assumptions(study.ensemble),
        numbers=key_rows(study.model, unit=study.energy_unit) + study.rate_rows(),
        lags=lag_rows(study.model),
        **images,
        settings=_settings(study),
        versions=list(versions.items()),
    )
