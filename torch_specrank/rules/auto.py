"""``rule="auto"``: how many main components are there?

The constants were set on the planted and real problems of ``benchmarks/real_ranks.py``.
"""

import math
from collections.abc import Iterator

from .gaps import CERTAIN_RATIO, LARGEST_RANK_SHARE, LEAST_RATIO, SPACINGS, Step
from .spectrum import ZERO_FLOORS, Choice, Spectrum

#: Under a clear gap, the ninth value is at least this share of the first.
CLEAR_BAND = 0.6
_SMALL_TABLE = 32  # columns, among which a single dependent one is news
_FLAT_OVER_ZEROS = 8.0  # top over mean; a product of two random matrices reaches 6.75
# Square noise often has one eigenvalue near zero by chance, so a lone one must lie this far
# under the next: if it is zero to rounding, and if it isn't.
_LONE_RATIOS = (1e4, 1e6)
_PROMINENT_SPACINGS = 2.5
_LEAST_SHARE = 1e-3  # of the variance, for a main component that has no clear gap under it
_STEEP_RATIO = 5.0  # a step this high is marked even among others like it
_NARROW_RATIO, _STRAGGLERS = 1.6, 2
_NEGLIGIBLE = 1e-7  # of the variance after the first component, which may be the mean
_CHANCE_SPACINGS = 20.0  # no chance gap in white noise is this many spacings wide
_ASSUMED_SAMPLES = 100  # at least this many lie behind a small covariance that doesn't say


def main_components(spectrum: Spectrum, margin: float = 1.0) -> Choice:
    """The lowest clear gap; else what stands above independent columns, up to the next step.

    ``margin`` scales the evidence that is asked for, so that a stream can hold its rank.
    """
    top = spectrum.values[0]
    if top <= spectrum.floor or not spectrum.size:
        return Choice(top, "nothing")
    gaps = clear_gaps(spectrum, CLEAR_BAND, margin)
    gap = next((gap for gap in gaps if not _ends_a_decay(gap, spectrum)), None)
    zeros = _few_zeros(spectrum)
    if gap and not (zeros and _is_artefact(gap, zeros, spectrum)):
        return Choice(_past_stragglers(gap, spectrum).threshold, "gap")
    if zeros and (spectrum.size <= _SMALL_TABLE or _is_flat_above(zeros, spectrum)):
        return Choice(zeros.threshold, "zeros")
    choice = _parallel_analysis(spectrum, margin) if spectrum.sampling else _knee(spectrum)
    if step := _prominent_step(spectrum, choice.threshold, margin):
        return Choice(step.threshold, "step")
    return choice if choice.threshold < top else _without_structure(spectrum)


def clear_gaps(spectrum: Spectrum, band: float, margin: float = 1.0) -> Iterator[Step]:
    """The gaps that could end the rank and have a dense band under them, from the lowest up."""
    return (s for s in reversed(spectrum.main_steps) if is_clear(s, spectrum, band, margin))


def is_clear(step: Step, spectrum: Spectrum, band: float = CLEAR_BAND, margin: float = 1) -> bool:
    """A few values can't be dense, but they can be as close together as white noise is."""
    return (
        step.is_gap
        and (step.band >= band * margin or _rest_is_white(step.rank, spectrum))
        and _is_no_chance(step, spectrum, margin)
    )


def _rest_is_white(rank: int, spectrum: Spectrum) -> bool:
    if rank >= len(spectrum.values):
        return False
    if spectrum.sampling:
        return spectrum.over_noise(rank) <= 1
    rest = spectrum.values[rank:]
    return spectrum.is_whole and _is_flat(rest[0], sum(rest), sum(v * v for v in rest), len(rest))


def _is_no_chance(step: Step, spectrum: Spectrum, margin: float) -> bool:
    if step.width < margin * math.log(LEAST_RATIO):
        return False
    certain = step.width >= math.log(CERTAIN_RATIO)
    if certain or spectrum.sampling is None or step.rank >= len(spectrum.values):
        return True
    followed = spectrum.size - step.rank > SPACINGS or step.below <= spectrum.floor
    if followed and step.width >= _CHANCE_SPACINGS * margin * step.spacing:
        return True
    return spectrum.over_noise(step.rank - 1) > margin


