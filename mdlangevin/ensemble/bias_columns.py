"""The columns in which programs record a bias, known by their names, and the mark of a bias that has no force."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

Kind = Literal["energy", "force", "squared force", "centre", "spring", "work", "offset", "hill width", "hill height"]


class BiasColumn(NamedTuple):
    """A column that records a bias. `cv` and `action`, the bias's own label, are empty unless the name tells them."""

    name: str
    kind: Kind
    cv: str = ""
    action: str = ""


class BiasMark(NamedTuple):
    """What is known of an entry of `Ensemble.bias_columns`.

    Attributes
    ----------
    name : str
        The entry: a column, or a bias that the run's input holds.
    remedy : str
        What to print or to give, so that the bias can be taken out.
    umbrella : bool or None
        Whether it is a static umbrella on the CVs; None if only its name tells.
    ignored : bool
        The user said to read the runs without it.
    """

    name: str
    remedy: str = ""
    umbrella: bool | None = None
    ignored: bool = False


_BIAS = r"(?:bias(?:ing)?|restraints?|umbrella|harmonic|walls?|metad?|smd|spring|pull|abf|colvars|plumed)"
_ACTION = r"(?P<action>[^.]+)\."
# The first pattern that matches the whole name counts.
_PATTERNS: list[tuple[Kind, str]] = [
    # PLUMED
    ("energy", rf"{_ACTION}(?:(?P<cv>.+)_)?r?bias"),
    ("centre", rf"{_ACTION}(?P<cv>.+)_cntr"),
    ("spring", rf"{_ACTION}(?P<cv>.+)_kappa"),
    ("work", rf"{_ACTION}(?:(?P<cv>.+)_)?work"),
    ("squared force", rf"{_ACTION}force2"),
    ("offset", rf"{_ACTION}rct"),
    # GROMACS's pull code
    ("centre", r"(?P<cv>\d+) ref"),
    # Colvars
    ("centre", r"x0_(?P<cv>.+)"),
    ("force", r"fa_(?P<cv>.+)"),
    # AMBER's steered MD, LAMMPS's fixes, i-PI, and what people write
    ("centre", rf"handle[ _]position|{_BIAS}[ _](?:cent(?:re|er)|position|target)"),
    ("spring", r"spring[ _]constant"),
    ("work", rf"(?:{_BIAS}[ _])?work"),
    ("force", rf"{_BIAS}[ _]?force|f_bias"),
    ("energy", r"[evu]?_?bias\s*[(\[](?P<cv>.+)[)\]]"),
    ("energy", rf"{_BIAS}\d*[ _]?(?:energy|ener?|pot(?:ential)?)|restraints?\d*"),
    ("energy", rf"[efvu]_?(?P<action>(?:[lu]|lower|upper)?_?{_BIAS}\d*)(?:\[\d+\])?"),
    ("energy", r"(?:.*[^a-z])?r?bias(?![a-z]|[ _]factor).*"),
]
# In a Colvars trajectory, whose first column is `step`, a bias may have any name.
_COLVARS: list[tuple[Kind, str]] = [
    ("energy", r"(?-i:E)_(?!(?:pot|kin|tot|int|pair|mol|bond|angle|dihed|impro|vdw|lj|coul|elec|long))(?P<action>.+)"),
    ("work", r"(?-i:W)_(?P<action>.+)"),
]
_HILLS: list[tuple[Kind, str]] = [("hill width", r"sigma_(?P<cv>.+)"), ("hill height", r"height")]
_NO_UMBRELLA = re.compile(r"wall|meta|mtd|opes|abf|abmd|awh|moving|steer|smd|_cntr|\b(?:[lu]w|ves|pb)\d*\b", re.I)


def find_bias_columns(names: Sequence[str]) -> dict[int, BiasColumn]:
    """Return, by their index, the columns of one file that record a bias."""
    patterns = _PATTERNS + (_COLVARS if "step" in names[:1] else [])
    if "height" in names and any(name.startswith("sigma_") for name in names):
        patterns = _HILLS + patterns
    found = {}
    for index, name in enumerate(names):
        for kind, pattern in patterns if name else ():
            if match := re.fullmatch(pattern, name, re.I):
                parts = match.groupdict("")
                found[index] = BiasColumn(name, kind, parts.get("cv", ""), parts.get("action", ""))
                break
    return found


def beyond_umbrellas(names: Sequence[str], marks: Sequence[BiasMark], cvs: int) -> list[str]:
    """Return the signs of a bias that a static umbrella on each CV cannot have left, by their marks or else names."""
    known = {mark.name: mark.umbrella for mark in marks if mark.umbrella is not None}
    columns = [column for column in find_bias_columns(["step", *names]).values() if column.kind != "work"]
    umbrellas = [column for column in columns if known.get(column.name, not _NO_UMBRELLA.search(column.name))]
    if len({column.action or column.name for column in umbrellas if column.kind == "energy"}) > cvs:
        return list(names)
    return [name for name in names if not known.get(name, name in {column.name for column in umbrellas})]


def unaccounted(names: Sequence[str], marks: Sequence[BiasMark]) -> list[BiasMark]:
    """Return the marks of those signs of a bias that the user has not said to ignore."""
    own = ([mark for mark in marks if mark.name == name] or [BiasMark(name)] for name in names)
    return [mark for some in own for mark in some if not mark.ignored]
