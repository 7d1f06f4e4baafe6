"""The result of one check, and its grade by the size of the effect."""

from dataclasses import dataclass

GOOD, DOUBTFUL, BAD = LEVELS = ("good", "doubtful", "bad")


@dataclass(frozen=True)
class Finding:
    """What a check saw, how much it matters ("good", "doubtful" or "bad"), and what to do if it is not good."""

    check: str
    level: str
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.check}: {self.text}." + (f" Remedy: {self.remedy}." if self.level != GOOD else "")


def grade(size: float, noise: float, doubtful: float, bad: float = float("inf")) -> str:
    """Grade an effect by its size, provided that it stands out from `noise`, the most that chance would give.

    Large data sets make trifles significant, and small ones make large effects by chance; neither is condemned.
    """
    if abs(size) <= max(noise, doubtful):
        return GOOD
    return DOUBTFUL if abs(size) - 0.5 * noise <= bad else BAD


def worst(levels: list[str]) -> str:
    """Return the most severe of some levels."""
    return max(levels, key=LEVELS.index, default=GOOD)
