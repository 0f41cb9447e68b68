"""What a batch, or another shard, adds to a running covariance."""

import math
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
from torch import Tensor

from ....operators.dense import Dense
from ....operators.gram import summed
from ....operators.precision import double_dtype, squared, widened
from ....operators.sparse import Sparse
from ...batches import Piece, exact_dtype
from ...weights import Weights, aged, geometric_sum

_WIDE = 4  # columns for each row, from which the transposed product is a third quicker


@dataclass
class CenteredRows:
    """``scales * (matrix - center) * factors``, formed only if asked: a sparse batch stays so."""

    matrix: Dense | Sparse
    scales: Tensor  # (rows, 1)
    center: Tensor
    factors: Tensor | None = None  # (features,)

    def project(self, directions: Tensor) -> Tensor:
        """``rows @ directionsᴴ``."""
        directions = directions if self.factors is None else directions * self.factors
        directions = directions.conj().resolve_conj()
        if isinstance(self.matrix, Dense) and self.matrix.cols > _WIDE * self.matrix.rows:
            product = (directions @ self.matrix.entries[0].T).T
        else:
            product = self.matrix.matmul(directions.T[None])[0]
        return product.sub_(directions @ self.center).mul_(self.scales)

    def combine(self, coefficients: Tensor) -> Tensor:
        """``coefficientsᴴ @ rows``."""
        scaled = coefficients * self.scales
        mixes = self.matrix.rmatmul(scaled[None])[0].mH.resolve_conj()
        mixes.addr_(scaled.sum(0).conj(), self.center, alpha=-1)
        return mixes if self.factors is None else mixes.mul_(self.factors)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.matrix, Dense)

    def energies(self) -> Tensor:
        """``(rows, 1)``: the squared lengths of dense rows, if their centre is negligible."""
        assert isinstance(self.matrix, Dense)
        rows = self.matrix.entries[0] if self.factors is None else self.unscaled()
        return squared(torch.linalg.vector_norm(rows, 2, -1, True) * self.scales)

    def unscaled(self, out: Tensor | None = None) -> Tensor:
        """Dense rows, formed but for their ``scales``."""
        assert isinstance(self.matrix, Dense)
        rows = torch.sub(self.matrix.entries[0], self.center, out=out)
        return rows if self.factors is None else rows.mul_(self.factors)


@dataclass
class Increment:
    """``new covariance = kept * old + rowsᴴ rows + level * I``, summed over ``group``."""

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
    #: Whether the rows came one by one, and are given as deviations from the mean.
    has_waited: bool = False

    def scaled(self, factors: Tensor) -> "Increment":
        return replace(self, rows=replace(self.rows, factors=factors.to(self.rows.center)))


def batch_increment(
    piece: Piece,
    mean: Tensor,
    seen: Weights,
    rate: float,
    origin: Tensor | None,
    is_near_zero: bool,
    dtype: torch.dtype,
    group: "dist.ProcessGroup | None",
) -> Increment:
    """The increment of a piece of a batch, after rows of this ``mean`` and weights ``seen``.

    If the past keeps the share ``k`` and the mean moves by ``s``, rows centred on
    ``mean + s / (1 + √k)`` also carry the shift between the two means (Chan, Golub and LeVeque).
    With an ``origin``, the rows are deviations from it. A mean that ``is_near_zero`` is not
    subtracted first; that saves a copy, and blurs the least variances.
    """
    shares, own_share, kept, weights = _shares(piece, seen, rate, mean.device)
    has_waited = origin is not None
    if origin is None:
        matrix, origin, wide = _shifted(piece.rows, mean, is_near_zero, kept > 0.5, dtype)
    else:
        matrix = wide = Dense(piece.rows.to(dtype))
    sums, squares = _moments(wide, shares, not rate and piece.sample_weight is None)
    to_mean = mean if origin is None else mean - origin
    moved = summed(sums.sub(to_mean, alpha=own_share), group)
    center = to_mean.add(moved, alpha=1 / (1 + math.sqrt(kept)))
    squares.add_((center.conj() * sums.mul_(-2).add_(center, alpha=own_share)).real)
    centered = CenteredRows(matrix, shares.sqrt_().to(dtype.to_real())[:, None], center.to(dtype))
    added = (summed(squares, group).clamp_min_(0), kept, mean + moved, weights)
    return Increment(
        centered, piece.span, piece.all_rows, *added, group=group, has_waited=has_waited
    )


def _shares(
    piece: Piece, seen: Weights, rate: float, device: torch.device
) -> tuple[Tensor, float, float, Weights]:
    """Of the new total weight: each row's share, this worker's, and the past's; and the sums."""
    rows, all_rows = len(piece.span), piece.all_rows
    if piece.sample_weight is not None:
        shares, added = aged(piece.sample_weight, rate)
        own = added.total
    else:
        newer = all_rows - piece.span.stop
        ages = torch.arange(newer + rows - 1, newer - 1, -1, dtype=torch.float64, device=device)
        shares, own = ages.mul_(-rate).exp_(), math.exp(-rate * newer) * geometric_sum(rate, rows)
        added = Weights(geometric_sum(rate, all_rows), geometric_sum(2 * rate, all_rows), all_rows)
    decay = math.exp(-rate * added.rows)
    total = decay * seen.total + added.total
    weights = Weights(total, decay**2 * seen.squares + added.squares, seen.rows + added.rows)
    return shares.div_(total), own / total, decay * seen.total / total, weights


def _shifted(
    x: Tensor, mean: Tensor, is_near_zero: bool, is_settled: bool, dtype: torch.dtype
) -> tuple[Dense | Sparse, Tensor | None, Dense | Sparse]:
    """The batch less a shift that keeps a large offset out of every sum, and that shift.

    The last result is the same matrix, in the precision that its statistics need.
    """
    if x.layout != torch.strided:
        if len(x):
            wide = Sparse(x.to(double_dtype(dtype)))
            return Sparse(wide.csr.to(dtype)), None, wide
        x = mean.new_zeros(0, len(mean))
    if not len(x) or (is_settled and is_near_zero):
        matrix, shift = Dense(x.to(dtype)), None
    else:
        x = x.to(exact_dtype(x, dtype))
        shift = mean.to(x.dtype) if is_settled else x.mean(0)
        matrix = Dense((x - shift).to(dtype))
    return matrix, shift, matrix


def _moments(matrix: Dense | Sparse, shares: Tensor, are_equal: bool) -> tuple[Tensor, Tensor]:
    """Each column's weighted sum, and that of its squared moduli, in double precision."""
    if isinstance(matrix, Sparse):
        values, columns = matrix.csr.values().clone(), matrix.csr.col_indices()
        own, zeros = shares[matrix.row_indices], values.new_zeros(matrix.cols)
        sums = zeros.index_add(0, columns, own * values)
        return sums, zeros.real.index_add(0, columns, own * squared(values))
    rows, weights = matrix.entries[0], shares.to(matrix.dtype)
    if are_equal and len(rows) > 1 and rows.is_cpu and not rows.is_complex():
        # BatchNorm's kernel makes no array of squares, and takes a third of the time.
        mean, variances = map(widened, torch.batch_norm_update_stats(rows, None, None, 0.0))
        return mean * shares.sum(), variances.addcmul_(mean, mean).mul_(shares.sum())
    return widened(weights @ rows), (weights.real @ squared(rows)).double()
