"""Truncated SVD by randomized block Krylov iteration."""

import torch
from torch import Tensor

from ..arguments import Seed, checked_count
from ..density.krylov import MAX_MEMORY, BlockLanczos, Ritz, columns_within
from ..operators.base import Matrix
from ..operators.convert import MatrixLike, as_matrix
from ..operators.gram import centered
from ..operators.hermitian import HermitianOperator, SolverContext, in_units, survey
from ..operators.precision import full_precision
from ..rules.criterion import Criterion
from .strategy import Settings, solve

_OVERSAMPLING, _MOST_STEPS = 6, 12
# On a step's gain, as a share of the weakest value kept. A sample's variances need less.
_TOLERANCE, _ROUGH_TOLERANCE = 2e-4, 3e-3


def fix_signs(vectors: Tensor) -> Tensor:
    """Factors ``(..., k, 1)`` that make the largest entry of each row real and positive."""
    peak = vectors.gather(-1, vectors.abs().argmax(-1, keepdim=True))
    return torch.where(peak == 0, 1, peak.sgn().conj())


def randomized_svd(
    A: MatrixLike,
    rank: int | None = None,
    *,
    center: bool = False,
    seed: Seed = 0,
    oversample: int = _OVERSAMPLING,
    iterations: int | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The leading singular triplets of ``A``, so that ``A`` is about ``U @ diag(S) @ Vh``.

    Args:
        A: ``(..., m, n)``, of any kind that :func:`estimate_rank` takes.
        rank: how many. ``None`` estimates it, and reuses that estimate's Krylov basis.
        center: subtract the column means first. ``A`` is neither copied nor densified.
        seed: of the private random generator.
        oversample: random vectors beyond ``rank``.
        iterations: products with ``A^H A``. ``None`` goes on until the values stop rising.

    Returns:
        ``U (..., m, rank)``, ``S (..., rank)`` and ``Vh (..., rank, n)``. The largest entry of
        each row of ``Vh`` is positive. In a batch of estimated ranks, ``rank`` is the largest,
        and the other members are padded with zeros.

    Raises:
        ValueError: if ``A`` is empty or not finite, or ``rank`` exceeds its smaller side.

    References:
        Halko, Martinsson and Tropp (2011), with the block Krylov basis of Musco and Musco (2015).

    Example:
        >>> U, S, Vh = sr.randomized_svd(torch.randn(500, 7) @ torch.randn(7, 80))
        >>> U.shape, Vh.shape
        (torch.Size([500, 7]), torch.Size([7, 80]))
    """
    rank = checked_count("rank", rank, 0)
    oversample = checked_count("oversample", oversample, 0)
    iterations = checked_count("iterations", iterations)
    matrix = as_matrix(A)
    size = min(matrix.rows, matrix.cols)
    if rank is not None and rank > size:
        raise ValueError(f"rank={rank} exceeds the smaller side of the matrix; use at most {size}.")
    context = SolverContext(seed, matrix.device)
    with full_precision(matrix.device):
        if center:
            matrix = centered(matrix)
        basis = ranks = None
        if rank is None:
            solution = solve(matrix, Criterion(), Settings(), context)
            ranks = torch.tensor(solution.ranks, device=matrix.device)[:, None]
            rank = max(solution.ranks)
            if solution.vectors is not None and all(each.converged for each in solution.answers):
                basis = solution.vectors(rank + oversample)
        op = _gram_operator(matrix, context)
        polish = 1
        if basis is None:
            basis, polish = _krylov_basis(op, rank, rank + oversample, iterations)
        U, S, Vh = _triplets(op, basis, rank, polish)
    signs = fix_signs(Vh)
    U, S, Vh = U * signs.mH, S * op.scale.unit, Vh * signs
    if ranks is not None:
        kept = torch.arange(rank, device=S.device) < ranks
        U, S, Vh = U * kept[:, None], S * kept, Vh * kept[..., None]
    batch, dtype = matrix.batch_shape, matrix.result_dtype
    return (
        U.reshape(*batch, matrix.rows, rank).to(dtype).to(matrix.result_device),
        S.reshape(*batch, rank).to(dtype.to_real()).to(matrix.result_device),
        Vh.reshape(*batch, rank, matrix.cols).to(dtype).to(matrix.result_device),
    )


def leading_vectors(matrix: Matrix, rank: int, count: int, context: SolverContext) -> Tensor:
    """``count`` singular vectors on the smaller side, of which the first ``rank`` have settled."""
    op = _gram_operator(matrix, context)
    lanczos, ritz = _krylov_space(op, rank, rank + _OVERSAMPLING, None, _ROUGH_TOLERANCE)
    return lanczos.vectors(ritz, count)


def _gram_operator(matrix: Matrix, context: SolverContext) -> HermitianOperator:
    seen = survey(matrix, context)
    matrix.hermitian |= bool((seen.asymmetry < 1e-9).all())
    squared = torch.ones_like(seen.negative)
    return HermitianOperator(in_units(matrix, seen.unit), seen.unit, squared, context)


def _krylov_space(
    op: HermitianOperator, rank: int, width: int, steps: int | None, tolerance: float
) -> tuple[BlockLanczos, Ritz]:
    """After so many ``steps``, or else once the ``rank`` leading values have stopped rising."""
    capacity = steps * width if steps else min(_MOST_STEPS * width, columns_within(op, MAX_MEMORY))
    lanczos = BlockLanczos(op, width, capacity if steps else max(capacity, 3 * width))
    held, gain = None, None
    while lanczos.can_step:
        lanczos.step()
        if steps and lanczos.can_step:
            continue
        ritz = lanczos.ritz()
        kept = ritz.values[:, :rank]
        floor = op.floor(kept[:, :1])
        if held is not None:
            latest = (kept - held).amax(-1, keepdim=True).clamp_min(0)
            # Gains shrink about geometrically, which foretells the next one.
            coming = latest if gain is None else latest * (latest / gain).nan_to_num(0).clamp_max(1)
            gain = latest
            if (coming <= tolerance * kept[:, -1:] + floor).all():
                break
        held = kept
    return lanczos, ritz


def _krylov_basis(
    op: HermitianOperator, rank: int, width: int, steps: int | None
) -> tuple[Tensor, int]:
    """Leading vectors on the smaller side, and how many unsquared rounds they still need."""
    rank, width = max(rank, 1), max(width, 1)
    lanczos, ritz = _krylov_space(op, rank, width, steps, _TOLERANCE)
    # Values near the floor of the Gram matrix are still sharp in the matrix itself.
    kept = ritz.values[:, :rank]
    blurred = bool((kept[:, -1:] < 1e3 * op.floor(kept[:, :1])).any())
    if steps:  # no product is left unused, and all vectors stay, since few steps can't rank them
        return lanczos.powered_vectors(ritz, width), 2 * blurred
    return lanczos.vectors(ritz, width if blurred else rank), 2 * blurred


def _triplets(
    op: HermitianOperator, basis: Tensor, rank: int, polish: int
) -> tuple[Tensor, Tensor, Tensor]:
    tall: Matrix = op.source.adjoint() if op.on_rows else op.source
    right = basis.to(tall.dtype)
    for _ in range(polish):
        right = torch.linalg.qr(tall.rmatmul(torch.linalg.qr(tall.matmul(right)).Q)).Q
    left, triangle = torch.linalg.qr(tall.matmul(right))
    turn_left, values, turn_right = torch.linalg.svd(triangle)
    left, right = left @ turn_left[..., :rank], right @ turn_right.mH[..., :rank]
    if op.on_rows:
        left, right = right, left
    return left, values[:, :rank], right.mH.resolve_conj()
