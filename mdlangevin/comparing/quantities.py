"""The numbers of one result that go into the table."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..dynamics import Estimate
from ..errors import InputError, MdlangevinWarning
from ..kinetics.constants import GivenStates, RateConstants
from ..kinetics.regions import Place, format_position
from ..model import Model
from ..model.summary import diffusion_unit
from ..units import EnergyUnit

Way = tuple[str, str]


@dataclass(frozen=True)
class Request:
    """Between which places the rates are wanted, and how."""

    start: Place | None = None
    end: Place | None = None
    states: GivenStates | None = None
    precision: float = 0.05

    @property
    def names_places(self) -> bool:
        """Whether the user has said where."""
        return not (self.start is None and self.end is None and self.states is None)


@dataclass(eq=False)
class Column:
    """The places and numbers of a result by their labels, its rates by their ways, and what was said on the way."""

    places: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, Estimate] = field(default_factory=dict)
    rates: dict[Way, Estimate] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def column_of(model: Model, request: Request, unit: EnergyUnit, diffusive: bool, seed: int) -> Column:
    """Return a model's barriers, friction (if `diffusive`, the diffusion coefficient), times and rates."""
    column = Column({"Temperature (K)": f"{model.temperature:g}"} if model.temperature else {})
    if states := model.states:
        places = {"Well A": states.a, "Top": states.top, "Well B": states.b}
        column.places |= {label: format_position(place) for label, place in places.items()}
    with _noted(column, "barrier"):
        column.numbers |= _profiles(model, unit, diffusive)
    if not (model.measured.rates or (model.has_rates and (model.record is None or model.record.converged))):
        column.notes.append("no rates, as none is measured and the fit gives no dynamics that could be trusted")
    elif request.states is not None:
        _add_states(column, model, request, seed)
    else:
        _add_passages(column, model, request, seed)
    column.numbers |= {rate_label(way): rate for way, rate in column.rates.items()}
    return column


def rate_label(way: Way) -> str:
    """Return the label of a rate."""
    return "Rate from {} to {}".format(*way)


def numbers_of(constants: RateConstants) -> dict[str, Estimate]:
    """Return the populations, the rate constants and the relaxation time by their labels."""
    numbers = {f"Population of {name}": share for name, share in constants.populations.items()}
    numbers |= {rate_label(way): rate for way, rate in constants.constants.items()}
    return numbers | {"Slowest relaxation time": constants.relaxation_time}


def shows_friction(model: Model) -> bool:
    """Tell whether a model tells its friction from its mass."""
    return model.has_rates and not model.overdamped


def _profiles(model: Model, unit: EnergyUnit, diffusive: bool) -> dict[str, Estimate]:
    numbers, places = {}, {"at the lowest point": model.reference}
    if states := model.states:
        places = {"in A": states.a, "at the top": states.top, "in B": states.b}
        pairs = {"Barrier from A": (states.a, states.top), "Barrier from B": (states.b, states.top)}
        pairs["F(B) - F(A)"] = states.a, states.b
        numbers = {label: model.free_energy_difference(*pair, unit=unit) for label, pair in pairs.items()}
    name, own, value, error = (
        ("Diffusion coefficient", diffusion_unit(model), model.diffusion, model.diffusion_error)
        if diffusive
        else ("Friction", "1/ps", model.friction, model.friction_error)
    )
    for where, place in places.items() if model.has_dynamics else ():
        values, errors = (np.atleast_2d(profile(place)).diagonal().tolist() for profile in (value, error))
        for cv, *found in zip(model.names, values, errors, strict=True):
            along = f" along {cv}" * (model.n_cvs > 1)
            numbers[f"{name}{along} {where}"] = Estimate(found[0], found[1], own, source="modelled")
    return numbers


def _add_passages(column: Column, model: Model, request: Request, seed: int) -> None:
    names = ("A", "B") if request.start is None and request.end is None else ("start", "end")
    for way, back in ((names, 0), (names[::-1], 1)):
        with _noted(column, "time from {} to {}".format(*way)):
            ends = model.transitions(request.start, request.end)[back]
            passage = model.mfpt(*ends, precision=request.precision, seed=seed)
            column.places["Passage" + " back" * back] = f"{format_position(passage.start.centre)} to {passage.end}"
            column.numbers["Time from {} to {}".format(*way)] = passage
            if math.isfinite(passage.transmission.value):
                transmission = replace(passage.transmission, source=passage.source)
                column.numbers["Transmission from {} to {}".format(*way)] = transmission
            column.rates[way] = 1 / passage


def _add_states(column: Column, model: Model, request: Request, seed: int) -> None:
    with _noted(column, "rate constants"):
        found = model.rate_constants(request.states, precision=request.precision, seed=seed)
        column.places |= {f"State {name}": " or ".join(map(str, regions)) for name, regions in found.states.items()}
        column.numbers |= numbers_of(found)
        column.rates = dict(found.constants)
        column.notes += [f"on the rate constants: {found.caution}"] * bool(found.caution)


@contextmanager
def _noted(column: Column, subject: str) -> Iterator[None]:
    """Turn the warnings of a block, and its refusal, into notes: one result must not stop the others."""
    with warnings.catch_warnings(record=True, action="always", category=MdlangevinWarning) as caught:
        try:
            yield
        except InputError as error:
            column.notes.append(f"no {subject}: {error}")
    column.notes += [f"on the {subject}: {each.message}" for each in caught or ()]
