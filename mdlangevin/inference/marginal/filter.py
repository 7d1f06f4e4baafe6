"""The extended Kalman filter: the likelihood of the observed positions, with everything unseen integrated out.

The filter carries a Gaussian over the state: the position y, the velocity w and the hidden variables s, in that order
(`mdlangevin.dynamics` has their equations). It moves the Gaussian from one frame to the next in `Scheme.stages` equal
stages, and then conditions it on the frame. The difference between the frame and the prediction is the *innovation*.
With r the innovation and S its variance, minus the log-likelihood is the sum of ``(r^2 / S + log S) / 2``.

A stage is four moves, each a function below:

1. `_look_up` evaluates the splines at the mean position, and drags the hidden variables along to it.
2. `_kick` gives w the force of U, of the bias and of the hidden variables, linearised about the mean. Simpson's weights
   on the kicks, and a force-gradient term in every second one, make this splitting fourth order without friction.
3. `_relax` lets the hidden variables decay, exactly.
4. `_fly` moves y under the instantaneous friction alone, exactly, so that no friction is too high.

A hidden variable follows the position, ``ds = coupling(y) dy``, so s is x + A(y) with a remainder x that does not. The
covariance is that of x, and `mean` holds s at the mean position. A flight then leaves the hidden rows alone, and a
stage costs the square of the state's size, not the cube.

All numbers are duals (`runtime.dual`), so the same pass gives the derivatives by all parameters. To add a kind of
parameter, put its derivatives into the `Tables` in `likelihood.py`, not here. To add a force, add it and its slope
by y in `_forces`. The tests compare the result with the exact likelihood of linear dynamics, and its derivatives with
finite differences. The number of CVs arrives as the length of a tuple, so numba compiles once for each and unrolls.
"""

import math
from typing import NamedTuple

import numpy as np

from ...dynamics.force import cell_offset
from ...runtime.dual import DIRECTIONS, Dual, empty, get, put, put_slopes, value
from ...runtime.jit import compiled, inlined
from .gaussian import add, condition, entry, function_of, mix, reciprocal, scale

_OUTLIER = 6.0  # standard deviations, which a normal innovation exceeds once in 500 million frames
LOST = 30.0
"""A prediction that misses by this many standard deviations, or is wider than `_WIDEST`, has left the range where
linearising holds, as on a wall that few frames have seen. The frame costs a fixed fine, and the filter starts
afresh."""
_WIDEST = 1e4  # variance in the unit box

OWN, CROSS, DRAG, LAG, NOISE, CROSS_NOISE = range(6)
"""The columns of `Tables.hidden`. In one stage a hidden variable keeps OWN of itself, takes CROSS of its partner, and
gains noise of variance NOISE, correlated with its partner's by CROSS_NOISE. DRAG is the share of ``coupling dy`` that
is still there at the end of the stage, and LAG the change that relaxation makes to that share."""


Biases = tuple[np.ndarray, np.ndarray]
"""The umbrella of each segment, and the recorded forces at each frame."""


class Tables(NamedTuple):
    """What depends on the parameters: arrays of duals, for one block of derivatives."""

    energy: np.ndarray  # (cells, 1, powers): U as a quartic in each cell
    profiles: np.ndarray  # (cells, rows, powers), cubics: the log friction's shape, then each mode's coupling by axis
    mass_weighting: np.ndarray  # (cells, 1, 5): y(u) as a quartic; no cells if the mass is constant
    thermal_velocity: np.ndarray  # (2, cvs, cvs): L, for the axes of w on which the friction is diagonal, and L L^T
    friction: np.ndarray  # (cvs,): the logarithm of the instantaneous friction on those axes
    hidden: np.ndarray  # (hidden, 6)
    noise: np.ndarray  # (cvs,): variance of an observation of u


class Scheme(NamedTuple):
    """What does not depend on the parameters."""

    cells: tuple[int, ...]  # of the energy, on each axis
    profile_cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    varies: bool  # whether the profiles depend on position
    modes: np.ndarray  # (modes, 2): the first hidden variable of each, which is the one that pushes, and the end
    stages: int  # from one frame to the next: one, or an even number
    step: float  # length of a stage in ps


