"""The running mean and weights, and the increment that new rows bring to the covariance."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.distributed as dist
from torch import Tensor

from ...operators.autocorrelation import neighbour_excess, neighbour_slices
from ...operators.gram import summed
from ...operators.precision import squared, widened
from ...operators.sparse import Sparse, csr_tensor
from ..batches import Batch, exact_dtype, of_each_worker
from ..state import State

_CACHED_ENTRIES = 2**18
_FEW_ROWS = 32  # whose mean is near enough to that of a first batch


@dataclass
class Increment:
    """``new C = kept * old C + Rᴴ R``, summed over the workers.

    Here ``R = scales * (rows - center) * factors``.
    A sketch needs only products with it, so sparse rows stay sparse, and dense ones are not copied.
    """

    batch: Batch
    kept: Tensor  # (...)
    rows: Tensor  # (..., rows, features)
    center: Tensor  # (..., 1, features), in double precision
    scales: Tensor  # (..., rows, 1), in float64
    factors: Tensor | None = None  # (..., 1, features); a sketch sets them for `scale`

    @cached_property
    def variances(self) -> Tensor:
        """``(..., features)``: the diagonal of ``Rᴴ R``, without the factors."""
        shares = self.scales.square().mT
        if not self.batch.is_dense:
            rows = Sparse(self.rows)
            sums, squares = (_column_sums(rows, shares[0], power) for power in (1, 2))
            center = self.center[0]
            squares += (center.conj() * (shares.sum() * center - 2 * sums)).real
            return summed(squares, self.batch.group).clamp_min(0)
        # A few rows at a time, since fresh memory for all the squares costs more than they do.
        step = max(_CACHED_ENTRIES // self.center.numel(), 1)
        center, squares = self.center.to(self.rows.dtype), torch.zeros_like(self.center.real)
        shares = shares.to(center.real.dtype)
        for own, piece in zip(shares.split(step, -1), self.rows.split(step, -2), strict=True):
            squares += own @ squared(piece - center)
        return summed(squares[..., 0, :], self.batch.group)

    def formed(self, dtype: torch.dtype) -> Tensor:
        """``R`` itself, of dense rows."""
        rows = self.rows.to(dtype) - self.center.to(dtype)
        rows.mul_(self.scales.to(rows.real.dtype))
        return rows if self.factors is None else rows.mul_(self.factors)

    def project(self, directions: Tensor) -> Tensor:
        """``R @ directionsᴴ``, for this worker's rows."""
        directions = directions if self.factors is None else directions * self.factors
        of_center = self.center.to(directions.dtype) @ directions.mH
        if not self.batch.is_dense:
            images = self._sparse.matmul(directions.mH[None])[0]
            return images.addmm_(self.scales.to(images.dtype), of_center, alpha=-1)
        images = (directions @ self.rows.mH).mH  # quicker than its transpose on wide rows
        return (images - of_center) * self.scales.to(images.real.dtype)

    def combine(self, coefficients: Tensor) -> Tensor:
        """``coefficientsᴴ @ R``, for the rows of all workers."""
        if self.batch.is_dense:
            scaled = coefficients * self.scales.to(coefficients.real.dtype)
            mixes, sums = scaled.mH @ self.rows, scaled.sum(-2)
        else:
            mixes = self._sparse.rmatmul(coefficients[None])[0].mH.resolve_conj()
            sums = self.scales[:, 0].to(coefficients.dtype) @ coefficients
        mixes.addcmul_(sums.conj()[..., None], self.center.to(sums.dtype), value=-1)
        return summed(mixes if self.factors is None else mixes.mul_(self.factors), self.batch.group)

    @cached_property
    def _sparse(self) -> Sparse:
        """``scales * rows``, which spares each product a pass over its long side."""
        rows = Sparse(self.rows)
        csr, scales = rows.csr, self.scales[:, 0].to(rows.dtype)[rows.row_indices]
        return Sparse(
            csr_tensor(
                csr.crow_indices(), csr.col_indices(), csr.values() * scales, (rows.rows, rows.cols)
            )
        )


