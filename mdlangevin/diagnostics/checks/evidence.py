"""What the barrier and the time rest on: a measurement, an exact model, or a model that nothing confirms."""

import math

import numpy as np

from ...dynamics import Dynamics, Estimate, Position
from ...dynamics.uncertainty import STATISTICS
from ...ensemble import Ensemble
from ...ensemble.fields import biases_of
from ...kinetics import States
from ...kinetics.measured import ends_apart
from ...kinetics.regions import format_position
from ...model import Model
from ...model.joining import TRANSIENT
from ...model.summary import barriers
from ...sampling.passages import ENOUGH_PASSAGES
from ...sampling.profile import MeasuredProfile
from ...units import thermal_energy
from ..findings import BAD, DOUBTFUL, GOOD, NOT_CHECKED, PASSED, UNCONFIRMED, Finding, Subject, grade

_MEASURED = "Estimate with no model"
_FEWEST_VISITS = 8  # to the top, which give it to a third of a kT
_DRIFT = 0.3  # kT: a change of the barrier without the runs' beginnings that matters, if it is beyond chance


def evidence_findings(
    model: Model, ensemble: Ensemble, histogram: MeasuredProfile | None, faults: list[str], confirmed: bool
) -> tuple[list[Finding], frozenset[str]]:
    """Return the findings on what the numbers rest on, and `Diagnosis.measured`.

    `histogram` is the profile of a model that was built from one, and `faults` say why it is not exact. Its
    passage time is `confirmed` if it agrees with a count.
    """
    profile = histogram or model.measured.profile
    spanned = profile is not None and _spans(profile, model)
    findings = [*_sampling(model, ensemble, spanned), _barrier(model, ensemble, profile, spanned, faults)]
    time, measured = _time(model, faults, spanned, confirmed)
    return [*findings, time], frozenset(["profile"] * spanned + measured)


def profile_finding(model: Model, states: States | None, profile: MeasuredProfile | None, held: bool) -> Finding:
    """Compare a model's barriers with measured ones. If the final model is `held` to them, this one is the free fit."""
    if not (profile and states and _joins(profile, states)):
        return Finding(_MEASURED, NOT_CHECKED, "these runs do not measure the barrier")
    subject: Subject = "model" if held else "profile"
    places = np.reshape([states.top, states.a, states.b], (3, -1))
    design = profile.basis.design(profile.domain.to_unit(places)).toarray()
    rises = design[0] - design[1:]

    def heights(dynamics: Dynamics) -> np.ndarray:
        energy = dynamics.free_energy(places)
        return energy[0] - energy[1:]

    theirs, ours = rises @ profile.coefficients, heights(model.dynamics)
    own = np.linalg.norm(np.vstack([profile.scatter, profile.transient]) @ rises.T, axis=0)
    errors = np.hypot(own, model.posterior.error(heights))
    side = int(np.argmax(np.abs(theirs - ours) / errors))
    level = grade(theirs[side] - ours[side], 3 * errors[side], 0.5, 2.0)
    text = f"the barrier from {'AB'[side]} is measured as {Estimate(theirs[side], own[side], 'kT')}, and is "
    text += f"{ours[side]:.2f} kT in the model{' as fitted freely' * held}"
    text += "" if level in PASSED else ", so the model misses a slow variable"
    remedy = "rely only on what is measured, or try another CV" if held else "fit these runs with the default method"
    return Finding(_MEASURED, level, text, remedy, subject)


def _spans(profile: MeasuredProfile, model: Model) -> bool:
    """Return whether one measured region holds both wells and the top or, with no barrier, nearly all frames."""
    return _joins(profile, model.states) if model.states else profile.covers(model.dynamics.domain)


def _joins(profile: MeasuredProfile, states: States) -> bool:
    regions = profile.region_at(np.array([states.a, states.top, states.b]))
    return bool(regions[0] and not np.ptp(regions))


