"""A module that follows the rank of a stream."""

import math
import warnings
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..arguments import Seed, as_seed, check_count
from ..operators.convert import as_tensor
from ..operators.implicit import Operator
from ..operators.precision import compute_dtype, without_autocast
from ..operators.working import Scale
from ..rank.estimate import estimate_rank
from ..rank.finding import Answer, Finding
from ..rank.result import RankEstimate
from ..rank.strategy import Method, Settings
from ..rules.criterion import NAMED_RULES, Capped, Criterion, Rule
from ..rules.spectrum import Reason, Spectrum
from .increment import Increment, InvalidBatchError, Weights, batch_increment
from .sketch import Sketch, absorb, shard_increment
from .state import Stateful, is_recomputation
from .width import CHEAP_WIDTH, least_width, width_for, width_to_judge

_FIRST_GUESS = 22
# A component stays while it has this share of the evidence that it needed to join: by a named
# rule, and by a threshold.
_STAY_BY_RULE, _STAY_BY_THRESHOLD = 0.93, 0.99


class MaxRankWarning(UserWarning):
    """The rank of a stream has reached the module's ``max_rank``."""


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
            :func:`estimate_rank`. By default, the main components.
        scale: bring each column to unit variance, by its running deviation.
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

    FORMAT_VERSION = 2

    running_mean: Tensor
    running_var: Tensor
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
        rule: Rule | Capped = "auto",
        scale: bool = False,
        skip_invalid: bool = False,
        seed: Seed = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(device)
        check_count("num_features", num_features)
        check_count("max_rank", max_rank)
        Settings(method)
        if half_life is not None and not 0 < half_life < math.inf:
            raise ValueError(f"half_life must be a positive number or None, but is {half_life}.")
        self.criterion = Criterion(atol, rtol, energy, variance, rule)
        self.num_features, self.max_rank = int(num_features), int(min(max_rank, num_features))
        self.half_life, self.method, self.distributed = half_life, method, distributed
        self.scale, self.skip_invalid, self.seed = scale, skip_invalid, as_seed(seed)
        self._warned = False
        # Shapes never change, since DDP copies buffers between workers without checking them.
        few = num_features <= CHEAP_WIDTH
        capacity = num_features if few else min(num_features, width_for(self.max_rank))
        precision = compute_dtype(dtype or torch.get_default_dtype())
        self.add_state("basis", (capacity, num_features), precision)
        for name in ("running_mean", "running_var"):
            self.add_state(name, (num_features,), torch.float64)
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
        # Only an exact centring tells a constant column, which matters if each is looked at.
        exactly = self.scale or len(self.basis) == self.num_features
        with without_autocast(self.basis.device):
            try:
                increment = batch_increment(
                    as_tensor(x),
                    self.running_mean,
                    0.0 if exactly else old.trace,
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
        if (other.half_life, other.scale) != (self.half_life, self.scale):
            raise ValueError("The two modules differ in half_life or scale; give them the same.")
        if other.samples_seen:
            mine = self._sketch()
            increment = shard_increment(mine, other._sketch())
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
        sketch = deepcopy(self._sketch())
        spectrum, scale = sketch.spectrum(), _variance_scale(sketch)
        answer = Answer.of_rank(spectrum, self.rank)
        question = "rank" if self._is_fixed else self.criterion.question
        if not (self._is_fixed or self.criterion.share):
            (joins, reason), (_, held) = self._choices(sketch, spectrum)
            reason = "cap" if joins > self.max_rank else reason if joins == self.rank else held
            answer = answer._replace(reason=reason)
        finding = Finding([answer], [spectrum], scale)
        return RankEstimate(finding, question, (), self.basis.dtype, whole=spectrum.is_whole)

    def extra_repr(self) -> str:
        return f"{self.num_features}, max_rank={self.max_rank}, half_life={self.half_life}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if "running_var" not in self._buffers:
            self.criterion, self.scale = vars(self).pop("_criterion"), False
            self.add_state("running_var", (self.num_features,), torch.float64)
            with torch.inference_mode(self.format_version.is_inference()):
                self.running_var.copy_(self._migrated(self.state_dict())["running_var"])
                self.format_version.fill_(self.FORMAT_VERSION)

    def _migrated(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Format 1 had no column variances, so they are read off the sketch."""
        if not {"basis", "eigenvalues", "trace"} <= state.keys():
            return {}
        squares, values = state["basis"].double().square(), state["eigenvalues"]
        outside = (1 - squares.sum(0)).clamp_min(0)
        rest = (state["trace"] - values.sum()).clamp_min(0)
        return {"running_var": values @ squares + rest * outside / outside.sum().clamp_min(1)}

    @property
    def _is_fixed(self) -> bool:
        return False

    def _sketch(self) -> Sketch:
        width = int(self.width)
        weights = Weights(float(self.weight), float(self.squared_weight), int(self.samples_seen))
        basis, values = self.basis[:width], self.eigenvalues[:width]
        trace, lost = float(self.trace), float(self.lost_variance)
        return Sketch(
            basis, values, trace, weights, lost, self.running_mean, self.running_var, self.scale
        )

    def _fitting(self, width: int) -> int:
        return len(self.basis) if self.num_features <= CHEAP_WIDTH else min(width, len(self.basis))

    def _absorb(self, old: Sketch, increment: Increment, expected_rank: int) -> None:
        # Widening means absorbing the batch again, so the first sketch is generous.
        expected = width_for(
            expected_rank if old.weights.rows else max(expected_rank, _FIRST_GUESS)
        )
        least = least_width(self.criterion, increment.weights.rows)
        width = self._fitting(max(expected, least, len(old.values)))
        seed, start = self.seed + old.weights.rows, None
        while True:
            sketch = absorb(old, increment, width, seed, start)
            rank, needed = self._rank_and_width(sketch)
            # A sketch too narrow for the rank would lose part of this batch for good.
            if (needed := self._fitting(max(needed, least))) <= width + 2:
                break
            width, start = needed, sketch.basis
        width = needed if width > needed + 8 else width
        if rank > self.max_rank and not self._warned:
            self._warned = True
            warnings.warn(
                f"The rank has reached max_rank={self.max_rank}; raise max_rank to follow it on.",
                MaxRankWarning,
                stacklevel=4,
            )
        self.basis[:width], self.eigenvalues[:width] = sketch.basis[:width], sketch.values[:width]
        if width < len(old.values):
            self.basis[width:], self.eigenvalues[width:] = 0, 0
        self.running_mean.copy_(sketch.mean)
        self.running_var.copy_(sketch.variances)
        self.trace.fill_(sketch.trace)
        self.lost_variance.fill_(sketch.lost)
        self.weight.fill_(sketch.weights.total)
        self.squared_weight.fill_(sketch.weights.squares)
        self.samples_seen.fill_(sketch.weights.rows)
        self.width.fill_(width)
        self.current_rank.fill_(min(rank, self.max_rank))

    def _rank_and_width(self, sketch: Sketch) -> tuple[int, int]:
        """The rank, and how wide the sketch should be."""
        spectrum = sketch.spectrum()
        rank = self._held_rank(sketch, spectrum)
        if self.method not in ("auto", "exact") and rank:
            values = sketch.values
            operator = Operator(
                values[:, None].mul, len(values), dtype=values.dtype, device=values.device
            )
            threshold = spectrum.threshold_after(rank)
            rank = int(estimate_rank(operator, atol=threshold, method=self.method, seed=self.seed))
        return rank, max(width_for(rank), width_to_judge(spectrum, self.criterion))

    def _held_rank(self, sketch: Sketch, spectrum: Spectrum) -> int:
        """The rank stays put for as long as the spectrum supports it, so it doesn't flicker."""
        criterion, rank = self.criterion, self.rank
        if criterion.share is not None:
            shares = (criterion.share, 1 - _STAY_BY_THRESHOLD * (1 - criterion.share))
            joins, stays = sketch.holding(
                shares, 1 if criterion.energy is None else 2, spectrum.floor
            )
        else:
            choices = self._choices(sketch, spectrum)
            if (joins := next(choices)[0]) == rank:
                return rank
            stays, reason = next(choices)
            if reason in ("gap", "step", "zeros"):
                # Nothing speaks for the ranks between two steps.
                return rank if rank == stays else joins
        return max(min(rank, stays), joins)

    def _choices(self, sketch: Sketch, spectrum: Spectrum) -> Iterator[tuple[int, Reason]]:
        """The rank by the evidence that a component needs to join, and then to stay."""
        named = self.criterion.question in NAMED_RULES
        for margin in (1.0, _STAY_BY_RULE if named else _STAY_BY_THRESHOLD):
            (choice,) = self.criterion.choose([spectrum], _variance_scale(sketch), margin)
            yield spectrum.above(max(choice.threshold, spectrum.floor)), choice.reason


def _variance_scale(sketch: Sketch) -> Scale:
    """From the weighted mean of squares to the sample variance."""
    total, squares, _ = sketch.weights
    unbiasing = total**2 / (total**2 - squares) if total**2 > squares else 1.0
    return Scale.of([unbiasing], [1.0], sketch.values.device)
