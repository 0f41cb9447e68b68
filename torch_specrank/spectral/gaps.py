"""What counts as a gap, and which gap gives the rank."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .measure import Measure

#: The least ratio of the eigenvalues on the two sides of a gap.
LEAST_RATIO = 1.2
#: The rank's gap has about a third of the spectrum below it.
LARGEST_RANK_SHARE = 0.7
CERTAIN_RATIO = 100.0  # a gap, however sparse the eigenvalues below it
RATIO_TO_ZEROS = 8.0  # less than this above the floor is a spectrum that decays through it
SPACINGS = 8  # how many spacings below a gap it is compared with
_GRID_STEPS = 4  # grid points of a density for each LEAST_RATIO
_EMPTY_COUNT = 0.15
_SMALL_TABLE = 32


@dataclass
class Gaps:
    """Candidates ``(batch, k)`` from the top down; ``found`` marks the real ones."""

    rank: Tensor
    below: Tensor
    above: Tensor
    found: Tensor

    def within(self, allowed: Tensor) -> "Gaps":
        return Gaps(self.rank, self.below, self.above, self.found & allowed)

    def choose(self, informative: int, floor: Tensor) -> tuple[Tensor, Tensor]:
        """The index ``(batch, 1)`` of the rank's gap, and whether there is one."""
        left_below = informative - self.rank
        main = self.found & (self.rank <= LARGEST_RANK_SHARE * informative)
        # A few zeros make a gap if nothing else does. Square noise often has one eigenvalue
        # near zero by chance, so a lone one must lie very far below the next.
        ratio = self.above / self.below.maximum(floor)
        lone = torch.where(self.below <= 10 * floor, 1e4, 1e6)
        minor = ratio >= torch.where(left_below > 1.5, CERTAIN_RATIO, lone)
        minor &= self.found & (left_below > 0.5)
        if informative <= _SMALL_TABLE:
            # A column that sums others makes a zero, and also an outlier that is no signal.
            zeros = (left_below * (minor & (self.below <= 10 * floor))).amax(-1, keepdim=True)
            main &= (self.rank > zeros) | (ratio >= CERTAIN_RATIO)
        position = torch.arange(1, main.shape[-1] + 1, device=main.device)
        score, index = (main * (position + len(position)) + minor * position * ~main).max(-1)
        return index[:, None], score[:, None] > 0


def middle(below: Tensor, above: Tensor) -> Tensor:
    """The threshold inside a gap: midway in square roots, where a polynomial is surest."""
    return ((below.clamp_min(0).sqrt() + above.clamp_min(0).sqrt()) / 2).square()


def gaps_between(values: Tensor, floor: Tensor) -> Gaps:
    """Gaps of descending eigenvalues: steps far wider than the next few steps below them."""
    size = values.shape[-1]
    rank = torch.arange(1, size + 1, device=values.device)
    padded = torch.cat([values, values[:, -1:]], -1)
    logs = padded.maximum(floor).log()
    live = (values > floor).sum(-1, keepdim=True)
    end = (rank + SPACINGS).minimum(live - 1).maximum(rank)
    steps = end - rank
    spacing = (logs[:, 1:] - logs.gather(-1, end)) / steps
    # The fewer the spacings, the less their mean says.
    needed = ((4 + 8 / steps) * spacing).clamp(math.log(LEAST_RATIO), math.log(CERTAIN_RATIO))
    at_end = torch.where(live < size, math.log(RATIO_TO_ZEROS), math.log(CERTAIN_RATIO))
    found = logs[:, :-1] - logs[:, 1:] >= torch.where(steps > 0, needed, at_end)
    return Gaps(rank.expand_as(values), padded[:, 1:], values, found)


def clear_gap(
    values: list[float], floor: float, informative: int, most: int | None = None
) -> int | None:
    """The rank that :func:`gaps_between` and :meth:`Gaps.choose` give, where it is plain to see.

    On a small matrix their hundred tensor operations would cost ten times the eigensolver.
    ``values`` may be only the leading ones, and ``most`` caps the rank.
    """
    live = sum(value > floor for value in values)
    last = min(live, int(LARGEST_RANK_SHARE * informative), len(values) - 1)
    for rank in range(last if most is None else min(last, most), 0, -1):
        ratio = values[rank - 1] / max(values[rank], floor)
        if ratio < LEAST_RATIO:
            continue
        steps = min(SPACINGS, live - 1 - rank)
        if steps > 0:
            spacing = math.log(values[rank] / values[rank + steps]) / steps
            found = ratio >= CERTAIN_RATIO or math.log(ratio) >= (4 + 8 / steps) * spacing
        else:
            found = ratio >= (RATIO_TO_ZEROS if live < len(values) else CERTAIN_RATIO)
        if found:
            zeros_may_win = informative <= _SMALL_TABLE and values[informative - 1] <= 10 * floor
            return None if zeros_may_win and ratio < CERTAIN_RATIO else rank
    return None


def gaps_of_density(measure: Measure, floor: Tensor) -> Gaps:
    """Gaps of an estimated density: empty stretches with a crowded one of equal width below."""
    step = math.log(LEAST_RATIO) / _GRID_STEPS
    top = measure.top.maximum(floor)
    length = int((top / floor).log().max().clamp_max(40) / step) + 2 * _GRID_STEPS
    position = torch.arange(length, device=top.device)
    grid = (top * torch.exp(-step * position)).maximum(floor)
    count, low, high = (counts.mean(1) for counts in measure.bracket(grid))

    def at(values: Tensor, index: Tensor) -> Tensor:
        return values.gather(-1, index.clamp(0, length - 1).expand_as(values))

    held = at(count, position + _GRID_STEPS) - count
    empty = (held < (1e-3 * count).clamp_min(_EMPTY_COUNT)) & (grid > floor)
    first = torch.where(empty, 0, position + 1).cummax(-1).values
    last = position + _GRID_STEPS
    ends_stretch = empty & ~F.pad(empty[:, 1:], (0, 1))
    above, below = at(grid, first), at(grid, last)
    crowd = at(count, 2 * last - first) - at(count, last)
    needed = torch.where(below > floor, CERTAIN_RATIO, RATIO_TO_ZEROS)
    significant = (crowd >= 5) | (above >= needed * below)
    center = (top / middle(below, above)).log().div(step).round().long()
    rank = at(count, center)
    # Under the polynomial's resolution, every stretch looks empty.
    allowed = (3 + 0.05 * rank).minimum(0.1 * (measure.size - rank))
    sharp = at(high - low, center) <= allowed
    found = ends_stretch & significant & sharp & (rank > 0.25) & (rank < measure.size - 0.25)
    rank = rank.round().long().clamp_min(1)
    return Gaps(rank, below, above, found)


def is_flat(top: Tensor, total: Tensor, total_squares: Tensor, informative: int) -> Tensor:
    """Whether ``top`` lies within white noise that has the spectrum's mean and variance."""
    mean = total / informative
    aspect = (total_squares / informative / mean**2 - 1).nan_to_num(0.0).clamp(0, 1)
    return top <= LEAST_RATIO * mean * (1 + aspect.sqrt()) ** 2
