"""The score that normal rows pass at a given rate. A score of 0 stands for none."""

import math

import torch
from torch import Tensor

_LEAST_TAIL = 40  # scores under the limit, from which its place is extrapolated
_LEAST_KEPT, _MOST_KEPT = 2048, 2**16


def kept_scores(false_alarms: float) -> int:
    """How many of the normal rows' scores the limit is worth holding."""
    return min(max(math.ceil(_LEAST_TAIL / false_alarms), _LEAST_KEPT), _MOST_KEPT)


def with_newer(scores: Tensor, newer: Tensor) -> Tensor:
    """The latest of both, oldest first, and as many as ``scores`` has room for."""
    both = torch.cat([scores, newer])
    return both[both.sign().argsort(stable=True)[len(newer) :]]


def limit_of(scores: Tensor, false_alarms: float) -> Tensor:
    """From ``scores`` of rows that the model had not seen; at least 1, the usual score.

    The tail is extrapolated, which also serves rates that are too rare to have been seen. If ``k``
    of ``n`` scores lie over ``u``, the limit is ``u + a ((k / (n rate))^ξ - 1) / ξ``, with ``a``
    and ``ξ`` from the moments of their logarithms (Dekkers, Einmahl and de Haan, 1989). ``ξ`` is
    kept between 0, an exponential tail, and Hill's estimate, a power law.
    """
    known = scores.sign().sum()
    count = (false_alarms * known + _LEAST_TAIL).minimum(known / 2).floor().clamp_min(1)
    most = min(int(false_alarms * len(scores) + _LEAST_TAIL), len(scores) - 1)
    top = scores.topk(most + 1).values.clamp_min(1e-6).log()
    middle, base = top.gather(0, torch.stack([count / 2, count]).long())
    # A score counts at most as ten times the tail's median, lest one glitch should set the limit.
    excess = (top.minimum(middle + math.log(10)) - base).clamp_min(0)
    hill, second = ((excess**power).sum().clamp_min(1e-30) / count for power in (1, 2))
    shape = (hill + 1 - 0.5 / (1 - hill**2 / second).clamp_min(1e-9)).minimum(hill).clamp_min(1e-9)
    reach = ((count + 1) / (false_alarms * (known + 1))).log()
    growth = hill * (1 + hill - shape) * (shape * reach).expm1() / shape
    return torch.clamp(base.exp() * (1 + growth), 1, torch.finfo(scores.dtype).max)
