"""From the CV flags to featurizers, and from the trajectory flags to an ensemble."""

from argparse import Namespace
from collections.abc import Sequence
from typing import TypedDict

from MDAnalysis import AtomGroup, Universe

from ..cvs import (
    RMSD,
    Angle,
    AxisDistance,
    ComDistance,
    Coordination,
    Dihedral,
    Featurizer,
    LinearCombination,
    RadiusOfGyration,
)
from ..cvs.copies import Each
from ..cvs.groups import described
from ..ensemble import Ensemble
from ..errors import InputError
from ..io import load_universe, read_index, select
from ..io.biases import ForceFiles
from ..io.topology import Index
from ..io.tpr import system_of
from ..shooting import ShootingAnalysis
from .console import show_notes

_NAMES = {"gyration": "radius of gyration", "rmsd": "RMSD"}


class _Common(TypedDict):
    name: str
    pbc: bool
    each: Each | None


def featurizers(
    flags: Sequence[tuple[str, Sequence[str]]],
    universe: Universe,
    index: Index = None,
    *,
    r0: float | None = None,
    each: Each | None = None,
    weighted: bool = True,
    pbc: bool = True,
) -> list[Featurizer]:
    """Return a CV for each flag, given as its name and its words. Those of one kind are numbered."""

    def build(kind: str, words: Sequence[str], name: str) -> Featurizer:
        groups = [select(universe, text, index) for text in _selections(kind, words)]
        common: _Common = {"name": name, "pbc": pbc, "each": each}
        if kind == "distance":
            return ComDistance(groups[0], groups[1], **common)
        if kind == "axis-distance":
            return AxisDistance(groups[0], groups[1], words[0], name=None if name == kind else name, pbc=pbc, each=each)
        if kind == "gyration":
            return RadiusOfGyration(groups[0], weighted=weighted, **common)
        if kind == "rmsd":
            return RMSD(groups[0], _reference(words[1], words[0], groups[0]), weighted=weighted, **common)
        if kind != "coordination":
            return (Angle if kind == "angle" else Dihedral)(*groups, **common)
        if len(groups) > 2 or r0 is None:
            raise InputError("--coordination takes one or two selections, and needs --r0")
        return Coordination(groups[0], groups[1] if groups[1:] else None, r0, **common)

    kinds = [kind for kind, _ in flags]
    if not weighted and not {"gyration", "rmsd"}.intersection(kinds):
        raise InputError("--unweighted applies only to --gyration and --rmsd")
    return [
        build(kind, words, f"{kind} {number}" if kinds.count(kind) > 1 else _NAMES.get(kind, kind))
        for number, (kind, words) in enumerate(flags, start=1)
    ]


def cvs_of(options: Namespace, universe: Universe, each: Each | None = None) -> list[Featurizer]:
    """Return the CVs that the flags name, by default with one copy of each."""
    settings = {"r0": options.r0, "weighted": not options.unweighted, "pbc": not options.no_pbc}
    cvs = featurizers(options.cvs, universe, options.index, each=each, **settings)
    if odd := [row for row in options.combine or () if len(row) != len(cvs)]:
        raise InputError(f"--combine needs a coefficient for each of the {len(cvs)} CV flag(s), not {len(odd[0])}")
    return [LinearCombination(cvs, row) for row in options.combine or ()] or cvs


def picks_of(options: Namespace, universe: Universe) -> list[str]:
    """Return a line for each selection of the CV flags that says which atoms it picks, numbered as in a gro file."""
    system = system_of(universe)
    texts = dict.fromkeys(text for kind, words in options.cvs for text in _selections(kind, words))
    groups = {text: select(universe, text, options.index) for text in texts}
    return [f"{text!r} picks {described(group, system.resids if system else None)}" for text, group in groups.items()]


def project_trajectories(options: Namespace, begin: float, forces: ForceFiles) -> Ensemble:
    """Return the ensemble of the trajectories and CVs that the flags name, without the first `begin` ps of each run."""
    if not (options.topology and options.trajectories and options.cvs):
        raise InputError("trajectories need a topology (-s), files (-f) and a CV such as --distance")
    universe, index = load_universe(options.topology), read_index(options.index) if options.index else None
    options = Namespace(**vars(options) | {"index": index})
    cvs = cvs_of(options, universe, options.each)
    passed = "basins", "dt", "temperature", "stored", "frozen", "workers", "scheduler", "cache", "skip_unreadable"
    settings = {name: getattr(options, name) for name in passed}
    analysis = ShootingAnalysis(cvs, options.trajectories, begin=begin, index=index, forces=forces, **settings)
    picks = picks_of(options, universe)
    show_notes(picks)  # before the work, which a wrong selection would waste
    ensemble: Ensemble = analysis.run().results.ensemble
    return ensemble.replace(notes=[*picks, *ensemble.notes])


def _selections(kind: str, words: Sequence[str]) -> Sequence[str]:
    return {"axis-distance": words[1:], "rmsd": words[:1]}.get(kind, words)


def _reference(path: str, selection: str, group: AtomGroup) -> Universe | AtomGroup:
    """Return a structure with the topology's atoms or the group's; of any other, what the same selection picks."""
    structure = load_universe(path)
    return (
        structure if len(structure.atoms) in (len(group.universe.atoms), len(group)) else select(structure, selection)
    )
