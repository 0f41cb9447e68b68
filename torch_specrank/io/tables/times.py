"""Which columns of a table tell the time, and how far apart their times are."""

import math
import re
from contextlib import suppress
from datetime import datetime, timezone
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...extras import needs_extra
from .cells import Notation

_NAME = re.compile(
    r"(t|ts|(date.?)?time(.?stamp)?|date|datum|zeit|epoch|elapsed|seconds?|secs?|minutes|hours)"
    r"([ _.]?(\(.*\)|\[.*\])|[ _.](utc|unix|s|sec|ms|us|ns|min|h))?",
    re.IGNORECASE,
)
_DATE_OR_CLOCK = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{1,2}:\d\d")
_LEAST_ROWS = 10  # that must rise, to be taken for times without such a name
_DAY, _NO_DATE = 86_400, datetime(1970, 1, 1)


def are_times(cells: list[str]) -> bool:
    """Whether most are written as dates or clock times."""
    return 2 * sum(bool(_DATE_OR_CLOCK.search(cell[:40])) for cell in cells) > len(cells)


def time_columns(names: list[str], samples: list[list[str]], notation: Notation) -> list[int]:
    """Those of dates and clock times, and those with such a name; else a first one that rises."""
    written = [column for column, cells in enumerate(samples) if are_times(cells)]
    # A sensor may be called T, so a name counts only over numbers that don't fall.
    rising = [c for c, cells in enumerate(samples) if _share_rising(cells, notation, False) > 0.9]
    named = [column for column in rising if _NAME.fullmatch(names[column])]
    if not (written or named):  # the newest row may come first
        falling = (
            c for c, each in enumerate(samples) if _share_rising(each[::-1], notation, True) > 0.9
        )
        named = [c for c in falling if len(names[c]) > 1 and _NAME.fullmatch(names[c])]
    if written or named:
        return sorted({*written, *named})
    is_clock = len(samples[0]) >= _LEAST_ROWS and _share_rising(samples[0], notation, True) == 1
    return [0] * is_clock


def _share_rising(cells: list[str], notation: Notation, strictly: bool) -> float:
    numbers = [number for number in map(notation.number, cells) if number is not None]
    rises = [b > a if strictly else b >= a for a, b in pairwise(numbers)]
    return sum(rises) / len(rises) if rises and numbers[-1] > numbers[0] else 0.0


def time_steps(times: list[str]) -> NDArray[np.float64]:
    """From each to the next, in seconds or in their own unit; NaN where one can't be read.

    03/04 may be either month, so of the two steps it is the smaller that counts.
    """
    readings = np.array([_readings(time) for time in times]).reshape(-1, 2)
    steps = np.diff(readings, axis=0)
    steps = np.where(np.abs(steps[:, 1]) < np.abs(steps[:, 0]), steps[:, 1], steps[:, 0])
    are_clocks = np.array([":" in time for time in times[1:]], bool) & (readings[1:, 0] < _DAY)
    return np.where(are_clocks & (steps < -_DAY / 2), steps + _DAY, steps)


def _readings(time: str) -> tuple[float, float]:
    """With the month first, and with the day first."""
    with suppress(ValueError):
        return (number := float(time.replace(",", ".") or "nan")), number
    with suppress(ValueError):
        return (seconds := _seconds(datetime.fromisoformat(time))), seconds
    with needs_extra("plot"):
        from dateutil.parser import parse
    with suppress(ValueError, OverflowError):
        first, second = (
            _seconds(parse(time, default=_NO_DATE, ignoretz=True, dayfirst=is_day_first))
            for is_day_first in (False, True)
        )
        return first, second
    return math.nan, math.nan


def _seconds(time: datetime) -> float:
    return time.replace(tzinfo=time.tzinfo or timezone.utc).timestamp()
