"""A layer's rows on their way to its tracker, several calls at a time."""

import math

import torch
from torch import Tensor

from ..operators.precision import compute_dtype, without_autocast
from ..streaming.adaptive_rank import AdaptiveRank

#: The most rows of one call, by default. A sketch takes no more at a time, as its cost is cubic.
CALL_ROWS = 512
_MOST_ENTRIES, _MOST_CALLS = 2**19, 16  # 2 MiB
_FULL_ROWS = 1024  # the least that a full covariance takes at a time


class Backlog:
    """A small update is nearly all overhead, which gathered calls share.

    If they bring more rows than it holds, it hands them on sooner. Or it ``samples``: later calls
    take the places of rows drawn at random, so that all have a like share (Vitter, 1985).
    """

    _samples, _count = False, 0

    def __init__(self, samples: bool = False) -> None:
        self._calls: list[Tensor] = []
        self._samples = samples

    def wanted(self, tracker: AdaptiveRank) -> int:
        """The most rows that the next call should bring by default."""
        if not (self._samples and _may_wait(tracker)):
            return CALL_ROWS
        capacity = _capacity(tracker)
        return min(CALL_ROWS, max(capacity - self._held(), capacity // (self._count + 1)))

    def add(self, rows: Tensor, tracker: AdaptiveRank) -> None:
        if not _may_wait(tracker) or rows.shape[1:] != tracker.running_mean.shape:
            tracker.update(rows)
            return
        fits = self._held() + len(rows) <= _capacity(tracker)
        if fits or not (self._samples and self._has_swapped_in(rows)):
            if not fits:
                self.flush(tracker)
            # The next layer may work in place.
            self._calls.append(rows.to(compute_dtype(rows.dtype), copy=True))
        self._count += 1
        if self._count == _MOST_CALLS or self._held() > _capacity(tracker):
            self.flush(tracker)

    def flush(self, tracker: AdaptiveRank) -> None:
        self._join()
        calls, self._calls, self._count = self._calls, [], 0
        for rows in calls:
            tracker.update(rows)

    def _held(self) -> int:
        return sum(map(len, self._calls))

    def _join(self) -> None:
        """Unless a call is invalid: the tracker must pass over that one alone."""
        if len(self._calls) > 1:
            with without_autocast(self._calls[0].device):
                joined = torch.cat(self._calls)
            self._calls = [joined] if _is_finite(joined) else self._calls

    def _has_swapped_in(self, rows: Tensor) -> bool:
        self._join()
        held = self._calls[0]
        is_valid = len(self._calls) == 1 and (self._count > 1 or _is_finite(held))
        if not (is_valid and _is_finite(rows)):
            return False
        generator = torch.Generator(held.device).manual_seed(self._count)
        places = torch.randperm(len(held), generator=generator, device=held.device)[: len(rows)]
        with torch.inference_mode(held.is_inference()), without_autocast(held.device):
            held.index_copy_(0, places, rows.to(held.dtype))
        return True


def _may_wait(tracker: AdaptiveRank) -> bool:
    # Telling the invalid calls apart would stall a GPU, which a sketch does anyway. Workers must
    # update in step.
    may_look = tracker.basis.is_cpu or tracker.covariance == "sketch"
    return may_look and tracker.skip_invalid and not tracker.distributed


def _capacity(tracker: AdaptiveRank) -> int:
    least = CALL_ROWS if tracker.covariance == "sketch" else _FULL_ROWS
    return max(least, _MOST_ENTRIES // tracker.running_mean.numel())


def _is_finite(rows: Tensor) -> bool:
    return math.isfinite(torch.linalg.vector_norm(rows, dtype=compute_dtype(rows.dtype)))