class Work(NamedTuple):
    """The Gaussian, and scratch space. All but `powers` are duals."""

    mean: np.ndarray
    covariance: np.ndarray
    column: np.ndarray
    powers: np.ndarray  # (2, 5, 5): on each axis, the derivatives of each order of each power of the offset in a cell
    node: np.ndarray  # (cvs,): where the splines were last evaluated
    energy: np.ndarray  # (3, 4): derivatives of U of order 1 to 3, by how often they are taken along the second axis
    profiles: np.ndarray  # (rows, 1 + cvs): each profile and its slopes
    forces: np.ndarray  # (cvs, 1 + cvs): minus the mean force on each axis, and its slopes
    bends: np.ndarray  # (modes,): how far the spread of y lifts the mean of A(y) above A at the mean
    flight: np.ndarray  # (cvs, 6): the friction, and the coefficients of `_fly`
    bias: np.ndarray  # (4, cvs): the last observed y; the slope, curvature and drift of the slope of the bias there


def new_work(scheme: Scheme) -> Work:
    """Allocate the working arrays of one call of the filter."""
    cvs, modes = len(scheme.cells), len(scheme.modes)
    size = 2 * cvs + int(scheme.modes.max(initial=0))
    rest = (cvs,), (3, 4), (1 + modes * cvs, 1 + cvs), (cvs, 1 + cvs), (modes,), (cvs, 6), (4, cvs)
    return Work(empty((size,)), empty((size, size)), empty((size,)), np.zeros((2, 5, 5)), *map(empty, rest))


@inlined
def _locate(position: float, cells: int, periodic: bool, powers: np.ndarray, axis: int) -> int:
    """Return the cell of a position on one axis, and fill in that axis of `powers`."""
    cell, x = cell_offset(position, cells, periodic)
    n = float(cells)
    powers[axis, 0, 0], powers[axis, 0, 1], powers[axis, 0, 2] = 1.0, x, x * x
    powers[axis, 0, 3], powers[axis, 0, 4] = x * x * x, x * x * x * x
    for order in range(1, 5):
        for power in range(order, 5):
            powers[axis, order, power] = n * power * powers[axis, order - 1, power - 1]
    return cell


@inlined
def _locate_mean(scheme: Scheme, cells: tuple[int, ...], work: Work) -> int:
    cell = 0
    for a in range(len(cells)):
        cell = cell * cells[a] + _locate(value(get(work.mean, a)), cells[a], scheme.periodic[a], work.powers, a)
    return cell


@inlined
def _derivative(
    table: np.ndarray, cell: int, row: int, terms: int, cvs: int, work: Work, order: int, second: int
) -> Dual:
    """Return a derivative of a polynomial at the mean position, taken `second` times along the second axis."""
    powers, first = work.powers, order - second
    total, slope, other_slope = -0.0, 0.0, 0.0
    for p in range(first, terms):
        for q in range(second, terms if cvs == 2 else 1):
            coefficient = get(table, (cell, row, p * terms + q if cvs == 2 else p))
            across = powers[1, second, q] if cvs == 2 else 1.0
            total += coefficient * (powers[0, first, p] * across)
            slope += value(coefficient) * powers[0, first + 1, p] * across
            if cvs == 2:
                other_slope += value(coefficient) * powers[0, first, p] * powers[1, second + 1, q]
    total += function_of(get(work.mean, 0), -0.0, slope)
    return total + function_of(get(work.mean, 1), -0.0, other_slope) if cvs == 2 else total


