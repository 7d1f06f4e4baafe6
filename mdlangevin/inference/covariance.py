"""The two covariances of fitted parameters."""

import numpy as np


def sandwich(slope: np.ndarray, scores: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the covariance that the scatter of the samples' scores implies, whether the model holds or not.

    `slope` is the derivative of their sum by the parameters, and `precision` that of the prior.
    """
    scatter = scores - scores.mean(axis=0)
    inverse = np.linalg.inv(slope + precision)
    return inverse @ (scatter.T @ scatter * len(scores) / max(len(scores) - 1, 1) + precision) @ inverse.T


def embedded(covariance: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the covariance over all parameters, with zeros for the fixed ones."""
    full = np.zeros((len(free), len(free)))
    scale = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    variances, axes = np.linalg.eigh(0.5 * (covariance + covariance.T) / np.outer(scale, scale))
    root = scale[:, None] * axes * np.sqrt(np.abs(variances))  # rounding can turn a barely determined one negative
    full[np.ix_(free, free)] = root @ root.T
    return full
