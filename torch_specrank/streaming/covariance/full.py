"""The whole covariance. It is exact, and adding rows is one product, whatever the rank."""

import torch
from torch import Tensor

from ...operators.factorisations import eigenvalues, eigenvectors, orthonormal_columns
from ...operators.gram import summed
from ...operators.hermitian import SolverContext
from ...operators.panels import add_lower_gram
from ...operators.precision import (
    double_dtype,
    gram_error,
    is_double,
    rounding_level,
    squared,
    widened,
)
from ..state import Layout, Options, State, inverse
from .moments import Increment
from .spectra import UNSETTLED, Eigenpairs

_SAMPLED_ROWS = 32  # of a batch show whether single precision would do
_LEAST_SINGLE_WORK = 2**22  # multiplications; fewer take no longer in double precision
_CLEAR_FLOORS = 10  # the noise must stand this far above the rounding error
_LEAST_SINGLE = 1e-24  # smaller variances may underflow in float32
_GRADED_FLOORS = 1e4  # a column's variance this near the solver's error calls for `_graded`
_MOST_STEPS, _TOLERANCE = 8, 1e-3  # of subspace iteration; the latter a share of a typical value


def layout(streams: tuple[int, ...], features: int, dtype: torch.dtype) -> Layout:
    covariance = ((*streams, features, features), double_dtype(dtype))
    return {"running_cov": covariance, "float32_trace": (streams, torch.float64)}


def add(state: State, increment: Increment, may_be_single: bool) -> None:
    """``C = kept * C + Rᴴ R``. The sum is in float64, and the product in float32 if it may be."""
    group = increment.batch.group
    is_single = may_be_single and _single_will_do(increment)
    rows = increment.formed(increment.rows.dtype if is_single else state.running_cov.dtype)
    covariance = state.running_cov * increment.kept[..., None, None]
    if group is None:
        add_lower_gram(covariance, rows)
    else:
        add_lower_gram(added := torch.zeros_like(covariance), rows)
        covariance += summed(added, group)
    trace = _energies(rows).sum(-1).double() if is_single else torch.zeros_like(increment.kept)
    state.running_cov = covariance
    state.float32_trace = increment.kept * state.float32_trace + summed(trace, group)


