"""`compare_results`, and what it returns: the table of several results, as text, as a page and as files."""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._version import __version__
from ..dynamics import Estimate
from ..dynamics.uncertainty import UNKNOWN, positive_text
from ..errors import InputError, positive, whole
from ..kinetics.constants import GivenStates
from ..kinetics.regions import Place, Region
from ..model import Model
from ..model.summary import in_columns
from ..report.output import write_files
from ..report.style import cv_label, png
from ..report.tables import as_csv, inert, xvg
from ..runtime.files import PathLike
from ..runtime.pages import fill
from ..runtime.progress import Progress, stage
from ..units import EnergyUnit, thermal_energy_in, to_degrees
from .activation import Activation, fit_activation
from .plots import Overlay, common_zero, draw, overlays
from .quantities import Request, Way, column_of, rate_label, shows_friction
from .results import Given, Result, of_one_cv, results_of

FILES = (
    "compare.csv",
    "compare.png",
    "compare.html",
    *(f"compare_{name}.xvg" for name in ("energy", "friction", "kernel", "integral")),
)


class Record(NamedTuple):
    """One number. That of a fit across the results has no result and no temperature."""

    result: str | None
    temperature: float | None
    quantity: str
    value: float
    error: float
    unit: str
    source: str


@dataclass(frozen=True, eq=False, repr=False)
class ComparedResults:
    """Several results side by side. `compare_results` makes it, and printing it gives the table.

    Attributes
    ----------
    labels : tuple of str
    models : tuple of Model
    numbers : dict of str to tuple of Estimate
        The rows of the table, with an entry for each result. One that a result does not give is NaN.
    rates : dict of (str, str) to tuple of Estimate
        In 1/ps, from the first place or state to the second.
    notes : tuple of str
        Why a number or a fit is missing, and what was warned of.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> compared = ml.compare_results("data/temperatures/*")
    >>> compared.labels, list(compared.rates)
    (('250 K', '300 K', '350 K'), [('A', 'B'), ('B', 'A')])
    """

    numbers: Mapping[str, tuple[Estimate, ...]]
    rates: Mapping[Way, tuple[Estimate, ...]]
    notes: tuple[str, ...]
    _results: tuple[Result, ...]
    _places: Sequence[Mapping[str, str]]
    _fits: Mapping[Way, Activation]
    _no_fit: Mapping[Way, str]
    _unit: EnergyUnit

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the results, in their order."""
        return tuple(one.label for one in self._results)

    @property
    def models(self) -> tuple[Model, ...]:
        """Of the results, in their order."""
        return tuple(one.model for one in self._results)

    @cached_property
    def _overlays(self) -> list[Overlay]:
        return overlays(self._results, self._unit, _is_diffusive(self._results))

    def activation(self, origin: str, goal: str) -> Activation:
        """Return the Arrhenius and Eyring fits of one of the `rates`.

        Returns
        -------
        Activation
            In kJ/mol, or in kcal/mol if the comparison is.

        Raises
        ------
        InputError
            With the cause, if there is no fit: a single temperature, say.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> energy = ml.compare_results("data/temperatures/*").activation("B", "A").energy
        >>> energy.unit, energy.source, bool(abs(energy.value - 12.6) < 2 * energy.error)
        ('kJ/mol', 'measured', True)
        """
        if (origin, goal) not in self.rates:
            known = ", ".join(f"from {first!r} to {second!r}" for first, second in self.rates) or "none"
            raise InputError(f"there is no rate from {origin!r} to {goal!r}; the rates are {known}")
        if cause := self._no_fit.get((origin, goal)):
            raise InputError(f"no activation energy: {cause}")
        return self._fits[origin, goal]

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the profiles, frictions and kernels over each other, and the Arrhenius and Eyring plots.

        Parameters
        ----------
        figure : Figure, optional
            An empty one; by default a new one of pyplot.

        Returns
        -------
        Figure
            Its bands and bars are 95 % intervals.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> ml.compare_results("data/temperatures/*").plot().axes[0].get_ylabel()
        'free energy (kJ/mol)'
        """
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        return draw(figure, self._overlays, self._fits, cv_label(self.models[0], -1))

    def write(self, folder: PathLike) -> list[str]:
        """Write the table as CSV, the curves as xvg files, the figure, and a page with all of it.

        The files replace those of an earlier comparison all at once. Any other is kept under a new name.

        Returns
        -------
        list of str
            The names of the files.

        Examples
        --------
        >>> import tempfile
        >>> import mdlangevin as ml
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ml.compare_results("data/temperatures/*").write(folder)[:3]
        ['compare.csv', 'compare.png', 'compare.html']
        """
        picture = png(self.plot(Figure()))
        files: dict[str, str | bytes] = {
            "compare.csv": _csv(self._records()),
            "compare.png": picture,
            "compare.html": self._html(base64.b64encode(picture).decode()),
        }
        return write_files(
            files | {f"compare_{one.name}.xvg": _xvg(one) for one in self._overlays}, Path(folder), FILES
        )

    def __str__(self) -> str:
        parts = [self._title, *("\n".join(in_columns(cells)) for cells in self._tables()), "\n".join(self._verdicts)]
        return "\n\n".join(parts + ["\n".join(f"- {note}." for note in self.notes)] * bool(self.notes))

    def __repr__(self) -> str:
        return f"<{self._title}>"

    def _repr_html_(self) -> str:
        return self._html(None)

    def _html(self, picture: str | None) -> str:
        """Return the whole page, which needs no network and runs no script; without a picture, just its tables."""
        texts = {"title": self._title, "tables": self._tables(), "verdicts": self._verdicts, "notes": self.notes}
        return fill("comparing/compare.html", picture=picture, version=__version__, **texts)

    @property
    def _title(self) -> str:
        """What is compared."""
        model = self._results[0].model
        return f"{len(self._results)} results for {' and '.join(cv_label(model, axis) for axis in range(model.n_cvs))}"

    @property
    def _verdicts(self) -> list[str]:
        """A line for each result."""
        return [f"{one.label}: {one.verdict or 'a model alone, which brings no verdict.'}" for one in self._results]

    def _tables(self) -> list[list[list[str]]]:
        """Return the table of the results and, if there are fits, theirs. The first row of each is its heading."""
        labels = dict.fromkeys(label for own in self._places for label in own)
        first = [["", *(one.label for one in self._results), "source"]]
        first += [[label, *(own.get(label, "none") for own in self._places), ""] for label in labels]
        first += [_row(label, row) for label, row in self.numbers.items()]
        if not self._fits:
            return [first]
        fitted = [fit.estimates() for fit in self._fits.values()]
        second = [["Across temperatures", *(f"{a} to {b}" for a, b in self._fits), "source"]]
        second += [_row(label, [own[label] for own in fitted]) for label in fitted[0]]
        if (freedom := len(self._results) - 2) > 0:
            second.append([f"χ², expected {freedom}", *(f"{fit.chi_squared:.2g}" for fit in self._fits.values()), ""])
        return [first, second]

    def _records(self) -> list[Record]:
        """Return every number that is known."""
        entries: list[tuple[str | None, float | None, str, Estimate]] = [
            (one.label, one.model.temperature, label, row[number])
            for number, one in enumerate(self._results)
            for label, row in self.numbers.items()
        ]
        for (origin, goal), fit in self._fits.items():
            entries += [(None, None, f"{name} from {origin} to {goal}", one) for name, one in fit.estimates().items()]
        return [
            Record(result, temperature, label, one.value, one.error, one.unit, one.source)
            for result, temperature, label, one in entries
            if math.isfinite(one.value)
        ]


