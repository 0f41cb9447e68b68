"""What a batch, or another shard, adds to a running covariance."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.dense import Dense
from ..operators.gram import summed
from ..operators.sparse import Sparse

_HARMLESS_OFFSET = 8.0  # squared, over the variance: too small to cost precision


class InvalidBatchError(ValueError):
    """A batch that must not change the state. Every worker raises it together."""


class Weights(NamedTuple):
    """Sums over the rows seen; the newest row weighs 1."""

    total: float
    squares: float
    rows: int


@dataclass
class Rows:
    """``scales * (matrix - center)``, never formed unless asked, so a sparse batch stays so."""

    matrix: Dense | Sparse
    scales: Tensor  # (rows, 1)
    center: Tensor

    def project(self, directions: Tensor) -> Tensor:
        product = self.matrix.matmul(directions.T[None])[0]
        return product.sub_(directions @ self.center).mul_(self.scales)

    def combine(self, coefficients: Tensor) -> Tensor:
        scaled = coefficients * self.scales
        return self.matrix.rmatmul(scaled[None])[0].T.addr_(scaled.sum(0), self.center, alpha=-1)

    def formed(self) -> Tensor | None:
        if isinstance(self.matrix, Sparse):
            return None
        return (self.matrix.entries[0] - self.center).mul_(self.scales)


@dataclass
class Increment:
    """``new covariance = kept * old + rows^T rows + level * I``, summed over ``group``."""

    rows: Rows
    span: range  # this worker's rows among ...
    all_rows: int  # ... those of all workers
    trace: float  # of what is added
    kept: float
    mean: Tensor
    weights: Weights
    level: float = 0.0
    group: "dist.ProcessGroup | None" = None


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

    ``mean``, ``spread`` (the covariance's trace) and ``seen`` describe the rows so far.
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

    matrix, shift, wide = _shifted(x.detach(), mean, spread if kept > 0.5 else 0.0, dtype)
    own_share, to_shift = shares.sum(), shift - mean
    sums = wide.rmatmul(shares.to(wide.dtype)[None, :, None])[0, :, 0].double()
    offset = summed(sums + own_share * to_shift, group) / (added / total)
    # Rows centred this far from the old mean to the batch's also carry the shift between the two.
    center = (1 - math.sqrt(kept)) * offset - to_shift
    trace = shares @ _squared_lengths(wide) + center @ (own_share * center - 2 * sums)
    trace_sum = float(summed(trace, group))
    if not math.isfinite(trace_sum):
        raise InvalidBatchError(
            "The batch holds NaN or infinity, or its squares overflow; "
            "clean it, or pass skip_invalid=True to pass over such batches."
        )
    mean = mean + offset * (added / total)
    rows = Rows(matrix, shares.sqrt().to(dtype)[:, None], center.to(dtype))
    return Increment(rows, span, all_rows, max(trace_sum, 0.0), kept, mean, weights, group=group)


def _geometric_sum(rate: float, terms: int) -> float:
    return math.expm1(-rate * terms) / math.expm1(-rate) if rate else float(terms)


def _shifted(
    x: Tensor, mean: Tensor, spread: float, dtype: torch.dtype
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
    if not len(x) or mean @ mean < _HARMLESS_OFFSET * spread:
        matrix, shift = Dense(x.to(dtype)), torch.zeros_like(mean)
    else:
        x = x.to(torch.float64 if x.dtype in (torch.float64, torch.int64, torch.int32) else dtype)
        shift = mean.to(x.dtype) if spread else x.mean(0)
        matrix = Dense((x - shift).to(dtype))
    return matrix, shift, matrix


def _squared_lengths(matrix: Dense | Sparse) -> Tensor:
    if isinstance(matrix, Dense):
        lengths: Tensor = torch.linalg.vector_norm(matrix.entries[0], dim=1)
        return lengths.double().square()
    squares = matrix.csr.values().square()
    return squares.new_zeros(matrix.rows).index_add_(0, matrix.row_indices, squares)
