"""A kernel as data: an instantaneous friction, and exponential or oscillating modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from ..dynamics import EXPONENTIAL, OSCILLATING, Dynamics, Estimate, Posterior
from ..dynamics.uncertainty import positive_text
from ..errors import InputError, positive
from ..runtime.text import Rows, section

UNITS = "1/ps²", "ps", "rad/ps"


@dataclass(frozen=True)
class MemoryMode:
    """One term of a kernel, ``amplitude * exp(-t / time) * cos(frequency * t)``.

    Attributes
    ----------
    amplitude, time, frequency : Estimate
        In 1/ps^2, ps and rad/ps. Plain numbers are taken as exact. An exponential mode has a frequency of zero.
    skew : float
        In 1/ps; it adds ``skew * sin(frequency * t) / frequency`` to the cosine. It is half the difference between
        the rates of an oscillating mode's two hidden variables, and only the marginal likelihood sets it.
    splitting : float
        In 1/ps. Where the skew damps the oscillation away, the frequency is zero and i times this takes its place.
    direction : tuple of float
        The unit vector along which the mode acts on the mass-weighted velocities.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> mode = ml.MemoryMode(40, 0.05)
    >>> mode.kind, mode.amplitude.value, mode.integral
    ('exponential', 40.0, 2.0)
    """

    amplitude: Estimate
    time: Estimate
    frequency: Estimate
    skew: float
    splitting: float
    direction: tuple[float, ...]

    def __init__(
        self,
        amplitude: Estimate | float,
        time: Estimate | float,
        frequency: Estimate | float = 0.0,
        *,
        skew: float = 0.0,
        splitting: float = 0.0,
        direction: tuple[float, ...] = (1.0,),
    ) -> None:
        given = zip(("amplitude", "time", "frequency"), (amplitude, time, frequency), UNITS, strict=True)
        for name, number, unit in given:
            if not isinstance(number, Estimate):
                exact = 0.0 if name == "frequency" and number == 0 else positive(number, f"a memory mode's {name}")
                number = Estimate(exact, 0.0, unit)
            object.__setattr__(self, name, number)
        for name, value in (("skew", skew), ("splitting", splitting), ("direction", direction)):
            object.__setattr__(self, name, value)
        if not 0 <= splitting <= abs(skew) <= (1 + 1e-9) / positive(self.time, "a memory mode's time"):
            raise InputError("a memory mode needs 0 <= splitting <= |skew| <= 1 / time")

    @property
    def kind(self) -> str:
        """Either "exponential", which takes one hidden variable, or "oscillating", which takes two."""
        return OSCILLATING if self.frequency.value or self.skew else EXPONENTIAL

    @property
    def integral(self) -> float:
        """What the mode adds to the friction at zero frequency, in 1/ps."""
        rate = 1 / self.time.value
        return self.amplitude.value * (rate + self.skew) / (rate**2 + self.frequency.value**2 - self.splitting**2)

    def __str__(self) -> str:
        text = f"amplitude {positive_text(self.amplitude)}, time {positive_text(self.time)}"
        return text + f", frequency {positive_text(self.frequency)}" * (self.kind == OSCILLATING)


@dataclass(frozen=True, eq=False, repr=False)
class MemoryModes(Sequence[MemoryMode]):
    """A sequence of `MemoryMode`, with the friction that acts at once. `Model.from_profiles` takes it as `memory`.

    Attributes
    ----------
    modes : tuple of MemoryMode
    instantaneous : Estimate
        In 1/ps. For two CVs it is the mean of the matrix's diagonal.
    friction : Estimate
        At zero frequency, in 1/ps: the instantaneous part and the integrals of the modes. For two CVs, as above.
    caution : str
        Empty, unless the modes miss the kernel that they were fitted to, or that has a caution of its own.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> model = ml.Model.from_profiles([-1, 0, 1, 2], [2, 0, 2, 8], friction=5, mass=1, memory=[(8.0, 0.5)])
    >>> modes = model.modes()
    >>> len(modes), round(modes[0].time.value, 3), round(modes.friction.value, 3)
    (1, 0.5, 9.0)
    """

    modes: tuple[MemoryMode, ...]
    instantaneous: Estimate
    friction: Estimate
    caution: str = ""

    def kernel(self, t: ArrayLike) -> np.ndarray:
        """Return the sum of the modes, without the instantaneous friction.

        Returns
        -------
        ndarray
            In 1/ps^2, at each of the times `t` in ps.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> model = ml.Model.from_profiles([-1, 0, 1, 2], [2, 0, 2, 8], friction=5, mass=1, memory=[(8.0, 0.5)])
        >>> model.modes().kernel([0.0, 0.5]).round(2).tolist()
        [8.0, 2.94]
        """
        weights, rates = self._exponentials()
        return (np.exp(-np.abs(np.asarray(t, dtype=float))[..., None] * rates) @ weights).real

    def kernel_integral(self, t: ArrayLike) -> np.ndarray:
        """Return the running integral of the kernel. It starts at the instantaneous friction.

        Returns
        -------
        ndarray
            In 1/ps, at each of the times `t` in ps.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> model = ml.Model.from_profiles([-1, 0, 1, 2], [2, 0, 2, 8], friction=5, mass=1, memory=[(8.0, 0.5)])
        >>> model.modes().kernel_integral([0.0, 10.0]).round(2).tolist()
        [5.0, 9.0]
        """
        weights, rates = self._exponentials()
        decayed = 1 - np.exp(-np.abs(np.asarray(t, dtype=float))[..., None] * rates)
        return self.instantaneous.value + (decayed @ (weights / rates)).real

    def _exponentials(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and the rates of the complex exponentials that add up to the modes."""
        weights, rates = [], []
        for mode in self:
            for sign in (1, -1):
                root = sign * (mode.splitting + 1j * mode.frequency.value or 1e-6 / mode.time.value * bool(mode.skew))
                weights.append(mode.amplitude.value * (1 + (mode.skew and mode.skew / root)) / 2)
                rates.append(1 / mode.time.value - root)
        return np.array(weights), np.array(rates)

    def __len__(self) -> int:
        return len(self.modes)

    @overload
    def __getitem__(self, index: int) -> MemoryMode: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[MemoryMode, ...]: ...
    def __getitem__(self, index: int | slice) -> MemoryMode | tuple[MemoryMode, ...]:
        return self.modes[index]

    def __repr__(self) -> str:
        rows = [("Friction", str(self.friction)), ("Instantaneous part", str(self.instantaneous)), *mode_rows(self)]
        return section("Memory modes", rows + [("Caution", self.caution)] * bool(self.caution))


