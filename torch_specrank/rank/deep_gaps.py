"""Whether a gap hides under the leading values, by one long run of Lanczos.

A gap shows at a high degree, and more probes add nothing to that. An eigenvalue lies between any
two Ritz values of one run (Stieltjes). So a gap holds at most one of them, and where three in a row
span less than a step does, there is none.
"""

import math
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from ..density.deflation import DeflatedMeasure, Deflation
from ..density.lanczos import Lanczos, checked_measure
from ..density.probes import probe_groups
from ..operators.deterministic import running_sum
from ..rules.auto import deepest_step
from ..rules.gaps import LEAST_RATIO
from ..rules.spectrum import Spectrum
from .sampled import Counts
from .solution import Summarizer

#: A gap is ruled out; one is seen; none shows in all the steps; or the search has given up early.
Finding = Literal["none", "gap", "unseen", "open"]

_NEARLY = 3  # a third of the steps that rule out a ratio of 1.2 rule out one of 1.7
_FIRST_STEPS, _LEAST_GROWTH = 64, 1.15
# Near zero the j-th Ritz value grows as j², so three in a row are close enough from this one on.
_DENSE_FROM = 2 / (math.sqrt(LEAST_RATIO) - 1)


def search_for_gap(
    deflation: Deflation,
    summarizer: Summarizer,
    spectra: list[Spectrum],
    level: Tensor,
    most_steps: int,
    goes_on: bool,
) -> Finding:
    """Under each member's eigenvalue ``level`` ``(batch, 1)``.

    If ``most_steps`` are far too few to rule one out, it gives up, unless told that it ``goes_on``.
    """
    rest, known, steps = deflation.rest, deflation.known, min(_FIRST_STEPS, most_steps)
    run = Lanczos(rest, next(probe_groups(rest, 1, is_normal=True)))
    floor, depth = level.new_tensor([[s.floor, deepest_step(s)] for s in spectra]).split(1, -1)
    depth = depth if known is None else depth - known.known_counts.sum(-1, keepdim=True)
    while True:
        measure = checked_measure(rest, run.extended(steps))
        nodes, weights = (each[:, 0].flip(-1) for each in measure.points())
        has_room, needed = _room_for_a_step(nodes, weights, level, floor, depth)
        if not has_room:
            return "none"
        whole = measure if known is None else DeflatedMeasure(known, measure)
        counts = Counts(whole, deflation.op, summarizer)
        members = zip(counts.reasons, (counts.threshold < level)[:, 0].tolist(), strict=True)
        if any(is_deep and reason in ("gap", "step", "zeros") for reason, is_deep in members):
            return "gap"
        if needed > _NEARLY * most_steps and not goes_on:
            return "open"
        if steps == most_steps:
            return "unseen"
        steps = min(int(min(max(needed, _LEAST_GROWTH * steps), 2 * steps)), most_steps)


def _room_for_a_step(
    nodes: Tensor, counts: Tensor, level: Tensor, floor: Tensor, depth: Tensor
) -> tuple[bool, float]:
    """Whether one fits under ``level``, among the largest ``depth`` values, by a run's Gauss rule.

    Its ``nodes`` ``(batch, steps)`` descend. Also, about how many steps would leave no room.
    """
    nodes = torch.cat([level, nodes.minimum(level), floor], -1).maximum(floor)
    # At least so many values lie above a gap that holds each node (Chebyshev and Markov). One
    # probe's count deviates by at most √(size / 2).
    above = F.pad(running_sum(counts), (1, 0))[:, :-1] - 3 * (counts.sum(-1, True) / 2).sqrt()
    is_loose = (nodes[:, :-2] >= LEAST_RATIO * nodes[:, 2:]) & (above < depth)
    loose, below = torch.stack([is_loose.sum(), (above >= depth).sum(-1).min()]).tolist()
    return loose > 0, counts.shape[-1] * _DENSE_FROM / (below + 1)
