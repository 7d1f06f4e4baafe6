"""The label of a column: its name, what kind of quantity it is, and its unit in nm, ps, rad or kJ/mol."""

import math
import re
from dataclasses import dataclass

from ...units import KCAL

DEGREE = math.pi / 180
ANGSTROM = 0.1
AKMA = 0.04888821  # ps: CHARMM's unit of time

_MICRO = re.compile(r"\\xm\\f\{\d*\}|\\8m\\4|\$?\\mu\$? ?|[\u00b5\u03bc]")  # as xmgrace, TeX and Unicode write it
_SECOND = re.compile(r"(f|p|n|u|m|femto|pico|nano|micro|milli|)[ -]?s(?:ec(?:ond)?s?)?\.?")
_PREFIXES = {"f": 1e-3, "p": 1.0, "n": 1e3, "u": 1e6, "m": 1e9, "": 1e12}
_OTHER_TIMES = {r"a\.?u\.?|atomic([ _]units?)?": 2.4188843265857e-5, r"akma": AKMA}
_VALUES = {
    r"deg(?:rees?|s|\.)?|[\u00b0\u00ba]|\\circ": ("rad", DEGREE),
    r"rad(?:ians?|s)?": ("rad", 1.0),
    r"nm|nanomet(?:er|re)s?": ("nm", 1.0),
    r"[a\u00e5]|a\u030a|[a\u00e5]ng(?:s|str(?:o|\u00f6|oe)ms?)?\.?|\\aa|\\ce\\c": ("nm", ANGSTROM),
    r"pm|picomet(?:er|re)s?": ("nm", 1e-3),
    r"bohrs?": ("nm", 0.0529177210903),
    r"[u\u00b5\u03bc]m": ("nm", 1e3),
}
_ENERGIES = {r"kj|kilojoules?": 1.0, r"kcal|kilocal\w*": KCAL, "j": 1e-3, "ev": 96.485332, r"ha|hartrees?": 2625.4996}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?"
_OTHERS = re.compile(r"K|%|u|amu|Da|bar|atm|[kMG]?Pa|m?eV|k_?[bB]?T|(?i:kelvin|hartree|kj|kcal)|.*[a-zA-Z].*[/^].+")
_BRACES = re.compile(r"(.+?)\s*\{([^{}]*)\}(\(.*\))?")  # i-PI's, before or after the arguments
_BRACKETS = re.compile(r"(.+?)(\s*)[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]")
_SUFFIX = re.compile(r"(.+?)(?:[ _]in[ _]|\s*[/,]\s*|[ _.-])([^\s_/,.-]+)|(time)(\w{2})", re.I)

_TIME = re.compile(r"t|((sim(ulat(ion|ed))?|md|elapsed|physical)[ _.-]*)?time|elapsed|zeit|temps|tie?mpo", re.I)
_ANY_TIME = re.compile(r"(?<![a-z])(time|elapsed)(?![a-z])|^t[ _]", re.I)
_WALL_CLOCK = re.compile(r"wall|cpu|used|remain|real|comput", re.I)
_COUNT = r"(time[ _-]?)?steps?|frames?|snapshots?|iter(ation)?s?|cycles?"
_COUNTER = re.compile(rf"((md|[nicv])[ _]?)?({_COUNT})([ _]?(nr|no|num(ber)?|id|idx|index|count|#)\.?)?", re.I)
_MAYBE_COUNTER = re.compile(r"index|idx|id|i|n|nr?\.?|no\.?|#|ts|row|sample|count|unnamed: 0", re.I)
_TORSION = re.compile(r"dihed|torsion|improper|(?<![a-z])(dih|tors?|phi|psi|chi|omega|[\u03c6\u03c8])(?![a-z])", re.I)
_ANGLE = re.compile(r"angle|theta", re.I)


def picoseconds(unit: str, or_number: bool = False) -> float | None:
    """Return the ps in a unit of time, or None if it is none. With `or_number`, it may be a number of ps."""
    text = _MICRO.sub("u", unit).lower().strip()
    if or_number and re.fullmatch(_NUMBER, text):
        return float(text)
    if match := _SECOND.fullmatch(text):
        return _PREFIXES["u" if match[1] == "micro" else match[1][:1]]
    return next((scale for pattern, scale in _OTHER_TIMES.items() if re.fullmatch(pattern, text)), None)


def kilojoules(unit: str) -> float | None:
    """Return the kJ/mol in a unit of energy, which may be a number of them, or None if it is none."""
    if re.fullmatch(_NUMBER, text := re.sub(r"\s*(/|per)\s*mole?$", "", unit.lower().strip())):
        return float(text)
    return next((factor for pattern, factor in _ENERGIES.items() if re.fullmatch(pattern, text)), None)


def is_md_time(unit: str) -> bool:
    """Tell whether a unit is one of fs to us, which no column but the simulated time is likely to have."""
    return 1e-3 <= (picoseconds(unit) or 0) <= 1e6


