"""Random probe vectors, and column-wise arithmetic on blocks of them at memory speed."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .working import Working

# torch vectorises along the last dimension only, so a block with a few columns is viewed
# with this many rows side by side.
_FOLD = 32
_CACHE_BYTES = 2**22
_NARROWEST_GROUP = 8
_MEMORY_BYTES = 2**27


def probe_groups(op: Working, count: int, deflated: Tensor | None = None) -> Iterator[Tensor]:
    """Random signs ``(batch, size, k)``, in groups that keep a cheap product in the cache.

    They are made orthogonal to the columns of ``deflated``.
    """
    matrix = op.matrix
    column_bytes = matrix.batch * op.size * matrix.dtype.itemsize
    bound_by_vectors = matrix.device.type == "cpu" and matrix.cost < 20 * op.size
    budget = _CACHE_BYTES if bound_by_vectors and matrix.batch == 1 else _MEMORY_BYTES
    width = max(1, budget // column_bytes // _NARROWEST_GROUP) * _NARROWEST_GROUP
    for start in range(0, count, width):
        probes = _signs(op, (matrix.batch, op.size, min(width, count - start)))
        if deflated is not None:
            probes -= deflated @ (deflated.mH @ probes)
        yield probes


def _signs(op: Working, shape: tuple[int, int, int]) -> Tensor:
    # One draw gives eight signs; the generator is slower than the sparse product.
    device, count = op.matrix.device, shape[0] * shape[1] * shape[2]
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)
    table = (2 * (bits & 1) - 1).to(op.matrix.dtype)
    draws = torch.randint(256, (count // 8 + 1,), generator=op.effort.generator, device=device)
    return table.index_select(0, draws).flatten()[:count].view(shape)


class Recurrence:
    """The two latest blocks of a three-term recurrence, updated in place."""

    def __init__(self, op: Working, start: Tensor) -> None:
        self.op = op
        batch, size, self.width = start.shape
        self.current = F.pad(start, (0, 0, 0, -size % _FOLD)).contiguous()
        self.other = torch.zeros_like(self.current)
        self._folded = (batch, -1, _FOLD * self.width)
        self._scratch = torch.empty_like(self.current).view(self._folded)

    def swap(self) -> None:
        self.current, self.other = self.other, self.current

    def multiply(self, alpha: float = 1, beta: float = 1) -> None:
        """``other = beta * other + alpha * A @ current``."""
        size = self.op.size
        self.op.effort.matvecs += self.width
        self.op.matrix.accumulate(self.other[:, :size], self.current[:, :size], alpha, beta)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """Real parts ``(batch, k)`` of the inner products of matching columns."""
        torch.mul(left.view(self._folded).conj(), right.view(self._folded), out=self._scratch)
        partial = self._scratch.sum(1).real.unflatten(-1, (_FOLD, self.width))
        return partial.sum(1, dtype=torch.float64)

    def rescale(self, block: Tensor, factors: Tensor) -> None:
        block.view(self._folded).mul_(self._tiled(factors))

    def add_current(self, factors: Tensor) -> None:
        """``other += factors * current``, with factors ``(batch, k)`` or ``(batch, 1)``."""
        self.other.view(self._folded).addcmul_(self.current.view(self._folded), self._tiled(factors))

    def _tiled(self, factors: Tensor) -> Tensor:
        factors = factors.to(self.current.dtype).expand(-1, self.width)
        return factors.repeat(1, _FOLD)[:, None]
