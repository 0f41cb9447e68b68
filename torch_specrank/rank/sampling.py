"""Counts by random probes: deflate the strong components, and sample the rest until it settles."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..density.deflation import RESOLVED_RANGE, Deflation, deflate, deflation_by
from ..density.intervals import probe_error
from ..density.sampler import DEGREE, PROBES, Sampler
from ..operators.hermitian import HermitianOperator
from .block_lanczos import Run
from .sampled import Counts
from .solution import Answer, Solution, Summarizer
from .subspace import count_above_gap

_BUDGET_NANOSECONDS = 1e10
_USELESS = 0.25  # a share of the count: the polynomial's error with which the paper's degree fails
_PROMISED_ERROR = 0.02  # of the default method's counts


class _Goal(NamedTuple):
    """The polynomial's and the probes' errors, as shares of the count, and the most degree."""

    blur: float
    noise: float
    most: int


# For `method="kpm"` and `"lanczos"`, which keep their probes; and for the default method.
_QUICK, _TIGHT = _Goal(0.03, math.inf, 4 * DEGREE), _Goal(0.011, 0.006, 512)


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
    share = op.products_left(budget) // 3 if budget else columns
    deflation = deflate(op, criterion.informative(op.size), min(columns, share))
    budget = budget or int(_BUDGET_NANOSECONDS / (op.matrix.batch * deflation.rest.matrix.cost))
    *_, counts = _refinements(deflation, summarizer, sampler, DEGREE, _QUICK, budget)
    return counts.solution()


def finish_by_sampling(run: Run, budget: int, max_memory: int) -> Solution:
    """For a count that is too large for the basis of ``run``, which serves to deflate."""
    op, summarizer, sampler = run.op, run.summarizer, Sampler("lanczos", PROBES, None)
    deflation = deflation_by(run.lanczos, run.ritz, run.criterion.informative(op.size))
    # Only a high degree can show that there is no gap further down.
    wanted = _TIGHT.most if run.criterion.seeks_gap else 64
    products = max(8, min(wanted, op.products_left(budget) // (2 * PROBES)))
    for counts in _refinements(deflation, summarizer, sampler, products, _TIGHT, budget):
        solution = counts.solution()
        if run.criterion.share is None and (
            exact := count_above_gap(op, solution, run.view.top, budget, max_memory)
        ):
            return exact
    return replace(solution, answers=list(map(_converged_if_tight, solution.answers)))


def _refinements(
    deflation: Deflation,
    summarizer: Summarizer,
    sampler: Sampler,
    products: int,
    goal: _Goal,
    budget: int,
) -> Iterator[Counts]:
    """Double the degree, and then add probes, until the counts meet ``goal`` or the budget ends."""
    op, earlier = deflation.op, None
    for steps, measure in sampler.doublings(deflation, products, goal.most, budget):
        yield (counts := Counts(measure, op, summarizer))
        count, blur = counts.samples.mean(-1), _blur(counts)
        # The bound on the polynomial's error is wide, so two degrees that agree may serve instead.
        is_steady = goal is _QUICK and blur <= _USELESS and _is_near(count, earlier)
        resolved = RESOLVED_RANGE * (steps / DEGREE) ** 2
        may_hide_a_gap = summarizer.criterion.seeks_gap and deflation.range > resolved
        noise = probe_error(counts.samples) / (goal.noise * count.clamp_min(1)).clamp_min(0.25)
        probes = max(math.ceil(1.1 * sampler.probes * float(noise.max()) ** 2), sampler.probes)
        can_double = 2 * steps * min(probes, 128) <= op.products_left(budget)
        if not (can_double and (may_hide_a_gap or (blur > goal.blur and not is_steady))):
            break
        earlier = count
    if (probes := min(probes, op.products_left(budget) // steps, 2000)) > 1.2 * sampler.probes:
        more = sampler._replace(probes=probes)
        yield Counts(more.deflated_measure(deflation, steps), op, summarizer)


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
