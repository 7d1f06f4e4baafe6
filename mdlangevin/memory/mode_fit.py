"""The fit of a measured kernel by an instantaneous friction and modes, with their number chosen from the data.

Finite differences smooth a kernel, and lower all of it by what they miss of the kinetic energy. So a trial kernel is
not compared with the measured one as it stands: it is first passed through the same differences and the same
inversion, which in a harmonic well has a closed form. The running integrals are then matched by generalised least
squares, at times that are evenly spread in their logarithm.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.optimize import least_squares, nnls

from ..dynamics import Estimate
from ..dynamics.layout import MAX_HIDDEN
from .modes import UNITS, MemoryMode, MemoryModes

_NO_SPRING = 1e-8
_POINTS = 48  # times at which the integrals are matched
_TOLERANCE = 0.01  # of the integral: detail below this is not worth a mode
_ANHARMONIC = 0.03  # the same, for each squared radian that a well turns in a frame: no real well is harmonic
_OWN_NOISE = 0.3  # of each point's error, taken as independent, since a few groups cannot show every direction
_PENALTY = 4.0  # of a parameter, in chi squared
_VAGUEST = 1.5  # error of a logarithm that the data leave open
_MISS = 0.1  # of the integral: the rms misfit beyond which there is a caution


@dataclass(frozen=True, eq=False)
class HarmonicWell:
    """What finite differences make of a known kernel in a harmonic well. Times are in frames.

    `damping` is the matrix M of `Dynamics.damping` for one CV, and `spring` the squared angular frequency of the well.
    The velocity autocorrelation is then a sum of exponentials, so each correlation in the discrete Volterra equation is
    a geometric series, and the inversion is a division of their generating functions.
    """

    damping: np.ndarray
    spring: float = _NO_SPRING

    @classmethod
    def of(cls, damping: np.ndarray, stiffness: float) -> "HarmonicWell":
        """Return the well in which frames would show this `MemoryKernel.stiffness`."""
        well, stiffness = cls(damping), max(stiffness, _NO_SPRING)
        for _ in range(6):
            well = cls(damping, 1 / (well.energy_share(2) / stiffness + well._smoothing))
        return well

    def energy_share(self, frames: int = 1) -> float:
        """Return the variance of the velocity from a difference over so many frames, over that of the true one."""
        weights, rates = self._poles
        x = rates * frames
        return float((weights @ np.where(np.abs(x) < 1e-4, 1 - x / 3, 2 * (x + np.expm1(-x)) / x**2)).real)

    def integral(self, lags: int) -> np.ndarray:
        """Return the running integral of the kernel at 1, 2, ..., `lags` frames, as the inversion would find it."""
        size = fft.next_fast_len(max(2 * lags, 32), real=True)
        radius = 1e-6 ** (1 / size)  # the series are divided on a circle, inside which they have no zero
        z = radius * np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
        (weights, rates), central = self._poles, self.energy_share(2)
        later = 1 / (1 - z[:, None] * np.exp(-rates)) @ (weights * (np.expm1(-rates) / rates) ** 2)
        correlation = (self.energy_share(1) + (1 + z) * later) / 2
        stiffness = central / (1 / self.spring - self._smoothing)
        kernel = (1 + stiffness / 12) * (1 - (1 - central / correlation) / z) - stiffness / (1 - z)
        return fft.irfft(kernel / (1 - z), size)[:lags] / radius ** np.arange(lags)

    @property
    def _smoothing(self) -> float:
        """What the mean force's two averages over three frames take off <q^2>."""
        return self.energy_share(1) / 4 + self.energy_share(2) / 12

    @cached_property
    def _poles(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the rates of the exponentials in the velocity autocorrelation."""
        matrix = np.zeros((len(self.damping) + 1,) * 2)
        matrix[:-1, :-1], matrix[0, -1], matrix[-1, 0] = self.damping, self.spring**0.5, -(self.spring**0.5)
        rates, vectors = np.linalg.eig(matrix)
        return vectors[0] * np.linalg.solve(vectors, np.eye(len(matrix))[0]), rates + 1e-14 + 0j


@dataclass(frozen=True, eq=False)
class Trial:
    """A kernel in units of the frame spacing.

    `values` holds the instantaneous friction and then, for each mode, the logarithms of its amplitude, of its rate
    and, if it `oscillates`, of its angular frequency. `spring` is the squared angular frequency of the well.
    """

    oscillates: tuple[bool, ...]
    values: np.ndarray
    spring: float = _NO_SPRING

    @property
    def hidden(self) -> int:
        """Number of hidden variables."""
        return len(self.oscillates) + sum(self.oscillates)

    def table(self) -> np.ndarray:
        """Return the amplitude, the rate and the frequency of each mode."""
        table = np.zeros((len(self.oscillates), 3))
        table[np.arange(3) < 2 + np.array(self.oscillates, dtype=int)[:, None]] = np.exp(self.values[1:])
        return table

    def numbers(self, dt: float) -> np.ndarray:
        """Return the whole friction, its instantaneous part, and each mode's amplitude, time and frequency, in ps."""
        amplitude, rate, turn = self.table().T
        whole = self.values[0] + np.sum(amplitude * rate / (rate**2 + turn**2))
        return np.r_[whole / dt, self.values[0] / dt, np.column_stack([amplitude / dt**2, dt / rate, turn / dt]).flat]

    @property
    def well(self) -> HarmonicWell:
        """The kernel in its well."""
        damping, first = np.zeros((1 + self.hidden,) * 2), 1
        damping[0, 0] = self.values[0]
        for amplitude, rate, turn in self.table():
            damping[0, first], damping[first, 0], damping[first, first] = amplitude**0.5, -(amplitude**0.5), rate
            if turn:
                damping[first : first + 2, first : first + 2] = [rate, turn], [-turn, rate]
            first += 1 + bool(turn)
        return HarmonicWell(damping, self.spring)


@dataclass(frozen=True, eq=False)
class ModeFit:
    """The fitted kernel with its errors.

    Attributes
    ----------
    best : Trial
    deviations : ndarray, (groups, values)
        Changes of its values, whose effects on any quantity add in squares to the statistical error.
    spacing : float
        The relative change of the measured integral, where it levels off, when every second frame is dropped.
    cautions : tuple of str
    rivals : tuple of (float, Trial)
        The kernel with a slow tail that the data hint at, if they do, after the weight of its squared deviation.
    """

    best: Trial
    dt: float
    deviations: np.ndarray
    spacing: float
    cautions: tuple[str, ...]
    rivals: tuple[tuple[float, Trial], ...]

    def modes(self, caution: str = "") -> MemoryModes:
        """Return the modes with their errors, and with another caution beside their own."""
        best = self.best
        values = best.numbers(self.dt)
        moved = [replace(best, values=best.values + 1e-6 * step).numbers(self.dt) for step in self.deviations]
        scaled = np.r_[1, 1, [1, 0, 0] * len(best.oscillates)] * self.spacing * values
        errors = np.hypot(np.linalg.norm([values, *moved] - values, axis=0) * 1e6, scaled)
        for weight, rival in self.rivals:
            errors[:2] = np.hypot(errors[:2], weight**0.5 * (rival.numbers(self.dt)[:2] - values[:2]))
        units = ("1/ps", "1/ps", *UNITS * len(best.oscillates))
        whole, instantaneous, *rest = map(Estimate, values.tolist(), errors.tolist(), units)
        modes = [MemoryMode(*rest[first : first + 3]) for first in range(0, len(rest), 3)]
        return MemoryModes(tuple(modes), instantaneous, whole, "; ".join(filter(None, [*self.cautions, caution])))


class _LeastSquares:
    """A running integral in units of the frame spacing, at the times that are fitted, and its whitening."""

    def __init__(self, integral: np.ndarray, deviations: np.ndarray, thinning: np.ndarray, stiffness: float) -> None:
        self._stiffness = stiffness
        self.lags = last = len(integral) - 1
        edges = np.unique(np.geomspace(1, last + 1, _POINTS + 1).round().astype(np.int64))
        self._starts, self._widths = edges[:-1] - 1, np.diff(edges)
        self.values, self.deviations = self.binned(integral[1:]), self.binned(deviations[:, 1:])
        self.noise = np.linalg.norm(self.deviations, axis=0)
        self.scale = np.maximum.accumulate(np.abs(self.values))
        # A spring that is left in the residual force would pass for a very slow mode. It grows as the spacing squared.
        slope = np.polyfit(np.arange(last // 2, last + 1), thinning[last // 2 :], 1)[0] / 3
        spread = np.vstack([self.deviations, self.binned(slope * np.arange(1, last + 1))])
        floor = np.hypot(_OWN_NOISE * self.noise, (_TOLERANCE + _ANHARMONIC * stiffness) * self.scale)
        self.whiten = np.linalg.inv(np.linalg.cholesky(spread.T @ spread + np.diag(floor**2)))

    def binned(self, series: np.ndarray) -> np.ndarray:
        """Average series that start at the first lag over the bins, so that no ringing folds into them."""
        return np.add.reduceat(series, self._starts, axis=-1) / self._widths

    def misfit(self, trial: Trial) -> np.ndarray:
        """Return the residuals, before whitening."""
        return self.binned(trial.well.integral(self.lags)) - self.values

    def limits(self, oscillates: tuple[bool, ...]) -> np.ndarray:
        """Return the bounds of the values. A mode must last half a frame, and mostly decay within the kernel."""
        top, rows = self.scale[-1], [(0.0, 10.0)]
        for flag in oscillates:
            rows += np.log([(1e-4 * top / self.lags, 20.0), (1.5 / self.lags, 2.0)]).tolist()
            rows += [np.log((2.0 / self.lags, 0.95 * math.pi)).tolist()] * flag
        return np.transpose(rows)

    def refined(self, start: Trial, steps: int) -> tuple[float, Trial, np.ndarray]:
        """Return chi squared, the best kernel near `start`, and the derivatives of its whitened residuals."""
        low, high = self.limits(start.oscillates)
        start = replace(start, spring=HarmonicWell.of(start.well.damping, self._stiffness).spring)
        found = least_squares(
            lambda values: self.whiten @ self.misfit(replace(start, values=values)),
            start.values.clip(low + 1e-9, high - 1e-9),
            bounds=(low, high),
            x_scale=np.r_[self.scale[-1], np.ones(len(low) - 1)],
            ftol=1e-3,
            max_nfev=steps,
        )
        return 2 * found.cost, replace(start, values=found.x), found.jac

    def with_tail(self, trial: Trial) -> tuple[tuple[float, Trial], ...]:
        """Return the kernel with a slow mode as large as its gap to the late integral, weighted by how clear that is.

        Such a mode looks just like the integral's noise, so the fit is apt to leave it out.
        """
        last = np.flatnonzero(self.noise < self.scale / 3).max(initial=0)
        gap, time = -self.misfit(trial)[last], float(self._starts[last] + self._widths[last])
        if gap <= 0 or trial.hidden == MAX_HIDDEN:
            return ()
        mode = np.log([gap / time, 1 / time])
        weight = float(gap**2 / max(gap, self.noise[last]) ** 2)
        return ((weight, Trial((*trial.oscillates, False), np.r_[trial.values, mode], trial.spring)),)

    def extended(self, trial: Trial, oscillates: bool) -> list[Trial]:
        """Return starts with one more mode: those shapes that, with all amplitudes refitted, best match the data."""
        t, (amplitudes, rates, turns) = np.arange(self.lags + 1.0), trial.table().T

        def shape(rate: float, turn: float) -> np.ndarray:
            pole = complex(rate, turn)
            return self.whiten @ self.binned((-np.expm1(-pole * t[1:]) / pole).real)

        known = [self.whiten.sum(axis=1), *map(shape, rates, turns)]
        goal = np.r_[trial.values[0], amplitudes] @ known - self.whiten @ self.misfit(trial)
        shapes = [(rate, 0.0) for rate in np.geomspace(2.0 / self.lags, 1.5, 12)]
        if oscillates:
            spread = np.r_[np.geomspace(4.0 / self.lags, 0.5, 14), np.arange(0.6, 2.95, 0.1)]
            shapes = [(max(turn * damping, 2.0 / self.lags), turn) for turn in spread for damping in (0.04, 0.2, 0.8)]
        fits = [nnls(np.transpose([*known, shape(*new)]), goal, maxiter=200) for new in shapes]
        starts, flags = [], (*trial.oscillates, oscillates)
        for index in np.argsort([norm for _, norm in fits])[[0, 3]]:
            sizes = fits[index][0]
            rows = zip(sizes[1:].clip(1e-3 * self.scale[-1] / self.lags), [*rates, shapes[index][0]], strict=True)
            logs = [
                np.log([*row, turn][: 2 + flag])
                for row, turn, flag in zip(rows, [*turns, shapes[index][1]], flags, strict=True)
            ]
            starts.append(Trial(flags, np.concatenate([sizes[:1], *logs])))
        return starts


def fit_modes(
    integral: np.ndarray,
    deviations: np.ndarray,
    thinning: np.ndarray,
    stiffness: float,
    dt: float,
    hidden: int | None = None,
) -> ModeFit:
    """Fit a running integral with so many `hidden` variables, or with as many as the data call for.

    The rows of `deviations` add in squares to its statistical error, and `thinning` is its change at twice the spacing.
    """
    problem = _LeastSquares(integral * dt, deviations * dt, thinning * dt, stiffness * dt**2)
    fits = {0: problem.refined(problem.refined(Trial((), np.median(problem.values, keepdims=True)), 8)[1], 40)}
    chosen, points = 0, len(problem.values)
    for count in range(1, 1 + (min(MAX_HIDDEN, (points - 2) // 3) if hidden is None else hidden)):
        if hidden is None and (fits[chosen][0] < 2 * _PENALTY or count > chosen + 3):
            break
        starts = [start for size in (1, 2)[:count] for start in problem.extended(fits[count - size][1], size == 2)]
        rough = min((problem.refined(start, 8) for start in starts), key=_penalised)
        fits[count] = problem.refined(rough[1], 40)
        (old, simpler, _), (new, richer, _) = fits[chosen], fits[count]
        added, reduced = max(len(richer.values) - len(simpler.values), 1), new / (points - len(richer.values))
        if hidden is not None or old - new > _PENALTY * added * max(1.0, reduced):
            chosen = count
    chi_squared, best, slopes = problem.refined(fits[chosen][1], 20)
    vague = np.r_[problem.scale[-1], np.full(len(best.values) - 1, _VAGUEST)]
    covariance = np.linalg.inv(slopes.T @ slopes + np.diag(vague**-2))
    statistics = problem.deviations @ (covariance @ slopes.T @ problem.whiten).T
    # What the modes miss of the kernel counts as noise too.
    missed = np.linalg.cholesky(covariance).T * math.sqrt(chi_squared / max(points - len(vague), 1))
    best.values[0] *= best.values[0] > _TOLERANCE**2 * problem.scale[-1] or not best.hidden
    excess = np.mean((problem.misfit(best) ** 2 - 9 * problem.noise**2).clip(0.0) / problem.scale**2)
    fitted = np.minimum.accumulate(best.well.integral(problem.lags)[::-1])[::-1]
    level = min(max(int(np.argmax(fitted > 0.8 * fitted[-1])), 8), problem.lags // 2)
    late = slice(level, 2 * level + 1)  # where the integral levels off: beyond it the fit has little to go by
    spacing = min(abs(float(thinning[late].mean() / integral[late].mean())), 1.0)
    cautions = []
    if excess > _MISS**2:
        cautions.append(f"the modes miss the running integral by {math.sqrt(excess):.0%} (rms)")
    if any(rate < 1.55 / problem.lags and not turn for _, rate, turn in best.table()):
        cautions.append(
            f"the kernel has not decayed by {problem.lags * dt:.3g} ps, so the whole friction may be larger"
        )
    return ModeFit(best, dt, np.vstack([statistics, missed]), spacing, tuple(cautions), problem.with_tail(best))


def _penalised(fit: tuple[float, Trial, np.ndarray]) -> float:
    """Return chi squared with the penalty on the number of parameters."""
    return fit[0] + _PENALTY * len(fit[1].values)
