"""Dynamics from tabulated profiles."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from ..dynamics import Domain, Dynamics, Layout
from ..dynamics.layout import HIDDEN_PER_MODE, MAX_HIDDEN
from ..dynamics.mass_weighting import weighting_parameters
from ..errors import InputError, positive, warn
from ..memory import MemoryKernel, MemoryMode, MemoryModes
from ..memory.modes import block_of

Memory = MemoryKernel | Sequence[MemoryMode | tuple[float, float] | tuple[float, float, float]]

_NO_FRICTION = 1e-12  # 1/ps: stands for zero, which has no logarithm


def dynamics_from_profiles(
    grid: ArrayLike,
    free_energy: ArrayLike,
    friction: ArrayLike,
    inverse_mass: np.ndarray,
    period: float | None,
    memory: Memory,
    cells: tuple[int, int] = (200, 100),
) -> Dynamics:
    """Return the dynamics of one CV that interpolate the profiles; `inverse_mass` is kT over the mass.

    `cells` counts the intervals of the spline of the free energy, and of those of the friction and the mass.
    """
    modes, instantaneous = _modes(memory)
    try:
        nodes = np.asarray(grid, dtype=float)
        table = np.stack(
            [np.broadcast_to(np.asarray(p, float), nodes.shape) for p in (free_energy, friction, inverse_mass)], -1
        )
    except (TypeError, ValueError):
        raise InputError("each profile must be one number, or one for each point of the grid") from None
    if nodes.ndim != 1 or len(nodes) < 4 or not (np.diff(nodes) > 0).all() or not np.isfinite(nodes).all():
        raise InputError("the grid must be at least four rising values of one CV")
    table[:, 1] += instantaneous
    if not np.isfinite(table).all() or (table[:, 2] <= 0).any() or table[:, 1].min() < (0 if modes else _NO_FRICTION):
        raise InputError("the profiles must be finite, and the friction and the mass positive")
    table[:, 1:] = np.log(table[:, 1:].clip([_NO_FRICTION, 0.0]))
    varies, width = np.ptp(table, axis=0) > 1e-12, nodes[-1] - nodes[0]
    if period is not None:
        if width > positive(period, "the period") * (1 + 1e-9):
            raise InputError(f"the grid spans {width:g}, more than the period of {period:g}")
        within, width = nodes < nodes[0] + period * (1 - 1e-9), period
        nodes, table = np.append(nodes[within], nodes[0] + period), np.vstack([table[within], table[:1]])
    domain = Domain(nodes[:1], np.array([width], dtype=float), (period is not None,), np.ones(250, dtype=np.int64))
    unit = np.linspace(0.0, 1.0, 10 * cells[0] + 1)[:, None]
    positions = domain.from_unit(unit)
    curves = make_interp_spline(nodes, table, bc_type=None if period is None else "periodic")(positions[:, 0])
    energy, log_friction, log_variance = curves.T
    shape_cells, warp_cells = (cells[1],) if varies[1] else None, cells[1] if varies[2] else None
    layout = Layout(domain.periodic, cells[:1], tuple(mode.kind for mode in modes), shape_cells, warp_cells)
    blocks = {"friction": log_friction.mean()} | dict(zip(layout.mode_blocks, map(block_of, modes), strict=True))
    if warp_cells:
        blocks["mass_weighting"] = weighting_parameters(layout.bases["mass_weighting"], unit, np.exp(-log_variance))
    dynamics = Dynamics(domain, layout, np.zeros(layout.size)).with_blocks(**blocks)
    points, log_jacobian = dynamics.to_points(positions), np.log(dynamics.jacobian(positions))
    splines = {"energy": layout.bases["energy"].project(points, energy - energy.min() + log_jacobian)}
    if shape_cells:
        splines["shape0"] = layout.bases["shape0"].project(points, log_friction - log_friction.mean())
    variance = np.exp(np.mean(log_variance + 2 * log_jacobian))
    return dynamics.with_blocks(**splines).with_thermal_variance(np.array([[variance]]))


def _modes(memory: Memory) -> tuple[list[MemoryMode], float]:
    """Return the modes, and the instantaneous friction that comes with them."""
    if isinstance(memory, MemoryKernel):
        memory = memory.modes()
        if memory.caution:
            warn(f"the kernel's modes are only a rough guide: {memory.caution}")
    try:
        modes = [mode if isinstance(mode, MemoryMode) else MemoryMode(*mode) for mode in memory]
    except TypeError:
        raise InputError("memory must be a kernel, or a sequence of modes or of (amplitude, time) pairs") from None
    if any(len(mode.direction) > 1 for mode in modes):
        raise InputError("the memory modes are those of two CVs, and profiles make a model of one")
    if (hidden := sum(HIDDEN_PER_MODE[mode.kind] for mode in modes)) > MAX_HIDDEN:
        raise InputError(
            f"at most {MAX_HIDDEN} memory modes are supported, not {hidden} (oscillating ones count twice)"
        )
    return modes, memory.instantaneous.value if isinstance(memory, MemoryModes) else 0.0