def converted(unit: str) -> tuple[str, float]:
    """Return the unit that values in `unit` are converted to, and the factor. Unknown units are kept."""
    text = unit.lower().strip(" $")
    if multiple := re.fullmatch(rf"({_NUMBER}) nm", text):
        return "nm", float(multiple[1]) or 1.0
    return next((found for pattern, found in _VALUES.items() if re.fullmatch(pattern, text)), (unit, 1.0))


def is_length_or_angle(unit: str) -> bool:
    """Tell whether a unit can be converted to nm or rad."""
    return converted(unit)[0] in ("nm", "rad")


def is_unit(text: str) -> bool:
    """Tell whether a text is known as the unit of anything."""
    return picoseconds(text) is not None or is_length_or_angle(text) or bool(_OTHERS.fullmatch(text))


def is_only_a_unit(text: str) -> bool:
    """Tell whether a word is a unit and cannot be a name, as ``a``, ``s`` or ``ang`` can."""
    if len(text) < 2 or text.lower() in ("ang", "angs", "pm"):
        return is_length_or_angle(text) and not text.isascii()
    return is_md_time(text) or is_length_or_angle(text)


@dataclass(frozen=True)
class Column:
    """A column as its file describes it. Whatever the file does not say is empty.

    Attributes
    ----------
    name, unit : str
    period : float or None
        In `unit`.
    label : str
        Name and unit as they were written.
    torsion : bool
        Whether the file calls it a dihedral, which is periodic once it is known to be in degrees or rad.
    """

    name: str = ""
    unit: str = ""
    period: float | None = None
    label: str = ""
    torsion: bool = False

    @property
    def is_time(self) -> bool:
        """Whether it is plainly named the simulated time, unlike ``T (K)`` or OpenMM's ``Elapsed Time (s)``."""
        if not _TIME.fullmatch(self.name) or self.is_counter or self._is_wall_clock:
            return False
        return len(self.name) > 1 or not self.unit or picoseconds(self.unit) is not None

    @property
    def may_be_time(self) -> bool:
        """Whether its name or its unit has to do with time."""
        timed = _ANY_TIME.search(self.name) or (picoseconds(self.unit) and not self.unit.lower().startswith("a"))
        return bool(timed) and not self.is_counter and not self._is_wall_clock

    @property
    def is_counter(self) -> bool:
        """Whether it is named a count of steps or frames."""
        if self.unit:
            return bool(re.fullmatch(_COUNT, self.unit, re.I)) or (
                picoseconds(self.unit) is None and bool(_COUNTER.fullmatch(self.name))
            )
        return bool(_COUNTER.fullmatch(self.name))

    @property
    def may_be_counter(self) -> bool:
        """Whether its name, such as ``n``, is as likely that of a count of rows as that of a CV."""
        return not self.unit and bool(_MAYBE_COUNTER.fullmatch(self.name))

    @property
    def _is_wall_clock(self) -> bool:
        in_seconds = picoseconds(self.unit) == 1e12 and "elapsed" in self.name.lower()
        return in_seconds or bool(_WALL_CLOCK.search(self.name))


def names_torsion(text: str) -> bool:
    """Tell whether a label or a title speaks of a dihedral."""
    return bool(_TORSION.search(text))


def column_of(label: str) -> Column:
    """Read a label such as ``Time (ps)``, ``d[nm]``, ``time{picosecond}``, ``t/fs`` or ``sim_time_ns``."""
    label = label.strip()
    name, unit = _in_brackets(label) or _as_suffix(label) or (label, "")
    return Column(name, unit, label=label, torsion=names_torsion(name))


def _in_brackets(label: str) -> tuple[str, str] | None:
    if len(label) > 200:
        return None
    if match := _BRACES.fullmatch(label):
        return match[1] + (match[3] or ""), match[2].strip()
    if not (match := _BRACKETS.fullmatch(label)):
        return None
    name, spaced, unit = match[1], match[2], match[3].strip().removeprefix("in ")
    # In c_d[2], d(1,5) and bias(d) the brackets are part of the name.
    is_index = re.fullmatch(r"[\d\s,;:-]+", unit) and unit != "-"
    is_argument = not (spaced or is_unit(unit) or _TIME.fullmatch(name)) or (not spaced and unit in ("s", "u", "a"))
    return None if is_index or (is_argument and "time" not in name.lower() and name != "t") else (name, unit.strip("-"))


def _as_suffix(label: str) -> tuple[str, str] | None:
    if len(label) > 200 or not (match := _SUFFIX.fullmatch(label)):
        return None
    name, unit = match[1] or match[3], match[2] or match[4]
    if _TIME.fullmatch(name):
        return (name, unit) if picoseconds(unit) or re.fullmatch(_COUNT, unit, re.I) else None
    is_radius = unit.lower() == "rad" and not (_ANGLE.search(name) or names_torsion(name))
    return (name, unit) if is_only_a_unit(unit) and not is_radius else None