@inlined
def _look_up(tables: Tables, scheme: Scheme, work: Work, first: bool) -> None:
    """Evaluate U and the profiles, and add the integral of the coupling since the last node to the hidden variables."""
    cvs = len(scheme.cells)
    cell = _locate_mean(scheme, scheme.cells, work)
    for j in range(cvs):
        put(work.energy, (0, j), _derivative(tables.energy, cell, 0, 5, cvs, work, 1, j))
    for j in range(2 * cvs - 1):
        put(work.energy, (1, j), _derivative(tables.energy, cell, 0, 5, cvs, work, 2, j))
    for j in range(3 * cvs - 2):
        put(work.energy, (2, j), _derivative(tables.energy, cell, 0, 5, cvs, work, 3, j))
    if scheme.varies:
        cell = _locate_mean(scheme, scheme.profile_cells, work)
    for row in range(len(work.profiles)):
        here = get(tables.profiles, (0, row, 0))
        if scheme.varies:
            here = _derivative(tables.profiles, cell, row, 4, cvs, work, 0, 0)
            for b in range(cvs):
                put(work.profiles, (row, 1 + b), _derivative(tables.profiles, cell, row, 4, cvs, work, 1, b))
        if row and not first:
            mode, axis = (row - 1) // cvs, (row - 1) % cvs
            moved = (here + get(work.profiles, (row, 0))) * ((get(work.mean, axis) - get(work.node, axis)) * 0.5)
            for i in range(scheme.modes[mode, 0], scheme.modes[mode, 1]):
                add(work.mean, 2 * cvs + i, get(tables.hidden, (i, DRAG)) * moved)
        put(work.profiles, (row, 0), here)
    for a in range(cvs):
        put(work.node, a, get(work.mean, a))


@inlined
def _forces(tables: Tables, scheme: Scheme, work: Work, spread: bool) -> None:
    """Fill in ``work.forces``. With `spread` the position is uncertain, which shifts the mean of a curved force."""
    cvs, forces, covariance = len(scheme.cells), work.forces, work.covariance
    for a in range(cvs):
        pull = get(work.energy, (0, a))
        for b in range(cvs):
            put(forces, (a, 1 + b), get(work.energy, (1, a + b)))
            for c in range(cvs if spread else 0):
                pull += get(work.energy, (2, a + b + c)) * entry(covariance, b, c) * 0.5
        if value(get(work.bias, (1, a))) != 0.0 or value(get(work.bias, (2, a))) != 0.0:
            pull += get(work.bias, (1, a)) + get(work.bias, (2, a)) * (get(work.mean, a) - get(work.bias, (0, a)))
            add(forces, (a, 1 + a), get(work.bias, (2, a)))
        put(forces, (a, 0), pull)
    for mode in range(len(scheme.modes)):
        row, i = 1 + mode * cvs, 2 * cvs + scheme.modes[mode, 0]
        drag, stretch, bend = get(tables.hidden, (i - 2 * cvs, DRAG)), get(work.mean, i), -0.0
        if spread and scheme.varies:
            for b in range(cvs):
                shared = get(covariance, (b, i))  # becomes the covariance of y and s
                for c in range(cvs):
                    shared += drag * get(work.profiles, (row + c, 0)) * entry(covariance, b, c)
                    bend += get(work.profiles, (row + c, 1 + b)) * entry(covariance, b, c) * 0.5
                for a in range(cvs):
                    add(forces, (a, 0), get(work.profiles, (row + a, 1 + b)) * shared)
            put(work.bends, mode, bend)
            stretch += drag * bend
        for a in range(cvs):
            coupling = get(work.profiles, (row + a, 0))
            add(forces, (a, 0), coupling * stretch)
            for b in range(cvs if spread else 0):
                stiffness = coupling * drag * get(work.profiles, (row + b, 0))
                if scheme.varies:
                    stiffness += get(work.profiles, (row + a, 1 + b)) * stretch
                add(forces, (a, 1 + b), stiffness)


