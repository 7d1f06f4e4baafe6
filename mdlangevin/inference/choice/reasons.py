"""What a fit chose and why, in sentences."""

import math

import numpy as np

from ...ensemble import Ensemble
from ...ensemble.fields import biases_of
from ...sampling.measurement import Measurement
from .default import Choice

_ASKED = "as asked"
_SOURCES = {
    "given": "given",
    "topology": "from the topology",
    "equipartition": "from equipartition",
    "fitted": "fitted by the marginal likelihood",
    "none": "none",
}


def describe_runs(ensemble: Ensemble, moving: Ensemble | None, measured: Measurement) -> tuple[str, ...]:
    """Return a sentence for what the runs were taken to be. `moving` are those whose dynamics were fitted."""
    unbiased = [kind for kind, bias in zip(ensemble.kinds, biases_of(ensemble), strict=True) if not bias]
    proved = measured.stationary - unbiased.count("equilibrium") - unbiased.count("window")
    shots, chained, profile = unbiased.count("") - max(proved, 0), unbiased.count("chain"), measured.profile
    lines = {
        f"measured: F by {' and '.join(profile.methods)} in {profile.islands.max()} region(s), and held there"
        if profile
        else "": profile,
        f"equilibrium: {proved} undeclared run(s) prove stationary, and count as at equilibrium in the wells that they "
        "pass between": proved > 0,
        f"shots: {shots} undeclared run(s) count as independent starts from equilibrium": shots and moving,
        f"chains: {chained} runs are shots of chains, so errors come from blocks": chained,
        f"swaps: the runs jump every {measured.swaps or 0:g} ps as replicas do, so the dynamics are fitted between the "
        "jumps": measured.swaps,
        f"dynamics: from {len(moving or ())} of the {len(ensemble)} runs; the others have another frame spacing or are "
        "declared to serve the profile alone": moving and len(moving) < len(ensemble),
    }
    return tuple(line for line, holds in lines.items() if holds)


def describe_model(found: Choice, steps: np.ndarray) -> tuple[str, ...]:
    """Return a sentence for each choice. A choice with no entry in its `reasons` was the user's."""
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
