"""``estimate_rank`` on rows that are a time series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import repeat

import torch
from torch import Tensor

from ..operators.autocorrelation import (
    are_alike,
    chance_correlation,
    column_pieces,
    neighbour_slices,
    octaves_of,
)
from ..operators.base import Matrix
from ..operators.hermitian import SolverContext
from ..rules.autocorrelation import Autocorrelation
from ..rules.criterion import Criterion
from .solution import Solution
from .strategy import Settings, solve

_MOST_DIRECTIONS, _POWER_STEPS = 64, 3
_SLOWER = 1.1  # times the columns' own time, from which the noise's calls for another solve


def solve_autocorrelated(
    matrix: Matrix, criterion: Criterion, settings: Settings, context: SolverContext
) -> Solution:
    """First by the columns' autocorrelation; then by that of what the components leave."""
    data = matrix.samples_in_order()
    if data is None or settings.psd or criterion.n_samples:
        raise ValueError(
            "autocorrelated=True reads the rows in their order, so it needs them as a dense table; "
            "for a covariance, pass their effective number as n_samples instead."
        )
    settings = settings if matrix.psd else replace(settings, psd=False)
    chances = chance_correlation(column_pieces(data)).tolist()

    def measured(ranks: list[int]) -> tuple[Autocorrelation, ...]:
        octaves = octaves_of(data, _components(data, ranks, context))
        return tuple(map(Autocorrelation.of, octaves, repeat(data.rows), chances))

    first = measured([0] * data.batch)
    solution = solve(matrix, replace(criterion, autocorrelation=first), settings, context)
    second = measured(solution.ranks) if any(solution.ranks) else first
    if all(b.time <= _SLOWER * a.time for a, b in zip(first, second, strict=True)):
        return solution
    return solve(matrix, replace(criterion, autocorrelation=second), settings, context)


def _components(data: Matrix, ranks: list[int], context: SolverContext) -> Tensor:
    """Rows ``(batch, k, cols)`` that roughly span each member's; zero beyond its rank."""
    count = min(max(ranks), _MOST_DIRECTIONS, data.cols // 2)
    block = context.normal((data.cols, count), data.dtype).expand(data.batch, -1, -1)
    for _ in range(_POWER_STEPS if count else 0):
        block = torch.linalg.qr(data.rmatmul(torch.linalg.qr(data.matmul(block)).Q)).Q
    places, limits = torch.arange(count, device=block.device), block.real.new_tensor(ranks)
    return block.mH * (places < limits[:, None])[..., None]


def neighbour_test(matrix: Matrix) -> Callable[[], bool] | None:
    """For the advice: whether the first table's consecutive rows are alike, by a small copy.

    It is ``None`` if the rows have no order, or are too few.
    """
    data = matrix.samples_in_order()
    if data is None or not (slices := neighbour_slices(data.rows, data.cols)):
        return None
    *rows, columns = slices
    return partial(are_alike, torch.stack([data.tile(at, columns, data.dtype)[0] for at in rows]))
