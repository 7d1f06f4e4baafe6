"""The Volterra memory kernel, with its running integral and jackknife errors.

In equilibrium the acceleration minus its mean at that position, r, obeys
``<r(t) v(0)> = - integral_0^t K(s) <v(t - s) v(0)> ds``. For a kernel that depends on position (Vroylandt and
Monmarché), v is replaced by its products with a few piecewise-linear functions of the position, which makes it a
matrix equation.
"""

import math
from dataclasses import dataclass, field
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d

from ..dynamics import Domain, Estimate
from ..dynamics.layout import MAX_HIDDEN
from ..dynamics.uncertainty import STATISTICS
from ..ensemble import Ensemble, RecordedBias
from ..ensemble.fields import SHOTS, biases_of
from ..errors import InputError, positive, warn, whole
from ..runtime.text import section
from ..runtime.threads import serial_blas
from ..sampling.checks import check_motion
from ..sampling.runs import paired_halves, showing_dynamics, unwrapped_runs, without_swaps
from .correlation import velocity_frames
from .mode_fit import ModeFit, fit_modes
from .modes import MemoryModes
from .stationary import Source, StationaryParts, stationary_stretches
from .volterra import GROUPS, LinearBasis, Stretch, at_frames, invert, jackknife_sums

SPACING = "frame spacing"
"""A part of the error."""

MAX_TIMES = 20_000
SOURCES = get_args(Source)
_DEFAULT_TIMES = 400
_FEWEST_FRAMES, _SHORTEST_RUN = 100, 12
_NO_INERTIA, _COARSE, _FINE = 0.1, 0.3, 0.85  # correlations of successive displacements
_LARGE_CHANGE, _SMALL_CHANGE = 0.25, 0.1  # of the integral, at twice the spacing


