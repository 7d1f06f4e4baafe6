"""Runs of models with known answers, from an Euler-Maruyama integrator that shares no code with the product.

Mass and kT are 1. Every function returns an Ensemble.
"""

import numba
import numpy as np

import mdlangevin as ml

STEP = 1e-4
KERNEL = (40.0, 0.05), (4.0, 0.75)  # amplitudes and times; the integral is 5/ps
FRICTION_MATRIX = np.array([[5.0, 1.5], [1.5, 3.0]])
DOUBLE_WELL, TORSION = 0, 1


def double_well_energy(q):
    return 10 * (q**2 - 1) ** 2


def torsion_energy(q):
    return 2 * np.cos(3 * q) + np.cos(q)


def valley_energy(points):
    x, y = np.moveaxis(points, -1, 0)
    return 6 * (x**2 - 1) ** 2 + 8 * (y - x**2 / 2) ** 2


def kernel(t):
    return sum(amplitude * np.exp(-t / time) for amplitude, time in KERNEL)


@numba.njit(cache=True, nogil=True)
def _line(out, steps, h, shape, friction, bump, spring, modes, random):
    """`modes` has rows of amplitude, decay rate and angular frequency; each is a pair of hidden variables."""
    for run in out:
        q, v, centre = run[0], random.normal(), run[0]
        hidden = random.normal(0.0, 1.0, (len(modes), 2))
        for frame in range(1, len(run)):
            for _ in range(steps):
                force = 40 * q * (1 - q * q) if shape == DOUBLE_WELL else 6 * np.sin(3 * q) + np.sin(q)
                force -= spring * (q - centre)
                for k in range(len(modes)):
                    force -= np.sqrt(modes[k, 0]) * hidden[k, 0]
                drag = friction + (bump * np.exp(-q * q / 0.18) if bump else 0.0)
                v += h * (force - drag * v) + (np.sqrt(2 * drag * h) * random.normal() if drag else 0.0)
                q += h * v
                for k in range(len(modes)):
                    rate, turn, kick = modes[k, 1], modes[k, 2], np.sqrt(2 * modes[k, 1] * h)
                    push = np.sqrt(modes[k, 0]) * v - rate * hidden[k, 0] - turn * hidden[k, 1]
                    hidden[k, 0] += h * push + kick * random.normal()
                    if turn:
                        hidden[k, 1] += h * (turn * hidden[k, 0] - rate * hidden[k, 1]) + kick * random.normal()
            run[frame] = q


def _runs(starts, time, dt, seed, shape, friction, bump=0.0, spring=0.0, modes=()):
    out = np.empty((len(starts), round(time / dt) + 1))
    out[:, 0] = starts
    steps, table = round(dt / (STEP if dt < 0.005 else 2 * STEP)), np.reshape(np.array(modes, float), (-1, 3))
    _line(
        out, steps, dt / steps, shape, float(friction), float(bump), float(spring), table, np.random.default_rng(seed)
    )
    return out


def double_well(runs, time, dt, seed, friction=5.0, bump=0.0, modes=()):
    """Shots from the top of the 10 kT barrier."""
    return ml.Ensemble(_runs(np.zeros(runs), time, dt, seed, DOUBLE_WELL, friction, bump, modes=modes), dt)


def with_memory(runs, time, dt, seed):
    """The same with `kernel` and no instantaneous friction."""
    return double_well(runs, time, dt, seed, 0.0, modes=[(amplitude, 1 / decay, 0) for amplitude, decay in KERNEL])


def umbrella_windows(centres, spring, time, dt, seed):
    runs = _runs(centres, time, dt, seed, DOUBLE_WELL, 5.0, spring=spring)
    return ml.Ensemble(runs, dt, bias=[ml.HarmonicBias(centre, spring) for centre in centres])


def torsion(runs, time, dt, seed):
    """Relaxation from evenly spread angles, with a friction of 3/ps."""
    angles = _runs(np.linspace(-np.pi, np.pi, runs, endpoint=False), time, dt, seed, TORSION, 3.0)
    return ml.Ensemble((angles + np.pi) % (2 * np.pi) - np.pi, dt, period=2 * np.pi)


def valley(runs, time, dt, seed):
    """Two CVs on a curved valley with `FRICTION_MATRIX`, from the saddle."""
    random, h = np.random.default_rng(seed), 5 * STEP
    q, v = np.column_stack([np.zeros(runs), random.normal(0, 0.25, runs)]), random.normal(size=(runs, 2))
    root, frames = np.linalg.cholesky(2 * h * FRICTION_MATRIX), [q]
    for _ in range(round(time / dt)):
        for _ in range(round(dt / h)):
            x, off = q[:, 0], 16 * (q[:, 1] - q[:, 0] ** 2 / 2)
            force = np.column_stack([24 * x * (1 - x**2) + off * x, -off])
            v = v + h * (force - v @ FRICTION_MATRIX) + random.normal(size=v.shape) @ root.T
            q = q + h * v
        frames.append(q)
    return ml.Ensemble(np.swapaxes(frames, 0, 1), dt)


def true_double_well(height=10.0, friction=5.0, **options):
    grid = np.linspace(-2, 2, 201)
    return ml.Model.from_profiles(grid, height / 10 * double_well_energy(grid), friction, 1.0, **options)


def transformed(ensemble, function, **changes):
    return ml.Ensemble([function(run) for run in ensemble.runs], ensemble.dt, **changes)


def rms(model, positions, truth):
    """Of the free energy against the truth, with the offset removed."""
    return np.std(model.free_energy(positions) - truth)
