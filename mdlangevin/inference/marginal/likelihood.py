"""The marginal likelihood of frames: the tables that the filter reads, and the filter run over all segments."""

import math
from functools import cache

import numpy as np
from scipy.linalg import expm

from ...dynamics import Basis, Dynamics, Layout
from ...dynamics.layout import HIDDEN_PER_MODE
from ...dynamics.mass_weighting import weighting_polynomials
from ...dynamics.splines import centres, lattice
from ...runtime.dual import DIRECTIONS, empty, pack
from ...runtime.threads import threaded_map
from ..frames import Frames
from ..scoring import COMPLEX_STEP, Expansion
from .filter import Scheme, Tables, new_work, run_filter

_MOST_STAGES = {1: 32, 2: 8}  # by the number of CVs; more are needed only where the frames show no inertia
_TURN, _DECAY = 0.7, 0.9  # the most radians of an oscillation, and e-folds of a decay, in a stage
_ONE_STAGE = 0.13  # of either: a single stage is only second order
_ROUNDING = 3e-6  # of the information, which is summed in single precision; added, it keeps the matrix positive
_TASK_FRAMES = 4096
_REFINEMENT = 2  # a coupling is the exponential of a spline; the filter reads a spline of it with this many more cells


def required_stages(dynamics: Dynamics, frames: Frames) -> int:
    """Return how many stages between two frames keep the error of the splitting well under that of the data."""
    cvs, typical = dynamics.layout.cvs, frames.typical[::4]
    points = dynamics.mass_weighting(typical) if dynamics.mass_weighting else typical
    springs = frames.biases[:, 1].max(axis=0)
    if frames.driven:
        springs = np.maximum(springs, np.quantile(np.abs(frames.forces[:, 1]), 0.9, axis=0))
    umbrella = (springs * (dynamics.thermal_velocity**2).sum(axis=1)).max()
    damping = dynamics.damping(points)
    springs = (damping[:, cvs:, :cvs] ** 2).sum(axis=(1, 2))  # within a stage, a hidden variable acts as one
    turn = math.sqrt(np.quantile(dynamics.squared_frequency(points) + springs, 0.9) + umbrella) * frames.tau
    friction = np.quantile(np.abs(damping[:, :cvs, :cvs]).sum(axis=2).max(axis=1), 0.9)
    decay = max(friction, np.abs(np.linalg.eigvals(damping[0, cvs:, cvs:])).max(initial=0.0)) * frames.tau
    if max(turn, decay) < _ONE_STAGE:
        return 1
    return 2 * math.ceil(min(max(turn / _TURN, decay / _DECAY), _MOST_STAGES[cvs]) / 2)


