"""Random probe vectors."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..operators.hermitian import HermitianOperator
from ..operators.panels import tile_entries
from .recurrence import MOST_VECTORS, VECTOR_BYTES

_CACHE_BYTES = 2**23
_GROUP_ENTRIES = 2**25


def probe_groups(op: HermitianOperator, count: int, is_normal: bool = False) -> Iterator[Tensor]:
    """Random signs or normal numbers ``(batch, size, k)``, in groups of a size that suits.

    They are made orthogonal to the eigenvectors that ``op`` leaves out.
    """
    matrix, deflated, width = op.matrix, op.deflated, _group_width(op)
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


def _group_width(op: HermitianOperator) -> int:
    """A sparse product reads the block's rows at random, so on a CPU it should fit in the cache."""
    matrix = op.matrix
    entries = tile_entries(matrix.device, _GROUP_ENTRIES)
    row_bytes = 4 * entries // (matrix.batch * op.size)
    if matrix.device.type == "cpu" and matrix.sparse_factors():
        row_bytes = min(_CACHE_BYTES // op.size, MOST_VECTORS * VECTOR_BYTES)
    return max(row_bytes // VECTOR_BYTES, 1) * VECTOR_BYTES // matrix.dtype.itemsize


def _signs(op: HermitianOperator, shape: tuple[int, int, int]) -> Tensor:
    # One draw gives eight signs; the generator is slower than the sparse product.
    device, count = op.matrix.device, shape[0] * shape[1] * shape[2]
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)
    table = (2 * (bits & 1) - 1).to(op.matrix.dtype)
    draws = torch.randint(256, (count // 8 + 1,), generator=op.context.generator, device=device)
    return table.index_select(0, draws).flatten()[:count].view(shape)
