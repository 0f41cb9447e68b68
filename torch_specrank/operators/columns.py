"""Data as people have it: centring, scaling and missing entries, none of which copies it."""

import torch
from torch import Tensor

from .base import Matrix, Scaled
from .convert import MatrixLike, as_matrix, as_tensor, split_mask
from .dense import Dense, storage_rounding
from .gram import Centered, centered
from .hermitian import NOT_FINITE, SolverContext, asymmetry_tolerance, survey
from .missing import Filled, Pairwise, filled_sparse
from .precision import double_dtype, full_precision
from .sparse import Sparse

_LARGEST_PAIRWISE = 2**24  # entries of the Gram matrices; beyond it the means are only filled in
_UNKNOWN_COLUMNS = (
    "scale=True needs the columns' variances, which an operator doesn't tell; pass the matrix "
    "itself, or scale inside the operator."
)


def prepared(
    A: MatrixLike, center: bool, scale: bool, allow_nan: bool, psd: bool | None, lift: bool
) -> Matrix:
    """``A`` as a matrix, centred, scaled and completed as asked; see :class:`Pairwise` for lift."""
    if center and psd:
        raise ValueError("center=True is for data, and psd=True for a covariance; give one.")
    matrix = source = _completed(A) if allow_nan else as_matrix(A)
    with full_precision(source.device):
        if scale:
            is_covariance = not center and psd is not False and _is_covariance(source)
            matrix = _correlation(source) if is_covariance else _unit_variance(source, center)
        if center:
            matrix = centered(matrix)
        gram_entries = source.batch * min(source.rows, source.cols) ** 2
        if isinstance(source, Filled) and gram_entries <= _LARGEST_PAIRWISE:
            matrix = Pairwise(matrix, source, center, lift)
    return matrix


def _completed(A: MatrixLike) -> Matrix:
    A, mask = split_mask(A)
    matrix = as_matrix(A)
    if isinstance(matrix, Sparse) and matrix.csr.values().isnan().any():
        return filled_sparse(matrix)
    # A sum finds NaN without a copy.
    if isinstance(matrix, Dense) and (mask is not None or matrix.entries.sum().isnan()):
        return Filled(as_tensor(A), None if mask is None else as_tensor(mask))
    return matrix


def _is_covariance(matrix: Matrix) -> bool:
    if matrix.psd or matrix.rows != matrix.cols:
        return matrix.psd
    seen = survey(matrix, SolverContext(0, matrix.device))
    diagonal = matrix.diagonal()
    symmetric = bool(((seen.asymmetry <= asymmetry_tolerance(matrix)) & ~seen.negative).all())
    return symmetric and diagonal is not None and bool((diagonal >= 0).all() & diagonal.any())


def _correlation(covariance: Matrix) -> Matrix:
    variances = covariance.diagonal()
    if variances is None:
        raise ValueError(_UNKNOWN_COLUMNS)
    factors = torch.where(variances > 0, variances.rsqrt(), 0.0)
    return _rescaled(covariance, factors, factors)


def _unit_variance(data: Matrix, center: bool) -> Matrix:
    about_means = Centered(data.widened())
    moments = about_means.moments()
    if moments is None:
        raise ValueError(_UNKNOWN_COLUMNS)
    counts = data.counts.clamp_min(1) if isinstance(data, Filled) else data.rows
    deviations, means = (
        (moments.squares / counts).sqrt(),
        about_means.means(double_dtype(data.dtype)).abs(),
    )
    if not (deviations + means).isfinite().all():
        raise ValueError(NOT_FINITE)
    # A constant column has no deviation to divide by: centring removes it, or else it becomes 1.
    units = torch.where(varies(deviations, means, data.dtype), deviations, means * (not center))
    return _rescaled(data, torch.ones_like(units[:, :1]), torch.where(units > 0, 1 / units, 0.0))


def varies(deviations: Tensor, means: Tensor, dtype: torch.dtype) -> Tensor:
    """Which columns differ from their means by more than rounding in ``dtype`` and in a sum."""
    return deviations > max(torch.finfo(dtype).eps, 1e-14) * means.abs()


def _rescaled(matrix: Matrix, left: Tensor, right: Tensor) -> Matrix:
    scaled = Scaled(matrix, left, right)
    if matrix.rounding is not None:
        # Rounding is relative, so it keeps its share of the norm.
        before, after = (storage_rounding(each, torch.float32) for each in (matrix, scaled))
        share = (left * right).mean(-1) if before is None or after is None else after / before
        scaled.rounding = matrix.rounding * share.nan_to_num(0.0)
    return scaled