def compare_results(
    results: Iterable[Given] | Mapping[str, Given] | PathLike,
    start: Place | None = None,
    end: Place | None = None,
    *,
    states: GivenStates | None = None,
    names: str | Sequence[str] | None = None,
    energy_unit: EnergyUnit | None = None,
    degrees: bool = False,
    precision: float = 0.05,
    seed: int = 0,
    progress: bool = True,
) -> ComparedResults:
    """Set results for one CV side by side. Across temperatures, fit Arrhenius's and Eyring's laws to their rates.

    Parameters
    ----------
    results : sequence of Study, Model or path, a mapping from labels to these, or a glob
        A path is a folder of ``fit`` or ``shoot``, or a model's file. A study and a folder bring their verdict and
        their measured kernel along.
    start, end : position or Region, optional
        Of the passage, whose inverse time is the rate. By default each result's own, from A to B; see `Model.mfpt`.
    states : dict, optional
        A `Region`, or a list of them, for each name. The rates are then the rate constants between these states;
        see `Model.rate_constants`.
    names : str, or one for each CV, optional
        Declares that CVs with different names are the same, and gives them this one.
    energy_unit : {"kT", "kJ/mol", "kcal/mol"}, optional
        By default kJ/mol across temperatures, and else kT.
    degrees : bool
        Show angles in degrees. Places are still given in the units of the first result.
    precision : float
        Of a time that has to be simulated.
    seed : int
    progress : bool

    Returns
    -------
    ComparedResults
        With the table, the `rates` in 1/ps and their `activation`, `plot` and `write`.

    Raises
    ------
    InputError
        Also if the results are for different CVs.

    Examples
    --------
    >>> import numpy as np, mdlangevin as ml
    >>> grid = np.linspace(-1.6, 1.6, 81)
    >>> models = {f"{kT} kT": ml.Model.from_profiles(grid, kT * (grid**2 - 1) ** 2, 5, 1) for kT in (2, 3)}
    >>> [round(barrier.value, 1) for barrier in ml.compare_results(models).numbers["Barrier from A"]]
    [2.0, 3.0]
    """
    given = results_of(results)
    if len(given) < 2:
        raise InputError(f"a comparison needs two results or more, not {len(given)}")
    if states is not None and (start is not None or end is not None):
        raise InputError("give either states or the start and end of a passage, not both")
    found = of_one_cv(given, names, degrees)
    common_zero(found)  # refuses results that share no range, before any rate is worked out
    if degrees:
        factors = to_degrees(given[0].model.units, given[0].model.periods)[0]
        start, end, states = (_scaled(place, factors) for place in (start, end, states))
    request = Request(start, end, states, positive(precision, "the precision"))
    with Progress(progress):
        return side_by_side(found, request, energy_unit, whole(seed, "the seed", 0))


