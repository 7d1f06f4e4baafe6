"""A whole analysis of one ensemble: the model, the paper's model beside it, the kernel, the rates and the verdict."""

import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import ParamSpec, TypeVar

import numpy as np

from ..diagnostics import Comparison, Diagnosis, compare, diagnose
from ..diagnostics.advice import GOAL, Advice, advise
from ..diagnostics.checks.consistency import MEMORY_KERNEL
from ..diagnostics.findings import BAD, GOOD
from ..dynamics import Dynamics
from ..ensemble import Ensemble
from ..errors import InputError, MdlangevinWarning, UnsampledWarning
from ..inference import fit
from ..inference.estimators.averaging import MASS
from ..inference.fitting import assumptions
from ..kinetics import Passage, PathTime, RateConstants, RateTheory, Region
from ..kinetics.constants import CoreSets, GivenStates
from ..memory import MemoryKernel, memory_kernel
from ..model import Model
from ..model.summary import (
    Rows,
    barriers,
    error_rows,
    key_rows,
    lag_rows,
    passage_label,
    passage_rows,
    title,
)
from ..runtime import progress
from ..runtime.text import section
from ..units import EnergyUnit, thermal_energy_in, to_degrees
from . import text

Part = TypeVar("Part")
Given = ParamSpec("Given")
_MOST_NOTES = 20  # on the input, in the summary
_FIRST_NOTES = 4  # on the first screen
_PASSAGE, _COMPARISON = "passage time", "comparison with the equilibrium runs"


