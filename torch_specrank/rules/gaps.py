"""What counts as a gap, between eigenvalues and in a sampled density."""

import math
from bisect import bisect_left
from itertools import pairwise
from operator import neg
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..density.measure import Measure

# The planted grid of benchmarks/rank_accuracy.py set these.
#: The least ratio of the eigenvalues on the two sides of a step.
LEAST_RATIO = 1.2
#: The rank's gap has about a third of the spectrum below it.
LARGEST_RANK_SHARE = 0.7
CERTAIN_RATIO = 100.0  # a gap, however sparse the eigenvalues below it
STEEP_RATIO = 5.0  # a step this high is marked even among others like it
RATIO_TO_ZEROS = 8.0  # less than this above the floor is a spectrum that decays through it
SPACINGS = 8  # how many spacings below a step it is compared with
#: The surprise of a step that chance makes once in 50 times, and once in 5,000.
MARKED, CLEAR = math.log(50), math.log(5000)
# No rule has a use for a narrower step, unless it is steep enough for a stream to hold on to.
_LEAST_SPACINGS, _NEARLY_STEEP = 2.5, 3.0
_GRID_STEPS = 4  # grid points of a density for each LEAST_RATIO
_EMPTY_COUNT = 0.15
_CROWD = 5


class Step(NamedTuple):
    """``rank`` values lie at or over ``above``, and the others at or under ``below``."""

    rank: int
    below: float
    above: float
    #: The logarithm of ``above / below`` ...
    width: float
    #: ... and its mean over the next ``SPACINGS`` values; 0 if there are none but zeros.
    spacing: float
    #: Minus the logarithm of the chance of so wide a step; see :func:`surprise`.
    surprise: float

    @property
    def is_gap(self) -> bool:
        return self.surprise >= MARKED or self.width >= math.log(CERTAIN_RATIO)

    def is_marked(self, margin: float = 1.0) -> bool:
        return self.surprise >= margin * MARKED or self.width >= margin * math.log(STEEP_RATIO)

    def is_clear(self, margin: float = 1.0) -> bool:
        return self.surprise >= margin * CLEAR or self.width >= margin * math.log(CERTAIN_RATIO)

    @property
    def threshold(self) -> float:
        return middle(self.below, self.above)

    @property
    def band(self) -> float:
        """The ninth value under the step as a share of the first: near 1 where they are dense."""
        return math.exp(-SPACINGS * self.spacing)


def middle(below: float, above: float) -> float:
    """The threshold inside a gap: midway in square roots, where a polynomial is surest."""
    return ((math.sqrt(max(below, 0)) + math.sqrt(max(above, 0))) / 2) ** 2


def count_above(values: list[float], threshold: float) -> int:
    """How many of the descending ``values`` exceed ``threshold``."""
    return bisect_left(values, -threshold, key=neg)


def surprise(width: float, spacing: float, count: int = SPACINGS) -> float:
    """``-log P`` of a step of ``width`` over ``count`` others of mean ``spacing``.

    If all are drawn from one exponential law, ``P = (1 + width / (count spacing))^-count``.
    """
    return count * math.log1p(width / (count * spacing)) if spacing > 0 else math.inf


def steps_between(values: list[float], floor: float) -> list[Step]:
    """The steps of descending eigenvalues that are steep, or wider than the next few spacings."""
    live, steps = count_above(values, floor), []
    # Zeros are no part of a band, but the values of a spectrum that decays through the floor are.
    end = live if live and values[live - 1] >= RATIO_TO_ZEROS * floor else len(values)
    lowest, rank = floor / RATIO_TO_ZEROS, 0
    for above, below in pairwise(values[: live + 1]):
        rank += 1
        if above < LEAST_RATIO * below:
            continue
        count = SPACINGS if rank + SPACINGS < end else end - 1 - rank
        if count > 0 and below > floor:
            last, width = values[rank + count], math.log(above / below)
            spacing = math.log(below / (last if last > lowest else lowest)) / count
            if width >= _LEAST_SPACINGS * spacing or above >= _NEARLY_STEEP * below:
                odds = surprise(width, spacing, count)
                steps.append(Step(rank, below, above, width, spacing, odds))
        elif above >= STEEP_RATIO * max(below, floor):
            is_drop = below <= floor and above >= RATIO_TO_ZEROS * floor
            width = math.log(above / max(below, floor))
            steps.append(Step(rank, below, above, width, 0.0, math.inf if is_drop else 0.0))
    return steps


def gaps_of_density(measure: Measure, floor: Tensor) -> list[list[Step]]:
    """Each member's gaps: empty stretches with a crowded one of equal width below."""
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
    significant = (crowd >= _CROWD) | (above >= needed * below)
    center = (4 * top / (below.sqrt() + above.sqrt()) ** 2).log().div(step).round().long()
    rank = at(count, center)
    # Under the polynomial's resolution, every stretch looks empty.
    sharp = at(high - low, center) <= (3 + 0.05 * rank).minimum(0.1 * (measure.size - rank))
    found = ends_stretch & significant & sharp & (rank > 0.25) & (rank < measure.size - 0.25)
    # Blur spreads a band out, so it is taken to be as dense as the bounds allow.
    under = (measure.size - rank).div(2).clamp_max(SPACINGS)
    start = torch.searchsorted(low.cummax(-1).values, rank + 0.5)
    end = torch.searchsorted(high.cummax(-1).values, rank + 0.5 + under)
    spacing = step * (end - start).clamp_min(0) / under.clamp_min(1)
    fields = torch.stack([rank.round().clamp_min(1), below, above, (above / below).log(), spacing])
    gaps: list[list[Step]] = [[] for _ in found]
    members, rows = found.nonzero()[:, 0].tolist(), fields[:, found].T.tolist()
    for member, (rank_, below_, above_, width, spacing_) in zip(members, rows, strict=True):
        odds = max(surprise(width, spacing_), MARKED)
        gaps[member].append(Step(int(rank_), below_, above_, width, spacing_, odds))
    return gaps
