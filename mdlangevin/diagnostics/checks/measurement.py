"""Checks of what the barrier and the time rest on: a measurement, an exact model, or a model that nothing confirms.

A measured profile is checked for drift, overlap, hysteresis, the length of its windows and the rotamers next to the CV.
"""

import math

import numpy as np

from ...dynamics import Estimate, Position
from ...dynamics.uncertainty import HYSTERESIS, STATISTICS
from ...ensemble import Ensemble, HarmonicBias, Rotamers
from ...ensemble.bias import nearest
from ...ensemble.fields import biases_of
from ...ensemble.rotamers import ROTAMERS, WIDEST_RANGE, entries_and_exits, pooled
from ...inference.constrained import TRANSIENT
from ...kinetics import States
from ...kinetics.measured import ends_apart
from ...kinetics.regions import format_position
from ...model import Model
from ...model.summary import limiting_barriers
from ...sampling.passages import ENOUGH_PASSAGES
from ...sampling.profile import MeasuredProfile
from ...units import thermal_energy
from ..findings import BAD, DOUBTFUL, GOOD, NOT_CHECKED, PASSED, UNCONFIRMED, Finding, grade
from .consistency import joins_the_wells

_FEWEST_VISITS = 8  # to the top, which give it to a third of a kT
_DRIFT = 0.3  # kT: a change of the barrier without the runs' beginnings that matters, if it is beyond chance
_BLOCKS = 6, 48  # in each window
_GROWTH = 2.0  # of the variance from the short blocks to the long ones
_LARGE = 0.2  # kT: the part of the error that only the long blocks show


def measurement_findings(
    model: Model, ensemble: Ensemble, histogram: MeasuredProfile | None, faults: list[str], confirmed: bool
) -> tuple[list[Finding], frozenset[str]]:
    """Return the findings on what the numbers rest on, and `Diagnosis.measured`.

    `histogram` is the profile of a model that was built from one, and `faults` say why it is not exact. Its
    passage time is `confirmed` if it agrees with a count.
    """
    profile = histogram or model.measured.profile
    spanned = profile is not None and _covers_the_barrier(profile, model)
    findings = [
        *_sampling_findings(model, ensemble, spanned),
        *([_rotamer_finding(pooled(ensemble.rotamers))] if ensemble.rotamers else []),
        _profile_source(model, ensemble, profile, spanned, faults),
    ]
    time, measured = _time_source(model, faults, spanned, confirmed)
    return [*findings, time], frozenset(["profile"] * spanned + measured)


def unsettled_findings(model: Model, unsettled: int, spanned: bool) -> list[Finding]:
    """Return the doubt on a profile that rests on diffusion under the bias of so many `unsettled` runs."""
    if not (unsettled and model.overdamped) or spanned:
        return []
    text = f"the bias of {unsettled} run(s) cannot be reweighted, and the model has no inertia"
    remedy = "run on until the CV has made several round trips, and print the energy of the bias"
    return [Finding("Settled bias", DOUBTFUL, text, remedy, "profile")]


def _covers_the_barrier(profile: MeasuredProfile, model: Model) -> bool:
    """Return whether one measured region holds both wells and the top or, with no barrier, nearly all frames."""
    return joins_the_wells(profile, model.states) if model.states else profile.covers(model.dynamics.domain)


def _sampling_findings(model: Model, ensemble: Ensemble, spanned: bool) -> list[Finding]:
    """Return what keeps runs that should measure the profile from doing so."""
    measured, found = model.measured, []
    if measured.drifting:
        text = f"{measured.drifting} run(s) are declared to be at equilibrium, but their histogram drifts in time"
        found.append(Finding("Equilibrium", DOUBTFUL, text, "drop their beginning, or run them for longer", "runs"))
    if (profile := measured.profile) is None:
        return found
    if gap := profile.gap():
        text = "the runs under a bias hardly overlap between {} and {}".format(
            *map(format_position, sorted(gap, key=tuple))
        )
        level = DOUBTFUL if all(biases_of(ensemble)) and not spanned else NOT_CHECKED
        found.append(Finding("Overlap", level, text, "add a window there", "profile"))
    heights = list(limiting_barriers(model).values()) if spanned else []
    if heights and profile.hysteresis is not None:
        found.append(_hysteresis(heights))
        if model.states and (blocking := _block_averaging(ensemble, model.states)):
            found.append(blocking)
    for barrier in heights:
        # Leaving out a fifth of the runs changes a result by half its statistical error, by chance alone.
        if barrier.parts.get(TRANSIENT, 0.0) > max(_DRIFT, 2 * barrier.parts[STATISTICS]):
            text = f"without the beginning of each run, the barrier changes by {barrier.parts[TRANSIENT]:.2f} kT"
            remedy = "run for longer, or drop more of the beginning"
            return [*found, Finding("Transient", DOUBTFUL, text, remedy, "profile")]
    return found


