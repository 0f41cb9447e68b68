"""Data frames name their columns, so a change of their order can be noticed."""

import zlib
from typing import Any

from torch import Tensor

REORDERED = (
    "The columns have the same names as the earlier rows', in another order; "
    "select them in the first order, as in frame[first.columns]."
)


def checksums(x: Any) -> list[float] | None:
    """Of the names in their order, and sorted; ``None`` if ``x`` has none."""
    if isinstance(x, Tensor):
        return None
    names = getattr(x, "columns", x.keys() if hasattr(x, "to_frame") else ())
    if not len(names) or not all(isinstance(name, str) for name in names):
        return None
    return [1.0 + zlib.crc32(repr(each).encode()) for each in (list(names), sorted(names))]


def is_reordered(given: list[float], known: list[float]) -> bool:
    return round(given[1]) == round(known[1]) and round(given[0]) != round(known[0])
