"""Gram matrices and centring, neither of them ever formed."""

import cmath

import torch
import torch.distributed as dist
from torch import Tensor

from .base import ALL, ColumnMoments, Matrix
from .convert import MatrixLike, as_matrix
from .dense import storage_rounding
from .implicit import Operator
from .precision import cast_as, double_dtype, is_double, squared, widened

_OFFSET_NEEDING_DOUBLE = 30.0
_SAMPLED_ENTRIES = 2**12
_CANCELLATION = 1e-13


def summed(tensor: Tensor, group: "dist.ProcessGroup | None") -> Tensor:
    """The sum of ``tensor`` over the processes of ``group``; ``tensor`` may be overwritten."""
    if group is not None:
        tensor = tensor.contiguous()
        dist.all_reduce(tensor, group=group)
    return tensor


def _summed_number(value: float, matrix: Matrix, group: "dist.ProcessGroup | None") -> float:
    if group is None:
        return value
    return float(summed(torch.tensor(value, dtype=torch.float64, device=matrix.device), group))


class Centered(Matrix):
    """A matrix less its column means, which are taken over all of ``group``'s rows."""

    is_data = True
    _means: Tensor | None = None
    _are_sharp = False

    def __init__(self, inner: Matrix, group: "dist.ProcessGroup | None" = None) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device, inner.cost)
        self.inherit(inner)
        self.inner, self.group, self.stored = inner, group, inner.stored
        self.all_rows = int(_summed_number(inner.rows, inner, group))
        self.samples = max(1, self.all_rows - 1)

    def center(self, block: Tensor) -> Tensor:
        return block - summed(block.sum(-2, keepdim=True), self.group) / self.all_rows

    def matmul(self, block: Tensor) -> Tensor:
        return self.center(self.inner.matmul(block))

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.inner.rmatmul(self.center(block))

    def widened(self) -> Matrix:
        wide = Centered(self.inner.widened(), self.group)
        wide.inherit(self)
        return wide

    def means(self, dtype: torch.dtype) -> Tensor:
        """``(batch, cols)`` in float64, from sums in ``dtype`` unless the means are large."""
        dtype = double_dtype(dtype) if is_double(self.dtype) else dtype
        if self._means is None or (is_double(dtype) and not self._are_sharp):
            sums = self.inner.column_sums(dtype)
            if not is_double(dtype) and not cmath.isfinite(sums.sum().item()):
                return self.means(double_dtype(dtype))  # they may only have overflowed
            self._means, self._are_sharp = (
                summed(sums, self.group) / self.all_rows,
                is_double(dtype),
            )
        return self._means

    def tile(self, rows: slice, cols: slice, dtype: torch.dtype) -> Tensor:
        tile = self.inner.tile(rows, cols, dtype)
        return tile - cast_as(self.means(dtype)[:, None, cols], tile)

    def column_sums(self, dtype: torch.dtype) -> Tensor:
        if self.group is not None:
            return super().column_sums(dtype)
        return torch.zeros(self.batch, self.cols, dtype=double_dtype(dtype), device=self.device)

    def moments(self) -> ColumnMoments | None:
        """Over this process's rows."""
        if self.stored:
            self.means(double_dtype(self.dtype))  # so that nothing is left of a constant column
        if self.stored or (raw := self.inner.moments()) is None:
            return super().moments()
        means = self.means(double_dtype(self.dtype))
        sums = raw.sums - self.rows * means
        squares = raw.squares - (means.conj() * (raw.sums + sums)).real
        # What is left of a constant column is the error of that subtraction.
        return ColumnMoments(self.rows, sums, squares * (squares > _CANCELLATION * raw.squares))

    def _identity_blocks(self) -> list[Tensor]:
        if self.group is None:
            return super()._identity_blocks()
        # Every process must make the same calls, whatever its number of rows.
        identity = torch.eye(self.cols, dtype=self.dtype, device=self.device)
        return list(identity.expand(self.batch, -1, -1).split(64, -1))