def add_rows(state: State, batch: Batch, rate: float, dtype: torch.dtype) -> Increment:
    """Move the mean and the weights by ``batch``, and return its increment in ``dtype``.

    This is the update of Chan, Golub and LeVeque (1983). Let the past be the share ``k`` of the new
    total weight, and let the mean move by ``s``. Rows that are centred on ``mean + s / (1 + √k)``
    then carry both their own scatter and that of the shift between the two means.
    """
    mean, was_empty = state.running_mean[..., None, :], state.weight[..., None, None] == 0
    kept, shares = _add_weights(state, batch, rate)
    lag = 1 / (1 + kept.sqrt()[..., None, None])
    rows, origin = batch.rows, batch.origin
    if not batch.is_dense:
        offset, sums = mean, _column_sums(Sparse(rows.to(mean.dtype)), shares[0], 1)
    else:
        if origin is None:  # deviations from a point near the rows keep an offset out of every sum
            few = rows[..., :_FEW_ROWS, :].to(mean.dtype)
            origin = torch.where(was_empty, few.sum(-2, keepdim=True) / max(few.shape[-2], 1), mean)
            rows = rows - origin.to(exact_dtype(rows, dtype))
            origin = origin.to(rows.dtype)
        # An error in the mean is a component to the full form, and `sum` errs less than a product.
        offset, own = mean - origin, shares.to(rows.dtype)
        sums = widened((rows * own.mT).sum(-2, keepdim=True) if state.is_full else own @ rows)
    shift = summed(sums - shares.sum(-1, keepdim=True) * offset, batch.group)
    state.running_mean, center = (mean + shift)[..., 0, :], offset + lag * shift
    if batch.may_wait and batch.is_dense and batch.group is None:
        _note_neighbours(state, rows, center)
    return Increment(batch, kept, rows.to(dtype), center, shares.sqrt().mT)


def _note_neighbours(state: State, rows: Tensor, center: Tensor) -> None:
    """Only the advice reads their correlation, so it is soon measured in two updates of eight."""
    updates = state.number("updates_seen")
    if (updates < 8 or updates % 8 < 2) and (at := neighbour_slices(*rows.shape[-2:])):
        pairs = (rows[..., places, at[2]] - center[..., at[2]].to(rows.dtype) for places in at[:2])
        state.neighbour_correlation = neighbour_excess(*pairs).double()


def add_stream(state: State, other: State) -> Increment:
    """Move the mean and the weights by those of ``other``, which has run side by side.

    If the past keeps the share ``k``, and the two means lie ``d`` apart, the increment is the one
    row ``√(k (1 - k)) d``. The caller adds ``1 - k`` times the other's covariance to it.
    """
    kept = state.weight / (state.weight + other.weight).clamp_min(1e-300)
    distance = other.running_mean - state.running_mean
    state.running_mean = state.running_mean + (1 - kept[..., None]) * distance
    for name in ("weight", "squared_weight", "rows_held"):
        setattr(state, name, getattr(state, name) + getattr(other, name))
    rows = distance[..., None, :]
    return Increment(Batch(rows), kept, rows, 0 * rows, (kept * (1 - kept)).sqrt()[..., None, None])


def memory(rate: float, rows: float) -> float:
    """``1 + e^-rate + e^-2 rate + ...``: what so many rows in succession weigh together."""
    return math.expm1(-rate * rows) / math.expm1(-rate) if rate else rows


def _add_weights(state: State, batch: Batch, rate: float) -> tuple[Tensor, Tensor]:
    """Returns the past's share of the new total weight, and each row's ``(..., 1, rows)``.

    Rows age one by one, within a batch too, and a later worker's rows are newer.
    """
    repeats, rows = batch.repeats, batch.rows.shape[-2]
    if repeats is None:
        newer = torch.arange(rows - 1, -1, -1, dtype=torch.float64, device=batch.rows.device)
        count = newer.new_full((), rows)
    else:
        count = repeats.sum(-1).double()
        newer = count[..., None] - repeats.cumsum(-1)
    if batch.group is not None:
        counts = of_each_worker(count, batch.group)
        newer = newer + counts[dist.get_rank(batch.group) + 1 :].sum(0)[..., None]
        count = counts.sum(0)

    weights = newer.mul(-rate).exp_()
    weights = weights if batch.weights is None else weights * batch.weights
    squares, decay = weights.square(), count.mul(-rate).exp_()
    if repeats is not None:  # each is a geometric series
        weights, squares = weights * _series(rate, repeats), squares * _series(2 * rate, repeats)
    past = decay * state.weight
    state.weight = past + summed(weights.sum(-1), batch.group)
    state.squared_weight = decay**2 * state.squared_weight + summed(squares.sum(-1), batch.group)
    state.rows_held = state.rows_held + count
    total = state.weight.clamp_min(1e-300)
    return past / total, (weights / total[..., None]).unsqueeze(-2)


def _series(rate: float, terms: Tensor) -> Tensor:
    """As :func:`memory`."""
    return (-rate * terms.double()).expm1() / math.expm1(-rate) if rate else terms


def _column_sums(matrix: Sparse, shares: Tensor, power: int) -> Tensor:
    """Each column's weighted sum of the entries, or of their squared moduli, in float64."""
    values = widened(matrix.csr.values().clone())
    terms = shares[matrix.row_indices] * (values if power == 1 else squared(values))
    return terms.new_zeros(matrix.cols).index_add(0, matrix.csr.col_indices(), terms)
