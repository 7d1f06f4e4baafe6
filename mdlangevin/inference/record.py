"""The result of fitting the dynamics, and the sentences in which a model's record says what was chosen and why."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..dynamics import Posterior
from ..model import FitRecord
from ..model.record import Estimator, LagScan, MassSource
from ..sampling.measurement import Measurement
from ..sampling.runs import Runs
from ..sampling.vibrations import Vibrations
from .frames import Frames
from .lag_time import Observations
from .options import PAPER_METHODS, Method
from .solution import Problem

_ASKED = "as asked"
_SOURCES = {
    "given": "given",
    "topology": "from the topology",
    "equipartition": "from equipartition",
    "fitted": "fitted by the marginal likelihood",
    "none": "none",
}


@dataclass(frozen=True, eq=False)
class FreeFit:
    """A model whose F was fitted along with its dynamics, before any measured profile holds it.

    Attributes
    ----------
    posterior : Posterior
    frames : Frames
        What it was fitted to.
    mass_source : str
    converged, history
        As in `FitRecord`.
    reasons : dict
        Why each choice was made. A choice with no entry was the user's.
    lags : LagScan or None
        For an overdamped model.
    problem : Problem or None
        The one that was solved, for fitting again under another F.
    vibrations : Vibrations or None
        What makes the slow motion heavier than the bare mass.
    """

    posterior: Posterior
    frames: Frames
    mass_source: MassSource
    converged: bool
    history: tuple[float, ...]
    reasons: dict[str, str]
    lags: LagScan | None = None
    problem: Problem | None = None
    vibrations: Vibrations | None = None


def with_dynamics(record: FitRecord, free: FreeFit, data: Observations, method: Method) -> FitRecord:
    """Return the record of a measurement, completed by the fit of the dynamics."""
    by_likelihood = method not in (*PAPER_METHODS, "volterra")  # only those allow for rounding
    return replace(
        record,
        method=("overdamped" if free.lags else "marginal") if by_likelihood else cast(Estimator, method),
        tau=free.frames.tau,
        dt=data.dt,
        frames=free.frames.count // data.images,
        samples=int(free.frames.samples.max()) + 1,
        mass_source=free.mass_source,
        converged=free.converged,
        history=free.history,
        choices=(*_describe_model(free, data.steps * by_likelihood), *record.choices),
        noise=tuple(data.noise.tolist()),
        lags=free.lags,
    )


def describe_runs(runs: Runs, fitted: int, measured: Measurement, method: str) -> list[str]:
    """Return a sentence for what the runs were taken to be. The dynamics of `fitted` of them were fitted."""
    kinds, lines = runs.kinds[runs.unbiased].tolist(), []
    proved = max(measured.stationary - kinds.count("equilibrium") - kinds.count("window"), 0)
    if profile := measured.profile:
        lines.append(
            f"measured: F by {' and '.join(profile.methods)} in {profile.islands.max()} region(s), and held there"
        )
    if proved:
        lines.append(
            f"equilibrium: {proved} undeclared run(s) prove stationary, and count as at equilibrium in the wells that "
            "they pass between"
        )
    if fitted and (undeclared := kinds.count("") - proved):
        lines.append(
            f"equilibrium: {undeclared} undeclared run(s) count as at equilibrium, as this method requires"
            if method == "volterra"
            else f"shots: {undeclared} undeclared run(s) count as independent starts from equilibrium"
        )
    if chained := kinds.count("chain"):
        lines.append(f"chains: {chained} runs are shots of chains, so errors come from blocks")
    if measured.swaps:
        lines.append(
            f"swaps: the runs jump every {measured.swaps:g} ps as replicas do, so the dynamics are fitted between the "
            "jumps"
        )
    if 0 < fitted < len(runs):
        lines.append(
            f"dynamics: from {fitted} of the {len(runs)} runs; the others have another frame spacing or are declared "
            "to serve the profile alone"
        )
    return lines


def _describe_model(found: FreeFit, steps: np.ndarray) -> tuple[str, ...]:
    """Return a sentence for each choice. The values are rounded to `steps`."""
    dynamics, tau, reasons, vibrations = found.posterior.dynamics, found.frames.tau, found.reasons, found.vibrations
    layout = dynamics.layout
    memory = f"{layout.hidden} hidden variable(s), {' + '.join(layout.modes)}" if layout.hidden else "none"
    mass = _SOURCES[found.mass_source] + ", depends on position" * bool((dynamics.bare or dynamics).mass_weighting)
    mass_reasons = "; ".join(reasons[key] for key in ("mass", "topology") if reasons.get(key))
    lines = [
        f"tau: {tau:g} ps ({reasons.get('tau', _ASKED)})",
        f"memory: {memory} ({reasons.get('memory', _ASKED)})",
        f"friction: {'depends on position' if layout.shape_cells else 'constant'} ({reasons.get('friction', _ASKED)})",
        f"mass: {mass}" + (f" ({mass_reasons})" if mass_reasons else ""),
    ]
    if layout.overdamped:
        lines[1:] = ["inertia: none, so the model is overdamped", lines[2].replace("friction", "diffusion", 1)]
    if vibrations:
        parted = f"what is faster than {vibrations.cut or 0:.3g} rad/ps is filtered out as vibrations"
        folded = (
            f"frames {math.pi / vibrations.frequencies[-1]:.2g} ps apart do not resolve the vibrations that cause it"
        )
        how = f"by equipartition ({reasons['effective mass']})" if reasons["effective mass"] else "fitted"
        lines.append(f"effective mass: {how}; {parted if vibrations.cut else folded}")
    if steps.any() and not layout.overdamped:
        lines.append(f"noise: the values are rounded to {_listed(steps)}, which the fit allows for")
    if layout.noisy:
        deviation = np.exp(dynamics.block("noise") / 2) * dynamics.domain.width
        lines.append(
            f"noise: fitted, with a standard deviation of {_listed(deviation)} ({reasons.get('noise', _ASKED)})"
        )
    cells = " by ".join(map(str, layout.energy_cells))
    profile = f"profile: a spline of {cells} intervals, smoothed as far as the evidence favours"
    return (*lines, profile + (f" ({reasons['profile']})" if "profile" in reasons else ""))


def _listed(values: np.ndarray) -> str:
    return " and ".join(f"{value:.3g}" for value in values)
