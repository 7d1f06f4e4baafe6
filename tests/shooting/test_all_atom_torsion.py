"""From GROMACS to a profile, for a torsion whose atoms carry constrained hydrogens and vibrate fast."""

import subprocess

import numpy as np
import pytest

import mdlangevin as ml

from ..campaign.conftest import needs_gromacs
from .files import SAMPLES, project

BARRIER = 2.69  # kT, from the histogram of `gmx angle` over 2 ns


@pytest.mark.slow
@needs_gromacs
def test_the_three_wells_of_an_all_atom_butane(tmp_path):
    inputs = [f"{SAMPLES}/alkane/{name}" for name in ("md.mdp", "conf.gro", "topol.top")]
    for arguments in (
        ["grompp", "-f", inputs[0], "-c", inputs[1], "-p", inputs[2], "-o", "run.tpr", "-maxwarn", "2"],
        ["mdrun", "-nt", "1", "-deffnm", "run"],
    ):
        subprocess.run(["gmx", *arguments], cwd=tmp_path, check=True, capture_output=True)
    cv = ml.Dihedral(ml.load_universe(tmp_path / "run.tpr").atoms[:4])
    model = ml.fit(project(cv, tmp_path / "run.xtc", temperature=300))
    for well in (np.pi / 3, np.pi):
        barrier = model.free_energy_difference(well, 2 * np.pi / 3)
        assert abs(barrier.value - BARRIER) < 3 * barrier.error < 1.8