@inlined
def _kick(tables: Tables, scheme: Scheme, work: Work, weight: float, gradient_term: float, spread: bool) -> None:
    """Apply the forces for a time `weight`, as they are at the place that they would move y to in `gradient_term`."""
    cvs, mean, covariance, forces, levers = len(scheme.cells), work.mean, work.covariance, work.forces, work.column
    _forces(tables, scheme, work, spread)
    for v in range(cvs):
        w, change = cvs + v, -0.0
        for a in range(cvs):  # what a force along each axis of y adds to this axis of w
            lever = get(tables.thermal_velocity, (0, a, v))
            if gradient_term:
                for b in range(cvs):
                    for c in range(cvs):
                        softening = get(forces, (b, 1 + c)) * get(tables.thermal_velocity, (1, c, a)) * gradient_term
                        lever -= get(tables.thermal_velocity, (0, b, v)) * softening
            put(levers, a, lever * -weight)
            change += get(levers, a) * get(forces, (a, 0))
        for b in range(cvs if spread else 0):
            slope = -0.0
            for a in range(cvs):
                slope += get(levers, a) * get(forces, (a, 1 + b))
                if gradient_term:
                    for c in range(cvs):
                        for d in range(cvs):
                            shift = (
                                get(tables.thermal_velocity, (1, c, d)) * get(forces, (d, 0)) * (weight * gradient_term)
                            )
                            slope += get(tables.thermal_velocity, (0, a, v)) * get(work.energy, (2, a + b + c)) * shift
            if scheme.varies:  # a friction that changes across the spread of the position acts as a force
                rise = get(work.flight, (v, 0)) * get(work.profiles, (0, 1 + b)) * -weight
                slope += rise * get(mean, w)
                change += rise * get(covariance, (b, w))
            mix(covariance, w, 1.0, b, slope)
        for mode in range(len(scheme.modes)):
            slope = -0.0
            for a in range(cvs):
                slope += get(levers, a) * get(work.profiles, (1 + mode * cvs + a, 0))
            mix(covariance, w, 1.0, 2 * cvs + scheme.modes[mode, 0], slope)
        add(mean, w, change)


@inlined
def _relax(tables: Tables, scheme: Scheme, work: Work, spread: bool) -> None:
    """Let the hidden variables decay for one stage, at a fixed position."""
    cvs, mean, covariance, hidden = len(scheme.cells), work.mean, work.covariance, tables.hidden
    for mode in range(len(scheme.modes)):
        first, end = scheme.modes[mode, 0], scheme.modes[mode, 1]
        for k in range(first, end):
            i, partner, own = 2 * cvs + k, 2 * cvs + first + end - 1 - k, get(hidden, (k, OWN))
            put(mean, i, own * get(mean, i))
            if partner == i:
                scale(covariance, i, own)
            else:
                add(mean, i, get(hidden, (k, CROSS)) * get(mean, partner))
                mix(covariance, i, own, partner, get(hidden, (k, CROSS)))
        for k in range(first, end):
            i, lag = 2 * cvs + k, get(hidden, (k, LAG))
            for a in range(cvs if spread else 0):
                mix(covariance, i, 1.0, a, lag * get(work.profiles, (1 + mode * cvs + a, 0)))
            if spread and scheme.varies:
                add(mean, i, lag * get(work.bends, mode))
            add(covariance, (i, i), get(hidden, (k, NOISE)))
            if k > first:
                add(covariance, (i - 1, i), get(hidden, (k, CROSS_NOISE)))


@inlined
def _set_friction(tables: Tables, scheme: Scheme, work: Work) -> None:
    """Solve the flight under the friction of the middle of the stage: its mean and its three second moments."""
    cvs, h, shape = len(scheme.cells), scheme.step, get(work.profiles, (0, 0))
    for b in range(cvs if scheme.varies else 0):
        for v in range(cvs):
            shape += (
                get(work.profiles, (0, 1 + b))
                * get(tables.thermal_velocity, (0, b, v))
                * get(work.mean, cvs + v)
                * (h / 2)
            )
    for v in range(cvs):
        log = get(tables.friction, v) + shape
        z = math.exp(value(log)) * h
        lost = -math.expm1(-z)
        kept, reach = 1.0 - lost, lost / z
        scatter = (2.0 * (z - lost) - lost * lost) / (z * z)
        if z < 0.01:  # where that formula cancels
            scatter = z * (2.0 / 3.0 - z * (0.5 - z * (7.0 / 30.0 - z / 12.0)))
        put(work.flight, (v, 0), function_of(log, z / h, z / h))
        put(work.flight, (v, 1), function_of(log, kept, -z * kept))
        put(work.flight, (v, 2), function_of(log, h * reach, h * (kept - reach)))
        put(work.flight, (v, 3), function_of(log, lost * (1.0 + kept), 2.0 * z * kept * kept))
        put(work.flight, (v, 4), function_of(log, h * reach * lost, h * lost * (2.0 * kept - reach)))
        put(work.flight, (v, 5), function_of(log, h * h * scatter, 2.0 * h * h * (reach * lost - scatter)))


