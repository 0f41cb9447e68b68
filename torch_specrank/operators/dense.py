"""Dense tensors."""

import math
from copy import copy

import torch
from torch import Tensor

from .base import ALL, Matrix
from .panels import mirrored
from .precision import cast, compute_dtype, double_dtype, is_double, widened

_COST_PER_ENTRY = 0.035
_LARGEST_CAST = 2**24  # entries; more are cast a few rows at a time, in each product


class Dense(Matrix):
    """A tensor ``(..., m, n)``. With a wider ``dtype``, rows are cast a chunk at a time."""

    stored = holds_entries = True

    def __init__(self, tensor: Tensor, dtype: torch.dtype | None = None) -> None:
        natural = compute_dtype(tensor.dtype)
        dtype = dtype or natural
        cost = _COST_PER_ENTRY * tensor.shape[-2] * tensor.shape[-1] * dtype.itemsize / 4
        super().__init__(tuple(tensor.shape), dtype, tensor.device, cost)
        self.entries = tensor.detach().reshape(self.batch, self.rows, self.cols)
        if tensor.dtype != natural == dtype:
            if tensor.numel() <= _LARGEST_CAST:
                self.entries = self.entries.to(dtype)
            if tensor.is_floating_point() or tensor.is_complex():
                self.rounding = storage_rounding(self, tensor.dtype)

    @property
    def _is_ready(self) -> bool:
        return self.dtype == self.entries.dtype

    def tile(self, rows: slice, cols: slice, dtype: torch.dtype) -> Tensor:
        return cast(self.entries if rows is cols is ALL else self.entries[:, rows, cols], dtype)

    def matmul(self, block: Tensor) -> Tensor:
        block = self._beside_tiles(block)
        if self._is_ready:
            return (self.entries @ block).to(self.device)
        parts = [self.tile(rows, ALL, self.dtype) @ block for rows in self.row_slices()]
        return torch.cat(parts, -2).to(self.device)

    def rmatmul(self, block: Tensor) -> Tensor:
        block = self._beside_tiles(block)
        # Multiplying from the left reads the rows in order, which is about twice as fast.
        if self._is_ready:
            return (block.mH @ self.entries).mH.resolve_conj().to(self.device)
        total = block.new_zeros(self.batch, block.shape[-1], self.cols)
        for rows in self.row_slices():
            total.baddbmm_(block[:, rows].mH, self.tile(rows, ALL, self.dtype))
        return total.mH.resolve_conj().to(self.device)

    def _beside_tiles(self, block: Tensor) -> Tensor:
        return block if is_double(self.dtype) else block.to(self.entries.device)

    def widened(self) -> Matrix:
        wide = copy(self)
        wide.dtype = double_dtype(self.dtype)
        wide.cost *= wide.dtype.itemsize / self.dtype.itemsize
        return wide

    def diagonal(self) -> Tensor:
        return widened(self.entries.diagonal(dim1=-2, dim2=-1).clone()).real


class FormedGram(Dense):
    """A Gram matrix, from its ``lower`` triangle. The upper one is overwritten."""

    hermitian = psd = True

    def __init__(self, lower: Tensor) -> None:
        super().__init__(mirrored(lower))


def storage_rounding(matrix: Matrix, dtype: torch.dtype) -> Tensor | None:
    """The largest singular value that rounding each entry to ``dtype`` can add."""
    norm = matrix.squared_norm()
    if norm is None:
        return None
    smaller_side = max(1, min(matrix.rows, matrix.cols))
    return 0.6 * torch.finfo(dtype).eps * norm.sqrt() / math.sqrt(smaller_side)
