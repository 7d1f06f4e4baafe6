"""The key numbers of a model as labelled lines of text."""

from html import escape

import numpy as np

from ..dynamics import Estimate, Position
from ..dynamics.inertia import relaxes_between_frames
from ..kinetics import Passage, States
from ..kinetics.passage import SIMULATION
from ..kinetics.regions import format_position
from ..memory.modes import mode_rows
from ..runtime.text import Rows as Rows, aligned
from ..units import EnergyUnit
from .profiles import Profiles

_TIME_UNITS = (1e12, "s"), (1e9, "ms"), (1e6, "µs"), (1e3, "ns"), (1.0, "ps")
_RATE_METHODS = {
    "flux": "reactive flux",
    "brute": "brute force",
    "quadrature": "Smoluchowski's equation",
    "count": "passages counted in the runs",
    "shots": "reactive flux of the shots",
}
_SOURCES = {"measured": " (measured)", "modelled": " (modelled)", "both": " (measured and modelled)"}
_METHODS = {
    "marginal": "marginal likelihood",
    "overdamped": "overdamped limit",
    "corrected": "corrected likelihood",
    "uncorrected": "uncorrected likelihood",
    "volterra": "histogram and Volterra kernel",
}


def title(model: Profiles) -> str:
    """Return one line that says what kind of model this is."""
    subject = f"Langevin model of {' and '.join(model.names)}"
    if model.record is None:
        return f"{subject}, from given profiles"
    if not model.has_dynamics:
        return f"Measured profile of {' and '.join(model.names)}, with no dynamics"
    return f"{subject}: {_METHODS.get(model.record.method, model.record.method)} at tau = {model.record.tau:g} ps"


def mass_unit(model: Profiles) -> str:
    """Return the unit of the mass."""
    unit = _common_unit(model)
    if model.temperature is None:
        return f"ps²/{unit}²"
    return "u" if unit == "nm" else f"u nm²/{unit}²"


def diffusion_unit(model: Profiles) -> str:
    """Return the unit of the diffusion coefficient."""
    return f"{_common_unit(model)}²/ps"


def diffusion_text(model: Profiles) -> str:
    """Return the diffusion coefficient at the lowest point, with its error."""
    where = model.reference
    text = _entries(model.diffusion(where), model.diffusion_error(where), diffusion_unit(model))
    if model.tau and relaxes_between_frames(model.dynamics, model.tau):
        return f"{text} (perhaps only a lower bound, as the position too relaxes between frames)"
    return text


def _common_unit(model: Profiles) -> str:
    return model.units[0] if len(set(model.units)) == 1 and model.units[0] else "CV"


def key_rows(model: Profiles, states: States | None = None, unit: EnergyUnit = "kT") -> Rows:
    """Return the barrier, the friction, the memory and the mass with their errors, at its own `states` by default."""
    rows, states, dynamics = [], states or model.states, model.dynamics
    places = {"at the lowest point": model.reference}
    if states is None:
        rows.append(("Barrier", "none in the sampled range"))
    else:
        rows += [
            (label, f"{found}{source_text(model, found)}") for label, found in barriers(model, states, unit).items()
        ]
        places = {"in A": states.a, "at the top": states.top, "in B": states.b}
    frictions = places if dynamics.layout.shape_cells or dynamics.bare else {"(constant)": model.reference}
    for label, place in frictions.items() if model.has_dynamics else ():
        if model.overdamped:
            found = model.diffusion(place), model.diffusion_error(place)
            rows.append((f"Diffusion coefficient {label}", _entries(*found, diffusion_unit(model))))
        else:
            rows.append((f"Friction {label}", _entries(model.friction(place), model.friction_error(place), "1/ps")))
    if not model.overdamped:
        rows += mode_rows(model.modes()) + _mass_rows(model, places)
    if model.has_dynamics and not model.has_rates:
        rows.append(("Diffusion coefficient", diffusion_text(model)))
        rows.append(("Caution", "the frames show no inertia: mass and friction cannot be separated"))
    low, high = model.range
    own = model.units[0] if model.n_cvs == 1 else ""
    rows.append(("Sampled range", f"{format_position(low)} to {format_position(high)} {own}".rstrip()))
    if model.record and not model.record.converged:
        rows.append(("Caution", "the fit did not converge"))
    return rows


def _mass_rows(model: Profiles, places: dict[str, Position]) -> Rows:
    unit = mass_unit(model) + (f" ({model.record.mass_source})" if model.record else "")
    rows = [("Mass", _entries(model.mass, model.mass_error(model.reference), unit))]
    if (model.dynamics.bare or model.dynamics).mass_weighting:
        rows = [(f"Mass {label}", _entries(model.mass_at(q), model.mass_error(q), unit)) for label, q in places.items()]
    for label, q in places.items() if model.vibrations else ():
        found = model.effective_mass_at(q), model.effective_mass_error(q)
        rows.append((f"Effective mass {label}", _entries(*found, mass_unit(model))))
    return rows


