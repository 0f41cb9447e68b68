"""Every singular value of a matrix, by a dense solver."""

import cmath
import math
from operator import and_
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.base import ALL, ColumnMoments, Matrix
from ..operators.factorisations import eigenvalues
from ..operators.hermitian import (
    NEGATIVE_FLOORS,
    NOT_FINITE,
    NOT_PSD,
    allow_for_tf32,
    asymmetry_tolerance,
    storage_floor,
)
from ..operators.panels import lower_gram_of_tiles
from ..operators.precision import (
    double_dtype,
    gram_error,
    is_double,
    rounding_level,
    widened,
)
from ..rules.criterion import Criterion

_GRAM_RESOLUTION = 1e-5  # a tolerance under this share of the top singular value takes an SVD
_LARGEST_FORMED = 2**28
_TILE_ELEMENTS = 2**21
_LEAST_SQUARE = 1e-20  # of the top singular value; under it, squares may have underflowed


class SingularValues(NamedTuple):
    values: Tensor  # (batch, size), descending, in float64
    #: 1 for members that are semi-definite, else 2.
    powers: list[float]
    #: The solver's own floor, as a share of the top value to that power.
    level: float = 0.0
    #: If float64 would be sharper: the error of the eigenvalues, as a share of the top one ...
    error: float = 0.0
    #: ... and the power of the singular values that they are.
    error_power: float = 1.0
    moments: ColumnMoments | None = None


def singular_values(matrix: Matrix, criterion: Criterion, psd: bool | None) -> SingularValues:
    """As sharp as the entries are."""
    size, double = min(matrix.rows, matrix.cols), double_dtype(matrix.dtype)
    # A stream's covariance has gathered more error than a float32 solver adds.
    is_single = matrix.resolution >= gram_error(matrix.dtype)
    dtype = matrix.dtype if is_single and matrix.stored and matrix.psd else double
    values, powers = _if_hermitian(matrix, psd, dtype)
    double_level = rounding_level(torch.float64, size)
    if values is not None:
        return SingularValues(values, powers, double_level if matrix.psd else 0.0)
    tall = _upright(matrix)
    # A float64 Gram matrix is quicker than an SVD, and as sharp as float32 entries are.
    if not (matrix.stored and is_double(matrix.result_dtype)):
        values = _roots(_finite(tall.normal_dense(double)))
        formable = matrix.stored or matrix.rows * matrix.cols <= _LARGEST_FORMED
        if not (formable and any(_is_too_fine(criterion, top) for top in values[:, 0].tolist())):
            computed = double_level if matrix.stored else rounding_level(tall.widened().dtype, size)
            return SingularValues(values, powers, computed / 8)
    entries = _triangle(tall) if matrix.stored else tall.dense(double)
    return SingularValues(torch.linalg.svdvals(_finite(entries)), powers)


class HalfGram(NamedTuple):
    """The lower triangle of the smaller Gram matrix, in the entries' own dtype."""

    lower: Tensor
    powers: list[float]
    moments: ColumnMoments | None

    def singular_values(self) -> SingularValues:
        error = gram_error(self.lower.dtype)
        return SingularValues(_roots(self.lower), self.powers, 0.0, error, 2.0, self.moments)


def quick_singular_values(matrix: Matrix, psd: bool | None) -> SingularValues | HalfGram | None:
    """Those of a Hermitian matrix, or else what gives them; in the entries' dtype, if that can."""
    dtype = matrix.result_dtype
    values, powers = _if_hermitian(matrix, psd, dtype)
    if values is not None:
        level = rounding_level(torch.float64, matrix.rows) if matrix.psd else 0.0
        return SingularValues(values, powers, level, 0.0 if is_double(dtype) else gram_error(dtype))
    tall, moments = _upright(matrix), None
    if tall.stored:
        tiles = (tall.tile(rows, ALL, dtype) for rows in tall.row_slices(entries=_TILE_ELEMENTS))
        gram = lower_gram_of_tiles(tiles).to(matrix.device)
    else:
        gram = tall.normal_dense(dtype)
    squares = widened(gram.diagonal(dim1=-2, dim2=-1).real.clone())
    least, most = map(float, squares.amax(-1).aminmax())
    if not (least > _LEAST_SQUARE and most < torch.finfo(dtype).max / tall.cols):
        return None
    if tall is matrix and tall.stored:
        moments = ColumnMoments(tall.rows, tall.column_sums(dtype), squares)
    return HalfGram(gram, powers, moments)


