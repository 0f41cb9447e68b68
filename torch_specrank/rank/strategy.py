"""Choosing and running a solver."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

from ..arguments import check_choice, checked_count
from ..density.chebyshev import DAMPINGS, Damping
from ..density.krylov import MAX_MEMORY, WIDTH, columns_within
from ..density.sampler import PROBES, Sampler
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
from .block_lanczos import GapSearch, Run, solve_by_blocks
from .dense import dense_cost, solve_dense
from .leading import solve_leading
from .sampled import Counts
from .sampling import default_budget, finish_by_sampling, solve_by_sampling
from .solution import Solution, Summarizer

Method = Literal["auto", "kpm", "lanczos", "block", "exact"]

# Costs are in nanoseconds, as benchmarks/rank_speed.py measures them. They change no answer.
_LONG_RUN_OVERHEAD, _LONG_RUN_PRODUCTS = 1.6e8, 1600  # of block Lanczos without a clear gap
_SAMPLING_OVERHEAD, _SAMPLING_PRODUCTS = 3e9, 20_000
_PATIENT_SHARE = 0.016  # of a float64 solver's cost is spent on looking for a gap first
_LARGEST_EXACT = 10_000
# Of a search for a deep gap. It sees as far down as the sampling that would count what lies above.
_SEARCH_PRODUCTS = 512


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
    """The one place that chooses a solver.

    ``"auto"`` takes the dense solver where even a long Lanczos run would be no quicker. Otherwise
    it starts block Lanczos. If that doesn't settle, the dense solver follows where it is
    affordable, and sampling elsewhere.
    """
    if criterion.n_samples is None and matrix.samples is not None and not matrix.is_data:
        criterion = replace(criterion, n_samples=matrix.samples)
    method, cost = settings.method, dense_cost(matrix)
    may_be_dense = method == "auto" and _may_form(matrix, settings)
    long_run = _LONG_RUN_OVERHEAD / matrix.batch**0.5 + _LONG_RUN_PRODUCTS * matrix.cost
    if method == "exact" or (may_be_dense and cost <= long_run):
        return _densely(matrix, criterion, settings, context)

    is_sampled = method in ("kpm", "lanczos")
    starts_block = matrix.rows == matrix.cols and not (
        is_sampled and (settings.degree or not criterion.seeks_gap)
    )
    op = hermitian_operator(matrix, settings.psd, context, WIDTH if starts_block else SURVEY_PROBES)
    while True:
        summarizer = Summarizer(matrix, criterion, op.scale)
        is_dense_next = (
            may_be_dense and cost <= _SAMPLING_OVERHEAD + _SAMPLING_PRODUCTS * op.matrix.cost
        )
        try:
            if is_sampled:
                return _by_sampling(op, summarizer, settings)
            if method == "block":
                return _by_blocks(op, summarizer, settings)
            solution = _by_blocks_first(op, summarizer, settings, is_dense_next)
            return solution or _densely(matrix, criterion, settings, context)
        except IndefiniteError as error:  # start again on those members' Gram matrices
            if settings.psd:
                raise ValueError(NOT_PSD) from None
            op = replace(op, squared=op.squared | error.members)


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
    shortcut = partial(solve_leading, matrix, criterion)
    return solve_dense(matrix, criterion, settings.psd, settings.method == "auto", shortcut)


def _capacity(op: HermitianOperator, settings: Settings) -> int:
    """The most columns of a Krylov basis."""
    budget = settings.max_matvecs or default_budget(op)
    return min(columns_within(op, settings.max_memory), budget // op.price)


def _by_sampling(op: HermitianOperator, summarizer: Summarizer, settings: Settings) -> Solution:
    sampler = Sampler(settings.method, settings.probes or PROBES, settings.damping)
    if settings.degree is not None:
        return Counts(sampler.measure(op, settings.degree), op, summarizer).solution()
    return solve_by_sampling(op, summarizer, sampler, _capacity(op, settings), settings.max_matvecs)


def _by_blocks(op: HermitianOperator, summarizer: Summarizer, settings: Settings) -> Solution:
    width = max(2, settings.probes or WIDTH)
    capacity = min(_capacity(op, settings), settings.degree * width if settings.degree else 2048)
    return solve_by_blocks(Run(op, summarizer, capacity, width)).solution()


def _by_blocks_first(
    op: HermitianOperator, summarizer: Summarizer, settings: Settings, is_dense_next: bool
) -> Solution | None:
    """``None`` says that the dense solver is now the quickest way to a sure answer."""
    budget, seeks_gap = settings.max_matvecs or default_budget(op), summarizer.criterion.seeks_gap
    capacity = min(
        _capacity(op, settings),
        budget // (3 * op.price),
        768,
        op.size // (6 if is_dense_next else 1),
    )
    patience, search = math.inf, None
    if is_dense_next and seeks_gap and op.source.stored:
        patience = max(4 * WIDTH, _PATIENT_SHARE * dense_cost(op.source) / op.matrix.cost)
    elif seeks_gap:
        steps = max(min(_SEARCH_PRODUCTS, budget // 3) // op.price, 1)
        search = GapSearch(steps, must_prove=is_dense_next and op.source.holds_entries)
    run = solve_by_blocks(Run(op, summarizer, max(capacity, 3 * WIDTH), WIDTH, patience, search))
    if is_dense_next:
        return run.sure_solution()
    if run.is_finished:
        return run.solution()
    return finish_by_sampling(run, budget, settings.max_memory)
