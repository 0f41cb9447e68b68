"""Gram matrices by panels of columns, which spares the half that mirrors the other."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .precision import widened

PANEL = 256  # columns whose product is still in the cache when it is added
_PANELS = (96, 192)  # for a few hundred columns, and for more
# BLAS shares a narrow product badly among threads, so it is given a stack of short ones.
_STACKED_ROWS, _STACKED_PANEL = 1024, 48

# An accelerator has no small cache to suit, and pays for each launch.
_DEVICE_TILE, _DEVICE_PANEL = 2**26, 1024


def tile_entries(device: torch.device, on_cpu: int) -> int:
    """How many entries to work on at a time."""
    return on_cpu if device.type == "cpu" else max(on_cpu, _DEVICE_TILE)


def add_lower_gram(total: Tensor, rows: Tensor) -> None:
    """Add ``rows^H rows`` to the lower triangle of ``total``. The upper one is left undefined."""
    columns = rows.shape[-1]
    width = _PANELS[columns > 2 * PANEL] if rows.is_cpu else _DEVICE_PANEL
    if rows.is_cpu and columns <= PANEL and rows.shape[-2] >= 2 * _STACKED_ROWS:
        stack, rows = _stacked(rows)
        for part in _panels(columns, _STACKED_PANEL):
            product = stack[..., part.start :].mH @ stack[..., part]
            total[..., part.start :, part].add_(product.sum(-3))
    if total.shape[:-2] == (1,):
        total, rows = total[0], rows[0]
    for part in _panels(columns, width) if rows.shape[-2] else ():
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
    return mirrored(lower_gram_of_tiles(tiles))


def mirrored(lower: Tensor) -> Tensor:
    """Overwrite the upper triangle. By panels, a transposed copy stays in the cache."""
    for part in _panels(lower.shape[-1], PANEL if lower.is_cpu else _DEVICE_PANEL):
        corner = lower[..., part, part].tril_()
        corner.add_(corner.tril(-1).mH)
        lower[..., part, part.stop :] = lower[..., part.stop :, part].mH
    return lower
