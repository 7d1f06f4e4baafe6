"""Joining ensembles: what they must agree on, what the joined one holds, and which of its runs are copies."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..errors import InputError
from .fields import EnsembleLike, Fields, biases_of
from .topology_mass import TopologyMass

_T = TypeVar("_T")
SAME_SPACING = 1e-4  # relative difference below which two frame spacings are one
_FEWEST_FRAMES, _FEWEST_VALUES = 20, 5  # by which a run is known as a copy


def joined_fields(parts: Sequence[EnsembleLike]) -> Fields:
    """Return the arguments of the ensemble that holds the runs of all parts."""
    _agreed(parts, "number of CVs", [part.n_cvs for part in parts])
    axes = range(parts[0].n_cvs)
    for axis in axes:
        _agreed(parts, "period", [part.periods[axis] or "none" for part in parts])
    units = [_agreed(parts, "unit", [part.units[axis] or None for part in parts]) or "" for axis in axes]
    spacings = np.concatenate([part.spacings for part in parts])
    for spacing in np.unique(spacings):
        spacings[abs(spacings - spacing) <= SAME_SPACING * spacing] = spacing
    shots: list[int] = []
    for part in parts:
        shots.extend(np.unique(part.shots, return_inverse=True)[1] + max(shots, default=-1) + 1)
    basins = {part.basins for part in parts} - {None}
    return Fields(
        runs=[run for part in parts for run in part.runs],
        dt=list(spacings),
        period=parts[0].periods,
        names=parts[0].names,
        units=units,
        temperature=_agreed(parts, "temperature", [part.temperature for part in parts]),
        shots=shots,
        directions=np.concatenate([part.directions for part in parts]),
        origins=[origin for part in parts for origin in part.origins],
        basins=basins.pop() if len(basins) == 1 else None,
        bias=[bias for part in parts for bias in biases_of(part)],
        bias_columns=list(dict.fromkeys(name for part in parts for name in part.bias_columns)),
        topology_mass=_joined_mass([part.topology_mass for part in parts if not all(part.profile_only)]),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        kinds=[kind for part in parts for kind in part.kinds],
        start_bias=[bias for part in parts for bias in part.start_bias],
        profile_only=[flag for part in parts for flag in part.profile_only],
        bias_marks=list(dict.fromkeys(mark for part in parts for mark in part.bias_marks)),
        assumed=list(dict.fromkeys(line for part in parts for line in part.assumed)),
        rotamers=list(dict.fromkeys(entry for part in parts for entry in part.rotamers)),
    )


def copies_among(ensemble: EnsembleLike) -> dict[int, int]:
    """Return, for each run that repeats an earlier one in every frame, the index of that one.

    Short runs of rounded values, and runs that hardly move, can agree by chance.
    """
    firsts: dict[tuple[int, bytes], list[int]] = {}
    copies = {}
    for index, run in enumerate(ensemble.runs):
        alike = firsts.setdefault((len(run), run[-_FEWEST_FRAMES:].tobytes()), [])
        first = next((other for other in alike if np.array_equal(run, ensemble.runs[other])), None)
        if first is None:
            alike.append(index)
            continue
        precise = ensemble.origins[first] != ensemble.origins[index] and (run != run.round(4)).any()
        if len(np.unique(run)) >= _FEWEST_VALUES and (len(run) >= _FEWEST_FRAMES or precise):
            copies[index] = first
    return copies


def _agreed(parts: Sequence[EnsembleLike], what: str, values: list[_T | None]) -> _T | None:
    """Return the value that all parts share, passing over those that give None."""
    known = [(part, value) for part, value in zip(parts, values, strict=True) if value is not None]
    for part, value in known:
        first_part, first = known[0]
        close = isinstance(value, float) and isinstance(first, float) and abs(value - first) <= 1e-5 * first
        if value != first and not close:
            raise InputError(f"the {what} differs: {first} in {first_part.source}, {value} in {part.source}")
    return known[0][1] if known else None


def _joined_mass(masses: list[TopologyMass | None]) -> TopologyMass | None:
    known = [mass for mass in masses if mass]
    if not known:
        return None
    widest = max(known, key=lambda mass: np.ptp(mass.positions, axis=0).prod())
    exact = all(mass and mass.exact and _same_mass(mass, widest) for mass in masses)
    positions = np.concatenate([mass.positions for mass in known])
    return TopologyMass(positions, np.concatenate([mass.inverse for mass in known]), bool(exact))


def _same_mass(first: TopologyMass, second: TopologyMass) -> bool:
    """Tell whether two masses agree within their scatter, in the samples that are each other's nearest in the CVs."""
    from scipy.spatial import KDTree

    span = np.ptp(np.concatenate([first.positions, second.positions]), axis=0)
    ours, theirs = (mass.positions / np.where(span > 0, span, 1.0) for mass in (first, second))
    there, back = KDTree(theirs).query(ours)[1], KDTree(ours).query(theirs)[1]
    mutual = np.flatnonzero(back[there] == np.arange(len(ours)))
    if not len(mutual):
        return False
    one, other = (np.einsum("faa->fa", inverse) for inverse in (first.inverse[mutual], second.inverse[there[mutual]]))
    size, error = other.mean(axis=0), (one - other).std(axis=0) / np.sqrt(len(mutual))
    return bool((abs(one.mean(axis=0) - size) <= np.minimum(0.01 * size + 3 * error, 0.1 * size)).all())
