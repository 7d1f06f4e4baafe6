"""Runs of models with known answers, from an Euler-Maruyama integrator that shares no code with the product.

Mass and kT are 1, except in `stiff_torsion`. Every function returns an Ensemble.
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
def _line(out, steps, h, shape, friction, bump, spring, modes, velocities, random):
    """`modes` has rows of amplitude, decay rate and angular frequency; each is a pair of hidden variables."""
    for row, run in enumerate(out):
        q, v, centre = run[0], velocities[row] if len(velocities) else random.normal(), run[0]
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


def _runs(starts, time, dt, seed, shape, friction, bump=0.0, spring=0.0, modes=(), velocities=()):
    out = np.empty((len(starts), round(time / dt) + 1))
    out[:, 0] = starts
    steps, table = round(dt / (STEP if dt < 0.005 else 2 * STEP)), np.reshape(np.array(modes, float), (-1, 3))
    forces = shape, float(friction), float(bump), float(spring), table
    _line(out, steps, dt / steps, *forces, np.array(velocities, float), np.random.default_rng(seed))
    return out


def double_well(runs, time, dt, seed, friction=5.0, bump=0.0, modes=()):
    """Shots from the top of the 10 kT barrier."""
    return ml.Ensemble(_runs(np.zeros(runs), time, dt, seed, DOUBLE_WELL, friction, bump, modes=modes), dt)


def _opposite_velocities(shots, seed):
    return np.outer(np.random.default_rng([seed, 1]).normal(size=shots), [1, -1]).ravel()


def two_way(starts, time, dt, seed, friction=5.0):
    """Both halves of a shot from each start in the double well."""
    velocities = _opposite_velocities(len(starts), seed)
    runs = _runs(np.repeat(starts, 2), time, dt, seed, DOUBLE_WELL, friction, velocities=velocities)
    return ml.Ensemble(runs, dt, shots=np.arange(len(runs)) // 2)


def with_memory(runs, time, dt, seed):
    """The same with `kernel` and no instantaneous friction."""
    return double_well(runs, time, dt, seed, 0.0, modes=[(amplitude, 1 / decay, 0) for amplitude, decay in KERNEL])


@numba.njit(cache=True, nogil=True)
def _fall(state, out, steps, h, modes, random):
    """Move (q, v, hidden variables) in the double well, with exponential `modes` of amplitude and time."""
    out[0] = state[0]
    for frame in range(1, len(out)):
        for _ in range(steps):
            state[1] += h * 40 * state[0] * (1 - state[0] ** 2)
            for k in range(len(modes)):
                state[1] -= h * np.sqrt(modes[k, 0]) * state[2 + k]
            state[0] += h * state[1]
            for k in range(len(modes)):
                push = np.sqrt(modes[k, 0]) * state[1] - state[2 + k] / modes[k, 1]
                state[2 + k] += h * push + np.sqrt(2 * h / modes[k, 1]) * random.normal()
        out[frame] = state[0]


def aimless(chains, shots, time, dt, seed, modes=KERNEL, shift=0.1):
    """Every shot of aimless-shooting chains in the double well with memory, between the basins at -0.7 and 0.7."""
    random, table, runs, h = np.random.default_rng(seed), np.array(modes), [], 5 * STEP

    def shot(point):
        """Return the halves, and the states from two shifts before the point to two after it."""
        speed, halves, sides = random.normal(), [], []
        for sign in (1, -1):
            state, noise = np.r_[point[0], sign * speed, point[2:]], random.integers(2**62)
            halves.append(np.empty(round(time / dt) + 1))
            _fall(state.copy(), halves[-1], round(dt / h), h, table, np.random.default_rng(noise))
            again, side = np.random.default_rng(noise), []
            for _ in range(2):
                _fall(state, np.empty(2), round(shift / h), h, table, again)
                side.append(state.copy())
            sides.append(side)
        ends = {np.sign(half[np.argmax(abs(half) > 0.7)]) for half in halves}
        return halves, [*sides[1][::-1], point, *sides[0]], ends == {-1, 1}

    for _ in range(chains):
        points = None
        for _ in range(shots):
            start = np.r_[random.normal(0, 0.02), random.normal(size=1 + len(table))]
            halves, path, reactive = shot(points[random.integers(3)] if points else start)
            runs += halves
            if reactive:
                first = random.integers(3)
                points = path[first : first + 3]
    return ml.Ensemble(runs, dt, shots=np.arange(len(runs)) // 2, directions=np.resize([1, -1], len(runs)))


@numba.njit(cache=True, nogil=True)
def _diffuse(out, steps, h, base, random):
    for run in out:
        q = run[0]
        for frame in range(1, len(run)):
            for _ in range(steps):
                bump = 2 * base * np.exp(-q * q / 0.5)
                drift = (base + bump) * 40 * q * (1 - q * q) - bump * 4 * q
                q += h * drift + np.sqrt(2 * (base + bump) * h) * random.normal()
            run[frame] = q


def bumpy_diffusion(q):
    return 0.01 * (1 + 2 * np.exp(-np.square(q) / 0.5))


def diffusing(runs, time, dt, seed):
    """Overdamped shots from the top of the double well, with `bumpy_diffusion`."""
    out = np.zeros((runs, round(time / dt) + 1))
    _diffuse(out, round(dt / 0.004), 0.004, 0.01, np.random.default_rng(seed))
    return ml.Ensemble(out, dt)


@numba.njit(cache=True, nogil=True)
def _driven(out, steps, h, spring, speed, height, random):
    """Fill rows of (q, bias force), under a spring that moves from -1, and hills of width 0.1 every 0.5 ps."""
    q, v, hills = out[0, 0], random.normal(), np.zeros(2001)
    grid, time = np.linspace(-2.5, 2.5, 2001), -3.0
    for frame in range(-round(3.0 / (steps * h)), len(out)):
        if height and frame > 0 and frame % round(0.5 / (steps * h)) == 0:
            hills += height * (grid - q) / 0.01 * np.exp(-((grid - q) ** 2) / 0.02)
        for step in range(steps):
            cell, share = divmod((q + 2.5) * 400, 1)
            bias = spring * (-1 + speed * max(time, 0.0) - q)
            bias += (1 - share) * hills[int(cell)] + share * hills[int(cell) + 1]
            if frame >= 0 and step == 0:
                out[frame] = q, bias
            v += h * (40 * q * (1 - q * q) + bias - 5 * v) + np.sqrt(10 * h) * random.normal()
            q, time = q + h * v, time + h


def driven(runs, time, dt, seed, spring=0.0, speed=0.0, height=0.0):
    """The double well from equilibrium at -1, pulled by a spring or under metadynamics: the runs and the forces."""
    out, random = np.full((runs, round(time / dt) + 1, 2), -1.0), np.random.default_rng(seed)
    for run in out:
        _driven(run, round(dt / (2 * STEP)), 2 * STEP, float(spring), float(speed), float(height), random)
    return ml.Ensemble(out[..., 0], dt), [ml.RecordedBias(force) for force in out[..., 1]]


def umbrella_windows(centres, spring, time, dt, seed, friction=5.0):
    runs = _runs(centres, time, dt, seed, DOUBLE_WELL, friction, spring=spring)
    return ml.Ensemble(runs, dt, bias=[ml.HarmonicBias(centre, spring) for centre in centres])


def in_the_torsion(starts, time, dt, seed, friction, spring=0.0, two_way=False):
    """Runs from each start: plain, under an umbrella there, or both halves of a shot."""
    velocities = _opposite_velocities(len(starts), seed) if two_way else ()
    runs = _runs(np.repeat(starts, 1 + two_way), time, dt, seed, TORSION, friction, 0.0, spring, (), velocities)
    bias = [ml.HarmonicBias(start, spring) for start in starts] if spring else None
    return ml.Ensemble(runs, dt, period=2 * np.pi, bias=bias, shots=np.arange(len(runs)) // (1 + two_way))


def torsion(runs, time, dt, seed):
    """Relaxation from evenly spread angles, with a friction of 3/ps."""
    angles = _runs(np.linspace(-np.pi, np.pi, runs, endpoint=False), time, dt, seed, TORSION, 3.0)
    return ml.Ensemble((angles + np.pi) % (2 * np.pi) - np.pi, dt, period=2 * np.pi)


def valley(runs, time, dt, seed, friction=FRICTION_MATRIX, h=5 * STEP, bump=0.0):
    """Two CVs on a curved valley with `FRICTION_MATRIX`, from the saddle, where it is 1 + `bump` times as large."""
    random = np.random.default_rng(seed)
    q, v = np.column_stack([np.zeros(runs), random.normal(0, 0.25, runs)]), random.normal(size=(runs, 2))
    root, frames = np.linalg.cholesky(2 * h * friction), [q]
    for _ in range(round(time / dt)):
        for _ in range(round(dt / h)):
            x, off = q[:, 0], 16 * (q[:, 1] - q[:, 0] ** 2 / 2)
            force = np.column_stack([24 * x * (1 - x**2) + off * x, -off])
            factor = 1 + bump * np.exp(-(q[:, :1] ** 2) / 0.18) if bump else 1.0
            v = v + h * (force - factor * (v @ friction)) + np.sqrt(factor) * (random.normal(size=v.shape) @ root.T)
            q = q + h * v
        frames.append(q)
    return ml.Ensemble(np.swapaxes(frames, 0, 1), dt)


@numba.njit(cache=True, nogil=True)
def _twist(out, steps, h, random):
    for run in out:
        q, v = np.pi, 0.0
        for frame in range(-round(10 / (steps * h)), len(run)):
            for _ in range(steps):
                sine = np.sin(q)
                v += h * (40 * sine * (23.5 - 30 * sine**2) - 3 * v) + np.sqrt(240 * h) * random.normal()
                q += h * v
            run[max(frame, 0)] = q


def stiff_torsion_energy(q):
    return 2.5 * np.cos(3 * q) + np.cos(q)


def stiff_torsion(runs, time, dt, seed):
    """Equilibrium runs in three wells as stiff as butane's, 30 rad/ps. The friction is 3/ps, and kT/m is 40."""
    out = np.empty((runs, round(time / dt) + 1))
    _twist(out, round(dt / (5 * STEP)), 5 * STEP, np.random.default_rng(seed))
    return ml.Ensemble((out + np.pi) % (2 * np.pi) - np.pi, dt, period=2 * np.pi)


