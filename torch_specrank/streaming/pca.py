"""Principal components of a stream, as many as its rank."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arguments import checked_count
from ..operators.convert import as_tensor
from ..operators.precision import cast, double_dtype, squared
from ..rules.criterion import Criterion
from .adaptive_rank import AdaptiveRank
from .batches import dense_pieces, is_on_disk, row_slices
from .buffers import Buffers, is_free_to_read
from .column_names import checksums
from .missing import Imputer, with_nan
from .projection import Projection, imputed, like, precision_for, turned, unbiasing
from .state import is_recomputation, outside_graphs
from .stream import Stream

_LEAST_PIECE = 256
_PADDED_ENTRIES = 2**15  # up to which a product with zeros is quicker than padding its result


class StreamingPCA(AdaptiveRank):
    """Randomized streaming PCA whose number of components follows the stream.

    ``forward`` updates in training mode, and maps ``(..., num_features)`` to scores
    ``(..., max_rank)``. They are zero beyond the rank, so the next layer's shape is fixed.
    Gradients reach the input; the components are buffers. With ``num_streams``, the results are
    as wide as the largest rank, and zero beyond each stream's own.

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
        rank = checked_count("rank", rank, 0)
        max_rank = checked_count("max_rank", max_rank)
        super().__init__(num_features, max_rank=max(max_rank, rank or 0), **options)
        if rank is not None and rank > num_features:
            raise ValueError(f"rank={rank} exceeds num_features; use at most {num_features}.")
        if rank is not None and self.criterion != Criterion():
            raise ValueError("A fixed rank and a threshold contradict each other; give one.")
        self.fixed_rank, self.whiten, self.steady = rank, whiten, steady
        self.needs_components = True
        if steady:
            *streams, capacity, _ = self.basis.shape
            shape = (*streams, capacity, capacity)
            self._add_states({"rotation": (shape, double_dtype(self.basis.dtype))})

    @property
    def mean(self) -> Tensor:
        """``(num_features,)``."""
        buffers = self._read(Stream.flushed).buffers
        return self._delivered(buffers.running_mean.to(buffers.basis.dtype, copy=True))

    @property
    def units(self) -> Tensor:
        """What each column is divided by: 1, or with ``scale`` its deviation, 0 if constant."""
        return self._real(self._fresh()[0].units(self.scale))

    @property
    def components(self) -> Tensor:
        """Orthonormal rows ``(rank, num_features)``, whose signs persist across updates."""
        buffers, rank = self._fresh()
        rows = turned(buffers, buffers.basis, rank)
        return self._delivered(rows * buffers.is_active(rank)[..., None])

    @property
    def explained_variance(self) -> Tensor:
        """The sample variance ``(rank,)`` along each component."""
        return self._real(self._variances() * unbiasing(self._view()))

    @property
    def leading_variances(self) -> Tensor:
        """The eigenvalues of every direction that is followed; the first ``rank`` are kept."""
        width = max(self._read(Stream.read).widths)
        return self._real(self.eigenvalues[..., :width] * unbiasing(self._view()))

    @property
    def explained_variance_ratio(self) -> Tensor:
        """Each component's share ``(rank,)`` of the total variance."""
        # The margin keeps the sum at most 1 after rounding.
        variances, margin = self._variances(), 1 + 4 * torch.finfo(self.basis.dtype).eps
        total = (self.trace.maximum(self.eigenvalues.sum(-1)) * margin).clamp_min(1e-300)
        return self._real(variances / total[..., None])

    def forward(self, x: Tensor) -> Tensor:
        if self.training and not torch.compiler.is_compiling():
            return self._learn_and_score(x)
        if self.training:
            self._observe(x, in_use=True)
        rows, buffers = self._batch(x), self._view()
        # Slicing to the rank would need it on the host, and in a compiled graph.
        dtype = precision_for(rows, self.basis.dtype)
        return Projection(buffers, self, self.max_rank, dtype).scores(rows)

    def transform(self, x: Any, *, rank: int | None = None) -> Tensor:
        """Scores ``(..., rank)`` of ``(..., num_features)``, without an update.

        ``rank`` takes another number of the leading directions than the present rank.
        """
        if is_on_disk(x):
            return torch.cat([self.transform(x[part], rank=rank) for part in row_slices(x)])
        rows = self._batch(x)
        return self._by_pieces(self._projection(rank, rows).scores, rows)

    def inverse_transform(self, scores: Any, *, rank: int | None = None) -> Tensor:
        """Rows ``(..., num_features)`` from scores ``(..., rank)`` or ``(..., max_rank)``."""
        scores = as_tensor(scores)
        projection, streams = self._projection(rank, scores), self.weight.shape
        count, given = projection.count, scores.shape[scores.ndim - len(streams) - 1 :]
        if given not in ((*streams, count), (*streams, self.max_rank)):
            axis = f" for each of {self.num_streams} streams" if streams else ""
            raise ValueError(
                f"Expected scores of width {count} or {self.max_rank}{axis}, but got shape "
                f"{tuple(scores.shape)}; the rank may have changed since they were made."
            )
        return projection.rows(scores[..., :count])

    def reconstruct(self, x: Any) -> Tensor:
        """The projection of ``(..., num_features)`` on the mean and the components."""
        x = self._batch(x)
        scores = self.transform(cast(x, precision_for(x, self._view().basis.dtype)))
        return like(self.inverse_transform(scores), x)

    def impute(self, x: Any) -> Tensor:
        """``(..., num_features)`` with NaN and masked entries replaced by their expected values."""
        given = self._batch(x if checksums(x) else with_nan(x)).to_dense()
        if not (given.is_floating_point() or given.is_complex()):
            return given
        imputer = Imputer(self._fresh()[0], self.scale)
        return self._by_pieces(lambda rows: imputed(imputer, rows, self.weight.ndim), given)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, rank={self.fixed_rank}, whiten={self.whiten}"

    @outside_graphs
    def _learn_and_score(self, x: Tensor) -> Tensor:
        notes, is_again = self._notes, is_recomputation()
        taken = None if is_again else self._update(x, None, True)
        rows, buffers = self._batch(x) if taken is None else taken, self._view()
        if notes.projection is None or not is_again:
            dtype = precision_for(rows, buffers.basis.dtype)
            notes.projection = notes.derived(buffers, (dtype, self.whiten), self._to_rank, dtype)
        projection: Projection = notes.projection
        scores, lacking = projection.scores(rows), self.max_rank - projection.count
        return torch.constant_pad_nd(scores, (0, lacking)) if lacking else scores

    def _to_rank(self, dtype: torch.dtype) -> Projection:
        """The quickest way to the scores of rows that have been checked."""
        buffers = self._view()
        if buffers.streams or not is_free_to_read(buffers.basis):
            return Projection(buffers, self, self.max_rank, dtype)
        projection = Projection(buffers, self, buffers.rank_bound(self.max_rank), dtype, False)
        is_small = self.num_features * self.max_rank <= _PADDED_ENTRIES
        return (
            projection.padded(self.max_rank) if is_small and not self.skip_invalid else projection
        )

    def _batch(self, x: Any) -> Tensor:
        rows, problem = self._checked(x)
        if problem:
            raise ValueError(problem)
        return rows

    def _fresh(self) -> tuple[Buffers, int]:
        """The buffers, brought up to date, and the largest rank."""
        rank = max(self._read(Stream.read).ranks)
        return self._view(), rank

    def _real(self, values: Tensor) -> Tensor:
        return self._delivered(values.to(self.basis.dtype.to_real()))

    def _variances(self) -> Tensor:
        buffers, rank = self._fresh()
        values = buffers.eigenvalues
        if self.steady:
            values = (squared(buffers.rotation[..., :rank, :]) @ values[..., None])[..., 0]
        return values[..., :rank] * buffers.is_active(rank)

    def _projection(self, rank: int | None, given: Tensor) -> Projection:
        rank = checked_count("rank", rank, 0)
        status = self._read(Stream.read)
        if status.rows and not status.estimated:
            self.notices.give("no estimate")
        if (
            rank is not None
            and rank > min(status.widths)
            and rank > (held := self._read(Stream.widen, rank))
        ):
            raise ValueError(f"rank={rank} exceeds the directions held; use at most {held}.")
        count, dtype = (
            max(status.ranks) if rank is None else rank,
            precision_for(given, self.basis.dtype),
        )
        return Projection(self._view(), self, count, dtype, rank is None and bool(self.weight.ndim))

    def _by_pieces(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A map of rows, for which a large ``x`` is not cast at once."""
        if x.layout != torch.strided:
            return function(x)
        shape = self.running_mean.shape
        pieces = dense_pieces(x.reshape(-1, shape.numel()), _LEAST_PIECE)
        parts = [function(piece.view(-1, *shape)) for piece in pieces]
        result = parts[0] if len(parts) == 1 else torch.cat(parts)
        return result.reshape(*x.shape[:-1], result.shape[-1])
