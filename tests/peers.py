"""Other programs' estimators, as independent answers."""

import numpy as np

from mdlangevin.units import thermal_energy


def mbar_profile(windows, places, width, decorrelate=False):
    """pymbar's free energy in bins of this width around the places, from the first, with its asymptotic error."""
    import pymbar

    period = windows.period

    def apart(q, centre):
        return (q - centre + period / 2) % period - period / 2 if period else q - centre

    runs = list(windows.runs)
    if decorrelate:
        offsets = (apart(run, bias.centre) for run, bias in zip(runs, windows.bias, strict=True))
        kept = map(pymbar.timeseries.subsample_correlated_data, offsets)
        runs = [run[frames] for run, frames in zip(runs, kept, strict=True)]
    q = np.concatenate(runs)
    energies = [bias.spring / 2 * apart(q, bias.centre) ** 2 for bias in windows.bias]
    mbar = pymbar.MBAR(np.array(energies) / thermal_energy(windows.temperature), list(map(len, runs)))
    found = mbar.compute_perturbed_free_energies(np.array([1e3 * (abs(apart(q, at)) > width / 2) for at in places]))
    return found["Delta_f"][0], found["dDelta_f"][0]
