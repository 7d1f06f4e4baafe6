"""Whether to trust a model: tests against the data, the verdict, and the scan over tau."""

from .findings import Finding
from .tau_scan import Scan, ScanRow, scan
from .verdict import Diagnosis, diagnose

__all__ = ["Diagnosis", "Finding", "Scan", "ScanRow", "diagnose", "scan"]
