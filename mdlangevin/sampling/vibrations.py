"""Parting a CV's fast vibrations from its slow motion, by the spectrum of its velocity.

Bonds and angles shake a CV inside a molecule. Such vibrations hold much of its kinetic energy and hardly move it. To
the slow motion they add no friction, but inertia: ``kT / M = kT / m - <v_fast^2>``. A fit with the bare mass m, of
frames that do not follow them, would shrink F by m / M.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, signal
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.special import erfc

from ..ensemble import RecordedBias
from .runs import Runs

_EDGE = 0.15  # width of the filter's edge, over the cut
FINEST_TURN = np.pi / (1 + 2 * _EDGE)
"""The cut times the finest spacing to fit. Finer frames show the band that the filter emptied, and so no noise."""
_CUT = 2.5  # times the frequency of the slow motion: the filter keeps its first overtone
_CLEAR = 1.6  # times the cut: a vibration below this is one that the fitted frames follow
_RISE = 2.0  # of the spectrum over its lowest value at lower frequencies, where it holds a vibration
_LEAST_SHARE = 0.05  # of the kinetic energy; F would shrink by less than the error of an effective mass
_SEGMENT, _SEGMENTS, _SHORTEST = 1024, 400, 24  # frames in a segment, and the most segments, of the spectrum
_FEWEST_SEGMENTS, _BEYOND_CHANCE = 50, 2.0  # and the standard errors of the spectrum that a peak must clear
_CUTS = 80


@dataclass(frozen=True, eq=False)
class Vibrations:
    """The fast vibrations that make the slow motion of a CV heavier than its bare mass.

    Attributes
    ----------
    frequencies : ndarray
        In rad/ps, up to the highest that the frames show.
    spectrum : ndarray, (frequencies, cvs)
        The share of each CV's mean squared velocity per rad/ps.
    cut : float or None
        What is faster, in rad/ps, was filtered out. None if the frames are too far apart to resolve the vibrations.
    mass_error : float
        The relative error of the bare mass; zero if it was given or comes from the topology.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> print(examples.study().model.vibrations)  # a Langevin model has none
    None
    """

    frequencies: np.ndarray
    spectrum: np.ndarray
    cut: float | None
    mass_error: float = 0.0


def find_vibrations(runs: list[np.ndarray], dt: float) -> Vibrations:
    """Return the spectrum of unwrapped runs, with a cut if it has peaks well above the slow motion."""
    segments = _segments(runs)
    angles = np.fft.rfftfreq(segments.shape[1]) * 2 * np.pi
    powers = _periodograms(segments) / np.sinc(angles / (2 * np.pi))[:, None] ** 2  # of the velocity, not of a step
    spectrum = powers.mean(axis=0) / (powers.mean(axis=0).sum(axis=0) * angles[1] / dt + 1e-300)
    cuts = [_cut(angles[1:], powers[:, 1:, axis]) for axis in range(powers.shape[2]) if segments.shape[1] >= _SHORTEST]
    return Vibrations(angles / dt, spectrum, max((cut / dt for cut in cuts if cut), default=None))


def slow_motion(runs: Runs, cut: float) -> Runs:
    """Return runs of one spacing without what is faster than `cut` rad/ps. A shot is filtered as one path.

    Beyond its ends a run is continued by a draw from its linear prediction, so that the filter loses no frames. The
    mean prediction would be too calm, and make the start of a one-way shot seem heavy.
    """
    turn = cut * runs.dt
    reach = int(np.ceil(4.5 / (_EDGE * turn)))
    lags = np.arange(-reach, reach + 1)
    kernel = np.sinc(turn * lags / np.pi) * np.exp(-((_EDGE * turn * lags) ** 2) / 4)
    kernel, (predictors, scatter) = kernel[:, None] / kernel.sum(), _predictors(runs.series, reach)
    random = np.random.default_rng(0)

    def continuation(path: np.ndarray) -> np.ndarray:
        steps = np.diff(path[-predictors.shape[2] - 1 :], axis=0)[::-1]
        mean = np.einsum("cfp,pc->fc", predictors[..., : len(steps)], steps)
        return path[-1] + (mean + np.einsum("cfp,pc->fc", scatter, random.normal(size=mean.shape))).cumsum(axis=0)

    def smooth(path: np.ndarray) -> np.ndarray:
        padded = np.concatenate([continuation(path[::-1])[::-1], path, continuation(path)])
        return np.asarray(signal.fftconvolve(padded - path[0], kernel, "valid", axes=0) + path[0])

    biases = list(runs.biases)
    slow: dict[int, np.ndarray] = {}
    for shot in runs.two_way_shots(np.flatnonzero(runs.unbiased)):
        path = smooth(np.concatenate([shot.back[:0:-1], shot.ahead]))
        slow |= {shot.rows[0]: path[len(shot.back) - 1 :], shot.rows[1]: path[len(shot.back) - 1 :: -1]}
    for row, (run, bias) in enumerate(zip(runs.series, biases, strict=True)):
        slow[row] = slow[row] if row in slow else smooth(run)
        if isinstance(bias, RecordedBias):
            force = np.pad(bias.force.reshape(run.shape), ((reach, reach), (0, 0)), mode="reflect")
            force = signal.fftconvolve(force, kernel, "valid", axes=0).reshape(bias.force.shape)
            biases[row] = RecordedBias(force, bias.stiffness)
    series = [np.ascontiguousarray(slow[row]) for row in range(len(runs))]
    return replace(runs, series=series, biases=tuple(biases), rounding=np.zeros_like(runs.rounding))


def _segments(runs: list[np.ndarray]) -> np.ndarray:
    """Return stretches of steps, (segments, frames, cvs), from the later half of each run, where a shot has relaxed."""
    lengths = np.array([len(run) - 1 for run in runs])
    usual = min(np.quantile(lengths, 0.25), lengths.sum() / _FEWEST_SEGMENTS)
    length = int(np.clip(usual // 2, min(_SHORTEST, lengths.max()), _SEGMENT))
    ends = [(row, end) for row, size in enumerate(lengths) for end in range(size, max(size // 2, length - 1), -length)]
    chosen = ends[:: -(-len(ends) // _SEGMENTS)]
    return np.array([np.diff(runs[row][end - length : end + 1], axis=0) for row, end in chosen])


def _periodograms(segments: np.ndarray, size: int | None = None) -> np.ndarray:
    return np.abs(fft.rfft(segments * np.hanning(segments.shape[1] + 2)[1:-1, None], size, axis=1)) ** 2


def _cut(angles: np.ndarray, powers: np.ndarray) -> float | None:
    """Return the cut of one CV in radians per frame, from the periodograms of its velocity, (segments, angles).

    The slow motion is what gives most of the variance of the position, in nearly every well. Its frequency is the
    lowest at which, with all above twice that filtered out, steps of a quarter of its period are uncorrelated.
    """
    places, mean = powers / angles**2, powers.mean(axis=0)
    beyond = np.cumsum(places[:, ::-1], axis=1)[:, ::-1] / (places.sum(axis=1)[:, None] + 1e-300)
    jitter = np.quantile(beyond, 0.75, axis=0)
    for slow in np.geomspace(2 * angles[0], np.pi / _CUT, _CUTS):
        kept = mean / angles**2 * erfc((angles / (2 * slow) - 1) / _EDGE) ** 2
        quarter, half = (kept @ (1 - np.cos(angles * lag * np.pi / slow)) for lag in (0.5, 1.0))
        if np.interp(2 * slow, angles, jitter) <= 0.5 and half >= 2 * quarter:
            break
    else:
        return None
    cut = _CUT * slow
    # Rounding and other noise in the frames give a velocity whose spectrum rises, and no vibration.
    near = np.exp(-((np.log(angles / angles[:, None]) / 0.03) ** 2) / 2)
    whole, noise = near @ mean / near.sum(axis=1), (np.sin(angles / 2) / np.sinc(angles / (2 * np.pi))) ** 2
    chance = _BEYOND_CHANCE * np.sqrt(near @ powers.var(axis=0) / len(powers)) / near.sum(axis=1)
    smooth, above = whole - noise * np.min((whole + chance) / noise), angles >= cut
    floor = np.minimum.accumulate(np.maximum(smooth + chance, (whole - smooth) / 2)[above])
    peaks = np.zeros(len(angles))
    peaks[above] = np.maximum((smooth - chance)[above] - _RISE * floor, 0.0) * (angles[above] >= _CLEAR * cut)
    return _in_the_gap(angles, mean, peaks, cut) if peaks.sum() > _LEAST_SHARE * mean.sum() else None


def _in_the_gap(angles: np.ndarray, spectrum: np.ndarray, peaks: np.ndarray, lowest: float) -> float:
    """Return the cut in the deepest gap of the spectrum below its `peaks`, or the `lowest` if there is none.

    Half a resonance is no inertia, nor is the tail that friction gives the slow motion.
    """
    trials = np.geomspace(lowest, np.pi, _CUTS)
    passed = erfc((angles / trials[:, None] - 1) / _EDGE) / 2
    divided, leaked = np.array([4 * passed * (1 - passed) @ spectrum, passed @ peaks]) / (passed @ spectrum)
    divided[leaked > _LEAST_SHARE] = np.inf
    return float(trials[divided.argmin()] if divided.min() < _LEAST_SHARE else lowest)


def _predictors(runs: list[np.ndarray], reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each CV the matrices that give the next `reach` steps: from the last, latest first, and from noise."""
    segments = _segments(runs)
    length, known = segments.shape[1], min(reach, 200)
    covariance = fft.irfft(_periodograms(segments, 2 * length).mean(axis=0), axis=0)[:length]
    means, roots = [], []
    for own, size in zip(np.pad(covariance, ((0, 2 * reach + 1), (0, 0))).T, segments.std(axis=(0, 1)), strict=True):
        own = own / own[0] + 1e-3 * (np.arange(len(own)) == 0)
        ahead = toeplitz(own[known : known + reach], own[known:0:-1])[:, ::-1]
        means.append(solve_toeplitz(own[:known], ahead.T).T)
        roots.append(size * np.linalg.cholesky(toeplitz(own[:reach]) - means[-1] @ ahead.T))
    return np.array(means), np.array(roots)
