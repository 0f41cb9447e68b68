"""Orthonormal rows: roughly by Cholesky's factorisation, or surely by QR."""

import torch
from torch import Tensor

from ...operators.precision import widened

#: A basis with this share of the features is quicker to take from a dense solver.
WHOLE_SHARE = 0.4
_RIDGE_EPSILONS = 1000  # more than rounding can take from a Gram matrix


def conditioned(rows: Tensor) -> Tensor:
    """The same span in rows that are nearly orthonormal. Dependent rows shrink away."""
    gram, precision = widened(rows @ rows.mH), torch.finfo(rows.dtype)
    gram.diagonal(0, -2, -1).mul_(1 + _RIDGE_EPSILONS * precision.eps).add_(precision.tiny)
    return unmixed(gram, rows)


def unmixed(gram: Tensor, rows: Tensor) -> Tensor:
    """``L⁻¹ rows``, where ``L Lᴴ`` is their Gram matrix."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky_ex(gram).L
    inverse_factor: Tensor = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse_factor.to(rows.dtype) @ rows


def by_reflections(rows: Tensor) -> Tensor:
    """Householder's QR, which makes up for dependent rows with other directions."""
    basis: Tensor = torch.linalg.qr(rows.mT).Q.mT
    return basis.contiguous()


def descending_eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Values, and rows ``V`` with ``matrix = Vᴴ diag(values) V``."""
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(-1), vectors.mH.flip(-2).resolve_conj()
