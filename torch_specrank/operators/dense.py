"""Dense tensors."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .base import Matrix
from .precision import compute_dtype, double_dtype

_COST_PER_ENTRY = 0.035
_CHUNK_ELEMENTS = 2**20


class Dense(Matrix):
    """A tensor ``(..., m, n)``. With a wider ``dtype``, rows are cast a chunk at a time."""

    def __init__(self, tensor: Tensor, dtype: torch.dtype | None = None) -> None:
        stored = compute_dtype(tensor.dtype)
        dtype = dtype or stored
        cost = _COST_PER_ENTRY * tensor.shape[-2] * tensor.shape[-1] * dtype.itemsize / 4
        super().__init__(tuple(tensor.shape), dtype, tensor.device, cost)
        self.entries = tensor.detach().to(stored).reshape(self.batch, self.rows, self.cols)
        if tensor.dtype != stored and (tensor.is_floating_point() or tensor.is_complex()):
            self.rounding = storage_rounding(self, tensor.dtype)

    def matmul(self, block: Tensor) -> Tensor:
        if self.dtype == self.entries.dtype:
            return self.entries @ block
        return torch.cat([rows @ block for rows in self._row_chunks(self.dtype)], -2)

    def rmatmul(self, block: Tensor) -> Tensor:
        # Multiplying from the left reads the rows in order, which is about twice as fast.
        if self.dtype == self.entries.dtype:
            return (block.mH @ self.entries).mH.resolve_conj()
        total = block.new_zeros(self.batch, block.shape[-1], self.cols)
        parts = block.split(self._chunk_rows(), -2)
        for rows, part in zip(self._row_chunks(self.dtype), parts, strict=True):
            total.baddbmm_(part.mH, rows)
        return total.mH.resolve_conj()

    def widened(self) -> Matrix:
        wide = Dense(self.entries.reshape(self.shape), double_dtype(self.dtype))
        wide.inherit(self)
        return wide

    def adjoint(self) -> Matrix:
        adjoint = Dense(self.entries.reshape(self.shape).mH, self.dtype)
        adjoint.inherit(self)
        return adjoint

    def trace(self) -> Tensor:
        return self.entries.diagonal(dim1=-2, dim2=-1).real.sum(-1, dtype=torch.float64)

    def squared_norm(self) -> Tensor:
        chunks = self._row_chunks(double_dtype(self.dtype))
        norms = [torch.linalg.vector_norm(rows, dim=(-2, -1)) for rows in chunks]
        return torch.stack(norms).square().sum(0)

    def dense(self) -> Tensor:
        return self.entries.to(double_dtype(self.dtype))

    def normal_dense(self) -> Tensor:
        chunks = self._row_chunks(double_dtype(self.dtype))
        first = next(chunks)
        total = first.mH @ first
        for rows in chunks:
            total.baddbmm_(rows.mH, rows)
        return total

    def _chunk_rows(self) -> int:
        return max(64, _CHUNK_ELEMENTS // (self.batch * self.cols))

    def _row_chunks(self, dtype: torch.dtype) -> Iterator[Tensor]:
        return (rows.to(dtype) for rows in self.entries.split(self._chunk_rows(), -2))


def storage_rounding(matrix: Matrix, dtype: torch.dtype) -> Tensor | None:
    """The largest singular value that rounding each entry to ``dtype`` can add."""
    norm = matrix.squared_norm()
    if norm is None:
        return None
    smaller_side = max(1, min(matrix.rows, matrix.cols))
    return 0.6 * torch.finfo(dtype).eps * norm.sqrt() / math.sqrt(smaller_side)
