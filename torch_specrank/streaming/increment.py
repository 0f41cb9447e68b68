"""What a batch, or another shard, adds to a running covariance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.dense import Dense
from ..operators.gram import summed
from ..operators.sparse import Sparse

_HARMLESS_OFFSET = 8.0  # squared, over the variance: too small to cost precision
_CACHED_ENTRIES = 2**18


class InvalidBatchError(ValueError):
    """A batch that must not change the state. Every worker raises it together."""


class Weights(NamedTuple):
    """Sums over the rows seen; the newest row weighs 1."""

    total: float
    squares: float
    rows: int


@dataclass
class Rows:
    """``scales * (matrix - center) * factors``, formed only if asked: a sparse batch stays so."""

    matrix: Dense | Sparse
    scales: Tensor  # (rows, 1)
    center: Tensor
    factors: Tensor | None = None  # (features,)

    def project(self, directions: Tensor) -> Tensor:
        directions = directions if self.factors is None else directions * self.factors
        product = self.matrix.matmul(directions.T[None])[0]
        return product.sub_(directions @ self.center).mul_(self.scales)

    def combine(self, coefficients: Tensor) -> Tensor:
        scaled = coefficients * self.scales
        mixes = self.matrix.rmatmul(scaled[None])[0].T.addr_(scaled.sum(0), self.center, alpha=-1)
        return mixes if self.factors is None else mixes.mul_(self.factors)

    def formed(self) -> Tensor | None:
        if isinstance(self.matrix, Sparse):
            return None
        rows = (self.matrix.entries[0] - self.center).mul_(self.scales)
        return rows if self.factors is None else rows.mul_(self.factors)


@dataclass
class Increment:
    """``new covariance = kept * old + rows^T rows + level * I``, summed over ``group``."""

    rows: Rows
    span: range  # this worker's rows among ...
    all_rows: int  # ... those of all workers
    variances: Tensor  # what is added to each column's, in the data's own units
    kept: float
    mean: Tensor
    weights: Weights
    level: float = 0.0
    group: "dist.ProcessGroup | None" = None

    def scaled(self, factors: Tensor) -> "Increment":
        return replace(self, rows=replace(self.rows, factors=factors.to(self.rows.center)))


def _share_out(
    rows: int, problem: str | None, device: torch.device, group: "dist.ProcessGroup | None"
) -> tuple[range, int]:
    """This worker's place among all rows. A problem anywhere raises everywhere."""
    counts, worker = [-1 if problem else rows], 0
    if group is not None:
        worker = dist.get_rank(group)
        table = torch.zeros(dist.get_world_size(group), dtype=torch.int64, device=device)
        table[worker] = counts[0]
        counts = summed(table, group).tolist()
    if -1 in counts:
        raise InvalidBatchError(problem or f"Worker {counts.index(-1)} was given an invalid batch.")
    start = sum(counts[:worker])
    return range(start, start + rows), sum(counts)


def batch_problem(x: Tensor, features: int, device: torch.device) -> str | None:
    if x.ndim == 0 or x.shape[-1] != features:
        return (
            f"Expected a batch of shape (..., {features}), but got {tuple(x.shape)}; "
            "flatten each sample, or change num_features."
        )
    if x.is_complex():
        return "Complex batches are not supported; pass torch.view_as_real(x).flatten(-2)."
    if x.device != device:
        return f"The batch is on {x.device} and the module on {device}; move one with .to()."
    if x.layout != torch.strided and x.ndim != 2:
        return f"A sparse batch must have 2 dimensions, but has shape {tuple(x.shape)}."
    return None


