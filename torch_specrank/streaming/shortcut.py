"""Most small batches only join the queue. What decides that is worked out once for all of them."""

import torch
from torch import Tensor

from ..operators.precision import without_autocast
from .batches import largest_squares
from .buffers import Buffers, Status
from .pace import WATCHED_ROWS, Deadline, Residuals, watched_rows
from .waiting import Queue


class Shortcut:
    """What ``Intake`` would do with the next batches on a CPU, for a third of its cost.

    It stands from a batch that was queued until anything else writes to the buffers.
    """

    def __init__(
        self,
        buffers: Buffers,
        queue: Queue,
        status: Status,
        deadline: Deadline,
        kind: tuple[torch.dtype, torch.layout, bool],
        residuals: Residuals | None,
    ) -> None:
        self._buffers, self._queue, self._status = buffers, queue, status
        self._seen, self._pace, self._residuals = buffers.samples_seen, deadline, residuals
        self._kind = kind  # of the rows, and whether they are about to be scored
        added = status.rows - status.waiting
        self._last_row = min(status.estimated + deadline.rows, added + queue.slots)
        self._most_rows = min(WATCHED_ROWS, queue.slots // 2)
        self._version = self._seen._version + buffers.rows_waiting._version
        self._longest = largest_squares(buffers.queue.dtype) ** 0.5 / 4

    def takes(self, rows: Tensor, in_use: bool) -> bool:
        """Whether ``rows`` were queued; if not, nothing has changed."""
        buffers, status, count = self._buffers, self._status, rows.shape[-2]
        residuals, surprise = self._residuals, status.surprise
        if not (
            0 < count <= self._most_rows
            and status.rows + count < self._last_row
            and (rows.dtype, rows.layout, in_use) == self._kind
            and buffers.samples_seen is self._seen
            and self._seen._version + buffers.rows_waiting._version == self._version
        ):
            return False
        if not torch.linalg.vector_norm(rows).item() < self._longest:
            return False
        if residuals is not None and (watched := watched_rows(status.rows, count, self._pace)):
            with without_autocast(rows.device):
                measured = residuals.measure(self._queue.deviations(rows))
            surprise += watched * Residuals.surprise([each.tolist() for each in measured], count)
            if surprise >= self._pace.surprise:
                return False
            status.surprise = surprise
            buffers.surprise.fill_(surprise)
        self._queue.put(rows, status.waiting)
        status.rows, status.waiting = status.rows + count, status.waiting + count
        status.updates, self._version = status.updates + 1, self._version + 2
        self._seen.fill_(status.rows)
        buffers.updates_seen.fill_(status.updates)
        return True
