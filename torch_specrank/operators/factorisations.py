"""Factorisations: the package's one eigensolver, and small ones that the host does for MPS."""

from collections.abc import Callable

import torch
from torch import Tensor

from .precision import hosted, is_double, widened

_MOST_MATRICES = 2**14  # in one call; cuSOLVER is reported to refuse more than about 32,000


def eigenvalues(matrix: Tensor) -> Tensor:
    """Of Hermitian matrices ``(..., n, n)``, largest first. Only the lower triangle is read."""
    (values,) = _guarded(lambda part: (torch.linalg.eigvalsh(part),), matrix)
    return values.flip(-1)


def eigenvectors(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Those values, and the columns ``V`` for which ``matrix = V diag(values) Vᴴ``."""
    values, vectors = _guarded(torch.linalg.eigh, matrix)
    return values.flip(-1), vectors.flip(-1)


def _guarded(solver: Callable[[Tensor], tuple[Tensor, ...]], matrix: Tensor) -> tuple[Tensor, ...]:
    """Run ``solver`` on as many matrices as it takes, and in double precision if single fails.

    In float32, LAPACK may raise or return NaN on a covariance that has many empty columns.
    """
    batch = matrix.shape[:-2]
    if batch.numel() > _MOST_MATRICES:
        parts = [_guarded(solver, part) for part in matrix.flatten(0, -3).split(_MOST_MATRICES)]
        return tuple(torch.cat(each).unflatten(0, batch) for each in zip(*parts, strict=True))
    if is_double(matrix.dtype):
        return tuple(solver(matrix))
    try:
        results = tuple(solver(matrix))
        if not results[-1].sum().isnan():
            return results
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        pass
    dtypes = (matrix.dtype.to_real(), matrix.dtype)
    return tuple(map(Tensor.to, solver(widened(matrix)), dtypes))


def orthonormal_columns(matrix: Tensor) -> Tensor:
    basis: Tensor = torch.linalg.qr(hosted(matrix)).Q
    return basis.to(matrix.device)


def pseudo_inverse(matrix: Tensor) -> Tensor:
    inverse: Tensor = torch.linalg.pinv(hosted(matrix))
    return inverse.to(matrix.device)


def solution(matrix: Tensor, right: Tensor) -> Tensor:
    """Of ``matrix @ x = right``, without the check that would make the host wait."""
    found: Tensor = torch.linalg.solve_ex(hosted(matrix), hosted(right))[0]
    return found.to(matrix.device)
