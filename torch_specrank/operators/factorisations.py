"""Factorisations of small matrices. The host does them for MPS, which lacks them too."""

import torch
from torch import Tensor

from .precision import hosted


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
