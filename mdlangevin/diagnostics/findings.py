"""The result of one check, and its grade by the size of the effect."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

Verdict = Literal["good", "doubtful", "bad"]
GOOD, DOUBTFUL, BAD = get_args(Verdict)
Word = Literal["good", "unconfirmed", "doubtful", "bad"]
UNCONFIRMED, NOT_CHECKED = "unconfirmed", "not checked"
Subject = Literal["runs", "profile", "time", "model", "dynamics"]
RunKind = Literal["basin runs", "slope shots", "top shots", "flux shots", "windows"]
BY_CHANCE = "good, by chance"
"""The grade of an effect that is over its limit, but no larger than chance allows. A finding shows it as good."""
LEVELS = (GOOD, BY_CHANCE, NOT_CHECKED, UNCONFIRMED, DOUBTFUL, BAD)
PASSED = GOOD, BY_CHANCE
_ADVICE = {NOT_CHECKED: "To check it", UNCONFIRMED: "To confirm it"}


@dataclass(frozen=True)
class Finding:
    """What a check saw, how much it matters, and what to do if it is not good.

    The level is "good", "unconfirmed", "doubtful" or "bad", or "not checked" if the check could not run or could not
    have failed. The subject tells what it bears on: the "runs", and so everything; the "profile" or the "time", however
    they were got; the "model", and so whatever is not measured; or its "dynamics", and so a time that is not measured.
    If the remedy is to add runs, `asks` is their kind.

    Examples
    --------
    >>> print(Finding("Mass", "doubtful", "it is 20 % off", "check the temperature"))
    Mass: it is 20 % off. Remedy: check the temperature.
    """

    check: str
    level: str
    text: str
    remedy: str = ""
    subject: Subject = "model"
    asks: RunKind | None = None

    def __post_init__(self) -> None:
        if self.level == BY_CHANCE:
            object.__setattr__(self, "level", GOOD)
            object.__setattr__(self, "text", f"{self.text} (over the limit, but within chance)")

    def __str__(self) -> str:
        advice = f" {_ADVICE.get(self.level, 'Remedy')}: {self.remedy}."
        return f"{self.check}: {self.text}." + (advice if self.level != GOOD and self.remedy else "")


def grade(size: float, noise: float, doubtful: float, bad: float = math.inf) -> str:
    """Grade an effect by its size, provided that it stands out from `noise`, the most that chance would give.

    Large data sets make trifles significant, and small ones make large effects by chance; neither is condemned.
    """
    if math.isnan(size) or not math.isfinite(noise):
        return NOT_CHECKED
    if abs(size) <= max(noise, doubtful):
        return GOOD if abs(size) <= doubtful else BY_CHANCE
    return DOUBTFUL if abs(size) - 0.5 * noise <= bad else BAD


def worst(levels: list[str]) -> str:
    """Return the most severe of some levels; "not checked" only if there is no other."""
    return max((level for level in levels if level != NOT_CHECKED), key=LEVELS.index, default=NOT_CHECKED)