@dataclass(frozen=True, eq=False)
class Study:
    """Everything that the summary and the report show.

    Attributes
    ----------
    ensemble : Ensemble
    model : Model
    diagnosis : Diagnosis
    paper : Model or None
        The corrected model at the same tau and mass, unless `model` is that already or there are two CVs.
    kernel : MemoryKernel or None
    passages : tuple of Passage
        From A to B and back.
    notes : tuple of str
        Why a part is missing, and what the parts warned of.
    reference : ndarray or None
        Rows of position and free energy (and its error) to draw beside the profile.
    advice : Advice or None
        What to run next, as `.text`, and the barrier against the number of shots.
    energy_unit : {"kT", "kJ/mol", "kcal/mol"}
        Of the profile and the barriers, wherever the study is shown. The checks are always in kT.
    comparison : Comparison or None
        Of the model with equilibrium runs, if there are any.
    rates : RateConstants or None
    theory : RateTheory or None
    paths : PathTime or None
        These two are for the first two states.
    cautions : tuple of str
        Those of the `notes` that belong on the first screen: warnings, and why a rate or a comparison is missing.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> study = examples.study()
    >>> study.diagnosis.verdict, len(study.passages)
    ('good', 2)
    """

    ensemble: Ensemble
    model: Model
    diagnosis: Diagnosis
    paper: Model | None
    kernel: MemoryKernel | None
    passages: tuple[Passage, ...]
    notes: tuple[str, ...]
    reference: np.ndarray | None = None
    advice: Advice | None = None
    energy_unit: EnergyUnit = "kT"
    comparison: Comparison | None = None
    rates: RateConstants | None = None
    theory: RateTheory | None = None
    paths: PathTime | None = None
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        model: Model,
        ensemble: Ensemble,
        *,
        kernel: MemoryKernel | None = None,
        equilibrium: Ensemble | None = None,
        reference: np.ndarray | None = None,
        energy_unit: EnergyUnit = "kT",
        degrees: bool = False,
        states: GivenStates | None = None,
    ) -> "Study":
        """Work out the rest for a model and its data.

        The model is compared with the `equilibrium` runs, or else with the ensemble if that is at equilibrium. Without
        a `kernel`, theirs is computed.
        With `degrees`, the study's model and ensemble have their angles in degrees. `states` are those of
        `Model.rate_constants`, in the units of the model that is given.

        Returns
        -------
        Study

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> ml.Study.of(study.model, study.ensemble).paper.record.method
        'corrected'
        """
        thermal_energy_in(energy_unit, model.temperature)
        notes: dict[str, bool] = {}  # with whether each belongs on the first screen

        def attempt(
            name: str, work: Callable[Given, Part], *arguments: Given.args, **options: Given.kwargs
        ) -> Part | None:
            progress.stage(f"working out the {name}")
            with warnings.catch_warnings(record=True, action="always", category=MdlangevinWarning) as caught:
                try:
                    return work(*arguments, **options)
                except InputError as error:
                    notes[f"No {name}: {error}."] = name in (_PASSAGE, _COMPARISON)
                    return None
                finally:  # a passage keeps its own caution
                    said = (each.message for each in caught or () if each.category is not UnsampledWarning)
                    notes.update({f"On the {name}: {message}.": True for message in said})

        ensemble, units = model.completed(ensemble), model.units
        named = None if states is None else CoreSets.named(model.dynamics, states)
        if degrees:
            named = named and _states_in_degrees(named, model)
            kernel = kernel and _kernel_in_degrees(kernel, model)
            model, ensemble = _in_degrees(model, ensemble)
            equilibrium = equilibrium and equilibrium.replace(units=units).in_degrees()
        comparison, method = None, model.record.method if model.record else None
        if equilibrium:
            comparison = attempt(_COMPARISON, compare, model, equilibrium)
        elif model.has_rates:
            with suppress(InputError):  # shots and windows are not expected to serve
                comparison = compare(model, ensemble)
        if not kernel and (equilibrium or not model.overdamped):
            kernel = attempt("memory kernel", memory_kernel, equilibrium or ensemble)
        diagnosis, paper = diagnose(model, ensemble, kernel=kernel, comparison=comparison), None
        if model.n_cvs == 1 and method not in ("corrected", "overdamped", "volterra", "profile"):
            paper = attempt("corrected model", fit, ensemble, model.tau, "corrected", mass=model, progress=False)
        fitted = model.has_rates and (model.record is None or model.record.converged)
        usable = model.states and (fitted or model.measured.rates)
        ends = model.transitions() if usable else ()
        passages = [attempt(_PASSAGE, model.mfpt, *pair, precision=0.05) for pair in ends]
        advised = diagnosis.verdict != BAD and method != "volterra"  # the advice is on shots
        advice = attempt("advice", advise, model, ensemble) if advised else None
        found = tuple(filter(None, passages))
        rates = theory = paths = None
        if usable or named:
            # What the fitted shots tell of the main states, the model has stored.
            runs, given = equilibrium or ensemble, named.as_given if named else None
            counted = runs if equilibrium or named or model.measured.stationary else None
            rates = attempt("rate constants", model.rate_constants, given, runs=counted, precision=0.05)
        if rates:
            a, b = (rates.states[name] for name in rates.names[:2])
            paths = attempt("transition-path time", model.transition_path_time, *nearest_pair(model, a, b), runs=runs)
            if fitted and model.n_cvs == 1 and not model.overdamped:
                theory = attempt("rate theory", model.rate_theory, states=given, runs=counted, precision=0.05)
        shown = tuple(notes), reference, advice, energy_unit, comparison
        cautions = tuple(note for note, first in notes.items() if first)
        return cls(ensemble, model, diagnosis, paper, kernel, found, *shown, rates, theory, paths, cautions)

    def headline_rows(self) -> Rows:
        """Return the barriers, in every unit that the temperature allows, and the rates with their mean times.

        Returns
        -------
        list of (str, str)
            A label and a text, with rates in 1/s.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> study.headline_rows()[0][0][:14]
        'Barrier from A'
        """
        return text.result_rows(self.model, self.passages, self.energy_unit)

    def brief(self, seen: Collection[str] = ()) -> str:
        """Return the first screen: barriers, rates, the two verdicts and the one thing to do next.

        What was assumed in reading the runs is there too, and the first few warnings that are not among those `seen`.

        Returns
        -------
        str

        Examples
        --------
        >>> from mdlangevin import examples
        >>> "Verdict: good" in examples.study().brief()
        True
        """
        results = [("Data", dict(self.data_rows())["Size"])]
        results += [("States", places)] if (places := text.places_text(self.model)) else []
        verdicts = [(subject, f"{word}: {meaning}") for subject, word, meaning in text.verdict_rows(self.diagnosis)]
        verdicts += [("Problem", problem)] if (problem := text.problem_text(self.diagnosis)) else []
        notes = [note for note in (*self.cautions, *self.ensemble.notes) if not any(one in note for one in seen)]
        more = [f"{len(notes) - _FIRST_NOTES} more in the summary"] * (len(notes) > _FIRST_NOTES)
        lines = [
            *(f"Note: {note}" for note in (*assumptions(self.ensemble), *notes[:_FIRST_NOTES], *more)),
            section(text.heading(self.model), results + self.headline_rows()),
            section(text.verdict_line(self.diagnosis), verdicts),
            f"Next: {self.next_step()}",
        ]
        return "\n".join(lines)

    def next_step(self) -> str:
        """Return the one thing to do next: mend the worst problem, else confirm the numbers, else lower the error.

        Returns
        -------
        str

        Examples
        --------
        >>> from mdlangevin import examples
        >>> "more two-way shots" in examples.study().next_step()
        True
        """
        for finding in (text.main_problem(self.diagnosis), *self.diagnosis.unconfirmed):
            if finding and finding.remedy:
                return f"{finding.remedy[0].upper()}{finding.remedy[1:]}."
        if self.diagnosis.overall != GOOD:
            return "Read the checks in the summary or the report."
        if self.advice and self.advice.error > GOAL:
            return self.advice.text
        return f"No check asks for more runs. {self.advice.text if self.advice else ''}".rstrip()

    def next_steps(self) -> str:
        """Return what to do: mend the worst problem, confirm what is modelled, and lower the error.

        Returns
        -------
        str
            Empty if there is nothing to advise.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> "more two-way shots" in study.next_steps()
        True
        """
        problem = text.main_problem(self.diagnosis)
        steps = [f'For the check "{problem.check}", {problem.remedy}.'] if problem and problem.remedy else []
        steps += [f"To confirm the numbers, {one.remedy}." for one in self.diagnosis.unconfirmed if one.remedy][:1]
        if (
            (vibrations := self.model.vibrations)
            and vibrations.cut is None
            and "profile" not in self.diagnosis.measured
        ):
            spacing = np.pi / vibrations.frequencies[-1] / 4
            steps.append(
                f"Frames {spacing:.1g} ps apart would resolve the vibrations, and lower the error of the mass."
            )
        return " ".join([*steps, *([self.advice.text] if self.advice else [])])

    def data_rows(self) -> Rows:
        """Return what the data are.

        Returns
        -------
        list of (str, str)
            A label and a text, with the spacing in ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> study.data_rows()[0]
        ('Size', '200 runs, 40200 frames 0.02 ps apart')
        """
        return text.ensemble_rows(self.ensemble)

    def kernel_rows(self) -> Rows:
        """Return the Volterra kernel's numbers, and how the model's integral compares.

        Returns
        -------
        list of (str, str)
            A label and a text, with integrals in 1/ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> examples.study().kernel_rows()[-1][1].endswith("agree within their errors")
        True
        """
        beside = [("Beside the model", found.text) for found in self.diagnosis.findings if found.check == MEMORY_KERNEL]
        return self.kernel.rows() + beside if self.kernel else []

    def rate_rows(self) -> Rows:
        """Return the passage times.

        Returns
        -------
        list of (str, str)
            A label and a text, which names its unit of time.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> study.rate_rows()[0][0][:9]
        'Time from'
        """
        return [row for passage in self.passages for row in passage_rows(passage)]

    def error_rows(self) -> Rows:
        """Return the parts of the errors of the barriers and the times.

        Returns
        -------
        list of (str, str)
            A label and a text, in `energy_unit` for a barrier and in per cent for a time.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> study.error_rows()  # an exact model has only a statistical error
        []
        """
        return error_rows(
            barriers(self.model, unit=self.energy_unit) | {passage_label(one): one for one in self.passages}
        )

    def model_rows(self) -> Rows:
        """Return the barriers of each other model behind the error, if they differ from those of the main one.

        Returns
        -------
        list of (str, str)
            A label and a text, in `energy_unit`.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> study.model_rows()  # an exact model needs no others
        []
        """
        if (states := self.model.states) is None:
            return []
        places, unit = np.reshape([states.a, states.top, states.b], (3, -1)), self.energy_unit

        def heights(dynamics: Dynamics) -> str:
            a, top, b = dynamics.free_energy(places) * thermal_energy_in(unit, self.model.temperature)
            return f"{top - a:.2f} {unit} from A, {top - b:.2f} from B"

        others = [other for other in self.model.posterior.alternatives if other.part != MASS]
        rows = [(other.label[0].upper() + other.label[1:], heights(other.dynamics)) for other in others]
        return [row for row in rows if row[1] != heights(self.model.dynamics)]

    def paper_rows(self) -> Rows:
        """Return the paper's model at the places where the main one is reported.

        Returns
        -------
        list of (str, str)
            A label and a text, with barriers in `energy_unit` and frictions in 1/ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> study.paper_rows()[0][0][:14]
        'Barrier from A'
        """
        states = self.model.states and replace(self.model.states, other_top=None)
        with warnings.catch_warnings(action="ignore", category=UnsampledWarning):  # windows reach further than shots
            rows = key_rows(self.paper, states, self.energy_unit) if self.paper else []
        return [row for row in rows if not row[0].startswith(("Memory", "Mass", "Sampled"))]

    def summary(self) -> str:
        """Return the whole study as text, with the verdict last.

        Returns
        -------
        str

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> "Verdict: good" in study.summary()
        True
        """
        parts = [section("Data", self.data_rows()), self.model.summary(unit=self.energy_unit)]
        if notes := self.ensemble.notes[:_MOST_NOTES]:
            parts.insert(1, "\n".join(["Notes on the input", *(f"  - {note}" for note in notes)]))
        if self.passages:
            parts.append(section("Mean first-passage times", self.rate_rows()))
        parts += text.kinetics_texts(self.rates, self.theory, self.paths)
        if rows := lag_rows(self.model):
            parts.append(section("Implied time scales", rows))
        if rows := self.error_rows():
            parts.append(section("Parts of the errors", rows))
        if self.paper:
            parts.append(section(f"For comparison, the paper's {title(self.paper)}", self.paper_rows()))
        if self.kernel:
            parts.append(section(self.kernel.summary().splitlines()[0], self.kernel_rows()))
        if self.comparison:
            parts.append(repr(self.comparison))
        if self.notes:
            parts.append("\n".join(self.notes))
        if steps := self.next_steps():
            parts.append(f"What to run next\n  {steps}")
        return "\n\n".join([*parts, self.diagnosis.summary()])