def mode_rows(modes: MemoryModes) -> Rows:
    """Return a line for each mode."""
    rows = [(f"Memory mode {number} ({mode.kind})", str(mode)) for number, mode in enumerate(modes, 1)]
    return rows or [("Memory", "none")]


def block_of(mode: MemoryMode) -> np.ndarray:
    """Return the parameters of a mode of one CV, as a `Layout` holds them."""
    amplitude, rate = positive(mode.amplitude, "a memory mode's amplitude"), 1 / mode.time.value
    if mode.kind == EXPONENTIAL:
        return np.log([amplitude, rate])
    turn = math.sqrt(mode.frequency.value**2 - mode.splitting**2 + mode.skew**2)
    return np.log([amplitude, *np.maximum([rate - mode.skew, rate + mode.skew, turn], 1e-12 * rate)])


def modes_of(posterior: Posterior, position: np.ndarray) -> MemoryModes:
    """Return the modes of fitted dynamics at one position. Other models have other modes, so errors are statistical."""
    layout = posterior.dynamics.layout
    point, modes = posterior.dynamics.to_points(position[None]), []

    def numbers(dynamics: Dynamics) -> np.ndarray:
        """Return the amplitude, time, frequency, skew and splitting of each mode, and then the instantaneous part."""
        table, dressing = np.zeros((len(layout.modes), 5)), dynamics.dressing(position[None])[0].diagonal().mean()
        for row, name, factor in zip(
            table, layout.mode_blocks, layout.coupling_factors(dynamics.shapes(point))[0], strict=True
        ):
            amplitude, first, *rest = np.exp(dynamics.block(name))
            second, turn = rest[:2] if len(rest) > 1 else (first, 0.0)
            skew = (second - first) / 2
            root = np.sqrt(complex(turn**2 - skew**2))
            row[:] = amplitude * factor**2 * dressing, 2 / (first + second), root.real, skew, min(root.imag, abs(skew))
        return np.append(table, dynamics.damping(point)[0].diagonal()[: layout.cvs].mean() * dressing)

    values, errors = numbers(posterior.dynamics).tolist(), posterior.statistical_error(numbers).tolist()
    for index, name in enumerate(layout.mode_blocks):
        amplitude, time, frequency = map(Estimate, values[5 * index :], errors[5 * index :], UNITS)
        angle, (skew, splitting) = posterior.dynamics.block(name)[-1], values[5 * index + 3 : 5 * index + 5]
        direction = (1.0,) if layout.cvs == 1 else (math.cos(angle), math.sin(angle))
        modes.append(MemoryMode(amplitude, time, frequency, skew=skew, splitting=splitting, direction=direction))
    friction = posterior.estimate(lambda dynamics: dynamics.friction(position[None])[0].diagonal().mean(), "1/ps")
    return MemoryModes(tuple(modes), Estimate(values[-1], errors[-1], "1/ps"), friction)
