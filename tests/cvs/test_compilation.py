"""Each kernel is compiled once, whatever the data and the options."""

import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.cvs import coordination, geometry, periodic, whole
from mdlangevin.io.trajectory import xtc

from ..shooting.files import C60, universe_of


def forms(array):
    frozen = array.copy()
    frozen.flags.writeable = False
    unaligned = np.frombuffer(bytearray(1) + array.tobytes(), offset=1).reshape(array.shape)
    typed = [array.astype(kind) for kind in ("f4", ">f8", int)]
    return [array, frozen, unaligned, np.asfortranarray(array), array.repeat(2, axis=0)[::2], array.tolist(), *typed]


@pytest.mark.filterwarnings("ignore")
def test_one_signature_for_each_kernel():
    rng = np.random.default_rng(0)
    atoms = universe_of([12, 14, 16, 1], [(0, 1)]).atoms
    for cv in [
        ml.ComDistance(atoms[:2], atoms[2:], pbc=False),
        ml.Angle(atoms[:3]),
        ml.Dihedral(atoms),
        ml.RadiusOfGyration(atoms),
        ml.Coordination(atoms, r0=1),
        ml.Coordination(atoms[:1], atoms[1:], np.float32(0.5), np.int32(4), d0=1),
        ml.CustomCV(np.sum, atoms),
    ]:
        for frames, box in [(1, np.zeros((3, 3))), (3, 5 * np.eye(3)), (2, np.tril(np.full((3, 3), 4.0)))]:
            positions, boxes = rng.uniform(0, 9, (frames, len(cv.indices), 3)), np.array([box] * frames)
            for pair in zip(forms(positions), forms(boxes), strict=True):
                cv.compute(*pair)
                cv.gradient(*pair)
    wet = ml.load_universe(C60 / "solvated" / "run.tpr")
    for cv in (ml.ComDistance(*wet.residues[:2]), ml.Distance(wet.atoms[[-3, -6]])):
        for name in ("run.xtc", "run.trr"):
            ml.ShootingAnalysis(cv, C60 / "solvated" / name).run()
    kernels = [xtc.decode_frames, whole.whole_group, periodic.cells_of, periodic.nearest_images]
    for kernel in [*kernels, geometry._measure, coordination._count_contacts, whole._add_at]:
        assert len(kernel.signatures) == 1, kernel.signatures