def _hysteresis(heights: list[Estimate]) -> Finding:
    """Compare the windows as they were reached from below and from above. The error's part is what chance leaves."""
    worst = max(heights, key=lambda height: height.parts[HYSTERESIS])
    beyond, chance = worst.parts[HYSTERESIS], worst.parts[STATISTICS]
    level = grade(beyond, 2 * chance, _DRIFT, 2.0)
    text = "the windows give the same barriers, within chance, whether they were reached from below or from above"
    if beyond:
        text = "the windows as reached from below and from above give barriers that lie "
        text += f"{2 * math.hypot(beyond, 2 * chance):.2f} ± {2 * chance:.2f} kT apart, which the error allows for"
        text += "" if level in PASSED else ". So the CV misses a slow variable"
    remedy = "look for a better CV with `mdlangevin rank`, on the shots projected on several; or run far longer"
    return Finding("Hysteresis", level, text, remedy, "profile")


def _block_averaging(ensemble: Ensemble, states: States) -> Finding | None:
    """Compare the barriers' errors from long and from short blocks of the windows along one CV, if there are any.

    An error from block averaging holds only if it no longer grows with the blocks' length. If it still does, a slow
    variable acts on the CV. Each window starts from the end of the one before, so they can agree and all be wrong.
    """
    windows: dict[HarmonicBias, list[np.ndarray]] = {}
    for run, bias in zip(ensemble.runs, biases_of(ensemble), strict=True):
        if isinstance(bias, HarmonicBias) and ensemble.n_cvs == 1:
            windows.setdefault(bias, []).append(nearest(run - np.asarray(bias.centre), ensemble.periods[0]))
    rows = []
    for bias, runs in windows.items():
        if len(away := np.concatenate(runs)) >= _BLOCKS[1]:
            force = away * np.asarray(bias.spring) / thermal_energy(ensemble.temperature)
            variances = (np.var([*map(np.mean, np.array_split(force, count))], ddof=1) / count for count in _BLOCKS)
            rows.append([float(nearest(away.mean() + bias.centre - states.top, ensemble.periods[0])), *variances])
    if len(rows) < 3:
        return None
    table = np.array(sorted(rows))
    borders = np.r_[-np.inf, (table[1:, 0] + table[:-1, 0]) / 2, np.inf]
    ends = (float(nearest(np.subtract(well, states.top), ensemble.periods[0])) for well in (states.a, states.b))
    sides = [np.diff(borders.clip(min(end, 0.0), max(end, 0.0))) ** 2 @ table[:, 1:] for end in ends]
    long, short = max(sides, key=lambda side: (side[0] > _GROWTH * side[1], side[0] - side[1]))
    slow = long > _GROWTH * short and long - short > _LARGE**2
    text = f"the barrier's error is {math.sqrt(short):.2f} kT from short blocks of the windows, and "
    text += f"{math.sqrt(long):.2f} kT from blocks {_BLOCKS[1] // _BLOCKS[0]} times as long"
    if slow:
        text += ". It has not levelled off, so the CV misses a variable that is too slow for these windows"
    remedy = "run all windows several times as long, or look for a better CV with `mdlangevin rank`"
    return Finding("Length of the windows", DOUBTFUL if slow else GOOD, text, remedy, "profile")


def _rotamer_finding(records: list[Rotamers]) -> Finding:
    """Doubt a vague population, or a rotamer of unknown lifetime. The least well known record is first."""
    check, first = "Neighbouring torsions", records[0]
    rotamer = int(np.diff(first.populations).argmax())
    text = f"{first.torsion} changed rotamer {first.changes} time(s)"
    if first.widest < 1:
        text += ", which puts {} at {:.0%} to {:.0%}".format(ROTAMERS[rotamer], *first.populations[rotamer])
    remedy = "run campaigns from structures in the other rotamers, and set them side by side with `mdlangevin compare`"
    faults = []
    if slow := sum(record.widest > WIDEST_RANGE for record in records):
        faults.append(text + f", and {slow - 1} more changed too seldom" * (slow > 1))
    for record in records:
        entries, exits = entries_and_exits(record.counts)
        if record.widest < 1 and not exits.all():
            which = int(exits.argmin())
            faults.append(f"{record.torsion} never {'left' if entries[which] else 'reached'} {ROTAMERS[which]}")
    if not faults:
        return Finding(check, GOOD, text + ", and the others are known better" * (len(records) > 1), subject="runs")
    text = "; ".join(faults[:3]) + ". So the results may hold only for the rotamers that the runs happened to be in"
    return Finding(check, DOUBTFUL, text, f"{remedy}; or run for far longer", "runs")


