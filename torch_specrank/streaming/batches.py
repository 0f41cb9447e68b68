"""Checking a batch, and cutting it into pieces that are small enough to cast."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.gram import summed
from ..operators.precision import require_float64

_PIECE_ENTRIES = 2**19
NOT_FINITE = (
    "The batch holds NaN or infinity, or its squares overflow; clean it, pass allow_nan=True if "
    "NaN means missing, or pass skip_invalid=True to pass over such batches."
)


class InvalidBatchError(ValueError):
    """A batch that must not change the state. Every worker raises it together."""


class Piece(NamedTuple):
    rows: Tensor
    span: range  # this worker's rows among ...
    all_rows: int  # ... those of all workers


def batch_problem(x: Tensor, features: int, device: torch.device) -> str | None:
    if x.ndim == 0 or x.shape[-1] != features:
        return (
            f"Expected a batch of shape (..., {features}), but got {tuple(x.shape)}; "
            "flatten each sample, or change num_features."
        )
    if x.is_complex():
        return "Complex batches are not supported; pass torch.view_as_real(x).flatten(-2)."
    if x.device != device:
        require_float64(x.device)
        return f"The batch is on {x.device} and the module on {device}; move one with .to()."
    if x.layout != torch.strided and x.ndim != 2:
        return f"A sparse batch must have 2 dimensions, but has shape {tuple(x.shape)}."
    return None


def exact_dtype(x: Tensor, dtype: torch.dtype) -> torch.dtype:
    """``dtype``, unless that would round the entries of ``x``."""
    return torch.float64 if x.dtype in (torch.float64, torch.int64, torch.int32) else dtype


def piece_rows(features: int, least: int) -> int:
    return max(_PIECE_ENTRIES // features, least)


def dense_pieces(x: Tensor, least: int) -> Iterator[Tensor]:
    """The rows of a dense or sparse matrix, at least ``least`` at a time."""
    rows, step = x.shape[0], piece_rows(x.shape[1], least)
    if rows <= step:
        return iter([x.to_dense()])
    return (_narrowed(x, at, min(step, rows - at)).to_dense() for at in range(0, rows, step))


def gathered(numbers: tuple[int, ...], device: torch.device, group: "dist.ProcessGroup") -> Tensor:
    """Every worker's ``numbers``, a row for each of them."""
    shape = (len(numbers), dist.get_world_size(group))
    table = torch.zeros(shape, dtype=torch.int64, device=device)
    for row, number in zip(table, numbers, strict=True):
        row[dist.get_rank(group)].fill_(number)
    return summed(table, group)


def shared_pieces(x: Tensor, least: int, group: "dist.ProcessGroup | None") -> Iterator[Piece]:
    """As many pieces on every worker. A sparse batch is small as it is, and asks for one."""
    rows, is_dense = x.shape[0], x.layout == torch.strided
    wish = math.ceil(rows / piece_rows(x.shape[1], least)) if is_dense else min(rows, 1)
    counts, wishes, worker = [rows], [wish], 0
    if group is not None:
        counts, wishes = gathered((rows, wish), x.device, group).tolist()
        worker = dist.get_rank(group)
    pieces = max(wishes)
    for piece in range(pieces):
        cuts = [range(count * piece // pieces, count * (piece + 1) // pieces) for count in counts]
        own, before = cuts[worker], sum(map(len, cuts[:worker]))
        part = x if pieces == 1 else _narrowed(x, own.start, len(own))
        yield Piece(part, range(before, before + len(own)), sum(map(len, cuts)))


def _narrowed(x: Tensor, start: int, rows: int) -> Tensor:
    is_dense = x.layout == torch.strided
    return x.narrow(0, start, rows) if is_dense else x.to_sparse_coo().narrow_copy(0, start, rows)
