"""`rank`: the likelihood and the rate of every CV, and the orders that they give.

The rate is that of a Markovian model along the CV, between the same two states. A poor CV mixes the states with the
barrier, so its model crosses too often. The models have no memory, since memory makes up for much of that and hides
the difference. They share one tau, since their rates change with it.
"""

import math
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...dynamics import Estimate
from ...dynamics.uncertainty import UNKNOWN
from ...ensemble import Ensemble, TopologyMass, checked_basins
from ...ensemble.fields import biases_of
from ...errors import InputError, MdlangevinWarning
from ...inference import fit
from ...model import Model
from ...runtime.progress import Progress, stage, step
from ...runtime.workers import distributed_map
from ...sampling.runs import showing_dynamics
from ..checks.assumptions import halfway_borders
from ..diagnosis import diagnose
from ..findings import BAD, DOUBTFUL, UNCONFIRMED
from .likelihood import FEWEST_SAMPLES, CommittorFit, ShotOutcomes, margin, total
from .result import Candidate, Order, Ranking

if TYPE_CHECKING:
    from distributed import Client

_MOST_RETURNED = 0.05  # share of the halves that end in the basin which they did not enter first
_MOST_UNCOMMITTED = 0.2  # runs that reach no basin, over those that do
_LOWEST_BARRIER = 0.5  # kT


@dataclass(frozen=True, eq=False)
class MarkovianRate:
    """The model along one CV and its rate from A to B. If there is no rate, `note` says why."""

    model: Model | None = None
    rate: Estimate = UNKNOWN
    verdict: str = ""
    note: str = ""

    @property
    def log_error(self) -> float:
        """The whole error of the logarithm of the rate."""
        return self.rate.error / self.rate.value


_MIXED = MarkovianRate(note="it does not tell A from B, so it has no rate between them")


def rank(
    ensemble: Ensemble,
    basins: Sequence[float] | None = None,
    *,
    tau: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    client: "Client | None" = None,
    progress: bool = True,
) -> Ranking:
    """Order the CVs of the same shots as reaction coordinates, by two measures with their errors.

    One is how well the starting value predicts the outcome. The other is the rate of a Markovian model along the CV,
    which is lowest for the best.

    Parameters
    ----------
    ensemble : Ensemble
        Unbiased shots with two or more CVs, the rejected shots too. Biased runs beside them are left out.
    basins : (float, float), optional
        The borders of A and B along the first CV, which define the outcomes and the states for all. By default the
        ensemble's, or else halfway from the top to the wells of the first CV's fit.
    tau : float, optional
        Spacing of the frames to fit, in ps. By default the median of what the CVs' fits choose.
    workers, scheduler, client
        Local processes, or a dask.distributed scheduler or client, to spread the fits over.
    progress : bool
        Show the progress of work that takes over a second.

    Returns
    -------
    Ranking
        Gains in log-likelihood, and rates in 1/ps.

    Raises
    ------
    InputError
        For one CV, only biased runs, or shots that do not reach both basins.

    Examples
    --------
    >>> import numpy as np
    >>> import mdlangevin as ml
    >>> grid = np.linspace(-2, 2, 101)
    >>> well = ml.Model.from_profiles(grid, 6 * (grid**2 - 1) ** 2, friction=5, mass=1)
    >>> runs = np.array(well.simulate(np.linspace(-0.4, 0.4, 100), 50, 0.04, step=0.002).runs)
    >>> noise = np.random.default_rng(0).normal(size=runs.shape)
    >>> shots = ml.Ensemble(np.dstack([runs, noise]), 0.04, names=["q", "noise"])
    >>> rank(shots, (-0.7, 0.7), progress=False).by_likelihood.names
    ('q', 'noise')

    References
    ----------
    B. Peters and B. L. Trout, J. Chem. Phys. 125, 054108 (2006).

    L. Mouaffac, K. Palacio-Rodriguez and F. Pietrucci, J. Chem. Theory Comput. 19, 5701 (2023).
    """
    ensemble = _checked(ensemble, basins)
    moving = showing_dynamics(ensemble)
    tau = None if tau is None else moving.stride_of(tau) * moving.dt
    basins = ensemble.basins or _fitted_basins(moving, progress)
    shots, names = ShotOutcomes.of(ensemble, basins), ensemble.names
    jobs = {
        name: (single_cv(moving, axis), *shots.centres[:, axis].tolist())
        for axis, name in enumerate(names)
        if shots.distance(axis, ensemble.periods[axis]) > shots.widths[:, axis].mean()
    }
    spread = partial(distributed_map, workers=workers, scheduler=scheduler, client=client)
    rates = dict.fromkeys(names, _MIXED)
    with Progress(progress):
        stage(f"fitting {len(jobs)} CVs")
        if tau is None and (taus := [own for own in spread(_own_tau, [job[0] for job in jobs.values()]) if own]):
            tau = statistics.median_high(taus)
        for name, found in zip(jobs, spread(partial(markovian_rate, tau), list(jobs.values())), strict=True):
            rates[name] = found
            step()
    predictions = {name: CommittorFit.of(shots, axis, ensemble.periods[axis]) for axis, name in enumerate(names)}
    by_likelihood, by_rate = _likelihood_order(predictions, shots), _rate_order(rates)
    rows = []
    for name, (start, end) in zip(names, shots.centres.T.tolist(), strict=True):
        gain, shortfall, remark = _likelihood_cells(name, predictions, by_likelihood, shots)
        own, ratio = rates[name], _log_ratio(name, rates, by_rate)
        failed = own.rate.value > 0 and own.verdict in (DOUBTFUL, BAD)
        notes = tuple(
            filter(None, (remark, own.note, f"its model is {own.verdict}, so its rate cannot be used" * failed))
        )
        fitted = own.model, own.rate, ratio, own.verdict.replace(UNCONFIRMED, DOUBTFUL)
        rows.append(Candidate(name, gain, shortfall, start, end, *fitted, notes, own.verdict))
    cautions = _cautions(ensemble, shots, predictions, rates[by_rate.names[0]] if by_rate.names else None)
    return Ranking(tuple(rows), by_likelihood, by_rate, basins, len(shots.to_b), shots.n_samples, tau, cautions)