def _profile_source(
    model: Model, ensemble: Ensemble, profile: MeasuredProfile | None, spanned: bool, faults: list[str]
) -> Finding:
    check = "Evidence for the profile"
    if profile and spanned:
        if model.states and (visits := _visits(profile, model.states.top)) < _FEWEST_VISITS:
            text = f"the runs came to the top only about {visits:g} times, which leaves the error itself unsure"
            return Finding(check, DOUBTFUL, text, _umbrella_plan(model, ensemble), "profile", "windows")
        where = "from both wells to the top" if model.states else "where the runs went"
        return Finding(check, GOOD, f"F is measured {where}, by {' and '.join(profile.methods)}", subject="profile")
    remedy = _umbrella_plan(model, ensemble)
    if not model.has_dynamics:
        return Finding(check, DOUBTFUL, "the runs seldom or never come to the top", remedy, "profile", "windows")
    if not faults:
        text = "the model is exact: its innovations are white, Gaussian and of unit variance everywhere"
        return Finding(check, GOOD, text, subject="profile")
    text = (
        f"the barrier is {'partly ' * bool(profile)}modelled, and the model is not exact: {faults[0]}. That is usual "
        "for real MD. Such barriers, when wrong, have been too low"
    )
    return Finding(check, UNCONFIRMED, text, remedy, "profile", "windows")


def _visits(profile: MeasuredProfile, place: Position) -> float:
    """Return the visits to the cells around a place, on all of which the spline rests there."""
    away = profile.domain.displacement(np.ravel(place), profile.positions.reshape(len(profile.visits), -1))
    cells = np.linalg.norm(away / profile.domain.width * profile.islands.shape, axis=1)
    return float(profile.visits[cells <= max(cells.min(), 1.5)].sum())


def _umbrella_plan(model: Model, ensemble: Ensemble) -> str:
    """Return the cheapest runs that would measure the barrier: windows just stiff enough to hold on the top."""
    if (states := model.states) is None or model.n_cvs > 1 or not model.has_dynamics:
        return "add umbrella windows over the wells and the barrier between them, and fit all runs together"
    dynamics, domain = model.dynamics, model.dynamics.domain
    a, top, b = (np.ravel(place) for place in (states.a, states.top, states.b))
    ends = (top + domain.displacement(top, a)).item(), (top + domain.displacement(top, b)).item()
    line = np.linspace(*ends, 21)
    curvature = np.diff(dynamics.free_energy(line[:, None]), 2) / (line[1] - line[0]) ** 2
    spring = max(-2 * curvature.min(), (10 / (ends[1] - ends[0])) ** 2)  # at least five windows, two widths apart
    count = math.ceil(abs(ends[1] - ends[0]) * math.sqrt(spring) / 2) + 1
    unit = "kJ/mol" if model.temperature else "kT"
    spring = float(f"{spring * thermal_energy(model.temperature):.2g}")
    length = float(f"{5 * np.median([len(run) for run in ensemble.runs] * ensemble.spacings):.1g}")
    return (
        f"run {count} umbrella windows of about {length:g} ps, evenly from {format_position(ends[0])} to "
        f"{format_position(ends[1])}, with a spring of {spring:g} {unit} per {model.units[0] or 'CV'}², and fit them "
        "together with these runs; `mdlangevin shoot --join` does both"
    )


def _time_source(model: Model, faults: list[str], spanned: bool, confirmed: bool) -> tuple[Finding, list[str]]:
    """Return the finding on the main passage time, and what of it is measured."""
    check, rates = "Evidence for the time", model.measured.rates
    if rates and model.states:
        rows = [
            row
            for ends in model.transitions()
            for row in np.flatnonzero(ends_apart(rates, model.dynamics.domain, *map(np.asarray, ends)) < 1e-9)
        ]
        if rows:
            row = min(rows, key=lambda row: rates.errors[row])
            how = "the reactive flux of {} reactive shots" if rates.by_flux[row] else "{} passages counted in the runs"
            text = f"it is measured, to {rates.errors[row]:.0%}, from {how.format(rates.counts[row])}"
            level = GOOD if rates.counts[row] >= ENOUGH_PASSAGES else DOUBTFUL
            remedy = "add runs: so few passages leave the error itself unsure"
            return Finding(check, level, text, remedy, "time"), ["time"] + ["count"] * (not rates.by_flux[row])
    if rates and not model.states and rates.counts.max() >= ENOUGH_PASSAGES:
        longest = rates.times[rates.counts >= ENOUGH_PASSAGES].max()
        text = f"there is no barrier between two wells, and passages that take up to {longest:.2g} ps are counted"
        return Finding(check, GOOD, text, subject="time"), ["time", "count"]
    shots = "run two-way shots from the top and fit them together with these runs"
    remedy = f"{shots}{' and umbrella windows' * (not spanned)}, or run for long enough to count ten passages"
    if not model.has_dynamics:
        return Finding(
            check, BAD, "too few passages were counted, and no dynamics were fitted", remedy, "time", "flux shots"
        ), []
    if not faults:
        return Finding(check, GOOD, "it is that of an exact model", subject="time"), []
    if confirmed:
        return Finding(check, GOOD, "it agrees with the passages counted in the runs", subject="time"), ["time"]
    text = "it is modelled under the measured profile" if spanned else "it rests on the modelled barrier"
    return Finding(check, UNCONFIRMED, text, remedy * spanned, "time", "flux shots" if spanned else None), []
