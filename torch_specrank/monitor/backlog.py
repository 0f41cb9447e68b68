"""A layer's rows on their way to its tracker, several small calls at a time."""

import math

import torch
from torch import Tensor

from ..operators.precision import compute_dtype, without_autocast
from ..streaming.adaptive_rank import AdaptiveRank

_MOST_ENTRIES, _MOST_CALLS = 2**19, 16  # at most 2 MiB a layer


class Backlog:
    """A small update is nearly all overhead, which gathered calls share."""

    def __init__(self) -> None:
        self._calls: list[Tensor] = []

    def add(self, rows: Tensor, tracker: AdaptiveRank) -> None:
        # Telling the invalid calls apart would stall a GPU, and workers must update in step.
        may_wait = rows.device.type == "cpu" and tracker.skip_invalid and not tracker.distributed
        if not may_wait or rows.shape[1] != tracker.num_features:
            tracker.update(rows)
            return
        # The next layer may work in place.
        self._calls.append(rows.to(compute_dtype(rows.dtype), copy=True))
        if len(self._calls) == _MOST_CALLS or (len(self._calls) + 1) * rows.numel() > _MOST_ENTRIES:
            self.flush(tracker)

    def flush(self, tracker: AdaptiveRank) -> None:
        calls, self._calls = self._calls, []
        if len(calls) > 1:
            with without_autocast(calls[0].device):
                joined = torch.cat(calls)
            calls = [joined] if math.isfinite(torch.linalg.vector_norm(joined)) else calls
        for rows in calls:
            tracker.update(rows)
