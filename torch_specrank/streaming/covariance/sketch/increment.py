"""What a batch, or another shard, adds to a running covariance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ....operators.dense import Dense
from ....operators.gram import summed
from ....operators.sparse import Sparse
from ...batches import Piece, exact_dtype

_WIDE = 4  # columns for each row, from which the transposed product is a third quicker


class Weights(NamedTuple):
    """Sums over the rows seen; the newest row weighs 1."""

    total: float
    squares: float
    rows: int

    @property
    def unbiasing(self) -> float:
        """The factor from the weighted mean of squares to the sample variance."""
        freedom = self.total**2 - self.squares
        return self.total**2 / freedom if freedom > 0 else 1.0


@dataclass
class CenteredRows:
    """``scales * (matrix - center) * factors``, formed only if asked: a sparse batch stays so."""

    matrix: Dense | Sparse
    scales: Tensor  # (rows, 1)
    center: Tensor
    factors: Tensor | None = None  # (features,)

    def project(self, directions: Tensor) -> Tensor:
        directions = directions if self.factors is None else directions * self.factors
        if isinstance(self.matrix, Dense) and self.matrix.cols > _WIDE * self.matrix.rows:
            product = (directions @ self.matrix.entries[0].T).T
        else:
            product = self.matrix.matmul(directions.T[None])[0]
        return product.sub_(directions @ self.center).mul_(self.scales)

    def combine(self, coefficients: Tensor) -> Tensor:
        scaled = coefficients * self.scales
        mixes = self.matrix.rmatmul(scaled[None])[0].T.addr_(scaled.sum(0), self.center, alpha=-1)
        return mixes if self.factors is None else mixes.mul_(self.factors)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.matrix, Dense)

    def unscaled(self, out: Tensor | None = None) -> Tensor:
        """Dense rows, formed but for their ``scales``."""
        assert isinstance(self.matrix, Dense)
        rows = torch.sub(self.matrix.entries[0], self.center, out=out)
        return rows if self.factors is None else rows.mul_(self.factors)


@dataclass
class Increment:
    """``new covariance = kept * old + rows^T rows + level * I``, summed over ``group``."""

    rows: CenteredRows
    span: range  # this worker's rows among ...
    all_rows: int  # ... those of all workers
    variances: Tensor  # what is added to each column's, in the data's own units
    kept: float
    mean: Tensor
    weights: Weights
    level: float = 0.0
    group: "dist.ProcessGroup | None" = None
    #: A shard's rows stand for many, and no later batch would mend an approximation.
    is_shard: bool = False

    def scaled(self, factors: Tensor) -> "Increment":
        return replace(self, rows=replace(self.rows, factors=factors.to(self.rows.center)))


def batch_increment(
    piece: Piece,
    mean: Tensor,
    seen: Weights,
    rate: float,
    is_near_zero: bool,
    dtype: torch.dtype,
    group: "dist.ProcessGroup | None",
) -> Increment:
    """The increment of a piece of a batch, after rows of this ``mean`` and weights ``seen``.

    A mean that ``is_near_zero`` is not subtracted first; that saves a copy, and blurs the least
    variances. A row weighs ``exp(-rate * newer rows)``, within a batch too.
    """
    x, span, all_rows = piece
    added, added_squares = (_geometric_sum(power * rate, all_rows) for power in (1, 2))
    decay = math.exp(-rate * all_rows)
    total = decay * seen.total + added
    weights = Weights(total, decay**2 * seen.squares + added_squares, seen.rows + all_rows)
    kept, newest = decay * seen.total / total, math.exp(-rate * (all_rows - span.stop)) / total
    own_share, rows = newest * _geometric_sum(rate, len(span)), len(span)

    matrix, shift, wide = _shifted(x, mean, is_near_zero, kept > 0.5, dtype)
    if rate:
        ages = torch.arange(rows - 1, -1, -1, dtype=torch.float64, device=mean.device)
        shares = ages.mul_(-rate).exp_().mul_(newest)
    else:
        shares = mean.new_full((rows,), newest)
    (sums, squares), to_mean = _moments(wide, shares), mean if shift is None else mean - shift
    moved = summed(sums.sub(to_mean, alpha=own_share), group)
    # Rows centred this far from the old mean to the batch's also carry the shift between the two.
    center = to_mean.add(moved, alpha=1 / (1 + math.sqrt(kept)))
    squares.addcmul_(center, center, value=own_share).addcmul_(center, sums, value=-2)
    centered = CenteredRows(matrix, shares.sqrt_().to(dtype)[:, None], center.to(dtype))
    variances = summed(squares, group).clamp_min_(0)
    return Increment(centered, span, all_rows, variances, kept, mean + moved, weights, group=group)


def _geometric_sum(rate: float, terms: int) -> float:
    return math.expm1(-rate * terms) / math.expm1(-rate) if rate else float(terms)


def _shifted(
    x: Tensor, mean: Tensor, is_near_zero: bool, is_settled: bool, dtype: torch.dtype
) -> tuple[Dense | Sparse, Tensor | None, Dense | Sparse]:
    """The batch less a shift that keeps a large offset out of every sum, and that shift.

    The last result is the same matrix, in the precision that its statistics need.
    """
    if x.layout != torch.strided:
        if len(x):
            wide = Sparse(x.to(torch.float64))
            return Sparse(wide.csr.to(dtype)), None, wide
        x = mean.new_zeros(0, len(mean))
    if not len(x) or (is_settled and is_near_zero):
        matrix, shift = Dense(x.to(dtype)), None
    else:
        x = x.to(exact_dtype(x, dtype))
        shift = mean.to(x.dtype) if is_settled else x.mean(0)
        matrix = Dense((x - shift).to(dtype))
    return matrix, shift, matrix


def _moments(matrix: Dense | Sparse, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's weighted sum, and that of its squares, in float64."""
    if isinstance(matrix, Sparse):
        values, columns = matrix.csr.values(), matrix.csr.col_indices()
        weighed, zeros = values * shares[matrix.row_indices], shares.new_zeros(matrix.cols)
        return zeros.index_add(0, columns, weighed), zeros.index_add(0, columns, weighed * values)
    rows, weights = matrix.entries[0], shares.to(matrix.dtype)
    return (weights @ rows).double(), (weights @ rows.square()).double()
