"""Choosing and running a solver."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from ..arguments import check_choice, checked_count
from ..density.chebyshev import DAMPINGS, Damping
from ..density.spectral_density import PROBES
from ..operators.base import Matrix
from ..operators.hermitian import (
    NOT_PSD,
    SURVEY_PROBES,
    HermitianOperator,
    IndefiniteError,
    SolverContext,
    allow_for_tf32,
    hermitian_operator,
    survey,
)
from ..rules.criterion import Criterion
from .adaptive import Sampler, solve_adaptively
from .block_lanczos import WIDTH, NoGapInSightError, Run, solve_by_blocks
from .deflated import default_budget, solve_deflated
from .dense import dense_cost, solve_dense
from .krylov import MAX_MEMORY, columns_within
from .sampled import Counts
from .short_run import is_worth_trying, patience, try_for_gap
from .solution import Solution, Summarizer

Method = Literal["auto", "kpm", "lanczos", "block", "exact"]

# Costs are in nanoseconds, as benchmarks/rank_speed.py measures them. They change no answer.
_TYPICAL_PRODUCTS = 80
_BLOCK_OVERHEAD = 8e6  # what a typical run spends outside its products
# A run without a gap over white noise spends this many times as much on each.
_SLOW_OVERHEADS, _SLOW_PRODUCTS = 20, 10
_LARGEST_EXACT = 10_000


@dataclass(frozen=True)
class Settings:
    method: Method = "auto"
    degree: int | None = None
    probes: int | None = None
    damping: Damping = "jackson"
    psd: bool | None = None
    max_matvecs: int | None = None
    max_memory: int = MAX_MEMORY

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(Method))
        check_choice("damping", self.damping, DAMPINGS)
        check_choice("psd", self.psd, (None, True, False))
        for name in ("degree", "probes", "max_matvecs", "max_memory"):
            object.__setattr__(self, name, checked_count(name, getattr(self, name)))


def solve(
    matrix: Matrix, criterion: Criterion, settings: Settings, context: SolverContext
) -> Solution:
    if criterion.n_samples is None and matrix.samples is not None and not matrix.is_data:
        criterion = replace(criterion, n_samples=matrix.samples)
    overhead, products = _BLOCK_OVERHEAD / matrix.batch**0.5, 2 * _TYPICAL_PRODUCTS * matrix.cost
    may_be_exact = settings.method == "auto" and _may_form(matrix, settings)
    gain = dense_cost(matrix) / (overhead + products)
    slow_run = _SLOW_OVERHEADS * overhead + _SLOW_PRODUCTS * products
    is_small = may_be_exact and dense_cost(matrix) <= slow_run
    if settings.method == "exact" or (is_small and not is_worth_trying(matrix, criterion, gain)):
        return _densely(matrix, criterion, settings, context)
    is_fixed = settings.method in ("kpm", "lanczos") and (
        settings.degree or not criterion.seeks_gap
    )
    starts_block = not is_fixed and matrix.rows == matrix.cols
    op = hermitian_operator(matrix, settings.psd, context, WIDTH if starts_block else SURVEY_PROBES)
    while True:
        try:
            summarizer = Summarizer(matrix, criterion, op.scale)
            if is_small:
                most = min(columns_within(op, settings.max_memory), settings.max_matvecs or op.size)
                solution = try_for_gap(op, summarizer, most, gain)
            else:
                solution = _iterate(op, summarizer, settings, may_be_exact)
        except IndefiniteError as error:
            if settings.psd:
                raise ValueError(NOT_PSD) from None
            op = replace(op, squared=op.squared | error.members)
        else:
            return solution or _densely(matrix, criterion, settings, context)


def _may_form(matrix: Matrix, settings: Settings) -> bool:
    size = min(matrix.rows, matrix.cols)
    if matrix.stored:
        return size <= _LARGEST_EXACT
    fits = 8 * matrix.batch * size**2 <= settings.max_memory
    return fits and size <= (settings.max_matvecs or size)


def _densely(
    matrix: Matrix, criterion: Criterion, settings: Settings, context: SolverContext
) -> Solution:
    if matrix.opaque:  # TF32 leaves an identity as it is, so only random vectors show it
        allow_for_tf32(matrix, float(survey(matrix, context).asymmetry.max()))
    if not matrix.stored:
        context.matvecs += min(matrix.rows, matrix.cols)
    return solve_dense(matrix, criterion, settings.psd, hasty=settings.method == "auto")


def _iterate(
    op: HermitianOperator, summarizer: Summarizer, settings: Settings, may_be_exact: bool
) -> Solution | None:
    """The solution, or ``None`` where a dense solver is now the quickest way to a sure one."""
    budget = settings.max_matvecs or default_budget(op)
    capacity = min(columns_within(op, settings.max_memory), budget)
    if settings.method in ("kpm", "lanczos"):
        sampler = Sampler(settings.method, settings.probes or PROBES, settings.damping)
        if settings.degree is None:
            return solve_adaptively(op, summarizer, sampler, capacity, settings.max_matvecs)
        return Counts(sampler.measure(op, settings.degree), op, summarizer).solution()
    if settings.method == "block":
        width = max(2, settings.probes or WIDTH)
        capacity = min(capacity, settings.degree * width if settings.degree else 2048)
        return solve_by_blocks(Run(op, summarizer, capacity, width)).solution()

    sampling_cost = 3e9 + 20_000 * op.matrix.cost
    exact_next = may_be_exact and dense_cost(op.source) <= sampling_cost
    capacity = min(capacity, budget // 3, 768, op.size // 6 if exact_next else op.size)
    run = Run(op, summarizer, max(capacity, 3 * WIDTH))
    if exact_next and summarizer.criterion.seeks_gap and op.source.stored:
        run.patience = patience(op, dense_cost(op.source))
    try:
        run = solve_by_blocks(run)
    except NoGapInSightError:
        return None
    settled = bool(run.convergence.settled.all()) or run.view.columns == op.size
    if not settled:
        return None if exact_next else solve_deflated(run, budget, settings.max_memory)
    solution = run.solution()
    # Noise that reaches down to zero may hide a few true zeros.
    unsure = (run.convergence.rank == 0) & (run.view.values[:, -1:] < 0.05 * run.view.top)
    sharp = all(answer.converged and answer.low == answer.high for answer in solution.answers)
    doubtful = not sharp or (summarizer.criterion.seeks_gap and bool(unsure.any()))
    return None if exact_next and doubtful else solution
