"""The user's files, CV and own shots: checked against each other, and against what the campaign has run so far."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from MDAnalysis import Universe
from scipy.sparse.csgraph import connected_components

from ..cvs import Featurizer
from ..cvs.groups import bond_graph
from ..ensemble import Ensemble
from ..ensemble.bias import nearest
from ..ensemble.fields import biases_of
from ..errors import InputError
from ..io import load_universe, read, read_index
from ..io.paths import Paths, expand
from ..runtime.files import write_text
from ..shooting.torsions import neighbouring_torsions
from .engine.gromacs import Build, warnings_of
from .engine.md import STRUCTURE, Engine, point_file, read_states
from .engine.mdp import Mdp
from .engine.setup import DraftSetup, Inputs, has_position_restraints
from .manifest import Manifest
from .pull import Pullable
from .system import CV_GROUP, POINT_GROUP, STORED_GROUP, System

CVs = Featurizer | Sequence[Featurizer]

_TRAJECTORIES = ".xtc", ".trr"


def prepare(
    inputs: Inputs,
    cv: CVs | Callable[[Universe], CVs],
    basins: tuple[float, float],
    temperature: float | None,
    manifest: Manifest,
    build: Build,
) -> System:
    """Check the inputs with grompp, and keep in setup/ a copy of them that needs no other file."""
    folder, files, mdp = manifest.folder.absolute(), inputs.files, Mdp.read(Path(inputs.mdp))
    draft = DraftSetup(folder / "scratch" / "setup", inputs, mdp, build)
    printed, processed = draft.preprocess()
    rules = b"\n".join(line for line in processed.splitlines() if not line.startswith(b";"))
    manifest.agree(
        {
            "structure": _checksum(files["-c"].read_bytes()),
            "topology": _checksum(rules),
            "mdp file": _checksum(mdp.text({}).encode()),
            "index file": _checksum(files["-n"].read_bytes()) if "-n" in files else None,
            "reference of the restraints": _checksum(files["-r"].read_bytes()) if inputs.reference else None,
            "pair of basins": list(basins),
        }
    )
    notes = [*(f"grompp warns: {text}" for text in warnings_of(printed)), *_restraint_warnings(inputs, processed)]
    setup, structure = folder / "setup", f"conf{files['-c'].suffix}"
    reference = f"reference{files['-r'].suffix}"
    if not (manifest.jobs and setup.is_dir()):
        draft.keep(processed, {structure: files["-c"], reference: files["-r"]}, setup)
    elif not draft.agrees_with(setup / "topol.top"):
        notes.append(f"{setup / 'topol.top'}: it does not give the energy of {inputs.topology}; use a new folder")

    universe = load_universe(setup / "topol.tpr")
    with warnings.catch_warnings(action="ignore"):  # of two groups with one name, grompp too takes the first
        groups = read_index(setup / "groups.ndx")
    masses, frozen = universe.atoms.masses[:, None], mdp.frozen(groups, len(universe.atoms))
    inverse = np.divide(1.0, masses, out=np.zeros(frozen.shape), where=(masses > 0) & ~frozen)
    baths = mdp.thermostat(groups, np.sum(~frozen, axis=1) > 0)
    temperature, cvs = mdp.temperature(baths, temperature), _on_topology(cv, universe)
    names = structure, reference if (setup / reference).exists() else structure
    engine = Engine(folder, build.program, build.one_core(exact=True), mdp, *names, inverse, temperature)
    state = read_states(point_file(folder, STRUCTURE))[0]
    torsions = neighbouring_torsions(universe, cvs, state.x, state.cell)
    system = System(engine, cvs, basins, _molecules_of(cvs, universe), frozen, torsions)
    atoms = np.concatenate([one.required for one in cvs]).tobytes()
    described = f"{cvs[0].name} of atoms {_checksum(atoms)}, {system.value_at(STRUCTURE):.4g} at first"
    manifest.agree({"temperature": temperature, "CV": described})
    _check_cv(system)
    _write_index(system, groups)
    manifest.notes = [*notes, *mdp.cautions(baths)]
    manifest.save()
    return system


def shots_to_join(system: System, given: Paths | Ensemble) -> Ensemble:
    """Return a user's shots, from trajectories or CV files, or refuse them unless they can be of this system's CV."""
    cvs, temperature = system.cvs, system.engine.temperature
    if isinstance(given, Ensemble):
        ensemble = given
    elif all(Path(name).suffix.lower() in _TRAJECTORIES for name in expand(given, [])):
        ensemble = system.project_files(given)
    else:
        ensemble = read(given)
    if ensemble.n_cvs != len(cvs):
        raise InputError(f"{ensemble.source}: it has {ensemble.n_cvs} CV(s), and the windows {len(cvs)}")
    for cv, unit, period in zip(cvs, ensemble.units, ensemble.periods, strict=True):
        if unit not in ("", cv.unit) or (period and not np.isclose(period, cv.period or 0.0, rtol=1e-4)):
            own = f"in {unit}" if unit not in ("", cv.unit) else f"periodic in {period:.4g}"
            raise InputError(f"{ensemble.source}: its CV is {own}, so it is not the {cv.name} of the windows")
    if not np.isclose(ensemble.temperature or temperature, temperature):
        raise InputError(
            f"{ensemble.source}: it was run at {ensemble.temperature:g} K, and the mdp has {temperature:g}"
        )
    starts = np.array(
        [np.ravel(run)[0] for run, bias in zip(ensemble.runs, biases_of(ensemble), strict=True) if not bias]
    )
    if not (abs(nearest(starts - sum(system.basins) / 2, system.cv.period)) < system.width / 2).any():
        raise InputError(
            f"{ensemble.source}: no unbiased run starts between the basins, {system.basins[0]:g} and "
            f"{system.basins[1]:g} {system.cv.unit}; are these shots of the same CV, in that unit?"
        )
    periods, units = [cv.period for cv in cvs], [cv.unit for cv in cvs]
    return ensemble.replace(period=periods, units=units, temperature=temperature, basins=system.basins)


def _restraint_warnings(inputs: Inputs, processed: bytes) -> list[str]:
    """Return a warning on position restraints that may not be meant, or on a reference for none."""
    if has_position_restraints(processed) == (inputs.reference is not None):
        return []
    if inputs.reference is not None:
        return [f"{inputs.reference}: the topology has no position restraints, so this reference has no effect"]
    return [
        f"{inputs.topology} with {inputs.mdp}: position restraints are on, and hold the atoms to {inputs.structure}. "
        "They change the barrier and the rate. If they are left from equilibration, take their define (such as "
        "-DPOSRES) out of the mdp file; if they are meant, give their reference with -r"
    ]


def _check_cv(system: System) -> None:
    (low, high), cv, basins = system.limits(), system.cv, system.basins
    if not (system.width < (cv.period or np.inf) and low < basins[0] and basins[1] < high):
        limit = f"one period of {cv.period:.4g}" if cv.period else f"{low:.4g} to {high:.4g}"
        limit += f" {cv.unit}" + ", a little under half the box" * (cv.unit == "nm")
        raise InputError(f"the basins {basins[0]:g} and {basins[1]:g} must lie within {limit}")
    if system.frozen[cv.indices].all():
        raise InputError(f"{system.engine.mdp.name}: it freezes every atom of {cv.name}")


def _on_topology(cv: CVs | Callable[[Universe], CVs], universe: Universe) -> list[Featurizer]:
    """Return the CVs. One of points that was built on a gro file is built again, with the true masses and bonds."""
    made = cv(universe) if callable(cv) and not isinstance(cv, Featurizer) else cv
    cvs = list(made) if isinstance(made, Sequence) else [made]
    if not 1 <= len(cvs) <= 2 or not all(isinstance(one, Featurizer) for one in cvs):
        raise InputError(f"the CV must be one or two featurizers, or a function that makes them, not {made!r}")
    for number, one in enumerate(cvs):
        if one.each:
            raise InputError(f"{one.name}: shots follow one molecule or pair, so the CV cannot have copies")
        if one.n_atoms != len(universe.atoms):
            raise InputError(f"{one.name}: its topology has {one.n_atoms} atoms, and the system {len(universe.atoms)}")
        if isinstance(one, Pullable) and one.universe is not universe:
            cvs[number] = one.on(universe)
    return cvs


def _molecules_of(cvs: list[Featurizer], universe: Universe) -> np.ndarray:
    """Return the atoms to store: whole molecules, since their constraints enter the mass."""
    atoms = np.unique(np.concatenate([cv.indices for cv in cvs]))
    if (bonds := bond_graph(universe)) is None:
        return atoms
    molecule = connected_components(bonds, directed=False)[1]
    return np.flatnonzero(np.isin(molecule, molecule[atoms]))


def _write_index(system: System, given: dict[str, np.ndarray]) -> None:
    setup, groups = system.engine.folder / "setup", given | {STORED_GROUP: system.stored, CV_GROUP: system.cv_atoms}
    if isinstance(system.cv, Pullable):
        groups |= {POINT_GROUP(number): group.ix for number, group in enumerate(system.cv.groups_of(), 1)}
    lines = (line for name, atoms in groups.items() for line in (f"[ {name} ]", *map(str, atoms + 1)))
    write_text(setup / "index.ndx", "\n".join(lines) + "\n")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
