"""Whether to trust a model: tests against the data, the verdict, the scan over tau, and the ranking of CVs."""

from .comparison import Comparison, Curves, compare
from .diagnosis import Diagnosis, diagnose
from .findings import Finding
from .ranking import Candidate, Order, Ranking, rank
from .tau_scan import Scan, ScanRow, scan

__all__ = [
    "Candidate",
    "Comparison",
    "Curves",
    "Diagnosis",
    "Finding",
    "Order",
    "Ranking",
    "Scan",
    "ScanRow",
    "compare",
    "diagnose",
    "rank",
    "scan",
]