@dataclass(frozen=True, eq=False)
class MemoryKernel:
    """A memory kernel and its running integral, with standard errors.

    The arrays are (times,) for one CV, (times, positions) if the kernel depends on position, and (times, 2, 2) for
    two CVs. An instantaneous friction shows as a spike over the first two frames. The errors join the
    statistical one, by jackknife, and the change that dropping every second frame makes.

    Attributes
    ----------
    time : ndarray
        In ps, from zero in steps of the frame spacing.
    values, error : ndarray
        In 1/ps^2.
    integral, integral_error : ndarray
        In 1/ps. Its plateau is the friction at zero frequency.
    positions : ndarray or None
        Where a position-dependent kernel is given.
    source : str
        Which stretches of the data were used.
    caution : str
        Empty, unless the frames are too coarse or too few, or are those of shots that cool fast enough to matter.
    thinning : ndarray or None
        The running integral from every second frame, minus `integral`.
    deviations : ndarray or None
        Changes of `integral`, along a leading axis, that add in squares to its statistical error.
    places : ndarray or None
        Positions, (n, cvs), that are spread as the frames were: where the kernel was measured.
    stiffness : float
        For one CV, the mean square of the mean force over that of the velocity, in 1/ps^2: the squared angular
        frequency of the wells, as the frames show it.
    at_equilibrium : bool
        Whether the stretches are whole runs or nearly so, and not the ends of shots.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> kernel = ml.memory_kernel(examples.shots(), t_max=0.5)
    >>> kernel.time.shape == kernel.values.shape == kernel.integral.shape
    True
    """

    time: np.ndarray
    values: np.ndarray
    error: np.ndarray
    integral: np.ndarray
    integral_error: np.ndarray
    positions: np.ndarray | None
    source: str
    caution: str = ""
    thinning: np.ndarray | None = field(default=None, kw_only=True)
    deviations: np.ndarray | None = field(default=None, kw_only=True)
    places: np.ndarray | None = field(default=None, kw_only=True)
    stiffness: float = field(default=0.0, kw_only=True)
    at_equilibrium: bool = field(default=True, kw_only=True)

    def curves(self) -> list[tuple[str, tuple[int, ...]]]:
        """Return a label and the index after the time axis for each curve.

        Returns
        -------
        list of (str, tuple of int)

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> kernel = ml.memory_kernel(examples.shots(), t_max=0.5)
        >>> kernel.curves()
        [('', ())]
        """
        if self.positions is not None:
            return [(f"at {position:.3g}", (index,)) for index, position in enumerate(self.positions)]
        return [(f"K{i + 1}{j + 1}", (i, j)) for i, j in np.ndindex(2, 2)] if self.values.ndim == 3 else [("", ())]

    def friction(self, index: tuple[int, ...] = ()) -> Estimate:
        """Return the running integral of one curve, averaged over the last quarter of the times.

        Parameters
        ----------
        index : tuple of int
            That of the curve, from `curves`.

        Returns
        -------
        Estimate
            In 1/ps.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> kernel = ml.memory_kernel(examples.shots(), t_max=0.5)
        >>> round(kernel.friction().value)
        5
        """
        tail: tuple[slice | int, ...] = (late_times(len(self.time)), *index)
        value = float(self.integral[tail].mean())
        if self.thinning is None or self.deviations is None:
            return Estimate(value, float(self.integral_error[tail].mean()), "1/ps")
        parts = {
            STATISTICS: float(np.linalg.norm([each[tail].mean() for each in self.deviations])),
            SPACING: float(abs(self.thinning[tail].mean())),
        }
        return Estimate(value, math.hypot(*parts.values()), "1/ps", parts=parts)

    def modes(self, index: tuple[int, ...] = (), *, hidden: int | None = None) -> MemoryModes:
        """Fit one curve by an instantaneous friction and by exponential and oscillating modes.

        The fit allows for what finite differences do to a kernel, so at coarse frames the modes lie above the curve.

        Parameters
        ----------
        index : tuple of int
            That of the curve, from `curves`. A kernel of two CVs is not supported.
        hidden : int, optional
            Number of hidden variables, up to 6; an oscillating mode takes two. By default the data choose it.

        Returns
        -------
        MemoryModes
            Each mode has an amplitude in 1/ps^2, a time in ps and a frequency in rad/ps, with errors.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> modes = ml.memory_kernel(examples.long_run(), t_max=2.0).modes()
        >>> [(mode.kind, round(mode.time.value, 1)) for mode in modes], round(modes.friction.value)
        ([('exponential', 0.2)], 5)
        """
        return mode_fit(self, index, hidden).modes(caution=self.caution)

    @property
    def decay_time(self) -> float:
        """The time in ps after which the kernel stays under a tenth of its peak, or within its noise."""
        sizes, errors = (np.abs(array).reshape(len(self.time), -1) for array in (self.values, self.error))
        above = np.flatnonzero((sizes > np.maximum(0.1 * sizes.max(), 3.5 * errors)).any(axis=1))
        return float(self.time[min(above.max(initial=0) + 1, len(self.time) - 1)])

    def rows(self) -> list[tuple[str, str]]:
        """Return the integral of each curve and the decay time, as labelled text.

        Returns
        -------
        list of (str, str)
            The integrals in 1/ps and the time in ps.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> kernel = ml.memory_kernel(examples.shots(), t_max=0.5)
        >>> kernel.rows()[0][0]
        'Integral'
        """
        rows = []
        for label, index in self.curves():
            found, late = self.friction(index), curve(self.integral, index)[len(self.time) // 2 :]
            swings = np.ptp(late) > max(0.2 * abs(found.value), 3 * found.error)
            remark = " (only a rough guide)" if self.caution else " (it has not levelled off)" * bool(swings)
            span = f"at {self.time[late_times(len(self.time))][0]:.3g} to {self.time[-1]:.3g} ps"
            rows.append((f"Integral {label}".rstrip(), f"{found} {span}{remark}"))
        return [*rows, ("Decay time", f"{self.decay_time:.3g} ps"), *[("Caution", self.caution)] * bool(self.caution)]

    def summary(self) -> str:
        """Return the source, the integral and the decay time.

        Returns
        -------
        str

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> kernel = ml.memory_kernel(examples.shots(), t_max=0.5)
        >>> kernel.summary().split(',')[0]
        'Volterra kernel up to 0.5 ps'
        """
        return section(f"Volterra kernel up to {self.time[-1]:.3g} ps, from {self.source}", self.rows())

    def __repr__(self) -> str:
        return self.summary()


def curve(array: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    """Return one of the `MemoryKernel.curves` from an array whose first axis is the time."""
    return np.moveaxis(array, 0, -1)[index]


def late_times(count: int) -> slice:
    """Return the last quarter of a kernel's times, over which its integral is averaged."""
    return slice(3 * count // 4, None)


def mode_fit(kernel: MemoryKernel, index: tuple[int, ...] = (), hidden: int | None = None) -> ModeFit:
    """Return the fit behind `MemoryKernel.modes`."""
    if kernel.values.ndim == 3:
        raise InputError("modes can be fitted to the kernel of one CV only")
    if index not in (known := [each for _, each in kernel.curves()]):
        raise InputError(f"the kernel has the curves {', '.join(map(str, known))}; choose one of them, not {index}")
    hidden = None if hidden is None else whole(hidden, "the number of hidden variables", 0, MAX_HIDDEN)
    if len(kernel.time) < (fewest := 5 + 3 * (hidden or 0)):
        raise InputError(f"a kernel of {len(kernel.time)} times is too short for this fit, which needs {fewest}")
    integral, error = curve(kernel.integral, index), curve(kernel.integral_error, index)
    if not np.median(integral) > 0:
        raise InputError("the kernel's integral is not positive, so no modes fit it; take a shorter t_max or more data")
    deviations = (
        error[None] if kernel.deviations is None else np.array([curve(each, index) for each in kernel.deviations])
    )
    thinning = 0 * integral if kernel.thinning is None else curve(kernel.thinning, index)
    with serial_blas():
        return fit_modes(integral, deviations, thinning, kernel.stiffness, float(kernel.time[1]), hidden)


def memory_kernel(
    ensemble: Ensemble, t_max: float | None = None, *, positions: int | ArrayLike | None = None, source: Source = "auto"
) -> MemoryKernel:
    """Compute the memory kernel by the Volterra method, which assumes no form for it.

    Parameters
    ----------
    ensemble : Ensemble
        An equilibrium run, umbrella windows, or shots.
    t_max : float, optional
        In ps; by default a few decorrelation times of the velocity, and in long runs up to 400 frames while the
        integral grows. It is cut to 80 % of a typical stretch.
    positions : int or rising positions, optional
        Let the kernel depend on position, linearly between these (one CV). A number spreads them over the data.
    source : {"auto", "equilibrium", "settled"}
        Use whole runs, or only the stretches of shots that have settled. "auto" tells the two apart.

    Returns
    -------
    MemoryKernel
        The kernel in 1/ps^2 and its running integral in 1/ps, against the time in ps.

    Raises
    ------
    InputError
        If the runs are too short, or their frames too far apart to show the velocity.

    Warns
    -----
    InputWarning
        If the kernel still depends much on the frame spacing.

    References
    ----------
    H. Vroylandt and P. Monmarché, J. Chem. Phys. 156, 244105 (2022).

    Examples
    --------
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> kernel = ml.memory_kernel(examples.shots(), t_max=0.5)
    >>> round(kernel.friction().value)
    5
    """
    ensemble = _usable_runs(ensemble)
    parts, chosen = _stationary(ensemble, source)
    series, dt = [part.positions for part in parts if len(part.positions) >= _SHORTEST_RUN], ensemble.dt
    if (count := sum(map(len, series))) < _FEWEST_FRAMES:
        raise InputError(
            f"{ensemble.source}: the runs are too short for a memory kernel: it needs {_FEWEST_FRAMES} frames in "
            f"stretches of {_SHORTEST_RUN} or more, and there are {count} in {chosen.words}"
        )
    memory = velocity_frames(series)
    if (correlation := 1 - 0.5 / memory**2) < _NO_INERTIA:
        raise InputError(f"{ensemble.source}: {_too_coarse(dt, correlation, 0.0)}")
    times = _number_of_times(series, memory, t_max, ensemble)
    spare = min(_DEFAULT_TIMES, min(map(len, series)) // 50) if t_max is None and positions is None else 0
    domain = Domain.around(series, ensemble.periods)
    basis = None if positions is None else LinearBasis(positions, domain)
    with serial_blas():
        values, integral, stiffness = _inverted(parts, domain, basis, dt, max(times, spare), GROUPS)
        while times < spare and _grows(integral, times, longer := min(2 * times, spare)):
            times = longer
        values, integral = values[:, : times + 1], integral[:, : times + 1]
        thinned = [part._replace(positions=part.positions[::2]) for part in parts]
        coarse = _inverted(thinned, domain, basis, 2 * dt, max(times // 2, 1), 1)[:2]
    changes = [_change(fine[0], other[0]) for fine, other in zip((values, integral), coarse, strict=True)]
    deviations = [_jackknife(samples[1:]) for samples in (values, integral)]
    error, integral_error = map(_whole_error, deviations, changes)
    late = late_times(times + 1)
    size, noise, moved, error_size = (
        float(np.linalg.norm(array[late].mean(axis=0)))
        for array in (integral[0], np.linalg.norm(deviations[1], axis=0), changes[1], integral_error)
    )
    cautions = _too_short(size, noise, error_size, chosen.cooling, times * dt)
    if (change := moved / (size + 2 * noise)) > _LARGE_CHANGE or correlation < _COARSE:
        cautions.append(_too_coarse(dt, correlation, change))
        warn(f"{ensemble.source}: {cautions[-1]}")
    return MemoryKernel(
        np.arange(times + 1) * dt,
        values[0],
        error,
        integral[0],
        integral_error,
        basis.nodes if basis else None,
        chosen.words,
        "; ".join(cautions),
        thinning=changes[1],
        deviations=deviations[1],
        places=domain.typical(40),
        stiffness=stiffness,
        at_equilibrium=chosen.at_equilibrium,
    )


def _usable_runs(ensemble: Ensemble) -> Ensemble:
    """Return the runs that show the dynamics, under no bias or a constant one."""
    check_motion(ensemble)
    ensemble = without_swaps(showing_dynamics(ensemble))[0]
    if not (steady := [row for row, bias in enumerate(biases_of(ensemble)) if not isinstance(bias, RecordedBias)]):
        raise InputError(f"{ensemble.source}: runs under a recorded bias are not at equilibrium, as a kernel needs")
    return ensemble if len(steady) == len(ensemble) else ensemble.select(steady)


def _stationary(ensemble: Ensemble, source: Source) -> tuple[list[Stretch], StationaryParts]:
    """Return the stationary stretches of the runs, and how they were chosen."""
    if source not in SOURCES:
        raise InputError(f"source must be one of {', '.join(SOURCES)}, not {source!r}")
    if source == "auto" and set(ensemble.kinds).issubset(SHOTS):
        source = "settled"
    runs = unwrapped_runs(ensemble)
    chosen = stationary_stretches(runs, ensemble.periods, ensemble.dt, source)
    labels, biases = paired_halves(runs, ensemble.shots), biases_of(ensemble)
    return [Stretch(runs[index][first:], labels[index], biases[index]) for index, first in chosen.starts], chosen


def _inverted(
    stretches: list[Stretch], domain: Domain, basis: LinearBasis | None, dt: float, times: int, groups: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the kernel and its integral from all the data and without each group, (1 + groups, times + 1, ...).

    The third value is `MemoryKernel.stiffness`.
    """
    samples, power = jackknife_sums(stretches, domain, basis, dt, times + 2, groups)
    midpoints = invert(samples[:, :, : domain.cvs], samples[:, :-1, domain.cvs :], dt)
    if domain.cvs == 1:
        midpoints = midpoints[..., 0, :] if basis else midpoints[..., 0, 0]
    origins = sum(max(len(stretch.positions) - times - 3, 0) for stretch in stretches)
    stiffness = power * origins / samples[0, 0, 1:].sum() if domain.cvs == 1 else 0.0
    return at_frames(midpoints), (np.cumsum(midpoints, axis=1) - midpoints) * dt, float(stiffness)


def _grows(samples: np.ndarray, times: int, longer: int) -> bool:
    """Return whether the late integral still changes clearly when the kernel is followed for longer."""
    first, second = (samples[:, : count + 1][:, late_times(count + 1)].mean(axis=1) for count in (times, longer))
    noise = np.linalg.norm(_jackknife((second - first)[1:]))
    return bool(np.linalg.norm(second[0] - first[0]) > max(3 * noise, _SMALL_CHANGE * np.linalg.norm(first[0])))


def _jackknife(samples: np.ndarray) -> np.ndarray:
    """Return deviations that add in squares to the jackknife error."""
    return (samples - samples.mean(axis=0)) * math.sqrt(1 - 1 / len(samples))


def _change(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Return a curve at twice the spacing minus the curve itself, at the times of the latter."""
    shared = coarse - fine[::2][: len(coarse)]
    below, above = (np.minimum((np.arange(len(fine)) + step) // 2, len(shared) - 1) for step in (0, 1))
    return (shared[below] + shared[above]) / 2


def _whole_error(deviations: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Join the statistical error and the change by thinning, which counts by its rms over a few frames."""
    return np.sqrt((deviations**2).sum(axis=0) + uniform_filter1d(change**2, 3, axis=0).clip(0.0))


def _too_short(size: float, noise: float, error: float, cooling: float, t_max: float) -> list[str]:
    """Return cautions on the late integral, from its size, its statistical and its whole error, and the cooling."""
    cautions, cooled = [], cooling * t_max
    if cooled * size > max(_SMALL_CHANGE * size, error):  # the drift leaves a spring of that order in the mean force
        cautions.append(
            f"the shots are still cooling, by {-math.expm1(-cooled):.0%} of their kinetic energy within the kernel's "
            "time, which can shift the integral by more than its error; take a shorter t_max or runs at equilibrium"
        )
    if noise > size / 2:
        cautions.append(
            f"the runs are too short for a kernel up to {t_max:.3g} ps: its integral is within twice its "
            "statistical error of zero; take a shorter t_max, or longer runs"
        )
    return cautions


def _too_coarse(dt: float, correlation: float, change: float) -> str:
    """Say why the frames are too far apart, and what spacing would do. Both faults fall at least as the spacing."""
    spacing = dt * min((1 - _FINE) / max(1 - correlation, 1 - _FINE), _SMALL_CHANGE / max(change, _SMALL_CHANGE))
    cause = f"dropping every second one changes the integral by {change:.0%}"
    if correlation < _COARSE:
        cause = f"successive displacements have a correlation of only {correlation:.2f}"
    unknown = f", or more often if that leaves the correlation under {_FINE}" * (correlation < _NO_INERTIA)
    text = f"frames {dt:g} ps apart are too coarse for a memory kernel: {cause}"
    return f"{text}; save them every {float(f'{spacing:.1g}'):g} ps{unknown}"


def _number_of_times(series: list[np.ndarray], memory: float, t_max: float | None, ensemble: Ensemble) -> int:
    lengths = np.array([len(run) for run in series])
    available = max(2, int(0.8 * np.average(lengths, weights=lengths)) - 4)
    if t_max is None:
        longest = min(0.4 * np.average(lengths, weights=lengths), lengths.sum() / 50, _DEFAULT_TIMES)
        return int(np.clip(max(8 * memory, 30), 2, max(2, min(longest, available))))
    times = max(2, round(min(positive(t_max, "t_max") / ensemble.dt, 1e18)))
    if times > available:
        reach = f"they allow a kernel up to {available * ensemble.dt:.3g} ps"
        warn(f"{ensemble.source}: the runs are too short for t_max = {t_max:g} ps; {reach}")
    if min(times, available) > MAX_TIMES:
        raise InputError(f"t_max = {t_max:g} ps is {times} frames, above the limit of {MAX_TIMES} for a kernel")
    return min(times, available)
