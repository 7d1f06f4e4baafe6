"""The extended Kalman filter, written once for any number of CVs and hidden variables, for floats and for duals.

Between two frames the Gaussian over (y, w, s) alternates between two moves. A *drift* is the linear part of the
dynamics, solved exactly, so that no friction or memory is too stiff. A *kick* applies the force, with the terms by
which the spread of the position shifts the mean. Simpson's weights on the kicks, and a force-gradient term in every
second one, make the splitting fourth order. At a frame the Gaussian is conditioned on each observed CV in turn.

The numbers of CVs and of state variables arrive as the lengths of tuples, so that numba unrolls their loops.
"""

import math
from typing import Any, NamedTuple

from ..dynamics.force import cell_offset, energy_derivatives, row_taylor
from ..runtime.dual import LANES, aligned_empty, as_duals, value
from ..runtime.jit import compiled, inlined


class Tables(NamedTuple):
    """What depends on the parameters. As duals, each array has a first axis of blocks and a last one of lanes."""

    energy: Any  # (cells, powers): U as polynomials
    warp: Any  # (cells, 5): y(u) as polynomials; no cells if the mass is constant
    drift: Any  # (nodes, 2 + cvs, size, size): propagator, noise covariance, and the generator's slope on each axis
    speed: Any  # (2, cvs, cvs): L and L L^T
    noise: Any  # (cvs,): variance of an observation of u


class Scheme(NamedTuple):
    """What does not depend on the parameters."""

    cells: tuple[int, ...]  # of the energy, on each axis
    periodic: tuple[bool, ...]
    state: tuple[int, ...]  # only its length counts
    intervals: int  # between the nodes of the drift table on each axis; zero for a constant friction
    stages: int  # drifts from one frame to the next: one, or an even number
    step: float  # length of a drift in ps


class _Scratch(NamedTuple):
    mean: Any
    covariance: Any
    vector: Any
    product: Any
    local: Any  # the drift table, interpolated
    slopes: Any  # derivatives of U
    rows: Any
    bias: Any  # (3, cvs): the last observed y, and the slope and curvature of the bias there


@inlined
def _interpolate(table: Any, scheme: Scheme, point: Any, layers: range, local: Any) -> None:
    """Fill some layers of `local` from the nodes around `point`, linearly along each axis."""
    cvs, size, stride = len(scheme.cells), len(scheme.state), scheme.intervals + 1
    node, x = cell_offset(point[0], scheme.intervals, scheme.periodic[0])
    column, y = cell_offset(point[cvs - 1], scheme.intervals, scheme.periodic[-1])
    low = node if cvs == 1 else node * stride + column
    for layer in layers:
        for i in range(0 if layer < 2 else cvs, size):
            for j in range(i if layer == 1 else cvs, size):
                entry = table[low, layer, i, j]
                entry += y * (table[low + 1, layer, i, j] - entry)
                if cvs == 2:
                    far = table[low + stride, layer, i, j]
                    entry += x * (far + y * (table[low + stride + 1, layer, i, j] - far) - entry)
                local[0, layer, i, j] = entry


@inlined
def _drift(tables: Tables, scheme: Scheme, work: _Scratch) -> None:
    """Advance the Gaussian by the linear dynamics, with the friction of the middle of the step."""
    cvs, size = len(scheme.cells), len(scheme.state)
    mean, covariance, vector, product, table = work.mean, work.covariance, work.vector, work.product, tables.drift
    if scheme.intervals:
        for a in range(cvs):
            vector[a] = mean[a]
            for b in range(a + 1):
                vector[a] += 0.5 * scheme.step * tables.speed[0, a, b] * mean[cvs + b]
        _interpolate(table, scheme, vector, range(2), work.local)
        table = work.local
    for i in range(size):  # the propagator's first columns are those of the identity
        total = mean[i] if i < cvs else 0.0
        for k in range(cvs, size):
            total += table[0, 0, i, k] * mean[k]
        vector[i] = total
        for j in range(0 if i < cvs else cvs, size):
            total = covariance[i, j] if i < cvs else 0.0
            for k in range(cvs, size):
                total += table[0, 0, i, k] * covariance[k, j]
            product[i, j] = total
    for i in range(size):
        mean[i] = vector[i]
        for j in range(i, size):
            total = table[0, 1, i, j]
            if j < cvs:
                total += product[i, j]
            for k in range(cvs, size):
                total += product[i, k] * table[0, 0, j, k]
            covariance[i, j] = covariance[j, i] = total


