"""How many directions a sketch needs for its rule to see what it would in the whole spectrum."""

from ...rules.criterion import Capped, Criterion
from ...rules.spectrum import Spectrum
from .summary import UNSETTLED

#: Up to this many features the sketch is the whole covariance, and this far a tail is followed.
CHEAP_WIDTH = 96
LEAST_SPARE = 12
_FEW_ROWS = 256
#: Times the white edge, for a value that is surely not white noise.
OVER_NOISE = 1.1
# Beyond the cheap width, a tail is followed if it looks like ending in a gap: its last value
# holds this share of all the variance left, or is this share of the one halfway up.
_SHARE_OF_REST, _PLATEAU = 0.05, 0.55


def width_for(rank: int) -> int:
    """Spare directions keep the last components accurate, and let new ones in."""
    return rank + max(LEAST_SPARE, rank // 2)


def capacity_for(max_rank: int, features: int) -> int:
    return features if features <= CHEAP_WIDTH else min(features, width_for(max_rank))


def fitting(width: int, capacity: int, features: int) -> int:
    return capacity if features <= CHEAP_WIDTH else min(width, capacity)


def reads_whole_spectrum(criterion: Criterion) -> bool:
    return criterion.question not in ("auto", "tolerance", "energy", "variance")


def least_width(criterion: Criterion, rows: int) -> int:
    """The signal may reach far down the spectrum of a few rows, so those are kept whole."""
    return min(rows, _FEW_ROWS) if criterion.rule == "signal" and rows <= 2 * _FEW_ROWS else 0


def width_to_judge(spectrum: Spectrum, criterion: Criterion) -> int:
    """A sketch reaches down to the white noise: a gap may lie anywhere above it.

    It does so under every rule, since the effective rank reads that far too.
    """
    values, signals = spectrum.values, spectrum.above_noise(OVER_NOISE)
    if isinstance(criterion.rule, Capped):
        return width_for(min(signals, spectrum.above(criterion.rule.least_value)))
    last = max(len(values) - UNSETTLED, 0)
    if criterion.rule == "signal":
        # Its threshold is made from the median, so there is no need to see much further.
        signals = min(signals, spectrum.size // 2) if signals <= last else spectrum.size // 2
        return min(width_for(signals), max(2 * spectrum.size // 3, CHEAP_WIDTH), spectrum.size)
    if signals <= last:
        return width_for(signals)
    # Widening means absorbing the batch again, which is done once, so it goes all the way.
    plateau = values[last] > _PLATEAU * values[last // 2] and spectrum.over_noise(last) > 2
    may_end = plateau or values[last] > _SHARE_OF_REST * spectrum.rests[last]
    return spectrum.size if may_end else CHEAP_WIDTH
