"""Principal components of a stream, as many as its rank."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ..arguments import Seed, checked_count
from ..operators.convert import as_tensor
from ..operators.precision import cast, compute_dtype, double_dtype, squared
from ..rank.strategy import Method
from ..rules.breadth import Breadth
from ..rules.criterion import Capped, Criterion, Rule
from .adaptive_rank import AdaptiveRank, Form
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
        min_rank: the rank is at least this, from the first estimate on.
        half_life: in rows, whatever the batch size. ``None`` never forgets.
        num_streams: follow that many streams at once, in rows ``(..., num_streams, num_features)``.
        rule: what the rank counts, as in :func:`estimate_rank`. ``None`` is ``"auto"``, but for
            the case above.
        atol, rtol, energy, variance: a threshold on the covariance, in place of a rule.
        scale: bring each column to unit variance, by its running deviation.
        allow_nan: take NaN and masked entries for missing; see :meth:`impute`.
        covariance, method, every, distributed: how and when the rank is estimated, as in
            :class:`AdaptiveRank`.
        skip_invalid, robust, autocorrelated, detect_changes: for streams with faults, outliers,
            memory and sudden changes, as there.
        seed: of the private random generator.
        device, dtype: of the components, which are never narrower than float32.

    Raises:
        ValueError: if an argument is out of range, or ``rank`` comes with a threshold.

    References:
        Halko, Martinsson and Tropp (2011) for the components, and Tipping and Bishop (1999) for
        missing values. See also :class:`AdaptiveRank`.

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
        min_rank: int = 0,
        half_life: float | None = None,
        num_streams: int | None = None,
        covariance: Form = "auto",
        method: Method = "auto",
        every: int | Literal["manual"] | None = None,
        distributed: bool = False,
        atol: float | None = None,
        rtol: float | None = None,
        energy: float | None = None,
        variance: float | None = None,
        rule: Rule | Capped | Breadth | None = None,
        scale: bool = False,
        allow_nan: bool = False,
        skip_invalid: bool = False,
        robust: bool = False,
        autocorrelated: bool = False,
        detect_changes: bool = False,
        seed: Seed = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        rank = checked_count("rank", rank, 0)
        max_rank = checked_count("max_rank", max_rank)
        super().__init__(
            num_features,
            max_rank=max(max_rank, rank or 0),
            min_rank=min_rank,
            half_life=half_life,
            num_streams=num_streams,
            covariance=covariance,
            method=method,
            every=every,
            distributed=distributed,
            atol=atol,
            rtol=rtol,
            energy=energy,
            variance=variance,
            rule="auto" if rule is None else rule,
            scale=scale,
            allow_nan=allow_nan,
            skip_invalid=skip_invalid,
            robust=robust,
            autocorrelated=autocorrelated,
            detect_changes=detect_changes,
            seed=seed,
            device=device,
            dtype=dtype,
        )
        if rank is not None and rank > num_features:
            raise ValueError(f"rank={rank} exceeds num_features; use at most {num_features}.")
        if rank is not None and self.criterion != Criterion():
            raise ValueError("A fixed rank and a threshold contradict each other; give one.")
        if rank is not None and rank < self.min_rank:
            raise ValueError(f"rank={rank} is under min_rank={self.min_rank}; give one of them.")
        self.fixed_rank, self.whiten, self.steady = rank, whiten, steady
        self.is_rule_open = rank is None and self.criterion == Criterion() and rule is None
        self.needs_components = True
        if steady:
            *streams, capacity, _ = self.basis.shape
            shape = (*streams, capacity, capacity)
            self._add_states({"rotation": (shape, double_dtype(self.basis.dtype))})

    @property
    def mean(self) -> Tensor:
        """The running mean ``(num_features,)``."""
        read = self._read(lambda state: state.running_mean.clone(), needs_estimate=False)
        return self._delivered(read.to(self.basis.dtype))

    @property
    def units(self) -> Tensor:
        """Each column's divisor, which is 1; or with ``scale`` its deviation, 0 if constant."""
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
        """Learn from the rows in training mode, and score them.

        Args:
            x: rows ``(..., num_features)``.

        Returns:
            Scores ``(..., max_rank)``, which are zero beyond the rank.

        Raises:
            ValueError: if the rows have another width, or hold NaN or infinity, unless the module
                allows or skips that. The state stays as it was.
        """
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
        """Score rows, without learning from them.

        Args:
            x: rows ``(..., num_features)``, dense, sparse or on disk.
            rank: another number of the leading directions than the present rank.

        Returns:
            Scores ``(..., rank)``.

        Raises:
            ValueError: if the rows have another width, or ``rank`` exceeds the directions held.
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
        """The rows that scores stand for.

        Args:
            scores: ``(..., rank)`` or ``(..., max_rank)``.
            rank: as it was given to :meth:`transform`.

        Returns:
            Rows ``(..., num_features)``.

        Raises:
            ValueError: if the scores have another width, as they do once the rank has changed.
        """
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
        """Project rows on the mean and the components.

        Args:
            x: rows ``(..., num_features)``.

        Returns:
            The nearest rows that those span, in the shape of ``x``.

        Raises:
            ValueError: if the rows have another width.
        """
        return self._reconstruct(self._batch(x))

    def impute(self, x: Any) -> Tensor:
        """Fill in what is missing, without learning from it.

        Args:
            x: rows ``(..., num_features)``, with NaN or a mask for what is missing.

        Returns:
            The same, with each such entry replaced by its expected value.

        Raises:
            ValueError: if the rows have another width.
        """
        given = self._batch(x if checksums(x) else with_nan(x)).to_dense()
        if not (given.is_floating_point() or given.is_complex()):
            return given
        imputer = self._read(lambda state: Imputer(state, self.scale, True))
        return self._by_pieces(partial(imputed, imputer, stream_axes=self.width.ndim), given)

    def extra_repr(self) -> str:
        """The arguments that ``print`` shows."""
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
