"""The Volterra memory kernel, with its running integral and jackknife errors.

In equilibrium the acceleration minus its mean at that position, r, obeys
``<r(t) v(0)> = - integral_0^t K(s) <v(t - s) v(0)> ds``. For a kernel that depends on position (Vroylandt and
Monmarché), v is replaced by its products with a few hat functions of the position, which makes it a matrix equation.
"""

from dataclasses import dataclass
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import Domain, Estimate
from ..ensemble import Ensemble, RecordedBias
from ..errors import InputError, positive, warn, whole
from ..model.summary import aligned
from ..runtime.threads import serial_blas
from ..sampling.checks import check_motion
from ..sampling.runs import sample_labels, unwrapped_runs
from .correlation import central_share, velocity_frames
from .stationary import Source, stationary_stretches
from .sums import Stretch, jackknife_sums
from .volterra import at_frames, invert

MAX_TIMES = 20_000
SOURCES = get_args(Source)
_DEFAULT_TIMES = 400
_TOO_COARSE = 0.15


@dataclass(frozen=True, eq=False)
class MemoryKernel:
    """A memory kernel and its running integral, with standard errors that allow for the frame spacing too.

    The arrays are (times,) for one CV, (times, positions) if the kernel depends on position, and (times, 2, 2) for
    two CVs. An instantaneous friction shows as a spike over the first two frames.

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
        Empty, unless those are the ends of shots, which need not be at equilibrium.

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
        tail: tuple[slice | int, ...] = (slice(3 * len(self.time) // 4, None), *index)
        return Estimate(float(self.integral[tail].mean()), float(self.integral_error[tail].mean()), "1/ps")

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
            found, late = self.friction(index), np.moveaxis(self.integral, 0, -1)[index][len(self.time) // 2 :]
            swings = np.ptp(late) > max(0.5 * abs(found.value), 4 * found.error)
            remark = " (only a rough guide)" if self.caution else " (it has not levelled off)" * bool(swings)
            rows.append((f"Integral {label}".rstrip(), f"{found}{remark}"))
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
        return "\n".join([f"Volterra kernel up to {self.time[-1]:.3g} ps, from {self.source}", *aligned(self.rows())])

    def __repr__(self) -> str:
        return self.summary()


def memory_kernel(
    ensemble: Ensemble, t_max: float | None = None, *, positions: int | ArrayLike | None = None, source: Source = "auto"
) -> MemoryKernel:
    """Compute the memory kernel by the Volterra method, which assumes no form for it.

    Parameters
    ----------
    ensemble : Ensemble
        An equilibrium run, umbrella windows, or shots.
    t_max : float, optional
        In ps; by default a few decorrelation times of the velocity. It is cut to 80 % of a typical stretch.
    positions : int or rising positions, optional
        Let the kernel depend on position, linearly between these (one CV). A number spreads them over the data.
    source : {"auto", "equilibrium", "settled"}
        Use whole runs, or only the stretches of shots that have settled. "auto" tells the two apart.

    Returns
    -------
    MemoryKernel
        The kernel in 1/ps^2 and its running integral in 1/ps, against the time in ps.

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
    check_motion(ensemble)
    if source not in SOURCES:
        raise InputError(f"source must be one of {', '.join(SOURCES)}, not {source!r}")
    if not (
        steady := [
            row
            for row, bias in enumerate(ensemble.bias or [None] * len(ensemble))
            if not isinstance(bias, RecordedBias)
        ]
    ):
        raise InputError(f"{ensemble.source}: runs under a recorded bias are not at equilibrium, as a kernel needs")
    ensemble = ensemble if len(steady) == len(ensemble) else ensemble.select(steady)
    runs, dt = unwrapped_runs(ensemble), ensemble.dt
    stretches, words, caution = stationary_stretches(runs, ensemble.periods, dt, source)
    stretches = [(index, first) for index, first in stretches if len(runs[index]) - first >= 8]
    if sum(len(runs[index]) - first for index, first in stretches) < 100:
        raise InputError(f"{ensemble.source}: too few frames for a memory kernel in {words}")
    series = [runs[index][first:] for index, first in stretches]
    times = _number_of_times(series, t_max, ensemble)
    domain = Domain.around(series, ensemble.periods)
    nodes = None if positions is None else _nodes(positions, series, domain)
    labels, biases = sample_labels(ensemble, runs), ensemble.bias or [None] * len(runs)
    parts = [Stretch(run, labels[index], biases[index]) for run, (index, _) in zip(series, stretches, strict=True)]
    with serial_blas():
        samples = jackknife_sums(parts, domain, lambda run: _hats(run, nodes, domain), dt, times + 2)
        midpoints = invert(samples[:, :, : domain.cvs], samples[:, :-1, domain.cvs :], dt)
    if nodes is None and domain.cvs == 1:
        midpoints = midpoints[..., 0, 0]
    elif nodes is not None:
        midpoints = midpoints[..., 0, :]
    values = at_frames(midpoints)
    integral = (np.cumsum(midpoints, axis=1) - midpoints) * dt
    error, integral_error = (np.sqrt(len(samples) - 2) * array[1:].std(axis=0) for array in (values, integral))
    blur = 1.0 - np.linalg.eigvals(central_share(series)).real.min()  # what finite differences miss of the velocity
    error, integral_error = np.hypot(error, blur * values[0]), np.hypot(integral_error, 1.5 * blur * integral[0])
    if blur > _TOO_COARSE:
        warn(f"{ensemble.source}: frames {dt:g} ps apart are coarse for a kernel; it comes out too low and too smooth")
    return MemoryKernel(np.arange(times + 1) * dt, values[0], error, integral[0], integral_error, nodes, words, caution)


