"""The one exception for bad input, and the named warnings."""

import math
import warnings
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place and the cause."""


class MdlangevinWarning(UserWarning):
    """Base of every warning of this package."""


class InputWarning(MdlangevinWarning):
    """The input was used, but part of it was repaired, left out or looks suspect."""


class ConvergenceWarning(MdlangevinWarning):
    """An iteration or a simulation stopped before it reached its goal."""


class UnsampledWarning(MdlangevinWarning):
    """A model was asked about a place that its data never visited."""


def warn(message: str, category: type[MdlangevinWarning] = InputWarning) -> str:
    """Issue a warning and return its text, for callers that also keep it as a note."""
    warnings.warn(message, category, stacklevel=3)
    return message


def positive(value: Any, name: str) -> float:
    """Return `value` as a float, or refuse it unless it is finite and above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return number