@inlined
def _fly(tables: Tables, scheme: Scheme, work: Work) -> None:
    """Move y and w for one stage under the instantaneous friction and its noise."""
    cvs, mean, covariance, flight = len(scheme.cells), work.mean, work.covariance, work.flight
    for v in range(cvs):
        w = cvs + v
        for a in range(cvs):
            reach = get(tables.thermal_velocity, (0, a, v)) * get(flight, (v, 2))
            add(mean, a, reach * get(mean, w))
            mix(covariance, a, 1.0, w, reach)
        put(mean, w, get(flight, (v, 1)) * get(mean, w))
        scale(covariance, w, get(flight, (v, 1)))
        add(covariance, (w, w), get(flight, (v, 3)))
        for a in range(cvs):
            velocity = get(tables.thermal_velocity, (0, a, v))
            add(covariance, (a, w), velocity * get(flight, (v, 4)))
            for b in range(a, cvs):
                add(covariance, (a, b), velocity * get(tables.thermal_velocity, (0, b, v)) * get(flight, (v, 5)))


@inlined
def _observe(
    tables: Tables, scheme: Scheme, work: Work, axis: int, unit: float, biases: Biases, at: tuple[int, int]
) -> Dual:
    """Put the observed y and the bias around it into ``work.bias``, and return the slope of the mass weighting."""
    (umbrellas, recorded), (segment, frame) = biases, at
    away, spring, periodic = unit - umbrellas[segment, 0, axis], umbrellas[segment, 1, axis], scheme.periodic[axis]
    if periodic and spring != 0.0:
        away -= math.floor(away + 0.5)
    pull, drift = spring * away, 0.0
    if len(recorded):
        pull, spring = pull - recorded[frame, 0, axis], spring + recorded[frame, 1, axis]
        drift = -recorded[frame, 2, axis]
    weighted, slope, bend = unit, 1.0, 0.0
    if len(tables.mass_weighting):
        cell = _locate(unit, len(tables.mass_weighting), periodic, work.powers, 0)
        weighted, slope = float(math.floor(unit)) if periodic else 0.0, 0.0
        for power in range(5):
            coefficient = get(tables.mass_weighting, (cell, 0, power))
            weighted += coefficient * work.powers[0, 0, power]
            slope += coefficient * work.powers[0, 1, power]
            bend += coefficient * work.powers[0, 2, power]
    put(work.bias, (0, axis), weighted)
    for row in range(1, 4):
        put(work.bias, (row, axis), 0.0)
    if pull != 0.0 or spring != 0.0 or drift != 0.0:
        inverse = reciprocal(slope)
        put(work.bias, (1, axis), inverse * pull)
        put(work.bias, (2, axis), inverse * inverse * (spring - bend * inverse * pull))
        put(work.bias, (3, axis), inverse * drift)
    return slope


@inlined
def _start(
    tables: Tables, scheme: Scheme, work: Work, frames: np.ndarray, frame: int, biases: Biases, segment: int
) -> None:
    """Put the Gaussian at a frame, with the velocity and the hidden variables at equilibrium."""
    for i in range(len(work.mean)):
        put(work.mean, i, 0.0)
        for j in range(i, len(work.mean)):
            put(work.covariance, (i, j), 1.0 if i == j else 0.0)
    for a in range(len(scheme.cells)):
        slope = _observe(tables, scheme, work, a, frames[frame, a], biases, (segment, frame))
        put(work.mean, a, get(work.bias, (0, a)))
        put(work.covariance, (a, a), get(tables.noise, a) * slope * slope)


