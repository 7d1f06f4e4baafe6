"""A whole analysis of one ensemble: the model, the paper's model beside it, the kernel, the rates and the verdict."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ParamSpec, TypeVar, get_args

import numpy as np

from ..diagnostics import Comparison, Diagnosis, compare, diagnose
from ..diagnostics.advice import Advice, advise
from ..diagnostics.equilibrium import kernels
from ..diagnostics.findings import BAD
from ..ensemble import Ensemble
from ..errors import InputError, MdlangevinWarning, UnsampledWarning
from ..inference import fit
from ..inference.choice.consensus import MASS
from ..kinetics import Passage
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
    source_text,
    title,
)
from ..runtime import progress
from ..runtime.text import aligned
from ..units import EnergyUnit, thermal_energy_in, to_degrees
from .data_rows import ensemble_rows

Part = TypeVar("Part")
Given = ParamSpec("Given")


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
    ) -> "Study":
        """Work out the rest for a model and its data.

        The model is compared with the `equilibrium` runs, or else with the ensemble if that is at equilibrium. Without
        a `kernel`, theirs is computed.
        With `degrees`, the study's model and ensemble have their angles in degrees.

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
        notes: list[str] = []

        def attempt(
            name: str, work: Callable[Given, Part], *arguments: Given.args, **options: Given.kwargs
        ) -> Part | None:
            progress.stage(f"working out the {name}")
            with warnings.catch_warnings(record=True, action="always", category=MdlangevinWarning) as caught:
                try:
                    return work(*arguments, **options)
                except InputError as error:
                    notes.append(f"No {name}: {error}.")
                    return None
                finally:  # a passage keeps its own caution
                    said = (each.message for each in caught or () if each.category is not UnsampledWarning)
                    notes.extend(f"On the {name}: {message}." for message in said)

        ensemble, units = model.completed(ensemble), model.units
        if degrees:
            kernel = kernel and _kernel_in_degrees(kernel, model)
            model, ensemble = _in_degrees(model, ensemble)
            equilibrium = equilibrium and equilibrium.replace(units=units).in_degrees()
        comparison, method = None, model.record.method if model.record else None
        if equilibrium:
            comparison = attempt("comparison with the equilibrium runs", compare, model, equilibrium)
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
        passages = [attempt("passage time", model.mfpt, *pair, precision=0.05) for pair in ends]
        advised = diagnosis.verdict != BAD and method != "volterra"  # the advice is on shots
        advice = attempt("advice", advise, model, ensemble) if advised else None
        found = tuple(filter(None, passages))
        return cls(
            ensemble, model, diagnosis, paper, kernel, found, tuple(notes), reference, advice, energy_unit, comparison
        )

    def headline_rows(self) -> Rows:
        """Return the barriers, in every unit that the temperature allows, and the times with their rates.

        Returns
        -------
        list of (str, str)
            A label and a text, with rates in 1/ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> study.headline_rows()[0][0][:14]
        'Barrier from A'
        """
        units = dict.fromkeys([self.energy_unit, *(get_args(EnergyUnit) if self.model.temperature else ())])
        found = [barriers(self.model, unit=unit) for unit in units]
        rows = [
            (label, " = ".join(str(each[label]) for each in found) + source_text(self.model, found[0][label]))
            for label in list(found[0])[:2]
        ]
        for passage in self.passages:
            rate = f"; rate {passage.rate}" if passage.error < passage.value else ""
            label, text = passage_rows(passage)[0]
            rows.append((label, text + rate + (f". Caution: {passage.caution}" if passage.caution else "")))
        return rows or [("Barrier", "none in the sampled range")]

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
        steps = [f'For the check "{finding.check}", {finding.remedy}.' for finding in self.diagnosis.problems[:1]]
        steps += [f"To confirm the numbers, {one.remedy}." for one in self.diagnosis.unconfirmed if one.remedy][:1]
        if (vibrations := self.model.vibrations) and vibrations.cut is None:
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
        return ensemble_rows(self.ensemble)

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
        beside = [("Beside the model", found.text) for found in self.diagnosis.findings if found.check == kernels.CHECK]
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
        """Return the barriers of each other model behind the error.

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
        rows, unit = [], self.energy_unit
        for other in (other for other in self.model.posterior.alternatives if other.part != MASS):
            energies = other.dynamics.free_energy(np.reshape([states.a, states.top, states.b], (3, -1)))
            a, top, b = energies * thermal_energy_in(unit, self.model.temperature)
            rows.append(
                (other.label[0].upper() + other.label[1:], f"{top - a:.2f} {unit} from A, {top - b:.2f} from B")
            )
        return rows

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
        rows = key_rows(self.paper, self.model.states, self.energy_unit) if self.paper else []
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
        parts = ["\n".join(["Data", *aligned(self.data_rows())]), self.model.summary(unit=self.energy_unit)]
        if self.passages:
            parts.append("\n".join(["Mean first-passage times", *aligned(self.rate_rows())]))
        if rows := lag_rows(self.model):
            parts.append("\n".join(["Implied time scales", *aligned(rows)]))
        if rows := self.error_rows():
            parts.append("\n".join(["Parts of the errors", *aligned(rows)]))
        if self.paper:
            parts.append("\n".join([f"For comparison, the paper's {title(self.paper)}", *aligned(self.paper_rows())]))
        if self.kernel:
            parts.append("\n".join([self.kernel.summary().splitlines()[0], *aligned(self.kernel_rows())]))
        if self.comparison:
            parts.append(repr(self.comparison))
        if self.notes:
            parts.append("\n".join(self.notes))
        if steps := self.next_steps():
            parts.append(f"What to run next\n  {steps}")
        return "\n\n".join([*parts, self.diagnosis.summary()])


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
