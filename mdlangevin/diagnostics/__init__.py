"""Whether to trust a model: tests against the data, the verdict, the scan over tau, and the ranking of CVs."""

from .diagnosis import Diagnosis
from .equilibrium.comparison import Comparison, Curves, compare
from .findings import Finding
from .ranking import Candidate, Order, Ranking, rank
from .tau_scan import Scan, ScanRow, scan
from .verdict import diagnose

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