@inlined
def _predict(tables: Tables, scheme: Scheme, work: Work, starting: bool) -> None:
    """Carry the Gaussian to the next frame."""
    step, stages = scheme.step, scheme.stages
    blurred = value(get(tables.noise, 0)) > 0.0 or value(get(tables.noise, len(scheme.cells) - 1)) > 0.0
    for stage in range(stages):
        first, spread = starting and stage == 0, blurred or stage > 0
        # Simpson's weights are 1, 4, 2, 4, ..., 1, and the kicks that meet at a frame are one kick.
        weight = step / (2.0 if stages == 1 else 3.0) * (4.0 if stage % 2 else 1.0 if first else 2.0)
        _look_up(tables, scheme, work, first)
        if first:  # later kicks make do with the friction of the flight before them
            _set_friction(tables, scheme, work)
        _kick(tables, scheme, work, weight, step * step / 6.0 if stage % 2 else 0.0, spread)
        if scheme.varies:
            _set_friction(tables, scheme, work)
        _relax(tables, scheme, work, spread)
        _fly(tables, scheme, work)
        for a in range(len(scheme.cells)):
            if value(get(work.bias, (3, a))) != 0.0:
                add(work.bias, (1, a), get(work.bias, (3, a)) * step)


@inlined
def _record(innovation: Dual, variance: Dual, out: tuple[np.ndarray, ...], row: int, segment: int, block: int) -> None:
    """Add an innovation to the results. Beyond `_OUTLIER` standard deviations its cost grows only as a logarithm."""
    totals, innovations, slopes = out
    standard = innovation * (1.0 / math.sqrt(value(variance)))
    score, width = value(standard), function_of(variance, 0.0, 0.5 / value(variance))
    cost, trust = 0.5 * score * score, 1.0
    if abs(score) > _OUTLIER:
        cost, trust = _OUTLIER**2 * (0.5 + math.log(abs(score) / _OUTLIER)), (_OUTLIER / score) ** 2
    innovations[row] = score
    put_slopes(slopes, (2 * row, block * DIRECTIONS), standard * math.sqrt(trust))
    put_slopes(slopes, (2 * row + 1, block * DIRECTIONS), width * math.sqrt(1.0 + trust * score * score))
    change = standard * (trust * score) + width * (1.0 - trust * score * score)
    add(totals, (segment, block), function_of(change, cost + 0.5 * math.log(value(variance)), 1.0))


@compiled
def run_filter(
    tables: Tables,
    scheme: Scheme,
    frames: np.ndarray,
    segments: np.ndarray,
    biases: Biases,
    work: Work,
    out: tuple[np.ndarray, ...],
    block: int,
) -> None:
    """Filter each segment, (first frame, first counted frame, end).

    `biases` is (`Frames.biases`, `Frames.forces`): the umbrella of each segment, and the recorded force at each frame.
    `out` is (totals, innovations, slopes). ``totals[segment, block]`` gets minus the log-likelihood as a dual, and
    `innovations` the standardised innovation of each counted frame and CV. `slopes` gets two rows for each of those,
    the derivatives of the innovation and of the logarithm of its width, scaled so that ``slopes.T @ slopes`` is the
    information. Its weight on the width is the mean of the expected curvature and the observed one, which keeps the
    steps of a fit in bounds when there are outliers.
    """
    cvs, mean, covariance, row, starting = len(scheme.cells), work.mean, work.covariance, 0, True
    for segment in range(len(segments)):
        first, counted, end = segments[segment, 0], segments[segment, 1], segments[segment, 2]
        put(out[0], (segment, block), 0.0)
        carried_on = segment > 0 and segments[segment - 1, 2] == counted  # the filter is already warm
        for frame in range(counted if carried_on else first, end):
            lost = frame == first
            if not lost:
                _predict(tables, scheme, work, starting)
            for a in range(cvs if frame > first else 0):
                slope = _observe(tables, scheme, work, a, frames[frame, a], biases, (segment, frame))
                innovation = get(work.bias, (0, a)) - get(mean, a)
                variance = get(covariance, (a, a)) + get(tables.noise, a) * slope * slope
                condition(mean, covariance, work.column, a, innovation, variance)
                if len(tables.mass_weighting):  # the likelihood is that of u, not of y
                    inverse = reciprocal(slope)
                    innovation, variance = innovation * inverse, variance * inverse * inverse
                lost = lost or not value(innovation) ** 2 < LOST**2 * value(variance) < _WIDEST * LOST**2
                if lost:
                    innovation, variance = LOST, 1.0
                if frame >= counted:
                    _record(innovation, variance, out, row, segment, block)
                    row += 1
            starting = lost
            if lost:
                _start(tables, scheme, work, frames, frame, biases, segment)
