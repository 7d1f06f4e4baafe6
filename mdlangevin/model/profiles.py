"""What can be read from a model without running it: its profiles and its kernel, with their errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import kinetics
from ..dynamics import Dynamics, Estimate, Position, Posterior
from ..dynamics.inertia import resolves_inertia
from ..dynamics.splines import lattice
from ..dynamics.uncertainty import Source
from ..errors import InputError, UnsampledWarning, warn
from ..kinetics import States
from ..kinetics.regions import format_position
from ..memory.modes import MemoryModes, modes_of
from ..sampling.measurement import Measurement
from ..sampling.vibrations import Vibrations
from ..units import EnergyUnit, thermal_energy, thermal_energy_in
from .record import FitRecord

Profile = Callable[[Dynamics, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """The part of `Model` that evaluates its equations, in the units of the CVs."""

    posterior: Posterior
    names: tuple[str, ...]
    units: tuple[str, ...]
    temperature: float | None = None
    basins: tuple[float, float] | None = None
    record: FitRecord | None = None
    measured: Measurement = field(default_factory=Measurement)
    vibrations: Vibrations | None = None
    free_fit: Posterior | None = None

    def __post_init__(self) -> None:
        domain = self.dynamics.domain
        every = [
            each.parameters for each in (self.dynamics, *(other.dynamics for other in self.posterior.alternatives))
        ]
        for array in (*every, domain.lower, domain.width, domain.counts, *self.posterior.covariances):
            array.flags.writeable = False

    @property
    def dynamics(self) -> Dynamics:
        """The equations of motion behind the model."""
        return self.posterior.dynamics

    @property
    def n_cvs(self) -> int:
        """Number of CVs."""
        return len(self.names)

    @property
    def memory(self) -> int:
        """Number of hidden variables."""
        return self.dynamics.layout.hidden

    @property
    def tau(self) -> float | None:
        """Spacing of the fitted frames in ps."""
        return self.record.tau if self.record else None

    @property
    def periods(self) -> tuple[float | None, ...]:
        """The period of each CV, or None."""
        return self.dynamics.domain.periods

    @property
    def range(self) -> tuple[Position, Position]:
        """The lowest and the highest position that the model knows."""
        domain = self.dynamics.domain
        return self._position(domain.lower), self._position(domain.lower + domain.width)

    @cached_property
    def reference(self) -> Position:
        """Where the free energy is zero: the lower of the two wells, or else the lowest of the much visited places."""
        places = (
            np.reshape([self.states.a, self.states.b], (2, -1)) if self.states else self.dynamics.domain.typical(50)
        )
        return self._position(places[self.dynamics.free_energy(places).argmin()])

    @cached_property
    def states(self) -> States | None:
        """The main barrier, `.top`, and the wells `.a` and `.b` on its sides; None if there is no barrier."""
        return kinetics.find_states(self.dynamics, self.basins)

    @cached_property
    def mass(self) -> float | np.ndarray:
        """The bare mass: a float, or a matrix for two CVs. If it varies, one over the data's mean inverse mass."""
        return self._mean_mass(self.dynamics.bare or self.dynamics)

    @cached_property
    def effective_mass(self) -> float | np.ndarray:
        """The same for the slow motion, which fast `vibrations` make heavier."""
        return self._mean_mass(self.dynamics)

    def _mean_mass(self, dynamics: Dynamics) -> float | np.ndarray:
        variance = dynamics.thermal_variance(dynamics.domain.typical()).mean(axis=0)
        mass = thermal_energy(self.temperature) * np.linalg.inv(variance) + self._undefined
        return mass.item() if self.n_cvs == 1 else mass

    @cached_property
    def resolves_inertia(self) -> bool:
        """Whether the frames were close enough to tell mass from friction. If not, only `diffusion` has meaning."""
        return self.record is None or resolves_inertia(self.dynamics, self.record.tau)

    @property
    def overdamped(self) -> bool:
        """Whether the model is one of diffusion. Its mass, friction and kernel are then NaN."""
        return self.dynamics.layout.overdamped

    @property
    def has_dynamics(self) -> bool:
        """Whether there is more than a measured profile. If not, the diffusion coefficient is NaN too."""
        return self.record is None or self.record.method != "profile"

    @property
    def has_rates(self) -> bool:
        """Whether the equations suit the frames: they are overdamped, or else the frames show the inertia."""
        return self.has_dynamics and (self.overdamped or self.resolves_inertia)

    @property
    def _undefined(self) -> float:
        """What to add to a quantity that only a model with inertia has."""
        return math.nan if self.overdamped else 0.0

    def grid(self, points: int = 300) -> np.ndarray:
        """Return evenly spaced positions over `range`.

        Returns
        -------
        ndarray
            (points,), or (points, points, 2) for two CVs, in the units of the CVs.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> model.grid(3).round(1).tolist()
        [-1.6, 0.0, 1.6]
        """
        domain = self.dynamics.domain
        grid = domain.from_unit(lattice(*[np.linspace(0.0, 1.0, points)] * self.n_cvs))
        return grid[:, 0] if self.n_cvs == 1 else grid.reshape(points, points, 2)

    def sampled(self, q: ArrayLike) -> np.ndarray:
        """Return whether the data visited each position.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray of bool

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> model.sampled([0.0, 5.0]).tolist()
        [True, False]
        """
        positions, shape = self._positions(q)
        return (self.dynamics.domain.visits(self.dynamics.domain.to_unit(positions)) > 0).reshape(shape)

    def free_energy(self, q: ArrayLike, *, unit: EnergyUnit = "kT") -> np.ndarray:
        """Return the free energy relative to `reference`.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.
        unit : {"kT", "kJ/mol", "kcal/mol"}
            The last two need a temperature.

        Returns
        -------
        ndarray
            In `unit`, at each position.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> model.free_energy([0.0, 0.5]).round(1).tolist()
        [6.0, 3.4]
        """
        return self._profile(self._relative_energy, q) * thermal_energy_in(unit, self.temperature)

    def free_energy_error(self, q: ArrayLike, *, unit: EnergyUnit = "kT") -> np.ndarray:
        """Return the error of the free energy relative to `reference`.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.
        unit : {"kT", "kJ/mol", "kcal/mol"}
            The last two need a temperature.

        Returns
        -------
        ndarray
            One standard error in `unit`, at each position.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> bool(study.model.free_energy_error(0.0) < 0.5)
        True
        """
        return self._profile(self._relative_energy, q, error=True) * thermal_energy_in(unit, self.temperature)

    def free_energy_difference(self, a: ArrayLike, b: ArrayLike, *, unit: EnergyUnit = "kT") -> Estimate:
        """Return F(b) - F(a), with the whole error and its `parts`.

        Parameters
        ----------
        a, b : position
        unit : {"kT", "kJ/mol", "kcal/mol"}
            The last two need a temperature.

        Returns
        -------
        Estimate
            In `unit`, with its `source`: "measured", "modelled" or "both". It is NaN if the data never went to one
            of the two, or no run joins them.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> print(model.free_energy_difference(-1.0, 0.0))
        6 kT
        """
        positions, scale = np.stack([self._single(a), self._single(b)]), thermal_energy_in(unit, self.temperature)
        if not self._known(positions).all():
            return Estimate(math.nan, math.inf, unit)
        domain, source = self.dynamics.domain, self._source(positions)
        apart = np.ptp(domain.islands[domain.cell(domain.to_unit(positions))]) or not self.has_dynamics
        if apart and source != "measured":
            ends = " and ".join(map(format_position, positions))
            warn(f"no run crosses the gap between {ends}; add umbrella windows or shots there", UnsampledWarning)
            return Estimate(math.nan, math.inf, unit)
        found = self.posterior.estimate(lambda dynamics: scale * np.diff(dynamics.free_energy(positions)), unit)
        return replace(found, source=source)

    def friction(self, q: ArrayLike) -> np.ndarray:
        """Return the friction at zero frequency, memory included, per bare mass.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray
            In 1/ps, at each position; for two CVs a (2, 2) matrix on the velocities.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> print(model.friction(0.0).round(3))
        5.0
        """
        return self._profile(Dynamics.friction, q) + self._undefined

    def friction_error(self, q: ArrayLike) -> np.ndarray:
        """Return the error of the friction.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray
            One standard error in 1/ps, in the shape of `friction`.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> bool(study.model.friction_error(0.0) < 0.2)
        True
        """
        return self._profile(Dynamics.friction, q, error=True) + self._undefined

    def diffusion(self, q: ArrayLike) -> np.ndarray:
        """Return the diffusion coefficient, kT over mass and friction.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray
            In squared units of the CV per ps, at each position; a (2, 2) matrix at each for two CVs.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> print(model.diffusion(0.0).round(3))
        0.2
        """
        return self._profile(Dynamics.diffusion, q) + (0.0 if self.has_dynamics else math.nan)

    def diffusion_error(self, q: ArrayLike) -> np.ndarray:
        """Return the error of the diffusion coefficient.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray
            One standard error in squared units of the CV per ps, in the shape of `diffusion`.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> bool(study.model.diffusion_error(0.0) < 0.01)
        True
        """
        return self._profile(Dynamics.diffusion, q, error=True) + (0.0 if self.has_dynamics else math.nan)

    def mass_at(self, q: ArrayLike) -> np.ndarray:
        """Return the bare mass at each position.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray
            In u nm^2 per squared unit of the CV, or without a temperature in ps^2 per squared unit.
            For two CVs there is a (2, 2) matrix at each position.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> model.mass_at([-1.0, 0.0]).round(3).tolist()
        [1.0, 1.0]
        """
        return self._profile(lambda dynamics, at: self._mass(dynamics.bare or dynamics, at), q) + self._undefined

    def effective_mass_at(self, q: ArrayLike) -> np.ndarray:
        """Return the mass of the slow motion at each position. It is the bare mass unless there are fast `vibrations`.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray
            In the unit and the shape of `mass_at`.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> print(examples.double_well().effective_mass_at(0.0).round(3))
        1.0
        """
        return self._profile(self._mass, q) + self._undefined

    def effective_mass_error(self, q: ArrayLike) -> np.ndarray:
        """Return the error of the effective mass at each position.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray
            One standard error, in the unit and the shape of `mass_at`.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> bool(examples.study().model.effective_mass_error(0.0) < 0.05)
        True
        """
        return self._profile(self._mass, q, error=True) + self._undefined

    def mass_error(self, q: ArrayLike) -> np.ndarray:
        """Return the error of the mass at each position: zero if it was given or comes from the topology.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.

        Returns
        -------
        ndarray
            One standard error, in the unit and the shape of `mass_at`.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> study = examples.study()
        >>> bool(study.model.mass_error(0.0) < 0.05)
        True
        """
        return self.mass_at(q) * self.vibrations.mass_error if self.vibrations else self.effective_mass_error(q)

    def kernel(self, t: ArrayLike, q: ArrayLike | None = None) -> np.ndarray:
        """Return the memory kernel.

        The instantaneous friction is a delta function at zero, which only `kernel_integral` includes.

        Parameters
        ----------
        t : array_like
            Times in ps.
        q : position, optional
            By default `reference`.

        Returns
        -------
        ndarray
            In 1/ps^2, at each time; a (2, 2) matrix at each for two CVs.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> model = ml.Model.from_profiles([-1, 0, 1, 2], [2, 0, 2, 8], friction=5, mass=1, memory=[(8.0, 0.5)])
        >>> model.kernel([0.0, 0.5]).round(2).tolist()
        [8.0, 2.94]
        """
        return self._kernel(t, q, integrated=False)

    def kernel_integral(self, t: ArrayLike, q: ArrayLike | None = None) -> np.ndarray:
        """Return the running integral of the kernel. It starts at the instantaneous friction.

        Parameters
        ----------
        t : array_like
            Times in ps.
        q : position, optional
            By default `reference`.

        Returns
        -------
        ndarray
            In 1/ps, at each time; a (2, 2) matrix at each for two CVs.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> model = ml.Model.from_profiles([-1, 0, 1, 2], [2, 0, 2, 8], friction=5, mass=1, memory=[(8.0, 0.5)])
        >>> model.kernel_integral([0.0, 10.0]).round(2).tolist()
        [5.0, 9.0]
        """
        return self._kernel(t, q, integrated=True)

    def modes(self, q: ArrayLike | None = None) -> MemoryModes:
        """Return the kernel as an instantaneous friction and a sequence of modes.

        Parameters
        ----------
        q : position, optional
            By default `reference`.

        Returns
        -------
        MemoryModes
            Amplitudes in 1/ps^2, times in ps and frequencies in rad/ps, with their statistical errors. An overdamped
            model has no modes, and its friction is NaN.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> model = ml.Model.from_profiles([-1, 0, 1, 2], [2, 0, 2, 8], friction=5, mass=1, memory=[(8.0, 0.5)])
        >>> print(model.modes()[0])
        amplitude 8 1/ps², time 0.5 ps
        """
        position = self._single(self.reference if q is None else q)
        if self.overdamped or not self._known(position[None])[0]:
            unknown = Estimate(math.nan, math.inf, "1/ps")
            return MemoryModes((), unknown, unknown)
        return modes_of(self.posterior, position)

    def _position(self, position: np.ndarray) -> Position:
        return position.item() if self.n_cvs == 1 else position

    def _positions(self, q: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        """Return positions as (n, cvs), and the shape in which they came."""
        try:
            positions = np.asarray(q, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"positions must be numbers, not {q!r}") from None
        if self.n_cvs > 1 and positions.shape[-1:] != (self.n_cvs,):
            raise InputError(
                f"positions for {self.n_cvs} CVs need the shape (..., {self.n_cvs}), not {positions.shape}"
            )
        return positions.reshape(-1, self.n_cvs), positions.shape if self.n_cvs == 1 else positions.shape[:-1]

    def _single(self, q: ArrayLike) -> np.ndarray:
        positions = self._positions(q)[0]
        if len(positions) != 1:
            raise InputError(f"expected one position, not {len(positions)}")
        return positions[0]

    def _known(self, positions: np.ndarray) -> np.ndarray:
        known = self.sampled(positions).ravel()
        if not known.all():
            low, high = map(format_position, self.dynamics.domain.sampled_range)
            warn(
                f"the model does not know {np.sum(~known)} of {len(known)} positions, such as "
                f"{format_position(positions[~known][0])}: the data, which span {low} to {high}, never went there",
                UnsampledWarning,
            )
        return known

    def _profile(self, profile: Profile, q: ArrayLike, error: bool = False) -> np.ndarray:
        positions, shape = self._positions(q)
        known = self._known(positions)
        inside = positions[known]
        values = (
            self.posterior.error(lambda dynamics: profile(dynamics, inside))
            if error
            else profile(self.dynamics, inside)
        )
        result = np.full((len(positions), *values.shape[1:]), np.inf if error else np.nan)
        result[known] = values
        return result.reshape(shape + (values.shape[1:] if self.n_cvs > 1 else ()))[()]

    def _source(self, ends: np.ndarray) -> Source:
        """Return where the difference of F between two positions comes from."""
        if (profile := self.measured.profile) is None:
            return "modelled"
        regions = profile.region_at(ends[0] + np.linspace(0, 1, 65)[:, None] * profile.domain.displacement(*ends))
        return "measured" if regions[0] == regions[-1] > 0 else "both" if regions.any() else "modelled"

    def _relative_energy(self, dynamics: Dynamics, positions: np.ndarray) -> np.ndarray:
        energy = dynamics.free_energy(np.vstack([np.reshape(self.reference, (1, -1)), positions]))
        return energy[1:] - energy[0]

    def _mass(self, dynamics: Dynamics, positions: np.ndarray) -> np.ndarray:
        return thermal_energy(self.temperature) * np.linalg.inv(dynamics.thermal_variance(positions))

    def _kernel(self, t: ArrayLike, q: ArrayLike | None, integrated: bool) -> np.ndarray:
        times, position = np.asarray(t, dtype=float), self._single(self.reference if q is None else q)
        shape = times.shape + ((self.n_cvs,) * 2 if self.n_cvs > 1 else ())
        if self.overdamped or not self._known(position[None])[0]:
            return np.full(shape, np.nan)
        return self.dynamics.kernel(times.ravel(), position, integrated).reshape(shape)[()]
