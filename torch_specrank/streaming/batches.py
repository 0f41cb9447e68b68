"""Checking a batch, and cutting it into pieces that are small enough to cast."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..operators.convert import as_tensor
from ..operators.gram import summed
from ..operators.precision import compute_dtype, double_dtype, float64_device, widened

_PIECE_ENTRIES = 2**19
_LEAST_SLICE = 512  # rows
NOT_FINITE = (
    "The batch holds NaN or infinity, or its squares overflow; clean it, pass allow_nan=True if "
    "NaN means missing, or pass skip_invalid=True to pass over such batches."
)


class InvalidBatchError(ValueError):
    """A batch that must not change the state. Every worker raises it together."""


@dataclass
class Batch:
    """Rows that have been checked, on their way into a covariance."""

    rows: Tensor  # (..., rows, features), dense; or a sparse matrix
    #: If given, ``rows`` are the deviations from it.
    origin: Tensor | None = None
    sample_weight: Tensor | None = None
    #: Makes dense rows without missing values, in double precision.
    fill: Callable[[Tensor], Tensor] | None = None
    #: The mean squared length of a row, where the host knows it.
    mean_square: float = math.inf
    #: Where only the device knows whether the rows are finite. If not, they must add nothing.
    valid: Tensor | None = None
    group: "dist.ProcessGroup | None" = None


class Piece(NamedTuple):
    rows: Tensor
    span: range  # this worker's rows among ...
    all_rows: int  # ... those of all workers
    sample_weight: Tensor | None


def batch_problem(x: Tensor, mean: Tensor) -> str | None:
    """What keeps ``x`` from being rows of the streams with this ``mean``."""
    if x.shape[-mean.ndim :] != mean.shape:
        expected = ", ".join(map(str, mean.shape))
        remedy = (
            "flatten each sample, or change num_features"
            if mean.ndim == 1
            else "the last two axes are num_streams and num_features"
        )
        return f"Expected a batch of shape (..., {expected}), but got {tuple(x.shape)}; {remedy}."
    if x.is_complex() and not mean.is_complex():
        return "The batch is complex and the module real; make it with dtype=torch.complex64."
    if x.device != mean.device and float64_device(x.device) != mean.device:
        return f"The batch is on {x.device} and the module on {mean.device}; move one with .to()."
    if x.layout != torch.strided and (x.ndim != 2 or mean.ndim != 1):
        return f"A sparse batch must be one stream's matrix, but has shape {tuple(x.shape)}."
    return None


def by_stream(x: Tensor, mean: Tensor) -> Tensor:
    """From ``(..., features)`` or ``(..., streams, features)``: a matrix for each stream."""
    if mean.ndim == 1:
        return x if x.ndim == 2 else x.reshape(-1, len(mean))
    return x.reshape(-1, *mean.shape).transpose(0, 1)


def checked_weights(sample_weight: Any, rows: int) -> Tensor:
    weights = as_tensor(sample_weight).detach().flatten()
    if len(weights) != rows:
        raise ValueError(f"sample_weight has {len(weights)} entries; give one for each of {rows}.")
    if weights.is_complex() or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative; 0 leaves a row out.")
    return widened(weights) if weights.is_floating_point() else weights.long()


def weighted(rows: Tensor, sample_weight: Any) -> tuple[Tensor, Tensor]:
    """The rows that weigh anything, and their weights."""
    weights = checked_weights(sample_weight, rows.shape[-2]).to(rows.device)
    if weights.all():
        return rows, weights
    (kept,), is_dense = weights.nonzero().T, rows.layout == torch.strided
    return (rows if is_dense else rows.to_sparse_coo()).index_select(-2, kept), weights[kept]


def sum_of_squares(rows: Tensor, allow_nan: bool) -> Tensor:
    """It is finite only if the entries are; with ``allow_nan``, those that are not missing."""
    rows = rows if rows.layout == torch.strided else rows.to_sparse_csr().values()[:, None]
    total = None
    for piece in dense_pieces(rows, 1):
        entries = piece.reshape(-1).to(compute_dtype(rows.dtype))
        entries = entries.masked_fill(entries.isnan(), 0) if allow_nan else entries
        squares = torch.vdot(entries, entries).real
        total = squares if total is None else total + squares
    assert total is not None
    return total


def largest_squares(dtype: torch.dtype) -> float:
    """A batch's sum of squares must stay under this, to leave room for products in ``dtype``."""
    return torch.finfo(dtype).max / 256


