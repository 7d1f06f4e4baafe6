"""The paper's likelihood as a function of the friction, as in its Figure 1."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...ensemble import Ensemble
from ...errors import InputError, positive
from ...model import Model
from ...sampling.checks import check_length, check_motion
from ...sampling.runs import unwrapped_runs
from ..observations.frames import Frames
from .likelihood import PaperLikelihood
from .moments import Moments


def paper_likelihood_curve(
    ensemble: Ensemble, model: Model, frictions: ArrayLike, held: float = 0.0, tau: float | None = None
) -> np.ndarray:
    """Evaluate the paper's likelihood at constant frictions.

    Parameters
    ----------
    ensemble : Ensemble
        Of one CV.
    model : Model
        Gives the free energy and the mass.
    frictions : array_like
        In 1/ps.
    held : float
        The friction in 1/ps that sets the correction; 0 means none.
    tau : float, optional
        In ps; by default the frame spacing.

    Returns
    -------
    ndarray
        Minus the log-likelihood per frame, up to a constant, for each friction.

    References
    ----------
    D. D. Girardier, H. Vroylandt, S. Bonella and F. Pietrucci, "Correcting systematic parametrization errors in
    underdamped Langevin models of molecular dynamics trajectories".

    Examples
    --------
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> curve = paper_likelihood_curve(examples.shots(), model, [0.5, 5.0, 50.0], held=5.0)
    >>> int(curve.argmin())
    1
    """
    check_motion(ensemble)
    if model.n_cvs > 1 or ensemble.n_cvs > 1:
        raise InputError("the paper's likelihood handles one CV")
    stride = 1 if tau is None else ensemble.stride_of(tau)
    check_length(ensemble, stride)
    dynamics = model.dynamics.with_layout(replace(model.dynamics.layout, modes=(), shape_cells=None))
    frames = Frames.of(model.completed(ensemble), unwrapped_runs(ensemble), dynamics.domain, stride, np.zeros(1))
    moments = Moments(frames, dynamics)
    likelihood = PaperLikelihood(moments, dynamics, np.zeros(dynamics.layout.size, dtype=bool))

    def with_friction(friction: float) -> np.ndarray:
        return dynamics.with_blocks(friction=np.log([positive(friction, "a friction")])).parameters

    likelihood.held = with_friction(held) if held else None
    return np.array([likelihood.value(with_friction(friction)) for friction in np.ravel(frictions)]) / moments.count
