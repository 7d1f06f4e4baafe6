"""The real liquids of data/liquids, and the dipeptide, with their brute-force answers."""

import json
from pathlib import Path

import numpy as np

import mdlangevin as ml

FOLDER = Path(__file__).parents[1] / "data" / "liquids"
PEPTIDE = FOLDER.parent / "peptide" / "ala2_vacuum"


class Liquid:
    """One case: the shipped one of this name, or any folder of the same layout."""

    def __init__(self, case):
        self.folder = FOLDER / case
        vars(self).update(json.loads((self.folder / "reference.json").read_text()))
        q, energy, error = np.loadtxt(self.folder / "profile.dat").T
        between = (q - self.well) * (q - self.end) <= 1e-9
        self.positions, self.energy = q[between], energy[between]
        self.energy_error = error[between]
        self.far_barrier = self.barrier - np.interp(self.end, q, energy)
        self._mass = np.loadtxt(self.folder / "mass.dat").T

    def sets(self, *kinds):
        """There is one set of windows, which goes with every set of another kind."""
        files = [self.folder / f"{kind}.npy" for kind in kinds]
        if not all(file.exists() for file in files):
            return 0
        return min((len(np.load(file, mmap_mode="r")) for file in files if file.stem != "windows"), default=1)

    def mass(self, q):
        return np.interp(q, *self._mass, period=self.period)

    def ensemble(self, *kinds, index=0, topology=True):
        """Of "shots", "basins", "spread", "long" or "windows", or of several together."""
        parts = [self._runs(kind, index) for kind in kinds]
        runs = ml.Ensemble.concatenate(parts) if parts[1:] else parts[0]
        q = np.concatenate(runs.runs)[::17].astype(float)
        mass = ml.TopologyMass(q[:, None], 1 / self.mass(q)[:, None, None], exact=True) if topology else None
        return runs.replace(topology_mass=mass)

    def _runs(self, kind, index):
        stored, given = np.load(self.folder / f"{kind}.npy"), {"period": self.period, "temperature": self.temperature}
        if kind == "windows":
            bias = [ml.HarmonicBias(centre, self.windows["spring"]) for centre in self.windows["centres"]]
            return ml.Ensemble(stored, self.windows["dt"], bias=bias, **given)
        runs = stored[index].reshape(-1, stored.shape[-1])
        return ml.Ensemble(runs, self.dt, shots=None if kind == "long" else np.arange(len(runs)) // 2, **given)

    def deviations(self, model):
        """Of the barrier from the well and from the end, each with the error of model and reference together."""
        found = (model.free_energy_difference(start, self.top) for start in (self.well, self.end))
        return [
            ml.Estimate(each.value - truth, float(np.hypot(each.error, self.barrier_error)))
            for each, truth in zip(found, (self.barrier, self.far_barrier), strict=True)
        ]

    def rms(self, model):
        return np.std(model.free_energy(self.positions) - self.energy)

    def profile_deviations(self, model, count=8):
        """Of F at some places on the way, above the well, each with the error of model and reference together."""
        well = abs(self.positions - self.well).argmin()
        rows = np.setdiff1d(np.linspace(0, len(self.positions) - 1, count + 1).round().astype(int), well)
        found = [model.free_energy_difference(self.positions[well], self.positions[row]) for row in rows]
        values, errors = np.transpose([(each.value, each.error) for each in found])
        return ml.Estimate(values - self.energy[rows] + self.energy[well], np.hypot(errors, self.energy_error[rows]))

    @property
    def time(self):
        return ml.Estimate(self.mfpt, self.mfpt_error)

    def time_ratio(self, model):
        return model.mfpt(self.well, self.end, precision=0.05).value / self.mfpt if self.mfpt else np.nan
