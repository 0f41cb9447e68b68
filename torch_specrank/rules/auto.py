"""``rule="auto"``: how many main components are there?

Parallel analysis gives a count that moves little with the sample. A step of the spectrum may
overrule it, and the less that count suggests the step, the more evidence the step needs. The
constants were set on the planted and real problems of ``benchmarks/real_ranks.py``.
"""

import math
from itertools import accumulate
from typing import TypeVar

from torch import Tensor

from .gaps import CERTAIN_RATIO, LARGEST_RANK_SHARE, LEAST_RATIO, STEEP_RATIO, Step
from .noise import Sampling
from .spectrum import ZERO_FLOORS, Choice, Spectrum

Level = TypeVar("Level", float, Tensor)

LEAST_SHARE = 3e-3  # of the variance, for a main component that has no clear gap under it
NEGLIGIBLE = 1e-7  # of the variance after the first component, which may be the mean
_CLEARANCE = 0.12  # of what chance adds to the largest variance
#: Times the edge of white noise, for a value that is surely no such noise.
OVER_NOISE = 1.1
_DENSE_BAND = 0.6  # the ninth value under a gap, over the first
NARROW_RATIO, STRAGGLERS = 1.6, 2
LATE_RATIO = STEEP_RATIO**2
_EXACT_RATIO = 1e6  # a drop to zero, for data with six digits
_FEW_VALUES = 12  # of which one can't tell whether they are even
_ASSUMED_ASPECT, _EVEN_SLACK = 0.25, 1.05
_SMALL_COVARIANCE, _ASSUMED_SAMPLES = 32, 100


def main_components(spectrum: Spectrum, margin: float = 1.0) -> Choice:
    """The lowest step that has the evidence; else what stands above independent columns.

    ``margin`` scales the evidence that is asked for, so that a stream can hold its rank.
    """
    top = spectrum.values[0]
    if top <= spectrum.floor or not spectrum.size:
        return Choice(top, "nothing")
    step = _lowest_main_step(spectrum, margin)
    if late := _late_step(spectrum, step, margin):
        return Choice(late.threshold, "zeros" if _is_exact(late, spectrum) else "gap")
    if step:
        step = _past_stragglers(step, spectrum)
        return Choice(step.threshold, "gap" if has_noise_under(step, spectrum) else "step")
    choice = _later_edge(spectrum, margin)
    return choice if choice.threshold < top else _without_structure(spectrum)


def has_noise_under(step: Step, spectrum: Spectrum, band: float = _DENSE_BAND) -> bool:
    """A gap over a dense band. A few values can't be dense, but they can be white noise."""
    return step.is_gap and (step.band >= band or _rest_is_white(step.rank, spectrum))


def _lowest_main_step(spectrum: Spectrum, margin: float) -> Step | None:
    for step in reversed(spectrum.main_steps):
        if step.is_clear(margin):
            if not _ends_a_decay(step, spectrum):
                return step
        elif _extends_the_count(step, spectrum, margin):
            return step
    return None


def _extends_the_count(step: Step, spectrum: Spectrum, margin: float) -> bool:
    """Strong components raise the edge over weak ones, which a marked step gives away."""
    if not step.is_marked(margin) or step.above < margin * LEAST_SHARE * spectrum.trace:
        return False
    if spectrum.sampling and step.width < margin * least_width(spectrum.sampling):
        return False
    if not stands_over_noise(step, spectrum, margin):
        return False
    edge = _first_edge(spectrum, 1 / margin).threshold
    if step.below > edge:
        return False
    if spectrum.above(_later_edge(spectrum, 1 / margin).threshold) >= 2 * step.rank:
        return False  # factors that overlap make a step under the first, which is their sum
    # A cycle's harmonics make steps of their own, far under the count.
    is_cyclic = spectrum.sampling is not None and spectrum.sampling.is_autocorrelated
    return not (is_cyclic and step.rank > 2 * spectrum.above(edge) + 1)


