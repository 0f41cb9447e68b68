"""The summary of a spectrum that the rules read. Every solver and every stream can give one.

It holds Python floats: on a small matrix or one update of a stream, a rule's hundred comparisons
would cost ten times the eigensolver as tensor operations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..density.measure import Measure
from ..density.quadrature import GaussMeasure
from ..operators.precision import gram_error
from .gaps import LARGEST_RANK_SHARE, SPACINGS, Step, count_above, middle, steps_between
from .noise import Sampling
from .paper import paper_threshold

#: A value within this many floors is zero. Products of float32 factors err by a few.
ZERO_FLOORS = 10
_TRACE_ERROR = 1e-6  # of a trace that was summed in float32

#: Where a threshold came from.
Reason = Literal[
    "gap", "zeros", "step", "edge", "median", "knee", "nothing", "floor", "given", "cap"
]


class Choice(NamedTuple):
    """A rule's answer: the rank is the number of values above ``threshold``."""

    threshold: float
    reason: Reason


class Bulk:
    """What takes the whole density of a batch to know. Each is computed if a rule asks for it."""

    def __init__(self, density: Callable[[], Measure]) -> None:
        self._density = density

    @cached_property
    def density(self) -> Measure:
        return self._density()

    @cached_property
    def sums(self) -> list[list[float]]:
        """Each member's sum of the eigenvalues, and of their squares."""
        sums = [self.density.power_sum(power).mean(1) for power in (1, 2)]
        return torch.stack(sums, 1).tolist()

    @cached_property
    def knees(self) -> list[float]:
        return paper_threshold(self.density, "slope", self.density.size)[:, 0].tolist()

    @cached_property
    def _staircase(self) -> tuple[Tensor, Tensor]:
        # Sixteen decades, in steps of 2%.
        levels = self.density.top * torch.logspace(0, -16, 2000, device=self.density.top.device)
        return levels.cpu(), self.density.above(levels).mean(1).cpu()

    def level(self, member: int, count: float) -> float:
        """The highest level that ``count`` eigenvalues exceed."""
        levels, counts = (rows[member] for rows in self._staircase)
        return float((levels * (counts >= count)).max())


@dataclass
class Spectrum:
    """One matrix's eigenvalues: a covariance's own, or the squared singular values of data."""

    #: The leading ones, descending. A sampled density may know only the first.
    values: list[float]
    #: How many there are in all.
    length: int
    #: The level under which a value may be rounding error.
    floor: float
    #: The data behind the matrix, if it is known to have any.
    sampling: Sampling | None
    bulk: Bulk
    member: int = 0
    #: For values that are not exact: how far down the first ``j + 1`` of them might really lie.
    #: Those beyond this list are only guesses.
    assured: list[float] | None = None
    #: The gaps that a sampled density shows beyond the values, on demand.
    sampled_gaps: Callable[[], list[Step]] = list

    @staticmethod
    def of_gram(values: Tensor, dtype: torch.dtype, sampling: Sampling) -> "Spectrum":
        """From all eigenvalues, descending and in float64, of a Gram matrix solved in ``dtype``."""
        bulk = Bulk(partial(GaussMeasure, len(values), None, values[None]))
        floor = gram_error(dtype) * float(values[0])
        return Spectrum(values.tolist(), len(values), floor, sampling, bulk)

    @property
    def is_whole(self) -> bool:
        return len(self.values) >= self.length

    @cached_property
    def size(self) -> int:
        """How many values are not zero merely for constant columns or too few samples."""
        if self.sampling is None:
            return self.length
        return min(self.length, self.sampling.features, self.sampling.freedom)

    @cached_property
    def trace(self) -> float:
        if self.is_whole:
            return sum(self.values)
        known = self.sampling and self.sampling.trace
        return known or self.bulk.sums[self.member][0]

    @cached_property
    def rests(self) -> list[float]:
        """The sum of each value and all after it, at the least."""
        beyond = 0.0 if self.is_whole else (1 - _TRACE_ERROR) * self.trace - sum(self.values)
        return list(accumulate(reversed(self.values), initial=max(beyond, 0.0)))[::-1]

    def above(self, threshold: float) -> int:
        """How many of the leading values exceed ``threshold``."""
        return count_above(self.values, threshold)

    def threshold_after(self, rank: int) -> float:
        """A threshold that exactly ``rank`` values exceed, ties aside."""
        following = self.values[rank] if rank < len(self.values) else 0.0
        return middle(following, self.values[max(rank - 1, 0)])

    def value(self, index: int) -> float:
        """The value at ``index``, from the density if it isn't among the leading ones."""
        known = self.values if self.assured is None else self.assured
        if index < len(known) and (known is self.values or known[index] > 0):
            return self.values[index]
        return self.bulk.level(self.member, index + 0.5)

    def over_noise(self, index: int) -> float:
        """A value over the edge that it and those after it would reach as white noise."""
        assert self.sampling is not None
        rest = self.rests[index]
        return self.values[index] / self.sampling.white_edge(rest, index) if rest else 0.0

    def above_noise(self, margin: float = 1.0) -> int:
        """The rank of the last leading value that white noise doesn't explain."""
        live = min(self.above(self.floor), self.size)
        return next((j for j in range(live, 0, -1) if self.over_noise(j - 1) > margin), 0)

    @cached_property
    def steps(self) -> list[Step]:
        """Every step that the solver vouches for, from the top down."""
        found = steps_between(self.values[: self.size], self.floor)
        if (sure := self.assured) is not None:
            found = [s for s in found if s.rank <= len(sure) and sure[s.rank - 1] >= s.below]
        # A sampled count may miss the zeros that say nothing by its probes' error.
        end = self.size - 2 * self.size**0.5 * (self.size < self.length)
        start = len(self.values) - SPACINGS
        return found + [gap for gap in self.sampled_gaps() if start <= gap.rank < end]

    def gap_at(self, threshold: float) -> Step | None:
        """The gap, clear or not, that holds ``threshold``."""
        return next((s for s in self.steps if s.is_gap and s.below <= threshold < s.above), None)

    @cached_property
    def main_steps(self) -> list[Step]:
        """The steps with enough of the spectrum under them to be its noise."""
        return [step for step in self.steps if step.rank <= LARGEST_RANK_SHARE * self.size]
