"""Turns whatever the caller passed into numbers and flags, without ever raising."""

import math
from datetime import datetime
from typing import Any

Moment = datetime | float
"""A date and time, or a number in the file's `time_unit` on a clock of the caller's own."""


def number(value: Any) -> float:
    """NaN for anything that is not one finite number."""
    if type(value) is not float:
        if value is None or isinstance(value, str | bytes | complex) or getattr(value, "ndim", 0) != 0:
            return math.nan
        try:
            value = float(value)
        except (TypeError, ValueError, OverflowError):
            return math.nan
    return value if math.isfinite(value) else math.nan


def flag(value: Any, unclear: bool) -> bool:
    """A flag that was given but cannot be read counts as `unclear`, which is its safe side."""
    if value is True or value is False:
        return value
    found = number(value)
    return unclear if math.isnan(found) else found != 0


def time_between(earlier: Any, later: Any, unit_seconds: float) -> float:
    """In the file's `time_unit`; NaN if the two are not moments of one kind."""
    if isinstance(earlier, datetime) and isinstance(later, datetime):
        try:
            return (later.timestamp() - earlier.timestamp()) / unit_seconds
        except (OverflowError, OSError, ValueError):
            return math.nan
    return number(later) - number(earlier)
