"""Random probe vectors, and column-wise arithmetic on blocks of them at memory speed."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.hermitian import HermitianOperator

# torch vectorises along the last dimension only, so a block with a few columns is viewed
# with this many rows side by side.
_FOLD = 32
_CACHE_BYTES = 2**22
_NARROWEST_GROUP = 8
_MEMORY_BYTES = 2**27


def probe_groups(op: HermitianOperator, count: int, is_normal: bool = False) -> Iterator[Tensor]:
    """Random signs or normal numbers ``(batch, size, k)``, in groups that stay in the cache.

    They are made orthogonal to the eigenvectors that ``op`` leaves out.
    """
    matrix, deflated = op.matrix, op.deflated
    column_bytes = matrix.batch * op.size * matrix.dtype.itemsize
    bound_by_vectors = matrix.device.type == "cpu" and matrix.cost < 20 * op.size
    budget = _CACHE_BYTES if bound_by_vectors and matrix.batch == 1 else _MEMORY_BYTES
    width = max(1, budget // column_bytes // _NARROWEST_GROUP) * _NARROWEST_GROUP
    for start in range(0, count, width):
        shape = (matrix.batch, op.size, min(width, count - start))
        probes = op.context.normal(shape, matrix.dtype) if is_normal else _signs(op, shape)
        if deflated is not None:
            probes -= deflated @ (deflated.mH @ probes)
            # Each then counts exactly the values that are left.
            left = op.size - torch.linalg.matrix_norm(deflated, keepdim=True).square().round()
            lengths = torch.linalg.vector_norm(probes, dim=-2, keepdim=True)
            probes *= left.sqrt() / lengths.clamp_min(1e-20)
        yield probes


def _signs(op: HermitianOperator, shape: tuple[int, int, int]) -> Tensor:
    # One draw gives eight signs; the generator is slower than the sparse product.
    device, count = op.matrix.device, shape[0] * shape[1] * shape[2]
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)
    table = (2 * (bits & 1) - 1).to(op.matrix.dtype)
    draws = torch.randint(256, (count // 8 + 1,), generator=op.context.generator, device=device)
    return table.index_select(0, draws).flatten()[:count].view(shape)


class Recurrence:
    """The two latest blocks of a three-term recurrence, updated in place.

    ``current`` and ``other`` are folded views, to be passed to this class's methods only.
    """

    def __init__(self, op: HermitianOperator, start: Tensor) -> None:
        self.op = op
        batch, size, self.width = start.shape
        padded = F.pad(start, (0, 0, 0, -size % _FOLD)).contiguous()
        blocks = (padded, torch.zeros_like(padded))
        self._plain = [block[:, :size] for block in blocks]
        self.current, self.other = (block.view(batch, -1, _FOLD * self.width) for block in blocks)
        self._scratch = torch.empty_like(self.current)
        self._tiles = start.new_empty(batch, _FOLD, self.width)
        self._tile_row = self._tiles.view(batch, 1, -1)

    def swap(self) -> None:
        self.current, self.other = self.other, self.current
        self._plain.reverse()

    def multiply(self, alpha: float = 1, beta: float = 1) -> None:
        """``other = beta * other + alpha * A @ current``."""
        self.op.context.matvecs += self.width
        self.op.matrix.accumulate(self._plain[1], self._plain[0], alpha, beta)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """Real parts ``(batch, k)`` of the inner products of matching columns."""
        partial = torch.mul(left.conj(), right, out=self._scratch).sum(1)
        return partial.view_as(self._tiles).real.sum(1, dtype=torch.float64)

    def rescale(self, block: Tensor, factors: Tensor) -> None:
        """Multiply columns by factors ``(batch, k)`` or ``(batch, 1)``."""
        self._tiles.copy_(factors[:, None])
        block.mul_(self._tile_row)

    def add_current(self, factors: Tensor) -> None:
        """``other += factors * current``."""
        self._tiles.copy_(factors[:, None])
        self.other.addcmul_(self.current, self._tile_row)
