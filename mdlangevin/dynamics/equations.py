"""A layout with values for its parameters, and the physical profiles that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from .domain import Domain
from .layout import OSCILLATING, Layout
from .mass_weighting import MassWeighting, weighting_of
from .splines import centres, lattice


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Equations of motion. `positions` are in the units of the CVs and `points` in y; both are (n, cvs).

    Where fast vibrations make the slow motion heavier, the equations hold that effective mass and `bare` holds the CV's
    own. The `friction` and the `kernel` are then given per bare mass, as the Volterra equation gives them.
    """

    domain: Domain
    layout: Layout
    parameters: np.ndarray
    bare: "Dynamics | None" = None

    def block(self, name: str) -> np.ndarray:
        """Return the parameters of one block of the layout."""
        return self.parameters[self.layout.blocks[name]]

    def with_parameters(self, parameters: np.ndarray) -> "Dynamics":
        """Return the same structure with other values."""
        return replace(self, parameters=parameters)

    def with_domain(self, domain: Domain) -> "Dynamics":
        """Return the same equations on a box in other units, or with other counts."""
        return replace(self, domain=domain, bare=self.bare and self.bare.with_domain(domain))

    def with_blocks(self, **blocks: np.ndarray) -> "Dynamics":
        """Return the same structure with other values in the named blocks."""
        parameters = self.parameters.copy()
        for name, values in blocks.items():
            parameters[self.layout.blocks[name]] = values
        return self.with_parameters(parameters)

    def with_friction_scaled(self, factor: float) -> "Dynamics":
        """Return the dynamics with the whole kernel multiplied by `factor`."""
        parameters, blocks = self.parameters.copy(), self.layout.blocks
        parameters[blocks["friction"]][: self.layout.cvs] += np.log(factor)
        parameters[[blocks[name].start for name in self.layout.mode_blocks]] += np.log(factor)
        return self.with_parameters(parameters)

    def with_thermal_variance(self, variance: np.ndarray) -> "Dynamics":
        """Return the dynamics in which kT over the mass is `variance`, (cvs, cvs), where dy/du is one."""
        root = np.linalg.cholesky(variance) / self.domain.width[:, None]
        return self.with_blocks(thermal_velocity=np.r_[np.log(root.diagonal()), root[1:, 0] / root[-1, -1]])

    def with_layout(self, layout: Layout) -> "Dynamics":
        """Return the closest dynamics of another structure. Blocks that are new start at zero."""
        blocks = {}
        for name, where in layout.blocks.items():
            if name not in self.layout.blocks:
                continue
            basis = layout.bases.get(name)
            if basis is not None and basis != self.layout.bases[name]:
                points = lattice(*(centres(4 * cells) for cells in basis.cells))
                blocks[name] = basis.project(points, self.spline(name, points))
            elif len(self.block(name)) == where.stop - where.start:
                blocks[name] = self.block(name)
        return Dynamics(self.domain, layout, np.zeros(layout.size)).with_blocks(**blocks)

    def spline(self, name: str, points: np.ndarray, derivative: tuple[int, ...] | None = None) -> np.ndarray:
        """Evaluate one of the spline blocks."""
        return self.layout.bases[name].design(points, derivative) @ self.block(name)

    @cached_property
    def mass_weighting(self) -> MassWeighting | None:
        """The map to the mass-weighted coordinate, if the mass depends on position."""
        if not self.layout.warp_cells:
            return None
        return weighting_of(self.layout.bases["mass_weighting"], self.block("mass_weighting").tobytes())

    def to_points(self, positions: np.ndarray) -> np.ndarray:
        """Map positions to y."""
        unit = self.domain.to_unit(positions)
        return self.mass_weighting(unit) if self.mass_weighting else unit

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Undo the mass weighting."""
        return self.mass_weighting.inverse(points) if self.mass_weighting else points

    def to_positions(self, points: np.ndarray) -> np.ndarray:
        """Map y to the units of the CVs."""
        return self.domain.from_unit(self.to_unit(points))

    def jacobian(self, positions: np.ndarray) -> np.ndarray:
        """Return dy/du, (n,)."""
        if not self.mass_weighting:
            return np.ones(len(positions))
        return self.mass_weighting(self.domain.to_unit(positions)[:, 0], 1)

    def shapes(self, points: np.ndarray) -> np.ndarray:
        """Return what position adds to the log strength of the friction and of each mode, (n, 1 + modes)."""
        if not self.layout.shape_cells:
            return np.tile(self.layout.flat_shapes, (len(points), 1))
        coefficients = np.stack([self.block(name) for name in self.layout.shape_blocks], axis=1)
        return self.layout.bases["shape0"].design(points) @ coefficients

    def damping(self, points: np.ndarray) -> np.ndarray:
        """Return M, (n, cvs + hidden, cvs + hidden)."""
        cvs = self.layout.cvs
        return -self.layout.generator(self.parameters, self.shapes(points))[:, cvs:, cvs:]

    @cached_property
    def thermal_velocity(self) -> np.ndarray:
        """L, (cvs, cvs), in box widths per ps."""
        cvs = self.layout.cvs
        drift = self.layout.generator(self.parameters, self.layout.flat_shapes)
        return np.ascontiguousarray(drift[:cvs, cvs : 2 * cvs])

    def response(self, points: np.ndarray, rate: float = 0.0) -> np.ndarray:
        """Return the friction on w, (n, cvs, cvs): the Laplace transform of the kernel at `rate`."""
        cvs, damping = self.layout.cvs, self.damping(points)
        relaxation = damping[:, cvs:, cvs:] + rate * np.eye(self.layout.hidden)
        return damping[:, :cvs, :cvs] - damping[:, :cvs, cvs:] @ np.linalg.solve(relaxation, damping[:, cvs:, :cvs])

    def free_energy(self, positions: np.ndarray) -> np.ndarray:
        """Return F in kT, up to a constant, with the Jacobian of the mass weighting put back."""
        return self.spline("energy", self.to_points(positions)) - np.log(self.jacobian(positions))

    def thermal_variance(self, positions: np.ndarray) -> np.ndarray:
        """Return kT over the mass, (n, cvs, cvs), in the units of the CVs."""
        root = self.domain.width[:, None] * self.thermal_velocity
        return root @ root.T / self.jacobian(positions)[:, None, None] ** 2

    def dressing(self, positions: np.ndarray) -> np.ndarray:
        """Return the effective mass over the bare one, (n, cvs, cvs)."""
        return (self.bare or self).thermal_variance(positions) @ np.linalg.inv(self.thermal_variance(positions))

    def friction(self, positions: np.ndarray) -> np.ndarray:
        """Return the friction at zero frequency, (n, cvs, cvs), as it acts on the velocities of the CVs."""
        return self._per_bare_mass(self.response(self.to_points(positions)), positions)

    def diffusion(self, positions: np.ndarray) -> np.ndarray:
        """Return the diffusion coefficient, (n, cvs, cvs)."""
        return np.linalg.solve(self.friction(positions), (self.bare or self).thermal_variance(positions))

    def kernel(self, times: np.ndarray, position: np.ndarray, integrated: bool = False) -> np.ndarray:
        """Return the kernel without its delta function, or its integral with it, at one position: (times, cvs, cvs)."""
        cvs, damping = self.layout.cvs, self.damping(self.to_points(position[None]))[0]
        result = np.zeros((len(times), cvs, cvs)) + (damping[:cvs, :cvs] if integrated else 0.0)
        if self.layout.hidden and len(times):
            relaxation = damping[cvs:, cvs:]
            exponents = -np.abs(times)[:, None, None] * relaxation
            decay = expm(exponents) if OSCILLATING in self.layout.modes else np.exp(exponents) * np.eye(len(relaxation))
            if integrated:
                decay = np.linalg.inv(relaxation) @ (np.eye(len(relaxation)) - decay)
            result -= damping[:cvs, cvs:] @ decay @ damping[cvs:, :cvs]
        return self._per_bare_mass(result, position[None])

    def squared_frequency(self, points: np.ndarray) -> np.ndarray:
        """Return the largest squared angular frequency, stable or not, that the curvature of U gives at each point."""
        unit = np.eye(self.layout.cvs, dtype=int)
        hessian = np.array([[self.spline("energy", points, tuple(a + b)) for a in unit] for b in unit]).T
        return np.abs(np.linalg.eigvalsh(self.thermal_velocity.T @ hessian @ self.thermal_velocity)).max(axis=1)

    def _per_bare_mass(self, matrices: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Turn frictions on w into those on the velocities of the CVs."""
        root = self.domain.width[:, None] * self.thermal_velocity
        frictions = root @ matrices @ np.linalg.inv(root)
        return self.dressing(positions) @ frictions if self.bare else frictions
