"""An exact count of many eigenvalues above a gap, by filtered subspace iteration."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..density.krylov import columns_within
from ..operators.factorisations import eigenvectors
from ..operators.hermitian import HermitianOperator
from .solution import Solution

_LARGEST_FILTER_WORK = 3e10  # size * width^2, which its QR factorisations cost
_AMPLIFICATION = 1e3  # of the weakest wanted direction over the unwanted ones, beyond sqrt(size)


def count_above_gap(
    op: HermitianOperator, solution: Solution, top: Tensor, budget: int, max_memory: int
) -> Solution | None:
    """The exact count, if each threshold lies in a gap and a subspace that large is affordable."""
    answers, spectra = list(solution.answers), list(solution.spectra)
    gaps = [gap for a, s in zip(answers, spectra, strict=True) if (gap := s.gap_at(a.threshold))]
    if len(gaps) < len(answers):
        return None
    ends = top.new_tensor(
        [[g.below, g.above, a.threshold] for g, a in zip(gaps, answers, strict=True)]
    )
    below, above, threshold = ends.maximum(op.floor(top)).split(1, 1)
    width = min(op.size, int(1.03 * max(answer.high for answer in answers)) + 16)
    degree, rounds = _plan_filter(op, below, above, top)
    if (
        min(2 * width, op.size) > columns_within(op, max_memory)
        or op.matrix.batch * op.size * width**2 > _LARGEST_FILTER_WORK
        or (degree * rounds + 1) * width > op.products_left(budget)
    ):
        return None
    values, vectors = _dominant_pairs(op, width, below, degree, rounds)
    ranks = (values > threshold).sum(-1).tolist()
    if width in ranks:
        return None
    for member, (rank, gap) in enumerate(zip(ranks, gaps, strict=True)):
        answers[member] = answers[member]._replace(amount=rank, low=rank, high=rank)
        seen = [g._replace(rank=rank) if g is gap else g for g in spectra[member].sampled_gaps()]
        spectra[member] = replace(spectra[member], sampled_gaps=seen.copy)
    return Solution(answers, spectra, op.scale, lambda count: vectors[..., :count])


def _plan_filter(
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


def _dominant_pairs(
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
