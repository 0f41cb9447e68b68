"""Which columns of a table tell the time."""

import re
from contextlib import suppress
from itertools import pairwise

from .cells import CellError, Notation
from .delimited import Record

_NAME = re.compile(
    r"(t|ts|(date.?)?time(.?stamp)?|date|datum|zeit|epoch|elapsed|seconds?|secs?|minutes|hours)"
    r"([ _.]?(\(.*\)|\[.*\])|[ _.](utc|unix|s|sec|ms|us|ns|min|h))?",
    re.IGNORECASE,
)
_DATE_OR_CLOCK = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{1,2}:\d\d")
_LEAST_ROWS = 10  # that must rise, to be taken for times without such a name


def time_columns(names: list[str], body: list[Record], notation: Notation) -> list[int]:
    """Those of dates and clock times, and those with such a name; else a first one that rises."""
    samples = [[row[c] for _, row in body if c < len(row)] for c in range(len(names))]
    written = [
        column
        for column, cells in enumerate(samples)
        if 2 * sum(bool(_DATE_OR_CLOCK.search(cell)) for cell in cells) > len(cells)
    ]
    # A sensor may be called T, so a name counts only over numbers that don't fall.
    rising = [c for c, cells in enumerate(samples) if _share_rising(cells, notation, False) > 0.9]
    named = [column for column in rising if _NAME.fullmatch(names[column])]
    if written or named:
        return sorted({*written, *named})
    is_clock = len(body) >= _LEAST_ROWS and _share_rising(samples[0], notation, True) == 1
    return [0] * is_clock


def _share_rising(cells: list[str], notation: Notation, strictly: bool) -> float:
    numbers = []
    for cell in cells:
        with suppress(CellError):
            numbers += notation.parse_row(0, [cell], [0])
    rises = [b > a if strictly else b >= a for a, b in pairwise(numbers)]
    return sum(rises) / len(rises) if rises and numbers[-1] > numbers[0] else 0.0
