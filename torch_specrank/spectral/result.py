"""The result of :func:`estimate_rank`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .density import SpectralDensity
from .finding import Finding
from .measure import Measure
from .working import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Gap(NamedTuple):
    """``rank`` singular values lie at or above ``high``, and none between ``low`` and ``high``."""

    rank: int
    low: float
    high: float


@dataclass
class _Kept:
    measure: Measure

    def __call__(self) -> Measure:
        return self.measure


class RankEstimate:
    """A rank, and how sure it is. Tensors have the matrix's batch shape and device.

    Attributes:
        rank: the estimate, as int64. ``int(estimate)`` gives it for a single matrix.
        count: the same before rounding.
        interval: ``(low, high)``, which holds the true count at 95%. Both equal ``rank`` where
            the singular values were resolved one by one.
        threshold: the singular value above which the count is taken.
        has_gap: whether the threshold lies in a gap of the spectrum.
        converged: false where the budget, or the precision, ran out first.
        matvecs: products of the working operator with one vector; 0 for a dense solver.

    Example:
        >>> estimate = sr.estimate_rank(torch.diag(torch.tensor([5.0, 4, 0, 0, 0])))
        >>> estimate
        Rank 2 of 5 (exact), in a gap at singular value 1.
        >>> estimate.gaps
        [Gap(rank=2, low=0.0, high=4.0)]
    """

    def __init__(
        self,
        solution: Callable[[], tuple[Finding, Scale]],
        shape: tuple[int, ...],
        dtype: torch.dtype,
        matvecs: int,
        by_rule: bool,
        rank: Tensor | None = None,
    ) -> None:
        """With ``rank`` given, ``solution`` is not called until something else is asked for."""
        self._solve, self._by_rule = solution, by_rule
        self._size, self._dtype = min(shape[-2:]), dtype.to_real()
        if rank is None:
            rank = self._finding.count.round().long().reshape(shape[:-2])
        self.rank = rank
        self.matvecs = matvecs

    @cached_property
    def _finding(self) -> Finding:
        finding, self._scale = self._solve()
        del self._solve
        # The eigenvectors would keep the Krylov basis alive.
        return replace(finding, vectors=None)

    @cached_property
    def count(self) -> Tensor:
        return self._finding.count.reshape(self.rank.shape).to(self._dtype)

    @cached_property
    def interval(self) -> tuple[Tensor, Tensor]:
        return self._finding.low.reshape(self.rank.shape), self._finding.high.reshape(
            self.rank.shape
        )

    @cached_property
    def threshold(self) -> Tensor:
        threshold = self._finding.threshold
        return self._scale.to_singular(threshold).reshape(self.rank.shape).to(self._dtype)

    @cached_property
    def has_gap(self) -> Tensor:
        return self._finding.has_gap.reshape(self.rank.shape)

    @cached_property
    def converged(self) -> Tensor:
        return self._finding.converged.reshape(self.rank.shape)

    @cached_property
    def gaps(self) -> list[Any]:
        """Every gap seen, from the top down, as ``(rank, low, high)``; nested like the batch."""
        gaps = self._finding.gaps
        low, high = (self._scale.to_singular(end.clamp_min(0)) for end in (gaps.below, gaps.above))
        nested: list[Any] = [[] for _ in gaps.found]
        columns = (values[gaps.found].tolist() for values in (gaps.rank, low, high))
        for member, *gap in zip(gaps.found.nonzero()[:, 0].tolist(), *columns, strict=True):
            nested[member].append(Gap(*gap))
        for extent in reversed(self.rank.shape):
            nested = [nested[start : start + extent] for start in range(0, len(nested), extent)]
        return list(nested[0])

    @cached_property
    def density(self) -> SpectralDensity:
        """The density of the singular values, from the same products."""
        measure = self._finding.measure()
        return SpectralDensity(measure, self._scale, self.rank.shape, self._dtype, "singular value")

    def plot(self, ax: "Axes | None" = None, *, index: int = 0) -> "Axes":
        """Draw the density with the threshold and its gap; ``index`` picks from a batch."""
        from ..plot import plot_estimate

        return plot_estimate(self, ax, index=index)

    def plot_probes(self, ax: "Axes | None" = None, *, index: int = 0) -> "Axes":
        """Draw each probe's count and their running average."""
        from ..plot import plot_probes

        return plot_probes(self, ax, index=index)

    def __getstate__(self) -> dict[str, Any]:
        # What is computed on demand can't be pickled until it has been.
        finding = self._finding
        return {**vars(self), "_finding": replace(finding, measure=_Kept(finding.measure()))}

    def __int__(self) -> int:
        if self.rank.numel() != 1:
            raise TypeError(f"This holds {self.rank.numel()} ranks; read them from .rank.")
        return int(self.rank)

    __index__ = __int__

    def __repr__(self) -> str:
        spent = "" if self.converged.all() else " The budget or the precision ran out first."
        if self.rank.numel() != 1:
            span = f"from {int(self.rank.min())} to {int(self.rank.max())} of {self._size}"
            gapped = f"{int(self.has_gap.sum())} with a gap"
            return f"Ranks {span} for {self.rank.numel()} matrices, {gapped}.{spent}"
        low, high = map(int, self.interval)
        sure = "exact" if low == high else f"95% interval {low} to {high}"
        start, threshold = f"Rank {int(self)} of {self._size} ({sure})", float(self.threshold)
        if self.has_gap:
            return f"{start}, in a gap at singular value {threshold:.4g}.{spent}"
        if not self._by_rule:
            return f"{start} above singular value {threshold:.4g}, not in a gap.{spent}"
        where = f"a knee at singular value {threshold:.4g}" if high else "nothing stands out"
        return f"{start}: no gap, {where}. Set atol, rtol or energy to choose a threshold.{spent}"
