"""`rank`: both measures for every CV, and the orders that they give."""

import math
import statistics
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from ...dynamics import Estimate
from ...ensemble import Ensemble, checked_basins
from ...errors import InputError
from ...inference import fit
from ...runtime.progress import Progress, stage, step
from ...runtime.workers import distributed_map
from ...sampling.runs import showing_dynamics
from ..findings import DOUBTFUL, UNCONFIRMED
from .order import Order
from .prediction import FEWEST_SAMPLES, Prediction, margin, total
from .rates import UNKNOWN, Crossing, crossing, own_tau
from .result import Candidate, Ranking
from .shots import Shots, borders, single_cv

if TYPE_CHECKING:
    from distributed import Client

_MOST_RETURNED = 0.05  # share of the halves that end in the basin which they did not enter first
_MOST_UNCOMMITTED = 0.2  # runs that reach no basin, over those that do
_MIXED = Crossing(note="it does not tell A from B, so it has no rate between them")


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
        Unbiased shots with two or more CVs, the rejected shots too.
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
        For one CV, biased runs, or shots that do not reach both basins.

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
    ensemble = showing_dynamics(ensemble)
    tau = None if tau is None else ensemble.stride_of(tau) * ensemble.dt
    basins = ensemble.basins or _fitted_basins(ensemble, progress)
    shots, names = Shots.of(ensemble, basins), ensemble.names
    jobs = {
        name: (single_cv(ensemble, axis), *shots.centres[:, axis].tolist())
        for axis, name in enumerate(names)
        if shots.distance(axis, ensemble.periods[axis]) > shots.widths[:, axis].mean()
    }
    spread = partial(distributed_map, workers=workers, scheduler=scheduler, client=client)
    crossings = dict.fromkeys(names, _MIXED)
    with Progress(progress):
        stage(f"fitting {len(jobs)} CVs")
        if tau is None and (taus := [own for own in spread(own_tau, [job[0] for job in jobs.values()]) if own]):
            tau = statistics.median_high(taus)
        for name, found in zip(jobs, spread(partial(crossing, tau), list(jobs.values())), strict=True):
            crossings[name] = found
            step()
    predictions = {name: Prediction.of(shots, axis, ensemble.periods[axis]) for axis, name in enumerate(names)}
    by_likelihood, by_rate = _likelihood_order(predictions, shots), _rate_order(crossings)
    rows = []
    for name, (start, end) in zip(names, shots.centres.T.tolist(), strict=True):
        gain, shortfall, remark = _likelihood_cells(name, predictions, by_likelihood, shots)
        own, ratio = crossings[name], _log_ratio(name, crossings, by_rate)
        notes = tuple(filter(None, (remark, own.note)))
        fitted = own.model, own.rate, ratio, own.verdict.replace(UNCONFIRMED, DOUBTFUL)
        rows.append(Candidate(name, gain, shortfall, start, end, *fitted, notes, own.verdict))
    cautions = _cautions(ensemble, shots, predictions, crossings[by_rate.names[0]] if by_rate.names else None)
    return Ranking(tuple(rows), by_likelihood, by_rate, basins, len(shots.to_b), shots.n_samples, tau, cautions)


def _checked(ensemble: Ensemble, basins: Sequence[float] | None) -> Ensemble:
    """Return the ensemble with these basins, and with names that differ."""
    if not isinstance(ensemble, Ensemble):
        raise InputError(f"expected an Ensemble, such as ml.Ensemble(runs, dt), not a {type(ensemble).__name__}")
    if ensemble.n_cvs < 2:
        raise InputError(f"{ensemble.source}: a ranking needs two or more CVs; name several columns or CV flags")
    if ensemble.bias:
        raise InputError(f"{ensemble.source}: a ranking needs unbiased shots, since a bias changes their outcomes")
    names = list(ensemble.names)
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, start=1)]
    return ensemble.replace(names=names, basins=ensemble.basins if basins is None else checked_basins(basins))


def _fitted_basins(ensemble: Ensemble, progress: bool) -> tuple[float, float]:
    remedy = "give the basins, or put first a CV that tells the two states apart"
    try:
        found = borders(fit(single_cv(ensemble, 0), progress=progress))
    except InputError as error:
        raise InputError(f"{error}. The first CV defines the outcomes: {remedy}") from None
    if found is None:
        raise InputError(f"{ensemble.source}: the first CV, {ensemble.names[0]}, shows no barrier; {remedy}")
    return found


def _likelihood_order(predictions: dict[str, Prediction], shots: Shots) -> Order:
    if shots.n_samples < FEWEST_SAMPLES or not any(each.informative for each in predictions.values()):
        return Order()
    merits = {name: float(each.gains.sum()) for name, each in predictions.items() if not each.blind}

    def interval(a: str, b: str) -> float:
        one, other = predictions[a], predictions[b]
        return margin(one.gains - other.gains, shots) if one.informative or other.informative else math.inf

    return Order.of(merits, interval)


def _rate_order(crossings: dict[str, Crossing]) -> Order:
    merits = {name: -math.log(each.rate.value) for name, each in crossings.items() if each.rate.value > 0}
    return Order.of(merits, lambda a, b: 1.96 * math.hypot(crossings[a].log_error, crossings[b].log_error))


def _likelihood_cells(
    name: str, predictions: dict[str, Prediction], order: Order, shots: Shots
) -> tuple[Estimate, Estimate, str]:
    """Return the gain of a CV, its shortfall, and a remark on them."""
    own = predictions[name]
    if shots.n_samples < FEWEST_SAMPLES:
        return UNKNOWN, UNKNOWN, ""
    if own.blind:
        return UNKNOWN, UNKNOWN, "the starts do not vary enough along it to tell whether it predicts the outcome"
    remark = "" if own.informative else "its starting value predicts the outcome no better than luck"
    if own.narrow and name != order.names[0]:
        remark = "the starts vary little along it, so the likelihood may rank it too low"
    shortfall = total(predictions[order.names[0]].gains - own.gains, shots) if order.names else UNKNOWN
    return total(own.gains, shots), shortfall, remark


def _log_ratio(name: str, crossings: dict[str, Crossing], order: Order) -> Estimate:
    if name not in order.names:
        return UNKNOWN
    own, best = crossings[name], crossings[order.names[0]]
    error = 0.0 if own is best else math.hypot(own.log_error, best.log_error)
    return Estimate(math.log(own.rate.value / best.rate.value), error)


def _cautions(
    ensemble: Ensemble, shots: Shots, predictions: dict[str, Prediction], lowest: Crossing | None
) -> tuple[str, ...]:
    """Return what limits the ranking as a whole. `lowest` is the crossing with the lowest rate."""
    notes, blind = [], [name for name, each in predictions.items() if each.blind]
    if ensemble.bias_columns:
        notes.append(f"The column {', '.join(ensemble.bias_columns)} shows that a bias acted: trust neither order.")
    if shots.n_samples < FEWEST_SAMPLES:
        notes.append(f"The likelihood needs at least {FEWEST_SAMPLES} independent shots.")
    elif not any(each.informative for each in predictions.values()):
        notes.append("No CV's start predicts the outcome. The likelihood needs more shots, or starts that vary more.")
    elif blind:
        notes.append(
            f"The likelihood shows only what is missing from {', '.join(blind)}, which may still be the best CV."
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
    if lowest and lowest.verdict != "good":
        notes.append(
            f"Even the model with the lowest rate is {lowest.verdict}. The CVs may have memory of their own, which "
            "shifts their rates unequally, so the order by rate is less certain than its errors say."
        )
    return tuple(notes)
