"""Counts too large to resolve: deflate what converged, and sample the rest until it is tight."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .block_lanczos import columns_within
from .criterion import Criterion
from .finding import Finding
from .lanczos import tridiagonalize
from .quadrature import GaussMeasure, Jacobi
from .resolve import Resolution
from .sampled import count_samples, judge_measure, probe_error
from .subspace import dominant_pairs, plan_filter
from .working import Working

_FIRST_PROBES = 24
_FIRST_STEPS = 64
_MOST_STEPS = 512
# Half-widths, as shares of the count. Together they stay inside the promised 2%.
_PROBE_ERROR = 0.006
_POLYNOMIAL_ERROR = 0.011
_PROMISED_ERROR = 0.02
_BUDGET_NANOSECONDS = 2e10
_VECTOR_COST = 3.0
_LARGEST_FILTER_WORK = 3e10  # size * width^2, which its QR factorisations cost


def default_budget(op: Working) -> int:
    """The number of products that take some tens of seconds on a CPU, but at least 3,000."""
    cost = op.matrix.batch * (op.matrix.cost + _VECTOR_COST * op.size)
    return int(min(max(_BUDGET_NANOSECONDS / cost, 3000), 1e6))


class _Sampler:
    def __init__(self, start: Resolution, budget: int) -> None:
        self.op, view = start.op, start.view
        self.budget = budget
        converged = view.converged(1e-4)
        count = int(converged.max())
        self.known, self.is_known = view.values[:, :count], view.position[:count] < converged
        assert start.finding.vectors is not None
        self.deflated = (start.finding.vectors(count) * self.is_known[:, None]).to(
            self.op.matrix.dtype
        )

    @property
    def left(self) -> int:
        return self.budget - self.op.effort.matvecs

    def sample(self, steps: int, probes: int, earlier: Jacobi | None = None) -> GaussMeasure:
        jacobi = tridiagonalize(self.op, steps, probes, self.deflated)
        if earlier is not None:
            jacobi = Jacobi.join([earlier, jacobi])
        measure = GaussMeasure(self.op.size, jacobi, self.known, self.is_known)
        self.op.check_definite(measure.lowest, measure.top)
        return measure


def refine(start: Resolution, criterion: Criterion, budget: int, max_memory: int) -> Finding:
    sampler, op = _Sampler(start, budget), start.op
    # Only a high degree can show that there is no gap further down.
    wanted = _MOST_STEPS if criterion.uses_rule and criterion.rule == "auto" else _FIRST_STEPS
    steps = max(8, min(wanted, sampler.left // (2 * _FIRST_PROBES)))
    measure = sampler.sample(steps, _FIRST_PROBES)
    for _ in range(8):
        finding = judge_measure(measure, op, criterion)
        if finding.has_gap.all() and criterion.share is None:
            counted = _count_above_gap(finding, measure.top, sampler, max_memory)
            if counted is not None:
                return counted
        _, samples, lows, highs = count_samples(measure, op, criterion, finding.gaps)
        scale, probes = finding.count.clamp_min(1), samples.shape[-1]
        blur = (highs - lows).mean(-1, keepdim=True) / 2
        too_blurred = float((blur / (_POLYNOMIAL_ERROR * scale).clamp_min(0.2)).max())
        too_noisy = float((probe_error(samples) / (_PROBE_ERROR * scale).clamp_min(0.25)).max())
        wanted_probes = math.ceil(1.1 * probes * too_noisy**2)
        affordable_steps = min(_MOST_STEPS, sampler.left // min(max(wanted_probes, 32), 128))
        if too_blurred > 1 and affordable_steps > 1.2 * steps:
            steps = min(affordable_steps, math.ceil(steps * min(4, max(1.3, too_blurred))))
            measure = sampler.sample(steps, _FIRST_PROBES)
        elif too_noisy > 1 and sampler.left >= 8 * steps:
            more = min(max(8, wanted_probes - probes), sampler.left // steps, 2000)
            measure = sampler.sample(steps, more, measure.jacobi)
        else:
            break
    else:
        finding = judge_measure(measure, op, criterion)
    error = (finding.high - finding.count).maximum(finding.count - finding.low)
    tight = (error <= _PROMISED_ERROR * finding.count) | (finding.low == finding.high)
    return replace(finding, converged=finding.converged & tight)


def _count_above_gap(
    finding: Finding, top: Tensor, sampler: _Sampler, max_memory: int
) -> Finding | None:
    """The exact count, if a subspace that large is affordable."""
    op, gaps, threshold = sampler.op, finding.gaps, finding.threshold
    holds = gaps.found & (gaps.below <= threshold) & (threshold <= gaps.above)
    index = holds.int().argmax(-1, keepdim=True)
    below, above = gaps.below.gather(-1, index), gaps.above.gather(-1, index)
    width = min(op.size, int(1.03 * finding.high.max()) + 16)
    degree, rounds = plan_filter(op, below, above, top)
    if (
        min(2 * width, op.size) > columns_within(op, max_memory)
        or op.matrix.batch * op.size * width**2 > _LARGEST_FILTER_WORK
        or (degree * rounds + 1) * width > sampler.left
    ):
        return None
    values, vectors = dominant_pairs(op, width, below, degree, rounds)
    rank = (values > threshold).sum(-1, keepdim=True)
    if (rank == width).any():
        return None
    gaps = replace(gaps, rank=torch.where(holds, rank, gaps.rank))
    counted = Finding.resolved(rank, threshold, gaps, finding.measure)
    return replace(counted, converged=finding.converged, vectors=lambda n: vectors[..., :n])
