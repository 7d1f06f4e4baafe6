"""The stretches of an ensemble that are close enough to equilibrium for the Volterra equation."""

from typing import Literal, NamedTuple

import numpy as np

from ..ensemble import Ensemble
from ..ensemble.fields import SHOTS
from ..errors import InputError
from ..sampling.runs import unwrapped_runs
from .correlation import velocity_frames

Source = Literal["auto", "equilibrium", "settled"]

_WINDOWS = 40  # of time, in which the kinetic energy is averaged
_LONG = 500  # times that a velocity lasts: in a longer run the relaxation from its start is a small part
_COOLING = 0.1  # of the kinetic energy


class StationaryParts(NamedTuple):
    """(run, first frame) of each stretch, in words what they are, and how fast in 1/ps they still cool."""

    starts: list[tuple[int, int]]
    words: str
    cooling: float = 0.0
    at_equilibrium: bool = True


def stationary_stretches(
    runs: list[np.ndarray], periods: tuple[float | None, ...], dt: float, source: Source
) -> StationaryParts:
    """Return the stretches to use.

    `source` is "equilibrium" (everything), "settled" (the ends of shots) or "auto", which looks at the data.
    """
    stretches = [(index, 0) for index in range(len(runs))]
    if source == "equilibrium" or (source == "auto" and len(runs) < 8):
        return StationaryParts(stretches, "whole runs, taken to be in equilibrium")
    shots, words = _share_a_start(runs), "the runs after their first {}"
    long = np.quantile([len(run) for run in runs], 0.1) > _LONG * velocity_frames(runs)
    if shots and not long and periods == (None,):
        arrivals, basins = _arrivals(runs)
        if arrivals:
            stretches = arrivals
            places = " or ".join(f"{basin:.3g}" for basin in basins)
            words = f"the {len(arrivals)} runs that fell into a basin (at {places}), from {{}} after they got there"
    series = [runs[index][first:] for index, first in stretches]
    length = int(np.median([len(run) for run in series]))
    settled = _settling_frames(series, length)
    if source == "auto" and settled == 0 and not shots:
        return StationaryParts(stretches, "whole runs, which look stationary")
    wait = min(max(settled, min(length // 5, int(20 * velocity_frames(series)))), length // 2)
    cooling = _cooling([run[wait:] for run in series]) / dt
    kept = [(index, first + wait) for index, first in stretches]
    return StationaryParts(
        kept, words.format(f"{wait * dt:.3g} ps"), cooling, bool(long and wait < length // 4 and not cooling)
    )


def equilibrium_runs(ensemble: Ensemble, purpose: str) -> Ensemble:
    """Return unbiased runs without the frames in which they settle, or refuse them for `purpose` with the cause.

    Their positions must be at equilibrium too, so unlike a kernel this takes neither windows nor short runs.
    """
    need = f"{ensemble.source}: {purpose} needs unbiased runs at equilibrium"
    if any(bias is not None for bias in ensemble.bias or ()) or ensemble.bias_columns:
        raise InputError(f"{need}, and these are biased")
    if set(ensemble.kinds).intersection(SHOTS):
        raise InputError(f"{need}, and these are declared to be shots")
    runs = unwrapped_runs(ensemble)
    frames, lasts = np.quantile([len(run) for run in runs], 0.1), max(velocity_frames(runs), 1.0)
    if frames < _LONG * lasts:
        raise InputError(
            f"{need}, and these are too short: {frames * ensemble.dt:.3g} ps, where "
            f"{_LONG * lasts * ensemble.dt:.2g} ps or more are needed to forget where they began"
        )
    if not (chosen := stationary_stretches(runs, ensemble.periods, ensemble.dt, "auto")).at_equilibrium:
        raise InputError(f"{need}, and the kinetic energy of these drifts; drop their first part")
    return ensemble.cut(start=max(chosen.starts[0][1], int(_LONG * lasts / 10)))


def _cooling(runs: list[np.ndarray]) -> float:
    """Return the rate per frame at which the kinetic energy falls between the runs' outer thirds, if clearly."""
    squares = [np.diff(run, axis=0) ** 2 for run in runs if len(run) > 6]
    if len(squares) < 4:
        return 0.0
    early = np.array([run[: len(run) // 3].sum(axis=0) for run in squares])
    late = np.array([run[-(len(run) // 3) :].sum(axis=0) for run in squares])
    total = early.sum(axis=0) + 1e-300
    kept = late.sum(axis=0) / total
    error = np.linalg.norm(late - kept * early, axis=0) / total
    lengths = np.array([len(run) for run in squares])
    loss = -np.log(kept.clip(1e-9)) * (1 - kept > np.maximum(_COOLING, 3 * error))
    return float(loss.max() * 1.5 / np.average(lengths, weights=lengths))


def _share_a_start(runs: list[np.ndarray]) -> bool:
    starts, ends = np.array([run[0] for run in runs]), np.array([run[-1] for run in runs])
    return bool((starts.std(axis=0) < 0.4 * ends.std(axis=0)).any())


def _settling_frames(runs: list[np.ndarray], length: int) -> int:
    """Return the frames until the mean kinetic energy is within a tenth of its final value, or within its noise."""
    windows = min(_WINDOWS, length - 1)
    if windows < 4 or len(runs) < 2:
        return 0
    edges = np.linspace(0, length - 1, windows + 1).astype(np.int64)
    heat = np.array(
        [np.add.reduceat(np.diff(run[:length], axis=0) ** 2, edges[:-1]) for run in runs if len(run) >= length]
    )
    heat /= np.diff(edges)[:, None]
    excess = heat / (heat[:, -(windows // 4) :].mean(axis=(0, 1)) + 1e-300) - 1.0
    off = np.abs(excess.mean(axis=0)) > np.maximum(0.1, 3.5 * excess.std(axis=0) / np.sqrt(len(excess)))
    flagged = off[: 3 * windows // 4].any(axis=1)
    late = np.flatnonzero(flagged & (2 * np.cumsum(flagged) > np.arange(len(flagged))))  # a lone late one is chance
    return int(edges[late[-1] + 1]) if len(late) else 0


def _arrivals(runs: list[np.ndarray]) -> tuple[list[tuple[int, int]], list[float]]:
    """Return (run, frame) where runs first reach the middle of a basin, and those middles.

    A side of the shooting point has a basin if the runs that end there lie close together.
    """
    top, arrivals, basins = np.median([run[0, 0] for run in runs]), [], []
    for side in (-1, 1):
        ours = [index for index, run in enumerate(runs) if side * (run[-1, 0] - top) > 0]
        if len(ours) < 4:
            continue
        late = np.concatenate([runs[index][-len(runs[index]) // 4 :, 0] for index in ours])
        low, middle, high = np.quantile(late, [0.25, 0.5, 0.75])
        if high - low < 0.35 * abs(middle - top):
            beyond = {index: side * (runs[index][:, 0] - middle) >= 0 for index in ours}
            arrivals += [(index, int(there.argmax())) for index, there in beyond.items() if there.any()]
            basins.append(float(middle))
    return sorted(arrivals), basins