def batch_increment(
    x: Tensor,
    mean: Tensor,
    spread: float,
    seen: Weights,
    half_life: float | None,
    dtype: torch.dtype,
    group: "dist.ProcessGroup | None",
) -> Increment | None:
    """The increment of a batch, or ``None`` if no worker has a row.

    ``mean`` and ``seen`` describe the rows so far. A mean that is small beside ``spread``, the
    covariance's trace, is not subtracted first; that saves a copy, and blurs the least variances.
    """
    features, device = len(mean), mean.device
    problem = batch_problem(x, features, device)
    span, all_rows = _share_out(math.prod(x.shape[:-1]), problem, device, group)
    if not all_rows:
        return None
    # Rows age within a batch too, so that the batch size doesn't matter.
    rate = math.log(2) / half_life if half_life else 0.0
    ages = all_rows - 1 - torch.arange(span.start, span.stop, dtype=torch.float64, device=device)
    added, added_squares = (_geometric_sum(power * rate, all_rows) for power in (1, 2))
    decay = math.exp(-rate * all_rows)
    total = decay * seen.total + added
    weights = Weights(total, decay**2 * seen.squares + added_squares, seen.rows + all_rows)
    shares, kept = torch.exp(ages * -rate) / total, decay * seen.total / total

    matrix, shift, wide = _shifted(x.detach(), mean, spread, kept > 0.5, dtype)
    own_share, to_shift = shares.sum(), shift - mean
    sums = wide.rmatmul(shares.to(wide.dtype)[None, :, None])[0, :, 0].double()
    offset = summed(sums + own_share * to_shift, group) / (added / total)
    # Rows centred this far from the old mean to the batch's also carry the shift between the two.
    center = (1 - math.sqrt(kept)) * offset - to_shift
    variances = summed(_squares(wide, shares) + center * (own_share * center - 2 * sums), group)
    if not variances.sum().isfinite():
        raise InvalidBatchError(
            "The batch holds NaN or infinity, or its squares overflow; "
            "clean it, or pass skip_invalid=True to pass over such batches."
        )
    mean = mean + offset * (added / total)
    rows = Rows(matrix, shares.sqrt().to(dtype)[:, None], center.to(dtype))
    return Increment(
        rows, span, all_rows, variances.clamp_min_(0), kept, mean, weights, group=group
    )


def _geometric_sum(rate: float, terms: int) -> float:
    return math.expm1(-rate * terms) / math.expm1(-rate) if rate else float(terms)


def _shifted(
    x: Tensor, mean: Tensor, spread: float, is_settled: bool, dtype: torch.dtype
) -> tuple[Dense | Sparse, Tensor, Dense | Sparse]:
    """The batch less a shift that keeps a large offset out of every sum, and that shift.

    The last result is the same matrix, in the precision that its statistics need.
    """
    if x.layout != torch.strided:
        if len(x):
            wide = Sparse(x.to(torch.float64))
            return Sparse(wide.csr.to(dtype)), torch.zeros_like(mean), wide
        x = mean.new_zeros(0, len(mean))
    x = x.reshape(-1, len(mean))
    if not len(x) or (is_settled and mean @ mean < _HARMLESS_OFFSET * spread):
        matrix, shift = Dense(x.to(dtype)), torch.zeros_like(mean)
    else:
        x = x.to(torch.float64 if x.dtype in (torch.float64, torch.int64, torch.int32) else dtype)
        shift = mean.to(x.dtype) if is_settled else x.mean(0)
        matrix = Dense((x - shift).to(dtype))
    return matrix, shift, matrix


def _squares(matrix: Dense | Sparse, shares: Tensor) -> Tensor:
    """Each column's weighted sum of squares."""
    if isinstance(matrix, Sparse):
        squares = matrix.csr.values().square() * shares[matrix.row_indices]
        return squares.new_zeros(matrix.cols).index_add_(0, matrix.csr.col_indices(), squares)
    rows, weights = matrix.entries[0], shares.to(matrix.dtype)
    step = max(1, _CACHED_ENTRIES // matrix.cols)
    total = shares.new_zeros(matrix.cols)
    for start in range(0, len(rows), step):
        total += weights[start : start + step] @ rows[start : start + step].square()
    return total
