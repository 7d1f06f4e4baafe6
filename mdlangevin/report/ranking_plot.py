"""The plot of a ranking."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..diagnostics import Ranking
from .style import BLUE, GREY, axes

_LONGEST_NAME = 32


def ranking_size(ranking: Ranking) -> tuple[float, float]:
    """Return a width and a height in inches that leave room for every CV."""
    return 10.0, min(1.4 + 0.4 * len(ranking.rows), 60.0)


def plot_ranking(ranking: Ranking, axs: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw how far each CV lies behind the best by each measure, with the 95 % interval of that difference.

    Parameters
    ----------
    ranking : Ranking
    axs : two matplotlib Axes, optional

    Returns
    -------
    sequence of Axes
        The log-likelihood, and the logarithm of the rate. There an open point is a model that failed a check.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> len(plot_ranking(examples.ranking()))
    2
    """
    if axs is None:
        from matplotlib import pyplot

        axs = list(pyplot.subplots(1, 2, figsize=ranking_size(ranking), layout="constrained")[1])
    rows = ranking.rows
    panels = (
        ("log-likelihood of the outcomes, below the best", [(row.shortfall, True) for row in rows]),
        (
            "ln(rate / lowest rate); open: a check failed",
            [(row.log_ratio, row.overall in ("good", "unconfirmed")) for row in rows],
        ),
    )
    for ax, (label, points) in zip(axs, panels, strict=True):
        axes(ax, label, "").axvline(0.0, color=GREY, linewidth=0.6)
        for place, (found, filled) in enumerate(points):
            if np.isfinite(found.value):
                face = BLUE if filled else "white"
                ax.errorbar(found.value, place, xerr=1.96 * found.error, fmt="o", color=BLUE, mfc=face, capsize=2)
            else:
                ax.text(
                    0.5, place, "not judged", color=GREY, ha="center", va="center", transform=ax.get_yaxis_transform()
                )
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.set_yticks(range(len(rows)), [""] * len(rows))
    names = [row.name if len(row.name) <= _LONGEST_NAME else f"{row.name[: _LONGEST_NAME - 1]}…" for row in rows]
    axs[0].set_yticklabels(names, parse_math=False)
    return axs
