"""Which CV is the best reaction coordinate: by the outcomes that its start predicts, and by the rate of its model."""

from .analysis import rank
from .result import Candidate, Order, Ranking

__all__ = ["Candidate", "Order", "Ranking", "rank"]
