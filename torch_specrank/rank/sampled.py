"""Ranks, with their intervals, from a density that random probes have sampled."""

from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from ..density.intervals import probe_error
from ..density.measure import Measure
from ..operators.deterministic import running_sum
from ..operators.hermitian import HermitianOperator
from ..rules.criterion import Criterion
from ..rules.gaps import SPACINGS, Step, gaps_of_density
from ..rules.spectrum import Reason, Spectrum
from .solution import Answer, Solution, Summarizer


class Counts:
    """A threshold ``(batch, 1)``, and each probe's count above it with its bounds."""

    def __init__(self, measure: Measure, op: HermitianOperator, summarizer: Summarizer) -> None:
        self._measure, self._op, self._criterion = measure, op, summarizer.criterion
        floor = op.floor(measure.top)
        self.spectra = _spectra(measure, floor, summarizer)
        self.reasons: list[Reason] = ["given"] * len(floor)
        if self._criterion.share is not None:
            self.threshold, self.samples, self.lows, self.highs = _share_samples(
                measure, op, self._criterion
            )
            return
        choices = self._criterion.choose(self.spectra, op.scale)
        self.reasons = [choice.reason for choice in choices]
        self.threshold = floor.new_tensor([[choice.threshold] for choice in choices]).maximum(floor)
        counted = measure.top > 0
        if not self._criterion.has_tolerance:
            tops = floor.new_tensor([spectrum.values[:1] for spectrum in self.spectra])
            counted &= self.threshold < tops
            self.threshold = self.threshold.minimum(measure.top)
        self.samples, self.lows, self.highs = (
            counts[..., 0] * counted for counts in measure.bracket(self.threshold)
        )

    def solution(self) -> Solution:
        limit = self._criterion.informative(self._measure.size)
        count = self.samples.mean(-1, keepdim=True).clamp(0, limit)
        error = probe_error(self.samples)[:, None]
        # Rounding to the nearest integer keeps an interval that holds one value that narrow.
        low = (self.lows.mean(-1, keepdim=True) - error).minimum(count).round().clamp(0, limit)
        high = (self.highs.mean(-1, keepdim=True) + error).maximum(count).round().clamp(0, limit)
        converged = reaches_tolerance(self._op, self._criterion, self._measure.top)
        columns = (count, low.long(), high.long(), self.threshold)
        fields = [column[:, 0].tolist() for column in columns]
        answers = list(map(Answer, *fields, self.reasons, converged[:, 0].tolist()))
        return Solution(answers, self.spectra, self._op.scale)


def _spectra(measure: Measure, floor: Tensor, summarizer: Summarizer) -> list[Spectrum]:
    """The eigenvalues that are known outright, or else the top one, and the density's gaps."""
    known = [
        values or top for values, top in zip(measure.resolved(), measure.top.tolist(), strict=True)
    ]
    spectra = summarizer.spectra(known, floor[:, 0].tolist(), lambda: measure)
    all_gaps = cache(partial(gaps_of_density, measure, floor))

    def gaps_of(member: int) -> list[Step]:
        return all_gaps()[member]

    return [
        # A step among the last values can't be judged without those that follow.
        replace(each, assured=each.values[: -SPACINGS - 1], sampled_gaps=partial(gaps_of, member))
        for member, each in enumerate(spectra)
    ]


def _share_samples(
    measure: Measure, op: HermitianOperator, criterion: Criterion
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
    held = running_sum(ordered * counts.flatten(1).gather(-1, order)) / counts.shape[1]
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


def reaches_tolerance(op: HermitianOperator, criterion: Criterion, top: Tensor) -> Tensor:
    """False for members whose ``atol`` or ``rtol`` lies below what the products resolve."""
    if not criterion.has_tolerance:
        return torch.ones_like(top, dtype=torch.bool)
    return (criterion.tolerance(op.scale, top) >= op.floor(top)) | (top <= 0)
