"""A solver's answer, in the working operator's units."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .gaps import Gaps
from .measure import Measure


@dataclass
class Finding:
    """Tensors are ``(batch, 1)``. What few callers need is computed on demand."""

    count: Tensor
    low: Tensor
    high: Tensor
    threshold: Tensor
    has_gap: Tensor
    converged: Tensor
    gaps: Gaps
    measure: Callable[[], Measure]
    #: The leading eigenvectors ``(batch, size, at most n)``, if the solver has them.
    vectors: Callable[[int], Tensor] | None = None

    @staticmethod
    def resolved(
        rank: Tensor, threshold: Tensor, gaps: Gaps, measure: Callable[[], Measure]
    ) -> "Finding":
        """A rank that was counted one eigenvalue at a time."""
        has_gap = (gaps.found & (gaps.rank == rank)).any(-1, keepdim=True)
        converged = torch.ones_like(has_gap)
        return Finding(rank.double(), rank, rank, threshold, has_gap, converged, gaps, measure)