@inlined
def _effective_force(tables: Tables, scheme: Scheme, work: _Scratch, gradient_term: float, spread: bool) -> None:
    """Leave the gradient and Hessian of U in ``work.slopes``, with the bias and the higher-order terms added."""
    cvs, slopes, vector, push = len(scheme.cells), work.slopes, work.vector, work.rows
    energy_derivatives(tables.energy, scheme.cells, scheme.periodic, work.mean, work.rows, slopes)
    for a in range(cvs):
        if value(work.bias[2, a]) != 0.0:
            slopes[0, a] += work.bias[1, a] + work.bias[2, a] * (work.mean[a] - work.bias[0, a])
            slopes[1, 2 * a] += work.bias[2, a]
    if not spread:
        return
    for a in range(cvs):
        for b in range(cvs):
            for c in range(cvs):
                slopes[0, a] += 0.5 * slopes[2, a + b + c] * work.covariance[b, c]
    if gradient_term == 0.0:
        return
    for a in range(cvs):  # U becomes U - gradient_term / 2 * |L^T grad U|^2
        vector[a] = 0.0
        for b in range(cvs):
            push[a, b] = 0.0
            vector[a] += gradient_term * tables.speed[1, a, b] * slopes[0, b]
            for c in range(cvs):
                push[a, b] += gradient_term * tables.speed[1, a, c] * slopes[1, c + b]
    for a in range(cvs):
        for b in range(cvs):
            slopes[0, a] -= slopes[1, a + b] * vector[b]
        for b in range(a, cvs):
            push[2, a + b] = 0.0
            for c in range(cvs):
                push[2, a + b] += slopes[1, a + c] * push[c, b] + slopes[2, a + b + c] * vector[c]
    for k in range(2 * cvs - 1):
        slopes[1, k] -= push[2, k]


@inlined
def _kick(tables: Tables, scheme: Scheme, work: _Scratch, weight: float, gradient_term: float, spread: bool) -> None:
    """Apply the force for a time `weight`. Without `spread` the position is known and the covariance stays."""
    cvs, size = len(scheme.cells), len(scheme.state)
    mean, covariance, jacobian = work.mean, work.covariance, work.product
    _effective_force(tables, scheme, work, gradient_term, spread)
    if spread:
        for i in range(cvs, size):
            for b in range(cvs):
                jacobian[i, b] = 0.0
        if scheme.intervals:  # a friction that changes across the spread of the position acts as a force
            _interpolate(tables.drift, scheme, mean, range(2, 2 + cvs), work.local)
            for i in range(cvs, size):
                work.vector[i] = mean[i]
                for b in range(cvs):
                    for k in range(cvs, size):
                        slope = weight * work.local[0, 2 + b, i, k]
                        jacobian[i, b] += slope * mean[k]
                        work.vector[i] += slope * covariance[k, b]
            for i in range(cvs, size):
                mean[i] = work.vector[i]
    for i in range(cvs):
        for a in range(i, cvs):
            lever = weight * tables.speed[0, a, i]
            mean[cvs + i] -= lever * work.slopes[0, a]
            if spread:
                for b in range(cvs):
                    jacobian[cvs + i, b] -= lever * work.slopes[1, a + b]
    if not spread:
        return
    for i in range(cvs, size if scheme.intervals else 2 * cvs):  # one shear of the state for each kicked variable
        for j in range(size):
            if j != i:
                total = covariance[i, j]
                for b in range(cvs):
                    total += jacobian[i, b] * covariance[b, j]
                covariance[i, j] = total
        for b in range(cvs):
            covariance[i, i] += jacobian[i, b] * (covariance[b, i] + covariance[i, b])
        for j in range(size):
            covariance[j, i] = covariance[i, j]


@inlined
def _observe(
    tables: Tables, scheme: Scheme, work: _Scratch, axis: int, unit: float, centre: float, spring: float
) -> Any:
    """Put the observed y and the bias around it into ``work.bias``, and return the slope of the warp."""
    away = unit - centre
    if scheme.periodic[axis] and spring != 0.0:
        away -= math.floor(away + 0.5)
    cells = len(tables.warp)
    if cells == 0:
        work.bias[0, axis], work.bias[1, axis], work.bias[2, axis] = unit, spring * away, spring
        return 1.0
    cell, offset = cell_offset(unit, cells, scheme.periodic[axis])
    warped, first, second, _ = row_taylor(tables.warp, cell, 0, offset)
    slope = first * float(cells)
    inverse = 1.0 / slope
    work.bias[0, axis] = warped + (float(math.floor(unit)) if scheme.periodic[axis] else 0.0)
    work.bias[1, axis] = spring * away * inverse
    work.bias[2, axis] = spring * inverse * inverse * (1.0 - (2.0 * cells * cells * away) * second * inverse)
    return slope


@inlined
def _condition(size: int, work: _Scratch, axis: int, noise: Any) -> tuple[Any, Any]:
    """Condition the Gaussian on one observed CV, and return the innovation and its variance."""
    mean, covariance, column = work.mean, work.covariance, work.vector
    innovation, variance = work.bias[0, axis] - mean[axis], covariance[axis, axis] + noise
    precision = 1.0 / variance
    for i in range(size):
        column[i] = covariance[axis, i]
    for i in range(size):
        gain = column[i] * precision
        mean[i] += gain * innovation
        for j in range(i, size):
            covariance[i, j] = covariance[j, i] = covariance[i, j] - gain * column[j]
    return innovation, variance


