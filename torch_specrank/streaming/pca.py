"""Principal components of a stream, as many as its rank."""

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
from .increment import batch_problem
from .sketch import Sketch, column_units, inverse
from .width import width_for


class StreamingPCA(AdaptiveRank):
    """Randomized streaming PCA whose number of components follows the stream.

    ``forward`` updates in training mode, and maps ``(..., num_features)`` to scores
    ``(..., max_rank)``. They are zero beyond the rank, so the next layer's shape is fixed.
    Gradients reach the input; the components are buffers.

    Args:
        num_features: the width of a row.
        rank: a fixed number of components. ``None`` follows the stream.
        whiten: scale each score to unit variance.
        max_rank: the width of ``forward``'s output; raised to ``rank`` if that is larger.
        **options: the other arguments of :class:`AdaptiveRank`.

    Example:
        >>> pca, x = sr.StreamingPCA(100), torch.randn(500, 3) @ torch.randn(3, 100)
        >>> pca(x).shape, pca.transform(x).shape
        (torch.Size([500, 64]), torch.Size([500, 3]))
        >>> torch.allclose(pca.reconstruct(x), x, atol=1e-3)
        True
    """

    def __init__(
        self,
        num_features: int,
        *,
        rank: int | None = None,
        whiten: bool = False,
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
        self.fixed_rank, self.whiten = rank, whiten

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
        return self.basis[: self.rank].clone()

    @property
    def explained_variance(self) -> Tensor:
        """The sample variance ``(rank,)`` along each component."""
        return self.leading_variances[: self.rank]

    @property
    def leading_variances(self) -> Tensor:
        """The same for every direction that is followed, of which the first ``rank`` are kept."""
        return (self.eigenvalues[: int(self.width)] * self._unbiasing()).to(self.basis.dtype)

    @property
    def explained_variance_ratio(self) -> Tensor:
        """Each component's share ``(rank,)`` of the total variance."""
        # The margin keeps the sum at most 1 after rounding.
        margin = 1 + 4 * torch.finfo(self.basis.dtype).eps
        total = (self.trace.maximum(self.eigenvalues.sum()) * margin).clamp_min(1e-300)
        return (self.eigenvalues[: self.rank] / total).to(self.basis.dtype)

    def forward(self, x: Tensor) -> Tensor:
        x = super().forward(x)
        if torch.compiler.is_compiling():
            # A graph can't depend on the rank's value, so it masks where eager code slices.
            active = torch.arange(self.max_rank, device=self.basis.device) < self.current_rank
            return self._scores(x, self.max_rank) * active
        return F.pad(self.transform(x), (0, self.max_rank - self.rank))

    def transform(self, x: Any, *, rank: int | None = None) -> Tensor:
        """Scores ``(..., rank)`` of ``(..., num_features)``, without an update.

        ``rank`` takes another number of the leading directions than the present rank.
        """
        return self._scores(as_tensor(x), self._checked(rank))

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
        x = as_tensor(x)
        return _like(self.inverse_transform(self.transform(x.to(self._precision(x)))), x)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, rank={self.fixed_rank}, whiten={self.whiten}"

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

    def _units(self) -> Tensor:
        return column_units(self.running_var, self.running_mean, self.basis.dtype, self.scale)

    def _precision(self, x: Tensor) -> torch.dtype:
        return torch.float64 if x.dtype == torch.float64 else self.basis.dtype

    def _deviations(self, count: int) -> Tensor:
        """What the scores are divided by. A direction without variance is left as it is."""
        variances = self.eigenvalues[:count] * self._unbiasing()
        if not self.whiten:
            return torch.ones_like(variances)
        meaningful = variances > torch.finfo(self.basis.dtype).eps * variances[:1]
        return torch.where(meaningful, variances.sqrt(), 1.0)

    def _scores(self, x: Tensor, count: int) -> Tensor:
        if problem := batch_problem(x, self.num_features, self.basis.device):
            raise ValueError(problem)
        dtype = self._precision(x)
        with without_autocast(x.device):
            # The division also copies, so a later update can't disturb the backward pass.
            weights = (self.basis[:count].to(dtype) / self._deviations(count).to(dtype)[:, None]).T
            if self.scale:
                weights = weights * inverse(self._units()).to(dtype)[:, None]
            mean = self.running_mean.to(dtype)
            if x.layout != torch.strided:
                return _like(Sparse(x.to(dtype)).matmul(weights[None])[0] - mean @ weights, x)
            return _like((x.to(dtype) - mean) @ weights, x)

    def _rows(self, scores: Tensor) -> Tensor:
        dtype, count = self._precision(scores), scores.shape[-1]
        with without_autocast(scores.device):
            weights = self.basis[:count].to(dtype) * self._deviations(count).to(dtype)[:, None]
            weights = weights * self._units().to(dtype) if self.scale else weights
            return _like(scores.to(dtype) @ weights + self.running_mean.to(dtype), scores)

    @property
    def _is_fixed(self) -> bool:
        return self.fixed_rank is not None

    def _rank_and_width(self, sketch: Sketch) -> tuple[int, int]:
        if self.fixed_rank is None:
            return super()._rank_and_width(sketch)
        return self.fixed_rank, width_for(self.fixed_rank)


def _like(result: Tensor, given: Tensor) -> Tensor:
    return result.to(given.dtype) if given.is_floating_point() else result
