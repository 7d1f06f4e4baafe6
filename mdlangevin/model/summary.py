"""The key numbers of a model as labelled lines of text."""

from collections.abc import Callable
from html import escape

import numpy as np

from ..dynamics import Dynamics, Estimate, Position
from ..dynamics.inertia import relaxes_between_frames
from ..dynamics.uncertainty import positive_text
from ..kinetics import Passage, States
from ..kinetics.constants.rates import SOURCES
from ..kinetics.regions import format_position
from ..kinetics.sensitivity import SIMULATION
from ..memory.modes import mode_rows
from ..runtime.text import Rows as Rows, aligned
from ..units import EnergyUnit
from .profiles import Profiles

_TIME_UNITS = (1e12, "s"), (1e9, "ms"), (1e6, "µs"), (1e3, "ns"), (1.0, "ps")
_NEGLIGIBLE = 0.05  # share of an error: a smaller part is not listed
_RATE_METHODS = {
    "flux": "reactive flux",
    "brute": "brute force",
    "quadrature": "Smoluchowski's equation",
    "count": "passages counted in the runs",
    "shots": "reactive flux of the shots",
}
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
    unit = common_unit(model.units)
    if model.temperature is None:
        return f"ps²/{unit}²"
    return "u" if unit == "nm" else f"u nm²/{unit}²"


def diffusion_unit(model: Profiles) -> str:
    """Return the unit of the diffusion coefficient."""
    return f"{common_unit(model.units)}²/ps"


def diffusion_text(model: Profiles) -> str:
    """Return the diffusion coefficient at the lowest point, with its error."""
    text = _diffusion_at(model, model.reference)
    if model.tau and relaxes_between_frames(model.dynamics, model.tau):
        return f"{text} (perhaps only a lower bound, as the position too relaxes between frames)"
    return text


def log_error(model: Profiles, profile: Callable[[Dynamics, np.ndarray], np.ndarray], q: Position) -> np.ndarray:
    """Return the error of the logarithm of `Dynamics.friction` or `Dynamics.diffusion`, as (places, cvs, cvs).

    Where the models behind an error differ by large factors, this is far smaller than the error over the value.
    """
    places = np.reshape(q, (-1, model.n_cvs))
    return model.posterior.error(lambda dynamics: np.log(np.abs(profile(dynamics, places)).clip(1e-300)))


def _diffusion_at(model: Profiles, q: Position) -> str:
    spread = log_error(model, Dynamics.diffusion, q)
    return _entries(model.diffusion(q), model.diffusion_error(q), diffusion_unit(model), spread)


def _friction_at(model: Profiles, q: Position) -> str:
    return _entries(model.friction(q), model.friction_error(q), "1/ps", log_error(model, Dynamics.friction, q))


def common_unit(units: tuple[str, ...]) -> str:
    """Return the unit that all CVs share, or "CV" if there is none."""
    return units[0] if len(set(units)) == 1 and units[0] else "CV"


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
        if states.other_top is not None:
            rows.append(("Passages the other way round", f"about {states.other_share:.0%}, as judged by the profile"))
        places = {"in A": states.a, "at the top": states.top, "in B": states.b}
    frictions = places if dynamics.layout.shape_cells or dynamics.bare else {"(constant)": model.reference}
    for label, place in frictions.items() if model.has_dynamics else ():
        if model.overdamped:
            rows.append((f"Diffusion coefficient {label}", _diffusion_at(model, place)))
        else:
            rows.append((f"Friction {label}", _friction_at(model, place)))
    if not model.overdamped:
        rows += mode_rows(model.modes()) + _mass_rows(model, places)
    if model.has_dynamics and not model.has_rates:
        rows.append(("Diffusion coefficient", diffusion_text(model)))
        rows.append(("Caution", "the frames show no inertia: mass and friction cannot be separated"))
    low, high = model.dynamics.domain.sampled_range
    own = model.units[0] if model.n_cvs == 1 else ""
    rows.append(("Sampled range", f"{format_position(low)} to {format_position(high)} {own}".rstrip()))
    if model.record and not model.record.converged:
        rows.append(("Caution", "the fit did not converge"))
    return rows


def _mass_rows(model: Profiles, places: dict[str, Position]) -> Rows:
    unit, source = mass_unit(model), f" ({model.record.mass_source})" if model.record else ""
    rows = [("Mass", _entries(model.mass, model.mass_error(model.reference), unit) + source)]
    if (model.dynamics.bare or model.dynamics).mass_weighting:
        rows = [
            (f"Mass {label}", _entries(model.mass_at(q), model.mass_error(q), unit) + source)
            for label, q in places.items()
        ]
    for label, q in places.items() if model.vibrations else ():
        found = model.effective_mass_at(q), model.effective_mass_error(q)
        rows.append((f"Effective mass {label}", _entries(*found, unit)))
    return rows


