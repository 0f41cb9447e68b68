"""From rows to scores and back: ``scores = (x - mean) / units @ componentsᴴ``."""

from typing import Protocol

import torch
from torch import Tensor

from ..operators.precision import cast, delivered, double_dtype, hosted, without_autocast
from ..operators.sparse import Sparse
from .buffers import Buffers, inverse
from .missing import Imputer


class Scoring(Protocol):
    scale: bool
    whiten: bool
    allow_nan: bool


class Projection:
    """On the first ``count`` directions. It holds copies, so that no update spoils a backward pass.

    If it ``is_masked``, the scores beyond each stream's rank are zero.
    """

    def __init__(
        self,
        buffers: Buffers,
        options: Scoring,
        count: int,
        dtype: torch.dtype,
        is_masked: bool = True,
    ) -> None:
        # The options are the module's, which may keep this: they are copied, to leave no cycle.
        self.count, self._buffers = count, buffers
        self._scale, self._whiten = options.scale, options.whiten
        self._mean = buffers.running_mean.to(dtype, copy=True)
        self._active = buffers.is_active(count) if is_masked else None
        self._imputer = Imputer(buffers, options.scale) if options.allow_nan else None
        self._weights = self._directions(-1).mH.resolve_conj()

    def padded(self, count: int) -> "Projection":
        """With further scores, which are zero for finite rows."""
        self._weights = torch.constant_pad_nd(self._weights, (0, count - self.count))
        self.count = count
        return self

    def scores(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            rows = x if x.dtype == self._mean.dtype else cast(x, self._mean.dtype)
            is_dense = rows.layout == torch.strided
            if is_dense and self._imputer is not None:
                rows = imputed(self._imputer, rows, self._mean.ndim - 1)
            rows = rows if is_dense else hosted(rows)
            mean, weights = _beside(rows, self._mean), _beside(rows, self._weights)
            if is_dense:
                scores = _product(rows - mean, weights)
            else:
                scores = Sparse(rows).matmul(weights[None])[0] - mean @ weights
        return like(self._masked(scores), x)

    def rows(self, scores: Tensor) -> Tensor:
        given = self._masked(cast(scores, self._mean.dtype))
        with without_autocast(scores.device):
            deviations = _product(given, _beside(given, self._directions(1)))
            return like(deviations + _beside(given, self._mean), scores)

    def _masked(self, scores: Tensor) -> Tensor:
        return scores if self._active is None else scores.where(_beside(scores, self._active), 0)

    def _directions(self, power: int) -> Tensor:
        """The components, with the columns' units and any whitening to ``power``."""
        buffers, dtype = self._buffers, self._mean.dtype
        known = buffers.capacity if hasattr(buffers, "rotation") else self.count
        basis = buffers.basis[..., :known, :].to(dtype, copy=True)
        if self._whiten:
            values = buffers.eigenvalues[..., :known]
            # A direction without variance is left as it is.
            variances = torch.where(
                values > buffers.floor[..., None], values * unbiasing(buffers), 1
            )
            basis = basis * variances.pow(power / 2).to(dtype)[..., None]
        with without_autocast(basis.device):
            basis = turned(buffers, basis, self.count)
        if not self._scale:
            return basis
        units = buffers.units(True)
        return basis * (units if power > 0 else inverse(units)).to(dtype)[..., None, :]


def turned(buffers: Buffers, rows: Tensor, count: int) -> Tensor:
    """From a row for each direction of the basis, those of the first ``count`` components."""
    if not hasattr(buffers, "rotation"):
        return rows[..., :count, :]
    return buffers.rotation[..., :count, :].to(rows.dtype, copy=True) @ rows


def unbiasing(buffers: Buffers) -> Tensor:
    """``(..., 1)``: the factor from a weighted mean of squares to the sample variance."""
    freedom = buffers.weight.square() - buffers.squared_weight
    return torch.where(freedom > 0, buffers.weight.square() / freedom, 1.0)[..., None]


def imputed(imputer: Imputer, x: Tensor, stream_axes: int) -> Tensor:
    rows = hosted(x).reshape(-1, *x.shape[-1 - stream_axes :]).movedim(0, -2)
    with without_autocast(x.device):
        filled = imputer.filled(rows).movedim(-2, 0).reshape(x.shape)
    dtype = x.dtype if x.is_complex() or not filled.is_complex() else x.dtype.to_complex()
    return filled.to(dtype).to(x.device)


def precision_for(x: Tensor, own: torch.dtype) -> torch.dtype:
    return double_dtype(own) if x.dtype in (torch.float64, torch.complex128) else own


def like(result: Tensor, given: Tensor) -> Tensor:
    """On the device of ``given``, and in its dtype if that can hold it."""
    result = delivered(result, given.device)
    is_fit = given.is_complex() if result.is_complex() else given.is_floating_point()
    return result.to(given.dtype) if is_fit and result.dtype != given.dtype else result


def _beside(rows: Tensor, state: Tensor) -> Tensor:
    """Rows on a device without float64 are multiplied there, though the state is on the host."""
    return state if rows.is_cpu else state.to(rows.device)


def _product(rows: Tensor, matrices: Tensor) -> Tensor:
    if matrices.ndim == 2:
        return rows @ matrices
    return torch.einsum("...si,sij->...sj", rows, matrices)
