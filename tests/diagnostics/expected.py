"""The standard errors that runs of the double well allow, from their Fisher information and the true model alone."""

import numpy as np

SLACK = 1.2  # a fit also has to find its other parameters, and sees no velocities


def barrier_error(runs, friction):
    """Of F(0) - F(-1). In a time t the force is known to the root of 2 friction / t, and the barrier sums it."""
    counts, edges = np.histogram(np.concatenate(runs.runs), 10, (-1, 0))
    return np.sqrt(np.sum(np.diff(edges) ** 2 * 2 * friction / (counts * runs.dt)))


def variance_error(runs, tau):
    """The relative error of a friction or a diffusion coefficient: that of the variance of so many normal steps."""
    return np.sqrt(2 * tau / (runs.n_frames * runs.dt))