def least_width(sampling: Sampling) -> float:
    """Of a step whose sides don't overlap: each errs by ``√(2 / samples)`` (North et al., 1982)."""
    return 2 * math.sqrt(2 / sampling.samples)


def stands_over_noise(step: Step, spectrum: Spectrum, margin: float) -> bool:
    if spectrum.sampling is None or step.rank >= len(spectrum.values):
        return True
    return spectrum.over_noise(step.rank - 1) > margin


def _rest_is_white(rank: int, spectrum: Spectrum) -> bool:
    if rank >= len(spectrum.values):
        return False
    if spectrum.sampling:
        return spectrum.over_noise(rank) <= 1
    rest = spectrum.values[rank:]
    return spectrum.is_whole and _is_flat(rest[0], sum(rest), sum(v * v for v in rest), len(rest))


def _ends_a_decay(gap: Step, spectrum: Spectrum) -> bool:
    """Smooth curves decay until they meet the noise of their last digit, with no wider a step."""
    values = spectrum.values
    if len(values) < 2 or gap.above >= NEGLIGIBLE * spectrum.length * values[1]:
        return False  # and the trace, which may take a density, is not needed
    negligible = gap.above < NEGLIGIBLE * spectrum.rests[1]
    above = (step.width for step in spectrum.steps if step.rank < gap.rank)
    return negligible and gap.width <= max([math.log(CERTAIN_RATIO), *above])


def _past_stragglers(gap: Step, spectrum: Spectrum) -> Step:
    """A narrow gap just under a wide one sets off a noisy column or two, not main components."""
    if gap.width > math.log(NARROW_RATIO):
        return gap
    nearby = (step for step in spectrum.main_steps if 0 < gap.rank - step.rank <= STRAGGLERS)
    return next((step for step in nearby if step.width >= math.log(STEEP_RATIO)), gap)


def _late_step(spectrum: Spectrum, main: Step | None, margin: float) -> Step | None:
    """A step with few values under it, which are noise only if all above are main components.

    Else they are redundant columns. Each of those also makes an outlier, which is no rival.
    """
    for step in reversed(spectrum.steps[len(spectrum.main_steps) :]):
        under = spectrum.size - step.rank
        if step.width < margin * math.log(LATE_RATIO) and not step.is_clear(margin):
            continue
        if main and main.is_clear() and main.rank > under:
            continue
        # Square noise has its least k values this far down with a chance of ratio^(-k² / 2).
        may_be_chance = under**2 * step.width < math.log(_EXACT_RATIO)
        if may_be_chance and not stands_over_noise(step, spectrum, margin):
            continue
        is_dependent = spectrum.size <= _FEW_VALUES and _is_exact(step, spectrum)
        if is_dependent or _is_even_above(step.rank, spectrum, margin):
            return step
    return None


def _is_exact(step: Step, spectrum: Spectrum) -> bool:
    return step.below <= max(ZERO_FLOORS * spectrum.floor, step.above / _EXACT_RATIO)


