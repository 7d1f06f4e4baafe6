"""The user's mdp file: its physics is kept, and everything about length and output is ours."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError, positive
from ...io.text.lines import read_lines

Settings = Mapping[str, str | float]

_INTEGRATORS = "md", "md-vv", "md-vv-avek", "sd"
_NOT_PLAIN_MD = {
    "pull": "a pull",
    "awh": "an AWH bias",
    "rotation": "an enforced rotation",
    "colvarsactive": "a Colvars bias",
    "annealing": "annealing",
    "simulatedtempering": "simulated tempering",
    "mts": "multiple time steps",
    "swapcoords": "swaps of ions",
    "densityguidedsimulationactive": "a fit to a density",
}
_DRIVING = {  # unless all their numbers are zero
    "accelerate": "an acceleration",
    "cosacceleration": "a cosine acceleration",
    "deform": "a deformation of the box",
    "deltalambda": "a lambda that changes in time",
    "disretau": "distance restraints that are averaged over time",
    "oriretau": "orientation restraints that are averaged over time",
}
_NEEDED_FOR = {"accelerate": "accgrps", "deltalambda": "freeenergy", "disretau": "disre", "oriretau": "orire"}
_OURS = {
    *("nsteps", "tinit", "initstep", "simulationpart", "continuation", "unconstrainedstart", "ldseed"),
    *("genvel", "gentemp", "genseed", "nstxout", "nstvout", "nstfout", "nstlog", "nstenergy", "energygrps"),
    *("nstxoutcompressed", "compressedxprecision", "compressedxgrps", "nstxtcout", "xtcprecision", "xtcgrps"),
    *("define", "include"),  # they have done their work once the topology is preprocessed
}
_STRONG_COUPLING = 0.5  # ps: a thermostat that is faster than this acts while a shot leaves the barrier


@dataclass(frozen=True)
class Mdp:
    """The settings of an mdp file, by their names without dashes or underscores, as grompp compares them."""

    name: str
    settings: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "Mdp":
        """Read a file, and refuse anything but plain dynamics. The values are left for grompp to judge."""
        found = cls(str(path), {})
        for number, line in read_lines(path):
            key, equals, value = (part.strip() for part in line.partition(";")[0].partition("="))
            if key and not equals:
                raise InputError(f"{path}, line {number}: expected a name, = and a value, not {key[:40]!r}")
            if value and found.settings.setdefault(_key(key), value) != value:
                raise InputError(f"{path}, line {number}: {key} is set a second time, to another value")
        if found.integrator not in _INTEGRATORS:
            raise InputError(f"{path}: the integrator is {found.integrator}; shots need {' or '.join(_INTEGRATORS)}")
        if asked := found._beyond_equilibrium():
            raise InputError(f"{path}: it asks for {asked[0]}; give the mdp file of a plain run at equilibrium")
        return found

    def _beyond_equilibrium(self) -> list[str]:
        """Return whatever biases the system or drives it."""
        asked = [what for key, what in _NOT_PLAIN_MD.items() if self._is_on(key)]
        asked += [
            what for key, what in _DRIVING.items() if any(self._numbers(key)) and self._is_on(_NEEDED_FOR.get(key, key))
        ]
        asked += ["an expanded ensemble"] * (self.settings.get("freeenergy", "").lower() == "expanded")
        changing = [axis for axis, (_, omega, _, sigma) in self._fields().items() if omega or sigma > 0]
        return asked + [f"an electric field along {axis} that changes in time" for axis in changing]

    @property
    def integrator(self) -> str:
        """In lower case."""
        return self.settings.get("integrator", "md").lower().replace("_", "-")

    @property
    def preprocessing(self) -> Settings:
        """The settings that decide what the topology holds."""
        return {key: self.settings[key] for key in ("define", "include") if key in self.settings}

    @property
    def step(self) -> float:
        """The time step in ps."""
        return positive(self.settings.get("dt", 0.001), f"{self.name}: dt")

    @property
    def removes_drift(self) -> bool:
        """Whether the system as a whole is kept at rest."""
        return self.settings.get("commmode", "linear").lower() != "none" and "freezegrps" not in self.settings

    def frozen(self, groups: Mapping[str, np.ndarray], atoms: int) -> np.ndarray:
        """Return for each atom and axis whether it is frozen, given the index groups."""
        frozen, axes = np.zeros((atoms, 3), dtype=bool), self.settings.get("freezedim", "").upper().split()
        for number, group in enumerate(self._groups("freezegrps", groups)):
            frozen[group] = [word.startswith("Y") for word in axes[3 * number : 3 * number + 3]]
        return frozen

    def thermostat(self, groups: Mapping[str, np.ndarray], moving: np.ndarray) -> list[tuple[float, float]]:
        """Return the temperature and the time of each group that is coupled to a bath, and has an atom that moves."""
        if self.integrator != "sd" and not self._is_on("tcoupl"):
            return []
        baths = zip(self._groups("tcgrps", groups), self._numbers("reft"), self._numbers("taut"), strict=False)
        return [(temperature, time) for group, temperature, time in baths if time >= 0 and moving[group].any()]

    def temperature(self, baths: list[tuple[float, float]], given: float | None) -> float:
        """Return the temperature of the `thermostat` in K, or the given one for a run without a thermostat."""
        if not (held := {temperature for temperature, _ in baths}):
            if given is None:
                raise InputError(f"{self.name}: it has no thermostat, so give the temperature (-T)")
            return positive(given, "the temperature")
        if len(held := held | ({given} if given else set())) > 1:
            raise InputError(f"{self.name}: shots need one temperature, not {' and '.join(map(str, sorted(held)))} K")
        return positive(held.pop(), f"{self.name}: ref-t")

    def cautions(self, baths: list[tuple[float, float]]) -> list[str]:
        """Return what the user should know of the `thermostat`, and of a static field."""
        said, fastest = [], min((time for _, time in baths if time > 0), default=np.inf)
        if fastest < np.inf and (self.integrator == "sd" or "andersen" in self.settings.get("tcoupl", "").lower()):
            said.append(f"this thermostat adds a friction of about {1 / fastest:.2g}/ps to the result")
        elif fastest < _STRONG_COUPLING:
            said.append(
                f"with tau-t = {fastest:g} ps the thermostat may change the friction and the rate; 1 ps is safer"
            )
        said += [
            f"a static electric field of {field[0]:g} V/nm acts along {axis}. The results hold in that field, and only "
            "if it drives no current"
            for axis, field in self._fields().items()
        ]
        return [f"{self.name}: {text}" for text in said]

    def text(self, changes: Settings) -> str:
        """Return an mdp file with the user's physics and these further settings."""
        kept = {key: value for key, value in self.settings.items() if key not in _OURS and not key.startswith("pull")}
        return "".join(f"{key} = {value}\n" for key, value in {**kept, **changes}.items())

    def _is_on(self, key: str) -> bool:
        return bool(set(self.settings.get(key, "").lower().split()) - {"no", "false"})

    def _numbers(self, key: str) -> list[float]:
        """Return none if they cannot be read: grompp will say why."""
        with suppress(ValueError):
            return [float(word) for word in self.settings.get(key, "").split()]
        return []

    def _fields(self) -> dict[str, list[float]]:
        """Return the strength, frequency, time and width of the electric field along each axis that has one."""
        fields = {axis: [*self._numbers(f"electricfield{axis}"), 0.0, 0.0, 0.0, 0.0][:4] for axis in "xyz"}
        return {axis: field for axis, field in fields.items() if field[0]}

    def _groups(self, key: str, groups: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return the atoms of the groups that a setting names. Like grompp, take the first of a name in any case."""
        by_name = {name.lower(): group for name, group in reversed(list(groups.items()))}
        if unknown := [name for name in self.settings.get(key, "").split() if name.lower() not in by_name]:
            raise InputError(f"{self.name}: the group {unknown[0]} is not among the index groups")
        return [by_name[name.lower()] for name in self.settings.get(key, "").split()]


def _key(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")
