"""Gram matrices by panels of columns, which spares the half that mirrors the other."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .precision import double_dtype

PANEL = 256  # columns whose product is still in the cache when it is added
# BLAS shares a narrow product badly among threads, so it is given a stack of short ones.
_STACKED_ROWS, _STACKED_PANEL = 1024, 64


def add_lower_gram(total: Tensor, rows: Tensor) -> None:
    """Add ``rows^H rows`` to the lower triangle of ``total``. The upper one is left undefined."""
    count, columns = rows.shape[-2:]
    if columns <= PANEL and count >= 2 * _STACKED_ROWS:
        stacked = count - count % _STACKED_ROWS
        stack = rows[..., :stacked, :].unflatten(-2, (-1, _STACKED_ROWS))
        for start in range(0, columns, _STACKED_PANEL):
            end = start + _STACKED_PANEL
            total[..., start:end, :end].add_((stack[..., start:end].mH @ stack[..., :end]).sum(-3))
        rows = rows[..., stacked:, :]
    for start in range(0, columns, PANEL):
        end = start + PANEL
        total[..., start:end, :end].add_(rows[..., start:end].mH @ rows[..., :end])


def column_sums(rows: Tensor) -> Tensor:
    """In float64. Threads share a stack better here too."""
    stacked = rows.shape[-2] - rows.shape[-2] % _STACKED_ROWS
    stack = rows[..., :stacked, :].unflatten(-2, (stacked // _STACKED_ROWS, _STACKED_ROWS))
    parts = torch.cat([stack.sum(-2), rows[..., stacked:, :].sum(-2, keepdim=True)], -2)
    return parts.sum(-2, dtype=double_dtype(rows.dtype))


def empty_gram(rows: Tensor) -> Tensor:
    columns = rows.shape[-1]
    return rows.new_zeros(*rows.shape[:-2], columns, columns, dtype=double_dtype(rows.dtype))


def gram_of_tiles(tiles: Iterable[Tensor]) -> Tensor:
    """The whole Gram matrix of the tiles' rows, in float64."""
    total = None
    for tile in tiles:
        total = empty_gram(tile) if total is None else total
        add_lower_gram(total, tile)
    assert total is not None
    return total.tril_().add_(torch.tril(total, -1).mH)
