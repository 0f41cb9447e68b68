"""Counts by random probes: deflate the strong components, and sample the rest until it settles.

A polynomial of degree ``d`` resolves about ``π √(λ top) / d`` near ``λ``, so strong components blur
everything under them. Those are the ones that block Lanczos finds first.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.chebyshev import Damping
from ..density.deflation import DeflatedMeasure
from ..density.kpm import kpm_measure
from ..density.lanczos import lanczos_measure
from ..density.measure import Measure
from ..density.quadrature import GaussMeasure
from ..density.spectral_density import DEGREE, PROBES
from ..operators.deterministic import running_sum
from ..operators.hermitian import HermitianOperator
from ..operators.precision import gram_error
from .block_lanczos import WIDTH, Run
from .krylov import BlockLanczos, Ritz
from .sampled import Counts, probe_error
from .solution import Answer, Solution, Summarizer
from .subspace import count_above_gap

_RESOLVED_RANGE = 25.0  # of the top over the median, in which 50 products a probe show a gap
_BUDGET_NANOSECONDS = 1e10
_LEAST_COLUMNS, _MOST_COLUMNS = 4 * WIDTH, 32 * WIDTH
_COLUMNS_A_COST = 30.0  # projecting so many out costs a few products, for each ns of a row
_COUPLING = 1e-3  # the share of the median by which deflating a Ritz vector may move the rest
_USELESS = 0.25  # a share of the count: the polynomial's error with which the paper's degree fails
_PROMISED_ERROR = 0.02  # of the default method's counts


class _Goal(NamedTuple):
    """The polynomial's and the probes' errors, as shares of the count, and the most degree."""

    blur: float
    noise: float
    most: int


# For `method="kpm"` and `"lanczos"`, which keep their probes; and for the default method.
_QUICK, _TIGHT = _Goal(0.03, math.inf, 4 * DEGREE), _Goal(0.011, 0.006, 512)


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
    #: Whether that median is lost in the rounding error of the basis.
    needs_double: bool = False

    def counts(self, summarizer: Summarizer, sampler: Sampler, products: int) -> Counts:
        measure = sampler.by_products(self.rest, products)
        measure = measure if self.known is None else DeflatedMeasure(self.known, measure)
        return Counts(measure, self.op, summarizer)


def default_budget(op: HermitianOperator) -> int:
    """The number of products that take some tens of seconds on a CPU, but at least 3,000."""
    cost = op.matrix.batch * (op.matrix.cost + 3 * op.size)
    return int(min(max(2 * _BUDGET_NANOSECONDS / cost, 3000), 1e6))


def solve_by_sampling(
    op: HermitianOperator,
    summarizer: Summarizer,
    sampler: Sampler,
    columns: int,
    budget: int | None,
) -> Solution:
    """``columns`` caps the deflating basis, and ``budget`` the products that settle the count."""
    criterion = summarizer.criterion
    if not criterion.seeks_gap:
        counts = Counts(sampler.measure(op, DEGREE), op, summarizer)
        if not (criterion.has_tolerance or criterion.share) or _blur(counts) <= _USELESS:
            return counts.solution()
    affordable = max(_LEAST_COLUMNS, int(_COLUMNS_A_COST * op.matrix.cost / op.size))
    share = (budget - op.context.matvecs) // 3 if budget else columns
    deflation = _deflate(
        op, summarizer, min(columns, affordable, _MOST_COLUMNS, op.size // 2, share)
    )
    budget = budget or int(_BUDGET_NANOSECONDS / (op.matrix.batch * deflation.rest.matrix.cost))
    *_, counts = _refinements(deflation, summarizer, sampler, DEGREE, _QUICK, budget)
    return counts.solution()


def finish_by_sampling(run: Run, budget: int, max_memory: int) -> Solution:
    """For a count that is too large for the basis of ``run``, which serves to deflate."""
    op, summarizer, sampler = run.op, run.summarizer, Sampler("lanczos", PROBES, None)
    deflation = _deflation(op, summarizer, run.lanczos, run.ritz)
    # Only a high degree can show that there is no gap further down.
    wanted = _TIGHT.most if run.criterion.seeks_gap else 64
    products = max(8, min(wanted, (budget - op.context.matvecs) // (2 * PROBES)))
    for counts in _refinements(deflation, summarizer, sampler, products, _TIGHT, budget):
        solution = counts.solution()
        if run.criterion.share is None and (
            exact := count_above_gap(op, solution, run.view.top, budget, max_memory)
        ):
            return exact
    return replace(solution, answers=list(map(_converged_if_tight, solution.answers)))


def _refinements(
    deflation: _Deflation,
    summarizer: Summarizer,
    sampler: Sampler,
    products: int,
    goal: _Goal,
    budget: int,
) -> Iterator[Counts]:
    """Double the degree, and then add probes, until the counts meet ``goal`` or the budget ends."""
    context, earlier = deflation.op.context, None
    while True:
        yield (counts := deflation.counts(summarizer, sampler, products))
        count, blur = counts.samples.mean(-1), _blur(counts)
        # The bound on the polynomial's error is wide, so two degrees that agree may serve instead.
        is_steady = goal is _QUICK and blur <= _USELESS and _is_near(count, earlier)
        resolved = _RESOLVED_RANGE * (products / DEGREE) ** 2
        may_hide_a_gap = summarizer.criterion.seeks_gap and deflation.range > resolved
        noise = probe_error(counts.samples)[:, 0] / (goal.noise * count.clamp_min(1)).clamp_min(
            0.25
        )
        probes = max(math.ceil(1.1 * sampler.probes * float(noise.max()) ** 2), sampler.probes)
        left = budget - context.matvecs
        can_double = 2 * products <= min(goal.most, left / min(probes, 128))
        if not (can_double and (may_hide_a_gap or (blur > goal.blur and not is_steady))):
            break
        products, earlier = 2 * products, count
    if (probes := min(probes, left // products, 2000)) > 1.2 * sampler.probes:
        yield deflation.counts(summarizer, sampler._replace(probes=probes), products)


def _converged_if_tight(answer: Answer) -> Answer:
    error = max(answer.high - answer.amount, answer.amount - answer.low)
    is_tight = error <= _PROMISED_ERROR * answer.amount or answer.low == answer.high
    return answer._replace(converged=answer.converged and is_tight)


def _blur(counts: Counts) -> float:
    """The polynomial's largest error, as a share of the count; half a value doesn't matter."""
    errors = ((counts.highs - counts.lows).mean(-1) / 2 - 0.5).clamp_min(0)
    return float((errors / counts.samples.mean(-1).clamp_min(1)).max())


def _is_near(count: Tensor, earlier: Tensor | None) -> bool:
    return earlier is not None and bool(
        ((count - earlier).abs() <= 1 + 2 * _QUICK.blur * count).all()
    )


def _deflate(op: HermitianOperator, summarizer: Summarizer, columns: int) -> _Deflation:
    """Block Lanczos, until what it hasn't resolved lies within the range that probes resolve."""
    if (width := min(WIDTH, columns // 4)) < 1:
        return _Deflation(op, op, None, torch.inf if op.size > DEGREE else 0.0)
    lanczos = BlockLanczos(op, width, columns)
    while True:
        goal = max(_LEAST_COLUMNS, 1.4 * lanczos.columns)
        while lanczos.can_step and lanczos.columns < goal:
            lanczos.step()
        found = _deflation(op, summarizer, lanczos, lanczos.ritz())
        if found.range <= _RESOLVED_RANGE or not lanczos.can_step:
            return _deflate(op.widened(), summarizer, columns) if found.needs_double else found


def _deflation(
    op: HermitianOperator, summarizer: Summarizer, lanczos: BlockLanczos, ritz: Ritz
) -> _Deflation:
    """Of the Ritz pairs that have converged, and stand well above the median."""
    top, median = ritz.values[:, :1], _median(ritz, summarizer.criterion.informative(op.size))
    level = median.maximum(2 * op.floor(top))
    # A Ritz vector's residual r moves the values under it by r² over its own value.
    is_known = (ritz.residuals**2 <= _COUPLING * level * ritz.values) & (ritz.values > 2 * level)
    is_known = is_known.cummin(-1).values
    ratio = float((ritz.values.masked_fill(is_known, 0) / level).max())
    needs_double = not op.is_fine and bool((median < gram_error(op.basis_dtype) * top).any())
    if not (count := int(is_known.sum(-1).max())):
        return _Deflation(op, op, None, ratio, needs_double)
    is_known = is_known[:, :count]
    rest = op.without(lanczos.vectors(ritz, count) * is_known[:, None], top, median)
    known = GaussMeasure(op.size, None, ritz.values[:, :count], is_known)
    return _Deflation(op, rest, known, ratio, needs_double)


def _median(ritz: Ritz, size: int) -> Tensor:
    """Of the ``size`` largest eigenvalues ``(batch, 1)``, by the block's quadrature."""
    above = (running_sum(ritz.counts.mean(1)) < size / 2).sum(-1, keepdim=True)
    return ritz.values.gather(-1, above.clamp_max(ritz.values.shape[-1] - 1))
