"""Matrices with missing entries."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .base import ALL, ColumnMoments, Matrix
from .dense import Dense
from .deterministic import running_sum
from .factorisations import eigenvectors
from .hermitian import NOT_FINITE
from .panels import gram_of_tiles
from .precision import (
    cast_as,
    double_dtype,
    gram_error,
    is_double,
    rounding_level,
    rounds_products,
    squared,
    widened,
)
from .sparse import Sparse, csr_tensor

_RAREST_PAIR = 0.25  # of the usual number of common rows; rarer pairs are shrunk towards zero
_LIFT = 3.0  # times the most negative eigenvalue, which puts a band about zero at 2 to 4 times it
_REAL_FLOORS = 4  # of rounding error, beyond which a value is the data's own
_LEAST_SINGLE = 1e-25  # an eigenvalue that underflow in float32 has not touched
_NOTHING_PRESENT = "Every entry of the matrix is missing (NaN or masked); it needs some numbers."


class Filled(Dense):
    """A tensor whose NaN and masked entries read as their column's mean."""

    def __init__(self, tensor: Tensor, mask: Tensor | None) -> None:
        self._given = tensor.detach().reshape(-1, *tensor.shape[-2:])
        self._mask = None if mask is None else mask.reshape(self._given.shape)
        super().__init__(tensor)
        self.is_data = True
        if not self.counts.any(-1).all():
            raise ValueError(_NOTHING_PRESENT)

    @property
    def _is_ready(self) -> bool:
        return False

    def missing(self, rows: slice, cols: slice) -> Tensor:
        absent = self._given[:, rows, cols].isnan()
        return absent if self._mask is None else absent | self._mask[:, rows, cols]

    @cached_property
    def counts(self) -> Tensor:
        """The entries that each column has, ``(batch, cols)``."""
        absent = [self.missing(rows, ALL).sum(-2) for rows in self.row_slices()]
        return self.rows - torch.stack(absent).sum(0).to(self.device)

    @cached_property
    def _means(self) -> Tensor:
        tiles = (
            self._given[:, at].masked_fill(self.missing(at, ALL), 0) for at in self.row_slices()
        )
        return sum(widened(tile).sum(-2) for tile in tiles) / self.counts.clamp_min(1)

    def tile(self, rows: slice, cols: slice, dtype: torch.dtype) -> Tensor:
        tile = super().tile(rows, cols, dtype)
        means = cast_as(self._means[:, None, cols], tile)
        return torch.where(self.missing(rows, cols).to(tile.device), means, tile)


def filled_sparse(matrix: Sparse) -> Sparse:
    """The same for the NaN among a sparse matrix's stored values."""
    values, columns = matrix.csr.values(), matrix.csr.col_indices()
    absent, zeros = values.isnan(), values.new_zeros(matrix.batch * matrix.cols)
    counts = matrix.rows - zeros.index_add(0, columns, absent.to(values.dtype)).real
    means = zeros.index_add(0, columns, values.masked_fill(absent, 0)) / counts.clamp_min(1)
    values = torch.where(absent, means[columns], values)
    shape = (matrix.csr.shape[0], matrix.csr.shape[1])
    filled = Sparse(csr_tensor(matrix.csr.crow_indices(), columns, values, shape), matrix.shape)
    filled.inherit(matrix)
    return filled