class MarginalLikelihood:
    """Minus the log-likelihood as a function of the parameters of one layout, up to a constant.

    Parameters
    ----------
    frames : Frames
    template : Dynamics
        Gives the layout.
    free : ndarray of bool
        The parameters by which `expand` differentiates.
    stages : int
        Of the filter, between two frames.
    """

    def __init__(self, frames: Frames, template: Dynamics, free: np.ndarray, stages: int) -> None:
        self._frames, self._template, self._free = frames, template, int(free.sum())
        self._builder = _TableBuilder(template.layout, free, frames.tau, stages, frames.rounding)
        task = np.cumsum(frames.lengths) * 2 * -(-frames.count // (2 * _TASK_FRAMES)) // (frames.count + 1)
        edges = [0, *(np.flatnonzero(np.diff(task)) + 1).tolist(), len(task)]
        self._tasks = list(map(slice, edges[:-1], edges[1:]))

    def value(self, parameters: np.ndarray) -> float:
        """Return minus the log-likelihood."""
        tables = self._tables(parameters)[:1]
        return float(sum(threaded_map(lambda task: self._run(tables, task)[0]["value"].sum(), self._tasks)))

    def innovations(self, parameters: np.ndarray) -> np.ndarray:
        """Return the standardised innovations, (counted frames, cvs)."""
        tables = self._tables(parameters)[:1]
        parts = threaded_map(lambda task: self._run(tables, task)[1], self._tasks)
        return np.concatenate(list(parts)).reshape(self._frames.count, -1)

    def expand(self, parameters: np.ndarray) -> Expansion:
        """Return the value, each sample's gradient and the Fisher information."""
        tables, free = self._tables(parameters), self._free

        def work(task: slice) -> tuple[float, np.ndarray, np.ndarray]:
            totals, _, slopes = self._run(tables, task)
            with np.errstate(all="ignore"):
                gram = slopes[:, :free].T @ slopes[:, :free]
            return totals["value"][:, 0].sum(), totals["slopes"].reshape(len(totals), -1)[:, :free], gram

        cost, scores, information = 0.0, [], np.zeros((free, free))
        with np.errstate(all="ignore"):
            for part, gradients, gram in threaded_map(work, self._tasks):
                cost, information = cost + part, information + gram
                scores.append(gradients.astype(float))
            information[np.diag_indices(free)] *= 1.0 + _ROUNDING
            return Expansion(float(cost), self._frames.by_sample(np.concatenate(scores)), information)

    def _tables(self, parameters: np.ndarray) -> list[Tables]:
        with np.errstate(all="ignore"):
            return self._builder.tables(self._template.with_parameters(parameters))

    def _run(self, tables: list[Tables], task: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        frames, segments, scheme = self._frames, self._frames.segments[task], self._builder.scheme
        rows, work = int(frames.lengths[task].sum()) * frames.domain.cvs, new_work(scheme)
        slopes = np.empty((2 * rows, len(tables) * DIRECTIONS), np.float32)
        out = empty((len(segments), len(tables))), np.empty(rows), slopes
        for block, part in enumerate(tables):
            run_filter(part, scheme, frames.values, segments, (frames.biases[task], frames.forces), work, out, block)
        return out


class _TableBuilder:
    """Turns a parameter vector into the filter's tables, with their exact derivatives.

    It serves one layout, one choice of free parameters, and `stages` stages in `tau` ps.
    """

    def __init__(self, layout: Layout, free: np.ndarray, tau: float, stages: int, rounding: np.ndarray) -> None:
        self._layout, self._rounding = layout, rounding
        self._seeds = np.eye(layout.size)[:, free]  # derivative of each parameter by each free one
        sizes = np.array([HIDDEN_PER_MODE[mode] for mode in layout.modes], dtype=np.int64)
        cells = tuple(_REFINEMENT * count for count in layout.shape_cells or (0,) * layout.cvs)
        modes = np.column_stack([sizes.cumsum() - sizes, sizes.cumsum()])
        self.scheme = Scheme(layout.energy_cells, cells, layout.periodic, any(cells), modes, stages, tau / stages)
        slopes = layout.bases["energy"].polynomials(self._seeds[layout.blocks["energy"]])[:, None]
        self._energy = pack(np.zeros(slopes.shape[:-1]), slopes)
        self._design = np.zeros((1, 0))
        if layout.shape_cells:
            self._basis = Basis(cells, layout.periodic, 3)
            nodes, self._projector = _projection(self._basis)
            self._design = layout.bases["shape0"].design(nodes).toarray()

    def tables(self, dynamics: Dynamics) -> list[Tables]:
        """Return the tables for each block of derivatives. The energy table is overwritten by the next call."""
        layout, seeds, scalars = self._layout, self._seeds, self._layout.scalars
        self._energy["value"] = layout.bases["energy"].polynomials(dynamics.block("energy"))[:, None]
        # Row 0 holds the values, and each further row the derivatives by one scalar, in its imaginary part.
        nudged = dynamics.parameters[:scalars] + 1j * COMPLEX_STEP * np.eye(scalars + 1, scalars, -1)
        velocity, friction, hidden, couplings = (
            (part[0].real, np.moveaxis(part[1:].imag, 0, -1) @ seeds[:scalars] / COMPLEX_STEP)
            for part in self._from_scalars(nudged)
        )
        mass_weighting = np.empty((0, 1, 5)), np.empty((0, 1, 5, seeds.shape[1]))
        if dynamics.mass_weighting:
            moved = (
                dynamics.block("mass_weighting")[:, None] + 1j * COMPLEX_STEP * seeds[layout.blocks["mass_weighting"]]
            )
            slopes = weighting_polynomials(layout.bases["mass_weighting"], moved).imag / COMPLEX_STEP
            mass_weighting = dynamics.mass_weighting.table[:, None], slopes[:, None]
        noise = self._rounding, np.zeros((layout.cvs, seeds.shape[1]))
        if layout.noisy:
            variance = np.exp(dynamics.block("noise"))
            noise = self._rounding + variance, variance[:, None] * seeds[layout.blocks["noise"]]
        parts = (
            pack(*part) for part in (self._profiles(dynamics, *couplings), mass_weighting, velocity, friction, hidden)
        )
        # On fine frames the likelihood is so steep in the noise that a floor would show.
        exact = pack(*noise, floor=0.0)
        return [Tables(*block) for block in zip(self._energy, *parts, exact, strict=True)]

    def _from_scalars(self, scalars: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the velocity, friction and hidden tables, and the couplings to y before their shapes, (modes, cvs)."""
        layout, cvs, firsts = self._layout, self._layout.cvs, self.scheme.modes[:, 0]
        drift = layout.generator(scalars, layout.flat_shapes)
        root, damping = drift[:, :cvs, cvs : 2 * cvs], -drift[:, cvs : 2 * cvs, cvs : 2 * cvs]
        friction, axes = _principal_axes(damping)
        hidden, gain = self._relaxation(drift[:, 2 * cvs :, 2 * cvs :])
        couplings = drift[:, 2 * cvs + firsts, cvs : 2 * cvs] @ np.linalg.inv(root) * gain[:, firsts, None]
        return np.stack([root @ axes, root @ root.swapaxes(1, 2)], axis=1), np.log(friction), hidden, couplings

    def _relaxation(self, generator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the table of the hidden variables, and the factor on each coupling that keeps its friction.

        The kicks sample a hidden variable's noise only at the nodes. DRAG is set so that the friction that they
        sample matches that noise, which keeps the temperature right. The factor restores the integral of the kernel.
        """
        step, modes, count = self.scheme.step, self.scheme.modes, generator.shape[-1]
        if not count:
            return np.empty((len(generator), 0, 6)), np.empty((len(generator), 0))
        one, decay = np.eye(count), expm(generator * step)
        drag = (one + decay) / 2
        if self.scheme.stages > 1:  # Simpson's weights are 1 ± 1/3, and the alternating part adds noise
            drag = drag + (one - decay) @ (one - decay) @ np.linalg.inv(one + decay) / 18
        lag, noise = (decay - one) @ drag, one - decay @ decay.swapaxes(1, 2)
        own, first = np.arange(count), np.repeat(modes[:, 0], np.diff(modes).ravel())
        partner = np.repeat(modes.sum(axis=1) - 1, np.diff(modes).ravel()) - own
        keeps, takes = decay[:, own, own], decay[:, own, partner]
        second = own > first  # it is updated after its partner, and so takes from the partner's new value
        takes = np.where(second, takes / keeps[:, partner], takes)
        keeps = np.where(second, keeps - takes * decay[:, partner, own], keeps)
        columns = keeps, takes, drag[:, own, first], lag[:, own, first], noise[:, own, own], noise[:, own, partner]
        gain = np.sqrt((keeps - 1) / (generator[:, own, own] * step * drag[:, own, own]) + 0j)
        return np.stack(columns, axis=-1), np.where(partner == own, gain, 1.0)

    def _profiles(self, dynamics: Dynamics, couplings: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the derivatives of the table of profiles."""
        layout, free = self._layout, self._seeds.shape[1]
        if not layout.shape_cells:
            changes = np.vstack([np.zeros((1, free)), slopes.reshape(couplings.size, free)])
            return np.append(0.0, couplings)[None, :, None], changes[None, :, None]
        shapes = np.stack([self._design @ dynamics.block(name) for name in layout.shape_blocks], axis=1)
        factors = layout.coupling_factors(shapes + 1j * COMPLEX_STEP)
        rows = []
        for index, name in enumerate(layout.shape_blocks):
            factor = factors[:, index - 1] if index else shapes[:, 0] + 1j * COMPLEX_STEP
            curve = self._projector @ factor.real
            change = (self._projector * factor.imag / COMPLEX_STEP) @ self._design @ self._seeds[layout.blocks[name]]
            if not index:
                rows.append(np.column_stack([curve, change]))
            for size, slope in zip(couplings[index - 1], slopes[index - 1], strict=True) if index else ():
                rows.append(np.column_stack([size * curve, size * change + np.outer(curve, slope)]))
        table = self._basis.polynomials(np.stack(rows, axis=1)).swapaxes(1, 2)
        return table[..., 0], table[..., 1:]


@cache
def _projection(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return some points, and the matrix that takes values there to the coefficients of the closest spline."""
    nodes = lattice(*(centres(3 * cells) for cells in basis.cells))
    return nodes, np.linalg.pinv(basis.design(nodes).toarray())


def _principal_axes(damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of symmetric matrices of size 1 or 2, also under a complex step."""
    if damping.shape[-1] == 1:
        return damping[:, 0], np.ones_like(damping)
    gap = damping[:, 0, 0] - damping[:, 1, 1]
    floor = 1e-4 * damping[0].real.trace()  # an isotropic friction has no axes, and their derivatives would be infinite
    angle = np.arctan(2 * damping[:, 0, 1] / (gap + floor * (abs(gap[0].real) < floor / 2))) / 2
    axes = np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], axis=1).reshape(-1, 2, 2)
    return (axes.swapaxes(1, 2) @ damping @ axes).diagonal(axis1=1, axis2=2), axes