def _single_will_do(increment: Increment) -> bool:
    """Whether the noise in the rows stands clear of what float32 products round away.

    The last Cholesky pivot of a few rows' Gram matrix is what the strongest directions leave of a
    row. Where the host may not wait for that answer, it is no.
    """
    rows = increment.rows
    count, features = rows.shape[-2:]
    is_small = count < _SAMPLED_ROWS or count * features**2 < _LEAST_SINGLE_WORK
    if is_small or is_double(rows.dtype) or not increment.batch.may_wait:
        return False
    few = (
        widened(rows[..., :: count // _SAMPLED_ROWS, :][..., :_SAMPLED_ROWS, :]) - increment.center
    )
    factor, failures = torch.linalg.cholesky_ex(few @ few.mH)
    noise = squared(factor.diagonal(0, -2, -1)).amin(-1) / features
    least = _CLEAR_FLOORS * gram_error(rows.dtype) * _energies(rows).mean(-1)
    return bool(((failures == 0) & (noise > least.clamp_min(_LEAST_SINGLE))).all())


def _energies(rows: Tensor) -> Tensor:
    lengths: Tensor = torch.linalg.vector_norm(rows, 2, -1)
    return lengths.square()


def working_matrix(state: State, scale: bool) -> Tensor:
    """The lower triangle that is solved, in float32 if most of it was multiplied in that."""
    covariance, variances = state.running_cov, _variances(state)
    total = variances.sum(-1)
    if ((2 * state.float32_trace >= total) & (total > _LEAST_SINGLE)).all():
        dtype = state.basis.dtype
    else:
        dtype = covariance.dtype
    if scale:
        factors = inverse(state.units(True, variances))
        covariance = (covariance * factors[..., None]).mul_(factors[..., None, :])
    return covariance.to(dtype)


def all_eigenpairs(state: State, options: Options, with_vectors: bool) -> Eigenpairs:
    """Every eigenvalue by a dense solver, and if asked as many vectors as the state holds."""
    matrix, basis = working_matrix(state, options.scale), state.basis[..., :0, :]
    if with_vectors:
        values, vectors = eigenvectors(matrix)
        basis = vectors[..., : state.capacity].mH
    else:
        values = eigenvalues(matrix)
    error = _solver_error(matrix)
    if is_double(state.basis.dtype) and not options.scale:
        variances = _variances(state)
        is_faint = variances < _GRADED_FLOORS * error * values[..., :1]
        if (is_faint & (state.units(True, variances) > 0)).any():
            (values, basis), error = _graded(matrix), error**2
    return with_floor(state, options, values, basis[..., : state.capacity, :], error)


def _graded(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenpairs for columns whose variances lie so far apart that the small ones would be lost.

    With deviations ``D`` and correlations ``V Λ Vᴴ``, they follow from the SVD of ``Λ^½ Vᴴ D``,
    whose singular values span half as many decades.
    """
    deviations = matrix.diagonal(0, -2, -1).real.sqrt()[..., None, :]
    factors = inverse(deviations)
    values, vectors = eigenvectors(matrix * factors * factors.mT)
    values = values.where(values > _solver_error(matrix) * values[..., :1], 0)
    _, singular, basis = torch.linalg.svd(values.sqrt()[..., None] * vectors.mH * deviations)
    return singular.square(), basis


def leading_eigenpairs(
    state: State, options: Options, matrix: Tensor, width: int, start: Tensor
) -> Eigenpairs:
    """Randomized PCA (Halko, Martinsson and Tropp, 2011), from the rows ``start`` and random ones.

    Each step takes ``B = orth(B C)``, and the eigenpairs of ``B C Bᴴ``. The steps go on until the
    sum of the leading two thirds of the values has settled.
    """
    known = start[..., : max(width - UNSETTLED, 0), :].to(matrix.dtype)
    context = SolverContext(options.seed + state.number("samples_seen"), matrix.device)
    random = context.normal((width - known.shape[-2], matrix.shape[-1]), matrix.dtype)
    image = torch.cat([known, random.expand(*state.streams, -1, -1)], -2) @ matrix
    watched, before = max(2 * width // 3, 1), torch.zeros_like(state.weight)
    for _ in range(_MOST_STEPS):
        basis = orthonormal_columns(image.mT).mT
        image = basis @ matrix
        values, mixes = eigenvectors(widened(image @ basis.mH))
        mixes, total = mixes.mH.to(matrix.dtype), values[..., :watched].sum(-1)
        if not (total - before > _TOLERANCE * watched * values[..., watched // 2]).any():
            break
        image, before = mixes @ image, total
    return with_floor(state, options, values, mixes @ basis, _solver_error(matrix))


def with_floor(
    state: State, options: Options, values: Tensor, basis: Tensor, error: float
) -> Eigenpairs:
    """Beside the solver's ``error``, the floor allows for what ``estimate_rank`` does.

    That is the rounding of the rows as they came, of their centring, and of float32 products.
    """
    eps, single = state.number("input_eps"), torch.float32
    size = max(min(state.number("samples_seen"), options.num_features), 1)
    centred_in = single if eps >= torch.finfo(single).eps else state.basis.dtype
    error = max(error, (3 * rounding_level(centred_in, size)) ** 2)
    variances, basis = _variances(state), basis.resolve_conj().to(state.basis.dtype)
    of_rows = (0.6 * eps) ** 2 / size
    pairs = Eigenpairs.of(state, options.scale, values.double(), basis, variances, error, of_rows)
    in_single = state.float32_trace
    if options.scale:
        in_single = in_single * pairs.diagonal.sum(-1) / variances.sum(-1).clamp_min(1e-300)
    pairs.floor = pairs.floor.maximum(gram_error(single) * in_single.minimum(pairs.values[..., 0]))
    return pairs


def _variances(state: State) -> Tensor:
    return state.running_cov.diagonal(0, -2, -1).real.clone()


def _solver_error(matrix: Tensor) -> float:
    if is_double(matrix.dtype):
        return rounding_level(matrix.dtype, matrix.shape[-1])
    return gram_error(matrix.dtype)