def _has_large_means(matrix: Centered) -> bool:
    """Judged by a few rows, or else by a few random sums of each row."""
    inner = matrix.inner
    if inner.stored and matrix.group is None:
        count = min(max(_SAMPLED_ENTRIES // (inner.batch * inner.cols), 4), 64)
        raw = widened(inner.tile(slice(0, None, inner.rows // count or 1), ALL, inner.dtype))
        deviations = raw - raw.mean(-2, keepdim=True)
    else:
        generator = torch.Generator(inner.device).manual_seed(0)
        shape = (inner.batch, inner.cols, 2)
        probes = torch.randn(shape, generator=generator, dtype=inner.dtype, device=inner.device)
        raw = widened(inner.matmul(probes))
        deviations = matrix.center(raw)
    energies = torch.stack([squared(each).sum((-2, -1)) for each in (raw, deviations)])
    with_means, without_means = summed(energies, matrix.group)
    return bool((with_means > _OFFSET_NEEDING_DOUBLE**2 * without_means).any())


def centered(matrix: Matrix, group: "dist.ProcessGroup | None" = None) -> Matrix:
    """Centre ``matrix``, in float64 if the means would swamp float32 products."""
    result = Centered(matrix, group)
    if not _has_large_means(result):
        return result
    if result.rounding is None:
        result.rounding = storage_rounding(matrix, matrix.result_dtype)
        if is_double(matrix.dtype) and result.rounding is not None:
            result.rounding = 10 * result.rounding  # the products' own error counts too
    return result.widened()


class Gram(Matrix):
    """``X^H X``, summed over the processes of ``group``."""

    hermitian = True
    psd = True

    def __init__(self, inner: Matrix, group: "dist.ProcessGroup | None" = None) -> None:
        shape = (*inner.batch_shape, inner.cols, inner.cols)
        # Sums make every process take the same decisions.
        cost = 2 * _summed_number(inner.cost, inner, group)
        super().__init__(shape, inner.dtype, inner.device, cost)
        self.inner, self.group = inner, group
        self.holds_entries = inner.holds_entries and group is None
        rows = int(_summed_number(inner.rows, inner, group))
        self.samples = max(1, rows - isinstance(inner, Centered)) if rows else 0
        self.result_dtype, self.result_device = inner.result_dtype, inner.result_device
        self.resolution = (3 * _summed_number(inner.resolution, inner, group)) ** 2
        if inner.rounding is not None:
            self.rounding = summed(inner.rounding**2, group)

    def matmul(self, block: Tensor) -> Tensor:
        return summed(self.inner.normal_matmul(block), self.group)

    rmatmul = matmul

    def sparse_factors(self, adjoint: bool = False) -> list[Tensor]:
        factors = self.inner.sparse_factors() + self.inner.sparse_factors(adjoint=True)
        return factors if self.group is None else []

    def widened(self) -> Matrix:
        return Gram(self.inner.widened(), self.group)

    def diagonal(self) -> Tensor | None:
        moments = self.inner.moments()
        return None if moments is None else summed(moments.squares, self.group)

    def dense(self, dtype: torch.dtype) -> Tensor:
        return summed(self.inner.normal_dense(dtype), self.group)


class _GramOperator(Operator):
    def __init__(self, matrix: Gram) -> None:
        super().__init__(
            self._product, matrix.cols, dtype=matrix.result_dtype, device=matrix.result_device
        )
        self._matrix = matrix
        del self.matmul  # a cycle would keep the rows, and a destroyed process group, alive

    @property
    def shape(self) -> torch.Size:
        return torch.Size(self._matrix.shape)

    def _product(self, block: Tensor) -> Tensor:
        shape = (*self._matrix.batch_shape, *block.shape[-2:])
        flat = block.to(self._matrix.device).to(self._matrix.dtype).expand(shape)
        product = self._matrix.matmul(flat.reshape(-1, *shape[-2:]))
        return product.reshape(shape).to(self.dtype).to(self.device)

    matmul = _product

    def _as_matrix(self) -> Matrix:
        return self._matrix


def gram(
    X: MatrixLike, *, center: bool = False, group: "dist.ProcessGroup | None" = None
) -> Operator:
    """``X^H X`` as an :class:`Operator`, without forming it.

    Args:
        X: ``(..., samples, features)``, of any kind that :func:`estimate_rank` takes.
        center: subtract the column means first. ``X`` is neither copied nor densified.
        group: the ``torch.distributed`` group over which the rows of ``X`` are split. Every
            process must then make the same calls, with the same seed; any may have no rows.

    Returns:
        An :class:`Operator` of size ``features``, which knows its number of samples.

    Raises:
        ValueError: if ``X`` is empty.
        TypeError: if it is of no such kind, or holds no numbers.

    Example:
        >>> X = torch.randn(500, 4) @ torch.randn(4, 60) + 100
        >>> int(sr.estimate_rank(sr.gram(X, center=True)))
        4
    """
    matrix = as_matrix(X, allow_no_rows=group is not None)
    result = Gram(centered(matrix, group) if center else matrix, group)
    if not result.samples:
        raise ValueError("The matrix is empty: no process of the group has a row.")
    return _GramOperator(result)
