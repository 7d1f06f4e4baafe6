"""The ranking that users hold: the orders with their ties, a row for each CV, and the summary."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations

from ...dynamics import Estimate
from ...dynamics.uncertainty import positive_text
from ...model import Model
from ...model.summary import in_columns


@dataclass(frozen=True)
class Order:
    """The CVs that one measure can judge.

    Attributes
    ----------
    names : tuple of str
        Best first.
    ties : tuple of (str, str)
        The pairs, in that order, whose difference is within its 95 % interval.

    Examples
    --------
    >>> Order(("a", "b", "c"), ties=(("a", "b"),)).settled
    [('a', 'c'), ('b', 'c')]
    """

    names: tuple[str, ...] = ()
    ties: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, merits: Mapping[str, float], margin: Callable[[str, str], float]) -> "Order":
        """Sort by falling merit. `margin` gives the half-width of the interval of a difference.

        Returns
        -------
        Order

        Examples
        --------
        >>> print(Order.of({"a": 1.0, "b": 9.0, "c": 8.5}, lambda first, second: 1.0))
        b, c, a. Within the errors: b and c
        """
        names = tuple(sorted(merits, key=lambda name: -merits[name]))
        return cls(names, tuple((a, b) for a, b in combinations(names, 2) if not merits[a] - merits[b] > margin(a, b)))

    @property
    def settled(self) -> list[tuple[str, str]]:
        """The pairs of a better and a worse CV that differ by more than the errors."""
        return [pair for pair in combinations(self.names, 2) if pair not in self.ties]

    def __str__(self) -> str:
        if len(self.names) < 2:
            return "no order; the notes below say why"
        tied = "; ".join(f"{a} and {b}" for a, b in self.ties)
        verdict = f"Within the errors: {tied}" if tied else "Every difference is beyond the errors"
        return f"{', '.join(self.names)}. {verdict}"


@dataclass(frozen=True, eq=False)
class Candidate:
    """One CV. What cannot be known of it is NaN, and `notes` say why.

    Attributes
    ----------
    name : str
    gain : Estimate
        The log-likelihood of the outcomes given its starting values, less that without them. The highest is best.
    shortfall : Estimate
        The best CV's gain less this one's, with the error of that difference.
    start, end : float
        Where states A and B lie along it, in its unit.
    model : Model or None
        Its Markovian fit.
    rate : Estimate
        Of that model from `start` to `end`, in 1/ps, with its whole error. The lowest is best.
    log_ratio : Estimate
        The natural logarithm of this rate over the lowest. Its error takes the two as independent.
    verdict : str
        Of the model; empty if there is none.
    notes : tuple of str
    overall : str
        The verdict, with "unconfirmed" told from "doubtful".

    Examples
    --------
    >>> from mdlangevin import examples
    >>> best = examples.ranking().rows[0]
    >>> best.name, best.shortfall.value
    ('q', 0.0)
    """

    name: str
    gain: Estimate
    shortfall: Estimate
    start: float
    end: float
    model: Model | None
    rate: Estimate
    log_ratio: Estimate
    verdict: str
    notes: tuple[str, ...]
    overall: str = ""

    @property
    def rate_is_usable(self) -> bool:
        """Whether it has a rate, from a model that failed no check."""
        return math.isfinite(self.rate.value) and self.overall in ("good", "unconfirmed")


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """CVs of the same shots, ordered as reaction coordinates by two measures; see `rank`.

    Attributes
    ----------
    rows : tuple of Candidate
        In the order of the ensemble's CVs.
    by_likelihood, by_rate : Order
    basins : (float, float)
        The borders of A and B along the first CV, which define the outcomes.
    halves, samples : int
        The runs whose outcome counts, and the independent samples that they form.
    tau : float or None
        The spacing in ps at which every CV was fitted.
    notes : tuple of str
        What concerns all CVs.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> examples.ranking().by_likelihood.names
    ('q', 'noise')
    """

    rows: tuple[Candidate, ...]
    by_likelihood: Order
    by_rate: Order
    basins: tuple[float, float]
    halves: int
    samples: int
    tau: float | None
    notes: tuple[str, ...]

    @property
    def rates_can_rank(self) -> bool:
        """Whether the order by rate means anything. It does not if even the model with the lowest rate is bad."""
        return not any(row.name in self.by_rate.names[:1] and row.overall == "bad" for row in self.rows)

    @property
    def conflicts(self) -> list[tuple[str, str]]:
        """The pairs whose first is better by the likelihood and worse by the rate, both beyond the errors."""
        return [(a, b) for a, b in self.by_likelihood.settled if (b, a) in self.by_rate.settled]

    def table(self) -> list[list[str]]:
        """Set the CVs side by side.

        Returns
        -------
        list of list of str
            The header, and a line for each CV, the best by likelihood first. Rates are in 1/ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> [line[0] for line in examples.ranking().table()]
        ['CV', 'q', 'noise']
        """
        lines = [["CV", "gain in ln L", "below the best", "rate (1/ps)", "ln(rate / lowest)", "verdict"]]
        places = {name: place for place, name in enumerate(self.by_likelihood.names)}
        for row in sorted(self.rows, key=lambda row: places.get(row.name, len(places))):
            numbers = [
                str(Estimate(found.value, found.error)) if math.isfinite(found.value) else "-"
                for found in (row.gain, row.shortfall, row.rate, row.log_ratio)
            ]
            if math.isfinite(row.rate.value):
                numbers[2] = positive_text(Estimate(row.rate.value, row.rate.error))
                numbers[2] += " (not usable)" * (not row.rate_is_usable)
                numbers[3] += " (not usable)" * (not self.rates_can_rank)
            lines.append([row.name, *numbers, row.overall or "-"])
        return lines

    def summary(self) -> str:
        """Describe the ranking.

        Returns
        -------
        str
            The order by likelihood with its ties, the table, the order by rate, whether they agree, and the notes.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> "best first: q, noise" in examples.ranking().summary()
        True
        """
        by_rate = [f"By the rate, best first: {self.by_rate}.", *self._agreement()]
        lines = [
            f"By the likelihood of the outcomes, best first: {self.by_likelihood}.",
            "",
            *in_columns(self.table()),
            "",
            *(by_rate if self.rates_can_rank else ["The rates cannot be used, not even for an order."]),
            "",
            f"A is {self.rows[0].name} below {self.basins[0]:.4g}, and B above {self.basins[1]:.4g}. The likelihood "
            f"counts {self.halves} runs in {self.samples} independent samples.",
        ]
        if self.by_rate.names:
            lines.append(
                f"The rates, from A to B, are of models without memory at tau = {self.tau:g} ps. They serve to compare "
                "CVs; for the rate itself, fit the best CV."
            )
        return "\n".join([*lines, *self.notes, *(f"{row.name}: {note}." for row in self.rows for note in row.notes)])

    def _agreement(self) -> list[str]:
        if self.conflicts:
            pairs = "; ".join(f"{a} predicts better than {b}, but has the higher rate" for a, b in self.conflicts)
            return [f"The two orders disagree: {pairs}."]
        shared = [name for name in self.by_likelihood.names if name in self.by_rate.names]
        if len(shared) < 2:
            return []
        same = set(combinations(shared, 2)) <= set(combinations(self.by_rate.names, 2))
        return ["The two orders agree." if same else "The two orders differ, but only where one is within its errors."]

    def __repr__(self) -> str:
        return self.summary()
