"""Small batches wait in a queue, since adding one row costs nearly as much as adding a hundred."""

from functools import cached_property

import torch
from torch import Tensor

from .batches import Batch, exact_dtype
from .buffers import Buffers
from .notes import Notes

_MOST_SLOTS, _MOST_QUEUED = 256, 2**23  # rows, and entries


def queue_slots(entries_of_row: int, every: int | None) -> int:
    return 0 if every is not None else min(_MOST_SLOTS, _MOST_QUEUED // entries_of_row)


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

    def deviations(self, rows: Tensor) -> Tensor:
        origin = self.origin
        if rows.dtype == origin.dtype:
            return rows - origin
        return (rows.to(exact_dtype(rows, origin.dtype)) - origin).to(origin.dtype)

    def put(self, deviations: Tensor, waiting: int) -> None:
        """Behind the ``waiting`` ones."""
        end = waiting + deviations.shape[-2]
        self._buffers.queue[..., waiting:end, :] = deviations
        self._buffers.rows_waiting.fill_(end)

    def batch(self, waiting: int, more: Tensor | None = None) -> Batch:
        """The ``waiting`` rows and any ``more``. Call :meth:`clear` once they have been added."""
        if more is not None and waiting + more.shape[-2] <= self.slots:
            self.put(self.deviations(more), waiting)
            waiting, more = waiting + more.shape[-2], None
        rows = self._buffers.queue[..., :waiting, :]
        rows = rows if more is None else torch.cat([rows, self.deviations(more)], -2)
        return Batch(rows, self.origin[..., 0, :])

    def clear(self, waiting: int) -> None:
        self._buffers.queue[..., :waiting, :].zero_()
        self._buffers.rows_waiting.zero_()

    def _rounded_mean(self) -> Tensor:
        return self._buffers.running_mean[..., None, :].to(self._buffers.queue.dtype, copy=True)
