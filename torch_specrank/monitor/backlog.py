"""A layer's rows on their way to its tracker, several calls at a time."""

import math

import torch
from torch import Tensor

from ..operators.precision import compute_dtype, without_autocast
from ..streaming.adaptive_rank import AdaptiveRank

#: The most rows of one call, by default.
CALL_ROWS = 512
_MOST_ENTRIES, _MOST_CALLS = 2**18, 16
_LEAST_ROWS = 1024
#: Features, whose covariance takes 8 MiB; wider layers get a sketch.
WIDEST_FULL = 1024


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
        if not (self._samples and self._calls and (capacity := _capacity(tracker))):
            return CALL_ROWS
        return min(CALL_ROWS, max(capacity - self._held(), capacity // (self._count + 1)))

    def add(self, rows: Tensor, tracker: AdaptiveRank) -> None:
        capacity = _capacity(tracker)
        if not capacity or rows.shape[-1] != tracker.num_features:
            tracker(rows)  # unlike update, this need not wait for the device
            return
        fits = not self._calls or self._held() + len(rows) <= capacity
        if fits or not (self._samples and self._has_swapped_in(rows, capacity)):
            if not fits:
                self.flush(tracker)
            # The next layer may work in place.
            self._calls.append(rows.to(compute_dtype(rows.dtype), copy=True))
        self._count += 1
        if self._count == _MOST_CALLS or (self._held() > capacity and not self._samples):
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

    def _has_swapped_in(self, rows: Tensor, capacity: int) -> bool:
        self._join()
        held = self._calls[0]
        is_valid = len(self._calls) == 1 and (self._count > 1 or _is_finite(held))
        if not (is_valid and _is_finite(rows)):
            return False
        generator = torch.Generator(held.device).manual_seed(self._count)
        places = torch.randperm(len(held), generator=generator, device=held.device)
        # A first call is held whole, in case no other comes.
        if len(held) > capacity or (held.is_inference() and not torch.is_inference_mode_enabled()):
            self._calls[0] = held = held[places[:capacity]]
            places = torch.arange(len(held), device=held.device)
        with without_autocast(held.device):
            held.index_copy_(0, places[: len(rows)], rows.to(held.dtype))
        return True


def _capacity(tracker: AdaptiveRank) -> int:
    """The rows that may wait. The covariance's form has no say, since they bear on the rank."""
    # Telling the invalid calls apart stalls a GPU, which only a wide layer is worth. Workers must
    # update in step.
    is_wide = tracker.num_features > WIDEST_FULL
    if tracker.distributed or not (tracker.skip_invalid and (is_wide or tracker.basis.is_cpu)):
        return 0
    return max(_LEAST_ROWS, _MOST_ENTRIES // (tracker.num_features * (tracker.num_streams or 1)))


def _is_finite(rows: Tensor) -> bool:
    return math.isfinite(torch.linalg.vector_norm(rows, dtype=compute_dtype(rows.dtype)))