def source_text(model: Profiles, found: Estimate) -> str:
    """Return in brackets where a number of a fitted model comes from."""
    return SOURCES[found.source] if model.record else ""


def lag_rows(model: Profiles) -> Rows:
    """Return the implied time scales and the mean diffusion coefficient of an overdamped model at each lag."""
    if not (model.record and (scan := model.record.lags)):
        return []
    return [
        (
            f"Lag {lag:g} ps" + " (chosen)" * (lag == model.tau),
            ", ".join(map("{:.3g}".format, times))
            + f" ps; D = {positive_text(Estimate(mean, mean * error, diffusion_unit(model)))}",
        )
        for lag, times, mean, error in zip(scan.lags, scan.timescales, scan.diffusion, scan.errors, strict=True)
    ]


def error_rows(estimates: dict[str, Estimate]) -> Rows:
    """Return the notable parts of each error that has several; those of a passage time as shares of it."""
    rows = []
    for label, found in estimates.items():
        texts = [
            f"{part} {size / found.value:.0%}" if found.unit == "ps" else f"{part} {size:.2f} {found.unit}"
            for part, size in found.parts.items()
            if size >= _NEGLIGIBLE * found.error
        ]
        if len(found.parts.keys() - {SIMULATION}) > 1:
            rows.append((label, ", ".join(texts)))
    return rows


def barriers(model: Profiles, states: States | None = None, unit: EnergyUnit = "kT") -> dict[str, Estimate]:
    """Return the barrier from each well and the difference between the wells, by their labels."""
    if (states := states or model.states) is None:
        return {}
    a, top, b = (format_position(place) for place in (states.a, states.top, states.b))
    found = {
        f"Barrier from A at {a} to the top at {top}": model.free_energy_difference(states.a, states.top, unit=unit),
        f"Barrier from B at {b}": model.free_energy_difference(states.b, states.top, unit=unit),
        "F(B) - F(A)": model.free_energy_difference(states.a, states.b, unit=unit),
    }
    if states.other_top is not None:
        label = f"Barrier from A the other way round, at {format_position(states.other_top)}"
        found[label] = model.free_energy_difference(states.a, states.other_top, unit=unit)
    return found


def barrier_errors(model: Profiles) -> list[float]:
    """Return the errors in kT of the barrier from A and from B; none if there is no barrier."""
    return [found.error for found in barriers(model).values()][:2]


def limiting_barriers(model: Profiles, unit: EnergyUnit = "kT") -> dict[str, Estimate]:
    """Return the barrier from each well, and that of the other way round if a tenth of the passages take it."""
    found = list(barriers(model, unit=unit).items())
    return dict(found[:2] + found[3:] * bool(model.states and model.states.other_share > 0.1))


def passage_label(passage: Passage) -> str:
    """Return what a passage time is."""
    return f"Time from {format_position(passage.start.centre)} to first reaching {passage.end}"


def time_text(time: Estimate) -> str:
    """Return a time that is given in ps, in the unit that suits its size."""
    scale, unit = next((pair for pair in _TIME_UNITS if time.value >= pair[0]), _TIME_UNITS[-1])
    return positive_text(Estimate(time.value / scale, time.error / scale, unit))


def passage_rows(passage: Passage, detailed: bool = False) -> Rows:
    """Return a passage time with its ends, its error and its method."""
    rows = [(passage_label(passage), time_text(passage) + SOURCES[passage.source])]
    if detailed:
        rows.append(("  rate", positive_text(passage.rate)))
        reached = f", to {passage.simulation_error / passage.value:.1%}" * bool(passage.simulation_error)
        rows.append(("  method", _RATE_METHODS[passage.method] + reached))
    if np.isfinite(passage.transmission.value):
        rows.append(("  transmission coefficient", str(passage.transmission)))
    return rows + ([("  caution", passage.caution)] if passage.caution else [])


def _entries(values: np.ndarray | float, errors: np.ndarray | float, unit: str, logs: np.ndarray | None = None) -> str:
    """Return a positive number, or a 2 by 2 matrix whose diagonal is positive. `logs` are the logarithms' errors."""
    found = [Estimate(*pair) for pair in zip(np.ravel(values).tolist(), np.ravel(errors).tolist(), strict=True)]
    spreads = [None] * len(found) if logs is None else logs.ravel().tolist()
    if len(found) == 1:
        return positive_text(Estimate(found[0].value, found[0].error, unit), spreads[0])
    first, last = (positive_text(found[entry], spreads[entry]) for entry in (0, 3))
    return f"[[{first}, {found[1]}], [{found[2]}, {last}]] {unit}"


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