def _upright(matrix: Matrix) -> Matrix:
    return matrix if matrix.rows >= matrix.cols else matrix.adjoint()


def _roots(gram: Tensor) -> Tensor:
    return widened(eigenvalues(gram)).clamp_min_(0).sqrt_()


def _if_hermitian(
    matrix: Matrix, psd: bool | None, dtype: torch.dtype
) -> tuple[Tensor | None, list[float]]:
    """The singular values if every member is Hermitian, and each member's power."""
    values, definite = None, [False] * matrix.batch
    if matrix.rows == matrix.cols and not matrix.is_data:
        entries = matrix.dense(dtype)
        if not is_double(dtype) and not cmath.isfinite(entries.sum().item()):
            entries = matrix.dense(double_dtype(dtype))  # they may only have overflowed
        hermitian = _are_hermitian(entries, matrix, psd)
        if any(hermitian):
            signed = widened(eigenvalues(entries))
            values = signed.abs().sort(descending=True).values
            definite = _are_definite(matrix, signed[:, -1:], values[:, :1], entries.dtype)
            definite = list(map(and_, hermitian, definite))
        values = values if all(hermitian) else None
    if psd and not all(definite):
        raise ValueError(NOT_PSD)
    if values is None and matrix.hermitian:
        raise ValueError("The Operator is not Hermitian; wrap a general X in sr.gram(X).")
    return values, [1.0 if each and psd is not False else 2.0 for each in definite]


def _are_hermitian(entries: Tensor, matrix: Matrix, psd: bool | None) -> list[bool]:
    if matrix.psd:
        _finite(entries)
        return [True] * matrix.batch
    peaks, asymmetries = (a.abs().amax((-2, -1)).tolist() for a in (entries, entries - entries.mH))
    if not all(map(math.isfinite, peaks)):
        raise ValueError(NOT_FINITE)
    if peaks[0]:
        allow_for_tf32(matrix, asymmetries[0] / peaks[0])
    tolerance = max(asymmetry_tolerance(matrix), 1e-4 if matrix.hermitian or psd else 0)
    return [error <= tolerance * peak for error, peak in zip(asymmetries, peaks, strict=True)]


def _are_definite(matrix: Matrix, lows: Tensor, tops: Tensor, solver: torch.dtype) -> list[bool]:
    floors = storage_floor(matrix, torch.ones_like(tops), tops)
    floors = floors.maximum(rounding_level(solver, matrix.rows) * tops)
    return (lows >= -NEGATIVE_FLOORS * floors)[:, 0].tolist()


def _is_too_fine(criterion: Criterion, top: float) -> bool:
    asked = max(top * (criterion.rtol or 0), criterion.atol or 0)
    return criterion.has_tolerance and asked < _GRAM_RESOLUTION * top


def _triangle(tall: Matrix) -> Tensor:
    """A matrix with the same singular values, from a few rows at a time."""
    slices = tall.row_slices(entries=4 * tall.batch * max(tall.cols, 512) ** 2)
    tiles = (tall.tile(rows, ALL, double_dtype(tall.dtype)) for rows in slices)
    stack = next(tiles)
    for tile in tiles:
        stack = torch.cat([torch.linalg.qr(stack, mode="r").R, tile], -2)
    return stack


def _finite(entries: Tensor) -> Tensor:
    if not cmath.isfinite(entries.sum().item()):
        raise ValueError(NOT_FINITE)
    return entries
