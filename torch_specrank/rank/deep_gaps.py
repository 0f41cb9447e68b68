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
from ..density.quadrature import GaussMeasure
from ..operators.deterministic import running_sum
from ..rules.auto import deepest_step
from ..rules.gaps import LEAST_RATIO
from ..rules.spectrum import Spectrum
from .sampled import Counts
from .solution import Summarizer

#: A gap is ruled out; one is seen; none shows in all the steps; or the search has given up early.
Finding = Literal["none", "gap", "unseen", "open"]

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
        has_room, nodes_below = _room_for_a_step(measure, level, floor, depth)
        if not has_room:
            return "none"
        whole = measure if known is None else DeflatedMeasure(known, measure)
        counts = Counts(whole, deflation.op, summarizer)
        members = zip(counts.reasons, (counts.threshold < level)[:, 0].tolist(), strict=True)
        if any(is_deep and reason in ("gap", "step", "zeros") for reason, is_deep in members):
            return "gap"
        needed = steps * _DENSE_FROM / (nodes_below + 1)
        if steps == most_steps:
            return "unseen"
        if needed > 2 * most_steps and not goes_on:
            return "open"
        steps = min(int(min(max(needed, _LEAST_GROWTH * steps), 2 * steps)), most_steps)


def _room_for_a_step(
    measure: GaussMeasure, level: Tensor, floor: Tensor, depth: Tensor
) -> tuple[bool, int]:
    """Whether one fits under ``level`` in the largest ``depth`` values; the nodes under those."""
    nodes, counts = (each[:, 0].flip(-1) for each in measure.points())
    nodes = torch.cat([level, nodes.minimum(level), floor], -1).maximum(floor)
    # At least so many values lie above a gap that holds each node (Chebyshev and Markov). One
    # probe's count deviates by at most √(size / 2).
    above = F.pad(running_sum(counts), (1, 0))[:, :-1] - 3 * (measure.size / 2) ** 0.5
    is_loose = (nodes[:, :-2] >= LEAST_RATIO * nodes[:, 2:]) & (above < depth)
    loose, below = torch.stack([is_loose.sum(), (above >= depth).sum(-1).min()]).tolist()
    return loose > 0, below
