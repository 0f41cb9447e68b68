"""Choosing and running a solver."""

from dataclasses import dataclass, replace
from typing import get_args

from ..operators.base import Matrix
from ..operators.dense import Dense
from .block_lanczos import MAX_MEMORY, columns_within
from .chebyshev import Damping
from .criterion import Criterion, Method, check_choice, check_count
from .exact import exact_cost, solve_exactly
from .finding import Finding
from .kpm import kpm_measure
from .lanczos import lanczos_measure
from .refine import default_budget, refine
from .resolve import WIDTH, resolve
from .sampled import judge_measure
from .working import (
    NOT_PSD,
    SURVEY_PROBES,
    Effort,
    IndefiniteError,
    Scale,
    Working,
    working_operator,
)

DEGREE = 50
PROBES = 30
_TYPICAL_PRODUCTS = 200
_BLOCK_OVERHEAD = 4e7  # nanoseconds that a typical run spends outside its products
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
        check_choice("damping", self.damping, ("jackson", "sigma", None))
        check_choice("psd", self.psd, (None, True, False))
        for name in ("degree", "probes", "max_matvecs", "max_memory"):
            check_count(name, getattr(self, name))


def solve(
    matrix: Matrix, criterion: Criterion, settings: Settings, effort: Effort
) -> tuple[Finding, Scale]:
    if criterion.n_samples is None and matrix.samples is not None:
        criterion = replace(criterion, n_samples=matrix.samples)
    iterating = _BLOCK_OVERHEAD / matrix.batch**0.5 + 2 * _TYPICAL_PRODUCTS * matrix.cost
    may_be_exact = settings.method == "auto" and _may_form(matrix, settings)
    if settings.method == "exact" or (may_be_exact and exact_cost(matrix) <= 4 * iterating):
        return _exactly(matrix, criterion, settings, effort)
    starts_block = settings.method in ("auto", "block") and matrix.rows == matrix.cols
    op = working_operator(matrix, settings.psd, effort, WIDTH if starts_block else SURVEY_PROBES)
    while True:
        try:
            finding = _iterate(op, criterion, settings, may_be_exact)
        except IndefiniteError as error:
            if settings.psd:
                raise ValueError(NOT_PSD) from None
            op = replace(op, squared=op.squared | error.members)
        else:
            return (finding, op.scale) if finding else _exactly(matrix, criterion, settings, effort)


def _may_form(matrix: Matrix, settings: Settings) -> bool:
    size = min(matrix.rows, matrix.cols)
    if isinstance(matrix, Dense):
        return size <= _LARGEST_EXACT
    fits = 8 * matrix.batch * size**2 <= settings.max_memory
    return fits and size <= (settings.max_matvecs or size)


def _exactly(
    matrix: Matrix, criterion: Criterion, settings: Settings, effort: Effort
) -> tuple[Finding, Scale]:
    if not isinstance(matrix, Dense):
        effort.matvecs += min(matrix.rows, matrix.cols)
    return solve_exactly(matrix, criterion, settings.psd)


def _iterate(
    op: Working, criterion: Criterion, settings: Settings, may_be_exact: bool
) -> Finding | None:
    """The finding, or ``None`` where a dense solver is now the quickest way to a sure one."""
    degree, probes = settings.degree or DEGREE, settings.probes or PROBES
    if settings.method == "kpm":
        return judge_measure(kpm_measure(op, degree, probes, settings.damping), op, criterion)
    if settings.method == "lanczos":
        return judge_measure(lanczos_measure(op, degree, probes), op, criterion)

    budget = settings.max_matvecs or default_budget(op)
    capacity = min(columns_within(op, settings.max_memory), budget)
    if settings.method == "block":
        width = max(2, settings.probes or WIDTH)
        capacity = min(capacity, settings.degree * width if settings.degree else 2048)
        return resolve(op, criterion, capacity, width).finding

    sampling_cost = 3e9 + 20_000 * op.matrix.cost
    exact_next = may_be_exact and exact_cost(op.source) <= sampling_cost
    capacity = min(capacity, budget // 3, 768, op.size // 6 if exact_next else op.size)
    resolution = resolve(op, criterion, max(capacity, 3 * WIDTH))
    finding, view = resolution.finding, resolution.view
    if exact_next and criterion.uses_rule:
        # Noise that reaches down to zero may hide a few true zeros.
        unsure = (finding.count == 0) & (view.values[:, -1:] < 0.05 * view.top)
        if unsure.any():
            return None
    if finding.converged.all() and (finding.low == finding.high).all():
        return finding
    if exact_next:
        return None
    if finding.converged.all() or resolution.settled:
        return finding
    return refine(resolution, criterion, budget, settings.max_memory)