def side_by_side(results: Sequence[Result], request: Request, unit: EnergyUnit | None, seed: int) -> ComparedResults:
    """Return the comparison of results that are known to be of one CV."""
    temperatures = [one.model.temperature for one in results]
    unit = unit or ("kJ/mol" if all(temperatures) and len(set(temperatures)) > 1 else "kT")
    columns, notes = [], []
    thermal_energy_in(unit, 1.0)
    for number, one in enumerate(results):
        if unit != "kT" and one.model.temperature is None:
            raise InputError(f"{one.label}: has no temperature, which energies in {unit} need")
        stage(f"working out the rates of {one.label}")
        columns.append(column_of(one.model, request, unit, _is_diffusive(results), seed + number))
        notes += [f"{one.label}: {note}" for note in dict.fromkeys(columns[-1].notes)]
    if request.names_places and not any(column.rates for column in columns):
        raise InputError(f"{results[0].label}: {columns[0].notes[-1]}")
    labels = dict.fromkeys(label for column in columns for label in column.numbers)
    numbers = {label: tuple(column.numbers.get(label, UNKNOWN) for column in columns) for label in labels}
    rates = {way: numbers[rate_label(way)] for column in columns for way in column.rates}
    fits, no_fit = {}, {}
    for way, row in rates.items():
        try:
            fits[way] = _fit(results, request, row, "kJ/mol" if unit == "kT" else unit)
        except InputError as error:
            no_fit[way] = str(error)
    for way, cause in no_fit.items():
        everywhere = list(no_fit.values()).count(cause) == len(rates)
        notes.append(f"No activation energy{'' if everywhere else ' from {} to {}'.format(*way)}: {cause}")
    notes += [f"From {a} to {b}, {fit.caution}" for (a, b), fit in fits.items() if fit.caution]
    places = [column.places for column in columns]
    return ComparedResults(numbers, rates, tuple(dict.fromkeys(notes)), tuple(results), places, fits, no_fit, unit)


