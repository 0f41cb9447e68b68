"""A shortcut for one small dense matrix with a clear gap, where overhead is all the cost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.base import Matrix
from ..operators.dense import Dense
from ..operators.precision import is_double
from .criterion import Criterion
from .exact import judge_singular_values
from .finding import Finding
from .gaps import clear_gap
from .working import NEGATIVE_FLOORS, Scale, asymmetry_tolerance

_LARGEST_SIDE = 384
_LARGEST_ENTRIES = 2**19


class Shortcut(NamedTuple):
    rank: Tensor
    #: The rest of the result, from the same singular values.
    solution: Callable[[], tuple[Finding, Scale]]


def solve_small(matrix: Matrix, criterion: Criterion) -> Shortcut | None:
    """What the exact method would find, or ``None`` to leave the matrix to it."""
    size = min(matrix.rows, matrix.cols)
    if not (
        isinstance(matrix, Dense)
        and not matrix.batch_shape
        and size <= _LARGEST_SIDE
        and matrix.rows * matrix.cols <= _LARGEST_ENTRIES
        and criterion.uses_rule
        and criterion.rule == "auto"
    ):
        return None
    entries = matrix.dense()
    peak = entries.abs().max().item()
    if not 1e-100 < peak < 1e100:
        return None
    rounding = 0.0 if matrix.rounding is None else matrix.rounding.item()
    is_psd = False
    tolerance = asymmetry_tolerance(matrix) * peak
    if matrix.rows == matrix.cols and (entries - entries.mH).abs().max().item() <= tolerance:
        signed = torch.linalg.eigvalsh(entries).tolist()[0]
        singular = sorted(map(abs, signed), reverse=True)
        is_psd = signed[0] >= -NEGATIVE_FLOORS * max(matrix.resolution * singular[0], rounding)
    elif is_double(matrix.dtype):
        singular = torch.linalg.svdvals(entries).tolist()[0]
    else:
        normal = entries.mH @ entries if matrix.rows >= matrix.cols else entries @ entries.mH
        squares = torch.linalg.eigvalsh(normal).tolist()[0]
        singular = [math.sqrt(max(value, 0)) for value in reversed(squares)]

    power = 1 if is_psd else 2
    floor = max((2 * power - 1) * matrix.resolution * singular[0], rounding) ** power
    informative = criterion.informative(size)
    if informative < size:
        informative -= 1
    rank = clear_gap([value**power for value in singular], floor, informative)
    if rank is None:
        return None

    def solution() -> tuple[Finding, Scale]:
        values = torch.tensor([singular], dtype=torch.float64, device=matrix.device)
        definite = torch.tensor([[is_psd]], device=matrix.device)
        return judge_singular_values(matrix, criterion, values, definite, 0.0)

    return Shortcut(torch.tensor(rank, device=matrix.device), solution)