def nearest_pair(model: Model, a: Sequence[Region], b: Sequence[Region]) -> tuple[Region, Region]:
    """Return the regions of two states that lie closest to each other."""
    domain = model.dynamics.domain

    def apart(pair: tuple[Region, Region]) -> float:
        return float(np.linalg.norm(domain.displacement(*(np.ravel(one.centre) for one in pair)) / domain.width))

    return min(product(a, b), key=apart)


def _states_in_degrees(states: CoreSets, model: Model) -> CoreSets:
    factors = np.array(to_degrees(model.units, model.periods)[0])
    return replace(states, centres=states.centres * factors, radii=states.radii * factors)


def _kernel_in_degrees(kernel: MemoryKernel, model: Model) -> MemoryKernel:
    factors = np.array(to_degrees(model.units, model.periods)[0])
    places, positions = (None if each is None else each * factors for each in (kernel.places, kernel.positions))
    kernel = replace(kernel, places=places, positions=positions)
    if kernel.values.ndim < 3:
        return kernel
    names = "values", "error", "integral", "integral_error", "thinning", "deviations"
    arrays = {name: array for name in names if (array := getattr(kernel, name)) is not None}
    return replace(kernel, **{name: array * factors[:, None] / factors for name, array in arrays.items()})


def _in_degrees(model: Model, ensemble: Ensemble) -> tuple[Model, Ensemble]:
    """Convert both, so that a model still knows the runs that it was fitted to."""
    fitted = model.record is not None and model.record.digest == ensemble.digest()
    model, ensemble = model.in_degrees(), ensemble.in_degrees()
    if model.record and fitted:
        model = replace(model, record=replace(model.record, digest=ensemble.digest()))
    return model, ensemble
