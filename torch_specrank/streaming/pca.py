"""Principal components of a stream, as many as its rank."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..arguments import check_count
from ..operators.convert import as_tensor
from ..operators.precision import without_autocast
from ..operators.sparse import Sparse
from ..rules.criterion import Criterion
from .adaptive_rank import AdaptiveRank
from .batches import batch_problem, dense_pieces
from .covariance.sketch.spectrum import Sketch, inverse
from .missing import with_nan

_LEAST_PIECE = 256


class StreamingPCA(AdaptiveRank):
    """Randomized streaming PCA whose number of components follows the stream.

    ``forward`` updates in training mode, and maps ``(..., num_features)`` to scores
    ``(..., max_rank)``. They are zero beyond the rank, so the next layer's shape is fixed.
    Gradients reach the input; the components are buffers.

    Args:
        num_features: the width of a row.
        rank: a fixed number of components. ``None`` follows the stream.
        whiten: scale each score to unit variance.
        steady: turn the components within their span to lie nearest the last ones, so that each
            score keeps its meaning from step to step. They are then no longer sorted by variance.
        max_rank: the width of ``forward``'s output; raised to ``rank`` if that is larger.
        **options: the other arguments of :class:`AdaptiveRank`.

    Example:
        >>> pca, x = sr.StreamingPCA(100), torch.randn(500, 3) @ torch.randn(3, 100)
        >>> pca(x).shape, pca.transform(x).shape
        (torch.Size([500, 64]), torch.Size([500, 3]))
        >>> torch.allclose(pca.reconstruct(x), x, atol=1e-3)
        True
    """

    steady = False
    rotation: Tensor  # from the basis to the steady components

    def __init__(
        self,
        num_features: int,
        *,
        rank: int | None = None,
        whiten: bool = False,
        steady: bool = False,
        max_rank: int = 64,
        **options: Any,
    ) -> None:
        check_count("rank", rank, 0)
        check_count("max_rank", max_rank)
        super().__init__(num_features, max_rank=max(max_rank, rank or 0), **options)
        if rank is not None and rank > num_features:
            raise ValueError(f"rank={rank} exceeds num_features; use at most {num_features}.")
        if rank is not None and self.criterion != Criterion():
            raise ValueError("A fixed rank and a threshold contradict each other; give one.")
        self.fixed_rank, self.whiten, self.steady = rank, whiten, steady
        if steady:
            self.add_state("rotation", (len(self.basis),) * 2, torch.float64)

    @property
    def mean(self) -> Tensor:
        """``(num_features,)``."""
        return self.running_mean.to(self.basis.dtype, copy=True)

    @property
    def units(self) -> Tensor:
        """What each column is divided by: 1, or with ``scale`` its deviation, 0 if constant."""
        return self._units().to(self.basis.dtype)

    @property
    def components(self) -> Tensor:
        """Orthonormal rows ``(rank, num_features)``, whose signs persist across updates."""
        return self._turned(self.basis, self.rank).clone()

    @property
    def explained_variance(self) -> Tensor:
        """The sample variance ``(rank,)`` along each component."""
        return (self._variances() * self._unbiasing()).to(self.basis.dtype)

    @property
    def leading_variances(self) -> Tensor:
        """The eigenvalues of every direction that is followed; the first ``rank`` are kept."""
        return (self.eigenvalues[: int(self.width)] * self._unbiasing()).to(self.basis.dtype)

    @property
    def explained_variance_ratio(self) -> Tensor:
        """Each component's share ``(rank,)`` of the total variance."""
        # The margin keeps the sum at most 1 after rounding.
        margin = 1 + 4 * torch.finfo(self.basis.dtype).eps
        total = (self.trace.maximum(self.eigenvalues.sum()) * margin).clamp_min(1e-300)
        return (self._variances() / total).to(self.basis.dtype)

    def forward(self, x: Tensor) -> Tensor:
        x = super().forward(x)
        # Slicing would need the rank on the host, and in a compiled graph.
        active = torch.arange(self.max_rank, device=self.basis.device) < self.current_rank
        return self._scores(self._batch(x), self.max_rank).where(active, 0)

    def transform(self, x: Any, *, rank: int | None = None) -> Tensor:
        """Scores ``(..., rank)`` of ``(..., num_features)``, without an update.

        ``rank`` takes another number of the leading directions than the present rank.
        """
        x, count = self._batch(x), self._checked(rank)
        if x.layout != torch.strided:
            return self._scores(x, count)
        return _by_pieces(partial(self._scores, count=count), x)

    def inverse_transform(self, scores: Any, *, rank: int | None = None) -> Tensor:
        """Rows ``(..., num_features)`` from scores ``(..., rank)`` or ``(..., max_rank)``."""
        scores, rank = as_tensor(scores), self._checked(rank)
        if scores.ndim == 0 or scores.shape[-1] not in (rank, self.max_rank):
            raise ValueError(
                f"Expected scores of width {rank} or {self.max_rank}, but got shape "
                f"{tuple(scores.shape)}; the rank may have changed since they were made."
            )
        return self._rows(scores[..., :rank])

    def reconstruct(self, x: Any) -> Tensor:
        """The projection of ``(..., num_features)`` on the mean and the components."""
        x = self._batch(x)
        return _like(self.inverse_transform(self.transform(x.to(self._precision(x)))), x)

    def impute(self, x: Any) -> Tensor:
        """``(..., num_features)`` with NaN and masked entries replaced by their expected values."""
        x = self._batch(with_nan(x)).to_dense()
        return _by_pieces(self._imputed, x) if x.is_floating_point() else x

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, rank={self.fixed_rank}, whiten={self.whiten}"

    @property
    def _needs_components(self) -> bool:
        return True

    def _batch(self, x: Any) -> Tensor:
        batch = with_nan(x) if self.allow_nan else as_tensor(x)
        if problem := batch_problem(batch, self.num_features, self.basis.device):
            raise ValueError(problem)
        return batch

    def _imputed(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            imputer = self._imputer(self.running_mean)
            return imputer.filled(x.reshape(-1, self.num_features)).view(x.shape).to(x.dtype)

    def _turned(self, rows: Tensor, count: int) -> Tensor:
        """From a row for each direction of the basis, those of the first ``count`` components."""
        if not self.steady:
            return rows[:count]
        return self.rotation[:count].to(rows.dtype, copy=True) @ rows

    def _variances(self) -> Tensor:
        rank, values = self.rank, self.eigenvalues
        return self.rotation[:rank].square() @ values if self.steady else values[:rank]

    def _checked(self, rank: int | None) -> int:
        check_count("rank", rank, 0)
        if rank is not None and rank > self.width:
            raise ValueError(
                f"rank={rank} exceeds the directions held; use at most {int(self.width)}."
            )
        return self.rank if rank is None else rank

    def _unbiasing(self) -> Tensor:
        """The factor from the weighted mean of squares to the sample variance."""
        freedom = self.weight.square() - self.squared_weight
        return torch.where(freedom > 0, self.weight.square() / freedom, 1.0)

    def _precision(self, x: Tensor) -> torch.dtype:
        return torch.float64 if x.dtype == torch.float64 else self.basis.dtype

    def _directions(self, count: int, power: int, dtype: torch.dtype) -> Tensor:
        """A copy of the components, each times its deviation to ``power`` if scores are whitened.

        The copy keeps a later update out of the backward pass.
        """
        known = len(self.basis) if self.steady else count
        basis, values = self.basis[:known], self.eigenvalues[:known]
        if self.whiten:
            # A direction without variance is left as it is.
            meaningful = values > torch.finfo(basis.dtype).eps * values[:1]
            deviations = torch.where(meaningful, values * self._unbiasing(), 1.0).sqrt_()
            basis = basis.to(dtype) * deviations.pow_(power).to(dtype)[:, None]
        return self._turned(basis.to(dtype, copy=not self.whiten), count)

    def _scores(self, x: Tensor, count: int) -> Tensor:
        dtype = self._precision(x)
        with without_autocast(x.device):
            weights = self._directions(count, -1, dtype).T
            if self.scale:
                weights = weights * inverse(self._units()).to(dtype)[:, None]
            mean = self.running_mean.to(dtype)
            if x.layout != torch.strided:
                return _like(Sparse(x.to(dtype)).matmul(weights[None])[0] - mean @ weights, x)
            rows = self._imputed(x.to(dtype)) if self.allow_nan else x.to(dtype)
            return _like((rows - mean) @ weights, x)

    def _rows(self, scores: Tensor) -> Tensor:
        dtype = self._precision(scores)
        with without_autocast(scores.device):
            weights = self._directions(scores.shape[-1], 1, dtype)
            weights = weights * self._units().to(dtype) if self.scale else weights
            return _like(scores.to(dtype) @ weights + self.running_mean.to(dtype), scores)

    def _write(self, sketch: Sketch, rank: int, shown: int) -> None:
        if not self.steady:
            return super()._write(sketch, rank, shown)
        earlier = self._turned(self.basis, min(shown, rank))
        super()._write(sketch, rank, shown)
        overlap = F.pad((self.basis[:rank] @ earlier.T).double(), (0, rank - len(earlier)))
        self.rotation.copy_(_identity_like(self.rotation))[:rank, :rank] = _nearest_turn(overlap)


def _identity_like(square: Tensor) -> Tensor:
    return torch.eye(len(square), dtype=square.dtype, device=square.device)


def _nearest_turn(overlap: Tensor) -> Tensor:
    """Orthonormal rows nearest to the columns of ``overlap``: the old components in the new span.

    While they lie near that span, QR gives Procrustes' answer without the wait for an SVD. The
    best kept go first, so that one which has vanished doesn't bend the others.
    """
    order = overlap.square().sum(0).argsort(descending=True, stable=True)
    turn, triangle = torch.linalg.qr(overlap.index_select(1, order))
    turn = turn * torch.where(triangle.diagonal() < 0, -1, 1)
    nearest: Tensor = turn.T.index_select(0, order.argsort())
    return nearest


def _by_pieces(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A map of rows, for which a large ``x`` is not cast at once."""
    parts = [function(piece) for piece in dense_pieces(x.reshape(-1, x.shape[-1]), _LEAST_PIECE)]
    result = parts[0] if len(parts) == 1 else torch.cat(parts)
    return result.reshape(*x.shape[:-1], result.shape[-1])


def _like(result: Tensor, given: Tensor) -> Tensor:
    return result.to(given.dtype) if given.is_floating_point() else result
