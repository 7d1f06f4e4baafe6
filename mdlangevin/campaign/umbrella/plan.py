"""The jobs of a campaign with windows, and the runs that they leave.

Each window is run twice, as reached from below and from above, in segments that grow longer. A stiffer window sits on
each top, and shots start from it in turn. Most stop once they have committed, and give the flux. Some go on, and with
the runs in the basins they give the friction and the memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from graphlib import TopologicalSorter
from typing import NamedTuple, cast

import numpy as np

from ...ensemble import Ensemble, HarmonicBias
from ...ensemble.bias import nearest
from ..batches import BASINS, TOP, Plan, Scales
from ..engine.md import STRUCTURE
from ..jobs import Job, Leg, Shot, samples_file
from ..manifest import Window
from ..pull import Pull
from ..runner import JobChain
from ..shooting_points import Approach, aimless_shots, independent_shots
from ..system import HALVES, Declared, half_file
from .placement import Placement

STOPPED = tuple(f"flux{number}" for number in range(1, 10))
"""The places of the shots that stop once they have committed: between the basins, the other way round, and on further
barriers of a way that has several."""
SIDES = "below", "above"
BASIN_SHOTS, BASIN_LENGTH = 2, 2.5  # from each well, and their length over that of a shot
FIRST_SEGMENTS = 3  # of each window on the way between the wells, before any shot
_MOVING = 0.25  # of the first segment of a run, in which the spring comes from the last window
_LONGEST_SEGMENT = 8  # times the first
_FIRST_SETTLING = 2  # segments for which a sweep rests in its first window
_DOUBLINGS = 6
_SAMPLES_IN_A_CROSSING = 15  # so that they follow the oscillation under the spring
MOST_WORK = 80.0  # kT that the spring may spend on one slope on its way round a circle
_SOURCES = 2  # windows from whose segments the chains of a place set out


class Top(NamedTuple):
    """The spring from which shots start on a barrier, and the values of the CV at which a half has committed."""

    centre: float
    spread: float
    low: float
    high: float


class Times(NamedTuple):
    """The times of the shots, in ps.

    Attributes
    ----------
    stretch : float
        For which a half runs before it is first asked whether it has committed.
    cooling : float
        For which the halves of a reactive shot go on after that, to show any recrossing.
    gap : float
        Under the spring, between two shooting points.
    length : float
        Of a half that is not stopped.
    """

    stretch: float
    cooling: float
    gap: float
    length: float


def segment_length(number: int) -> int:
    """Return the length of a window's segment over that of its first: 1, 1, 1, 2, 2, 4, 4, 8, 8, 8 and so on."""
    return min(2 ** (max(number - 1, 0) // 2), _LONGEST_SEGMENT)


@dataclass(frozen=True, eq=False)
class UmbrellaPlan(Plan):
    """Makes the jobs for any number of segments of each window, and of shots from each place.

    What the windows and the first shots have shown is kept among the manifest's settings: each `Top`, the windows
    from which shots set out, and the spacing and the `Times` of the shots.
    """

    scales: Scales
    placement: Placement
    pull: Pull
    _halves_read: dict[str, list[np.ndarray]] = field(default_factory=dict)
    _samples_read: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def _thinning(self) -> int:
        return max(1, round(self.scales.crossing / _SAMPLES_IN_A_CROSSING / self.scales.spacing))

    @property
    def sample_spacing(self) -> float:
        """The ps between the samples of a window."""
        return self._thinning * self.scales.spacing

    def decided(self, name: str) -> list[float]:
        """Return the numbers of a decision; none if it is yet to be made."""
        return cast(list[float], self.runner.manifest.settings.get(name, []))

    def decide(self, name: str, *values: float) -> None:
        """Record a decision, unless it has been made. It is saved with the next batch."""
        self.runner.manifest.settings.setdefault(name, [round(float(value), 6) for value in values])

    @property
    def times(self) -> Times:
        """Those that the first shots have shown, or until then those of the scales."""
        scales, length = self.scales, self.options.length or self.scales.settling
        return Times(*self.decided("times of the shots") or [3 * scales.crossing, 0.0, scales.settling / 4, length])

    @property
    def shot_spacing(self) -> float:
        """The ps between the frames of a shot."""
        return self.decided("spacing of the shots")[0]

    def has_top(self, place: str) -> bool:
        """Whether it has been decided to shoot from a place."""
        return bool(self.decided(f"top of {place}"))

    def top_of(self, place: str) -> Top:
        """Return where the shots of a place start and stop."""
        return Top(*self.decided(f"top of {place}"))

    def place_between(self, stops: tuple[float, float]) -> str | None:
        """Return the place of the stopped shots that start between two values of the CV, if there is one."""
        there = filter(self.has_top, STOPPED)
        return next((place for place in there if self.placement.lies_between(self.top_of(place).centre, stops)), None)

    def cost(self, place: str, count: int) -> float:
        manifest, there = self.runner.manifest, self.wanted(place)
        if place in manifest.windows:
            return len(SIDES) * self.scales.settling * sum(map(segment_length, range(there, there + count)))
        stretch, cooling, gap, length = self.times
        if place in BASINS:
            return count * (2 * BASIN_LENGTH * length + self.scales.settling)
        done = [manifest.jobs[name].picoseconds for own in self.names(place) for name in own[1:]]
        each = float(np.mean(done)) if done else gap + (2 * length if place == TOP else 4 * stretch + cooling)
        return self.new_chains(place, count) * self.scales.settling / 2 + count * each

    def run_wanted(self) -> None:
        runner = self.runner
        runner.run("placing the windows", map(self._sweep, range(len(SIDES))))
        runner.run(
            "running the windows",
            (self._later_segments(name, side) for name in runner.manifest.windows for side in SIDES),
        )
        chains = [
            (self._in_a_basin if place in BASINS else self._from_a_top)(place, chain, names)
            for place in (*BASINS, TOP, *STOPPED)  # the longest jobs first
            for chain, names in enumerate(self.names(place))
        ]
        runner.run("shooting", chains)

    def chains_at(self, place: str) -> int:
        return BASIN_SHOTS if place in BASINS else self.options.chains

    def _steps(self, time: float) -> int:
        """Return the steps in about so many ps that hold a whole number of samples."""
        return Shot.lasting(self.runner.system, time, self.sample_spacing).steps

    def _sweep(self, side: int) -> JobChain:
        """Make the first segment of every window, from one side. The first round of a circle ends at a wall."""
        windows, settling, period = self.runner.manifest.windows, self.scales.settling, self.placement.period
        first_round, work = period and len(windows) == len(self.placement.first(0.0)), 0.0
        order = TopologicalSorter({name: [windows[name].neighbours[side]] for name in sorted(windows)}).static_order()
        for name in filter(None, order):
            centre, spread, neighbour = windows[name].centre, windows[name].spread, windows[name].neighbours[side]
            if neighbour:  # a jump of the spring would heat an oscillation that may take long to cool
                parent = _segment(neighbour, SIDES[side], 0)
                legs = [self.pull.move(windows[neighbour].centre, centre, spread, self._steps(_MOVING * settling))]
            else:
                parent, rest = STRUCTURE, self.pull.hold(centre, spread, self._steps(_FIRST_SETTLING * settling))
                legs = [*self.pull.approach(parent, centre, spread, settling), rest]
            legs.append(self.pull.hold(centre, spread, self._steps((1 - _MOVING) * settling)))
            every = self.runner.system.steps(self.scales.spacing)
            yield (job := Job(_segment(name, SIDES[side], 0), parent, tuple(legs), sampled=every))
            if first_round and neighbour:
                force = nearest(centre - self._samples(job.name)[:, 0], period).mean() / spread**2
                work = max(work + force * nearest(np.array(centre - windows[neighbour].centre), period), 0.0)
                if work > MOST_WORK:
                    return

    @property
    def met_a_wall(self) -> bool:
        """Whether a sweep that has been run ended before its last window."""
        manifest = self.runner.manifest
        return any(_segment(name, side, 0) not in manifest.jobs for name in manifest.windows for side in SIDES)

    def _later_segments(self, name: str, side: str) -> JobChain:
        """Continue one of the two runs of a window."""
        window, every = self.runner.manifest.windows[name], self.runner.system.steps(self.sample_spacing)
        for number in range(1, self.wanted(name)):
            leg = self.pull.hold(
                window.centre, window.spread, segment_length(number) * self._steps(self.scales.settling)
            )
            yield Job(_segment(name, side, number), _segment(name, side, number - 1), (leg,), sampled=every)

    def _source(self, place: str, chain: int) -> str:
        """Return a segment's end near a place. Chains take turns between the sides, the windows and the segments."""
        numbers = self.decided(f"sources of {place}")
        name = sorted(self.runner.manifest.windows)[int(numbers[chain // len(SIDES) % len(numbers)])]
        number = (FIRST_SEGMENTS - 1 - chain // (len(SIDES) * len(numbers))) % FIRST_SEGMENTS
        return _segment(name, SIDES[chain % len(SIDES)], number)

    def decide_sources(self, place: str, position: float) -> list[str]:
        """Record the windows whose frames lie nearest to a place, and return their names."""
        names, period = sorted(self.runner.manifest.windows), self.placement.period
        away = [abs(nearest(np.concatenate(self.runs_of(name)).mean() - position, period)) for name in names]
        self.decide(f"sources of {place}", *np.argsort(away, kind="stable")[: 1 if place in BASINS else _SOURCES])
        return [names[int(number)] for number in self.decided(f"sources of {place}")]

    def _from_a_top(self, place: str, chain: int, names: list[str]) -> JobChain:
        top, settling = self.top_of(place), self.scales.settling / 2

        def next_point(_: int, previous: str | None) -> Approach:
            hold = self.pull.hold(top.centre, top.spread, self._steps(self.times.gap))
            if previous:
                return previous, (hold,)
            parent, rest = self._source(place, chain), self.pull.hold(top.centre, top.spread, self._steps(settling))
            return parent, (*self.pull.approach(parent, top.centre, 2 * top.spread, settling), rest, hold)

        if self.is_aimless(place):
            return aimless_shots(self.runner, names, self._shot(place), next_point, self.scales.crossing)
        return independent_shots(names, self._shot(place), next_point, self.runner.system.steps(self.sample_spacing))

    def _shot(self, place: str) -> Shot:
        """Return the shot of a place on a top. A whole one is lengthened until it commits, unless the user fixed it."""
        lasting, top = partial(Shot.lasting, self.runner.system, spacing=self.shot_spacing), self.top_of(place)
        if place != TOP:
            cooling = lasting(self.times.cooling).steps if self.times.cooling else 0
            return replace(
                lasting(self.times.stretch), stops=(top.low, top.high), doublings=_DOUBLINGS, cooling=cooling
            )
        if self.options.length:
            return lasting(self.options.length)
        return replace(lasting(self.scales.settling), stops=(top.low, top.high), doublings=_DOUBLINGS // 2)

    def _in_a_basin(self, place: str, chain: int, names: list[str]) -> JobChain:
        system = self.runner.system
        shot = Shot.lasting(system, BASIN_LENGTH * self.times.length, self.shot_spacing)
        legs = (Leg(system.steps(self.scales.settling)),)
        return independent_shots(names, shot, lambda _, previous: (previous or self._source(place, chain), legs))

    def first_segments(self) -> list[np.ndarray]:
        """Return the first CV in the first segment of every run, with frames as far apart as the `scales` say."""
        names = (_segment(name, side, 0) for name in self.runner.manifest.windows for side in SIDES)
        return [self._samples(name)[:, 0] for name in names]

    def runs_of(self, place: str) -> list[np.ndarray]:
        """Return the first CV in the runs of a window, or of the window on a top, unwrapped around its centre."""
        centre = self._spring_of(place).centre
        return [centre + nearest(run[:, 0] - centre, self.placement.period) for run in self._runs(place)]

    def halves(self, name: str) -> list[np.ndarray]:
        """Return the first CV along both halves of a shot."""
        if name not in self._halves_read:
            self._halves_read[name] = self.runner.system.halves(name)
        return self._halves_read[name]

    def _samples(self, name: str) -> np.ndarray:
        if name not in self._samples_read:
            self._samples_read[name] = np.load(samples_file(self.runner.manifest.folder, name))
        return self._samples_read[name]

    def _spring_of(self, place: str) -> Window | Top:
        return self.runner.manifest.windows.get(place) or self.top_of(place)

    def _runs(self, place: str) -> Iterator[np.ndarray]:
        """Yield all CVs along the segments of each chain, which follow on from each other."""
        manifest = self.runner.manifest
        if place not in manifest.windows:
            for names in [] if self.is_aimless(place) else self.names(place):
                yield np.concatenate([self._samples(name)[1:] for name in names])
            return
        for side in SIDES:
            first, *others = (self._samples(_segment(place, side, number)) for number in range(manifest.wanted[place]))
            yield np.concatenate([first[:: self._thinning], *(run[1:] for run in others)])

    def _umbrella(self, place: str, cvs: int) -> HarmonicBias:
        spring = self._spring_of(place)
        return HarmonicBias([spring.centre, 0.0][:cvs], [self.pull.spring(spring.spread), 0.0][:cvs])

    def _described(self, runs: list[np.ndarray], spacing: float, cvs: int) -> Ensemble:
        system = self.runner.system
        periods, names, units = zip(*((cv.period, cv.name, cv.unit) for cv in system.cvs[:cvs]), strict=True)
        known = {"temperature": system.engine.temperature, "basins": system.basins}
        return Ensemble(runs, spacing, periods, names=names, units=units).replace(**known)  # type: ignore[arg-type]

    def windows(self, cvs: int) -> Ensemble:
        """Return the runs of all windows, with so many CVs. Their springs change the motion, so they give F alone."""
        manifest, runs, biases, sides, origins = self.runner.manifest, [], [], [], []
        for place in (*sorted(manifest.windows), TOP, *STOPPED):
            for number, run in enumerate(self._runs(place)):
                runs.append(run[:, :cvs].squeeze(axis=1) if cvs == 1 else run)
                biases.append(self._umbrella(place, cvs))
                sides.append((1, -1)[number] if place in manifest.windows else 0)
                own = SIDES[number] if place in manifest.windows else f"{number:02d}"
                origins.append(str(manifest.folder / "windows" / f"{place}-{own}"))
        described = self._described(runs, self.sample_spacing, cvs)
        return described.replace(bias=biases, directions=sides, origins=origins, kinds="window", profile_only=True)

    def _declared(self, cvs: int) -> dict[str, Declared]:
        """Return what each shot is. Basin runs count as plain shots: so few would only add noise to F."""

        def declared(place: str) -> Declared:
            if place in BASINS:
                return "shot", None
            if self.is_aimless(place):
                return "chain", None
            return "shot" if place == TOP else "stopped", self._umbrella(place, cvs)

        return {
            name: declared(place) for place in (TOP, *STOPPED, *BASINS) for own in self.names(place) for name in own
        }

    def for_steering(self) -> Ensemble:
        """Return the windows and the shots from the tops along the first CV alone, from what has been read before."""
        shots = {name: one for name, one in self._declared(1).items() if one[1]}
        if not shots:
            return self.windows(1)
        system, runs = self.runner.system, [run for name in shots for run in self.halves(name)]
        kinds, umbrellas = zip(*(one for one in shots.values() for _ in HALVES), strict=True)
        files = [str(half_file(self.runner.manifest.folder, name, half)) for name in shots for half in HALVES]
        pairs = self._described(runs, system.steps(self.shot_spacing) * system.step, 1).replace(
            shots=np.arange(len(runs)) // 2,
            directions=[1, -1] * len(shots),
            origins=files,
            kinds=kinds,
            start_bias=umbrellas,
        )
        return Ensemble.concatenate([pairs, self.windows(1)])

    def ensemble(self) -> Ensemble:
        """Return all runs with all CVs: the shots, which may be the user's own, and the windows."""
        system, shots = self.runner.system, self._declared(len(self.runner.system.cvs))
        parts = [self.options.joined] if self.options.joined else [system.shots(shots)] if shots else []
        return Ensemble.concatenate([*parts, self.windows(len(system.cvs))])


def _segment(window: str, side: str, number: int) -> str:
    return f"windows/{window}-{side}-{number:04d}"