def precision_of(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps if x.is_floating_point() or x.is_complex() else 0.0


def exact_dtype(x: Tensor, dtype: torch.dtype) -> torch.dtype:
    """``dtype``, unless that would round the entries of ``x``."""
    is_wide = x.dtype in (torch.float64, torch.complex128, torch.int64, torch.int32)
    return double_dtype(dtype) if is_wide else dtype


def piece_rows(entries_of_row: int, least: int) -> int:
    return max(_PIECE_ENTRIES // entries_of_row, least)


def dense_pieces(x: Tensor, least: int) -> Iterator[Tensor]:
    """Dense or sparse rows ``(..., rows, features)``, at least ``least`` at a time."""
    rows, entries = x.shape[-2], x.numel()
    if entries <= _PIECE_ENTRIES or rows <= least:
        return iter([x if x.layout == torch.strided else x.to_dense()])
    step = piece_rows(entries // rows, least)
    return (narrowed(x, at, min(step, rows - at)).to_dense() for at in range(0, rows, step))


def is_on_disk(x: Any) -> bool:
    """Whether ``x`` is an array like h5py's and zarr's, which reads what it is asked for."""
    if isinstance(x, Tensor | np.ndarray) or hasattr(x, "tocsr"):
        return False
    is_array = isinstance(getattr(x, "dtype", None), np.dtype) and hasattr(x, "__getitem__")
    return is_array and len(getattr(x, "shape", ())) > 1


def row_slices(x: Any) -> list[slice]:
    """Of an array's first axis; at least one."""
    step = piece_rows(max(math.prod(x.shape[1:]), 1), _LEAST_SLICE if len(x.shape) == 2 else 1)
    return [
        slice(start, min(start + step, x.shape[0])) for start in range(0, x.shape[0] or 1, step)
    ]


def gathered(numbers: tuple[int, ...], device: torch.device, group: "dist.ProcessGroup") -> Tensor:
    """Every worker's ``numbers``, a row for each of them."""
    shape = (len(numbers), dist.get_world_size(group))
    table = torch.zeros(shape, dtype=torch.int64, device=device)
    for row, number in zip(table, numbers, strict=True):
        row[dist.get_rank(group)].fill_(number)
    return summed(table, group)


def shared_pieces(batch: Batch, least: int) -> Iterator[Piece]:
    """As many pieces on every worker. A sparse batch is small as it is, and asks for one."""
    x, group, weights = batch.rows, batch.group, batch.sample_weight
    rows, is_dense = x.shape[-2], x.layout == torch.strided
    wish = math.ceil(rows / piece_rows(x.shape[-1], least)) if is_dense else min(rows, 1)
    counts, wishes, worker = [rows], [wish], 0
    if group is not None:
        counts, wishes = gathered((rows, wish), x.device, group).tolist()
        worker = dist.get_rank(group)
    pieces = max(wishes)
    for piece in range(pieces):
        cuts = [range(count * piece // pieces, count * (piece + 1) // pieces) for count in counts]
        own, before = cuts[worker], sum(map(len, cuts[:worker]))
        part = x if pieces == 1 else narrowed(x, own.start, len(own))
        span, all_rows = range(before, before + len(own)), sum(map(len, cuts))
        yield Piece(
            part, span, all_rows, None if weights is None else weights[own.start : own.stop]
        )


def thinned(x: Tensor, step: int) -> Tensor:
    """One row in ``step``: evenly spaced, or the first of a sparse matrix."""
    is_dense = x.layout == torch.strided
    return x[..., ::step, :] if is_dense else narrowed(x, 0, math.ceil(len(x) / step))


def narrowed(x: Tensor, start: int, rows: int) -> Tensor:
    is_dense = x.layout == torch.strided
    return x.narrow(-2, start, rows) if is_dense else x.to_sparse_coo().narrow_copy(0, start, rows)