def deepest_step(spectrum: Spectrum) -> int:
    """The largest rank at which a step could count, to a hundredth of the size."""
    size = spectrum.size
    late = range(size, int(LARGEST_RANK_SHARE * size), -(stride := size // 100 + 1))
    even = (rank for rank in late if _is_even_above(rank, spectrum, 1.0))
    return next(even, late.stop) + stride


def _is_even_above(rank: int, spectrum: Spectrum, margin: float) -> bool:
    """Whether the top is no higher than equal sources, mixed at random, would make it.

    That is about ``(1 + √(a + b))² + a b`` times their mean, for ``a`` sources a column and ``b``
    a row. The bound widens, and is gone when enough lies under the step to be a band of noise.
    """
    sampling = spectrum.sampling
    a = rank / (sampling.features if sampling else spectrum.size)
    b = min(rank / sampling.samples, 1) if sampling else _ASSUMED_ASPECT
    edge = _EVEN_SLACK * ((1 + math.sqrt(a + b)) ** 2 + a * b) * spectrum.trace / rank
    under = (1 - rank / spectrum.size) / (1 - LARGEST_RANK_SHARE)
    return margin * (1 - under**2) * spectrum.values[0] <= edge


def _first_edge(spectrum: Spectrum, margin: float) -> Choice:
    """The edge of independent columns, and a little more. Without samples, the knee."""
    sampling = spectrum.sampling
    if sampling is None:
        return _knee(spectrum)
    edge, largest = sampling.independent_edge(spectrum.trace), sampling.largest_share
    return Choice(margin * with_clearance(edge, largest * spectrum.trace), "edge")


def _later_edge(spectrum: Spectrum, margin: float) -> Choice:
    """The edge that ends the count, if the first value has shown that the columns are related.

    What the earlier components took is missing from the columns, so the edge of what they leave is
    lower by that, though never under the largest variance. This is the empirical Kaiser criterion
    (Braeken and van Assen, 2017), except that the sampling error stays that of whole columns. Like
    any factor model it takes the rest for noise; where that is a long tail, the first edge stands.
    """
    sampling, values, trace = spectrum.sampling, spectrum.values, spectrum.trace
    if (first := _first_edge(spectrum, margin)).threshold >= values[0] or sampling is None:
        return first
    edge, largest = sampling.independent_edge(trace, caution=0.0), sampling.largest_share * trace
    for rank, taken in enumerate(accumulate(values), 1):
        level = margin * with_clearance(max(edge - taken / sampling.features, largest), largest)
        if rank == len(values) or values[rank] <= level:
            break
    if rank >= min(len(values), spectrum.size) or margin * spectrum.over_noise(rank) > OVER_NOISE:
        return first
    is_between = level < values[rank - 1]
    return Choice(level if is_between else spectrum.threshold_after(rank), "edge")


def with_clearance(edge: Level, largest_variance: Level) -> Level:
    """Just over the edge an eigenvector is mostly noise (Paul, 2007), so it is no main one."""
    return edge + _CLEARANCE * (edge - largest_variance)


def _knee(spectrum: Spectrum) -> Choice:
    """The paper's slope rule, unless the spectrum is flat."""
    values, size = spectrum.values, spectrum.size
    if spectrum.is_whole and size <= _SMALL_COVARIANCE:
        # So few values can't tell their own number of samples.
        root = math.sqrt(size / _ASSUMED_SAMPLES)
        flat = values[0] <= LEAST_RATIO * values[-1] * ((1 + root) / (1 - root)) ** 2
    else:
        total, squares = spectrum.bulk.sums[spectrum.member]
        flat = _is_flat(values[0], total, squares, size)
    if flat:
        return Choice(math.inf, "nothing")
    knee = min(spectrum.bulk.knees[spectrum.member], (values[0] + spectrum.trace / size) / 2)
    return Choice(max(knee, spectrum.floor), "knee")


def _is_flat(top: float, total: float, squares: float, size: int) -> bool:
    """Whether ``top`` lies within white noise that has the values' mean and variance."""
    mean = total / size
    aspect = min(max(squares / size / mean**2 - 1, 0), 1) if mean > 0 else 0
    return top <= LEAST_RATIO * mean * (1 + math.sqrt(aspect)) ** 2


def _without_structure(spectrum: Spectrum) -> Choice:
    """Rank 0, unless there is no noise to compare with: one value, or mostly constant columns."""
    sampling, live = spectrum.sampling, spectrum.above(spectrum.floor)
    if sampling and sampling.features < (1 - LARGEST_RANK_SHARE) * spectrum.length:
        if live < len(spectrum.values):
            return Choice(spectrum.threshold_after(live), "zeros")
        if gaps := spectrum.sampled_gaps():
            return Choice(gaps[-1].threshold, "zeros")
    if spectrum.size == 1 and not (sampling and sampling.centered and sampling.features > 1):
        return Choice(spectrum.values[0] / 4, "floor")
    return Choice(spectrum.values[0], "nothing")
