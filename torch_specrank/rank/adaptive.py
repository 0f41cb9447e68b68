"""KPM and Lanczos quadrature without a given degree: deflate, and raise it until the count settles.

A polynomial of degree ``d`` resolves about ``π √(λ top) / d`` near ``λ``, so strong components blur
everything under them. Those are the ones that block Lanczos finds first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..density.chebyshev import Damping
from ..density.deflation import DeflatedMeasure
from ..density.kpm import kpm_measure
from ..density.lanczos import lanczos_measure
from ..density.measure import Measure
from ..density.quadrature import GaussMeasure
from ..density.spectral_density import DEGREE
from ..operators.deterministic import running_sum
from ..operators.hermitian import HermitianOperator
from ..operators.precision import gram_error
from .block_lanczos import WIDTH
from .krylov import BlockLanczos, Ritz
from .sampled import Counts
from .solution import Solution, Summarizer

_RESOLVED_RANGE = 25.0  # of the top over the median, in which 50 products a probe show a gap
_MOST_DOUBLINGS = 2
_BUDGET_NANOSECONDS = 1e10
_LEAST_COLUMNS, _MOST_COLUMNS = 4 * WIDTH, 32 * WIDTH
_COLUMNS_A_COST = 30.0  # projecting so many out costs a few products, for each ns of a row
_COUPLING = 1e-3  # the share of the median by which deflating a Ritz vector may move the rest
# The polynomial's error, as shares of the count: that the paper's degree may leave above a given
# threshold, and that a higher degree aims for.
_USELESS, _SETTLED = 0.25, 0.03


class Sampler(NamedTuple):
    """KPM or Lanczos quadrature."""

    method: str
    probes: int
    damping: Damping

    def measure(self, op: HermitianOperator, degree: int) -> Measure:
        if self.method == "kpm":
            return kpm_measure(op, degree, self.probes, self.damping)
        return lanczos_measure(op, degree, self.probes)

    def by_products(self, op: HermitianOperator, products: int) -> Measure:
        """With so many for each probe. Each gives KPM two degrees."""
        return self.measure(op, 2 * products if self.method == "kpm" else products)


class _Deflation(NamedTuple):
    op: HermitianOperator
    rest: HermitianOperator
    known: GaussMeasure | None
    #: The largest ratio of what is left to its median.
    range: float


def solve_adaptively(
    op: HermitianOperator,
    summarizer: Summarizer,
    sampler: Sampler,
    columns: int,
    budget: int | None,
) -> Solution:
    """``columns`` caps the deflating basis, and ``budget`` the products that settle the count."""
    criterion, context = summarizer.criterion, op.context
    if not criterion.seeks_gap:
        counts = Counts(sampler.measure(op, DEGREE), op, summarizer)
        if not (criterion.has_tolerance or criterion.share) or _blur(counts) <= _USELESS:
            return counts.solution()
    affordable = max(_LEAST_COLUMNS, int(_COLUMNS_A_COST * op.matrix.cost / op.size))
    share = (budget - context.matvecs) // 3 if budget else columns
    columns = min(columns, affordable, _MOST_COLUMNS, op.size // 2, share)
    deflation, earlier = _deflate(op, summarizer, columns), None
    budget = budget or int(_BUDGET_NANOSECONDS / (op.matrix.batch * deflation.rest.matrix.cost))
    for doublings in range(_MOST_DOUBLINGS + 1):
        before, measure = context.matvecs, sampler.by_products(deflation.rest, DEGREE << doublings)
        if deflation.known is not None:
            measure = DeflatedMeasure(deflation.known, measure)
        counts = Counts(measure, deflation.op, summarizer)
        count, blur = counts.samples.mean(-1), _blur(counts)
        is_steady = earlier is not None and blur <= _USELESS and _is_near(count, earlier)
        may_hide_a_gap = criterion.seeks_gap and deflation.range > _RESOLVED_RANGE * 4**doublings
        is_spent = context.matvecs + 2 * (context.matvecs - before) > budget
        if is_spent or ((blur <= _SETTLED or is_steady) and not may_hide_a_gap):
            break
        earlier = count
    return counts.solution()


def _blur(counts: Counts) -> float:
    """The polynomial's largest error, as a share of the count; half a value doesn't matter."""
    errors = ((counts.highs - counts.lows).mean(-1) / 2 - 0.5).clamp_min(0)
    return float((errors / counts.samples.mean(-1).clamp_min(1)).max())


def _is_near(count: Tensor, earlier: Tensor) -> bool:
    return bool(((count - earlier).abs() <= 1 + 2 * _SETTLED * count).all())


def _deflate(op: HermitianOperator, summarizer: Summarizer, columns: int) -> _Deflation:
    """Block Lanczos, until what it hasn't resolved lies within the range that probes resolve."""
    if (width := min(WIDTH, columns // 4)) < 1:
        return _Deflation(op, op, None, torch.inf if op.size > DEGREE else 0.0)
    lanczos, size = BlockLanczos(op, width, columns), summarizer.criterion.informative(op.size)
    while True:
        goal = max(_LEAST_COLUMNS, 1.4 * lanczos.columns)
        while lanczos.can_step and lanczos.columns < goal:
            lanczos.step()
        ritz = lanczos.ritz()
        top = ritz.values[:, :1]
        median = _median(ritz, size)
        level = median.maximum(2 * op.floor(top))
        # A Ritz vector's residual r moves the values under it by r² over its own value.
        is_known = (ritz.residuals**2 <= _COUPLING * level * ritz.values) & (
            ritz.values > 2 * level
        )
        is_known = is_known.cummin(-1).values
        ratio = float((ritz.values.masked_fill(is_known, 0) / level).max())
        if ratio <= _RESOLVED_RANGE or not lanczos.can_step:
            break
    if (median < gram_error(op.basis_dtype) * top).any() and not op.is_fine:
        return _deflate(op.widened(), summarizer, columns)
    if not (count := int(is_known.sum(-1).max())):
        return _Deflation(op, op, None, ratio)
    is_known = is_known[:, :count]
    rest = op.without(lanczos.vectors(ritz, count) * is_known[:, None], top, median)
    return _Deflation(
        op, rest, GaussMeasure(op.size, None, ritz.values[:, :count], is_known), ratio
    )


def _median(ritz: Ritz, size: int) -> Tensor:
    """Of the ``size`` largest eigenvalues ``(batch, 1)``, by the block's quadrature."""
    above = (running_sum(ritz.counts.mean(1)) < size / 2).sum(-1, keepdim=True)
    return ritz.values.gather(-1, above.clamp_max(ritz.values.shape[-1] - 1))
