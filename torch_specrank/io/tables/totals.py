"""Rows that add up others, and so are no samples."""

import re

import numpy as np
from numpy.typing import NDArray

TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_ROUNDING = 1e-3  # a total may be that of values with more digits than were kept


def sums_up(row: NDArray[np.float64], sums: NDArray[np.float64]) -> bool:
    """Whether half of its numbers or more, zeros apart, are those ``sums``."""
    telling = np.isfinite(row) & (row != 0)
    agree = np.isclose(row[telling], sums[telling], rtol=_ROUNDING, atol=0)
    return bool(2 * agree.sum() >= telling.sum() > 0)
