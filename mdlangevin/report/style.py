"""What all plots share: colours, axes, where a periodic CV is cut, labels that stay text, and pictures as bytes."""

import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imread, imsave
from numpy.typing import ArrayLike

from ..dynamics.uncertainty import log_interval
from ..ensemble import Ensemble
from ..model import Model

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, GREY, BLACK = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#8a8a8a", "#222222"
SERIES = BLUE, ORANGE, GREEN, PINK, "#E69F00", "#56B4E9"
Style: TypeAlias = Any
"""The value of any property of a matplotlib line."""

_PNG: dict[str, Any] = {"dpi": 140, "metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
_PANEL = 5.0, 3.5
_CUT_POINTS = 120  # along each CV, on which its highest barrier is sought


@dataclass(frozen=True, eq=False)
class Cut:
    """Where the axis of each periodic CV begins in a plot. It runs for one period from there.

    Attributes
    ----------
    lower, periods : ndarray, (cvs,)
        In the units of the CVs. Both are NaN for a CV with no period.
    """

    lower: np.ndarray
    periods: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Cut":
        """Cut each periodic CV at its highest barrier, or else in the middle of its widest unsampled gap.

        For two CVs the barrier is that of the free energy with the other CV integrated out. Of the periodic images
        of the axis, the one is taken that holds most of the wells and the top as the model names them.
        """
        periods = np.array(model.periods, dtype=float)
        if np.isnan(periods).all():
            return cls(periods, periods)
        grid = model.grid(_CUT_POINTS + 1).reshape(*[_CUT_POINTS + 1] * model.n_cvs, -1)
        grid = grid[(slice(-1),) * model.n_cvs]  # the last point is the first again
        known = model.sampled(grid).reshape(grid.shape[:-1])
        energy = model.dynamics.free_energy(grid[known])
        weights = np.zeros(known.shape)
        weights[known] = np.exp(energy.min() - energy)
        states, lower = model.states, periods.copy()
        places = np.array([states.a, states.top, states.b] if states else [model.reference]).reshape(-1, model.n_cvs)
        for axis in np.flatnonzero(np.isfinite(periods)):
            density = np.moveaxis(weights, axis, 0).reshape(_CUT_POINTS, -1).sum(axis=1)
            edge = grid.reshape(-1, model.n_cvs)[0, axis] + periods[axis] * _emptiest(density)
            lower[axis] = edge + periods[axis] * np.median(np.floor((places[:, axis] - edge) / periods[axis]))
        return cls(lower, periods)

    @classmethod
    def of_frames(cls, frames: np.ndarray, periods: Sequence[float | None]) -> "Cut":
        """Cut each periodic CV where the fewest of these frames, (n, cvs), lie. This is for plots with no model."""
        lengths = np.array(periods, dtype=float)
        lower = lengths.copy()
        for axis in np.flatnonzero(np.isfinite(lengths)):
            turns = frames[:, axis] / lengths[axis]
            edge = _emptiest(np.histogram(turns % 1.0, 36, (0.0, 1.0))[0]) + 0.5 / 36
            lower[axis] = lengths[axis] * (edge + np.round(np.median(np.floor(turns - edge))))
        return cls(lower, lengths)

    def wrap(self, positions: ArrayLike) -> np.ndarray:
        """Return positions, (..., cvs) or of any shape for one CV, at their images on the plot's axes."""
        q = np.asarray(positions, dtype=float)
        return np.where(np.isnan(self.periods), q, self.lower + (q - self.lower) % self.periods).reshape(q.shape)

    def grid(self, model: Model, points: int = 300) -> np.ndarray:
        """Return `Model.grid`, moved along each periodic CV so that it begins at the cut."""
        return model.grid(points) + np.nan_to_num(self.lower - model.range[0])


def _emptiest(density: np.ndarray) -> float:
    """Return the share of the way round a circle at which a density is lowest, or that is farthest from any of it."""
    cells, filled = np.arange(len(density)), np.flatnonzero(density)
    apart = np.abs((cells[:, None] - filled + len(cells) / 2) % len(cells) - len(cells) / 2).min(axis=1)
    return float(np.lexsort((density, -apart))[0] / len(cells))


def axes(ax: Axes | None, x: str, y: str) -> Axes:
    """Return the axes, or pyplot's current ones, with these labels."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes) -> None:
    """Draw a legend if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(frameon=False, fontsize="small").get_texts():
            text.set_parse_math(False)


def cv_label(source: Model | Ensemble, axis: int = 0) -> str:
    """Return the name of a CV with its unit."""
    return source.names[axis] + (f" ({source.units[axis]})" if source.units[axis] else "")


def band(ax: Axes, x: np.ndarray, y: np.ndarray, error: np.ndarray, **style: Style) -> None:
    """Draw a curve with its 95 % band."""
    (line,) = ax.plot(x, y, **style)
    half = np.where(np.isfinite(error), 1.96 * error, np.nan)
    ax.fill_between(x, y - half, y + half, color=line.get_color(), alpha=0.18, linewidth=0)


def log_band(ax: Axes, x: np.ndarray, y: np.ndarray, log_error: np.ndarray, **style: Style) -> None:
    """Draw a positive curve with its 95 % band, from the error of its logarithm."""
    (line,) = ax.plot(x, y, **style)
    low, high = log_interval(y, np.where(np.isfinite(log_error), log_error, np.nan))
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)


def picture(panels: Sequence[Callable[[Axes], object]]) -> bytes:
    """Return a PNG of panels side by side, each drawn by one function."""
    figure = Figure(figsize=(_PANEL[0] * len(panels), _PANEL[1]), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax)
    return png(figure)


def side_by_side(pictures: Sequence[bytes]) -> bytes:
    """Join PNGs of one height into one, which takes far less time than drawing their panels again."""
    stream = io.BytesIO()
    imsave(stream, np.hstack([imread(io.BytesIO(each)) for each in pictures]), format="png", **_PNG)
    return stream.getvalue()


def png(figure: Figure) -> bytes:
    """Return a figure as a PNG."""
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format="png", **_PNG)
    return stream.getvalue()
