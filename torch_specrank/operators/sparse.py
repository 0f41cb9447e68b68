"""Sparse matrices, held as CSR with 32-bit indices: the fastest form for block products."""

import math
import warnings
from functools import cached_property

import torch
from torch import Tensor

from .base import ColumnMoments, Matrix
from .dense import storage_rounding
from .precision import compute_dtype, double_dtype, hosted

_COST_PER_ENTRY = 0.25
_COST_PER_ROW = 1.0


def csr_tensor(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    index = torch.int32 if max(values.numel(), *shape) < 2**31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts.to(index).contiguous(),
            columns.to(index).contiguous(),
            values.contiguous(),
            shape,
            device=values.device,
            check_invariants=False,
        )


def _from_sorted(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    each_row = torch.arange(shape[0] + 1, dtype=rows.dtype, device=rows.device)
    starts = torch.searchsorted(rows.contiguous(), each_row)
    return csr_tensor(starts, columns, values, shape)


def _block_diagonal(tensor: Tensor) -> Tensor:
    """One CSR matrix with the members of a batch along its diagonal."""
    rows, cols = tensor.shape[-2:]
    if tensor.layout == torch.sparse_csr and tensor.ndim == 2:
        return csr_tensor(
            tensor.crow_indices(), tensor.col_indices(), tensor.values(), (rows, cols)
        )
    coo = tensor.to_sparse_coo()
    if coo.dense_dim():
        coo = coo.to_dense().to_sparse_coo()
    coo = coo.coalesce()
    *batch_index, row, column = coo.indices()
    member = torch.zeros_like(row)
    for index, extent in zip(batch_index, tensor.shape[:-2], strict=True):
        member = member * extent + index
    batch = math.prod(tensor.shape[:-2])
    shape = (batch * rows, batch * cols)
    return _from_sorted(member * rows + row, member * cols + column, coo.values(), shape)


class Sparse(Matrix):
    """A torch sparse tensor ``(..., m, n)`` in any layout."""

    holds_entries = True

    def __init__(self, tensor: Tensor, shape: tuple[int, ...] | None = None) -> None:
        csr = _block_diagonal(hosted(tensor.detach()))
        dtype = compute_dtype(tensor.dtype)
        shape = shape or tuple(tensor.shape)
        entries = csr.values().numel() / math.prod(shape[:-2])
        cost = _COST_PER_ENTRY * entries + _COST_PER_ROW * max(shape[-2:])
        super().__init__(shape, dtype, tensor.device, cost)
        self.csr = csr.to(dtype)
        if tensor.dtype != dtype and tensor.is_floating_point():
            self.rounding = storage_rounding(self, tensor.dtype)

    @cached_property
    def row_indices(self) -> Tensor:
        return torch.repeat_interleave(self.csr.crow_indices().diff().long())

    @cached_property
    def _adjoint_csr(self) -> Tensor:
        columns, order = self.csr.col_indices().sort(stable=True)
        values = self.csr.values()[order].conj().resolve_conj()
        shape = (self.batch * self.cols, self.batch * self.rows)
        return _from_sorted(columns, self.row_indices[order], values, shape)

    def _product(self, csr: Tensor, block: Tensor) -> Tensor:
        flat = block.resolve_conj().flatten(0, 1).contiguous()
        if flat.shape[1] == 1:  # twice as quick
            return torch.mv(csr, flat[:, 0]).view(self.batch, -1, 1)
        out = flat.new_zeros(csr.shape[0], flat.shape[1])
        torch.addmm(out, csr, flat, beta=0, out=out)
        return out.view(self.batch, len(out) // self.batch, out.shape[1])

    def matmul(self, block: Tensor) -> Tensor:
        return self._product(self.csr, block)

    def rmatmul(self, block: Tensor) -> Tensor:
        return self._product(self._adjoint_csr, block)

    def sparse_factors(self, adjoint: bool = False) -> list[Tensor]:
        return [] if self.batch > 1 else [self._adjoint_csr if adjoint else self.csr]

    def widened(self) -> Matrix:
        wide = Sparse(self.csr.to(double_dtype(self.dtype)), self.shape)
        wide.inherit(self)
        return wide

    def _sum_by_column(self, terms: Tensor) -> Tensor:
        total = terms.new_zeros(self.batch * self.cols)
        return total.index_add_(0, self.csr.col_indices(), terms).view(self.batch, self.cols)

    def column_sums(self, dtype: torch.dtype) -> Tensor:
        return self._sum_by_column(self.csr.values().to(double_dtype(self.dtype)))

    def diagonal(self) -> Tensor:
        on_diagonal = self.row_indices == self.csr.col_indices()
        return self._sum_by_column(self.csr.values().real.double() * on_diagonal)

    def moments(self) -> ColumnMoments:
        values = self.csr.values().to(double_dtype(self.dtype))
        squares = values.abs().square()  # torch 2.4 can't view the parts of complex CSR values
        return ColumnMoments(self.rows, *map(self._sum_by_column, (values, squares)))