def _number_of_times(series: list[np.ndarray], t_max: float | None, ensemble: Ensemble) -> int:
    lengths = np.array([len(run) for run in series])
    available = max(2, int(0.8 * np.average(lengths, weights=lengths)) - 4)
    if t_max is None:
        longest = min(0.4 * np.average(lengths, weights=lengths), lengths.sum() / 50, _DEFAULT_TIMES)
        return int(np.clip(max(8 * velocity_frames(series), 30), 2, max(2, min(longest, available))))
    times = max(2, round(min(positive(t_max, "t_max") / ensemble.dt, 1e18)))
    if times > available:
        warn(f"{ensemble.source}: the data allow a kernel up to {available * ensemble.dt:.3g} ps, not {t_max:g}")
    if min(times, available) > MAX_TIMES:
        raise InputError(f"t_max = {t_max:g} ps is {times} frames, above the limit of {MAX_TIMES} for a kernel")
    return min(times, available)


def _nodes(positions: int | ArrayLike, series: list[np.ndarray], domain: Domain) -> np.ndarray:
    if domain.cvs > 1:
        raise InputError("a kernel that depends on position is supported for one CV only")
    if np.ndim(positions) == 0:
        count = whole(positions, "the number of positions", 2, 20)
        return (
            np.quantile(domain.typical(2000), np.linspace(0.03, 0.97, count)) + np.arange(count) * 1e-9 * domain.width
        )
    nodes = np.asarray(positions, dtype=float)
    if nodes.ndim != 1 or not 2 <= len(nodes) <= 20 or not (np.diff(nodes) > 0).all():
        raise InputError("positions must be 2 to 20 rising values")
    empty = sum(_hats(run, nodes, domain).sum(axis=0) for run in series) < 50
    if np.any(empty):
        raise InputError(f"the stretches that were used hardly visit the position {nodes[np.argmax(empty)]:g}")
    return nodes


def _hats(run: np.ndarray, nodes: np.ndarray | None, domain: Domain) -> np.ndarray:
    if nodes is None:
        return np.ones((len(run), 1))
    period = domain.width[0] if domain.periodic[0] else None
    return np.column_stack([np.interp(run[:, 0], nodes, unit, period=period) for unit in np.eye(len(nodes))])
