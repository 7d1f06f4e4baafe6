"""The equations of motion: their profiles, their parameters and their simulation. Arrays in, arrays out.

Each CV is mapped onto the unit interval, as u, and a mass that depends on position is then removed by mass weighting.
In that coordinate y, with w the velocity in thermal units, s the hidden variables and z = (w, s)::

    dy = L w dt
    dz = (-L^T grad U(y), 0) dt - M(y) z dt + noise of covariance (M + M^T) dt

U is in kT and ``L L^T`` is kT over the mass. Whatever M is, the equilibrium is ``exp(-U - z.z / 2)``.
"""

from .domain import Domain, Position
from .equations import Dynamics
from .layout import EXPONENTIAL, OSCILLATING, Layout
from .splines import Basis
from .uncertainty import Alternative, Estimate, Posterior

__all__ = [
    "EXPONENTIAL",
    "OSCILLATING",
    "Alternative",
    "Basis",
    "Domain",
    "Dynamics",
    "Estimate",
    "Layout",
    "Position",
    "Posterior",
]
