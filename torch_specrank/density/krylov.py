"""Block Lanczos, fully reorthogonalised, in the operator's ``basis_dtype``."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.factorisations import eigenvectors, orthonormal_columns
from ..operators.hermitian import NOT_FINITE, HermitianOperator
from ..operators.precision import double_dtype, is_double, squared

#: The default width of a block.
WIDTH = 16
#: The default cap, in bytes, on the Krylov basis of a whole batch.
MAX_MEMORY = 2**29
# What is left of a product, as a share of the largest: under the first it is orthogonalised once
# more, under the second it is rounding error. Each is for double precision, and for single.
_CANCELLED, _SPENT = {True: 1e-5, False: 1e-2}, {True: 1e-13, False: 1e-7}


@dataclass
class Ritz:
    """Ritz pairs, from the largest value down."""

    values: Tensor  # (batch, k)
    residuals: Tensor  # (batch, k): an eigenvalue lies this close to each
    coordinates: Tensor  # (batch, k, k): the vectors, as columns, in the Krylov basis
    counts: Tensor  # (batch, width, k): each start vector's Gauss weights, summing to the size


def columns_within(op: HermitianOperator, max_memory: int) -> int:
    column_bytes = op.matrix.batch * op.size * double_dtype(op.matrix.dtype).itemsize
    return min(op.size, max_memory // column_bytes)


class BlockLanczos:
    """A Krylov basis that grows by ``width`` columns a step, up to ``capacity``."""

    def __init__(self, op: HermitianOperator, width: int, capacity: int) -> None:
        self.op = op
        self.width = min(width, op.size)
        self.capacity = min(op.size, max(capacity, self.width))
        self.columns = 0
        dtype, batch = op.basis_dtype, op.matrix.batch
        seen = op.surveyed
        self._pending: Tensor  # the next block
        self._first_image = None
        if seen and seen.probes.shape[-1] == width < op.size / 4 and not op.squared.any():
            self._pending, self._triangle = torch.linalg.qr(seen.probes.to(dtype))
            self._first_image = torch.linalg.solve_triangular(
                self._triangle, seen.image.to(dtype), upper=True, left=False
            )
        else:
            start = op.context.normal((batch, op.size, self.width), dtype)
            self._pending, self._triangle = torch.linalg.qr(start)
        # Rows, so that memory which the basis never grows into is never touched.
        self._basis: Tensor = self._pending.new_empty(batch, self.capacity, op.size)
        self._projected = self._pending.new_zeros(batch, 0, 0)
        self._reach = self._pending.real.new_zeros(batch, 1, 1)
        #: The shortest column of the next block, before normalising, as a share of the largest.
        self.novelty = 1.0

    @property
    def can_step(self) -> bool:
        return min(self.columns + self.width, self.op.size) <= self.capacity > self.columns

    def step(self) -> None:
        block = self._next_block()
        start, self.columns = self.columns, self.columns + block.shape[-1]
        self._basis[:, start : self.columns] = block.mT
        image = self.op.product(block) if self._first_image is None else self._first_image
        self._first_image = None
        # All but rounding error lies along the last two blocks, so one whole pass then suffices.
        recent = max(start - self.width, 0)
        image, near = self._project_out(image, recent)
        image, coupling = self._project_out(image)
        coupling[:, recent:] += near
        self._reach = self._reach.maximum(near.abs().amax((-2, -1), keepdim=True))
        self._pending, self._triangle = torch.linalg.qr(image)
        self._projected = F.pad(self._projected, (0, block.shape[-1], 0, block.shape[-1]))
        self._projected[:, start:] = coupling.mH
        reach = self._reach.clamp_min(torch.finfo(block.dtype).tiny)
        self.novelty = float((self._lengths() / reach).min())
        if not math.isfinite(self.novelty):
            raise ValueError(NOT_FINITE)

    def _lengths(self) -> Tensor:
        return torch.diagonal(self._triangle, 0, -2, -1).abs()[:, None]

    def _project_out(self, block: Tensor, start: int = 0) -> tuple[Tensor, Tensor]:
        """``block`` less its part in the basis from ``start`` on, and that part's coordinates.

        ``block`` may be overwritten.
        """
        # Laid out like the basis, the update is up to three times as fast.
        rows, basis = block.mT.contiguous(), self._basis[:, start : self.columns]
        overlap = (rows.conj() @ basis.mT).conj()
        return rows.baddbmm_(overlap, basis, alpha=-1).mT, overlap.mT

    def _next_block(self) -> Tensor:
        block = self._pending[..., : self.op.size - self.columns]
        if self.novelty > _CANCELLED[is_double(block.dtype)]:
            return block
        # At breakdown a column is rounding error, which need not be random or new.
        spent = (
            self._lengths()[..., : block.shape[-1]] <= _SPENT[is_double(block.dtype)] * self._reach
        )
        if spent.any():
            fresh = self.op.context.normal(tuple(block.shape), block.dtype) / self.op.size**0.5
            block = torch.where(spent, fresh, block)
            block = orthonormal_columns(self._project_out(block)[0])
        return orthonormal_columns(self._project_out(block)[0])

    def ritz(self) -> Ritz:
        values, coordinates = eigenvectors(self._projected)
        values = values.double()
        self.op.check_definite(values[:, -1:], values.abs().amax(-1, keepdim=True))
        last = coordinates[:, -self._pending.shape[-1] :]
        residuals = torch.linalg.vector_norm(self._triangle @ last, dim=-2).double()
        counts = squared(coordinates[:, : self.width]).double() * self.op.size
        return Ritz(values, residuals, coordinates, counts)

    def vectors(self, ritz: Ritz, count: int) -> Tensor:
        """The leading Ritz vectors ``(batch, size, count)``."""
        known = ritz.coordinates.shape[-2]
        return self._basis[:, :known].mT @ ritz.coordinates[..., :count]

    def powered_vectors(self, ritz: Ritz, count: int) -> Tensor:
        """Orthonormal columns that span their products with the operator, which are at hand."""
        last = ritz.coordinates[:, -self._pending.shape[-1] :, :count]
        values = ritz.values[:, None, :count].to(last.dtype)
        images = self.vectors(ritz, count) * values + self._pending @ (self._triangle @ last)
        basis: Tensor = torch.linalg.qr(images).Q
        return basis
