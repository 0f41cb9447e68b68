"""``rule="auto"`` on many small spectra at once, where its answer is evident.

``auto.py`` takes longer over sixteen values than the eigensolver does. This finds the members in
which none of its rarer cases can arise, and their ranks; the rule itself reads the others.
"""

import math

import torch
from torch import Tensor

from ..operators.deterministic import running_sum
from .auto import (
    LATE_RATIO,
    LEAST_SHARE,
    NARROW_RATIO,
    NEGLIGIBLE,
    OVER_NOISE,
    STRAGGLERS,
    least_width,
    with_clearance,
)
from .gaps import (
    CERTAIN_RATIO,
    CLEAR,
    LARGEST_RANK_SHARE,
    LEAST_RATIO,
    MARKED,
    RATIO_TO_ZEROS,
    SPACINGS,
    STEEP_RATIO,
)
from .noise import Diagonals, Sampling

UNDECIDED = -1


def evident_ranks(values: Tensor, floors: Tensor, sampling: Sampling, columns: Diagonals) -> Tensor:
    """The ranks ``(batch,)`` of whole spectra that share a ``sampling``, or ``UNDECIDED``.

    It holds only for members without a constant column.
    """
    size = min(values.shape[-1], sampling.freedom)
    if size < 2 or sampling.is_autocorrelated or sampling.features < columns.diagonals.shape[-1]:
        return torch.full((len(values),), UNDECIDED, device=values.device)
    rests = running_sum(values.flip(-1)).flip(-1)
    trace, values, rests = rests[:, :1], values[:, :size], rests[:, :size]
    ranks = torch.arange(1, size, device=values.device)
    above, below, logs = values[:, :-1], values[:, 1:], values.log()
    width, counts = logs[:, :-1] - logs[:, 1:], (size - 1 - ranks).clamp_max(SPACINGS)
    spacings = logs[:, 1:] - logs[:, ranks + counts]
    surprise = counts * (width / spacings).log1p_().masked_fill_(counts == 0, 0)
    is_step, is_steep = above >= LEAST_RATIO * below, width >= math.log(STEEP_RATIO)
    is_clear = is_step & ((surprise >= CLEAR) | (width >= math.log(CERTAIN_RATIO)))

    largest = columns.extent[:, 2:] / columns.extent[:, :1]
    edges = largest.new_tensor(columns.edges(sampling.samples))[:, None] * largest
    edge = with_clearance(edges * sampling.allowance(), largest) * trace
    count = (values > edge).sum(-1, keepdim=True)
    lowered = (
        edges * sampling.allowance(caution=0.0) - (1 - rests[:, 1:] / trace) / sampling.features
    )
    passes = below > with_clearance(lowered.maximum(largest), largest) * trace
    later = (count > 0) * (1 + passes.cummin(-1).values.sum(-1, keepdim=True))
    white = rests * rests.new_tensor([sampling.white_edge(1.0, used) for used in range(size)])
    is_noise = (values <= OVER_NOISE * white).gather(-1, later.clamp_max(size - 1)) & (later < size)
    count = later.where(is_noise, count)
    extends = is_step & (is_steep | (surprise >= MARKED)) & (values > white)[:, :-1]
    extends &= (above >= LEAST_SHARE * trace) & (below <= edge) & (width >= least_width(sampling))
    extends &= count < 2 * ranks
    is_main = ranks <= LARGEST_RANK_SHARE * size
    lowest = (ranks * ((is_clear | extends) & is_main)).amax(-1, keepdim=True)

    is_narrow = ((ranks == lowest) & (width <= math.log(NARROW_RATIO))).any(-1, keepdim=True)
    is_rare = (
        ((is_clear | (width >= math.log(LATE_RATIO))) & ~is_main)
        | (is_clear & (above < NEGLIGIBLE * trace))
        | (is_narrow & is_steep & (ranks < lowest) & (ranks >= lowest - STRAGGLERS))
        | (below <= RATIO_TO_ZEROS * floors)
    )
    found = lowest.where(lowest > 0, count)[:, 0]
    return found.masked_fill_(is_rare.any(-1), UNDECIDED)