class Pairwise(Dense):
    """A square matrix with the singular values that ``data`` would have if it were complete.

    Filling in means shrinks every covariance, and the variances less, which reads as noise of
    unequal columns. So each entry of the smaller Gram matrix is scaled up by the pairs present.
    That is unbiased, but its error makes eigenvalues negative. With ``lift`` all are raised until
    the error looks like any other noise; without, it is the floor, and the trace is kept.
    """

    is_data = True

    def __init__(self, data: Matrix, source: Filled, center: bool, lift: bool) -> None:
        values, vectors, usual = _pairwise_eigenpairs(data, source, center)
        length, size = max(data.rows, data.cols), values.shape[-1]
        error, trace = (-values[:, -1:]).clamp_min(0), values.sum(-1, keepdim=True)
        if lift:
            values = values + _LIFT * error
        else:
            held = running_sum(values.clamp_min(0)).minimum(trace)
            values = held.diff(prepend=torch.zeros_like(trace))
        root = values.clamp_min(0).sqrt()[..., None].to(vectors.dtype) * vectors.mH
        super().__init__(root.reshape(*data.batch_shape, size, size))
        self.result_dtype, self.result_device = data.result_dtype, data.result_device
        self.resolution = max(data.resolution, math.sqrt(rounding_level(vectors.dtype, size)))
        #: Whether the error shows, so that one spectrum can't serve every rule.
        self.is_uncertain = bool((error > self.resolution**2 * values[:, :1]).any())
        if not lift:
            self.rounding = error[:, 0].sqrt()
        if data.rounding is not None:
            self.rounding = data.rounding if lift else data.rounding.maximum(error[:, 0].sqrt())
        as_complete, as_present = math.sqrt(size / length), math.sqrt(size / usual)
        self.noise_stretch = ((1 + as_present) / (1 + as_complete)) ** 2
        rows, added = size if data.rows < data.cols else data.rows, lift * _LIFT * error * size
        self._moments, self._data = _completed_moments(data, source, rows, added / data.cols), data

    def moments(self) -> ColumnMoments:
        return self._moments

    def samples_in_order(self) -> Matrix | None:
        return self._data.samples_in_order()


def _pairwise_eigenpairs(
    data: Matrix, source: Filled, center: bool
) -> tuple[Tensor, Tensor, float]:
    """Ascending values in float64, their vectors, and the usual number of pairs behind an entry.

    Single precision serves if its rounding is under the least value, or the estimate's error.
    """
    double = double_dtype(data.dtype)
    may_be_single = not rounds_products(data.result_device)
    for dtype in dict.fromkeys([data.result_dtype if may_be_single else double, double]):
        gram, pairs, means = _present_products(data, source, center, dtype)
        usual = pairs.mean((-2, -1), keepdim=True)
        gram = gram * (max(data.rows, data.cols) / pairs.maximum(_RAREST_PAIR * usual)) + means
        if not gram.isfinite().all():
            continue
        values, vectors = eigenvectors(gram)
        sharp = (_REAL_FLOORS * gram_error(dtype) * values[:, 0]).clamp_min(_LEAST_SINGLE)
        if is_double(dtype) or (values[:, -1].abs() >= sharp).all():
            return values.double(), vectors, float(usual.min())
    raise ValueError(NOT_FINITE)


def _present_products(
    data: Matrix, source: Filled, center: bool, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The smaller Gram matrix about the means, the pairs behind each entry, and the means' part.

    Rows or columns without any entry are left out.
    """
    moments, wide = data.moments(), data.rows < data.cols
    assert moments is not None
    means = (moments.sums[:, None] / data.rows * (not center)).to(dtype)
    pieces = [
        (ALL, at) if wide else (at, ALL) for at in (data.adjoint() if wide else data).row_slices()
    ]

    def upright(tile: Tensor) -> Tensor:
        return tile.mH if wide else tile

    def deviations(rows: slice, cols: slice) -> Tensor:
        tile = data.tile(rows, cols, dtype)
        return tile - cast_as(means[..., cols], tile)

    gram = gram_of_tiles(upright(deviations(*at)) for at in pieces).to(data.device)
    # Sums of zeros and ones are exact in float32 up to 2^24, and near enough beyond.
    pairs = gram_of_tiles(upright((~source.missing(*at)).float()) for at in pieces)
    pairs = pairs.to(data.device).to(dtype.to_real())
    of_means = data.rows * means.mH @ means if not wide else means @ means.mH
    if wide and not center:
        cross = sum(deviations(*at).to(data.device) @ means[..., at[1]].mH for at in pieces)
        cross = cross * data.cols / pairs.diagonal(dim1=-2, dim2=-1)[..., None].clamp_min(1)
        of_means = of_means + cross + cross.mH
    used = pairs.any(-1).any(0)
    gram, pairs, of_means = (
        part.expand_as(gram)[:, used][..., used] for part in (gram, pairs, of_means)
    )
    return gram, pairs, of_means


def _completed_moments(data: Matrix, source: Filled, rows: int, added: Tensor) -> ColumnMoments:
    moments = data.moments()
    assert moments is not None
    means = moments.sums / data.rows
    spread = (moments.squares - data.rows * squared(means)).clamp_min(0)
    squares = rows * (spread / source.counts.clamp_min(1) + squared(means))
    return ColumnMoments(rows, rows * means, squares + added * (squares > 0))
