"""The score that normal rows pass at a given rate."""

import math

from torch import Tensor

_LEAST_TAIL = 40  # scores under the limit, from which its place is extrapolated
_LEAST_KEPT, _MOST_KEPT = 2048, 2**16


def kept_scores(false_alarms: float) -> int:
    """How many of the normal rows' scores the limit is worth holding."""
    return min(max(math.ceil(_LEAST_TAIL / false_alarms), _LEAST_KEPT), _MOST_KEPT)


def limit_of(scores: Tensor, false_alarms: float) -> float:
    """From ``scores`` of rows that the model had not seen, by Weissman's (1978) estimate.

    It takes the tail for a power law, and so also serves rates that are too rare to have been seen.
    Each score counts at most as ten times the tail's median, lest one glitch should set the limit.
    """
    wanted = false_alarms * len(scores) + _LEAST_TAIL
    count = max(min(int(wanted), len(scores) // 2), 1)
    top = scores.topk(count + 1).values.clamp_min(1e-6).log()
    excess = (top[:-1] - top[-1]).clamp_max(float(top[count // 2] - top[-1]) + math.log(10))
    reach = math.log((count + 1) / (false_alarms * (len(scores) + 1)))
    return math.exp(min(float(top[-1] + excess.mean() * reach), 700))
