"""The last rows as they came, from which a stream can start again."""

import torch
from torch import Tensor

from .buffers import Buffers

RECENT_ROWS = 256


class Recent:
    """One stream's ring, whose ``r``-th row has the slot ``r % RECENT_ROWS``."""

    def __init__(self, buffers: Buffers) -> None:
        self._buffers = buffers

    @property
    def end(self) -> int:
        return round(float(self._buffers.rows_recorded))

    def put(self, rows: Tensor, weights: Tensor | None, are_wild: Tensor | None = None) -> None:
        self._buffers.rows_recorded.add_(len(rows))
        buffers, slots = self._buffers, self._slots(len(rows))
        buffers.recent_rows[slots] = rows[-len(slots) :].to(buffers.recent_rows.dtype)
        buffers.recent_weights[slots] = 1.0 if weights is None else weights[-len(slots) :]
        buffers.recent_wild[slots] = 0.0 if are_wild is None else are_wild[-len(slots) :].double()

    def rows(self, count: int) -> tuple[Tensor, Tensor | None]:
        """The last ``count``, or as many as are held; and their weights unless all are 1."""
        slots = self._slots(count)
        weights = self._buffers.recent_weights[slots]
        return self._buffers.recent_rows[slots], None if (weights == 1).all() else weights

    def are_wild(self, count: int) -> Tensor:
        """Which of those rows were left out."""
        return self._buffers.recent_wild[self._slots(count)] > 0.5

    def mark(self, are_wild: Tensor) -> None:
        self._buffers.recent_wild[self._slots(len(are_wild))] = are_wild.double()

    def _slots(self, count: int) -> Tensor:
        end, device = self.end, self._buffers.basis.device
        return torch.arange(end - min(count, RECENT_ROWS, end), end, device=device) % RECENT_ROWS