def _sampling(model: Model, ensemble: Ensemble, spanned: bool) -> list[Finding]:
    """Return what keeps runs that should measure the profile from doing so."""
    measured, found = model.measured, []
    if measured.drifting:
        text = f"{measured.drifting} run(s) are declared to be at equilibrium, but their histogram drifts in time"
        found.append(Finding("Equilibrium", DOUBTFUL, text, "drop their beginning, or run them for longer", "runs"))
    if measured.unsettled and model.overdamped and not spanned:
        text = f"the bias of {measured.unsettled} run(s) cannot be reweighted, and the frames show no inertia"
        remedy = "run on until the CV has made several round trips, and print the energy of the bias"
        found.append(Finding("Settled bias", DOUBTFUL, text, remedy, "profile"))
    if (profile := measured.profile) is None:
        return found
    if gap := profile.gap():
        text = "the runs under a bias hardly overlap between {} and {}".format(*map(format_position, gap))
        level = DOUBTFUL if all(biases_of(ensemble)) and not spanned else NOT_CHECKED
        found.append(Finding("Overlap", level, text, "add a window there", "profile"))
    for barrier in list(barriers(model).values())[:2] if spanned else ():
        # Leaving out a fifth of the runs changes a result by half its statistical error, by chance alone.
        if barrier.parts.get(TRANSIENT, 0.0) > max(_DRIFT, 2 * barrier.parts[STATISTICS]):
            text = f"without the beginning of each run, the barrier changes by {barrier.parts[TRANSIENT]:.2f} kT"
            remedy = "run for longer, or drop more of the beginning"
            return [*found, Finding("Transient", DOUBTFUL, text, remedy, "profile")]
    return found


def _barrier(
    model: Model, ensemble: Ensemble, profile: MeasuredProfile | None, spanned: bool, faults: list[str]
) -> Finding:
    check = "Evidence for the profile"
    if profile and spanned:
        if model.states and (visits := _visits(profile, model.states.top)) < _FEWEST_VISITS:
            text = f"the runs came to the top only about {visits:g} times, which leaves the error itself unsure"
            return Finding(check, DOUBTFUL, text, _windows(model, ensemble), "profile")
        where = "from both wells to the top" if model.states else "where the runs went"
        return Finding(check, GOOD, f"F is measured {where}, by {' and '.join(profile.methods)}", subject="profile")
    remedy = _windows(model, ensemble)
    if not model.has_dynamics:
        return Finding(check, DOUBTFUL, "the runs seldom or never come to the top", remedy, "profile")
    if not faults:
        text = "the model is exact: its innovations are white, Gaussian and of unit variance everywhere"
        return Finding(check, GOOD, text, subject="profile")
    text = (
        f"the barrier is {'partly ' * bool(profile)}modelled, and the model is not exact: {faults[0]}. That is usual "
        "for real MD. Such barriers, when wrong, have been too low"
    )
    return Finding(check, UNCONFIRMED, text, remedy, "profile")


def _visits(profile: MeasuredProfile, place: Position) -> float:
    """Return the visits to the cells around a place, on all of which the spline rests there."""
    away = profile.domain.displacement(np.ravel(place), profile.positions.reshape(len(profile.visits), -1))
    cells = np.linalg.norm(away / profile.domain.width * profile.islands.shape, axis=1)
    return float(profile.visits[cells <= max(cells.min(), 1.5)].sum())


def _windows(model: Model, ensemble: Ensemble) -> str:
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
        "together with these runs"
    )


def _time(model: Model, faults: list[str], spanned: bool, confirmed: bool) -> tuple[Finding, list[str]]:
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
    remedy = "add two-way shots from the top to a measured profile, or run for long enough to count ten passages"
    if not model.has_dynamics:
        return Finding(check, BAD, "too few passages were counted, and no dynamics were fitted", remedy, "time"), []
    if not faults:
        return Finding(check, GOOD, "it is that of an exact model", subject="time"), []
    if confirmed:
        return Finding(check, GOOD, "it agrees with the passages counted in the runs", subject="time"), ["time"]
    text = "it is modelled under the measured profile" if spanned else "it rests on the modelled barrier"
    return Finding(check, UNCONFIRMED, text, remedy * spanned, "time"), []