def _checked(ensemble: Ensemble, basins: Sequence[float] | None) -> Ensemble:
    """Return the ensemble with these basins, and with names that differ."""
    if not isinstance(ensemble, Ensemble):
        raise InputError(f"expected an Ensemble, such as ml.Ensemble(runs, dt), not a {type(ensemble).__name__}")
    if ensemble.n_cvs < 2:
        raise InputError(f"{ensemble.source}: a ranking needs two or more CVs; name several columns or CV flags")
    if not (rows := [row for row, bias in enumerate(biases_of(ensemble)) if bias is None]):
        raise InputError(f"{ensemble.source}: a ranking needs unbiased shots, since a bias changes their outcomes")
    ensemble = ensemble.select([row for row in rows if not ensemble.profile_only[row]] or rows)
    names = list(ensemble.names)
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, start=1)]
    return ensemble.replace(names=names, basins=ensemble.basins if basins is None else checked_basins(basins))


def _fitted_basins(ensemble: Ensemble, progress: bool) -> tuple[float, float]:
    remedy = "give the basins, or put first a CV that tells the two states apart"
    try:
        found = halfway_borders(fit(single_cv(ensemble, 0), progress=progress))
    except InputError as error:
        raise InputError(f"{error}. The first CV defines the outcomes: {remedy}") from None
    if found is None:
        raise InputError(f"{ensemble.source}: the first CV, {ensemble.names[0]}, shows no barrier; {remedy}")
    return found


def _likelihood_order(predictions: dict[str, CommittorFit], shots: ShotOutcomes) -> Order:
    if shots.n_samples < FEWEST_SAMPLES or not any(each.informative for each in predictions.values()):
        return Order()
    merits = {name: float(each.gains.sum()) for name, each in predictions.items() if not each.undetermined}

    def interval(a: str, b: str) -> float:
        one, other = predictions[a], predictions[b]
        return margin(one.gains - other.gains, shots) if one.informative or other.informative else math.inf

    return Order.of(merits, interval)


def _rate_order(rates: dict[str, MarkovianRate]) -> Order:
    merits = {name: -math.log(each.rate.value) for name, each in rates.items() if each.rate.value > 0}
    return Order.of(merits, lambda a, b: 1.96 * math.hypot(rates[a].log_error, rates[b].log_error))


def _likelihood_cells(
    name: str, predictions: dict[str, CommittorFit], order: Order, shots: ShotOutcomes
) -> tuple[Estimate, Estimate, str]:
    """Return the gain of a CV, its shortfall, and a remark on them."""
    own = predictions[name]
    if shots.n_samples < FEWEST_SAMPLES:
        return UNKNOWN, UNKNOWN, ""
    if own.undetermined:
        return UNKNOWN, UNKNOWN, "the starts do not vary enough along it to tell whether it predicts the outcome"
    remark = "" if own.informative else "its starting value predicts the outcome no better than luck"
    if own.narrow and name != order.names[0]:
        remark = "the starts vary little along it, so the likelihood may rank it too low"
    shortfall = total(predictions[order.names[0]].gains - own.gains, shots) if order.names else UNKNOWN
    return total(own.gains, shots), shortfall, remark


