"""Ranks, with their intervals, from a density that random probes have sampled."""

import math

import torch
from scipy.special import stdtrit
from torch import Tensor

from .criterion import Criterion
from .finding import Finding
from .gaps import Gaps, gaps_of_density, middle
from .measure import Measure
from .rules import gapless_threshold, rule_threshold
from .working import Working


def probe_error(samples: Tensor) -> Tensor:
    """The 95% half-width ``(batch, 1)`` of the mean of ``samples`` ``(batch, probes)``."""
    probes = samples.shape[-1]
    if probes == 1:
        return 1.96 * (2 * samples.abs().clamp_min(1)).sqrt()
    quantile = float(stdtrit(probes - 1, 0.975))
    return quantile * samples.std(-1, keepdim=True) / math.sqrt(probes)


def choose_threshold(measure: Measure, op: Working, criterion: Criterion, gaps: Gaps) -> Tensor:
    """The threshold of a tolerance or a rule. Infinity stands for "nothing is above"."""
    floor, informative = op.floor(measure.top), criterion.informative(measure.size)
    if criterion.has_tolerance:
        return criterion.tolerance(op.scale, measure.top).maximum(floor)
    if criterion.rule != "auto":
        threshold = rule_threshold(measure, criterion.rule, informative)
        return torch.where(threshold < measure.top, threshold.maximum(floor), math.inf)
    index, found = gaps.choose(informative, floor)
    threshold = middle(gaps.below.gather(-1, index), gaps.above.gather(-1, index))
    if found.all():
        return threshold
    return torch.where(found, threshold, gapless_threshold(measure, criterion).maximum(floor))


def density_gaps(measure: Measure, op: Working, criterion: Criterion) -> Gaps:
    gaps = gaps_of_density(measure, op.floor(measure.top))
    informative = criterion.informative(measure.size)
    if informative < measure.size:
        # The gap above the zeros that missing samples leave, give or take the probes' error.
        gaps = gaps.within(gaps.rank < informative - 2 * math.sqrt(informative))
    return gaps


def count_samples(
    measure: Measure, op: Working, criterion: Criterion, gaps: Gaps
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The threshold, and each probe's count ``(batch, probes)`` with its lower and upper bound."""
    if criterion.share is not None:
        return _share_samples(measure, op, criterion)
    threshold = choose_threshold(measure, op, criterion, gaps)
    counted = threshold.isfinite() & (measure.top > 0)
    threshold = torch.where(threshold.isfinite(), threshold, measure.top)
    count, low, high = (samples[..., 0] * counted for samples in measure.bracket(threshold))
    return threshold, count, low, high


def _share_samples(
    measure: Measure, op: Working, criterion: Criterion
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The rank is ``(target - sum(max(value - t, 0))) / t`` at the value ``t`` where it ends.

    That is stationary in ``t`` and needs no step function, so it splits ties correctly.
    """
    assert criterion.share is not None
    exponent, floor = criterion.exponent(op.scale), op.floor(measure.top)
    targets = criterion.share * measure.power_sum(exponent)
    nodes, counts = measure.points(smooth=True)
    terms = nodes.clamp_min(0) ** exponent[..., None]
    ordered, order = terms.flatten(1).sort(-1, descending=True)
    held = (ordered * counts.flatten(1).gather(-1, order)).cumsum(-1) / counts.shape[1]
    target = targets.mean(-1, keepdim=True).minimum(held[:, -1:] * (1 - 1e-9))
    index = (held < target).sum(-1, keepdim=True).clamp_max(held.shape[-1] - 1)
    last = ordered.gather(-1, index).maximum(floor**exponent).clamp_min(1e-300)
    threshold = last ** (1 / exponent)

    def rank_from(nodes: Tensor, counts: Tensor) -> Tensor:
        excess = (nodes.clamp_min(0) ** exponent[..., None] - last[..., None]).clamp_min(0)
        return (targets - (excess * counts).sum(-1)) / last

    smooth, sharp = rank_from(nodes, counts), rank_from(*measure.points())
    _, low, high = (bound[..., 0] for bound in measure.bracket(threshold))
    # The kink errs by less than the step does, which the bracket bounds.
    error = (smooth - sharp).mean(-1, keepdim=True).abs() + 0.1 * (high - low).clamp_max(
        sharp.abs()
    )
    # A rank is the next whole number above this continuous count.
    count = (sharp + 0.5) * (measure.top > 0)
    return threshold, count, count - error, count + error


def judge_measure(measure: Measure, op: Working, criterion: Criterion) -> Finding:
    gaps = density_gaps(measure, op, criterion)
    threshold, samples, lows, highs = count_samples(measure, op, criterion, gaps)
    limit = criterion.informative(measure.size)
    count = samples.mean(-1, keepdim=True).clamp(0, limit)
    error = probe_error(samples)
    # Rounding to the nearest integer keeps an interval that holds one value that narrow.
    low = (lows.mean(-1, keepdim=True) - error).minimum(count).round().clamp(0, limit)
    high = (highs.mean(-1, keepdim=True) + error).maximum(count).round().clamp(0, limit)
    inside = gaps.found & (gaps.below <= threshold) & (threshold <= gaps.above)
    has_gap = inside.any(-1, keepdim=True)
    converged = reaches_tolerance(op, criterion, measure.top)
    return Finding(
        count, low.long(), high.long(), threshold, has_gap, converged, gaps, lambda: measure
    )


def reaches_tolerance(op: Working, criterion: Criterion, top: Tensor) -> Tensor:
    """False for members whose ``atol`` or ``rtol`` lies below what the products resolve."""
    if not criterion.has_tolerance:
        return torch.ones_like(top, dtype=torch.bool)
    return (criterion.tolerance(op.scale, top) >= op.floor(top)) | (top <= 0)
