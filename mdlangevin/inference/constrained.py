"""The fit under the measured F: one model from a measured profile and a free fit.

Where F is measured it is held. The two are not weighted by their errors: a model that is wrong has a far sharper
likelihood than any histogram. Elsewhere F takes the slope of the free fit, which so carries it from one measured region
to the next. Both steps are linear, so the errors follow exactly. The friction and the memory are then fitted again.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..dynamics import Alternative, Domain, Dynamics, Layout, Posterior
from ..dynamics.inertia import overdamped_limit
from ..dynamics.splines import centres, lattice
from ..dynamics.uncertainty import HYSTERESIS
from ..dynamics.wells import neighbours
from ..ensemble.symmetry import Symmetry
from ..kinetics.states import find_states
from ..sampling.profile import MeasuredProfile
from .scoring import FitError
from .solution import Problem, solve

TRANSIENT, OVERLAP, ROTAMERS = "transient", "overlap", "rotamers"
"""Parts of the error."""

_POINTS = 3  # along each axis of a cell of the spline
_FIRMLY = 100.0  # weight of a measured value against a modelled step
_NUDGE = 1e-6
_HELD = frozenset({"energy", "mass_weighting"})


def profile_alone(profile: MeasuredProfile) -> Posterior:
    """Return equations that hold the measured F where there is one. Their mass and friction stand for nothing."""
    domain, cells = profile.domain, profile.islands.shape
    regions = profile.region_at(domain.from_unit(lattice(*map(centres, domain.counts.shape))))
    measured = regions > 0
    if domain.cvs == 1:  # a barrier that coarse frames leap over is still on the way
        for region in np.unique(regions[measured]):
            measured[slice(*np.flatnonzero(regions == region)[[0, -1]])] = True
    domain = replace(domain, counts=domain.counts * measured.reshape(domain.counts.shape))
    layout = Layout(domain.periodic, cells, overdamped=True)
    dynamics = Dynamics(domain, layout, np.zeros(layout.size)).with_blocks(energy=profile.coefficients)
    rows = np.pad(profile.scatter, ((0, 0), (layout.blocks["energy"].start, 0)))
    others = _from_fewer_frames(profile, lambda coefficients: dynamics.with_blocks(energy=coefficients))
    return Posterior(dynamics, (rows.T @ rows,), others)


def under_profile(free: Posterior, profile: MeasuredProfile, problem: Problem | None) -> Posterior:
    """Return a free fit with F held where it is measured. The `problem` that gave it is solved again under that F."""
    joints: dict[bytes, _Joint] = {}

    def joined(dynamics: Dynamics, measured: np.ndarray = profile.coefficients) -> Dynamics:
        key = dynamics.block("mass_weighting").tobytes() if dynamics.mass_weighting else b""
        joints[key] = joints.get(key) or _Joint(dynamics, profile)
        return joints[key].of(dynamics, measured)

    start, parameters = joined(free.dynamics), free.dynamics.parameters
    response = np.eye(start.layout.size, len(parameters))
    blocks = [free.dynamics.layout.blocks.get(name, slice(0)) for name in ("mass_weighting", "energy")]
    for index in np.concatenate([np.arange(len(parameters))[block] for block in blocks]):
        nudged = free.dynamics.with_parameters(parameters + _NUDGE * (np.arange(len(parameters)) == index))
        response[:, index] = (joined(nudged).parameters - start.parameters) / _NUDGE if free.free[index] else 0.0
    rows = np.array([joined(free.dynamics, profile.coefficients + row).parameters for row in profile.scatter])
    rows -= start.parameters
    covariances = tuple(response @ matrix @ response.T + rows.T @ rows for matrix in free.covariances)

    dynamics = _refitted(problem, start) if problem else start
    fewer = _from_fewer_frames(
        profile, lambda own: dynamics.with_blocks(energy=joined(free.dynamics, own).block("energy"))
    )
    # Each other model keeps its distance from the free fit; the free fit's from this one is a check, not an error.
    others = [replace(other, dynamics=_moved(joined(other.dynamics), start, dynamics)) for other in free.alternatives]
    if profile.gap() and dynamics.layout.cvs == 1:
        # Next to no frames lie between windows that do not overlap, so each such gap is uncertain by a whole kT.
        points = centres(400)[:, None]
        steps = np.interp(dynamics.to_positions(points)[:, 0], profile.positions, profile.regions)
        energy = dynamics.block("energy") + dynamics.layout.bases["energy"].project(points, steps)
        others.append(Alternative(OVERLAP, "a step of 1 kT in each gap", 1.0, dynamics.with_blocks(energy=energy)))
    return Posterior(dynamics, covariances, (*others, *fewer))


def with_rotamer_error(
    posterior: Posterior, error: float, basins: tuple[float, float] | None, symmetry: Symmetry | None
) -> Posterior:
    """Return the posterior with a further error, in kT, on the difference between any two of its wells and tops."""
    dynamics, domain = posterior.dynamics, posterior.dynamics.domain
    if not error or (states := find_states(dynamics, basins)) is None:
        return posterior
    named = {"in A": states.a, "at the top": states.top, "in B": states.b, "at the other top": states.other_top}
    known = {name: place for name, place in named.items() if place is not None}
    places = np.reshape(list(known.values()), (len(known), domain.cvs))
    images = symmetry.images(places, domain.width[0]) if symmetry else places[None]
    points = lattice(*(centres(_POINTS * max(cells, 16)) for cells in dynamics.layout.energy_cells))
    gaps = (dynamics.to_positions(points) - images[:, :, None]) / domain.width
    # Each place moves the stretch of F that is nearest to it, with smooth steps between the stretches.
    nearness = (1 / ((domain.shortest(gaps) ** 2).sum(axis=-1) ** 2 + 1e-20)).sum(axis=0)
    shifts = dynamics.layout.bases["energy"].project(points, (error / np.sqrt(2) * nearness / nearness.sum(axis=0)).T)
    others = (
        Alternative(ROTAMERS, f"other populations of the rotamers {name}", 1.0, dynamics.with_blocks(energy=energy))
        for name, energy in zip(known, dynamics.block("energy") + shifts.T, strict=True)
    )
    return replace(posterior, alternatives=(*posterior.alternatives, *others))


def _refitted(problem: Problem, held: Dynamics) -> Dynamics:
    """Return dynamics with all but their F and their mass weighting fitted again, if the problem that gave them can."""
    layout = replace(held.layout, overdamped=problem.start.layout.overdamped)
    start = replace(held, domain=problem.frames.domain, layout=layout, bare=None)
    start = start.with_blocks(**{name: problem.start.block(name) for name in layout.blocks.keys() - _HELD})
    problem = replace(problem, start=start, guess=problem.guess.with_layout(layout), fixed=problem.fixed | _HELD)
    with suppress(FitError, np.linalg.LinAlgError):
        found = replace(solve(problem, 1.0, 8).dynamics, domain=held.domain, bare=held.bare)
        return overdamped_limit(found) if held.layout.overdamped else found
    return held


def _from_fewer_frames(profile: MeasuredProfile, under: Callable[[np.ndarray], Dynamics]) -> tuple[Alternative, ...]:
    """Return the models `under` the coefficients that parts of the runs give."""
    changes = {
        (TRANSIENT, "the profile without the beginning of each run"): profile.transient,
        (HYSTERESIS, "the profile of the windows as reached from below"): profile.hysteresis,
    }
    return tuple(
        Alternative(part, label, 1.0, under(profile.coefficients + change))
        for (part, label), change in changes.items()
        if change is not None
    )


def _moved(other: Dynamics, before: Dynamics, after: Dynamics) -> Dynamics:
    same = other.layout == after.layout
    return other.with_parameters(other.parameters + after.parameters - before.parameters) if same else other


class _Joint:
    """The least-squares map from a measured and a modelled F to the spline of U, for one mass weighting."""

    def __init__(self, dynamics: Dynamics, profile: MeasuredProfile) -> None:
        self._domain: Domain = profile.domain
        self._cells = tuple(map(max, dynamics.layout.energy_cells, profile.islands.shape))
        shape = tuple(_POINTS * cells for cells in self._cells)
        basis = replace(dynamics.layout, energy_cells=self._cells).bases["energy"]
        points = lattice(*map(centres, shape))
        self._positions = dynamics.to_positions(points)
        unit, regions = self._domain.to_unit(self._positions), profile.region_at(self._positions)
        design, self._measured = basis.design(points), profile.basis.design(unit)
        self._log_jacobian = np.log(dynamics.jacobian(self._positions))

        each, held = sparse.csr_array(sparse.identity(len(points))), np.flatnonzero(regions)
        edges = neighbours(shape, self._domain.periodic)[:, :2]
        edges = edges[(regions[edges[:, 0]] != regions[edges[:, 1]]) | (regions[edges[:, 0]] == 0)]
        # Where the fitted runs never went, the measured spline's own smooth course serves.
        fitted = (dynamics.domain.visits(unit) > 0)[edges].all(axis=1)
        carried, rest = (each[pairs[:, 1]] - each[pairs[:, 0]] for pairs in (edges[fitted], edges[~fitted]))
        values, levels = each[held], np.eye(regions.max() + 1)[regions[held], 2:]  # the first region sets the level
        self._of_model = carried.T @ carried
        self._of_measured = _FIRMLY * values.T @ values + 1e-3 * rest.T @ rest
        coupling = _FIRMLY * design.T @ (values.T @ levels)
        normal = (design.T @ (self._of_model + self._of_measured) @ design).toarray() + 1e-4 * basis.roughness(3)
        whole = np.block([[normal, -coupling], [-coupling.T, np.diag(_FIRMLY * levels.sum(axis=0) + 1e-9)]])
        inverse = np.linalg.inv(whole)[: basis.size]
        self._design, self._inverse = design, inverse
        self._levels = _FIRMLY * (values.T @ levels).T

    def of(self, dynamics: Dynamics, coefficients: np.ndarray) -> Dynamics:
        """Return the dynamics with their F joined to the measured spline with these coefficients."""
        measured = self._measured @ coefficients + self._log_jacobian
        modelled = dynamics.free_energy(self._positions) + self._log_jacobian
        pull = self._design.T @ (self._of_measured @ measured + self._of_model @ modelled)
        energy = self._inverse @ np.r_[pull, -self._levels @ measured]
        layout = replace(dynamics.layout, energy_cells=self._cells)
        parameters = np.r_[dynamics.parameters[: layout.blocks["energy"].start], energy]
        return Dynamics(self._domain, layout, parameters, dynamics.bare and dynamics.bare.with_domain(self._domain))