@inlined
def _filter(
    tables: Tables, scheme: Scheme, frames: Any, segments: Any, biases: Any, work: _Scratch, out: Any, block: int
) -> None:
    """Filter each segment, (first frame, first counted frame, end), under its bias, (centre and spring, cvs).

    ``out[0, segment]`` gets the negative log-likelihood. ``out[1]`` and ``out[2]`` get, for each counted frame and
    CV, the standardised innovation and the logarithm of its width, scaled so that the outer products of their
    derivatives sum to the information. Its weight on the width is the mean of the expected curvature and the observed
    one, which keeps the steps of a fit in bounds when there are outliers.
    """
    cvs, size, stages, step = len(scheme.cells), len(scheme.state), scheme.stages, scheme.step
    totals, innovations, widths = out
    end_weight = step / (2.0 if stages == 1 else 3.0)
    blurred = value(tables.noise[0]) > 0.0 or value(tables.noise[cvs - 1]) > 0.0
    row = 0
    for segment in range(len(segments)):
        first, counted, end = segments[segment, 0], segments[segment, 1], segments[segment, 2]
        totals[segment, block] = 0.0
        carried_on = segment > 0 and segments[segment - 1, 2] == counted  # the filter is already warm
        for i in range(0 if carried_on else size):
            work.mean[i] = 0.0
            for j in range(size):
                work.covariance[i, j] = 1.0 if i == j else 0.0
        for frame in range(counted if carried_on else first, end):
            for stage in range(stages if frame > first else 0):
                weight, gradient_term = 2.0 * end_weight, 0.0  # the kicks that meet at a node are one kick
                if stage % 2:
                    weight, gradient_term = 4.0 * end_weight, step * step / 6.0
                elif stage == 0 and frame == first + 1:
                    weight = end_weight
                _kick(tables, scheme, work, weight, gradient_term, blurred or stage > 0)
                _drift(tables, scheme, work)
            for a in range(cvs):
                slope = _observe(
                    tables, scheme, work, a, frames[frame, a], biases[segment, 0, a], biases[segment, 1, a]
                )
                noise = tables.noise[a] * slope * slope if len(tables.warp) else tables.noise[a]
                if frame == first:
                    work.mean[a], work.covariance[a, a] = work.bias[0, a], noise
                    continue
                innovation, variance = _condition(size, work, a, noise)
                if frame < counted:
                    continue
                if len(tables.warp):
                    inverse = 1.0 / slope
                    innovation, variance = innovation * inverse, variance * inverse * inverse
                standard = innovation * (1.0 / math.sqrt(value(variance)))
                width, score = 0.5 * math.log(variance), value(standard)
                innovations[row, block], widths[row, block] = standard, width * math.sqrt(1.0 + score * score)
                slopes = score * standard + (1.0 - score * score) * width
                totals[segment, block] += slopes + (0.5 * score * score + value(width) - value(slopes))
                row += 1


def scratch_space(scheme: Scheme, duals: bool) -> _Scratch:
    """Allocate the working arrays of one call of the filter."""
    cvs, size = len(scheme.cells), len(scheme.state)
    shapes = (size,), (size, size), (size,), (size, size), (1, 2 + cvs, size, size), (3, 4), (4, 5), (3, cvs)
    return _Scratch(*(aligned_empty((*shape, LANES) if duals else shape) for shape in shapes))


@compiled
def filter_values(tables: Tables, scheme: Scheme, frames: Any, segments: Any, biases: Any, work: Any, out: Any) -> None:
    """Run the filter on floats, as a single block."""
    _filter(tables, scheme, frames, segments, biases, work, out, 0)


@compiled
def filter_duals(tables: Tables, scheme: Scheme, frames: Any, segments: Any, biases: Any, work: Any, out: Any) -> None:
    """Run the filter on duals, block by block."""
    space = _Scratch(
        as_duals(work.mean),
        as_duals(work.covariance),
        as_duals(work.vector),
        as_duals(work.product),
        as_duals(work.local),
        as_duals(work.slopes),
        as_duals(work.rows),
        as_duals(work.bias),
    )
    results = as_duals(out[0]), as_duals(out[1]), as_duals(out[2])
    for block in range(len(tables.energy)):
        part = Tables(
            as_duals(tables.energy[block]),
            as_duals(tables.warp[block]),
            as_duals(tables.drift[block]),
            as_duals(tables.speed[block]),
            as_duals(tables.noise[block]),
        )
        _filter(part, scheme, frames, segments, biases, space, results, block)
