"""Block Lanczos with a float64 basis, reorthogonalised twice."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.precision import double_dtype
from .working import NOT_FINITE, Working

#: The default cap, in bytes, on the Krylov basis of a whole batch.
MAX_MEMORY = 2**29


@dataclass
class Ritz:
    """Ritz pairs, from the largest value down."""

    values: Tensor  # (batch, k)
    residuals: Tensor  # (batch, k): an eigenvalue lies this close to each
    coordinates: Tensor  # (batch, k, k): the vectors, as columns, in the Krylov basis
    counts: Tensor  # (batch, width, k): each start vector's Gauss weights, summing to the size


def columns_within(op: Working, max_memory: int) -> int:
    column_bytes = op.matrix.batch * op.size * double_dtype(op.matrix.dtype).itemsize
    return min(op.size, max_memory // column_bytes)


class BlockLanczos:
    """A Krylov basis that grows by ``width`` columns a step, up to ``capacity``."""

    def __init__(self, op: Working, width: int, capacity: int) -> None:
        self.op = op
        self.width = min(width, op.size)
        self.capacity = min(op.size, max(capacity, self.width))
        self.columns = 0
        dtype, batch = double_dtype(op.matrix.dtype), op.matrix.batch
        self._pending = op.effort.normal((batch, op.size, self.width), dtype)
        # Rows, so that memory which the basis never grows into is never touched.
        self._basis = self._pending.new_empty(batch, self.capacity, op.size)
        self._projected = self._pending.new_zeros(batch, 0, 0)
        self._reach = self._pending.real.new_zeros(batch, 1, 1)

    @property
    def can_step(self) -> bool:
        return min(self.columns + self.width, self.op.size) <= self.capacity > self.columns

    def step(self) -> None:
        block = self._next_block()
        start, self.columns = self.columns, self.columns + block.shape[-1]
        self._basis[:, start : self.columns] = block.mT
        image = self.op.product(block)
        coupling = self._overlap(image)
        self._pending = image.baddbmm_(self._basis[:, : self.columns].mT, coupling, alpha=-1)
        self._reach = self._reach.maximum(coupling.abs().amax((-2, -1), keepdim=True))
        if not self._reach.isfinite().all():
            raise ValueError(NOT_FINITE)
        self._projected = F.pad(self._projected, (0, block.shape[-1], 0, block.shape[-1]))
        self._projected[:, start:] = coupling.mH

    def _overlap(self, block: Tensor) -> Tensor:
        return (self._basis[:, : self.columns] @ block.conj()).conj()

    def _next_block(self) -> Tensor:
        block = self._pending[..., : self.op.size - self.columns]
        if not self.columns:
            return _orthonormal(block)
        block, triangle = torch.linalg.qr(block)
        # At breakdown a column is rounding error, which need not be random or new.
        spent = triangle.diagonal(dim1=-2, dim2=-1).abs()[:, None] <= 1e-13 * self._reach
        passes = 1
        if spent.any():
            fresh = self.op.effort.normal(tuple(block.shape), block.dtype) / self.op.size**0.5
            block, passes = torch.where(spent, fresh, block), 2
        for _ in range(passes):
            block = block.baddbmm(self._basis[:, : self.columns].mT, self._overlap(block), alpha=-1)
            block = _orthonormal(block)
        return block

    def ritz(self) -> Ritz:
        values, coordinates = torch.linalg.eigh(self._projected)
        values, coordinates = values.flip(-1), coordinates.flip(-1)
        self.op.check_definite(values[:, -1:], values.abs().amax(-1, keepdim=True))
        last = coordinates[:, -self._pending.shape[-1] :]
        triangle = torch.linalg.qr(self._pending, mode="r").R
        residuals = torch.linalg.vector_norm(triangle @ last, dim=-2)
        counts = coordinates[:, : self.width].abs().square() * self.op.size
        return Ritz(values, residuals, coordinates, counts)

    def vectors(self, ritz: Ritz, count: int) -> Tensor:
        """The leading Ritz vectors ``(batch, size, count)``."""
        known = ritz.coordinates.shape[-1]
        return self._basis[:, :known].mT @ ritz.coordinates[..., :count]


def _orthonormal(block: Tensor) -> Tensor:
    orthonormal: Tensor = torch.linalg.qr(block).Q
    return orthonormal