def source_text(model: Profiles, found: Estimate) -> str:
    """Return in brackets where a number of a fitted model comes from."""
    return _SOURCES.get(found.source, "") if model.record else ""


def lag_rows(model: Profiles) -> Rows:
    """Return the implied time scales and the mean diffusion coefficient of an overdamped model at each lag."""
    if not (model.record and (scan := model.record.lags)):
        return []
    return [
        (
            f"Lag {lag:g} ps" + " (chosen)" * (lag == model.tau),
            ", ".join(map("{:.3g}".format, times)) + f" ps; D = {Estimate(mean, mean * error, diffusion_unit(model))}",
        )
        for lag, times, mean, error in zip(scan.lags, scan.timescales, scan.diffusion, scan.errors, strict=True)
    ]


def error_rows(estimates: dict[str, Estimate]) -> Rows:
    """Return the parts of each error that has more than one; those of a passage time as shares of it."""
    rows = []
    for label, found in estimates.items():
        sizes = (
            f"{x / found.value:.0%}" if found.unit == "ps" else f"{x:.2f} {found.unit}" for x in found.parts.values()
        )
        if len(found.parts.keys() - {SIMULATION}) > 1:
            rows.append((label, ", ".join(map("{} {}".format, found.parts, sizes))))
    return rows


def barriers(model: Profiles, states: States | None = None, unit: EnergyUnit = "kT") -> dict[str, Estimate]:
    """Return the barrier from each well and the difference between the wells, by their labels."""
    if (states := states or model.states) is None:
        return {}
    a, top, b = (format_position(place) for place in (states.a, states.top, states.b))
    return {
        f"Barrier from A at {a} to the top at {top}": model.free_energy_difference(states.a, states.top, unit=unit),
        f"Barrier from B at {b}": model.free_energy_difference(states.b, states.top, unit=unit),
        "F(B) - F(A)": model.free_energy_difference(states.a, states.b, unit=unit),
    }


def passage_label(passage: Passage) -> str:
    """Return what a passage time is."""
    return f"Time from {format_position(passage.start.centre)} to first reaching {passage.end}"


def passage_rows(passage: Passage, detailed: bool = False) -> Rows:
    """Return a passage time with its ends, its interval and its method."""
    scale, unit = next((pair for pair in _TIME_UNITS if passage.value >= pair[0]), _TIME_UNITS[-1])
    low, middle, high = (format(float(f"{x / scale:.2g}"), "g") for x in sorted([passage.value, *passage.interval]))
    time = Estimate(passage.value / scale, passage.error / scale, unit)
    text = (
        f"{time} (95 %: {low} to {high})"
        if passage.error < passage.value
        else f"about {middle} {unit}, but not to within a factor of 7"
    )
    rows = [(passage_label(passage), text + _SOURCES.get(passage.source, ""))]
    if detailed:
        rows.append(("  rate", str(passage.rate)))
        reached = f", to {passage.simulation_error / passage.value:.1%}" * bool(passage.simulation_error)
        rows.append(("  method", _RATE_METHODS[passage.method] + reached))
    if np.isfinite(passage.transmission.value):
        rows.append(("  transmission coefficient", str(passage.transmission)))
    return rows + ([("  caution", passage.caution)] if passage.caution else [])


def _entries(values: np.ndarray | float, errors: np.ndarray | float, unit: str) -> str:
    texts = [str(Estimate(*pair)) for pair in zip(np.ravel(values).tolist(), np.ravel(errors).tolist(), strict=True)]
    return f"{texts[0]} {unit}" if len(texts) == 1 else f"[[{', '.join(texts[:2])}], [{', '.join(texts[2:])}]] {unit}"


def in_columns(table: list[list[str]]) -> list[str]:
    """Return a line for each row of a table, with its columns aligned."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]


def as_text(model: Profiles, unit: EnergyUnit) -> str:
    """Return the summary for a terminal."""
    choices = [f"  - {choice}" for choice in model.record.choices] if model.record else []
    return "\n".join(
        [title(model), *aligned(key_rows(model, unit=unit)), *(["What was chosen"] if choices else []), *choices]
    )


def html_table(caption: str, rows: Rows) -> str:
    """Return a table for a notebook, with all text escaped."""
    cell = '<td style="text-align:left">{}</td>'.format
    body = "".join(f"<tr>{cell(escape(label))}{cell(escape(text))}</tr>" for label, text in rows)
    return f"<p><b>{escape(caption)}</b></p><table>{body}</table>"
