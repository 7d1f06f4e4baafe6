"""The system and its CV, and the CV of whatever a job leaves in the campaign's folder."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Literal

import numpy as np

from ..cvs import Angle, AxisDistance, Distance, Featurizer
from ..ensemble import Ensemble, HarmonicBias
from ..ensemble.fields import Kind
from ..errors import InputWarning, warn
from ..io.paths import Paths
from ..io.trajectory import read_frames
from ..sampling.flux import first_exit
from ..shooting import ShootingAnalysis
from ..shooting.outcomes import around
from ..shooting.torsions import Torsions
from ..units import BOLTZMANN
from .engine.md import STRUCTURE, Engine, State, point_file, read_states
from .manifest import Outcome

Half = Literal["fwd", "bwd"]
HALVES: tuple[Half, Half] = "fwd", "bwd"
STORED_GROUP, CV_GROUP = "mdlangevin_stored", "mdlangevin_cv"
POINT_GROUP = "mdlangevin_point{}".format
Declared = tuple[Kind, HarmonicBias | None]
"""What a shot is, and the umbrella under which its start was drawn."""

_users_code = Lock()  # a CV of the user's own need not be safe in threads


@dataclass(frozen=True, eq=False)
class System:
    """What is simulated, and what is measured. The first CV steers the campaign.

    Shots keep the `stored` atoms, and `frozen` tells for each atom and axis whether it is held still. The `torsions`
    next to the CVs are watched.
    """

    engine: Engine
    cvs: list[Featurizer]
    basins: tuple[float, float]
    stored: np.ndarray
    frozen: np.ndarray
    torsions: Torsions

    @property
    def cv(self) -> Featurizer:
        """The first CV."""
        return self.cvs[0]

    @property
    def cv_atoms(self) -> np.ndarray:
        """The atoms on which the CVs depend."""
        return np.unique(np.concatenate([cv.indices for cv in self.cvs]))

    @property
    def step(self) -> float:
        """The time step in ps."""
        return self.engine.mdp.step

    @property
    def width(self) -> float:
        """The distance between the borders of the basins."""
        return self.basins[1] - self.basins[0]

    def steps(self, time: float) -> int:
        """Return the number of steps, one at least, in so many ps."""
        return max(1, round(time / self.step))

    def state(self, name: str) -> State:
        """Return the point of a job."""
        return read_states(point_file(self.engine.folder, name))[0]

    def values(self, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """Return the CV of frames of its atoms. A periodic one is unwrapped, and starts near the basins' borders."""
        return around(_computed(self.cv, positions, boxes), self.basins, self.cv.period)

    def value_of(self, state: State) -> float:
        """Return the CV in a state."""
        return float(self.values(state.x[None, self.cv.indices], state.box[None])[0])

    def value_at(self, name: str) -> float:
        """Return the CV at the point of a job."""
        return self.value_of(self.state(name))

    def cvs_along(self, path: Path, atoms: np.ndarray) -> np.ndarray:
        """Return all CVs, (frames, cvs), along an xtc file of these atoms. The first is as `values` gives it."""
        wanted = self.cv_atoms
        blocks = read_frames(str(path), str(path), len(atoms), lambda _: np.searchsorted(atoms, wanted), [])
        found = np.vstack(
            [
                np.transpose(
                    [_computed(cv, one.positions[:, np.searchsorted(wanted, cv.indices)], one.boxes) for cv in self.cvs]
                )
                for one in blocks
            ]
        )
        found[:, 0] = around(found[:, 0], self.basins, self.cv.period)
        return found

    def halves(self, name: str) -> list[np.ndarray]:
        """Return the first CV along both halves of a job's shot."""
        return [self.cvs_along(half_file(self.engine.folder, name, half), self.stored)[:, 0] for half in HALVES]

    def shots(self, declared: Mapping[str, Declared]) -> Ensemble:
        """Return the shots of these jobs, in this order, so that those of one chain stay neighbours."""
        files = {half_file(self.engine.folder, name, half): declared[name] for name in declared for half in HALVES}
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            ensemble = self.project_files(list(files), ours=True)
        by_name = {path.name: entry for path, entry in files.items()}
        kinds, umbrellas = zip(*(by_name[Path(origin).name] for origin in ensemble.origins), strict=True)
        return ensemble.replace(kinds=kinds, start_bias=umbrellas, notes=list(map(warn, ensemble.notes)))

    def project_files(self, files: Paths, ours: bool = False) -> Ensemble:
        """Project trajectories, which hold the `stored` atoms if they are `ours`. They are cut off at the `limits`."""
        analysis = ShootingAnalysis(
            self.cvs,
            files,
            temperature=self.engine.temperature,
            stored=STORED_GROUP if ours else None,
            index={STORED_GROUP: self.stored} if ours else None,
            forces=False if ours else None,
            frozen=self.frozen if self.frozen.any() else False,
            verbose=False,
        )
        ensemble: Ensemble = analysis.run().results.ensemble
        low, high = self.limits()
        values = np.concatenate([np.reshape(run, (len(run), -1))[:, 0] for run in ensemble.runs])
        ensemble = ensemble.within(low, high) if values.min() < low or values.max() > high else ensemble
        return ensemble.replace(basins=self.basins)

    def outcome(self, run: np.ndarray) -> tuple[Outcome, int]:
        """Return the basin that a run enters first, and the frame at which it does; or else the number of frames."""
        frame, side = first_exit(run, self.basins, None)
        return ("A" if side < 0 else "B", frame) if side else ("uncommitted", len(run))

    def thermal_speed(self, name: str) -> float:
        """Return the CV's rms velocity at a point, as if no bond were constrained."""
        state, inverse = self.state(name), self.engine.inverse_masses
        gradient = self.cv.gradient(state.x[None, self.cv.indices], state.box[None].astype(float))
        # A virtual site moves about like an atom.
        inverse = np.where((inverse > 0) | self.frozen, inverse, 1 / np.mean(1 / inverse[inverse > 0]))
        mobility = np.nan if gradient is None else (gradient[0] ** 2 * inverse[self.cv.indices]).sum()
        return float(np.sqrt(BOLTZMANN * self.engine.temperature * mobility))

    def limits(self) -> tuple[float, float]:
        """Return the values beyond which the CV has no meaning: for a distance, a little under half the box."""
        if not isinstance(self.cv, Distance | AxisDistance):
            return (0.0, np.pi) if isinstance(self.cv, Angle) else (-np.inf, np.inf)
        axes = ["xyz".index(axis) for axis in (self.cv.axes if isinstance(self.cv, AxisDistance) else "xyz")]
        sides = np.linalg.norm(self.state(STRUCTURE).box[axes][:, axes], axis=1)
        half = float(np.floor(49 * sides.min()) / 100) if self.cv.pbc else np.inf
        return -half if len(axes) == 1 else 0.0, half


def half_file(folder: Path, name: str, half: Half) -> Path:
    """Return the xtc of one half of a job's shot."""
    return folder / f"{name}_{half}.xtc"


def _computed(cv: Featurizer, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    with nullcontext() if cv.is_compiled else _users_code:
        return np.asarray(cv.compute(np.ascontiguousarray(positions), boxes.astype(float)), dtype=float)
