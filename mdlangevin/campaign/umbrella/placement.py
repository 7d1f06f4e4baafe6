"""Where umbrella windows go, and how stiff they are.

They begin evenly spaced. Those near a sharp top slide off it, so stiffer ones are added wherever the frames are thin.
On an open CV more are added at each end, until the well there has been passed. A dihedral that cannot make a full turn,
as in a ring, counts as open.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage
from scipy.integrate import cumulative_trapezoid

from ...ensemble.bias import nearest
from ..manifest import Window

_ACROSS = 12  # spreads in the distance between the basins
_ON_A_CIRCLE = 36, 96  # the fewest and the most spreads in a period
_APART = 2.0  # spreads between neighbouring centres
_MARGIN = 0.25  # of the distance between the basins: how far the first windows reach into each
_THIN = 0.35  # of the density of frames that even windows give on a level profile
_STIFFER = 0.6  # spread of an added window over that of the stiffest one nearby
_WALL = 3.0  # kT above a well, where its population ends
_AT_THE_BOTTOM = 0.15  # of the drop in F from the top
_FURTHEST, _AT_A_TIME = 4.0, 2  # distances between the basins beyond each, and windows added at an end at once
_CLEARANCE = 4.0  # spreads from half the box, where GROMACS would stop


class Placement:
    """The rules for one CV. `limits` are its lowest and highest values, and `tightest` the least spread of a spring.

    A periodic CV is `blocked` if it cannot make a full turn.
    """

    def __init__(
        self,
        basins: tuple[float, float],
        period: float | None,
        limits: tuple[float, float],
        tightest: float,
        blocked: bool = False,
    ) -> None:
        self.basins, self.tightest, self.width, self.blocked = basins, tightest, basins[1] - basins[0], blocked
        self.period = period = None if blocked else period
        spread = self.width / _ACROSS
        if period:
            spread = float(np.clip(spread, period / _ON_A_CIRCLE[1], period / _ON_A_CIRCLE[0]))
        self.spread = max(spread, tightest)
        lowest = limits[0] + self.spread * (_CLEARANCE if limits[0] else 1.0)
        self.lowest = max(lowest, basins[0] - _FURTHEST * self.width)
        self.highest = min(limits[1] - _CLEARANCE * self.spread, basins[1] + _FURTHEST * self.width)

    def name_of(self, number: int) -> str:
        """Return the name of a window. Those of a blocked CV differ from the ones that tried the whole circle."""
        return f"{'arc' if self.blocked else 'window'}{number:03d}"

    def lies_between(self, value: float, ends: tuple[float, float]) -> bool:
        """Return whether a value of the CV, or on a circle one of its images, lies between two others."""
        return bool(abs(nearest(np.array(value - sum(ends) / 2), self.period)) < (ends[1] - ends[0]) / 2)

    def first(self, start: float) -> list[Window]:
        """Return even windows for two sweeps in opposite senses. Around a circle both set out from `start`."""
        step = _APART * self.spread
        if self.period:
            count = math.ceil(self.period / step)
            centres = start + np.arange(count) * self.period / count
        else:
            low, high = np.clip(self.basins + _MARGIN * self.width * np.array([-1, 1]), self.lowest, self.highest)
            count = math.ceil((high - low) / step - 1e-6) + 1
            centres = np.linspace(low, high, count)
        names = [self.name_of(number) for number in range(count)]
        above = ["", *names[2:], names[0]] if self.period else [*names[1:], ""]
        return [
            Window(round(float(centre), 6), self.spread, list(pair))
            for centre, *pair in zip(centres, ["", *names], above, strict=False)
        ]

    def missing(self, windows: Mapping[str, Window], runs: Mapping[str, Sequence[np.ndarray]]) -> list[Window]:
        """Return the windows to add, from the CV in the runs of those that are there, unwrapped around each centre."""
        means = {name: float(np.mean(np.concatenate(runs[name]))) for name in windows}
        forces = {name: (windows[name].centre - mean) / windows[name].spread ** 2 for name, mean in means.items()}
        added = [self._between(place, windows, means, forces) for place in self._thin_places(runs, means)]
        ends = (
            [] if self.period else [*self._beyond(-1, windows, means, forces), *self._beyond(1, windows, means, forces)]
        )
        return [*filter(None, added), *ends]

    def _thin_places(self, runs: Mapping[str, Sequence[np.ndarray]], means: Mapping[str, float]) -> list[float]:
        """Return places that cover each stretch in which the frames are too few."""
        low, high = (0.0, self.period) if self.period else (min(means.values()), max(means.values()))
        edges = np.linspace(low, high, math.ceil(6 * (high - low) / self.spread) + 2)
        every = [run % self.period if self.period else run for own in runs.values() for run in own]
        shares = np.sum([np.histogram(run, edges)[0] / len(run) for run in every], axis=0) * len(runs) / len(every)
        density = ndimage.gaussian_filter1d(shares, 2.0, mode="wrap" if self.period else "reflect") / (
            edges[1] - edges[0]
        )
        thin, first = density < _THIN / (_APART * self.spread), int(density.argmax()) if self.period else 0
        places = []
        for begin, end in np.flatnonzero(np.diff(np.roll(thin, -first), prepend=False, append=False)).reshape(-1, 2):
            left, size = low + (first + begin) * (edges[1] - edges[0]), (end - begin) * (edges[1] - edges[0])
            count = math.ceil(size / (_APART * _STIFFER * self.spread))
            places += (left + size * (np.arange(count) + 0.5) / count).tolist()
        return places

    def _between(
        self, place: float, windows: Mapping[str, Window], means: Mapping[str, float], forces: Mapping[str, float]
    ) -> Window | None:
        """Return a stiffer window whose frames should lie at a place; None if the stiffest possible one is there."""
        away = {name: float(nearest(np.array(mean - place), self.period)) for name, mean in means.items()}
        below, above = (min(away, key=lambda name: (side * away[name] < 0, abs(away[name]))) for side in (-1, 1))
        nearby = [
            one.spread
            for one in windows.values()
            if abs(nearest(np.array(one.centre - place), self.period)) < one.spread
        ]
        stiffest = min(windows[below].spread, windows[above].spread, *nearby)
        if min(nearby, default=math.inf) <= self.tightest:
            return None
        spread = max(_STIFFER * stiffest, self.tightest)
        force = np.interp(0.0, [away[below], away[above]], [forces[below], forces[above]])
        centre = place + force * spread**2
        centre = centre if self.period else np.clip(centre, self.lowest, self.highest)
        return Window(round(float(centre), 6), spread, [below, above])

    def _beyond(
        self, side: int, windows: Mapping[str, Window], means: Mapping[str, float], forces: Mapping[str, float]
    ) -> list[Window]:
        """Return more windows at one end, unless F has risen past the well, or is level for the length of its slope."""
        names = sorted(means, key=lambda name: side * means[name])
        places = np.array([means[name] for name in names])
        energy = cumulative_trapezoid([forces[name] for name in names], places, initial=0.0)
        top = int(np.argmax(np.where((self.basins[0] < places) & (places < self.basins[1]), energy, -np.inf)))
        height, way = energy[top:] - energy[top:].min(), abs(places[top:] - places[top])
        bottom = way[np.argmax(height <= _AT_THE_BOTTOM * height[0])]
        if bottom and (height[-1] > _WALL or way[-1] > 2 * bottom):
            return []
        last = max(windows, key=lambda name: side * windows[name].centre)
        centres = windows[last].centre + side * _APART * self.spread * np.arange(1, _AT_A_TIME + 1)
        inside = centres[(self.lowest <= centres) & (centres <= self.highest)]
        return [Window(round(float(centre), 6), self.spread, [last, last]) for centre in inside]
