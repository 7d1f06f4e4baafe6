"""Several results side by side, and the trend of their rates with temperature."""

from .activation import Activation, fit_activation
from .compared import ComparedResults, compare_results

__all__ = ["Activation", "ComparedResults", "compare_results", "fit_activation"]
