"""Estimators: the marginal likelihood, and the corrected and uncorrected likelihoods of Girardier et al."""

from .fitting import fit

__all__ = ["fit"]
