"""Which columns of a feed are watched, and which of them by their increments."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...io.errors import FileError
from ..common import print_notices
from .feed import Chunk, Feed

_LABEL = re.compile(
    r"(is[ _]?)?(label|anomaly|anomalous|outlier|attack|fault|failure|event|change.?point"
    r"|normal.attack)s?([ _]?(label|flag|number|type|id))?|att_flag|ground.?truth",
    re.IGNORECASE,
)
_LEAST_RISES, _RISES_A_RESET = 20, 100  # of a counter
_COUNTED_DIGITS = 13  # beyond them, an increment is only the subtraction's rounding


@dataclass
class Sensors:
    names: list[str]
    #: Their places in the rows that were learnt, for a feed without names; and those rows' width.
    places: list[int]
    width: int
    #: Each counter's last reading, by its name.
    counters: dict[str, float]

    @staticmethod
    def of(feed: Feed, normal: NDArray[np.float64], keep: Collection[str]) -> "Sensors":
        """By the ``normal`` rows. What it leaves out or changes, it tells."""
        sensors, notices = Sensors([], [], feed.width, {}), []
        for place, name in enumerate(feed.names or numbered(feed.width)):
            values = normal[~np.isnan(normal[:, place]), place]
            steps, is_kept = np.diff(values), name in keep or str(place + 1) in keep
            if not len(values):
                notices.append(f"left out {name!r}: it has no value to learn from.")
                continue
            if not is_kept and _LABEL.fullmatch(name.strip()) and not (values % 1).any():
                notices.append(f"left out {name!r}: it holds labels; --keep takes it in.")
                continue
            rises, falls = (steps > 0).sum(), (steps < 0).sum()
            if not is_kept and rises >= max(_LEAST_RISES, _RISES_A_RESET * falls):
                sensors.counters[name] = math.nan
                notices.append(
                    f"{name!r} counts up, so its rate is watched; --keep takes its level."
                )
            sensors.names.append(name)
            sensors.places.append(place)
        print_notices(feed.path, notices)
        if not sensors.names:
            raise FileError(feed.path, "every entry of the normal rows is missing.")
        return sensors

    def places_in(self, feed: Feed) -> list[int]:
        """By their names, if both have any."""
        names = feed.names or numbered(feed.width)
        if len(set(names)) == len(names) and set(self.names) <= set(names):
            return [names.index(name) for name in self.names]
        if feed.width == self.width and (
            names == numbered(feed.width)
            or self.names
            in ([known[at] for at in self.places] for known in (names, numbered(feed.width)))
        ):
            return self.places
        lacking = next((name for name in self.names if name not in names), self.names[0])
        reason = f"it has no column {lacking!r}, which the detector has learnt"
        raise FileError(feed.path, f"{reason}; add it, or train on these columns.")

    def readings(self, chunk: Chunk, places: list[int]) -> NDArray[np.float64]:
        """A counter's increment is missing after a gap, and where it was reset."""
        values = chunk.values[:, places]
        for name, before in self.counters.items():
            totals = values[:, self.names.index(name)]
            steps = np.diff(totals, prepend=math.nan if chunk.follows_gap else before)
            scales = 10 ** (_COUNTED_DIGITS - np.ceil(np.log10(np.abs(totals) + 1e-30)))
            self.counters[name] = float(totals[-1])
            totals[:] = np.where(steps >= 0, np.round(steps * scales) / scales, math.nan)
        return values


def numbered(width: int) -> list[str]:
    return [f"column {place + 1}" for place in range(width)]