def _is_diffusive(results: Sequence[Result]) -> bool:
    """Tell whether some result has a diffusion coefficient and no friction, so that only the former can be compared."""
    return any(one.model.has_dynamics and not shows_friction(one.model) for one in results)


def _scaled(place: Any, factors: list[float]) -> Any:  # noqa: ANN401 (a place, or states in any of their forms)
    """Return places in other units. What is no place stays as it is, for the model to refuse."""
    if isinstance(place, Mapping):
        return {name: _scaled(one, factors) for name, one in place.items()}
    if isinstance(place, Region):
        return Region(_scaled(place.centre, factors), _scaled(place.radius, factors))
    if isinstance(place, list | tuple) and any(isinstance(one, Region) for one in place):
        return [_scaled(one, factors) for one in place]
    try:
        return np.multiply(place, np.squeeze(factors)).tolist()
    except (TypeError, ValueError):
        return place


def _fit(results: Sequence[Result], request: Request, rates: Sequence[Estimate], unit: EnergyUnit) -> Activation:
    """Fit the rates, once it is sure that they are independent, and of one process."""
    if lacking := [one.label for one in results if one.model.temperature is None]:
        raise InputError(f"{lacking[0]} has no temperature; give one to its fit (-T)")
    fit = fit_activation([one.model.temperature or 0.0 for one in results], rates, unit=unit)
    own_ends = not request.states and (request.start is None or request.end is None)
    for one, other in combinations(results, 2):
        if one.model.record and other.model.record and one.model.record.digest == other.model.record.digest:
            raise InputError(f"{one.label} and {other.label} rest on the same runs")
        if own_ends and not _same_passage(one.model, other.model):
            raise InputError(
                f"{one.label} and {other.label} have different wells or basins, so their rates are not of one process; "
                "name the start and the end, or the states"
            )
    return fit


def _same_passage(first: Model, second: Model) -> bool:
    """Tell whether the default ends agree: borders exactly, and wells so that each is nearest to its namesake."""
    if first.states is None or second.states is None:
        return False
    domain = first.dynamics.domain
    places = [np.reshape([one.a, one.top, one.b], (3, -1)) for one in (first.states, second.states)]
    apart = np.array([np.linalg.norm(domain.displacement(places[0], own) / domain.width, axis=1) for own in places[1]])
    borders = [_borders(one, own) for one, own in zip((first, second), places, strict=True)]
    alike = len(borders[0]) == len(borders[1]) and np.allclose(borders[0], borders[1])
    return alike and apart.argmin(axis=1).tolist() == [0, 1, 2]


def _borders(model: Model, places: np.ndarray) -> np.ndarray:
    """Return those ends of the default passages that are none of the `places` of its states."""
    return np.setdiff1d(np.array([end for _, end in model.transitions()]), places)


def _row(label: str, row: Sequence[Estimate]) -> list[str]:
    """Return the cells of a quantity. The unit goes with the label, and the source last unless the entries' differ."""
    known = [one for one in row if math.isfinite(one.value)]
    unit, sources = known[0].unit if known else "", {one.source for one in known}
    mixed, text = len(sources) > 1, positive_text if "ps" in unit else str  # times, rates, friction and diffusion
    cells = [text(Estimate(one.value, one.error)) + f" ({one.source})" * (mixed and bool(one.source)) for one in row]
    return [label + f" ({unit})" * bool(unit), *cells, "" if mixed else "".join(sources)]


def _csv(records: Sequence[Record]) -> str:
    cells = ([inert(cell) if isinstance(cell, str) else cell and f"{cell:.6g}" for cell in one] for one in records)
    return as_csv([Record._fields, *cells])


def _xvg(overlay: Overlay) -> str:
    """Return a set for each curve, with rows of the position or time, the value and its standard error."""
    rows = (
        np.column_stack([one.x.reshape(one.y.size, -1), one.y.ravel(), one.error.ravel()]) for one in overlay.curves
    )
    sets, labels = [own[np.isfinite(own).all(axis=1)] for own in rows], [one.label for one in overlay.curves]
    text = xvg("Comparison", overlay.x, overlay.y.replace("²", "^2"), labels, sets)
    return text.replace("\n@TYPE xy\n", "\n@TYPE xydy\n") if overlay.curves[0].y.ndim == 1 else text
