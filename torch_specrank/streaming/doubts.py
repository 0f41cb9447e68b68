"""What a stream can't know, as topics of ``notices.TEXTS``."""

import math
from collections.abc import Iterator

from ..rules.criterion import NAMED_RULES
from ..rules.spectrum import ZERO_FLOORS, Spectrum
from .buffers import Status
from .covariance.summary import UNSETTLED, Summary
from .covariance.width import OVER_NOISE, reads_whole_spectrum
from .options import Options

_SINGLE_FLOOR = 1e-9  # of the top value: a higher floor is that of single-precision products
_LEAP = 100  # times the total variance: only an outlier raises it so fast
_RESIDUE = 1e-12  # of the floor: what centring may leave of a constant column


def doubts(
    options: Options, before: Status, summaries: list[Summary], found: list[int]
) -> Iterator[str]:
    if max(found) > options.max_rank:
        yield "cap"
    is_by_rule = options.fixed_rank is None and options.criterion.question in NAMED_RULES
    needs_tail = options.fixed_rank is None and reads_whole_spectrum(options.criterion)
    earlier = zip(before.ranks, before.traces, strict=True)
    for summary, rank, last in zip(summaries, found, earlier, strict=True):
        spectrum = summary.spectrum
        if spectrum.values[-1] <= spectrum.floor and _is_rounded(spectrum, rank, is_by_rule, *last):
            yield "rounding"
        if needs_tail and summary.is_sketch and _rests_on_a_guess(spectrum, rank):
            yield "guessed rank"


def has_unknown_tail(spectrum: Spectrum, rank: int) -> bool:
    """Whether the known values end short of the median, and are no white noise under ``rank``."""
    known = len(spectrum.values) - UNSETTLED
    return known < spectrum.size // 2 and spectrum.above_noise(OVER_NOISE) > min(rank, known)


def _rests_on_a_guess(spectrum: Spectrum, rank: int) -> bool:
    has_gap = any(step.is_gap and step.rank == rank for step in spectrum.steps)
    return not has_gap and has_unknown_tail(spectrum, rank)


def _is_rounded(
    spectrum: Spectrum, rank: int, is_by_rule: bool, earlier_rank: int, earlier_trace: float
) -> bool:
    """Whether the values under the floor are real variance, which bears on the rank."""
    sampling, floor, live = spectrum.sampling, spectrum.floor, spectrum.above(spectrum.floor)
    assert sampling is not None
    if not 0 < live < sampling.freedom or sampling.variances is None:
        return False
    if live < earlier_rank and spectrum.trace > _LEAP * earlier_trace:
        return True
    if rank < live and not is_by_rule:
        return False
    is_single = floor > _SINGLE_FLOOR * spectrum.values[0]
    if is_single and rank >= live and spectrum.values[live - 1] < math.sqrt(ZERO_FLOORS) * floor:
        return True  # the values decay through the floor
    columns = sampling.variances.columns
    return 2 * int((columns > floor).sum()) <= int((columns > _RESIDUE * floor).sum())
