"""The three-term recurrence that KPM and Lanczos share, on a block of probes.

Every factor and inner product is a tensor with an entry for each column, so the host never waits.
"""

import os
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import kernels
from ..operators.hermitian import HermitianOperator

#: A row of the C kernel's blocks is one to four vectors of this many bytes.
VECTOR_BYTES, MOST_VECTORS = 32, 4
# torch vectorises along the last dimension only, so a block with a few columns is viewed
# with this many rows side by side.
_FOLD = 32
_LEAST_THREAD_WORK = 2**21  # multiplications; fewer take no longer than waking a thread


class Recurrence:
    """The block ``current``, and ``other``: the one before it, which a step makes the one after.

    Factors and results are float64 ``(batch, k)``; a factor may also be ``(batch, 1)``.
    """

    def __init__(self, op: HermitianOperator, start: Tensor) -> None:
        self._op = op
        batch, self._size, self._width = start.shape
        self._current = F.pad(start, (0, 0, 0, -self._size % _FOLD)).contiguous()
        self._other, self._scratch = (
            torch.zeros_like(self._current),
            torch.zeros_like(self._current),
        )
        self._factors = start.new_empty(batch, _FOLD, self._width)

    def multiply(self, gain: Tensor, keep: Tensor, shift: Tensor | None = None) -> None:
        """``other = gain * A current - shift * current - keep * other``."""
        image = self._op.product(self._current[:, : self._size])
        other = self._folded(self._other).mul_(self._row(-keep))
        if image.shape == self._other.shape and image.is_contiguous():
            other.addcmul_(self._folded(image), self._row(gain))
        else:
            self._other[:, : self._size].addcmul_(image, gain.to(image.dtype)[:, None])
        if shift is not None:
            self.subtract(shift)

    def subtract(self, shift: Tensor) -> None:
        """``other -= shift * current``."""
        self._folded(self._other).addcmul_(self._folded(self._current), self._row(shift), value=-1)

    def overlap(self) -> Tensor:
        """The real part of ``<current, other>``."""
        return self._dot(self._current)

    def squared(self) -> Tensor:
        """``<other, other>``."""
        return self._dot(self._other)

    def swap(self) -> None:
        self._current, self._other = self._other, self._current

    def _dot(self, block: Tensor) -> Tensor:
        terms = self._folded(torch.mul(block.conj(), self._other, out=self._scratch))
        return terms.sum(1).view_as(self._factors).real.sum(1, dtype=torch.float64)

    def _folded(self, block: Tensor) -> Tensor:
        return block.view(len(block), -1, _FOLD * self._width)

    def _row(self, factors: Tensor) -> Tensor:
        return self._folded(self._factors.copy_(factors[:, None]))


class FusedRecurrence(Recurrence):
    """The same by the C kernel, which finds both inner products in the pass that writes a block."""

    def __init__(self, op: HermitianOperator, start: Tensor, matrices: list[Tensor]) -> None:
        self._op, self._matrices, self._width = op, matrices, start.shape[-1]
        padding = -self._width % (VECTOR_BYTES // start.itemsize)
        self._current = F.pad(start[0], (0, padding)).contiguous()
        self._other, width = torch.zeros_like(self._current), self._width + padding
        self._images = [start.new_zeros(csr.shape[0], width) for csr in matrices[:-1]]
        #: ``gain``, ``shift`` and ``keep``; and those of a plain product.
        self._factors, self._plain = start.new_zeros(3, width), start.new_zeros(3, width)
        self._plain[0] = 1

    def multiply(self, gain: Tensor, keep: Tensor, shift: Tensor | None = None) -> None:
        self._op.count_products(self._width)
        source = self._current
        for csr, image in zip(self._matrices, self._images, strict=False):
            _fused_step(csr, source, image, image, self._plain)
            source = image
        self._step(self._matrices[-1], source, gain, 0.0 if shift is None else shift, keep)

    def subtract(self, shift: Tensor) -> None:
        self._step(None, None, 0.0, shift, -1.0)

    def overlap(self) -> Tensor:
        return self._sums[:1]

    def squared(self) -> Tensor:
        return self._sums[1:]

    def _step(self, csr: Tensor | None, source: Tensor | None, *factors: Tensor | float) -> None:
        for row, factor in enumerate(factors):
            self._factors[row : row + 1, : self._width] = factor
        sums = _fused_step(csr, source, self._current, self._other, self._factors)
        self._sums = sums[:, : self._width]


def recurrence_from(op: HermitianOperator, start: Tensor) -> Recurrence:
    """From the block ``start`` ``(batch, size, k)``, by the C kernel if that takes the matrix."""
    matrices = op.matrix.sparse_factors() if kernels.take(start, doubles=True) else []
    is_narrow = start.shape[-1] * start.itemsize <= MOST_VECTORS * VECTOR_BYTES
    if matrices and is_narrow and matrices[0].col_indices().dtype == torch.int32:
        return FusedRecurrence(op, start, matrices)
    return Recurrence(op, start)


def _fused_step(
    csr: Tensor | None, source: Tensor | None, current: Tensor, other: Tensor, factors: Tensor
) -> Tensor:
    """Returns the inner products. Threads take runs of rows that have about as many entries."""
    rows, width = other.shape
    arrays = (None,) * 3 if csr is None else (csr.crow_indices(), csr.col_indices(), csr.values())
    entries = 0 if csr is None else len(csr.values())
    threads = min(torch.get_num_threads(), 1 + (entries + rows) * width // _LEAST_THREAD_WORK)
    name = "recurrence_step_" + str(other.dtype).removeprefix("torch.")
    step = partial(kernels.run, name, *arrays, source, current, other, factors)
    sums = torch.zeros(threads, 2, width, dtype=torch.float64, device=other.device)
    if threads == 1:
        step(sums, 0, rows, width)
        return sums[0]
    cuts = [(entries or rows) * thread // threads for thread in range(1, threads)]
    if csr is not None:
        starts = csr.crow_indices()
        cuts = torch.searchsorted(starts, starts.new_tensor(cuts)).tolist()
    own, *others = zip(sums, pairwise([0, *cuts, rows]), strict=True)
    pool = _threads(os.getpid(), torch.get_num_threads() - 1)
    running = [pool.submit(step, part, *span, width) for part, span in others]
    try:
        step(own[0], *own[1], width)
    finally:
        wait(running)  # they write to the blocks
    return sums.sum(0)


@cache
def _threads(process: int, count: int) -> ThreadPoolExecutor:
    """Starting threads takes as long as a step. A forked ``process`` has none of its parent's."""
    return ThreadPoolExecutor(count, "specrank")
