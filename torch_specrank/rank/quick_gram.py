"""The spectrum of a tall table from products in its own precision, where that is sharp enough."""

import math

import torch
from torch import Tensor

from ..operators.base import ALL, ColumnMoments, Matrix
from ..operators.dense import Dense
from ..operators.panels import add_lower_gram, column_sums, empty_gram
from ..operators.precision import is_double

_TILE_ELEMENTS = 2**21
_VIEWED_ELEMENTS = 2**22  # of a plain tensor, whose tiles are no copies
# Rows for each column, under which a failed try costs more than a good one saves. Double
# precision saves more, since it would else take a QR factorisation.
_LEAST_ASPECT = {False: 8, True: 2}
# An eigenvalue's share of error is at most this many roots of epsilon: 1% in float32, and
# typically a hundred times less.
_WORST_ERROR = 30.0
_PRODUCT_EPSILONS = 4.0
_LEAST_SQUARE = 1e-8  # of the top eigenvalue; the eigensolver's own error matters below it
_LEAST_SUM = 1e-20  # of a column's squares, which underflow may have reached


def quick_squares(tall: Matrix) -> tuple[Tensor, ColumnMoments] | None:
    """The ascending squared singular values, if every one is resolved, and the columns' moments."""
    epsilon = torch.finfo(tall.dtype).eps
    worthwhile = tall.rows >= _LEAST_ASPECT[is_double(tall.dtype)] * tall.cols
    if not (tall.stored and worthwhile):
        return None
    pieces = tall.row_slices(entries=_VIEWED_ELEMENTS if type(tall) is Dense else _TILE_ELEMENTS)
    gram, sums, seen = None, [], 0
    for piece in pieces:
        tile = tall.tile(piece, ALL, tall.dtype)
        gram = empty_gram(tile) if gram is None else gram
        add_lower_gram(gram, tile)
        sums.append(column_sums(tile))
        # The first rows mostly foretell a failure.
        foretells = seen < 2 * tall.cols <= seen + tile.shape[-2] < tall.rows
        seen += tile.shape[-2]
        if foretells and not _resolves_all(gram, epsilon):
            return None
    assert gram is not None
    energies = gram.diagonal(dim1=-2, dim2=-1).real.clone()
    moments = ColumnMoments(tall.rows, torch.stack(sums).sum(0), energies)
    if not energies.isfinite().all():
        return None
    squares = torch.linalg.eigvalsh(gram)
    # The extreme eigenvalues bound those of the correlations, and often settle it.
    reach = (squares[:, -1] / energies.amin(-1)).sqrt()
    is_plain = (squares[:, 0] / energies.amax(-1) > _least_eigenvalue(epsilon) * reach).all()
    if not (is_plain or _resolves_all(gram, epsilon)):
        return None
    is_empty = (energies == 0) & (moments.sums == 0)
    is_zero = torch.arange(tall.cols, device=tall.device) < is_empty.sum(-1, keepdim=True)
    is_sharp = is_zero | (squares > _LEAST_SQUARE * squares[:, -1:])
    if not (is_sharp & (is_empty | (energies > _LEAST_SUM)) & energies.any(-1, True)).all():
        return None
    return squares.masked_fill(is_zero, 0), moments


def _least_eigenvalue(epsilon: float) -> float:
    """Of correlations whose longest row has length 1."""
    return _PRODUCT_EPSILONS * math.sqrt(epsilon) / _WORST_ERROR


def _resolves_all(lower: Tensor, epsilon: float) -> bool:
    """Rounding scales with the columns, so their correlations must be far from singular.

    That bounds the relative error of every eigenvalue (Demmel and Veselic).
    """
    lengths = lower.diagonal(dim1=-2, dim2=-1).real.sqrt()
    factors = torch.where(lengths > 0, 1 / lengths, 0.0)
    correlations = (lower * factors[:, None]).mul_(factors[..., None]).tril_(-1)
    energies = correlations.abs().square_()
    reach = (1 + energies.sum(-1) + energies.sum(-2)).amax(-1, keepdim=True).sqrt()
    least = _least_eigenvalue(epsilon) * reach
    correlations.diagonal(dim1=-2, dim2=-1).add_(1 - least)
    failed = torch.linalg.cholesky_ex(correlations).info != 0
    return not (failed | ~reach[:, 0].isfinite() | ~lengths.isfinite().all(-1)).any()