@numba.njit(cache=True, nogil=True)
def _wander(out, steps, h, friction, root, random):
    for run in out:
        x, y, u, v = 1.0, 0.5, 0.0, 0.0
        for frame in range(-round(10 / (steps * h)), len(run)):
            for _ in range(steps):
                off, a, b = 16 * (y - x * x / 2), random.normal(), random.normal()
                u, v = (
                    u + h * (24 * x * (1 - x * x) + off * x - friction[0, 0] * u - friction[0, 1] * v) + root[0, 0] * a,
                    v - h * (off + friction[1, 0] * u + friction[1, 1] * v) + root[1, 0] * a + root[1, 1] * b,
                )
                x, y = x + h * u, y + h * v
            run[max(frame, 0), 0], run[max(frame, 0), 1] = x, y


def valley_at_equilibrium(runs, time, dt, seed, h=10 * STEP):
    """Long runs of `valley`."""
    out, root = np.empty((runs, round(time / dt) + 1, 2)), np.linalg.cholesky(2 * h * FRICTION_MATRIX)
    _wander(out, round(dt / h), h, FRICTION_MATRIX, root, np.random.default_rng(seed))
    return ml.Ensemble(out, dt)


def kernel_integral(t):
    return sum(amplitude * time * (1 - np.exp(-t / time)) for amplitude, time in KERNEL)


def true_double_well(height=10.0, friction=5.0, **options):
    grid = np.linspace(-2, 2, 201)
    return ml.Model.from_profiles(grid, height / 10 * double_well_energy(grid), friction, 1.0, **options)


def transformed(ensemble, function, **changes):
    return ml.Ensemble([function(run) for run in ensemble.runs], ensemble.dt, **changes)


def rms(model, positions, truth):
    """Of the free energy against the truth, with the offset removed."""
    return np.std(model.free_energy(positions) - truth)


def grote_hynes(friction, memory=()):
    """The transmission over the top of the double well, where w^2 is 40, for at most one exponential mode."""
    if not memory:
        return np.sqrt(1 + friction**2 / 160) - friction / np.sqrt(160)
    ((amplitude, time),) = memory
    cubic = np.polyadd(np.polymul([1, friction, -40], [1, 1 / time]), [amplitude, 0])
    return np.roots(cubic).real.max() / np.sqrt(40)
