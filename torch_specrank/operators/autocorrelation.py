"""How alike neighbouring rows are: each column's variance, octave by octave of time.

The octaves are those of Haar's wavelets. A detail of level ``j`` is the difference between the sums
of two neighbouring stretches of ``2^j`` rows, over ``√2^(j + 1)``. Octaves are too coarse to show a
cycle, such as the day's, which takes a periodogram.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .base import ALL, Matrix
from .precision import double_dtype, squared, widened

_PAIRS, _COLUMNS = 128, 64  # of the sample of neighbours
_LEAST_PAIRS, _ALIKE, _SIGNIFICANCE = 32, 0.35, 4.0


def haar_details(rows: Tensor, pending: Tensor, earlier: int) -> list[Tensor]:
    """Each level's details that ``rows`` ``(..., n, features)`` complete, after ``earlier`` rows.

    ``pending`` ``(..., levels, features)`` holds the sums that await a neighbour, and is updated.
    """
    sums, details = rows, []
    for level in range(pending.shape[-2]):
        waiting = pending[..., level : level + 1, :]
        if earlier >> level & 1:
            sums = torch.cat([waiting, sums], -2)
        if sums.shape[-2] % 2:
            waiting.copy_(sums[..., -1:, :])
        if sums.shape[-2] < 2:
            break
        first, second = sums[..., :-1:2, :], sums[..., 1::2, :]
        details.append((second - first).mul_(0.5 ** (level / 2 + 0.5)))
        sums = first + second
    return details


def octave_energies(details: list[Tensor], basis: Tensor, factors: Tensor | None = None) -> Tensor:
    """``(..., 2, levels, features)``: of the details, and of what ``basis`` leaves of them.

    The basis spans the columns times any ``factors``.
    """
    joined = torch.cat(details, -2).to(basis.dtype)
    scaled = joined if factors is None else joined * factors
    both = squared(torch.stack([joined, scaled - scaled @ basis.mH @ basis], -3))
    levels = both.split([each.shape[-2] for each in details], -2)
    return widened(torch.stack([level.sum(-2) for level in levels], -2))


def octaves_of(data: Matrix, basis: Tensor) -> Tensor:
    """:func:`octave_energies` of all rows of a matrix, which is read in pieces."""
    shape = (data.batch, max(data.rows.bit_length() - 1, 1), data.cols)
    pending = torch.zeros(shape, dtype=double_dtype(data.dtype), device=data.device)
    energies, earlier = pending.real.new_zeros(data.batch, 2, *shape[1:]), 0
    for part in data.row_slices():
        rows = data.tile(part, ALL, pending.dtype)
        if details := haar_details(rows, pending, earlier):
            energies[..., : len(details), :] += octave_energies(details, basis.to(rows.dtype))
        earlier += rows.shape[-2]
    return energies


def chance_correlation(pieces: Iterable[Tensor]) -> Tensor:
    """The mean squared correlation ``(...)`` of two columns that are shifted apart at random.

    It is ``Σ s t`` over the frequencies, for their shares ``s`` and ``t`` of either's variance.
    ``pieces`` ``(..., rows, columns)`` hold some of the columns each, and those weigh as they vary.
    """
    parts = []
    for piece in pieces:
        powers = squared(torch.fft.fft(widened(piece), dim=-2)[..., 1:, :])
        powers = torch.cat([powers, powers.sum(-2, keepdim=True)], -2)
        parts.append(torch.stack([powers.sum(-1), powers.square().sum(-1)]))
    sums, own = torch.stack(parts).sum(0)
    pairs: Tensor = sums.square() - own
    return (pairs[..., :-1].sum(-1) / pairs[..., -1]).where(pairs[..., -1] > 1e-9 * own[..., -1], 0)


def column_pieces(data: Matrix) -> Iterator[Tensor]:
    return (data.tile(ALL, part, data.dtype) for part in data.adjoint().row_slices(least=1))


def neighbour_slices(rows: int, columns: int) -> tuple[slice, slice, slice] | None:
    """Some rows, the next ones, and some columns; ``None`` if the rows are too few."""
    if rows <= _LEAST_PAIRS:
        return None
    step = math.ceil(rows / _PAIRS)
    some_columns = slice(0, None, math.ceil(columns / _COLUMNS))
    return slice(0, rows - 1, step), slice(1, rows, step), some_columns


def neighbour_excess(rows: Tensor, following: Tensor) -> Tensor:
    """``(...)``: by how much the correlation of centred rows with the next ones is a marked one.

    It is the mean over the columns of ``1 - Σ |next - row|² / Σ (|next|² + |row|²)``.
    """
    spreads = (squared(rows) + squared(following)).sum(-2)
    correlation = 1 - (squared(following - rows).sum(-2) / spreads).nanmean(-1)
    marked = max(_ALIKE, _SIGNIFICANCE / math.sqrt(rows.shape[-2]))
    return (correlation - marked).nan_to_num(0.0)


def are_alike(neighbours: Tensor) -> bool:
    """Whether that holds of pairs ``(2, pairs, columns)`` as they came."""
    pairs = widened(neighbours)
    return bool(neighbour_excess(*(pairs - pairs.mean((0, 1)))) > 0)
