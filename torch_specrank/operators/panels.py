"""Gram matrices by panels of columns, which spares the half that mirrors the other."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .precision import widened

PANEL = 256  # columns whose product is still in the cache when it is added
_PANELS = (96, 192)  # for a few hundred columns, and for more
# BLAS shares a narrow product badly among threads, so it is given a stack of short ones.
_STACKED_ROWS, _STACKED_PANEL = 1024, 48


def add_lower_gram(total: Tensor, rows: Tensor) -> None:
    """Add ``rows^H rows`` to the lower triangle of ``total``. The upper one is left undefined."""
    columns = rows.shape[-1]
    if columns <= PANEL and rows.shape[-2] >= 2 * _STACKED_ROWS:
        stack, rows = _stacked(rows)
        for part in _panels(columns, _STACKED_PANEL):
            product = stack[..., part.start :].mH @ stack[..., part]
            total[..., part.start :, part].add_(product.sum(-3))
    if total.shape[:-2] == (1,):
        total, rows = total[0], rows[0]
    for part in _panels(columns, _PANELS[columns > 2 * PANEL]) if rows.shape[-2] else ():
        target, left = total[..., part.start :, part], rows[..., part.start :].mH
        if total.ndim == 2 and total.dtype == rows.dtype:
            target.addmm_(left, rows[..., part])
        else:
            target.add_(left @ rows[..., part])


def _panels(columns: int, width: int) -> list[slice]:
    return [slice(start, start + width) for start in range(0, columns, width)]


def _stacked(rows: Tensor) -> tuple[Tensor, Tensor]:
    """An even number of equal pieces ``(..., pieces, rows, columns)``, and the few rows left."""
    pieces = 2 * (rows.shape[-2] // (2 * _STACKED_ROWS))
    stacked = rows.shape[-2] - rows.shape[-2] % pieces
    return rows[..., :stacked, :].unflatten(-2, (pieces, -1)), rows[..., stacked:, :]


def column_sums(rows: Tensor) -> Tensor:
    """In float64. Threads share a long stack better here too."""
    if rows.shape[-2] < 16 * _STACKED_ROWS:
        return widened(rows.sum(-2))
    stack, rest = _stacked(rows)
    return widened(torch.cat([stack.sum(-2), rest], -2)).sum(-2)


def lower_gram_of_tiles(tiles: Iterable[Tensor]) -> Tensor:
    """The lower triangle of the Gram matrix of the tiles' rows, in their dtype."""
    total = None
    for tile in tiles:
        if total is None:
            total = tile.new_zeros(*tile.shape[:-2], tile.shape[-1], tile.shape[-1])
        add_lower_gram(total, tile)
    assert total is not None
    return total


def gram_of_tiles(tiles: Iterable[Tensor]) -> Tensor:
    """Both of its triangles."""
    total = lower_gram_of_tiles(tiles)
    return total.tril_().add_(torch.tril(total, -1).mH)
