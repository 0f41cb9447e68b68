"""Block Lanczos with a float64 basis, reorthogonalised twice."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.precision import double_dtype
from ..operators.working import NOT_FINITE, Working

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
        seen = op.surveyed
        self._pending: Tensor  # the next block, before its second orthogonalisation
        self._first_image = None
        if seen and seen.probes.shape[-1] == width < op.size / 4 and not op.squared.any():
            self._pending, self._triangle = torch.linalg.qr(seen.probes)
            self._first_image = torch.linalg.solve_triangular(
                self._triangle, seen.image, upper=True, left=False
            )
        else:
            start = op.effort.normal((batch, op.size, self.width), dtype)
            self._pending, self._triangle = torch.linalg.qr(start)
        # Rows, so that memory which the basis never grows into is never touched.
        self._basis: Tensor = self._pending.new_empty(batch, self.capacity, op.size)
        self._projected = self._pending.new_zeros(batch, 0, 0)
        self._reach = self._pending.real.new_zeros(batch, 1, 1)

    @property
    def can_step(self) -> bool:
        return min(self.columns + self.width, self.op.size) <= self.capacity > self.columns

    def step(self) -> None:
        block = self._next_block()
        start, self.columns = self.columns, self.columns + block.shape[-1]
        self._basis[:, start : self.columns] = block.mT
        image = self.op.product(block) if self._first_image is None else self._first_image
        self._first_image = None
        coupling = self._overlap(image)
        self._reach = self._reach.maximum(coupling.abs().amax((-2, -1), keepdim=True))
        if not self._reach.isfinite().all():
            raise ValueError(NOT_FINITE)
        self._pending, self._triangle = torch.linalg.qr(self._less(image, coupling))
        self._projected = F.pad(self._projected, (0, block.shape[-1], 0, block.shape[-1]))
        self._projected[:, start:] = coupling.mH

    def _overlap(self, block: Tensor) -> Tensor:
        return (self._basis[:, : self.columns] @ block.conj()).conj()

    def _less(self, block: Tensor, overlap: Tensor) -> Tensor:
        # Transposed, the product runs along the basis's rows and leaves what QR wants.
        return block.mT.baddbmm(overlap.mT, self._basis[:, : self.columns], alpha=-1).mT

    def _next_block(self) -> Tensor:
        block = self._pending[..., : self.op.size - self.columns]
        if not self.columns:
            return block
        # At breakdown a column is rounding error, which need not be random or new.
        lengths = self._triangle.diagonal(dim1=-2, dim2=-1).abs()[:, None, : block.shape[-1]]
        spent = lengths <= 1e-13 * self._reach
        if spent.any():
            fresh = self.op.effort.normal(tuple(block.shape), block.dtype) / self.op.size**0.5
            block = torch.where(spent, fresh, block)
            block = _orthonormal(self._less(block, self._overlap(block)))
        return _orthonormal(self._less(block, self._overlap(block)))

    def ritz(self) -> Ritz:
        values, coordinates = torch.linalg.eigh(self._projected)
        values, coordinates = values.flip(-1), coordinates.flip(-1)
        self.op.check_definite(values[:, -1:], values.abs().amax(-1, keepdim=True))
        last = coordinates[:, -self._pending.shape[-1] :]
        residuals = torch.linalg.vector_norm(self._triangle @ last, dim=-2)
        counts = coordinates[:, : self.width].abs().square() * self.op.size
        return Ritz(values, residuals, coordinates, counts)

    def vectors(self, ritz: Ritz, count: int) -> Tensor:
        """The leading Ritz vectors ``(batch, size, count)``."""
        known = ritz.coordinates.shape[-1]
        return self._basis[:, :known].mT @ ritz.coordinates[..., :count]


def _orthonormal(block: Tensor) -> Tensor:
    orthonormal: Tensor = torch.linalg.qr(block).Q
    return orthonormal
