"""`fit`, and the estimators behind it. `fitting.py` has the steps in order."""

from .estimators.corrected import paper_likelihood_curve
from .fitting import fit

__all__ = ["fit", "paper_likelihood_curve"]