def _log_ratio(name: str, rates: dict[str, MarkovianRate], order: Order) -> Estimate:
    if name not in order.names:
        return UNKNOWN
    own, best = rates[name], rates[order.names[0]]
    error = 0.0 if own is best else math.hypot(own.log_error, best.log_error)
    return Estimate(math.log(own.rate.value / best.rate.value), error)


def _cautions(
    ensemble: Ensemble, shots: ShotOutcomes, predictions: dict[str, CommittorFit], lowest: MarkovianRate | None
) -> tuple[str, ...]:
    """Return what limits the ranking as a whole. `lowest` is the lowest of the rates."""
    notes, undetermined = [], [name for name, each in predictions.items() if each.undetermined]
    if ensemble.bias_columns:
        notes.append(f"The column {', '.join(ensemble.bias_columns)} shows that a bias acted: trust neither order.")
    if shots.n_samples < FEWEST_SAMPLES:
        notes.append(f"The likelihood needs at least {FEWEST_SAMPLES} independent shots.")
    elif not any(each.informative for each in predictions.values()):
        notes.append("No CV's start predicts the outcome. The likelihood needs more shots, or starts that vary more.")
    elif undetermined:
        notes.append(
            f"The likelihood shows only what is missing from {', '.join(undetermined)}, which may still be the best CV."
        )
    if shots.from_basins:
        notes.append(f"{shots.from_basins} runs start in a basin. They count for the rates, and have no outcome.")
    if shots.uncommitted:
        many = shots.uncommitted > _MOST_UNCOMMITTED * len(shots.to_b)
        more = " Those that do may not be typical; make the shots longer." if many else ""
        notes.append(f"{shots.uncommitted} runs reach neither basin.{more}")
    if shots.returned > _MOST_RETURNED:
        notes.append(
            f"{shots.returned:.0%} of the runs end in the other basin than the one they entered first. Such outcomes "
            f"favour {ensemble.names[0]}; move the basins apart, or put first a CV that tells the states apart better."
        )
    if lowest and lowest.verdict == BAD:
        notes.append(
            "Even the model with the lowest rate is bad, as is usual where the CVs have memory or fast vibrations. "
            "These rates can be off by orders of magnitude, each by another factor. Go by the likelihood."
        )
    elif lowest and lowest.verdict != "good":
        notes.append(
            f"Even the model with the lowest rate is {lowest.verdict}. The CVs may have memory of their own, which "
            "shifts their rates unequally, so the order by rate is less certain than its errors say."
        )
    return tuple(notes)


def single_cv(ensemble: Ensemble, axis: int) -> Ensemble:
    """Return the runs along one of the CVs. The basins belong to the first."""
    mass = ensemble.topology_mass
    return ensemble.replace(
        runs=[run[:, axis] for run in ensemble.runs],
        period=ensemble.periods[axis],
        names=ensemble.names[axis],
        units=ensemble.units[axis],
        start_bias=None,
        basins=None if axis else ensemble.basins,
        topology_mass=mass
        and TopologyMass(mass.positions[:, [axis]], mass.inverse[:, [axis]][..., [axis]], mass.exact),
    )


def _own_tau(ensemble: Ensemble) -> float | None:
    """Return the spacing that a Markovian fit chooses by itself, or None if there is no fit."""
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):
        try:
            return fit(ensemble, memory=0, progress=False).tau
        except InputError:
            return None


def markovian_rate(tau: float | None, job: tuple[Ensemble, float, float]) -> MarkovianRate:
    """Fit the runs along one CV, and time the passage between the places of A and B."""
    ensemble, start, end = job
    with warnings.catch_warnings(action="ignore", category=MdlangevinWarning):  # the verdict carries what they say
        try:
            model = fit(ensemble, tau, memory=0, progress=False)
            verdict = diagnose(model, ensemble).overall
        except InputError as error:
            return MarkovianRate(note=f"it cannot be fitted: {error}")
        if _has_no_barrier(model, start, end):
            return MarkovianRate(model, verdict=verdict, note="its profile has no barrier between A and B")
        try:
            passage = model.mfpt(start, end, precision=0.03)
        except InputError as error:
            return MarkovianRate(model, verdict=verdict, note=f"its model gives no rate: {error}")
    return MarkovianRate(model, passage.rate, verdict, passage.caution)


def _has_no_barrier(model: Model, start: float, end: float) -> bool:
    """Whether a way leads from start to end on which no place lies well above the lowest on both its sides."""
    period = model.periods[0]
    for way in ((end - start) % period, (end - start) % period - period) if period else (end - start,):
        energy = model.free_energy(start + way * np.linspace(0.0, 1.0, 200))  # NaN, and so no way, across a gap
        floor = np.maximum(np.minimum.accumulate(energy), np.minimum.accumulate(energy[::-1])[::-1])
        if np.max(energy - floor) < _LOWEST_BARRIER:
            return True
    return False
