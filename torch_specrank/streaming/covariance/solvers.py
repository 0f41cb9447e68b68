"""Eigenpairs of a whole covariance: the leading ones from a warm start, or all in mixed units."""

import torch
from torch import Tensor

from ...operators.hermitian import SolverContext
from ...operators.precision import rounding_level, widened
from ..buffers import inverse
from .orthogonal import by_reflections, descending_eigenpairs

_MOST_STEPS = 8
#: They replace the weakest at each estimate, to let new components in.
FRESH_DIRECTIONS = 4
_TOLERANCE = 1e-3  # subspace steps stop with less to gain than this share of a typical value


def subspace_iteration(
    matrix: Tensor,
    start: Tensor,
    width: int,
    watched: int,
    context: SolverContext,
    totals: list[float] | None = None,
) -> tuple[Tensor, Tensor]:
    """Randomized PCA (Halko, Martinsson and Tropp, 2011) from the rows ``start`` and random ones.

    Each step takes ``B = orth(B C)`` and the eigenpairs of ``B C Bᴴ``. The steps go on until the
    sum of the first ``watched`` values has settled, or reaches each stream's known total.
    """
    known = start[..., : min(max(watched, width - FRESH_DIRECTIONS), width), :].to(matrix.dtype)
    shape = (width - known.shape[-2], matrix.shape[-1])
    random = context.normal(shape, matrix.dtype).expand(*matrix.shape[:-2], *shape)
    image = torch.cat([known, random], -2) @ matrix
    count = min(watched, known.shape[-2])
    before = torch.linalg.vecdot(known[..., :count, :], image[..., :count, :]).real.sum(-1)
    for _ in range(_MOST_STEPS):
        basis = by_reflections(image)
        image = basis @ matrix
        values, mixes = descending_eigenpairs(widened(image @ basis.mH))
        mixes, held = mixes.to(matrix.dtype), values[..., :watched].sum(-1)
        left = held - before
        if totals is not None:
            left = left.minimum(held.new_tensor(totals).view_as(held) - held)
        elif count == watched < width:  # from a warm start, the gains fall by this factor
            left = left * (values[..., watched] / values[..., watched - 1]).square()
        if not (left > _TOLERANCE * watched * values[..., watched // 2]).any():
            break
        image, before = mixes @ image, held
    return values, mixes @ basis


def graded_eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """For columns whose variances lie so far apart that ``eigh`` would lose the small ones.

    With deviations ``D`` and correlations ``Vᴴ Λ V``, they are the SVD of ``Λ^½ V D``, whose
    singular values span half as many decades.
    """
    deviations = matrix.diagonal(0, -2, -1).real.sqrt()[..., None, :]
    factors = inverse(deviations)
    values, vectors = descending_eigenpairs(matrix * factors * factors.mT)
    is_real = values > rounding_level(matrix.dtype, matrix.shape[-1]) * values[..., :1]
    root = values.where(is_real, 0).sqrt()[..., None] * vectors * deviations
    _, singular, basis = torch.linalg.svd(root)
    return singular.square(), basis.resolve_conj()