def _ends_a_decay(gap: Step, spectrum: Spectrum) -> bool:
    """Smooth curves decay until they meet the noise of their last digit, with no wider a step."""
    values = spectrum.values
    if gap.rank >= len(values) or gap.above >= _NEGLIGIBLE * spectrum.length * values[1]:
        return False  # and the trace, which may take a density, is not needed
    negligible = gap.above < _NEGLIGIBLE * spectrum.rests[1]
    above = (step.width for step in spectrum.steps if step.rank < gap.rank)
    return negligible and gap.width <= max([math.log(CERTAIN_RATIO), *above])


def _past_stragglers(gap: Step, spectrum: Spectrum) -> Step:
    """A narrow gap just under a wide one sets off a noisy column or two, not main components."""
    if gap.width > math.log(_NARROW_RATIO):
        return gap
    nearby = (step for step in spectrum.main_steps if 0 < gap.rank - step.rank <= _STRAGGLERS)
    return next((step for step in nearby if step.width >= math.log(_STEEP_RATIO)), gap)


def _few_zeros(spectrum: Spectrum) -> Step | None:
    """The lowest drop to values that are zero or nearly so, if less than a third are."""
    for step in reversed(spectrum.steps[len(spectrum.main_steps) :]):
        nonzero = step.below > ZERO_FLOORS * spectrum.floor
        lone = math.log(_LONE_RATIOS[nonzero])
        # Columns in mixed units fall steeply all the way, with a high step here and there.
        decay = math.log(spectrum.values[0] / step.above) / step.rank * nonzero
        several = min(max(math.log(CERTAIN_RATIO), SPACINGS * decay), lone)
        if step.width >= (several if spectrum.size - step.rank > 1 else lone):
            return step
    return None


def _is_artefact(gap: Step, zeros: Step, spectrum: Spectrum) -> bool:
    """A column that sums others makes a zero, and also an outlier that is no signal."""
    return (
        spectrum.size <= _SMALL_TABLE
        and zeros.below <= ZERO_FLOORS * spectrum.floor
        and gap.rank <= spectrum.size - zeros.rank
        and gap.width < math.log(CERTAIN_RATIO)
    )


def _is_flat_above(zeros: Step, spectrum: Spectrum) -> bool:
    return spectrum.values[0] <= _FLAT_OVER_ZEROS * spectrum.trace / zeros.rank


def _parallel_analysis(spectrum: Spectrum, margin: float) -> Choice:
    assert spectrum.sampling is not None
    return Choice(margin * spectrum.sampling.independent_edge(spectrum.trace), "edge")


def _knee(spectrum: Spectrum) -> Choice:
    """The paper's slope rule, unless the spectrum is flat."""
    values, size = spectrum.values, spectrum.size
    if spectrum.is_whole and size <= _SMALL_TABLE:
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


def _prominent_step(spectrum: Spectrum, threshold: float, margin: float) -> Step | None:
    """Strong components raise the edge over weak ones, which a marked step gives away."""
    count = spectrum.above(threshold)
    steps = [
        step
        for step in spectrum.main_steps
        if step.below <= threshold
        and step.above >= margin * _LEAST_SHARE * spectrum.trace
        and step.spacing > 0
        and (step.is_gap or step.rank <= 2 * count + 1)
        and _is_no_chance(step, spectrum, margin)
    ]
    prominent = [s for s in steps if count and s.width >= margin * _PROMINENT_SPACINGS * s.spacing]
    steep = [step for step in steps if step.width >= margin * math.log(_STEEP_RATIO)]
    prominent.sort(key=lambda step: step.width / step.spacing)
    return max(prominent[-1:] + steep, key=lambda step: step.rank, default=None)


def _without_structure(spectrum: Spectrum) -> Choice:
    """Rank 0, unless there is no noise to compare with: one value, or mostly constant columns."""
    sampling, live = spectrum.sampling, spectrum.above(spectrum.floor)
    if sampling and sampling.features < (1 - LARGEST_RANK_SHARE) * spectrum.length:
        if live < len(spectrum.values):
            return Choice(spectrum.threshold_after(live), "zeros")
        if spectrum.sampled_gaps:
            return Choice(spectrum.sampled_gaps[-1].threshold, "zeros")
    if spectrum.size == 1 and not (sampling and sampling.centered and sampling.features > 1):
        return Choice(spectrum.values[0] / 4, "floor")
    return Choice(spectrum.values[0], "nothing")
