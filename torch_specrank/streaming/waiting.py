"""Small batches wait in a queue, since adding one row costs nearly as much as adding a hundred."""

from functools import cached_property

import torch
from torch import Tensor

from .batches import Batch, exact_dtype
from .buffers import Buffers
from .notes import Notes

_MOST_QUEUED = 2**23  # entries
# To add rows has a fixed cost that grows with the features, so more of them wait.
_LEAST_SLOTS, _MOST_SLOTS = 256, 1024


def queue_slots(streams: int, features: int, every: int | None, robust: bool) -> int:
    """Screening rows has a fixed cost of its own, so a ``robust`` stream has more slots."""
    most = 0 if every is not None else _MOST_QUEUED // (streams * features)
    return min(
        most, max(_LEAST_SLOTS * (1 + 2 * robust), min(_MOST_SLOTS, 2 * features, most // 2))
    )


class Queue:
    """Rows wait as deviations from the mean, which stands still meanwhile, and so lose no digit.

    An object serves until the mean moves.
    """

    def __init__(self, buffers: Buffers, notes: Notes) -> None:
        self._buffers, self._notes = buffers, notes
        self.slots = buffers.queue.shape[-2]

    @cached_property
    def origin(self) -> Tensor:
        """The mean in the queue's precision, ``(..., 1, features)``."""
        return self._notes.derived(self._buffers, Queue, self._rounded_mean)

    def deviations(self, rows: Tensor, out: Tensor | None = None) -> Tensor:
        origin = self.origin
        if rows.dtype == origin.dtype:
            return torch.sub(rows, origin, out=out)
        deviations = rows.to(exact_dtype(rows, origin.dtype)) - origin
        return deviations.to(origin.dtype) if out is None else out.copy_(deviations)

    def put(self, rows: Tensor, waiting: int) -> None:
        """Behind the ``waiting`` ones."""
        queue, end = self._buffers.queue, waiting + rows.shape[-2]
        self.deviations(rows, queue[waiting:end] if queue.ndim == 2 else queue[:, waiting:end])
        self._buffers.rows_waiting.fill_(end)

    def batch(self, waiting: int, more: Tensor | None = None) -> Batch:
        """The ``waiting`` rows and any ``more``. Call :meth:`clear` once they have been added."""
        if more is not None and waiting + more.shape[-2] <= self.slots:
            self.put(more, waiting)
            waiting, more = waiting + more.shape[-2], None
        rows = self._buffers.queue[..., :waiting, :]
        rows = rows if more is None else torch.cat([rows, self.deviations(more)], -2)
        return Batch(rows, self.origin[..., 0, :])

    def clear(self, waiting: int) -> None:
        self._buffers.queue[..., :waiting, :].zero_()
        self._buffers.rows_waiting.zero_()

    def _rounded_mean(self) -> Tensor:
        return self._buffers.running_mean[..., None, :].to(self._buffers.queue.dtype, copy=True)
