"""An exact count of many eigenvalues above a gap, by filtered subspace iteration."""

import math

import torch
from torch import Tensor

from ..operators.factorisations import eigenvectors
from ..operators.hermitian import HermitianOperator

_AMPLIFICATION = 1e3  # of the weakest wanted direction over the unwanted ones, beyond sqrt(size)


def plan_filter(
    op: HermitianOperator, below: Tensor, above: Tensor, top: Tensor
) -> tuple[int, int]:
    """The Chebyshev degree between orthogonalisations, and the number of such rounds."""
    weakest = float(torch.acosh(2 * above / below - 1).min())
    strongest = float(torch.acosh(2 * top / below - 1).max())
    # The strongest direction must not push the weakest under the rounding error.
    headroom = -0.7 * math.log(torch.finfo(op.matrix.dtype).eps)
    needed = math.log(_AMPLIFICATION * math.sqrt(op.size))
    degree = max(1, min(int(headroom / max(strongest - weakest, 0.1)), math.ceil(needed / weakest)))
    gain = math.log(math.cosh(min(degree * weakest, 30)))
    return degree, max(2, math.ceil(needed / gain))


def dominant_pairs(
    op: HermitianOperator, width: int, below: Tensor, degree: int, rounds: int
) -> tuple[Tensor, Tensor]:
    """Descending Ritz pairs of ``width`` vectors, filtered to damp ``[0, below]``.

    Unlike a Krylov space, this finds an eigenvalue as often as it repeats.
    """
    block = op.context.normal((op.matrix.batch, op.size, width), op.matrix.dtype)
    gain = (2 / below).to(block.dtype)[..., None]
    for _ in range(rounds):
        previous, block = block, op.product(block).mul_(gain).sub_(block)
        for _ in range(degree - 1):
            following = op.product(block).mul_(gain).sub_(block).mul_(2).sub_(previous)
            previous, block = block, following
        block = torch.linalg.qr(block).Q
    projected = block.mH @ op.product(block)
    values, coordinates = eigenvectors(projected)
    return values.double(), block @ coordinates
