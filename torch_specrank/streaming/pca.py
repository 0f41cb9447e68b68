"""Principal components of a stream, as many as its rank."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..arguments import checked_count
from ..operators.convert import as_tensor
from ..operators.precision import cast, compute_dtype, double_dtype, squared
from ..rules.criterion import Criterion
from .adaptive_rank import AdaptiveRank
from .batches import checksums, dense_pieces, is_on_disk, row_slices
from .covariance import full
from .estimation import store
from .preprocessing.missing import Imputer, with_nan
from .projection import Projection, directions, imputed, like, precision_for, restored, turned
from .state import State, bessel_factor
from .stateful import is_recomputation, may_be_checkpointed, outside_graphs

# For activation checkpointing: the most forwards that are remembered, and their most entries.
_MOST_FORWARDS, _MOST_REMEMBERED = 64, 2**24


class StreamingPCA(AdaptiveRank):
    """Randomized streaming PCA whose number of components follows the stream.

    ``forward`` updates in training mode, and maps ``(..., num_features)`` to scores
    ``(..., max_rank)``. They are zero beyond the rank, so the next layer's shape is fixed.
    Gradients reach the input; the components are buffers. With ``num_streams``, the results are
    as wide as the largest rank, and zero beyond each stream's own.

    Behind layers that train, the main components are too few. So there, unless you name a rule, it
    keeps all that white noise doesn't explain and some spare directions, and its rank never falls.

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

    steady, _has_scores = False, True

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
        if rank is not None and rank < self.min_rank:
            raise ValueError(f"rank={rank} is under min_rank={self.min_rank}; give one of them.")
        self.fixed_rank, self.whiten, self.steady = rank, whiten, steady
        self.is_rule_open = rank is None and self.criterion == Criterion() and "rule" not in options
        self.needs_components = True
        if steady:
            *streams, capacity, _ = self.basis.shape
            shape = (*streams, capacity, capacity)
            self._add_states({"rotation": (shape, double_dtype(self.basis.dtype))})

    @property
    def mean(self) -> Tensor:
        """``(num_features,)``."""
        read = self._read(lambda state: state.running_mean.clone(), needs_estimate=False)
        return self._delivered(read.to(self.basis.dtype))

    @property
    def units(self) -> Tensor:
        """What each column is divided by: 1, or with ``scale`` its deviation, 0 if constant."""
        return self._real(lambda state: state.units(self.scale))

    @property
    def components(self) -> Tensor:
        """Orthonormal rows ``(rank, num_features)``, whose signs persist across updates."""

        def read(state: State) -> Tensor:
            rank = max(state.counts("current_rank"))
            return turned(state, state.basis, rank) * state.is_component(rank)[..., None]

        return self._delivered(self._read(read))

    @property
    def explained_variance(self) -> Tensor:
        """The sample variance ``(rank,)`` along each component."""
        return self._real(lambda state: _variances(state) * bessel_factor(state))

    @property
    def leading_variances(self) -> Tensor:
        """The eigenvalues of every direction that is followed; the first ``rank`` are kept."""
        return self._real(
            lambda state: (
                state.eigenvalues[..., : max(state.counts("width"))] * bessel_factor(state)
            )
        )

    @property
    def explained_variance_ratio(self) -> Tensor:
        """Each component's share ``(rank,)`` of the total variance."""

        def read(state: State) -> Tensor:
            margin = 1 + 4 * torch.finfo(state.basis.dtype).eps  # keeps the rounded sum at most 1
            total = margin * state.trace.maximum(state.eigenvalues.sum(-1))
            return _variances(state) / total.clamp_min(1e-300)[..., None]

        return self._real(read)

    def forward(self, x: Tensor) -> Tensor:
        is_traced, may_wait = torch.compiler.is_compiling(), self._may_wait(x)
        if is_traced and self.training and may_wait and torch.compiler.is_dynamo_compiling():
            return self._forward_outside_graphs(x)
        learns = self.training and (is_traced or not is_recomputation())
        rows = self._learn(x, None, True, may_wait) if learns else None
        rows = self._batch(x) if rows is None else rows
        if self.training and not learns and self._cache.forwards:
            return _recalled(self._cache.forwards, rows)(rows)
        dtype = precision_for(rows, self._dtype())
        if is_traced or torch._C._is_tracing() or torch._C._are_functorch_transforms_active():
            return Projection(self._eval_model(), self, self.max_rank, dtype, False)(rows)
        with self._cache.lock:
            projection = self._cached(self._cache.models, self._scorer, dtype, self.whiten)
        if self.training and may_be_checkpointed():
            self._remember(rows, projection)
        return projection(rows)

    _forward_outside_graphs = outside_graphs(forward)

    def transform(self, x: Any, *, rank: int | None = None) -> Tensor:
        """Scores ``(..., rank)`` of ``(..., num_features)``, without an update.

        ``rank`` takes another number of the leading directions than the present rank.
        """
        rank = checked_count("rank", rank, 0)
        if is_on_disk(x):
            with self._cache.lock:
                return torch.cat([self.transform(x[part], rank=rank) for part in row_slices(x)])
        rows = self._batch(x)

        def read(state: State) -> Projection:
            count, dtype = self._count(state, rank), precision_for(rows, state.basis.dtype)
            return Projection(state, self, count, dtype, True, keeps_all=rank is not None)

        return self._by_pieces(self._read(read), rows)

    def inverse_transform(self, scores: Any, *, rank: int | None = None) -> Tensor:
        """Rows ``(..., num_features)`` from scores ``(..., rank)`` or ``(..., max_rank)``."""
        scores, rank = as_tensor(scores), checked_count("rank", rank, 0)

        def read(state: State) -> tuple[Tensor, Tensor]:
            count, dtype = self._count(state, rank), precision_for(scores, state.basis.dtype)
            loadings = directions(state, self, count, dtype, 1, keeps_all=rank is not None)
            return loadings, state.running_mean.to(dtype, copy=True)

        loadings, mean = self._read(read)
        *streams, count, _ = loadings.shape
        if scores.shape[-len(streams) - 1 :] not in ((*streams, count), (*streams, self.max_rank)):
            axis = f" for each of {self.num_streams} streams" if streams else ""
            raise ValueError(
                f"Expected scores of width {count} or {self.max_rank}{axis}, but got shape "
                f"{tuple(scores.shape)}; the rank may have changed since they were made."
            )
        return restored(scores[..., :count], loadings, mean)

    def reconstruct(self, x: Any) -> Tensor:
        """The projection of ``(..., num_features)`` on the mean and the components."""
        return self._reconstruct(self._batch(x))

    def impute(self, x: Any) -> Tensor:
        """``(..., num_features)`` with NaN and masked entries replaced by their expected values."""
        given = self._batch(x if checksums(x) else with_nan(x)).to_dense()
        if not (given.is_floating_point() or given.is_complex()):
            return given
        imputer = self._read(lambda state: Imputer(state, self.scale, True))
        return self._by_pieces(partial(imputed, imputer, stream_axes=self.width.ndim), given)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, rank={self.fixed_rank}, whiten={self.whiten}"

    @outside_graphs
    def _reconstruct(self, x: Tensor) -> Tensor:
        with self._cache.lock:  # both ways must see the same components
            scores = self.transform(cast(x, precision_for(x, self._dtype())))
            return like(self.inverse_transform(scores), x)

    def _remember(self, rows: Tensor, projection: Projection) -> None:
        """A checkpoint's second forward must score as its first did, which is found by its rows."""
        forwards = self._cache.forwards
        forwards.append((_fingerprint(rows), projection))
        entries = self.num_features * self.max_rank * (self.num_streams or 1)
        if len(forwards) > min(_MOST_FORWARDS, max(_MOST_REMEMBERED // entries, 2)):
            forwards.popleft()

    def _scorer(self, dtype: torch.dtype, _whiten: bool) -> Projection:
        """What ``forward`` scores with: in training, the last estimate."""
        may_wait = self.training and self.every != "manual" and not self.basis.is_meta
        return Projection(self._eval_model(), self, self.max_rank, dtype, may_wait)

    def _batch(self, x: Any) -> Tensor:
        rows, problem = self._checked(x)
        if problem:
            raise ValueError(problem)
        return rows

    def _real(self, read: Callable[[State], Tensor]) -> Tensor:
        return self._delivered(self._read(read).to(self.basis.dtype.to_real()))

    def _count(self, state: State, rank: int | None) -> int:
        """How many directions to project on. The draft is widened to hold them, if it can be."""
        has_estimate = state.number("rows_estimated") > 0
        if state.number("samples_seen") and not has_estimate:
            state.warnings += ("no estimate",)
        if rank is None:
            return max(state.counts("current_rank"))
        if rank > min(state.counts("width")) and state.is_full and has_estimate:
            store(state, full.all_eigenpairs(state, self, True), state.counts("current_rank"))
        if rank > (held := min(state.counts("width"))):
            raise ValueError(f"rank={rank} exceeds the directions held; use at most {held}.")
        return rank

    def _by_pieces(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A map of rows, for which a large ``x`` is not cast at once."""
        if x.layout != torch.strided:
            return function(x)
        shape = self.running_mean.shape
        pieces = dense_pieces(x.reshape(-1, shape.numel()))
        parts = [function(piece.view(-1, *shape)) for piece in pieces]
        result = parts[0] if len(parts) == 1 else torch.cat(parts)
        return result.reshape(*x.shape[:-1], result.shape[-1])


def _variances(state: State) -> Tensor:
    """Along each component, without Bessel's correction."""
    values, rank = state.eigenvalues, max(state.counts("current_rank"))
    if state.is_steady:
        values = (squared(state.rotation[..., :rank, :]) @ values[..., None])[..., 0]
    return values[..., :rank] * state.is_component(rank)


def _fingerprint(rows: Tensor) -> Tensor:
    """A copy of some entries, spread over the batch."""
    entries = (
        rows.detach() if rows.layout == torch.strided else rows.detach().to_sparse_csr().values()
    )
    return (
        entries.clone()
        if entries.numel() <= 4096
        else entries.flatten()[:: entries.numel() // 97].clone()
    )


def _recalled(forwards: Any, rows: Tensor) -> Projection:
    """The projection of the latest forward with these rows, which may have been rounded anew."""
    wanted = _fingerprint(rows).to(compute_dtype(rows.dtype)).nan_to_num(0.0, 0.0, 0.0)
    for at in reversed(range(len(forwards))):
        known, projection = forward = forwards[at]
        if known.shape == wanted.shape:
            distance = torch.dist(known.to(wanted.dtype).nan_to_num(0.0, 0.0, 0.0), wanted)
            if distance <= 1e-3 * torch.linalg.vector_norm(wanted):
                del forwards[at]
                forwards.appendleft(forward)  # an earlier one with the same rows comes next
                return projection  # type: ignore[no-any-return]
    raise RuntimeError(
        f"A checkpoint runs this module again on rows that none of its last {len(forwards)} "
        "forwards had; call backward sooner, or keep the module out of the checkpoint."
    )
