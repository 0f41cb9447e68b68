"""A module that follows the rank of a stream."""

import math
import warnings
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.convert import as_tensor
from ..operators.implicit import Operator
from ..operators.precision import compute_dtype, without_autocast
from ..spectral.criterion import Criterion, Method, Rule, check_count
from ..spectral.estimate import estimate_rank
from ..spectral.exact import threshold_after
from ..spectral.finding import Finding
from ..spectral.gaps import gaps_between
from ..spectral.quadrature import GaussMeasure
from ..spectral.result import RankEstimate
from ..spectral.rules import rule_threshold
from ..spectral.solve import Settings
from ..spectral.working import Scale
from .choice import Spectrum
from .increment import Increment, InvalidBatchError, Weights, batch_increment
from .sketch import Sketch, absorb, shard_increment
from .state import Stateful, is_recomputation

_WHOLE_COVARIANCE_FEATURES = 96
_LEAST_SPARE = 12
_FIRST_GUESS = 22


class MaxRankWarning(UserWarning):
    """The rank of a stream has reached the module's ``max_rank``."""


def _width_for(rank: int) -> int:
    """Spare directions keep the last components accurate, and let new ones in."""
    return rank + max(_LEAST_SPARE, rank // 2)


class AdaptiveRank(Stateful):
    """Follows the rank of the covariance of the rows that pass through it.

    In training mode ``forward`` observes ``x`` of shape ``(..., num_features)``. It always returns
    ``x`` itself, so the module fits anywhere in a network.

    Args:
        num_features: the width of a row.
        max_rank: the rank stops here, with one warning. It is capped at ``num_features``.
        half_life: in rows, whatever the batch size. ``None`` never forgets.
        method: which of :func:`estimate_rank`'s methods counts the sketch's eigenvalues.
        distributed: sum each update over the default process group, so that all workers hold
            one state. All must then call ``update`` together; a batch may be empty.
        atol, rtol, energy, variance, rule: the threshold, on the covariance, as in
            :func:`estimate_rank`. By default, the components that stand out of the noise.
        skip_invalid: pass over a batch with NaN, infinity or the wrong width, rather than raise.
        seed: of the private random generator.
        device, dtype: of the sketch, which is never narrower than float32.

    Example:
        >>> tracker, mixing = sr.AdaptiveRank(200), torch.randn(7, 200)
        >>> for _ in range(4):
        ...     x = tracker(torch.randn(64, 7) @ mixing + torch.randn(64, 200))
        >>> tracker.rank
        7
    """

    running_mean: Tensor
    basis: Tensor
    eigenvalues: Tensor
    trace: Tensor
    lost_variance: Tensor
    weight: Tensor
    squared_weight: Tensor
    samples_seen: Tensor
    width: Tensor
    current_rank: Tensor

    def __init__(
        self,
        num_features: int,
        *,
        max_rank: int = 64,
        half_life: float | None = None,
        method: Method = "auto",
        distributed: bool = False,
        atol: float | None = None,
        rtol: float | None = None,
        energy: float | None = None,
        variance: float | None = None,
        rule: Rule = "auto",
        skip_invalid: bool = False,
        seed: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(device)
        check_count("num_features", num_features)
        check_count("max_rank", max_rank)
        Settings(method)
        if half_life is not None and not 0 < half_life < math.inf:
            raise ValueError(f"half_life must be a positive number or None, but is {half_life}.")
        self._criterion = Criterion(atol, rtol, energy, variance, rule)
        self.num_features, self.max_rank = int(num_features), int(min(max_rank, num_features))
        self.half_life, self.method, self.distributed = half_life, method, distributed
        self.skip_invalid, self.seed = skip_invalid, seed
        self._warned = False
        # Shapes never change, since DDP copies buffers between workers without checking them.
        few = num_features <= _WHOLE_COVARIANCE_FEATURES
        capacity = num_features if few else min(num_features, _width_for(self.max_rank))
        precision = compute_dtype(dtype or torch.get_default_dtype())
        self.add_state("basis", (capacity, num_features), precision)
        self.add_state("running_mean", (num_features,), torch.float64)
        self.add_state("eigenvalues", (capacity,), torch.float64)
        for name in ("trace", "lost_variance", "weight", "squared_weight"):
            self.add_state(name, (), torch.float64)
        for name in ("samples_seen", "width", "current_rank"):
            self.add_state(name, (), torch.int64)

    @property
    def rank(self) -> int:
        """The present rank."""
        return int(self.current_rank)

    def forward(self, x: Tensor) -> Tensor:
        if self.training:
            self._observe(x)
        return x

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _observe(self, x: Tensor) -> None:
        if not is_recomputation():
            self.update(x)

    @torch.no_grad()
    def update(self, x: Any) -> None:
        """Take in rows ``(..., num_features)``, dense or sparse, in either mode.

        A batch that raises leaves the state as it was.
        """
        shared = self.distributed and dist.is_available() and dist.is_initialized()
        old = self._sketch()
        with without_autocast(self.basis.device):
            try:
                increment = batch_increment(
                    as_tensor(x),
                    self.running_mean,
                    old.trace,
                    old.weights,
                    self.half_life,
                    self.basis.dtype,
                    dist.group.WORLD if shared else None,
                )
            except InvalidBatchError:
                if not self.skip_invalid:
                    raise
                return
            if increment is not None:
                self._absorb(old, increment, self.rank)

    @torch.no_grad()
    def merge(self, other: "AdaptiveRank") -> None:
        """Add the rows that ``other`` has seen, as if both streams had run side by side."""
        if not isinstance(other, AdaptiveRank) or other.num_features != self.num_features:
            raise ValueError(f"Only a module of {self.num_features} features can be merged in.")
        if other.half_life != self.half_life:
            raise ValueError("The two modules differ in half_life; give them the same.")
        if other.samples_seen:
            mine = self._sketch()
            increment = shard_increment(
                mine, self.running_mean, other._sketch(), other.running_mean
            )
            with without_autocast(self.basis.device):
                self._absorb(mine, increment, max(self.rank, other.rank))

    def reset(self) -> None:
        """Forget every row."""
        for name, buffer in self.named_buffers():
            if name != "format_version":
                buffer.zero_()
        self._warned = False

    def estimate(self) -> RankEstimate:
        """The present rank with its threshold, gaps and density, in variances."""
        if not self.samples_seen:
            raise ValueError("The module has seen no data yet; call update(x) first.")
        sketch, rank = self._sketch(), self.current_rank.reshape(1, 1).clone()
        values = sketch.all_values()[None] * self._unbiasing()
        floor = torch.full_like(values[:, :1], self._spectrum(sketch, self.running_mean).floor)
        gaps = gaps_between(values[:, : len(sketch.values)], floor)
        finding = Finding.resolved(
            rank,
            threshold_after(values, rank),
            gaps,
            lambda: GaussMeasure(values.shape[-1], None, values),
        )
        scale, shape = (
            Scale(torch.ones_like(floor), torch.ones_like(floor)),
            (values.shape[-1],) * 2,
        )
        return RankEstimate(
            lambda: (finding, scale), shape, self.basis.dtype, 0, self._criterion.uses_rule
        )

    def extra_repr(self) -> str:
        return f"{self.num_features}, max_rank={self.max_rank}, half_life={self.half_life}"

    def _unbiasing(self) -> Tensor:
        """The factor from the weighted mean of squares to the sample variance."""
        freedom = self.weight.square() - self.squared_weight
        return torch.where(freedom > 0, self.weight.square() / freedom, 1.0)

    def _sketch(self) -> Sketch:
        width = int(self.width)
        weights = Weights(float(self.weight), float(self.squared_weight), int(self.samples_seen))
        trace, lost = float(self.trace), float(self.lost_variance)
        return Sketch(self.basis[:width], self.eigenvalues[:width], trace, weights, lost)

    def _spectrum(self, sketch: Sketch, mean: Tensor) -> Spectrum:
        values, eps = sketch.values.tolist(), torch.finfo(self.basis.dtype).eps
        of_offset = 1e-24 * float(mean @ mean)  # what centring constant data leaves
        floor = max(16 * max(eps, 1e-14) * values[0], of_offset, 1e-300)
        return Spectrum(values, sketch.trace, self.num_features, sketch.weights, floor, sketch.lost)

    def _width(self, rank: int) -> int:
        few = self.num_features <= _WHOLE_COVARIANCE_FEATURES
        return len(self.basis) if few else min(_width_for(rank), len(self.basis))

    def _absorb(self, old: Sketch, increment: Increment, expected_rank: int) -> None:
        # Widening means absorbing the batch again, so the first sketch is generous.
        needed = self._width(
            expected_rank if old.weights.rows else max(expected_rank, _FIRST_GUESS)
        )
        width = len(old.values) if needed <= len(old.values) <= needed + 8 else needed
        seed, start = self.seed + old.weights.rows, None
        while True:
            sketch = absorb(old, increment, width, seed, start)
            spectrum = self._spectrum(sketch, increment.mean)
            rank, candidates = self._choose_rank(sketch, spectrum)
            # A sketch too narrow for the rank would lose part of this batch for good.
            needed = self._width(candidates)
            if needed <= width + 2:
                break
            width, start = needed, sketch.basis
        if rank >= self.max_rank and self._warns_at_max_rank():
            self._warned = True
            warnings.warn(
                f"The rank has reached max_rank={self.max_rank}; raise max_rank to follow it on.",
                MaxRankWarning,
                stacklevel=4,
            )
        self.basis[:width], self.eigenvalues[:width] = sketch.basis, sketch.values
        if width < len(old.values):
            self.basis[width:], self.eigenvalues[width:] = 0, 0
        self.running_mean.copy_(increment.mean)
        self.trace.fill_(sketch.trace)
        self.lost_variance.fill_(sketch.lost)
        self.weight.fill_(sketch.weights.total)
        self.squared_weight.fill_(sketch.weights.squares)
        self.samples_seen.fill_(sketch.weights.rows)
        self.width.fill_(width)
        self.current_rank.fill_(min(rank, self.max_rank))

    def _warns_at_max_rank(self) -> bool:
        return not self._warned and self.max_rank < self.num_features

    def _choose_rank(self, sketch: Sketch, spectrum: Spectrum) -> tuple[int, int]:
        """The rank, and how many components the sketch should make room for."""
        low, high = self._supported_ranks(sketch, spectrum)
        # The rank stays put for as long as the spectrum supports it, so it doesn't flicker.
        rank = min(max(self.rank, low), high)
        if self.method not in ("auto", "exact") and rank:
            values = sketch.values
            operator = Operator(
                values[:, None].mul, len(values), dtype=values.dtype, device=values.device
            )
            threshold = float(threshold_after(values[None], values.new_tensor([[rank]]).long()))
            rank = int(estimate_rank(operator, atol=threshold, method=self.method, seed=self.seed))
        return rank, max(rank, high, spectrum.plateau() if self._criterion == Criterion() else 0)

    def _supported_ranks(self, sketch: Sketch, spectrum: Spectrum) -> tuple[int, int]:
        criterion = self._criterion
        if criterion.share is not None:
            power = 1 if criterion.energy is None else 2
            shares = (criterion.share, criterion.share + 0.01 * (1 - criterion.share))
            return spectrum.holding(shares[0], power), spectrum.holding(shares[1], power)
        if criterion.has_tolerance:
            weights = sketch.weights
            biased = 1 - weights.squares / weights.total**2
            threshold = max(
                (criterion.atol or 0) * biased, (criterion.rtol or 0) * spectrum.values[0]
            )
        elif criterion.rule != "auto":
            measure = GaussMeasure(self.num_features, None, sketch.all_values()[None])
            threshold = float(rule_threshold(measure, criterion.rule, self.num_features))
        else:
            return spectrum.automatic()
        return spectrum.above(threshold), spectrum.above(0.99 * threshold)
