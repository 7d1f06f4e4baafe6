"""What a study says in words: its main results and verdicts for the first screen, and what its runs are."""

from collections import Counter
from collections.abc import Sequence
from typing import get_args

import numpy as np

from ..diagnostics import Diagnosis, Finding
from ..dynamics.uncertainty import with_interval
from ..ensemble import Ensemble
from ..ensemble.ensemble import spacing_text
from ..inference.fitting import assumptions
from ..kinetics import Passage, PathTime, RateConstants, RateTheory
from ..kinetics.regions import format_position
from ..model import Model
from ..model.summary import diffusion_text, limiting_barriers, source_text, time_text
from ..runtime.text import Rows, section
from ..shooting.outcomes import halves_of, outcomes
from ..units import EnergyUnit, thermal_energy_in

_PS_IN_A_SECOND = 1e12
_BARRIERS = "Barrier from A", "Barrier from B", "  other way round"
_MEANINGS = {
    "good": "it should hold within its error, for the conformations that were visited",
    "unconfirmed": "it rests on a model, and no measurement confirms it",
    "doubtful": "it may be wrong by more than its error",
    "bad": "do not use it",
}


def heading(model: Model) -> str:
    """Return what a study is of."""
    return f"Free energy and rate along {' and '.join(model.names)}"


def places_text(model: Model) -> str:
    """Return where the two wells and the top between them lie, if there are any."""
    if (states := model.states) is None:
        return ""
    a, top, b = map(format_position, (states.a, states.top, states.b))
    unit = model.units[0] if len(set(model.units)) == 1 else f"({', '.join(unit or '1' for unit in model.units)})"
    return f"well A at {a}, the top at {top}, well B at {b} {unit}".rstrip()


def result_rows(model: Model, passages: Sequence[Passage], unit: EnergyUnit) -> Rows:
    """Return the barriers in every unit that the temperature allows, and the rates with their mean times."""
    if model.states is None:
        rows = [("Barrier", "none found in the sampled range")]
        return rows + ([("Diffusion coefficient", f"{diffusion_text(model)} (modelled)")] if model.has_dynamics else [])
    rows, others = [], [other for other in get_args(EnergyUnit) if other != unit and model.temperature]
    for label, found in zip(_BARRIERS, limiting_barriers(model, unit).values(), strict=False):
        in_kt = found.value / thermal_energy_in(unit, model.temperature)
        same = [f"{in_kt * thermal_energy_in(other, model.temperature):.1f} {other}" for other in others]
        rows.append((label, " = ".join([f"{found}{source_text(model, found)}", *same * bool(np.isfinite(in_kt))])))
    rows = [rows[0], *rows[2:], rows[1]]  # the other way round is from A
    domain, wells = model.dynamics.domain, np.reshape([model.states.a, model.states.b], (2, -1))
    for passage in passages:
        start = int(np.abs(domain.displacement(np.ravel(passage.start.centre), wells)).sum(axis=1).argmin())
        at_the_well = np.allclose(domain.displacement(np.ravel(passage.end.centre), wells[1 - start]), 0.0)
        end = "BA"[start] if at_the_well else f"{passage.end} {model.units[0]}".rstrip()
        rate = with_interval(_PS_IN_A_SECOND / passage.value, passage.error / passage.value, "1/s")
        rows.append((f"Rate from {'AB'[start]} to {'BA'[start]}", rate + source_text(model, passage)))
        rows.append(("  mean time", f"{time_text(passage)} to reach {end}"))
        rows += [("  caution", passage.caution)] * bool(passage.caution)
    return rows + [("Rate", "these runs give none")] * (not passages)


def verdict_rows(diagnosis: Diagnosis) -> list[tuple[str, str, str]]:
    """Return the subject, the word and its meaning for each of the two verdicts."""
    words = {"Free energy": diagnosis.profile_verdict, "Rate": diagnosis.kinetics_verdict}
    return [(subject, word, _MEANINGS[word]) for subject, word in words.items()]


def verdict_line(diagnosis: Diagnosis) -> str:
    """Return the worse of the two verdicts, and both if they differ."""
    profile, kinetics = diagnosis.profile_verdict, diagnosis.kinetics_verdict
    if profile == kinetics:
        return f"Verdict: {profile}"
    both = [f"{profile} for the free energy", f"{kinetics} for the rate"]
    return "Verdict: " + ", ".join(both if profile == diagnosis.overall else both[::-1])


def main_problem(diagnosis: Diagnosis) -> Finding | None:
    """Return the failed check to mend first: the worst with a remedy, and one of the profile before one of the rate."""
    failed = diagnosis.decisive
    return min(failed, key=lambda one: (not one.remedy, one.subject in ("time", "dynamics")), default=None)


def problem_text(diagnosis: Diagnosis) -> str:
    """Return what the main problem is, and how many other checks failed. It is empty if there is none."""
    if (finding := main_problem(diagnosis)) is None:
        return ""
    others = len(diagnosis.decisive) - 1
    return f'{finding.text} (the check "{finding.check}"' + f"; {others} more failed" * bool(others) + ")"


def kinetics_texts(rates: RateConstants | None, theory: RateTheory | None, paths: PathTime | None) -> list[str]:
    """Return a section of the summary for each of these that there is."""
    texts = [repr(one) for one in (rates, theory) if one]
    return texts + ([section("Transition-path time", paths.rows())] if paths else [])


def assumed_rows(ensemble: Ensemble) -> Rows:
    """Return what was assumed in reading, for a command that fits no model; a model's summary says it itself."""
    return [("" if index else "In reading", line) for index, line in enumerate(assumptions(ensemble))]


def ensemble_rows(ensemble: Ensemble) -> Rows:
    """Return the size of an ensemble and, if it has basins, what became of its shots."""
    halves = [half[0] for half in halves_of(ensemble)]
    pieces = f" in {len(ensemble)} stretches" * (len(halves) < len(ensemble))
    runs = f"{len(halves)} runs" if halves[1:] else "1 run"
    size = f"{runs}{pieces}, {ensemble.n_frames} frames {spacing_text(ensemble)} ps apart"
    rows = [("Files", ensemble.source), ("Size", size)] if any(ensemble.origins) else [("Size", size)]
    if ensemble.bias:
        rows.append(("Under a bias", f"{sum(map(bool, ensemble.bias))} runs"))
    if declared := Counter(filter(None, ensemble.kinds)):
        rows.append(("Declared as", ", ".join(f"{kind} ({count} runs)" for kind, count in declared.items())))
    if ensemble.basins and not ensemble.bias:
        outcome = outcomes(ensemble)
        shots = [half for half in halves if outcome.entry[half] != 0] or halves
        if len(shots) < len(halves):
            rows.append(("Starting in a basin", f"{len(halves) - len(shots)} runs"))
        counts = (int(np.sum(outcome.first_basin[shots] == basin)) for basin in ("A", "B", "uncommitted"))
        rows.append(
            (
                "Outcomes",
                "{} reach A (below {low:g}) first, {} B (above {high:g}), {} neither".format(
                    *counts, low=outcome.basins[0], high=outcome.basins[1]
                ),
            )
        )
        rows.append(("Committor of the starts", f"{outcome.committor:.2f} ± {outcome.committor_error:.2f}"))
        if outcome.n_two_way:
            rows.append(("Acceptance", f"{outcome.acceptance:.2f} of {outcome.n_two_way} two-way shots"))
    return rows
