"""From rows to scores and back: ``scores = (x - mean) / units @ componentsᴴ``."""

import torch
from torch import Tensor

from ..operators.precision import cast, delivered, double_dtype, hosted, without_autocast
from ..operators.sparse import Sparse
from .preprocessing.missing import Imputer
from .state import Options, State, bessel_factor, inverse

#: The buffers that a projection reads, if the module has them.
MODEL = (
    *("basis", "eigenvalues", "rotation", "width", "current_rank", "floor", "trace"),
    *("running_mean", "running_var", "weight", "squared_weight"),
)


class Projection:
    """On the first ``count`` directions. It holds copies, so that no update spoils a backward pass.

    The scores beyond each stream's rank are zero, unless it ``keeps_all``.
    """

    def __init__(
        self,
        state: State,
        options: Options,
        count: int,
        dtype: torch.dtype,
        may_wait: bool,
        keeps_all: bool = False,
    ) -> None:
        self._mean = state.running_mean.to(dtype, copy=True)
        self._weights = directions(state, options, count, dtype, -1, keeps_all).mH.resolve_conj()
        self._device = self._mean.device
        self._imputer = Imputer(state, options.scale, may_wait) if options.allow_nan else None

    def __call__(self, x: Tensor) -> Tensor:
        with without_autocast(device := x.device):
            rows = x if x.dtype == self._mean.dtype else cast(x, self._mean.dtype)
            is_dense = rows.layout == torch.strided
            if is_dense and self._imputer is not None:
                rows = imputed(self._imputer, rows, self._mean.ndim - 1)
            rows = rows if is_dense else hosted(rows)
            # A device without float64 multiplies its own rows, though the state is on the host.
            mean, weights = self._mean, self._weights
            if device != self._device:
                mean, weights = mean.to(rows.device), weights.to(rows.device)
            if is_dense:
                return like(_product(rows - mean, weights), x)
            return like(Sparse(rows).matmul(weights[None])[0] - mean @ weights, x)


def directions(
    state: State, options: Options, count: int, dtype: torch.dtype, power: int, keeps_all: bool
) -> Tensor:
    """The first ``count`` components, times the columns' units and any whitening to ``power``."""
    basis = state.basis[..., : state.capacity if state.is_steady else count, :].to(dtype)
    if options.whiten:
        values = state.eigenvalues[..., : basis.shape[-2]]
        # A direction without variance is left as it is.
        variances = torch.where(values > state.floor[..., None], values * bessel_factor(state), 1)
        basis = basis * variances.pow(power / 2).to(dtype)[..., None]
    basis = turned(state, basis, count)
    basis = basis.clone() if keeps_all else basis.where(state.is_component(count)[..., None], 0)
    if not options.scale:
        return basis
    units = state.units(True)
    return basis * (units if power > 0 else inverse(units)).to(dtype)[..., None, :]


def restored(scores: Tensor, loadings: Tensor, mean: Tensor) -> Tensor:
    """Rows from their ``scores``, given :func:`directions` to the power 1."""
    given = cast(scores, mean.dtype)
    with without_autocast(scores.device):
        return like(_product(given, loadings.to(given.device)) + mean.to(given.device), scores)


def turned(state: State, rows: Tensor, count: int) -> Tensor:
    """From a row for each direction of the basis, those of the first ``count`` components."""
    if not state.is_steady:
        return rows[..., :count, :]
    with without_autocast(rows.device):
        return state.rotation[..., :count, :].to(rows.dtype) @ rows


def imputed(imputer: Imputer, x: Tensor, stream_axes: int) -> Tensor:
    """``x`` ``(..., features)`` or ``(..., streams, features)``, with its NaN filled in."""
    rows = hosted(x).reshape(-1, *x.shape[-1 - stream_axes :]).movedim(0, -2)
    with without_autocast(x.device):
        filled = imputer(rows).movedim(-2, 0).reshape(x.shape)
    dtype = x.dtype if x.is_complex() or not filled.is_complex() else x.dtype.to_complex()
    return filled.to(dtype).to(x.device)


def precision_for(x: Tensor, own: torch.dtype) -> torch.dtype:
    return double_dtype(own) if x.dtype in (torch.float64, torch.complex128) else own


def like(result: Tensor, given: Tensor) -> Tensor:
    """On the device of ``given``, and in its dtype if that can hold it."""
    result = delivered(result, given.device)
    if result.dtype == given.dtype:
        return result
    is_fit = given.is_complex() if result.is_complex() else given.is_floating_point()
    return result.to(given.dtype) if is_fit else result


def _product(rows: Tensor, matrices: Tensor) -> Tensor:
    if matrices.ndim == 2:
        return rows @ matrices
    return torch.einsum("...si,sij->...sj", rows, matrices)
